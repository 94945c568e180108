"""Whether the draws are of the posterior: convergence, modes, and the solver's error."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from epifit.checks.fit_warnings import Check, FitWarning, listed, plain_name
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.ode import BATCH
from epifit.inference.mcmc.convergence import LEAST_ESS, MOST_RHAT
from epifit.posterior.posterior import Posterior

MOST_AT_DEPTH = 0.01
MOST_FAILED = 0.005
# A peak that explains less than this share of the draws was not visited.
_VISITED = 0.005
TIGHTEN = 0.01
# Errors in the log likelihood with this spread reweight the draws by about a tenth.
MOST_SPREAD = 0.1
MOST_ERROR = 1.0


def convergence(posterior: Posterior) -> Check:
    verdict, settings = posterior.convergence, posterior.record["attempts"][-1]
    tries, ess = len(posterior.record["attempts"]), min(verdict.min_ess_bulk, verdict.min_ess_tail)
    longer = f"set draws = {3 * settings['draws']} and tune = {2 * settings['tune']} under [sampler]"
    found = []
    if verdict.max_rhat > MOST_RHAT:
        cause = f"The chains disagree on {plain_name(verdict.worst_rhat)}: R-hat is {verdict.max_rhat:.3f}"
        remedy = f"Run longer: {longer}. If it stays high, fix that parameter or give it a better prior."
        found.append(FitWarning("high_rhat", f"{cause}, above {MOST_RHAT}.", remedy, serious=False))
    if ess < LEAST_ESS:
        cause = f"The draws of {plain_name(verdict.worst_ess)} are worth {int(ess)} independent ones"
        found.append(
            FitWarning("low_ess", f"{cause}, under {LEAST_ESS}.", f"Run longer: {longer}.", serious=False)
        )
    if verdict.divergences:
        effect = (
            "so part of the posterior may be missing"
            if verdict.diverges
            else "too few to count against convergence, though the far tails may be thin"
        )
        cause = f"{verdict.divergences:,} of {verdict.transitions:,} transitions diverged, {effect}."
        target = 1 - (1 - settings["target_accept"]) / 4
        remedy = f"Set target_accept = {target:.6g} under [sampler], or fix what the data cannot inform."
        found.append(FitWarning("divergences", cause, remedy, serious=False))
    figures = (
        f"R-hat is at most {verdict.max_rhat:.3f}, the effective sample size at least {int(ess):,}, and "
        f"{verdict.divergences:,} of {verdict.transitions:,} transitions diverged"
        f"{f', after {tries} attempts' * (tries > 1)}."
    )
    if not verdict.converged:
        cause = f"The sampler did not converge, so any number here may be wrong: {figures}"
        found.append(FitWarning("not_converged", cause, f"Do not use this fit. {found[0].remedy}"))
    return Check("Convergence", figures, tuple(found))


def depth_hits(posterior: Posterior) -> int:
    return int(np.sum(posterior.statistics["tree_depth"] >= posterior.problem.spec.sampler.max_tree_depth))


def tree_depth(posterior: Posterior) -> Check:
    hits, limit = depth_hits(posterior), posterior.problem.spec.sampler.max_tree_depth
    finding = f"{hits:,} of {posterior.size:,} transitions reached the greatest tree depth, {limit}."
    remedy = "That slows the sampler but does not bias it. Raise max_tree_depth under [sampler]."
    caution = FitWarning("tree_depth", finding, remedy, serious=False)
    return Check("Tree depth", finding, (caution,) * (hits > MOST_AT_DEPTH * posterior.size))


def failure_count(posterior: Posterior) -> int:
    """Transitions that a failed solve cut short; without a sampler, the draws that could not be solved."""
    if posterior.prior_only:
        return int(np.sum(~posterior.solution.solved.all(axis=1)))
    return int(posterior.statistics["failed_solve"].sum())


def failed_solves(posterior: Posterior) -> Check:
    failed = failure_count(posterior)
    what = "draws from the priors" if posterior.prior_only else "transitions"
    finding = f"The solver failed in {failed:,} of {posterior.size:,} {what}."
    caution = FitWarning(
        "failed_solves",
        f"{finding} Values at which it fails are treated as impossible.",
        'Raise max_steps under [solver], or set method = "implicit" there if the model is stiff; '
        "or tighten priors that allow absurd rates.",
    )
    return Check("Failed solves", finding, (caution,) * (failed > MOST_FAILED * posterior.size))


def modes(posterior: Posterior) -> Check:
    peaks = posterior.record["peaks"]
    visited = sum(peak["share"] >= _VISITED for peak in peaks)
    finding = (
        f"The search found {len(peaks)} optim{'a' if len(peaks) > 1 else 'um'}; the draws visit {visited}."
    )
    return Check("Modes", finding, (*_separate_modes(posterior), *_missed_optimum(peaks)))


def _separate_modes(posterior: Posterior) -> Iterator[FitWarning]:
    apart = []
    for name in posterior.log_prior:
        low, high = np.quantile(posterior.by_chain(posterior.values[name]), [0.05, 0.95], axis=1)
        if np.any(low.max(axis=0) > high.min(axis=0)):
            apart.append(plain_name(name))
    if apart:
        yield FitWarning(
            "separate_modes",
            f"The chains settled on separate values of {listed(apart)}. The data may have several "
            "explanations, and the number of chains in each is not its probability.",
            "Rule out the implausible ones with priors, or fit each under its own priors and report all.",
        )


def _missed_optimum(peaks: list[dict[str, float]]) -> Iterator[FitWarning]:
    visited = [peak for peak in peaks if peak["share"] >= _VISITED]
    height, mass = (max((peak[key] for peak in visited), default=np.inf) for key in ("logp", "log_mass"))
    for peak in (peak for peak in peaks if peak["share"] < _VISITED):
        # Laplace's masses are rough, so a higher peak counts even if it seems to hold less.
        if peak["log_mass"] > mass - 1 or (peak["logp"] > height + 1 and peak["log_mass"] > mass - 5):
            yield FitWarning(
                "missed_optimum",
                "No chain visited an optimum that may explain the data as well or better: its log density "
                f"differs by {peak['logp'] - height:+.1f} from the best visited, and its estimated log mass "
                f"by {peak['log_mass'] - mass:+.1f}.",
                "Raise chains and starts under [sampler], and see whether another seed agrees.",
            )
            return


@dataclass(frozen=True)
class SolverError:
    """Over `draws` solved again more tightly: the standard deviation, and the largest, of the changes in
    the log likelihood. Both are NaN if no draw could be solved so."""

    draws: int
    spread: float
    largest: float


def solver_error(posterior: Posterior) -> SolverError:
    rows = np.unique(np.linspace(0, posterior.size - 1, BATCH).astype(int))
    values = {name: draws[rows] for name, draws in posterior.values.items()}
    tight, known = posterior.solve(values, TIGHTEN), {**posterior.problem.constants, **values}
    change = np.zeros(len(rows))
    for stream, mean in zip(posterior.problem.streams, tight.expected, strict=True):
        cells = observation.log_likelihood(stream, mean, known) - posterior.log_likelihood[stream.name][rows]
        change += cells[:, stream.seen | stream.censored].sum(axis=1)
    change = change[tight.solved.all(axis=1) & np.isfinite(change)]
    if not len(change):
        return SolverError(0, np.nan, np.nan)
    return SolverError(len(change), float(change.std()), float(np.abs(change).max()))


def accuracy(posterior: Posterior, error: SolverError) -> Check:
    table, tried = posterior.problem.spec.solver, min(BATCH, posterior.size)
    finding = (
        f"With tolerances {1 / TIGHTEN:.0f} times tighter, the log likelihood of {error.draws} draws moved "
        f"by at most {error.largest:.2g} (standard deviation {error.spread:.2g})."
    )
    remedy = f"Set rtol = {table.rtol * TIGHTEN:.2g} and atol = {table.atol * TIGHTEN:.2g} under [solver]."
    cautions = []
    if error.draws < tried / 2:
        finding = f"Only {error.draws} of {tried} draws could be solved at tighter tolerances."
        cause = f"{finding} The solver's error is unknown."
        cautions.append(FitWarning("solver_error", cause, "Raise max_steps under [solver].", serious=False))
    elif error.spread > MOST_SPREAD or error.largest > MOST_ERROR:
        cautions.append(
            FitWarning("solver_error", f"The solver's error distorts the posterior. {finding}", remedy)
        )
    return Check("Solver error", finding, tuple(cautions))
