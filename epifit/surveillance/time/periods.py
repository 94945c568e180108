"""Work out the period that the count of each row covers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.errors import InputError
from epifit.surveillance import calendars
from epifit.surveillance.array_types import Floats, Integers
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.dates import is_date
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells
from epifit.surveillance.messages import needs_dates, period_description, pluralise
from epifit.surveillance.time.spacing import as_periods, dates_are_ends
from epifit.surveillance.time.time_columns import Times, parse_times
from epifit.surveillance.time.window import Window


def find_periods(
    times: Times,
    file_days: Floats | None,
    window: Window,
    header_words: frozenset[str],
    context: ReaderContext,
) -> tuple[Integers, Times]:
    """Return the positions of the rows that have a period, and those periods.

    `file_days` is the result of `days_in_file`, and `header_words` has the words of the time column's header.
    """
    options = context.options
    rows = np.flatnonzero(np.isfinite(times.start))
    times = times.take(rows)
    if not len(rows):
        raise context.error("no row has both a time and a count. Check --time and --count.")
    if times.end is not None:
        return rows, times
    days = np.unique(times.start)
    if options.linelist:
        # Cases dated only by their week or month must not become spikes on one day.
        coarse = len(days) > 3 and (
            not (np.diff(days) % 7).any() or (times.dated and calendars.months_apart(days))
        )
        if not coarse or options.period == "day" or options.week_system:
            return rows, _calendar_periods(times, context)
    elif options.cumulative and dates_are_ends(header_words, context) is not False:
        monthly = options.period in calendars.MONTHS_IN and times.dated and calendars.months_apart(days)
        if not monthly:
            return rows, replace(times, end=times.start + 1)
    elif context.survey and _are_survey_days(days, times.dated, header_words, context):
        context.notes.append("Each date is the day of a survey.")
        return rows, replace(times, end=times.start + 1)
    elif file_days is not None and (
        shared := _periods_from_file_spacing(times, file_days, header_words, context)
    ):
        return rows, shared
    trial = context.trial()
    try:
        periods = as_periods(times, header_words, trial)
    except InputError:
        # Reporting may be regular inside the window, though not outside it.
        inside = window.contains(times.start, times.start + 1)
        if inside.all() or not inside.any():
            raise
        return rows[inside], as_periods(times.take(inside), header_words, context)
    context.adopt_messages(trial)
    return rows, periods


def _calendar_periods(times: Times, context: ReaderContext) -> Times:
    """Return the day, week, month or year, as `--period` asks, that contains each case of a line list."""
    period, system = context.options.period or "day", context.options.week_system
    if period in calendars.MONTHS_IN and not times.dated:
        raise context.error(needs_dates(period))
    context.notes.append(f"Counted cases by {period_description(period, system, times.dated)}.")
    start, end = calendars.containing(times.start, period, system, times.dated)
    if times.start.max() + 1 < end.max() and context.options.end is None:
        # --to counts an undated series in the file's own numbers.
        day_before = calendars.as_date(start.max() - 1) if times.dated else f"{start.max():.15g}"
        context.warnings.append(
            f"The list ends inside its last {period}, whose count may be incomplete."
            + f" To leave it out, give --to {day_before}." * bool(start.max() > start.min())
        )
    return replace(times, start=start, end=end)


def drop_padding_rows(
    times: Times, values: Floats, header_words: frozenset[str], context: ReaderContext
) -> tuple[Times, frozenset[str]]:
    """Return the times and the header's words, for weekly totals padded with an empty row for each day.

    This applies only under `--period week`. The padding rows get a time of NaN, and the words gain "start" or
    "end" according to which side of each total the padding is on.
    """
    options = context.options
    if options.period != "week" or options.week_system or options.cumulative or options.linelist:
        return times, header_words
    days_with_cases = times.start[values > 0]
    if (
        times.end is not None
        or len(np.unique(days_with_cases)) < 4
        or ((days_with_cases - days_with_cases[0]) % 7).any()
        or np.median(values[values > 0]) < 5
    ):
        return times, header_words
    weekly = (times.start - days_with_cases[0]) % 7 == 0
    if weekly.mean() > 0.5 or (values[~weekly] < 0).any():
        return times, header_words
    context.notes.append(f"Left out {pluralise((~weekly).sum(), 'row')} without cases between weekly totals.")
    starts = times.start.min() == times.start[weekly].min() and times.start.max() > times.start[weekly].max()
    header_words = (
        header_words
        if dates_are_ends(header_words, context) is not None
        else header_words | {"start" if starts else "end"}
    )
    return replace(times, start=np.where(weekly, times.start, np.nan)), header_words


def days_in_file(table: Table, time: list[str], times: Times, context: ReaderContext) -> Floats | None:
    """Return the distinct day numbers of the whole file if `--where` removed some, and otherwise None."""
    if (
        table.unfiltered is None
        or not context.options.where
        or len(time) > 1
        or times.end is not None
        or not times.dated
    ):
        return None
    cells = pd.unique(table.unfiltered.columns[time[0]])
    cells = cells[map_cells(is_date, cells)]
    if len(cells) <= len(np.unique(times.start)):
        return None
    dates = Table({time[0]: cells}, np.arange(len(cells)), {})
    try:
        found = parse_times(dates, time, np.zeros(len(cells), dtype=bool), context.trial())
    except InputError:
        return None  # A fault in rows that are not used is no reason to refuse the series.
    return np.union1d(found.start, times.start[np.isfinite(times.start)])


def _periods_from_file_spacing(
    times: Times, days: Floats, header_words: frozenset[str], context: ReaderContext
) -> Times | None:
    """Return periods as long as the spacing of the whole file's `days`, or None if that does not apply.

    It applies where the selected series is too sparse to show its own spacing.
    """
    if context.options.period:
        return None
    trial = context.trial()
    try:
        periods = as_periods(Times(days), header_words, trial)
    except InputError:
        return None
    shared = periods.take(np.searchsorted(days, times.start))
    length, own_days = _median_length(shared), np.unique(times.start)
    try:
        own = as_periods(times, header_words, context.trial())
    except InputError:
        own = None
    if own is not None and _median_length(own) < 1.2 * length:
        return None
    # A place may report weekly where others report daily, or yearly where others report monthly.
    if own is not None and (
        length == 1 or (len(own_days) > 3 and np.ptp(own.start) < _median_length(own) * len(own_days))
    ):
        unit = min(calendars.USUAL_DAYS, key=lambda name: abs(calendars.USUAL_DAYS[name] - length))
        if unit != "quarter":
            context.warnings.append(
                f"Other rows of the file are {pluralise(round(length), 'day')} apart, and these are further. "
                f"If each of these counts too is one {unit}'s, give --period {unit}."
            )
        return None
    if length == 1 and len(own_days) > 1:
        return None
    context.adopt_messages(trial)
    return shared


def _median_length(periods: Times) -> float:
    assert periods.end is not None
    return float(np.median(periods.end - periods.start))


def _are_survey_days(days: Floats, dated: bool, header_words: frozenset[str], context: ReaderContext) -> bool:
    """Return whether a survey's dates are the days of fieldwork, rather than labels of weeks or months."""
    if context.options.period or context.options.date_marks or header_words & (v.WEEK | v.MONTH):
        return False
    months = calendars.month_of(days)
    at_edges = (days == calendars.month_start(months)) | (days + 1 == calendars.month_start(months + 1))
    monthly = dated and at_edges.all() and calendars.regularity(days, "month") >= 0.75
    return len(days) < 3 or not (monthly or calendars.regularity(days, "week") >= 0.75)
