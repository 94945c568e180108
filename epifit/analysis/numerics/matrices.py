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
