"""The span of time that `--from` and `--to` keep."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epifit.errors import InputError
from epifit.surveillance.calendars import Floats
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.layout.table import Table
from epifit.surveillance.reading import Reading
from epifit.surveillance.time.time_columns import Times, parse_times


@dataclass(frozen=True)
class Window:
    """From `start` up to but not including `end`, in the days of the series."""

    start: float
    end: float

    def holds(self, start: Floats, end: Floats) -> NDArray[np.bool_]:
        """Which periods lie wholly inside."""
        return (start >= self.start) & (end <= self.end)

    def touches(self, start: Floats, end: Floats) -> NDArray[np.bool_]:
        """Which periods lie at least partly inside."""
        return (end > self.start) & (start < self.end)


def find_window(times: Times, reading: Reading) -> Window:
    """The window of the options. Bounds of an undated series are in the file's own numbering."""
    first, last = reading.options.start, reading.options.end
    window = Window(
        -np.inf if first is None else _span(first, "--from", times, reading)[0],
        np.inf if last is None else _span(last, "--to", times, reading)[1],
    )
    if window.start >= window.end:
        raise reading.error(f"--from {first} is after --to {last}. Exchange them.")
    return window


def _span(text: str, flag: str, times: Times, reading: Reading) -> tuple[float, float]:
    text = text.strip()
    if not times.dated:
        number = plain_number(text)
        if number is None:
            raise reading.error(
                f"the series has no dates, so {flag} takes a day or week number, not {text!r}."
            )
        return (number - 1) * times.unit, number * times.unit
    # A bound is read as a column of one cell, so it may be a week, a month or a year too.
    cell = Table({flag: np.array([text], dtype=object)}, np.array([1]), {})
    aside = Reading(flag, reading.options.model_copy(update={"period": None}))
    try:
        bound = parse_times(cell, [flag], np.array([False]), aside)
    except InputError:
        bound = None
    if bound is None or not bound.dated:
        raise reading.error(f"{flag} takes a date like 2024-03-31, not {text!r}.")
    return bound.start[0], bound.start[0] + 1 if bound.end is None else bound.end[0]
