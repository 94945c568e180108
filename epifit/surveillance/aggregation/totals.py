"""Find the rows that add up other rows, so that a sum can leave them out and count no case twice."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.aggregation.double_counting import check_double_counting, remedy_for_totals
from epifit.surveillance.aggregation.strata import Strata, joint_codes
from epifit.surveillance.aggregation.subtotals import Subtotals, find_subtotals
from epifit.surveillance.array_types import Floats, Integers, Mask
from epifit.surveillance.cells.vocabulary import folded, is_aggregate, is_grand_total
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells
from epifit.surveillance.messages import pluralise, quoted
from epifit.surveillance.values.series import Series

# Strata times periods. A table that is larger is so sparse that it is a list of reports, without subtotals.
_MAX_CELLS = 30_000_000


def total_rows(series: Series, strata: Strata, table: Table, context: ReaderContext) -> Mask:
    """Return a mask of the rows that are totals, by their labels or counts, and warn of uncertain ones."""
    counts = np.nan_to_num(series.count)
    marked = {key: map_cells(is_aggregate, strata.labels[key])[strata.stratum] for key in strata.keys}
    labelled = _labelled_totals(strata, marked)
    if labelled.any():
        context.notes.append(
            f"Left {pluralise(labelled.sum(), 'row')} of totals "
            f"({strata.describe(pd.unique(strata.stratum[labelled]))}) out of the sums."
        )
    drop, to_warn_of = labelled.copy(), []
    for found in _unlabelled_totals(series, strata, ~labelled, context):
        if found.certain:
            drop |= _rows_beside_parts(found, strata, counts, ~drop)
        if not (found.certain and found.throughout and found.exact):
            to_warn_of.append(found)
    if (unlabelled := drop & ~labelled).any():
        context.notes.append(
            f"Left {pluralise(unlabelled.sum(), 'row')} of subtotals out of the sums "
            f"({strata.describe(pd.unique(strata.stratum[unlabelled]))}). They equal other rows together, "
            "and would count cases twice."
        )
    if drop.any():
        _check_leftover_totals(series, strata, drop, unlabelled, context)
    # The file's own total is better evidence than any likeness of counts or labels.
    if not _agrees_with_totals(strata, marked, labelled, ~drop, counts, table, context):
        for found in to_warn_of:
            _warn_of(found, strata, strata.sums(counts * ~drop), context)
        if all(found.certain for found in to_warn_of):
            check_double_counting(strata, marked, ~drop, counts, context)
    return drop


def _patterns(marked: dict[str, Mask], rows: Mask) -> Iterator[tuple[list[str], Mask]]:
    """Yield each combination of keys that marks some of `rows` as totals, with a mask of those rows."""
    codes = joint_codes(rows, *marked.values())
    for code in np.unique(codes[rows]):
        group = codes == code
        yield [key for key, marks in marked.items() if marks[group][0]], group


def _groups(strata: Strata, ignored: list[str]) -> Integers:
    """Return a code for each row's combination of its period and the keys that are not `ignored`."""
    kept = (map_cells(folded, strata.labels[key], object) for key in strata.keys if key not in ignored)
    return joint_codes(strata.period, *(joint_codes(cells)[strata.stratum] for cells in kept))


def _labelled_totals(strata: Strata, marked: dict[str, Mask]) -> Mask:
    """Return a mask of the rows labelled as totals, except those whose parts are not in the table."""
    drop = np.zeros(len(strata.stratum), dtype=bool)
    for marks in marked.values():
        for total_keys, totals in list(_patterns(marked, marks & ~drop)):
            # "All places, children" overlaps "North, all ages", though neither holds the other.
            for part_keys, parts in _patterns(marked, ~marks & ~drop):
                groups = _groups(strata, total_keys + part_keys)
                drop |= totals & np.isin(groups, groups[parts])
    return drop


def _unlabelled_totals(series: Series, strata: Strata, rows: Mask, context: ReaderContext) -> list[Subtotals]:
    """Return the subtotals that the counts of these `rows` reveal."""
    periods = int(strata.period.max()) + 1
    if len(strata) * periods > _MAX_CELLS:
        return []
    counts = np.zeros((len(strata), periods))
    counts[strata.stratum[rows], strata.period[rows]] = np.nan_to_num(series.count[rows])
    # A total cannot be compared with its parts where one is suppressed or blank, or where it stands alone.
    known = np.bincount(strata.period, rows & np.isnan(series.count), periods) == 0
    sizes = np.bincount(strata.period, rows, periods)
    largest = counts.sum(axis=1).argmax()
    usable = (sizes > 1) & np.isin(np.arange(periods), strata.period[rows & (strata.stratum == largest)])
    found: list[Subtotals] = []
    for compared in [usable] + [usable & known] * bool((usable & ~known).any()):
        if compared.any() and not any(match.certain for match in found):
            matches = find_subtotals(
                counts[:, compared], strata.labels, cumulative=context.options.cumulative
            )
            found = matches or found
    # One typing error in a count or a label spoils an exact agreement, but not in both halves of the series.
    for half in np.array_split(np.flatnonzero(usable), 2) if usable.sum() >= 4 else ():
        if not found:
            matches = find_subtotals(counts[:, half], strata.labels, cumulative=context.options.cumulative)
            found = [replace(match, certain=False) for match in matches if match.certain][:1]
    return found


