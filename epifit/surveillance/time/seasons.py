"""Seasons and financial years, whose weeks and months run on over New Year."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import first_year, is_dated, parse_stamp
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.layout.columns import is_numeric_time, mostly, time_candidates, unit_of
from epifit.surveillance.layout.table import Table, each
from epifit.surveillance.reading import Reading, quoted

# No season in use starts before the first of these or after the second.
_OPENINGS = {"week": (21, 40), "month": (4, 10)}


def with_calendar_years(table: Table, reading: Reading) -> Table:
    """The table with each season replaced by the year in which its row's week or month falls."""
    names = [
        n
        for n, cells in table.columns.items()
        if words(n) & (v.SEASON | v.YEAR) and mostly(first_year, cells)
    ]
    if len(names) != 1:
        return table
    (season,) = names
    others = replace(table, columns={n: cells for n, cells in table.columns.items() if n != season})
    found = time_candidates(others)
    if not found or any(len(c) > 1 or mostly(is_dated, table.columns[c[0]]) for c in found):
        return table  # The season is only a label.
    cells = table.columns[found[0][0]]
    unit = unit_of(found[0][0], cells)
    if unit not in _OPENINGS or not mostly(is_numeric_time, cells):
        return table
    # The rows that --where left out may show when a season opens.
    for source in (table.whole or table, table):
        years, numbers, known = _years_and_numbers(source, season, found[0][0])
        if (opening := _opening(years[known], numbers[known], unit)) is not None:
            break
    years, numbers, known = _years_and_numbers(table, season, found[0][0])
    if opening is None:
        raise reading.error(
            f"cannot tell in which {unit} the seasons of {quoted(season)} start. "
            "Put the rows in order of time, or add a column of calendar years."
        )
    reading.notes.append(f"In each season, {unit}s from {opening:g} on are in its first year.")
    calendar = np.where(
        known, (years + (numbers < opening)).astype(str).astype(object), table.columns[season]
    )
    return replace(table, columns={**table.columns, season: calendar})


def _years_and_numbers(table: Table, season: str, name: str) -> tuple[Any, Any, Any]:
    """The first year of each row's season, its week or month, and whether it has both."""
    cells = table.columns[name]
    numbers = each(lambda c: s.first if (s := parse_stamp(c)) else plain_number(c) or np.nan, cells, float)
    years = each(lambda cell: first_year(cell) or 0, table.columns[season], int)
    return years, numbers, (years > 0) & np.isfinite(numbers)


def _opening(years: Any, numbers: Any, unit: str) -> float | None:
    """The first week or month of a season, where the rows leave no doubt that matters."""
    earliest, latest = _OPENINGS[unit]
    if not ((numbers >= earliest) & (numbers < latest)).any():
        return latest
    runs = [pd.unique(numbers[years == year]) for year in np.unique(years)]
    turning = [run for run in runs if (np.diff(run) < 0).sum() == 1 and run[-1] < run[0] and len(run) > 3]
    if not turning:
        return None
    opening = min(run[0] for run in turning)
    closing = max(run[-1] for run in turning)
    return None if closing >= opening or ((numbers > closing) & (numbers < opening)).any() else float(opening)


def check_years_turn(table: Table, years: Any, numbers: Any, unit: str, reading: Reading) -> None:
    """Refuse weeks or months that run on over New Year while their year stays the same."""
    last = {"week": 52, "month": 12}.get(unit)
    if last is None or len(years) < 4:
        return
    years, numbers = np.divmod(pd.unique(years * 1000 + numbers), 1000)
    steps, same = np.diff(numbers), np.diff(years) == 0
    turns = same & (numbers[:-1] >= last) & (numbers[1:] == 1)
    # Rows in no order, or a second place that starts earlier than the first, also step back now and then.
    if turns.any() and len(years) == len(table) and (steps[same & ~turns] == 1).all():
        i = int(np.argmax(turns)) + 1
        raise reading.error(
            f"{unit} 1 follows {unit} {numbers[i - 1]:g}, yet the year is still {years[i]:g}. "
            f"If that names a season, write it like {years[i]:g}/{(years[i] + 1) % 100:02g}; "
            "otherwise correct the year, or sort the rows.",
            table.at(i),
        )
