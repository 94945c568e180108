"""Each draw solved past the data, under any of several plans.

The parameters in force are worked out in NumPy and handed to the solver as inputs. So the baseline and every
scenario run through one compiled function over the same segments, and equal inputs give equal bits.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from epifit.dynamics.vector_field import SMOOTH_NODES, Accumulator, Change, VectorField
from epifit.inference.likelihood.failures import Failure
from epifit.inference.likelihood.ode import FLOOR, Forward, group, in_batches
from epifit.models import Structure
from epifit.posterior.posterior import Posterior
from epifit.problem.effects import Doses
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream
from epifit.problem.timeline import SAME_TIME
from epifit.projection.compiled import for_each_draw
from epifit.projection.interventions import BASELINE, Conditions, Scenario, in_force
from epifit.projection.periods import continued


class Run(NamedTuple):
    """One region under one plan; everything leads with a draw axis.

    `expected` is by stream and period. `start` is the state when the fit begins. `states` and their
    `undosed` parts are at each of the projector's `marks`, and `totals` are by outcome, from each mark to the
    end. `stop` is where the solver gave up, as in a `Solution`.
    """

    expected: dict[str, np.ndarray]
    start: np.ndarray
    states: np.ndarray
    undosed: np.ndarray
    totals: dict[str, np.ndarray]
    solved: np.ndarray
    stop: np.ndarray


class Drive(NamedTuple):
    """`now` broadcasts to (draw, segment x node), and `levels` are (draw, segment, node)."""

    now: Conditions
    scalars: dict[str, np.ndarray]
    levels: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Projector:
    """Solves from the start of the fit, which refills the stages of any delay, to `until`."""

    posterior: Posterior
    until: float
    wander: bool = True
    plans: tuple[Scenario, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.posterior.problem

    @cached_property
    def marks(self) -> np.ndarray:
        """The end of the data, and the times at which a plan starts or stops something."""
        times = [self.problem.end, *(time for plan in self.plans for time in plan.breaks)]
        return np.unique(np.minimum(times, self.until))

    def mark(self, time: float) -> int:
        return int(np.argmin(np.abs(self.marks - time)))

    @cached_property
    def streams(self) -> list[Stream]:
        """The streams over their periods after the first mark, or after their own end."""
        return [continued(self.problem, stream, self.marks[0], self.until) for stream in self.problem.streams]

    @cached_property
    def _forward(self) -> Forward:
        problem = self.problem
        breaks = np.concatenate([self.marks, *(stream.data.edges for stream in self.streams)])
        # The user's own limit on steps is for the length of the data.
        longer = (
            (self.until - problem.start) / (problem.end - problem.start)
            if problem.spec.solver.max_steps
            else 1
        )
        return Forward(replace(problem, end=self.until), breaks=breaks, headroom=6 * math.ceil(longer))

    @property
    def edges(self) -> np.ndarray:
        return self._forward.edges

    def edge(self, times: Any) -> Any:
        """The index of the edge at each time."""
        return np.searchsorted(self.edges, np.asarray(times) - 11 * SAME_TIME)

    @cached_property
    def values(self) -> dict[str, dict[str, np.ndarray]]:
        """Each region's draws and constants, with trends carried on if they `wander`."""
        found = {}
        for index, (region, part) in enumerate(self.posterior.parts.items()):
            values = {
                name: np.asarray(value)
                for name, value in (part.problem.constants | dict(part.values)).items()
            }
            for number, trend in enumerate(part.problem.trends if self.wander else ()):
                own = index if f"{trend.name}_knots" in self.problem.regional else 0
                values |= trend.extend(
                    values, self.until, np.random.default_rng([part.seed, 70, number, own])
                )
            found[region] = values
        return found

    @cached_property
    def _outcomes(self) -> dict[str, Accumulator]:
        structure = self.problem.structure
        counters = {"infections": Accumulator((*(flow.name for flow in structure.infections), "imports"))}
        if deaths := tuple(flow.name for flow in structure.disease_deaths):
            counters["deaths"] = Accumulator(deaths)
        return counters | {f"reported_{s.name}": s.counter for s in self.problem.streams if s.counter}

    @cached_property
    def system(self) -> VectorField:
        """The model with each parameter that moves as an input of its own, and then any doses."""
        problem, structure = self.problem, self.problem.structure
        varying = VectorField(structure, problem.variables, tuple(group(problem.effects))).varying
        varying = varying.union(*(plan.moved(structure) for plan in self.plans))
        names = [name for name in (*structure.parameters, "imports") if name in varying]
        variables = {name: replace(variable, at_most=None) for name, variable in problem.variables.items()}
        counters = list(self._outcomes.values())
        if structure.file.vaccination_rate and self.plans:
            counters.append(Accumulator(_routine_vaccinations(structure), routine=True))
        changes = [Change("set", (name,)) for name in names]
        campaigns = any(one.doses for plan in self.plans for one in plan.alterations)
        if campaigns or any(isinstance(effect, Doses) for effect in problem.effects):
            changes.append(Change("doses"))
        repeated = problem.inputs.repeated_doses
        return VectorField(structure, variables, tuple(changes), tuple(counters), repeated_doses=repeated)

    @cached_property
    def zeros(self) -> dict[str, float]:
        """Parameters known to be 0, whose flows need not be compiled unless an input moves them."""
        names = (*self.problem.structure.parameters, "imports")
        return {name: 0.0 for name in names if self.problem.constants.get(name) == 0}

    @cached_property
    def key(self) -> str:
        """All that tells one compiled `system` from another."""
        system = self.system
        parts = system.changes, system.counters, system.repeated_doses, list(self.zeros)
        return f"{system.structure.text} {parts}"

    @cached_property
    def _nodes(self) -> np.ndarray:
        """Where a segment's conditions are needed: its middle, after those of a cubic if any is smooth."""
        smooth = any(effect.smooth for effect in self.problem.effects)
        return np.append(SMOOTH_NODES if smooth else [], 0.5)

    def drive(self, region: str, plan: Scenario, rows: np.ndarray, edges: np.ndarray) -> Drive:
        """The inputs of `system` for these draws, over the segments between `edges`."""
        problem = self.posterior.parts[region].problem
        values = self._draws(region, rows)
        widths = np.diff(edges)[:, None]
        # Kept off the edges, where inputs jump.
        margin = np.minimum(widths / 4, 20 * SAME_TIME)
        times = edges[:-1, None] + np.clip(widths * self._nodes, margin, widths - margin)
        now, doses = in_force(problem, values, times.ravel(), plan, region, rows)
        levels = [
            self._by_node(now[change.targets[0]] if change.targets else doses, len(rows), len(widths))
            for change in self.system.changes
        ]
        levels = [
            level[..., :-1] if change.targets and len(self._nodes) > 1 else level[..., -1:]
            for change, level in zip(self.system.changes, levels, strict=True)
        ]
        delays = [counter.delay for counter in self.system.counters if counter.delay]
        names = (*problem.structure.parameters, *problem.structure.initials, "population", "imports", *delays)
        scalars = {name: np.full(len(rows), values[name], float) for name in names if name not in self.zeros}
        return Drive(now, scalars, levels)

    def _by_node(self, value: np.ndarray, draws: int, segments: int) -> np.ndarray:
        return np.broadcast_to(value, (draws, segments * len(self._nodes))).reshape(draws, segments, -1)

    def _solve(self, draw: Any, widths: Any) -> Any:
        values, structure = draw[0] | self.zeros, self.problem.structure
        y0 = jnp.stack([values[name] for name in structure.initials])
        valid = jnp.all(y0 >= 0)
        if self.problem.spec.equilibrium_start:
            y0, valid = self.system.equilibrium(values, y0)
        path = self.system.solve(values, y0, draw[1], widths, self._forward.solver)
        states = jnp.concatenate([y0[None, :], path.states])
        undosed = jnp.concatenate([self.system.undosed_at_start(y0)[None, :], path.undosed])
        return states, undosed, path.totals, path.solved & valid, path.stop

    def run(self, region: str, plan: Scenario = BASELINE) -> Run:
        """Solve every draw of one region. `plan` is the baseline or one of `plans`."""
        widths = np.diff(self.edges)
        key = f"{self.key} {self._forward.solver} {self.problem.spec.equilibrium_start}"
        after = (np.arange(len(widths))[:, None] >= self.edge(self.marks)).astype(float)

        def batch(rows: np.ndarray) -> Run:
            drive = self.drive(region, plan, rows, self.edges)
            states, undosed, counted, solved, stop = for_each_draw(key, self._solve, drive[1:], widths)
            totals = dict(zip((*self._outcomes, "doses"), np.moveaxis(counted, -1, 0), strict=False))
            if "doses" in totals and self.system.changes[-1].kind == "doses":
                totals["doses"] = totals["doses"] + drive.levels[-1][..., 0] * widths
            expected = {}
            for stream in self.streams:
                if stream.state:
                    amount = self._read(stream, drive.now, states)
                else:
                    name = f"reported_{stream.name}"
                    scale = self._by_node(drive.now[stream.scale], len(rows), len(widths))[..., -1]
                    totals[name] = totals[name] * scale
                    amount = totals[name] @ self._periods[stream.name]
                expected[stream.name] = self._reported(stream, amount, self.values[region], rows)
            sums = {name: total @ after for name, total in totals.items()}
            return Run(
                expected,
                states[:, 0],
                states[:, self.edge(self.marks)],
                undosed[:, self.edge(self.marks)],
                sums,
                solved & _finite(expected.values()),
                stop,
            )

        return in_batches(batch, np.arange(self.posterior.size))

    def failures(self, region: str, plan: Scenario, rows: np.ndarray, stops: np.ndarray) -> Iterator[Failure]:
        """Yield a failure for each of the draws `rows`, which ended at `stops`."""
        problem = self.posterior.parts[region].problem
        where = f" in {region}" * bool(region) + f" under the scenario {plan.name!r}" * (plan is not BASELINE)
        for row, stop in zip(rows[:, None], stops, strict=True):

            def conditions(times: np.ndarray, row: np.ndarray = row) -> Conditions:
                return in_force(problem, self._draws(region, row), times, plan, region, row)[0]

            yield Failure(problem, conditions, stop, self.system.varying, where)

    def unsolved(self, runs: Mapping[str, Run], plan: Scenario = BASELINE) -> Iterator[Failure]:
        """Yield the failures in each region's run."""
        for region, run in runs.items():
            yield from self.failures(region, plan, np.flatnonzero(~run.solved), run.stop[~run.solved])

    def _draws(self, region: str, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: value[rows] if value.ndim else value for name, value in self.values[region].items()}

    @cached_property
    def _periods(self) -> dict[str, Any]:
        """For each stream, the matrix that sums segments into periods."""
        found = {}
        for stream in self.streams:
            period = (
                stream.data.period_of((self.edges[1:] + self.edges[:-1]) / 2) if len(stream.data.end) else -1
            )
            period = np.broadcast_to(period, len(self.edges) - 1)
            inside = np.flatnonzero(period >= 0)
            shape = len(period), len(stream.data.end)
            found[stream.name] = sparse.csr_array((np.ones(len(inside)), (inside, period[inside])), shape)
        return found

    @np.errstate(all="ignore")
    def _read(self, stream: Stream, now: Conditions, states: np.ndarray) -> np.ndarray:
        """A stream's state, times its scale, at the end of each period."""
        assert stream.state is not None
        ends, node = self.edge(stream.data.end), max(len(self._nodes) - 2, 0)
        here = dict(zip(self.problem.structure.states, np.moveaxis(states[:, ends], -1, 0), strict=True))
        for name in (stream.state.names | {stream.scale}) - here.keys():
            here[name] = self._by_node(now[name], len(states), len(self.edges) - 1)[:, ends - 1, node]
        return stream.state(here) * here[stream.scale]

    def _reported(
        self, stream: Stream, mean: np.ndarray, values: Mapping[str, Any], rows: np.ndarray
    ) -> np.ndarray:
        if stream.table.day_of_week:
            origin = self.problem.clock.origin
            weekday = (np.round(stream.data.start).astype(int) + (origin.weekday() if origin else 0)) % 7
            mean = mean * values[stream.variable("weekday_effects")][rows][:, weekday]
        return np.clip(mean, FLOOR, np.inf if stream.trials is None else 1.0)


def _finite(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.all([np.isfinite(array).all(axis=1) for array in arrays], axis=0)


def _routine_vaccinations(structure: Structure) -> tuple[str, ...]:
    """Return the names of the flows that add up to the people vaccinated.

    A flow into a state that only counts vaccinations would count them twice, and so would the two halves of
    a vaccination that is written as one flow out of a state and another into the next.
    """
    flows, hosts = structure.vaccination_flows, structure.hosts
    arriving = tuple(flow.name for flow in flows if flow.target in hosts)
    return arriving or tuple(flow.name for flow in flows if flow.source in hosts)
