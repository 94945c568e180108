"""The steady state that a starting state reaches, with its gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

# Days. Far beyond a lifetime, yet short enough that a conserved total does not drift by rounding.
_LONGEST = 1e7
_MAX_STEPS = 600
_FIXED_POINT_STEPS = 12
# Beyond this many states, a linear system is better left to LAPACK.
_SMALL = 24


def steady_state(
    derivative: Callable[..., Array],
    y0: Float[Array, " state"],
    invading: Bool[np.ndarray, " state"],
    linear: Bool[np.ndarray, " state"] | None = None,
) -> tuple[Float[Array, " state"], Bool[Array, ""]]:
    """Return the steady state that `y0` reaches by ever longer implicit Euler steps, and whether it does.

    Newton's method alone may converge to the unstable disease-free state. Here a step that would flip the
    sign of an `invading` state is refused and shortened, so an infection that can grow does grow. Each step
    keeps conserved totals, such as a closed population's size.

    With many states, short steps cost too much. Then `derivative(y, others)` must be linear in the `linear`
    states of `y`, with the rates per head taken at `others`. A few steps towards the fixed point of those
    rates come first, and long steps are tried at once.
    """
    identity = jnp.eye(len(y0))
    frozen, consts = jax.closure_convert(derivative, y0)
    fixed = lax.stop_gradient(consts)

    def matrix(y: Array, h: Array | float) -> Array:
        return identity / h - jax.jacfwd(frozen)(y, *fixed)

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        y, h, count, _ = carry
        change = _solve(matrix(y, h), frozen(y, *fixed))
        floor = jnp.where(invading & (y > 1e-30), 0.0, -1e-9 * jnp.max(y))
        good = jnp.all(y + change > floor)
        rested = good & (h == _LONGEST) & jnp.all(jnp.abs(change) <= 1e-8 * y + 1e-12)
        y = jnp.where(good, jnp.maximum(y + change, 0.0), y)
        return y, jnp.where(good, jnp.minimum(2 * h, _LONGEST), h / 4), count + 1, rested

    near, first = lax.stop_gradient(y0), 1.0
    if linear is not None:
        near, first = _towards_fixed_point(derivative, near, linear), _LONGEST
    start = near, jnp.full((), first, float), jnp.zeros((), int), jnp.asarray(False)
    y, _, _, rested = lax.while_loop(lambda carry: (carry[2] < _MAX_STEPS) & ~carry[3], attempt, start)
    y = jnp.where(rested, y, lax.stop_gradient(y0))
    last = jnp.where(rested, matrix(y, _LONGEST), identity)
    # At rest these steps move nothing, but each brings the derivative some hundred times closer to that of
    # the implicit function.
    y += y0 - lax.stop_gradient(y0)
    return lax.fori_loop(0, 4, lambda _, y: y + _solve(last, derivative(y)), y), rested


def _towards_fixed_point(derivative: Callable[..., Array], y: Array, linear: np.ndarray) -> Array:
    """Return `y` after steps that each take the `linear` states to rest under the last rates per head."""
    held, consts = jax.closure_convert(derivative, y, y)
    fixed = lax.stop_gradient(consts)

    def step(_: Array, y: Array) -> Array:
        slopes = jax.jacfwd(held)(y, y, *fixed) * linear[:, None]
        after = y + _solve(jnp.eye(len(y)) / _LONGEST - slopes, held(y, y, *fixed) * linear)
        return jnp.where(jnp.isfinite(after).all(), jnp.maximum(after, 0.0), y)

    return lax.fori_loop(0, _FIXED_POINT_STEPS, step, y)


def _solve(matrix: Array, vector: Array) -> Array:
    """Return the solution of a linear system. A LAPACK call would split the compiled loop around it.

    So a small one is solved by Gauss-Jordan elimination without pivoting. A step that this spoils is not
    finite or not positive, and is refused.
    """
    size = len(vector)
    if size > _SMALL:
        return jnp.linalg.solve(matrix, vector)
    table = jnp.concatenate([matrix, vector[:, None]], axis=1)
    for pivot in range(size):
        row = (table[pivot] / table[pivot, pivot])[None, :]
        table = jnp.where((np.arange(size) == pivot)[:, None], row, table - table[:, pivot, None] * row)
    return table[:, size]
