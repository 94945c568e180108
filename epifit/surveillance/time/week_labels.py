"""What week numbers beside a column of dates, and words in its cells, say about the dates."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from epifit.errors import InputError, listed
from epifit.surveillance import calendars
from epifit.surveillance.cells.date_parts import WEEK_MARK, names_first_weekday, parse_stamp
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.layout.columns import time_candidates, unit_of
from epifit.surveillance.layout.table import Table
from epifit.surveillance.reading import Reading, quoted
from epifit.surveillance.time.spacing import marked_end
from epifit.surveillance.time.time_columns import Times, parse_times
from epifit.surveillance.time.weeks import named_system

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
    if names_first_weekday(table.columns[time[0]][0]):
        return times, frozenset({"week", "start"})
    options = reading.options
    if system := named_system(said, table):
        said |= {system}
    days = np.unique(times.start)
    # One date in four may be a slip, which the week numbers can put right.
    on_usual_weekday = np.bincount(calendars.weekday(days)).max() / len(days)
    if len(days) < 2 or on_usual_weekday < 0.75 or options.linelist:
        return times, said
    if on_usual_weekday == 1 and marked_end(said, reading) is not None:
        return times, said
    labels = next(
        (c for c in time_candidates(table) if c[-1] not in time and _numbers_weeks(table, c[-1])), None
    )
    if labels is None:
        return times, said
    if on_usual_weekday < 1 and not options.cumulative:
        times = _with_slips_moved(table, time[0], labels, times, vacant, reading)
    if ((times.start - times.start[0]) % 7).any() or marked_end(said, reading) is not None:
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
        # A running total is as of its date, whichever day of the week that is.
        return times, said if options.cumulative else said | {"start"}
    names = listed(map(quoted, labels))
    if 6 in into:
        reading.notes.append(f"The week numbers in {names} show that each date ends its week.")
        return times, said | {"end"}
    if options.time or options.cumulative:
        return times, said
    attempt = reading.aside()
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


def _with_slips_moved(
    table: Table, name: str, labels: list[str], times: Times, vacant: NDArray[np.bool_], reading: Reading
) -> Times:
    """The times, with each date that is off the usual weekday moved into the week that its row names."""
    weekdays = calendars.weekday(times.start)
    slips = weekdays != np.bincount(weekdays).argmax()
    for system in [reading.options.week_system] if reading.options.week_system else _FIRST_WEEKDAY:
        try:
            weeks = parse_times(table, labels, vacant, reading.aside(week_system=system))
        except InputError:
            continue
        # The other dates must keep one distance from their weeks, whether or not those have years.
        distances = times.start - weeks.start
        if weeks.end is None or np.ptp(distances[~slips]) != 0 or np.isnan(distances).any():
            continue
        moved, i = weeks.start + distances[~slips][0], int(np.argmax(slips))
        reading.warnings.append(
            f"Dates in {quoted(name)} that are off the weekly rhythm: {slips.sum():,}. "
            f"Each was placed by its week in {listed(map(quoted, labels))}, so "
            f"{calendars.as_date(times.start[i])} at {table.at(i)} "
            f"became {calendars.as_date(moved[i])}. If the week is wrong instead, correct the row."
        )
        return replace(times, start=moved)
    return times


def _numbers_weeks(table: Table, name: str) -> bool:
    return unit_of(name, table.columns[name]) == "week"


def _week(cell: str) -> float | None:
    """The week of 5, W05, 2020-W05 or 202005."""
    if stamp := parse_stamp(cell):
        return stamp.first
    number = plain_number(cell)
    return None if number is None else number % 100
