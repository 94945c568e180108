"""The Gaussian filter of regions that infect each other, factorised by region.

Each region keeps a distribution of its own. Over a segment it feels a constant force of infection from the
others, which follows from their means at the segment's start, given all counts so far. So the uncertainty in
that force, and the covariance between regions, are neglected.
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
from epifit.inference.likelihood.prediction import diagonal
from epifit.inference.likelihood.segments import Segments, jump_process, segments_of
from epifit.problem.data import FitData
from epifit.problem.shape import ModelShape

Forces = Float[Array, "region flow"]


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
    strength = jnp.reshape({**data.constants, **values}[COUPLING], (-1, 1))
    return strength * (jnp.asarray(data.coupling)[:, :, None] * forces[None]).sum(axis=1)


def with_forces(segment: Segments, forces: Float[Array, " flow"]) -> Segments:
    """Return one region's segment with these forces from elsewhere, which are its last inputs."""
    return segment._replace(inputs=(*segment.inputs[: -len(forces)], *forces[:, None]))


def by_segment(shape: ModelShape, values: Values, data: FitData) -> Segments:
    """Return the segments of all regions, as (segment, region, ...)."""
    found = over_regions(shape, partial(segments_of, shape), values, data)
    return jax.tree.map(lambda part: part.swapaxes(0, 1), found)


def filter_coupled(
    shape: ModelShape, values: Values, data: FitData
) -> tuple[Float[Array, " region"], Float[Array, "region segment flow"]]:
    """Return each region's log likelihood, which is -inf if its solve fails, and the forces that it felt."""
    process, processes = jump_process(shape), len(shape.noise)

    def exerted(own: Values, _: FitData, state: FilterState, segment: Segments) -> Array:
        (mean, z, covariance), noise = state.gaussian, segment.noise
        variance = noise.average_decay**2 * diagonal(covariance)[-processes:]
        variance += noise.average_with_end**2 + noise.average_alone**2
        multipliers = jnp.exp(noise.average_decay * z + noise.offset + variance / 2)
        return own_forces(process, own, mean, segment, multipliers)

    def of_region(
        own: Values, data: FitData, state: FilterState, segment: Segments, forces: Array
    ) -> tuple[FilterState, Array]:
        filter = GaussianFilter(shape, own, data)

        @partial(jax.checkpoint, prevent_cse=False)
        def advance(state: FilterState, segment: Segments) -> tuple[FilterState, Array]:
            state, one_step = filter.advance(state, segment)
            return filter.marginal(state), one_step[:, 2].sum()

        return advance(state, with_forces(segment, forces))

    def advance_all(states: FilterState, segments: Segments) -> tuple[FilterState, tuple[Array, Forces]]:
        felt = felt_elsewhere(values, data, over_regions(shape, exerted, values, data, states, segments))
        states, terms = over_regions(shape, of_region, values, data, states, segments, felt)
        return states, (terms, felt)

    def skip(states: FilterState, _: Segments) -> tuple[FilterState, tuple[Array, Forces]]:
        return states, (jnp.zeros(shape.regions), jnp.zeros((shape.regions, len(shape.structure.infections))))

    def step(states: FilterState, segments: Segments) -> tuple[FilterState, tuple[Array, Forces]]:
        return lax.cond((segments.width[0] > 0) & states.solved.all(), advance_all, skip, states, segments)

    start = over_regions(shape, lambda own, data: GaussianFilter(shape, own, data).start(), values, data)
    last, (terms, felt) = lax.scan(step, start, by_segment(shape, values, data))
    return jnp.where(last.solved, terms.sum(axis=0), -jnp.inf), felt.swapaxes(0, 1)
