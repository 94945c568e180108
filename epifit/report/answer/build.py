"""Putting the parts of a fit's answer together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epifit.report import formatting as fmt
from epifit.report.answer.between_regions import alone_opening, between_regions, system_opening
from epifit.report.answer.generic import generic_assumptions
from epifit.report.answer.long_run import long_run
from epifit.report.answer.now import now
from epifit.report.answer.probability_rows import ProbabilityRow, probability_rows
from epifit.report.answer.seen import seen
from epifit.report.answer.wording import NOTABLE_PROBABILITY, Part, before_control
from epifit.report.context import RegionContext, ReportContext
from epifit.report.recommendations import Recommendation, requirements
from epifit.report.reliability import assess_reliability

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
        What stands before the parts: R0 before control, a survey's R0 and critical coverage, the R(φ) of
        coupled regions, or that there is no answer. It is usually empty.
    parts : tuple of Part
        Now, the long run, and what will be seen. The priors alone, or a survey, give only the long run.
        Coupled regions also have a part on the spread between them.
    measures : tuple of Recommendation
        The vaccination or control that it would take.
    assumed : tuple of str
        The generic defaults on which the answer rests.
    rows : tuple of ProbabilityRow
        The table of long-run probabilities.
    """

    question: str
    opening: str
    parts: tuple[Part, ...]
    measures: tuple[Recommendation, ...]
    assumed: tuple[str, ...]
    rows: tuple[ProbabilityRow, ...]


def build_answer(context: ReportContext, region: RegionContext | None = None) -> Answer:
    """Return the answer for the whole fit, or for one `region` of a joint fit."""
    whole = region is None
    region = region or context.whole
    question = "Can this disease be eliminated, and what would it take?"
    if region.analysis.closed if region else context.closed:
        question = "Can this infection cause an outbreak here, how large, and what would prevent it?"
    rows = probability_rows(context, region)
    if context.unconverged:
        return Answer(question, _NO_ANSWER, (), (), (), rows)
    parts = [long_run(context, region)]
    if not context.posterior.prior_only and not context.survey_alone:
        parts = [now(context, region), *parts, seen(context, region)]
    if whole and context.system:
        parts.insert(-1 if len(parts) > 1 else 1, between_regions(context.system))
    if whole and context.first_region.analysis.model.carriers:
        parts = _with_carrier_definition(parts)
    assumed = tuple(generic_assumptions(context.posterior.problem)) if whole else ()
    opening = " ".join(_opening(region)) if region else ""
    return Answer(question, opening, tuple(parts), tuple(requirements(context, region)), assumed, rows)


def _opening(region: RegionContext) -> Iterator[str]:
    """Yield the sentences that stand before the parts."""
    context = region.report
    if context.system:
        yield alone_opening(context.system, region) if region.alone else system_opening(context.system)
    survey = context.survey_alone and not context.posterior.prior_only
    if survey:
        yield from _from_survey(region)
    if (survey or region is context.system) and assess_reliability(context).level == "stop":
        yield (
            "No data were fitted."
            if context.posterior.prior_only
            else "However, a check has failed, so this may be wrong."
        )
    if region.earlier and region.earlier.before_control:
        yield before_control(region.earlier.day, region.earlier.analysis.column("R0"))


def _from_survey(region: RegionContext) -> Iterator[str]:
    """Yield R0 and the critical coverage, which are what a survey of past infection is made to estimate."""
    analysis = region.analysis
    yield f"R0 is {fmt.estimate(analysis.column('R0'), fmt.reproduction_number, named=True)}."
    if not analysis.vaccinates:
        threshold = fmt.estimate(analysis.column("herd_immunity_threshold"), fmt.attainable, named=True)
        yield f"The herd-immunity threshold is {threshold}."
        return
    coverage = analysis.column("coverage_critical")
    yield (
        "The critical vaccination coverage, at which the reproduction number falls to 1, is "
        f"{fmt.estimate(coverage, fmt.attainable, named=True)}."
    )
    rate = analysis.column("phi_critical")
    if analysis.bounded_vaccination and not np.allclose(rate, coverage, atol=1e-3, equal_nan=True):
        variable = analysis.model.variables[str(analysis.model.file.vaccination_rate)]
        yield (
            "That counts only people whom the vaccine protects, and it takes a value of "
            f"{fmt.estimate(rate, fmt.attainable)} for {fmt.described(variable.name, variable.description)}."
        )
    if (too_weak := analysis.share(np.isinf(coverage))).value >= NOTABLE_PROBABILITY:
        yield f"With probability {fmt.probability(too_weak)}, no coverage is enough."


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
