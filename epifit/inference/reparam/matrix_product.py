"""Matrix products that stay quick inside a compiled loop, and that skip the rows of padding.

Inside a loop XLA vectorises the product of a vector and a matrix, but not that of two matrices.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def _by_row(left: Array, right: Array, rows: Array) -> Array:
    def put(index: Array, result: Array) -> Array:
        return lax.dynamic_update_index_in_dim(result, left[index] @ right, index, 0)

    return lax.fori_loop(0, rows, put, jnp.zeros((len(left), right.shape[1])))


@jax.custom_vjp
def product(left: Float[Array, "n n"], right: Float[Array, "n n"], size: Array) -> Float[Array, "n n"]:
    """Return `left @ right`, where only the first `size` rows and columns matter. Later rows are 0."""
    return _by_row(left, right, size)


product.defvjp(
    lambda left, right, size: (_by_row(left, right, size), (left, right, size)),
    lambda saved, bar: (_by_row(bar, saved[1].T, saved[2]), _by_row(saved[0].T, bar, saved[2]), None),
)


@jax.custom_vjp
def gram(matrix: Float[Array, "row column"], rows: Array, columns: Array) -> Float[Array, "column column"]:
    """Return `matrix.T @ matrix`, where all but the first `rows` rows and `columns` columns are 0."""
    return _by_row(matrix.T, matrix, columns)


gram.defvjp(
    lambda matrix, rows, columns: (gram(matrix, rows, columns), (matrix, rows)),
    lambda saved, bar: (_by_row(saved[0], bar + bar.T, saved[1]), None, None),
)
