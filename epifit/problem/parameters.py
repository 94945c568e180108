"""Every variable in the draws of a fit: its role, its dimensions, and how it follows from those before it.

A rule holds no number that depends on the series or the priors. It reads such `numbers` by name, along with
the variables, so that one compiled rule serves any problem of the same shape.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.vector_field import Values
from epifit.errors import InputError
from epifit.models.expressions import Expression
from epifit.models.values import Distribution, Prior
from epifit.models.variables import Variable
from epifit.problem.effects import Trend, trend_knots
from epifit.problem.problem import INITIAL_PREVALENCE, Dims, InitialPrevalencePrior, Problem, spread_name
from epifit.problem.streams import Stream

# "value" is a variable of the model, a stream or an effect. "centre" and "spread" describe a pooled variable
# across regions. "standardised" and "region_offset" exist only for the sampler, and mean nothing to a reader.
# "group_start" is an age group's part of a starting state, of which a reader is shown the total.
Role = Literal[
    "value", "centre", "spread", "knots", "weekday_effects", "standardised", "region_offset", "group_start"
]
# The number on which the default prior of the initial prevalence is centred, on the logit scale.
INITIAL_GUESS = f"{INITIAL_PREVALENCE}_guess"


@dataclass(frozen=True)
class Random:
    """The rule of a free variable, which is standard normal unless it is among `Parameters.priors`.

    The prior is truncated at the variable `ceiling`, if there is one.
    """

    ceiling: str | None = None


@dataclass(frozen=True)
class ParameterInfo:
    """One variable of the draws. It belongs to the `variable` that a user can name, which may be itself."""

    name: str
    role: Role
    dims: Dims
    variable: str
    rule: Random | Callable[[Values, ArrayModule], Operand]

    @property
    def free(self) -> bool:
        """Whether the sampler draws this variable."""
        return isinstance(self.rule, Random)

    @property
    def internal(self) -> bool:
        """Whether this variable is left out of what a reader sees."""
        return self.role in ("standardised", "region_offset", "group_start")


@dataclass(frozen=True)
class PriorSetting:
    """The prior that a user gave for `variable`, with any known values that further bound it."""

    variable: Variable
    prior: Prior
    floor: float | None = None
    ceiling: float | None = None


@dataclass(frozen=True)
class _Rescaled:
    raw: str

    def __call__(self, values: Values, xp: ArrayModule) -> Operand:
        return values[f"{self.raw} shift"] + values[f"{self.raw} scale"] * values[self.raw]


@dataclass(frozen=True)
class _LogitNormal:
    raw: str
    centre: str
    sd: float

    def __call__(self, values: Values, xp: ArrayModule) -> Operand:
        return 1 / (1 + xp.exp(-(values[self.centre] + self.sd * values[self.raw])))


@dataclass(frozen=True)
class _Pooled:
    """The centre is moved by each region's offset, on the scale that has no bounds."""

    centre: str
    spread: str
    offset: str
    has_lower: bool
    has_upper: bool

    def __call__(self, values: Values, xp: ArrayModule) -> Operand:
        centre, offset = values[self.centre], values[self.spread] * values[self.offset]
        lower, upper = values[f"{self.centre} lower"], values[f"{self.centre} upper"]
        if not self.has_lower:
            return upper - (upper - centre) * xp.exp(-offset) if self.has_upper else centre + offset
        if not self.has_upper:
            return lower + (centre - lower) * xp.exp(offset)
        odds = (centre - lower) / (upper - centre) * xp.exp(offset)
        return lower + (upper - lower) * odds / (1 + odds)


@dataclass(frozen=True)
class _Knots:
    raw: str
    scale: str

    def __call__(self, values: Values, xp: ArrayModule) -> Operand:
        return trend_knots(values[self.raw], values[self.scale], values[modes_name(self.raw)], xp)


