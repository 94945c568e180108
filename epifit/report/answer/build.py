"""Putting the parts of a fit's answer together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from epifit.report.answer.generic import generic_assumptions
from epifit.report.answer.long_run import long_run
from epifit.report.answer.now import now
from epifit.report.answer.probability_rows import ProbabilityRow, probability_rows
from epifit.report.answer.seen import seen
from epifit.report.answer.wording import Part, before_control
from epifit.report.context import RegionContext, ReportContext

# To an epidemiologist a carrier is an infected person without symptoms, but the models' papers mean a fly.
CARRIER_DEFINITION = (
    "In this model, carriers are not people but organisms that spread infection, such as flies."
)
_NO_ANSWER = "There is no answer yet: the sampler did not converge, so none of these results can be used."


@dataclass(frozen=True)
class Answer:
    """The question and its answer.

    Attributes
    ----------
    opening : str
        A sentence that stands before the parts: R0 before control, or that there is no answer. It is usually
        empty.
    parts : tuple of Part
        Now, the long run, and what will be seen. The priors alone, or a survey, give only the long run.
    assumed : tuple of str
        The generic defaults on which the answer rests.
    rows : tuple of ProbabilityRow
        The table of long-run probabilities.
    """

    question: str
    opening: str
    parts: tuple[Part, ...]
    assumed: tuple[str, ...]
    rows: tuple[ProbabilityRow, ...]


def build_answer(context: ReportContext, region: RegionContext | None = None) -> Answer:
    """Return the answer for the whole fit, or for one `region` of a joint fit."""
    whole = region is None
    if whole and not context.has_regions:
        region = context.first_region
    question = "Can this disease be eliminated, and what would it take?"
    if region.analysis.closed if region else context.closed:
        question = "Can this infection cause an outbreak here, how large, and what would prevent it?"
    rows = probability_rows(context, region)
    if context.unconverged:
        return Answer(question, _NO_ANSWER, (), (), rows)
    parts = [long_run(context, region)]
    if not context.posterior.prior_only and not context.survey_alone:
        parts = [now(context, region), *parts, seen(context, region)]
    if whole and context.first_region.analysis.model.carriers:
        parts = _with_carrier_definition(parts)
    assumed = tuple(generic_assumptions(context.posterior.problem)) if whole else ()
    return Answer(question, _before_control(region) if region else "", tuple(parts), assumed, rows)


def _before_control(region: RegionContext) -> str:
    """Return the sentence on R0 before a step that lowered it, or "" if the fit has no such step."""
    if not (region.earlier and region.earlier.before_control):
        return ""
    return before_control(region.earlier.day, region.earlier.analysis.column("R0"))


def _with_carrier_definition(parts: Sequence[Part]) -> list[Part]:
    """Return the parts with `CARRIER_DEFINITION` after the first use of the word, or else at the end."""
    uses = (
        (number, position)
        for number, part in enumerate(parts)
        for position, text in enumerate([part.headline, *part.lines])
        if "carrier" in text.lower()
    )
    number, position = next(uses, (len(parts) - 1, len(parts[-1].lines)))
    lines = parts[number].lines
    defined = replace(parts[number], lines=(*lines[:position], CARRIER_DEFINITION, *lines[position:]))
    return [*parts[:number], defined, *parts[number + 1 :]]
