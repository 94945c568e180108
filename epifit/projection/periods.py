"""The reporting periods that follow the data, and how far to look ahead."""

import math
from dataclasses import dataclass, replace

import numpy as np

from epifit.errors import InputError
from epifit.models.values import DAYS, parse_days
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream
from epifit.problem.timeline import SAME_TIME, Clock, Panel
from epifit.surveillance.calendars import day_number, month_of, month_start

MAX_PERIODS = 4000
MAX_DAYS = 100 * DAYS["year"]
_UNITS = {"day": 1, "week": 7, "month": DAYS["month"], "quarter": DAYS["year"] / 4, "year": DAYS["year"]}
_USUAL_HORIZON = {"day": 14, "week": 8, "month": 6}
# A single survey has no spacing, so it is projected as if it were repeated each year.
_DAYS_BETWEEN_SURVEYS = 365.0


@dataclass(frozen=True)
class Cadence:
    """Periods from `last` on: each of `months` calendar months, or else of `days`.

    `epoch` is the calendar's number for the day that begins at `t = 0`.
    """

    last: float
    days: float
    months: int = 0
    epoch: float = 0.0

    @classmethod
    def of(cls, stream: Stream, clock: Clock) -> "Cadence":
        """Return the spacing of a stream's latest reports."""
        start, end = stream.data.start[-9:], stream.data.end[-9:]
        if is_one_survey(stream):
            return cls(float(end[-1]), _DAYS_BETWEEN_SURVEYS)
        if stream.state and not stream.table.day_of_week and len(end) > 1:
            # A state is read at an instant, so only the time between readings matters.
            start, end = end[:-1], end[1:]
        if clock.origin:
            epoch = day_number(clock.origin.year, clock.origin.month, clock.origin.day)
            edges = epoch + np.array([start[-3:], end[-3:]])
            if np.array_equal(month_start(month_of(edges)), edges):
                months = int(np.diff(month_of(edges), axis=0).min())
                return cls(float(end[-1]), months * DAYS["month"], months, epoch)
        return cls(float(end[-1]), float(np.quantile(end - start, 0.5, method="lower")))

    @property
    def unit(self) -> str:
        """What one period is called."""
        named = (name for name, days in _UNITS.items() if math.isclose(days, self.days, rel_tol=1e-3))
        return next(named, f"{self.days:.4g}-day period")

    def edges(self, count: int) -> np.ndarray:
        """Return the edges of the next `count` periods."""
        steps = np.arange(count + 1)
        if self.months:
            return month_start(month_of(self.epoch + self.last) + self.months * steps) - self.epoch
        return self.last + self.days * steps

    def through(self, until: float) -> np.ndarray:
        """Return the edges of the periods that are over by `until`."""
        edges = self.edges(max(int((until - self.last) / self.days), 0) + 2)
        return edges[: max(np.searchsorted(edges, until + SAME_TIME), 1)]


def is_one_survey(stream: Stream) -> bool:
    """Return whether the stream is the total of a survey by age that was made only once."""
    return stream.trials is not None and not stream.fitted and len(stream.data.end) == 1


def in_words(count: int, unit: str) -> str:
    """Return a number of periods, such as "1 week" or "8 weeks"."""
    return f"{count:,} {unit}{'s' * (count != 1)}"


def main_cadence(problem: Problem) -> Cadence:
    return Cadence.of(problem.streams[0], problem.clock)


def cadence_of(problem: Problem, stream: Stream) -> Cadence:
    """Return a stream's spacing. Surveys are too few to have one, so they take the main stream's."""
    return main_cadence(problem) if stream.trials is not None else Cadence.of(stream, problem.clock)


def horizon_periods(problem: Problem, horizon: int | str | None) -> int:
    """Return a horizon as a number of the main stream's periods. A length of time is rounded up."""
    cadence = main_cadence(problem)
    if horizon is None and is_one_survey(problem.streams[0]):
        raise InputError(
            "The data are one survey, so there is no series to continue. To see what later surveys would "
            "find, give a horizon in years."
        )
    if horizon is None:
        usual = _USUAL_HORIZON.get(cadence.unit, 4)
        return max(min(usual, len(problem.streams[0].data.end) // 2), 1)
    count: float
    try:
        count = float(horizon)
    except ValueError:
        count = math.ceil(parse_days(horizon, name="The horizon") / cadence.days - 1e-3)
    maximum = min(MAX_PERIODS, int(MAX_DAYS / cadence.days))
    if not 1 <= count <= maximum or count % 1:
        raise InputError(
            f"The horizon is {horizon!r}. Give a whole number of {cadence.unit}s from 1 to {maximum}, "
            "or a length of time, such as '8 weeks'."
        )
    return int(count)


def periods_ahead(problem: Problem, count: int) -> float:
    """Return the end of the main stream's `count`-th period among those that end after the data."""
    cadence = main_cadence(problem)
    return float(cadence.edges(len(cadence.through(problem.end)) - 1 + count)[-1])


def last_time(problem: Problem, until: float | str | None, latest: float = -math.inf) -> float:
    """Return when scenarios and fade-out end: by default, the data's length or a year after `latest`."""
    cadence, clock = main_cadence(problem), problem.clock
    if until is None:
        length = DAYS["year"] if is_one_survey(problem.streams[0]) else problem.end - problem.start
        span = min(length, DAYS["year"]) + max(latest - problem.end, 0)
        time = periods_ahead(problem, max(min(round(span / cadence.days), MAX_PERIODS + 1), 1))
    else:
        time = clock.time(until, "`until`", end_of_day=True)
    first = periods_ahead(problem, 1)
    furthest = problem.end + min(MAX_DAYS, MAX_PERIODS * cadence.days)
    if not first - SAME_TIME <= time <= furthest:
        raise InputError(
            f"The projection would end on {clock.label(time, end_of_day=True)}. Give `until` a day from "
            f"{clock.label(first, end_of_day=True)}, the end of the first {cadence.unit} after the data, "
            f"to {clock.label(furthest, end_of_day=True)}."
        )
    return time


def continued(problem: Problem, stream: Stream, since: float, until: float) -> Stream:
    """Return the stream without counts, over its periods that end after `since` and by `until`."""
    data, edges = stream.data, cadence_of(problem, stream).through(until)
    edges = edges[edges > data.end[-1] - SAME_TIME]
    past = data.end > since + SAME_TIME
    start, end = np.append(data.start[past], edges[:-1]), np.append(data.end[past], edges[1:])
    blank = np.full((1, len(end)), np.nan)
    return replace(stream, data=Panel(start, end, blank, blank, data.name))


def days(clock: Clock, ends: np.ndarray) -> np.ndarray:
    """Return the days that end at these times: dates, or the numbers of an undated series."""
    if clock.origin:
        return clock.dates(np.ceil(ends - SAME_TIME) - 1)
    return np.round(ends).astype(int) if np.allclose(ends, np.round(ends), rtol=0, atol=SAME_TIME) else ends


def period_columns(clock: Clock, periods: Panel) -> dict[str, np.ndarray]:
    """Return each period's first and last day."""
    return {"start": days(clock, periods.start + 1), "end": days(clock, periods.end)}
