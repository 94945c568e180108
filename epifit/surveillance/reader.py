"""The reader: from a source and options to `Cases`."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from epifit.errors import InputError
from epifit.surveillance import calendars
from epifit.surveillance.cases import Cases
from epifit.surveillance.columns import choose_count, choose_time
from epifit.surveillance.numerals import Floats, parse_numbers
from epifit.surveillance.options import checked_options
from epifit.surveillance.plausibility import check_line_list, check_meaning, review
from epifit.surveillance.reading import Reading, listed, quoted, several
from epifit.surveillance.remarks import data_rows
from epifit.surveillance.repeats import without_repeats
from epifit.surveillance.seasons import with_calendar_years
from epifit.surveillance.series import (
    Series,
    add_up,
    in_longer_periods,
    increments,
    with_gaps,
    without_negatives,
)
from epifit.surveillance.sources import label_of
from epifit.surveillance.spacing import as_periods, marked_end
from epifit.surveillance.table import Cells, Table, each, load_table, select_rows
from epifit.surveillance.times import Times, parse_times
from epifit.surveillance.vocabulary import is_empty, is_unknown
from epifit.surveillance.week_labels import reconciled
from epifit.surveillance.wide import time_headers, times_as_rows
from epifit.surveillance.window import Window, find_window


def read_cases(
    source: Any,
    *,
    time: str | Sequence[str] | None = None,
    count: str | None = None,
    where: Mapping[str, Any] | None = None,
    cumulative: bool = False,
    linelist: bool = False,
    period: Literal["day", "week", "month", "year"] | None = None,
    date_marks: Literal["start", "end"] | None = None,
    week_system: Literal["iso", "mmwr"] | None = None,
    blank: Literal["missing", "zero"] | None = None,
    day_first: bool | None = None,
    sheet: str | int | None = None,
    start: dt.date | str | float | None = None,
    end: dt.date | str | float | None = None,
    duplicates: Literal["sum", "last"] | None = None,
    negative: Literal["redistribute", "missing"] | None = None,
) -> Cases:
    """Read case counts, giving each an explicit period.

    Parameters
    ----------
    source : path, "-", DataFrame, Series or Cases
        Delimited text, a workbook, JSON or Parquet, compressed or not; "-" is standard input.
    time : str or sequence of str, optional
        The time column; or start and end; or year and week; or year, month and perhaps day.
    count : str, optional
        The column of counts. In a line list, the number of cases that a row stands for.
    where : mapping, optional
        Keep the rows with these values in these columns, whatever their letter case.
    cumulative : bool
        The counts are running totals. The first is the baseline.
    linelist : bool
        Each row is one case.
    period : {"day", "week", "month", "year"}, optional
        What one count covers. Counts for shorter periods are added up.
    date_marks : {"start", "end"}, optional
        Whether a date is the first or the last day of its period.
    week_system : {"iso", "mmwr"}, optional
        Numbered weeks start on Monday (ISO) or Sunday (MMWR).
    blank : {"missing", "zero"}, optional
        What empty cells and absent rows mean; missing by default.
    day_first : bool, optional
        Whether 03/04/2020 is in April (True) or March (False).
    sheet : str or int, optional
        The sheet of a workbook, by name or by number from 1.
    start, end : date, str or number, optional
        Keep the periods that lie wholly between these days, both included. For an undated series,
        day or week numbers as in the file.
    duplicates : {"sum", "last"}, optional
        Add up rows for the same period, or keep the last in the file.
    negative : {"redistribute", "missing"}, optional
        Take a negative count from earlier periods in proportion, or treat its period as missing.

    Returns
    -------
    Cases
        Its `notes` say what was assumed, and its `warnings` what looks wrong.

    Raises
    ------
    InputError
        If the source cannot be read, or can be read in more than one way.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"week": ["2020-W52", "2020-W53", "2021-W02"], "cases": [4, 9, 6]})
    >>> read_cases(table)
    <Cases 'cases': 4 periods from 2020-12-21 to 2021-01-17: 3 observed, 1 missing; total 19>
    """
    options = dict(locals())
    return _read(options.pop("source"), options, counts=True)


def read_values(source: Any, **options: Any) -> Cases:
    """Read a series that is not case counts, such as doses or rainfall, with the options of `read_cases`.

    Values may be fractional or negative, and a percentage becomes a fraction of 1.

    Examples
    --------
    >>> import pandas as pd
    >>> read_values(pd.DataFrame({"year": [2019, 2020], "coverage": ["85%", "90%"]})).count.tolist()
    [0.85, 0.9]
    """
    return _read(source, options, counts=False)


def _read(source: Any, given: dict[str, Any], *, counts: bool) -> Cases:
    options = checked_options(given)
    if isinstance(source, Cases):
        if unused := options.model_dump(exclude_defaults=True):
            raise InputError(
                f"These cases are already read, so {listed(unused)} cannot apply. Pass `cases.to_frame()`."
            )
        return source
    reading = Reading(label_of(source), options, counts)
    if options.linelist and options.cumulative:
        raise reading.error("a line list has no running totals. Give --linelist or --cumulative, not both.")
    table, time, count = _find_series(load_table(source, reading), reading)
    if count is None:
        check_line_list(table, reading)
        values, below = np.ones(len(table)), np.full(len(table), np.nan)
    else:
        check_meaning(table, count, reading)
        values, below = parse_numbers(_flagged(table, count), table.at, table.delimiter, reading)
    vacant = ~(np.abs(values) > 0) & np.isnan(below)
    times, said = reconciled(table, time, parse_times(table, time, vacant, reading), vacant, reading)
    window = find_window(times, reading)
    rows, times = _periods(times, window, said, reading)
    assert times.end is not None
    series = Series(times.start, times.end, values[rows], below[rows], rows, times.dated)
    labels = [name for name in table.columns if name not in (*time, count)]
    series = _as_one_series(series, window, table, labels, reading)
    name = count or "cases"
    review(series, name, reading)
    origin = series.start[0] if series.dated else 0.0
    return Cases(
        series.start - origin,
        series.end - origin,
        series.count + 0.0,  # Adding zero turns -0 into 0.
        series.below,
        calendars.as_date(origin) if series.dated else None,
        name,
        tuple(dict.fromkeys(reading.notes)),
        tuple(dict.fromkeys(reading.warnings)),
    )


def _find_series(table: Table, reading: Reading) -> tuple[Table, list[str], str | None]:
    """The rows of the series, its time columns and its count column."""
    options = reading.options
    table = select_rows(table, options.where or {}, reading)
    count: str | None
    if headers := time_headers(table, reading):
        table, time, count = times_as_rows(table, headers, reading)
        return data_rows(with_calendar_years(table, reading), time, count, reading), time, count
    table = with_calendar_years(table, reading)
    time = choose_time(table, reading)
    if not time and (options.linelist or options.period not in ("day", "week") or len(table.columns) > 1):
        raise reading.error(
            f"found no column of times among {listed(map(quoted, table.columns), 20)}. Name it with --time"
            + (", or give --period day or week if the rows follow on." if len(table.columns) == 1 else ".")
        )
    if options.linelist and options.count is None:
        count = None
        reading.notes.append(f"Counted each row as one case, at the time in {listed(map(quoted, time))}.")
    else:
        count = choose_count(table, time, reading)
        source = listed(map(quoted, time)) or f"the order of rows, one {options.period} each"
        reading.notes.append(f"Read counts from {quoted(count)} and times from {source}.")
    if not time:
        # Row numbers, unlike positions, keep the place of an empty line.
        time = [f"{options.period} number"]
        numbers = (table.numbers - table.numbers[0] + 1).astype(str).astype(object)
        table = replace(table, columns={**table.columns, time[0]: numbers})
    return data_rows(table, time, count, reading), time, count


def _flagged(table: Table, count: str) -> Cells:
    """The counts, with the reason for a blank taken from a column of flags, so that it never becomes zero."""
    cells, flag = table.columns[count], table.find(f"{count}, flag") or table.find(f"{count} flag")
    if flag is None:
        return cells
    return np.where(each(is_empty, cells) & each(is_unknown, table.columns[flag]), table.columns[flag], cells)


def _periods(times: Times, window: Window, said: frozenset[str], reading: Reading) -> tuple[Any, Times]:
    """The rows that have a period, and those periods."""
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
    attempt = replace(reading, notes=[], warnings=[])
    try:
        periods = as_periods(times, said, attempt)
    except InputError:
        # Reporting may be regular inside the window, though not outside it.
        inside = window.holds(times.start, times.start + 1)
        if inside.all() or not inside.any():
            raise
        return rows[inside], as_periods(times.take(inside), said, reading)
    reading.notes.extend(attempt.notes)
    reading.warnings.extend(attempt.warnings)
    return rows, periods


def _by_calendar(times: Times, reading: Reading) -> Times:
    period, system = reading.options.period or "day", reading.options.week_system
    if period in calendars.MONTHS_IN and not times.dated:
        raise reading.error(f"day numbers cannot be placed in {period}s. Use dates, or --period day or week.")
    weeks = f" ({calendars.WEEK_NAMES[system or 'iso']})" if period == "week" and times.dated else ""
    reading.notes.append(f"Counted cases by {period}{weeks}.")
    start, end = calendars.containing(times.start, period, system, times.dated)
    if times.start.max() + 1 < end.max() and reading.options.end is None:
        reading.warnings.append(
            f"The list ends inside its last {period}, whose count may be incomplete. --to can leave it out."
        )
    return replace(times, start=start, end=end)


def _as_one_series(
    series: Series, window: Window, table: Table, labels: list[str], reading: Reading
) -> Series:
    options = reading.options
    extent = f"{calendars.day_name(series.start.min(), series.dated)} to "
    extent += calendars.day_name(series.end.max() - 1, series.dated)
    if options.cumulative:
        series = replace(series, start=series.end - 1)
        baseline = series.end[(series.end <= window.start) & np.isfinite(series.count)]
        keep = (series.end >= baseline.max(initial=-np.inf)) & (series.end <= window.end)
    else:
        keep = window.holds(series.start, series.end)
        if (cut := window.touches(series.start, series.end) & ~keep).any():
            partial = dict.fromkeys(map(series.name_of, np.flatnonzero(cut)[:1000]))
            reading.notes.append(f"Left out {listed(partial)}, only partly inside --from and --to.")
    outside = reading.error(f"no period lies wholly inside --from and --to. The series runs from {extent}.")
    if not keep.any():
        raise outside
    if not keep.all():
        reading.notes.append(
            f"Left out {several((~keep).sum(), 'row')} for --from and --to; the file runs from {extent}."
        )
    # A line list vouches for the quiet days between its first case and its last, in the window or not.
    whole, series = series, series.take(keep)
    if options.linelist:
        series = _tally(whole, window, reading)
    else:
        series = without_repeats(series, table, labels, reading)
    if options.cumulative:
        series = increments(series, table, reading)
        series = series.take(window.holds(series.start, series.end))
        if not len(series):
            raise outside
    if reading.counts or options.negative:
        series = without_negatives(series, table, reading)
    absent_is_zero = (options.blank or ("zero" if options.linelist else "missing")) == "zero"
    return in_longer_periods(with_gaps(series, 0 if absent_is_zero else np.nan, reading), reading)


def _tally(cases: Series, window: Window, reading: Reading) -> Series:
    """Count the rows of a line list by period."""
    inside = window.holds(cases.start, cases.end)
    series = cases.take(inside).in_order()
    series = add_up(series, np.flatnonzero(np.diff(series.start, prepend=-np.inf)), reading)
    if (series.start[1:] < series.end[:-1]).any():
        raise reading.error("the cases' periods overlap. Name one column of dates with --time.")
    lengths: Floats = cases.end - cases.start
    if np.ptp(lengths) or reading.options.blank == "missing":
        return series
    # Zero periods at the edges of the window are added here; `with_gaps` fills those between.
    step = lengths[0]
    first = series.start[0] - (series.start[0] - max(window.start, cases.start.min())) // step * step
    last = series.end[-1] + (min(window.end, cases.end.max()) - series.end[-1]) // step * step - step
    edges = np.setdiff1d([first, last], series.start)
    return Series(
        np.append(series.start, edges),
        np.append(series.end, edges + step),
        np.append(series.count, np.zeros(len(edges))),
        np.append(series.below, np.full(len(edges), np.nan)),
        np.append(series.row, np.full(len(edges), -1)),
        series.dated,
    ).in_order()
