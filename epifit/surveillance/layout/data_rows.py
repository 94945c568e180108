"""Remove the rows of a table that are not data: totals, footnotes, repeated headers and undated cases."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.array_types import Cells
from epifit.surveillance.cells.date_parts import is_time, lacks_year
from epifit.surveillance.cells.dates import are_day_numbers, date_exists, is_date
from epifit.surveillance.cells.numbers import bracketed_pair, is_count, is_number, plain_number
from epifit.surveillance.cells.vocabulary import (
    YEAR,
    folded,
    is_empty,
    is_error,
    is_grand_total,
    is_total,
    is_unknown,
    words,
)
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, filled_down, map_cells, mostly
from epifit.surveillance.messages import ASK_FOR_YEAR, pluralise, quoted

# A number like #12 does not start a comment.
_COMMENT = re.compile(r"#(?!(\d+|#+)$)|(?i:sources?|notes?) ?:")
_ASK_FOR_DATES = "Write dates like 2024-03-31, with the year, or name another column with --time."


def data_rows(table: Table, time: list[str], counts: list[str], context: ReaderContext) -> Table:
    """Return the table with only the rows that have a readable time, and report the others.

    `counts` names the count columns. It is empty for a line list in which every row is one case.
    """
    count = next(iter(counts), None)
    table = _with_years_filled(table, time)
    readable = (_date_test(table.columns[time[0]], context) if len(time) == 1 else None) or _is_readable
    has_time = np.all([map_cells(readable, table.columns[name]) for name in time], axis=0)
    first = next(iter(table.columns.values()))
    has_time &= ~map_cells(_is_comment, first)
    if not has_time.any():
        cell = next((c for name in time for c in table.columns[name] if not readable(c)), first[0])
        raise context.error(
            f"cannot read {quoted(cell)} in {listed(map(quoted, time))} as a time. "
            + (ASK_FOR_YEAR if lacks_year(cell) else _ASK_FOR_DATES),
            table.location(0),
        )
    first_timed, last_timed = np.flatnonzero(has_time)[[0, -1]]
    skipped, undated, repeated_headers, unreadable = [], [], [], {}
    total = (
        map_cells(_magnitude, table.columns[count][has_time], float).sum()
        if count and not has_time.all()
        else None
    )
    for i in np.flatnonzero(~has_time):
        column = next((name for name in time if not readable(table.columns[name][i])), None)
        cell = first[i] if column is None else table.columns[column][i]
        row = [cells[i] for cells in table.columns.values()]
        value = table.columns[count][i] if count else ""
        blank = is_empty(cell) or is_unknown(cell)
        is_text = not (blank or cell[0].isdigit() or is_error(cell))
        footnote = _is_comment(first[i]) or (i > last_timed and _is_prose(first[i]))
        bare_sum = count and blank and _magnitude(value) in (0, total)
        if cell in time and count and value and not is_count(value) and folded(value) != folded(count):
            raise context.error(
                f"a second table starts here, with {quoted(value)} where the first has {quoted(count)}. "
                "Save each table in a file of its own.",
                table.location(i),
            )
        if cell in time and first_timed < i < last_timed and not (has_time[i - 1] or is_total(first[i - 1])):
            repeated_headers.append(i)
        # In a line list, "all" or "both" in another column describes a case, and does not mark a total.
        is_total_row = any(map(is_total, (first[i], cell) if context.options.linelist and not count else row))
        if footnote or bare_sum or is_total_row or cell in time or (count and not is_count(value)):
            skipped.append(i)
        elif is_unknown(cell) or ((blank or is_error(cell)) and context.options.linelist):
            undated.append(i)
        elif is_text and not re.search(r"\d", cell) and (i > last_timed or context.options.linelist):
            (undated if count or sum(map(bool, row)) > 1 else skipped).append(i)
        elif context.options.linelist:
            unreadable[int(i)] = cell
        else:
            fault = "the time is empty" if blank else f"cannot read {quoted(cell)} as a time"
            # With one time column, naming it would add nothing.
            where = f" in column {quoted(column)}" if column and len(time) > 1 else ""
            raise context.error(
                f"{fault}{where}. Correct the row, or delete it if it is not data.", table.location(i)
            )
    if unreadable:
        _report_unreadable(table, unreadable, len(table) - len(skipped), context)
    if repeated_headers:
        context.warnings.append(
            f"The header is repeated under {quoted(first[repeated_headers[0] - 1])}, at "
            f"{table.location(repeated_headers[0])}, and the rows below were read as the same series. If "
            "they are a different series, save each table in a file of its own."
        )
    if skipped:
        shown = (f"{table.row_numbers[i]} ({quoted(first[i])})" for i in skipped)
        context.notes.append(f"Skipped totals and footnotes: row {listed(dict.fromkeys(shown), 4)}.")
    if undated:
        context.warnings.append(
            f"Left out {pluralise(len(undated), 'row')} of {len(table) - len(skipped):,} with no time in "
            f"{listed(map(quoted, time))}: row {listed(dict.fromkeys(table.row_numbers[undated]), 5)}."
        )
    stated = [i for i in skipped if any(is_grand_total(cells[i]) for cells in table.columns.values())]
    if count and len(stated) == 1 and all(is_number(table.columns[name][stated[0]]) for name in counts):
        table = replace(
            table, stated_total=sum(_magnitude(table.columns[name][stated[0]]) for name in counts)
        )
    return table if has_time.all() else table.take(has_time)


def _is_comment(cell: str) -> bool:
    return bool(_COMMENT.match(cell)) and not is_error(cell)


def _is_readable(cell: str) -> bool:
    return is_time(cell) or plain_number(cell.rstrip("*†")) is not None


def _is_prose(cell: str) -> bool:
    return bool(re.match(r"[*†‡(\[©]|[^\W\d][^:]*:", cell)) or len(re.findall(r"[^\W\d]{2,}", cell)) > 2


def _magnitude(cell: str) -> float:
    """Return a count's value without regard to separators, to test whether an unlabelled row is a sum."""
    cell = (bracketed_pair(cell) or (cell,))[0]
    return float(re.sub(r"\D", "", re.sub(r"[.,]0{1,2}$", "", cell)) or 0) if is_count(cell) else 0


