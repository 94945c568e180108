"""Find the table in a grid: its header, its body, and the rows that `--where` keeps."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epifit.errors import choose_from
from epifit.surveillance import vocabulary
from epifit.surveillance.delimited import Row
from epifit.surveillance.numerals import is_count, plain_number
from epifit.surveillance.reading import Reading, listed, quoted, several
from epifit.surveillance.sources import Grid, load_grid
from epifit.surveillance.stamps import is_time
from epifit.surveillance.vocabulary import folded, is_empty, is_unknown, loose, words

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
    """

    columns: dict[str, Cells]
    numbers: NDArray[np.int64]
    tags: dict[str, str]
    delimiter: str | None = None
    headings: Cells | None = None
    whole: "Table | None" = None

    def __len__(self) -> int:
        return len(self.numbers)

    def at(self, i: int) -> str:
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
        return next((name for name, tag in self.tags.items() if tag == folded(wanted)), None)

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


def numbered_run(cells: Row) -> list[int]:
    """Positions of headers that number consecutive years, or weeks or days from 0 or 1."""
    numbers = {i: int(cell) for i, cell in enumerate(cells) if re.fullmatch(r"\d{1,5}", cell)}
    steps = {b - a for a, b in pairwise(numbers.values())}
    if len(numbers) < 3 or not (min(steps) > 0 or max(steps) < 0):
        return []
    least, most = min(numbers.values()), max(numbers.values())
    years = least >= 1500 and most <= 2200 and steps & {1, -1}
    counted = len(numbers) >= 6 and (steps in ({1}, {7})) and (least <= 1 or least > 20_000)
    return list(numbers) if years or counted else []


def load_table(source: Any, reading: Reading) -> Table:
    """Read a source and find its header and body."""
    grid = load_grid(source, reading)
    kept = [i for i, row in enumerate(grid.rows) if any(row)]
    grid = replace(grid, rows=[grid.rows[i] for i in kept], numbers=[grid.numbers[i] for i in kept])
    if not grid.rows:
        raise reading.error("there are no rows of data. Check that this is the right file.")
    header, first = (grid.header, 0) if grid.header is not None else _split_header(grid, reading)
    rows, numbers, tags = grid.rows[first:], grid.numbers[first:], ()
    if rows and _is_hxl(rows[0]):
        reading.notes.append(f"Row {numbers[0]} holds HXL tags, not data.")
        tags, rows, numbers = rows[0], rows[1:], numbers[1:]  # type: ignore[assignment]
    if not rows:
        raise reading.error("there is a header but no rows of data. Check that this is the right file.")
    if grid.delimiter and header:
        header = _check_widths(header, rows, numbers, grid.delimiter, reading)
    width = max(len(header), max(map(len, rows)))
    reading.check_cells(width * len(rows))
    cells = np.full((len(rows), width), "", dtype=object)
    for i, row in enumerate(rows):
        cells[i, : len(row)] = row
    names = _names(header + ("",) * (width - len(header)))
    columns = {
        name: cells[:, i] for i, name in enumerate(names) if any(header[i : i + 1]) or any(cells[:, i])
    }
    tagged = {name: folded(tag) for name, tag in zip(names, tags, strict=False) if tag}
    return Table(columns, np.array(numbers), tagged, grid.delimiter)


def _is_hxl(row: Row) -> bool:
    filled = [cell for cell in row if cell]
    return len(filled) >= min(2, len(row)) and all(
        re.fullmatch(r"#[a-zA-Z]\w*( ?\+\w+)*", cell) for cell in filled
    )


def _names(header: Row) -> list[str]:
    names = [
        " ".join("".join(c if c.isprintable() else " " for c in cell).split()) or f"column {i}"
        for i, cell in enumerate(header, 1)
    ]
    repeats = Counter(names)
    return [name if repeats[name] == 1 else f"{name} (column {i})" for i, name in enumerate(names, 1)]


def _split_header(grid: Grid, reading: Reading) -> tuple[Row, int]:
    """The column names, and the position of the first row under them."""
    position = _header_position(grid.rows[:120])
    if position is None:
        reading.notes.append("Found no header, so the columns are called 'column 1', 'column 2' and so on.")
        return (), 0
    header = grid.rows[position]
    if position and _is_hxl(header) and len(grid.rows[position - 1]) == len(header):
        position -= 1
        header = grid.rows[position]
    if position:
        reading.notes.append(f"The header is row {grid.numbers[position]}; the rows above it are not data.")
        above = grid.rows[position - 1]
        if sum(map(bool, above)) > 1 and grid.numbers[position - 1] == grid.numbers[position] - 1:
            header = _with_upper_row(header, above)
    return (header[0].removeprefix("# "), *header[1:]), position + 1


