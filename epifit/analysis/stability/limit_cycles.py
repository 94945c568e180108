"""Limit cycles, found as fixed points of the map from one rise in infections to the next."""

from dataclasses import dataclass, fields

import numpy as np

from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask, Rows, eigenvalues, solve
from epifit.analysis.solvers.rosenbrock import advanced, follow

# The change in a state's logarithm from which the slope of the map is taken.
_SHIFT = 1e-3
_TOLERANCE = 1e-6
# Trajectories are not followed truly through a trough that is deeper than this.
_DEEPEST = 1e-250


@dataclass(frozen=True)
class Cycles:
    """A row for each draw; NaN where no stable cycle was found.

    `minimum`, `maximum` and `infected` are of the number of people infected. `infected`, `people`,
    `incidence` (per day) and the population's `growth` are means over the `period`. `multiplier` is the
    factor by which the slowest disturbance shrinks in one period.
    """

    period: Array
    minimum: Array
    maximum: Array
    infected: Array
    people: Array
    incidence: Array
    growth: Array
    multiplier: Array


def limit_cycles(system: ParameterBatch, near: Array, level: Array) -> Array:
    """Return the stable cycle close to each state of `near`, on which the number infected passes `level`."""
    found = np.full((system.size, len(fields(Cycles))), np.nan)
    # Two strains that take turns, or large and small epidemics that alternate, rise twice in a cycle.
    for rises in (1, 2):
        rows = np.flatnonzero(np.isnan(found[:, 0]))
        if len(rows):
            found[rows] = _fixed_points(system.take(rows), near[rows], level[rows], rises)
    return found


def _fixed_points(system: ParameterBatch, near: Array, level: Array, rises: int) -> Array:
    """Newton's method on the return map, whose slope comes from neighbouring trajectories."""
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
        # Newton's method is as content with an unstable cycle, or with the equilibrium inside it.
        stable = converged & (multiplier < 1) & (own[:, 2] > 1.01 * own[:, 1])
        stable &= own[:, 1] > _DEEPEST
        found[rows[stable]] = np.c_[own, multiplier][stable]
        rows = rows[~converged]
    return found


def _return_map(
    system: ParameterBatch, start: Array, like: Array, level: Array, rises: int
) -> tuple[Array, Array]:
    """Return the states at which the number infected has risen through `level` so many times, and all but
    the last of the measures of `Cycles` on the way there."""
    layout = system.layout
    infections = layout.marks(system.model.infections)

    def measure(rows: Rows, states: Array) -> Array:
        part = system.take(rows)
        incidence = part.stack(part.flows(states))[:, infections].sum(axis=1)
        counts = (states[:, group].sum(axis=1) for group in (layout.cases, layout.hosts))
        return np.c_[*counts, incidence, part.population_growth(states)]

    everyone = np.arange(system.size)
    last, elapsed = measure(everyone, start), np.zeros(system.size)
    sums, lowest, highest = np.zeros_like(last), last[:, 0].copy(), last[:, 0].copy()
    fallen, count = np.zeros(system.size, dtype=bool), np.zeros(system.size, dtype=int)

    def arrived(rows: Rows, states: Array, days: Array) -> Mask:
        now = measure(rows, states)
        sums[rows] += _mean_between(last[rows], now) * (days - elapsed[rows])[:, None]
        lowest[rows], highest[rows] = np.fmin(lowest[rows], now[:, 0]), np.fmax(highest[rows], now[:, 0])
        below = now[:, 0] < level[rows]
        count[rows] += fallen[rows] & ~below
        fallen[rows] = below & (fallen[rows] | (now[:, 0] < last[rows, 0]))
        last[rows], elapsed[rows] = now, days
        return np.asarray((count[rows] == rises) | (days > 1e9))

    states, _ = follow(system, start, arrived, tolerance=_TOLERANCE, steps=2000 * rises, like=like)
    # The last step went past the level, and these go back to it.
    for _ in range(3):
        rate = system.change(states)[:, layout.cases].sum(axis=1) / last[:, 0]
        days = np.log(level / last[:, 0]) / rate
        states = advanced(system, states, days)
        now = measure(everyone, states)
        sums += _mean_between(last, now) * days[:, None]
        last, elapsed = now, elapsed + days
    states[count < rises] = np.nan
    return states, np.c_[elapsed, lowest, highest, sums / elapsed[:, None]]


def _mean_between(first: Array, second: Array) -> Array:
    """Return the mean over a step of amounts that change exponentially, or linearly if they change sign."""
    exponential = (second - first) / np.log(second / first)
    return np.where(np.abs(np.log(second / first)) > 1e-6, exponential, (first + second) / 2)
