"""The surrogate for a joint fit's log likelihood: a small network for each region's term.

Each is a `Network` of the region's own inputs and the shared ones, so that one exact evaluation teaches all
of them. A coupled region's network also reads a few linear combinations of all inputs, which it learns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from epifit.arrays import ArrayModule, Operand
from epifit.inference.compile.cache import CompiledFunction, compiled
from epifit.inference.joint.density import JointDensity
from epifit.inference.surrogate.network import Network

_UNITS, _COMBINATIONS = 48, 3
# The fit sees this many rows of points with a gradient, and as many of all points, in a random order.
_ROWS, _BATCH = 8192, 32
_LEARNING_RATE = 0.007
# An error of 1 in a term counts as much as this squared error in the gradient.
_VALUE_WEIGHT = 4.0
# A squared error beyond this counts only by its logarithm, so that a few wild points do not decide the fit.
_ROBUST = 3.0
# It is enough to know that a term which is this far below its highest value is no higher.
DEPTH = 40.0


class Examples(NamedTuple):
    """The inputs of some points, each region's exact term, and the gradient of their sum by the inputs.

    A term or a row of the gradient is NaN if it is not known.
    """

    inputs: Float[np.ndarray, "point input"]
    terms: Float[np.ndarray, "point region"]
    gradient: Float[np.ndarray, "point input"]


class Whitening(NamedTuple):
    """The affine map `inputs = centre + u @ root`, under which `u` has about unit variance.

    A region's own inputs follow from its own part of `u` and the shared part alone.
    """

    centre: Float[np.ndarray, " input"]
    root: Float[np.ndarray, "input input"]

    @classmethod
    def of(
        cls, inputs: Float[np.ndarray, "point input"], density: JointDensity, power: float = 1.0
    ) -> "Whitening":
        """Return the map that suits a density, given draws of it raised to this `power`."""
        root, covariance = np.zeros((inputs.shape[1],) * 2), power * np.atleast_2d(np.cov(inputs.T))
        covariance += np.diag(1e-4 * np.diag(covariance) + 1e-14)
        for columns in _columns(density):
            block = np.ix_(columns, columns)
            root[block] = np.linalg.cholesky(covariance[block]).T
        return cls(inputs.mean(axis=0), root)

    def inverse(self) -> "Whitening":
        root = np.linalg.inv(self.root)
        return Whitening(-self.centre @ root, root)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.centre + u @ self.root


def _columns(density: JointDensity) -> np.ndarray:
    """Return the inputs that each region reads, as (region, column)."""
    return by_region(np.arange(len(density.read)), len(density.shared), len(density.own), np)


def by_region(inputs: Operand, shared: int, regions: int, xp: ArrayModule) -> Operand:
    """Return one point's inputs as (region, column): the `shared` ones, and then the region's own."""
    own = inputs[shared:].reshape(regions, (len(inputs) - shared) // regions)
    return xp.concatenate([xp.broadcast_to(inputs[None, :shared], (regions, shared)), own], axis=1)


class RegionalNetworks(NamedTuple):
    """The fields of every region's `Network`, stacked, and the `combinations` that follow its own columns."""

    fields: tuple[Operand, ...]
    combinations: Float[np.ndarray, "input region combination"]

    @classmethod
    def initial(cls, density: JointDensity, rng: np.random.Generator) -> "RegionalNetworks":
        """Return networks of whitened inputs, from which fitting can start."""
        (regions, own), shared = density.own.shape, len(density.shared)
        extra = _COMBINATIONS * density.coupled
        size = shared + own + extra
        # Every region contributes a part of what is known about a shared variable.
        linear = np.diag(np.repeat([0.7 / np.sqrt(regions), 0.7, 0.0], [shared, own, extra]))
        fields = (
            rng.normal(0, 0.3 / np.sqrt(size), (regions, size, _UNITS)),
            rng.normal(0, 0.5, (regions, _UNITS)),
            np.tile(linear, (regions, 1, 1)),
            *(np.zeros((regions, *shape)) for shape in ((size,), (_UNITS, size), (_UNITS,), ())),
        )
        return cls(fields, np.zeros((len(density.read), regions, extra)))

    def terms_and_gradient(self, inputs: Array, product: Callable = jnp.matmul) -> tuple[Array, Array]:
        """Return each region's term at one point, and the gradient of their sum, in JAX."""
        count, regions, extra = self.combinations.shape
        columns = self.fields[0].shape[1] - extra
        shared, flat = (regions * columns - count) // (regions - 1), self.combinations.reshape(count, -1)
        x = by_region(inputs, shared, regions, jnp)
        if extra:
            x = jnp.concatenate([x, product(inputs, flat).reshape(regions, extra)], axis=1)
        terms, slopes = jax.vmap(lambda own, at: Network(*own).value_and_gradient(at, product))(
            self.fields, x
        )
        gradient = jnp.concatenate([slopes[:, :shared].sum(axis=0), slopes[:, shared:columns].ravel()])
        return terms, gradient + product(slopes[:, columns:].ravel(), flat.T) if extra else gradient

    def terms(self, inputs: Float[np.ndarray, "point input"], density: JointDensity) -> np.ndarray:
        """Return each region's term at many points, as (point, region), in NumPy."""
        found = [
            self._of(region).value_and_gradient(
                np.hstack([inputs[:, columns], inputs @ self.combinations[:, region]])
            )[0]
            for region, columns in enumerate(_columns(density))
        ]
        return np.stack(found, axis=1)

    def _of(self, region: int) -> Network:
        return Network(*(field[region] for field in self.fields))

    def composed(self, affine: Whitening, density: JointDensity) -> "RegionalNetworks":
        """Return the networks as functions of `u`, where their inputs are `affine(u)`."""
        networks = []
        for region, columns in enumerate(_columns(density)):
            root = np.eye(self.fields[0].shape[1])
            root[: len(columns), : len(columns)] = affine.root[np.ix_(columns, columns)]
            centre = np.concatenate([affine.centre[columns], affine.centre @ self.combinations[:, region]])
            networks.append(self._of(region).composed(centre, root))
        fields = tuple(map(np.array, zip(*networks, strict=True)))
        return RegionalNetworks(fields, np.tensordot(affine.root, self.combinations, 1))

    def raised(self, levels: Float[np.ndarray, " region"]) -> "RegionalNetworks":
        """Return the networks with these constants added."""
        return self._replace(fields=(*self.fields[:-1], self.fields[-1] + levels))

    def fitted(
        self,
        density: JointDensity,
        examples: Examples,
        whitening: Whitening,
        steps: int,
        rng: np.random.Generator,
    ) -> "RegionalNetworks":
        """Return the networks after this many more `steps` of fitting."""
        top = np.nanmax(examples.terms, axis=0)
        u, terms = whitening.inverse()(examples.inputs), np.maximum(examples.terms - top, -DEPTH)
        gradient = np.clip(examples.gradient @ whitening.root.T, -1e4, 1e4)
        # If there are too many points, the latest are the most useful.
        graded, every = (
            np.resize(rng.permutation(rows[-_ROWS:]), _ROWS)
            for rows in (np.flatnonzero(np.isfinite(gradient[:, 0])), np.arange(len(u)))
        )
        start = self.composed(whitening, density).raised(-top)
        given = _single(
            (tuple(start), (u[graded], terms[graded], gradient[graded]), (u[every], terms[every]))
        )
        found = jax.tree.map(lambda part: np.asarray(part, float), fitting(density)(*given, np.int32(steps)))
        if not all(np.isfinite(part).all() for part in jax.tree.leaves(found)):
            return self
        return RegionalNetworks(*found).raised(top).composed(whitening.inverse(), density)


