"""The disease-free state under noise, and the amount by which one process of noise moves a threshold."""

from collections.abc import Callable
from hashlib import blake2b

import numpy as np
from jaxtyping import Float

from epifit.analysis.array_types import Array, PerDraw, Rows, States
from epifit.analysis.equations.noise_process import LEVELS, WEIGHTS, NoiseProcess
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import block, solve
from epifit.analysis.solvers.roots import root_between
from epifit.analysis.stability.lyapunov import lyapunov_exponent

ByLevel = Float[np.ndarray, "draw level n n"]
Settle = Callable[[ParameterBatch], tuple[ParameterBatch, States]]

# In most models vaccination only scales the new infections, which leaves the factor on R as it is. A search
# for a critical rate therefore asks for the same factor dozens of times. These are the factors found so far.
_FACTORS: dict[bytes, float] = {}
_MOST_FACTORS = 100_000
# A total that the equations conserve makes Newton's matrix singular. This decay per day removes that from the
# matrix alone, and so does not change the solution.
_DECAY = 1e-8


def at_levels(system: ParameterBatch, process: NoiseProcess, settle: Settle) -> tuple[ParameterBatch, States]:
    """Return the batch with a row for each draw and level of `process`, and the disease-free state in each.

    Seasons and other processes are at their means. `settle` returns the parameters and the disease-free state
    of a batch with constant rates. The states are NaN if they were not found to be stationary.
    """
    repeated = np.repeat(np.arange(system.size), len(LEVELS))
    mean, states = settle(system.averaged())
    levels = system.at_levels(process)
    if system.reduction:
        levels = settle(levels)[0]
    absent = system.layout.infected + [
        i for i in system.layout.positions(system.model.carriers) if not (states[:, i] > 0).any()
    ]
    present = [i for i in range(states.shape[1]) if i not in absent]
    steady, found = mean.take(repeated), states[repeated]
    difference = levels.stack(levels.flows(found)) - steady.stack(steady.flows(found))
    moving = (
        (np.abs(difference @ system.layout.stoichiometry[:, present]) > 0).reshape(system.size, -1).any(1)
    )
    if moving.any():
        rows = moving[repeated]
        found[rows] = _conditional_means(levels.take(rows), found[rows], present, process.memory[moving])
    return levels, found


def _conditional_means(levels: ParameterBatch, start: States, present: list[int], memory: PerDraw) -> States:
    """Return the stationary mean of the `present` states at each level of the noise, by Newton's method.

    The means u satisfy f(u) + Q u = 0, where Q is the generator of the noise. That is exact for linear
    equations. A state that only reproduces itself has the equation for its logarithm instead, which gives the
    exact mean under logistic growth.
    """
    shape = (len(memory), len(LEVELS), len(present))
    origin = start[:, present].reshape(shape)
    logarithmic = origin > 0
    for k, state in enumerate(present):
        inflow = levels.change(np.where(np.arange(start.shape[1]) == state, 0.0, start))[:, state]
        logarithmic[..., k] &= ~inflow.reshape(shape[:2]).any(axis=1, keepdims=True)
    unit = np.where(origin > 0, origin, levels.sizes[:, present].reshape(shape))
    up, down = (rates[:, None] / memory[:, None, None] for rates in _jump_rates())
    identity, shift, states = np.eye(len(present)), np.zeros(shape), start.copy()
    for _ in range(40):
        local = levels.linearise(states)
        slope = np.where(logarithmic, states[:, present].reshape(shape), unit)
        drift = local.change[:, present].reshape(shape) / slope
        jacobian = block(local.jacobian, present).reshape(*shape, -1) * slope[..., None, :] / slope[..., None]
        diagonal = jacobian - identity * (logarithmic * drift + up + down + _DECAY)[..., None]
        jumps = up * (np.roll(shift, -1, axis=1) - shift) + down * (np.roll(shift, 1, axis=1) - shift)
        step = _solve_tridiagonal(down, diagonal, up, -drift - jumps)
        shift = np.minimum(shift + step, np.where(logarithmic, np.maximum(shift, 0) + 1, np.inf))
        found = np.where(logarithmic, origin * np.exp(np.clip(shift, -200, 200)), origin + unit * shift)
        states[:, present] = np.maximum(found, 0).reshape(len(states), -1)
        unsettled = (np.abs(step) > 1e-6 * (1 + np.abs(shift))).any(axis=(1, 2))
        if not unsettled.any():
            break
    # What is left of a population that dies out is rounding error.
    failed = unsettled | (found <= 1e-5 * origin).all(axis=(1, 2))
    return np.where(np.repeat(failed, len(LEVELS))[:, None], np.nan, states)


