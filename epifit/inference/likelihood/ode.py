"""From one set of values to trajectories and expected counts, in JAX."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epifit.dynamics.jax_config import jit
from epifit.dynamics.solver import Solver
from epifit.dynamics.vector_field import FORCED_OFFSET, SMOOTH_NODES, Accumulator, Change, VectorField
from epifit.inference.compile import cache
from epifit.inference.reparam.linear_response import response
from epifit.problem.effects import Effect, Season, Trend, Values
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream
from epifit.problem.timeline import segment_edges

# An expected count of exactly 0 would make any reported case impossible, with no gradient to lead away.
FLOOR = 1e-10
BATCH = 100


class Solution(NamedTuple):
    """`states` is (edge, state), `totals` (segment, extra counter), and `expected` by stream and period.

    For a survey, `expected` is the chance that a test is positive. `undosed` is (edge, eligible state), with
    no states in a fit without doses. Without `solved` the rest means nothing, except `stop`: the days that
    were solved, followed by the states then.
    """

    expected: Any
    states: Any
    totals: Any
    solved: Any
    steps: Any
    undosed: Any
    stop: Any


def group(effects: Sequence[Effect]) -> dict[Change, list[Effect]]:
    """Effects that act on the same names share one level."""
    groups: dict[Change, list[Effect]] = {}
    for effect in effects:
        groups.setdefault(Change(effect.kind, effect.targets), []).append(effect)
    return groups


def level(
    change: Change, effects: Sequence[Effect], values: Values, t: np.ndarray, region: Any, xp: Any
) -> Any:
    """The level of a change at times (segment, node)."""
    if change.kind == "set":
        result = xp.asarray(values[change.targets[0]])[..., None, None]
    else:
        result = float(change.kind == "scale")
    for effect in effects:
        result = effect.level(values, t, region, result, xp)
    return result


def conditions(
    problem: Problem, values: Values, times: np.ndarray, effects: Sequence[Effect] | None = None
) -> tuple[VectorField, dict[str, Any], list[Any]]:
    """For draws of one region: the system, every scalar at `times` as (..., time), and the changes' levels.

    A time on a jump gets the value before it.
    """
    groups = group(problem.effects if effects is None else effects)
    system = VectorField(problem.structure, problem.variables, tuple(groups))
    t = np.asarray(times, float)[:, None] - 1e-9
    levels = [level(change, members, values, t, 0, np)[..., 0] for change, members in groups.items()]
    base = {name: np.asarray(value)[..., None] for name, value in values.items() if name in problem.variables}
    with np.errstate(all="ignore"):
        return system, system.conditions(base, levels), levels


@dataclass(frozen=True, eq=False)
class Forward:
    """`counters` adds flows to total up, `breaks` adds edges, and `headroom` multiplies the most steps."""

    problem: Problem
    counters: tuple[Accumulator, ...] = ()
    breaks: np.ndarray = field(default_factory=lambda: np.zeros(0))
    headroom: int = 1

    @cached_property
    def edges(self) -> np.ndarray:
        """The times between which the solver's inputs are smooth, and at which states are kept."""
        problem, longest = self.problem, np.inf
        for effect in problem.effects:
            # Short enough for a cubic to follow the multiplier closely.
            if isinstance(effect, Trend):
                longest = min(longest, effect.spacing / 2)
            elif isinstance(effect, Season):
                longest = min(longest, effect.period / effect.harmonics / 11)
        breaks = [self.breaks, *(s.data.edges for s in problem.streams), *(e.breaks for e in problem.effects)]
        return segment_edges(problem.start, problem.end, breaks, longest)

    @cached_property
    def solver(self) -> Solver:
        table, span = self.problem.spec.solver, self.problem.end - self.problem.start
        steps = table.max_steps or int(300 + 2 * len(self.edges) + 2 * span)
        return Solver(table.method, table.rtol, table.atol, steps * self.headroom)

    @property
    def _system(self) -> VectorField:
        problem, changes = self.problem, tuple(group(self.problem.effects))
        return VectorField(
            problem.structure, problem.variables, changes, repeated_doses=problem.inputs.repeated_doses
        )

    def region(self, values: Values, index: Any = 0, tighten: Any = 1.0) -> Solution:
        """Solve one region. `values` need not hold the constants; `tighten` multiplies the tolerances."""
        problem, structure = self.problem, self.problem.structure
        values = {**problem.constants, **values}
        counted = [stream for stream in problem.streams if stream.counter]
        counters = (*(stream.counter for stream in counted if stream.counter), *self.counters)
        system = replace(self._system, counters=counters)
        y0, valid = self._start(system, values)
        path = system.solve(
            values, y0, self._levels(values, index), np.diff(self.edges), self.solver, tighten
        )
        solved = path.solved & valid

        expected = []
        for stream in problem.streams:
            nodes = np.array([1 - 1e-9 if stream.state else 0.5])
            now = system.conditions(
                values, [level[:, 0] for level in self._levels(values, index, nodes)], jnp
            )
            if stream.state:
                amount = stream.state(now | dict(zip(structure.states, path.states.T, strict=True)), jnp)
            else:
                amount = path.totals[:, counted.index(stream)]
            expected.append(self._expected(stream, amount * now[stream.scale], values))
        states = jnp.concatenate([y0[None, :], path.states])
        undosed = jnp.concatenate([system.undosed_at_start(y0)[None, :], path.undosed])
        totals = path.totals[:, len(counted) :]
        return Solution(tuple(expected), states, totals, solved, path.steps, undosed, path.stop)

    def forced(
        self, values: Values, index: Any, flows: tuple[str, ...], infections: Array, shapes: np.ndarray
    ) -> tuple[Array, Array, Array]:
        """Each segment's mean log multiplier on `flows` that gives these infections; their `response` to
        `shapes` added to it; and whether it solved.

        `infections` is the logarithm of their daily number, at each segment's `SMOOTH_NODES`.
        """
        problem, widths = self.problem, np.diff(self.edges)
        values = {**problem.constants, **values}
        system = replace(self._system, forced=flows)
        y0, valid = self._start(system, values)
        # Its errors only move the sampler's coordinates, not the posterior.
        rough = replace(self.solver, rtol=3e-4, atol=1e-6)
        path = system.solve(values, y0, [*self._levels(values, index), infections], widths, rough)
        multiplier = jnp.where(path.solved, path.totals[:, 0] / widths - FORCED_OFFSET, 0.0)
        levels = [level[:, 0] for level in self._levels(values, index, np.array([0.5]))]
        middles = (jnp.concatenate([y0[None, :], path.states[:-1]]) + path.states) / 2
        changes = response(system, values, levels, middles, multiplier, widths, shapes)
        return multiplier, changes, path.solved & valid

    def _start(self, system: VectorField, values: Values) -> tuple[Array, Array]:
        y0 = jnp.asarray([values[name] for name in self.problem.structure.initials], float)
        return (
            system.equilibrium(values, y0) if self.problem.spec.equilibrium_start else (y0, jnp.all(y0 >= 0))
        )

    def _levels(self, values: Values, index: Any, nodes: np.ndarray | None = None) -> list[Array]:
        """Each change's level at `nodes` in every segment, or at those that the solver needs."""
        found = []
        for change, effects in group(self.problem.effects).items():
            own = SMOOTH_NODES if any(effect.smooth for effect in effects) else np.array([0.5])
            t = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (own if nodes is None else nodes)
            found.append(jnp.broadcast_to(level(change, effects, values, t, index, jnp), t.shape))
        return found

    def _expected(self, stream: Stream, by_segment: Array, values: Values) -> Array:
        data = stream.data
        period = data.period_of((self.edges[1:] + self.edges[:-1]) / 2)
        segments = np.flatnonzero(period >= 0)
        sizes = np.bincount(period[segments], minlength=len(data.start))
        last = segments[np.cumsum(sizes) - 1]
        back = np.arange(1 if stream.state else sizes.max())
        mean = select(by_segment, np.where(back < sizes[:, None], last[:, None] - back, -1)).sum(axis=1)
        if stream.table.day_of_week:
            first = self.problem.clock.origin.weekday() if self.problem.clock.origin else 0
            weekday = (np.round(data.start).astype(int) + first) % 7
            mean = mean * (np.eye(7)[weekday] @ values[stream.variable("weekday_effects")])
        mean = jnp.maximum(mean, 0.0) + FLOOR
        return jnp.minimum(mean, 1 - FLOOR) if stream.table.likelihood == "binomial" else mean

    def __call__(self, values: Values, tighten: Any = 1.0) -> Solution:
        """Solve every region; each result has a leading region axis, even for a lone one."""
        return self.over_regions(lambda own, index: self.region(own, index, tighten), values)

    def over_regions(self, function: Callable[[Values, Any], Any], values: Values) -> Any:
        """Stack `function(values, index)` of each region."""
        if not self.problem.regions:
            return jax.tree.map(lambda part: part[None], function(values, 0))
        values = {**self.problem.known_by_region, **values}
        own = {name: jnp.asarray(value) for name, value in values.items() if name in self.problem.regional}
        indices = jnp.arange(len(self.problem.regions))
        return lax.map(lambda item: function({**values, **item[0]}, item[1]), (own, indices))

    @cached_property
    def _batch(self) -> Any:
        cache.folder()
        return jit(lambda batch: lax.map(self, batch))

    def draws(self, values: Mapping[str, np.ndarray]) -> Solution:
        """Solve draws, whose values lead with a draw axis; results are NumPy and lead with (draw, region)."""
        values = {name: value for name, value in values.items() if name not in self.problem.constants}
        if not values:
            return jax.tree.map(lambda part: np.asarray(part)[None], jit(lambda: self({}))())
        return in_batches(self._batch, values)


