"""Updating a saved fit with new or revised counts, by reweighting its draws (Chopin 2002).

Each draw's weight is its likelihood of the new data over that of the old. One more week seldom moves the
posterior far, so the weights are usually even, and no sampler has to run.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from epifit.inference.mcmc.resampling import efficiency, resample_chains
from epifit.inference.particle_correction import MAX_PARETO_K
from epifit.inference.smooth_weights import pareto_smoothed
from epifit.posterior.posterior import Posterior, log_likelihood_by_draw
from epifit.problem.parameters import parameters_of
from epifit.problem.problem import Problem

# The weights must leave this proportion of the effective sample size.
_EVEN = 0.5
# Weights that are all below this multiple of their mean have no tail, whatever shape is fitted to it.
_LIGHT = 3.0


def updated(saved: Posterior, problem: Problem, seed: int) -> Posterior | str:
    """Return the posterior of `problem` from the `saved` draws, or the reason why they cannot give it."""
    settings = problem.spec.sampler
    if saved.prior_only or not saved.convergence.converged:
        return "it is not a converged fit to data"
    if not _same_priors(saved.problem, problem):
        return "its model, priors, population, first counts or trend's knots are different"
    if settings.chains != saved.chains or settings.chains * settings.draws > saved.size:
        return "it has other chains or fewer draws than are asked for"
    same = replace(saved, problem=problem, seed=seed, timing={}, _regions={})
    log_weights = log_likelihood_by_draw(same) - log_likelihood_by_draw(saved)
    if not np.isfinite(log_weights).all():
        return "some of its draws could not be solved"
    kept, heaviest = efficiency(log_weights), special.softmax(log_weights).max() * saved.size
    if kept < _EVEN or (heaviest > _LIGHT and pareto_smoothed(log_weights)[1] > MAX_PARETO_K):
        return "the new counts change the posterior too much"
    rows = resample_chains(saved.by_chain(log_weights), np.random.default_rng([seed, 7]))
    found = replace(
        same,
        values={name: draws[rows] for name, draws in saved.values.items()},
        log_prior={name: draws[rows] for name, draws in saved.log_prior.items()},
        record={**saved.record, "update": {"updated": True, "efficiency": kept}},
        _regions={},
    )
    return found if found.convergence.converged else "its reweighted draws do not pass as converged"


def _same_priors(old: Problem, new: Problem) -> bool:
    """Return whether a draw of the variables has the same meaning and prior density in both problems."""

    def described(problem: Problem) -> tuple:
        parameters = parameters_of(problem)
        return (
            problem.structure.text,
            problem.regions,
            problem.clock.label(problem.start),
            {name: (info.dims, info.role) for name, info in parameters.items()},
            {name: np.asarray(x).tolist() for name, x in {**problem.known, **parameters.numbers}.items()},
            [(trend.size, trend.spacing) for trend in problem.trends],
            {name: getattr(source, "text", None) for name, source in problem.sources.items()},
        )

    return described(old) == described(new)
