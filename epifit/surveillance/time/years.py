"""Times that are written without a year take it from `--year` or from the title of the table."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance import calendars
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import first_year, is_time, lacks_year, parse_stamp, split_span
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.layout.columns import mostly, unit_of
from epifit.surveillance.layout.table import Cells, Table, each
from epifit.surveillance.reading import Reading, quoted

_IN_A_YEAR = {"week": 53, "month": 12, "quarter": 4}
_YEAR = r"(?<![\d.,])(?:1[5-9]|2[01])\d\d(?![\d]|[.,]\d)"
_SEASON = re.compile(rf"{_YEAR} ?[-/–] ?(?:\d{{4}}|\d\d)(?![\d/.-])")
_FULL_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}"
    r"|\b\d\d?\.? (?:de )?[^\W\d]{3,}\.?,? (?:de )?\d{4}|[^\W\d]{3,}\.? \d\d?, \d{4}"
)
# Words of a line that dates the document, and not the cases.
_ABOUT_THE_FILE = (
    v.BOOKKEEPING
    | v.POPULATION
    | {
        *("issued", "printed", "generated", "accessed", "revised", "copyright", "census"),
        *("source", "fuente", "fonte", "quelle", "stand", "erstellt", "actualizado", "atualizado"),
    }
)
_OF_THE_CALENDAR = (
    v.MMWR
    | {"epi", "epiweek", "epiwk", "ew", "epidemiological", "epidemiologique", "iso", "isoweek", "calendar"}
    | {"kw", "kalenderwoche", "meldewoche"}
)
_OF_THE_OUTBREAK = frozenset({"since", "after", "study", "outbreak", "absweek", "abs", "relative", "elapsed"})


def with_years(
    table: Table, time: list[str], counts: list[str], reading: Reading
) -> tuple[Table, list[str], int | None]:
    """The table and its time columns with years added where they lack them, and the first year added."""
    given = reading.options.year
    unit = _yearless_unit(table, time[0], reading) if len(time) == 1 else None
    if unit is None:
        if given is not None:
            raise reading.error(
                f"--year is for weeks, months or dates that are written without a year, which those in "
                f"{listed(map(quoted, time))} are not. Leave out --year."
            )
        return table, time, None
    (name,) = time
    cells = table.columns[name]
    # The rows that --where left out may begin earlier, and so show where New Year falls.
    others = (table.whole or table).columns.get(name, cells)
    places = _places_in_year(pd.unique(others), unit, reading)
    year, is_season = (given, True) if given else _from_title(table, name, counts, unit, places, reading)
    if year is None:
        return table, time, None
    later = _after_new_year(places, unit, name, reading)
    if given and not later and any((split_span(f"{cell} 2000") or ("",))[0].count("1999") for cell in places):
        later = set(places)  # The first range begins in the year given, and ends in the next.
    if later and not is_season:
        raise reading.error(
            f"the times in {quoted(name)} run over New Year, and the file names only {year}. "
            f"Give the year of the earliest: --year {year} or --year {year - 1}."
        )
    source = "as --year gives" if given else "which the file names; --year changes this"
    years = f"{year} and {year + 1}" if later else year
    reading.notes.append(f"The times have no year, and were placed in {years}, {source}.")
    if unit == "date":
        dated = each(lambda c: f"{c} {year + (c in later)}" if c in places else c, cells, object)
        return replace(table, columns={**table.columns, name: dated}), time, year
    added = f"year of {name}"
    columns = {**table.columns, added: each(lambda cell: str(year + (cell in later)), cells, object)}
    return replace(table, columns=columns), [added, name], year


def _yearless_unit(table: Table, name: str, reading: Reading) -> str | None:
    """Week, month, quarter or date, if that is what a column gives without years."""
    cells = table.columns[name]
    if mostly(lacks_year, cells):
        return None if _are_months(cells) else "date"
    unit = unit_of(name, cells) or reading.options.period
    most = _IN_A_YEAR.get(unit or "", 0)
    return unit if most and mostly(lambda cell: 0 <= _number(cell) <= most, cells) else None


def _are_months(cells: Cells) -> bool:
    """Whether Jan-23 and Feb-23 are months of 2023, and not days."""
    stamps = [stamp for cell in pd.unique(cells) if (stamp := parse_stamp(cell)) and stamp.year is not None]
    months = np.array([12 * (stamp.year or 0) + stamp.first for stamp in stamps])
    return len(months) > 1 and calendars.regularity(calendars.month_start(months), "month") >= 0.5


def _number(cell: str) -> float:
    """The 5 of ``5``, ``Week 5`` or ``May``; NaN for any other cell."""
    stamp = parse_stamp(cell)
    number = (stamp.first if stamp.year is None else None) if stamp else plain_number(cell.rstrip("*†"))
    return np.nan if number is None else number


def _places_in_year(cells: Cells, unit: str, reading: Reading) -> dict[str, float]:
    """For each time, in the file's order, its week, month or quarter. That of a date is its month."""
    if unit != "date":
        return {cell: number for cell in cells if np.isfinite(number := _number(cell))}
    # Where a range runs over New Year, a year written after it is that of its end.
    stamps: dict[str, Any] = {
        cell: parse_stamp((split_span(f"{cell} 2000") or (f"{cell} 2000",))[-1])
        for cell in cells
        if lacks_year(cell)
    }
    day_first = reading.options.day_first
    if day_first is None:
        pairs = [(stamp.first, stamp.second) for stamp in stamps.values() if stamp.kind == "unordered"]
        firsts, seconds = {pair[0] for pair in pairs}, {pair[1] for pair in pairs}
        day_first = (max(firsts, default=0) > 12, len(firsts)) > (max(seconds, default=0) > 12, len(seconds))
    return {c: s.second if day_first and s.kind == "unordered" else s.first for c, s in stamps.items()}


