"""The surrogate for a log density: a small neural network, fitted to exact values and gradients.

It is minus half the squared length of a vector that is linear in the point but for bounded terms. So it can
follow a curved ridge or a funnel, and yet is a proper density with normal tails. Fitting the gradients as
well as the values (Czarnecki et al. 2017) gives it an equation for each coordinate of each point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from epifit.arrays import Operand
from epifit.inference.compile.cache import CompiledFunction, compiled
from epifit.inference.reparam.transport import TransportMap

_UNITS = 96
# The fit sees this many rows, in which the evaluated points are repeated in a random order.
_ROWS, _BATCH = 16_384, 64
_LEARNING_RATE = 0.01
# An error of 1 in the value counts as much as this squared error in the gradient.
_VALUE_WEIGHT = 4.0
# A squared error beyond this counts only by its logarithm, so that a few wild points do not decide the fit.
_ROBUST = 10.0


class Evaluated(NamedTuple):
    """Points, with the exact log density and its gradient. The density is -inf where a solve failed."""

    x: Float[np.ndarray, "*point coordinate"]
    log_density: Float[np.ndarray, "*point"]
    gradient: Float[np.ndarray, "*point coordinate"]


class Network(NamedTuple):
    """With `h = squash(x @ inner + inner_bias)` and `r = x @ linear + bias + h @ outer`, the log density is
    `level + h @ direct - r @ r / 2`.
    """

    inner: Operand
    inner_bias: Operand
    linear: Operand
    bias: Operand
    outer: Operand
    direct: Operand
    level: Operand

    @classmethod
    def normal(cls, whitening: TransportMap, peak: float, rng: np.random.Generator) -> "Network":
        """Return the normal density that the affine map `whitening` makes standard, with its `peak` value."""
        size = len(whitening.centre)
        standard = cls(
            rng.normal(0, 0.3 / np.sqrt(size), (size, _UNITS)),
            rng.normal(0, 0.5, _UNITS),
            np.eye(size),
            np.zeros(size),
            np.zeros((_UNITS, size)),
            np.zeros(_UNITS),
            np.array(peak),
        )
        return standard._unwhitened(whitening)

    def value_and_gradient(self, x: Operand, product: Callable = np.matmul) -> tuple[Operand, Operand]:
        """Return the log density and its gradient at points (..., coordinate), in NumPy or JAX."""
        z = product(x, self.inner) + self.inner_bias
        scale = (1 + z * z) ** -0.5 if isinstance(z, np.ndarray) else lax.rsqrt(1 + z * z)
        h, direct = z * scale, self.direct.reshape(*(1,) * (z.ndim - 1), -1)
        r = product(x, self.linear) + self.bias + product(h, self.outer)
        by_z = scale**3 * (direct - product(r, self.outer.T))
        value = self.level + (h * direct).sum(axis=-1) - (r * r).sum(axis=-1) / 2
        return value, product(by_z, self.inner.T) - product(r, self.linear.T)

    def fitted(
        self, points: Evaluated, whitening: TransportMap, steps: int, rng: np.random.Generator
    ) -> "Network":
        """Return the network after this many more `steps` of fitting.

        Errors in the gradient are measured in the coordinates of the affine map `whitening`.
        """
        rows = np.resize(rng.permutation(len(points.x)), _ROWS)
        top = points.log_density.max()
        u, gradient = whitening.to_sampler(points.x, points.gradient)
        start = self.composed(whitening.centre, whitening.root)._replace(level=self.level - top)
        exact = np.maximum(points.log_density - top, _floor(u.shape[1]))
        gradient = np.where(exact[:, None] > _floor(u.shape[1]), np.clip(gradient, -1e4, 1e4), 0)
        given = tuple(start), (u[rows], exact[rows], gradient[rows])
        # Single precision is twice as fast, and the importance weights correct any error.
        given = jax.tree.map(lambda part: np.asarray(part, np.float32), given)
        found = Network(*(np.asarray(part, float) for part in fitting(u.shape[1])(*given, np.int32(steps))))
        if not all(np.isfinite(part).all() for part in found):
            return self
        return found._replace(level=found.level + top)._unwhitened(whitening)

    def composed(self, centre: np.ndarray, root: np.ndarray) -> "Network":
        """Return the network as a function of `u`, where its argument is `centre + u @ root`."""
        return self._replace(
            inner=root @ self.inner,
            inner_bias=self.inner_bias + centre @ self.inner,
            linear=root @ self.linear,
            bias=self.bias + centre @ self.linear,
        )

    def _unwhitened(self, whitening: TransportMap) -> "Network":
        inverse = np.linalg.inv(whitening.root)
        return self.composed(-whitening.centre @ inverse, inverse)


def _floor(size: int) -> float:
    """Return a log density, relative to the highest, far below that of any draw with so many coordinates."""
    return -3.0 * size - 30


def blank_network(size: int) -> Network:
    """Return a network for this many coordinates, as an example of the shapes to compile for."""
    return Network.normal(TransportMap.linear(np.zeros(size), np.eye(size)), 0.0, np.random.default_rng(0))


def fitting(size: int) -> CompiledFunction:
    """Return the compiled fit of a network for this many coordinates, which may still be compiling."""
    points = np.zeros((_ROWS, size)), np.zeros(_ROWS), np.zeros((_ROWS, size))
    example = jax.tree.map(lambda part: np.asarray(part, np.float32), (tuple(blank_network(size)), points))
    return compiled("fit surrogate", lambda: _fit, *example, np.int32(0), scalar_loops=False)


def _fit(start: tuple[Array, ...], points: tuple[Array, Array, Array], steps: Array) -> tuple[Array, ...]:
    """Return the network after this many steps of Adam, whose rate rises quickly and then falls to 0."""
    import optax

    def loss(fields: tuple[Array, ...], u: Array, exact: Array, exact_gradient: Array) -> Array:
        value, gradient = jax.vmap(lambda one: Network(*fields).value_and_gradient(one, jnp.matmul))(u)
        error = ((gradient - exact_gradient) ** 2).sum(axis=1) + _VALUE_WEIGHT * (value - exact) ** 2
        # It is enough to know that a point at the floor is no higher.
        floor = _floor(u.shape[1])
        error = jnp.where(exact > floor, error, _VALUE_WEIGHT * jnp.maximum(value - floor, 0) ** 2)
        return jnp.log1p(error / _ROBUST).mean()

    adam = optax.scale_by_adam(b2=0.99)

    def step(index: Array, carry: tuple) -> tuple:
        fields, state = carry
        batch = (lax.dynamic_slice_in_dim(part, index * _BATCH % _ROWS, _BATCH) for part in points)
        direction, state = adam.update(jax.grad(loss)(fields, *batch), state)
        rate = (_LEARNING_RATE * (1 - index / steps) * jnp.minimum(index / 100, 1)).astype(jnp.float32)
        return jax.tree.map(lambda field, along: field - rate * along, fields, direction), state

    return lax.fori_loop(jnp.zeros_like(steps), steps, step, (start, adam.init(start)))[0]
