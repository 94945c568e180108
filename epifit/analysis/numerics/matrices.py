"""Linear algebra on stacks of small matrices, where one bad matrix must not stop the rest."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]


def solve(matrix: Array, right: Array) -> Array:
    """Solve each system for a vector or a matrix; NaN where it is singular."""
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


def eigenvalues(matrix: Array) -> NDArray[np.complex128]:
    """Each matrix's eigenvalues; NaN where an entry is not finite."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0].astype(complex)
    values = np.full(matrix.shape[:-1], np.nan, dtype=complex)
    finite = np.isfinite(matrix).all(axis=(-2, -1))
    values[finite] = np.linalg.eigvals(matrix[finite])
    return values


def abscissa(matrix: Array) -> Array:
    """The largest real part of an eigenvalue."""
    return eigenvalues(matrix).real.max(axis=-1)


def null_vectors(matrix: Array) -> tuple[Array, Array]:
    """The left and right null vectors of singular Metzler matrices, which are non-negative."""
    left, _, right = np.linalg.svd(np.where(np.isfinite(matrix), matrix, 0.0))
    finite = np.where(np.isfinite(matrix).all(axis=(-2, -1)), 1.0, np.nan)[..., None]
    return np.abs(left[..., -1]) * finite, np.abs(right[..., -1, :]) * finite


def block(matrix: Array, rows: list[int], columns: list[int] | None = None) -> Array:
    """The same rows and columns of each matrix."""
    return matrix[..., rows, :][..., rows if columns is None else columns]


def quantiles(values: Array, levels: list[float]) -> Array:
    """Quantiles of the values that exist. None is interpolated, so infinite values do no harm."""
    known = values[~np.isnan(values)]
    return np.quantile(known, levels, method="inverted_cdf") if len(known) else np.full(len(levels), np.nan)


def spread(size: int, most: int) -> Rows:
    """At most `most` rows, evenly spaced."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(np.intp)
