"""Find the sheet of a workbook that holds the table, and load it as a grid."""

import io
import re
import zipfile
from typing import TYPE_CHECKING

from epifit.errors import choose_from, listed
from epifit.surveillance.cells.date_parts import is_time
from epifit.surveillance.cells.numbers import is_number
from epifit.surveillance.cells.vocabulary import folded
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.error_cells import ErrorCells, column_number, find_error_cells
from epifit.surveillance.files.grid import Grid, as_cell
from epifit.surveillance.messages import quoted

if TYPE_CHECKING:
    from python_calamine import CalamineSheet


def check_extent(archive: zipfile.ZipFile, context: ReaderContext) -> None:
    """Refuse a sheet whose declared extent is over the cell limit, since the whole rectangle is loaded."""
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            with archive.open(name) as sheet:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', sheet.read(4096))
            if corner:
                context.check_cells(column_number(corner[1].decode()) * int(corner[2]))


def from_workbook(data: bytes, context: ReaderContext) -> Grid:
    """Return the grid of the sheet that `--sheet` names, or else of the only sheet with a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = (
            book.sheet_names if context.options.sheet is None else [_named_sheet(book.sheet_names, context)]
        )
        grids = {name: _from_sheet(book.get_sheet_by_name(name), context) for name in names}
    except CalamineError as error:
        raise context.error(
            f"the workbook cannot be opened ({error}). Save it again as xlsx or CSV."
        ) from None
    for minimum in (2, 1):
        # Cover sheets and notes have hardly any row with two values in it.
        tables = [name for name, grid in grids.items() if _rows_with_values(grid, minimum) >= 2]
        if tables:
            break
    if len(tables) > 1:
        raise context.error(
            f"several sheets hold tables: {listed(map(quoted, tables), 20)}. Choose one with --sheet."
        )
    name = (tables or names)[0]
    if len(names) > 1:
        context.notes.append(f"Read sheet {quoted(name)}, the only one with a table.")
    errors = find_error_cells(data, name)
    if errors is None and context.options.blank == "zero":
        context.warnings.append(
            "In this format of workbook, a cell with an error such as #REF! looks the same as a blank, "
            "so it is read as zero. Save the workbook as xlsx, in which errors can be detected."
        )
    return _with_errors(grids[name], errors, context) if errors else grids[name]


def _with_errors(grid: Grid, errors: ErrorCells, context: ReaderContext) -> Grid:
    """Return the grid with each error written into its cell, which calamine leaves blank."""
    height = max(len(grid.rows), *(row + 1 for row, _ in errors))
    width = max(*(len(row) for row in grid.rows[:1]), 0, *(column + 1 for _, column in errors))
    context.check_cells(height * width)
    rows = [[*row, *[""] * (width - len(row))] for row in [*grid.rows, *[()] * (height - len(grid.rows))]]
    for (row, column), text in errors.items():
        rows[row][column] = text
    return Grid([tuple(row) for row in rows], list(range(1, height + 1)))


def _rows_with_values(grid: Grid, minimum: int) -> int:
    """Return how many of the first 200 rows have at least `minimum` numbers or times."""
    return sum(
        sum(is_number(cell) or is_time(cell) for cell in row[:50]) >= minimum for row in grid.rows[:200]
    )


def _named_sheet(names: list[str], context: ReaderContext) -> str:
    wanted = folded(context.options.sheet or "")
    choices = {str(i): name for i, name in enumerate(names, 1)} | {folded(name): name for name in names}
    if wanted not in choices:
        raise context.error(f"there is no sheet {context.options.sheet!r}. {choose_from(wanted, names)}")
    return choices[wanted]


def _from_sheet(sheet: "CalamineSheet", context: ReaderContext) -> Grid:
    if sheet.end is None:
        return Grid([], [])
    context.check_cells((sheet.end[0] + 1) * (sheet.end[1] + 1))
    rows = [list(map(as_cell, row)) for row in sheet.to_python(skip_empty_area=False)]
    # A label merged down several rows belongs to each. A merged number must not be counted again.
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or []:
        if top < len(rows) and left < len(rows[top]) and not is_number(rows[top][left]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return Grid([tuple(row) for row in rows], list(range(1, len(rows) + 1)))
