"""The sections of a joint fit: an overview of the regions, and a section for each of them."""

from collections.abc import Iterator
from dataclasses import replace

from epifit.report import tables
from epifit.report.answer.build import build_answer
from epifit.report.context import RegionContext, ReportContext
from epifit.report.recommendations import recommend_for
from epifit.report.sections import elimination, fit, parameters, scenarios
from epifit.report.sections.blocks import Block, BulletList, Section, chart

# With more regions than this, their sections are shortened so that the report stays small and quick to make.
MAX_DETAILED_REGIONS = 12
_POOLING_LABELS = {
    "shared": "Shared by all regions",
    "pooled": "Partially pooled",
    "separate": "Estimated separately",
}


def overview_section(context: ReportContext) -> Iterator[Section]:
    """Yield the comparison of the regions, if this is a joint fit without coupling."""
    if context.whole:
        return
    figure = chart(
        context.first_region,
        "regions",
        f"{context.first_region.control.r_symbol} by region",
        "To the left of the dashed line, transmission between people cannot sustain itself"
        f"{' in the long run' * context.has_noise}.",
        wide=True,
        height=0.3 + 0.24 * len(context.regions),
    )
    caption = "Each probability is followed by its Monte Carlo error, unless it is a bound."
    if not context.posterior.prior_only:
        caption += " The last two columns refer to the probability in the column before them."
    table = replace(tables.regions(context), caption=caption)
    yield Section(
        "Comparison of the regions", [figure, table, pooling(context), *fit.forecast_notes(context)]
    )


def pooling(context: ReportContext) -> BulletList:
    """Return the list of the parameters that the regions share, pool, or estimate separately."""
    sharing = context.posterior.problem.sharing
    items = [
        (label, ", ".join(names))
        for kind, label in _POOLING_LABELS.items()
        if (names := [name for name in sharing if sharing[name] == kind])
    ]
    return BulletList("Pooling of parameters", items, small=True)


def section_for_each(context: ReportContext) -> Iterator[Section]:
    """Yield a section for each region, if this is a joint fit."""
    if context.has_regions:
        detailed = len(context.regions) <= MAX_DETAILED_REGIONS
        for name, region in context.regions.items():
            yield Section(name, [*_region_blocks(region, detailed=detailed)], region=True)


def _region_blocks(region: RegionContext, *, detailed: bool) -> Iterator[Block]:
    answer = build_answer(region.report, region)
    if answer.opening:
        yield answer.opening
    for part in answer.parts:
        yield BulletList(part.title, [("", line) for line in (part.headline, *part.lines)])
    if answer.measures:
        yield BulletList("What it would take", [(item.name, item.text) for item in answer.measures])
    title = f"Probabilities for {region.name} alone" * region.alone
    yield replace(tables.probabilities(answer.rows), title=title)
    # What elimination takes in a coupled region depends on the others, so only the system gets such advice.
    advised = detailed and not region.alone
    if advised and not region.report.status_banner and (recommendations := recommend_for(region)):
        yield BulletList("What would change the answer", [(item.name, item.text) for item in recommendations])
    yield from fit.fit_and_forecast(region)
    yield from fit.noise(region, figures=detailed)
    if detailed:
        yield from fit.effective_r(region, wide=not (advised and region.analysis.vaccinates))
        if advised and region.analysis.vaccinates:
            yield elimination.elimination_chart(region)
    yield from scenarios.in_region(region)
    yield Section("Parameters", [parameters.estimates_table(region), tables.fixed_values(region)])
