"""Read a file of people by age, and a file of contacts between age groups."""

from collections import Counter
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.array_types import Floats
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import is_number
from epifit.surveillance.cells.vocabulary import folded, is_total, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.grid import Row
from epifit.surveillance.layout.row_filter import select_rows
from epifit.surveillance.layout.table import Table, map_cells, mostly
from epifit.surveillance.messages import quoted
from epifit.surveillance.mixing.bands import (
    AGE_WORDS,
    OLDEST,
    Band,
    band_of,
    check_not_dates,
    check_years,
    identity,
    looks_like_band,
    read_groups,
)
from epifit.surveillance.mixing.matrix import label_column, square_matrix
from epifit.surveillance.mixing.tables import read_numbers, remarks, without_footnotes

_PEOPLE = v.POPULATION | {"people", "persons", "count", "n", "number", "value", "total", "size"}


@dataclass(frozen=True, eq=False)
class ByGroup:
    """A file's groups, in order of age, and their people or contacts. Without ages, `bands` is empty."""

    labels: list[str]
    bands: list[Band]
    values: Floats

    @property
    def edges(self) -> list[float]:
        """The ages at which the bands begin, followed by that at which the last one ends."""
        return [*(band[0] for band in self.bands), *(band[1] for band in self.bands[-1:])]


def is_row_of_people(row: Row) -> bool:
    """Return whether the first row of a file of people is data, as it is in a file without a header."""
    is_header = not row[0] or any(words(cell) & (AGE_WORDS | {"group"}) for cell in row if not band_of(cell))
    return not is_header and any(map(is_number, row)) and sum(map(_is_age, row)) < 3


def _is_age(label: str) -> bool:
    return looks_like_band(label) and not (label.isdecimal() and int(label) > OLDEST)


def chosen_rows(table: Table, where: Mapping[str, str], context: ReaderContext) -> Table:
    """Return the rows that `where` keeps, without its columns. Those that the table lacks do not apply."""
    own = {name: value for column, value in where.items() if (name := table.find(column))}
    trial = context.trial()
    table = select_rows(table, own, trial, "`where`")
    context.warnings.extend(trial.warnings)
    return replace(table, columns={name: cells for name, cells in table.columns.items() if name not in own})


def read_contacts(table: Table, context: ReaderContext) -> ByGroup:
    """Return the contact matrix in a table."""
    table = without_footnotes(table, remarks(table), context)
    check_not_dates(table.columns, context)
    if column := label_column(table, identity):
        check_not_dates(table.columns[column], context)
        _check_one_set(table, column, context)
    labels, matrix = square_matrix(table, context, identity=identity)
    for row in np.flatnonzero(~matrix.any(axis=1))[:1]:
        raise context.error(
            f"the row of {quoted(labels[row])} is all 0, so that group could never be infected. "
            "Give its contacts, or merge it with another group."
        )
    bands = read_groups(labels, context)
    order = _by_age(labels, bands)
    return ByGroup([labels[i] for i in order], sorted(bands), matrix[np.ix_(order, order)])


def read_people(table: Table, groups: Collection[str], context: ReaderContext) -> ByGroup:
    """Return the people by age in a table. `groups` are the labels of the contact matrix."""
    table = without_footnotes(table, remarks(table), context)
    known = set(map(identity, groups))
    table = _long_form(table, known, context)
    column = _age_column(table, known, context)
    check_years(column, context)
    table = without_footnotes(table, map_cells(is_total, table.columns[column]), context)
    labels = list(table.columns[column])
    check_not_dates(labels, context)
    _check_one_set(table, column, context)
    for i, label in enumerate(labels):
        if not label or identity(label) in map(identity, labels[:i]):
            fault = f"{quoted(label)} has a second row" if label else "the age group is blank"
            raise context.error(f"{fault}. Give one row for each group.", table.location(i))
    cells = table.columns[_people_column(table, column, context)]
    remedy = "Give the number of people in each group."
    people = read_numbers(cells, table.location, table.delimiter, context, remedy)
    for i in np.flatnonzero(people < 0)[:1]:
        raise context.error(f"{quoted(cells[i])} is negative. {remedy}", table.location(i))
    bands = read_groups(labels, context)
    order = _by_age(labels, bands)
    return ByGroup([labels[i] for i in order], sorted(bands), people[order])


def _by_age(labels: list[str], bands: list[Band]) -> list[int]:
    return sorted(range(len(labels)), key=bands.__getitem__ if bands else int)


def _long_form(table: Table, known: set[Hashable], context: ReaderContext) -> Table:
    """Return the table with a row for each group, if it has a column for each."""
    groups = [name for name in table.columns if _is_age(name) or identity(name) in known]
    if len(groups) < 2:
        return table
    check_not_dates(table.columns, context)
    others = {name: cells for name, cells in table.columns.items() if name not in groups}
    if any(set(map(identity, cells)) >= known for cells in others.values()):
        raise context.error("this looks like a contact matrix. Give a table with the columns age,population.")
    columns = {
        name: np.repeat(cells, len(groups))
        for name, cells in others.items()
        if not mostly(is_number, cells) or words(name) & v.YEAR
    }
    columns["age"] = np.tile(np.array(groups, object), len(table))
    columns["population"] = np.column_stack([table.columns[name] for name in groups]).ravel()
    rows = np.repeat(table.row_numbers, len(groups))
    return replace(table, columns=columns, row_numbers=rows, source_columns=columns["age"], unfiltered=None)


def _age_column(table: Table, known: set[Hashable], context: ReaderContext) -> str:
    def is_group(cell: str) -> bool:
        return not is_number(cell) and (looks_like_band(cell) or identity(cell) in known)

    def rank(name: str) -> tuple[bool, bool]:
        named = bool(words(name) & (AGE_WORDS | {"group", "band"})) and not words(name) & v.POPULATION
        return mostly(is_group, table.columns[name]), named

    if len(table.columns) < 2:
        raise context.error("there is only one column. Give a table with the columns age,population.")
    # Failing a better sign, the first column holds the ages.
    return max(table.columns, key=rank)


def _people_column(table: Table, ages: str, context: ReaderContext) -> str:
    found = [name for name, cells in table.columns.items() if name != ages and mostly(is_number, cells)]
    for hints in (_PEOPLE, v.POPULATION | {"total"}, {"total"}):
        found = [name for name in found if words(name) & hints] or found
    if len(found) != 1:
        among = listed(map(quoted, found or table.columns), 20)
        raise context.error(f"cannot tell which of {among} holds the people. Call one column 'population'.")
    return found[0]


def _check_one_set(table: Table, ages: str, context: ReaderContext) -> None:
    """Refuse a table that repeats its groups for several countries or years, and say how to choose one."""
    repeats = Counter(map(identity, table.columns[ages]))
    if 2 * len(repeats) > len(table):
        return
    varying = {
        name: values
        for name, cells in table.columns.items()
        if name != ages and 1 < len(values := pd.unique(cells[cells != ""])) <= max(repeats.values())
        if not looks_like_band(name) and folded(name) not in repeats and not words(name) & _PEOPLE
    }
    if varying:
        name = min(varying, key=lambda name: mostly(is_number, varying[name]))
        value = varying[name][0]
        raise context.error(
            f"the groups are repeated for each {quoted(name)} ({listed(map(quoted, varying[name]), 3)}). "
            f"Choose one, as in --ages-where {f'{name}={value}'!r}, or in the table `ages` with "
            f'where = {{ "{name}" = "{value}" }}.'
        )