def _after_new_year(places: dict[str, float], unit: str, name: str, reading: Reading) -> set[str]:
    """The times that belong to the second year, where the order of the rows shows a New Year."""
    cells, numbers = list(places), np.array(list(places.values()))
    half = _IN_A_YEAR.get(unit, 12) / 2
    for order in (1, -1):
        steps = np.diff(numbers[::order])
        turns = np.flatnonzero(steps < 0)
        closes = numbers[::order][-1] < numbers[::order][0] + (unit == "date")
        if len(turns) == 1 and steps[turns[0]] < -half and closes and steps.max() <= half:
            return set(cells[::order][turns[0] + 1 :])
    # A year with cases only at its start and its end looks like a winter whose rows were sorted by number.
    if np.diff(np.unique(numbers)).max(initial=0) > half:
        raise reading.error(
            f"the times in {quoted(name)} may run over New Year, but the order of the rows does not show it. "
            "Put them in order of time, or add a column of years."
        )
    return set()


def _from_title(
    table: Table, name: str, counts: list[str], unit: str, places: dict[str, float], reading: Reading
) -> tuple[int | None, bool]:
    """The year that the title or the header names, if it leaves no doubt; and whether it opens a season."""
    # A column that is headed "Cases 2022" holds that year, whichever the title names.
    headers = [header for header in (name, *counts) if re.search(_YEAR, header)]
    lines = [
        _without_lone_date(line)
        for line in headers or table.title
        if not words(line) & _ABOUT_THE_FILE and "©" not in line
    ]
    lines = [line for line in lines if re.search(_YEAR, line)]
    seasons = {year for line in lines for text in _SEASON.findall(line) if (year := first_year(text))}
    years = {int(year) for line in lines for year in re.findall(_YEAR, line)}
    said = words(name) | words(next(iter(places), ""))
    if not years or (unit == "week" and (said & _OF_THE_OUTBREAK or not _within_a_year(places))):
        return None, False
    year, told = min(years), said.union(*map(words, table.title))
    if len(seasons) == 1 and years <= {year, year + 1}:
        # Times that do not run over New Year could belong to either year of the season.
        if _after_new_year(places, unit, name, reading):
            return year, True
    elif len(years) == 1:
        # Weeks from 1 under "Cholera outbreak, 2023" may be counted from the start of the outbreak.
        stated = told & (_OF_THE_CALENDAR | v.YEAR | {"period", "periode", "periodo"}) or str(year) in lines
        routine = told & {"weekly", "hebdomadaire", "semanal", "surveillance"} and not told & _OF_THE_OUTBREAK
        whole_year = max(places.values()) >= 52
        if unit != "week" or stated or routine or min(places.values()) > 1 or whole_year:
            return year, False
    if unit == "week":
        reading.warnings.append(
            f"Read the weeks as an undated series, though the file names {listed(sorted(years))}. "
            f"If they are calendar weeks, give the year of the first, as in --year {year}."
        )
    return None, False


def _without_lone_date(line: str) -> str:
    """One date in a title may be the day of its issue, where two are the span of its cases."""
    dates = [date for date in _FULL_DATE.findall(line) if is_time(date)]
    return line.replace(dates[0], "") if len(dates) == 1 else line


def _within_a_year(places: dict[str, float]) -> bool:
    return all(1 <= number <= _IN_A_YEAR["week"] for number in places.values())
