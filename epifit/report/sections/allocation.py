"""The section on where the study's stock of vaccine should go."""

from collections.abc import Iterator

from epifit.errors import InputError
from epifit.report.context import ReportContext
from epifit.report.sections.blocks import Block, Section, chart, notes
from epifit.report.sections.fit import beyond_forecast_notes
from epifit.report.tables import Table

_CAPTIONS = (
    "Coverage is the proportion of the people at risk who get a dose in this campaign.",
    "An interval covers the uncertainty of the fit and of the future. The advantage is the optimised "
    "split's benefit less that of the row's strategy, in the same draw.",
    "Each stock has its own best split, and the same dates and limits.",
    "This is the expected gain from knowing one input exactly before choosing the split. A real survey "
    "gains less. susceptible_now and infected_now are proportions of people at the end of the data.",
)


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section if the study has an `[allocation]` table."""
    if context.allocation_of_fit:
        yield Section("Allocating vaccine", [*_blocks(context)])


def _blocks(context: ReportContext) -> Iterator[Block]:
    try:
        result = context.allocation
    except InputError as error:
        yield f"The stock was not allocated. {error}"
        return
    yield result._paragraph()
    by = "region" if context.has_regions or "age" not in result.splits else "age"
    region, height = context.first_region, max(2.2, 0.1 * result.table[by].nunique() * len(result.scores))
    if context.has_regions or by == "age":
        whose = "Each region's" if by == "region" else "Each age group's"
        caption = f"{whose} doses in the optimised split, and under the other strategies."
        yield chart(region, "allocation", "The split of the stock", caption, wide=True, height=height)
    wide = not (context.has_regions and "age" in result.splits)
    if not wide:
        caption = "The proportion of people who get a dose in the optimised split. A blank cell gets none."
        yield chart(region, "allocation_coverage", "Coverage by age", caption, height=height)
    caption = "The line is the mean for the best split of each stock, and the band is its 50% interval."
    if not result.curve[["mean", "q25", "q75"]].to_numpy().any():
        yield "No stock that was tried has any benefit."
    else:
        yield chart(
            region,
            "allocation_benefit",
            "Benefit against stock",
            caption,
            wide=wide,
            height=2.2 if wide else height,
        )
    data = result.splits, result.scores, result.curve, result.information
    for (title, table), caption, numbers in zip(result._tables().items(), _CAPTIONS, data, strict=False):
        yield Table(list(table.columns), table.to_numpy().tolist(), (), title, caption, numbers)
    yield from notes("Assumptions of the allocation", beyond_forecast_notes(context, result.notes))
