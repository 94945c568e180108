"""Priors within their variables' bounds, and the common families that SciPy can check and draw from.

A prior of one of these families has its numbers passed to the compiled density as arguments, so a change of
those numbers needs neither PyMC nor a compilation. Any other of PyMC's distributions is compiled in.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from epifit.arrays import Operand
from epifit.models.values import Distribution, Prior, Range
from epifit.models.variables import Variable

Z_95 = float(special.ndtri(0.95))

# PyMC's name -> (its leading positional arguments, those that have defaults, the same distribution in SciPy)
_FAMILIES: dict[str, tuple[tuple[str, ...], dict[str, float], Callable[..., Any]]] = {
    "Normal": (("mu", "sigma"), {"mu": 0, "sigma": 1}, lambda mu, sigma: stats.norm(mu, sigma)),
    "HalfNormal": (("sigma",), {"sigma": 1}, lambda sigma: stats.halfnorm(scale=sigma)),
    "LogNormal": (
        ("mu", "sigma"),
        {"mu": 0, "sigma": 1},
        lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu)),
    ),
    "LogitNormal": (
        ("mu", "sigma"),
        {"mu": 0, "sigma": 1},
        lambda mu, sigma: stats.johnsonsb(-mu / sigma, 1 / sigma),
    ),
    "Exponential": (("lam",), {}, lambda lam: stats.expon(scale=1 / lam)),
    "Gamma": (("alpha", "beta"), {}, lambda alpha, beta: stats.gamma(alpha, scale=1 / beta)),
    "InverseGamma": (("alpha", "beta"), {}, lambda alpha, beta: stats.invgamma(alpha, scale=beta)),
    "Beta": (("alpha", "beta"), {}, lambda alpha, beta: stats.beta(alpha, beta)),
    "Uniform": (
        ("lower", "upper"),
        {"lower": 0, "upper": 1},
        lambda lower, upper: stats.uniform(lower, upper - lower),
    ),
    "Cauchy": (("alpha", "beta"), {}, lambda alpha, beta: stats.cauchy(alpha, beta)),
    "HalfCauchy": (("beta",), {}, lambda beta: stats.halfcauchy(scale=beta)),
    "StudentT": (("nu",), {"mu": 0, "sigma": 1}, lambda nu, mu, sigma: stats.t(nu, mu, sigma)),
    "Weibull": (("alpha", "beta"), {}, lambda alpha, beta: stats.weibull_min(alpha, scale=beta)),
}


@dataclass(frozen=True)
class BoundedPrior:
    """PyMC's distribution `family`, whose draws lie from `lower` to `upper`, before any shift and scale.

    With `truncated`, the distribution itself reaches further. A `common` prior is of one of the families that
    SciPy has, and then all its arguments are among `keywords`.
    """

    family: str
    args: tuple[float, ...]
    keywords: tuple[tuple[str, Operand], ...]
    lower: Operand
    upper: Operand
    truncated: bool
    common: bool

    def within(self, lower: float, upper: float) -> "BoundedPrior":
        """Return the prior truncated at these bounds, where they are tighter than its own."""
        truncated = bool(self.truncated or lower > self.lower or upper < self.upper)
        return replace(self, lower=max(self.lower, lower), upper=min(self.upper, upper), truncated=truncated)

    def numbers(self, name: str) -> dict[str, np.ndarray]:
        """Return the numbers that are not compiled in, labelled with the `name` of the free variable."""
        bounds = {"minimum": self.lower, "maximum": self.upper}
        found = dict(self.keywords) | {key: x for key, x in bounds.items() if math.isfinite(x)}
        return {f"{name} prior {key}": np.asarray(x, float) for key, x in found.items() if self.common}

    def with_numbers(self, name: str, numbers: Mapping[str, Operand]) -> "BoundedPrior":
        """Return the prior with other values, or symbols, in place of its `numbers`."""

        def new(key: str, old: Operand) -> Operand:
            return numbers.get(f"{name} prior {key}", old)

        keywords = tuple((key, new(key, value)) for key, value in self.keywords)
        return replace(
            self, keywords=keywords, lower=new("minimum", self.lower), upper=new("maximum", self.upper)
        )

    @property
    def scipy(self) -> Any:
        """The distribution of a `common` prior in SciPy, without truncation."""
        return _FAMILIES[self.family][2](**{key: np.float64(value) for key, value in self.keywords})

    @property
    def mass(self) -> float:
        """The probability that the distribution of a `common` prior has within the bounds."""
        low, high, _ = self._tail(self.upper)
        return float(abs(high - low))

    def draw(
        self, shape: tuple[int, ...], rng: np.random.Generator, ceiling: np.ndarray | float = math.inf
    ) -> np.ndarray:
        """Return draws of a `common` prior that are at most `ceiling`. They are NaN where none can be."""
        upper = np.minimum(self.upper, ceiling)
        low, high, quantile = self._tail(upper)
        draws = np.clip(quantile(low + (high - low) * rng.random(shape)), self.lower, upper)
        return np.where((upper > self.lower) & (high != low), draws, np.nan)

    def _tail(self, upper: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, Callable[..., np.ndarray]]:
        """Return the probabilities at both bounds, counted from the nearer tail, and their inverse."""
        dist = self.scipy
        probability, quantile = (dist.sf, dist.isf) if dist.cdf(self.lower) > 0.5 else (dist.cdf, dist.ppf)
        return probability(self.lower), probability(upper), quantile


@np.errstate(all="ignore")
def common_prior(variable: Variable, prior: Prior) -> BoundedPrior | None:
    """Return the prior if it is of a common family and is clearly valid. Otherwise PyMC must check it."""
    if isinstance(prior, Range):
        return _from_range(variable, prior)
    found = _from_name(prior)
    if found is None or not 0 < found.mass <= 1 or not np.isfinite(found.scipy.median()):
        return None
    inside = found.within(variable.lower / prior.scale, variable.upper / prior.scale)
    # Half may lie outside, as Normal(0, 1) truncated at 0 is a common prior.
    needed = 1.0 if found.family == "Uniform" else 0.48
    return inside if inside.lower < inside.upper and inside.mass >= needed * found.mass else None


def _from_range(variable: Variable, prior: Range) -> BoundedPrior:
    """Return a normal prior on the unbounded scale: log for a positive number, logit for a proportion."""
    lower, upper, ends = variable.lower, variable.upper, np.array([prior.low, prior.high])
    if lower == -math.inf:
        family, free = "Normal", ends
    elif upper == math.inf:
        family, free = "LogNormal", np.log(ends - lower)
    else:
        family, free = "LogitNormal", special.logit((ends - lower) / (upper - lower))
    found = _of_family(family, {"mu": free.mean(), "sigma": np.ptp(free) / (2 * Z_95)})
    return found.within(lower, upper) if family == "Normal" else found


def _from_name(prior: Distribution) -> BoundedPrior | None:
    name, given, bounds = prior.name.lower(), dict(prior.keywords), (-math.inf, math.inf)
    if name == "truncatednormal":
        name, bounds = "normal", (given.pop("lower", -math.inf), given.pop("upper", math.inf))
    family = next((known for known in _FAMILIES if known.lower() == name), None)
    if family is None:
        return None
    positional, defaults, _ = _FAMILIES[family]
    leading = dict(zip(positional, prior.args, strict=False))
    arguments = defaults | leading | given
    if (
        len(leading) < len(prior.args)
        or leading.keys() & given
        or arguments.keys() != {*positional, *defaults}
    ):
        return None
    found = _of_family(family, arguments).within(*bounds)
    return found if found.lower < found.upper else None


def _of_family(family: str, arguments: Mapping[str, float]) -> BoundedPrior:
    keywords = tuple((key, float(value)) for key, value in sorted(arguments.items()))
    unbounded = BoundedPrior(family, (), keywords, -math.inf, math.inf, truncated=False, common=True)
    lower, upper = (
        (arguments["lower"], arguments["upper"]) if family == "Uniform" else unbounded.scipy.support()
    )
    return replace(unbounded, lower=float(lower), upper=float(upper))
