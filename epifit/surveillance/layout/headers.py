"""Find the header among the first rows of a grid, and check that the rows under it line up."""

import re
from collections import Counter
from itertools import pairwise

from epifit.surveillance.cells import vocabulary
from epifit.surveillance.cells.date_parts import is_time, is_year, parse_date_parts
from epifit.surveillance.cells.numbers import is_count, is_withheld
from epifit.surveillance.cells.vocabulary import has_value, is_empty, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.files.grid import Grid, Row
from epifit.surveillance.messages import quoted

_SMALL = re.compile(r"\d{1,3}")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


def numbered_run(cells: Row) -> list[int]:
    """Return the positions of headers that number consecutive years, or weeks or days from 0 or 1."""
    numbers = {i: int(cell) for i, cell in enumerate(cells) if re.fullmatch(r"\d{1,5}", cell)}
    steps = {b - a for a, b in pairwise(numbers.values())}
    if len(numbers) < 3 or not (min(steps) > 0 or max(steps) < 0):
        return []
    minimum, maximum = min(numbers.values()), max(numbers.values())
    years = minimum >= 1500 and maximum <= 2200 and steps & {1, -1}
    counted = steps in ({1}, {7}) and ((minimum <= 1 and len(numbers) >= 6) or minimum > 20_000)
    return list(numbers) if years or counted else []


def is_hxl(row: Row) -> bool:
    """Return whether a row holds the hashtags of the Humanitarian Exchange Language."""
    filled = [cell for cell in row if cell]
    return len(filled) >= min(2, len(row)) and all(
        re.fullmatch(r"#[a-zA-Z]\w*( ?\+\w+)*", cell) for cell in filled
    )


def column_names(header: Row) -> list[str]:
    """Return a distinct, printable name for each column."""
    names = [
        " ".join("".join(c if c.isprintable() else " " for c in cell).split()) or f"column {i}"
        for i, cell in enumerate(header, 1)
    ]
    # R and the World Bank add characters to a header that is only a year.
    names = [re.sub(r"^X((?:19|20)\d\d)$|^(\d{4}) \[YR\2\]$", r"\1\2", name) for name in names]
    repeats = Counter(names)
    return [name if repeats[name] == 1 else f"{name} (column {i})" for i, name in enumerate(names, 1)]


def split_header(grid: Grid, context: ReaderContext) -> tuple[Row, int]:
    """Return the header, which is empty if there is none, and the position of the first row below it."""
    for i, (upper, lower) in enumerate(pairwise(grid.rows[:20])):
        if header := _years_over_periods(upper, lower):
            context.notes.append(
                f"Rows {grid.row_numbers[i]} and {grid.row_numbers[i + 1]} are the header together."
            )
            return _with_labels_below(header, grid, i + 2, context)
    position = _header_position(grid.rows[:120])
    if position is None:
        context.notes.append("Found no header, so the columns are called 'column 1', 'column 2' and so on.")
        return (), 0
    header = grid.rows[position]
    if position and is_hxl(header) and len(grid.rows[position - 1]) == len(header):
        position -= 1
        header = grid.rows[position]
    if position:
        context.notes.append(
            f"The header is row {grid.row_numbers[position]}; the rows above it are not data."
        )
        above = grid.rows[position - 1]
        if sum(map(bool, above)) > 1 and grid.row_numbers[position - 1] == grid.row_numbers[position] - 1:
            header = _with_upper_row(header, above)
    return _with_labels_below((header[0].removeprefix("# "), *header[1:]), grid, position + 1, context)


def _with_labels_below(header: Row, grid: Grid, first: int, context: ReaderContext) -> tuple[Row, int]:
    """Return the header and the position of the first row of data.

    If the row at `first` has labels such as "Cases, Deaths" under times, it is merged into the header.
    """
    below = grid.rows[first] if first + 1 < len(grid.rows) else ()
    under_times = [cell for name, cell in zip(header, below, strict=False) if is_time(name)]
    labelled = all(has_value(cell) and cell[0].isalpha() and not is_withheld(cell) for cell in under_times)
    if (
        len(under_times) < 2
        or not labelled
        or len(set(under_times)) == len(under_times)
        or any(map(is_count, below))
    ):
        return header, first
    context.notes.append(f"Row {grid.row_numbers[first]} says what the columns under each time hold.")
    return _with_upper_row(below, header), first + 1


