"""Every positive root of one equation, for many parameter sets at once.

SciPy's `elementwise.find_root` refines each root. This module only finds the brackets, which no SciPy
function does for all roots. Near a fold two roots share one grid cell: a plain grid of 70 points finds 35% of
the roots there, and one of 4,000 points finds them all in 12 times the time of this scan. Optimistix's
bisection refines the roots 3 times as fast as SciPy once compiled, but its first call takes 150 times as long
(`benchmarks/analysis_numerics.py`).
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.optimize import elementwise

from epifit.analysis.array_types import Array, PerDraw, Rows
from epifit.analysis.equations.parameter_batch import ParameterBatch, evaluate_steps
from epifit.arrays import Operand
from epifit.models.equilibria import Branch

Function = Callable[[Array, Rows], Array]

# Logarithms of the unknown: dense where roots are usual, then sparse to the limits of a float. The shift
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
    """Return the root of `function(x, rows)` in each bracket, by SciPy's solver; NaN where there is none."""
    if not len(rows):
        return np.empty(0)
    tolerances = {"xatol": tolerance, "xrtol": 4e-16, "fatol": tolerance / 4}
    found = elementwise.find_root(function, (low, high), args=(rows,), tolerances=tolerances)
    return np.where(found.success, found.x, np.nan)


def _equation(branch: Branch) -> Callable[[Mapping[str, Operand], Array], tuple[Array, Array]]:
    """Return a function of the parameters and the unknown that gives both sides of a branch's equation."""
    assert branch.equation and branch.unknown
    (left, right), unknown = branch.equation, branch.unknown
    steps = branch.steps(left.names | right.names)

    def sides(given: Mapping[str, Operand], guess: Array) -> tuple[Array, Array]:
        values = evaluate_steps(steps, {**given, unknown: guess})
        return left(values), right(values)

    return sides


def fold(system: ParameterBatch, branch: Branch, name: str) -> PerDraw:
    """Return an estimate of the value of a parameter at which a branch's two largest roots merge.

    Newton's method starts from the system's own value and may fail, so the caller must check the estimate. It
    is NaN where there are fewer than two roots.
    """
    found = np.full(system.size, np.nan)
    rows, roots = branch_roots(system, branch)
    order = np.lexsort((roots, rows))
    rows, roots = rows[order], roots[order]
    last = np.flatnonzero((rows[1:] == rows[:-1]) & np.r_[rows[2:] != rows[1:-1], True][: len(rows) - 1])
    part, sides = system.take(rows[last]), _equation(branch)
    unknown, value = (roots[last] + roots[last + 1]) / 2, part[name]
    step, sign = 1e-3, np.sign(np.subtract(*sides(part.values, unknown)))
    for _ in range(40):
        moved = {**part.values, name: value * np.exp([[[0.0]], [[step]]])}
        gaps = sign * np.subtract(*sides(moved, unknown * np.array([[1 - step], [1], [1 + step]])))
        below, middle, above = np.broadcast_to(gaps, (2, 3, part.size)).swapaxes(0, 1)
        slope, curvature = (above - below) / (2 * step), np.abs(above - 2 * middle + below)[0] / step**2
        # Move to the extremum between the roots; near it, change the parameter to bring it to zero.
        across = slope[0] / curvature
        along = -(middle[0] + slope[0] * across / 2) * step / (middle[1] - middle[0])
        along = np.where(np.abs(across) < 0.3, np.clip(along, -1, 1), 0)
        across = np.clip(across + (slope[1] - slope[0]) / step * along / curvature, -0.6, 1)
        unknown, value = unknown * (1 + across), value * np.exp(along)
        if not ((np.abs(along) > 1e-10) | (np.abs(across) > 1e-3)).any():
            break
    found[rows[last]] = value
    return found


