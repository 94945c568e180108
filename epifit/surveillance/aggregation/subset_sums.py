"""Find rows of counts that add up to another row in every period."""

import numpy as np

from epifit.surveillance.array_types import CountsByStratum, Floats, Mask

# Every subset of this many rows can be tried, in two halves of 2**14.
_MAX_ENUMERATED = 28


def equal(one: Floats, other: Floats) -> bool:
    """Return whether two series agree, but for rounding in values that are not whole."""
    return bool(np.allclose(one, other, rtol=1e-12, atol=1e-9))


def subset_with_sum(rows: CountsByStratum, total: Floats) -> Mask | None:
    """Return a mask of `rows` that sum to `total` in every period, or None if a short search fails."""
    if (np.maximum(rows, 0).sum(axis=0) < total - 1e-9).any():
        return None
    chosen = _by_enumeration(rows, total) if len(rows) <= _MAX_ENUMERATED else _by_least_squares(rows, total)
    return chosen if chosen is not None and equal(rows[chosen].sum(axis=0), total) else None


def _by_enumeration(rows: CountsByStratum, total: Floats) -> Mask | None:
    """Return a mask of the smallest matching subset, or None, by a meet-in-the-middle search."""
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


def _by_least_squares(rows: CountsByStratum, total: Floats) -> Mask | None:
    """Return a mask of the likely subset by non-negative least squares, or None if that fails to converge.

    With enough periods, the only non-negative weights that give the total are zeros and ones.
    """
    # SciPy takes a moment to import, and most readings never come here.
    from scipy.optimize import nnls

    try:
        return nnls(rows.T, total)[0] > 0.5
    except RuntimeError:
        return None
