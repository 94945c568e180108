"""Count the rows of a line list by period, and check that each row is one case."""

import numpy as np
import pandas as pd

from epifit.surveillance.array_types import Floats
from epifit.surveillance.cells.numbers import is_count
from epifit.surveillance.cells.vocabulary import folded, simplified
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table
from epifit.surveillance.messages import pluralise, quoted
from epifit.surveillance.time.window import Window
from epifit.surveillance.values.series import Series, add_up


def count_by_period(cases: Series, window: Window, context: ReaderContext) -> Series:
    """Return the number of cases in each period inside `window`, from one entry for each row of the list."""
    inside = window.contains(cases.start, cases.end)
    series = cases.take(inside).sorted_by_time()
    series = add_up(series, np.flatnonzero(np.diff(series.start, prepend=-np.inf)), context)
    if (series.start[1:] < series.end[:-1]).any():
        raise context.error("the cases' periods overlap. Name one column of dates with --time.")
    lengths: Floats = cases.end - cases.start
    if np.ptp(lengths) or context.options.blank == "missing":
        return series
    # Zero periods at the edges of the window are added here; `fill_gaps` fills those between.
    step = lengths[0]
    first = series.start[0] - (series.start[0] - max(window.start, cases.start.min())) // step * step
    last = series.end[-1] + (min(window.end, cases.end.max()) - series.end[-1]) // step * step - step
    edges = np.setdiff1d([first, last], series.start)
    return Series(
        np.append(series.start, edges),
        np.append(series.end, edges + step),
        np.append(series.count, np.zeros(len(edges))),
        np.append(series.below, np.full(len(edges), np.nan)),
        np.append(series.row, np.full(len(edges), -1)),
        series.dated,
    ).sorted_by_time()


def check_line_list(table: Table, context: ReaderContext) -> None:
    """Warn of signs that a row of a line list is not one case: a count column, or repeated identifiers."""
    named = [name for name in table.columns if folded(name) in ("cases", "count", "n", "anzahlfall")]
    if counted := [name for name in named if is_count(table.columns[name][0])]:
        context.warnings.append(f"If {quoted(counted[0])} gives the cases in each row, name it with --count.")
    for name, cells in table.columns.items():
        if simplified(name) in ("id", "caseid", "patientid"):
            given = pd.Series(cells[cells != ""], dtype=object)
            if len(repeated := given[given.duplicated()]):
                context.warnings.append(
                    f"{pluralise(len(repeated), 'row')} with an earlier row's {quoted(name)}, such as "
                    f"{quoted(repeated.iloc[0])}, counted as further cases. Delete any that are the same "
                    "case."
                )
