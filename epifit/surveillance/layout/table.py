"""Find the table in a grid: its header, its body, and the rows that `--where` keeps."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epifit.errors import choose_from, listed
from epifit.surveillance.cells.date_parts import is_time
from epifit.surveillance.cells.numbers import is_count, plain_number
from epifit.surveillance.cells.vocabulary import folded, loose, words
from epifit.surveillance.files.sources import load_grid
from epifit.surveillance.layout.headers import check_widths, column_names, is_hxl, numbered_run, split_header
from epifit.surveillance.reading import Reading, quoted, several

Cells = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of text cells.

    Attributes
    ----------
    columns : dict
        Each column's cells, by name.
    numbers : ndarray of int
        The row of the file that each row came from.
    tags : dict
        HXL hashtags, by column name.
    headings : ndarray of str or None
        For a table that had times as columns, the column that each row came from.
    whole : Table or None
        The table before any row was left out.
    title : tuple of str
        The lines of text above the header.
    aliases : dict
        For a header that was split into two columns, the name of the first.
    stated_total : float or None
        The count in a row that gave the total of all the others.
    """

    columns: dict[str, Cells]
    numbers: NDArray[np.int64]
    tags: dict[str, str]
    delimiter: str | None = None
    headings: Cells | None = None
    whole: "Table | None" = None
    title: tuple[str, ...] = ()
    aliases: dict[str, str] = field(default_factory=dict)
    stated_total: float | None = None

    def __len__(self) -> int:
        return len(self.numbers)

    def at(self, i: int | np.integer) -> str:
        """Where row `i` is in the file."""
        return f"row {self.numbers[i]}" + (
            "" if self.headings is None else f", column {quoted(self.headings[i])}"
        )

    def take(self, rows: NDArray[Any]) -> "Table":
        """The table with only these rows."""
        return replace(
            self,
            columns={name: cells[rows] for name, cells in self.columns.items()},
            numbers=self.numbers[rows],
            headings=None if self.headings is None else self.headings[rows],
            whole=self if self.whole is None else self.whole,
        )

    def find(self, wanted: str) -> str | None:
        """The column that a user's spelling means."""
        for key in (str, folded, loose):
            matches = [name for name in self.columns if key(name) == key(wanted)]
            if len(matches) == 1:
                return matches[0]
        tagged = next((name for name, tag in self.tags.items() if tag == folded(wanted)), None)
        return tagged or self.aliases.get(folded(wanted))

    def require(self, wanted: str, option: str, reading: Reading) -> str:
        """As `find`, for a column that `option` named and that must exist."""
        name = self.find(wanted)
        if name is None:
            raise reading.error(
                f"there is no column {wanted!r} for {option}. {choose_from(wanted, self.columns)}"
            )
        return name


def each(test: Any, cells: Cells, dtype: type = bool) -> NDArray[Any]:
    """Apply `test` to every cell, at the cost of the distinct ones."""
    codes, distinct = pd.factorize(cells)
    return np.fromiter(map(test, distinct), dtype=dtype, count=len(distinct))[codes]


def filled_down(cells: Cells) -> Cells:
    """A column with each empty cell replaced by the last filled one above it."""
    return cells[np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))]


