"""Check for signs that a readable column does not hold new cases per period."""

import re

import numpy as np
import pandas as pd

from epifit.surveillance.array_types import Floats
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import folded, mentions_rate, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table
from epifit.surveillance.messages import pluralise, quoted
from epifit.surveillance.values.series import Series

_SCALED = re.compile(r"(\bin |\()(thousands|millions|milliers|miles)\b|[('’]000s?\b|\bx ?1,?000\b")
_SEVERAL_DAYS = re.compile(r"(?<!\d)(7|14|28)[ _-]?(days?|d|tage|jours|dias)(?![a-z])")


def check_meaning(table: Table, count: str, context: ReaderContext) -> None:
    """Refuse counts whose header, or whose label in a long table, says that they are something else."""
    if not context.counts:
        return
    labels = {f"column {quoted(count)}": count}
    for name, cells in table.columns.items():
        if name != count and words(name) & v.MEASURE and len(distinct := pd.unique(cells)) == 1:
            labels[f"{quoted(distinct[0])} in column {quoted(name)}"] = distinct[0]
    # A column headed "cases" holds cases, whatever the indicator that is worked out from them.
    for where, text in list(labels.items())[
        : 1 if words(count) & v.CASES and table.source_columns is None else None
    ]:
        if mentions_rate(text):
            raise context.error(
                f"{where} gives a rate, and a fit needs counts. Choose counts with --count or --where, "
                "or multiply the rates by the population and round."
            )
        if _SCALED.search(folded(text)):
            raise context.error(f"{where} gives scaled figures, and a fit needs counts. Multiply them out.")
        if words(text) & {"active", "prevalence"}:
            context.warnings.append(
                f"Judging by {where}, the counts are of people ill at the time, not new cases."
            )
        if words(text) & v.SMOOTHED:
            context.warnings.append(
                f"Judging by {where}, the counts are smoothed, which makes a fit too certain. Use raw counts."
            )


def check_series(series: Series, name: str, context: ReaderContext) -> None:
    """Add notes and warnings about missing, suppressed and implausible values in the finished series."""
    observed = series.count[np.isfinite(series.count)]
    suppressed = int(np.isfinite(series.below).sum())
    if not len(observed) and not suppressed:
        raise context.error(f"every value of {quoted(name)} is missing. Check --count, --where and --blank.")
    if suppressed:
        context.notes.append(f"{pluralise(suppressed, 'count')} suppressed: known only to be below a bound.")
    if blanks := int((np.isnan(series.count) & np.isnan(series.below) & (series.row >= 0)).sum()):
        hint = "" if context.options.blank else " (--blank zero reads empty cells as zero)"
        context.notes.append(
            f"Periods with a row but no count: {blanks:,}; they are missing, not zero{hint}."
        )
    if not context.counts or context.options.linelist or context.survey:
        return
    if context.options.period is None:
        _check_daily(series, name, context)
    _check_codes(observed, context)
    missing = len(series) - len(observed) - suppressed
    if (
        missing > len(series) / 2
        and len(series) >= 10
        and not (observed == 0).any()
        and not context.options.blank
    ):
        context.warnings.append(
            f"{missing:,} of {len(series):,} periods are missing and none is zero. If the file leaves out "
            "zeros, give --blank zero, or the fit will be too high."
        )


def _check_daily(series: Series, name: str, context: ReaderContext) -> None:
    """Raise an `InputError` or warn if a table with a row for every day seems to hold weekly totals."""
    daily = series.end - series.start == 1
    if daily.all() and ("weekly" in words(name) or _SEVERAL_DAYS.search(folded(name))):
        raise context.error(
            f"there is a row for each day, but {quoted(name)} sounds like a total over several days, which "
            "would count each case many times. Choose another --count, or give --period day if it is not."
        )
    with_cases = np.flatnonzero(daily & (series.count > 0))
    # Single cases can fall a week apart by chance; five or more, week after week, do not.
    weekly_spikes = (np.diff(series.start[with_cases]) == 7) & (series.count[with_cases[1:]] >= 5)
    runs = np.flatnonzero(weekly_spikes[2:] & weekly_spikes[1:-1] & weekly_spikes[:-2])
    if not len(runs):
        return
    first = series.period_name(with_cases[runs[0]])
    problem = f"from {first}, cases fall on one day of each week, like weekly totals."
    zero = " with --blank zero" if np.isnan(series.count[with_cases[runs[0]] + 1]) else ""
    if not (np.diff(series.start[with_cases]) % 7).any() and not context.options.cumulative:
        raise context.error(
            f"{problem} Give --period week{zero}, or --period day if each is one day's count."
        )
    context.warnings.append(f"The counts are daily, but {problem} If they are, give --period week{zero}.")


def _check_codes(observed: Floats, context: ReaderContext) -> None:
    """Warn of a value such as 9999, which many registers write for "unknown"."""
    distinct = np.unique(observed)
    if len(distinct) > 2 and re.fullmatch("9{3,}", f"{distinct[-1]:.0f}") and distinct[-1] > 5 * distinct[-2]:
        context.warnings.append(
            f"Read {distinct[-1]:.0f} as a count, though no other exceeds {distinct[-2]:.0f}. "
            "If it stands for no report, empty those cells."
        )
