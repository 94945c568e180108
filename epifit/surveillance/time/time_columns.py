"""Parse the time columns into days or, where the cells state them, into periods."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance import calendars
from epifit.surveillance.array_types import Cells, Floats, Integers, Mask, Selection
from epifit.surveillance.calendars import MONTHS_IN, month_start
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import (
    is_year,
    month_span,
    parse_date_parts,
    season_start_year,
    split_span,
    year_and_number,
)
from epifit.surveillance.cells.dates import are_day_numbers, is_date
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.columns import unit_of
from epifit.surveillance.layout.table import Table, map_cells, mostly
from epifit.surveillance.messages import ASK_FOR_YEAR, quoted
from epifit.surveillance.time.date_columns import note_centuries, parse_dates
from epifit.surveillance.time.decimal_years import decimal_years
from epifit.surveillance.time.seasons import check_year_advances
from epifit.surveillance.time.week_numbers import week_starts


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row of a table.

    Attributes
    ----------
    start : ndarray of float
        Days since 1970 if `dated`, else since the start of day 1. NaN for a week 53 that does not exist.
    end : ndarray of float or None
        Exclusive. None if the cells name single days, whose periods are yet to be worked out.
    unit : float
        For an undated series, the days in one step of the file's numbering.
    """

    start: Floats
    end: Floats | None = None
    dated: bool = True
    unit: float = 1

    def take(self, rows: Selection) -> "Times":
        """Return the times of only these rows."""
        return replace(self, start=self.start[rows], end=None if self.end is None else self.end[rows])


def parse_times(table: Table, names: list[str], no_cases: Mask, context: ReaderContext) -> Times:
    """Return the time of each row, from the columns in `names`.

    `no_cases` marks the rows without cases, which may name a week 53 that does not exist.
    """
    if len(names) == 1:
        return _one_column(table, names[0], no_cases, context)
    if len(names) > 3 or len(set(names)) < len(names):
        raise context.error("--time takes one column, or start,end, or year,week, or year,month[,day].")
    years = [name for name in names if mostly(is_year, table.columns[name])]
    years = years or [name for name in names if unit_of(name, table.columns[name]) == "year"]
    if len(years) == 1:
        return _year_and_parts(
            table, years[0], [name for name in names if name != years[0]], no_cases, context
        )
    if len(names) == 3:
        raise context.error(f"none of {listed(map(quoted, names))} holds years. Give --time YEAR,MONTH,DAY.")
    others = np.concatenate([_unfiltered(table, name) for name in names])
    times = _spans(table, table.columns[names[0]], table.columns[names[1]], others, context)
    if times.end is not None and not times.dated and all(words(name) & v.WEEK for name in names):
        return Times(7 * times.start, 7 * times.end, dated=False, unit=7)
    return times


def _unfiltered(table: Table, name: str) -> Cells:
    """Return a column including the rows that `--where` removed, which also show how times are written."""
    return (table.unfiltered or table).columns.get(name, table.columns[name])


def _words_of_label(cell: str) -> frozenset[str]:
    """Return the words of a cell like ``2023-SE05``, which may name its week system."""
    return words(re.sub(r"\d+", " ", cell))


def _locator(table: Table, *columns: Cells) -> Callable[[str], str]:
    """Return a function that describes where a cell first occurs in these columns."""
    return lambda cell: table.location(int(np.argmax(np.any([cells == cell for cells in columns], axis=0))))


