"""Correcting the draws of a fit with noise from the Gaussian filter's posterior to that with whole people.

Each draw's weight is the particle filter's likelihood over the Gaussian's. The former is unbiased, so the
weights are valid however noisy it is (Vihola, Helske and Franks 2020).

A moderate difference is adjusted for by regression: some of the draws are weighed, and all are resampled by a
smooth function that is fitted to those weights. Otherwise every draw is weighed. If the weights are then very
uneven, the draws are first shifted and stretched to their weighted moments (Paananen et al. 2021).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from epifit.analysis.numerics.matrices import spread
from epifit.inference.mcmc.convergence import MIN_ESS
from epifit.inference.mcmc.resampling import efficiency, resample_chains
from epifit.inference.particle_check import SERIOUS, TOLERATED, TURNS_A_SECOND, Comparison, ParticleRuns
from epifit.inference.program import CompiledProgram
from epifit.inference.smooth_weights import pareto_smoothed, smooth_log_weights

Arrays = Mapping[str, np.ndarray]
Points = Float[np.ndarray, "draw coordinate"]

# The most that weighing the draws may cost, in seconds of one core: if the filters disagree, and if their
# difference varies by less than is tolerated but clearly by more than `_DETECTABLE`.
_SECONDS, _SECONDS_IF_TOLERATED, _DETECTABLE = 80, 20, 0.2
# A regression has at most this many variables. It has at least this many runs, and more while they take
# under this many seconds. A run costs as much as this many more particles would, whatever its size.
_MOST_REGRESSED, _FEWEST_RUNS, _QUICK_SECONDS, _OVERHEAD = 40, 400, 2, 150
# The numbers of particles that are tried, and the variance of a log likelihood that needs no more of them.
_PARTICLES, _ENOUGH = (125, 250, 500, 2000), 0.5
# With a higher variance than this, too few draws would remain.
_TOO_NOISY = 4.0
# A move of the draws is tried on one in this many. There is no further move once the weights leave this
# proportion of the effective sample size.
_THINNING, _MOST_MOVES, _EVEN = 7, 3, 0.45
# Above this Pareto shape, a few draws carry the weights, and others like them are missing.
MAX_PARETO_K = 0.7


@dataclass(frozen=True, eq=False)
class Corrected:
    """The corrected draws, the Pareto shape of their weights, and how often they were moved before that."""

    values: Arrays
    log_prior: Arrays
    pareto_k: float
    moves: int


@dataclass(frozen=True, eq=False)
class _Proposal:
    """Draws, whose log weight is the particle filter's log likelihood less `offset`."""

    values: Arrays
    log_prior: Arrays
    offset: Float[np.ndarray, " draw"]
    moves: int = 0


class Plan(NamedTuple):
    """The `particles` of each run, and the number of runs for a regression, or None to weigh every draw."""

    particles: int
    regressed: int | None


def plan_correction(comparison: Comparison, draws: int, variables: int) -> Plan | str:
    """Return how to correct this many `draws` of this many free `variables`, or else the reason not to."""
    differences = comparison.differences
    disagree = differences.verdict == "disagree"
    if not disagree and not differences.exceeds(_DETECTABLE):
        return "not needed"
    seconds = _SECONDS if disagree else _SECONDS_IF_TOLERATED
    # The mean would follow the few draws at which the filter collapses, and those have little weight anyway.
    of_one_particle = np.quantile(differences.variances, 0.75) * differences.runs * comparison.particles
    if differences.sd < SERIOUS and variables <= _MOST_REGRESSED and draws >= _FEWEST_RUNS:
        # The comparison's particles need no further compiling.
        each = comparison.turns * (comparison.particles + _OVERHEAD) / TURNS_A_SECOND
        if _FEWEST_RUNS * each > seconds / 2 or of_one_particle / comparison.particles > _TOO_NOISY:
            return "too slow"
        return Plan(comparison.particles, int(np.clip(_QUICK_SECONDS / each, _FEWEST_RUNS, draws)))
    most = seconds * TURNS_A_SECOND / (draws * comparison.turns)
    usable = [count for count in _PARTICLES if of_one_particle / _TOO_NOISY <= count <= most]
    if not usable:
        return "too slow"
    return Plan(next((count for count in usable if of_one_particle / count <= _ENOUGH), usable[-1]), None)


