"""Work out the `--where` options that would leave one series, for the remedy in a message."""

import re
from functools import partial

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.aggregation.strata import Codes, Mask, joint_codes, label_columns
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import is_count, is_fraction
from epifit.surveillance.cells.vocabulary import (
    folded,
    holds_others,
    is_grand_total,
    is_revision,
    names_rate,
    names_running_total,
    words,
)
from epifit.surveillance.layout.columns import mostly
from epifit.surveillance.layout.table import Cells, Table, each
from epifit.surveillance.reading import Reading, quoted, where_flags
from epifit.surveillance.time.dates import sortable_date
from epifit.surveillance.values.series import Series, overlap_starts

_NO = ("0", "false", "no", "n", "non", "nein", "não", "nao")


def conditions_for_one_series(
    series: Series, table: Table, labels: list[str], totals: Mask, reading: Reading
) -> dict[str, str]:
    """Columns and values that together keep a series without overlaps, as far as labels can.

    The series is in order of time, and `totals` marks its rows that add up others.
    """
    periods = len(overlap_starts(series.start, series.end))
    columns = label_columns(table, labels, series.row, periods)
    conditions: dict[str, str] = {}
    rows = np.arange(len(series))
    while clashes := _clashes(series.take(rows), np.zeros(len(rows), dtype=np.int64)):
        part, merits = series.take(rows), {}
        for name, cells in columns.items():
            codes = joint_codes(each(folded, cells[rows], object))
            if (left := _clashes(part, codes)) < clashes:
                lengths = np.round(np.log2((part.end - part.start) / 7.5))
                wordy = not mostly(is_count, cells) or names_running_total(name)
                mixed = joint_codes(codes, lengths).max() - codes.max()
                # A column with a new value in nearly every row is a comment, which would keep one period.
                recurs = periods == 1 or codes.max() < 0.75 * len(rows)
                merits[name] = (recurs, -left, -mixed, wordy, -codes.max())
        if not merits or not max(merits.values())[0]:
            break
        name = max(merits, key=merits.__getitem__)
        cells = columns[name][rows]
        conditions[name] = _best_value(name, cells, part, totals[rows], reading)
        rows = rows[each(folded, cells, object) == folded(conditions[name])]
    # Where rows are mostly repeats even then, as in a list of cases, no labels lead to a series.
    return conditions if clashes < len(rows) / 2 else {}


def _clashes(series: Series, codes: Codes) -> int:
    """The number of rows that overlap an earlier one with the same code."""
    order = np.argsort(codes, kind="stable")
    shift = codes[order] * (series.end.max() - series.start.min() + 1)
    return len(series) - len(overlap_starts(series.start[order] + shift, series.end[order] + shift))


def _best_value(name: str, cells: Cells, series: Series, totals: Mask, reading: Reading) -> str:
    """The value most likely wanted: new cases, the latest revision, the shortest periods, or the total."""
    rows = pd.DataFrame(
        {
            "length": np.round(np.log2((series.end - series.start) / 7.5)),
            "count": np.nan_to_num(series.count),
            "total": totals,
            "row": series.row,
        }
    )
    about = rows.groupby(cells, sort=False).agg(
        {"length": "median", "count": "sum", "total": "any", "row": "min"}
    )
    most = about["count"].max()

    def merit(value: str) -> tuple[object, ...]:
        own = about.loc[value]
        # A blank may stand for the whole, or for the mainland beside its territories.
        whole = own["total"] or holds_others(value) or (not value and own["count"] == most)
        latest = sortable_date(value) if is_revision(name) else 0
        return (
            _likeness_to_counts(name, value, reading),
            latest,
            -own["length"],
            whole,
            is_grand_total(value),
            own["count"] * whole,
            bool(value),
            -own["row"],
        )

    return str(max(about.index, key=merit))


def _likeness_to_counts(name: str, value: str, reading: Reading) -> tuple[bool, ...]:
    """How surely a label stands for the counts of cases that the options ask for."""
    said = words(value) if not words(name) & v.SUBJECT else frozenset()
    running = folded(value) not in _NO if names_running_total(name) else names_running_total(value)
    other = names_rate(value) or said & (v.OUTCOME | v.DERIVED | {"active", "prevalence"})
    new = bool(said & v.NEW) != reading.options.cumulative
    return (
        not other,
        running == reading.options.cumulative,
        bool(said & v.CASES),
        bool(said & v.CASES) and new,
    )


def check_one_measure(table: Table, time: list[str], counts: list[str], reading: Reading) -> None:
    """Refuse a column that holds rates in some rows and counts in others, naming the rows to keep."""
    if not reading.counts or not (fractions := each(is_fraction, table.columns[counts[0]])).any():
        return
    for name, cells in table.columns.items():
        values = pd.unique(cells)
        if name in (*time, *counts) or not 1 < len(values) <= min(200, len(cells) / 2):
            continue
        rates = set(cells[fractions])
        whole = [value for value in values if value not in rates and re.search(r"[^\W\d]", value)]
        # Elsewhere a whole number is a rate that happens to be round.
        named = words(name) & v.MEASURE or any(names_rate(x) or words(x) & v.DERIVED for x in rates)
        if whole and (named or any(words(value) & (v.CASES | v.AMOUNT) for value in whole)):
            best = max(whole, key=partial(_likeness_to_counts, name, reading=reading))
            i = int(np.argmax(fractions))
            raise reading.error(
                f"{quoted(table.columns[counts[0]][i])} is not a whole number. Column {quoted(name)} mixes "
                f"counts with other measures ({listed(map(quoted, values))}). "
                f"Keep the counts, as in {where_flags({name: best})}.",
                table.at(i),
            )
