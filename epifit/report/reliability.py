"""How far the answer can be trusted: one verdict, and the reasons for it."""

from dataclasses import dataclass
from typing import Literal

from epifit.report import numerals as n
from epifit.report.context import ReportContext

# The reasons that fit on the first screen; the section on checks has them all.
_MOST = 3
# Warnings that make the numbers wrong, where others make them uncertain.
FAULTS = {"not_converged", "separate_modes", "missed_optimum", "poor_fit", "solver_error"}


@dataclass(frozen=True)
class Trust:
    level: Literal["stop", "caution", "pass"]
    verdict: str
    reasons: tuple[str, ...]
    limits: tuple[str, ...]


def trust(findings: ReportContext) -> Trust:
    """`reasons` come from the checks, and `limits` are what no check of this model can see."""
    warnings = findings.review.warnings
    serious = [warning for warning in warnings if warning.serious]
    codes = {warning.code for warning in serious}
    reasons = [warning.cause for warning in serious[:_MOST]]
    if not findings.stamp and not codes & FAULTS:
        reasons.append(_reassurance(findings))
    if rest := len(warnings) - len(serious[:_MOST]):
        reasons.append(f"The checks give {rest} {'more' if serious else 'minor'} warning{'s' * (rest > 1)}.")
    level: Literal["stop", "caution", "pass"]
    if findings.posterior.prior_only:
        level, verdict = "stop", "Not evidence: these are the assumptions alone"
    elif findings.stamp:
        level, verdict = "stop", "Do not use: the sampler did not converge"
    elif codes & FAULTS:
        level, verdict = "stop", "Do not rely on it: a check has failed"
    elif codes == {"prior_dominated"}:
        level, verdict = "caution", "With caution: it leans on assumptions"
    elif codes:
        level, verdict = "caution", "With caution: a check raised a doubt"
    else:
        level, verdict = "pass", "As far as the model holds: no serious warning"
    return Trust(level, verdict, tuple(reasons), _limits(findings))


def _reassurance(findings: ReportContext) -> str:
    coverage = findings.review.diagnostics["coverage_90"]
    text = "The sampler converged"
    if 0 <= coverage <= 1:
        inside = "all" if coverage == 1 else n.percent(coverage)
        text += f", and {inside} of the reports lie inside the model's 90% band"
    return text + "."


def _limits(findings: ReportContext) -> tuple[str, ...]:
    caveat = findings.posterior.problem.structure.file.caveat
    return (caveat,) if caveat else ()
