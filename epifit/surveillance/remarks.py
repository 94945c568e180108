"""Set aside the rows of a table that are not data: totals, footnotes and repeated headers."""

import re
from dataclasses import replace

import numpy as np

from epifit.surveillance.numerals import is_count, plain_number
from epifit.surveillance.reading import Reading, listed, quoted, several
from epifit.surveillance.stamps import is_time
from epifit.surveillance.table import Table, each
from epifit.surveillance.vocabulary import YEAR, folded, is_empty, is_total, is_unknown, words

# A number like #12, and a spreadsheet's #REF! or ####, do not start a comment.
_REMARK = re.compile(r"#(?!(\d+|[A-Z/0]+[!?]|N/A|#+)$)|(?i:sources?|notes?) ?:")


def data_rows(table: Table, time: list[str], count: str | None, reading: Reading) -> Table:
    """The rows that have a time. `count` is None in a line list, where every row is a case."""
    table = _with_years_filled(table, time)
    timed = np.all([each(_is_readable, table.columns[name]) for name in time], axis=0)
    first = next(iter(table.columns.values()))
    timed &= ~each(lambda cell: bool(_REMARK.match(cell)), first)
    if not timed.any():
        cell = next((c for name in time for c in table.columns[name] if not _is_readable(c)), first[0])
        raise reading.error(
            f"cannot read {quoted(cell)} in {listed(map(quoted, time))} as a time. "
            "Write dates like 2024-03-31, with the year, or name another column with --time.",
            table.at(0),
        )
    opening, last = np.flatnonzero(timed)[[0, -1]]
    skipped, undated, blocks = [], [], []
    total = each(_digits, table.columns[count][timed], float).sum() if count and not timed.all() else None
    for i in np.flatnonzero(~timed):
        cell = next(
            (table.columns[name][i] for name in time if not _is_readable(table.columns[name][i])), first[i]
        )
        row = [cells[i] for cells in table.columns.values()]
        value = table.columns[count][i] if count else ""
        blank = is_empty(cell) or is_unknown(cell)
        wordy = not blank and not cell[0].isdigit()
        footnote = _REMARK.match(first[i]) or (i > last and _is_prose(first[i]))
        bare_sum = count and blank and _digits(value) in (0, total)
        if cell in time and count and value and not is_count(value) and folded(value) != folded(count):
            raise reading.error(
                f"a second table starts here, with {quoted(value)} where the first has {quoted(count)}. "
                "Save each table in a file of its own.",
                table.at(i),
            )
        if cell in time and opening < i < last and not (timed[i - 1] or is_total(first[i - 1])):
            blocks.append(i)
        if footnote or bare_sum or any(map(is_total, row)) or cell in time or (count and not is_count(value)):
            skipped.append(i)
        elif is_unknown(cell) or (blank and reading.options.linelist):
            undated.append(i)
        elif wordy and not re.search(r"\d", cell) and (i > last or reading.options.linelist):
            (undated if count or sum(map(bool, row)) > 1 else skipped).append(i)
        else:
            raise reading.error(
                f"{'the time is empty' if blank else f'cannot read {quoted(cell)} as a time'}. "
                "Correct the row, or delete it if it is not data.",
                table.at(i),
            )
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
            f"Left out {several(len(undated), 'row')} of {len(undated) + timed.sum():,} with no time in "
            f"{listed(map(quoted, time))}: row {listed(dict.fromkeys(table.numbers[undated]), 5)}."
        )
    return table if timed.all() else table.take(timed)


def _is_readable(cell: str) -> bool:
    return is_time(cell) or plain_number(cell.rstrip("*†")) is not None


def _is_prose(cell: str) -> bool:
    return bool(re.match(r"[*†‡(\[©]|[^\W\d][^:]*:", cell)) or len(re.findall(r"[^\W\d]{2,}", cell)) > 2


def _digits(cell: str) -> float:
    """The size of a count in any convention, for telling whether an unlabelled row is the sum."""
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
    above = np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))
    return replace(table, columns={**table.columns, years[0]: cells[above]})
