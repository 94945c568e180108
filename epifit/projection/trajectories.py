"""Each draw solved past the data, under any of several scenarios.

The parameters at each time are calculated in NumPy and given to the solver as inputs. So the baseline and
each scenario run through one compiled function over the same segments, and equal inputs give equal bits.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
from jax import Array

from epifit.dynamics.strata import ArrayEquations
from epifit.dynamics.vector_field import (
    COUPLING,
    SMOOTH_NODES,
    Accumulator,
    Change,
    VectorField,
    all_infections,
    from_elsewhere,
)
from epifit.inference.compile.batches import DrawFunction, in_batches
from epifit.inference.likelihood.base import Solution
from epifit.inference.likelihood.draws import MORE_STEPS, without_padding
from epifit.inference.likelihood.failures import Failure
from epifit.inference.likelihood.ode import solve_coupled, solve_to_reports
from epifit.models import Structure
from epifit.posterior.posterior import Posterior
from epifit.problem.data import Periods, pad, periods_of
from epifit.problem.effects import Doses
from epifit.problem.parameters_at import ParameterValues, vector_field_of
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape, shape_of, size_class
from epifit.problem.streams import Stream
from epifit.problem.timeline import SAME_TIME
from epifit.projection.by_region import System, stacked, unstacked
from epifit.projection.interventions import BASELINE, Scenario, parameters_under
from epifit.projection.periods import continued


class ProjectedRun(NamedTuple):
    """One region under one scenario. Everything leads with a draw axis.

    `expected` is by stream and period. `start` is the state when the fit begins. `states` and their
    `undosed` parts are at each of the projector's `change_times`, and `totals` are by outcome, from each of
    those times to the end. `stop` is where the solver gave up, as in a `Solution`.

    A run with whole people also has, for each segment after the data, the number `infected` at its end,
    and the numbers `ever_infected`, `imported` and `locally_infected` during it. Its `last` state is laid out
    as a stepper's.
    """

    expected: dict[str, np.ndarray]
    start: np.ndarray
    states: np.ndarray
    undosed: np.ndarray
    totals: dict[str, np.ndarray]
    solved: np.ndarray
    stop: np.ndarray
    infected: np.ndarray | None = None
    ever_infected: np.ndarray | None = None
    imported: np.ndarray | None = None
    locally_infected: np.ndarray | None = None
    last: np.ndarray | None = None


class SolverInputs(NamedTuple):
    """The arguments of `solve_to_reports` for a batch of draws, padded to a size class of segments.

    `levels` are (draw, segment, node). `observed` has the parameters that each stream reads, as (draw,
    segment).
    """

    values: dict[str, np.ndarray]
    levels: list[np.ndarray]
    observed: list[dict[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Projector:
    """Projections to `until`, for a fit without noise.

    Each begins at the start of the fit, so that the stages of any delay are full. The draws before
    `first_draw` are not run. With noise, a scenario takes about half as long if `only` its totals or its
    reports are wanted, and the rest of its run must then not be read.
    """

    posterior: Posterior
    until: float
    random_walk: bool = True
    scenarios: tuple[Scenario, ...] = ()
    first_draw: int = 0
    only: Literal["totals", "reports"] | None = None

    @property
    def rows(self) -> np.ndarray:
        """The draws that are run."""
        return np.arange(self.first_draw, self.posterior.size)

    @property
    def problem(self) -> Problem:
        return self.posterior.problem

    @property
    def systems(self) -> list[System]:
        """All regions together if they are coupled, and otherwise each on its own."""
        regions = tuple(self.posterior.parts)
        return [regions] if self.problem.coupled else [(region,) for region in regions]

    @cached_property
    def change_times(self) -> np.ndarray:
        """The end of the data, and the times at which a scenario starts or stops something."""
        times = [self.problem.end, *(time for scenario in self.scenarios for time in scenario.breaks)]
        return np.unique(np.minimum(times, self.until))

    def change_index(self, time: float) -> int:
        """Return the index of the nearest of `change_times`."""
        return int(np.argmin(np.abs(self.change_times - time)))

    @cached_property
    def streams(self) -> list[Stream]:
        """The streams over their periods after the first of `change_times`, or after their own end."""
        return [
            continued(self.problem, stream, self.change_times[0], self.until)
            for stream in self.problem.streams
        ]

    @cached_property
    def edges(self) -> np.ndarray:
        """The edges of the solver's segments, from the start of the fit to `until`."""
        return self.problem.edges_until(
            self.until, self.change_times, *(stream.data.edges for stream in self.streams)
        )

    @cached_property
    def shape(self) -> ModelShape:
        """The shape of the problem over `edges`. It has no effects, as the parameters are inputs here."""
        problem = self.problem
        # The user's own limit on steps is for the length of the data.
        longer = (self.until - problem.start) / (problem.end - problem.start)
        factor = MORE_STEPS * (math.ceil(longer) if problem.spec.solver.max_steps else 1)
        return replace(shape_of(problem, self.edges), effects=(), regions=0, regional=()).with_more_steps(
            factor
        )

    def edge(self, times: np.ndarray | float) -> np.ndarray:
        """Return the index of the edge at each time."""
        return np.asarray(np.searchsorted(self.edges, np.asarray(times) - 11 * SAME_TIME))

    @cached_property
    def values(self) -> dict[str, dict[str, np.ndarray]]:
        """Each region's draws and constants, with the trends continued if there is a `random_walk`."""
        found = {}
        for index, (region, part) in enumerate(self.posterior.parts.items()):
            values = {
                name: np.asarray(value)
                for name, value in (part.problem.constants | dict(part.values)).items()
            }
            for number, trend in enumerate(part.problem.trends if self.random_walk else ()):
                own = index if trend.knots_name in self.problem.regional else 0
                values |= trend.extend(
                    values, self.until, np.random.default_rng([part.seed, 70, number, own])
                )
            found[region] = values
        return found

    @property
    def outcomes(self) -> dict[str, Accumulator]:
        """The totals to keep, besides the reports of each stream."""
        structure = self.problem.structure
        outcomes = {"infections": all_infections(structure)}
        if deaths := tuple(flow.name for flow in structure.disease_deaths):
            outcomes["deaths"] = Accumulator(deaths)
        if structure.file.vaccination_rate and self.scenarios:
            outcomes["doses"] = Accumulator(_routine_vaccinations(structure), routine=True)
        return outcomes

    @cached_property
    def _varying(self) -> frozenset[str]:
        """The variables that vary in time in the fit."""
        return vector_field_of(self.problem).varying

    @property
    def _parameters(self) -> tuple[str, ...]:
        """The names of all that the rates read, apart from the states and the population."""
        return (*self.problem.structure.parameters, "imports", *[COUPLING] * self.problem.coupled)

    @cached_property
    def field(self) -> VectorField:
        """The equations, with each time-varying parameter as an input of its own.

        With noise, any forces of infection from other regions follow. Any doses come last.
        """
        problem, structure = self.problem, self.problem.structure
        varying = self._varying.union(
            *(scenario.changed_parameters(structure) for scenario in self.scenarios)
        )
        changes = [Change("set", (name,)) for name in self._parameters if name in varying]
        changes += from_elsewhere(structure) if problem.coupled and problem.noise else ()
        interventions = [one for scenario in self.scenarios for one in scenario.interventions]
        groups = {group for one in interventions for _, group in one.doses}
        if None in groups or any(isinstance(effect, Doses) for effect in problem.effects):
            changes.append(Change("doses"))
        changes += [Change("doses", index=group) for group in sorted(g for g in groups if g is not None)]
        # The inputs already keep each parameter below the one that bounds it.
        variables = {name: replace(variable, at_most=None) for name, variable in self.shape.variables.items()}
        field = self.shape.vector_field(*self.outcomes.values())
        return replace(field, variables=variables, changes=tuple(changes))

    @property
    def key(self) -> str:
        """All that compiled code may read of `shape` and `field`."""
        return f"{self.shape.key} {self.field.changes} {self.field.accumulators}"

    @cached_property
    def _nodes(self) -> np.ndarray:
        """Where a segment's parameters are needed: its middle, after those of a cubic if any is smooth."""
        smooth = any(effect.shape.smooth for effect in self.problem.effects)
        return np.append(SMOOTH_NODES if smooth else [], 0.5)

    def parameters(
        self, region: str, scenario: Scenario, rows: np.ndarray, times: np.ndarray
    ) -> ParameterValues:
        """Return the parameters and the doses of the draws `rows`, as (draw, time)."""
        problem = self.posterior.parts[region].problem
        return parameters_under(problem, self.draws(region, rows), times, scenario, region, rows)

    def inputs(self, region: str, scenario: Scenario, rows: np.ndarray, edges: np.ndarray) -> SolverInputs:
        """Return what the solver needs for the draws `rows`, over the segments between `edges`."""
        problem, values = self.posterior.parts[region].problem, self.draws(region, rows)
        widths, size = np.diff(edges)[:, None], size_class(len(edges) - 1)
        # The times are kept off the edges, where inputs jump.
        margin = np.minimum(widths / 4, 20 * SAME_TIME)
        times = edges[:-1, None] + np.clip(widths * self._nodes, margin, widths - margin)
        params, doses = self.parameters(region, scenario, rows, times.ravel())

        def at_nodes(value: np.ndarray, nodes: slice | int) -> np.ndarray:
            by_node = np.broadcast_to(value, (len(rows), times.size)).reshape(len(rows), *times.shape)
            return pad(by_node[..., nodes], size, axis=1, repeat=True)

        def level(change: Change) -> np.ndarray:
            if change.targets:
                return at_nodes(params[change.targets[0]], slice(end + 1))
            if change.kind == "elsewhere":
                # These follow from the other regions' states, as each segment is reached.
                return np.zeros((len(rows), size, 1))
            given = doses if change.index is None else scenario.doses(region, change.index, times.ravel())
            return at_nodes(given, slice(middle, None))

        middle, end = -1, max(len(self._nodes) - 2, 0)
        levels = list(map(level, self.field.changes))
        observed = []
        for stream in self.shape.streams:
            read = (stream.state.names if stream.state else set()) - problem.structure.states.keys()
            node = end if stream.state else middle
            observed.append({name: at_nodes(params[name], node) for name in (*read, stream.scale)})
        delays = [accumulator.delay for accumulator in self.field.accumulators if accumulator.delay]
        names = (*self._parameters, *problem.structure.initials, "population", *delays)
        own = {
            name: np.full(len(rows), values[name], float) for name in names if name not in self.shape.literals
        }
        weekdays = (stream.variable("weekday_effects") for stream in self.shape.streams if stream.day_of_week)
        return SolverInputs(own | {name: values[name] for name in weekdays}, levels, observed)

    def run(self, region: str, scenario: Scenario = BASELINE) -> ProjectedRun:
        """Return one region's part of `runs`."""
        return self.runs(scenario)[region]

    def runs(self, scenario: Scenario = BASELINE) -> dict[str, ProjectedRun]:
        """Return every draw of each region, solved under the baseline or one of `scenarios`."""
        found: dict[str, ProjectedRun] = {}
        for regions in self.systems:
            found |= in_batches(partial(self._solved_batch, regions, scenario), self.rows)
        return {region: found[region] for region in self.posterior.parts}

    @cached_property
    def _padded(self) -> tuple[np.ndarray, list[Periods]]:
        """The widths of the segments and each stream's periods, as the solver takes them."""
        size, clock = self.shape.segments, self.problem.clock
        return pad(np.diff(self.edges), size), [periods_of(s, clock, self.edges, size) for s in self.streams]

    def _solved_batch(self, regions: System, scenario: Scenario, rows: np.ndarray) -> dict[str, ProjectedRun]:
        inputs = {region: self.inputs(region, scenario, rows, self.edges) for region in regions}
        weights = self.problem.inputs.coupling
        make = partial(_solver if weights is None else _coupled_solver, self.shape, self.field)
        solve = DrawFunction(f"projection {self.key}", make, scalar_loops=False)
        if weights is None:
            solutions = {region: solve(len(rows), own, *self._padded) for region, own in inputs.items()}
        else:
            together = solve(len(rows), stacked(list(inputs.values())), *self._padded, weights)
            solutions = unstacked(together, regions)
        return {region: self._run_of(inputs[region], Solution(*own)) for region, own in solutions.items()}

    def _run_of(self, inputs: SolverInputs, padded: Solution) -> ProjectedRun:
        widths, at_changes = np.diff(self.edges), self.edge(self.change_times)
        after_change = (np.arange(len(widths))[:, None] >= at_changes).astype(float)
        reported = [f"reported_{stream.name}" for stream in self.shape.streams if stream.accumulator]
        solution = without_padding(padded, len(widths), [len(s.data.end) for s in self.streams])
        totals = dict(zip((*self.outcomes, *reported), np.moveaxis(solution.totals, -1, 0), strict=True))
        totals = self._with_campaigns(totals, inputs, widths)
        return ProjectedRun(
            {stream.name: mean for stream, mean in zip(self.streams, solution.expected, strict=True)},
            solution.states[:, 0],
            solution.states[:, at_changes],
            solution.undosed[:, at_changes],
            {name: total @ after_change for name, total in totals.items()},
            solution.solved & _finite(solution.expected),
            solution.stop,
        )

    def states_at_end(self) -> dict[str, np.ndarray]:
        """Return each region's states at the end of the data, then their undosed parts and any delay stages.

        The stages are NaN if they are not known, and the states are NaN in a draw that was not solved.
        """
        at, found = self.change_index(self.problem.end), {}
        stages = sum(one.stages for one in self.field.accumulators if one.delay)
        for region, run in self.runs().items():
            state = np.c_[run.states[:, at], run.undosed[:, at], np.full((len(self.rows), stages), np.nan)]
            found[region] = np.where(run.solved[:, None], state, np.nan)
        return found

    def bands(self, stream: Stream) -> list[Stream]:
        """Return the age bands whose counts add up to those of one of `streams`, period by period, if any."""
        bands = [one for one in self.streams if one.band and one.family == stream.name and one.trials is None]
        alike = all(np.array_equal(one.data.edges, stream.data.edges) for one in bands)
        return bands if alike else []

    def weekday_effects(self, region: str, rows: np.ndarray, stream: Stream) -> np.ndarray:
        """Return the factor on each of a stream's expected reports, as (draw, period)."""
        count = len(stream.data.end)
        if not stream.shape.day_of_week:
            return np.ones((1, count))
        weekday = periods_of(stream, self.problem.clock, self.edges, len(self.edges)).weekday[:count]
        return self.draws(region, rows)[stream.variable("weekday_effects")] @ weekday.T

    def _with_campaigns(
        self, totals: dict[str, np.ndarray], inputs: SolverInputs, widths: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return each segment's `totals`, with the doses of campaigns added to the routine ones."""
        pairs = zip(self.field.changes, inputs.levels, strict=True)
        daily = [level[:, : len(widths), 0] for change, level in pairs if change.kind == "doses"]
        if "doses" not in totals or not daily:
            return totals
        return totals | {"doses": totals["doses"] + sum(daily) * widths}

    def failures(
        self, region: str, scenario: Scenario, rows: np.ndarray, stops: np.ndarray
    ) -> Iterator[Failure]:
        """Yield a failure for each of the draws `rows`, which ended at `stops`."""
        problem = self.posterior.parts[region].problem
        where = f" in {region}" * bool(region) + f" under the scenario {scenario.name!r}" * (
            scenario is not BASELINE
        )
        for row, stop in zip(rows[:, None], stops, strict=True):

            def values_at(times: np.ndarray, row: np.ndarray = row) -> dict[str, np.ndarray]:
                return self.parameters(region, scenario, row, times).values

            yield Failure(problem, values_at, stop, self.field.varying, where)

    def unsolved(self, runs: Mapping[str, ProjectedRun], scenario: Scenario = BASELINE) -> Iterator[Failure]:
        """Yield the failures in each region's run."""
        for region, run in runs.items():
            yield from self.failures(region, scenario, self.rows[~run.solved], run.stop[~run.solved])

    def draws(self, region: str, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return one region's `values` in the draws `rows`."""
        return {name: value[rows] if value.ndim else value for name, value in self.values[region].items()}


def _solver(shape: ModelShape, field: VectorField) -> Callable[..., Solution]:
    """Return the function that solves one draw. It has no access to the problem's numbers."""

    def solve(inputs: SolverInputs, widths: Array, periods: list[Periods]) -> Solution:
        values = {**shape.literals, **inputs.values}
        return solve_to_reports(shape, field, values, inputs.levels, inputs.observed, widths, periods)

    return solve


def _coupled_solver(shape: ModelShape, field: VectorField) -> Callable[..., Solution]:
    """Return the same for coupled regions. A draw's inputs and its solution lead with a region axis."""

    def solve(inputs: SolverInputs, widths: Array, periods: list[Periods], weights: Array) -> Solution:
        return solve_coupled(shape, ArrayEquations(field, weights), *inputs, widths, periods)

    return solve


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
