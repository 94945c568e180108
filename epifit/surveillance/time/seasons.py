"""Handle seasons and financial years, whose weeks and months continue over New Year."""

from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.surveillance.array_types import Floats, Integers, Mask
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.date_parts import is_dated, parse_date_parts, season_start_year
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.columns import is_numeric_time, time_candidates, unit_of
from epifit.surveillance.layout.table import Table, map_cells, mostly
from epifit.surveillance.messages import quoted

# No season in use starts before the first of these or after the second.
_SEASON_STARTS = {"week": (21, 40), "month": (4, 10)}


def seasons_to_years(table: Table, context: ReaderContext) -> Table:
    """Return the table with each season replaced by the calendar year of its row's week or month."""
    names = [
        n
        for n, cells in table.columns.items()
        if words(n) & (v.SEASON | v.YEAR) and mostly(season_start_year, cells)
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
    if unit not in _SEASON_STARTS or not mostly(is_numeric_time, cells):
        return table
    # The rows that --where left out may show when a season opens.
    for source in (table.unfiltered or table, table):
        years, numbers, known = _years_and_numbers(source, season, found[0][0])
        if (season_start := _season_start(years[known], numbers[known], unit)) is not None:
            break
    years, numbers, known = _years_and_numbers(table, season, found[0][0])
    if season_start is None:
        raise context.error(
            f"cannot tell in which {unit} the seasons of {quoted(season)} start. "
            "Put the rows in order of time, or add a column of calendar years."
        )
    context.notes.append(f"In each season, {unit}s from {season_start:g} on are in its first year.")
    calendar = np.where(
        known, (years + (numbers < season_start)).astype(str).astype(object), table.columns[season]
    )
    return replace(table, columns={**table.columns, season: calendar})


def _years_and_numbers(table: Table, season: str, name: str) -> tuple[Integers, Floats, Mask]:
    """Return for each row the first year of its season, its week or month, and whether it has both."""
    cells = table.columns[name]
    numbers = map_cells(
        lambda c: s.first if (s := parse_date_parts(c)) else plain_number(c) or np.nan, cells, float
    )
    years = map_cells(lambda cell: season_start_year(cell) or 0, table.columns[season], int)
    return years, numbers, (years > 0) & np.isfinite(numbers)


def _season_start(years: Integers, numbers: Floats, unit: str) -> float | None:
    """Return the week or month in which seasons start, or None if the rows leave that ambiguous."""
    earliest, latest = _SEASON_STARTS[unit]
    if not ((numbers >= earliest) & (numbers < latest)).any():
        return latest
    runs = [pd.unique(numbers[years == year]) for year in np.unique(years)]
    wrapping = [run for run in runs if (np.diff(run) < 0).sum() == 1 and run[-1] < run[0] and len(run) > 3]
    if not wrapping:
        return None
    season_start = min(run[0] for run in wrapping)
    season_end = max(run[-1] for run in wrapping)
    return (
        None
        if season_end >= season_start or ((numbers > season_end) & (numbers < season_start)).any()
        else float(season_start)
    )


def check_year_advances(
    table: Table, years: Integers, numbers: Floats | Integers, unit: str, context: ReaderContext
) -> None:
    """Refuse weeks or months that continue over New Year while their year stays the same."""
    last = {"week": 52, "month": 12}.get(unit)
    if last is None or len(years) < 4:
        return
    years, numbers = np.divmod(pd.unique(years * 1000 + numbers), 1000)
    steps, same = np.diff(numbers), np.diff(years) == 0
    wraps = same & (numbers[:-1] >= last) & (numbers[1:] == 1)
    # Rows in no order, or a second place that starts earlier than the first, also step back now and then.
    if wraps.any() and len(years) == len(table) and (steps[same & ~wraps] == 1).all():
        i = int(np.argmax(wraps)) + 1
        raise context.error(
            f"{unit} 1 follows {unit} {numbers[i - 1]:g}, yet the year is still {years[i]:g}. "
            f"If that names a season, write it like {years[i]:g}/{(years[i] + 1) % 100:02g}; "
            "otherwise correct the year, or sort the rows.",
            table.location(i),
        )
