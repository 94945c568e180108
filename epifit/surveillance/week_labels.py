"""What week numbers beside a column of dates, and words in its cells, say about the dates."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from epifit.errors import InputError
from epifit.surveillance import calendars
from epifit.surveillance.columns import time_candidates, unit_of
from epifit.surveillance.numerals import plain_number
from epifit.surveillance.reading import Reading, listed, quoted
from epifit.surveillance.spacing import marked_end
from epifit.surveillance.stamps import WEEK_MARK, parse_stamp
from epifit.surveillance.table import Table
from epifit.surveillance.times import Times, parse_times
from epifit.surveillance.vocabulary import words

_FIRST_WEEKDAY = {"iso": 0, "mmwr": 6}


def reconciled(
    table: Table, time: list[str], times: Times, vacant: NDArray[np.bool_], reading: Reading
) -> tuple[Times, frozenset[str]]:
    """The times, and the words of their header with "start" or "end" added where the table shows which."""
    said = words(time[0]) if len(time) == 1 else frozenset()
    if times.end is not None or not times.dated:
        return times, said
    if mark := WEEK_MARK.match(table.columns[time[0]][0]):
        return times, frozenset({"week", "end" if mark["end"] else "start"})
    options = reading.options
    weekly = np.ptp(times.start) > 0 and not ((times.start - times.start[0]) % 7).any()
    if not weekly or options.linelist or marked_end(said, reading) is not None:
        return times, said
    labels = next(
        (c for c in time_candidates(table) if c[-1] not in time and _numbers_weeks(table, c[-1])), None
    )
    if labels is None:
        return times, said
    pairs = list(zip(times.start[:500], map(_week, table.columns[labels[-1]][:500]), strict=True))
    weekday = calendars.weekday(times.start[0])
    # How far into its numbered week each date is, in each system that fits.
    into = {
        (weekday - first) % 7
        for system, first in _FIRST_WEEKDAY.items()
        if options.week_system in (None, system)
        and all(calendars.week_number(day, system) == number for day, number in pairs)
    }
    if 0 in into:
        return times, said
    names = listed(map(quoted, labels))
    if 6 in into:
        reading.notes.append(f"The week numbers in {names} show that each date ends its week.")
        return times, said | {"end"}
    if options.time or options.cumulative:
        return times, said
    attempt = replace(reading, notes=[], warnings=[])
    try:
        weeks = parse_times(table, labels, vacant, attempt)
    except InputError:
        return times, said
    # Weeks counted from the start of an outbreak, or under the wrong year, do not keep step with the dates.
    if not weeks.dated or weeks.end is None or np.ptp(weeks.start - times.start) != 0:
        return times, said
    reading.notes.append(
        f"The dates in {quoted(time[0])} neither start nor end the weeks in {names}, so they are days of "
        "reporting; used the weeks instead (--time chooses)."
    )
    reading.notes.extend(attempt.notes)
    return weeks, said


def _numbers_weeks(table: Table, name: str) -> bool:
    return unit_of(name, table.columns[name]) == "week"


def _week(cell: str) -> float | None:
    """The week of 5, W05, 2020-W05 or 202005."""
    if stamp := parse_stamp(cell):
        return stamp.first
    number = plain_number(cell)
    return None if number is None else number % 100
