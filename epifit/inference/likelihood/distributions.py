"""The distributions of a reported count. Each log probability is one formula for NumPy, JAX and PyTensor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from scipy import special, stats

from epifit.arrays import ArrayModule, Operand


class CountDistribution(ABC):
    """A distribution whose parameters are arrays that broadcast against each other and against the counts."""

    @abstractmethod
    def log_prob(self, count: Operand, xp: ArrayModule = np) -> Operand:
        """Return the log probability of each count."""

    @abstractmethod
    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return random counts. The parameters must be NumPy arrays."""

    @abstractmethod
    def pymc(self) -> Any:
        """Return PyMC's own distribution, for a model that the user samples."""

    def log_prob_below(self, bound: Operand, largest: int, xp: ArrayModule = np) -> Operand:
        """Return the log probability that each count is below its `bound`, which is at most `largest`.

        It is summed term by term, because the distribution function has no gradient in the dispersion.
        """
        possible = np.arange(float(largest)).reshape(-1, *(1,) * bound.ndim)
        terms = xp.where(possible < bound[None], self.log_prob(possible, xp), np.array(-1e300))
        highest = terms.max(axis=0, keepdims=True)
        return highest[0] + xp.log(xp.exp(terms - highest).sum(axis=0))


@dataclass(frozen=True)
class Poisson(CountDistribution):
    """Counts whose variance equals their `mean`."""

    mean: Operand

    def log_prob(self, count: Operand, xp: ArrayModule = np) -> Operand:
        return count * xp.log(self.mean) - self.mean - _log_gamma(count + 1, xp)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return stats.poisson.rvs(self.mean, size=shape, random_state=rng)

    def pymc(self) -> Any:
        import pymc as pm

        return pm.Poisson.dist(mu=self.mean)


@dataclass(frozen=True)
class NegativeBinomial(CountDistribution):
    """Counts with the variance `mean + mean**2 / size`."""

    mean: Operand
    size: Operand

    def log_prob(self, count: Operand, xp: ArrayModule = np) -> Operand:
        # Above this size the difference of log gammas loses its digits, and the distribution is Poisson.
        finite = self.size < 1e10
        size = xp.where(finite, self.size, np.array(1e10))
        rising = xp.where(finite, _log_gamma(count + size, xp) - _log_gamma(size, xp), count * xp.log(size))
        ratio = self.mean / size
        return rising - _log_gamma(count + 1, xp) + count * xp.log(ratio) - (count + size) * xp.log1p(ratio)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        # Past this size the distribution is Poisson to rounding, and size / (size + mean) loses its digits.
        size = np.minimum(self.size, 1e9 * self.mean)
        return stats.nbinom.rvs(size, size / (size + self.mean), size=shape, random_state=rng)

    def pymc(self) -> Any:
        import pymc as pm

        return pm.NegativeBinomial.dist(mu=self.mean, alpha=self.size)


@dataclass(frozen=True)
class Binomial(CountDistribution):
    """The positives among `trials` tests, each of which is positive with this `chance`."""

    chance: Operand
    trials: Operand

    def log_prob(self, count: Operand, xp: ArrayModule = np) -> Operand:
        negative = self.trials - count
        ways = _log_gamma(self.trials + 1, xp) - _log_gamma(count + 1, xp) - _log_gamma(negative + 1, xp)
        return ways + count * xp.log(self.chance) + negative * xp.log1p(-self.chance)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return stats.binom.rvs(self.trials.astype(int), self.chance, size=shape, random_state=rng)

    def pymc(self) -> Any:
        import pymc as pm

        return pm.Binomial.dist(n=self.trials.astype(np.int64), p=self.chance)


@dataclass(frozen=True)
class WithOutliers(CountDistribution):
    """A mixture in which a `proportion` of the counts come from `outlier`, and the rest from `usual`."""

    usual: CountDistribution
    outlier: CountDistribution
    proportion: Operand

    def log_prob(self, count: Operand, xp: ArrayModule = np) -> Operand:
        return xp.logaddexp(
            xp.log1p(-self.proportion) + self.usual.log_prob(count, xp),
            xp.log(self.proportion) + self.outlier.log_prob(count, xp),
        )

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        usual = self.usual.sample(shape, rng)
        return np.where(rng.random(shape) < self.proportion, self.outlier.sample(shape, rng), usual)

    def pymc(self) -> Any:
        import pymc as pm

        weights = pm.math.stack([1 - self.proportion, self.proportion], axis=-1)
        return pm.Mixture.dist(weights, [self.usual.pymc(), self.outlier.pymc()])


def _log_gamma(x: Operand, xp: ArrayModule) -> Operand:
    return (special if xp is np else jax.scipy.special if xp is jnp else xp).gammaln(x)