def _single(arrays: tuple) -> tuple:
    """Return the arrays in single precision. It is twice as fast, and the weights correct any error."""
    return jax.tree.map(lambda part: np.asarray(part, np.float32), arrays)


def fitting(density: JointDensity) -> CompiledFunction:
    """Return the compiled fit of the networks for this density, which may still be compiling."""
    u, terms = np.zeros((_ROWS, len(density.read))), np.zeros((_ROWS, len(density.own)))
    networks = RegionalNetworks.initial(density, np.random.default_rng(0))
    example = _single((tuple(networks), (u, terms, u), (u, terms)))
    return compiled("fit regional networks", lambda: _fit, *example, np.int32(0), scalar_loops=False)


def _loss(fields: tuple, graded: tuple[Array, Array, Array], every: tuple[Array, Array]) -> Array:
    networks, (u, exact, exact_gradient) = RegionalNetworks(*fields), graded
    regions = exact.shape[1]
    own = (u.shape[1] - networks.fields[0].shape[1] + networks.combinations.shape[2]) // (regions - 1)
    shared = u.shape[1] - regions * own

    def robust(error: Array, counted: Array) -> Array:
        return jnp.where(counted, jnp.log1p(error / _ROBUST), 0).sum()

    squares = (jax.vmap(networks.terms_and_gradient)(u)[1] - exact_gradient) ** 2
    of_own = robust(squares[:, shared:].reshape(len(u), regions, own).sum(axis=2), exact > -DEPTH)
    of_shared = robust(squares[:, :shared].sum(axis=1), (exact > -DEPTH).all(axis=1))
    terms, exact = jax.vmap(networks.terms_and_gradient)(every[0])[0], every[1]
    error = jnp.where(exact > -DEPTH, terms - jnp.nan_to_num(exact), jnp.maximum(terms + DEPTH, 0))
    return (of_own + of_shared + robust(_VALUE_WEIGHT * error**2, ~jnp.isnan(exact))) / len(u)


def _fit(start: tuple, graded: tuple, every: tuple, steps: Array) -> tuple:
    """Return the networks after this many steps of Adam, whose rate rises quickly and then falls to 0."""
    import optax

    adam = optax.scale_by_adam(b2=0.99)

    def step(index: Array, carry: tuple) -> tuple:
        fields, state = carry
        batch = jax.tree.map(
            lambda part: lax.dynamic_slice_in_dim(part, index * _BATCH % _ROWS, _BATCH), (graded, every)
        )
        direction, state = adam.update(jax.grad(_loss)(fields, *batch), state)
        rate = (_LEARNING_RATE * (1 - index / steps) * jnp.minimum(index / 100, 1)).astype(jnp.float32)
        return jax.tree.map(lambda field, along: field - rate * along, fields, direction), state

    return lax.fori_loop(jnp.zeros_like(steps), steps, step, (start, adam.init(start)))[0]
