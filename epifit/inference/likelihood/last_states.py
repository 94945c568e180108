"""The state of a fit with noise at the end of its data, with whole people, so that nobody may be infected.

The Gaussian filter is good while many are infected, but cannot say whether the last of them has recovered. So
a particle filter takes over from it at the last time when many were certainly infected, or half a year before
the end if that is later. A short series is followed from its start. If many are infected at the end, the
Gaussian filter's own draw is rounded.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from epifit.dynamics.leaps import whole_people
from epifit.dynamics.vector_field import Values
from epifit.inference.likelihood.draws import with_forces_felt
from epifit.inference.likelihood.gaussian_filter import FilterState, GaussianFilter
from epifit.inference.likelihood.particle import ParticleEstimate, Seed, Swarm, filter_swarm, for_each_draw
from epifit.inference.likelihood.prediction import Gaussian
from epifit.inference.likelihood.smoother import draw_deviations
from epifit.problem.data import FitData
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape

_WINDOW_DAYS, _SHORT_DAYS = 182.0, 371.0
# So many are infected, even three standard deviations below the mean, that whole people make no difference.
_MANY = 30.0
# The particles of each draw's filter, and of its second attempt after a collapse.
_PARTICLES, _MORE_PARTICLES = 100, 500
# The second attempts are left out if their particles would take more turns than this: about 20 s of one core.
_MOST_TURNS = 8e8
_BATCH_SIZE = 20


class LastStates(NamedTuple):
    """One state for each draw and region, laid out as `Solution.last`. It is NaN if a filter failed.

    Where the particle filter `collapsed` and more particles were of no help or too slow, it began again from
    the Gaussian filter's distribution after the count that it could not follow. The state then rests on that
    approximation more than is usual.
    """

    states: Float[np.ndarray, "draw region compartment+process"]
    collapsed: Bool[np.ndarray, "draw region"]


def last_states(problem: Problem, values: Mapping[str, np.ndarray], seed: Seed) -> LastStates:
    """Return a draw of the compartments and the noise, given the counts, for each draw of the variables."""
    rng, edges, values = np.random.default_rng(seed), problem.edges, with_forces_felt(problem, values)
    size, end = (len(next(iter(values.values()), [0])), len(problem.regions) or 1), len(edges) - 1

    def of_rows(rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: value[rows] for name, value in values.items()}

    def handover(rows: np.ndarray, earliest: np.ndarray) -> tuple:
        return for_each_draw(
            "handover",
            _handover,
            problem,
            of_rows(rows),
            0,
            earliest,
            batch_size=_BATCH_SIZE,
            scalar_loops=True,
        )

    def run(rows: np.ndarray, start: tuple, particles: int) -> ParticleEstimate:
        function, own_seed = partial(_filter_from, particles=particles), int(rng.integers(2**63))
        found = for_each_draw(
            f"last {particles}", function, problem, of_rows(rows), own_seed, *start, batch_size=_BATCH_SIZE
        )
        return ParticleEstimate(*found)

    every = np.arange(size[0])
    short = edges[-1] - edges[0] <= _SHORT_DAYS
    start = handover(every, np.full(size, 0 if short else np.sum(edges[1:] <= edges[-1] - _WINDOW_DAYS)))
    found = run(every, start, _PARTICLES)
    states, until = found.last, found.collapsed_until

    def replace_collapsed(rows: np.ndarray, start: tuple, particles: int) -> None:
        again = until[rows] > 0
        # The other regions of these draws start at the end, which costs nothing.
        found = run(rows, (np.where(again, start[0], end), *start[1:]), particles)
        states[rows] = np.where(again[..., None], found.last, states[rows])
        until[rows] = found.collapsed_until

    rows = np.flatnonzero(until.any(axis=1))
    if 0 < found.turns[until > 0].sum() * _MORE_PARTICLES <= _MOST_TURNS:
        replace_collapsed(rows, tuple(part[rows] for part in start), _MORE_PARTICLES)
    collapsed = until > 0
    while len(rows := np.flatnonzero(until.any(axis=1))):
        replace_collapsed(rows, handover(rows, until[rows]), _PARTICLES)
    return LastStates(states, collapsed)


def _handover(
    shape: ModelShape, values: Values, data: FitData, _: Array, earliest: Array
) -> tuple[Array, ...]:
    """Return the segment at which the particles take over, followed by the fields of the `Gaussian` there."""
    filter = GaussianFilter(shape, values, data)
    random, owners = filter.linearisation.random, filter.process.owners
    infected = np.flatnonzero(np.isin(owners, shape.structure.with_role("infected")))
    rows = np.searchsorted(random, infected)

    def step(
        index: Array, carry: tuple[FilterState, Array, FilterState]
    ) -> tuple[FilterState, Array, FilterState]:
        state, first, kept = carry
        after = filter.advance(state, jax.tree.map(lambda part: part[index], filter.segments))[0]
        state = filter.marginal(after)._replace(solved=state.solved & after.solved)
        variances = jnp.maximum(jnp.stack([state.gaussian.covariance[row, row] for row in rows]), 0)
        means = jnp.stack([state.gaussian.mean[compartment] for compartment in infected])
        many = jnp.sum(means * jnp.exp(-variances / 2 - 3 * jnp.sqrt(variances))) >= _MANY
        first, kept = lax.cond((index < earliest) | many, lambda: (index + 1, state), lambda: (first, kept))
        return state, first, kept

    start = filter.start()
    _, first, kept = lax.fori_loop(0, jnp.sum(data.widths > 0), step, (start, jnp.zeros((), int), start))
    return first, jnp.where(kept.solved, kept.gaussian.mean, jnp.nan), *kept.gaussian[1:]


def _filter_from(
    shape: ModelShape, values: Values, data: FitData, key: Array, first: Array, *fields: Array, particles: int
) -> ParticleEstimate:
    """Return the result of a filter that starts at segment `first`, from the `Gaussian` with these fields."""
    filter, gaussian = GaussianFilter(shape, values, data), Gaussian(*fields)
    drawing, rounding, running = jax.random.split(key, 3)
    shocks = jax.random.normal(drawing, (particles, len(gaussian.covariance)))
    deviations = jax.vmap(lambda own: draw_deviations(gaussian.covariance, own, jnp.zeros(0), False))(shocks)
    y = jax.vmap(lambda own: filter.compartments(gaussian, own))(deviations).T
    noise = gaussian.normal[:, None] + deviations.T[-len(shape.noise) :]
    counters = iter(y[filter.process.counters.start :])
    expected = jnp.stack(
        [jnp.zeros(particles) if stream.state else next(counters) for stream in shape.streams]
    )
    swarm = Swarm(whole_people(filter.process, y, rounding), noise, expected)
    return filter_swarm(shape, values, filter.segments, swarm, first, running)
