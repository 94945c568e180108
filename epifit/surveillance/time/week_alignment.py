"""Use the week numbers beside a column of dates to tell whether the dates start or end their weeks."""

from dataclasses import replace

import numpy as np

from epifit.errors import InputError, listed
from epifit.surveillance import calendars
from epifit.surveillance.array_types import Mask
from epifit.surveillance.cells.date_parts import WEEK_MARK, names_first_weekday, parse_date_parts
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.columns import time_candidates, unit_of
from epifit.surveillance.layout.table import Table
from epifit.surveillance.messages import quoted
from epifit.surveillance.time.spacing import dates_are_ends
from epifit.surveillance.time.time_columns import Times, parse_times
from epifit.surveillance.time.week_numbers import named_week_system

_FIRST_WEEKDAY = {"iso": 0, "mmwr": 6}


def align_with_weeks(
    table: Table, time: list[str], times: Times, no_cases: Mask, context: ReaderContext
) -> tuple[Times, frozenset[str]]:
    """Return the times, and the words of their header with "start" or "end" added if the table shows which.

    Dates on the wrong weekday are moved into their numbered weeks. Dates that neither start nor end their
    weeks are replaced by those weeks.
    """
    header_words = words(time[0]) if len(time) == 1 else frozenset()
    if times.end is not None or not times.dated:
        return times, header_words
    if mark := WEEK_MARK.match(table.columns[time[0]][0]):
        return times, frozenset({"week", "end" if mark["end"] else "start"})
    if names_first_weekday(table.columns[time[0]][0]):
        return times, frozenset({"week", "start"})
    options = context.options
    if system := named_week_system(header_words, table):
        header_words |= {system}
    days = np.unique(times.start)
    # One date in four may be mistyped, which the week numbers can correct.
    on_usual_weekday = np.bincount(calendars.weekday(days)).max() / len(days)
    if len(days) < 2 or on_usual_weekday < 0.75 or options.linelist:
        return times, header_words
    if on_usual_weekday == 1 and dates_are_ends(header_words, context) is not None:
        return times, header_words
    week_columns = next(
        (c for c in time_candidates(table) if c[-1] not in time and _is_week_column(table, c[-1])), None
    )
    if week_columns is None:
        return times, header_words
    if on_usual_weekday < 1 and not options.cumulative:
        times = _move_misplaced_dates(table, time[0], week_columns, times, no_cases, context)
    if ((times.start - times.start[0]) % 7).any() or dates_are_ends(header_words, context) is not None:
        return times, header_words
    pairs = list(
        zip(times.start[:500], map(_week_number, table.columns[week_columns[-1]][:500]), strict=True)
    )
    weekday = calendars.weekday(times.start[0])
    # How far into its numbered week each date is, in each system that fits.
    offsets = {
        (weekday - first) % 7
        for system, first in _FIRST_WEEKDAY.items()
        if options.week_system in (None, system)
        and all(calendars.week_number(day, system) == number for day, number in pairs)
    }
    if 0 in offsets:
        # A running total is as of its date, whichever day of the week that is.
        return times, header_words if options.cumulative else header_words | {"start"}
    names = listed(map(quoted, week_columns))
    if 6 in offsets:
        context.notes.append(f"The week numbers in {names} show that each date ends its week.")
        return times, header_words | {"end"}
    if options.time or options.cumulative:
        return times, header_words
    trial = context.trial()
    try:
        weeks = parse_times(table, week_columns, no_cases, trial)
    except InputError:
        return times, header_words
    # Weeks counted from the start of an outbreak, or under the wrong year, do not keep step with the dates.
    if not weeks.dated or weeks.end is None or np.ptp(weeks.start - times.start) != 0:
        return times, header_words
    context.notes.append(
        f"The dates in {quoted(time[0])} neither start nor end the weeks in {names}, so they are days of "
        "reporting; used the weeks instead (--time chooses)."
    )
    context.notes.extend(trial.notes)
    return weeks, header_words


def _move_misplaced_dates(
    table: Table, name: str, week_columns: list[str], times: Times, no_cases: Mask, context: ReaderContext
) -> Times:
    """Return the times with each date that is not on the usual weekday moved into its row's week."""
    weekdays = calendars.weekday(times.start)
    misplaced = weekdays != np.bincount(weekdays).argmax()
    for system in [context.options.week_system] if context.options.week_system else _FIRST_WEEKDAY:
        try:
            weeks = parse_times(table, week_columns, no_cases, context.trial(week_system=system))
        except InputError:
            continue
        # The other dates must keep one distance from their weeks, whether or not those have years.
        distances = times.start - weeks.start
        if weeks.end is None or np.ptp(distances[~misplaced]) != 0 or np.isnan(distances).any():
            continue
        moved, i = weeks.start + distances[~misplaced][0], int(np.argmax(misplaced))
        context.warnings.append(
            f"Dates in {quoted(name)} that are not on the usual weekday: {misplaced.sum():,}. "
            f"Each was placed by its week in {listed(map(quoted, week_columns))}, so "
            f"{calendars.as_date(times.start[i])} at {table.location(i)} "
            f"became {calendars.as_date(moved[i])}. If the week is wrong instead, correct the row."
        )
        return replace(times, start=moved)
    return times


def _is_week_column(table: Table, name: str) -> bool:
    return unit_of(name, table.columns[name]) == "week"


def _week_number(cell: str) -> float | None:
    """Return the week number in a cell like ``5``, ``W05``, ``2020-W05`` or ``202005``, or None."""
    if parts := parse_date_parts(cell):
        return parts.first
    number = plain_number(cell)
    return None if number is None else number % 100
