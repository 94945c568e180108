"""The time of each row becomes the period that its count covers."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epifit.errors import InputError
from epifit.surveillance import calendars
from epifit.surveillance.calendars import Floats
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.layout.table import Table, each
from epifit.surveillance.reading import Reading, several
from epifit.surveillance.time.spacing import as_periods, marked_end
from epifit.surveillance.time.time_columns import Times, is_date, parse_times
from epifit.surveillance.time.window import Window


def find_periods(
    times: Times, file_days: Floats | None, window: Window, said: frozenset[str], reading: Reading
) -> tuple[Any, Times]:
    """The rows that have a period, and those periods. `said` holds the words of the time's header."""
    options = reading.options
    rows = np.flatnonzero(np.isfinite(times.start))
    times = times.take(rows)
    if not len(rows):
        raise reading.error("no row has both a time and a count. Check --time and --count.")
    if times.end is not None:
        return rows, times
    days = np.unique(times.start)
    if options.linelist:
        # Cases dated only by their week or month must not become spikes on one day.
        coarse = len(days) > 3 and (
            not (np.diff(days) % 7).any() or (times.dated and calendars.months_apart(days))
        )
        if not coarse or options.period == "day" or options.week_system:
            return rows, _by_calendar(times, reading)
    elif options.cumulative and marked_end(said, reading) is not False:
        monthly = options.period in calendars.MONTHS_IN and times.dated and calendars.months_apart(days)
        if not monthly:
            return rows, replace(times, end=times.start + 1)
    elif reading.survey and _are_survey_days(days, times.dated, said, reading):
        reading.notes.append("Each date is the day of a survey.")
        return rows, replace(times, end=times.start + 1)
    elif file_days is not None and (shared := _in_rhythm_of_file(times, file_days, said, reading)):
        return rows, shared
    attempt = reading.aside()
    try:
        periods = as_periods(times, said, attempt)
    except InputError:
        # Reporting may be regular inside the window, though not outside it.
        inside = window.holds(times.start, times.start + 1)
        if inside.all() or not inside.any():
            raise
        return rows[inside], as_periods(times.take(inside), said, reading)
    reading.keep(attempt)
    return rows, periods


def _by_calendar(times: Times, reading: Reading) -> Times:
    period, system = reading.options.period or "day", reading.options.week_system
    if period in calendars.MONTHS_IN and not times.dated:
        raise reading.error(f"day numbers cannot be placed in {period}s. Use dates, or --period day or week.")
    weeks = f" ({calendars.WEEK_NAMES[system or 'iso']})" if period == "week" and times.dated else ""
    reading.notes.append(f"Counted cases by {period}{weeks}.")
    start, end = calendars.containing(times.start, period, system, times.dated)
    if times.start.max() + 1 < end.max() and reading.options.end is None:
        # --to counts an undated series in the file's own numbers.
        eve = calendars.as_date(start.max() - 1) if times.dated else f"{start.max():.15g}"
        reading.warnings.append(
            f"The list ends inside its last {period}, whose count may be incomplete."
            + f" To leave it out, give --to {eve}." * bool(start.max() > start.min())
        )
    return replace(times, start=start, end=end)


def without_padding(
    times: Times, values: Floats, said: frozenset[str], reading: Reading
) -> tuple[Times, frozenset[str]]:
    """Under `--period week`, the times of weekly totals alone, where empty rows fill the days between.

    The other rows get no time. `said` gains "start" or "end", by the side on which the empty rows lie.
    """
    options = reading.options
    if options.period != "week" or options.week_system or options.cumulative or options.linelist:
        return times, said
    busy = times.start[values > 0]
    if (
        times.end is not None
        or len(np.unique(busy)) < 4
        or ((busy - busy[0]) % 7).any()
        or np.median(values[values > 0]) < 5
    ):
        return times, said
    weekly = (times.start - busy[0]) % 7 == 0
    if weekly.mean() > 0.5 or (values[~weekly] < 0).any():
        return times, said
    reading.notes.append(f"Left out {several((~weekly).sum(), 'row')} without cases between weekly totals.")
    starts = times.start.min() == times.start[weekly].min() and times.start.max() > times.start[weekly].max()
    said = said if marked_end(said, reading) is not None else said | {"start" if starts else "end"}
    return replace(times, start=np.where(weekly, times.start, np.nan)), said


def days_in_file(table: Table, time: list[str], times: Times, reading: Reading) -> Floats | None:
    """The distinct dates of the whole file, if `--where` left out some that the series does not have."""
    if (
        table.whole is None
        or not reading.options.where
        or len(time) > 1
        or times.end is not None
        or not times.dated
    ):
        return None
    cells = pd.unique(table.whole.columns[time[0]])
    cells = cells[each(is_date, cells)]
    if len(cells) <= len(np.unique(times.start)):
        return None
    dates = Table({time[0]: cells}, np.arange(len(cells)), {})
    try:
        found = parse_times(dates, time, np.zeros(len(cells), dtype=bool), reading.aside())
    except InputError:
        return None  # A fault in rows that are not used is no reason to refuse the series.
    return np.union1d(found.start, times.start[np.isfinite(times.start)])


def _in_rhythm_of_file(times: Times, days: Floats, said: frozenset[str], reading: Reading) -> Times | None:
    """The periods by the spacing of all the file's `days`, where the series is too sparse to show its own."""
    if reading.options.period:
        return None
    attempt = reading.aside()
    try:
        periods = as_periods(Times(days), said, attempt)
    except InputError:
        return None
    shared = periods.take(np.searchsorted(days, times.start))
    length, own_days = _usual_length(shared), np.unique(times.start)
    try:
        own = as_periods(times, said, reading.aside())
    except InputError:
        own = None
    if own is not None and _usual_length(own) < 1.2 * length:
        return None
    # A place may report weekly where others report daily, or yearly where others report monthly.
    if own is not None and (
        length == 1 or (len(own_days) > 3 and np.ptp(own.start) < _usual_length(own) * len(own_days))
    ):
        unit = min(calendars.USUAL_DAYS, key=lambda name: abs(calendars.USUAL_DAYS[name] - length))
        if unit != "quarter":
            reading.warnings.append(
                f"Other rows of the file are {several(round(length), 'day')} apart, and these are further. "
                f"If each of these counts too is one {unit}'s, give --period {unit}."
            )
        return None
    if length == 1 and len(own_days) > 1:
        return None
    reading.keep(attempt)
    return shared


def _usual_length(periods: Times) -> float:
    assert periods.end is not None
    return float(np.median(periods.end - periods.start))


def _are_survey_days(days: Floats, dated: bool, said: frozenset[str], reading: Reading) -> bool:
    """Whether a survey's dates are the days on which it was made, and not labels of weeks or months."""
    if reading.options.period or reading.options.date_marks or said & (v.WEEK | v.MONTH):
        return False
    months = calendars.month_of(days)
    at_edges = (days == calendars.month_start(months)) | (days + 1 == calendars.month_start(months + 1))
    monthly = dated and at_edges.all() and calendars.regularity(days, "month") >= 0.75
    return len(days) < 3 or not (monthly or calendars.regularity(days, "week") >= 0.75)