def _years_over_periods(upper: Row, lower: Row) -> Row:
    """Return one header made from a row of years above a row of weeks or months, or else an empty row."""
    first = next((i for i, cell in enumerate(upper) if is_year(cell)), 0)
    if not first or any(map(is_count, (*upper[:first], *lower[:first]))) or any(map(is_time, lower[:first])):
        return ()
    upper += ("",) * (len(lower) - len(upper))
    periods, year = list(lower), ""
    bare = [int(cell) for cell in lower[first:] if re.fullmatch(r"\d\d?", cell)]
    # Plain numbers are weeks only if they count up past 12; under a row of years they are usually counts.
    counts_weeks = len(bare) > 3 and max(bare) > 12 and all(b in (a + 1, 1) for a, b in pairwise(bare))
    for i in range(first, len(lower)):
        year = upper[i] or year
        parts = parse_date_parts(lower[i])
        if is_year(year) and parts and parts.year is None:
            periods[i] = f"{year} {lower[i]}"
        elif is_year(year) and counts_weeks and lower[i].isdecimal():
            periods[i] = f"{year} W{lower[i]}"
    if sum(a != b for a, b in zip(periods, lower, strict=True)) < max(2, (len(lower) - first) / 2):
        return ()
    return tuple(name or above for name, above in zip(periods, upper, strict=False))


def _with_upper_row(header: Row, above: Row) -> Row:
    """Return the header with blank and repeated names completed from the row above.

    A label in the row above applies to the blank cells on its right too.
    """
    repeated = max(Counter(filter(None, header)).values()) > 1
    names, spanning = [], ""
    for name, upper in zip(header, above + ("",) * len(header), strict=False):
        spanning = upper or spanning
        names.append(f"{spanning} {name}".strip() if name and repeated and name != upper else name or upper)
    return tuple(names)


def _header_position(rows: list[Row]) -> int | None:
    """Return the position of the row that names the most columns of the data below it, or None."""
    times = [{j for j, cell in enumerate(row[:400]) if is_time(cell)} for row in rows]
    values = [
        dated | {j for j, cell in enumerate(row[:400]) if is_count(cell)}
        for row, dated in zip(rows, times, strict=True)
    ]
    texts = [
        {j for j, cell in enumerate(row[:400]) if has_value(cell)} - found
        for row, found in zip(rows, values, strict=True)
    ]
    # A title may hold a date or a number, but three consecutive rows with two values each are the data.
    last = next(
        (i for i in range(len(rows) - 2) if all(len(v) > 1 for v in values[i : i + 3])), len(rows) - 1
    )
    scores = {}
    for i, row in enumerate(rows[: last + 1]):
        body = [k for k in range(i + 1, len(rows)) if values[k]]
        used = {j for k in body for j in values[k] | texts[k]}
        value_counts, text_counts, time_counts = (
            Counter(j for k in body for j in kind[k]) for kind in (values, texts, times)
        )
        time_headers = {j for j in times[i] if time_counts[j] * 2 < len(body)} | set(numbered_run(row[:400]))
        time_headers = time_headers if len(time_headers) > 1 else set()
        over_values = any(value_counts[j] > text_counts[j] for j in texts[i])
        over_index = i == 0 and len(row) > 1 and not row[0] and value_counts[0] == len(body) > 0
        if (over_values or time_headers or over_index) and not row[0].startswith("##"):
            known = any(words(cell) & (vocabulary.TIME | vocabulary.CASES) and len(cell) < 25 for cell in row)
            # R leaves the column of row names out of the header, so the count is of names, not positions.
            named = min(len(texts[i]), len(used)) if len(row) <= len(used) else len(texts[i] & used)
            follows = bool(body) and body[0] <= i + 1 + is_hxl(rows[i + 1])
            scores[i] = (named + len(time_headers), known, not values[i] - time_headers, follows, -i)
    if scores:
        return max(scores, key=scores.__getitem__)
    return None if values[0] else max(range(len(rows)), key=lambda i: (len(texts[i]), -i))


