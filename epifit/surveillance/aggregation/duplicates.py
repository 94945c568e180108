"""Refuse, add up or choose among rows that cover the same time, as `--duplicates` asks."""

import numpy as np
import pandas as pd

from epifit.errors import InputError, listed
from epifit.surveillance.aggregation.strata import Strata, find_strata, joint_codes
from epifit.surveillance.aggregation.suggested_filters import conditions_for_one_series
from epifit.surveillance.aggregation.totals import total_rows
from epifit.surveillance.array_types import Cells, Integers, Mask
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import (
    folded,
    is_revision,
    mentions_rate,
    mentions_running_total,
    words,
)
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells
from epifit.surveillance.messages import pluralise, quoted, where_flags
from epifit.surveillance.values.series import Series, add_up, overlap_starts


def resolve_duplicates(series: Series, table: Table, labels: list[str], context: ReaderContext) -> Series:
    """Return the series sorted by time and without repeated or overlapping periods.

    `labels` names the columns, other than times and counts, that may distinguish such rows.
    """
    series = series.sorted_by_time()
    firsts = overlap_starts(series.start, series.end)
    if len(firsts) == len(series):
        _check_one_subject(series, table, labels, "The series joins rows", context)
        return series
    if context.options.duplicates is None:
        raise _duplicate_error(series, firsts, table, labels, context)
    if context.options.duplicates == "last":
        kept = _latest(series)
        context.notes.append(
            f"Dropped {pluralise(len(series) - len(kept), 'row')} that a later row repeats or overlaps."
        )
        _check_one_subject(series, table, labels, "--duplicates last chose among rows", context)
        return kept
    strata = find_strata(series, table, labels)
    parts = ~total_rows(series, strata, table, context)
    _check_parts(series, strata, parts, context)
    series = series.take(parts)
    firsts = overlap_starts(series.start, series.end)
    sizes = np.diff(firsts, append=len(series))
    context.notes.append(f"Added up {pluralise(len(series), 'row')} into {pluralise(len(firsts), 'period')}.")
    even = joint_codes(series.start, series.end).max() < len(firsts)
    if even and np.median(sizes) > 1 and sizes.min() < sizes.max() and context.options.blank != "zero":
        context.warnings.append(
            f"Periods were added up from {sizes.min()} to {sizes.max()} rows; "
            "those with fewer may be incomplete."
        )
    return add_up(series, firsts, context)


def _check_one_subject(
    series: Series, table: Table, labels: list[str], what: str, context: ReaderContext
) -> None:
    """Warn if the rows differ in a column of places or diseases. `what` starts the message."""
    for name in labels:
        if not words(name) & v.SUBJECT:
            continue
        values = [
            value for value in pd.unique(map_cells(folded, table.columns[name][series.row], object)) if value
        ]
        if len(values) > 1:
            context.warnings.append(
                f"{what} that differ in {quoted(name)} ({listed(map(quoted, values), 4)}). "
                f"To keep one series, give for example {where_flags({name: values[0]})}."
            )


def _check_parts(series: Series, strata: Strata, parts: Mask, context: ReaderContext) -> None:
    """Warn where the rows to add up are not separate parts of one count."""
    for name, cells in strata.labels.items():
        values = pd.unique(cells[np.unique(strata.stratum[parts])])
        if len(values) < 2 or words(name) & v.SUBJECT:
            continue
        differ = f"Added up rows that differ in {quoted(name)} ({listed(map(quoted, values), 4)})."
        if is_revision(name) and name in strata.keys:
            context.warn_seriously(
                f"{differ} If one revises another, cases count twice: keep one with --where."
            )
        elif len(values) <= 20 and _are_measures(name, values):
            context.warn_seriously(f"{differ} If these measure different things, keep one with --where.")
    kept = series.take(parts)
    if joint_codes(kept.start, kept.end).max() >= len(overlap_starts(kept.start, kept.end)):
        context.warn_seriously(
            "Periods that overlap in part were merged; cases in both rows now count twice."
        )
    elif _are_copies(series, strata):
        context.warn_seriously(
            "Some rows are exact copies of others. If they are the same report, its cases now count twice: "
            "delete the copies."
        )


def _are_measures(name: str, values: Cells) -> bool:
    """Return whether a column's values name different measures, such as cases and deaths."""
    # Suspected cases often include those that were later confirmed.
    kinds = {
        (bool(words(x) & v.OUTCOME), mentions_rate(x), mentions_running_total(x), "suspect" in folded(x))
        for x in values
    }
    return bool(words(name) & v.MEASURE) or mentions_running_total(name) or len(kinds) > 1


def _are_copies(series: Series, strata: Strata) -> bool:
    """Return whether all rows with the same period and labels have the same count, of 3 or more in some."""
    is_repeat = strata.repeats > 0
    keys = (joint_codes(map_cells(folded, strata.labels[key], object))[strata.stratum] for key in strata.keys)
    distinct = joint_codes(strata.period, np.nan_to_num(series.count), *keys).max() + 1
    return bool(distinct == (~is_repeat).sum() and (series.count[is_repeat] >= 3).any())


def _latest(series: Series) -> Series:
    """Return the rows that are not overlapped by a kept row further down the file."""
    edges = np.unique(np.concatenate([series.start, series.end]))
    begins, ends = np.searchsorted(edges, series.start), np.searchsorted(edges, series.end)
    covered, keep = np.zeros(len(edges), dtype=bool), np.zeros(len(series), dtype=bool)
    for i in np.argsort(-series.row):
        if not covered[begins[i] : ends[i]].any():
            covered[begins[i] : ends[i]] = keep[i] = True
    return series.take(keep)


def _duplicate_error(
    series: Series, firsts: Integers, table: Table, labels: list[str], context: ReaderContext
) -> InputError:
    """Return the error for the first overlap, with the options that would resolve it."""
    second = int(np.setdiff1d(np.arange(len(series)), firsts)[0])
    first = (
        int(series.end[:second].argmax()) if series.end[second - 1] <= series.start[second] else second - 1
    )
    one, other = table.location(series.row[first]), table.location(series.row[second])
    earlier, later = series.period_name(first), series.period_name(second)
    overlap = (
        f"{one} and {other} both cover {later}"
        if earlier == later
        else f"{one} ({earlier}) overlaps {other} ({later})"
    )
    # Adding up is advised only after a trial of it has found no total and raised no warning.
    strata, trial = find_strata(series, table, labels), context.trial()
    try:
        totals = total_rows(series, strata, table, trial)
        _check_parts(series, strata, ~totals, trial)
        adds_up = not (totals.any() or trial.warnings)
    except InputError:
        totals, adds_up = np.zeros(len(series), dtype=bool), False
    if conditions := conditions_for_one_series(series, table, labels, totals, context):
        columns = " and ".join(
            f"{quoted(name)} ({listed(map(quoted, pd.unique(table.columns[name][np.sort(series.row)])))})"
            for name in conditions
        )
        return context.error(
            f"{overlap}. They differ in {columns}. Keep one series, as in {where_flags(conditions)}."
            + " To add them all up, give --duplicates sum." * adds_up
        )
    # With --linelist each row would count as one, whatever its count says.
    counted = [name for name in table.columns if name not in labels and words(name) & (v.CASES | v.AMOUNT)]
    return context.error(
        f"{overlap}. If the later row corrects or repeats the earlier, give --duplicates last."
        + " If they count different cases, give --duplicates sum." * adds_up
        + " If each row is one case, use --linelist." * (earlier == later and not counted)
    )
