"""A model with known values, solved: trajectories, or synthetic counts."""

import datetime as dt
import math
import operator
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from epifit.errors import InputError, choose_from
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.base import Solution
from epifit.inference.likelihood.draws import solve_draws
from epifit.inference.likelihood.failures import Failure, explain, failures_of
from epifit.inference.likelihood.people import simulate_people
from epifit.models import Model, Structure, load_structure
from epifit.models.declarations import POPULATION
from epifit.models.toml_files import validate
from epifit.models.values import Fixed, Range, parse_days, parse_setting
from epifit.models.variables import check_values, derivation
from epifit.problem.build import build_problem
from epifit.problem.effects import trend_knots
from epifit.problem.problem import INITIAL_PREVALENCE, Inputs, Problem
from epifit.problem.schema import AgesConfig, DataFile, Specification, StreamConfig, ages_table
from epifit.problem.shape import shape_of
from epifit.surveillance import Cases, read_values
from epifit.workflow.study.ages import load_ages, population_variables
from epifit.workflow.study.inputs import reader_options
from epifit.workflow.trajectory_table import trajectory_table

MAX_PERIODS = 200_000
# The stream that counts each age group's infections.
_BY_AGE = "infections_by_age"
_KEYS = (
    *("observation", "noise", "trend", "seasonal", "steps", "covariates", "schedules", "doses"),
    *("equilibrium_start", "solver"),
)


def simulate(
    model: str | os.PathLike[str] | Model,
    parameters: Mapping[str, Any],
    *,
    population: float | None = None,
    days: float | str = 365,
    period: float | str = 1,
    start: dt.date | str | None = None,
    counts: bool = False,
    seed: int | None = None,
    ages: object = None,
    contacts: object = None,
    **options: Any,
) -> Any:
    """Solve a model for known values.

    Parameters
    ----------
    model : str, path or Model
        A built-in model's name, a model file, or a `Model`.
    parameters : mapping
        Values of parameters, of quantities such as R0, and of starting states such as `initial_I`. Rates are
        per day unless they carry a unit. By default one person is infected at the start, all infections are
        reported, and the counts are Poisson; with a `dispersion` they are negative binomial.
    population : float, optional
        People at the start. It may be left out when `parameters` has the starting states.
    days, period : float or str
        The length of the run and of each row, in days or as text like "2 years".
    start : date or str, optional
        The first day. Without it, days are numbered from 1.
    counts : bool
        Give the counts that could have been reported in each whole period, in place of trajectories.
    seed : int, optional
        For the counts and the noise, and for a trend or weekday effects, which are drawn at `trend_scale` and
        `weekday_scale`.
    ages, contacts : path or DataFrame, optional
        The people by age and the contact matrix, which split the model into age groups. `ages` may instead
        be a mapping with the keys of a study's `[ages]` table. By default the population is their sum.
    **options
        These keys of a study file: `observation`, `noise`, `trend`, `seasonal`, `steps`, `covariates`,
        `schedules`, `doses`, `equilibrium_start` and `solver`. With ``noise=True`` the run is one random path
        with whole people, and `parameters` must have `noise_sd`, `noise_memory` and `imports`.

    Returns
    -------
    DataFrame or Cases
        Trajectories have a row for time 0 and for each period's end: `time` in days, that instant's `date` if
        there is a `start`, each state, and the period's `infections` and `expected` reports. Each noise
        adds the period's mean multiplier under its name. With age groups, these columns are totals, and
        those of each group follow, as `S[0-4]` and `infections[0-4]`. What was assumed is in
        `attrs["notes"]`, or in the `notes` of the counts.

    Raises
    ------
    InputError
        If a value is missing or out of bounds, or the model cannot be solved with these values.

    Examples
    --------
    >>> path = simulate("sir", {"R0": 2, "infectious_period": "4 days"}, population=1e6, days=200)
    >>> round(float(path["infections"].sum()) / 1e6, 3)
    0.797
    """
    for key in options.keys() - set(_KEYS):
        raise InputError(f"A simulation takes no {key!r}. {choose_from(key, _KEYS)}")
    if not hasattr(parameters, "items"):
        raise InputError('Give the parameters by name, as in {"R0": 2, "infectious_period": "5 days"}.')
    structure, values = load_structure(model), dict(parameters.items())
    on_ages: tuple[str, ...] = ()
    if (ages := ages_table(ages, contacts)) is not None:
        groups = load_ages(validate(AgesConfig, ages, "ages"))
        structure = groups.split(structure)
        own = population is not None or not values.keys().isdisjoint(population_variables(structure))
        population, on_ages = (
            population if own else groups.required_population(),
            groups.notes_for(own_population=own),
        )
    people = _population(structure, values, population)
    periods = _periods(days, period, start, counts)
    spec = validate(Specification, {"data": periods, "set": values, "seed": seed, **options}, "simulate")
    problem, notes = _completed(_build_problem(structure, spec, periods, people), counts)
    notes += on_ages
    rng = np.random.default_rng(spec.seed)
    drawn = _drawn(problem, rng)
    solution = _random_path(problem, drawn, rng) if problem.noise else _solved(problem, drawn)
    if counts:
        stream = problem.streams[0]
        known = {name: np.array([value]) for name, value in problem.constants.items()}
        found = observation.sample(stream, solution.expected[0][None, None], known, rng)[0, 0]
        origin = f"These counts are synthetic: they were simulated from the model {structure.name}."
        return replace(periods, count=found, notes=(origin, *periods.notes, *notes))
    table = trajectory_table(problem, solution)
    table.attrs["notes"] = notes
    return table


