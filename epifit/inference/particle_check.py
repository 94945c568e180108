"""Comparing the Gaussian filter's likelihood with the particle filter's, across the draws of a fit.

A constant difference between the two log likelihoods is harmless. What biases the posterior is a difference
that varies between draws: with a standard deviation of s, it can shift an estimate by s of its own standard
deviations. All budgets are counted in turns of one particle, so that a seed gives the same result anywhere.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special, stats

from epifit.inference.likelihood.particle import ParticleEstimate, particle_filter
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.sampler import Progress
from epifit.problem.problem import Problem

Verdict = Literal["agree", "disagree", "too noisy to tell"]

# One core does about this many turns of a particle in a second: more with large counts, fewer with small.
TURNS_A_SECOND = 4e7
# The filters disagree if the standard deviation of their difference is clearly above the first of these, and
# agree if it is clearly below the second.
TOLERATED, SERIOUS = 0.5, 1.0
# The particles of all runs of a first comparison, unless they would take longer than this many seconds.
_ALL_PARTICLES, _SECONDS = 64_000, 20
# A series with more segments than this needs the larger number of particles in each run.
_LONG, _PARTICLES, _PARTICLES_IF_LONG = 1500, 500, 2000
_FEWEST_DRAWS, _MOST_DRAWS = 6, 28
# A disagreement must show in at least this many draws at which the particle filter did not collapse.
_FEWEST_SOUND = 4
# The filters are not said to agree if the particle filter collapsed in this proportion of its runs or draws.
OFTEN = 0.25
# If most runs at the best draw collapse, it gets a few more, with the first of these multiples of the
# particles that takes no longer than this many seconds.
_MULTIPLES, _LARGER_RUNS, _LARGER_SECONDS = (16, 4), 4, 30
# The runs that are saved together.
_CHUNK = 200


@dataclass(frozen=True, eq=False)
class ParticleRuns:
    """Runs of the particle filter at some of the draws `values`. A resumed fit does not repeat them."""

    problem: Problem
    values: Mapping[str, np.ndarray]
    seed: int
    checkpoint: Checkpoint
    progress: Progress

    def __call__(
        self, step: int, stage: str, rows: Int[np.ndarray, " run"], particles: int
    ) -> ParticleEstimate:
        """Return one run for each of `rows`. Each `step` has random numbers of its own."""
        found = []
        size = max(_CHUNK * _PARTICLES * 52 // (particles * len(self.problem.edges)), 8)
        for first in range(0, len(rows), size):
            self.progress(stage, first, len(rows))

            def run(first: int = first) -> dict[str, np.ndarray]:
                values = {name: value[rows[first : first + size]] for name, value in self.values.items()}
                return particle_filter(self.problem, values, [self.seed, 4, step, first], particles)._asdict()

            found.append(ParticleEstimate(**self.checkpoint.step(f"particles-{step}-{first}", run)))
        self.progress(stage, len(rows), len(rows))
        return _joined(found)


def _joined(parts: list[ParticleEstimate]) -> ParticleEstimate:
    return ParticleEstimate(*map(np.concatenate, zip(*parts, strict=True)))


def combined(runs: Float[np.ndarray, "run ... region"]) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of the mean likelihood of the runs, for all regions, and its jackknife variance."""
    count = len(runs)
    without = np.stack([special.logsumexp(np.delete(runs, run, axis=0), axis=0) for run in range(count)])
    mean = special.logsumexp(runs, axis=0) - np.log(count)
    return mean.sum(axis=-1), (count - 1) * without.var(axis=0).sum(axis=-1)


@dataclass(frozen=True, eq=False)
class Differences:
    """The particle filter's log likelihood less the Gaussian's at each draw, estimated from several `runs`.

    `variances` are those of the estimates, which come from the particle filter's own randomness. Where most
    runs `collapsed`, they may all have missed the same rare paths, so that the estimate is too low by far
    more than its variance shows. Such a draw is no evidence that the filters disagree.
    """

    estimates: Float[np.ndarray, " draw"]
    variances: Float[np.ndarray, " draw"]
    runs: int
    collapsed: Bool[np.ndarray, " draw"]

    @cached_property
    def sound(self) -> "Differences | None":
        """The draws that did not collapse, if there are enough of them to judge by."""
        kept = ~self.collapsed
        if kept.sum() < _FEWEST_SOUND:
            return None
        return Differences(self.estimates[kept], self.variances[kept], self.runs, self.collapsed[kept])

    @cached_property
    def noise(self) -> float:
        """The mean variance of an estimate."""
        return float(self.variances.mean())

    @property
    def sd(self) -> float:
        """The standard deviation of the true difference between draws."""
        return float(np.sqrt(np.maximum(self.estimates.var(ddof=1) - self.noise, 0)))

    def chance_of_less(self, sd: float) -> float:
        """Return the chance of estimates that vary less than these, if the true differences had this `sd`.

        It is an F test, with the degrees of freedom of Satterthwaite (1946).
        """
        expected = sd**2 + self.noise
        uncertainty = np.sum(self.variances**2) / (len(self.variances) ** 2 * (self.runs - 1))
        freedom = expected**2 / max(uncertainty, 1e-6 * expected**2)
        return float(stats.f.cdf(self.estimates.var(ddof=1) / expected, len(self.estimates) - 1, freedom))

    def exceeds(self, sd: float) -> bool:
        """Return whether the true differences clearly vary by more than `sd`."""
        return self.sound is not None and self.sound.chance_of_less(sd) > 0.975

    def shift(self, draws: Float[np.ndarray, " draw"]) -> float:
        """Return how far whole people would move a variable, in standard deviations, or 0 if that is unclear.

        To first order, that is the covariance of the differences with the variable's standardised `draws`.
        The slope is that of Theil and Sen, so that one or two stray differences do not decide it.
        """
        differences, draws = self.estimates[~self.collapsed], draws[~self.collapsed]
        if not self.sound or not np.ptp(draws) > 0:
            return 0.0
        scores = stats.norm.ppf((stats.rankdata(draws) - 0.5) / len(draws))
        # A dozen variables are tested, so that about one fit in twenty would name one by chance.
        clear = stats.kendalltau(scores, differences).pvalue < 0.005
        return float(stats.theilslopes(differences, scores).slope) if clear else 0.0

    @property
    def verdict(self) -> Verdict:
        if self.exceeds(TOLERATED):
            return "disagree"
        close = self.chance_of_less(SERIOUS) < 0.1 and self.collapsed.mean() < OFTEN
        return "agree" if close else "too noisy to tell"


