"""Checks that the draws represent the posterior: convergence, multimodality and the ODE solver's error."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epifit.checks.bands import is_survey_alone
from epifit.checks.fit_warnings import Check, FitWarning, short_list
from epifit.inference.compile.batches import BATCH_SIZE
from epifit.inference.mcmc.convergence import MAX_RHAT, MIN_ESS
from epifit.models.toml_files import Document
from epifit.posterior.posterior import Posterior

# The proportions of transitions that may reach the maximum tree depth, or fail to solve, without a warning.
MAX_TREE_DEPTH_PROPORTION = 0.01
MAX_FAILED_PROPORTION = 0.005
# A mode counts as visited if it accounts for this proportion of the draws.
_MIN_VISITED_PROPORTION = 0.005
# The solver's error is measured against a solve whose tolerances are multiplied by this.
TOLERANCE_FACTOR = 0.01
# Errors in the log likelihood with this standard deviation change the draws' weights by about a tenth.
MAX_ERROR_SD = 0.1
MAX_ERROR = 1.0


def check_convergence(posterior: Posterior) -> Check:
    """Return the check of R-hat, the effective sample size and divergent transitions."""
    result, attempts = posterior.convergence, posterior.record["attempts"]
    settings, ess = attempts[-1], min(result.min_ess_bulk, result.min_ess_tail)
    run_longer = (
        f"Run longer chains: set draws = {3 * settings['draws']} and tune = {2 * settings['tune']} under "
        "[sampler]."
    )
    warnings = []
    if result.max_rhat > MAX_RHAT:
        name = posterior.parameters[result.worst_rhat].variable
        cause = f"The chains disagree on {name}: R-hat is {result.max_rhat:.3f}, above {MAX_RHAT}."
        remedy = f"{run_longer} If R-hat stays high, fix that parameter at a value or give it a better prior."
        warnings.append(FitWarning("high_rhat", cause, remedy, serious=False))
    if ess < MIN_ESS:
        name = posterior.parameters[result.worst_ess].variable
        cause = f"The effective sample size of {name} is {int(ess)}, below {MIN_ESS}."
        warnings.append(FitWarning("low_ess", cause, run_longer, serious=False))
    diverged = f"{result.divergences:,} of {result.transitions:,} transitions diverged"
    if result.divergences:
        cause = (
            f"{diverged}, so part of the posterior may be missing."
            if result.diverges
            else f"{diverged}. That is too few to fail convergence, but the far tails may be undersampled."
        )
        target = 1 - (1 - settings["target_accept"]) / 4
        remedy = (
            f"Set target_accept = {target:.6g} under [sampler], or give fixed values to parameters that the "
            "data cannot inform."
        )
        warnings.append(FitWarning("divergences", cause, remedy, serious=False))
    finding = (
        f"The largest R-hat is {result.max_rhat:.3f}, the smallest effective sample size is {int(ess):,}, "
        f"and {diverged}{f', after {len(attempts)} attempts' * (len(attempts) > 1)}."
    )
    if update := posterior.record.get("update"):
        finding += f" {update_sentence(update)}"
    if not result.converged:
        cause = f"The sampler did not converge, so any number here may be wrong. {finding}"
        remedy = f"Do not use this fit. {warnings[0].remedy}"
        if minutes := posterior.record.get("retry_minutes_needed"):
            remedy += (
                f" A retry was left out, because it would take about {minutes} minutes of one core. To allow "
                f"it, set retry_minutes = {minutes} under [sampler]."
            )
        if posterior.problem.trends and not posterior.problem.noise:
            remedy += (
                " A trend is hard to sample over a spell with almost no cases, so try noise in its place."
            )
        warnings.append(FitWarning("not_converged", cause, remedy))
    return Check("Convergence", finding, tuple(warnings))


def update_sentence(update: Document) -> str:
    """Return what became of the attempt to update a saved fit."""
    if update["updated"]:
        return "The draws are those of the saved fit, reweighted by the new counts."
    return f"The saved fit could not be updated, because {update['reason']}, so the model was fitted afresh."


def count_max_tree_depth(posterior: Posterior) -> int:
    """Return the number of transitions that reached the maximum tree depth."""
    return int(np.sum(posterior.statistics["tree_depth"] >= posterior.problem.spec.sampler.max_tree_depth))


def check_tree_depth(posterior: Posterior) -> Check:
    """Return the check that few transitions reached the maximum tree depth."""
    count, limit = count_max_tree_depth(posterior), posterior.problem.spec.sampler.max_tree_depth
    finding = f"{count:,} of {posterior.size:,} transitions reached the maximum tree depth, {limit}."
    remedy = "This slows the sampler but does not bias it. Raise max_tree_depth under [sampler]."
    warning = FitWarning("tree_depth", finding, remedy, serious=False)
    too_many = count > MAX_TREE_DEPTH_PROPORTION * posterior.size
    return Check("Tree depth", finding, (warning,) if too_many else ())


def count_failed_solves(posterior: Posterior) -> int:
    """Return the number of transitions in which the solver failed, or of such draws in a prior-only run."""
    if posterior.prior_only:
        return _count_unsolved_draws(posterior)
    return int(posterior.statistics["failed_solve"].sum())


def _count_unsolved_draws(posterior: Posterior) -> int:
    return int(np.sum(~posterior.solution.solved.all(axis=1)))


def check_failed_solves(posterior: Posterior) -> Check:
    """Return the check that the ODE solver seldom failed."""
    count = count_failed_solves(posterior)
    unit = "draws from the priors" if posterior.prior_only else "transitions"
    finding = f"The ODE solver failed in {count:,} of {posterior.size:,} {unit}."
    warning = FitWarning(
        "failed_solves",
        f"{finding} Parameter values at which it fails are treated as impossible.",
        'Raise max_steps under [solver], or set method = "implicit" there if the model is stiff, '
        "or narrow any priors that allow implausible rates.",
    )
    limit = MAX_FAILED_PROPORTION * posterior.size
    warnings = [warning] if count > limit else []
    # The sampler never keeps a draw that it cannot solve, but drawing a hidden path may fail afterwards.
    if not posterior.prior_only and (unsolved := _count_unsolved_draws(posterior)):
        cause = (
            f"No trajectory could be calculated for {unsolved:,} of the {posterior.size:,} draws, so the "
            "predictive checks and the figures over time leave them out."
        )
        remedy = "Narrow any priors that allow implausible rates or a very large noise."
        warnings.append(FitWarning("failed_solves", cause, remedy, serious=unsolved > limit))
        finding += f" {cause}"
    return Check("Failed solves", finding, tuple(warnings))


def check_modes(posterior: Posterior) -> Check:
    """Return the check that the chains sampled the same mode, and missed no important one."""
    modes = posterior.record["peaks"]
    visited = sum(mode["share"] >= _MIN_VISITED_PROPORTION for mode in modes)
    finding = (
        f"Optimisation found {len(modes)} posterior mode{'s' * (len(modes) > 1)}, and the chains visited "
        f"{visited}."
    )
    return Check("Modes", finding, (*_separate_modes_warning(posterior), *_missed_mode_warning(modes)))


def _separate_modes_warning(posterior: Posterior) -> Iterator[FitWarning]:
    """Yield a warning if the central 90% intervals of two chains do not overlap for some parameter."""
    separated = []
    for name in posterior.log_prior:
        low, high = np.quantile(posterior.by_chain(posterior.values[name]), [0.05, 0.95], axis=1)
        if np.any(low.max(axis=0) > high.min(axis=0)):
            separated.append(posterior.parameters[name].variable)
    if separated:
        yield FitWarning(
            "separate_modes",
            f"The chains sampled separate ranges of {short_list(separated)}. The "
            "posterior may have several modes, and the number of chains in a mode does not give its "
            "probability.",
            "Rule out implausible modes with the priors, or fit each mode under its own priors and report "
            "them all.",
        )


def _missed_mode_warning(modes: Sequence[Mapping[str, float]]) -> Iterator[FitWarning]:
    """Yield a warning for the first unvisited mode that is comparable with the best visited one."""
    visited = [mode for mode in modes if mode["share"] >= _MIN_VISITED_PROPORTION]
    logp, log_mass = (max((mode[key] for mode in visited), default=np.inf) for key in ("logp", "log_mass"))
    for mode in (mode for mode in modes if mode["share"] < _MIN_VISITED_PROPORTION):
        # The Laplace approximation of the mass is rough, so a higher mode counts even if its mass is lower.
        if mode["log_mass"] > log_mass - 1 or (mode["logp"] > logp + 1 and mode["log_mass"] > log_mass - 5):
            yield FitWarning(
                "missed_optimum",
                "The chains missed a posterior mode that may explain the data as well or better. Relative to "
                f"the best mode that they visited, its log density is {mode['logp'] - logp:+.1f} and its "
                f"estimated log mass is {mode['log_mass'] - log_mass:+.1f}.",
                "Raise chains and starts under [sampler], and check whether another seed gives the same "
                "result.",
            )
            return


@dataclass(frozen=True)
class SolverError:
    """The change in the log likelihood when draws are solved again with tighter tolerances.

    Attributes
    ----------
    draws : int
        The number of draws that could be solved again.
    sd, maximum : float
        The standard deviation of the changes, and the largest absolute change. Both are NaN if `draws` is 0.
    """

    draws: int
    sd: float
    maximum: float


def measure_solver_error(posterior: Posterior) -> SolverError:
    """Return the solver's error in the log likelihood, measured on one batch of evenly spaced draws."""
    rows = np.unique(np.linspace(0, posterior.size - 1, BATCH_SIZE).astype(int))
    values = {name: draws[rows] for name, draws in posterior.values.items()}
    tight = posterior.solve(values, TOLERANCE_FACTOR)
    after = posterior.likelihood.pointwise(posterior.problem, values, tight)
    before = {name: terms[rows] for name, terms in posterior.log_likelihood.items()}
    if posterior.problem.noise:
        # The saved paths have tighter tolerances than the sampler had. These terms are one step ahead, so
        # they do not depend on which paths are drawn.
        before = posterior.likelihood.pointwise(posterior.problem, values, posterior.solve(values))
    change = np.zeros(len(rows))
    for stream in posterior.problem.streams:
        cells = after[stream.name] - before[stream.name]
        change += cells[:, stream.seen | stream.censored].sum(axis=1)
    change = change[tight.solved.all(axis=1) & np.isfinite(change)]
    if not len(change):
        return SolverError(0, np.nan, np.nan)
    return SolverError(len(change), float(change.std()), float(np.abs(change).max()))


