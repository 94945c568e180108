"""Read a surveillance file into `Cases`, by running each stage of the reader in turn."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from epifit.errors import InputError, listed
from epifit.surveillance import calendars
from epifit.surveillance.aggregation.duplicates import resolve_duplicates
from epifit.surveillance.aggregation.suggested_filters import check_one_measure
from epifit.surveillance.cases import Cases
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.sources import Source, source_name
from epifit.surveillance.layout.columns import choose_counts, choose_time
from epifit.surveillance.layout.data_rows import data_rows
from epifit.surveillance.layout.paired_columns import split_paired_columns
from epifit.surveillance.layout.row_filter import select_rows
from epifit.surveillance.layout.table import Table, load_table
from epifit.surveillance.layout.time_headers import time_headers
from epifit.surveillance.layout.wide_tables import wide_to_long
from epifit.surveillance.messages import pluralise, quoted
from epifit.surveillance.options import checked_options
from epifit.surveillance.time.missing_years import add_missing_years
from epifit.surveillance.time.periods import days_in_file, drop_padding_rows, find_periods
from epifit.surveillance.time.seasons import seasons_to_years
from epifit.surveillance.time.time_columns import parse_times
from epifit.surveillance.time.week_53 import years_with_week_53
from epifit.surveillance.time.week_alignment import align_with_weeks
from epifit.surveillance.time.window import Window, find_window
from epifit.surveillance.values.counts import read_counts
from epifit.surveillance.values.line_lists import check_line_list, count_by_period
from epifit.surveillance.values.plausibility import check_series
from epifit.surveillance.values.running_totals import check_running_totals, difference_totals
from epifit.surveillance.values.series import Series, aggregate_periods, fill_gaps, resolve_negatives


def read_cases(
    source: Source | Cases,
    *,
    time: str | Sequence[str] | None = None,
    count: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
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


def read_values(source: Source | Cases, **options: object) -> Cases:
    """Read a series that is not case counts, such as doses or rainfall, with the options of `read_cases`.

    Values may be fractional or negative, and a percentage becomes a fraction of 1.

    Examples
    --------
    >>> import pandas as pd
    >>> read_values(pd.DataFrame({"year": [2019, 2020], "coverage": ["85%", "90%"]})).count.tolist()
    [0.85, 0.9]
    """
    return _read(source, options, counts=False)


def read_survey(source: Source | Cases, *, counts: bool = True, **options: object) -> Cases:
    """Read the numbers positive in a survey or, if `counts` is False, the numbers tested.

    The options are those of `read_cases`. A survey may have one date or unevenly spaced dates. Each date then
    becomes a period of one day, and no missing periods are inserted between them.

    Examples
    --------
    >>> import pandas as pd
    >>> read_survey(pd.DataFrame({"date": ["2021-03-02", "2021-05-19"], "positive": [12, 48]})).end.tolist()
    [1.0, 79.0]
    """
    return _read(source, options, counts=counts, survey=True)


def _read(
    source: Source | Cases, keywords: dict[str, object], *, counts: bool, survey: bool = False
) -> Cases:
    """Return the series in `source`. `counts` and `survey` are described in `ReaderContext`."""
    options = checked_options(keywords)
    if isinstance(source, Cases):
        if unused := options.model_dump(exclude_defaults=True):
            raise InputError(
                f"These cases are already read, so {listed(unused)} cannot apply. Pass `cases.to_frame()`."
            )
        return source
    context = ReaderContext(source_name(source), options, counts, survey)
    if options.linelist and options.cumulative:
        raise context.error("a line list has no running totals. Give --linelist or --cumulative, not both.")
    if options.skip_unreadable and not options.linelist:
        raise context.error("only a line list's rows can be skipped. Leave out --skip-unreadable.")
    unfiltered = load_table(source, context)
    table, time, columns, context = _find_series(unfiltered, context)
    if columns:
        check_one_measure(table, time, columns, context)
        values, below = read_counts(table, columns, context)
    else:
        check_line_list(table, context)
        values, below = np.ones(len(table)), np.full(len(table), np.nan)
    no_cases = ~(np.abs(values) > 0) & np.isnan(below)
    times, header_words = align_with_weeks(
        table, time, parse_times(table, time, no_cases, context), no_cases, context
    )
    times, header_words = drop_padding_rows(times, values, header_words, context)
    window = find_window(times, context)
    rows, times = find_periods(
        times, days_in_file(table, time, times, context), window, header_words, context
    )
    assert times.end is not None
    series = Series(times.start, times.end, values[rows], below[rows], rows, times.dated)
    labels = [name for name in table.columns if name not in (*time, *columns)]
    series = _build_series(series, window, table, labels, context)
    name = " + ".join(columns) or "cases"
    check_series(series, name, context)
    check_running_totals(series, table, unfiltered, columns, context)
    origin = series.start[0] if series.dated else 0.0
    return Cases(
        series.start - origin,
        series.end - origin,
        series.count + 0.0,  # Adding zero turns -0 into 0.
        series.below,
        calendars.as_date(origin) if series.dated else None,
        name,
        tuple(dict.fromkeys(context.notes)),
        tuple(dict.fromkeys(context.warnings)),
    )


def _find_series(
    unfiltered: Table, context: ReaderContext
) -> tuple[Table, list[str], list[str], ReaderContext]:
    """Return the data rows, the names of their time and count columns, and an updated context.

    The context gains the years in which the whole file has a week 53. The list of count columns is empty for
    a line list without `--count`.
    """
    table = select_rows(unfiltered, context.options.where or {}, context)
    if headers := time_headers(table, context):
        table, time, counts = wide_to_long(table, headers, context)
        table = seasons_to_years(table, context)
    else:
        table, time, counts = _find_columns(
            seasons_to_years(split_paired_columns(table, context), context), context
        )
    table, time_with_year, first_year = add_missing_years(table, time, counts, context)
    if context.options.where and not context.options.week_system:
        context = replace(
            context, long_years=years_with_week_53(unfiltered, headers, time, counts, first_year)
        )
    return data_rows(table, time_with_year, counts, context), time_with_year, counts, context


def _find_columns(table: Table, context: ReaderContext) -> tuple[Table, list[str], list[str]]:
    """Return a long table with the names of its time and count columns.

    A table that is a single column of counts gains a time column that numbers its rows.
    """
    options = context.options
    time = choose_time(table, context)
    if not time and (options.linelist or options.period not in ("day", "week") or len(table.columns) > 1):
        raise context.error(
            f"found no column of times among {listed(map(quoted, table.columns), 20)}. Name it with --time"
            + (
                ", or give --period day or week if the rows are consecutive."
                if len(table.columns) == 1
                else "."
            )
        )
    if options.linelist and options.count is None:
        counts = []
        context.notes.append(f"Counted each row as one case, at the time in {listed(map(quoted, time))}.")
    else:
        counts = choose_counts(table, time, context)
        source = listed(map(quoted, time)) or f"the order of rows, one {options.period} each"
        context.notes.append(f"Read counts from {' + '.join(map(quoted, counts))} and times from {source}.")
    if not time:
        # Row numbers, unlike positions, keep the place of an empty line.
        time = [f"{options.period} number"]
        numbers = (table.row_numbers - table.row_numbers[0] + 1).astype(str).astype(object)
        table = replace(table, columns={**table.columns, time[0]: numbers})
    return table, time, counts


def _build_series(
    series: Series, window: Window, table: Table, labels: list[str], context: ReaderContext
) -> Series:
    """Return one sorted series inside `window`, with duplicates, negative counts and gaps resolved.

    `series` has an entry for each row of `table`. `labels` names the columns that are neither times nor
    counts.
    """
    options = context.options
    extent = f"{calendars.day_name(series.start.min(), series.dated)} to "
    extent += calendars.day_name(series.end.max() - 1, series.dated)
    if options.cumulative:
        series = replace(series, start=series.end - 1)
        baseline = series.end[(series.end <= window.start) & np.isfinite(series.count)]
        keep = (series.end >= baseline.max(initial=-np.inf)) & (series.end <= window.end)
    else:
        keep = window.contains(series.start, series.end)
        if (cut := window.overlaps(series.start, series.end) & ~keep).any():
            partial = dict.fromkeys(map(series.period_name, np.flatnonzero(cut)[:1000]))
            context.notes.append(f"Left out {listed(partial)}, only partly inside --from and --to.")
    empty_window_error = context.error(
        f"no period lies wholly inside --from and --to. The series runs from {extent}."
    )
    if not keep.any():
        raise empty_window_error
    if not keep.all():
        context.notes.append(
            f"Left out {pluralise((~keep).sum(), 'row')} for --from and --to; the file runs from {extent}."
        )
    # In a line list, days without rows between the first case and the last are zeros, even if the window
    # leaves out those two cases.
    all_rows, series = series, series.take(keep)
    if options.linelist:
        series = count_by_period(all_rows, window, context)
    else:
        series = resolve_duplicates(series, table, labels, context)
    if options.cumulative:
        series = difference_totals(series, table, context)
        series = series.take(window.contains(series.start, series.end))
        if not len(series):
            raise empty_window_error
    if context.counts or options.negative:
        series = resolve_negatives(series, table, context)
    if context.survey and not options.period and (series.end - series.start == 1).all():
        return series  # The days between surveys are not missing reports.
    absent_is_zero = (options.blank or ("zero" if options.linelist else "missing")) == "zero"
    return aggregate_periods(fill_gaps(series, 0 if absent_is_zero else np.nan, context), context)