def _one_column(table: Table, name: str, no_cases: Mask, context: ReaderContext) -> Times:
    """Return the times in a single column of ranges, dates, labelled periods, years or plain numbers."""
    cells = table.columns[name]
    if mostly(split_span, cells):
        first, last = (map_cells(lambda c, i=i: _as_span(c)[i], cells, object) for i in (0, 1))
        dates = (part for cell in pd.unique(_unfiltered(table, name)) for part in _as_span(cell))
        return _spans(table, first, last, dates, context)
    unit = unit_of(name, cells)
    if all(map(season_start_year, cells)) and (len(set(cells)) > 1 or words(name) & v.SEASON):
        raise context.error(
            f"{quoted(cells[0])} is a season over two years, whose first day is unknown. "
            "Add start and end columns, or a column of weeks or months.",
            table.location(0),
        )
    short = unit == "week" and all(re.fullmatch(r"(19|20)\d{3,4}", cell) for cell in cells)
    # Joining a year to its week gives 20231; as Excel's dates, weeks would be seven apart.
    if short and len({int(cell) % 7 for cell in cells}) > 1:
        cells = map_cells(lambda cell: cell[:4] + cell[4:].zfill(2), cells, object)
    counts_days = are_day_numbers(cells)
    if mostly(is_date, cells) and not counts_days:
        others = _unfiltered(table, name)
        if unit == "month" and context.options.period is None:
            context = replace(context, options=context.options.model_copy(update={"period": "month"}))
        # Cases in a line list fall on any day, so their spacing says nothing of the order.
        spaced = not context.options.linelist
        days = parse_dates(list(pd.unique(cells)), others, _locator(table, cells), context, spaced=spaced)
        return Times(map_cells(days.__getitem__, cells, float))
    dotted = (unit or context.options.period) in ("week", "month") and all(
        re.fullmatch(r"\d{4}\.(0[1-9]|[1-4]\d|5[0-3])", cell) for cell in cells
    )
    if dotted or (mostly(year_and_number, cells) and not counts_days):
        return _labelled_periods(table, name, cells, no_cases, context)
    numbers = _numbers(table, name, whole=False, context=context)
    if unit not in ("day", "week") and numbers.min() >= 1500 and numbers.max() <= 2200:
        if (numbers % 1).any():
            return Times(*decimal_years(numbers, name, context))
        return _months((numbers - 1970) * 12, 12)
    return _undated(table, name, numbers, unit, context)


def _as_span(cell: str) -> tuple[str, str]:
    """Return the first and last date of a cell in a column of ranges. It may be one month or one day."""
    parts = parse_date_parts(cell)
    if parts and parts.kind == "month" and parts.year and parts.year >= 1500 and 1 <= parts.first <= 12:
        return month_span(parts.year, parts.first)
    return split_span(cell) or (cell, cell)


def _numbers(table: Table, name: str, *, whole: bool, context: ReaderContext) -> Floats:
    """Return the numbers in a column of plain numbers, or of labels like ``Week 5`` and ``March``."""

    def number(cell: str) -> float:
        parts = parse_date_parts(cell)
        value = parts.first if parts and parts.year is None else plain_number(cell.rstrip("*†"))
        return np.nan if value is None or abs(value) > 1e6 or (whole and value % 1) else value

    numbers = map_cells(number, table.columns[name], float)
    if np.isnan(numbers).any():
        i = int(np.argmax(np.isnan(numbers)))
        raise context.error(
            f"cannot read {quoted(table.columns[name][i])} in column {quoted(name)} as a time like the "
            "others. "
            "Correct it, or name another column with --time.",
            table.location(i),
        )
    return numbers


def _months(months: Floats | Integers, length: int) -> Times:
    """Return periods of `length` months that start in `months`, counted from January 1970."""
    return Times(month_start(months), month_start(months + length))


def _labelled_periods(table: Table, name: str, cells: Cells, no_cases: Mask, context: ReaderContext) -> Times:
    """Return the periods of cells that each give a year and a week, month or quarter."""
    codes, distinct = pd.factorize(cells)
    parsed = [year_and_number(cell) or year_and_number(cell.replace(".", "")) for cell in distinct]
    kinds = [part[0] if part else "" for part in parsed]
    usual = max(set(kinds) - {""}, key=kinds.count)
    for cell, kind in zip(distinct, kinds, strict=True):
        if kind != usual and not {kind, usual} <= {"pair", "month"}:
            example = quoted(distinct[kinds.index(usual)])
            raise context.error(
                f"{quoted(cell)} is not a period like {example}. Correct it.", _locator(table, cells)(cell)
            )
    years, numbers = (np.array([part[i] for part in parsed if part])[codes] for i in (1, 2))
    if usual == "digits" and not words(name) & (v.WEEK | v.MONTH) and _are_short_dates(list(distinct)):
        raise context.error(
            f"{quoted(distinct[0])} seems to be a date with a two-digit year. Write dates like 2024-03-31.",
            table.location(0),
        )
    if usual in ("pair", "digits"):
        others = {part[1:] for cell in pd.unique(_unfiltered(table, name)) if (part := year_and_number(cell))}
        unit = _week_or_month(name, {*others, *zip(years, numbers, strict=True)}, context) or (
            "month" if usual == "pair" else None
        )
        if unit is None:
            raise context.error(
                f"{quoted(distinct[0])} may be a week or a month. Give --period week or --period month.",
                table.location(0),
            )
        context.notes.append(f"Read {quoted(distinct[0])} as {unit} {numbers[0]} of {years[0]}.")
        usual = unit
    times = _numbered_periods(
        table, years, numbers, usual, words(name) | _words_of_label(cells[0]), no_cases, context
    )
    # Jan-05, Jan-12 and Jan-19 are days without a year, not three Januaries.
    if years.min() < 100 and len(distinct) > 1 and calendars.regularity(times.start, "month") < 0.5:
        raise context.error(f"{quoted(distinct[0])} seems to have no year. {ASK_FOR_YEAR}", table.location(0))
    return times