def check_solver_error(posterior: Posterior, error: SolverError) -> Check:
    """Return the check that the solver's error is too small to distort the posterior."""
    problem = posterior.problem
    if (
        is_survey_alone(problem)
        and problem.spec.equilibrium_start
        and not problem.effects
        and not problem.noise
    ):
        reason = "The survey is of an equilibrium, which is found as a root and not by integration over time."
        return Check("Solver error", reason, applies=False)
    table, tried = posterior.problem.spec.solver, min(BATCH_SIZE, posterior.size)
    finding = (
        f"With tolerances {1 / TOLERANCE_FACTOR:.0f} times tighter, the log likelihood of {error.draws} "
        f"draws changed by at most {error.maximum:.2g} (standard deviation {error.sd:.2g})."
    )
    warnings = []
    if error.draws < tried / 2:
        finding = f"Only {error.draws} of {tried} draws could be solved with tighter tolerances."
        cause = f"{finding} The ODE solver's error is unknown."
        warnings.append(FitWarning("solver_error", cause, "Raise max_steps under [solver].", serious=False))
    elif error.sd > MAX_ERROR_SD or error.maximum > MAX_ERROR:
        cause = f"The ODE solver's error distorts the posterior. {finding}"
        rtol, atol = table.rtol * TOLERANCE_FACTOR, table.atol * TOLERANCE_FACTOR
        remedy = f"Set rtol = {rtol:.2g} and atol = {atol:.2g} under [solver]."
        warnings.append(FitWarning("solver_error", cause, remedy))
    return Check("Solver error", finding, tuple(warnings))
