"""Linear algebra on stacks of small matrices. A singular or non-finite one gives NaN, not an error."""

import numpy as np
from jaxtyping import Complex

from epifit.analysis.array_types import Array, Matrices, Rows


def solve(matrix: Matrices, right: Array) -> Array:
    """Return the solution of each linear system, for a vector or a matrix; NaN where it is singular."""
    if right.ndim < matrix.ndim:
        return solve(matrix, right[..., None])[..., 0]
    if matrix.shape[-1] == 1:
        return np.where(matrix == 0, np.nan, right / matrix)
    try:
        return np.asarray(np.linalg.solve(matrix, right), dtype=float)
    except np.linalg.LinAlgError:
        regular = np.isfinite(np.linalg.slogdet(matrix)[1])[..., None, None]
        solved = np.linalg.solve(np.where(regular, matrix, np.eye(matrix.shape[-1])), right)
        return np.where(regular, solved, np.nan)


def eigenvalues(matrix: Matrices) -> Complex[np.ndarray, "*batch n"]:
    """Return the eigenvalues of each matrix; NaN for a matrix with an entry that is not finite."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0].astype(complex)
    values = np.full(matrix.shape[:-1], np.nan, dtype=complex)
    finite = np.isfinite(matrix).all(axis=(-2, -1))
    values[finite] = np.linalg.eigvals(matrix[finite])
    return values


def largest_modulus(matrix: Matrices) -> Array:
    """Return the spectral radius of each matrix.

    A high power of a large non-negative matrix gives its leading eigenvector in a fraction of the time that
    all its eigenvalues take. The bounds of Collatz and Wielandt then show whether that is exact.
    """
    n = matrix.shape[-1]
    if n < 8:
        return np.abs(eigenvalues(matrix)).max(axis=-1)
    flat, ones = matrix.reshape(-1, n, n), np.ones((n, 1))
    radius = np.full(len(flat), np.nan)
    rows = np.flatnonzero(flat.min(axis=(1, 2)) >= -1e-16 * flat.max(axis=(1, 2)))
    power, size = flat[rows], (flat[rows] @ ones).max(axis=1)
    for _ in range(4):
        power = power / size[..., None]
        for _ in range(3):
            power = power @ power
        vector = power @ (power @ (power @ ones))
        ratios = (flat[rows] @ vector / vector)[..., 0]
        exact = np.ptp(ratios, axis=1) <= 2e-14 * ratios.max(axis=1)
        radius[rows[exact]] = ratios[exact].mean(axis=1)
        rows, power = rows[~exact], power[~exact]
        size = (power @ ones).max(axis=1)
    rest = np.isnan(radius)
    radius[rest] = np.abs(eigenvalues(flat[rest])).max(axis=-1)
    return radius.reshape(matrix.shape[:-2])


def abscissa(matrix: Matrices) -> Array:
    """Return the spectral abscissa of each matrix: the largest real part of an eigenvalue."""
    return eigenvalues(matrix).real.max(axis=-1)


def null_vectors(matrix: Matrices) -> tuple[Array, Array]:
    """Return the left and right null vectors of singular Metzler matrices, which are non-negative."""
    left, _, right = np.linalg.svd(np.where(np.isfinite(matrix), matrix, 0.0))
    finite = np.where(np.isfinite(matrix).all(axis=(-2, -1)), 1.0, np.nan)[..., None]
    return np.abs(left[..., -1]) * finite, np.abs(right[..., -1, :]) * finite


def block(matrix: Matrices, rows: list[int], columns: list[int] | None = None) -> Array:
    """Return the given rows and columns of each matrix. The columns default to the rows."""
    return matrix[..., rows, :][..., rows if columns is None else columns]


def quantiles(values: Array, levels: list[float]) -> Array:
    """Return quantiles of `values`, ignoring NaN. There is no interpolation, so values may be infinite."""
    known = values[~np.isnan(values)]
    return np.quantile(known, levels, method="inverted_cdf") if len(known) else np.full(len(levels), np.nan)


def spread(size: int, maximum: int) -> Rows:
    """Return at most `maximum` evenly spaced indices into an array of length `size`."""
    return np.linspace(0, size - 1, min(size, maximum)).round().astype(np.intp)
