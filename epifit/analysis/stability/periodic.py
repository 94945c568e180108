"""The disease-free orbit of a seasonal model, and Floquet exponents along it.

Each of a cycle's M values holds for 1/M of it, so the monodromy matrix is a product of exponentials.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from epifit.analysis.array_types import Array, PerDraw, States
from epifit.analysis.equations.conserved_totals import totals_at
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import block, eigenvalues, solve

# Up to this size, a stack of matrices is multiplied more quickly entry by entry than by BLAS.
_LARGEST_SMALL_MATRIX = 6


def phases_of(system: ParameterBatch) -> ParameterBatch:
    """Return the steady batch with one row for each draw and phase of the seasons."""
    count = next(iter(system.seasonal.values())).shape[-1]
    phases = system.averaged().take(np.repeat(np.arange(system.size), count))
    by_phase = {k: np.moveaxis(v, -1, 1).reshape(-1, *v.shape[1:-1]) for k, v in system.seasonal.items()}
    return replace(phases, values={**phases.values, **by_phase})


def orbit(
    system: ParameterBatch, settle: Callable[[ParameterBatch], tuple[ParameterBatch, Array]]
) -> tuple[ParameterBatch, Array]:
    """Return the batch with one row for each draw and phase, and the mean disease-free state in each row.

    The states are NaN if no stable orbit is found. `settle` returns the parameters and the disease-free state
    of a batch with constant rates.
    """
    count = next(iter(system.seasonal.values())).shape[-1]
    repeated = np.repeat(np.arange(system.size), count)
    mean, states = settle(system.averaged())
    phases = phases_of(system)
    if system.reduction:
        phases = settle(phases)[0]
    states = states[repeated]
    flows = phases.stack(phases.flows(states))
    steady = mean.take(repeated)
    moving = (flows != steady.stack(steady.flows(states))).reshape(system.size, -1).any(axis=1)
    if moving.any():
        rows = moving[repeated]
        states[rows] = _shoot(phases.take(rows), states[rows], count, system.cycle / count)
    return phases, states


def _shoot(phases: ParameterBatch, states: States, count: int, step: float) -> Array:
    """Return the periodic orbit, by repeatedly solving the linearisation around the current estimate."""
    size, n = phases.size // count, states.shape[1]
    absent = phases.layout.infected + [i for i in phases.layout.carriers if not states[:, i].any()]
    centre = states[::count].copy()
    # In units of the population, so that the matrices are well scaled.
    unit = np.maximum(centre.max(axis=1), 1e-300)[:, None, None]
    totals = totals_at(phases, states)
    by_phase = totals.weights.reshape(size, count, len(totals.pivots), n)
    all_year = np.asarray(np.isclose(by_phase, by_phase[:, :1]).all(axis=(1, 3)))
    totals = replace(totals, weights=by_phase[:, 0] * all_year[:, :, None])
    shift = np.zeros((size, count, n))
    for _ in range(12):
        local = phases.linearise((centre[:, None] + unit * shift).reshape(-1, n))
        jacobian = local.jacobian.reshape(size, count, n, n)
        affine = np.zeros((size, count, n + 1, n + 1))
        affine[..., :n, :n] = jacobian
        affine[..., :n, n] = (
            local.change.reshape(size, count, n) / unit - (jacobian @ shift[..., None])[..., 0]
        )
        affine[..., absent, :] = affine[..., absent] = 0
        half, scale = exponential(affine * step / 2)
        half = np.moveaxis(half * np.exp(scale), (0, 1), (-2, -1))
        cycle = np.eye(n + 1)
        for k in range(count):
            cycle = half[:, k] @ half[:, k] @ cycle
        matrix, right = np.eye(n) - cycle[:, :n, :n], cycle[:, :n, n].copy()
        matrix[:, absent, absent] = 1
        totals.impose(matrix, right)
        points = [np.c_[solve(matrix, right), np.ones(size)][..., None]]
        for k in range(2 * count):
            points.append(half[:, k // 2] @ points[-1])
        path = np.stack(points, axis=1)[:, :, :n, 0]
        previous, shift = shift, (path[:, :-1:2] + 4 * path[:, 1::2] + path[:, 2::2]) / 6
        settled = np.abs(shift - previous).max(axis=(1, 2)) < 1e-7
        if (settled | np.isnan(shift).any(axis=(1, 2))).all():
            break
    stable = np.abs(eigenvalues(block(cycle, list(range(n))))).max(axis=1) < 1 + 1e-7
    found = np.maximum(centre[:, None] + unit * shift, 0)
    return np.where((settled & stable)[:, None, None], found, np.nan).reshape(-1, n)


def floquet_exponent(matrices: Float[np.ndarray, "draw phase n n"], cycle: float) -> PerDraw:
    """Return the growth rate per day of x' = A(t) x, where A steps through `matrices` in `cycle` days."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0, 0].mean(axis=1)
    factors, scales = exponential(matrices * (cycle / matrices.shape[1]))
    product, scale = factors[..., 0], scales.sum(axis=1)
    for k in range(1, matrices.shape[1]):
        product, growth = normalised(multiply(factors[..., k], product))
        scale += growth
    return (scale + np.log(np.abs(eigenvalues(np.moveaxis(product, -1, 0))).max(axis=1))) / cycle


def multiply(a: Array, b: Array) -> Array:
    """Return the products of matrices whose two matrix axes come first."""
    if len(a) <= _LARGEST_SMALL_MATRIX:
        return np.einsum("ij...,jk...->ik...", a, b)
    first, second = (np.ascontiguousarray(np.moveaxis(x, (0, 1), (-2, -1))) for x in (a, b))
    return np.moveaxis(first @ second, (-2, -1), (0, 1))


def normalised(matrices: Array) -> tuple[Array, Array]:
    """Return such matrices divided by their largest entries, and the logarithms of those."""
    largest = np.abs(matrices).max(axis=(0, 1))
    return matrices / largest, np.log(largest)


def exponential(matrices: Array) -> tuple[Array, Array]:
    """Return matrix exponentials with the two matrix axes first, and the logarithm of a factor taken out.

    `scipy.linalg.expm` overflows on a year of unchecked growth, and takes over 80 times as long for a stack
    of 2 by 2 matrices (`benchmarks/analysis_numerics.py`).
    """
    a = np.moveaxis(matrices, (-2, -1), (0, 1))
    a = np.ascontiguousarray(a) if len(a) <= _LARGEST_SMALL_MATRIX else a
    # Powers of the matrix decide the scaling: states in different units inflate its own norm.
    norm = np.sqrt(np.abs(multiply(a, a)).sum(axis=1).max(axis=0))
    halvings = int(np.ceil(np.log2(4 * np.max(norm, initial=0.25, where=np.isfinite(norm)))))
    a = a / 2.0**halvings
    identity = np.eye(len(a)).reshape(*a.shape[:2], *[1] * (a.ndim - 2))
    power = identity + a / 9
    for order in range(8, 0, -1):
        power = multiply(a, power)
        power /= order
        power += identity
    scale = np.zeros(a.shape[2:])
    for squaring in range(halvings):
        power, scale = multiply(power, power), 2 * scale
        if squaring % 4 == 3:
            power, growth = normalised(power)
            scale += growth
    return power, scale
