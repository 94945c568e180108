"""Signs that counts which were read as new cases are running totals."""

import numpy as np
import pandas as pd

from epifit.surveillance.calendars import month_of
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import folded, names_running_total, words
from epifit.surveillance.layout.table import Table
from epifit.surveillance.reading import Reading, quoted
from epifit.surveillance.values.series import Series

_YES = ("1", "true", "yes", "y", "oui", "si", "sí", "sim", "ja")
_TOTAL = frozenset({"total", "totals", "totale", "totali", "totales", "totaux", "totais", "tot", "gesamt"})


def check_running_totals(
    series: Series, table: Table, whole: Table, counts: list[str], reading: Reading
) -> None:
    """Warn if the shape of the series, or what the file calls it, suggests running totals.

    `whole` is the file's table, before `--where` left any row out.
    """
    if not reading.counts or reading.options.linelist or reading.options.cumulative or reading.survey:
        return
    series = series.take(np.isfinite(series.count))
    steps = np.diff(series.count)
    # A year's first week may end in January or start in December, so go by its middle.
    years = month_of((series.start + series.end) / 2) // 12
    restarts = series.dated & (np.diff(years) > 0) & (-steps > series.count[:-1] / 2)
    rises, falls = steps[steps > 0], -steps[(steps < 0) & ~restarts]
    # Real running totals dip when cases are struck off, but by little beside their rise.
    corrected = len(rises) >= 4 and 2 * len(falls) <= len(rises) and falls.sum() <= 0.1 * rises.sum()
    rising = corrected or (len(rises) >= 3 + 3 * restarts.sum() and len(falls) <= len(rises) // 15)
    named = _named(table, whole, counts) or (falls.sum() < rises.sum() / 2 and _titled(table))
    if not (rising or named):
        return
    why = named or ("hardly ever fall" if (steps < 0).any() else "never fall")
    negative = " --negative missing" if restarts.any() else " --negative redistribute" if len(falls) else ""
    message = (
        f"The counts {why}, so they look cumulative. If they are running totals, give --cumulative{negative}."
    )
    (reading.warn_seriously if rising and named else reading.warnings.append)(message)


def _named(table: Table, whole: Table, counts: list[str]) -> str | None:
    """How a header, or a label that every row of the series has, says that it is of running totals."""
    for name in counts:
        if names_running_total(name) or _is_total_beside_new(name, list(table.columns)):
            return f"are headed {quoted(name)}"
    for name, cells in table.columns.items():
        if name in counts or cells[0] != cells[-1] or len(set(map(folded, pd.unique(cells)))) > 1:
            continue
        label, others = cells[0], list(pd.unique(whole.columns.get(name, cells))[:50])
        flagged = names_running_total(name) and folded(label) in _YES
        if flagged or names_running_total(label) or _is_total_beside_new(label, others):
            return f"have {quoted(label)} in {quoted(name)}"
    return None


def _is_total_beside_new(text: str, others: list[str]) -> bool:
    """Whether "Total cases" stands beside "New cases", and so is not a total over places or ages."""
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


def _titled(table: Table) -> str | None:
    lines = [line for line in table.title if names_running_total(line) and not words(line) & v.NEW]
    return f"stand under the title {quoted(lines[0])}" if lines else None
