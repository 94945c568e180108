"""The stages by which a table becomes a series. A series by age goes through the later ones band by band."""

from dataclasses import dataclass, replace

import numpy as np

from epifit.errors import listed
from epifit.surveillance import calendars
from epifit.surveillance.aggregation.duplicates import resolve_duplicates
from epifit.surveillance.aggregation.suggested_filters import check_one_measure
from epifit.surveillance.cases import Cases
from epifit.surveillance.cells.dates import is_date
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.sources import Source, source_name
from epifit.surveillance.layout.columns import choose_counts, choose_time, time_candidates
from epifit.surveillance.layout.data_rows import data_rows
from epifit.surveillance.layout.paired_columns import split_paired_columns
from epifit.surveillance.layout.row_filter import select_rows
from epifit.surveillance.layout.table import Table
from epifit.surveillance.layout.time_headers import time_headers
from epifit.surveillance.layout.wide_tables import wide_to_long
from epifit.surveillance.messages import pluralise, quoted
from epifit.surveillance.options import ReaderOptions
from epifit.surveillance.time.missing_years import add_missing_years
from epifit.surveillance.time.periods import days_in_file, drop_padding_rows, find_periods
from epifit.surveillance.time.seasons import seasons_to_years
from epifit.surveillance.time.time_columns import parse_times
from epifit.surveillance.time.week_53 import years_with_week_53
from epifit.surveillance.time.week_alignment import align_with_weeks
from epifit.surveillance.time.window import Window, find_window
from epifit.surveillance.values.counts import read_counts
from epifit.surveillance.values.line_lists import check_line_list, count_by_period
from epifit.surveillance.values.running_totals import difference_totals
from epifit.surveillance.values.series import Series, aggregate_periods, fill_gaps, resolve_negatives


@dataclass(frozen=True, eq=False)
class Rows:
    """A table's rows of data. `series` has the period and the count of each, which may repeat or overlap.

    `counts` names the columns of counts, and `labels` those that are neither times nor counts. `unfiltered`
    is the table before `--where`.
    """

    series: Series
    window: Window
    table: Table
    unfiltered: Table
    counts: list[str]
    labels: list[str]
    context: ReaderContext

    @property
    def name(self) -> str:
        return " + ".join(self.counts) or "cases"


def new_context(source: Source, options: ReaderOptions, *, counts: bool, survey: bool) -> ReaderContext:
    """Return the context in which to read `source`, after checking the options against each other."""
    context = ReaderContext(source_name(source), options, counts, survey)
    if options.linelist and options.cumulative:
        raise context.error("a line list has no running totals. Give --linelist or --cumulative, not both.")
    if options.skip_unreadable and not options.linelist:
        raise context.error("only a line list's rows can be skipped. Leave out --skip-unreadable.")
    return context


def with_survey_day(table: Table, date: str | None, context: ReaderContext) -> tuple[Table, ReaderContext]:
    """Return a survey's table with its day as the time, and a context that reads that.

    The day is `date` or, if there is none and the table has no times, day 1.
    """
    chosen = select_rows(table, context.options.where or {}, context.trial())
    found = time_candidates(chosen)
    named = context.options.time or time_headers(chosen, context)
    if date is None and (named or found):
        return table, context
    if named or any(len(set(chosen.columns[name]) - {""}) > 1 for names in found for name in names):
        raise context.error("the survey has a `date`, but its table has times of its own. Remove `date`.")
    if date is None:
        context.notes.append("The survey has no times, so it is taken to be on day 1. `date` changes this.")
    elif plain_number(date) is None and not is_date(date):
        raise context.error(
            f"the survey's `date` is {quoted(date)}. Give one like 2024-03-31, or a day number."
        )
    name = "survey date" if date and plain_number(date) is None else "survey day"
    table = replace(table, columns={**table.columns, name: np.full(len(table), date or "1", object)})
    return table, replace(context, options=context.options.model_copy(update={"time": name}))


def parse_rows(unfiltered: Table, context: ReaderContext) -> Rows:
    """Return the rows of data in a table, with their periods and counts."""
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
    return Rows(series, window, table, unfiltered, columns, labels, context)


def as_cases(series: Series, name: str, context: ReaderContext) -> Cases:
    """Return a finished series as `Cases`, with the messages of `context`."""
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


def resolve_rows(series: Series, rows: Rows, context: ReaderContext) -> Series:
    """Return one sorted series inside the window, with duplicates and negative counts resolved.

    `series` is all or part of that of `rows`.
    """
    options, window, table, labels = context.options, rows.window, rows.table, rows.labels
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
    return series


def regular_periods(series: Series, context: ReaderContext) -> Series:
    """Return a resolved series with its gaps filled, and added up into the periods that were asked for."""
    options = context.options
    if context.survey and not options.period and (series.end - series.start == 1).all():
        return series  # The days between surveys are not missing reports.
    absent_is_zero = (options.blank or ("zero" if options.linelist else "missing")) == "zero"
    return aggregate_periods(fill_gaps(series, 0 if absent_is_zero else np.nan, context), context)
