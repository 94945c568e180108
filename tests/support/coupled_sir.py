"""Three coupled SIR regions with whole people and noise, simulated and filtered jointly in plain NumPy.

The regions exchange their forces of infection every tenth of a day. The factorised filter does so weekly.
"""

from dataclasses import dataclass

import jax
import numpy as np
from scipy import special, stats

from epifit.dynamics.noise import noise_step
from epifit.inference.likelihood.draws import likelihood_of
from epifit.models import load_structure
from epifit.problem.data import data_of
from epifit.problem.shape import shape_of
from tests.support.strata import problem_of

PEOPLE, WEIGHTS = np.array([2e5, 5e4, 1e5]), np.array([[0, 0.4, 0.4], [1.2, 0, 0.4], [0.8, 0.3, 0]])
GAMMA, SD, MEMORY, REPORTED, SIZE, WEEKS, STEPS = 0.2, 0.2, 20.0, 0.3, 20.0, 26, 70


@dataclass(frozen=True)
class Outbreak:
    """It starts in the first region, and the others have only what they catch from it."""

    R0: tuple[float, float, float]
    first_cases = np.array([100, 0, 0])

    def _start(self, count, rng):
        cases = np.tile(self.first_cases, (count, 1))
        return PEOPLE.astype(int) - cases, cases, rng.normal(0, SD, (count, 3))

    def _week(self, s, i, z, coupling, rng):
        log_multiplier, z = noise_step(SD, MEMORY, 7.0).advance(z, *rng.standard_normal((2, *z.shape)))
        beta, before = GAMMA * np.array(self.R0) * np.exp(log_multiplier), s
        for _ in range(STEPS):
            force = beta * i / PEOPLE
            new = rng.binomial(s, (force + coupling * force @ WEIGHTS.T) * 7 / STEPS)
            s, i = s - new, i + new - rng.binomial(i, GAMMA * 7 / STEPS)
        return (s, i, z), REPORTED * (before - s) + 1e-10

    def simulate(self, couplings, rng):
        """Return counts as (data set, region, week), with one data set for each strength of coupling."""
        state, weeks = self._start(len(couplings), rng), []
        for _ in range(WEEKS):
            state, mean = self._week(*state, couplings[:, None], rng)
            weeks.append(rng.negative_binomial(SIZE, SIZE / (SIZE + mean)))
        return np.stack(weeks, axis=-1)

    def particle_filter(self, counts, coupling, particles, rng):
        """Return a bootstrap filter's estimate of the log likelihood, with all regions in each particle."""
        state, total = self._start(particles, rng), 0.0
        for week in counts.T:
            state, mean = self._week(*state, coupling, rng)
            logs = stats.nbinom.logpmf(week, SIZE, SIZE / (SIZE + mean)).sum(axis=1)
            total += special.logsumexp(logs) - np.log(particles)
            chosen = np.searchsorted(
                np.cumsum(special.softmax(logs)), (np.arange(particles) + rng.random()) / particles
            )
            state = tuple(part[np.minimum(chosen, particles - 1)] for part in state)
        return total

    def problem(self, counts):
        known = {"gamma": GAMMA, "imports": 0, "noise_sd": SD, "noise_memory": MEMORY}
        known |= {"reporting_fraction": REPORTED, "dispersion": SIZE}
        return problem_of(load_structure("sir"), counts, PEOPLE, coupling=WEIGHTS, noise=True, set=known)

    def values(self, coupling):
        starts = {"initial_S": PEOPLE - self.first_cases, "initial_I": 1.0 * self.first_cases}
        zeros = dict.fromkeys(("initial_R", "A"), np.zeros(3))
        return {"beta": GAMMA * np.array(self.R0), "coupling": coupling} | starts | zeros


def factorised_filter(outbreak):
    """Return epifit's log likelihood, as a function of an outbreak, its counts and several strengths."""
    shape = shape_of(outbreak.problem(np.ones((3, WEEKS))))
    compiled = jax.jit(likelihood_of(shape).log_prob)

    def log_likelihood(outbreak, counts, couplings):
        data = data_of(outbreak.problem(counts), shape)
        return np.array([compiled(outbreak.values(np.float64(one)), data) for one in couplings])

    return log_likelihood


def strength_errors(outbreak, log_likelihood, count, rng):
    """Return the errors of the strength's posterior mean, on the log scale, and its posterior's z-scores."""
    grid = np.log(0.015) + np.linspace(-4, 3.5, 61)
    truths = rng.normal(np.log(0.015), 1, count)
    found = []
    for truth, counts in zip(truths, outbreak.simulate(np.exp(truths), rng), strict=True):
        logs = log_likelihood(outbreak, counts, np.exp(grid)) + stats.norm.logpdf(grid, np.log(0.015))
        weights = special.softmax(logs)
        error = weights @ grid - truth
        found.append((error, error / np.sqrt(weights @ (grid - weights @ grid) ** 2)))
    return np.transpose(found)
