"""What the files of contacts, ages and coordinates have in common: their context, rows and numbers."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from epifit.errors import listed
from epifit.surveillance.array_types import Cells, Floats
from epifit.surveillance.cells.numbers import is_number, parse_numbers
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.grid import Row
from epifit.surveillance.files.sources import Source, load_grid, source_name
from epifit.surveillance.layout.table import Table, map_cells, table_of
from epifit.surveillance.messages import quoted
from epifit.surveillance.mixing.bands import looks_like_band
from epifit.surveillance.options import ReaderOptions


def context_for(source: Source, role: str) -> ReaderContext:
    """Return the context in which to read a table of numbers. Errors call one in memory by its `role`."""
    name = source_name(source)
    return ReaderContext(f"{name} of {role}" if name.startswith("the ") else name, ReaderOptions(), False)


def messages_of(context: ReaderContext, role: str) -> list[str]:
    """Return all that the reader assumed or doubted, with the table's `role` in front."""
    return [f"{role.capitalize()}: {text}" for text in dict.fromkeys((*context.notes, *context.warnings))]


def load_plain_table(
    source: Source, context: ReaderContext, is_data: Callable[[Row], bool] = lambda _: False
) -> Table:
    """Return a table whose header is its first full row, unless that row `is_data`.

    The header of a series is told from its data by their numbers, but here a name may look like a number.
    """
    grid = load_grid(source, context)
    filled = [i for i, row in enumerate(grid.rows) if any(row)]
    if grid.header is not None or not filled:
        return table_of(grid, context)
    widths = Counter(_extent(row) for row in grid.rows if any(map(is_number, row))).most_common(1)
    width = widths[0][0] if widths else 0
    full = [i for i in filled if _is_full(grid.rows[i], width)] or filled
    # A title with a comma is as wide as a narrow table, but the header follows it.
    first = next((i for i, following in pairwise(full) if not _has_names(grid.rows[following])), full[0])
    header, below = grid.rows[first], slice(first + 1, None)
    if is_data(header):
        header, below = (), slice(first, None)
    elif len(header) == width - 1 and len(set(map(len, grid.rows[below][:3]))) == 1:
        # R's write.table leaves the column of row names out of the header.
        header = ("", *header)
    return table_of(
        replace(grid, header=header, rows=grid.rows[below], row_numbers=grid.row_numbers[below]), context
    )


def _extent(row: Row) -> int:
    return max((i for i, cell in enumerate(row, 1) if cell), default=0)


def _has_names(row: Row) -> bool:
    """Return whether a row could only be a header, unlike a row of data whose numbers are missing."""
    names = list(filter(None, row))
    return not (any(map(is_number, row)) or looks_like_band(row[0])) and len(set(names)) == len(names)


def _is_full(row: Row, width: int) -> bool:
    """Return whether a row could name or fill `width` columns, unlike a title or a comment."""
    if _extent(row) < max(2, width - 1) or 2 * sum(map(bool, row)) < width or row[0].startswith("#"):
        return False
    # The corner of a matrix may hold a sentence.
    return _extent(row) >= width > 3 or not is_remark(row)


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


def is_remark(row: Row) -> bool:
    """Return whether a row is a comment, or a sentence such as a note of the source."""
    first = next(filter(None, row), "")
    is_prose = ":" in first or len(first.split()) > 4 or first.startswith(("*", "("))
    return first.startswith("#") or (
        is_prose and (not any(map(is_number, row)) or 2 * sum(map(bool, row)) <= len(row))
    )


def remarks(table: Table) -> np.ndarray:
    """Return whether each row of a table is a comment or a sentence."""
    return np.array([is_remark(row) for row in zip(*table.columns.values(), strict=True)], bool)
