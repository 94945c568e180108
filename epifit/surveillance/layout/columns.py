"""Decide which columns hold the time and the count."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import first_year, is_dated, is_time, is_year, parse_stamp
from epifit.surveillance.cells.numbers import is_count, is_withheld, plain_number
from epifit.surveillance.cells.vocabulary import folded, has_value, is_descriptive, names_rate, words
from epifit.surveillance.layout.table import Cells, Table
from epifit.surveillance.reading import Reading, quoted

_UNITS = {"week": v.WEEK, "month": v.MONTH, "quarter": v.QUARTER, "day": v.DAY, "year": v.YEAR}


def mostly(test: Callable[[str], object], cells: Cells) -> bool:
    """Whether at least half of a column's filled cells pass, judged on a sample from top to bottom."""
    filled = [c for c in cells[:: max(1, len(cells) // 500)] if has_value(c)]
    filled = filled or [c for c in pd.unique(cells)[:500] if has_value(c)]
    return bool(filled) and 2 * sum(bool(test(cell)) for cell in filled) >= len(filled)


def unit_of(name: str, cells: Cells) -> str | None:
    """Week, month, quarter, day or year, if the cells or else the header say which."""
    kinds = {stamp.kind for cell in cells[:20] if (stamp := parse_stamp(cell))}
    found = [unit for unit in _UNITS if unit in kinds] or [
        u for u, said in _UNITS.items() if words(name) & said
    ]
    if not found and words(name) & v.SEASON and mostly(lambda cell: is_year(cell) or first_year(cell), cells):
        return "year"
    if {"day", "week"} <= set(found):
        return None  # The day of the week.
    return "day" if {"day", "month"} <= set(found) else found[0] if found else None


def is_numeric_time(cell: str) -> bool:
    """Whether a cell could be a time, given a header that says so."""
    return plain_number(cell) is not None or is_time(cell)


def _is_coded_date(cell: str) -> bool:
    number = plain_number(cell)
    return number is not None and (number >= 10_000 or (1500 < number < 2200 and not number.is_integer()))


def _is_index(table: Table, name: str) -> bool:
    """Whether a column numbers the rows. Further right, "No." or "x" may as well head the counts."""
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
    """Each column or set of columns that could give the time, the most explicit first."""
    dated = []
    parts: dict[str, list[str]] = {}
    for name, cells in table.columns.items():
        said = words(name) | words(table.tags.get(name, ""))
        counted = said & (v.OUTCOME | v.CASES | v.DERIVED | v.AMOUNT - {"number", "n"})
        # The code in ISO_WEEK or "Month Code" is the time itself.
        timely = said & v.TIME and not counted and (said & {"iso", "code"} or not is_descriptive(name))
        if said & v.SEASON and not said & v.TIME:
            if mostly(is_year, cells):
                parts.setdefault("year", []).append(name)
        elif mostly(is_dated, cells) or (timely and mostly(_is_coded_date, cells)):
            dated.append(name)
        elif mostly(is_numeric_time if timely else is_time, cells):
            unit = unit_of(name, cells) or ("" if said & v.WEEK else "time")
            parts.setdefault("year" if unit == "time" and mostly(is_year, cells) else unit, []).append(name)
    # Beside a year and a month, a number headed "Date" is the day.
    if {"year", "month"} <= set(parts) and (days := [n for n in parts.get("time", []) if words(n) & v.DATE]):
        parts.setdefault("day", days)
    starts, ends = ([name for name in dated if words(name) & marks] for marks in (v.START, v.END))
    # Finer units come first: a week label beside a date only repeats it.
    dated.sort(key=lambda name: not _holds_days(table, name))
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
                [min(parts[unit], key=partial(_doubt, weekly=weekly)) for unit in units.split()]
            )
    return candidates


def _doubt(name: str, *, weekly: bool) -> tuple[bool, bool, int]:
    """Ranks columns for one part of the time, so that "Week" comes before a count headed "Current week"."""
    # With both a calendar year and an epidemiological one, weeks belong to the second.
    epidemiological = bool(re.search("epi|iso|mmwr", folded(name)))
    return bool(words(name) & v.SEASON), epidemiological != weekly, len(words(name) - v.TIME)


def _holds_days(table: Table, name: str) -> bool:
    def is_day(cell: str) -> bool:
        stamp = parse_stamp(cell)
        return stamp.kind in ("date", "unordered") if stamp else bool(re.fullmatch(r"\d{5}|\d{8,}", cell))

    return mostly(is_day, table.columns[name])


def _holds_dates(table: Table, name: str) -> bool:
    return mostly(lambda cell: is_dated(cell) or _is_coded_date(cell), table.columns[name])


def _variety(table: Table, names: list[str]) -> int:
    return len(set(zip(*(table.columns[name] for name in names), strict=True)))


def choose_time(table: Table, reading: Reading) -> list[str]:
    """The time columns: those asked for, else the only ones that fit. Empty if there are none."""
    asked = reading.options.time
    if asked:
        if isinstance(asked, str):
            asked = [asked] if table.find(asked) else asked.split(",")
        return [table.require(name.strip(), "--time", reading) for name in asked]
    candidates = time_candidates(table)
    if not candidates:
        return _unnamed_time(table, reading)
    # Each issue of a report, dated "as of" some day, may give several weeks.
    candidates = [
        names
        for names in candidates
        if not v.is_revision(names[0])
        or all(
            v.is_revision(other[0]) or _variety(table, names + other) == _variety(table, names)
            for other in candidates
        )
    ]
    proper = [names for names in candidates if not words(names[0]) & v.BOOKKEEPING]
    if any(_variety(table, names) > 1 for names in proper):
        candidates = proper
    # Beside real dates, a lone column of numbers headed "days" or "T" is a duration or a count of tests.
    dated = [names for names in candidates if len(names) > 1 or _holds_dates(table, names[0])]
    if any(_variety(table, names) > 1 for names in dated):
        candidates = dated
    variety = [_variety(table, names) for names in candidates]
    # A column that never changes is the date of the download, not of the cases.
    rivals = [
        names[0]
        for names, distinct in zip(candidates, variety, strict=True)
        if len(names) == 1 and distinct > 1 and _holds_days(table, names[0])
    ]
    # Totals and footnotes add a few distinct cells to some columns, which must not decide the matter.
    best = next(
        names for names, distinct in zip(candidates, variety, strict=True) if distinct >= 0.7 * max(variety)
    )
    if len(rivals) > 1 and (best[0] in rivals or reading.options.linelist):
        plain = [name for name in rivals if folded(name) in v.DATE]
        if len(plain) != 1 or reading.options.linelist:
            raise reading.error(
                f"several columns hold dates: {listed(map(quoted, rivals))}. Choose one with --time."
            )
        return plain
    return best


def _unnamed_time(table: Table, reading: Reading) -> list[str]:
    """With no helpful header, a first column of evenly spaced numbers is the time."""
    names = [name for name in table.columns if name not in named_counts(table, reading)]
    named = [name for name in names if words(name) & v.TIME and not words(name) & v.CASES]
    if named and not mostly(is_count, table.columns[named[0]]):
        return named[:1]  # Its cells cannot be read, and the error should say which.
    if len(table.columns) < 2 or reading.options.linelist:
        return []
    for name in names[:2][:: -1 if _is_index(table, names[0]) else 1]:
        numbers = sorted({n for cell in table.columns[name] if (n := plain_number(cell)) is not None})
        steps = np.diff(numbers)
        even = len(steps) > 1 and len(numbers) * 1.2 > len(table) and np.mean(steps < 1.1 * steps.min()) > 0.7
        last = name == list(table.columns)[-1]
        if even and not last and not (words(name) & v.CASES or is_descriptive(name)):
            return [name]
    return []


def _keeps_time(table: Table, name: str) -> bool:
    """Whether a spare column that might give the time does, rather than counting cases in Long An."""
    cells = table.columns[name]
    if words(name) & (v.TIME - v.DOUBTFUL_TIME) or mostly(lambda c: is_time(c) or is_year(c), cells):
        return True
    if words(name) & v.DATE and mostly(_is_coded_date, cells):
        return True
    steps = np.abs(np.diff([n for cell in cells[:500] if (n := plain_number(cell)) is not None]))
    return len(steps) > 0 and (steps == 1).mean() > 0.8


def count_candidates(table: Table, time: list[str]) -> list[str]:
    """The columns that could hold counts: numbers that are not times, labels or row numbers."""
    taken = {*time, *(name for names in time_candidates(table) for name in names if _keeps_time(table, name))}
    return [
        name
        for name, cells in table.columns.items()
        if name not in taken
        and not _is_index(table, name)
        and not is_descriptive(name)
        # A column of cases stays in the running even when unreadable, lest deaths be read in its place.
        and (mostly(lambda cell: is_count(cell) or is_withheld(cell), cells) or folded(name) in v.CASES)
    ]


def asked_counts(reading: Reading, exists: Callable[[str], object]) -> list[str]:
    """The names that `--count` gives. Commas part them, unless a name `exists` as it is written."""
    return [
        part.strip()
        for name in reading.options.counts
        for part in ([name] if exists(name) else name.split(","))
    ]


def named_counts(table: Table, reading: Reading) -> list[str]:
    """The columns of the table that `--count` names."""
    return list(filter(None, map(table.find, filter(None, asked_counts(reading, table.find)))))


def choose_counts(table: Table, time: list[str], reading: Reading) -> list[str]:
    """The count columns: those asked for, else the only one that fits."""
    names = [table.require(name, "--count", reading) for name in asked_counts(reading, table.find)]
    for name in names:
        if name in time:
            raise reading.error(
                f"{quoted(name)} cannot be both the time and the count. Give --time and --count."
            )
        if names.count(name) > 1:
            raise reading.error(f"--count names {quoted(name)} twice. Name each column once.")
    if names:
        return names
    filters = {table.find(column) for column in reading.options.where or {}}
    candidates = [name for name in count_candidates(table, time) if name not in filters]
    if not candidates and not reading.counts:
        candidates = [name for name in table.columns if words(name) & v.POPULATION]
    return [likeliest_count(table, candidates, reading)]


def likeliest_count(table: Table, candidates: list[str], reading: Reading) -> str:
    """The one of these columns whose header speaks most plainly of new cases."""
    if not candidates:
        raise reading.error(
            f"found no column of counts among {listed(map(quoted, table.columns), 20)}. "
            "Name it with --count or, if each row is one case, use --linelist."
        )
    left = candidates
    if reading.counts and len(left) > 1:
        said = {name: words(name) | words(table.tags.get(name, "")) for name in left}
        counts = [name for name in left if not (said[name] & v.OUTCOME or names_rate(name))]
        derived = {n for n in counts if said[n] & v.DERIVED or (said[n] & v.CASES and said[n] & v.ESTIMATE)}
        counts = [name for name in counts if name not in derived] or counts
        # "Total" beside columns of places is a choice for the user to make; "value" is not.
        generic = [name for name in counts if said[name] <= v.AMOUNT - {"total"}]
        left = [name for name in counts if said[name] & v.CASES] or generic or counts or left
        running = {name for name in left if said[name] & v.CUMULATIVE}
        if any(said[name] & v.NEW for name in left):
            running |= {name for name in left if said[name] & {"tot", "total", "totale"}}
        left = [name for name in left if (name in running) == reading.options.cumulative] or left
    if len(left) > 1:
        raise reading.error(
            f"several columns could be the counts: {listed(map(quoted, left), 20)}. "
            "Choose one with --count, or name several with commas between to add them up."
            + " If each row is one case, use --linelist."
            * (table.headings is None)
        )
    if others := [name for name in candidates if name != left[0]]:
        reading.notes.append(f"Did not use {listed(map(quoted, others))}; --count chooses another column.")
    return left[0]