def _are_short_dates(cells: list[str]) -> bool:
    """Return whether cells like 200331, 200401 are consecutive dates in 2020, not weeks of 2003 and 2004."""
    if not all(cell[:6].isdecimal() for cell in cells):
        return False
    days = np.array([calendars.day_number(2000 + int(c[:2]), int(c[2:4]), int(c[4:6])) for c in cells])
    if np.isnan(days).any() or len({cell[:4] for cell in cells}) < 2:
        return False
    return calendars.regularity(days, "day") > 0.9 or calendars.regularity(days, "week") > 0.9


def _week_or_month(name: str, pairs: set[tuple[int, int]], context: ReaderContext) -> str | None:
    """Return whether column `name` numbers weeks or months, as "week" or "month", or None if ambiguous.

    `pairs` has each combination of year and number in the whole file.
    """
    highest, years = max(number for _, number in pairs), {year for year, _ in pairs}
    for unit, keywords in (("week", v.WEEK), ("month", v.MONTH)):
        if words(name) & keywords:
            return unit
    # One stray 13 among months is a typing error, which is refused later; weeks go well beyond 13.
    if highest > 13 or (highest == 13 and len(years) == 1):
        return "week"
    if context.options.period in ("week", "month"):
        return context.options.period
    if context.options.week_system:
        return "week"
    return "month" if any(number == 12 and (year + 1, 1) in pairs for year, number in pairs) else None


