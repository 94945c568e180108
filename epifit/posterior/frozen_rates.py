"""The conditions that an analysis holds fixed, when rates vary in time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifit.analysis import Analysis, analyse_values
from epifit.analysis.seasons import PHASES
from epifit.dynamics.doses import FirstDoses, repeated_dose_rate
from epifit.errors import InputError
from epifit.inference.likelihood.ode import Solution, conditions
from epifit.problem.effects import Doses, Effect, Season, Values
from epifit.problem.problem import Problem
from epifit.problem.schema import AnalysisConfig
from epifit.problem.timeline import SAME_TIME, segment_edges


@dataclass(frozen=True)
class FrozenRates:
    """`values` are means over the cycle where `seasonal` has a (draw, phase) array."""

    values: dict[str, Any]
    seasonal: dict[str, np.ndarray]
    cycle: float
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Phase(Effect):
    """A season that stands still at `time`."""

    season: Season
    time: float

    def level(self, values: Values, t: np.ndarray, region: Any, before: Any, xp: Any) -> Any:
        return before * self.season.level(values, np.array([[self.time]]), region, 1.0, xp)


def reference_period(problem: Problem, table: AnalysisConfig) -> tuple[float, float, str]:
    """The stretch of time whose conditions are held, which may be an instant, and its description."""
    clock = problem.clock
    if table.at is not None and table.window is not None:
        raise InputError("The analysis has both a date and a window. Give one.")
    first = last = problem.end
    words = f"at the end of the data ({clock.label(last, end_of_day=True)})"
    if table.at is not None:
        first = last = clock.time(table.at, "The analysis date", end_of_day=True)
        words = f"on {clock.label(last, end_of_day=True)}"
    elif table.window is not None:
        first = clock.time(table.window[0], "The window's start")
        last = clock.time(table.window[1], "The window's end", end_of_day=True)
        if first >= last:
            raise InputError("The analysis window ends before it starts. Put the earlier day first.")
        words = f"on average from {clock.label(first)} to {clock.label(last, end_of_day=True)}"
    if first < problem.start - SAME_TIME or last > problem.end + SAME_TIME or last <= problem.start:
        raise InputError(
            f"The analysis asks for conditions {words}, outside the fit ({clock.label(problem.start)} to "
            f"{clock.label(problem.end, end_of_day=True)}). Choose days within it."
        )
    return first, last, words


def freeze_rates(
    problem: Problem,
    draws: Mapping[str, np.ndarray],
    table: AnalysisConfig,
    state: np.ndarray | None = None,
    undosed: np.ndarray | None = None,
) -> FrozenRates:
    """Return each scalar of one region under the chosen conditions.

    `state` and `undosed` are those of `reference_state`, and are needed only for `routine_doses`.
    """
    first, last, words = reference_period(problem, table)
    values = {**problem.constants, **draws}
    seasons = [effect for effect in problem.effects if isinstance(effect, Season)]
    doses = [effect for effect in problem.effects if isinstance(effect, Doses)]
    lasting = [effect for effect in problem.effects if effect not in seasons + doses]
    times, weights = np.array([last]), np.ones(1)
    if first < last:
        edges = segment_edges(first, last, [effect.breaks for effect in problem.effects], (last - first) / 50)
        times, weights = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (last - first)

    def mean(now: Mapping[str, np.ndarray], weights: np.ndarray) -> dict[str, Any]:
        return {
            name: value[..., 0] if value.shape[-1] == 1 else value @ weights for name, value in now.items()
        }

    system, now, _ = conditions(problem, values, times, lasting)
    held, notes = mean(now, weights), []
    if moved := [name for name in problem.structure.parameters if name in system.varying]:
        notes.append(
            f"Rates vary in time. The analysis holds {', '.join(moved)} for ever as {words}; "
            "it does not say what happens if they move again."
        )
    routine: dict[str, np.ndarray] = {}
    if doses:
        if table.routine_doses:
            assert state is not None and undosed is not None
            daily = conditions(problem, values, times, doses)[2][0] @ weights
            routine[str(problem.structure.file.vaccination_rate)] = _dose_rate(problem, daily, state, undosed)
            notes.append(f"Vaccination is taken to go on for ever at the rate per head of the doses {words}.")
        else:
            notes.append(
                "The doses are a campaign, not routine vaccination: their protection passes with the people "
                "who had them, so R(φ) and the regimes leave them out."
            )
    seasonal, cycle = {}, 0.0
    if seasons:
        cycle, count = seasons[0].period, PHASES * max(season.harmonics for season in seasons)
        # Each phase acts together with the other effects: a season in R0 sets beta afresh, trend and all.
        phases = []
        for t in last + cycle * (np.arange(count) + 0.5) / count:
            still = [_Phase(season.name, season.targets, season, t) for season in seasons]
            phases.append(mean(conditions(problem, values, times, [*lasting, *still])[1], weights))
        now = {name: np.stack([phase[name] for phase in phases], axis=-1) for name in held}
        now = {name: x[..., :1] if np.all(x == x[..., :1]) else x for name, x in now.items()}
        held, shape = mean(now, np.full(count, 1 / count)), (len(next(iter(draws.values()))), count)
        varying = [name for name in problem.structure.parameters if now[name].shape[-1] > 1]
        seasonal = {name: np.broadcast_to(now[name], shape) for name in varying}
        if seasonal:
            notes.append(
                "Under seasons, R0 and R(φ) are the thresholds of the whole cycle, not values on one day."
            )
    for name, extra in routine.items():
        held[name] = held[name] + extra
        if name in seasonal:
            seasonal[name] = seasonal[name] + extra[:, None]
    if np.any(held["imports"] > 0):
        notes.append(
            "With imported infections there is no disease-free state. The analysis is of local transmission, "
            "as if the imports had stopped."
        )
    return FrozenRates(held, seasonal, cycle, tuple(notes))


def _dose_rate(problem: Problem, daily: np.ndarray, state: np.ndarray, undosed: np.ndarray) -> np.ndarray:
    """Return each draw's routine vaccination rate that is equivalent to the `daily` doses."""
    now = problem.constants | dict(zip(problem.structure.states, state.T, strict=True))
    if problem.inputs.repeated_doses:
        return repeated_dose_rate(problem.structure, now, daily, np)
    doses = FirstDoses(problem.structure)
    return doses.equivalent_rate(now | dict(zip(doses.undosed.values(), undosed.T, strict=True)), daily, np)


