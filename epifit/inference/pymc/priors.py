"""A prior that the user typed, as a PyMC distribution within the variable's bounds."""

import inspect
import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import BoundedContinuous, PositiveContinuous, UnitContinuous
from pymc.exceptions import TruncationError
from pytensor.compile.mode import Mode

from epifit.arrays import Operand
from epifit.errors import InputError, choose_from
from epifit.inference.prior_families import BoundedPrior
from epifit.inference.pymc.precision import float64_graphs
from epifit.models.values import Distribution
from epifit.models.variables import Variable

# Each of these graphs is run once, so compiling it would cost more than it saves.
INTERPRETED = Mode(linker="py", optimizer=None)
# Improper, not given by a few numbers, or in need of a package that is not installed with PyMC.
_UNUSABLE = ("Flat", "HalfFlat", "Interpolated", "PolyaGamma")
# PyMC's own transform for these is missing, or does not lead onto the support.
_WRONG_TRANSFORM = ("LogitNormal", "VonMises", "Wald")


def _untruncated(prior: BoundedPrior, size: tuple[int, ...] | None = None) -> pt.TensorVariable:
    """Return the prior's whole distribution, whatever its bounds."""
    keywords = dict(prior.keywords)
    if prior.common:
        # PyMC 5 computes with a plain number such as 5.0 in float32, and would then differ from the sampler.
        keywords = {key: pt.as_tensor(value, dtype="float64") for key, value in keywords.items()}
    return getattr(pm, prior.family).dist(*prior.args, **keywords, size=size)


@float64_graphs()
def prior_distribution(
    prior: BoundedPrior, size: tuple[int, ...], ceiling: Operand = None
) -> pt.TensorVariable:
    """Return the distribution within the prior's bounds, and below `ceiling` if there is one."""
    if not prior.truncated and ceiling is None:
        return _untruncated(prior, size)
    upper = prior.upper if ceiling is None else pm.math.minimum(ceiling, prior.upper)
    return pm.Truncated.dist(_untruncated(prior), _finite(prior.lower), _finite(upper), size=size)


def prior_transform(prior: BoundedPrior, ceiling: Operand = None) -> Any:
    """Return the transform between the bounds and the real line, or None where PyMC's default is right."""
    if prior.family not in _WRONG_TRANSFORM or prior.truncated or ceiling is not None:
        return None
    if prior.family == "LogitNormal":
        return pm.distributions.transforms.logodds
    return pm.distributions.transforms.Interval(prior.lower, _finite(prior.upper))


def _finite(bound: Operand) -> Operand:
    return None if isinstance(bound, float) and math.isinf(bound) else bound


@cache
def distribution_names() -> list[str]:
    """Return the names of PyMC's proper continuous distributions of one number."""
    module = pm.distributions.continuous
    return sorted(name for name in module.__all__ if name not in _UNUSABLE)


@float64_graphs()
def draw(dist: pt.TensorVariable, rng: np.random.Generator) -> np.ndarray:
    return np.asarray(pm.draw(dist, random_seed=rng, mode=INTERPRETED))


def draw_prior(
    prior: BoundedPrior, shape: tuple[int, ...], rng: np.random.Generator, ceiling: np.ndarray | None
) -> np.ndarray:
    """Return draws that are at most `ceiling`. They are NaN if PyMC cannot truncate the prior there."""
    try:
        return draw(prior_distribution(prior, shape, ceiling), rng)
    except (TruncationError, NotImplementedError):
        return np.full(shape, np.nan)


@lru_cache(maxsize=256)
@float64_graphs()
def checked_prior(variable: Variable, prior: Distribution) -> BoundedPrior:
    """Return any of PyMC's distributions within the variable's bounds, or raise if it is not usable."""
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
    # Half is allowed, with room for sampling error, as Normal(0, 1) truncated at 0 is a common prior.
    if outside > 0.55 or (
        outside > 0 and issubclass(family, BoundedContinuous) and name != "TruncatedNormal"
    ):
        raise InputError(
            f"{where} puts {outside:.0%} of its mass outside the bounds: {variable.name} must be "
            f"{variable.bounds}. Move the prior inside them."
        )
    low, high = _support(family, make())
    result = BoundedPrior(name, prior.args, prior.keywords, low, high, truncated=False, common=False)
    result = result.within(lower, upper)
    try:
        pm.logp(prior_distribution(result, ()), np.median(sample))
    except NotImplementedError:
        raise InputError(
            f"{where} cannot be truncated at the bounds. Choose one that stays within them."
        ) from None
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