def _population(structure: Structure, values: dict[str, Any], population: Any) -> float:
    """Return the population, and remove it from `values`, where `analyze` has it."""
    own = values.pop("population", None)
    if own is not None and population is not None:
        raise InputError("The population is given twice. Remove one of them.")
    starts = [name for name in structure.initials_of(structure.hosts) if name in values]
    if own is not None or population is not None:
        parts = [POPULATION.read(population if own is None else own)]
    elif population_variables(structure) & set(starts):
        parts = [structure.variables[name].read(values[name]) for name in starts]
    else:
        raise InputError("The population is missing. Give --population N, or every starting state.")
    total = sum(part.value if isinstance(part, Fixed) else math.nan for part in parts)
    if not 0 < total < math.inf:
        raise InputError("The population must be a known number above 0. Give one, such as 1e6.")
    return total


def _periods(days: float | str, period: float | str, start: dt.date | str | None, counts: bool) -> Cases:
    length, step = parse_days(days, name="days"), parse_days(period, name="period")
    if not 0 < step <= length or length > step * MAX_PERIODS:
        raise InputError(
            f"{length:g} days cannot have periods of {step:g}. Have 1 to {MAX_PERIODS:,} of them."
        )
    if counts and step % 1:
        raise InputError(f"The period is {step:g} days. For counts, give a whole number of days.")
    try:
        origin = None if start is None else dt.date.fromisoformat(str(start).strip()[:10])
        if origin:
            origin + dt.timedelta(days=length)
    except (ValueError, OverflowError):
        raise InputError(f"start is {start!r}. Give a date like 2024-01-31, or leave it out.") from None
    edges: np.ndarray = step * np.arange(int(length / step + 1e-9) + 1)
    notes = []
    if length - edges[-1] > 1e-4:
        if counts:
            notes.append(f"The counts end with the last whole period, after {edges[-1]:g} days.")
        else:
            edges = np.append(edges, length)
    none = np.zeros(len(edges) - 1)
    return Cases(edges[:-1], edges[1:], none, none + np.nan, origin, "synthetic cases", tuple(notes))


def _build_problem(structure: Structure, spec: Specification, periods: Cases, people: float) -> Problem:
    """Return a fit's problem, whose data give only the periods."""
    for name, value in spec.values.items():
        if name in structure.variables and not isinstance(structure.variables[name].read(value), Fixed):
            raise InputError(f"{name} = {value!r} is a prior, and a simulation needs a value. Give one.")
    sized = spec.values.keys() & {"dispersion", "overdispersion"}
    if not sized and "likelihood" not in spec.observation.model_fields_set:
        poisson = spec.observation.model_copy(update={"likelihood": "poisson"})
        spec = spec.model_copy(update={"observation": poisson})
    for key in (key for key, source, _ in spec.sources() if source.age or source.date):
        raise InputError(f"A simulation cannot read {key} by age or on a date. Remove `age` and `date`.")
    if structure.ages:
        stream = StreamConfig(data=DataFile(file=periods), likelihood="poisson")
        values = spec.values | {f"{_BY_AGE}_reporting_fraction": 1}
        spec = spec.model_copy(update={"streams": {_BY_AGE: stream}, "values": values})
    series = {
        key: {"": periods if counted else read_values(source.file, **reader_options(source))}
        for key, source, counted in spec.sources()
    }
    names = structure.ages.groups.names if structure.ages else ()
    series |= {f"streams.{_BY_AGE}.data[{name}]": {"": periods} for name in names}
    return build_problem(Inputs(structure, spec, series, {"": people}))


