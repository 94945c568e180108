"""Rows that add up other rows are left out of a sum, so that no case counts twice."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.aggregation.double_counting import check_double_counting, remedy_for_totals
from epifit.surveillance.aggregation.strata import Codes, Mask, Strata, joint_codes
from epifit.surveillance.aggregation.subtotals import Subtotals, find_subtotals
from epifit.surveillance.calendars import Floats
from epifit.surveillance.cells.vocabulary import folded, holds_others, is_grand_total
from epifit.surveillance.layout.table import Table, each
from epifit.surveillance.reading import Reading, quoted, several
from epifit.surveillance.values.series import Series

# Strata times periods. A table that is larger is so sparse that it is a list of reports, without subtotals.
_MOST_CELLS = 30_000_000


def total_rows(series: Series, strata: Strata, table: Table, reading: Reading) -> Mask:
    """The rows that add up others, by their labels or their counts. Where that is unsure, it warns."""
    counts = np.nan_to_num(series.count)
    marked = {key: each(holds_others, strata.labels[key])[strata.stratum] for key in strata.keys}
    labelled = _labelled_totals(strata, marked)
    if labelled.any():
        reading.notes.append(
            f"Left {several(labelled.sum(), 'row')} of totals "
            f"({strata.names(pd.unique(strata.stratum[labelled]))}) out of the sums."
        )
    drop, doubts = labelled.copy(), []
    for found in _unlabelled_totals(series, strata, ~labelled, reading):
        if found.certain:
            drop |= _rows_beside_parts(found, strata, counts, ~drop)
        if not (found.certain and found.throughout and found.exact):
            doubts.append(found)
    if (unlabelled := drop & ~labelled).any():
        reading.notes.append(
            f"Left {several(unlabelled.sum(), 'row')} of subtotals out of the sums "
            f"({strata.names(pd.unique(strata.stratum[unlabelled]))}). They equal other rows together, "
            "and would count cases twice."
        )
    if drop.any():
        _check_strays(series, strata, drop, unlabelled, reading)
    # The file's own total is better evidence than any likeness of counts or labels.
    if not _agrees_with_totals(strata, marked, labelled, ~drop, counts, table, reading):
        for found in doubts:
            _warn_of(found, strata, strata.sums(counts * ~drop), reading)
        if all(found.certain for found in doubts):
            check_double_counting(strata, marked, ~drop, counts, reading)
    return drop


def _patterns(marked: dict[str, Mask], rows: Mask) -> Iterator[tuple[list[str], Mask]]:
    """These rows in groups, by the columns in which they are marked as totals."""
    codes = joint_codes(rows, *marked.values())
    for code in np.unique(codes[rows]):
        group = codes == code
        yield [key for key, marks in marked.items() if marks[group][0]], group


def _groups(strata: Strata, ignored: list[str]) -> Codes:
    """A number for each combination of a period and the keys that are not ignored."""
    kept = (each(folded, strata.labels[key], object) for key in strata.keys if key not in ignored)
    return joint_codes(strata.period, *(joint_codes(cells)[strata.stratum] for cells in kept))


def _labelled_totals(strata: Strata, marked: dict[str, Mask]) -> Mask:
    """The rows marked as totals whose parts have rows too. A total with no parts beside it is kept."""
    drop = np.zeros(len(strata.stratum), dtype=bool)
    for marks in marked.values():
        for own, totals in list(_patterns(marked, marks & ~drop)):
            # "All places, children" overlaps "North, all ages", though neither holds the other.
            for other, parts in _patterns(marked, ~marks & ~drop):
                groups = _groups(strata, own + other)
                drop |= totals & np.isin(groups, groups[parts])
    return drop


def _unlabelled_totals(series: Series, strata: Strata, rows: Mask, reading: Reading) -> list[Subtotals]:
    periods = int(strata.period.max()) + 1
    if len(strata) * periods > _MOST_CELLS:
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
            again = find_subtotals(counts[:, compared], strata.labels, cumulative=reading.options.cumulative)
            found = again or found
    # One slip in a count or a label spoils an exact agreement, but not in both halves of the series.
    for half in np.array_split(np.flatnonzero(usable), 2) if usable.sum() >= 4 else ():
        if not found:
            again = find_subtotals(counts[:, half], strata.labels, cumulative=reading.options.cumulative)
            found = [replace(match, certain=False) for match in again if match.certain][:1]
    return found


def _rows_beside_parts(found: Subtotals, strata: Strata, counts: Floats, kept: Mask) -> Mask:
    """The rows of subtotals in the periods that have their parts."""
    parts = kept & np.isin(strata.stratum, found.parts) & (found.throughout | (counts != 0))
    return np.isin(strata.stratum, found.totals) & np.isin(strata.period, strata.period[parts])


def _check_strays(series: Series, strata: Strata, drop: Mask, unlabelled: Mask, reading: Reading) -> None:
    """In a table with totals, notice a period in which a missing or misspelt row has left one in the sum."""
    counts = np.nan_to_num(series.count) * ~drop
    sums, rows = (np.bincount(strata.period, weights)[strata.period] for weights in (counts, counts > 0))
    left_out_elsewhere = np.isin(strata.stratum, strata.stratum[unlabelled]) & (counts > 0)
    seen_once = (np.bincount(strata.stratum)[strata.stratum] == 1) & (strata.period.max() > 0)
    stray = (rows > 2) & (left_out_elsewhere | (seen_once & (2 * counts == sums)))
    if stray.any():
        reading.warn_seriously(
            f"The totals in {series.name_of(int(stray.argmax()))} could not be told from their parts, so "
            "cases there may count twice. Look for a missing row or a misspelt label."
        )


def _warn_of(found: Subtotals, strata: Strata, sizes: Floats, reading: Reading) -> None:
    names = strata.names(found.totals)
    if not found.exact:
        reading.warnings.append(
            f"Left out {names} as totals, so that no case counts twice, "
            "though they differ a little from their parts."
        )
    elif found.certain:
        reading.warnings.append(
            f"For part of the time, {names} equal the other rows together. They were left out there, so that "
            "no case counts twice. At other times one of the two levels is all zeros; check the change-over."
        )
    else:
        reading.warn_seriously(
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
    reading: Reading,
) -> bool:
    """Compare the sums with the file's own totals. True if a total of all rows bears them out."""
    confirmed = warned = False
    for own, totals in sorted(_patterns(marked, labelled), key=lambda pattern: -len(pattern[0])):
        groups = _groups(strata, own)
        size = groups.max() + 1
        compared = (np.bincount(groups, totals, size) > 0) & (np.bincount(groups, kept, size) > 0)
        # Several totals of one group may be a total and its subtotals, or subtotals alone.
        largest = np.zeros(size)
        np.maximum.at(largest, groups[totals], counts[totals])
        parts, every = (np.bincount(groups, counts * rows, size)[compared] for rows in (kept, totals))
        chosen = np.array([strata.sums(counts * totals).argmax()])
        grand = all(is_grand_total(strata.labels[key][chosen[0]]) for key in own)
        least, covers = largest[compared].sum(), compared[groups[kept]].all()
        # A total that is blank or zero was not reported, and bounds nothing.
        excess = (parts - every)[every > 0].sum() if grand else 0
        figures = (
            f"totals in {listed(map(quoted, own))} come to {least:,.0f}, "
            f"but their parts to {parts.sum():,.0f}."
        )
        members = chosen if own == strata.keys else np.unique(strata.stratum[totals])
        instead = strata.selection(members) if grand and covers else None
        remedy = f"To read the totals instead, give {instead}." if instead else "Check the rows."
        if excess > 0.2 * every.sum() > 0:
            raise reading.error(f"the {figures} Adding up these rows would count cases twice. {remedy}")
        if (least > parts.sum() or excess > 0) and not warned:
            reading.warnings.append(
                f"The {figures} {'Some cases may count twice. ' if excess > 0 else ''}{remedy}"
            )
            warned = True
        confirmed |= bool(grand and covers and own == strata.keys and 0 < least == parts.sum())
    stated, added = table.stated_total, counts[kept].sum()
    if stated and reading.counts and not reading.options.cumulative and added > stated:
        reading.warn_seriously(
            f"The rows add up to {added:,.0f}, but the file gives a total of {stated:,.0f}, so some cases "
            "may count twice. Keep one level of places or ages with --where."
        )
    return confirmed
