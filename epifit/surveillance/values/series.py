"""Rows with periods become one series: no repeats, no negatives, every gap explicit."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.errors import listed
from epifit.surveillance import calendars
from epifit.surveillance.calendars import MONTHS_IN, USUAL_DAYS, Floats, day_name, month_of, month_start
from epifit.surveillance.layout.table import Table
from epifit.surveillance.reading import Reading, several


@dataclass(frozen=True, eq=False)
class Series:
    """Periods and their counts, as in `Cases`. `row` is each one's position in the table, or -1."""

    start: Floats
    end: Floats
    count: Floats
    below: Floats
    row: NDArray[np.int64]
    dated: bool

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: Any) -> "Series":
        """The series with only these periods."""
        return replace(
            self, **{f.name: getattr(self, f.name)[rows] for f in fields(self) if f.name != "dated"}
        )

    def in_order(self) -> "Series":
        """The series sorted by time, and then by position in the file."""
        return self.take(np.lexsort((self.row, self.end, self.start)))

    def name_of(self, i: int | np.integer) -> str:
        """How a message names period `i`."""
        first, last = (day_name(day, self.dated) for day in (self.start[i], self.end[i] - 1))
        return first if first == last else f"{first} to {last}"


def add_up(series: Series, firsts: NDArray[np.int64], reading: Reading) -> Series:
    """Merge runs of periods that begin at `firsts`."""
    count, below = sum_of_parts(series.count, series.below, firsts, "period", reading)
    return replace(series.take(firsts), end=np.maximum.reduceat(series.end, firsts), count=count, below=below)


def sum_of_parts(
    count: Floats, below: Floats, firsts: NDArray[np.int64], noun: str, reading: Reading
) -> tuple[Floats, Floats]:
    """The count and the bound of each run that begins at `firsts`. A sum with an unknown part is unknown."""
    hidden = np.isfinite(below)
    known = np.add.reduceat(np.where(hidden, 0, count), firsts)
    most = np.add.reduceat(np.where(hidden, below - 1, 0), firsts)
    partly = np.logical_or.reduceat(hidden, firsts)
    if lost := int((partly & (known > 0)).sum()):
        reading.warnings.append(
            f"{several(lost, noun)} mixed suppressed cells with counts, and became missing."
        )
    if lost := int((np.isnan(known) & np.logical_or.reduceat(count > 0, firsts)).sum()):
        helps = not (reading.options.cumulative or reading.options.blank == "zero")
        reading.warnings.append(
            f"{several(lost, noun)} became missing because a part has no count."
            + " If no count means no cases, give --blank zero." * helps
        )
    return np.where(partly, np.nan, known), np.where(partly & (known == 0), most + 1, np.nan)


def increments(series: Series, table: Table, reading: Reading) -> Series:
    """New cases between running totals, each of which stands at the end of its period."""
    reported = series.take(np.isfinite(series.count))
    if len(reported) < 2:
        raise reading.error("running totals need two reports or more, as the first is only the baseline.")
    if skipped := len(series) - len(reported):
        reading.notes.append(
            f"No total in {several(skipped, 'row')}; the next report's period reaches back over each."
        )
    reading.notes.append(
        f"Counts are differences of running totals. The first, {reported.count[0]:,.15g} at the end of "
        f"{day_name(reported.end[0] - 1, series.dated)}, is the baseline and is not counted."
    )
    new = np.diff(reported.count)
    if reading.counts and (new < 0).any():
        plunges = new < -0.5 * reported.count[:-1]
        i = int(np.argmax(plunges if plunges.any() and reading.options.negative else new < 0))
        fall = f"falls from {reported.count[i]:,.0f} to {reported.count[i + 1]:,.0f}"
        if reading.options.negative is None:
            if plunges[i] and month_of(reported.end[i + 1] - 1) % 12 == 0:
                raise reading.error(
                    f"the running total {fall}, so it seems to start afresh each year. "
                    "--negative missing leaves out each year's first period.",
                    table.at(reported.row[i + 1]),
                )
            raise reading.error(
                f"the running total {fall}. If this is a later correction, use --negative redistribute; "
                "to leave the period out, --negative missing.",
                table.at(reported.row[i + 1]),
            )
        if plunges.any():
            reading.warnings.append(
                f"The running total {fall} at {table.at(reported.row[i + 1])}. "
                "That looks like a slip or a fresh "
                "start rather than a correction, and the counts around it may be wrong."
            )
    return replace(reported.take(slice(1, None)), start=reported.end[:-1], count=new)


