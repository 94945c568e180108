"""The section on coupled regions: each one's part in the system, and the coupling between them."""

from collections.abc import Iterator
from dataclasses import replace

from epifit.report import tables
from epifit.report.answer.between_regions import describe_strength
from epifit.report.context import ReportContext
from epifit.report.sections import fit
from epifit.report.sections.blocks import Section, chart
from epifit.report.sections.regions import pooling


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section if the regions are coupled."""
    if not (system := context.system):
        return
    symbol, count = system.control.r_symbol, len(context.regions)
    caption = (
        "To the left of the dashed line, transmission between people cannot sustain itself"
        f"{' in the long run' * context.has_noise}. Only the first row says whether the disease can be "
        "eliminated."
    )
    title = f"{symbol} of the system, and of each region alone"
    numbers = chart(system, "regions", title, caption, height=0.5 + 0.24 * count)
    caption = (
        "Each row is a region, and each cell is the part of another region's force of infection that it "
        f"feels, on top of its own, at the median coupling. {' '.join(describe_strength(system))}"
    )
    matrix = chart(system, "coupling", "Who infects whom", caption, height=min(0.7 + 0.2 * count, 3.2))
    caption = (
        "A region sustains infection if it could keep it going with no other region. It is only seeded if "
        "infection would die out there alone, but keeps arriving from the others. The two probabilities add "
        "up to less than 100% if infection may die out even so, or if the outcome is unresolved."
    )
    table = replace(tables.coupled_regions(system), title="Which regions sustain infection", caption=caption)
    yield Section(
        "How the regions infect each other",
        [numbers, matrix, table, pooling(context), *fit.forecast_notes(context)],
    )
