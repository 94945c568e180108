"""The particle filter, which estimates the likelihood of a fit with noise with whole people."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from epifit.arrays import Operand
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.leaps import Particles, advance_with_turns, whole_people
from epifit.dynamics.linearisation import Linearisation
from epifit.dynamics.random_counts import normal_quantile, uniforms
from epifit.dynamics.vector_field import Values, polynomial_at
from epifit.inference.compile.batches import DrawFunction, in_batches
from epifit.inference.compile.cache import PyTree, to_device
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.base import ELSEWHERE
from epifit.inference.likelihood.coupled_filter import with_random_forces
from epifit.inference.likelihood.draws import with_forces_felt
from epifit.inference.likelihood.guide import UNGUIDED, Filtered, Guide, filtered, guide_from
from epifit.inference.likelihood.ode import over_regions
from epifit.inference.likelihood.segments import (
    Report,
    Segments,
    jump_process,
    noise_variables,
    segments_of,
    starting_compartments,
)
from epifit.problem.data import FitData, data_of, pad_knots
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape, shape_of
from epifit.problem.streams import StreamShape

Seed = int | list[int]
# The filter has collapsed at a count if the effective number of particles falls below this.
FEWEST = 3.0


class Swarm(NamedTuple):
    """The particles: their compartments, their noise, and each stream's expected reports in its period."""

    y: Particles
    noise: Float[Array, "process particle"]
    expected: Float[Array, "stream particle"]


class ParticleEstimate(NamedTuple):
    """The result of one run of the filter. Leading axes are added for regions, and then for draws.

    Attributes
    ----------
    log_likelihood : float
        Its exponential is an unbiased estimate of the likelihood. It is NaN if the start was not valid, or
        if a rate was undefined or negative in any particle.
    collapses : int
        The segments after which fewer than `FEWEST` effective particles could explain the counts. Each
        tends to make the estimate too low.
    collapsed_until : int
        The number of segments up to and including the last of those, or 0.
    turns : int
        The turns of the reactions. The cost is proportional to this times the number of particles.
    last : (compartment + process,)
        One particle at the end of the data, drawn by its weight, as in `Solution.last`.
    """

    log_likelihood: Operand
    collapses: Operand
    collapsed_until: Operand
    turns: Operand
    last: Operand


# The particles, their weights given the counts so far and given all counts, and the result so far.
_Carry = tuple[Swarm, Array, Array, ParticleEstimate]


def particle_filter(
    problem: Problem, values: Mapping[str, np.ndarray], seed: Seed, particles: int
) -> ParticleEstimate:
    """Return an independent run for each draw and region, in NumPy. `values` lead with a draw axis."""
    function, values = partial(_filter_from_start, particles=particles), with_forces_felt(problem, values)
    gaussian = Filtered(*for_each_draw("guide", filtered, problem, values, 0, scalar_loops=True))
    guide = tuple(guide_from(gaussian, len(problem.edges) - 1))
    found = for_each_draw(f"particle filter {particles}", function, problem, values, seed, guide)
    return ParticleEstimate(*found)


def for_each_draw(
    name: str,
    function: Callable[..., PyTree],
    problem: Problem,
    values: Mapping[str, np.ndarray],
    seed: Seed,
    *others: PyTree,
    batch_size: int = 1,
    scalar_loops: bool = False,
    together: bool = False,
) -> PyTree:
    """Return `function(shape, values, data, key, *others)` of each draw and region, as (draw, region, ...).

    `name` must stand for the function and all that it reads. The arrays of `others` lead with (draw, region).
    A coupled region feels the forces that the Gaussian filter gives it. With `together`, the function gets
    all regions at once, with a key for each, and no such forces.
    """
    shape = shape_of(problem)

    def of_region(own: Values, data: FitData, words: Array, *rest: PyTree) -> PyTree:
        return function(shape, own, data, jax.random.wrap_key_data(words, impl="threefry2x32"), *rest)

    def of_draw(draw: tuple[Values, PyTree], data: FitData) -> PyTree:
        if together:
            return of_region(draw[0], data, *draw[1])
        return over_regions(shape, of_region, draw[0], data, *draw[1])

    compiled = DrawFunction(f"{name} {shape.key}", lambda: of_draw, scalar_loops)
    data = to_device(data_of(problem, shape))
    drawn = pad_knots(shape, {name: value for name, value in values.items() if name not in problem.constants})
    drawn = drawn if together or ELSEWHERE in drawn else with_forces_felt(problem, drawn)
    count = len(next(iter(values.values()), [0]))
    words = np.random.default_rng(seed).integers(2**32, size=(count, shape.regions or 1, 2), dtype=np.uint32)

    def run(rows: np.ndarray) -> PyTree:
        return compiled(len(rows), jax.tree.map(lambda part: part[rows], (drawn, (words, *others))), data)

    return in_batches(run, np.arange(count), batch_size)