@dataclass(frozen=True)
class _WeekdayEffects:
    raw: str
    scale: str

    def __call__(self, values: Values, xp: ArrayModule) -> Operand:
        # Six contrasts, as seven effects with a mean of 1 have six degrees of freedom.
        contrasts = np.sqrt(2 / 7) * np.cos(np.outer(np.arange(1, 7), np.arange(7) + 0.5) * np.pi / 7)
        effects = xp.exp(xp.expand_dims(values[self.scale], -1) * xp.dot(values[self.raw], contrasts))
        return effects / effects.mean(axis=-1, keepdims=True)


def modes_name(raw: str) -> str:
    """Return the name under which `numbers` has the modes of the trend with these standard normals."""
    return f"{raw} modes"


def ceiling_of(info: ParameterInfo, values: Values) -> Operand | None:
    """Return the fitted bound on a free variable, before any shift and scale, or None if it has none."""
    if not isinstance(info.rule, Random) or info.rule.ceiling is None:
        return None
    return (values[info.rule.ceiling] - values.get(f"{info.name} shift", 0.0)) / values.get(
        f"{info.name} scale", 1.0
    )


def shift_and_scale(variable: Variable, prior: Prior) -> tuple[float, float]:
    """Return the numbers that take a draw of the prior's distribution to the variable, in its own unit."""
    if isinstance(prior, Distribution):
        return 0.0, prior.scale
    if variable.lower == -math.inf:
        return 0.0, 1.0
    return variable.lower, 1.0 if variable.upper == math.inf else variable.upper - variable.lower


@dataclass(frozen=True, eq=False)
class Parameters(Mapping[str, ParameterInfo]):
    """The variables of the draws by name, in an order in which they can be calculated.

    `numbers` are what the rules read besides variables, and `priors` are by free variable.
    """

    infos: dict[str, ParameterInfo] = field(default_factory=dict)
    numbers: dict[str, np.ndarray] = field(default_factory=dict)
    priors: dict[str, PriorSetting] = field(default_factory=dict)

    def __getitem__(self, name: str) -> ParameterInfo:
        return self.infos[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.infos)

    def __len__(self) -> int:
        return len(self.infos)


def parameters_of(problem: Problem) -> Parameters:
    """Return every variable of the problem that is not known, or raise if one has no value and no prior."""
    found = Parameters()
    spreads = {spread_name(name) for name, sharing in problem.sharing.items() if sharing == "pooled"}
    of_groups = set(problem.structure.initials) - set(problem.structure.unstratified.initials)
    # A pooled variable needs its spread, whose own prior needs nothing.
    for name in sorted(problem.sources, key=lambda name: name not in spreads):
        source = problem.sources[name]
        if name in problem.known:
            continue
        if isinstance(source, Expression):
            role: Role = "group_start" if name in of_groups else "value"
            _add(found, ParameterInfo(name, role, _region(problem, name), name, source))
        elif isinstance(source, Prior | InitialPrevalencePrior):
            _add_fitted(
                found, problem, problem.variables[name], source, "spread" if name in spreads else "value"
            )
        else:
            raise InputError(f"{name} has no default. Give it a value with --set or a prior with --prior.")
    for trend in problem.trends:
        _add_trend(found, problem, trend)
    for stream in problem.streams:
        if stream.shape.day_of_week:
            _add_weekdays(found, problem, stream)
    return found


def _add(found: Parameters, *infos: ParameterInfo) -> None:
    found.infos.update({info.name: info for info in infos})


def _region(problem: Problem, name: str) -> Dims:
    return ("region",) if name in problem.regional else ()


