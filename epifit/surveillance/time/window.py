"""The window of time that `--from` and `--to` select."""

from dataclasses import dataclass

import numpy as np

from epifit.errors import InputError
from epifit.surveillance.array_types import Floats, Mask
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table
from epifit.surveillance.time.time_columns import Times, parse_times


@dataclass(frozen=True)
class Window:
    """An interval from `start` up to but not including `end`, in the same days as `Times`."""

    start: float
    end: float

    def contains(self, start: Floats, end: Floats) -> Mask:
        """Return a mask of the periods that lie wholly inside the window."""
        return (start >= self.start) & (end <= self.end)

    def overlaps(self, start: Floats, end: Floats) -> Mask:
        """Return a mask of the periods that lie at least partly inside the window."""
        return (end > self.start) & (start < self.end)


def find_window(times: Times, context: ReaderContext) -> Window:
    """Return the window that the options select. An undated series takes bounds in its own numbering."""
    first, last = context.options.start, context.options.end
    window = Window(
        -np.inf if first is None else _span(first, "--from", times, context)[0],
        np.inf if last is None else _span(last, "--to", times, context)[1],
    )
    if window.start >= window.end:
        raise context.error(f"--from {first} is after --to {last}. Swap the two values.")
    return window


def _span(text: str, flag: str, times: Times, context: ReaderContext) -> tuple[float, float]:
    """Return the start and exclusive end of the day, week, month or year that a bound names."""
    text = text.strip()
    if not times.dated:
        number = plain_number(text)
        if number is None:
            raise context.error(
                f"the series has no dates, so {flag} takes a day or week number, not {text!r}."
            )
        return (number - 1) * times.unit, number * times.unit
    # A bound is read as a column of one cell, so it may be a week, a month or a year too.
    cell = Table({flag: np.array([text], dtype=object)}, np.array([1]), {})
    bound_context = ReaderContext(flag, context.options.model_copy(update={"period": None}))
    try:
        bound = parse_times(cell, [flag], np.array([False]), bound_context)
    except InputError:
        bound = None
    if bound is None or not bound.dated:
        raise context.error(f"{flag} takes a date like 2024-03-31, not {text!r}.")
    return bound.start[0], bound.start[0] + 1 if bound.end is None else bound.end[0]
