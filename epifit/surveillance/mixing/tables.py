"""What the files of contacts, ages and coordinates have in common: their context, rows and numbers."""

from collections.abc import Callable

import numpy as np

from epifit.errors import listed
from epifit.surveillance.array_types import Cells, Floats
from epifit.surveillance.cells.numbers import is_number, parse_numbers
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.sources import Source, source_name
from epifit.surveillance.layout.table import Table, map_cells
from epifit.surveillance.messages import quoted
from epifit.surveillance.options import ReaderOptions


def context_for(source: Source, role: str) -> ReaderContext:
    """Return the context in which to read a table of numbers. Errors call one in memory by its `role`."""
    name = source_name(source)
    return ReaderContext(f"{name} of {role}" if name.startswith("the ") else name, ReaderOptions(), False)


def messages_of(context: ReaderContext, role: str) -> list[str]:
    """Return all that the reader assumed or doubted, with the table's `role` in front."""
    return [f"{role.capitalize()}: {text}" for text in dict.fromkeys((*context.notes, *context.warnings))]


def read_numbers(
    cells: Cells, location: Callable[[int], str], delimiter: str | None, context: ReaderContext, remedy: str
) -> Floats:
    """Return the value of every cell. The error for one that is blank or not a number ends with `remedy`."""
    for i in np.flatnonzero(~map_cells(is_number, cells))[:1]:
        fault = f"{quoted(cells[i])} is not a number" if cells[i] else "the cell is blank"
        raise context.error(f"{fault}. {remedy}", location(int(i)))
    return parse_numbers(cells, location, delimiter, context)[0]


def without_footnotes(table: Table, is_footnote: np.ndarray, context: ReaderContext) -> Table:
    """Return the table without these rows, and note which they were."""
    if is_footnote.any():
        rows = zip(*table.take(is_footnote).columns.values(), strict=True)
        shown = dict.fromkeys(quoted(next(filter(None, row), "")) for row in rows)
        context.notes.append(f"Skipped totals and footnotes: {listed(shown, 4)}.")
    if is_footnote.all():
        raise context.error("there is a header but no rows of data. Check that this is the right file.")
    return table.take(~is_footnote)


def is_remark(row: tuple[str, ...]) -> bool:
    """Return whether a row is a comment, or a sentence such as a note of the source."""
    first = next(filter(None, row), "")
    is_prose = ":" in first or len(first.split()) > 4 or first.startswith(("*", "("))
    return first.startswith("#") or (is_prose and sum(map(is_number, row)) < max(1, len(row) / 2 - 1))


def remarks(table: Table) -> np.ndarray:
    """Return whether each row of a table is a comment or a sentence."""
    return np.array([is_remark(row) for row in zip(*table.columns.values(), strict=True)], bool)
