"""Zeros that stand for reports which came late or never, and the counts that they make doubtful.

Such zeros are treated as missing, and so is the next count, which may hold their cases. Adding the periods
together would instead assume that it holds all of them, and real series often show no such backlog.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epifit.errors import InputError, listed
from epifit.problem.streams import Stream
from epifit.problem.timeline import SAME_TIME, Clock

# Zeros are doubted if the counts beside them imply this many cases. A negative binomial count with this mean
# and a size of 5 is 0 once in a thousand times. Saved fits are rebuilt by this rule, so it must not change.
IMPLIED_CASES = 15
# Infection can fade out from a few cases, so the counts beside the zeros must also be at least this.
SMALLEST_COUNT = 5
# A longer run of zeros than both of these may be a real absence of cases.
LONGEST_PERIODS, LONGEST_DAYS = 4, 7


@dataclass(frozen=True)
class ZeroRun:
    """The periods of some improbable `zeros`, and that of the count which may hold their `backlog`."""

    zeros: tuple[int, ...]
    backlog: int | None
    short: bool


def improbable_zeros(stream: Stream, region: int = 0) -> Iterator[ZeroRun]:
    """Yield each run of zeros in one region that the counts beside it make improbable.

    Those are the counts before and after the run or, if none follows it closely, the two before it.
    """
    data = stream.data
    # A suppressed count is neither a zero nor a large count.
    counts = np.where(stream.censored[region], 1, data.values[region])
    lengths = data.end - data.start if stream.flows else np.ones(len(counts))
    reported = np.flatnonzero(np.isfinite(counts))
    closed = _closed_days(stream, counts)
    late: set[int] = set()

    def is_short(first: int, stop: int) -> bool:
        days = data.end[stop - 1] - data.start[first]
        return stop - first <= LONGEST_PERIODS or days <= LONGEST_DAYS + SAME_TIME

    changes = np.flatnonzero(np.diff(counts[reported] == 0, prepend=False, append=False))
    for first, stop in changes.reshape(-1, 2):
        zeros = reported[first:stop]
        if first == 0 or closed[zeros].all() or not is_short(reported[first - 1] + 1, zeros[0] + 1):
            continue
        followed = stop < len(reported) and is_short(zeros[-1], reported[stop])
        if followed:
            beside = [reported[first - 1], reported[stop]]
        else:
            beside = [period for period in reported[:first] if period not in late][-2:]
        implied = np.min(counts[beside] / lengths[beside]) * lengths[zeros[~closed[zeros]]].sum()
        if implied >= IMPLIED_CASES - SAME_TIME and counts[beside].min() >= SMALLEST_COUNT:
            short = is_short(zeros[0], zeros[-1] + 1)
            late.update(zeros if short else ())
            backlog = int(reported[stop]) if followed and stream.flows else None
            yield ZeroRun(tuple(zeros.tolist()), backlog, bool(short))


def _closed_days(stream: Stream, counts: np.ndarray) -> np.ndarray:
    """Return which periods fall on a weekday whose usual count is 0, if weekday effects can explain that."""
    if not stream.table.day_of_week:
        return np.zeros(len(counts), bool)
    weekday = np.round(stream.data.start).astype(int) % 7
    zeros, reports = (np.bincount(weekday, which, 7) for which in (counts == 0, np.isfinite(counts)))
    return (2 * zeros > reports)[weekday]


def allow_for_late_reports(
    stream: Stream, regions: Sequence[str], clock: Clock, *, suggest: bool
) -> tuple[Stream, list[str]]:
    """Return the stream without its late reports if its table asks for that, and notes on each change.

    If the table does not ask, nothing changes, but with `suggest` a note points out any such zeros.
    """
    asked = stream.table.late_reports
    if stream.trials is not None or not (asked or suggest):
        return stream, []
    values, notes = stream.data.values.copy(), []
    for row, region in enumerate(regions or [""]):
        where = f"{stream.name} in {region}" if region else stream.name
        runs = list(improbable_zeros(stream, row))
        short, long = [run for run in runs if run.short], [run for run in runs if not run.short]
        if short and not asked:
            table = "[observation] (--late-reports)" if stream.name == "cases" else f"[streams.{stream.name}]"
            notes.append(
                f"Zeros in {where} are improbable beside the counts around them, but are fitted as they "
                f"stand: {listed((_days(stream, run, clock) for run in short), limit=3)}. If those reports "
                f"were late, set late_reports = true under {table}."
            )
        if not asked:
            continue
        for run in short:
            values[row, [*run.zeros, *([] if run.backlog is None else [run.backlog])]] = np.nan
        _check_enough_left(stream.data.values[row], values[row], where)
        if short:
            changes = "; ".join(_change(stream, row, run, clock) for run in short)
            notes.append(
                f"These counts of {where} are treated as missing, to allow for late reports: {changes}."
            )
        if long:
            notes.append(
                f"The zeros in {where} for {'; '.join(_days(stream, run, clock) for run in long)} begin "
                "abruptly, but last too long to be taken for late reports. If nobody reported then, leave "
                "them blank."
            )
    return replace(stream, data=replace(stream.data, values=values)), notes


def _check_enough_left(before: np.ndarray, after: np.ndarray, where: str) -> None:
    if np.nansum(after) == 0 < np.nansum(before) or 2 * np.isfinite(after).sum() < np.isfinite(before).sum():
        raise InputError(
            f"Most counts of {where} look like late reports or their backlogs, so late_reports would leave "
            "little to fit. Sum the counts over longer periods, or remove late_reports."
        )


def _days(stream: Stream, run: ZeroRun, clock: Clock) -> str:
    first = clock.label(stream.data.start[run.zeros[0]])
    last = clock.label(stream.data.end[run.zeros[-1]], end_of_day=True)
    return first if first == last else f"{first} to {last}"


def _change(stream: Stream, row: int, run: ZeroRun, clock: Clock) -> str:
    zeros = f"the zero{'s' * (len(run.zeros) > 1)} for {_days(stream, run, clock)}"
    if run.backlog is None:
        return zeros
    return f"{zeros}, and the next count ({stream.data.values[row, run.backlog]:,.0f})"
