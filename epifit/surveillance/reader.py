"""The reader: from a source and options to `Cases`."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from epifit.errors import InputError, listed
from epifit.surveillance import calendars
from epifit.surveillance.aggregation.duplicates import without_repeats
from epifit.surveillance.aggregation.filters import check_one_measure
from epifit.surveillance.cases import Cases
from epifit.surveillance.cells.numbers import Floats
from epifit.surveillance.files.sources import label_of
from epifit.surveillance.layout.columns import choose_counts, choose_time
from epifit.surveillance.layout.table import Table, load_table, select_rows
from epifit.surveillance.layout.time_headers import time_headers
from epifit.surveillance.options import checked_options
from epifit.surveillance.reading import Reading, quoted, several
from epifit.surveillance.rows.data_rows import data_rows
from epifit.surveillance.rows.wide_tables import times_as_rows
from epifit.surveillance.time.periods import days_in_file, find_periods, without_padding
from epifit.surveillance.time.seasons import with_calendar_years
from epifit.surveillance.time.time_columns import parse_times
from epifit.surveillance.time.week_labels import reconciled
from epifit.surveillance.time.window import Window, find_window
from epifit.surveillance.time.years import with_years
from epifit.surveillance.values.counts import read_counts, with_pairs_split
from epifit.surveillance.values.plausibility import check_line_list, review
from epifit.surveillance.values.running_totals import check_running_totals
from epifit.surveillance.values.series import (
    Series,
    add_up,
    in_longer_periods,
    increments,
    with_gaps,
    without_negatives,
)
from epifit.surveillance.week_system import long_years


def read_cases(
    source: Any,
    *,
    time: str | Sequence[str] | None = None,
    count: str | Sequence[str] | None = None,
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
    year: int | None = None,
    skip_unreadable: bool = False,
) -> Cases:
    """Read case counts, giving each an explicit period.

    Parameters
    ----------
    source : path, "-", DataFrame, Series or Cases
        Delimited text, a workbook, JSON or Parquet, compressed or not; "-" is standard input.
    time : str or sequence of str, optional
        The time column; or start and end; or year and week; or year, month and perhaps day.
    count : str or sequence of str, optional
        The column of counts, or several to add up. In a line list, the number of cases that a row stands for.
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
    year : int, optional
        The year of the earliest time, where weeks, months or dates are written without one.
    skip_unreadable : bool
        In a line list, leave out the rows whose dates cannot be read, with a warning that counts them.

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


def read_survey(source: Any, *, counts: bool = True, **options: Any) -> Cases:
    """Read a survey's positives or, if not `counts`, its numbers tested, with the options of `read_cases`.

    A survey may have one date, or uneven ones. Each is then a period of one day, with none between them.

    Examples
    --------
    >>> import pandas as pd
    >>> read_survey(pd.DataFrame({"date": ["2021-03-02", "2021-05-19"], "positive": [12, 48]})).end.tolist()
    [1.0, 79.0]
    """
    return _read(source, options, counts=counts, survey=True)


def _read(source: Any, given: dict[str, Any], *, counts: bool, survey: bool = False) -> Cases:
    options = checked_options(given)
    if isinstance(source, Cases):
        if unused := options.model_dump(exclude_defaults=True):
            raise InputError(
                f"These cases are already read, so {listed(unused)} cannot apply. Pass `cases.to_frame()`."
            )
        return source
    reading = Reading(label_of(source), options, counts, survey)
    if options.linelist and options.cumulative:
        raise reading.error("a line list has no running totals. Give --linelist or --cumulative, not both.")
    if options.skip_unreadable and not options.linelist:
        raise reading.error("only a line list's rows can be skipped. Leave out --skip-unreadable.")
    whole = load_table(source, reading)
    table, time, columns, reading = _find_series(whole, reading)
    if columns:
        check_one_measure(table, time, columns, reading)
        values, below = read_counts(table, columns, reading)
    else:
        check_line_list(table, reading)
        values, below = np.ones(len(table)), np.full(len(table), np.nan)
    vacant = ~(np.abs(values) > 0) & np.isnan(below)
    times, said = reconciled(table, time, parse_times(table, time, vacant, reading), vacant, reading)
    times, said = without_padding(times, values, said, reading)
    window = find_window(times, reading)
    rows, times = find_periods(times, days_in_file(table, time, times, reading), window, said, reading)
    assert times.end is not None
    series = Series(times.start, times.end, values[rows], below[rows], rows, times.dated)
    labels = [name for name in table.columns if name not in (*time, *columns)]
    series = _as_one_series(series, window, table, labels, reading)
    name = " + ".join(columns) or "cases"
    review(series, name, reading)
    check_running_totals(series, table, whole, columns, reading)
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


def _find_series(whole: Table, reading: Reading) -> tuple[Table, list[str], list[str], Reading]:
    """The rows of the series, its time columns, its count columns, and the reading with the file's calendar.

    A line list needs no count column.
    """
    table = select_rows(whole, reading.options.where or {}, reading)
    if headers := time_headers(table, reading):
        table, time, counts = times_as_rows(table, headers, reading)
        table = with_calendar_years(table, reading)
    else:
        table, time, counts = _find_columns(
            with_calendar_years(with_pairs_split(table, reading), reading), reading
        )
    table, dated, first = with_years(table, time, counts, reading)
    if reading.options.where and not reading.options.week_system:
        reading = replace(reading, long_years=long_years(whole, headers, time, counts, first))
    return data_rows(table, dated, counts, reading), dated, counts, reading


def _find_columns(table: Table, reading: Reading) -> tuple[Table, list[str], list[str]]:
    """The time and count columns of a table with a row for each time. It may gain a column of times."""
    options = reading.options
    time = choose_time(table, reading)
    if not time and (options.linelist or options.period not in ("day", "week") or len(table.columns) > 1):
        raise reading.error(
            f"found no column of times among {listed(map(quoted, table.columns), 20)}. Name it with --time"
            + (", or give --period day or week if the rows follow on." if len(table.columns) == 1 else ".")
        )
    if options.linelist and options.count is None:
        counts = []
        reading.notes.append(f"Counted each row as one case, at the time in {listed(map(quoted, time))}.")
    else:
        counts = choose_counts(table, time, reading)
        source = listed(map(quoted, time)) or f"the order of rows, one {options.period} each"
        reading.notes.append(f"Read counts from {' + '.join(map(quoted, counts))} and times from {source}.")
    if not time:
        # Row numbers, unlike positions, keep the place of an empty line.
        time = [f"{options.period} number"]
        numbers = (table.numbers - table.numbers[0] + 1).astype(str).astype(object)
        table = replace(table, columns={**table.columns, time[0]: numbers})
    return table, time, counts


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
    if reading.survey and not options.period and (series.end - series.start == 1).all():
        return series  # The days between surveys are not missing reports.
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
