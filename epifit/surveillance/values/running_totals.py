"""Convert running totals to new cases, and detect running totals that were read as new cases."""

from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.surveillance.calendars import day_name, month_of
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import folded, mentions_running_total, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table
from epifit.surveillance.messages import pluralise, quoted
from epifit.surveillance.values.series import Series

_YES = ("1", "true", "yes", "y", "oui", "si", "sí", "sim", "ja")
_TOTAL = frozenset({"total", "totals", "totale", "totali", "totales", "totaux", "totais", "tot", "gesamt"})


def check_running_totals(
    series: Series, table: Table, unfiltered: Table, counts: list[str], context: ReaderContext
) -> None:
    """Warn if the shape of the series, or its header, label or title, suggests running totals.

    `unfiltered` is the file's table before `--where` removed any row.
    """
    if not context.counts or context.options.linelist or context.options.cumulative or context.survey:
        return
    series = series.take(np.isfinite(series.count))
    steps = np.diff(series.count)
    # A year's first week may end in January or start in December, so go by its middle.
    years = month_of((series.start + series.end) / 2) // 12
    restarts = series.dated & (np.diff(years) > 0) & (-steps > series.count[:-1] / 2)
    rises, falls = steps[steps > 0], -steps[(steps < 0) & ~restarts]
    # Real running totals dip when cases are removed, but by little compared with their rise.
    corrected = len(rises) >= 4 and 2 * len(falls) <= len(rises) and falls.sum() <= 0.1 * rises.sum()
    rising = corrected or (len(rises) >= 3 + 3 * restarts.sum() and len(falls) <= len(rises) // 15)
    named = _cumulative_label(table, unfiltered, counts) or (
        falls.sum() < rises.sum() / 2 and _cumulative_title(table)
    )
    if not (rising or named):
        return
    reason = named or ("hardly ever fall" if (steps < 0).any() else "never fall")
    negative = " --negative missing" if restarts.any() else " --negative redistribute" if len(falls) else ""
    message = (
        f"The counts {reason}, so they look cumulative. "
        f"If they are running totals, give --cumulative{negative}."
    )
    (context.warn_seriously if rising and named else context.warnings.append)(message)


def _cumulative_label(table: Table, unfiltered: Table, counts: list[str]) -> str | None:
    """Return a clause that names the header or label which marks the counts as cumulative, or None."""
    for name in counts:
        if mentions_running_total(name) or _is_total_beside_new(name, list(table.columns)):
            return f"are headed {quoted(name)}"
    for name, cells in table.columns.items():
        if name in counts or cells[0] != cells[-1] or len(set(map(folded, pd.unique(cells)))) > 1:
            continue
        label, others = cells[0], list(pd.unique(unfiltered.columns.get(name, cells))[:50])
        flagged = mentions_running_total(name) and folded(label) in _YES
        if flagged or mentions_running_total(label) or _is_total_beside_new(label, others):
            return f"have {quoted(label)} in {quoted(name)}"
    return None


def _is_total_beside_new(text: str, others: list[str]) -> bool:
    """Return whether "Total cases" stands beside "New cases", and so is not a total over places or ages."""
    rest = words(text) - _TOTAL
    return (
        rest != words(text)
        and not rest & v.NEW
        and any(
            words(other) & v.NEW - {"daily", "weekly"}
            and rest <= words(other)
            and (rest or words(other) <= v.NEW)
            for other in others
        )
    )


def _cumulative_title(table: Table) -> str | None:
    """Return a clause that names the title which marks the counts as cumulative, or None."""
    lines = [line for line in table.title if mentions_running_total(line) and not words(line) & v.NEW]
    return f"are under the title {quoted(lines[0])}" if lines else None


def difference_totals(series: Series, table: Table, context: ReaderContext) -> Series:
    """Return the new cases between successive running totals, each taken at the end of its period."""
    reported = series.take(np.isfinite(series.count))
    if len(reported) < 2:
        raise context.error("running totals need two reports or more, as the first is only the baseline.")
    if skipped := len(series) - len(reported):
        context.notes.append(
            f"No total in {pluralise(skipped, 'row')}; the next report's period includes those days."
        )
    context.notes.append(
        f"Counts are differences of running totals. The first, {reported.count[0]:,.15g} at the end of "
        f"{day_name(reported.end[0] - 1, series.dated)}, is the baseline and is not counted."
    )
    new = np.diff(reported.count)
    if context.counts and (new < 0).any():
        large_falls = new < -0.5 * reported.count[:-1]
        i = int(np.argmax(large_falls if large_falls.any() and context.options.negative else new < 0))
        fall = f"falls from {reported.count[i]:,.0f} to {reported.count[i + 1]:,.0f}"
        if context.options.negative is None:
            if large_falls[i] and month_of(reported.end[i + 1] - 1) % 12 == 0:
                raise context.error(
                    f"the running total {fall}, so it seems to restart each year. "
                    "--negative missing leaves out each year's first period.",
                    table.location(reported.row[i + 1]),
                )
            raise context.error(
                f"the running total {fall}. If this is a later correction, use --negative redistribute; "
                "to leave the period out, --negative missing.",
                table.location(reported.row[i + 1]),
            )
        if large_falls.any():
            context.warnings.append(
                f"The running total {fall} at {table.location(reported.row[i + 1])}. That looks like a "
                "typing error or a restart rather than a correction, and the counts around it may be wrong."
            )
    return replace(reported.take(slice(1, None)), start=reported.end[:-1], count=new)