def branch_roots(system: ParameterBatch, branch: Branch) -> tuple[Rows, Array]:
    """Return the draw and the value of each positive root of a branch's equation; NaN if refinement fails."""
    assert branch.equation
    equation = _equation(branch)
    read = branch.equation[0].names | branch.equation[1].names
    read = read.union(*(formula.names for _, formula in branch.steps(read)))
    given = {name: value for name, value in system.values.items() if name in read}

    def sides(logarithm: Array, rows: Rows) -> tuple[Array, Array]:
        values = {name: value[rows] if np.ndim(value) else value for name, value in given.items()}
        left, right, _ = np.broadcast_arrays(*equation(values, np.exp(logarithm)), logarithm + rows)
        return left, right

    def gap(logarithm: Array, rows: Rows) -> Array:
        return _relative_difference(*sides(logarithm, rows))

    def difference(logarithm: Array, rows: Rows) -> Array:
        return np.subtract(*sides(logarithm, rows))

    all_rows = np.arange(system.size)
    scan, signed = np.empty((len(_GRID), system.size)), False
    for first in range(0, system.size, _BLOCK):
        a, b = sides(_GRID[:, None], all_rows[first : first + _BLOCK])
        scan[:, first : first + _BLOCK] = _relative_difference(a, b)
        signed = signed or bool((a < 0).any() or (b < 0).any())
    blank = np.flatnonzero(np.isnan(scan).all(axis=0))
    found = _with_hidden_pairs(gap, scan, *_crossings(gap, scan))
    if signed:
        # Where a side passes through zero, the relative gap is a spike that the grid cannot see.
        scan = np.where(np.isnan(scan), np.nan, difference(_GRID[:, None], all_rows))
        found = _with_hidden_pairs(difference, scan, *found, relative=gap)
    return np.r_[found[0], blank], np.r_[np.exp(found[1]), np.full(len(blank), np.nan)]


def _relative_difference(a: Array, b: Array) -> Array:
    """Return (a - b) / (|a| + |b|), or the sign of a - b where that ratio is not finite."""
    relative = (a - b) / (np.abs(a) + np.abs(b))
    return (
        relative if np.isfinite(relative).all() else np.where(np.isfinite(relative), relative, np.sign(a - b))
    )


def _crossings(gap: Function, scan: Array) -> tuple[Rows, Array]:
    """Return the draw and log root for each change of sign in `scan`, shaped (grid point, draw).

    Ends of `scan` that are only rounding error are set to NaN in place.
    """
    # Exactly at a threshold the equation holds in the limit, and rounding would give it roots there.
    for view in (scan, scan[::-1]):
        flat = np.flatnonzero(np.abs(view[0]) < _ROUNDING)
        tail = np.logical_and.accumulate(np.abs(view[:, flat]) < _ROUNDING, axis=0)
        view[:, flat] = np.where(tail, np.nan, view[:, flat])
    above, below = scan >= 0, scan < 0
    rows, cells = np.nonzero(((above[:-1] & below[1:]) | (below[:-1] & above[1:])).T)
    return rows, root_between(gap, _GRID[cells], _GRID[cells + 1], rows)


def _with_hidden_pairs(
    gap: Function, scan: Array, rows: Rows, roots: Array, relative: Function | None = None
) -> tuple[Rows, Array]:
    """Return `rows` and `roots`, with the pairs of roots that lie within one grid cell, as near a fold.

    Such a pair shows as a dip of `scan` towards zero. The known roots are divided out first, because a nearby
    one would hide the dip.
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
        return rows, roots

    def deflated(x: Array, at: Rows, unit: Array) -> Array:
        return deflate(gap(x, at), x, at) / unit

    unit = scan[cells + 1, at]
    lowest = elementwise.find_minimum(
        deflated,
        (_GRID[cells], _GRID[cells + 1], _GRID[cells + 2]),
        args=(at, unit),
        tolerances={"xatol": 1e-11, "xrtol": 1e-11, "frtol": 1e-3},
    )
    crosses = (lowest.f_x < 0) & (np.abs((relative or gap)(lowest.x, at)) > _ROUNDING / 10)
    cells, dip = cells[crosses], lowest.x[crosses]
    at, unit = np.tile(at[crosses], 2), np.tile(np.abs(lowest.f_x[crosses]), 2)
    low, high = np.r_[_GRID[cells], dip], np.r_[dip, _GRID[cells + 2]]
    pairs = root_between(lambda x, k: deflated(x, at[k], unit[k]), low, high, np.arange(len(at)), 1e-13)
    order = np.argsort(np.r_[rows, at], kind="stable")
    return np.r_[rows, at][order], np.r_[roots, pairs][order]
