"""Every positive root of one equation, for many parameter sets at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import elementwise

from epifit.analysis.matrices import Array, Rows
from epifit.analysis.system import System, work_out
from epifit.models.reduction import Branch

Function = Callable[[Array, Rows], Array]

# Logarithms of the unknown: close where models bend, then out to where a float ends. The shift
# keeps round numbers, which are often roots, off the grid.
_GRID = 0.0123 + np.concatenate(
    [
        [-460, -200, -100, -60, -45, -38, -33],
        np.arange(-30, -15, 1.5),
        np.arange(-15, 6, 0.6),
        [6, 7, 8.5, 10, 12, 15, 19, 24, 30, 40, 60, 120],
    ]
)
_ROUNDING = 1e-14
# Rows scanned together, so that the work stays in the processor's cache.
_BLOCK = 512


def root_between(function: Function, low: Array, high: Array, rows: Rows, tolerance: float = 1e-15) -> Array:
    """The root of `function(x, rows)` in each bracket; NaN where there is none."""
    if not len(rows):
        return np.empty(0)
    tolerances = {"xatol": tolerance, "xrtol": 4e-16, "fatol": tolerance / 4}
    found = elementwise.find_root(function, (low, high), args=(rows,), tolerances=tolerances)
    return np.where(found.success, found.x, np.nan)


def branch_roots(system: System, branch: Branch) -> tuple[Rows, Array]:
    """The rows and roots of a branch's equation. A root that could not be refined is NaN."""
    assert branch.equation and branch.unknown
    left, right = branch.equation
    unknown = branch.unknown
    steps = branch.steps(left.names | right.names)
    read = (left.names | right.names).union(*(formula.names for _, formula in steps))
    given = {name: value for name, value in system.values.items() if name in read}

    def gap(logarithm: Array, rows: Rows) -> Array:
        values = {name: value[rows] if np.ndim(value) else value for name, value in given.items()}
        values = work_out(steps, values | {unknown: np.exp(logarithm)})
        a, b = left(values), right(values)
        # Within (-1, 1) at any scale; an infinite side still has a sign.
        relative = (a - b) / (np.abs(a) + np.abs(b))
        if not np.isfinite(relative).all():
            relative = np.where(np.isfinite(relative), relative, np.sign(a - b))
        return np.broadcast_to(relative, np.broadcast_shapes(logarithm.shape, rows.shape))

    rows, logarithms = _all_roots(gap, system.size)
    return rows, np.exp(logarithms)


def _all_roots(gap: Function, size: int) -> tuple[Rows, Array]:
    everyone = np.arange(size)
    scan = np.empty((len(_GRID), size))
    for first in range(0, size, _BLOCK):
        scan[:, first : first + _BLOCK] = gap(_GRID[:, None], everyone[first : first + _BLOCK])
    blank = np.flatnonzero(np.isnan(scan).all(axis=0))
    # Exactly at a threshold the equation holds in the limit, and rounding would give it roots there.
    for view in (scan, scan[::-1]):
        flat = np.flatnonzero(np.abs(view[0]) < _ROUNDING)
        tail = np.logical_and.accumulate(np.abs(view[:, flat]) < _ROUNDING, axis=0)
        view[:, flat] = np.where(tail, np.nan, view[:, flat])
    above, below = scan >= 0, scan < 0
    rows, cells = np.nonzero(((above[:-1] & below[1:]) | (below[:-1] & above[1:])).T)
    roots = root_between(gap, _GRID[cells], _GRID[cells + 1], rows)
    pair_rows, pairs = _hidden_pairs(gap, scan, rows, roots)
    return np.r_[rows, pair_rows, blank], np.r_[roots, pairs, np.full(len(blank), np.nan)]


def _hidden_pairs(gap: Function, scan: Array, rows: Rows, roots: Array) -> tuple[Rows, Array]:
    """Two roots in one cell, as near a fold: they show as a dip towards zero.

    The known roots are divided out first, or one of them nearby would hide the dip.
    """
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    known = np.full((rank.max(initial=-1) + 1, scan.shape[1]), np.nan)
    known[rank, rows] = roots

    def deflate(values: Array, x: Array, at: Rows) -> Array:
        for root in known[:, at]:
            values = values / np.where(np.isnan(root), 1.0, x - root)
        return values

    scan = deflate(scan, _GRID[:, None], np.arange(scan.shape[1]))
    height = np.abs(scan)
    before, middle, after = height[:-2], height[1:-1], height[2:]
    # A parabola that reaches zero between its neighbours has one of them several times as high.
    cells, at = np.nonzero((middle < before) & (middle <= after) & (np.maximum(before, after) > 1.2 * middle))
    if not len(at):
        return at, np.empty(0)

    def deflated(x: Array, at: Rows) -> Array:
        return deflate(gap(x, at), x, at)

    lowest = elementwise.find_minimum(
        lambda x, at, sign: sign * deflated(x, at),
        (_GRID[cells], _GRID[cells + 1], _GRID[cells + 2]),
        args=(at, np.sign(scan[cells + 1, at])),
        tolerances={"xatol": 1e-9, "xrtol": 1e-9, "frtol": 1e-3},
    )
    crosses = (lowest.f_x < 0) & (np.abs(gap(lowest.x, at)) > _ROUNDING / 10)
    cells, at, dip = cells[crosses], np.tile(at[crosses], 2), lowest.x[crosses]
    return at, root_between(deflated, np.r_[_GRID[cells], dip], np.r_[dip, _GRID[cells + 2]], at)
