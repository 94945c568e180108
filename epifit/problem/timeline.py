"""The one time axis of a fit, and series of all regions laid on it."""

import datetime as dt
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from epifit.errors import InputError
from epifit.surveillance import Cases

# Times closer than this, in days, are the same time.
SAME_TIME = 1e-6


@dataclass(frozen=True)
class Clock:
    """Times are days since the start of `origin`, which is None for an undated series."""

    origin: dt.date | None

    def time(self, moment: float | str, what: str, *, end_of_day: bool = False) -> float:
        """Return the start, or the end, of a date or of a numbered day. Day 1 runs from `t = 0` to 1."""
        try:
            if self.origin is None:
                day = float(moment) - 1
            else:
                day = (dt.date.fromisoformat(str(moment).strip()) - self.origin).days
        except ValueError:
            day = np.nan
        if not np.isfinite(day):
            form = (
                "a day number, as the data have no dates" if self.origin is None else "a date like 2024-01-31"
            )
            raise InputError(f"{what} is {moment!r}. Give {form}.")
        return day + end_of_day

    def label(self, time: float, *, end_of_day: bool = False) -> str:
        """Return the day that begins, or ends, at `time`."""
        day = int(np.ceil(time - SAME_TIME)) - 1 if end_of_day else int(np.floor(time + SAME_TIME))
        return f"day {day + 1}" if self.origin is None else str(self.origin + dt.timedelta(days=day))

    def dates(self, times: np.ndarray) -> np.ndarray:
        """Return times as NumPy dates, or unchanged for an undated series."""
        if self.origin is None:
            return np.asarray(times)
        return np.datetime64(self.origin, "s") + np.round(np.asarray(times) * 86400).astype("timedelta64[s]")

    def offset(self, cases: Cases, what: str) -> float:
        """Return the days to add to the times of another series."""
        if self.origin is None and cases.origin is None:
            return 0.0
        if self.origin is None or cases.origin is None:
            raise InputError(
                f"Only one of the case data and {what} has dates. Give both dates, or day numbers."
            )
        return float((cases.origin - self.origin).days)

    def since_new_year(self) -> float:
        """Return the days from the last 1 January to `t = 0`."""
        return 0.0 if self.origin is None else float(self.origin.timetuple().tm_yday - 1)


@dataclass(frozen=True, eq=False)
class Panel:
    """A series of every region over common periods. `values` and `below` are (region, period)."""

    start: np.ndarray
    end: np.ndarray
    values: np.ndarray
    below: np.ndarray
    name: str

    @classmethod
    def align(cls, series: Mapping[str, Cases], clock: Clock, what: str) -> "Panel":
        """Return the series on common periods. A period that only other regions have is a gap."""
        spans = [np.round(np.c_[c.start, c.end] + clock.offset(c, what), 6) for c in series.values()]
        periods = np.unique(np.concatenate(spans), axis=0)
        for index in np.flatnonzero(periods[1:, 0] < periods[:-1, 1] - 2 * SAME_TIME):
            raise InputError(
                f"The regions report {what} over different periods, near "
                f"{clock.label(periods[index + 1, 0])}. Sum them to common periods, or fit the regions "
                "one by one."
            )
        values, below = np.full((2, len(series), len(periods)), np.nan)
        for row, (cases, span) in enumerate(zip(series.values(), spans, strict=True)):
            columns = np.searchsorted(periods[:, 0], span[:, 0])
            values[row, columns], below[row, columns] = cases.count, cases.below
        return cls(periods[:, 0], periods[:, 1], values, below, next(iter(series.values())).name)

    def region(self, index: int) -> "Panel":
        rows = slice(index, index + 1) if len(self.values) > 1 else slice(None)
        return Panel(self.start, self.end, self.values[rows], self.below[rows], self.name)

    @property
    def edges(self) -> np.ndarray:
        return np.union1d(self.start, self.end)

    def period_of(self, times: np.ndarray) -> np.ndarray:
        """Return the index of the period that contains each time, or -1 where none does."""
        index = np.searchsorted(self.start, times, side="right") - 1
        return np.where((index >= 0) & (times < self.end[index]), index, -1)


def segment_edges(start: float, end: float, breaks: Iterable[np.ndarray], longest: float) -> np.ndarray:
    """Return edges from `start` to `end` through every break, with no segment over `longest` days."""
    inner = np.concatenate([np.zeros(0), *breaks])
    inner = inner[(inner > start + 10 * SAME_TIME) & (inner < end - 10 * SAME_TIME)]
    edges = np.unique(np.concatenate([[start, end], inner]))
    edges = edges[np.append(True, np.diff(edges) > 10 * SAME_TIME)]
    pieces = np.maximum(np.ceil(np.diff(edges) / longest - 0.01), 1).astype(int)
    parts = (np.linspace(a, b, n, endpoint=False) for a, b, n in zip(edges, edges[1:], pieces, strict=False))
    return np.concatenate([*parts, [end]])
