"""The `Cases` class: a series of values, each of which belongs to an explicit period."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from epifit.errors import InputError
from epifit.terminal import encodable

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Cases:
    """Counts over periods that are in order and do not overlap.

    Attributes
    ----------
    start, end : ndarray of float
        Period `i` covers `start[i] <= t < end[i]`, in days since the start of `origin`.
    count : ndarray of float
        NaN where the period is missing or suppressed.
    below : ndarray of float
        For a suppressed cell such as ``<5``, the bound that the count is below; NaN elsewhere.
    origin : date or None
        The day that begins at `t = 0`; None for an undated series.
    name : str
        What was counted, as the file calls it.
    notes : tuple of str
        What the reader assumed.
    warnings : tuple of str
        What looks wrong with the series, though it could be read.

    Examples
    --------
    >>> import epifit, pandas as pd
    >>> cases = epifit.read_cases(pd.DataFrame({"week": [1, 2, 4], "cases": [3, 8, 5]}))
    >>> cases.end.tolist(), cases.count.tolist()
    ([7.0, 14.0, 21.0, 28.0], [3.0, 8.0, nan, 5.0])
    """

    start: NDArray[np.float64]
    end: NDArray[np.float64]
    count: NDArray[np.float64]
    below: NDArray[np.float64]
    origin: dt.date | None = None
    name: str = "cases"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for field in ("start", "end", "count", "below"):
            object.__setattr__(self, field, np.asarray(getattr(self, field), dtype=np.float64))
        for field in ("notes", "warnings"):
            object.__setattr__(self, field, tuple(getattr(self, field)))
        if self.start.ndim != 1 or any(
            x.shape != self.start.shape for x in (self.end, self.count, self.below)
        ):
            raise InputError("Cases needs start, end, count and below as flat arrays of one length.")
        if not (np.isfinite(self.end - self.start) & (self.end > self.start)).all():
            raise InputError("Every period of Cases must end after it starts, at a finite time.")
        # The allowance is for rounding in times that are not whole days.
        if (self.start[1:] < self.end[:-1] - 1e-9).any():
            raise InputError("The periods of Cases must be in order and must not overlap.")

    def __len__(self) -> int:
        return len(self.start)

    def __repr__(self) -> str:
        return encodable(f"<Cases {self.name!r}: {self.describe()}>")

    def describe(self) -> str:
        """Return one line that gives the span, the numbers of observed and missing periods, and the total."""
        if not len(self):
            return "no periods"
        frame = self.to_frame()
        span = f"{frame['start'].iloc[0]} to {'' if self.origin else 'day '}{frame['end'].iloc[-1]}"
        observed, suppressed = int(np.isfinite(self.count).sum()), int(np.isfinite(self.below).sum())
        parts = [f"{observed:,} observed", f"{len(self) - observed - suppressed:,} missing"]
        parts += [f"{suppressed:,} suppressed"] if suppressed else []
        return (
            f"{len(self):,} period{'s' * (len(self) > 1)} from {'' if self.origin else 'day '}{span}: "
            f"{', '.join(parts)}; total {np.nansum(self.count):,.12g}"
        )

    def to_frame(self) -> "pd.DataFrame":
        """Return the series as `epifit data` prints it. `read_cases` reads this table back unchanged.

        Returns
        -------
        DataFrame
            `start` and `end` are a period's first and last day, both included: dates, or day numbers
            where day 1 ends at `t = 1`. `count` is NaN where missing and text like ``<5`` where suppressed.
        """
        import pandas as pd

        days = {"start": self.start + 1, "end": self.end}
        if self.origin is not None:
            eve = np.datetime64(self.origin) - np.timedelta64(1, "D")
            days = {
                key: (eve + np.round(day).astype("timedelta64[D]")).astype(object)
                for key, day in days.items()
            }
        elif all((day == np.round(day)).all() for day in days.values()):
            days = {key: day.astype(np.int64) for key, day in days.items()}
        frame = pd.DataFrame({**days, "count": self.count})
        if np.isfinite(self.below).any():
            frame["count"] = pd.Series(
                [_cell(count, bound) for count, bound in zip(self.count, self.below, strict=True)],
                dtype=object,
            )
        return frame


def frame_by_age(bands: Mapping[str, Cases]) -> "pd.DataFrame":
    """Return the `to_frame` of each band, one below another, with the band's label in a column `age`."""
    import pandas as pd

    frames = [cases.to_frame().assign(age=band) for band, cases in bands.items()]
    return pd.concat(frames, ignore_index=True)[["start", "end", "age", "count"]]


def _cell(count: float, below: float) -> float | str:
    if np.isfinite(below):
        return f"<{below:.15g}"
    return int(count) if float(count).is_integer() else count
