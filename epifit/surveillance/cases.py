"""A series of values, each belonging to an explicit period."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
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
    """

    start: NDArray[np.float64]
    end: NDArray[np.float64]
    count: NDArray[np.float64]
    below: NDArray[np.float64]
    origin: dt.date | None = None
    name: str = "cases"
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
