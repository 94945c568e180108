"""Decide which columns hold the time and the count, and turn times-as-columns into rows."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.surveillance import vocabulary as v
from epifit.surveillance.numerals import is_count, plain_number
from epifit.surveillance.reading import Reading, listed, quoted
from epifit.surveillance.stamps import is_dated, is_time, parse_stamp
from epifit.surveillance.table import Cells, Table, each, numbered_run
from epifit.surveillance.vocabulary import folded, is_empty, is_total, is_unknown, names_rate, words

_UNITS = {"week": v.WEEK, "month": v.MONTH, "quarter": v.QUARTER, "day": v.DAY, "year": v.YEAR}


def mostly(test: Callable[[str], object], cells: Cells) -> bool:
    """Whether at least half of a column's filled cells pass, judged on a sample from top to bottom."""
    filled = [c for c in cells[:: max(1, len(cells) // 500)] if not (is_empty(c) or is_unknown(c))]
    filled = filled or [c for c in pd.unique(cells)[:500] if not (is_empty(c) or is_unknown(c))]
    return bool(filled) and 2 * sum(bool(test(cell)) for cell in filled) >= len(filled)


def unit_of(name: str, cells: Cells) -> str | None:
    """Week, month, quarter, day or year, if the cells or else the header say which."""
    kinds = {stamp.kind for cell in cells[:20] if (stamp := parse_stamp(cell))}
    found = [unit for unit in _UNITS if unit in kinds] or [
        u for u, said in _UNITS.items() if words(name) & said
    ]
    if {"day", "week"} <= set(found):
        return None  # The day of the week.
    return "day" if {"day", "month"} <= set(found) else found[0] if found else None


def _is_numeric_time(cell: str) -> bool:
    return plain_number(cell) is not None or is_time(cell)


def _is_coded_date(cell: str) -> bool:
    number = plain_number(cell)
    return number is not None and (number >= 10_000 or (1500 < number < 2200 and not number.is_integer()))


def _is_index(table: Table, name: str) -> bool:
    unnamed = re.fullmatch(
        r"column 1|unnamed: ?\d+|\.\.\.1|x|v1|index|_id|row|no\.?|nr\.?|s/n|#", folded(name)
    )
    cells = table.columns[name]
    return bool(unnamed) and mostly(str.isdecimal, cells) and len(set(cells)) * 1.1 > len(cells)


def time_candidates(table: Table) -> list[list[str]]:
    """Each column or set of columns that could give the time, the most explicit first."""
    dated, parts = [], {}
    for name, cells in table.columns.items():
        said = words(name) | words(table.tags.get(name, ""))
        timely = said & v.TIME and not said & (
            v.OUTCOME | v.CASES | v.DESCRIPTIVE | v.AMOUNT - {"number", "n"}
        )
        if mostly(is_dated, cells) or (timely and mostly(_is_coded_date, cells)):
            dated.append(name)
        elif mostly(_is_numeric_time if timely else is_time, cells):
            parts.setdefault(unit_of(name, cells) or ("time" if not said & v.WEEK else ""), []).append(name)
    starts, ends = ([name for name in dated if words(name) & marks] for marks in (v.START, v.END))
    # Finer units come first: a week label beside a date only repeats it.
    dated.sort(key=lambda name: not _holds_days(table, name))
    candidates = [starts + ends] if len(starts) == len(ends) == 1 and starts != ends else []
    candidates += [[name] for name in dated if not (candidates and name in candidates[0])]
    bounds = [table.find("start"), table.find("end")]
    if not dated and all(name and mostly(_is_numeric_time, table.columns[name]) for name in bounds):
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
            # With both a calendar year and an epidemiological one, weeks belong to the second.
            weekly = "week" in units
            candidates.append(
                [min(parts[unit], key=lambda n: _is_epi(n) != weekly) for unit in units.split()]
            )
    return candidates


def _is_epi(name: str) -> bool:
    return bool(re.search("epi|iso|mmwr", folded(name)))


def _holds_days(table: Table, name: str) -> bool:
    def is_day(cell: str) -> bool:
        stamp = parse_stamp(cell)
        return stamp.kind in ("date", "unordered") if stamp else bool(re.fullmatch(r"\d{5}|\d{8,}", cell))

    return mostly(is_day, table.columns[name])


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
    variety = [len(set(zip(*(table.columns[name] for name in names), strict=True))) for names in candidates]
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
    names = [name for name in table.columns if name != table.find(reading.options.count or "")]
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
        if even and not last and not words(name) & (v.CASES | v.DESCRIPTIVE):
            return [name]
    return []


def count_candidates(table: Table, time: list[str]) -> list[str]:
    """The columns that could hold counts: numbers that are not times, labels or row numbers."""
    taken = {*time, *(name for names in time_candidates(table) for name in names)}
    return [
        name
        for name, cells in table.columns.items()
        if name not in taken
        and not _is_index(table, name)
        and not words(name) & v.DESCRIPTIVE
        # A column of cases stays in the running even when unreadable, lest deaths be read in its place.
        and (mostly(is_count, cells) or folded(name) in v.CASES)
    ]


def choose_count(table: Table, time: list[str], reading: Reading) -> str:
    """The count column: the one asked for, else the only one that fits."""
    options = reading.options
    if options.count is not None:
        name = table.require(options.count, "--count", reading)
        if name in time:
            raise reading.error(
                f"{quoted(name)} cannot be both the time and the count. Give --time and --count."
            )
    else:
        filters = {table.find(column) for column in options.where or {}}
        candidates = [name for name in count_candidates(table, time) if name not in filters]
        if not candidates and not reading.counts:
            candidates = [name for name in table.columns if words(name) & v.POPULATION]
        name = _likeliest_count(table, candidates, reading)
    if reading.counts and names_rate(name):
        raise reading.error(
            f"column {quoted(name)} holds a rate, and a fit needs counts. "
            "Name a column of counts with --count, or multiply the rates by the population and round."
        )
    return name


def _likeliest_count(table: Table, candidates: list[str], reading: Reading) -> str:
    if not candidates:
        raise reading.error(
            f"found no column of counts among {listed(map(quoted, table.columns), 20)}. "
            "Name it with --count or, if each row is one case, use --linelist."
        )
    left = candidates
    if reading.counts and len(left) > 1:
        said = {name: words(name) | words(table.tags.get(name, "")) for name in left}
        counts = [name for name in left if not (said[name] & v.OUTCOME or names_rate(name))]
        # "Total" beside columns of places is a choice for the user to make; "value" is not.
        generic = [name for name in counts if said[name] <= v.AMOUNT - {"total"}]
        left = [name for name in counts if said[name] & v.CASES] or generic or counts or left
        running = {name for name in left if said[name] & v.CUMULATIVE}
        if any(said[name] & {"new", "daily", "weekly", "nouveaux", "nuevos", "novos"} for name in left):
            running |= {name for name in left if "total" in said[name]}
        left = [name for name in left if (name in running) == reading.options.cumulative] or left
    if len(left) > 1:
        raise reading.error(
            f"several columns could be the counts: {listed(map(quoted, left), 20)}. "
            "Choose one with --count or, if each row is one case, use --linelist."
        )
    if others := [name for name in candidates if name != left[0]]:
        reading.notes.append(f"Did not use {listed(map(quoted, others))}; --count chooses another column.")
    return left[0]


def time_headers(table: Table, reading: Reading) -> list[str]:
    """The headers that are times, if the table has its times as columns."""
    names = list(table.columns)
    found = [name for name in names if is_time(name)] or [names[i] for i in numbered_run(tuple(names))]
    options = reading.options
    if len(found) < 2 or options.linelist or options.time or table.find(options.count or "") in found:
        return []
    # Columns D1, D2 or S1, S2 beside a column of dates are districts or serotypes.
    beside_dates = any(mostly(is_dated, table.columns[name]) for name in names if name not in set(found))
    return [] if beside_dates and not any(map(is_dated, found)) else found


def times_as_rows(table: Table, headers: list[str], reading: Reading) -> tuple[Table, list[str], str]:
    """One row for each cell under a time header; with the new table's time and count columns."""
    timed = set(headers)
    labels = [name for name in table.columns if name not in timed]
    names = list(table.columns)
    between = names[names.index(headers[0]) : names.index(headers[-1]) + 1]
    if odd := [name for name in between if name not in timed and name[0].isdigit()]:
        raise reading.error(
            f"the header {quoted(odd[0])} stands among times, but is repeated or is not one. Correct it."
        )
    table, count = _rows_of_counts(table, labels, headers, reading)
    time, count = (name if name not in labels else f"{name} (from the columns)" for name in ("time", count))
    columns = {name: np.repeat(table.columns[name], len(headers)) for name in labels}
    columns[time] = np.tile(np.array(headers, dtype=object), len(table))
    columns[count] = np.stack([table.columns[name] for name in headers], axis=1).ravel()
    numbers = np.repeat(table.numbers, len(headers))
    reading.notes.append(f"The columns {quoted(headers[0])} to {quoted(headers[-1])} are the times.")
    # Years down the side and weeks or months along the top, or the other way round.
    years_across = all(re.fullmatch(r"\d{4}", name) for name in headers)
    wanted = ("week", "month", "quarter") if years_across else () if is_dated(headers[0]) else ("year",)
    beside = [
        name
        for name in labels
        if unit_of(name, table.columns[name]) in wanted and mostly(_is_numeric_time, table.columns[name])
    ][:1]
    long = replace(table, columns=columns, numbers=numbers, headings=columns[time], whole=None)
    return long, [time, *beside] if years_across else [*beside, time], count


def _rows_of_counts(
    table: Table, labels: list[str], headers: list[str], reading: Reading
) -> tuple[Table, str]:
    """The rows that hold the series, and what they count."""
    asked = reading.options.count
    for name in labels:
        cells = table.columns[name]
        match = each(lambda cell: folded(cell) == folded(asked) if asked else folded(cell) in v.CASES, cells)
        if match.any() and (asked or reading.counts):
            reading.notes.append(f"Kept the rows labelled {quoted(cells[match][0])}.")
            return table.take(match), cells[match][0]
    if asked:
        raise reading.error(
            f"the times are columns, and no row is labelled {asked!r}. Choose rows with --where."
        )
    if len(table) > 1:
        filled = np.any([each(is_count, table.columns[name]) for name in headers], axis=0)
        # A remark fills its first cell alone, where a place without reports has a short name.
        first = table.columns[next(iter(table.columns))]
        remark = ~filled & each(lambda cell: not cell or len(cell.split()) > 3 or ":" in cell, first)
        total = each(is_total, first)
        drop = remark | total if (filled & ~total).any() else remark
        if drop.any() and not drop.all():
            reading.notes.append(f"Skipped totals and remarks: row {listed(table.numbers[drop])}.")
            table = table.take(~drop)
    return table, "count"
