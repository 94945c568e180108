"""Every variable of a problem from its free ones: as a PyMC graph, or as prior draws."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pymc as pm
from pymc.exceptions import TruncationError

from epifit.errors import InputError
from epifit.inference.pymc.precision import float64_graphs
from epifit.inference.pymc.priors import bounded_prior, draw
from epifit.models.expressions import Expression
from epifit.models.values import Fixed, Prior
from epifit.models.variables import Variable, check_values
from epifit.problem.problem import Dims, InitialPrevalencePrior, PerRegion, Problem

Maker = Callable[[tuple[int, ...]], Any]


class Backend(Protocol):
    xp: Any

    def random(self, name: str, make: Maker, dims: Dims, *, transform: Any = None) -> Any:
        """A free variable; `make(size)` gives its distribution, and `transform` replaces PyMC's own."""

    def derived(self, name: str, value: Any, dims: Dims) -> Any:
        """A variable that follows from others."""

    def data(self, name: str, value: np.ndarray) -> Any:
        """A number that depends on the counts."""


def work_out(problem: Problem, backend: Backend) -> dict[str, Any]:
    """Declare the free variables to `backend`, and give every variable's value."""
    values: dict[str, Any] = dict(problem.constants)
    xp = backend.xp

    def dims(name: str) -> Dims:
        return ("region",) if name in problem.regional else ()

    # A pooled variable needs its spread, whose own prior needs nothing.
    for name in sorted(
        problem.sources, key=lambda name: not name.endswith("_spread") or name in problem.structure.variables
    ):
        source = problem.sources[name]
        if name in values:
            continue
        if isinstance(source, PerRegion):
            values[name] = source.values
        elif isinstance(source, Expression):
            values[name] = backend.derived(name, source(values, xp), dims(name))
        elif source is None:
            raise InputError(f"{name} has no default. Give it a value with --set or a prior with --prior.")
        else:
            assert not isinstance(source, Fixed)
            values[name] = _fitted(problem, problem.variables[name], source, values, backend)

    for trend in problem.trends:
        name = f"{trend.name}_knots"
        shocks = backend.random(f"{trend.name}_raw", _standard_normal, (*dims(name), f"{trend.name}_mode"))
        if f"{trend.name}_scale" in problem.regional and not dims(name):
            raise InputError(f"{trend.name} is shared between regions. Share {trend.name}_scale too.")
        knots = trend.knots(shocks, values[f"{trend.name}_scale"], xp)
        values[name] = backend.derived(name, knots, (*dims(name), f"{trend.name}_knot"))
    for stream in (stream for stream in problem.streams if stream.table.day_of_week):
        scale, name = stream.variable("weekday_scale"), stream.variable("weekday_effects")
        if scale in problem.regional:
            raise InputError(f"The weekday effects are shared between regions. Share {scale} too.")
        shocks = backend.random(stream.variable("weekday_raw"), _standard_normal, ("weekday_contrast",))
        # Six contrasts, as seven effects with a mean of 1 have six degrees of freedom.
        contrasts = np.sqrt(2 / 7) * np.cos(np.outer(np.arange(1, 7), np.arange(7) + 0.5) * np.pi / 7)
        effects = xp.exp(xp.expand_dims(values[scale], -1) * xp.dot(shocks, contrasts))
        values[name] = backend.derived(name, effects / effects.mean(axis=-1, keepdims=True), ("weekday",))
    return values


def _standard_normal(size: tuple[int, ...]) -> Any:
    return pm.Normal.dist(size=size)


def _fitted(
    problem: Problem,
    variable: Variable,
    prior: Prior | InitialPrevalencePrior,
    values: Mapping[str, Any],
    backend: Backend,
) -> Any:
    name, sharing = variable.name, problem.sharing.get(variable.name, "shared")
    dims: Dims = ("region",) if sharing == "separate" else ()
    if isinstance(prior, InitialPrevalencePrior):
        # The counts enter only here, so that the free variable's prior is the same for any counts.
        centre = backend.data(f"{name}_guess", prior.logit if dims else np.mean(prior.logit))
        label = f"{name}_centre" if sharing == "pooled" else name
        logit = centre + prior.sd * backend.random(f"{label}_raw", _standard_normal, dims)
        value = backend.derived(label, 1 / (1 + backend.xp.exp(-logit)), dims)
        return _pool(variable, value, values, backend) if sharing == "pooled" else value
    rule = bounded_prior(variable, prior)
    floor = _floor(problem, variable)
    ceiling = values[variable.at_most] if variable.at_most else None
    if (sharing == "pooled" and (floor or ceiling is not None)) or (
        variable.at_most in problem.regional and sharing != "separate"
    ):
        raise InputError(
            f"{name} is bounded by another parameter, so it cannot be {sharing}. Make it separate."
        )
    if ceiling is not None and variable.at_most in problem.constants and ceiling <= variable.lower:
        raise InputError(
            f"{name} is at most {variable.at_most}, which is {ceiling:g}. Fix {name} at that too."
        )

    label = f"{name}_centre" if sharing == "pooled" else name
    plain = rule.shift == 0 and rule.scale == 1
    value = backend.random(
        label if plain else f"{label}_raw",
        lambda size: rule.dist(size, floor, ceiling),
        dims,
        transform=rule.transform(floor, ceiling),
    )
    if not plain:
        value = backend.derived(label, rule.shift + rule.scale * value, dims)
    return _pool(variable, value, values, backend) if sharing == "pooled" else value


