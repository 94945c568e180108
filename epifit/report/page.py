"""The report as one HTML file, which loads nothing from the network and can be read without scripts."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from epifit.checks.bands import bands_by_family, is_single_survey
from epifit.report.answer.build import CARRIER_DEFINITION, build_answer
from epifit.report.context import ReportContext
from epifit.report.data_description import describe_series, describe_survey
from epifit.report.first_page import FIGURES, first_page
from epifit.report.reliability import assess_reliability
from epifit.report.sections import (
    ages,
    allocation,
    checks,
    coupling,
    detail,
    elimination,
    equilibria,
    fit,
    model,
    parameters,
    regions,
    reproducibility,
    scenarios,
    sliders,
    thresholds,
)
from epifit.report.sections.blocks import Section, Sliders
from epifit.report.size_limit import within_limit
from epifit.report.templating import render_template, slider_script

# The sections that follow the sliders and the answer in detail. One that does not apply yields nothing.
SECTIONS: tuple[Callable[[ReportContext], Iterable[Section]], ...] = (
    allocation.section,
    coupling.section,
    regions.overview_section,
    fit.section,
    thresholds.section,
    elimination.section,
    equilibria.section,
    scenarios.section,
    parameters.section,
    regions.section_for_each,
    checks.section,
    ages.section,
    model.section,
    reproducibility.section,
)


def render(context: ReportContext) -> str:
    """Return the HTML of the whole report."""
    answer = build_answer(context)

    def page(sections: Sequence[Section]) -> str:
        first, rest = first_page(context, answer, sections)
        has_sliders = any(isinstance(block, Sliders) for section in rest for block in section.blocks)
        return render_template(
            "report.html",
            context=context,
            byline=_byline(context),
            answer=answer,
            headlines=[replace(part, lines=()) for part in answer.parts],
            carriers=CARRIER_DEFINITION * bool(context.posterior.problem.structure.carriers),
            first=first,
            reliability=assess_reliability(context),
            sections=rest,
            script=slider_script() if has_sliders else "",
        )

    sections = [*sliders.section(context), detail.section(context, answer)]
    sections += [section for build in SECTIONS for section in build(context)]
    return within_limit(page, sections, FIGURES)


def _byline(context: ReportContext) -> str:
    """Return the line under the title, which names the model, the population and the data."""
    problem = context.posterior.problem
    population = f"{sum(problem.inputs.populations.values()):,.0f} people"
    if context.has_regions:
        population = f"{len(context.regions)} {'coupled ' * problem.coupled}regions, {population}"
    if problem.structure.ages:
        population += f" in {len(problem.structure.ages.groups)} age groups"
    data = describe_series(problem.streams[0], problem)
    if is_single_survey(problem.streams[0]):
        data = describe_survey(bands_by_family(problem)["cases"])
    return f"Model {problem.structure.name} · {population} · {data}"
