"""Calendar arithmetic on day numbers, which count days from 1970-01-01."""

import datetime as dt

import numpy as np
from epiweeks import Week
from numpy.typing import ArrayLike

from epifit.surveillance.array_types import Floats, Integers

MONTHS_IN = {"month": 1, "quarter": 3, "year": 12}
USUAL_DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
WEEK_NAMES = {"iso": "ISO weeks, Monday to Sunday", "mmwr": "MMWR weeks, Sunday to Saturday"}
_EPOCH = dt.date(1970, 1, 1).toordinal()


def day_number(year: int, month: int, day: int) -> float:
    """Return the day number of a date, or NaN if the date does not exist."""
    try:
        return float(dt.date(year, month, day).toordinal() - _EPOCH)
    except (ValueError, OverflowError):
        return np.nan


def as_date(day: float) -> dt.date:
    """Return the date that has this day number."""
    return dt.date.fromordinal(int(day) + _EPOCH)


def day_name(day: float, dated: bool) -> str:
    """Return a day as messages write it: an ISO date or, in an undated series, ``day 1`` for time 0."""
    return as_date(day).isoformat() if dated else f"day {day + 1:.15g}"


def weekday(days: ArrayLike) -> Integers:
    """Return the weekday of each day number, from 0 for Monday to 6 for Sunday."""
    return (np.asarray(days).astype(np.int64) + 3) % 7


def month_of(days: ArrayLike) -> Integers:
    """Return the month that contains each day number, counted from 0 for January 1970."""
    return np.asarray(days).astype(np.int64).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def month_start(months: ArrayLike) -> Floats:
    """Return the day number of the first day of each month, where month 0 is January 1970."""
    first = np.asarray(months).astype(np.int64).astype("datetime64[M]").astype("datetime64[D]")
    return first.astype(np.int64).astype(np.float64)


def week_start(year: int, week: int, system: str) -> float:
    """Return the day number on which an ISO or MMWR week starts, or NaN if the year has no such week."""
    try:
        return float(Week(year, week, "iso" if system == "iso" else "cdc").startdate().toordinal() - _EPOCH)
    except (ValueError, OverflowError):
        return np.nan


def week_number(day: float, system: str) -> int:
    """Return the number, from 1 to 53, of the ISO or MMWR week that contains a day."""
    return int(Week.fromdate(as_date(day), "iso" if system == "iso" else "cdc").week)


def containing(days: Floats, period: str, system: str | None, dated: bool = True) -> tuple[Floats, Floats]:
    """Return the start and exclusive end of the day, week, month, quarter or year that contains each day."""
    if period == "day":
        return days, days + 1
    if period == "week":
        start = days - ((weekday(days) + (system == "mmwr")) % 7 if dated else days % 7)
        return start, start + 7
    first = month_of(days) // MONTHS_IN[period] * MONTHS_IN[period]
    return month_start(first), month_start(first + MONTHS_IN[period])


def months_apart(days: Floats) -> int | None:
    """Return 1, 3 or 12 if distinct, sorted days are monthly, quarterly or yearly, and otherwise None."""
    months = month_of(days)
    since_first, until_next = days - month_start(months), month_start(months + 1) - days
    steps = np.diff(months)
    # The allowance is for the 15th and 16th as mid-month, and the 28th as the end of a leap February.
    if not len(steps) or steps.min() < 1 or not (np.ptp(since_first) <= 2 or until_next.max() <= 2):
        return None
    # Four-weekly dates keep step with the months for a little while.
    if len(days) > 2 and np.ptp(since_first) > 0 and (np.diff(days) == 28).all():
        return None
    return next(size for size in (12, 3, 1) if not (steps % size).any())


def regularity(days: Floats, period: str | None = None) -> float:
    """Return the proportion of a regular sequence, from the first day to the last, that `days` fill.

    The sequence has steps of `period` or, if that is None, of whichever usual length fits best. The result is
    0 if the days lie on no such sequence.
    """
    days = np.unique(days)
    steps = np.diff(days)
    sizes = {"day": [1], "week": [7], None: [1, 7, 14, 28]}.get(period, [])
    slots = [np.ptp(days) / size + 1 for size in sizes if not (steps % size).any()]
    if (months := months_apart(days)) and (period is None or period in MONTHS_IN):
        slots.append(np.ptp(month_of(days)) / (MONTHS_IN[period] if period else months) + 1)
    return min(1.0, len(days) / min(slots)) if slots else 0.0


def full_years(years: list[int]) -> dict[int, int]:
    """Return the four-digit year for each two-digit year in `years`.

    The centuries are chosen to keep the years close together, and as late as possible without going beyond
    next year.
    """
    short = sorted({year for year in years if year < 100})
    if not short:
        return {}
    latest = max(zip(np.diff([*short, short[0] + 100]), short, strict=True))[1]
    limit = max([year + 50 for year in years if year >= 100] or [9999])
    limit = min(limit, dt.date.today().year + 1)
    last = limit - (limit - latest) % 100
    return {year: last - (latest - year) % 100 for year in short}
