"""The log density of a joint fit, split into its prior and a term for each region."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from epifit.inference.compile.batches import DrawFunction
from epifit.inference.compile.cache import PyTree

Point: TypeAlias = Float[np.ndarray, " coordinate"]
Terms: TypeAlias = Float[np.ndarray, " region"]
# The surrogate's errors add up over the regions, and with more than this the weights would be too uneven.
MOST_REGIONS = 50
# The prior is computed for this many points at a time.
_BATCH = 32


class Described(NamedTuple):
    """The log prior of some points with its gradient, and their `inputs` with the `slope` of each.

    The slope is the derivative of an input by its own coordinate.
    """

    log_prior: Float[np.ndarray, " point"]
    gradient: Float[np.ndarray, "point coordinate"]
    inputs: Float[np.ndarray, "point input"]
    slope: Float[np.ndarray, "point input"]


@dataclass(frozen=True, eq=False)
class JointDensity:
    """A region's term depends on its `own` coordinates and the `shared` ones, and on others if `coupled`.

    The centre and the spread of a pooled variable are neither own nor shared. They act only through each
    region's value of that variable, which takes the place of its offset among the *inputs* of the terms.

    Attributes
    ----------
    with_gradient : callable
        Returns the log density, its gradient and the terms. The first is -inf if any solve fails.
    terms : callable
        Returns the terms alone, which is several times faster.
    prior : callable
        A JAX function of a point and `known`. It returns the log prior, and the point with those values in
        place of the offsets. `key` must stand for everything else that it reads.
    """

    size: int
    own: Int[np.ndarray, "region own"]
    shared: Int[np.ndarray, " shared"]
    coupled: bool
    with_gradient: Callable[[Point], tuple[float, Point, Terms]]
    terms: Callable[[Point], Terms]
    prior: Callable[[Array, PyTree], tuple[Array, Array]]
    known: PyTree
    key: str

    @cached_property
    def read(self) -> Int[np.ndarray, " input"]:
        """The coordinate of each input: first the shared ones, and then those of each region in turn."""
        return np.concatenate([self.shared, self.own.ravel()])

    def evaluate(self, x: Point) -> tuple[float, Point]:
        """Return the log density and its gradient."""
        return self.with_gradient(x)[:2]

    def prior_and_inputs(self, x: Array, known: PyTree) -> tuple[Array, Array]:
        """Return the log prior and the inputs of one point, in JAX."""
        log_prior, centred = self.prior(x, known)
        return log_prior, jnp.stack([centred[index] for index in self.read])

    def describe(self, points: Float[np.ndarray, "point coordinate"]) -> Described:
        """Return the prior and the inputs at these points."""

        def one(x: Array, known: PyTree) -> tuple[Array, ...]:
            log_prior, gradient = jax.value_and_grad(lambda at: self.prior(at, known)[0])(x)
            along = np.isin(np.arange(self.size), self.read).astype(float)
            return (
                log_prior,
                gradient,
                *jax.jvp(lambda at: self.prior_and_inputs(at, known)[1], (x,), (along,)),
            )

        function = DrawFunction(f"joint prior {self.key}", lambda: one)
        batches = np.resize(points, (-(-len(points) // _BATCH), _BATCH, self.size))
        found = zip(*(function(_BATCH, batch, self.known) for batch in batches), strict=True)
        return Described(*(np.concatenate(part)[: len(points)] for part in found))
