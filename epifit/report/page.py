"""The report as one HTML file, which loads nothing from the network and can be read without scripts."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from epifit.checks.bands import bands_by_family, is_single_survey
from epifit.report.answer.build import CARRIER_DEFINITION, build_answer
from epifit.report.context import ReportContext
from epifit.report.data_description import describe_series, describe_survey
from epifit.report.first_page import first_page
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
from epifit.report.templating import render_template, slider_script

# The sections that follow the answer, in order. A function yields nothing if its section does not apply.
SECTIONS: tuple[Callable[[ReportContext], Iterable[Section]], ...] = (
    sliders.section,
    detail.section,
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
    answer, problem = build_answer(context), context.posterior.problem
    population = f"{sum(problem.inputs.populations.values()):,.0f} people"
    if context.has_regions:
        population = f"{len(context.regions)} {'coupled ' * problem.coupled}regions, {population}"
    if problem.structure.ages:
        population += f" in {len(problem.structure.ages.groups)} age groups"
    data = describe_series(problem.streams[0], problem)
    if is_single_survey(problem.streams[0]):
        data = describe_survey(bands_by_family(problem)["cases"])
    first, sections = first_page(context, [section for build in SECTIONS for section in build(context)])
    has_sliders = any(isinstance(block, Sliders) for section in sections for block in section.blocks)
    return render_template(
        "report.html",
        context=context,
        byline=f"Model {problem.structure.name} · {population} · {data}",
        answer=answer,
        headlines=[replace(part, lines=()) for part in answer.parts],
        carriers=CARRIER_DEFINITION * bool(problem.structure.carriers),
        first=first,
        reliability=assess_reliability(context),
        sections=sections,
        script=slider_script() if has_sliders else "",
    )
