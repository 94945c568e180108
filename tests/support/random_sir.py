"""SIR epidemics in several strata, with whole people and noise, simulated and filtered jointly in NumPy.

The strata exchange their forces of infection every tenth of a day. The factorised filter does so weekly.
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
from tests.support.strata import problem_of, random_groups

GAMMA, SD, MEMORY, REPORTED, SIZE, WEEKS, STEPS = 0.2, 0.2, 20.0, 0.3, 20.0, 26, 70
KNOWN = {"gamma": GAMMA, "imports": 0, "noise_sd": SD, "noise_memory": MEMORY}
KNOWN |= {"reporting_fraction": REPORTED, "dispersion": SIZE}


class Outbreak:
    """A subclass has `people`, `first_cases`, the number of noise `processes`, and one `unknown` to fit."""

    def _start(self, count, rng):
        cases = np.tile(self.first_cases, (count, 1))
        return self.people.astype(int) - cases, cases, rng.normal(0, SD, (count, self.processes))

    def _week(self, s, i, z, unknown, rng):
        log_multiplier, z = noise_step(SD, MEMORY, 7.0).advance(z, *rng.standard_normal((2, *z.shape)))
        multiplier, before = np.exp(log_multiplier), s
        for _ in range(STEPS):
            new = rng.binomial(s, self.force(multiplier * i / self.people, unknown) * 7 / STEPS)
            s, i = s - new, i + new - rng.binomial(i, GAMMA * 7 / STEPS)
        return (s, i, z), REPORTED * (before - s) + 1e-10

    def simulate(self, unknowns, rng):
        """Return counts as (data set, stratum, week), with one data set for each value of the unknown."""
        state, weeks = self._start(len(unknowns), rng), []
        for _ in range(WEEKS):
            state, mean = self._week(*state, unknowns[:, None], rng)
            weeks.append(rng.negative_binomial(SIZE, SIZE / (SIZE + mean)))
        return np.stack(weeks, axis=-1)

    def particle_filter(self, counts, unknown, particles, rng):
        """Return a bootstrap filter's estimate of the log likelihood, with all strata in each particle."""
        state, total = self._start(particles, rng), 0.0
        for week in counts.T:
            state, mean = self._week(*state, unknown, rng)
            logs = stats.nbinom.logpmf(week, SIZE, SIZE / (SIZE + mean)).sum(axis=1)
            total += special.logsumexp(logs) - np.log(particles)
            points = (np.arange(particles) + rng.random()) / particles
            chosen = np.minimum(np.searchsorted(np.cumsum(special.softmax(logs)), points), particles - 1)
            state = tuple(part[chosen] for part in state)
        return total


@dataclass(frozen=True)
class InRegions(Outbreak):
    """It starts in the first of three regions, and the others have only what they catch from it."""

    R0: tuple[float, float, float]
    people, first_cases, processes = np.array([2e5, 5e4, 1e5]), np.array([100, 0, 0]), 3
    weights = np.array([[0, 0.4, 0.4], [1.2, 0, 0.4], [0.8, 0.3, 0]])
    # The median of the strength of coupling, and the standard deviation of its logarithm.
    unknown = 0.015, 1.0

    def force(self, prevalence, coupling):
        own = GAMMA * np.array(self.R0) * prevalence
        return own + coupling * own @ self.weights.T

    def problem(self, counts):
        sir = load_structure("sir")
        return problem_of(sir, counts, self.people, coupling=self.weights, noise=True, set=KNOWN)

    def values(self, coupling):
        starts = {"initial_S": self.people - self.first_cases, "initial_I": 1.0 * self.first_cases}
        zeros = dict.fromkeys(("initial_R", "A"), np.zeros(3))
        return {"beta": GAMMA * np.array(self.R0), "coupling": coupling} | starts | zeros


class InAgeGroups(Outbreak):
    """Groups with random contacts, which share one noise. The unknown is R0."""

    processes, unknown = 1, (1.5, 0.1)

    def __init__(self, count):
        self.groups = random_groups(count)
        self.people, self.first_cases = (np.rint(n * np.array(self.groups.shares)) for n in (2e5, 400))
        self.first_cases = self.first_cases.astype(int)

    def force(self, prevalence, r0):
        contacts = np.array(self.groups.contacts)
        return GAMMA * r0 * prevalence @ contacts.T / np.abs(np.linalg.eigvals(contacts)).max()

    def problem(self, counts):
        bands = {f"data[{name}]": own[None] for name, own in zip(self.groups.names, counts, strict=True)}
        sir, known = load_structure("sir").by_age(self.groups), KNOWN | {"initial_I": 400}
        return problem_of(sir, counts.sum(axis=0)[None], [2e5], series=bands, noise=True, set=known)

    def values(self, r0):
        return {"beta": GAMMA * r0}


def gaussian_filter(outbreak):
    """Return epifit's log likelihood, as a function of an outbreak, its counts and values of the unknown."""
    shape = shape_of(outbreak.problem(np.ones((len(outbreak.people), WEEKS))))
    compiled = jax.jit(likelihood_of(shape).log_prob)

    def log_likelihood(outbreak, counts, unknowns):
        data = data_of(outbreak.problem(counts), shape)
        return np.array([compiled(outbreak.values(np.float64(one)), data) for one in unknowns])

    return log_likelihood


def posterior_errors(outbreak, log_likelihood, count, rng):
    """Return the errors of the unknown's posterior mean, on the log scale, and its posterior's z-scores."""
    prior = stats.norm(np.log(outbreak.unknown[0]), outbreak.unknown[1])
    grid, truths = prior.mean() + prior.std() * np.linspace(-4, 3.5, 61), prior.rvs(count, rng)
    found = []
    for truth, counts in zip(truths, outbreak.simulate(np.exp(truths), rng), strict=True):
        weights = special.softmax(log_likelihood(outbreak, counts, np.exp(grid)) + prior.logpdf(grid))
        error = weights @ grid - truth
        found.append((error, error / np.sqrt(weights @ (grid - weights @ grid) ** 2)))
    return np.transpose(found)