def check_widths(
    header: Row, rows: list[Row], row_numbers: list[int], delimiter: str, context: ReaderContext
) -> Row:
    """Refuse rows with too many or too few cells, whose values may be in the wrong columns.

    Return the header, with a blank name added in front if the rows start with R's row names.
    """
    longer = [i for i, row in enumerate(rows) if len(row) > len(header)]
    if len(longer) == len(rows) > 1 and all(len(row) == len(header) + 1 for row in rows):
        labels = [row[0] for row in rows]
        counted = labels == [str(i + 1) for i in range(len(rows))]
        # R's write.table. Day numbers followed by unquoted thousands would end in three digits throughout.
        dated = is_time(rows[0][1]) and words(header[0]) & vocabulary.TIME and not is_time(labels[0])
        if dated or (counted and any(row[-1] for row in rows) and any(len(row[-1]) != 3 for row in rows)):
            return ("", *header)
    for i in longer:
        row = rows[i]
        shifted = any(row[len(header) :]) or (
            len(longer) * 2 < len(rows)
            and delimiter == ","
            and re.search(r"(^|,)\d{1,3},\d{3},", ",".join(row))
        )
        is_footnote = not (is_count(row[0]) or any(map(is_time, row))) and sum(map(is_count, row)) < 2
        if shifted and not is_footnote and not row[0].startswith("#") and not re.match(r"\w[^\d:]*:", row[0]):
            raise context.error(
                f"there are {len(row)} cells, but the header has {len(header)}. "
                f"Put quotation marks around any value that contains {delimiter!r}, or name every column.",
                f"row {row_numbers[i]}",
            )
    _check_short_rows(header, rows, row_numbers, delimiter, context)
    if delimiter == ",":
        _check_split_thousands(header, rows, row_numbers, context)
    return header


def _check_split_thousands(
    header: Row, rows: list[Row], row_numbers: list[int], context: ReaderContext
) -> None:
    """Refuse a row in which an unquoted 1,200 seems to have become two cells.

    The row is one cell longer than others, but a spare column on the right can hide that.
    """
    widths = {len(row) for row in rows}
    for width in (width for width in widths if width + 1 in widths):
        for j in range(min(width, len(header), 50)):
            longer = [i for i, row in enumerate(rows) if len(row) == width + 1 and row[j].isdecimal()]
            split = [",".join(rows[i][j : j + 2]) for i in longer]
            if words(header[j]) & vocabulary.TIME or not split or not all(map(_THOUSANDS.fullmatch, split)):
                continue
            # The other rows stop short of 1,000, and nearer to the joined number than to its first part.
            largest = max((int(r[j]) for r in rows if len(r) == width and _SMALL.fullmatch(r[j])), default=0)
            for i, text in zip(longer, split, strict=True):
                if largest >= 100 and int(rows[i][j]) * int(text.replace(",", "")) < largest**2:
                    raise context.error(
                        f"{text} may be one number, as its row is longer than others. If so, put quotation "
                        "marks around it; if not, give every row the same number of commas.",
                        f"row {row_numbers[i]}",
                    )


def _check_short_rows(
    header: Row, rows: list[Row], row_numbers: list[int], delimiter: str, context: ReaderContext
) -> None:
    """Refuse a short row that seems to have lost a cell other than its trailing blanks."""
    full = [row for row in rows[:200] if len(row) == len(header)]
    text_columns = [
        j
        for j in range(min(len(header), 50))
        if len(full) > 1 and all(row[j][:1].isalpha() and not is_empty(row[j]) for row in full)
    ]
    for row, number in zip(rows, row_numbers, strict=True):
        if 1 < len(row) < len(header) and (is_time(row[0]) or is_count(row[0]) or is_time(row[1])):
            # Between spaces an empty cell leaves no trace, so nothing says which one it was.
            unplaced = delimiter == " " and is_count(row[-1])
            if unplaced or any(j < len(row) and is_count(row[j]) for j in text_columns):
                raise context.error(
                    f"there are {len(row)} cells, but the header has {len(header)}, so {quoted(row[-1])} "
                    "may be in the wrong column. Write NA in the empty cell, or save the table as CSV.",
                    f"row {number}",
                )