def _pool(variable: Variable, value: Any, values: Mapping[str, Any], backend: Backend) -> Any:
    name = variable.name
    offset = values[f"{name}_spread"] * backend.random(f"{name}_offset_raw", _standard_normal, ("region",))
    return backend.derived(name, _displace(variable, value, offset, backend.xp), ("region",))


def _displace(variable: Variable, centre: Any, offset: Any, xp: Any) -> Any:
    """Move `centre` by `offset` on the scale that has no bounds."""
    lower, upper = variable.lower, variable.upper
    if lower == -math.inf:
        return centre + offset if upper == math.inf else upper - (upper - centre) * xp.exp(-offset)
    if upper == math.inf:
        return lower + (centre - lower) * xp.exp(offset)
    odds = (centre - lower) / (upper - centre) * xp.exp(offset)
    return lower + (upper - lower) * odds / (1 + odds)


def _floor(problem: Problem, variable: Variable) -> float | None:
    """The largest known value that must stay at most this variable."""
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


class Draws:
    """The backend for arrays that lead with a draw axis. Free variables are drawn from the prior.

    `found` collects each variable that is not a constant, with its dimensions after the draw axis.
    """

    xp: Any = np

    @float64_graphs()
    def __init__(self, problem: Problem, count: int, rng: np.random.Generator) -> None:
        self.count, self.rng = count, rng
        self.regional = bool(problem.regions)
        self.sizes = {dim: len(labels) for dim, labels in problem.coordinates.items()}
        self.found: dict[str, tuple[Dims, np.ndarray]] = {}
        with np.errstate(all="ignore"):
            self.values = work_out(problem, self)

    def _shape(self, dims: Dims, *, padded: bool) -> tuple[int, ...]:
        """With `padded`, what regions share has a region axis of length 1, so that it broadcasts."""
        pad = (1,) if padded and self.regional and "region" not in dims else ()
        return (self.count, *pad, *(self.sizes[dim] for dim in dims))

    def random(self, name: str, make: Maker, dims: Dims, *, transform: Any = None) -> np.ndarray:
        try:
            return self.derived(name, draw(make(self._shape(dims, padded=True)), self.rng), dims)
        except (TruncationError, NotImplementedError):
            raise InputError(
                f"The prior of {name.removesuffix('_raw')} cannot be cut at the parameter that bounds it. "
                "Give it a 90% range that lies mostly within that bound."
            ) from None

    def derived(self, name: str, value: Any, dims: Dims) -> np.ndarray:
        value = np.broadcast_to(value, self._shape(dims, padded=True))
        self.found[name] = dims, value.reshape(self._shape(dims, padded=False))
        return value

    def data(self, name: str, value: np.ndarray) -> np.ndarray:
        return value


def prior_draws(problem: Problem, count: int, rng: np.random.Generator) -> Draws:
    """Draw from the priors, and refuse settings under which a formula leaves its bounds or is not undone."""
    draws = Draws(problem, count, rng)
    values = {name: draws.values[name] for name in problem.sources}
    try:
        check_values(
            problem.structure.variables, {n: v for n, v in values.items() if n in problem.structure.variables}
        )
    except InputError as error:
        fault = str(error).split(": ", 1)[-1].removesuffix(" Correct it.")
        raise InputError(
            f"With these values and priors, {fault} Change those that it follows from."
        ) from None
    hosts = sum(values[f"initial_{name}"] for name in problem.structure.hosts)
    # With some slack, as the susceptible may be fixed while the few infected are fitted.
    if abs((ratio := float(np.median(hosts / values["population"]))) - 1) > 0.05:
        raise InputError(
            f"The starting states hold {ratio:.0%} of the population. Correct one of them, or leave the "
            "susceptible to make up the rest."
        )
    for name, variable in problem.structure.variables.items():
        if not (variable.sets and variable.formula) or variable.sets in problem.given:
            continue
        with np.errstate(all="ignore"):
            back = variable.formula(values)
        matters = name in problem.given or np.all(values[variable.sets] != 0)
        if matters and not np.allclose(back, values[name], rtol=1e-6, atol=1e-12):
            raise InputError(
                f"{name} does not decide {variable.sets} here: its formula {variable.formula.text!r} "
                f"does not give it back. Set {variable.sets} itself, or correct the model's formulas."
            )
    return draws