def starting_swarm(
    shape: ModelShape, process: JumpProcess, values: Values, start: Array, key: Array, particles: int
) -> Swarm:
    """Return particles about the mean compartments `start`, with noise from its stationary distribution."""
    rounding, stationary = jax.random.split(key)
    y = whole_people(process, jnp.broadcast_to(start[:, None], (len(start), particles)), rounding)
    noise = noise_variables(shape, values)[0][:, None] * _normals(stationary, len(shape.noise), particles)
    return Swarm(y, noise, jnp.zeros((len(shape.streams), particles)))


def move(
    shape: ModelShape,
    process: JumpProcess,
    values: Values,
    swarm: Swarm,
    segment: Segments,
    key: Array,
    guide: Guide | None = None,
) -> tuple[Swarm, Float[Array, "process particle"], Array, Float[Array, " particle"]]:
    """Return the swarm after one segment, its log multipliers, its turns, and the `guide`'s log weights.

    The last counters of `process` must be those of the streams. All have only that segment's events.
    """
    shocking, leaping = jax.random.split(key)
    processes, particles = swarm.noise.shape
    shocks, log_weights = _normals(shocking, 2 * processes, particles), jnp.zeros(particles)
    if guide:
        chance = uniforms(jax.random.bits(shocking, dtype=jnp.uint64), 2 * processes, particles)
        shocks, log_weights = guide.shocks(_deviations(shape, guide, swarm), shocks, chance)
    step = jax.tree.map(lambda part: part[:, None], segment.noise)
    log_multipliers, noise = step.advance(swarm.noise, *shocks.reshape(2, processes, particles))
    if shape.coupled:
        normals = _normals(jax.random.fold_in(shocking, 1), len(shape.structure.infections), particles)
        segment = with_random_forces(segment, normals)
    inputs = [*segment.inputs, *jnp.exp(log_multipliers)[:, None, :]]
    emptied = jnp.where(np.isin(range(process.size), process.counters)[:, None], 0.0, swarm.y)
    y, turns = advance_with_turns(process, values, emptied, inputs, segment.width, leaping)
    params = process.field.parameters_at(values, [polynomial_at(list(one), 1.0) for one in inputs], jnp)
    params |= process.states(list(y))
    counters = iter(y[process.size - sum(not stream.state for stream in shape.streams) :])
    expected = [
        jnp.where(report.restarts, 0.0, before)
        + report.scale * (stream.state(params, jnp) if stream.state else next(counters))
        for stream, report, before in zip(shape.streams, segment.reports, swarm.expected, strict=True)
    ]
    return Swarm(y, noise, jnp.stack(expected)), log_multipliers, turns, log_weights