def _numbered_periods(
    table: Table,
    years: Integers,
    numbers: Floats | Integers,
    unit: str,
    header_words: frozenset[str],
    no_cases: Mask,
    context: ReaderContext,
) -> Times:
    """Return the periods that have these years and these week, month or quarter numbers."""
    centuries = calendars.full_years([int(year) for year in np.unique(years)])
    note_centuries(centuries, context)
    years = map_cells(lambda year: centuries.get(year, year), years, int)
    if (invalid := (years < 1500) | (years > 2200)).any():
        raise context.error(
            f"the year {years[invalid][0]} is not between 1500 and 2200. Correct the year.",
            table.location(int(np.argmax(invalid))),
        )
    check_year_advances(table, years, numbers, unit, context)
    if unit == "week":
        starts = week_starts(table, years, numbers.astype(int), header_words, no_cases, context)
        return Times(starts, starts + 7)
    length = MONTHS_IN[unit]
    if (invalid := (numbers < 1) | (numbers > 12 // length)).any():
        raise context.error(
            f"there is no {unit} {numbers[invalid][0]:g}. Correct the {unit}.",
            table.location(int(np.argmax(invalid))),
        )
    return _months((years - 1970) * 12 + (numbers - 1) * length, length)


def _year_and_parts(
    table: Table, year: str, parts: list[str], no_cases: Mask, context: ReaderContext
) -> Times:
    """Return the times in a column of years with one or two columns of weeks, months, quarters or days."""
    if len(parts) == 1 and mostly(
        lambda cell: is_date(cell) or year_and_number(cell), table.columns[parts[0]]
    ):
        return _one_column(table, parts[0], no_cases, context)
    years = _numbers(table, year, whole=True, context=context).astype(int)
    units = [unit_of(name, table.columns[name]) for name in parts]
    if len(parts) == 2:
        ordered = parts[::-1] if units[0] == "day" or units[1] == "month" else parts
        months, days = (_numbers(table, name, whole=True, context=context) for name in ordered)
        if "week" in units:
            weekly = f"{year},{parts[units.index('week')]}"
            raise context.error(
                f"three time columns must be the year, the month and the day. Try --time {weekly!r}."
            )
        first = _numbered_periods(table, years, months, "month", frozenset(), no_cases, context)
        start = first.start + days - 1
        if (invalid := (days < 1) | (start >= first.end)).any():  # type: ignore[operator]
            raise context.error(
                f"that month has no day {days[invalid][0]:g}. Correct the date.",
                table.location(int(np.argmax(invalid))),
            )
        return Times(start)
    numbers = _numbers(table, parts[0], whole=True, context=context)
    unit = units[0]
    pairs = set(zip(years, numbers, strict=True))
    if unit is None:
        written = set(zip(_unfiltered(table, year), _unfiltered(table, parts[0]), strict=False))
        pairs |= {(int(y), int(n)) for y, n in written if y.isdecimal() and n.isdecimal() and int(n) < 54}
    if unit is None and 12 < max(number for _, number in pairs) < 52 and context.options.period != "week":
        # A year of 24 or 26 steps is half-months or fortnights, which must not pass for weeks.
        unit = "week" if len({y for y, _ in pairs}) == 1 else "unknown"
    unit = unit or _week_or_month(parts[0], pairs, context)
    if unit not in ("week", "month", "quarter"):
        raise context.error(
            f"cannot tell whether column {quoted(parts[0])} numbers weeks or months. "
            "Give --period week or --period month, or else use a column of dates."
        )
    if units[0] is None:
        context.notes.append(f"Read {quoted(parts[0])} as {unit}s of the year.")
    header_words = words(year) | words(parts[0]) | _words_of_label(table.columns[parts[0]][0])
    return _numbered_periods(table, years, numbers, unit, header_words, no_cases, context)


def _spans(table: Table, first: Cells, last: Cells, others: Iterable[str], context: ReaderContext) -> Times:
    """Return the periods that run from the cells of `first` to the cells of `last`."""
    cells = np.concatenate([first, last])
    locate = _locator(table, first, last)
    numbers = map_cells(lambda cell: np.nan if (n := plain_number(cell)) is None else n, cells, float)
    dated = bool(np.isnan(numbers).any() or numbers.min() >= 10_000)
    if dated:
        # Starts and ends together are not evenly spaced, so only a day above 12 can show their order.
        days = parse_dates(list(pd.unique(cells)), others, locate, context, spaced=(first == last).all())
        numbers = map_cells(days.__getitem__, cells, float)
    elif all(map(is_year, cells)) and (first == last).all():
        return _months((numbers[: len(first)] - 1970) * 12, 12)
    start, final = np.split(numbers - (not dated), 2)
    if (final < start).any() and (dated or (final + 1 <= start).any()):
        i = int(np.argmax(final < start))
        raise context.error(
            f"the period ends ({last[i]}) before it starts ({first[i]}). Correct it or, if the columns are "
            "the wrong way round, name the start first in --time.",
            table.location(i),
        )
    # If periods end on the day the next begins, and never on the day before, their end is not part of them.
    if (final > start).all() and np.isin(final, start).any() and not np.isin(final + 1, start).any():
        context.notes.append(
            "Each period ends on the day that the next starts; that day belongs to the next."
        )
        return Times(start, final, dated)
    return Times(start, final + 1, dated)


def _undated(table: Table, name: str, numbers: Floats, unit: str | None, context: ReaderContext) -> Times:
    """Return the times in a column of day or week numbers that have no calendar date."""
    distinct, period = np.unique(numbers), context.options.period
    if unit is None and period != "day" and np.diff(distinct).min(initial=7) < 7:
        unit = period
    if unit in MONTHS_IN:
        raise context.error(
            f"column {quoted(name)} gives {unit}s with no calendar year, so their lengths are unknown. "
            + ASK_FOR_YEAR
        )
    if (numbers % 1).any():
        i = int(np.argmax(numbers % 1 > 0))
        raise context.error(
            f"{quoted(table.columns[name][i])} is not a date, nor a whole number of days or weeks. "
            "Correct it, or name another column with --time.",
            table.location(i),
        )
    if unit == "week":
        steps = np.diff(pd.unique(numbers))
        wraps = (steps < -45).sum() == 1 and (steps > 0).sum() == len(steps) - 1
        if distinct[0] <= 2 and distinct[-1] in (51, 52, 53) and (wraps or np.diff(distinct).max() > 12):
            raise context.error(
                f"the weeks in {quoted(name)} seem to run over New Year, so their order is unknown. "
                + ASK_FOR_YEAR
            )
        context.notes.append("Times are week numbers; week 1 is days 1 to 7.")
        return Times(7 * (numbers - 1), 7 * numbers, dated=False, unit=7)
    if unit is None and period is None:
        context.warn_seriously(
            f"Column {quoted(name)} has no unit, and was read as days. If it numbers weeks, every rate is "
            "seven times too fast: give --period week. If it numbers days, give --period day."
        )
    return Times(numbers - 1, dated=False)
