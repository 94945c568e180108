"""Set aside the rows of a table that are not data: totals, footnotes and repeated headers."""

import re
from dataclasses import replace

import numpy as np

from epifit.errors import listed
from epifit.surveillance.cells.date_parts import is_time, lacks_year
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
from epifit.surveillance.layout.table import Table, each, filled_down
from epifit.surveillance.reading import ASK_FOR_YEAR, Reading, quoted, several
from epifit.surveillance.time.unreadable_dates import date_test, settle_unreadable

# A number like #12 does not start a comment.
_REMARK = re.compile(r"#(?!(\d+|#+)$)|(?i:sources?|notes?) ?:")
_ASK_FOR_DATES = "Write dates like 2024-03-31, with the year, or name another column with --time."


def data_rows(table: Table, time: list[str], counts: list[str], reading: Reading) -> Table:
    """The rows that have a time. `counts` is empty in a line list, where every row is a case."""
    count = next(iter(counts), None)
    table = _with_years_filled(table, time)
    readable = (date_test(table.columns[time[0]], reading) if len(time) == 1 else None) or _is_readable
    timed = np.all([each(readable, table.columns[name]) for name in time], axis=0)
    first = next(iter(table.columns.values()))
    timed &= ~each(_is_remark, first)
    if not timed.any():
        cell = next((c for name in time for c in table.columns[name] if not readable(c)), first[0])
        raise reading.error(
            f"cannot read {quoted(cell)} in {listed(map(quoted, time))} as a time. "
            + (ASK_FOR_YEAR if lacks_year(cell) else _ASK_FOR_DATES),
            table.at(0),
        )
    opening, last = np.flatnonzero(timed)[[0, -1]]
    skipped, undated, blocks, unreadable = [], [], [], {}
    total = each(_digits, table.columns[count][timed], float).sum() if count and not timed.all() else None
    for i in np.flatnonzero(~timed):
        cell = next(
            (table.columns[name][i] for name in time if not readable(table.columns[name][i])), first[i]
        )
        row = [cells[i] for cells in table.columns.values()]
        value = table.columns[count][i] if count else ""
        blank = is_empty(cell) or is_unknown(cell)
        wordy = not (blank or cell[0].isdigit() or is_error(cell))
        footnote = _is_remark(first[i]) or (i > last and _is_prose(first[i]))
        bare_sum = count and blank and _digits(value) in (0, total)
        if cell in time and count and value and not is_count(value) and folded(value) != folded(count):
            raise reading.error(
                f"a second table starts here, with {quoted(value)} where the first has {quoted(count)}. "
                "Save each table in a file of its own.",
                table.at(i),
            )
        if cell in time and opening < i < last and not (timed[i - 1] or is_total(first[i - 1])):
            blocks.append(i)
        # In a line list, "all" or "both" in another column describes a case, and does not mark a total.
        totalled = any(map(is_total, (first[i], cell) if reading.options.linelist and not count else row))
        if footnote or bare_sum or totalled or cell in time or (count and not is_count(value)):
            skipped.append(i)
        elif is_unknown(cell) or ((blank or is_error(cell)) and reading.options.linelist):
            undated.append(i)
        elif wordy and not re.search(r"\d", cell) and (i > last or reading.options.linelist):
            (undated if count or sum(map(bool, row)) > 1 else skipped).append(i)
        elif reading.options.linelist:
            unreadable[int(i)] = cell
        else:
            raise reading.error(
                f"{'the time is empty' if blank else f'cannot read {quoted(cell)} as a time'}. "
                "Correct the row, or delete it if it is not data.",
                table.at(i),
            )
    if unreadable:
        settle_unreadable(table, unreadable, len(table) - len(skipped), reading)
    if blocks:
        reading.warnings.append(
            f"The header comes again under {quoted(first[blocks[0] - 1])}, at {table.at(blocks[0])}, "
            "and the rows "
            "below were read as the same series. If they are another, save each table in a file of its own."
        )
    if skipped:
        shown = (f"{table.numbers[i]} ({quoted(first[i])})" for i in skipped)
        reading.notes.append(f"Skipped totals and remarks: row {listed(dict.fromkeys(shown), 4)}.")
    if undated:
        reading.warnings.append(
            f"Left out {several(len(undated), 'row')} of {len(table) - len(skipped):,} with no time in "
            f"{listed(map(quoted, time))}: row {listed(dict.fromkeys(table.numbers[undated]), 5)}."
        )
    stated = [i for i in skipped if any(is_grand_total(cells[i]) for cells in table.columns.values())]
    if count and len(stated) == 1 and all(is_number(table.columns[name][stated[0]]) for name in counts):
        table = replace(table, stated_total=sum(_digits(table.columns[name][stated[0]]) for name in counts))
    return table if timed.all() else table.take(timed)


def _is_remark(cell: str) -> bool:
    return bool(_REMARK.match(cell)) and not is_error(cell)


def _is_readable(cell: str) -> bool:
    return is_time(cell) or plain_number(cell.rstrip("*†")) is not None


def _is_prose(cell: str) -> bool:
    return bool(re.match(r"[*†‡(\[©]|[^\W\d][^:]*:", cell)) or len(re.findall(r"[^\W\d]{2,}", cell)) > 2


def _digits(cell: str) -> float:
    """The size of a count in any convention, for telling whether an unlabelled row is the sum."""
    cell = (bracketed_pair(cell) or (cell,))[0]
    return float(re.sub(r"\D", "", re.sub(r"[.,]0{1,2}$", "", cell)) or 0) if is_count(cell) else 0


def _with_years_filled(table: Table, time: list[str]) -> Table:
    """Printed tables give the year once, beside its first week or month."""
    years = [name for name in time if words(name) & YEAR]
    if len(time) < 2 or not years:
        return table
    cells = table.columns[years[0]]
    given = np.flatnonzero(cells != "")
    # One blank among repeated years is a lost value; only a year that is never repeated carries down.
    if not len(given) or (cells[given][1:] == cells[given][:-1]).any():
        return table
    return replace(table, columns={**table.columns, years[0]: filled_down(cells)})
