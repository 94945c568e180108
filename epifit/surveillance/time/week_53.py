"""Find the years in which a file has cases in week 53, which show whether its weeks are ISO or MMWR."""

import re

import numpy as np

from epifit.surveillance.cells.date_parts import is_year, parse_date_parts, season_start_year, year_and_number
from epifit.surveillance.cells.numbers import is_count, plain_number
from epifit.surveillance.layout.columns import unit_of
from epifit.surveillance.layout.table import Table, filled_down, map_cells, mostly
from epifit.surveillance.layout.time_headers import Heading
from epifit.surveillance.layout.wide_tables import stack_time_columns


def years_with_week_53(
    unfiltered: Table, headers: dict[str, Heading], time: list[str], counts: list[str], first_year: int | None
) -> frozenset[int]:
    """Return the years that have cases in week 53 in any row, including rows that `--where` removes.

    `first_year` is the year of a week 53 that is written without one, if that is known.
    """
    if headers:
        last_weeks = {name: h for name, h in headers.items() if "53" in h.time or is_year(h.time)}
        if not last_weeks:
            return frozenset()
        columns = {n: cells for n, cells in unfiltered.columns.items() if n in last_weeks or n not in headers}
        unfiltered, time, counts = stack_time_columns(
            Table(columns, unfiltered.row_numbers, {}), last_weeks, "count"
        )
    time = [name for name in time if name in unfiltered.columns]
    with_cases = [
        map_cells(_has_cases, unfiltered.columns[name]) for name in counts if name in unfiltered.columns
    ]
    rows = np.any(with_cases, axis=0) if with_cases else np.ones(len(unfiltered), dtype=bool)
    yearly = [
        name
        for name in time
        if mostly(lambda c: is_year(c) or season_start_year(c), unfiltered.columns[name])
    ]
    years = (
        filled_down(unfiltered.columns[yearly[0]])
        if yearly
        else np.full(len(unfiltered), str(first_year or ""), object)
    )
    found = set()
    for name in time:
        cells = unfiltered.columns[name]
        if name in yearly or unit_of(name, cells) not in ("week", None):
            continue
        last = rows & map_cells(lambda cell: "53" in cell, cells)
        found |= {
            _year_of_week_53(cell, year) for cell, year in set(zip(cells[last], years[last], strict=True))
        }
    return frozenset(year for year in found if year and 1500 <= year <= 2200)


def _has_cases(cell: str) -> bool:
    return is_count(cell) and bool(re.search("[1-9]", cell))


def _year_of_week_53(cell: str, year: str) -> int | None:
    """Return the year of a cell that names week 53, taken from the cell or from `year`; otherwise None."""
    if labelled := year_and_number(cell.replace(".", "") if re.fullmatch(r"\d{4}\.53", cell) else cell):
        return labelled[1] if labelled[2] == 53 else None
    parts = parse_date_parts(cell)
    if (parts.first if parts else plain_number(cell)) != 53:
        return None
    return int(plain_number(year) or 0) if is_year(year) else season_start_year(year)
