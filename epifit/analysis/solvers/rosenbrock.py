"""Long-run integration of many trajectories at once, by a Rosenbrock method.

Each draw takes its own steps of the fourth-order pair of Shampine (1982), so that centuries cost little. The
method works on the logarithms of the states, so it follows an infection that falls to 1e-100 and returns,
which an absolute tolerance would lose.

For 200 SIR epidemics integrated to equilibrium, a loop over SciPy's LSODA at the same tolerance takes 7 times
as long, and fails to reach the equilibrium in most draws. For a single draw that it does solve, LSODA is 7
times faster. Diffrax's Kvaerno5 is about twice as fast once compiled, but its first call for each model and
batch size takes 5 times as long (`benchmarks/analysis_numerics.py`).
"""

from collections.abc import Callable

import numpy as np

from epifit.analysis.array_types import Array, Mask, PerDraw, Rows, States
from epifit.analysis.equations.conserved_totals import totals_at
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import solve

_MIN_LOG = -600.0


def integrate(
    system: ParameterBatch,
    start: States,
    finished: Callable[[Rows, Array, Array], Mask],
    *,
    tolerance: float,
    steps: int,
    like: States | None = None,
    inflow: States | None = None,
) -> tuple[States, Mask]:
    """Return the last state of each trajectory, and whether it finished within `steps` steps.

    A trajectory ends when `finished(rows, states, days)`, which is called after each accepted step, is true.
    A state that starts at exactly zero stays zero. The conserved totals keep their values at the states
    `like`, which default to `start`. `inflow` is added to the derivatives, per day.
    """
    present = start > 0
    logs = np.log(np.where(present, start, 1.0))
    days, step = np.zeros(system.size), np.full(system.size, np.nan)
    done = np.zeros(system.size, dtype=bool)
    rows = np.flatnonzero(np.isfinite(start).all(axis=1))
    totals = totals_at(system, start)
    wanted = totals.of(start if like is None else like)
    inflow = np.zeros_like(start) if inflow is None else inflow
    part = system.take(rows)
    for _ in range(steps):
        if not len(rows):
            break
        part = part if part.size == len(rows) else system.take(rows)
        moved, error, taken = _step(part, logs[rows], present[rows], step[rows], inflow[rows])
        error = np.nan_to_num(error / tolerance, nan=1e4, posinf=1e4)
        accepted = rows[error <= 1]
        logs[accepted] = moved[error <= 1]
        days[accepted] += taken[error <= 1]
        step[rows] = taken * np.clip(0.85 * error**-0.25, 0.1, 6.0)
        if len(accepted) and totals.pivots:
            # Steps in logarithms keep a sum only to within the tolerance, and that error would add up.
            change = totals.take(accepted).correction(
                _states(logs[accepted], present[accepted]), wanted[accepted]
            )
            logs[accepted] += np.log1p(np.clip(change, -0.5, 0.5))
        if len(accepted):
            done[accepted] = finished(accepted, _states(logs[accepted], present[accepted]), days[accepted])
        rows = rows[~done[rows] & (step[rows] > 1e-100)]
    return np.where(np.isfinite(start), _states(logs, present), np.nan), done


def single_step(system: ParameterBatch, states: States, days: PerDraw) -> States:
    """Return the states after `days`, which may be negative, by one step without error control."""
    present = states > 0
    logs = np.log(np.where(present, states, 1.0))
    step = np.where(np.abs(days) < 1e-100, 1e-100, days)
    return _states(_step(system, logs, present, step, np.zeros_like(states))[0], present)


def with_trace_amounts(
    system: ParameterBatch, states: States, absent: list[int], proportion: float = 1e-12
) -> States:
    """Return `states` with a small amount in each empty state except `absent`, so that it can grow."""
    trace = np.full_like(states, proportion)
    trace[:, system.layout.hosts] *= states[:, system.layout.hosts].sum(axis=1, keepdims=True)
    trace[:, absent] = 0
    return np.where(states > 0, states, trace)


def _states(logs: States, present: Mask) -> Array:
    return np.exp(np.maximum(logs, _MIN_LOG)) * present


def _step(
    system: ParameterBatch, logs: States, present: Mask, step: Array, inflow: States
) -> tuple[Array, Array, Array]:
    """Return the log states after one step, each draw's error estimate, and the step size in days."""

    def growth(at: Array) -> Array:
        states = _states(at, present)
        return np.where(present, (system.change(states) + inflow) / states, 0.0)

    states = _states(logs, present)
    local = system.linearise(states)
    first = np.where(present, (local.change + inflow) / states, 0.0)
    identity = np.eye(logs.shape[1])
    jacobian = np.where(present[:, :, None], local.jacobian * states[:, None, :] / states[:, :, None], 0.0)
    jacobian = (jacobian - first[:, :, None] * identity) * (logs > _MIN_LOG)[:, None, :]
    step = np.where(np.isnan(step), 0.01 / np.maximum(np.abs(first).max(axis=1), 1e-3), step)
    h = step[:, None]
    inverse = solve(2 / h[:, :, None] * identity - jacobian, np.broadcast_to(identity, jacobian.shape))

    def stage(right: Array) -> Array:
        return np.einsum("rij,rj->ri", inverse, right)

    k1 = stage(first)
    k2 = stage(growth(logs + 2 * k1) - 8 * k1 / h)
    third = growth(logs + (48 * k1 + 6 * k2) / 25)
    k3 = stage(third + (372 / 25 * k1 + 12 / 5 * k2) / h)
    k4 = stage(third - (112 / 125 * k1 + 54 / 125 * k2 + 2 / 5 * k3) / h)
    moved = logs + 19 / 9 * k1 + k2 / 2 + 25 / 108 * k3 + 125 / 108 * k4
    error = np.abs(17 / 54 * k1 + 7 / 36 * k2 + 125 / 108 * k4)
    # A state far below one case, and below the others, needs its order of magnitude and not its digits.
    floor = np.minimum(np.where(present, logs, -np.inf).max(axis=1, keepdims=True), 0) - 20
    error /= 1 + np.maximum(floor - np.maximum(logs, moved), 0)
    # At such levels the logarithm grows linearly, and one long step could skip a whole epidemic.
    error[moved > np.maximum(logs, floor) + 3] = np.inf
    return moved, error.max(axis=1), step