def filter_swarm(
    shape: ModelShape,
    values: Values,
    segments: Segments,
    swarm: Swarm,
    first: ArrayLike,
    key: Array,
    guides: Guide | None = None,
) -> ParticleEstimate:
    """Return the filter's result for the counts from segment `first` on, at whose start `swarm` stands."""
    process, particles = jump_process(shape), swarm.y.shape[1]
    running, choosing = jax.random.split(key)
    equal = jnp.full(particles, 1 / particles)

    end = jnp.sum(segments.width > 0)

    def looking_ahead(index: ArrayLike, swarm: Swarm, weights: Array) -> Array:
        """Return the weights given the counts from this segment on too, as far as the guide knows them."""
        if not guides:
            return weights
        guide = jax.tree.map(lambda part: part[index], guides)
        logs = jnp.where(index < end, guide.log_look_ahead(_deviations(shape, guide, swarm)), 0.0)
        ahead = weights * jnp.exp(jnp.maximum(logs - logs.max(), -300))
        return ahead / ahead.sum()

    def step(index: Array, carry: _Carry) -> _Carry:
        swarm, weights, ahead, so_far = carry
        segment, guide = jax.tree.map(lambda part: part[index], (segments, guides))
        resampling, moving = jax.random.split(jax.random.fold_in(running, index))

        def resampled() -> tuple[Swarm, Array]:
            chances = (1 - UNGUIDED) * ahead + UNGUIDED * weights
            chosen = _systematic(chances, resampling, particles)
            return jax.tree.map(lambda part: part[:, chosen], swarm), equal * (weights / chances)[chosen]

        swarm, weights = lax.cond(_effective(ahead) < particles / 2, resampled, lambda: (swarm, weights))
        swarm, _, turns, log_prob = move(shape, process, values, swarm, segment, moving, guide)
        streams = list(zip(shape.streams, segment.reports, swarm.expected, strict=True))
        log_prob += sum(_log_prob(stream, report, mean, values) for stream, report, mean in streams)
        log_prob = jnp.where(jnp.isnan(swarm.y[0]), jnp.nan, jnp.where(weights > 0, log_prob, -jnp.inf))
        highest = jnp.max(log_prob)
        weights *= jnp.exp(log_prob - highest)
        evidence, weights = highest + jnp.log(weights.sum()), weights / weights.sum()
        ahead = looking_ahead(index + 1, swarm, weights)
        collapsed = _effective(ahead) < FEWEST
        for _, report, mean in streams:
            # If the infection has died out in every particle, their weights are equal, but all are wrong.
            collapsed |= (report.reported > 0) & (jnp.sum(weights * (mean > 0)) < 0.5)
        so_far = so_far._replace(
            log_likelihood=so_far.log_likelihood + evidence,
            collapses=so_far.collapses + collapsed,
            collapsed_until=jnp.where(collapsed, index + 1, so_far.collapsed_until),
            turns=so_far.turns + turns,
        )
        return swarm, weights, ahead, so_far

    none = jnp.zeros((), int)
    start = (
        swarm,
        equal,
        looking_ahead(first, swarm, equal),
        ParticleEstimate(jnp.zeros(()), none, none, none, last=()),
    )
    swarm, weights, _, found = lax.fori_loop(first, end, step, start)
    last = as_last(shape, swarm)[:, _systematic(weights, choosing, 1)[0]]
    return found._replace(last=jnp.where(jnp.isnan(found.log_likelihood), jnp.nan, last))


def as_last(shape: ModelShape, swarm: Swarm) -> Array:
    """Return the particles in the layout of `Solution.last`, where a counter holds expected reports."""
    counted = np.flatnonzero([not stream.state for stream in shape.streams])
    return jnp.concatenate(
        [swarm.y[: jump_process(shape).counters.start], swarm.expected[counted], swarm.noise]
    )


def _filter_from_start(
    shape: ModelShape, values: Values, data: FitData, key: Array, guides: tuple[Array, ...], particles: int
) -> ParticleEstimate:
    segments, (starting, running) = segments_of(shape, values, data), jax.random.split(key)
    start, valid = starting_compartments(shape, values, segments)
    start = jnp.where(valid, start, jnp.nan)
    swarm = starting_swarm(shape, jump_process(shape), values, start, starting, particles)
    return filter_swarm(shape, values, segments, swarm, 0, running, Guide(*guides))


def _deviations(shape: ModelShape, guide: Guide, swarm: Swarm) -> Array:
    random = Linearisation(jump_process(shape), len(shape.noise), shape.literals).random
    rows = as_last(shape, swarm)
    return guide.deviations(jnp.stack([rows[index] for index in random]), swarm.noise)


def _log_prob(stream: StreamShape, report: Report, expected: Array, values: Values) -> Array:
    """Return the log probability of what the stream reported after a segment, for each particle."""
    mean = observation.bounded_mean(stream, expected, jnp)

    def of_count() -> Array:
        return observation.distribution(stream, mean, values, report.trials).log_prob(report.reported, jnp)

    def of_suppressed() -> Array:
        counts = observation.distribution(stream, mean[None], values)
        return counts.log_prob_below(jnp.broadcast_to(report.below, mean.shape), stream.censored_below, jnp)

    found = lax.cond(report.observed, of_count, lambda: jnp.zeros_like(mean))
    return lax.cond(report.below > 0, of_suppressed, lambda: found) if stream.censored_below else found


def _normals(key: Array, rows: int, particles: int) -> Float[Array, "row particle"]:
    seed = jax.random.bits(key, dtype=jnp.uint64)
    return normal_quantile(uniforms(seed, 0, rows * particles)).reshape(rows, particles)


def _effective(weights: Array) -> Array:
    return 1 / jnp.sum(weights**2)


def _systematic(weights: Array, key: Array, count: int) -> Array:
    """Return the indices of `count` particles, at evenly spaced points of the weights' running sum."""
    total = lax.scan(lambda total, weight: (total + weight,) * 2, jnp.zeros(()), weights)[1]
    points = (jnp.arange(count) + jax.random.uniform(key)) / count * total[-1]
    return jnp.minimum(jnp.searchsorted(total, points, side="right"), len(weights) - 1)
