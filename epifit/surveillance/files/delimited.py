"""Detect the encoding and the delimiter of a text file, and split it into rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from epifit.surveillance.cells.date_parts import is_time
from epifit.surveillance.cells.numbers import is_number
from epifit.surveillance.cells.vocabulary import folded
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.grid import Row, clean_cell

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


def find_encoding(data: bytes, context: ReaderContext) -> str:
    """Return the encoding that the file declares, or else UTF-8 if valid, or else the likeliest code page."""
    head = data[:4096]
    declared = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if declared is None and head.count(0) > len(head) / 4:
        declared = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if data.startswith(b"%PDF"):
        raise context.error("this is a PDF, not a table that epifit can read. Save the table as CSV or xlsx.")
    if declared is None and 0 in head:
        raise context.error(
            "the file contains NUL bytes, so it is not a table that epifit can read. If it is text that an "
            "export has padded, remove the NUL bytes; otherwise save it as CSV or xlsx."
        )
    if _decodes(data, declared or "utf-8"):
        return declared or "utf-8"
    if declared:
        raise context.error(
            f"the file starts as {declared} text but is damaged. Save it again as CSV (UTF-8)."
        )
    text = data[:1_000_000].decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 4 * damaged:
        context.notes.append("The file is UTF-8 except for a few bytes, which were read as \ufffd.")
        return "utf-8"
    page = _code_page(data, context)
    context.notes.append(
        f"The file is not UTF-8; read it as code page {page}. If names look wrong, save it as UTF-8."
    )
    return page


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _code_page(data: bytes, context: ReaderContext) -> str:
    """Return the likeliest legacy code page of text that is not UTF-8."""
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
    # Detection from a few accents is unreliable, so prefer a page that yields a name in the options.
    options = context.options
    typed = [*options.counts, *(text for pair in (options.where or {}).items() for text in pair)]
    typed += [options.time] if isinstance(options.time, str) else options.time or []
    names = [folded(name) for name in typed if not name.isascii()]
    if names:
        pages.sort(key=lambda page: -sum(name in folded(sample.decode(page, "replace")) for name in names))
    return next(page for page in pages if _decodes(data, page))


def split_rows(data: bytes, encoding: str, context: ReaderContext) -> tuple[list[Row], list[int], str]:
    """Return the rows of a text file, the line number on which each row starts, and the delimiter."""

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(data), encoding=encoding, errors="replace", newline=None)

    sample = [line[:20_000] for line in islice(lines(), 200)]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', sample[0], re.IGNORECASE) if sample else None
    delimiter = declared[1] if declared and declared[1] in _DELIMITERS else _find_delimiter(sample)

    # Counting bytes refuses in a second what would take minutes to split.
    context.check_cells(
        max(data.count(b"\n"), data.count(b"\r")) + data.count(delimiter.encode()) * (delimiter != " ")
    )

    # In aligned text, names may hold single spaces if wider gaps separate all columns.
    widths = {len(_WIDE_GAP.split(line.strip())) for line in sample if line.strip()}
    gap = _WIDE_GAP if delimiter == " " and len(widths) == 1 and widths != {1} else None

    def source() -> Iterator[str]:
        if gap:
            return (gap.sub("\t", line.strip()) + "\n" for line in lines())
        return (line.strip().replace("\t", " ") + "\n" for line in lines()) if delimiter == " " else lines()

    separator = "\t" if gap else delimiter
    try:
        rows, row_numbers = _split(source(), separator, context, strict=True)
    except csv.Error:
        rows, row_numbers = _split(source(), separator, context, strict=False)
    skip = 1 if declared else 0
    return rows[skip:], row_numbers[skip:], delimiter


def _split(
    lines: Iterable[str], delimiter: str, context: ReaderContext, *, strict: bool
) -> tuple[list[Row], list[int]]:
    """Return the non-empty rows and their line numbers. If `strict`, faulty quoting raises `csv.Error`."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    rows: list[Row] = []
    row_numbers: list[int] = []
    line, width = 1, 0
    unclosed = "a quotation mark is never closed, or a cell is far too long. Correct that row."
    try:
        for cells in reader:
            # With faulty quoting, a cell that runs over several lines has swallowed rows.
            if not strict and (reader.line_num > line or (cells and "\n" in cells[-1])):
                raise context.error(unclosed, f"row {line}")
            if any(cells):
                rows.append(tuple(map(clean_cell, cells)))
                row_numbers.append(line)
                width = max(width, len(cells))
                context.check_cells(width * len(rows))
            line = reader.line_num + 1
    except csv.Error:
        if strict:
            raise
        raise context.error(unclosed, f"row {line}") from None
    return rows, row_numbers


def _find_delimiter(sample: list[str]) -> str:
    """Return the delimiter under which most of the sample's text parses as numbers and dates.

    Ties go to the delimiter that gives the most rows of equal width.
    """

    def score(delimiter: str) -> tuple[int, int]:
        split = [
            next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True), [])
            for line in sample
        ]
        rows = [row for row in split if len(row) > 1]
        values = sum(len(c) for row in rows for c in map(clean_cell, row[:30]) if is_number(c) or is_time(c))
        return values, max(Counter(map(len, rows)).values(), default=0)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    nonblank = [line.strip() for line in sample if line.strip()]
    if scores[best][1] * 2 > len(nonblank):
        return best
    if sum(map(is_time, nonblank)) * 2 >= len(nonblank):
        return "\t"  # One column of dates, which may hold spaces and commas.
    return " " if score(" ") > scores[best] else best
