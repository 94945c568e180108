"""The reader's working `Series`, and the steps that add up periods, resolve negatives and fill gaps."""

from dataclasses import dataclass, fields, replace

import numpy as np

from epifit.errors import listed
from epifit.surveillance import calendars
from epifit.surveillance.array_types import Floats, Integers, Selection
from epifit.surveillance.calendars import MONTHS_IN, USUAL_DAYS, day_name, month_of, month_start
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table
from epifit.surveillance.messages import needs_dates, period_description, pluralise


@dataclass(frozen=True, eq=False)
class Series:
    """Periods and their counts, as in `Cases`, but possibly unsorted or overlapping.

    `start` and `end` are in the same days as `Times`. `row` is each period's position in the table, or -1 for
    a period that the file has no row for.
    """

    start: Floats
    end: Floats
    count: Floats
    below: Floats
    row: Integers
    dated: bool

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: Selection) -> "Series":
        """Return the series with only these periods."""
        return replace(
            self, **{f.name: getattr(self, f.name)[rows] for f in fields(self) if f.name != "dated"}
        )

    def sorted_by_time(self) -> "Series":
        """Return the series sorted by time, and then by position in the file."""
        return self.take(np.lexsort((self.row, self.end, self.start)))

    def period_name(self, i: int | np.integer) -> str:
        """Return period `i` as messages write it: its day, or its first and last day."""
        first, last = (day_name(day, self.dated) for day in (self.start[i], self.end[i] - 1))
        return first if first == last else f"{first} to {last}"


def add_up(series: Series, firsts: Integers, context: ReaderContext) -> Series:
    """Return the series with each run of periods merged into one. The runs begin at positions `firsts`."""
    count, below = sum_of_parts(series.count, series.below, firsts, "period", context)
    return replace(series.take(firsts), end=np.maximum.reduceat(series.end, firsts), count=count, below=below)


def sum_of_parts(
    count: Floats, below: Floats, firsts: Integers, noun: str, context: ReaderContext
) -> tuple[Floats, Floats]:
    """Return the sum and the upper bound of each run of counts that begins at a position in `firsts`.

    The sum is NaN if any part is missing or suppressed. The bound is NaN unless the parts are all suppressed
    or zero. `noun` is what warnings call a run.
    """
    suppressed = np.isfinite(below)
    known = np.add.reduceat(np.where(suppressed, 0, count), firsts)
    maximum = np.add.reduceat(np.where(suppressed, below - 1, 0), firsts)
    any_suppressed = np.logical_or.reduceat(suppressed, firsts)
    if lost := int((any_suppressed & (known > 0)).sum()):
        context.warnings.append(
            f"{pluralise(lost, noun)} mixed suppressed cells with counts, and became missing."
        )
    if lost := int((np.isnan(known) & np.logical_or.reduceat(count > 0, firsts)).sum()):
        suggest_zero = not (context.options.cumulative or context.options.blank == "zero")
        context.warnings.append(
            f"{pluralise(lost, noun)} became missing because a part has no count."
            + " If no count means no cases, give --blank zero." * suggest_zero
        )
    return np.where(any_suppressed, np.nan, known), np.where(
        any_suppressed & (known == 0), maximum + 1, np.nan
    )


def resolve_negatives(series: Series, table: Table, context: ReaderContext) -> Series:
    """Return the series with negative counts redistributed or made missing, as `--negative` asks."""
    negative = np.flatnonzero(series.count < 0)
    if not len(negative):
        return series
    count = series.count.copy()
    if context.options.negative is None:
        raise context.error(
            f"the count is {count[negative[0]]:.0f}. If this is a later correction, use --negative "
            "redistribute; if it stands for no report, --negative missing.",
            table.location(series.row[negative[0]]),
        )
    where = f"{pluralise(len(negative), 'negative count')} ({listed(map(series.period_name, negative), 3)})"
    if context.options.negative == "missing":
        count[negative] = np.nan
        context.notes.append(f"Treated {where} as missing.")
        return replace(series, count=count)
    for i in negative:
        running = np.nancumsum(np.append(0, count[:i]))
        if running[-1] < -count[i]:
            raise context.error(
                f"the correction of {count[i]:.0f} exceeds the {running[-1]:.0f} cases before it. "
                "Use --negative missing.",
                table.location(series.row[i]),
            )
        # Rounding the running sum, not each count, keeps counts whole and their total exact.
        scaled = np.diff(np.round(running * (running[-1] + count[i]) / running[-1]))
        count[:i], count[i] = np.where(np.isnan(count[:i]), np.nan, scaled), 0
    context.notes.append(f"Set {where} to zero, and took as many cases from earlier periods in proportion.")
    return replace(series, count=count)


