"""Find the cells of a workbook that hold an error, or a formula that was never calculated.

Calamine gives such a cell as a blank, which `--blank zero` would turn into a count of zero.
"""

import io
import posixpath
import re
import zipfile
import zlib
from collections.abc import Iterator
from itertools import islice, product
from xml.etree import ElementTree

from epifit.surveillance.cells.vocabulary import is_error

# The text of each error, by its row and column, both counted from 0.
ErrorCells = dict[tuple[int, int], str]

_UNCALCULATED = "#FORMULA!"
_MAX_REPEATS = 100_000
# The records BOOLERR and FORMULA: their type and length, a row, a column and a style, and then the value.
_XLS_CODE = rb"[\x00\x07\x0f\x17\x1d\x24\x2a]"
_XLS_ERROR = re.compile(rb"(\x05\x02\x08\x00.{6}" + _XLS_CODE + rb")\x01", re.DOTALL)
_XLS_FORMULA_ERROR = re.compile(rb"(\x06\x00.{8})\x02(." + _XLS_CODE + rb"...\xff\xff)", re.DOTALL)


def find_error_cells(data: bytes, sheet: str) -> ErrorCells | None:
    """Return the error cells of one sheet, or None if the format does not reveal them, as in xlsb."""
    if not data.startswith(b"PK"):
        return _in_xls(data, sheet)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "content.xml" in archive.namelist():
                return dict(_in_ods(archive.read("content.xml"), sheet))
            return dict(_in_xlsx(archive.read(_xlsx_part(archive, sheet))))
    except (zipfile.BadZipFile, zlib.error, ElementTree.ParseError, LookupError, ValueError):
        return None


def column_number(letters: str) -> int:
    """Return the number of a spreadsheet column: 1 for A and 27 for AA."""
    return sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(letters.upper())))


def _local_name(tag: str) -> str:
    """Return an XML tag or attribute without its namespace, which differs between programs."""
    return tag.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local_name(key): value for key, value in element.items()}


def _in_xls(data: bytes, sheet: str) -> ErrorCells | None:
    """Return the error cells of a sheet in the binary xls format, or None if it cannot be read.

    An error and a Boolean differ in one byte of their record. Calamine does report Booleans, so the errors
    are located by reading a copy in which that byte is changed.
    """
    from python_calamine import CalamineError, CalamineWorkbook

    copy = _XLS_FORMULA_ERROR.sub(b"\\1\x01\\2", _XLS_ERROR.sub(b"\\1\x00", data))
    if copy == data:
        return {}
    try:
        books = [CalamineWorkbook.from_filelike(io.BytesIO(content)) for content in (data, copy)]
        original, changed = (book.get_sheet_by_name(sheet).to_python(skip_empty_area=False) for book in books)
    except CalamineError:
        return None
    filled = {(i, j) for i, row in enumerate(original) for j, cell in enumerate(row) if cell != ""}
    positions = (
        (i, j) for i, row in enumerate(changed) for j, cell in enumerate(row) if isinstance(cell, bool)
    )
    return {position: "#ERROR!" for position in positions if position not in filled}


def _xlsx_part(archive: zipfile.ZipFile, sheet: str) -> str:
    """Return the path, within the archive, of the XML file that holds a sheet."""
    book, links = (
        [_attributes(element) for element in ElementTree.fromstring(archive.read(part)).iter()]
        for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    ids = {item["name"]: item["id"] for item in book if "sheetId" in item and "name" in item}
    targets = {item.get("Id"): item.get("Target", "") for item in links}
    return posixpath.normpath(posixpath.join("/xl", targets[ids[sheet]])).lstrip("/")


def _in_xlsx(content: bytes) -> Iterator[tuple[tuple[int, int], str]]:
    """Yield the position and the text of each error cell in the XML of an xlsx sheet."""
    # Most sheets have neither errors nor formulas, and need not be parsed a second time.
    if not re.search(rb"t=.e.[ />]|[<:]f[ />]", content):
        return
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if _local_name(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        for cell in element:
            column = column_number(cell.get("r", "").rstrip("0123456789")) or column + 1
            parts = {_local_name(part.tag): part.text or "" for part in cell}
            value = parts.get("v")
            if cell.get("t") == "e":
                yield (row - 1, column - 1), value if value and is_error(value) else "#ERROR!"
            # A formula whose result is empty text was calculated, and is a true blank.
            elif "f" in parts and not value and cell.get("t") not in ("str", "inlineStr"):
                yield (row - 1, column - 1), _UNCALCULATED
        element.clear()


def _in_ods(content: bytes, sheet: str) -> Iterator[tuple[tuple[int, int], str]]:
    """Yield the position and the text of each error cell on one sheet of an OpenDocument file."""
    if not re.search(rb"formula=|value-type=.error", content):
        return
    row, wanted = 0, False
    for event, element in ElementTree.iterparse(io.BytesIO(content), ("start", "end")):
        if event == "start" and _local_name(element.tag) == "table":
            row, wanted = 0, _attributes(element).get("name") == sheet
        elif event == "end" and _local_name(element.tag) == "table-row":
            rows, column = range(row, row + int(_attributes(element).get("number-rows-repeated", 1))), 0
            for cell in element if wanted else ():
                columns = range(column, column + int(_attributes(cell).get("number-columns-repeated", 1)))
                if text := _ods_error(cell):
                    positions = product(rows[:_MAX_REPEATS], columns[:_MAX_REPEATS])
                    yield from ((position, text) for position in islice(positions, _MAX_REPEATS))
                column = columns.stop
            row = rows.stop
            element.clear()


def _ods_error(cell: ElementTree.Element) -> str | None:
    """Return the text of an OpenDocument cell's error, or None if the cell has no error."""
    text = "".join(cell.itertext()).strip()
    # LibreOffice gives a cell a second type, in a namespace of its own.
    types = [value for key, value in cell.items() if _local_name(key) == "value-type"]
    calculated = "formula" in _attributes(cell)
    if "error" in types or (calculated and is_error(text)):
        return text if is_error(text) else "#ERROR!"
    return _UNCALCULATED if calculated and not types and not len(cell) else None