def load_table(source: Any, reading: Reading) -> Table:
    """Read a source and find its header and body."""
    grid = load_grid(source, reading)
    kept = [i for i, row in enumerate(grid.rows) if any(row)]
    grid = replace(grid, rows=[grid.rows[i] for i in kept], numbers=[grid.numbers[i] for i in kept])
    if not grid.rows:
        raise reading.error("there are no rows of data. Check that this is the right file.")
    header, first = (grid.header, 0) if grid.header is not None else split_header(grid, reading)
    rows, numbers = grid.rows[first:], grid.numbers[first:]
    tags: tuple[str, ...] = ()
    if rows and is_hxl(rows[0]):
        reading.notes.append(f"Row {numbers[0]} holds HXL tags, not data.")
        tags, rows, numbers = rows[0], rows[1:], numbers[1:]
    if not rows:
        raise reading.error("there is a header but no rows of data. Check that this is the right file.")
    if grid.delimiter and header:
        header = check_widths(header, rows, numbers, grid.delimiter, reading)
    width = max(len(header), max(map(len, rows)))
    reading.check_cells(width * len(rows))
    cells = np.full((len(rows), width), "", dtype=object)
    for i, row in enumerate(rows):
        cells[i, : len(row)] = row
    names = column_names(header + ("",) * (width - len(header)))
    columns = {
        name: cells[:, i] for i, name in enumerate(names) if any(header[i : i + 1]) or any(cells[:, i])
    }
    tagged = {name: folded(tag) for name, tag in zip(names, tags, strict=False) if tag}
    _fill_labels_down(columns, reading, wide=any(map(is_time, names)) or bool(numbered_run(tuple(names))))
    above = grid.rows[: max(first - 1, 0)]
    title = tuple(" ".join(filter(None, row)) for row in above)
    return Table(columns, np.array(numbers), tagged, grid.delimiter, title=title)


def _fill_labels_down(columns: dict[str, Cells], reading: Reading, *, wide: bool) -> None:
    """Pivot tables and merged cells give a place once, at the left of its first row."""
    for position, (name, cells) in enumerate(columns.items()):
        given = cells != ""
        if not given[0] or given.mean() > 0.6:
            return
        heads = cells[:-1][given[:-1] & ~given[1:]]
        if wide and not _heads_groups(columns, position):
            return
        # A label that comes back is a value like any other, and the blanks between are really blank.
        if position == 0 and len(set(cells[given])) < given.sum():
            return
        if any(is_count(head) or is_time(head) or re.search("[:#]", head) for head in set(heads)):
            return
        columns[name] = filled_down(cells)
        reading.notes.append(f"Read each blank in {quoted(name)} as the label above it.")


def _heads_groups(columns: dict[str, Cells], position: int) -> bool:
    """With times as columns, whether a column names groups of rows, and not the provinces of a few."""
    names = list(columns)[position : position + 2]
    if len(names) < 2 or words(names[1]) & {"country", "pays", "pais", "land"}:
        return False
    given, members = columns[names[0]] != "", columns[names[1]]
    # Most groups have several rows, which the next column tells apart.
    several_rows = 2 * (given[:-1] & ~given[1:]).sum() >= given.sum() > 1
    told_apart = (members[1:] != members[:-1])[~given[1:]].all()
    return bool(several_rows and told_apart and not any(map(is_count, members)))


def select_rows(table: Table, where: dict[str, str], reading: Reading) -> Table:
    """The rows that meet every condition."""
    for column, wanted in where.items():
        name = table.require(column, "--where", reading)
        cells = table.columns[name]
        distinct = pd.unique(cells)
        chosen = _matches(distinct, wanted, name, reading)
        if not chosen:
            remedy = choose_from(wanted, [quoted(cell)[1:-1] for cell in distinct[:2000]])
            raise reading.error(f"no row has {wanted!r} in column {quoted(name)}. {remedy}")
        before, table = len(table), table.take(each(chosen.__contains__, cells))
        reading.notes.append(
            f"Kept {len(table):,} of {several(before, 'row')}, where {quoted(name)} is {wanted!r}."
        )
    return table


def _matches(distinct: Cells, wanted: str, name: str, reading: Reading) -> set[str]:
    target, rough = folded(wanted), loose(wanted)
    same = {cell for cell in distinct if folded(cell) == target}
    if (number := plain_number(target)) is not None:
        return same or {cell for cell in distinct if plain_number(cell) == number}
    alike = {cell for cell in distinct if loose(cell) == rough} - same
    if same and alike:
        reading.warnings.append(
            f"Left out rows where {quoted(name)} is {listed(map(quoted, sorted(alike)))}. "
            f"If that is another spelling of {wanted!r}, correct the file."
        )
    return same or (alike if len(set(map(folded, alike))) == 1 else set())
