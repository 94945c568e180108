"""Supply the year of times that are written without one, from `--year` or from the table's title."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance import calendars
from epifit.surveillance.array_types import Cells
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import (
    is_time,
    lacks_year,
    parse_date_parts,
    season_start_year,
    split_span,
)
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.columns import unit_of
from epifit.surveillance.layout.table import Table, map_cells, mostly
from epifit.surveillance.messages import quoted

_PER_YEAR = {"week": 53, "month": 12, "quarter": 4}
_YEAR = r"(?<![\d.,])(?:1[5-9]|2[01])\d\d(?![\d]|[.,]\d)"
_SEASON = re.compile(rf"{_YEAR} ?[-/–] ?(?:\d{{4}}|\d\d)(?![\d/.-])")
_FULL_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}"
    r"|\b\d\d?\.? (?:de )?[^\W\d]{3,}\.?,? (?:de )?\d{4}|[^\W\d]{3,}\.? \d\d?, \d{4}"
)
# Words of a line that dates the document, and not the cases.
_PUBLICATION_WORDS = (
    v.BOOKKEEPING
    | v.POPULATION
    | {
        *("issued", "printed", "generated", "accessed", "revised", "copyright", "census"),
        *("source", "fuente", "fonte", "quelle", "stand", "erstellt", "actualizado", "atualizado"),
    }
)
_CALENDAR_WORDS = (
    v.MMWR
    | {"epi", "epiweek", "epiwk", "ew", "epidemiological", "epidemiologique", "iso", "isoweek", "calendar"}
    | {"kw", "kalenderwoche", "meldewoche"}
)
_OUTBREAK_WORDS = frozenset({"since", "after", "study", "outbreak", "absweek", "abs", "relative", "elapsed"})


def add_missing_years(
    table: Table, time: list[str], counts: list[str], context: ReaderContext
) -> tuple[Table, list[str], int | None]:
    """Return the table with years added, its time columns, and the first year added (None if none was)."""
    given = context.options.year
    unit = _yearless_unit(table, time[0], context) if len(time) == 1 else None
    if unit is None:
        if given is not None:
            raise context.error(
                f"--year is for weeks, months or dates that are written without a year, which those in "
                f"{listed(map(quoted, time))} are not. Leave out --year."
            )
        return table, time, None
    (name,) = time
    cells = table.columns[name]
    # The rows that --where left out may begin earlier, and so show where New Year falls.
    others = (table.unfiltered or table).columns.get(name, cells)
    positions = _positions_in_year(pd.unique(others), unit, context)
    year, is_season = (given, True) if given else _from_title(table, name, counts, unit, positions, context)
    if year is None:
        return table, time, None
    later = _after_new_year(positions, unit, name, context)
    if (
        given
        and not later
        and any((split_span(f"{cell} 2000") or ("",))[0].count("1999") for cell in positions)
    ):
        later = set(positions)  # The first range begins in the year given, and ends in the next.
    if later and not is_season:
        raise context.error(
            f"the times in {quoted(name)} run over New Year, and the file names only {year}. "
            f"Give the year of the earliest: --year {year} or --year {year - 1}."
        )
    source = "as --year gives" if given else "which the file names; --year changes this"
    years = f"{year} and {year + 1}" if later else year
    context.notes.append(f"The times have no year, and were placed in {years}, {source}.")
    if unit == "date":
        dated = map_cells(lambda c: f"{c} {year + (c in later)}" if c in positions else c, cells, object)
        return replace(table, columns={**table.columns, name: dated}), time, year
    added = f"year of {name}"
    columns = {**table.columns, added: map_cells(lambda cell: str(year + (cell in later)), cells, object)}
    return replace(table, columns=columns), [added, name], year


def _yearless_unit(table: Table, name: str, context: ReaderContext) -> str | None:
    """Return "week", "month", "quarter" or "date" if a column gives those without years; otherwise None."""
    cells = table.columns[name]
    if mostly(lacks_year, cells):
        return None if _are_months(cells) else "date"
    unit = unit_of(name, cells) or context.options.period
    maximum = _PER_YEAR.get(unit or "", 0)
    return unit if maximum and mostly(lambda cell: 0 <= _number(cell) <= maximum, cells) else None


def _are_months(cells: Cells) -> bool:
    """Return whether Jan-23 and Feb-23 are months of 2023, and not days."""
    parsed = [
        parts for cell in pd.unique(cells) if (parts := parse_date_parts(cell)) and parts.year is not None
    ]
    months = np.array([12 * (parts.year or 0) + parts.first for parts in parsed])
    return len(months) > 1 and calendars.regularity(calendars.month_start(months), "month") >= 0.5


def _number(cell: str) -> float:
    """Return the number in a cell like ``5``, ``Week 5`` or ``May``, or NaN for any other cell."""
    parts = parse_date_parts(cell)
    number = (parts.first if parts.year is None else None) if parts else plain_number(cell.rstrip("*†"))
    return np.nan if number is None else number


def _positions_in_year(cells: Cells, unit: str, context: ReaderContext) -> dict[str, float]:
    """Return the week, month or quarter of each cell, in the file's order. For a date, return its month."""
    if unit != "date":
        return {cell: number for cell in cells if np.isfinite(number := _number(cell))}
    # Where a range runs over New Year, a year written after it is that of its end.
    parsed = {
        cell: parts
        for cell in cells
        if lacks_year(cell)
        and (parts := parse_date_parts((split_span(f"{cell} 2000") or (f"{cell} 2000",))[-1]))
    }
    day_first = context.options.day_first
    if day_first is None:
        pairs = [(parts.first, parts.second) for parts in parsed.values() if parts.kind == "unordered"]
        firsts, seconds = {pair[0] for pair in pairs}, {pair[1] for pair in pairs}
        day_first = (max(firsts, default=0) > 12, len(firsts)) > (max(seconds, default=0) > 12, len(seconds))
    return {c: s.second if day_first and s.kind == "unordered" else s.first for c, s in parsed.items()}


