"""A scan over the mean force of infection, which gives Newton's method a start near each endemic equilibrium.

At each level of the force, the fixed-point iteration finds how it is shared among the strata, and the state
that it maintains. The gain is the logarithm of the force that this state exerts, over the level. It is 0 at
an equilibrium. So stable and unstable equilibria are found alike, as in a backward bifurcation.
"""

from dataclasses import dataclass

import numpy as np

from epifit.analysis.array_types import Array, PerDraw, Rows, States
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.solvers.fixed_point import Iteration

# The logarithm of the lowest force per day, and the range of the steps between levels.
_LOWEST = np.log(1e-17)
_SHORTEST, _LONGEST = 0.4, 2.0
# The most iterations at one level. Regulated populations take more, as they may be far from their size. So
# does limited treatment, as the number infected then follows the force only slowly.
_ITERATIONS, _SLOW_ITERATIONS = 4, 25
# A gain may still be wrong by this much. It is taken off, or R just below 1 would seem to have a root.
_UNSETTLED = 1e-5


@dataclass(frozen=True)
class _Brackets:
    """Pairs of log levels, shaped (2, bracket), between which the gain changes sign, with a state at one."""

    rows: Rows
    levels: Array
    gains: Array
    states: States


def _at_level(iteration: Iteration, level: PerDraw) -> PerDraw:
    """Take one step with the mean force at this log `level`, and return the gain."""
    iteration.step(np.exp(level) / iteration.force)
    return np.log(iteration.force) - level - _UNSETTLED


def starts(system: StratifiedBatch, infected: States, absent: list[int]) -> tuple[Rows, States]:
    """Return draws, and states near their endemic equilibria. The scan begins at the states `infected`."""
    brackets, (rows, states) = _scan(system, infected, absent)
    if len(brackets.rows):
        rows, states = np.r_[brackets.rows, rows], np.r_[_narrowed(system, brackets, absent), states]
    return rows, Iteration(system.take(rows), states, absent).without_extinct() if len(rows) else states


def _scan(
    system: StratifiedBatch, infected: States, absent: list[int]
) -> tuple[_Brackets, tuple[Rows, States]]:
    """Return the brackets of each draw, and starts on both sides of any pair of roots between two levels.

    Each draw goes on to its next level as soon as its gain has settled.
    """
    regulated = any(population.regulated for population in system.strata.populations)
    most = _SLOW_ITERATIONS if regulated or system.strata.course_saturates else _ITERATIONS
    iteration, rows = Iteration(system, infected, absent), np.arange(system.size)
    fastest = system.exit_rates(iteration.states)[:, system.layout.cases].max(axis=1)
    level = np.log(10 * np.fmax(iteration.force, fastest))
    # The last three levels that have settled, newest first, with their gains and the first two states.
    levels, gains = np.full((2, 3, system.size), np.nan)
    states = np.zeros((2, *infected.shape))
    last, count = np.full(system.size, np.nan), np.zeros(system.size, dtype=int)
    running = np.ones(system.size, dtype=bool)
    found, pairs = [(rows[:0], levels[:2, :0], gains[:2, :0], infected[:0])], [(rows[:0], infected[:0])]
    while running.any():
        if running[rows].mean() < 0.6:
            kept = running[rows]
            iteration, rows = Iteration(system.take(rows[kept]), iteration.states[kept], absent), rows[kept]
        gain = _at_level(iteration, level[rows])
        running[rows] &= np.isfinite(gain)
        count[rows] += 1
        steady = (np.abs(gain - last[rows]) < 0.1 * np.abs(gain) + _UNSETTLED) & (iteration.moved < 0.01)
        steady &= count[rows] > regulated
        settled = running[rows] & (steady | (count[rows] >= most))
        last[rows] = gain
        if not settled.any():
            continue
        at, now = rows[settled], iteration.states[settled]
        levels[:, at], gains[:, at] = (
            np.r_[[level[at]], levels[:2, at]],
            np.r_[[gain[settled]], gains[:2, at]],
        )
        (newest, middle, oldest), width = gains[:, at], levels[1, at] - levels[0, at]
        crossed = at[newest * middle < 0]
        found.append((crossed, levels[:2, crossed], gains[:2, crossed], states[0, crossed]))
        # A dip towards 0 that is deep beside its distance from 0 may cross it between the levels.
        rises = np.sign(middle) * (np.array([newest, oldest]) - middle)
        dips = (rises.min(axis=0) > 0) & (rises.max(axis=0) > 2 * np.abs(middle) + 1e-4)
        pairs += [(at[dips], now[dips]), (at[dips], states[1, at[dips]])]
        states[1, at], states[0, at] = states[0, at], now
        flat = np.abs(newest - middle) < 0.01 * width
        step = np.clip(np.abs(newest), _SHORTEST, _LONGEST)
        level[at] -= np.where(flat, np.clip(1.5 * width, step, 3 * _LONGEST), step)
        count[at], running[at] = 0, level[at] > _LOWEST
    draws, *ends, near = zip(*found, strict=True)
    brackets = _Brackets(np.concatenate(draws), np.hstack(ends[0]), np.hstack(ends[1]), np.concatenate(near))
    return brackets, (np.concatenate([x for x, _ in pairs]), np.concatenate([x for _, x in pairs]))


def _narrowed(system: StratifiedBatch, brackets: _Brackets, absent: list[int]) -> States:
    """Return the state near the root in each bracket, by a bisection and then the rule of false position."""
    iteration = Iteration(system.take(brackets.rows), brackets.states, absent)
    levels, gains, each = brackets.levels.copy(), brackets.gains.copy(), np.arange(len(brackets.rows))
    for number in range(6):
        level = levels[0] + (levels[1] - levels[0]) * (
            0.5 if number < 2 else gains[0] / (gains[0] - gains[1])
        )
        gain = np.full(len(each), np.nan)
        for count in range(_SLOW_ITERATIONS):
            last, gain = gain, _at_level(iteration, level)
            lags = system.strata.course_saturates & (np.abs(gain - last) > 0.02 * np.abs(gain) + 1e-3)
            if count >= 2 and not (lags | (iteration.moved > 1e-3)).any():
                break
        side = (gain * gains[0] < 0).astype(int)
        levels[side, each], gains[side, each] = level, gain
    return iteration.states
