"""Paths of a fit with noise, simulated with whole people and without regard to the counts."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.vector_field import Values
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.base import Solution
from epifit.inference.likelihood.draws import without_padding
from epifit.inference.likelihood.ode import infection_totals
from epifit.inference.likelihood.particle import Seed, Swarm, as_last, for_each_draw, move, starting_swarm
from epifit.inference.likelihood.segments import Segments, segments_of, starting_compartments
from epifit.problem.data import FitData
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape

_BATCH_SIZE = 20


def simulate_people(problem: Problem, values: Mapping[str, np.ndarray], seed: Seed) -> Solution:
    """Return one path for each draw and region, laid out as `solve_draws` does.

    A path is not `solved` if its start is not valid, or if a rate becomes undefined or negative.
    """
    padded = Solution(*for_each_draw("people", _path, problem, values, seed, batch_size=_BATCH_SIZE))
    return without_padding(padded, len(problem.edges) - 1, [len(s.data.end) for s in problem.streams])


def _path(shape: ModelShape, values: Values, data: FitData, key: Array) -> Solution:
    totals = infection_totals(shape.structure)
    process, segments = JumpProcess(shape.vector_field(*totals)), segments_of(shape, values, data)
    # These counters have no delay, and come before those of the streams.
    added = np.array(process.counters[: len(totals)])
    start, valid = starting_compartments(shape, values, segments)
    start = jnp.insert(start, added[0], jnp.zeros(len(added)))
    keys = jax.random.split(key, shape.segments + 1)
    first = starting_swarm(shape, process, values, start, keys[0], 1)

    def step(swarm: Swarm, row: tuple[Segments, Array]) -> tuple[Swarm, tuple[Swarm, Array, Array]]:
        moved = move(shape, process, values, swarm, *row)[:3]
        return moved[0], moved

    *moved, turns = lax.scan(step, first, (segments, keys[1:]))[1]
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
