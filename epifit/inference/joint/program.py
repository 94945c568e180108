"""NUTS on a joint fit's exact prior and its regions' networks, as the `Program` that the chains run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from epifit.arrays import Operand
from epifit.inference.compile.cache import CompiledFunction, PyTree, compiled, to_device
from epifit.inference.joint.density import JointDensity
from epifit.inference.joint.network import RegionalNetworks, Whitening, by_region, fitting
from epifit.inference.reparam.transport import TransportMap, matmul

# The trust region reaches this many times as far as the known points of typical density.
_REACH = 1.3


class JointSurrogate(NamedTuple):
    """The prior times the `networks`, raised to a `power`. Below 1, that widens it.

    Far from the points that it was fitted to, a network can have peaks of its own. So the density falls away
    where a region's whitened inputs, `centre + columns @ whiten`, are longer than its `radius`.
    """

    networks: RegionalNetworks
    power: Operand
    centre: Float[np.ndarray, "region column"]
    whiten: Float[np.ndarray, "region column column"]
    radius: Float[np.ndarray, " region"]

    @classmethod
    def around(
        cls,
        density: JointDensity,
        networks: RegionalNetworks,
        power: float,
        whitening: Whitening,
        inputs: Float[np.ndarray, "point input"],
        typical: Bool[np.ndarray, "point region"],
    ) -> "JointSurrogate":
        """Return the surrogate whose trust regions reach well beyond the `typical` ones of these points."""
        inverse = whitening.inverse()
        columns = by_region(np.arange(inputs.shape[1]), len(density.shared), len(density.own), np)
        lengths = np.sqrt((inverse(inputs)[:, columns] ** 2).sum(axis=2))
        radius = _REACH * np.where(typical, lengths, 0).max(axis=0) + 1
        whiten = inverse.root[columns[:, :, None], columns[:, None, :]]
        return cls(networks, np.float64(power), inverse.centre[columns], whiten, radius)


@dataclass(frozen=True, eq=False)
class JointProgram:
    """The compiled functions of every surrogate for one `density`, which has these `pooled` coordinates."""

    density: JointDensity
    pooled: Sequence[tuple[int, int]]
    max_tree_depth: int

    def compile(self) -> list[CompiledFunction]:
        """Return the functions that sampling needs, which may still be compiling."""
        return [fitting(self.density), self._evaluate, self._chunk]

    def _value_and_gradient(self, x: Array, data: tuple) -> tuple[Array, Array]:
        (networks, power, centre, whiten, radius), known = data
        product, density = partial(matmul, xp=jnp), self.density
        (log_prior, inputs), pull_back = jax.vjp(lambda at: density.prior_and_inputs(at, known), x)
        terms, gradient = RegionalNetworks(*networks).terms_and_gradient(inputs, product)

        def penalty(inputs: Array) -> Array:
            columns = by_region(inputs, len(density.shared), len(density.own), jnp)
            u = centre + jax.vmap(product)(columns, whiten)
            return (jnp.maximum(jnp.sqrt((u * u).sum(axis=1) + 1e-12) - radius, 0) ** 2).sum()

        beyond, outward = jax.value_and_grad(penalty)(inputs)
        value, (gradient,) = (
            power * (log_prior + terms.sum()) - beyond,
            pull_back((power, power * gradient - outward)),
        )
        good = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        return jnp.where(good, value, -jnp.inf), jnp.where(good, gradient, 0.0)

    @cached_property
    def _known(self) -> PyTree:
        return to_device(self.density.known)

    def _data(self, surrogate: JointSurrogate) -> PyTree:
        return (tuple(surrogate.networks), *surrogate[1:]), self._known

    @cached_property
    def _blank(self) -> JointSurrogate:
        density, size = self.density, len(self.density.read)
        networks = RegionalNetworks.initial(density, np.random.default_rng(0))
        whitening = Whitening(np.zeros(size), np.eye(size))
        return JointSurrogate.around(density, networks, 1.0, whitening, np.zeros((1, size)), np.array(True))

    @cached_property
    def _evaluate(self) -> CompiledFunction:
        example = np.zeros(self.density.size), self._data(self._blank)
        return compiled(f"joint surrogate {self.density.key}", lambda: self._value_and_gradient, *example)

    @cached_property
    def _chunk(self) -> CompiledFunction:
        def make() -> PyTree:
            from epifit.inference.mcmc.nuts import build_chunk

            return build_chunk(self._value_and_gradient, self.max_tree_depth)

        x = np.zeros(self.density.size)
        transport = TransportMap.linear(x, np.eye(len(x)), self.pooled)
        example = self._arguments(
            np.zeros(2, np.uint32), 0, (x, 0.0, x), transport, np.zeros(5), 0.0, self._blank
        )
        return compiled(
            f"joint chunk {self.density.key} {self.max_tree_depth}", make, *example, thorough=True
        )

    def _arguments(
        self,
        seed: np.ndarray,
        count: int,
        start: tuple[np.ndarray, float, np.ndarray],
        transport: TransportMap,
        adaptation: np.ndarray,
        target_accept: float,
        data: JointSurrogate,
    ) -> PyTree:
        state, active = (start[0], np.float64(start[1]), start[2]), np.ones(self.density.size)
        numbers = tuple(transport), adaptation, np.float64(target_accept), active
        return seed, np.int64(count), state, *numbers, self._data(data)

    def evaluate(self, x: np.ndarray, data: JointSurrogate) -> tuple[float, np.ndarray]:
        value, gradient = self._evaluate(x, self._data(data))
        return float(value), np.asarray(gradient)

    def chunk(self, *given: PyTree) -> list[np.ndarray]:
        return [np.asarray(part) for part in self._chunk(*self._arguments(*given))]
