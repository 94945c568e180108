"""How reliable the answer is: an overall verdict from the checks, and the reasons for it."""

from dataclasses import dataclass
from typing import Literal

from epifit.checks.predictive import intervals_name
from epifit.problem.problem import Problem
from epifit.report import formatting as fmt
from epifit.report.context import ReportContext

# Only this many reasons fit on the first screen. The section on checks lists them all.
_MAX_REASONS = 3
# These warnings mean that the results are wrong, whereas the others mean that they are uncertain.
INVALIDATING_CODES = {
    "not_converged",
    "separate_modes",
    "missed_optimum",
    "filter_disagrees",
    "poor_fit",
    "solver_error",
}


@dataclass(frozen=True)
class Reliability:
    """An assessment of the answer.

    Attributes
    ----------
    level : {"stop", "caution", "pass"}
        The severity of the verdict, which sets its colour in the report.
    reasons : tuple of str
        The findings of the checks that lead to the verdict.
    limitations : tuple of str
        Known limitations of the model, which no check of the fit can detect.
    """

    level: Literal["stop", "caution", "pass"]
    verdict: str
    reasons: tuple[str, ...]
    limitations: tuple[str, ...]


def assess_reliability(context: ReportContext) -> Reliability:
    """Return the verdict that follows from the fit's warnings."""
    warnings = context.review.warnings
    serious = [warning for warning in warnings if warning.serious]
    codes = {warning.code for warning in serious}
    reasons = [warning.cause for warning in serious[:_MAX_REASONS]]
    if not context.status_banner and not codes & INVALIDATING_CODES:
        reasons.append(_passed_checks(context))
    if rest := len(warnings) - len(serious[:_MAX_REASONS]):
        reasons.append(f"See “Checks” for {rest} {'more' if serious else 'minor'} warning{'s' * (rest > 1)}.")
    level: Literal["stop", "caution", "pass"]
    if context.posterior.prior_only:
        level, verdict = "stop", "Not evidence: these results come from the priors alone"
    elif context.status_banner:
        level, verdict = "stop", "Do not use: the sampler did not converge"
    elif codes & INVALIDATING_CODES:
        level, verdict = "stop", "Do not rely on it: a check has failed"
    elif codes == {"prior_dominated"}:
        level, verdict = "caution", "Use with caution: it depends on the priors"
    elif codes:
        level, verdict = "caution", "Use with caution: a check raised a serious warning"
    else:
        level, verdict = "pass", "Usable if the model is right: no serious warning"
    caveat = model_caveat(context.posterior.problem)
    return Reliability(level, verdict, tuple(reasons), (caveat,) if caveat else ())


def model_caveat(problem: Problem) -> str:
    """Return the limitations that the model's file states, which knows nothing of any age groups."""
    caveat = problem.structure.file.caveat
    return f"Before its split by age: {caveat}" if caveat and problem.structure.ages else caveat


def _passed_checks(context: ReportContext) -> str:
    coverage = context.review.diagnostics["coverage_90"]
    text = "The sampler converged"
    if 0 <= coverage <= 1:
        inside = "all" if coverage == 1 else fmt.percent(coverage)
        intervals = intervals_name(context.posterior.problem)
        text += f", and {inside} of the observations lie inside their 90% {intervals}"
    return text + "."
