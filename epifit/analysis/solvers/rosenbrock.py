"""Many trajectories, followed for as long as it takes.

Each draw takes its own steps of a Rosenbrock method (the fourth-order pair of Shampine 1982), so
that centuries cost little. The states are logarithms: an infection that falls to 1e-100 and returns
is followed, where an absolute tolerance would lose it.
"""

from collections.abc import Callable

import numpy as np

from epifit.analysis.equations.conserved_totals import totals_at
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask, Rows, solve

_SMALLEST = -600.0


def follow(
    system: ParameterBatch,
    start: Array,
    arrived: Callable[[Rows, Array, Array], Mask],
    *,
    tolerance: float,
    steps: int,
    like: Array | None = None,
    inflow: Array | None = None,
) -> tuple[Array, Mask]:
    """Integrate until `arrived(rows, states, days)`. Returns the last states, and who arrived.

    A state that starts at exactly zero is held there. The conserved totals keep the values that they have
    at the states `like`, or else at `start`. `inflow` is added to the derivatives.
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
        good = rows[error <= 1]
        logs[good] = moved[error <= 1]
        days[good] += taken[error <= 1]
        step[rows] = taken * np.clip(0.85 * error**-0.25, 0.1, 6.0)
        if len(good) and totals.pivots:
            # Steps in logarithms keep a sum only to within the tolerance, and that error would add up.
            change = totals.take(good).correction(_states(logs[good], present[good]), wanted[good])
            logs[good] += np.log1p(np.clip(change, -0.5, 0.5))
        if len(good):
            done[good] = arrived(good, _states(logs[good], present[good]), days[good])
        rows = rows[~done[rows] & (step[rows] > 1e-100)]
    return np.where(np.isfinite(start), _states(logs, present), np.nan), done


def advanced(system: ParameterBatch, states: Array, days: Array) -> Array:
    """Return the states a short time later, or earlier, by a single step."""
    present = states > 0
    logs = np.log(np.where(present, states, 1.0))
    step = np.where(np.abs(days) < 1e-100, 1e-100, days)
    return _states(_step(system, logs, present, step, np.zeros_like(states))[0], present)


def seeded(system: ParameterBatch, states: Array, absent: list[int], share: float = 1e-12) -> Array:
    """`states` with a trace wherever they are empty, so that those can fill; `absent` stay as they are."""
    trace = np.full_like(states, share)
    trace[:, system.layout.hosts] *= states[:, system.layout.hosts].sum(axis=1, keepdims=True)
    trace[:, absent] = 0
    return np.where(states > 0, states, trace)


def _states(logs: Array, present: Mask) -> Array:
    return np.exp(np.maximum(logs, _SMALLEST)) * present


def _step(
    system: ParameterBatch, logs: Array, present: Mask, step: Array, inflow: Array
) -> tuple[Array, Array, Array]:
    def growth(at: Array) -> Array:
        states = _states(at, present)
        return np.where(present, (system.change(states) + inflow) / states, 0.0)

    states = _states(logs, present)
    local = system.linearise(states)
    first = np.where(present, (local.change + inflow) / states, 0.0)
    identity = np.eye(logs.shape[1])
    jacobian = np.where(present[:, :, None], local.jacobian * states[:, None, :] / states[:, :, None], 0.0)
    jacobian = (jacobian - first[:, :, None] * identity) * (logs > _SMALLEST)[:, None, :]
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
    # Down there growth looks linear, and one long step could carry it past a whole epidemic.
    error[moved > np.maximum(logs, floor) + 3] = np.inf
    return moved, error.max(axis=1), step
