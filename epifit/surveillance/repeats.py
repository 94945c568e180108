"""Rows that cover the same time are refused, added up or thinned, as the options say."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epifit.surveillance.reading import Reading, listed, quoted, several
from epifit.surveillance.series import Series, add_up
from epifit.surveillance.table import Table, each
from epifit.surveillance.vocabulary import CUMULATIVE, MEASURE, OUTCOME, SUBJECT, folded, is_total, words


def _group_starts(series: Series) -> NDArray[np.int64]:
    """The first period of each run of overlapping ones."""
    return np.flatnonzero(np.append(True, series.start[1:] >= np.maximum.accumulate(series.end)[:-1] - 1e-9))


def without_repeats(series: Series, table: Table, labels: list[str], reading: Reading) -> Series:
    """Sort the series and settle repeated or overlapping periods. `labels` may tell such rows apart."""
    series = series.in_order()
    firsts = _group_starts(series)
    if len(firsts) == len(series):
        for name in labels:
            values = pd.unique(each(folded, table.columns[name][series.row], object))
            if words(name) & SUBJECT and len(values := [value for value in values if value]) > 1:
                reading.warnings.append(
                    f"The series joins rows that differ in {quoted(name)} "
                    f"({listed(map(quoted, values), 4)}). "
                    "To keep one kind, use --where."
                )
        return series
    if reading.options.duplicates is None:
        raise _repeat_error(series, firsts, table, labels, reading)
    if reading.options.duplicates == "last":
        kept = _latest(series)
        reading.notes.append(
            f"Dropped {several(len(series) - len(kept), 'row')} that a later row repeats or overlaps."
        )
        return kept
    for name in labels:
        series = _without_totals(series, table, name, reading)
        _check_alike(series, table, name, reading)
    firsts = _group_starts(series)
    sizes = np.diff(firsts, append=len(series))
    reading.notes.append(f"Added up {several(len(series), 'row')} into {several(len(firsts), 'period')}.")
    if len(set(zip(series.start, series.end, strict=True))) > len(firsts):
        reading.warnings.append(
            "Periods that overlap in part were merged; cases in both rows now count twice."
        )
    elif np.median(sizes) > 1 and sizes.min() < sizes.max() and reading.options.blank != "zero":
        reading.warnings.append(
            f"Periods were added up from {sizes.min()} to {sizes.max()} rows; "
            "those with fewer may be incomplete."
        )
    return add_up(series, firsts, reading)


def _without_totals(series: Series, table: Table, name: str, reading: Reading) -> Series:
    """Leave out rows that, by their label in column `name` or by their counts, add up other rows."""
    cells, counts = table.columns[name][series.row], np.nan_to_num(series.count)
    firsts = _group_starts(series)
    sizes = np.diff(firsts, append=len(series))
    total = each(is_total, cells)
    if not total.any():
        total = _summing_label(cells, counts, firsts, name, reading)
    # A period with nothing but a total keeps it.
    beside_parts = np.repeat(np.logical_or.reduceat(~total, firsts), sizes)
    beside_total = np.repeat(np.logical_or.reduceat(total, firsts), sizes)
    drop = total & beside_parts
    if not drop.any():
        return series
    label = cells[drop][0]
    reading.notes.append(
        f"Left {several(drop.sum(), 'row')} of totals ({quoted(label)} in {quoted(name)}) out of the sums."
    )
    if (whole := counts[drop].sum()) > (parts := counts[~total & beside_total].sum()):
        reading.warnings.append(
            f"The totals in {quoted(name)} come to {whole:,.0f}, but their parts to {parts:,.0f}. "
            f"To read the totals instead, give --where {f'{name}={label}'!r}."
        )
    return series.take(~drop)


def _summing_label(cells: Any, counts: Any, firsts: Any, name: str, reading: Reading) -> NDArray[np.bool_]:
    """The rows of a label like ``00+`` or ``England``, whose counts equal all the others' together."""
    codes, values = pd.factorize(cells)
    sums = np.bincount(codes, counts)
    largest = codes == sums.argmax()
    # It takes two parts, a few periods and more than a handful of cases to rule out chance.
    if (sums > 0).sum() >= 3 and sums.max() >= 20 and np.logical_or.reduceat(largest, firsts).sum() >= 2:
        misfit = np.abs(np.add.reduceat(np.where(largest, counts, -counts), firsts)).sum() / sums.max()
        if misfit == 0:
            return largest
        if misfit < 0.05:
            label = values[sums.argmax()]
            reading.warnings.append(
                f"{quoted(label)} in {quoted(name)} nearly equals the other rows together. If it is their "
                f"total, each case now counts twice: give --where {f'{name}={label}'!r}."
            )
    return np.zeros(len(cells), dtype=bool)


