"""Rows that cover the same time are refused, added up or thinned, as the options say."""

import numpy as np
import pandas as pd

from epifit.errors import InputError, listed
from epifit.surveillance.aggregation.filters import conditions_for_one_series
from epifit.surveillance.aggregation.strata import Codes, Strata, find_strata, joint_codes
from epifit.surveillance.aggregation.totals import total_rows
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import folded, is_revision, names_rate, names_running_total, words
from epifit.surveillance.layout.table import Table, each
from epifit.surveillance.reading import Reading, quoted, several, where_flags
from epifit.surveillance.values.series import Series, add_up, overlap_starts


def without_repeats(series: Series, table: Table, labels: list[str], reading: Reading) -> Series:
    """Sort the series and settle repeated or overlapping periods. `labels` may tell such rows apart."""
    series = series.in_order()
    firsts = overlap_starts(series.start, series.end)
    if len(firsts) == len(series):
        _check_one_subject(series, table, labels, "The series joins rows", reading)
        return series
    if reading.options.duplicates is None:
        raise _repeat_error(series, firsts, table, labels, reading)
    if reading.options.duplicates == "last":
        kept = _latest(series)
        reading.notes.append(
            f"Dropped {several(len(series) - len(kept), 'row')} that a later row repeats or overlaps."
        )
        _check_one_subject(series, table, labels, "--duplicates last chose among rows", reading)
        return kept
    strata = find_strata(series, table, labels)
    parts = ~total_rows(series, strata, table, reading)
    _check_parts(series, strata, parts, reading)
    series = series.take(parts)
    firsts = overlap_starts(series.start, series.end)
    sizes = np.diff(firsts, append=len(series))
    reading.notes.append(f"Added up {several(len(series), 'row')} into {several(len(firsts), 'period')}.")
    even = joint_codes(series.start, series.end).max() < len(firsts)
    if even and np.median(sizes) > 1 and sizes.min() < sizes.max() and reading.options.blank != "zero":
        reading.warnings.append(
            f"Periods were added up from {sizes.min()} to {sizes.max()} rows; "
            "those with fewer may be incomplete."
        )
    return add_up(series, firsts, reading)


def _check_one_subject(series: Series, table: Table, labels: list[str], what: str, reading: Reading) -> None:
    for name in labels:
        if not words(name) & v.SUBJECT:
            continue
        values = [
            value for value in pd.unique(each(folded, table.columns[name][series.row], object)) if value
        ]
        if len(values) > 1:
            reading.warnings.append(
                f"{what} that differ in {quoted(name)} ({listed(map(quoted, values), 4)}). "
                f"To keep one kind, give for example {where_flags({name: values[0]})}."
            )


def _check_parts(series: Series, strata: Strata, parts: np.ndarray, reading: Reading) -> None:
    """Warn where the rows to add up are not separate parts of one count."""
    for name, cells in strata.labels.items():
        values = pd.unique(cells[np.unique(strata.stratum[parts])])
        if len(values) < 2 or words(name) & v.SUBJECT:
            continue
        differ = f"Added up rows that differ in {quoted(name)} ({listed(map(quoted, values), 4)})."
        if is_revision(name) and name in strata.keys:
            reading.warn_seriously(
                f"{differ} If one revises another, cases count twice: keep one with --where."
            )
        elif len(values) <= 20 and _are_measures(name, values):
            reading.warn_seriously(f"{differ} If these measure different things, keep one with --where.")
    kept = series.take(parts)
    if joint_codes(kept.start, kept.end).max() >= len(overlap_starts(kept.start, kept.end)):
        reading.warn_seriously(
            "Periods that overlap in part were merged; cases in both rows now count twice."
        )
    elif _are_copies(series, strata):
        reading.warn_seriously(
            "Some rows are exact copies of others. If they are the same report, its cases now count twice: "
            "delete the copies."
        )


def _are_measures(name: str, values: np.ndarray) -> bool:
    """Whether a column's values are different measures, such as cases and deaths, or new and cumulative."""
    # Suspected cases often include those that were later confirmed.
    kinds = {
        (bool(words(x) & v.OUTCOME), names_rate(x), names_running_total(x), "suspect" in folded(x))
        for x in values
    }
    return bool(words(name) & v.MEASURE) or names_running_total(name) or len(kinds) > 1


def _are_copies(series: Series, strata: Strata) -> bool:
    """Whether every row that no label tells from another has its count too, and that is not a small one."""
    again = strata.repeats > 0
    keys = (joint_codes(each(folded, strata.labels[key], object))[strata.stratum] for key in strata.keys)
    distinct = joint_codes(strata.period, np.nan_to_num(series.count), *keys).max() + 1
    return bool(distinct == (~again).sum() and (series.count[again] >= 3).any())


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
    series: Series, firsts: Codes, table: Table, labels: list[str], reading: Reading
) -> InputError:
    second = int(np.setdiff1d(np.arange(len(series)), firsts)[0])
    first = (
        int(series.end[:second].argmax()) if series.end[second - 1] <= series.start[second] else second - 1
    )
    one, other = table.at(series.row[first]), table.at(series.row[second])
    earlier, later = series.name_of(first), series.name_of(second)
    clash = (
        f"{one} and {other} both cover {later}"
        if earlier == later
        else f"{one} ({earlier}) overlaps {other} ({later})"
    )
    # Adding up is advised only after a trial of it has found no total and raised no doubt.
    strata, trial = find_strata(series, table, labels), reading.aside()
    try:
        totals = total_rows(series, strata, table, trial)
        _check_parts(series, strata, ~totals, trial)
        adds_up = not (totals.any() or trial.warnings)
    except InputError:
        totals, adds_up = np.zeros(len(series), dtype=bool), False
    if conditions := conditions_for_one_series(series, table, labels, totals, reading):
        columns = " and ".join(
            f"{quoted(name)} ({listed(map(quoted, pd.unique(table.columns[name][np.sort(series.row)])))})"
            for name in conditions
        )
        return reading.error(
            f"{clash}. They are told apart by {columns}. Keep one kind, as in {where_flags(conditions)}."
            + " To add them all up, give --duplicates sum." * adds_up
        )
    # With --linelist each row would count as one, whatever its count says.
    counted = [name for name in table.columns if name not in labels and words(name) & (v.CASES | v.AMOUNT)]
    return reading.error(
        f"{clash}. If the later row corrects or repeats the earlier, give --duplicates last."
        + " If they count different cases, give --duplicates sum." * adds_up
        + " If each row is one case, use --linelist." * (earlier == later and not counted)
    )
