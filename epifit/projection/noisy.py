"""Projections of a fit with noise, which start from each draw's hidden path.

The future is simulated with whole people, and the noise continues at random from its last value. Two such
simulations soon part company however small the change between them, so what a scenario averts is found
otherwise: its equations are solved along the baseline's path, whose chance events it shares (`pairing`). The
same is done along the hidden path for a scenario that changes the past.

Coupled regions are advanced together, one segment at a time. In a batch, each draw then has a row for every
region.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from epifit.dynamics.noise import simulate_noise
from epifit.dynamics.vector_field import Accumulator, imported_infections
from epifit.inference.compile.batches import in_batches
from epifit.inference.likelihood.observation import bounded_mean
from epifit.inference.likelihood.segments import jump_process
from epifit.posterior.posterior import Posterior
from epifit.problem.data import Periods, pad, periods_of
from epifit.problem.parameters_at import ParameterValues, parameters_at, vector_field_of
from epifit.problem.shape import ModelShape, shape_of
from epifit.problem.timeline import SAME_TIME
from epifit.projection.by_region import System, Tree, joined_by_draw, split_by_region
from epifit.projection.interventions import BASELINE, Scenario
from epifit.projection.pairing import Amounts, share_by_group, share_chance, sum_by_group
from epifit.projection.schema import ForecastConfig
from epifit.projection.stepper import Course, State, Stepper
from epifit.projection.trajectories import ProjectedRun, Projector, SolverInputs

# The draws of a batch are simulated together, with vector instructions.
_BATCH_SIZE = 250
# Coupled regions share a batch, which has about this many rows at most.
_MOST_ROWS = 1000
_STEPS_PER_SEGMENT = 2000
# The hidden path has no delay stages before its end, so they are filled over this many mean delays.
_DELAYS_TO_FILL = 8
# Outcomes that are not shown: the people who become infected in any way, such as by relapse, and the imports.
_ARRIVALS, _IMPORTED = "arrivals", "imported"


def projector_of(
    posterior: Posterior, until: float, table: ForecastConfig, scenarios: tuple[Scenario, ...] = ()
) -> Projector:
    """Return the kind of projector that suits the fit."""
    kind = NoisyProjector if posterior.problem.noise else Projector
    return kind(posterior, until, table.trend == "wander", scenarios)


class _Stretch(NamedTuple):
    """A course before or after the end of the data, with the amount of each outcome and stream by segment."""

    course: Course
    amounts: dict[str, Amounts]


@dataclass(frozen=True, eq=False)
class NoisyProjector(Projector):
    """Its `edges` begin at the end of the data, unless something earlier has to be solved again."""

    @cached_property
    def edges(self) -> np.ndarray:
        problem = self.problem
        first = problem.edges[max(int(np.searchsorted(problem.edges, self._earliest + SAME_TIME)) - 1, 0)]
        breaks = problem.edges, self.change_times, *(stream.data.edges for stream in self.streams)
        edges = problem.edges_until(self.until, *breaks)
        return edges[edges > first - 11 * SAME_TIME]

    @property
    def _earliest(self) -> float:
        """The time from which the hidden path is needed."""
        problem = self.problem
        if self._needs_past_vaccinations:
            return problem.start
        starts = (stream.data.start[0] for stream in self.streams if len(stream.data.end))
        first = min([self.change_times[0], *starts])
        names = [
            one.delay for one in self.field.accumulators if one.delay and first < problem.end - SAME_TIME
        ]
        delays = [values[name].max() for values in self.values.values() for name in names]
        return float(first - _DELAYS_TO_FILL * max(delays, default=0.0))

    @property
    def _needs_past_vaccinations(self) -> bool:
        """Whether a campaign has to know who was vaccinated before, though the fit kept no track of it."""
        structure, solution = self.problem.structure, self.posterior.solution
        if not self.field.first_doses or solution.undosed.shape[-1]:
            return False
        rate = str(structure.file.vaccination_rate)
        vaccinated = np.isin(list(structure.states), structure.with_role("vaccinated"))
        # A rate that follows from a coverage of 0 is no constant of the fit, but is 0 in every draw.
        routine = any(np.any(own[rate] != 0) for own in self.values.values()) or rate in self._varying
        return routine or bool(np.any(solution.states[:, :, 0, vaccinated] > 0))

    @cached_property
    def _past(self) -> int:
        """The number of segments before the end of the data."""
        return int(self.edge(self.problem.end))

    @cached_property
    def shape(self) -> ModelShape:
        shape = shape_of(self.problem)
        solver = replace(
            shape.solver, max_steps=max(self.problem.spec.solver.max_steps or 0, _STEPS_PER_SEGMENT)
        )
        return replace(shape, effects=(), regions=0, regional=(), noise=(), segments=1, solver=solver)

    @cached_property
    def _varying(self) -> frozenset[str]:
        return vector_field_of(self.problem.given_noise(self.problem.edges)).varying

    @property
    def outcomes(self) -> dict[str, Accumulator]:
        structure = self.problem.structure
        infected = structure.with_role("infected")
        flows = (
            flow.name for flow in structure.flows if flow.target in infected and flow.source not in infected
        )
        imported = imported_infections(structure)
        return super().outcomes | {_ARRIVALS: Accumulator((*flows, *imported.flows)), _IMPORTED: imported}

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self.key, self.shape, self.field, self.problem.inputs.coupling)

    @cached_property
    def _periods(self) -> list[Periods]:
        return [periods_of(s, self.problem.clock, self.edges, len(self.edges)) for s in self.streams]

    @cached_property
    def _fitted_segments(self) -> np.ndarray:
        """The segment of the fit in which each past segment lies."""
        edges = self.edges[: self._past + 1]
        return np.searchsorted(self.problem.edges[1:-1], (edges[1:] + edges[:-1]) / 2)

    @cached_property
    def _noise_paths(self) -> dict[str, dict[str, np.ndarray]]:
        """Each region's log multipliers over `edges`: those of the hidden path, and then new ones."""
        found: dict[str, dict[str, np.ndarray]] = {}
        widths, noises = np.diff(self.edges[self._past :]), self.problem.noise
        for index, (region, part) in enumerate(self.posterior.parts.items()):
            found[region], values = {}, self.values[region]
            for k, noise in enumerate(noises):
                rng = np.random.default_rng([part.seed, 73, index, k])
                last = part.last_states.states[:, 0, k - len(noises)]
                future = simulate_noise(values[noise.sd], values[noise.memory], widths, last, rng)
                found[region][noise.path] = np.c_[part.solution.noise[:, 0, self._fitted_segments, k], future]
        return found

    @np.errstate(all="ignore")
    def parameters(
        self, region: str, scenario: Scenario, rows: np.ndarray, times: np.ndarray
    ) -> ParameterValues:
        """Return the parameters with the noise acting last, so that a scenario changes long-run levels."""
        problem, values = self.posterior.parts[region].problem, self.draws(region, rows)
        params, doses = super().parameters(region, scenario, rows, times)
        calm = parameters_at(problem, values, times).values if scenario.interventions else params
        paths = {name: path[rows] for name, path in self._noise_paths[region].items()}
        noisy = parameters_at(problem.given_noise(self.edges), values | paths, times).values
        factors = {name: np.where(calm[name] != 0, noisy[name] / calm[name], 1.0) for name in self._varying}
        changed = {
            name: np.minimum(params[name] * factor, problem.variables[name].upper)
            for name, factor in factors.items()
        }
        return ParameterValues(params | changed, doses)

    def runs(self, scenario: Scenario = BASELINE) -> dict[str, ProjectedRun]:
        return {region: self._runs[region][self._compared.index(scenario)] for region in self.posterior.parts}

    @property
    def _compared(self) -> tuple[Scenario, ...]:
        return self.scenarios or (BASELINE,)

    @cached_property
    def _runs(self) -> dict[str, list[ProjectedRun]]:
        """Each region's run under each of `_compared`. All are made together, as they follow the baseline."""
        return self._by_region(self._batch, self.rows)

    def states_at_end(self) -> dict[str, np.ndarray]:
        def batch(regions: System, rows: np.ndarray) -> dict[str, State]:
            return split_by_region(self._pasts(regions, rows)[0].course.states[:, -1], regions)

        return self._by_region(batch, self.rows)

    def _by_region(
        self, batch: Callable[[System, np.ndarray], dict[str, Tree]], rows: np.ndarray
    ) -> dict[str, Tree]:
        """Return what `batch` gives for each region, in all of these `rows`."""
        found: dict[str, Tree] = {}
        for regions in self.systems:
            size = int(np.clip(_MOST_ROWS // len(regions), 1, _BATCH_SIZE))
            found |= in_batches(partial(batch, regions), rows, size)
        return found

    def _inputs(
        self, regions: System, scenario: Scenario, rows: np.ndarray, edges: np.ndarray
    ) -> SolverInputs:
        return joined_by_draw([self.inputs(region, scenario, rows, edges) for region in regions])

    def _with_doses_of(
        self, scenario: Scenario, fitted: SolverInputs, regions: System, edges: np.ndarray
    ) -> SolverInputs:
        """Return the inputs of a scenario that only adds doses, without calculating the parameters again."""
        levels, middles = list(fitted.levels), (edges[1:] + edges[:-1]) / 2
        for index, change in enumerate(self.field.changes):
            if change.kind == "doses":
                daily = np.array([scenario.doses(region, change.index, middles) for region in regions])
                padded = pad(daily, levels[index].shape[1], axis=1, repeat=True)
                levels[index] = (
                    levels[index] + np.tile(padded, (len(levels[index]) // len(regions), 1))[..., None]
                )
        return fitted._replace(levels=levels)

    def _batch(self, regions: System, rows: np.ndarray) -> dict[str, list[ProjectedRun]]:
        stepper, edges = self._stepper, self.edges[self._past :]
        widths, fitted = np.diff(edges), self._inputs(regions, BASELINE, rows, edges)
        future = slice(self._past, len(self.edges) - 1)
        seed = [self.posterior.seed, 72, list(self.posterior.parts).index(regions[0]), rows[0]]
        # These are the baseline's, which comes first.
        simulated: _Stretch | None = None
        solved: _Stretch | None = None
        runs: dict[str, list[ProjectedRun]] = {region: [] for region in regions}
        for scenario, past in zip(self._compared, self._pasts(regions, rows), strict=True):
            rng = np.random.default_rng(seed)
            if any(one.changes or one.without for one in scenario.interventions):
                inputs = self._inputs(regions, scenario, rows, edges)
            else:
                inputs = self._with_doses_of(scenario, fitted, regions, edges)
            words, start = (
                rng.integers(2**32, size=2, dtype=np.uint32),
                stepper.rounded(past.course.states[:, -1], rng),
            )
            if simulated and self.only == "totals":
                people = paired = simulated
            else:
                course = stepper.simulate(inputs, widths, start, words)
                people = paired = self._stretch(inputs, future, course)
            simulated = simulated or people
            if self.scenarios and self.only != "reports":
                course = stepper.solve(
                    inputs, widths, start, simulated.course.states[:, 1:], solved and solved.course
                )
                own = self._stretch(inputs, future, course)
                solved = solved or own
                # The simulation cannot tell routine doses from those of a campaign.
                shared = {
                    name: share_chance(amount, solved.amounts[name], simulated.amounts[name])
                    for name, amount in own.amounts.items()
                    if name != "doses"
                }
                paired = _Stretch(course, own.amounts | shared)
            for region, stretches in split_by_region((past, people, paired), regions).items():
                runs[region].append(self._as_run(region, rows, *stretches))
        return runs

    def _pasts(self, regions: System, rows: np.ndarray) -> list[_Stretch]:
        """Return the past under each of `_compared`. The baseline's passes through the hidden path."""
        path = joined_by_draw([self._hidden_states(region, rows) for region in regions])
        if not self._past:
            return [_Stretch(self._stepper.blank(path[:, 0], 0), {})] * len(self._compared)
        edges = self.edges[: self._past + 1]

        def solve(scenario: Scenario, baseline: Course | None = None) -> _Stretch:
            inputs = self._inputs(regions, scenario, rows, edges)
            course = self._stepper.solve(inputs, np.diff(edges), path[:, 0], path[:, 1:], baseline)
            return self._stretch(inputs, slice(self._past), course)

        base, known = solve(BASELINE), [self._hidden_amounts(region, rows) for region in regions]
        drawn = {name: joined_by_draw([own[name][0] for own in known]) for name in known[0]}
        found = []
        for scenario in self._compared:
            changed = min(scenario.breaks, default=np.inf) < self.problem.end
            own = solve(scenario, base.course) if changed else base
            shared = {
                name: share_by_group(own.amounts[name], base.amounts[name], drawn[name], group)
                for name, (_, group) in known[0].items()
            }
            found.append(_Stretch(own.course, own.amounts | shared))
        return found

    def _hidden_amounts(self, region: str, rows: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return what the hidden path says of each amount, and for which groups of segments."""
        solution, past = self.posterior.parts[region].solution, slice(self._past)
        known = {"infections": (solution.totals[rows, 0, :, 0], self._fitted_segments)}
        for fitted, stream, periods, expected in zip(
            self.problem.streams, self.streams, self._periods, solution.expected, strict=True
        ):
            count = int(np.sum(stream.data.end < fitted.data.end[-1] + SAME_TIME))
            group = np.where(periods.period[past] < count, periods.period[past], -1)
            weekday = self.weekday_effects(region, rows, stream)[:, :count]
            drawn = expected[rows, 0, len(fitted.data.end) - count :] / weekday
            known[f"reported_{stream.name}"] = drawn, group
        return known

    def _hidden_states(self, region: str, rows: np.ndarray) -> State:
        """Return the hidden path as (draw, past edge, part), with NaN for what it does not say."""
        part, stepper = self.posterior.parts[region], self._stepper
        solution, fitted = part.solution, jump_process(shape_of(self.problem))

        def joined(states: np.ndarray, undosed: np.ndarray) -> np.ndarray:
            return np.concatenate([states, undosed if undosed.size else states[..., stepper.owners]], axis=-1)

        path = np.full((len(rows), self._past + 1, stepper.process.counters.start), np.nan)
        own = np.flatnonzero(self.problem.edges > self.edges[0] - 11 * SAME_TIME)
        at = np.ix_(rows, own)
        columns = joined(solution.states[:, 0][at], solution.undosed[:, 0][at])
        path[:, self.edge(self.problem.edges[own]), : stepper.undosed.stop] = columns
        last = part.last_states.states[rows, 0]
        named = np.stack(list(fitted.states(list(last.T)).values()), axis=1)
        waiting = last[:, named.shape[1] : fitted.counters.start]
        path[:, -1] = np.c_[joined(*np.split(named, [stepper.size], axis=1)), waiting]
        usable = solution.solved[rows, 0] & np.isfinite(last).all(axis=1)
        return np.where(usable[:, None, None], np.maximum(path, 0), np.nan)

    def _stretch(self, inputs: SolverInputs, segments: slice, course: Course) -> _Stretch:
        """Return the course with its amounts. A stream has expected reports, before any weekday effect."""
        widths, counted = np.diff(self.edges)[segments], iter(np.moveaxis(course.counted, -1, 0))
        amounts = self._with_campaigns({name: next(counted) for name in self.outcomes}, inputs, widths)
        states = dict(
            zip(self.problem.structure.states, np.moveaxis(course.states[:, 1:], -1, 0), strict=False)
        )
        for stream, padded in zip(self.shape.streams, inputs.observed, strict=True):
            params = {name: value[:, : len(widths)] for name, value in padded.items()}
            with np.errstate(all="ignore"):
                amount = (stream.state(params | states) if stream.state else next(counted)) * params[
                    stream.scale
                ]
            amounts[f"reported_{stream.name}"] = amount
        return _Stretch(course, amounts)

    def _as_run(
        self, region: str, rows: np.ndarray, past: _Stretch, people: _Stretch, paired: _Stretch
    ) -> ProjectedRun:
        """Return the run that has the totals of `paired`, and the other figures of `people`."""
        problem, stepper, at_changes = self.problem, self._stepper, self.edge(self.change_times)
        solution = self.posterior.parts[region].solution

        def whole(future: Mapping[str, Amounts], name: str) -> Amounts:
            return np.c_[past.amounts[name], future[name]] if self._past else future[name]

        expected = {}
        for stream, periods in zip(self.streams, self._periods, strict=True):
            amounts = whole(people.amounts, f"reported_{stream.name}")
            sums = sum_by_group(amounts, periods.period[:-1], len(stream.data.end))
            sums *= self.weekday_effects(region, rows, stream)
            expected[stream.name] = bounded_mean(stream.shape, sums, np)
        hidden = {
            _ARRIVALS,
            _IMPORTED,
            *(f"reported_{stream.name}" for stream in self.streams if stream.state),
        }
        totals = {
            name: np.stack(
                [whole(paired.amounts, name)[:, first:].sum(axis=1) for first in at_changes], axis=1
            )
            for name in paired.amounts
            if name not in hidden
        }
        solved, stop = solution.solved[rows, 0], solution.stop[rows, 0].copy()
        for (course, _), start in ((past, self.edges[0]), (people, problem.end), (paired, problem.end)):
            failing = solved & ~course.finished
            stop[failing] = course.stop[failing]
            stop[failing, 0] += start - problem.start
            solved = solved & course.finished
        states = np.concatenate([past.course.states[:, :-1], people.course.states], axis=1)[:, at_changes]
        is_infected = np.isin(list(problem.structure.states), problem.structure.with_role("infected"))
        infected = people.course.states[..., np.flatnonzero(is_infected)].sum(axis=-1)
        return ProjectedRun(
            expected,
            solution.states[rows, 0, 0],
            states[..., : stepper.size],
            states[..., stepper.undosed],
            totals,
            solved & np.all([np.isfinite(mean).all(axis=1) for mean in expected.values()], axis=0),
            stop,
            infected[:, 1:],
            infected[:, :-1] + people.amounts[_ARRIVALS],
            people.amounts[_IMPORTED],
            local_infections(people),
            people.course.states[:, -1],
        )


def local_infections(stretch: _Stretch) -> Amounts:
    """Return the infections in each segment that are not imports."""
    return stretch.amounts["infections"] - stretch.amounts[_IMPORTED]
