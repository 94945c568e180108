"""The section with what supports the headlines of the first page."""

from collections.abc import Iterator
from dataclasses import replace

from epifit.report import tables
from epifit.report.answer.build import Answer
from epifit.report.answer.wording import NOW
from epifit.report.context import ReportContext
from epifit.report.recommendations import recommend
from epifit.report.sections.blocks import Block, BulletList, Section, notes
from epifit.report.sections.fit import beyond_forecast_notes


def section(context: ReportContext, answer: Answer) -> Section:
    """Return the section, which every report has."""
    return Section("The answer in detail", [*_blocks(context, answer)])


def _blocks(context: ReportContext, answer: Answer) -> Iterator[Block]:
    for part in answer.parts:
        if lines := [("", line) for line in part.lines]:
            yield BulletList(f"{NOW} ({context.last_day})" if part.title == NOW else part.title, lines)
    if answer.assumed:
        yield BulletList("This assumes", [("", text) for text in answer.assumed])
    if recommendations := recommend(context):
        yield BulletList("What would change the answer", [(item.name, item.text) for item in recommendations])
    yield _probability_table(context, answer)
    yield from notes("Assumptions behind these probabilities", context.assumptions)
    yield from notes("Assumptions behind the events", beyond_forecast_notes(context, context.events.notes))
    yield from notes("About this study", [line for line in context.description.splitlines() if line.strip()])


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
