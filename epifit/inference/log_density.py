"""The log posterior density in JAX, as functions that serve every problem of one shape."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from epifit.inference.likelihood.draws import likelihood_of
from epifit.inference.likelihood.noisy import NoisyLikelihood
from epifit.inference.posterior_shape import PosteriorShape
from epifit.inference.reparam.trend import TrendData, TrendReparam
from epifit.problem.data import FitData

if TYPE_CHECKING:
    from epifit.inference.pymc.density import PriorDensity

Point = Float[Array, " coordinate"]


class Arguments(NamedTuple):
    """All the numbers of one problem.

    `numbers` are those of the priors and of the rules for derived variables. `log_prior_offsets` is added to
    each free variable's log prior, to take out the density of its padding.
    """

    data: FitData
    numbers: dict[str, np.ndarray]
    log_prior_offsets: Float[np.ndarray, " free"]
    trend: TrendData | None

    @property
    def known(self) -> dict[str, np.ndarray]:
        """Everything that the priors read."""
        return self.data.constants | self.numbers


class LogDensity:
    """The methods take a padded point in the sampler's coordinates. Only the shapes of `example` are read."""

    def __init__(self, shape: PosteriorShape, reparam: TrendReparam | None, example: Arguments) -> None:
        self._shape, self._reparam, self._example = shape, reparam, example

    @cached_property
    def _prior(self) -> "PriorDensity":
        """The priors in JAX. PyMC is imported only here, for what the cache lacks."""
        # PyMC would make JAX start with 100 devices. Their number is in the key of JAX's cache, so a later
        # run, which has no need of PyMC, would compile everything again.
        jax.devices()
        from epifit.inference.pymc.density import PriorDensity

        return PriorDensity(self._shape, self._example.known)

    def _to_model(self, point: Point, arguments: Arguments) -> tuple[Point, Array, Array]:
        if self._reparam is None:
            return point, jnp.zeros(()), jnp.zeros(())
        assert arguments.trend is not None
        values = self._prior.variables(point, arguments.known)[0]
        return self._reparam.to_model(point, values, arguments.data, arguments.trend)

    def value(self, point: Point, arguments: Arguments) -> Array:
        """Return the log density, which is not finite where the model cannot be solved."""
        x, log_jacobian, _ = self._to_model(point, arguments)
        log_prior, values = self._prior.log_density(x, arguments.known)
        log_likelihood = likelihood_of(self._shape.model).log_prob(values, arguments.data)
        return log_prior + arguments.log_prior_offsets.sum() + log_likelihood + log_jacobian

    @cached_property
    def value_and_gradient(self) -> Callable[[Point, Arguments], tuple[Array, Point]]:
        """The log density with its gradient. Where either is not finite, it is -inf with a zero gradient.

        It is traced once, although two compiled functions contain it.
        """

        def evaluate(point: Point, arguments: Arguments) -> tuple[Array, Point]:
            value, gradient = jax.value_and_grad(self.value)(point, arguments)
            good = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
            return jnp.where(good, value, -jnp.inf), jnp.where(good, gradient, 0.0)

        return jax.jit(evaluate)

    def by_region(self, x: Point, arguments: Arguments) -> tuple[Array, Float[Array, " region"]]:
        """Return the log density of a fit with noise, and the log likelihood of each region's counts."""
        log_prior, values = self._prior.log_density(x, arguments.known)
        terms = NoisyLikelihood(self._shape.model).log_prob_by_region(values, arguments.data)
        return log_prior + arguments.log_prior_offsets.sum() + terms.sum(), terms

    def centred_prior(
        self, x: Point, known: Mapping[str, Array], pooled: Mapping[str, str]
    ) -> tuple[Array, Point]:
        """Return the log prior, and `x` with the regions' values of each `pooled` variable for their offsets.

        `pooled` gives the name of each variable's offsets. The values are on the scale that has no bounds.
        """
        log_prior, values = self._prior.log_density(x, known)
        parts = {name: x[block] for name, block in self._shape.blocks.items()}
        for name, offsets in pooled.items():
            value = values[name]
            distances = value - known[f"{name}_centre lower"], known[f"{name}_centre upper"] - value
            above, below = (jnp.log(jnp.where(jnp.isinf(distance), 1.0, distance)) for distance in distances)
            parts[offsets] = jnp.where(
                jnp.isinf(distances[0]) & jnp.isinf(distances[1]), value, above - below
            )
        return log_prior, jnp.concatenate(list(parts.values()))

    def describe(
        self, point: Point, arguments: Arguments
    ) -> tuple[Point, Array, dict[str, Array], dict[str, Array]]:
        """Return the model's coordinates, the trend's `needed` terms, the variables and their log priors."""
        x, _, needed = self._to_model(point, arguments)
        values, log_prior = self._prior.variables(x, arguments.known)
        offsets = zip(log_prior.items(), arguments.log_prior_offsets, strict=True)
        return x, needed, values, {name: term + offset for (name, term), offset in offsets}

    def log_prior(self, x: Point, known: Mapping[str, Array]) -> Array:
        """Return the log prior density in the model's coordinates, up to a constant."""
        return self._prior.log_density(x, known)[0]

    def unconstrain(self, values: Mapping[str, Array], known: Mapping[str, Array]) -> Point:
        """Return the point, in the model's coordinates, at which the free variables have these values."""
        return self._prior.unconstrain(values, known)
