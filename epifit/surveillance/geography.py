"""Read the names of the places in a table, and their populations."""

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import is_count, parse_numbers
from epifit.surveillance.cells.vocabulary import folded, is_total, mentions_rate, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.sources import Source, source_name
from epifit.surveillance.layout.columns import choose_time, count_candidates, named_counts
from epifit.surveillance.layout.data_rows import data_rows
from epifit.surveillance.layout.paired_columns import split_paired_columns
from epifit.surveillance.layout.row_filter import select_rows
from epifit.surveillance.layout.table import load_table, map_cells, mostly
from epifit.surveillance.layout.time_headers import time_headers
from epifit.surveillance.messages import quoted
from epifit.surveillance.options import ReaderOptions, checked_options
from epifit.surveillance.time.missing_years import add_missing_years


def places(source: Source, *, column: str | None = None, **options: object) -> list[str]:
    """Return the places for which a table has series, in the file's order and without totals.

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
    context = ReaderContext(source_name(source), checked_options(options))
    table = select_rows(load_table(source, context), context.options.where or {}, context)
    headers = time_headers(table, context)
    table = table if headers else split_paired_columns(table, context)
    if column is None:
        if headers:
            raise context.error("the columns are times, not places. Name the column that holds the places.")
        counts = count_candidates(table, choose_time(table, context))
        names = [name for name in counts if not (mentions_rate(name) or words(name) & v.OUTCOME)]
    else:
        column = table.require(column, "the places", context)
        if headers:
            table = table.take(np.any([map_cells(is_count, table.columns[name]) for name in headers], axis=0))
        elif time := choose_time(table, context):
            counts = named_counts(table, context) or count_candidates(table, time)[:1]
            counts = [] if context.options.linelist else counts
            table, time, _ = add_missing_years(table, time, counts, context)
            table = data_rows(table, time, counts, context)
        spellings: dict[str, str] = {}
        for cell in pd.unique(table.columns[column]):
            spellings.setdefault(folded(cell), cell)
        names = list(spellings.values())
    names = [name for name in names if name and not is_total(name)]
    if not names:
        raise context.error(f"found no places. The columns are {listed(map(quoted, table.columns), 20)}.")
    return names


def read_populations(
    source: Source, *, name: str | None = None, population: str | None = None
) -> dict[str, float]:
    """Read a table of places and the number of people in each.

    Parameters
    ----------
    source : path, DataFrame or Series
        The table, in any format that `read_cases` accepts.
    name, population : str, optional
        The two columns, if the headers and cells do not identify them.

    Returns
    -------
    dict
        The population of each place, in the file's order and without totals.

    Examples
    --------
    >>> import pandas as pd
    >>> read_populations(pd.DataFrame({"district": ["North", "South"], "people": ["12,500", "8,000"]}))
    {'North': 12500.0, 'South': 8000.0}
    """
    context = ReaderContext(source_name(source), ReaderOptions(), counts=False)
    table = load_table(source, context)

    def choose(requested: str | None, candidates: list[str], hints: frozenset[str], role: str) -> str:
        if requested is not None:
            return table.require(requested, f"the {role}", context)
        candidates = [column for column in candidates if words(column) & hints] or candidates
        if len(candidates) != 1:
            among = listed(map(quoted, candidates or table.columns), 20)
            raise context.error(f"cannot tell which column holds the {role}. Name one of {among}.")
        return candidates[0]

    numeric = [column for column, cells in table.columns.items() if mostly(is_count, cells)]
    population = choose(population, numeric, v.POPULATION, "populations")
    others = [column for column in table.columns if column != population]
    name = choose(
        name, [c for c in others if c not in numeric] or others, v.SUBJECT | {"name"}, "place names"
    )
    labels, cells = table.columns[name], table.columns[population]
    is_footnote = ~map_cells(is_count, cells) & map_cells(
        lambda label: ":" in label or len(label.split()) > 4, labels
    )
    table = table.take(~(is_footnote | map_cells(is_total, labels) | (labels == "")))
    sizes, _ = parse_numbers(table.columns[population], table.location, table.delimiter, context)
    found: dict[str, tuple[str, float]] = {}
    for i, (label, size) in enumerate(zip(table.columns[name], sizes, strict=True)):
        cell = quoted(table.columns[population][i])
        if not size >= 1 or (size < 1000 and size % 1):
            raise context.error(
                f"the population of {quoted(label)} is {cell}. Give a number of people, without separators.",
                table.location(i),
            )
        if found.setdefault(folded(label), (label, float(size)))[1] != size:
            raise context.error(
                f"{quoted(label)} has a second population, {cell}. Keep one row for it.", table.location(i)
            )
    if not found:
        raise context.error("found no place with a population. Check that this is the right file.")
    return dict(found.values())
