"""The `Table` of named columns, how it is loaded from a grid, and functions over its columns."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from epifit.errors import choose_from
from epifit.surveillance.array_types import Cells, Integers, Selection
from epifit.surveillance.cells.date_parts import is_time
from epifit.surveillance.cells.numbers import is_count
from epifit.surveillance.cells.vocabulary import folded, has_value, simplified, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.grid import Grid
from epifit.surveillance.files.sources import Source, load_grid
from epifit.surveillance.layout.headers import check_widths, column_names, is_hxl, numbered_run, split_header
from epifit.surveillance.messages import quoted


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of text cells.

    Attributes
    ----------
    columns : dict
        Each column's cells, by name.
    row_numbers : ndarray of int
        The row of the file that each row came from.
    tags : dict
        HXL hashtags, by column name.
    delimiter : str or None
        The delimiter of a text file, which hints at its decimal mark.
    source_columns : ndarray of str or None
        For a table that had times as columns, the column that each row came from.
    unfiltered : Table or None
        The table before any row was left out.
    title : tuple of str
        The lines of text above the header.
    aliases : dict
        For a header that was split into two columns, the name of the first.
    stated_total : float or None
        The grand total that the file states, if it has one row of totals.
    """

    columns: dict[str, Cells]
    row_numbers: Integers
    tags: dict[str, str]
    delimiter: str | None = None
    source_columns: Cells | None = None
    unfiltered: "Table | None" = None
    title: tuple[str, ...] = ()
    aliases: dict[str, str] = field(default_factory=dict)
    stated_total: float | None = None

    def __len__(self) -> int:
        return len(self.row_numbers)

    def location(self, i: int | np.integer) -> str:
        """Return where row `i` is in the file, as in ``row 14``."""
        return f"row {self.row_numbers[i]}" + (
            "" if self.source_columns is None else f", column {quoted(self.source_columns[i])}"
        )

    def take(self, rows: Selection) -> "Table":
        """Return the table with only these rows."""
        return replace(
            self,
            columns={name: cells[rows] for name, cells in self.columns.items()},
            row_numbers=self.row_numbers[rows],
            source_columns=None if self.source_columns is None else self.source_columns[rows],
            unfiltered=self if self.unfiltered is None else self.unfiltered,
        )

    def find(self, wanted: str) -> str | None:
        """Return the name of the column that `wanted` refers to, allowing for spelling, or None."""
        for key in (str, folded, simplified):
            matches = [name for name in self.columns if key(name) == key(wanted)]
            if len(matches) == 1:
                return matches[0]
        tagged = next((name for name, tag in self.tags.items() if tag == folded(wanted)), None)
        return tagged or self.aliases.get(folded(wanted))

    def require(self, wanted: str, option: str, context: ReaderContext) -> str:
        """Return the name of the column that `option` refers to. Raise an `InputError` if it is absent."""
        name = self.find(wanted)
        if name is None:
            raise context.error(
                f"there is no column {wanted!r} for {option}. {choose_from(wanted, self.columns)}"
            )
        return name


def map_cells(function: Callable[..., object], cells: Cells | Integers, dtype: type = bool) -> np.ndarray:
    """Return `function` of every cell as an array, calling it only once for each distinct cell."""
    codes, distinct = pd.factorize(cells)
    return np.fromiter(map(function, distinct), dtype=dtype, count=len(distinct))[codes]


def filled_down(cells: Cells) -> Cells:
    """Return a column with each empty cell replaced by the nearest filled cell above it."""
    return cells[np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))]


def load_table(source: Source, context: ReaderContext) -> Table:
    """Return the table in a source, with its header located and its empty rows and columns removed."""
    return table_of(load_grid(source, context), context)


def table_of(grid: Grid, context: ReaderContext) -> Table:
    """Return the table in a grid, as `load_table` does."""
    kept = [i for i, row in enumerate(grid.rows) if any(row)]
    grid = replace(grid, rows=[grid.rows[i] for i in kept], row_numbers=[grid.row_numbers[i] for i in kept])
    if not grid.rows:
        raise context.error("there are no rows of data. Check that this is the right file.")
    header, first = (grid.header, 0) if grid.header is not None else split_header(grid, context)
    rows, numbers = grid.rows[first:], grid.row_numbers[first:]
    tags: tuple[str, ...] = ()
    if rows and is_hxl(rows[0]):
        context.notes.append(f"Row {numbers[0]} holds HXL tags, not data.")
        tags, rows, numbers = rows[0], rows[1:], numbers[1:]
    if not rows:
        raise context.error("there is a header but no rows of data. Check that this is the right file.")
    if grid.delimiter and header:
        header = check_widths(header, rows, numbers, grid.delimiter, context)
    width = max(len(header), max(map(len, rows)))
    context.check_cells(width * len(rows))
    cells = np.full((len(rows), width), "", dtype=object)
    for i, row in enumerate(rows):
        cells[i, : len(row)] = row
    names = column_names(header + ("",) * (width - len(header)))
    columns = {
        name: cells[:, i] for i, name in enumerate(names) if any(header[i : i + 1]) or any(cells[:, i])
    }
    tagged = {name: folded(tag) for name, tag in zip(names, tags, strict=False) if tag}
    _fill_labels_down(columns, context, wide=any(map(is_time, names)) or bool(numbered_run(tuple(names))))
    above = grid.rows[: max(first - 1, 0)]
    title = tuple(" ".join(filter(None, row)) for row in above)
    return Table(columns, np.array(numbers), tagged, grid.delimiter, title=title)


def _fill_labels_down(columns: dict[str, Cells], context: ReaderContext, *, wide: bool) -> None:
    """Fill blanks in the leading columns, in place, where a pivot table gives each label only once."""
    for position, (name, cells) in enumerate(columns.items()):
        given = cells != ""
        if not given[0] or given.mean() > 0.6:
            return
        group_labels = cells[:-1][given[:-1] & ~given[1:]]
        if wide and not _labels_groups(columns, position):
            return
        # A label that comes back is a value like any other, and the blanks between are really blank.
        if position == 0 and len(set(cells[given])) < given.sum():
            return
        if any(is_count(label) or is_time(label) or re.search("[:#]", label) for label in set(group_labels)):
            return
        columns[name] = filled_down(cells)
        context.notes.append(f"Read each blank in {quoted(name)} as the label above it.")


def _labels_groups(columns: dict[str, Cells], position: int) -> bool:
    """Return whether a sparse column of a wide table labels groups of rows.

    The alternative is a column that applies to only a few rows, such as provinces beside countries.
    """
    names = list(columns)[position : position + 2]
    if len(names) < 2 or words(names[1]) & {"country", "pays", "pais", "land"}:
        return False
    given, members = columns[names[0]] != "", columns[names[1]]
    # Most groups have several rows, which the next column tells apart.
    several_rows = 2 * (given[:-1] & ~given[1:]).sum() >= given.sum() > 1
    distinguished = (members[1:] != members[:-1])[~given[1:]].all()
    return bool(several_rows and distinguished and not any(map(is_count, members)))


def mostly(test: Callable[[str], object], cells: Cells) -> bool:
    """Return whether at least half of a column's filled cells pass `test`, in an evenly spaced sample."""
    filled = [c for c in cells[:: max(1, len(cells) // 500)] if has_value(c)]
    filled = filled or [c for c in pd.unique(cells)[:500] if has_value(c)]
    return bool(filled) and 2 * sum(bool(test(cell)) for cell in filled) >= len(filled)
