"""What the report's first page adds to the answer: one figure, what it would take, and the record."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from epifit.diseases import load_preset
from epifit.diseases.hindcasts import RECORDS
from epifit.errors import InputError
from epifit.report.answer.build import Answer
from epifit.report.context import ReportContext
from epifit.report.recommendations import Recommendation
from epifit.report.sections.blocks import Chart, Section

# The figure is the first of these that the report has. A caption replaces the figure's longer one.
FIGURES = {
    "allocation": "",
    "regions": "",
    "survey": "",
    "fit": "The line is the median. The dark band should contain 50% of the reports, and the light one 90%.",
}


@dataclass(frozen=True)
class FirstPage:
    """`record` says how the disease's preset fared in hindcasts, and is empty if that is beside the point."""

    figure: Chart | None
    measures: Sequence[Recommendation]
    record: str


def first_page(
    context: ReportContext, answer: Answer, sections: Sequence[Section]
) -> tuple[FirstPage, list[Section]]:
    """Return the parts of the first page, and the `sections` without the figure that it takes from them."""
    charts = [block for section in sections for block in section.blocks if isinstance(block, Chart)]
    chosen = next((chart for name in FIGURES for chart in charts if chart.name == name), None)
    measures = [] if context.unconverged else [*_stock(context), *answer.measures]
    if chosen is None:
        return FirstPage(None, measures, hindcast_record(context)), list(sections)
    short = FIGURES[chosen.name]
    pointer = f"See the figure on the first page. {chosen.caption}"
    rest = [replace(one, blocks=[pointer if b is chosen else b for b in one.blocks]) for one in sections]
    return FirstPage(
        replace(chosen, caption=short or chosen.caption), measures, hindcast_record(context)
    ), rest


def _stock(context: ReportContext) -> list[Recommendation]:
    """Return what the best split of the study's stock achieves. Its own section explains any failure."""
    try:
        result = context.allocation
    except InputError:
        return []
    return [Recommendation("The stock of vaccine", result._paragraph())]


def hindcast_record(context: ReportContext) -> str:
    """Return sentences on how forecasts like this fit's have fared against later reports."""
    if context.status_banner or context.survey_alone:
        return ""
    problem = context.posterior.problem
    if not problem.preset or problem.preset.name not in RECORDS:
        return "No hindcast has tested this model and these priors. Score them with epifit backtest."
    builtin = load_preset(problem.preset.name)
    differs = problem.structure.name != builtin.model or not problem.noise or problem.regions
    return (
        f"This is the record of the built-in {builtin.name} preset with its defaults"
        f"{', from which this fit differs' * bool(differs)}. {RECORDS[builtin.name]} No hindcast can confirm "
        "a probability of elimination."
    )
