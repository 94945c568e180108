"""Work out the `--where` options that would leave one series, for the remedy in a message."""

import re
from functools import partial

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.aggregation.strata import joint_codes, label_columns
from epifit.surveillance.array_types import Cells, Integers, Mask
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.dates import sortable_date
from epifit.surveillance.cells.numbers import is_count, is_fraction
from epifit.surveillance.cells.vocabulary import (
    folded,
    is_aggregate,
    is_grand_total,
    is_revision,
    mentions_rate,
    mentions_running_total,
    words,
)
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells, mostly
from epifit.surveillance.messages import quoted, where_flags
from epifit.surveillance.values.series import Series, overlap_starts

_NO = ("0", "false", "no", "n", "non", "nein", "não", "nao")


def conditions_for_one_series(
    series: Series, table: Table, labels: list[str], totals: Mask, context: ReaderContext
) -> dict[str, str]:
    """Return a value for each of some columns, which together select a series without overlaps.

    `series` is sorted by time, and `totals` marks its rows that add up others. The result is empty if no
    labels select such a series.
    """
    periods = len(overlap_starts(series.start, series.end))
    columns = label_columns(table, labels, series.row, periods)
    conditions: dict[str, str] = {}
    rows = np.arange(len(series))
    while overlaps := _count_overlaps(series.take(rows), np.zeros(len(rows), dtype=np.int64)):
        part, scores = series.take(rows), {}
        for name, cells in columns.items():
            codes = joint_codes(map_cells(folded, cells[rows], object))
            if (remaining := _count_overlaps(part, codes)) < overlaps:
                lengths = np.round(np.log2((part.end - part.start) / 7.5))
                is_text = not mostly(is_count, cells) or mentions_running_total(name)
                mixed = joint_codes(codes, lengths).max() - codes.max()
                # A column with a new value in nearly every row is a comment, which would keep one period.
                recurs = periods == 1 or codes.max() < 0.75 * len(rows)
                scores[name] = (recurs, -remaining, -mixed, is_text, -codes.max())
        if not scores or not max(scores.values())[0]:
            break
        name = max(scores, key=scores.__getitem__)
        cells = columns[name][rows]
        conditions[name] = _best_value(name, cells, part, totals[rows], context)
        rows = rows[map_cells(folded, cells, object) == folded(conditions[name])]
    # Where rows are mostly repeats even then, as in a list of cases, no labels lead to a series.
    return conditions if overlaps < len(rows) / 2 else {}


def _count_overlaps(series: Series, codes: Integers) -> int:
    """Return the number of rows that overlap an earlier row with the same code."""
    order = np.argsort(codes, kind="stable")
    shift = codes[order] * (series.end.max() - series.start.min() + 1)
    return len(series) - len(overlap_starts(series.start[order] + shift, series.end[order] + shift))


def _best_value(name: str, cells: Cells, series: Series, totals: Mask, context: ReaderContext) -> str:
    """Return the value of a column that the user most likely wants.

    In order, the preference is for new cases, the latest revision, the shortest periods and the total.
    """
    rows = pd.DataFrame(
        {
            "length": np.round(np.log2((series.end - series.start) / 7.5)),
            "count": np.nan_to_num(series.count),
            "total": totals,
            "row": series.row,
        }
    )
    by_value = rows.groupby(cells, sort=False).agg(
        {"length": "median", "count": "sum", "total": "any", "row": "min"}
    )
    maximum = by_value["count"].max()

    def score(value: str) -> tuple[object, ...]:
        summary = by_value.loc[value]
        # A blank may stand for the whole, or for the mainland beside its territories.
        is_whole = summary["total"] or is_aggregate(value) or (not value and summary["count"] == maximum)
        latest = sortable_date(value) if is_revision(name) else 0
        return (
            _likeness_to_counts(name, value, context),
            latest,
            -summary["length"],
            is_whole,
            is_grand_total(value),
            summary["count"] * is_whole,
            bool(value),
            -summary["row"],
        )

    return str(max(by_value.index, key=score))


def _likeness_to_counts(name: str, value: str, context: ReaderContext) -> tuple[bool, ...]:
    """Return a sort key that is highest for labels which name the case counts that the options ask for."""
    label_words = words(value) if not words(name) & v.SUBJECT else frozenset()
    cumulative = folded(value) not in _NO if mentions_running_total(name) else mentions_running_total(value)
    other = mentions_rate(value) or label_words & (v.OUTCOME | v.DERIVED | {"active", "prevalence"})
    new = bool(label_words & v.NEW) != context.options.cumulative
    return (
        not other,
        cumulative == context.options.cumulative,
        bool(label_words & v.CASES),
        bool(label_words & v.CASES) and new,
    )


def check_one_measure(table: Table, time: list[str], counts: list[str], context: ReaderContext) -> None:
    """Refuse a column that holds rates in some rows and counts in others, naming the rows to keep."""
    if not context.counts or not (fractions := map_cells(is_fraction, table.columns[counts[0]])).any():
        return
    for name, cells in table.columns.items():
        values = pd.unique(cells)
        if name in (*time, *counts) or not 1 < len(values) <= min(200, len(cells) / 2):
            continue
        rates = set(cells[fractions])
        whole = [value for value in values if value not in rates and re.search(r"[^\W\d]", value)]
        # Elsewhere a whole number is a rate that happens to be round.
        named = words(name) & v.MEASURE or any(mentions_rate(x) or words(x) & v.DERIVED for x in rates)
        if whole and (named or any(words(value) & (v.CASES | v.AMOUNT) for value in whole)):
            best = max(whole, key=partial(_likeness_to_counts, name, context=context))
            i = int(np.argmax(fractions))
            raise context.error(
                f"{quoted(table.columns[counts[0]][i])} is not a whole number. Column {quoted(name)} mixes "
                f"counts with other measures ({listed(map(quoted, values))}). "
                f"Keep the counts, as in {where_flags({name: best})}.",
                table.location(i),
            )