def without_negatives(series: Series, table: Table, reading: Reading) -> Series:
    """Settle negative counts as the options say."""
    negative = np.flatnonzero(series.count < 0)
    if not len(negative):
        return series
    count = series.count.copy()
    if reading.options.negative is None:
        raise reading.error(
            f"the count is {count[negative[0]]:.0f}. If this is a later correction, "
            "use --negative redistribute; "
            "if it stands for no report, --negative missing.",
            table.at(series.row[negative[0]]),
        )
    where = f"{several(len(negative), 'negative count')} ({listed(map(series.name_of, negative), 3)})"
    if reading.options.negative == "missing":
        count[negative] = np.nan
        reading.notes.append(f"Treated {where} as missing.")
        return replace(series, count=count)
    for i in negative:
        running = np.nancumsum(np.append(0, count[:i]))
        if running[-1] < -count[i]:
            raise reading.error(
                f"the correction of {count[i]:.0f} exceeds the {running[-1]:.0f} cases before it. "
                "Use --negative missing.",
                table.at(series.row[i]),
            )
        # Rounding the running sum, not each count, keeps counts whole and their total exact.
        scaled = np.diff(np.round(running * (running[-1] + count[i]) / running[-1]))
        count[:i], count[i] = np.where(np.isnan(count[:i]), np.nan, scaled), 0
    reading.notes.append(f"Set {where} to zero, and took as many cases from earlier periods in proportion.")
    return replace(series, count=count)


def with_gaps(series: Series, value: float, reading: Reading) -> Series:
    """The series with a period of this `value` wherever the file has no row."""
    before = np.flatnonzero(series.start[1:] > series.end[:-1] + 1e-9)
    span = f" from {series.name_of(0)} to {series.name_of(-1)}"
    reading.check_periods(len(series), span)
    if not len(before):
        return series
    lengths = series.end - series.start
    usual = float(np.sort(lengths)[(len(lengths) - 1) // 2])
    reading.check_periods(
        len(series) + ((series.start[before + 1] - series.end[before]) // usual).sum(), span
    )
    monthly = series.dated and all((month_start(month_of(x)) == x).all() for x in (series.start, series.end))
    edges = []
    for i in before:
        first, last = series.end[i], series.start[i + 1]
        if monthly:
            step = month_of(first) - month_of(series.start[i])
            edges.append(np.append(month_start(np.arange(month_of(first), month_of(last), step)), last))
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
    ).in_order()
    meaning = "they count as zero" if value == 0 else "they are missing, not zero (--blank zero changes this)"
    reading.notes.append(
        f"Periods with no row: {added:,}, first {filled.name_of(int(np.argmin(filled.row)))}; {meaning}."
    )
    widest = before[np.argmax(series.start[before + 1] - series.end[before])]
    if series.start[widest + 1] - series.end[widest] > max(
        300, 10 * usual, (series.end[-1] - series.start[0]) / 2
    ):
        reading.warnings.append(
            f"Nothing lies between {series.name_of(widest)} and {series.name_of(widest + 1)}, "
            "which is most of "
            "the series. Look for a mistyped date, or use --from and --to."
        )
    return filled


def in_longer_periods(series: Series, reading: Reading) -> Series:
    """Add up a series without gaps into the weeks, months or years that `--period` asks for."""
    period = reading.options.period
    if period is None:
        return series
    usual = np.median(series.end - series.start) / USUAL_DAYS[period]
    if usual > 1.5 and not reading.options.cumulative:
        raise reading.error(
            f"the file's periods are longer than a {period}, and cannot be split. Leave out --period."
        )
    if usual > 0.6:
        return series
    if period in MONTHS_IN and not series.dated:
        raise reading.error(f"day numbers cannot be placed in {period}s. Use dates, or --period day or week.")
    start, end = calendars.containing(series.start, period, reading.options.week_system, series.dated)
    if (series.end > end).any() and not reading.options.cumulative:
        raise reading.error(
            f"{series.name_of(int(np.argmax(series.end > end)))} lies in two {period}s, "
            "so the counts cannot be "
            f"added up by {period}. Leave out --period."
        )
    # Running totals with no report on a boundary give one longer period across it.
    whole = series.start == start
    firsts = np.flatnonzero(whole | (np.arange(len(series)) == 0))
    lasts = np.append(firsts[1:], len(series)) - 1
    merged = add_up(series, firsts, reading)
    closes = (
        calendars.containing(merged.end, period, reading.options.week_system, series.dated)[0] == merged.end
    )
    weeks = (
        f" ({calendars.WEEK_NAMES[reading.options.week_system or 'iso']})"
        if period == "week" and series.dated
        else ""
    )
    reading.notes.append(f"Added up the counts by {period}{weeks}.")
    if not (whole[firsts] & closes).all():
        partial = [merged.name_of(i) for i in np.flatnonzero(~(whole[firsts] & closes))]
        reading.notes.append(
            f"Kept as shorter periods, since the file covers only part of their {period}: {listed(partial)}."
        )
    return replace(merged, row=series.row[lasts])


def overlap_starts(start: Floats, end: Floats) -> NDArray[np.int64]:
    """The first of each run of overlapping periods, which are in order of their starts."""
    return np.flatnonzero(np.append(True, start[1:] >= np.maximum.accumulate(end)[:-1] - 1e-9))