def reference_state(
    problem: Problem, table: AnalysisConfig, edges: np.ndarray, solution: Solution
) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's states, and their undosed parts, at the edge nearest to the time that is held."""
    nearest = np.argmin(np.abs(edges - reference_period(problem, table)[1]))
    # A draw that could not be solved, as some of the prior's cannot, has only its starting state.
    state, undosed = (
        np.maximum(np.where(solution.solved, path[:, 0, nearest], path[:, 0, 0]), 0)
        for path in (solution.states, solution.undosed)
    )
    return state, undosed


def analyse_frozen(
    problem: Problem,
    draws: Mapping[str, np.ndarray],
    table: AnalysisConfig,
    edges: np.ndarray,
    solution: Solution,
    chains: int = 1,
    prior: Analysis | None = None,
) -> Analysis:
    """Analyse one region's draws. A bistable draw is followed from its state at the nearest of `edges`."""
    state, undosed = reference_state(problem, table, edges, solution)
    held = freeze_rates(problem, draws, table, state, undosed)
    values = dict(held.values)
    if problem.spec.equilibrium_start:
        values |= dict(zip(problem.structure.initials, solution.states[:, 0, 0].T, strict=True))
    return analyse_values(
        problem.structure,
        values,
        chains=chains,
        prior=prior,
        seasonal=held.seasonal or None,
        cycle=held.cycle,
        state=state,
        notes=held.notes,
    )
