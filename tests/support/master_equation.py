"""The exact likelihood of a small epidemic with whole people, from its master equation. It uses no epifit.

The model is SIR or SEIR in a closed population, with imports. Nobody returns to S, so the infections of a
period are the fall in S.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import expm_multiply

# The points, in standard deviations, of the trapezoid rule over the noise.
NODES = np.arange(-12, 13) * 0.4
# With more states than this, the matrix exponential is applied and not formed.
DENSE = 700


@dataclass(frozen=True)
class Epidemic:
    """It starts with `infectious` people, and the rest susceptible. Without a `latent_period` it is SIR."""

    population: int
    R0: float
    infectious_period: float
    imports: float
    reporting_fraction: float
    infectious: int = 1
    latent_period: float = 0.0
    overdispersion: float = 0.0
    noise_sd: float = 0.0
    noise_memory: float = 7.0

    def study(self, *fitted):
        """Return the keys of the same model in a study, with all but the `fitted` variables set."""
        values = {
            "R0": self.R0,
            "infectious_period": self.infectious_period,
            "imports": self.imports,
            "reporting_fraction": self.reporting_fraction,
            "initial_I": self.infectious,
            "noise_sd": self.noise_sd or 1e-6,
            "noise_memory": self.noise_memory,
        }
        values |= {"latent_period": self.latent_period, "initial_E": 0} if self.latent_period else {}
        values |= {"overdispersion": self.overdispersion} if self.overdispersion else {}
        return {
            "model": "seir" if self.latent_period else "sir",
            "population": self.population,
            "noise": True,
            "observation": {"likelihood": "negative_binomial" if self.overdispersion else "poisson"},
            "set": {name: value for name, value in values.items() if name not in fitted},
        }

    @cached_property
    def states(self):
        """Every (S, E, I)."""
        every = range(self.population + 1)
        found = itertools.product(every, every if self.latent_period else [0], every)
        return np.array([state for state in found if sum(state) <= self.population])

    @cached_property
    def start(self):
        """The probability of each state at the start."""
        return 1.0 * (self.states == (self.population - self.infectious, 0, self.infectious)).all(axis=1)

    def generator(self, multiplier=1.0):
        """Return the rates from each column's state to each row's."""
        (S, E, I), size = self.states.T, len(self.states)  # noqa: E741
        number = np.zeros((self.population + 1,) * 3, int)
        number[S, E, I] = np.arange(size)
        force = multiplier * self.R0 / self.infectious_period * I + self.imports
        events = [
            ((-1, 1, 0) if self.latent_period else (-1, 0, 1), force * S / self.population),
            ((0, -1, 1), E / (self.latent_period or 1)),
            ((0, 0, -1), I / self.infectious_period),
        ]
        matrix = sparse.diags(-sum(rate for _, rate in events))
        for change, rate in events:
            before = np.flatnonzero(rate)
            after = number[tuple((self.states[before] + change).T)]
            matrix += sparse.csr_matrix((rate[before], (after, before)), (size, size))
        return matrix.tocsr()

    def chance_of(self, count, infections):
        """Return the probability of a report. NaN is a gap, and a negative count means "fewer than"."""
        mean, size = (
            self.reporting_fraction * np.maximum(infections, 0) + 1e-10,
            1 / (self.overdispersion or 1),
        )
        reports = stats.nbinom(size, size / (size + mean)) if self.overdispersion else stats.poisson(mean)
        return (
            np.ones_like(mean)
            if np.isnan(count)
            else reports.pmf(count)
            if count >= 0
            else reports.cdf(-count - 1)
        )

    def log_likelihood(self, counts, days=7.0):
        return self.filtered(counts, days)[0]

    def filtered(self, counts, days=7.0):
        """Return the log likelihood of the counts, and the probability of each state after the last."""
        first, kernel, multipliers = self._noise(days)
        periods = [self._period(days * self.generator(multiplier)) for multiplier in multipliers]
        total, chances = 0.0, np.outer(self.start, first)
        for count in counts:
            reported = self.chance_of(count, np.arange(self.population + 1))
            chances = sum(
                period(chances @ own, reported) for period, own in zip(periods, kernel, strict=True)
            )
            total, chances = total + np.log(chances.sum()), chances / chances.sum()
        return total, chances.sum(axis=1)

    def _period(self, generator):
        """Return the function that takes probabilities, as (state, noise), over one period and its report."""
        S = self.states[:, 0]
        if len(S) <= DENSE:
            matrix, infections = linalg.expm(generator.toarray()), np.maximum(S[None, :] - S[:, None], 0)
            return lambda chances, reported: (matrix * reported[infections]) @ chances

        def period(chances, reported):
            before = np.flatnonzero(np.bincount(S, chances.sum(axis=1)) > 1e-9 * chances.sum())
            apart = (S[:, None] == before)[:, :, None] * chances[:, None, :]
            after = expm_multiply(generator, apart.reshape(len(S), -1)).reshape(apart.shape)
            return np.einsum("sbz,sb->sz", after, reported[np.maximum(before - S[:, None], 0)])

        return period

    def _noise(self, days):
        """Return the noise's weights at the start, those of (average, start, end), and the multipliers."""
        if not self.noise_sd:
            return np.ones(1), np.ones((1, 1, 1)), [1.0]
        length = days / self.noise_memory
        ends, with_end = np.exp(-length), (1 - np.exp(-length)) / length
        variance = 2 * (length - 1 + np.exp(-length)) / length**2
        covariance = [[variance, with_end, with_end], [with_end, 1, ends], [with_end, ends, 1]]
        points = np.stack(np.meshgrid(NODES, NODES, NODES, indexing="ij"), axis=-1)
        joint = stats.multivariate_normal(cov=covariance).pdf(points)
        first = stats.norm.pdf(NODES)
        multipliers = np.exp(self.noise_sd * NODES - self.noise_sd**2 * variance / 2)
        return first / first.sum(), joint / joint.sum(axis=(0, 2), keepdims=True), multipliers
