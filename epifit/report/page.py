"""The report as one HTML file, which has no scripts and loads nothing from the network."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from epifit.checks.bands import bands_by_family, is_single_survey
from epifit.report import tables
from epifit.report.answer.build import Answer, build_answer
from epifit.report.context import ReportContext
from epifit.report.data_description import describe_series, describe_survey
from epifit.report.recommendations import recommend
from epifit.report.reliability import assess_reliability
from epifit.report.sections import (
    ages,
    allocation,
    checks,
    coupling,
    elimination,
    equilibria,
    fit,
    model,
    parameters,
    regions,
    reproducibility,
    scenarios,
    thresholds,
)
from epifit.report.sections.blocks import Section, notes
from epifit.report.templating import render_template

# The sections that follow the answer, in order. A function yields nothing if its section does not apply.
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


def _probability_table(context: ReportContext, answer: Answer) -> tables.Table:
    """Return the table under the answer, with a caption that explains the columns that it has."""
    caption = (
        "Each probability is the proportion of draws (plausible sets of parameter values) in which the "
        "statement is true, and assumes that the model is right. Where that is no draw or every draw, "
        "“below” or “above” gives a 95% bound."
    )
    if context.has_noise:
        caption += " The statements are about the long run, over which the noise rises and falls many times."
    if condition := context.first_region.condition:
        caption += f" They say what would happen {condition}."
    if context.system:
        caption += " They are about all the regions together, as one system."
    elif context.has_regions:
        caption += " Each draw is classified by its worst region."
    if any(row.error for row in answer.rows):
        caption += " The Monte Carlo error, in percentage points, covers only the finite number of draws."
    if not context.posterior.prior_only:
        caption += (
            " The prior probability comes from the assumptions alone, and “Driven by” says whether those or "
            "the data mainly determine the result."
        )
    return replace(tables.probabilities(answer.rows), title="Probabilities for the long run", caption=caption)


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
    return render_template(
        "report.html",
        context=context,
        byline=f"Model {problem.structure.name} · {population} · {data}",
        answer=answer,
        reliability=assess_reliability(context),
        recommendations=recommend(context),
        summary=[
            _probability_table(context, answer),
            *notes("Assumptions behind these probabilities", context.assumptions),
            *notes("Assumptions behind the events", fit.beyond_forecast_notes(context, context.events.notes)),
        ],
        sections=[section for build in SECTIONS for section in build(context)],
    )
