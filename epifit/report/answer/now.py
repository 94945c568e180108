"""The first part of the answer: whether the disease is growing at the end of the data."""

import numpy as np

from epifit.errors import listed
from epifit.report import formatting as fmt
from epifit.report.answer.wording import NOW, Part, growth_claim, r_now_sentence
from epifit.report.context import RegionContext, ReportContext


def now(context: ReportContext, region: RegionContext | None) -> Part:
    """Return the part for one `region`, or for all the regions of a joint fit if it is None."""
    carriers = context.first_region.control.has_carriers
    draws = region.r_now if region else context.r_now
    lines = [r_now_sentence(draws) if region else _by_region(context)]
    if region and region.alone:
        lines = [f"{lines[0]} It counts only infections within the region."]
    elif context.system:
        lines = [f"{lines[0]} It allows for spread between the regions.", _by_region(context)]
    if unsolved := int(np.isnan(draws).sum()):
        lines.append(f"This leaves out {unsolved:,} of {len(draws):,} draws, which could not be solved.")
    where = (
        ""
        if not context.system
        else " within this region alone"
        if region and region.alone
        else " in the regions together"
    )
    growing = context.growing(draws)
    headline = growth_claim(growing, context.last_day, carriers=carriers, joint=not region, where=where)
    return Part(NOW, headline, tuple(lines))


def _by_region(context: ReportContext) -> str:
    medians = {name: np.nanmedian(region.r_now) for name, region in context.regions.items()}
    highest = max(medians, key=medians.__getitem__)
    estimate = fmt.estimate(context.regions[highest].r_now, fmt.reproduction_number, named=True)
    text = f"R_now, the number whom one case infects on that day, is highest in {highest}: {estimate}."
    if context.system:
        text = f"Within one region alone, it is highest in {highest}: {estimate}."
    above_1 = [name for name, median in medians.items() if median > 1]
    return f"{text} Its median is above 1 in {listed(above_1, 5)}." if len(above_1) > 1 else text
