"""The data in words."""

import numpy as np

from epifit.problem.streams import Stream
from epifit.problem.timeline import Clock
from epifit.report import numerals as n

_PERIODS = {
    "day": (1, 1),
    "week": (7, 7),
    "fortnight": (14, 14),
    "month": (28, 31),
    "quarter": (89, 92),
    "year": (365, 366),
}


def period(stream: Stream) -> str:
    """The name of the stream's reporting period, or just "period" if they differ or have none."""
    days = np.round(stream.data.end - stream.data.start, 3)
    return next(
        (name for name, (low, high) in _PERIODS.items() if np.mean((days >= low) & (days <= high)) > 0.9),
        "period",
    )


def noun(stream: Stream) -> str:
    """What the stream counts."""
    if stream.name != "cases":
        return stream.name.replace("_", " ")
    if stream.flows:
        return (
            "cases" if stream.table.of == ["infections"] else " and ".join(stream.table.of).replace("_", " ")
        )
    return "people" if stream.counts_people else "count"


def measure(stream: Stream) -> str:
    """The label of an axis of its values."""
    if stream.trials is not None:
        return "Share testing positive"
    what = noun(stream)
    if stream.flows:
        what += f" per {period(stream)}"
    elif stream.table.of == ["prevalence"]:
        what += " infected"
    elif stream.name == "cases":
        what += f" {'in' if stream.counts_people else 'of'} {' + '.join(stream.table.of)}"
    return what[:1].upper() + what[1:]


def extent(stream: Stream, clock: Clock) -> str:
    """As in "43 weeks from 2023-09-04 to 2024-06-30, with 33,000 cases reported; 2 missing"."""
    data = stream.data
    periods = len(data.start)
    text = (
        f"{periods:,} {period(stream)}{'s' * (periods != 1)} from {clock.label(data.start[0])} "
        f"to {clock.label(data.end[-1], end_of_day=True)}"
    )
    if stream.flows:
        text += f", with {np.nansum(data.values):,.0f} {noun(stream)} reported"
    gaps = {"missing": int((~stream.seen & ~stream.censored).sum()), "suppressed": int(stream.censored.sum())}
    if any(gaps.values()):
        text += f" (counts: {n.listing([f'{count:,} {kind}' for kind, count in gaps.items() if count])})"
    return text
