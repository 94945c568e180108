"""A matrix product that stays quick inside a compiled loop."""

import jax
from jax import Array, lax


@jax.custom_vjp
def product(left: Array, right: Array) -> Array:
    """`left @ right`, row by row: inside a loop XLA vectorises a vector's product, but not a matrix's."""
    return lax.map(lambda row: row @ right, left)


product.defvjp(
    lambda left, right: (product(left, right), (left, right)),
    lambda saved, bar: (product(bar, saved[1].T), product(saved[0].T, bar)),
)
