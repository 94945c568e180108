"""The years in which a file has cases in a week 53, which show whether its weeks are ISO or MMWR weeks."""

import re

import numpy as np

from epifit.surveillance.cells.date_parts import first_year, is_year, parse_stamp
from epifit.surveillance.cells.numbers import is_count, plain_number
from epifit.surveillance.layout.columns import mostly, unit_of
from epifit.surveillance.layout.table import Table, each, filled_down
from epifit.surveillance.layout.time_headers import Heading
from epifit.surveillance.rows.wide_tables import stacked
from epifit.surveillance.time.time_columns import year_and_number


def long_years(
    whole: Table, headers: dict[str, Heading], time: list[str], counts: list[str], first: int | None
) -> frozenset[int]:
    """The years with cases in a week 53 in any row of `whole`, the table before `--where` applied.

    `first` is the year of a week 53 that is written without one, if that is known.
    """
    if headers:
        last_weeks = {name: h for name, h in headers.items() if "53" in h.time or is_year(h.time)}
        if not last_weeks:
            return frozenset()
        columns = {n: cells for n, cells in whole.columns.items() if n in last_weeks or n not in headers}
        whole, time, counts = stacked(Table(columns, whole.numbers, {}), last_weeks, "count")
    time = [name for name in time if name in whole.columns]
    busy = [each(_has_cases, whole.columns[name]) for name in counts if name in whole.columns]
    rows = np.any(busy, axis=0) if busy else np.ones(len(whole), dtype=bool)
    yearly = [name for name in time if mostly(lambda c: is_year(c) or first_year(c), whole.columns[name])]
    years = filled_down(whole.columns[yearly[0]]) if yearly else np.full(len(whole), str(first or ""), object)
    found = set()
    for name in time:
        cells = whole.columns[name]
        if name in yearly or unit_of(name, cells) not in ("week", None):
            continue
        last = rows & each(lambda cell: "53" in cell, cells)
        found |= {
            _year_of_week_53(cell, year) for cell, year in set(zip(cells[last], years[last], strict=True))
        }
    return frozenset(year for year in found if year and 1500 <= year <= 2200)


def _has_cases(cell: str) -> bool:
    return is_count(cell) and bool(re.search("[1-9]", cell))


def _year_of_week_53(cell: str, year: str) -> int | None:
    if labelled := year_and_number(cell.replace(".", "") if re.fullmatch(r"\d{4}\.53", cell) else cell):
        return labelled[1] if labelled[2] == 53 else None
    stamp = parse_stamp(cell)
    if (stamp.first if stamp else plain_number(cell)) != 53:
        return None
    return int(plain_number(year) or 0) if is_year(year) else first_year(year)
