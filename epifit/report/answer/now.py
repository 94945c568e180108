"""The first part of the answer: whether the disease is growing at the end of the data."""

import numpy as np

from epifit.errors import listed
from epifit.report import formatting as fmt
from epifit.report.answer.wording import NOW, Part, growth_claim, r_now_sentence
from epifit.report.context import RegionContext, ReportContext


def now(context: ReportContext, region: RegionContext | None) -> Part:
    """Return the part for one `region` or coupled system, or for all separate regions if it is None."""
    carriers, alone = context.first_region.control.has_carriers, bool(region and region.alone)
    draws = region.r_now if region else context.r_now
    # A system's R_now is above 1 if any part of it can grow, so it says no more than "somewhere".
    joint = region is None or region is context.system
    if not joint:
        lines = [r_now_sentence(draws) + " It counts only infections within the region." * alone]
    else:
        lines = [*([_of_system(context)] if context.system else []), _by_region(context)]
    if unsolved := int(np.isnan(draws).sum()):
        lines.append(f"This leaves out {unsolved:,} of {len(draws):,} draws, which could not be solved.")
    growing = context.growing(draws)
    headline = growth_claim(growing, context.last_day, carriers=carriers, joint=joint, alone=alone)
    return Part(NOW, headline, tuple(lines))


def _of_system(context: ReportContext) -> str:
    return (
        "R_now, the number whom one case infects on that day, is "
        f"{fmt.estimate(context.r_now, fmt.reproduction_number, named=True)} for the coupled regions. It "
        "follows whichever of them grow fastest and is not an average, so the total of cases can fall while "
        "it is above 1."
    )


def _by_region(context: ReportContext) -> str:
    medians = {name: np.nanmedian(region.r_now) for name, region in context.regions.items()}
    highest = max(medians, key=medians.__getitem__)
    estimate = fmt.estimate(context.regions[highest].r_now, fmt.reproduction_number, named=True)
    subject = "R_now, the number whom one case infects on that day,"
    text = (
        f"{'Within one region alone, it' if context.system else subject} is highest in {highest}: {estimate}."
    )
    above_1 = [name for name, median in medians.items() if median > 1]
    return f"{text} Its median is above 1 in {listed(above_1, 5)}." if len(above_1) > 1 else text
