"""Decide which columns hold the time and the count."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from epifit.errors import listed
from epifit.surveillance.array_types import Cells
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import (
    is_dated,
    is_time,
    is_year,
    parse_date_parts,
    season_start_year,
)
from epifit.surveillance.cells.numbers import is_count, is_withheld, plain_number
from epifit.surveillance.cells.vocabulary import folded, has_value, is_descriptive, mentions_rate, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells, mostly
from epifit.surveillance.messages import quoted

_UNITS = {"week": v.WEEK, "month": v.MONTH, "quarter": v.QUARTER, "day": v.DAY, "year": v.YEAR}


def unit_of(name: str, cells: Cells) -> str | None:
    """Return a column's unit of time (day, week, month, quarter or year), or None if it is not stated.

    The cells take precedence over the header.
    """
    kinds = {parts.kind for cell in cells[:20] if (parts := parse_date_parts(cell))}
    found = [unit for unit in _UNITS if unit in kinds] or [
        u for u, keywords in _UNITS.items() if words(name) & keywords
    ]
    if (
        not found
        and words(name) & v.SEASON
        and mostly(lambda cell: is_year(cell) or season_start_year(cell), cells)
    ):
        return "year"
    if {"day", "week"} <= set(found):
        return None  # The day of the week.
    return "day" if {"day", "month"} <= set(found) else found[0] if found else None


def is_numeric_time(cell: str) -> bool:
    """Return whether a cell could be a time, given a header that says so."""
    return plain_number(cell) is not None or is_time(cell)


def _is_coded_date(cell: str) -> bool:
    number = plain_number(cell)
    return number is not None and (number >= 10_000 or (1500 < number < 2200 and not number.is_integer()))


def _is_index(table: Table, name: str) -> bool:
    """Return whether a column numbers the rows. "No." and "x" do so only as the first column."""
    cells = table.columns[name]
    if not mostly(str.isdecimal, cells):
        return False
    if re.fullmatch(r"case|patient|record", folded(name)):
        return len(cells) > 3 and all(cell == str(i) for i, cell in enumerate(cells[:50], 1))
    anywhere = re.fullmatch(r"unnamed: ?\d+|\.\.\.1|index|_id|row", folded(name))
    leading = re.fullmatch(r"column 1|x|v1|no\.?|nr\.?|s/n|#", folded(name))
    named = anywhere or (leading and name == next(iter(table.columns)) and len(table.columns) > 1)
    return bool(named) and len(set(cells)) * 1.1 > len(cells)


def time_candidates(table: Table) -> list[list[str]]:
    """Return each column or set of columns that could give the time, the most explicit first."""
    dated = []
    parts: dict[str, list[str]] = {}
    for name, cells in table.columns.items():
        header_words = words(name) | words(table.tags.get(name, ""))
        counted = header_words & (v.OUTCOME | v.CASES | v.DERIVED | v.AMOUNT - {"number", "n"})
        # The code in ISO_WEEK or "Month Code" is the time itself.
        names_time = (
            header_words & v.TIME
            and not counted
            and (header_words & {"iso", "code"} or not is_descriptive(name))
        )
        if header_words & v.SEASON and not header_words & v.TIME:
            if mostly(is_year, cells):
                parts.setdefault("year", []).append(name)
        elif mostly(is_dated, cells) or (names_time and mostly(_is_coded_date, cells)):
            dated.append(name)
        elif mostly(is_numeric_time if names_time else is_time, cells):
            unit = unit_of(name, cells) or ("" if header_words & v.WEEK else "time")
            parts.setdefault("year" if unit == "time" and mostly(is_year, cells) else unit, []).append(name)
    # Beside a year and a month, a number headed "Date" is the day.
    if {"year", "month"} <= set(parts) and (days := [n for n in parts.get("time", []) if words(n) & v.DATE]):
        parts.setdefault("day", days)
    starts, ends = ([name for name in dated if words(name) & marks] for marks in (v.START, v.END))
    # Finer units come first: a week label beside a date only repeats it.
    dated.sort(key=lambda name: not _has_single_dates(table, name))
    candidates = [starts + ends] if len(starts) == len(ends) == 1 and starts != ends else []
    candidates += [[name] for name in dated if not (candidates and name in candidates[0])]
    bounds = [table.find("start"), table.find("end")]
    for unit in ("day", "week") if "year" not in parts else ():
        marked = [name for marks in (v.START, v.END) for name in parts.get(unit, []) if words(name) & marks]
        bounds = list(marked) if len(set(marked)) == 2 else bounds
    if not dated and all(name and mostly(is_numeric_time, table.columns[name]) for name in bounds):
        candidates.append([name for name in bounds if name])
    for units in (
        "year month day",
        "year week",
        "year month",
        "year quarter",
        "day",
        "week",
        "time",
        "month",
        "year",
    ):
        if all(unit in parts for unit in units.split()):
            weekly = "week" in units
            candidates.append(
                [min(parts[unit], key=partial(_time_part_rank, weekly=weekly)) for unit in units.split()]
            )
    return candidates


def _time_part_rank(name: str, *, weekly: bool) -> tuple[bool, bool, int]:
    """Return a sort key for the columns that could give one part of the time; the lowest is best.

    For example, "Week" comes before a count that is headed "Current week".
    """
    # With both a calendar year and an epidemiological one, weeks belong to the second.
    epidemiological = bool(re.search("epi|iso|mmwr", folded(name)))
    return bool(words(name) & v.SEASON), epidemiological != weekly, len(words(name) - v.TIME)


def _has_single_dates(table: Table, name: str) -> bool:
    def is_day(cell: str) -> bool:
        parts = parse_date_parts(cell)
        return parts.is_date if parts else bool(re.fullmatch(r"\d{5}|\d{8,}", cell))

    return mostly(is_day, table.columns[name])


def _has_dated_times(table: Table, name: str) -> bool:
    return mostly(lambda cell: is_dated(cell) or _is_coded_date(cell), table.columns[name])


def _distinct_rows(table: Table, names: list[str]) -> int:
    return len(set(zip(*(table.columns[name] for name in names), strict=True)))


def choose_time(table: Table, context: ReaderContext) -> list[str]:
    """Return the time columns that `--time` names, or else those that fit best, or else an empty list."""
    requested = context.options.time
    if requested:
        if isinstance(requested, str):
            requested = [requested] if table.find(requested) else requested.split(",")
        return [table.require(name.strip(), "--time", context) for name in requested]
    candidates = time_candidates(table)
    if not candidates:
        return _unnamed_time(table, context)
    # Each issue of a report, dated "as of" some day, may give several weeks.
    candidates = [
        names
        for names in candidates
        if not v.is_revision(names[0])
        or all(
            v.is_revision(other[0]) or _distinct_rows(table, names + other) == _distinct_rows(table, names)
            for other in candidates
        )
    ]
    event_times = [names for names in candidates if not words(names[0]) & v.BOOKKEEPING]
    if any(_distinct_rows(table, names) > 1 for names in event_times):
        candidates = event_times
    # Beside real dates, a lone column of numbers headed "days" or "T" is a duration or a count of tests.
    dated = [names for names in candidates if len(names) > 1 or _has_dated_times(table, names[0])]
    if any(_distinct_rows(table, names) > 1 for names in dated):
        candidates = dated
    distinct_counts = [_distinct_rows(table, names) for names in candidates]
    # A column that never changes is the date of the download, not of the cases.
    date_columns = [
        names[0]
        for names, distinct in zip(candidates, distinct_counts, strict=True)
        if len(names) == 1 and distinct > 1 and _has_single_dates(table, names[0])
    ]
    # Totals and footnotes add a few distinct cells to some columns, which must not decide the matter.
    best = next(
        names
        for names, distinct in zip(candidates, distinct_counts, strict=True)
        if distinct >= 0.7 * max(distinct_counts)
    )
    if len(date_columns) > 1 and (best[0] in date_columns or context.options.linelist):
        plain = [name for name in date_columns if folded(name) in v.DATE]
        if len(plain) != 1 or context.options.linelist:
            raise context.error(
                f"several columns hold dates: {listed(map(quoted, date_columns))}. Choose one with --time."
            )
        return plain
    return best


def _unnamed_time(table: Table, context: ReaderContext) -> list[str]:
    """Return the time column of a table with no recognisable one, or an empty list.

    A leading column of evenly spaced numbers is taken as the time.
    """
    names = [name for name in table.columns if name not in named_counts(table, context)]
    named = [name for name in names if words(name) & v.TIME and not words(name) & v.CASES]
    if named and not mostly(is_count, table.columns[named[0]]):
        return named[:1]  # Its cells cannot be read, and the error should say which.
    if len(table.columns) < 2 or context.options.linelist:
        return []
    for name in names[:2][:: -1 if _is_index(table, names[0]) else 1]:
        numbers = sorted({n for cell in table.columns[name] if (n := plain_number(cell)) is not None})
        steps = np.diff(numbers)
        even = len(steps) > 1 and len(numbers) * 1.2 > len(table) and np.mean(steps < 1.1 * steps.min()) > 0.7
        last = name == list(table.columns)[-1]
        if even and not last and not (words(name) & v.CASES or is_descriptive(name)):
            return [name]
    return []


def _is_time_column(table: Table, name: str) -> bool:
    """Return whether a candidate time column really holds times.

    A header can mislead: "Long An" contains a word for year, but heads the cases of a province.
    """
    cells = table.columns[name]
    if words(name) & (v.TIME - v.AMBIGUOUS_TIME) or mostly(lambda c: is_time(c) or is_year(c), cells):
        return True
    if words(name) & v.DATE and mostly(_is_coded_date, cells):
        return True
    steps = np.abs(np.diff([n for cell in cells[:500] if (n := plain_number(cell)) is not None]))
    return len(steps) > 0 and (steps == 1).mean() > 0.8


def count_candidates(table: Table, time: list[str]) -> list[str]:
    """Return the numeric columns that are not times, attributes or row numbers."""
    taken = {
        *time,
        *(name for names in time_candidates(table) for name in names if _is_time_column(table, name)),
    }
    return [
        name
        for name, cells in table.columns.items()
        if name not in taken
        and not _is_index(table, name)
        and not is_descriptive(name)
        # A column of cases remains a candidate even if unreadable, so that deaths are not read instead.
        and (mostly(lambda cell: is_count(cell) or is_withheld(cell), cells) or folded(name) in v.CASES)
    ]


def asked_counts(context: ReaderContext, exists: Callable[[str], object]) -> list[str]:
    """Return the names in `--count`, split at commas unless `exists` accepts a name as it is written."""
    return [
        part.strip()
        for name in context.options.counts
        for part in ([name] if exists(name) else name.split(","))
    ]


def named_counts(table: Table, context: ReaderContext) -> list[str]:
    """Return the columns of the table that `--count` names, ignoring names that it does not have."""
    return list(filter(None, map(table.find, filter(None, asked_counts(context, table.find)))))


def choose_counts(table: Table, time: list[str], context: ReaderContext) -> list[str]:
    """Return the count columns that `--count` names, or else the one that fits best."""
    names = [table.require(name, "--count", context) for name in asked_counts(context, table.find)]
    for name in names:
        if name in time:
            raise context.error(
                f"{quoted(name)} cannot be both the time and the count. Give --time and --count."
            )
        if names.count(name) > 1:
            raise context.error(f"--count names {quoted(name)} twice. Name each column once.")
    if names:
        return names
    filters = {table.find(column) for column in context.options.where or {}}
    candidates = [name for name in count_candidates(table, time) if name not in filters]
    if not candidates and not context.counts:
        candidates = [name for name in table.columns if words(name) & v.POPULATION]
    return [likeliest_count(table, candidates, context)]


def likeliest_count(table: Table, candidates: list[str], context: ReaderContext) -> str:
    """Return the candidate whose header most clearly names new cases. A tie raises an `InputError`."""
    if not candidates:
        empty = [name for name, cells in table.columns.items() if not map_cells(has_value, cells).any()]
        cause = f"There are no values in {listed(map(quoted, empty))}. " if empty else ""
        raise context.error(
            f"found no column of counts among {listed(map(quoted, table.columns), 20)}. {cause}"
            "Name the counts with --count or, if each row is one case, use --linelist."
        )
    remaining = candidates
    if context.counts and len(remaining) > 1:
        header_words = {name: words(name) | words(table.tags.get(name, "")) for name in remaining}
        counts = [name for name in remaining if not (header_words[name] & v.OUTCOME or mentions_rate(name))]
        derived = {
            n
            for n in counts
            if header_words[n] & v.DERIVED or (header_words[n] & v.CASES and header_words[n] & v.ESTIMATE)
        }
        counts = [name for name in counts if name not in derived] or counts
        # "Total" beside columns of places is a choice for the user to make; "value" is not.
        generic = [name for name in counts if header_words[name] <= v.AMOUNT - {"total"}]
        remaining = (
            [name for name in counts if header_words[name] & v.CASES] or generic or counts or remaining
        )
        cumulative = {name for name in remaining if header_words[name] & v.CUMULATIVE}
        if any(header_words[name] & v.NEW for name in remaining):
            cumulative |= {name for name in remaining if header_words[name] & {"tot", "total", "totale"}}
        remaining = [
            name for name in remaining if (name in cumulative) == context.options.cumulative
        ] or remaining
    if len(remaining) > 1:
        raise context.error(
            f"several columns could be the counts: {listed(map(quoted, remaining), 20)}. "
            "Choose one with --count, or name several separated by commas to add them up."
            + " If each row is one case, use --linelist."
            * (table.source_columns is None)
        )
    if others := [name for name in candidates if name != remaining[0]]:
        context.notes.append(f"Did not use {listed(map(quoted, others))}; --count chooses another column.")
    return remaining[0]
