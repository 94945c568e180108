"""Bytes of delimited text become rows of cells."""

import codecs
import csv
import io
import re
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from epifit.surveillance.cells.date_parts import is_time
from epifit.surveillance.cells.numbers import is_number
from epifit.surveillance.cells.vocabulary import folded
from epifit.surveillance.reading import Reading

Row = tuple[str, ...]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "cp1258", "cp850", "mac_roman"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950"]
_DELIMITERS = "\t;|,"
_WIDE_GAP = re.compile(r"\s{2,}")
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")


def tidy(cell: str) -> str:
    """A cell without padding, or the marks that make a spreadsheet keep it as text."""
    cell = (cell if cell.isascii() and "\x1a" not in cell else _INVISIBLE.sub("", cell)).strip()
    if cell and cell[0] in "='":
        if cell.startswith('="') and cell.endswith('"'):
            cell = cell[2:-1]
        elif cell[0] == "'" and (cell[1:2].isdigit() or cell.endswith("'")):
            cell = cell.strip("'")
    # A line list repeats a few values a million times; they can share one copy.
    return sys.intern(cell)


def find_encoding(data: bytes, reading: Reading) -> str:
    """The encoding that a file declares, else UTF-8, else the likeliest code page."""
    head = data[:4096]
    declared = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if declared is None and head.count(0) > len(head) / 4:
        declared = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if declared is None and (0 in head or data.startswith(b"%PDF")):
        raise reading.error("this is not a table that epifit can read. Save it as CSV or xlsx.")
    if _decodes(data, declared or "utf-8"):
        return declared or "utf-8"
    if declared:
        raise reading.error(
            f"the file starts as {declared} text but is damaged. Save it again as CSV (UTF-8)."
        )
    text = data[:1_000_000].decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 4 * damaged:
        reading.notes.append("The file is UTF-8 but for a few bytes, which were read as \ufffd.")
        return "utf-8"
    page = _code_page(data, reading)
    reading.notes.append(
        f"The file is not UTF-8; read it as code page {page}. If names look wrong, save it as UTF-8."
    )
    return page


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _code_page(data: bytes, reading: Reading) -> str:
    from charset_normalizer import from_bytes

    lines = dict.fromkeys(islice((line for line in io.BytesIO(data) if not line.isascii()), 5000))
    sample = b"".join(lines)[:1_000_000]
    # Accents stand alone among plain letters; other scripts come in runs.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", sample)]
    latin = sum(runs) < 2 * len(runs)
    guessed = [
        match.encoding for match in from_bytes(sample, cp_isolation=_LATIN_PAGES if latin else _OTHER_PAGES)
    ]
    pages = [*(["cp1252"] if latin else []), *guessed, *_LATIN_PAGES, *_OTHER_PAGES]
    # Statistics on a few accents are weak. A name that the user typed is proof.
    options = reading.options
    typed = [*options.counts, *(text for pair in (options.where or {}).items() for text in pair)]
    typed += [options.time] if isinstance(options.time, str) else options.time or []
    names = [folded(name) for name in typed if not name.isascii()]
    if names:
        pages.sort(key=lambda page: -sum(name in folded(sample.decode(page, "replace")) for name in names))
    return next(page for page in pages if _decodes(data, page))


def split_rows(data: bytes, encoding: str, reading: Reading) -> tuple[list[Row], list[int], str]:
    """The rows of a text file, the line on which each starts, and the delimiter."""

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(data), encoding=encoding, errors="replace", newline=None)

    sample = [line[:20_000] for line in islice(lines(), 200)]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE) if sample else None
    delimiter = declared[1] if declared and declared[1] in _DELIMITERS else _find_delimiter(sample)

    # Counting bytes refuses in a second what would take minutes to split.
    reading.check_cells(
        max(data.count(b"\n"), data.count(b"\r")) + data.count(delimiter.encode()) * (delimiter != " ")
    )

    # In aligned text, names may hold single spaces if wider gaps part every column.
    widths = {len(_WIDE_GAP.split(line.strip())) for line in sample if line.strip()}
    gap = _WIDE_GAP if delimiter == " " and len(widths) == 1 and widths != {1} else None

    def source() -> Iterator[str]:
        if gap:
            return (gap.sub("\t", line.strip()) + "\n" for line in lines())
        return (line.strip().replace("\t", " ") + "\n" for line in lines()) if delimiter == " " else lines()

    separator = "\t" if gap else delimiter
    try:
        rows, numbers = _split(source(), separator, reading, strict=True)
    except csv.Error:
        rows, numbers = _split(source(), separator, reading, strict=False)
    skip = 1 if declared else 0
    return rows[skip:], numbers[skip:], delimiter


def _split(
    lines: Iterable[str], delimiter: str, reading: Reading, *, strict: bool
) -> tuple[list[Row], list[int]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows: list[Row] = []
    numbers: list[int] = []
    line, width = 1, 0
    unclosed = "a quotation mark is never closed, or a cell is far too long. Correct that row."
    try:
        for cells in reader:
            # With faulty quoting, a cell that runs over several lines has swallowed rows.
            if not strict and (reader.line_num > line or (cells and "\n" in cells[-1])):
                raise reading.error(unclosed, f"row {line}")
            if any(cells):
                rows.append(tuple(map(tidy, cells)))
                numbers.append(line)
                width = max(width, len(cells))
                reading.check_cells(width * len(rows))
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise
        raise reading.error(unclosed, f"row {line}") from None
    return rows, numbers


def _find_delimiter(sample: list[str]) -> str:
    """The delimiter that puts the most text in numbers and dates, then gives the most rows of one width."""

    def merit(delimiter: str) -> tuple[int, int]:
        split = [
            next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True), [])
            for line in sample
        ]
        rows = [row for row in split if len(row) > 1]
        values = sum(len(c) for row in rows for c in map(tidy, row[:30]) if is_number(c) or is_time(c))
        return values, max(Counter(map(len, rows)).values(), default=0)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    filled = [line.strip() for line in sample if line.strip()]
    if merits[best][1] * 2 > len(filled):
        return best
    if sum(map(is_time, filled)) * 2 >= len(filled):
        return "\t"  # One column of dates, which may hold spaces and commas.
    return " " if merit(" ") > merits[best] else best