def _jump_rates() -> tuple[Array, Array]:
    """Return the rates up and down of a walk on `LEVELS` that has their `WEIGHTS` and a memory of 1."""
    flux = np.sqrt(WEIGHTS[1:] * WEIGHTS[:-1])
    flux /= flux @ np.diff(LEVELS) ** 2
    return np.r_[flux, 0] / WEIGHTS, np.r_[0, flux] / WEIGHTS


def _solve_tridiagonal(below: Array, diagonal: ByLevel, above: Array, right: Array) -> Array:
    """Return the solution, as (draw, level, n), of equations that link each level to its neighbours.

    The blocks off the diagonal are the identity times `below` and `above`, which are (draw, level, 1).
    """
    identity = np.broadcast_to(np.eye(right.shape[-1]), diagonal[:, 0].shape)
    links, found = np.zeros_like(diagonal), np.zeros_like(right)
    for k in range(len(LEVELS)):
        inverse = solve(diagonal[:, k] - below[:, k, None] * links[:, k - 1], identity)
        links[:, k] = above[:, k, None] * inverse
        found[:, k] = np.einsum("dij,dj->di", inverse, right[:, k] - below[:, k] * found[:, k - 1])
    for k in reversed(range(len(LEVELS) - 1)):
        found[:, k] -= np.einsum("dij,dj->di", links[:, k], found[:, k + 1])
    return found


def threshold_factor(infections: ByLevel, transitions: ByLevel, memory: PerDraw) -> PerDraw:
    """Return the number by which `infections` must be divided for the Lyapunov exponent to be 0.

    They must already have been divided by R at mean rates, so that the answer is near 1.
    """
    if infections.shape[-1] == 1:
        return np.asarray((infections[..., 0, 0] @ WEIGHTS) / (transitions[..., 0, 0] @ WEIGHTS))
    infections, transitions = _rounded(infections), _rounded(transitions)
    inputs = np.c_[infections.reshape(len(memory), -1), transitions.reshape(len(memory), -1), memory]
    keys = [blake2b(row.tobytes(), digest_size=16).digest() for row in inputs]
    factor = np.array([_FACTORS.get(key, np.nan) for key in keys])
    speed = np.abs(transitions[:, len(LEVELS) // 2].diagonal(axis1=1, axis2=2)).max(axis=1)

    def growth(logarithm: Array, rows: Rows) -> Array:
        divided = infections[rows] * np.exp(-logarithm)[:, None, None, None]
        return lyapunov_exponent(divided - transitions[rows], memory[rows]) / speed[rows]

    rows = new = np.flatnonzero(np.isnan(factor) & np.isfinite(inputs).all(axis=1))
    for reach in (0.3, 3.0, 20.0):
        ends = np.full(len(rows), reach)
        factor[rows] = np.exp(root_between(growth, -ends, ends, rows, 1e-10))
        rows = rows[np.isnan(factor[rows])]
    if len(_FACTORS) > _MOST_FACTORS:
        _FACTORS.clear()
    _FACTORS.update((keys[row], factor[row]) for row in new)
    return factor


def _rounded(values: Array) -> Array:
    """Return the values to 11 digits, so that those which differ only by rounding errors become equal."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2.0**36) + 0.0, exponent - 36)
