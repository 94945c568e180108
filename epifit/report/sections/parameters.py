"""The section on the parameter estimates."""

from collections.abc import Iterator
from dataclasses import replace

from epifit.posterior.estimates import NOW
from epifit.report import tables
from epifit.report.context import RegionContext, ReportContext
from epifit.report.sections.blocks import Block, Section, chart, notes
from epifit.report.tables import Table


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section for a fit without regions. In a joint fit, each region's section has its tables."""
    if not context.has_regions:
        yield Section("Parameters", [*_blocks(context.first_region)])


def estimates_table(region: RegionContext) -> Table:
    """Return the table of the main parameters, with a link to the unrounded estimates of all of them."""
    caption = "A prior written as a range is a 90% interval. All intervals in the columns are 95% intervals."
    table = tables.parameters(region, tables.main_parameter_names(region))
    return replace(table, caption=caption, data=region.parameters.reset_index())


def _blocks(region: RegionContext) -> Iterator[Block]:
    yield estimates_table(region)
    if not region.posterior.prior_only:
        caption = (
            "Each posterior is shown in percentiles of its own prior. The thick bar is its 50% interval, and "
            "the grey band is the prior's. A bar that matches the band means that the data add no "
            "information, a narrow bar that they add much, and a bar at either edge that they conflict with "
            "the prior."
        )
        height = max(1.0, 0.24 * len(region.scalar_parameters))
        yield chart(
            region, "parameters", "Posteriors compared with priors", caption, wide=True, height=height
        )
    yield from notes("Parameters that the data do not identify", region.influence.identifiability_notes)
    main = tables.main_parameter_names(region)
    omitted = [*main, *[NOW] * region.report.survey_alone]
    if region.problem.structure.ages and region.problem.spec.equilibrium_start:
        # These are only where the search for the equilibrium begins.
        omitted += region.problem.structure.unstratified.initials
    if derived := [name for name in region.parameters.index[2:] if name not in omitted]:
        yield Section("Derived parameters", [tables.parameters(region, derived)])
    yield Section("Fixed parameters", [tables.fixed_values(region)])
