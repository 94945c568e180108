"""The Gaussian filter of regions that infect each other, factorised by region.

Each region keeps a distribution of its own. Over a segment it feels a constant force of infection from the
others, which is predicted from their distributions at the segment's start, given all counts so far. The
uncertainty of that prediction adds to the variance of its infections. What is neglected is the covariance
between regions, so one region's counts say nothing about another's state.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.vector_field import COUPLING, Values, polynomial_at
from epifit.inference.likelihood.gaussian_filter import FilterState, GaussianFilter
from epifit.inference.likelihood.ode import over_regions
from epifit.inference.likelihood.prediction import Gaussian, diagonal
from epifit.inference.likelihood.segments import Segments, segments_of
from epifit.problem.data import FitData
from epifit.problem.shape import ModelShape

Forces = Float[Array, "region flow"]
# Every region's state, and its inputs from elsewhere in the segment before.
_Carry = tuple[FilterState, Float[Array, "region input"]]
# A force of infection, per day, that would not infect one person on Earth in a lifetime.
_NO_FORCE = 1e-18
# Limits on the change of a force's logarithm in half a segment, and on that logarithm's variance.
_MOST_GROWTH, _MOST_VARIANCE = 1.5, 3.0
# The filter takes the errors of predicted forces to be independent between segments, but they last. Errors
# with a correlation of 1/3 add up as independent ones with this multiple of their variance would.
_PERSISTENCE = 2.0


def own_forces(
    process: JumpProcess, values: Values, y: Array, segment: Segments, multipliers: Array
) -> Float[Array, " flow"]:
    """Return the forces of infection that one region's compartments `y` exert at the start of a segment."""
    levels = [*(polynomial_at(list(row), 0.0) for row in segment.inputs), *multipliers]
    params = process.field.parameters_at(values, levels, jnp) | process.states(list(y))
    return jnp.maximum(
        jnp.stack([jnp.asarray(force, float) for force in process.field.forces(params, jnp)]), 0
    )


def felt_elsewhere(values: Values, data: FitData, forces: Forces) -> Forces:
    """Return the forces that each region feels from the others. `values` are those of the whole fit."""
    return (_weights(values, data)[:, :, None] * forces[None]).sum(axis=1)


def _weights(values: Values, data: FitData) -> Float[Array, "region region"]:
    return jnp.reshape({**data.constants, **values}[COUPLING], (-1, 1)) * jnp.asarray(data.coupling)


def _predicted_forces(filter: GaussianFilter, gaussian: Gaussian, segment: Segments) -> tuple[Array, Array]:
    """Return the mean and the standard deviation of one region's forces, averaged over the coming segment.

    Each force is taken to change exponentially, at the rate that it has at the start. Its uncertainty is that
    of the number infected and of the noise, to first order on the log scale.
    """
    process, values, linearisation = filter.process, filter.values, filter.linearisation
    (mean, z, covariance), noise, count = gaussian, segment.noise, len(linearisation.random)
    new = noise.average_with_end**2 + noise.average_alone**2
    spread = noise.average_decay**2 * diagonal(covariance)[count:] + new
    log_multipliers = noise.average_decay * z + noise.offset + spread / 2

    def log_forces(deviations: Array) -> Array:
        y, multipliers = (
            linearisation.moved(mean, 1 + deviations[:count]),
            jnp.exp(log_multipliers + deviations[count:]),
        )
        levels = [*(polynomial_at(list(row), 0.0) for row in segment.inputs), *multipliers]
        reactions = process.reactions(values, list(y), levels)
        drift = [
            sum(one.changes[i] * one.rate for one in reactions if i in one.changes) for i in range(len(y))
        ]
        force, slope = jax.jvp(
            lambda y: own_forces(process, values, y, segment, multipliers), (y,), (jnp.asarray(drift, float),)
        )
        half = jnp.clip(slope / (force + _NO_FORCE) * segment.width / 2, -_MOST_GROWTH, _MOST_GROWTH)
        return jnp.log(force + _NO_FORCE) + half + half**2 / 6

    logs, along = jax.linearize(log_forces, jnp.zeros(len(covariance)))
    slopes = jax.vmap(along)(jnp.eye(len(covariance)))
    loadings = slopes * jnp.concatenate([jnp.ones(count), noise.average_decay])[:, None]
    variance = (loadings[:, None] * covariance[:, :, None] * loadings[None]).sum(axis=(0, 1))
    variance += (slopes[count:] ** 2 * new[:, None]).sum(axis=0)
    return jnp.exp(logs), jnp.exp(logs) * jnp.sqrt(jnp.expm1(jnp.clip(variance, 1e-12, _MOST_VARIANCE)))


