"""NUTS on a surrogate density, as the `Program` that the chains run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epifit.arrays import ArrayModule, Operand
from epifit.inference.compile.cache import CompiledFunction, PyTree, compiled
from epifit.inference.reparam.transport import TransportMap, matmul
from epifit.inference.surrogate.network import Network, blank_network, fitting

# A surrogate with more coordinates than this needs too many points to learn from.
MOST_COORDINATES = 40
# The trust region reaches this many times as far as the known points of typical density.
_REACH = 1.3


class Surrogate(NamedTuple):
    """The density of a `network`, raised to a `power`. Below 1, that widens it.

    Far from the points that it was fitted to, a network can have peaks of its own. So the density falls
    away outside a trust region: where `(x - centre) @ whiten` is longer than `radius`.
    """

    network: Network
    power: Operand
    centre: Operand
    whiten: Operand
    radius: Operand

    @classmethod
    def around(
        cls, network: Network, power: float, points: np.ndarray, whitening: TransportMap
    ) -> "Surrogate":
        """Return the surrogate whose trust region reaches well beyond these `points`."""
        whiten = np.linalg.inv(whitening.root)
        farthest = np.linalg.norm((points - whitening.centre) @ whiten, axis=1).max()
        return cls(network, np.float64(power), whitening.centre, whiten, _REACH * farthest + 1)

    def evaluate(self, x: Operand, xp: ArrayModule = np) -> tuple[Operand, Operand]:
        """Return the log density and its gradient at points (..., coordinate), or in JAX at one point."""
        product = partial(matmul, xp=xp)
        value, gradient = self.network.value_and_gradient(x, product)
        u = product(x - self.centre, self.whiten)
        distance = xp.sqrt((u * u).sum(axis=-1, keepdims=True) + 1e-12)
        beyond = xp.maximum(distance - self.radius, 0)
        inward = product(2 * beyond / distance * u, self.whiten.T)
        return self.power * value - beyond[..., 0] ** 2, self.power * gradient - inward


@dataclass(frozen=True, eq=False)
class SurrogateProgram:
    """One compilation serves every surrogate with this many coordinates and `pooled` pairs of them."""

    size: int
    pooled: Sequence[tuple[int, int]]
    max_tree_depth: int

    def compile(self) -> list[CompiledFunction]:
        """Return the functions that sampling needs, which may still be compiling."""
        return [self._chunk, fitting(self.size)]

    @cached_property
    def _chunk(self) -> CompiledFunction:
        def make() -> PyTree:
            from epifit.inference.mcmc.nuts import build_chunk

            return build_chunk(_value_and_gradient, self.max_tree_depth)

        x = np.zeros(self.size)
        transport = TransportMap.linear(x, np.eye(self.size), self.pooled)
        data = Surrogate.around(blank_network(self.size), 1.0, x[None], transport)
        example = self._arguments(np.zeros(2, np.uint32), 0, (x, 0.0, x), transport, np.zeros(5), 0.0, data)
        return compiled(f"surrogate chunk {self.max_tree_depth}", make, *example, thorough=True)

    def _arguments(
        self,
        seed: np.ndarray,
        count: int,
        start: tuple[np.ndarray, float, np.ndarray],
        transport: TransportMap,
        adaptation: np.ndarray,
        target_accept: float,
        data: Surrogate,
    ) -> PyTree:
        state, active = (start[0], np.float64(start[1]), start[2]), np.ones(self.size)
        numbers = tuple(transport), adaptation, np.float64(target_accept), active
        return seed, np.int64(count), state, *numbers, (tuple(data.network), *data[1:])

    def evaluate(self, x: np.ndarray, data: Surrogate) -> tuple[float, np.ndarray]:
        value, gradient = data.evaluate(x)
        return float(value), gradient

    def chunk(self, *given: PyTree) -> list[np.ndarray]:
        return [np.asarray(part) for part in self._chunk(*self._arguments(*given))]


def _value_and_gradient(x: Array, data: tuple) -> tuple[Array, Array]:
    return Surrogate(Network(*data[0]), *data[1:]).evaluate(x, jnp)
