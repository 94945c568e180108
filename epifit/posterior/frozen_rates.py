"""The constant rates that an analysis assumes, when the fitted rates vary in time."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epifit.analysis import Analysis, analyse_values
from epifit.analysis.coupled import analyse_coupled
from epifit.analysis.equations.noise_process import NoiseProcess
from epifit.analysis.noise import after_change, noise_process
from epifit.analysis.seasons import PHASES
from epifit.dynamics.doses import FirstDoses, repeated_dose_rate
from epifit.errors import InputError
from epifit.inference.likelihood.base import Solution
from epifit.problem.effects import Doses, Season, SeasonAt, cycle_phases
from epifit.problem.parameters_at import parameters_at, vector_field_of
from epifit.problem.problem import Problem
from epifit.problem.schema import AnalysisConfig
from epifit.problem.timeline import SAME_TIME, segment_edges

ALONE = (
    "R and the regime are those of this region alone, as if no other region could infect it. The regions are "
    "coupled, so elimination here also depends on the others."
)


@dataclass(frozen=True)
class FrozenRates:
    """Each variable's draws.

    Those in `seasonal`, as (draw, phase), have their mean over a `cycle` in `values`. The `noise` is not
    fixed: its processes multiply those values.
    """

    values: dict[str, np.ndarray]
    seasonal: dict[str, np.ndarray]
    cycle: float
    notes: tuple[str, ...]
    noise: tuple[NoiseProcess, ...]


def reference_period(problem: Problem, table: AnalysisConfig) -> tuple[float, float, str]:
    """Return the first and last time of the period whose rates are fixed, and its description."""
    clock = problem.clock
    if table.at is not None and table.window is not None:
        raise InputError("The analysis has both a date and a window. Remove one of them.")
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


def typical_segment(problem: Problem) -> float:
    """Return the mean length in days of the segment that holds a random moment of the fit."""
    widths = np.diff(problem.edges)
    return float(widths @ widths / widths.sum())


def freeze_rates(
    problem: Problem,
    draws: Mapping[str, np.ndarray],
    table: AnalysisConfig,
    state: np.ndarray | None = None,
    undosed: np.ndarray | None = None,
) -> FrozenRates:
    """Return each scalar variable of one region, fixed at the date or over the window of `table`.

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

    def mean(params: Mapping[str, np.ndarray], weights: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: value[..., 0] if value.shape[-1] == 1 else value @ weights for name, value in params.items()
        }

    frozen, notes = mean(parameters_at(problem, values, times, lasting).values, weights), []
    varying = vector_field_of(problem, lasting).varying
    if moved := [name for name in problem.structure.parameters if name in varying]:
        notes.append(
            f"Rates vary in time. The analysis fixes {', '.join(moved)} as estimated {words}. "
            "It does not say what happens if the rates change again."
        )
    routine: dict[str, np.ndarray] = {}
    if doses:
        if table.routine_doses:
            assert state is not None and undosed is not None
            daily = parameters_at(problem, values, times, doses).doses @ weights
            routine[str(problem.structure.file.vaccination_rate)] = _dose_rate(problem, daily, state, undosed)
            notes.append(f"Vaccination is assumed to continue at the rate per head of the doses {words}.")
        else:
            notes.append(
                "The doses are a campaign, not routine vaccination: their protection is lost as the people "
                "who had them are replaced, so R(φ) and the regimes leave them out."
            )
    seasonal, cycle = {}, 0.0
    if seasons:
        cycle, count = seasons[0].period, PHASES * max(season.frequency for season in seasons)
        # Each phase acts together with the other effects: a season in R0 sets beta afresh, trend and all.
        parts, (middles, shares, firsts) = [], cycle_phases(seasons, last, count)
        for t in middles:
            still = [SeasonAt(season.name, season.targets, season, t) for season in seasons]
            parts.append(mean(parameters_at(problem, values, times, [*lasting, *still]).values, weights))
        params = {name: np.stack([part[name] for part in parts], axis=-1) for name in frozen}
        params = {
            name: x[..., :1] if np.all(x == x[..., :1]) else np.add.reduceat(x * shares, firsts, axis=-1)
            for name, x in params.items()
        }
        frozen, shape = mean(params, np.full(count, 1 / count)), (len(next(iter(draws.values()))), count)
        cyclic = [name for name in problem.structure.parameters if params[name].shape[-1] > 1]
        seasonal = {name: np.broadcast_to(params[name], shape) for name in cyclic}
    model, segment = problem.structure, typical_segment(problem)
    noise = [
        noise_process(model, frozen, one.targets, frozen[one.sd], frozen[one.memory], segment)
        for one in problem.noise
    ]

    def with_doses(params: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {**params, **{name: params[name] + extra[:, None] for name, extra in routine.items()}}

    if routine:
        noise = [after_change(model, process, frozen, with_doses) for process in noise]
    for name, extra in routine.items():
        frozen[name] = frozen[name] + extra
        if name in seasonal:
            seasonal[name] = seasonal[name] + extra[:, None]
    if np.any(frozen["imports"] > 0):
        notes.append(
            "With imported infections there is no disease-free state. The analysis is of local transmission, "
            "as if the imports had stopped."
        )
    return FrozenRates(frozen, seasonal, cycle, tuple(notes), tuple(noise))


def _dose_rate(problem: Problem, daily: np.ndarray, state: np.ndarray, undosed: np.ndarray) -> np.ndarray:
    """Return each draw's routine vaccination rate that is equivalent to the `daily` doses."""
    params = problem.constants | dict(zip(problem.structure.states, state.T, strict=True))
    if problem.inputs.repeated_doses:
        return repeated_dose_rate(problem.structure, params, daily, np)
    doses = FirstDoses(problem.structure)
    return doses.equivalent_rate(
        params | dict(zip(doses.undosed.values(), undosed.T, strict=True)), daily, np
    )


def reference_state(
    problem: Problem, table: AnalysisConfig, solution: Solution
) -> tuple[np.ndarray, np.ndarray]:
    """Return each draw's states, and their undosed parts, at the edge nearest to the reference date."""
    nearest = np.argmin(np.abs(problem.edges - reference_period(problem, table)[1]))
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
    solution: Solution,
    chains: int = 1,
    prior: Analysis | None = None,
) -> Analysis:
    """Return the analysis of one region's draws. A bistable draw is followed from its `reference_state`."""
    state, undosed = reference_state(problem, table, solution)
    frozen = freeze_rates(problem, draws, table, state, undosed)
    values = dict(frozen.values)
    if problem.spec.equilibrium_start:
        values |= dict(zip(problem.structure.initials, solution.states[:, 0, 0].T, strict=True))
    return analyse_values(
        problem.structure,
        values,
        chains=chains,
        prior=prior,
        seasonal=frozen.seasonal or None,
        cycle=frozen.cycle,
        noise=frozen.noise,
        state=state,
        notes=frozen.notes,
    )


def analyse_system(problem: Problem, regions: Mapping[str, Analysis]) -> Analysis:
    """Return the analysis of a coupled problem, from that of each of its regions alone, in their order.

    Their results are not calculated. If they all have the prior's analysis beside them, so has the system's.
    """
    weights = problem.inputs.coupling
    assert weights is not None
    # The notes on how the rates were fixed hold for the system too, but not those on a region's noise.
    notes = dict.fromkeys(note for analysis in regions.values() for note in analysis.assumptions)
    return analyse_coupled(regions, weights, [note for note in notes if note != ALONE])