def _after_new_year(positions: dict[str, float], unit: str, name: str, context: ReaderContext) -> set[str]:
    """Return the cells that belong to the second year, if the order of the rows shows a New Year."""
    cells, numbers = list(positions), np.array(list(positions.values()))
    half = _PER_YEAR.get(unit, 12) / 2
    for order in (1, -1):
        steps = np.diff(numbers[::order])
        wraps = np.flatnonzero(steps < 0)
        within_a_year = numbers[::order][-1] < numbers[::order][0] + (unit == "date")
        if len(wraps) == 1 and steps[wraps[0]] < -half and within_a_year and steps.max() <= half:
            return set(cells[::order][wraps[0] + 1 :])
    # A year with cases only at its start and its end looks like a winter whose rows were sorted by number.
    if np.diff(np.unique(numbers)).max(initial=0) > half:
        raise context.error(
            f"the times in {quoted(name)} may run over New Year, but the order of the rows does not show it. "
            "Put them in order of time, or add a column of years."
        )
    return set()


def _from_title(
    table: Table, name: str, counts: list[str], unit: str, positions: dict[str, float], context: ReaderContext
) -> tuple[int | None, bool]:
    """Return the year in the title or a header (None if unclear), and whether it starts a season."""
    # A column that is headed "Cases 2022" holds that year, whichever the title names.
    headers = [header for header in (name, *counts) if re.search(_YEAR, header)]
    lines = [
        _without_lone_date(line)
        for line in headers or table.title
        if not words(line) & _PUBLICATION_WORDS and "©" not in line
    ]
    lines = [line for line in lines if re.search(_YEAR, line)]
    seasons = {year for line in lines for text in _SEASON.findall(line) if (year := season_start_year(text))}
    years = {int(year) for line in lines for year in re.findall(_YEAR, line)}
    header_words = words(name) | words(next(iter(positions), ""))
    if not years or (unit == "week" and (header_words & _OUTBREAK_WORDS or not _within_a_year(positions))):
        return None, False
    year, all_words = min(years), header_words.union(*map(words, table.title))
    if len(seasons) == 1 and years <= {year, year + 1}:
        # Times that do not run over New Year could belong to either year of the season.
        if _after_new_year(positions, unit, name, context):
            return year, True
    elif len(years) == 1:
        # Weeks from 1 under "Cholera outbreak, 2023" may be counted from the start of the outbreak.
        stated = (
            all_words & (_CALENDAR_WORDS | v.YEAR | {"period", "periode", "periodo"}) or str(year) in lines
        )
        routine = (
            all_words & {"weekly", "hebdomadaire", "semanal", "surveillance"}
            and not all_words & _OUTBREAK_WORDS
        )
        whole_year = max(positions.values()) >= 52
        if unit != "week" or stated or routine or min(positions.values()) > 1 or whole_year:
            return year, False
    if unit == "week":
        context.warnings.append(
            f"Read the weeks as an undated series, though the file names {listed(sorted(years))}. "
            f"If they are calendar weeks, give the year of the first, as in --year {year}."
        )
    return None, False


def _without_lone_date(line: str) -> str:
    """Return a line of the title without its date, if it has only one.

    A single date may be the day of publication, whereas two give the span of the cases.
    """
    dates = [date for date in _FULL_DATE.findall(line) if is_time(date)]
    return line.replace(dates[0], "") if len(dates) == 1 else line


def _within_a_year(positions: dict[str, float]) -> bool:
    return all(1 <= number <= _PER_YEAR["week"] for number in positions.values())
