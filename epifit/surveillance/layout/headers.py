"""Find the header among the first rows of a grid, and check that the rows under it line up."""

import re
from collections import Counter
from itertools import pairwise

from epifit.surveillance.cells import vocabulary
from epifit.surveillance.cells.date_parts import is_time, is_year, parse_stamp
from epifit.surveillance.cells.numbers import is_count, is_withheld
from epifit.surveillance.cells.vocabulary import has_value, is_empty, words
from epifit.surveillance.files.delimited import Row
from epifit.surveillance.files.grid import Grid
from epifit.surveillance.reading import Reading, quoted

_SMALL = re.compile(r"\d{1,3}")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


def numbered_run(cells: Row) -> list[int]:
    """Positions of headers that number consecutive years, or weeks or days from 0 or 1."""
    numbers = {i: int(cell) for i, cell in enumerate(cells) if re.fullmatch(r"\d{1,5}", cell)}
    steps = {b - a for a, b in pairwise(numbers.values())}
    if len(numbers) < 3 or not (min(steps) > 0 or max(steps) < 0):
        return []
    least, most = min(numbers.values()), max(numbers.values())
    years = least >= 1500 and most <= 2200 and steps & {1, -1}
    counted = steps in ({1}, {7}) and ((least <= 1 and len(numbers) >= 6) or least > 20_000)
    return list(numbers) if years or counted else []


def is_hxl(row: Row) -> bool:
    """Whether a row holds the hashtags of the Humanitarian Exchange Language."""
    filled = [cell for cell in row if cell]
    return len(filled) >= min(2, len(row)) and all(
        re.fullmatch(r"#[a-zA-Z]\w*( ?\+\w+)*", cell) for cell in filled
    )


def column_names(header: Row) -> list[str]:
    """A distinct, printable name for each column."""
    names = [
        " ".join("".join(c if c.isprintable() else " " for c in cell).split()) or f"column {i}"
        for i, cell in enumerate(header, 1)
    ]
    # R and the World Bank dress up a header that is only a year.
    names = [re.sub(r"^X((?:19|20)\d\d)$|^(\d{4}) \[YR\2\]$", r"\1\2", name) for name in names]
    repeats = Counter(names)
    return [name if repeats[name] == 1 else f"{name} (column {i})" for i, name in enumerate(names, 1)]


def split_header(grid: Grid, reading: Reading) -> tuple[Row, int]:
    """The column names, and the position of the first row under them."""
    for i, (upper, lower) in enumerate(pairwise(grid.rows[:20])):
        if header := _years_over_periods(upper, lower):
            reading.notes.append(f"Rows {grid.numbers[i]} and {grid.numbers[i + 1]} are the header together.")
            return _with_labels_below(header, grid, i + 2, reading)
    position = _header_position(grid.rows[:120])
    if position is None:
        reading.notes.append("Found no header, so the columns are called 'column 1', 'column 2' and so on.")
        return (), 0
    header = grid.rows[position]
    if position and is_hxl(header) and len(grid.rows[position - 1]) == len(header):
        position -= 1
        header = grid.rows[position]
    if position:
        reading.notes.append(f"The header is row {grid.numbers[position]}; the rows above it are not data.")
        above = grid.rows[position - 1]
        if sum(map(bool, above)) > 1 and grid.numbers[position - 1] == grid.numbers[position] - 1:
            header = _with_upper_row(header, above)
    return _with_labels_below((header[0].removeprefix("# "), *header[1:]), grid, position + 1, reading)


def _with_labels_below(header: Row, grid: Grid, first: int, reading: Reading) -> tuple[Row, int]:
    """The header and the first row of data, with a row like "Cases, Deaths" joined to the times above it."""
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
    reading.notes.append(f"Row {grid.numbers[first]} says what the columns under each time hold.")
    return _with_upper_row(below, header), first + 1


def _years_over_periods(upper: Row, lower: Row) -> Row:
    """One header from a row of years above a row of weeks or months; empty if these are not such rows."""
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
        stamp = parse_stamp(lower[i])
        if is_year(year) and stamp and stamp.year is None:
            periods[i] = f"{year} {lower[i]}"
        elif is_year(year) and counts_weeks and lower[i].isdecimal():
            periods[i] = f"{year} W{lower[i]}"
    if sum(a != b for a, b in zip(periods, lower, strict=True)) < max(2, (len(lower) - first) / 2):
        return ()
    return tuple(name or above for name, above in zip(periods, upper, strict=False))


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
        {j for j, cell in enumerate(row[:400]) if has_value(cell)} - found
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
            follows = bool(body) and body[0] <= i + 1 + is_hxl(rows[i + 1])
            merits[i] = (named + len(across), known, not values[i] - across, follows, -i)
    if merits:
        return max(merits, key=merits.__getitem__)
    return None if values[0] else max(range(len(rows)), key=lambda i: (len(texts[i]), -i))


def check_widths(header: Row, rows: list[Row], numbers: list[int], delimiter: str, reading: Reading) -> Row:
    """Refuse rows with too many or too few cells, whose values may have slid into the wrong columns."""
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
    _check_short_rows(header, rows, numbers, delimiter, reading)
    if delimiter == ",":
        _check_split_thousands(header, rows, numbers, reading)
    return header


def _check_split_thousands(header: Row, rows: list[Row], numbers: list[int], reading: Reading) -> None:
    """An unquoted 1,200 makes its row one cell longer, which a spare column at the right would hide."""
    widths = {len(row) for row in rows}
    for width in (width for width in widths if width + 1 in widths):
        for j in range(min(width, len(header), 50)):
            longer = [i for i, row in enumerate(rows) if len(row) == width + 1 and row[j].isdecimal()]
            split = [",".join(rows[i][j : j + 2]) for i in longer]
            if words(header[j]) & vocabulary.TIME or not split or not all(map(_THOUSANDS.fullmatch, split)):
                continue
            # The other rows stop short of 1,000, and nearer to the joined number than to its first part.
            top = max((int(r[j]) for r in rows if len(r) == width and _SMALL.fullmatch(r[j])), default=0)
            for i, text in zip(longer, split, strict=True):
                if top >= 100 and int(rows[i][j]) * int(text.replace(",", "")) < top**2:
                    raise reading.error(
                        f"{text} may be one number, as its row is longer than others. If so, put quotation "
                        "marks round it; if not, give every row the same number of commas.",
                        f"row {numbers[i]}",
                    )


def _check_short_rows(
    header: Row, rows: list[Row], numbers: list[int], delimiter: str, reading: Reading
) -> None:
    """Blanks at the end of a row are often left off. A cell lost further left moves the others along."""
    full = [row for row in rows[:200] if len(row) == len(header)]
    worded = [
        j
        for j in range(min(len(header), 50))
        if len(full) > 1 and all(row[j][:1].isalpha() and not is_empty(row[j]) for row in full)
    ]
    for row, number in zip(rows, numbers, strict=True):
        if 1 < len(row) < len(header) and (is_time(row[0]) or is_count(row[0]) or is_time(row[1])):
            # Between spaces an empty cell leaves no trace, so nothing says which one it was.
            unplaced = delimiter == " " and is_count(row[-1])
            if unplaced or any(j < len(row) and is_count(row[j]) for j in worded):
                raise reading.error(
                    f"there are {len(row)} cells, but the header has {len(header)}, "
                    f"so {quoted(row[-1])} may be "
                    "in the wrong column. Write NA in the empty cell, or save the table as CSV.",
                    f"row {number}",
                )
