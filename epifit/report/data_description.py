"""Names and descriptions of a data stream, for captions and axis labels."""

from collections.abc import Sequence

import numpy as np

from epifit.checks.bands import bands_by_family
from epifit.errors import listed
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream

# The shortest and longest length of each named reporting period, in days.
_PERIOD_DAYS = {
    "day": (1, 1),
    "week": (7, 7),
    "fortnight": (14, 14),
    "month": (28, 31),
    "quarter": (89, 92),
    "year": (365, 366),
}


def period_name(stream: Stream) -> str:
    """Return the name of the stream's reporting period, such as "week", or "period" if none fits."""
    days = np.round(stream.data.end - stream.data.start, 3)
    return next(
        (name for name, (low, high) in _PERIOD_DAYS.items() if np.mean((days >= low) & (days <= high)) > 0.9),
        "period",
    )


def counted_noun(stream: Stream) -> str:
    """Return what the stream counts, such as "cases" or "deaths"."""
    if stream.family != "cases":
        return stream.family.replace("_", " ")
    # A flow such as recovery may only say at which stage the file's cases or deaths are counted.
    if stream.flows and stream.table.of != ["infections"] and stream.data.name.lower() in ("cases", "deaths"):
        return "deaths" if stream.table.of == ["deaths"] else stream.data.name.lower()
    if stream.flows:
        return (
            "cases" if stream.table.of == ["infections"] else " and ".join(stream.table.of).replace("_", " ")
        )
    return "people" if stream.counts_people else "count"


def axis_label(stream: Stream) -> str:
    """Return the label for an axis of the stream's values, such as "Cases per week"."""
    if stream.trials is not None:
        return "Proportion testing positive"
    label = counted_noun(stream)
    if stream.flows:
        label += f" per {period_name(stream)}"
    elif stream.table.of == ["prevalence"]:
        label += " infected"
    elif stream.family == "cases":
        label += f" {'in' if stream.counts_people else 'of'} {' + '.join(stream.table.of)}"
    return label[:1].upper() + label[1:]


def describe_survey(bands: Sequence[Stream], period: int = 0) -> str:
    """Return a phrase such as "a survey of 8,179 people in 20 age bands"."""
    tested = sum(band.tested[band.seen[:, period], period].sum() for band in bands)
    return f"a survey of {tested:,.0f} people in {len(bands)} age band{'s' * (len(bands) > 1)}"


def describe_series(stream: Stream, problem: Problem) -> str:
    """Return a phrase such as "43 weeks from 2023-09-04 to 2024-06-30, with 33,000 cases reported".

    For a total over age bands the counts are the bands', because the total is unknown if one of them is.
    """
    data, clock = stream.data, problem.clock
    parts = [stream] if stream.fitted else bands_by_family(problem)[stream.family]
    periods = len(data.start)
    text = (
        f"{periods:,} {period_name(stream)}{'s' * (periods != 1)} from {clock.label(data.start[0])} "
        f"to {clock.label(data.end[-1], end_of_day=True)}"
    )
    if stream.flows:
        total = sum(np.nansum(part.data.values) for part in parts)
        text += f", with {total:,.0f} {counted_noun(stream)} reported"
    suppressed, reported = np.isfinite([part.data.below for part in parts]), [part.reported for part in parts]
    gaps = {"missing": int((~(suppressed | reported)).sum()), "suppressed": int(suppressed.sum())}
    if phrases := [f"{n:,} count{'s' * (n > 1)} {kind}" for kind, n in gaps.items() if n]:
        text += f" ({listed(phrases)})"
    return text