@dataclass(frozen=True, eq=False)
class Correction:
    """The correction of the draws of `runs`, which have these log priors and `gaussian` log likelihoods."""

    runs: ParticleRuns
    log_prior: Arrays
    gaussian: Float[np.ndarray, " draw"]
    plan: Plan

    def draws(self, chains: int, difference_sd: float) -> Corrected | str:
        """Return the corrected chains, or the reason why there are none."""
        proposal, every = (
            _Proposal(self.runs.values, self.log_prior, self.gaussian),
            np.arange(len(self.gaussian)),
        )
        if not np.isfinite(self.gaussian).all():
            return "failed"
        if self.plan.regressed:
            return self._adjusted(chains, proposal, spread(len(every), self.plan.regressed))
        if difference_sd > TOLERATED:
            proposal, kept = self._best_proposal(proposal, every[::_THINNING])
            # Resampling loses about half of what the weights leave.
            if kept * len(every) < 2 * MIN_ESS:
                return "too far apart" if kept else "failed"
        log_weights = self._log_weights(10, "Correcting with a particle filter", proposal, every)
        if not np.isfinite(log_weights).all():
            return "failed"
        return self._resampled(chains, proposal, log_weights, pareto_smoothed(log_weights)[1])

    def _adjusted(self, chains: int, proposal: _Proposal, rows: np.ndarray) -> Corrected | str:
        """Return the chains resampled by the regression of the weights at these `rows` on the variables."""
        log_weights = self._log_weights(10, "Correcting with a particle filter", proposal, rows)
        if not np.isfinite(log_weights).all():
            return "failed"
        log_weights, pareto_k = pareto_smoothed(log_weights)
        free = np.column_stack(
            [proposal.values[name].reshape(len(self.gaussian), -1) for name in self.log_prior]
        )
        smooth = smooth_log_weights(free, rows, log_weights)
        return self._resampled(chains, proposal, smooth, pareto_k)

    def _resampled(
        self, chains: int, proposal: _Proposal, log_weights: np.ndarray, pareto_k: float
    ) -> Corrected:
        """Return a resample of each chain by these weights."""
        rows = resample_chains(log_weights.reshape(chains, -1), np.random.default_rng([self.runs.seed, 5]))
        values, log_prior = (
            {name: x[rows] for name, x in draws.items()} for draws in (proposal.values, proposal.log_prior)
        )
        return Corrected(values, log_prior, pareto_k, proposal.moves)

    @cached_property
    def _program(self) -> CompiledProgram:
        return CompiledProgram(self.runs.problem)

    def _log_weights(self, step: int, stage: str, proposal: _Proposal, rows: np.ndarray) -> np.ndarray:
        found = replace(self.runs, values=proposal.values)(step, stage, rows, self.plan.particles)
        return found.log_likelihood.sum(axis=1) - proposal.offset[rows]

    def _best_proposal(self, proposal: _Proposal, rows: np.ndarray) -> tuple[_Proposal, float]:
        """Return the draws whose weights at these `rows` are most even, and the `efficiency` of those."""
        best, points = (proposal, 0.0), None
        while True:
            log_weights = self._log_weights(11 + proposal.moves, "Preparing a correction", proposal, rows)
            kept = efficiency(log_weights) if np.isfinite(log_weights).all() else 0.0
            best = max(best, (proposal, kept), key=lambda pair: pair[1])
            if not 0 < kept < _EVEN or proposal.moves == _MOST_MOVES:
                return best
            program = self._program
            points = program.unconstrain(proposal.values) if points is None else points
            moved = match_moments(points, rows, log_weights)
            # The move's Jacobian is the same for all draws, so it does not affect their weights.
            offset = proposal.offset + program.log_prior(points) - program.log_prior(moved)
            points, proposal = (
                moved,
                _Proposal(*program.variables(moved, program.arguments), offset, proposal.moves + 1),
            )


def match_moments(points: Points, rows: Int[np.ndarray, " weighed"], log_weights: np.ndarray) -> Points:
    """Return the points, shifted and stretched towards the weighted mean and covariance of these `rows`."""
    # Weights that rest on a few points would give a poor estimate, so the move then goes part of the way.
    while efficiency(log_weights) < 0.1:
        log_weights = 0.8 * log_weights
    centre, dimensions = points[rows].mean(axis=0), points.shape[1]
    root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)))
    standard, weights = np.linalg.solve(root, (points - centre).T).T, special.softmax(log_weights)
    effective = 1 / np.sum(weights**2)
    change = np.cov(standard[rows].T, aweights=weights) - np.cov(standard[rows].T)
    variances, axes = np.linalg.eigh(np.atleast_2d(change) * effective / (effective + dimensions**2))
    # Draws that are too narrow miss the tails, which is far worse than being too wide.
    stretch = axes * np.sqrt(np.maximum(1 + variances, 0.8)) @ axes.T
    shift = weights @ standard[rows] * effective / (effective + dimensions)
    return centre + (standard @ stretch + shift) @ root.T