def _check_alike(series: Series, table: Table, name: str, reading: Reading) -> None:
    """Warn of a sum over different measures, such as cases and deaths."""
    values = pd.unique(table.columns[name][series.row])
    unlike = words(name) & (MEASURE | CUMULATIVE) or any(words(value) & OUTCOME for value in values[:20])
    if unlike and 1 < len(values) <= 20 and not words(name) & SUBJECT:
        reading.warnings.append(
            f"Added up rows that differ in {quoted(name)} ({listed(map(quoted, values), 4)}). "
            "If these measure different things, keep one with --where."
        )


def _latest(series: Series) -> Series:
    """Keep each row that no kept row further down the file overlaps."""
    edges = np.unique(np.concatenate([series.start, series.end]))
    begins, ends = np.searchsorted(edges, series.start), np.searchsorted(edges, series.end)
    covered, keep = np.zeros(len(edges), dtype=bool), np.zeros(len(series), dtype=bool)
    for i in np.argsort(-series.row):
        if not covered[begins[i] : ends[i]].any():
            covered[begins[i] : ends[i]] = keep[i] = True
    return series.take(keep)


def _repeat_error(
    series: Series, firsts: Any, table: Table, labels: list[str], reading: Reading
) -> Exception:
    second = int(np.setdiff1d(np.arange(len(series)), firsts)[0])
    one, other = series.row[second - 1], series.row[second]
    same = series.name_of(second - 1) == series.name_of(second)
    earlier, later = series.name_of(second - 1), series.name_of(second)
    clash = (
        f"{table.at(one)} and {table.at(other)} both cover {later}"
        if same
        else f"{table.at(one)} ({earlier}) overlaps {table.at(other)} ({later})"
    )
    # The most useful column is the one whose values part the most repeats, with the fewest values.
    merits = {}
    for name in labels:
        codes, values = pd.factorize(each(folded, table.columns[name][series.row], object))
        differs = folded(table.columns[name][one]) != folded(table.columns[name][other])
        if differs and (len(values) < len(series) or len(firsts) == 1 or words(name) & SUBJECT):
            parted = len(set(zip(codes, series.start, series.end, strict=True)))
            wordy = any(c.isalpha() for c in table.columns[name][one] + table.columns[name][other])
            merits[name] = (wordy or bool(words(name) & CUMULATIVE), parted, -len(values))
    settle = "give --duplicates sum or --duplicates last"
    if not merits or not (max(merits.values())[0] or max(merits.values())[1] == len(series)):
        hint = " If each row is one case, use --linelist." if same and table.headings is None else ""
        return reading.error(f"{clash}. Remove one, or {settle}.{hint}")
    name = max(merits, key=merits.__getitem__)
    values = pd.unique(table.columns[name][np.sort(series.row)])
    example = f"{name}={next(value for value in values if value)}"
    return reading.error(
        f"{clash}. Column {quoted(name)} tells them apart ({listed(map(quoted, values))}). "
        f"Keep one kind, as in --where {example!r}, or {settle}."
    )
