"""Limit cycles, found as fixed points of the map from one rise in infections to the next."""

from dataclasses import dataclass, fields

import numpy as np
from jaxtyping import Float

from epifit.analysis.array_types import Array, Mask, PerDraw, Rows, States
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import eigenvalues, solve
from epifit.analysis.solvers.rosenbrock import integrate, single_step

# The change in a state's logarithm from which the slope of the map is taken.
_SHIFT = 1e-3
_TOLERANCE = 1e-6
# The integration is inaccurate through a trough with fewer people infected than this.
_MIN_TROUGH = 1e-250


@dataclass(frozen=True)
class Cycles:
    """The stable limit cycle of each draw; NaN where none was found.

    `period` is in days. `minimum`, `maximum` and `infected` are numbers of people infected. `infected`,
    `people`, `incidence` (per day) and the population's `growth` (per day) are means over the period.
    `multiplier` is the largest Floquet multiplier: the factor by which the slowest perturbation shrinks in
    one period.
    """

    period: Array
    minimum: Array
    maximum: Array
    infected: Array
    people: Array
    incidence: Array
    growth: Array
    multiplier: Array


def limit_cycles(system: ParameterBatch, near: States, level: PerDraw) -> Float[np.ndarray, "draw field"]:
    """Return the fields of `Cycles` for the stable cycle close to each state in `near`.

    `level` is a number of people infected that the cycle passes through.
    """
    found = np.full((system.size, len(fields(Cycles))), np.nan)
    # Two strains that take turns, or large and small epidemics that alternate, rise twice in a cycle.
    for rises in (1, 2):
        rows = np.flatnonzero(np.isnan(found[:, 0]))
        if len(rows):
            found[rows] = _fixed_points(system.take(rows), near[rows], level[rows], rises)
    return found


def _fixed_points(system: ParameterBatch, near: States, level: PerDraw, rises: int) -> Array:
    """Return the fields of `Cycles`, by Newton's method on the return map with finite differences."""
    n = near.shape[1]
    found = np.full((system.size, len(fields(Cycles))), np.nan)
    states = _return_map(system, near, near, level, 1)[0]
    shifts = np.exp(_SHIFT * np.r_[np.zeros((1, n)), np.eye(n)])
    rows = np.arange(system.size)
    for _ in range(15):
        if not len(rows := rows[np.isfinite(states[rows]).all(axis=1)]):
            break
        each = np.repeat(rows, n + 1)
        starts = (states[rows, None, :] * shifts).reshape(-1, n)
        ends, measures = _return_map(system.take(each), starts, near[each], level[each], rises)
        moved = np.where(starts > 0, np.log(ends / states[each]), 0.0).reshape(len(rows), n + 1, n)
        slope = (moved[:, 1:] - moved[:, :1]).transpose(0, 2, 1) / _SHIFT
        change = solve(np.eye(n) - slope, moved[:, 0])
        largest = np.abs(change).max(axis=1)
        states[rows] *= np.exp(change / np.maximum(largest / 0.5, 1)[:, None])
        multiplier, own = np.abs(eigenvalues(slope)).max(axis=1), measures[:: n + 1]
        converged = largest < 2e-4
        # Newton's method also converges to an unstable cycle, or to the equilibrium inside a cycle.
        stable = converged & (multiplier < 1) & (own[:, 2] > 1.01 * own[:, 1])
        stable &= own[:, 1] > _MIN_TROUGH
        found[rows[stable]] = np.c_[own, multiplier][stable]
        rows = rows[~converged]
    return found


def _return_map(
    system: ParameterBatch, start: States, like: States, level: PerDraw, rises: int
) -> tuple[Array, Array]:
    """Return the states after the number infected has risen through `level` `rises` times.

    The second result has the fields of `Cycles` along the way, without the multiplier.
    """
    layout = system.layout
    infections = layout.flow_mask(system.model.infections)

    def measure(rows: Rows, states: States) -> Array:
        part = system.take(rows)
        incidence = part.stack(part.flows(states))[:, infections].sum(axis=1)
        counts = (states[:, group].sum(axis=1) for group in (layout.cases, layout.hosts))
        return np.c_[*counts, incidence, part.population_growth(states)]

    all_rows = np.arange(system.size)
    last, elapsed = measure(all_rows, start), np.zeros(system.size)
    sums, lowest, highest = np.zeros_like(last), last[:, 0].copy(), last[:, 0].copy()
    fallen, count = np.zeros(system.size, dtype=bool), np.zeros(system.size, dtype=int)

    def finished(rows: Rows, states: States, days: PerDraw) -> Mask:
        now = measure(rows, states)
        sums[rows] += mean_between(last[rows], now) * (days - elapsed[rows])[:, None]
        lowest[rows], highest[rows] = np.fmin(lowest[rows], now[:, 0]), np.fmax(highest[rows], now[:, 0])
        below = now[:, 0] < level[rows]
        count[rows] += fallen[rows] & ~below
        fallen[rows] = below & (fallen[rows] | (now[:, 0] < last[rows, 0]))
        last[rows], elapsed[rows] = now, days
        return np.asarray((count[rows] == rises) | (days > 1e9))

    states, _ = integrate(system, start, finished, tolerance=_TOLERANCE, steps=2000 * rises, like=like)
    # The last step went past the level, and these go back to it.
    for _ in range(3):
        rate = system.change(states)[:, layout.cases].sum(axis=1) / last[:, 0]
        days = np.log(level / last[:, 0]) / rate
        states = single_step(system, states, days)
        now = measure(all_rows, states)
        sums += mean_between(last, now) * days[:, None]
        last, elapsed = now, elapsed + days
    states[count < rises] = np.nan
    return states, np.c_[elapsed, lowest, highest, sums / elapsed[:, None]]


def mean_between(first: Array, second: Array) -> Array:
    """Return the mean over a step of amounts that change exponentially, or linearly if they change sign."""
    exponential = (second - first) / np.log(second / first)
    return np.where(np.abs(np.log(second / first)) > 1e-6, exponential, (first + second) / 2)