def _rows_beside_parts(found: Subtotals, strata: Strata, counts: Floats, kept: Mask) -> Mask:
    """Return a mask of the subtotals' rows in the periods in which their parts have rows too."""
    parts = kept & np.isin(strata.stratum, found.parts) & (found.throughout | (counts != 0))
    return np.isin(strata.stratum, found.totals) & np.isin(strata.period, strata.period[parts])


def _check_leftover_totals(
    series: Series, strata: Strata, drop: Mask, unlabelled: Mask, context: ReaderContext
) -> None:
    """Warn of a period in which a missing or misspelt row may have left a total in the sum."""
    counts = np.nan_to_num(series.count) * ~drop
    sums, rows = (np.bincount(strata.period, weights)[strata.period] for weights in (counts, counts > 0))
    left_out_elsewhere = np.isin(strata.stratum, strata.stratum[unlabelled]) & (counts > 0)
    seen_once = (np.bincount(strata.stratum)[strata.stratum] == 1) & (strata.period.max() > 0)
    leftover = (rows > 2) & (left_out_elsewhere | (seen_once & (2 * counts == sums)))
    if leftover.any():
        context.warn_seriously(
            f"The totals in {series.period_name(int(leftover.argmax()))} could not be distinguished from "
            "their parts, so cases there may count twice. Look for a missing row or a misspelt label."
        )


def _warn_of(found: Subtotals, strata: Strata, sizes: Floats, context: ReaderContext) -> None:
    names = strata.describe(found.totals)
    if not found.exact:
        context.warnings.append(
            f"Left out {names} as totals, so that no case counts twice, "
            "though they differ a little from their parts."
        )
    elif found.certain:
        context.warnings.append(
            f"For part of the time, {names} equal the other rows together. They were left out there, so that "
            "no case counts twice. At other times one of the two levels is all zeros; check the change-over."
        )
    else:
        context.warn_seriously(
            f"{names} nearly or exactly equal{'s' * (len(found.totals) == 1)} other rows together. "
            "If they are totals, each case now counts twice: "
            f"{remedy_for_totals(strata, found.totals, sizes)}."
        )


def _agrees_with_totals(
    strata: Strata,
    marked: dict[str, Mask],
    labelled: Mask,
    kept: Mask,
    counts: Floats,
    table: Table,
    context: ReaderContext,
) -> bool:
    """Return whether a grand total in the file confirms the sums. Warn or raise where totals disagree."""
    confirmed = warned = False
    for total_keys, totals in sorted(_patterns(marked, labelled), key=lambda pattern: -len(pattern[0])):
        groups = _groups(strata, total_keys)
        size = groups.max() + 1
        compared = (np.bincount(groups, totals, size) > 0) & (np.bincount(groups, kept, size) > 0)
        # Several totals of one group may be a total and its subtotals, or subtotals alone.
        largest = np.zeros(size)
        np.maximum.at(largest, groups[totals], counts[totals])
        parts, all_totals = (np.bincount(groups, counts * rows, size)[compared] for rows in (kept, totals))
        chosen = np.array([strata.sums(counts * totals).argmax()])
        grand = all(is_grand_total(strata.labels[key][chosen[0]]) for key in total_keys)
        file_total, covers = largest[compared].sum(), compared[groups[kept]].all()
        # A total that is blank or zero was not reported, and bounds nothing.
        excess = (parts - all_totals)[all_totals > 0].sum() if grand else 0
        figures = (
            f"totals in {listed(map(quoted, total_keys))} come to {file_total:,.0f}, "
            f"but their parts to {parts.sum():,.0f}."
        )
        members = chosen if total_keys == strata.keys else np.unique(strata.stratum[totals])
        instead = strata.where_options(members) if grand and covers else None
        remedy = f"To read the totals instead, give {instead}." if instead else "Check the rows."
        if excess > 0.2 * all_totals.sum() > 0:
            raise context.error(f"the {figures} Adding up these rows would count cases twice. {remedy}")
        if (file_total > parts.sum() or excess > 0) and not warned:
            context.warnings.append(
                f"The {figures} {'Some cases may count twice. ' if excess > 0 else ''}{remedy}"
            )
            warned = True
        confirmed |= bool(grand and covers and total_keys == strata.keys and 0 < file_total == parts.sum())
    stated, added = table.stated_total, counts[kept].sum()
    if stated and context.counts and not context.options.cumulative and added > stated:
        context.warn_seriously(
            f"The rows add up to {added:,.0f}, but the file gives a total of {stated:,.0f}, so some cases "
            "may count twice. Keep one level of places or ages with --where."
        )
    return confirmed
