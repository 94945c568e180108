"""The places in a table, and their populations."""

from typing import Any

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import is_count, parse_numbers
from epifit.surveillance.cells.vocabulary import folded, is_total, names_rate, words
from epifit.surveillance.files.sources import label_of
from epifit.surveillance.layout.columns import choose_time, count_candidates, mostly, named_counts
from epifit.surveillance.layout.table import each, load_table, select_rows
from epifit.surveillance.layout.time_headers import time_headers
from epifit.surveillance.options import ReaderOptions, checked_options
from epifit.surveillance.reading import Reading, quoted
from epifit.surveillance.rows.data_rows import data_rows
from epifit.surveillance.time.years import with_years
from epifit.surveillance.values.counts import with_pairs_split


def places(source: Any, *, column: str | None = None, **options: Any) -> list[str]:
    """The places that a table has series for, in the file's order and without totals.

    Parameters
    ----------
    source, **options
        As for `read_cases`.
    column : str, optional
        The column that names each row's place. Without it, each column of counts is a place.

    Examples
    --------
    >>> import pandas as pd
    >>> places(pd.DataFrame({"week": [1, 2], "North": [3, 5], "South": [0, 2], "Total": [3, 7]}))
    ['North', 'South']
    """
    reading = Reading(label_of(source), checked_options(options))
    table = select_rows(load_table(source, reading), reading.options.where or {}, reading)
    headers = time_headers(table, reading)
    table = table if headers else with_pairs_split(table, reading)
    if column is None:
        if headers:
            raise reading.error("the columns are times, not places. Name the column that holds the places.")
        counts = count_candidates(table, choose_time(table, reading))
        names = [name for name in counts if not (names_rate(name) or words(name) & v.OUTCOME)]
    else:
        column = table.require(column, "the places", reading)
        if headers:
            table = table.take(np.any([each(is_count, table.columns[name]) for name in headers], axis=0))
        elif time := choose_time(table, reading):
            counts = named_counts(table, reading) or count_candidates(table, time)[:1]
            counts = [] if reading.options.linelist else counts
            table, time, _ = with_years(table, time, counts, reading)
            table = data_rows(table, time, counts, reading)
        spellings: dict[str, str] = {}
        for cell in pd.unique(table.columns[column]):
            spellings.setdefault(folded(cell), cell)
        names = list(spellings.values())
    names = [name for name in names if name and not is_total(name)]
    if not names:
        raise reading.error(f"found no places. The columns are {listed(map(quoted, table.columns), 20)}.")
    return names


def read_populations(
    source: Any, *, name: str | None = None, population: str | None = None
) -> dict[str, float]:
    """Read a table of places and the number of people in each.

    Parameters
    ----------
    source : path, DataFrame or Series
    name, population : str, optional
        The two columns, where the headers and cells leave doubt.

    Examples
    --------
    >>> import pandas as pd
    >>> read_populations(pd.DataFrame({"district": ["North", "South"], "people": ["12,500", "8,000"]}))
    {'North': 12500.0, 'South': 8000.0}
    """
    reading = Reading(label_of(source), ReaderOptions(), counts=False)
    table = load_table(source, reading)

    def choose(asked: str | None, candidates: list[str], hints: frozenset[str], role: str) -> str:
        if asked is not None:
            return table.require(asked, f"the {role}", reading)
        candidates = [column for column in candidates if words(column) & hints] or candidates
        if len(candidates) != 1:
            among = listed(map(quoted, candidates or table.columns), 20)
            raise reading.error(f"cannot tell which column holds the {role}. Name one of {among}.")
        return candidates[0]

    numeric = [column for column, cells in table.columns.items() if mostly(is_count, cells)]
    population = choose(population, numeric, v.POPULATION, "populations")
    others = [column for column in table.columns if column != population]
    name = choose(
        name, [c for c in others if c not in numeric] or others, v.SUBJECT | {"name"}, "place names"
    )
    labels, cells = table.columns[name], table.columns[population]
    remark = ~each(is_count, cells) & each(lambda label: ":" in label or len(label.split()) > 4, labels)
    table = table.take(~(remark | each(is_total, labels) | (labels == "")))
    sizes, _ = parse_numbers(table.columns[population], table.at, table.delimiter, reading)
    found: dict[str, tuple[str, float]] = {}
    for i, (label, size) in enumerate(zip(table.columns[name], sizes, strict=True)):
        cell = quoted(table.columns[population][i])
        if not size >= 1 or (size < 1000 and size % 1):
            raise reading.error(
                f"the population of {quoted(label)} is {cell}. Give a number of people, without separators.",
                table.at(i),
            )
        if found.setdefault(folded(label), (label, float(size)))[1] != size:
            raise reading.error(
                f"{quoted(label)} has a second population, {cell}. Keep one row for it.", table.at(i)
            )
    if not found:
        raise reading.error("found no place with a population. Check that this is the right file.")
    return dict(found.values())