def _with_upper_row(header: Row, above: Row) -> Row:
    """Complete blank and repeated names from the row above, where a label spans the columns to its right."""
    repeated = max(Counter(filter(None, header)).values()) > 1
    names, spanning = [], ""
    for name, upper in zip(header, above + ("",) * len(header), strict=False):
        spanning = upper or spanning
        names.append(f"{spanning} {name}".strip() if name and repeated and name != upper else name or upper)
    return tuple(names)


def _header_position(rows: list[Row]) -> int | None:
    """The row that names the most columns of the data under it."""
    times = [{j for j, cell in enumerate(row[:400]) if is_time(cell)} for row in rows]
    values = [
        dated | {j for j, cell in enumerate(row[:400]) if is_count(cell)}
        for row, dated in zip(rows, times, strict=True)
    ]
    texts = [
        {j for j, cell in enumerate(row[:400]) if not (is_empty(cell) or is_unknown(cell))} - found
        for row, found in zip(rows, values, strict=True)
    ]
    # A title may hold a date or a number, but three rows running with two values each are the data.
    last = next(
        (i for i in range(len(rows) - 2) if all(len(v) > 1 for v in values[i : i + 3])), len(rows) - 1
    )
    merits = {}
    for i, row in enumerate(rows[: last + 1]):
        body = [k for k in range(i + 1, len(rows)) if values[k]]
        used = {j for k in body for j in values[k] | texts[k]}
        valued, worded, timed = (Counter(j for k in body for j in kind[k]) for kind in (values, texts, times))
        across = {j for j in times[i] if timed[j] * 2 < len(body)} | set(numbered_run(row[:400]))
        across = across if len(across) > 1 else set()
        over_values = any(valued[j] > worded[j] for j in texts[i])
        over_index = i == 0 and len(row) > 1 and not row[0] and valued[0] == len(body) > 0
        if (over_values or across or over_index) and not row[0].startswith("##"):
            known = any(words(cell) & (vocabulary.TIME | vocabulary.CASES) and len(cell) < 25 for cell in row)
            # R leaves the column of row names out of the header, so the count is of names, not positions.
            named = min(len(texts[i]), len(used)) if len(row) <= len(used) else len(texts[i] & used)
            follows = bool(body) and body[0] <= i + 1 + _is_hxl(rows[i + 1])
            merits[i] = (named + len(across), known, not values[i] - across, follows, -i)
    if merits:
        return max(merits, key=merits.__getitem__)
    return None if values[0] else max(range(len(rows)), key=lambda i: (len(texts[i]), -i))


def _check_widths(header: Row, rows: list[Row], numbers: list[int], delimiter: str, reading: Reading) -> Row:
    """Refuse rows with more cells than the header, whose values may have slid into the wrong columns."""
    longer = [i for i, row in enumerate(rows) if len(row) > len(header)]
    if len(longer) == len(rows) > 1 and all(len(row) == len(header) + 1 for row in rows):
        labels = [row[0] for row in rows]
        counted = labels == [str(i + 1) for i in range(len(rows))]
        # R's write.table. Day numbers followed by unquoted thousands would end in three digits throughout.
        if counted and any(row[-1] for row in rows) and any(len(row[-1]) != 3 for row in rows):
            return ("", *header)
    for i in longer:
        row = rows[i]
        slid = any(row[len(header) :]) or (
            len(longer) * 2 < len(rows)
            and delimiter == ","
            and re.search(r"(^|,)\d{1,3},\d{3},", ",".join(row))
        )
        is_remark = not (is_count(row[0]) or any(map(is_time, row))) and sum(map(is_count, row)) < 2
        if slid and not is_remark and not row[0].startswith("#") and not re.match(r"\w[^\d:]*:", row[0]):
            raise reading.error(
                f"there are {len(row)} cells, but the header has {len(header)}. "
                f"Put quotation marks round any value that contains {delimiter!r}, or name every column.",
                f"row {numbers[i]}",
            )
    return header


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