def fill_gaps(series: Series, value: float, context: ReaderContext) -> Series:
    """Return the series with a period whose count is `value` wherever the file has no row."""
    before = np.flatnonzero(series.start[1:] > series.end[:-1] + 1e-9)
    span = f" from {series.period_name(0)} to {series.period_name(-1)}"
    context.check_periods(len(series), span)
    if not len(before):
        return series
    lengths = series.end - series.start
    usual = float(np.sort(lengths)[(len(lengths) - 1) // 2])
    context.check_periods(
        len(series) + ((series.start[before + 1] - series.end[before]) // usual).sum(), span
    )
    monthly = series.dated and all((month_start(month_of(x)) == x).all() for x in (series.start, series.end))
    edges = []
    for i in before:
        first, last = series.end[i], series.start[i + 1]
        if monthly:
            previous, first_month, last_month = month_of([series.start[i], first, last])
            edges.append(
                np.append(month_start(np.arange(first_month, last_month, first_month - previous)), last)
            )
        else:
            parts = np.linspace(first, last, max(1, round((last - first) / usual)) + 1)
            edges.append(parts if usual % 1 or first % 1 or last % 1 else np.round(parts))
    added = sum(len(edge) - 1 for edge in edges)
    filled = Series(
        np.concatenate([series.start, *(edge[:-1] for edge in edges)]),
        np.concatenate([series.end, *(edge[1:] for edge in edges)]),
        np.append(series.count, np.full(added, value)),
        np.append(series.below, np.full(added, np.nan)),
        np.append(series.row, np.full(added, -1)),
        series.dated,
    ).sorted_by_time()
    meaning = "they count as zero" if value == 0 else "they are missing, not zero (--blank zero changes this)"
    context.notes.append(
        f"Periods with no row: {added:,}, first {filled.period_name(int(np.argmin(filled.row)))}; {meaning}."
    )
    widest = before[np.argmax(series.start[before + 1] - series.end[before])]
    if series.start[widest + 1] - series.end[widest] > max(
        300, 10 * usual, (series.end[-1] - series.start[0]) / 2
    ):
        context.warnings.append(
            f"Nothing lies between {series.period_name(widest)} and {series.period_name(widest + 1)}, which "
            "is most of the series. Look for a mistyped date, or use --from and --to."
        )
    return filled


def aggregate_periods(series: Series, context: ReaderContext) -> Series:
    """Return a series without gaps added up into the weeks, months or years that `--period` asks for."""
    period = context.options.period
    if period is None:
        return series
    usual = np.median(series.end - series.start) / USUAL_DAYS[period]
    if usual > 1.5 and not context.options.cumulative:
        raise context.error(
            f"the file's periods are longer than a {period}, and cannot be split. Leave out --period."
        )
    if usual > 0.6:
        return series
    if period in MONTHS_IN and not series.dated:
        raise context.error(needs_dates(period))
    start, end = calendars.containing(series.start, period, context.options.week_system, series.dated)
    if (series.end > end).any() and not context.options.cumulative:
        raise context.error(
            f"{series.period_name(int(np.argmax(series.end > end)))} lies in two {period}s, so the counts "
            f"cannot be added up by {period}. Leave out --period."
        )
    # Running totals with no report on a boundary give one longer period across it.
    on_boundary = series.start == start
    firsts = np.flatnonzero(on_boundary | (np.arange(len(series)) == 0))
    lasts = np.append(firsts[1:], len(series)) - 1
    merged = add_up(series, firsts, context)
    ends_on_boundary = (
        calendars.containing(merged.end, period, context.options.week_system, series.dated)[0] == merged.end
    )
    unit = period_description(period, context.options.week_system, series.dated)
    context.notes.append(f"Added up the counts by {unit}.")
    if not (on_boundary[firsts] & ends_on_boundary).all():
        partial = [merged.period_name(i) for i in np.flatnonzero(~(on_boundary[firsts] & ends_on_boundary))]
        context.notes.append(
            f"Kept as shorter periods, since the file covers only part of their {period}: {listed(partial)}."
        )
    return replace(merged, row=series.row[lasts])


def overlap_starts(start: Floats, end: Floats) -> Integers:
    """Return the position of the first period in each run of overlapping periods, sorted by their starts."""
    return np.flatnonzero(np.append(True, start[1:] >= np.maximum.accumulate(end)[:-1] - 1e-9))