def _completed(problem: Problem, counts: bool) -> tuple[Problem, list[str]]:
    """Return the problem with a value for all that the run needs, and notes on those that were assumed."""
    structure, stream, variables = problem.structure, problem.streams[0], problem.variables
    scatter = stream.shape.noise_variables
    rates = [*structure.parameters, *(name for effect in problem.effects for name in effect.targets)]
    rates += [name for name, variable in variables.items() if variable.kind == "variation"]
    rates += (
        ["imports", *(name for noise in problem.noise for name in noise.targets)] if problem.noise else []
    )
    rates += [stream.variable("delay")] if stream.table.delay is not None else []
    required = derivation(variables, problem.given, [*rates, *(scatter if counts else ())])
    people = problem.inputs.populations[""]
    usual = {INITIAL_PREVALENCE: min(1 / people, 0.01), stream.shape.scale: 1.0}
    assumed, missing = {}, []
    for name in derivation(variables, problem.given, [*required, *structure.initials, stream.shape.scale]):
        source = problem.sources[name]
        if source is not None and name not in problem.priors:
            continue
        if name in usual:
            assumed[name] = usual[name]
        elif name not in required and isinstance(source, Range):
            assumed[name] = (source.low + source.high) / 2
        else:
            missing.append(f"{variables[name].sets} (or {name})" if variables[name].sets else name)
    if missing:
        waves = " A season also takes its amplitude and peak." if any("_cos" in m for m in missing) else ""
        raise InputError(
            f"No value for {', '.join(missing)}. Give each one, as with --set NAME=VALUE.{waves}"
        )
    fixed = {name: parse_setting(value, name=name) for name, value in assumed.items()}
    problem = replace(problem, sources={**problem.sources, **fixed})
    known = problem.constants
    check_values(variables, {name: known[name] for name in (*structure.parameters, *structure.initials)})
    total = sum(known[f"initial_{name}"] for name in structure.hosts)
    if not math.isclose(total, people, rel_tol=1e-6):
        raise InputError(
            f"The starting states hold {total:,.10g} people, not the population of {people:,.10g}. "
            "Give the infected at the start too, or leave the susceptible to make up the rest."
        )
    listed = ", ".join(f"{name} = {value:.6g}" for name, value in assumed.items())
    return problem, [*([f"Assumed: {listed}."] if assumed else []), *problem.notes]


def _drawn(problem: Problem, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The trends and weekday effects, as their priors have them at the given scales."""
    known, drawn = problem.constants, {}
    for trend in problem.trends:
        # The first shock would move the trend's level away from the values that were given.
        shocks = np.append(0.0, rng.standard_normal(trend.size - 1))
        drawn[trend.knots_name] = trend_knots(shocks, known[trend.scale_name], trend.modes)
    if problem.streams[0].table.day_of_week:
        effects = np.exp(known["weekday_scale"] * rng.standard_normal(7))
        drawn["weekday_effects"] = effects / effects.mean()
    return drawn


def _solved(problem: Problem, drawn: Mapping[str, np.ndarray]) -> Solution:
    """Return the solution. One solve can afford tighter tolerances, more steps and a second method."""
    table = problem.spec.solver
    chosen = table.model_dump(exclude_unset=True)
    generous = {"rtol": 1e-9, "max_steps": 200_000 + 4 * shape_of(problem).segments}
    failures: list[Failure] = []
    for method in [table.method] if "method" in chosen else ["explicit", "implicit"]:
        # A trough may hold far less than one case, and still decides when the next wave comes.
        own = {"method": method, "atol": 1e-100 if method == "explicit" else 1e-11}
        solver = table.model_copy(update=generous | own | chosen)
        inputs = replace(problem.inputs, spec=problem.spec.model_copy(update={"solver": solver}))
        draw = {name: value[None] for name, value in drawn.items()}
        stacked = solve_draws(replace(problem, inputs=inputs), draw, more_steps=1, batch_size=1)
        solution = jax.tree.map(operator.itemgetter((0, 0)), stacked)
        # An infection that the solver has taken below zero may go on to grow there.
        if solution.solved and solution.states.min() > -1e-9 - 1e3 * solver.atol:
            return solution
        failures += failures_of(problem, draw, stacked)
        cause, has_remedy = explain(failures)
        # Another method may step past a fault later in the run, but not past one at the start.
        if has_remedy and solution.stop[0] == 0:
            break
    if has_remedy:
        raise InputError(f"{problem.structure.name} could not be solved with these values. {cause}")
    rest = " or the model has no equilibrium to start from," if problem.spec.equilibrium_start else ""
    remedy = 'solver = {"method": "implicit"} or a larger max_steps' if chosen else "a shorter run"
    raise InputError(
        f"{problem.structure.name} could not be solved with these values ({int(solution.steps):,} steps were "
        f"tried). {cause}{' ' * bool(cause)}Either a state grows without limit,{rest} or a rate is too fast "
        f"for the solver. Check the values and their units, or try {remedy}."
    )


def _random_path(problem: Problem, drawn: Mapping[str, np.ndarray], rng: np.random.Generator) -> Solution:
    """Return one path of the noise and of whole people."""
    draw = {name: value[None] for name, value in drawn.items()}
    stacked = simulate_people(problem, draw, int(rng.integers(2**63)))
    solution = jax.tree.map(operator.itemgetter((0, 0)), stacked)
    if not solution.solved:
        cause, has_remedy = explain(failures_of(problem, draw, stacked))
        if has_remedy:
            raise InputError(f"{problem.structure.name} could not be simulated with these values. {cause}")
        rest = " or the model has no equilibrium to start from," if problem.spec.equilibrium_start else ""
        raise InputError(
            f"{problem.structure.name} could not be simulated beyond {solution.stop[0]:g} days with these "
            f"values. Either a state grows without limit,{rest} or a rate is negative or undefined, as a "
            "ratio is once nobody is left in its states. Check the values and their units."
        )
    return solution
