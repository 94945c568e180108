"""The section on the vaccination and carrier control that elimination requires."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epifit.report import formatting as fmt
from epifit.report import tables
from epifit.report.context import RegionContext, ReportContext
from epifit.report.sections.blocks import Block, Footnote, Section, chart, flat_level
from epifit.report.sections.thresholds import elasticities_chart


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section, unless the regions are separate or the population is closed."""
    if context.whole and not context.closed:
        yield Section("What elimination would take", [*_blocks(context.whole)])


def _blocks(region: RegionContext) -> Iterator[Block]:
    analysis, control = region.analysis, region.control
    if region.report.system and analysis.vaccinates:
        yield "Every region is vaccinated at the same rate, and coverage is over all their people."
    if analysis.vaccinates:
        yield elimination_chart(region)
        yield _vaccination_chart(region)
    if control.has_carrier_control:
        yield _control_chart(region)
    yield elasticities_chart(region)
    if analysis.vaccinates:
        table = tables.vaccination_needed(region)
        caption = "The minimum routine vaccination, with nothing else changed."
        if "Doses per year" in table.header:
            lifelong = ", if protection is lifelong as assumed" * control.protection_is_lifelong
            caption += f" The doses are those that maintain the coverage once it is reached{lifelong}."
        yield replace(table, title="Vaccination needed", caption=caption, data=control.vaccination_curve)
    if (size := control.thinned.size) < analysis.size:
        yield Footnote(
            f"The plots in this section use {size:,} of the {analysis.size:,} draws, spread evenly over R(φ)."
        )


def elimination_chart(region: RegionContext) -> Block:
    """Return the figure of the probability of elimination against routine vaccination, unless it is flat."""
    curve, draws = region.control.vaccination_curve, region.control.thinned.size
    if (level := flat_level(curve["p_elimination"], draws)) and flat_level(curve["p_R_phi_below_1"], draws):
        return f"At any coverage of routine vaccination, the probability of elimination is {level}."
    caption = "Routine vaccination is assumed to continue indefinitely."
    if region.control.needs_more_than_r_below_1:
        caption += " Where the solid line is the lower, bringing R(φ) below 1 does not assure elimination."
    return chart(region, "elimination", "Probability of elimination against vaccination", caption)


def _vaccination_chart(region: RegionContext) -> Block:
    analysis = region.analysis
    caption = "φ is the rate at which susceptible people are vaccinated. As φ grows without limit"
    if analysis.bounded_vaccination:
        caption = f"φ is the model's parameter {analysis.model.file.vaccination_rate}. At its upper bound"
    limit = fmt.estimate(region.control.thinned.column("R_limit"), fmt.reproduction_number)
    medians = region.control.vaccination_curve["R_phi_median"]
    if np.ptp(medians) <= 0.01 * medians.max():
        return f"Routine vaccination hardly changes R(φ). At the highest rate it is {limit}."
    return chart(
        region, "vaccination", "R(φ) against the vaccination rate", f"{caption}, R(φ) falls to {limit}."
    )


def _control_chart(region: RegionContext) -> Block:
    analysis = region.analysis
    parameter = analysis.model.variables[str(analysis.model.file.carrier_control)]
    control = "vector control" if region.control.has_vectors else "carrier control"
    if level := flat_level(region.control.control_map["p_elimination"], region.control.thinned.size):
        either = "vaccination and " * analysis.vaccinates
        return f"With any amount of {either}{control}, the probability of elimination is {level}."
    title = f"Probability of elimination against {'vaccination and ' * analysis.vaccinates}{control}"
    caption = (
        f"The extra control is added to {fmt.described(parameter.name, parameter.description)}, and is "
        "assumed to continue indefinitely."
    )
    return chart(region, "control", title, caption)
