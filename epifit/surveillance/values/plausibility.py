"""Signs that a column which can be read is not new cases per period."""

import re

import numpy as np
import pandas as pd

from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.numbers import is_count
from epifit.surveillance.cells.vocabulary import folded, loose, names_rate, words
from epifit.surveillance.layout.table import Table
from epifit.surveillance.reading import Reading, quoted, several
from epifit.surveillance.values.series import Series

_SCALED = re.compile(r"(\bin |\()(thousands|millions|milliers|miles)\b|[('’]000s?\b|\bx ?1,?000\b")
_SEVERAL_DAYS = re.compile(r"(?<!\d)(7|14|28)[ _-]?(days?|d|tage|jours|dias)(?![a-z])")


def check_meaning(table: Table, count: str, reading: Reading) -> None:
    """Refuse counts whose header, or whose label in a long table, says that they are something else."""
    if not reading.counts:
        return
    labels = {f"column {quoted(count)}": count}
    for name, cells in table.columns.items():
        if name != count and words(name) & v.MEASURE and len(distinct := pd.unique(cells)) == 1:
            labels[f"{quoted(distinct[0])} in column {quoted(name)}"] = distinct[0]
    # A column headed "cases" holds cases, whatever the indicator that is worked out from them.
    for where, text in list(labels.items())[
        : 1 if words(count) & v.CASES and table.headings is None else None
    ]:
        if names_rate(text):
            raise reading.error(
                f"{where} gives a rate, and a fit needs counts. Choose counts with --count or --where, "
                "or multiply the rates by the population and round."
            )
        if _SCALED.search(folded(text)):
            raise reading.error(f"{where} gives scaled figures, and a fit needs counts. Multiply them out.")
        if words(text) & {"active", "prevalence"}:
            reading.warnings.append(
                f"Judging by {where}, the counts are of people ill at the time, not new cases."
            )
        if words(text) & v.SMOOTHED:
            reading.warnings.append(
                f"Judging by {where}, the counts are smoothed, which makes a fit too certain. Use raw counts."
            )


def check_line_list(table: Table, reading: Reading) -> None:
    """Notice signs that a row of a line list is not one case."""
    named = [name for name in table.columns if folded(name) in ("cases", "count", "n", "anzahlfall")]
    if counted := [name for name in named if is_count(table.columns[name][0])]:
        reading.warnings.append(f"If {quoted(counted[0])} gives the cases in each row, name it with --count.")
    for name, cells in table.columns.items():
        if loose(name) in ("id", "caseid", "patientid"):
            given = pd.Series(cells[cells != ""], dtype=object)
            if len(again := given[given.duplicated()]):
                reading.warnings.append(
                    f"{several(len(again), 'row')} with an earlier row's {quoted(name)}, such as "
                    f"{quoted(again.iloc[0])}, counted as further cases. Delete any that are the same case."
                )


def review(series: Series, name: str, reading: Reading) -> None:
    """Say what is worth knowing about the finished series, which counts `name`."""
    observed = series.count[np.isfinite(series.count)]
    suppressed = int(np.isfinite(series.below).sum())
    if not len(observed) and not suppressed:
        raise reading.error(f"every value of {quoted(name)} is missing. Check --count, --where and --blank.")
    if suppressed:
        reading.notes.append(f"{several(suppressed, 'count')} suppressed: known only to be below a bound.")
    if blanks := int((np.isnan(series.count) & np.isnan(series.below) & (series.row >= 0)).sum()):
        hint = "" if reading.options.blank else " (--blank zero reads empty cells as zero)"
        reading.notes.append(
            f"Periods with a row but no count: {blanks:,}; they are missing, not zero{hint}."
        )
    if not reading.counts or reading.options.linelist or reading.survey:
        return
    if reading.options.period is None:
        _check_daily(series, name, reading)
    _check_codes(observed, reading)
    missing = len(series) - len(observed) - suppressed
    if (
        missing > len(series) / 2
        and len(series) >= 10
        and not (observed == 0).any()
        and not reading.options.blank
    ):
        reading.warnings.append(
            f"{missing:,} of {len(series):,} periods are missing and none is zero. If the file leaves out "
            "zeros, give --blank zero, or the fit will be too high."
        )


def _check_daily(series: Series, name: str, reading: Reading) -> None:
    """Notice weekly totals in a table with a row for every day."""
    daily = series.end - series.start == 1
    if daily.all() and ("weekly" in words(name) or _SEVERAL_DAYS.search(folded(name))):
        raise reading.error(
            f"there is a row for each day, but {quoted(name)} sounds like a total over several days, which "
            "would count each case many times. Choose another --count, or give --period day if it is not."
        )
    busy = np.flatnonzero(daily & (series.count > 0))
    # Single cases can fall a week apart by chance; five or more, week after week, do not.
    lumps = (np.diff(series.start[busy]) == 7) & (series.count[busy[1:]] >= 5)
    runs = np.flatnonzero(lumps[2:] & lumps[1:-1] & lumps[:-2])
    if not len(runs):
        return
    problem = f"from {series.name_of(busy[runs[0]])}, cases fall on one day of each week, like weekly totals."
    zero = " with --blank zero" if np.isnan(series.count[busy[runs[0]] + 1]) else ""
    if not (np.diff(series.start[busy]) % 7).any() and not reading.options.cumulative:
        raise reading.error(
            f"{problem} Give --period week{zero}, or --period day if each is one day's count."
        )
    reading.warnings.append(f"The counts are daily, but {problem} If they are, give --period week{zero}.")


def _check_codes(observed: np.ndarray, reading: Reading) -> None:
    """Notice 9999 and the like, which many registers write for "unknown"."""
    distinct = np.unique(observed)
    if len(distinct) > 2 and re.fullmatch("9{3,}", f"{distinct[-1]:.0f}") and distinct[-1] > 5 * distinct[-2]:
        reading.warnings.append(
            f"Read {distinct[-1]:.0f} as a count, though no other exceeds {distinct[-2]:.0f}. "
            "If it stands for no report, empty those cells."
        )