def _add_fitted(
    found: Parameters, problem: Problem, variable: Variable, prior: Prior | InitialPrevalencePrior, role: Role
) -> None:
    name, sharing = variable.name, problem.sharing.get(variable.name, "shared")
    dims: Dims = ("region",) if sharing == "separate" else ()
    label, role = (f"{name}_centre", "centre") if sharing == "pooled" else (name, role)
    raw = f"{label}_raw"
    if isinstance(prior, InitialPrevalencePrior):
        # The counts enter only here, so that the free variable's prior is the same for any counts.
        found.numbers[INITIAL_GUESS] = prior.logit if dims else np.asarray(np.mean(prior.logit))
        _add(found, ParameterInfo(raw, "standardised", dims, name, Random()))
        _add(found, ParameterInfo(label, role, dims, name, _LogitNormal(raw, INITIAL_GUESS, prior.sd)))
    else:
        setting = _prior_setting(problem, variable, prior)
        rule = Random(variable.at_most if setting.ceiling is None else None)
        shift, scale = shift_and_scale(variable, prior)
        if (shift, scale) == (0, 1):
            found.priors[label] = setting
            _add(found, ParameterInfo(label, role, dims, name, rule))
        else:
            found.priors[raw] = setting
            found.numbers.update({f"{raw} shift": np.asarray(shift), f"{raw} scale": np.asarray(scale)})
            _add(found, ParameterInfo(raw, "standardised", dims, name, rule))
            _add(found, ParameterInfo(label, role, dims, name, _Rescaled(raw)))
    if sharing == "pooled":
        offset, bounds = f"{name}_offset_raw", (variable.lower, variable.upper)
        found.numbers.update(
            {f"{label} lower": np.asarray(bounds[0]), f"{label} upper": np.asarray(bounds[1])}
        )
        pooled = _Pooled(label, spread_name(name), offset, *map(math.isfinite, bounds))
        _add(found, ParameterInfo(offset, "region_offset", ("region",), name, Random()))
        _add(found, ParameterInfo(name, "value", ("region",), name, pooled))


def _prior_setting(problem: Problem, variable: Variable, prior: Prior) -> PriorSetting:
    name, sharing = variable.name, problem.sharing.get(variable.name, "shared")
    floor, ceiling = _floor(problem, variable), problem.constants.get(variable.at_most or "")
    if (sharing == "pooled" and (floor or variable.at_most)) or (
        variable.at_most in problem.regional and sharing != "separate"
    ):
        raise InputError(
            f"{name} is bounded by another parameter, so it cannot be {sharing}. Make it separate."
        )
    if ceiling is not None and ceiling <= variable.lower:
        raise InputError(
            f"{name} is at most {variable.at_most}, which is {ceiling:g}. Fix {name} at that value too."
        )
    return PriorSetting(variable, prior, floor, ceiling)


def _floor(problem: Problem, variable: Variable) -> float | None:
    """Return the largest known value that must stay at most this variable, if there is one."""
    for other in problem.variables.values():
        known = problem.constants.get(other.name, 0.0)
        if other.at_most and other.at_most == variable.sets and known > 0:
            raise InputError(
                f"{other.name} is fixed and must be at most {other.at_most}, which {variable.name} could "
                f"take below it. Put the prior on {other.at_most} itself, or fix the quantity that "
                f"gives {other.name}."
            )
    below = [
        problem.constants.get(v.name, 0.0) for v in problem.variables.values() if v.at_most == variable.name
    ]
    return max(below, default=0.0) or None


def _add_trend(found: Parameters, problem: Problem, trend: Trend) -> None:
    raw, dims = trend.raw_name, _region(problem, trend.knots_name)
    if trend.scale_name in problem.regional and not dims:
        raise InputError(f"{trend.name} is shared between regions. Share {trend.scale_name} too.")
    found.numbers[modes_name(raw)] = trend.modes
    _add(found, ParameterInfo(raw, "standardised", (*dims, f"{trend.name}_mode"), trend.name, Random()))
    rule = _Knots(raw, trend.scale_name)
    _add(found, ParameterInfo(trend.knots_name, "knots", (*dims, f"{trend.name}_knot"), trend.name, rule))


def _add_weekdays(found: Parameters, problem: Problem, stream: Stream) -> None:
    raw, scale, name = (stream.variable(f"weekday_{part}") for part in ("raw", "scale", "effects"))
    if scale in problem.regional:
        raise InputError(f"The weekday effects are shared between regions. Share {scale} too.")
    _add(found, ParameterInfo(raw, "standardised", ("weekday_contrast",), name, Random()))
    _add(found, ParameterInfo(name, "weekday_effects", ("weekday",), name, _WeekdayEffects(raw, scale)))