def _with_years_filled(table: Table, time: list[str]) -> Table:
    """Return the table with years filled down, where each is given only beside its first week or month."""
    years = [name for name in time if words(name) & YEAR]
    if len(time) < 2 or not years:
        return table
    cells = table.columns[years[0]]
    given = np.flatnonzero(cells != "")
    # One blank among repeated years is a lost value; only a year that is never repeated carries down.
    if not len(given) or (cells[given][1:] == cells[given][:-1]).any():
        return table
    return replace(table, columns={**table.columns, years[0]: filled_down(cells)})


def _date_test(cells: Cells, context: ReaderContext) -> Callable[[str], bool] | None:
    """Return a test for valid dates if `cells` is the date column of a line list, and otherwise None."""
    if not context.options.linelist or not mostly(is_date, cells):
        return None
    numbers = [cell for cell in pd.unique(cells) if cell.isdecimal()]
    if mostly(str.isdecimal, cells) and are_day_numbers(np.array(numbers, dtype=object)):
        return None
    return lambda cell: date_exists(cell, context.options.day_first)


def _report_unreadable(table: Table, cells: dict[int, str], total: int, context: ReaderContext) -> None:
    """Raise an `InputError` that lists the unreadable dates or, under `--skip-unreadable`, warn of them.

    `cells` maps positions in the table to their text, and `total` is the number of cases.
    """
    shown = listed((f"{quoted(cell)} ({table.location(i)})" for i, cell in cells.items()), 20)
    rows = f"{pluralise(len(cells), 'row')} of {total:,}"
    if not context.options.skip_unreadable:
        raise context.error(
            f"cannot read the time in {rows}: {shown}. "
            "Correct these rows, or give --skip-unreadable to leave those cases out."
        )
    warn = context.warn_seriously if len(cells) > total / 10 else context.warnings.append
    warn(f"Left out {rows} whose time cannot be read: {shown}.")
