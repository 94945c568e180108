"""Find rows of counts that add up to another row in every period."""

import numpy as np
from numpy.typing import NDArray

from epifit.surveillance.calendars import Floats

# Every subset of this many rows can be tried, in two halves of 2**14.
_MOST_ENUMERATED = 28


def equal(one: Floats, other: Floats) -> bool:
    """Whether two series agree, but for rounding in values that are not whole."""
    return bool(np.allclose(one, other, rtol=1e-12, atol=1e-9))


def subset_with_sum(rows: Floats, total: Floats) -> NDArray[np.bool_] | None:
    """Which of the (row, period) counts add up to `total`, if a short search finds some that do."""
    if (np.maximum(rows, 0).sum(axis=0) < total - 1e-9).any():
        return None
    chosen = _by_enumeration(rows, total) if len(rows) <= _MOST_ENUMERATED else _by_least_squares(rows, total)
    return chosen if chosen is not None and equal(rows[chosen].sum(axis=0), total) else None


def _by_enumeration(rows: Floats, total: Floats) -> NDArray[np.bool_] | None:
    """The smallest subset, found by matching the sums of one half of the rows against those of the other."""
    # One weighted sum stands for a whole series. It may overflow, which keeps sums of sums right.
    weights = np.random.default_rng(0).integers(2**62, size=len(total))
    codes = np.round(np.vstack([rows, total]) * 1000).astype(np.int64) @ weights
    first, second = (
        (np.arange(2**size)[:, None] >> np.arange(size)) & 1
        for size in (len(rows) // 2, (len(rows) + 1) // 2)
    )
    # Of the subsets with one sum, the first is kept; so put the smallest first.
    first, second = (half[np.argsort(half.sum(axis=1), kind="stable")] for half in (first, second))
    split = first.shape[1]
    _, i, j = np.intersect1d(
        first @ codes[:split], codes[-1:] - second @ codes[split:-1], return_indices=True
    )
    subsets = np.hstack([first[i], second[j]]) == 1
    return subsets[subsets.sum(axis=1).argmin()] if len(subsets) else None


def _by_least_squares(rows: Floats, total: Floats) -> NDArray[np.bool_] | None:
    """With enough periods, the only weights that are not negative and give the total are zeros and ones."""
    # SciPy takes a moment to import, and most readings never come here.
    from scipy.optimize import nnls

    try:
        return nnls(rows.T, total)[0] > 0.5
    except RuntimeError:
        return None
