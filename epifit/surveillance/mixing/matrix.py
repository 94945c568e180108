"""Read a square matrix whose rows and columns are named, such as one of contacts or of travel."""

from collections.abc import Callable, Hashable

import numpy as np

from epifit.errors import listed
from epifit.surveillance.array_types import Floats
from epifit.surveillance.cells.numbers import is_number
from epifit.surveillance.cells.vocabulary import folded, is_total
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells, mostly
from epifit.surveillance.messages import pluralise, quoted
from epifit.surveillance.mixing.tables import read_numbers, remarks, without_footnotes

# Two labels name the same row or column if this function gives them the same value.
Identity = Callable[[str], Hashable]
_LAYOUT = "A matrix has the same names in its first column and in its header."


def label_column(table: Table, identity: Identity) -> str | None:
    """Return the column that names the rows, or None if they have no names."""
    headers = set(map(identity, table.columns))
    shared = {
        name: len(headers & set(map(identity, set(cells))))
        for position, (name, cells) in enumerate(table.columns.items())
        if position < 4 or not mostly(is_number, cells)
    }
    best = max(shared, key=shared.__getitem__)
    texts = [name for name in shared if not mostly(is_number, table.columns[name])]
    if shared[best] and (best in texts or shared[best] > (len(headers) - 1) / 2):
        return best
    return next((name for name in reversed(texts) if len(set(table.columns[name])) > 1), None)


def square_matrix(
    table: Table, context: ReaderContext, *, identity: Identity = folded, any_diagonal: bool = False
) -> tuple[list[str], Floats]:
    """Return the names of the rows, and the matrix with its columns in the same order.

    No entry is negative. With `any_diagonal`, a cell of the diagonal that is not a number is read as 0.
    """
    table = without_footnotes(table, remarks(table), context)
    label = label_column(table, identity)
    if label is None:
        names = columns = _unnamed_rows(table, context)
    else:
        table = without_footnotes(table, map_cells(is_total, table.columns[label]), context)
        names = list(table.columns[label])
        columns = _matching_columns(table, label, identity, context)
    cells = np.column_stack([table.columns[name] for name in columns])
    if any_diagonal:
        np.fill_diagonal(cells, [cell if is_number(cell) else "0" for cell in cells.diagonal()])

    def location(i: int) -> str:
        return f"{table.location(i // len(names))}, column {quoted(columns[i % len(names)])}"

    remedy = "Give a number in every cell, with 0 where people do not meet."
    values = read_numbers(cells.ravel(), location, table.delimiter, context, remedy)
    for i in np.flatnonzero(values < 0)[:1]:
        raise context.error(f"{quoted(cells.flat[i])} is negative. {remedy}", location(int(i)))
    return names, values.reshape(cells.shape)


def _unnamed_rows(table: Table, context: ReaderContext) -> list[str]:
    """Return the columns of a matrix whose rows are only numbered, or have no names at all."""
    columns = [name for name, cells in table.columns.items() if mostly(is_number, cells)]
    numberings = [[str(i + start) for i in range(len(table))] for start in (0, 1)]
    if len(columns) == len(table) + 1 and list(table.columns[columns[0]]) in numberings:
        columns = columns[1:]
    if len(columns) != len(table):
        raise context.error(
            f"found {pluralise(len(table), 'row')} and {pluralise(len(columns), 'column')} of numbers under "
            f"the header, and no names for the rows. {_LAYOUT}"
        )
    context.notes.append("The rows have no names, so they were taken to be in the order of the columns.")
    return columns


def _matching_columns(table: Table, label: str, identity: Identity, context: ReaderContext) -> list[str]:
    """Return the column of each row. Raise an `InputError` unless rows and columns pair off."""
    rows: dict[Hashable, str] = {}
    for i, name in enumerate(table.columns[label]):
        if not name or identity(name) in rows:
            fault = f"{quoted(name)} has a second row" if name else "the row has no name"
            raise context.error(f"{fault}. {_LAYOUT} Give each name once.", table.location(i))
        rows[identity(name)] = name
    names = list(table.columns)
    columns = [
        name
        for name in names
        if name != label and not is_total(name)
        if identity(name) in rows
        or (names.index(name) > names.index(label) and mostly(is_number, table.columns[name]))
    ]
    found = {identity(name): name for name in columns}
    no_column = [quoted(name) for key, name in rows.items() if key not in found]
    no_row = [quoted(name) for name in columns if identity(name) not in rows or found[identity(name)] != name]
    if no_column or no_row:
        size = f"{pluralise(len(rows), 'row')} and {pluralise(len(columns), 'column')}"
        faults = [f"no column for {listed(no_column, 4)}"] if no_column else []
        faults += [f"no row for {listed(no_row, 4)}"] if no_row else []
        shape = "" if len(rows) == len(columns) else f"is not square: it has {size}. It "
        raise context.error(f"the matrix {shape}has {', and '.join(faults)}. {_LAYOUT}")
    return [found[key] for key in rows]