@dataclass(frozen=True, eq=False)
class Comparison:
    """The two filters at the draw where the Gaussian's log likelihood is highest, and across the posterior.

    The `differences` are at these `rows` of the draws. Each run had this many `particles`, each of which took
    about this many `turns` over all regions. A proportion of the runs `collapsed` at some count, and a number
    of them `failed`.
    """

    filter: float
    particle: float
    particle_se: float
    differences: Differences
    rows: Int[np.ndarray, " draw"]
    particles: int
    turns: float
    collapsed: float
    failed: int


def particles_of_check(problem: Problem) -> int:
    """Return the particles in each run of the comparison."""
    return _PARTICLES_IF_LONG if len(problem.edges) > _LONG else _PARTICLES


def compare_filters(runs: ParticleRuns, gaussian: Float[np.ndarray, " draw"]) -> Comparison:
    """Return the comparison. `gaussian` has each draw's log likelihood, or NaN if it was not solved."""
    stage, best = "Checking with a particle filter", int(np.nanargmax(gaussian))
    particles = particles_of_check(runs.problem)
    first = runs(0, stage, np.full(2, best), particles)
    turns = float(first.turns.sum(axis=1).mean())
    count = int(min(_ALL_PARTICLES, _SECONDS * TURNS_A_SECOND / max(turns, 1)) / particles)
    at_best = max(count // 8, 4)
    draws = int(np.clip((count - at_best) // 2, _FEWEST_DRAWS, _MOST_DRAWS))
    each, solved = max((count - at_best) // draws, 2), np.flatnonzero(np.isfinite(gaussian))
    rows = solved[((np.arange(draws) + 0.5) * len(solved) / draws).astype(int)]
    top = [first, runs(1, stage, np.full(at_best - 2, best), particles)]
    spread = [runs(2, stage, np.tile(rows, each), particles)]

    def differences() -> Differences:
        found, shape = _joined(spread), (-1, draws, first.turns.shape[1])
        logs, collapses = found.log_likelihood.reshape(shape), found.collapses.reshape(shape)
        estimates, variances = combined(logs)
        collapsed = ((collapses > 0).mean(axis=0) > 0.5).any(axis=-1)
        return Differences(estimates - gaussian[rows], variances, len(logs), collapsed)

    found = differences()
    if found.verdict == "too noisy to tell" and found.sound and found.sound.chance_of_less(TOLERATED) > 0.8:
        spread.append(runs(3, stage, np.tile(rows, 2 * each), particles))
    estimate, variance = combined(_larger_if_collapsed(runs, stage, best, _joined(top), particles))
    every = _joined([*top, *spread])
    return Comparison(
        float(gaussian[best]),
        float(estimate),
        float(np.sqrt(variance)),
        differences(),
        rows,
        particles,
        float(every.turns.sum(axis=1).mean()),
        float(every.collapses.any(axis=1).mean()),
        int(np.isnan(every.log_likelihood).any(axis=1).sum()),
    )


def _larger_if_collapsed(
    runs: ParticleRuns, stage: str, row: int, found: ParticleEstimate, particles: int
) -> Float[np.ndarray, "run region"]:
    """Return the log likelihoods that were `found` at one draw, or those of larger runs if most collapsed.

    Runs that collapse can all be too low by far more than their spread shows.
    """
    if found.collapses.any(axis=1).mean() > 0.5:
        seconds = _LARGER_RUNS * particles * found.turns.sum(axis=1).mean() / TURNS_A_SECOND
        for multiple in _MULTIPLES:
            if multiple * seconds <= _LARGER_SECONDS:
                found = runs(4, stage, np.full(_LARGER_RUNS, row), multiple * particles)
                break
    return np.asarray(found.log_likelihood)
