"""The particle filter's check of a fit with noise, and the corrected draws if they are needed and good."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from epifit.inference.likelihood.last_states import last_states
from epifit.inference.likelihood.particle import particle_filter
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.particle_check import Comparison, ParticleRuns, compare_filters, particles_of_check
from epifit.inference.particle_correction import MAX_PARETO_K, Correction, plan_correction
from epifit.inference.prior_draws import prior_draws
from epifit.inference.sampler import Progress
from epifit.models.toml_files import Document
from epifit.posterior.posterior import Posterior, log_likelihood_by_draw
from epifit.problem.problem import Problem


def particle_compilations(problem: Problem) -> list[Callable[[], object]]:
    """Return tasks that compile the particle filters of the check and of the last states.

    Each runs a filter at an undefined draw, where it fails at once. With strata there are none, because the
    compilers together would need too much memory.
    """
    if problem.regions or problem.structure.ages:
        return []
    draw = {name: np.nan * x for name, x in prior_draws(problem, 1, np.random.default_rng(0)).items()}
    return [
        partial(particle_filter, problem, draw, 0, particles_of_check(problem)),
        partial(last_states, problem, draw, 0),
    ]


def with_particle_check(posterior: Posterior, checkpoint: Checkpoint, progress: Progress) -> Posterior:
    """Return the posterior, perhaps corrected, with `particle_check` in its record.

    The record's `correction` has the `outcome`: "corrected", "adjusted" (by regression), or the reason why
    the draws are the sampler's own. The `statistics` still describe the sampler's transitions.
    """
    progress("Drawing hidden paths", 0, None)
    gaussian = log_likelihood_by_draw(posterior)
    runs = ParticleRuns(posterior.problem, posterior.values, posterior.seed, checkpoint, progress)
    comparison = compare_filters(runs, gaussian)
    kept, correction = _corrected(posterior, runs, comparison)
    checked = replace(
        kept, record={**kept.record, "particle_check": _record(posterior, comparison) | correction}
    )
    # What has been computed from the draws is still right.
    vars(checked).update(vars(kept) | vars(checked))
    return checked


def _corrected(
    posterior: Posterior, runs: ParticleRuns, comparison: Comparison
) -> tuple[Posterior, Document]:
    """Return the draws to keep, and the record of how they were chosen."""
    earlier = posterior.record.get("particle_check", {}).get("correction", {})
    if earlier.get("outcome") in ("corrected", "adjusted"):
        # The draws of an updated fit keep their correction, which a second one would double.
        return posterior, {"correction": {"weighed": posterior.size} | earlier | {"outcome": "adjusted"}}
    variables = sum(posterior.values[name][0].size for name in posterior.log_prior)
    plan = plan_correction(comparison, posterior.size, variables)
    if isinstance(plan, str):
        return posterior, {"correction": {"outcome": plan}}
    if not posterior.convergence.converged:
        return posterior, {"correction": {"outcome": "not converged"}}
    gaussian = log_likelihood_by_draw(posterior)
    # The matrices are small, and a sum's rounding must not depend on the number of cores.
    with threadpool_limits(1, "blas"):
        correcting = Correction(runs, posterior.log_prior, gaussian, plan)
        draws = correcting.draws(posterior.chains, comparison.differences.sd)
    if isinstance(draws, str):
        return posterior, {"correction": {"outcome": draws}}
    corrected = replace(posterior, values=draws.values, log_prior=draws.log_prior, _regions={})
    convergence = corrected.convergence
    good = convergence.converged and draws.pareto_k <= MAX_PARETO_K
    correction = {
        "outcome": ("adjusted" if plan.regressed else "corrected") if good else "uneven weights",
        "particles": plan.particles,
        "weighed": plan.regressed or posterior.size,
        "moves": draws.moves,
        "pareto_k": _number(draws.pareto_k),
        "max_rhat": _number(convergence.max_rhat),
        "min_ess": _number(min(convergence.min_ess_bulk, convergence.min_ess_tail)),
    }
    return corrected if good else posterior, {"correction": correction}


def _record(posterior: Posterior, comparison: Comparison) -> Document:
    differences = comparison.differences
    # The report gives the spread among the draws on which the verdict rests.
    shown = (differences.verdict == "disagree" and differences.sound) or differences
    scalars = (name for name in posterior.problem.priors if np.ndim(posterior.values.get(name, 0)) == 1)
    shifts = {name: differences.shift(posterior.values[name][comparison.rows]) for name in scalars}
    return {
        "filter": _number(comparison.filter),
        "particle": _number(comparison.particle),
        "particle_se": _number(comparison.particle_se),
        "verdict": differences.verdict,
        "differences": [_number(estimate) for estimate in shown.estimates],
        "difference_sd": _number(shown.sd),
        "shifts": {name: shift for name, shift in shifts.items() if shift},
        "monte_carlo_sd": _number(np.sqrt(shown.noise)),
        "particles": comparison.particles,
        "runs": differences.runs,
        "collapsed": comparison.collapsed,
        "failed": comparison.failed,
    }


def _number(value: float) -> float | None:
    """Return the number as strict JSON has it."""
    return float(value) if np.isfinite(value) else None