def with_forces(segment: Segments, forces: Float[Array, " input"]) -> Segments:
    """Return one region's segment with these last inputs: forces from elsewhere, then their uncertainties."""
    return segment._replace(inputs=(*segment.inputs[: -len(forces)], *forces[:, None]))


def with_random_forces(segment: Segments, normals: Float[Array, "flow particle"]) -> Segments:
    """Return the segment in which each particle feels a lognormal draw of the forces from elsewhere."""
    flows = len(normals)
    mean, uncertainty = jnp.stack(segment.inputs[-2 * flows :]).reshape(2, flows, 1)
    variance = jnp.log1p(uncertainty / jnp.maximum(segment.width, 1e-9) / (mean + _NO_FORCE) ** 2)
    forces = mean * jnp.exp(jnp.sqrt(variance) * normals - variance / 2)
    return with_forces(segment, jnp.concatenate([forces, jnp.zeros_like(forces)]))


def by_segment(shape: ModelShape, values: Values, data: FitData) -> Segments:
    """Return the segments of all regions, as (segment, region, ...)."""
    found = over_regions(shape, partial(segments_of, shape), values, data)
    return jax.tree.map(lambda part: part.swapaxes(0, 1), found)


def filter_coupled(
    shape: ModelShape, values: Values, data: FitData
) -> tuple[Float[Array, " region"], Float[Array, "region segment input"]]:
    """Return each region's log likelihood, or -inf if its solve fails, and its inputs from elsewhere."""

    def exerted(
        own: Values, data: FitData, state: FilterState, segment: Segments, before: Array
    ) -> tuple[Array, Array]:
        return _predicted_forces(
            GaussianFilter(shape, own, data), state.gaussian, with_forces(segment, before)
        )

    def of_region(
        own: Values, data: FitData, state: FilterState, segment: Segments, forces: Array
    ) -> tuple[FilterState, Array]:
        filter = GaussianFilter(shape, own, data)

        @partial(jax.checkpoint, prevent_cse=False)
        def advance(state: FilterState, segment: Segments) -> tuple[FilterState, Array]:
            state, one_step = filter.advance(state, segment)
            return filter.marginal(state), one_step[:, 2].sum()

        return advance(state, with_forces(segment, forces))

    def advance_all(carry: _Carry, segments: Segments) -> tuple[_Carry, tuple[Array, Forces]]:
        mean, sd = over_regions(shape, exerted, values, data, carry[0], segments, carry[1])
        variance = (_weights(values, data)[:, :, None] ** 2 * sd[None] ** 2).sum(axis=1)
        uncertainty = _PERSISTENCE * variance * segments.width[:, None]
        felt = jnp.concatenate([felt_elsewhere(values, data, mean), uncertainty], axis=1)
        states, terms = over_regions(shape, of_region, values, data, carry[0], segments, felt)
        return (states, felt), (terms, felt)

    def skip(carry: _Carry, _: Segments) -> tuple[_Carry, tuple[Array, Forces]]:
        return carry, (jnp.zeros(shape.regions), carry[1])

    def step(carry: _Carry, segments: Segments) -> tuple[_Carry, tuple[Array, Forces]]:
        return lax.cond((segments.width[0] > 0) & carry[0].solved.all(), advance_all, skip, carry, segments)

    start = over_regions(shape, lambda own, data: GaussianFilter(shape, own, data).start(), values, data)
    none = jnp.zeros((shape.regions, 2 * len(shape.structure.infections)))
    (last, _), (terms, felt) = lax.scan(step, (start, none), by_segment(shape, values, data))
    return jnp.where(last.solved, terms.sum(axis=0), -jnp.inf), felt.swapaxes(0, 1)
