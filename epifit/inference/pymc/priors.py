"""A prior that the user typed, as a PyMC distribution within the variable's bounds."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.continuous import BoundedContinuous, PositiveContinuous, UnitContinuous
from pytensor.compile.mode import Mode
from scipy import special

from epifit.errors import InputError, choose_from
from epifit.inference.pymc.precision import float64_graphs
from epifit.models.values import Distribution, Prior, Range
from epifit.models.variables import Variable

Z_95 = float(special.ndtri(0.95))
# Each of these graphs is run once, so compiling it would cost more than it saves.
INTERPRETED = Mode(linker="py", optimizer=None)
# Improper, not given by a few numbers, or in need of a package that is not installed with PyMC.
_UNUSABLE = ("Flat", "HalfFlat", "Interpolated", "PolyaGamma")


@dataclass(frozen=True)
class BoundedPrior:
    """The variable is `shift + scale * x`, where `x` has the distribution `make(size=...)`.

    `x` lies from `lower` to `upper`; with `cut`, the distribution has to be truncated to keep it there.
    """

    make: Callable[..., Any]
    lower: float = -math.inf
    upper: float = math.inf
    shift: float = 0.0
    scale: float = 1.0
    cut: bool = False
    # For a distribution whose own transform in PyMC is missing, or does not lead onto its support.
    misfit: bool = False

    def transform(self, floor: Any = None, ceiling: Any = None) -> Any:
        """What takes `dist` to the real line, where PyMC's default will not do."""
        if not self.misfit or self.cut or floor is not None or ceiling is not None:
            return None
        if (self.lower, self.upper) == (0, 1):
            return pm.distributions.transforms.logodds
        return pm.distributions.transforms.Interval(
            self.lower, None if self.upper == math.inf else self.upper
        )

    @float64_graphs()
    def dist(self, size: tuple[int, ...], floor: Any = None, ceiling: Any = None) -> Any:
        """The distribution of `x`, further cut at another variable's `floor` or `ceiling`."""
        if not self.cut and floor is None and ceiling is None:
            return self.make(size=size)
        lower = (
            self.lower if floor is None else pm.math.maximum((floor - self.shift) / self.scale, self.lower)
        )
        upper = (
            self.upper
            if ceiling is None
            else pm.math.minimum((ceiling - self.shift) / self.scale, self.upper)
        )
        bounds = [
            None if isinstance(bound, float) and math.isinf(bound) else bound for bound in (lower, upper)
        ]
        return pm.Truncated.dist(self.make(), *bounds, size=size)


@cache
def distribution_names() -> list[str]:
    """PyMC's proper continuous distributions of one number."""
    module = pm.distributions.continuous
    return sorted(name for name in module.__all__ if name not in _UNUSABLE)


@float64_graphs()
def draw(dist: Any, rng: np.random.Generator) -> np.ndarray:
    return np.asarray(pm.draw(dist, random_seed=rng, mode=INTERPRETED))


@lru_cache(maxsize=256)
@float64_graphs()
def bounded_prior(variable: Variable, prior: Prior) -> BoundedPrior:
    """Check a prior against the variable's bounds."""
    return _from_range(variable, prior) if isinstance(prior, Range) else _from_name(variable, prior)


def _from_range(variable: Variable, prior: Range) -> BoundedPrior:
    """Normal on the scale that has no bounds: log for a positive number, logit for a share."""
    lower, upper, ends = variable.lower, variable.upper, np.array([prior.low, prior.high])
    if lower == -math.inf:
        family, free, unit = pm.Normal, ends, BoundedPrior(pm.Normal.dist, upper=upper, cut=upper < math.inf)
    elif upper == math.inf:
        family, free, unit = (
            pm.LogNormal,
            np.log(ends - lower),
            BoundedPrior(pm.LogNormal.dist, 0.0, shift=lower),
        )
    else:
        free = special.logit((ends - lower) / (upper - lower))
        family, unit = pm.LogitNormal, BoundedPrior(pm.LogitNormal.dist, 0.0, 1.0, lower, upper - lower)
    mu, sigma = free.mean(), np.ptp(free) / (2 * Z_95)

    def make(**size: Any) -> Any:
        return family.dist(mu=mu, sigma=sigma, **size)

    return BoundedPrior(
        make, unit.lower, unit.upper, unit.shift, unit.scale, unit.cut, family is pm.LogitNormal
    )


def _from_name(variable: Variable, prior: Distribution) -> BoundedPrior:
    where = f"The prior {prior.text!r} of {variable.name}"
    name = next((known for known in distribution_names() if known.lower() == prior.name.lower()), None)
    if name is None:
        raise InputError(
            f"{where} is not a proper continuous distribution of PyMC. "
            f"{choose_from(prior.name, distribution_names())}"
        )
    family = getattr(pm, name)
    plain = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    arguments = [key for key, p in inspect.signature(family.dist).parameters.items() if p.kind in plain]
    invalid = InputError(
        f"{where} has invalid arguments. Give {name} valid ones, by name, from: {', '.join(arguments)}."
    )
    if len(prior.args) > len(arguments) or not {key for key, _ in prior.keywords} <= set(arguments):
        raise invalid

    def make(**size: Any) -> Any:
        return family.dist(*prior.args, **dict(prior.keywords), **size)

    lower, upper = variable.lower / prior.scale, variable.upper / prior.scale
    try:
        with np.errstate(all="ignore"):
            sample = draw(make(size=2000), np.random.default_rng(0))
            density = pm.logp(make(), np.median(sample)).eval(mode=INTERPRETED)
    except (TypeError, ValueError, NotImplementedError):
        raise invalid from None
    if not np.isfinite(density):
        raise invalid
    outside = float(np.mean((sample < lower) | (sample > upper)))
    # Half is allowed, with room for sampling error, as Normal(0, 1) cut at 0 is a common prior.
    if outside > 0.55 or (
        outside > 0 and issubclass(family, BoundedContinuous) and name != "TruncatedNormal"
    ):
        raise InputError(
            f"{where} puts {outside:.0%} of its mass outside the bounds: {variable.name} must be "
            f"{variable.bounds}. Move the prior inside them."
        )
    low, high = _support(family, make())
    cut, misfit = low < lower or high > upper, name in ("LogitNormal", "VonMises", "Wald")
    result = BoundedPrior(make, max(low, lower), min(high, upper), scale=prior.scale, cut=cut, misfit=misfit)
    try:
        pm.logp(result.dist(()), np.median(sample))
    except NotImplementedError:
        raise InputError(f"{where} cannot be cut at the bounds. Choose one that stays within them.") from None
    return result


def _support(family: Any, dist: Any) -> tuple[float, float]:
    def argument(index: int | None, otherwise: float) -> float:
        return otherwise if index is None else float(dist.owner.inputs[index].eval(mode=INTERPRETED))

    if issubclass(family, BoundedContinuous):
        first, last = family.bound_args_indices
        return argument(first, -math.inf), argument(last, math.inf)
    if family is pm.Wald:
        return argument(-1, 0.0), math.inf
    if family is pm.VonMises:
        return -math.pi, math.pi
    if issubclass(family, UnitContinuous | pm.LogitNormal):
        return 0.0, 1.0
    return (0.0 if issubclass(family, PositiveContinuous | pm.ChiSquared) else -math.inf), math.inf