def infection_counters(problem: Problem) -> tuple[Accumulator, Accumulator]:
    """All new infections, imports included; and those by flows that involve a carrier."""
    structure = problem.structure
    new = structure.infections
    by_carriers = tuple(flow.name for flow in new if flow.rate.names & set(structure.carriers))
    return Accumulator((*(flow.name for flow in new), "imports")), Accumulator(by_carriers)


def in_batches(function: Callable[[Any], Any], draws: Any) -> Any:
    """Apply a function of `BATCH` draws to any number of them, so that all share one compilation."""
    count = len(jax.tree.leaves(draws)[0])
    rows = np.minimum(np.arange(-(-count // BATCH) * BATCH), count - 1).reshape(-1, BATCH)

    def apply(row: np.ndarray) -> Any:
        return jax.tree.map(np.asarray, function(jax.tree.map(lambda value: value[row], draws)))

    # The first call may compile, which two threads would do twice.
    first = apply(rows[0])
    with ThreadPoolExecutor(cores()) as pool:
        return jax.tree.map(lambda *part: np.concatenate(part)[:count], first, *pool.map(apply, rows[1:]))


def cores() -> int:
    """How many threads to keep busy: `EPIFIT_THREADS`, or the cores that this process may use."""
    chosen = os.environ.get("EPIFIT_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def select(vector: Array, index: np.ndarray) -> Array:
    """`vector[index]`, and 0 where the index is -1. No element may be taken twice.

    The gradient is then a selection too. JAX's own would be a scatter, which XLA cannot compile into the
    sampler's loop.
    """
    flat = index.ravel()
    if len(flat) and np.array_equal(flat, np.arange(flat[0], flat[0] + len(flat))) and flat[0] >= 0:
        return vector[flat[0] : flat[0] + len(flat)].reshape(index.shape)
    inverse = np.full(len(vector), -1)
    inverse[flat[flat >= 0]] = np.flatnonzero(flat >= 0)

    def take(where: np.ndarray, source: Array) -> Array:
        return jnp.where(where >= 0, source[np.maximum(where, 0)], 0.0)

    chosen = jax.custom_vjp(partial(take, flat))
    chosen.defvjp(lambda source: (take(flat, source), None), lambda _, bar: (take(inverse, bar),))
    return chosen(vector).reshape(index.shape)
