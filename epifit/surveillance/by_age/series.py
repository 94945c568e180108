"""Add up a table's rows into a series for each band of age, all over the same periods."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from epifit.errors import listed
from epifit.surveillance.array_types import Mask
from epifit.surveillance.by_age.bands import FittedBand, years_of
from epifit.surveillance.by_age.rows import AgedRows, is_unknown_age
from epifit.surveillance.cases import Cases
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import is_grand_total, is_total
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import map_cells
from epifit.surveillance.messages import pluralise, quoted
from epifit.surveillance.stages import as_cases, regular_periods, resolve_rows
from epifit.surveillance.values.plausibility import check_series
from epifit.surveillance.values.running_totals import check_running_totals
from epifit.surveillance.values.series import Series, sum_of_parts


def series_by_band(aged: AgedRows, bands: Sequence[FittedBand]) -> tuple[Cases, dict[str, Cases]]:
    """Return the total over the bands, which carries all the reader's messages, and each band's series."""
    rows, context = aged.rows, aged.rows.context
    trials = {band.name: context.trial() for band in bands}
    parts = {band.name: _parts(aged, band, trials[band.name]) for band in bands}
    found = [series for own in parts.values() for series in own]
    if not found:
        resolve_rows(rows.series, rows, context)  # This explains a window that holds no period.
        raise context.error("no row that was kept has a known age. Check the column that is named for ages.")
    periods = _all_periods(found, context)
    by_band = {
        name: regular_periods(_added_up(own, periods, trials[name]), trials[name])
        for name, own in parts.items()
    }
    _adopt_messages(trials, context)
    _report_other_rows(aged, context)
    _report_partial_bands(aged, bands, context)
    first = next(iter(by_band.values()))
    total = _added_up(list(by_band.values()), first, context.trial())
    # A band that is missing makes the total missing, and the other bands are fitted all the same.
    known = np.array([series.count for series in by_band.values()])
    anywhere = np.where(np.isfinite(known).any(axis=0), np.nansum(known, axis=0), np.nan)
    check_series(replace(total, count=anywhere), rows.name, context)
    check_running_totals(total, rows.table, rows.unfiltered, rows.counts, context)
    if gaps := int((np.isnan(known) & np.isfinite(anywhere)).sum()):
        hint = (
            "" if context.options.blank or context.survey else " (--blank zero reads absent counts as zero)"
        )
        context.notes.append(
            f"Counts of one band that are missing or suppressed while other bands have one: {gaps:,}. "
            f"The total is missing in those periods{hint}."
        )
    if empty := [name for name, own in by_band.items() if np.isnan([own.count, own.below]).all()]:
        context.warnings.append(f"There is no count at all for the ages {listed(empty)}, and so no total.")
    silent = context.trial()
    cases = {name: as_cases(series, f"{rows.name}, ages {name}", silent) for name, series in by_band.items()}
    return as_cases(total, rows.name, context), cases


def _parts(aged: AgedRows, band: FittedBand, context: ReaderContext) -> list[Series]:
    """Return a resolved series for each part of a band that has rows inside the window."""
    rows, series = aged.rows, aged.rows.series
    if context.options.linelist:
        # Every band keeps all the rows, so that its zeros span the whole list.
        own = map_cells(band.parts.__contains__, aged.ages)
        counted = replace(
            series, count=np.where(own, series.count, 0), below=np.where(own, series.below, np.nan)
        )
        return [resolve_rows(counted, rows, context)]
    masks = (
        map_cells({label for label, own in band.parts.items() if own == ages}.__contains__, aged.ages)
        for ages in dict.fromkeys(band.parts.values())
    )
    inside = _inside(aged)
    return [resolve_rows(series.take(mask), rows, context) for mask in masks if (mask & inside).any()]


def _inside(aged: AgedRows) -> Mask:
    series = aged.rows.series
    start = series.end - 1 if aged.rows.context.options.cumulative else series.start
    return aged.rows.window.contains(start, series.end)


def _all_periods(parts: Sequence[Series], context: ReaderContext) -> Series:
    """Return the periods that any part has, without counts. Periods that differ must not overlap."""
    start, end, row = (
        np.concatenate([getattr(part, key) for part in parts]) for key in ("start", "end", "row")
    )
    _, firsts = np.unique(np.column_stack([start, end]), axis=0, return_index=True)
    none = np.full(len(firsts), np.nan)
    periods = Series(start[firsts], end[firsts], none, none, row[firsts], parts[0].dated)
    for i in np.flatnonzero(periods.start[1:] < periods.end[:-1] - 1e-9)[:1]:
        raise context.error(
            f"one age has a count for {periods.period_name(i)}, and another for "
            f"{periods.period_name(i + 1)}. Give all ages the same periods."
        )
    return periods


def _added_up(parts: Sequence[Series], periods: Series, context: ReaderContext) -> Series:
    """Return the sum of `parts` in each of `periods`."""
    options = context.options
    is_zero = options.blank == "zero" and not options.cumulative
    count, below = np.full((2, len(periods), max(len(parts), 1)), np.nan)
    absent = np.ones(count.shape, bool)
    for j, part in enumerate(parts):
        own = np.searchsorted(periods.start, part.start)
        count[own, j], below[own, j], absent[own, j] = part.count, part.below, False
    # A survey without a row for some age tested nobody of that age.
    count[absent & (is_zero | (context.survey & ~absent.all(axis=1, keepdims=True)))] = 0
    firsts = np.arange(len(periods)) * count.shape[1]
    count, below = sum_of_parts(count.ravel(), below.ravel(), firsts, "period", context)
    return replace(periods, count=count, below=below)


def _adopt_messages(trials: Mapping[str, ReaderContext], context: ReaderContext) -> None:
    """Record each kind of message once, and say which bands it is about unless all have it word for word."""
    for kind in ("notes", "warnings"):
        alike: dict[str, dict[str, str]] = {}
        for name, trial in trials.items():
            for message in getattr(trial, kind):
                alike.setdefault(re.sub(r"\(.*\)|[\d,]+|s\b", "", message), {}).setdefault(name, message)
        for by_band in alike.values():
            (first, message), *others = by_band.items()
            general = len(by_band) == len(trials) and len(set(by_band.values())) == 1
            also = f" (and likewise {listed((name for name, _ in others), 4)})" if others else ""
            getattr(context, kind).append(message if general else f"Ages {first}{also}: {message}")


def _report_other_rows(aged: AgedRows, context: ReaderContext) -> None:
    """Say what became of the rows that are totals over the ages, and of those with no known age."""
    inside, count = _inside(aged), np.nan_to_num(aged.rows.series.count)
    totals, unknown = (map_cells(test, aged.ages) & inside for test in (is_total, is_unknown_age))
    totals &= ~unknown
    if totals.any():
        label = quoted(aged.ages[totals][0])
        context.notes.append(f"Skipped the counts for {label}, which is a total over the ages.")
        _check_total(aged, inside & ~totals, totals & map_cells(is_grand_total, aged.ages), context)
    if not unknown.any():
        return
    lost, everyone = count[unknown].sum(), count[inside & ~totals].sum()
    share = lost / everyone if everyone > 0 else 0
    amount = "" if context.options.cumulative else f"{lost:,.0f} of {everyone:,.0f}, or "
    message = (
        f"Left out {pluralise(unknown.sum(), 'row')} with no known age, from the bands and from their total. "
        f"They hold {amount}{share:.1%} of the count."
    )
    serious = share > 0.1 and not context.survey
    (context.warn_seriously if serious else context.warnings.append if lost else context.notes.append)(
        message
    )


def _check_total(aged: AgedRows, parts: Mask, totals: Mask, context: ReaderContext) -> None:
    """Warn if the file's total over the ages is more than its parts, in the periods that have them all."""
    series = aged.rows.series
    complete = np.isin(series.start, series.start[totals]) & ~np.isin(
        series.start, series.start[(parts | totals) & np.isnan(series.count)]
    )
    stated, found = (series.count[rows & complete].sum() for rows in (totals, parts))
    if stated > found >= 0:
        (context.warn_seriously if found < 0.9 * stated else context.warnings.append)(
            f"The ages add up to {found:,.0f}, but the file's total is {stated:,.0f}. The rest, whose ages "
            "may be unknown, are left out."
        )


def _report_partial_bands(aged: AgedRows, bands: Sequence[FittedBand], context: ReaderContext) -> None:
    """Report the bands of which the file's rows cover only some ages."""
    if context.options.linelist:
        return
    present, partial, numbers = set(aged.ages[_inside(aged)]), [], True
    for band in bands:
        parts = {label: ages for label, ages in band.parts.items() if ages and label in present}
        if band.ages is None or not parts:
            continue
        are_numbers = all(plain_number(label) is not None for label in parts)
        reached, end = band.ages
        for first, last in sorted(map(years_of, parts.values())):
            reached = max(reached, last) if first <= reached else reached
        # A list of single years has to stop somewhere.
        if reached < end and not (end == math.inf and are_numbers and not context.survey):
            partial.append(band.name)
            numbers &= are_numbers
    if not partial:
        return
    fault = f"The rows cover only some of the ages in {listed(partial)}"
    if context.survey:
        context.notes.append(f"{fault}, and stand for the whole of each group. Finer `bands` avoid this.")
    else:
        report = context.warnings.append if numbers else context.warn_seriously
        report(f"{fault}. The other ages count as having no cases; if that is wrong, give finer `bands`.")
