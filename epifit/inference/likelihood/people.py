"""Paths of a fit with noise, simulated with whole people and without regard to the counts."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.vector_field import Values
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.base import Solution
from epifit.inference.likelihood.coupled_filter import by_segment, felt_elsewhere, own_forces, with_forces
from epifit.inference.likelihood.draws import without_padding
from epifit.inference.likelihood.ode import infection_totals, over_regions
from epifit.inference.likelihood.particle import Seed, Swarm, as_last, for_each_draw, move, starting_swarm
from epifit.inference.likelihood.segments import Segments, segments_of, starting_compartments
from epifit.problem.data import FitData
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape

_BATCH_SIZE = 20
# The swarm after a segment, the log multipliers of its noise, and the turns that it took.
_Moved = tuple[Swarm, Array, Array]


def simulate_people(problem: Problem, values: Mapping[str, np.ndarray], seed: Seed) -> Solution:
    """Return one path for each draw and region, laid out as `solve_draws` does.

    A path is not `solved` if its start is not valid, or if a rate becomes undefined or negative.
    """
    function = _coupled_paths if problem.coupled else _path
    found = for_each_draw(
        "people", function, problem, values, seed, batch_size=_BATCH_SIZE, together=problem.coupled
    )
    return without_padding(
        Solution(*found), len(problem.edges) - 1, [len(s.data.end) for s in problem.streams]
    )


def _process(shape: ModelShape) -> JumpProcess:
    """Return the process that also counts the `infection_totals`. Those have no delay, and come first."""
    return JumpProcess(shape.vector_field(*infection_totals(shape.structure)))


def _start(shape: ModelShape, values: Values, data: FitData, key: Array) -> tuple[Swarm, Array, Array]:
    """Return one region's only particle, whether it is valid, and a key for each segment."""
    process, added = _process(shape), len(infection_totals(shape.structure))
    start, valid = starting_compartments(shape, values, segments_of(shape, values, data))
    start = jnp.insert(start, process.counters.start, jnp.zeros(added))
    keys = jax.random.split(key, shape.segments + 1)
    return starting_swarm(shape, process, values, start, keys[0], 1), valid, keys[1:]


def _path(shape: ModelShape, values: Values, data: FitData, key: Array) -> Solution:
    first, valid, keys = _start(shape, values, data, key)

    def step(swarm: Swarm, row: tuple[Segments, Array]) -> tuple[Swarm, _Moved]:
        moved = move(shape, _process(shape), values, swarm, *row)[:3]
        return moved[0], moved

    steps = lax.scan(step, first, (segments_of(shape, values, data), keys))[1]
    return _as_solution(shape, values, data, first, valid, steps)


def _coupled_paths(shape: ModelShape, values: Values, data: FitData, keys: Array) -> Solution:
    """Return the paths of all regions, which exchange their forces of infection before each segment."""
    process = _process(shape)
    first, valid, keys = over_regions(shape, partial(_start, shape), values, data, keys)

    def exerted(own: Values, _: FitData, swarm: Swarm, segment: Segments, key: Array) -> Array:
        # The same key gives the same noise, and the compiler leaves out the rest of the move.
        multipliers = jnp.exp(move(shape, process, own, swarm, segment, key)[1][:, 0])
        return own_forces(process, own, swarm.y[:, 0], segment, multipliers)

    def advance(own: Values, _: FitData, felt: Array, swarm: Swarm, segment: Segments, key: Array) -> _Moved:
        return move(shape, process, own, swarm, with_forces(segment, jnp.pad(felt, (0, len(felt)))), key)[:3]

    def step(swarms: Swarm, row: tuple[Segments, Array]) -> tuple[Swarm, _Moved]:
        felt = felt_elsewhere(values, data, over_regions(shape, exerted, values, data, swarms, *row))
        moved = over_regions(shape, advance, values, data, felt, swarms, *row)
        return moved[0], moved

    steps = lax.scan(step, first, (by_segment(shape, values, data), keys.T))[1]
    steps = jax.tree.map(lambda part: part.swapaxes(0, 1), steps)
    return over_regions(shape, partial(_as_solution, shape), values, data, first, valid, steps)


def _as_solution(
    shape: ModelShape, values: Values, data: FitData, first: Swarm, valid: Array, steps: _Moved
) -> Solution:
    process, segments, (*moved, turns) = _process(shape), segments_of(shape, values, data), steps
    added = np.array(process.counters[: len(infection_totals(shape.structure))])
    path, log_multipliers = jax.tree.map(lambda part: part[..., 0], moved)
    end = jnp.sum(segments.width > 0) - 1
    y = jnp.concatenate([first.y.T, path.y])
    compartments = jnp.stack(list(process.states(list(y.T)).values()), axis=1)
    states, undosed = jnp.split(compartments, [len(shape.structure.states)], axis=1)
    expected = []
    for stream, report, running in zip(shape.streams, segments.reports, path.expected.T, strict=True):
        expected.append(observation.bounded_mean(stream, report.by_period(running), jnp))
    finished = jnp.sum(jnp.isfinite(path.y).all(axis=1))
    days = jnp.sum(jnp.where(jnp.arange(shape.segments) < finished, segments.width, 0.0))
    return Solution(
        tuple(expected),
        states,
        path.y[:, added],
        valid & (finished > end),
        turns.sum().astype(float),
        undosed,
        jnp.concatenate([days[None], states[finished]]),
        log_multipliers,
        as_last(shape, jax.tree.map(lambda part: part[end], path)),
    )
