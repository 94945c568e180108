"""Correcting the draws of a fit with noise from the Gaussian filter's posterior to that with whole people.

Each draw's weight is the particle filter's likelihood over the Gaussian's. The former is unbiased,
so the weights are valid however noisy it is (Vihola, Helske and Franks 2020). Each chain is then resampled in
its own order. A draw with a large weight is repeated, so R-hat and the effective sample size show both the
sampler's autocorrelation and the unevenness of the weights.
"""

from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float, Int

from epifit.inference.mcmc.convergence import MIN_ESS
from epifit.inference.particle_check import TURNS_A_SECOND, Comparison, ParticleRuns

# The most that a correction may cost, in seconds of one core: if the filters disagree, and if their
# difference varies by less than is tolerated but clearly by more than `_DETECTABLE`.
_SECONDS, _SECONDS_IF_TOLERATED, _DETECTABLE = 120, 20, 0.2
# The numbers of particles that are tried, and the variance of a log likelihood that needs no more of them.
_PARTICLES, _ENOUGH = (125, 250, 500, 2000, 8000), 0.15
# Above this Pareto shape, a few draws carry the weights, and others like them are missing.
MAX_PARETO_K = 0.7


@dataclass(frozen=True, eq=False)
class Resampling:
    """The `rows` of the draws that make up the corrected chains, and the Pareto shape of their weights."""

    rows: Int[np.ndarray, " draw"]
    pareto_k: float


def particles_for_correction(comparison: Comparison, draws: int) -> int | str:
    """Return the particles with which to weigh each of the `draws`, or else the reason not to."""
    differences = comparison.differences
    disagree = differences.verdict == "disagree"
    if not disagree and not differences.exceeds(_DETECTABLE):
        return "not needed"
    most = (_SECONDS if disagree else _SECONDS_IF_TOLERATED) * TURNS_A_SECOND / (draws * comparison.turns)
    affordable = [count for count in _PARTICLES if count <= most]
    if not affordable:
        return "too slow"
    of_one_particle = differences.noise * differences.runs * comparison.particles
    particles = next((count for count in affordable if of_one_particle / count <= _ENOUGH), affordable[-1])
    # This is the effective sample size if the log weights are normal. It is uncertain, hence the margin.
    if draws * np.exp(-(differences.sd**2) - of_one_particle / particles) < MIN_ESS / 4:
        return "too far apart" if differences.sd**2 > of_one_particle / particles else "too slow"
    return particles


def reweigh(
    runs: ParticleRuns, gaussian: Float[np.ndarray, " draw"], chains: int, particles: int
) -> Resampling | None:
    """Return the corrected chains, or None if either filter failed at any draw."""
    found = runs(4, "Correcting with a particle filter", np.arange(len(gaussian)), particles)
    log_weights = found.log_likelihood.sum(axis=1) - gaussian
    if not np.isfinite(log_weights).all():
        return None
    rows = resample_chains(log_weights.reshape(chains, -1), np.random.default_rng([runs.seed, 5]))
    return Resampling(rows, _pareto_k(log_weights))


def resample_chains(
    log_weights: Float[np.ndarray, "chain draw"], rng: np.random.Generator
) -> Int[np.ndarray, " chain*draw"]:
    """Return the rows of a systematic resample of each chain, in their order."""
    chains, length = log_weights.shape
    totals = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    points = (np.arange(length) + rng.random((chains, 1))) / length * totals[:, -1:]
    return np.concatenate([np.searchsorted(totals[c], points[c]) + c * length for c in range(chains)])


def _pareto_k(log_weights: np.ndarray) -> float:
    try:
        with np.errstate(all="ignore"):
            return float(array_stats.psislw(-log_weights)[1])
    except ValueError:
        # There are too few draws to fit a tail.
        return np.inf
