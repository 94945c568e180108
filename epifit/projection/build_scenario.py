"""From a scenario's table to a `Scenario`, which is checked against the fit and described in words."""

import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from epifit.dynamics.vector_field import COUPLING
from epifit.errors import InputError, choose_from, listed
from epifit.inference.prior_draws import draw_variable
from epifit.models.parameter_change import ParameterChange
from epifit.models.values import Fixed, parse_days, parse_setting
from epifit.models.variables import Variable, derivation
from epifit.problem.dose_checks import check_takes_doses
from epifit.problem.effects import Doses, Step
from epifit.problem.problem import Problem
from epifit.projection import periods
from epifit.projection.interventions import BASELINE, Intervention, Scenario, parameters_set_by
from epifit.projection.schema import ChangeConfig, ScenarioConfig

CAMPAIGN_DAYS = 30.0
Amounts = Callable[[Variable, object], tuple[np.ndarray, str]]


def build_scenarios(
    problem: Problem, tables: Sequence[ScenarioConfig], draws: int, seed: int
) -> list[Scenario]:
    """Return the baseline, then each scenario. Uncertain settings get a value for each of `draws`."""
    amounts = partial(_amount, draws, seed)
    scenarios = [BASELINE]
    for table in tables:
        if table.name in (scenario.name for scenario in scenarios):
            raise InputError(
                f"The scenario name {table.name!r} is taken. Rename it; for a scenario in stages, use `then`."
            )
        try:
            stages = [_stage(problem, stage, amounts) for stage in (table, *table.then)]
        except InputError as error:
            raise InputError(f"Scenario {table.name!r}: {error}") from None
        words = " ".join(sentence for _, sentence in stages if sentence) or "Nothing changes."
        scenarios.append(Scenario(table.name, words, tuple(one for one, sentence in stages if sentence)))
    return scenarios


def last_time(problem: Problem, scenarios: Sequence[Scenario], until: float | str | None) -> float:
    """Return the time at which the comparison ends, which must be after every change has begun."""
    starts = [(one.first, scenario.name) for scenario in scenarios for one in scenario.interventions]
    time = periods.last_time(problem, until, max((first for first, _ in starts), default=-math.inf))
    for name in (name for first, name in starts if first >= time):
        raise InputError(
            f"The scenario {name!r} has a change after {problem.clock.label(time, end_of_day=True)}, "
            "the last day. Give a later `until`."
        )
    return time


def _stage(problem: Problem, table: ChangeConfig, amounts: Amounts) -> tuple[Intervention, str]:
    clock = problem.clock
    for region in table.regions:
        if region not in problem.regions:
            raise InputError(f"The fit has no region {region!r}. {choose_from(region, problem.regions)}")
    changes = list(_changes(problem, table, amounts))
    if table.without and table.first is None and (changes or table.doses is not None):
        raise InputError(
            "`without` acts from the start of the data, and other changes from their end. "
            "Give `from`, or put the other changes under `then`."
        )
    first = problem.start if table.without else problem.end
    if table.first is not None:
        first = clock.time(table.first, "`from`")
    last = math.inf if table.last is None else clock.time(table.last, "`to`", end_of_day=True)
    if first < problem.start:
        raise InputError(
            f"It starts before the fit does. Give `from` a day from {clock.label(problem.start)} on."
        )
    if last <= first:
        raise InputError(
            f"It ends before it starts, on {clock.label(first)}. Give a later `to`, or an earlier `from`."
        )

    # A quantity is worked out from the parameters before it, so that R0 = 2 holds with a new recovery rate.
    order = ["imports", *derivation(problem.structure.variables, ()), COUPLING]
    ordered = sorted(
        (change for change, _ in changes), key=lambda m: order.index(problem.variables[m.name].sets or m.name)
    )
    intervention = Intervention(
        first, last, tuple(table.regions), tuple(ordered), _removed(problem, table.without)
    )
    parts = [words for _, words in changes if words]
    parts += [
        "the fitted doses are not given" if n == "doses" else f"{n} does not happen" for n in table.without
    ]
    if table.doses is not None:
        intervention, words = _campaign(problem, table, intervention)
        parts.append(words)
    elif table.over is not None:
        raise InputError(
            "`over` is the length of a campaign. Give its `doses`, or end the changes with `to`."
        )
    elif table.ages:
        raise InputError(
            "`ages` says who gets the doses of a campaign. Give its `doses`. To change a rate in some ages "
            "only, fit with a factor for them under ages.scale, and change that factor here."
        )
    when = f"From {clock.label(first)}" + (
        f" to {clock.label(last, end_of_day=True)}" if last < math.inf else ""
    )
    where = f", in {', '.join(table.regions)}" if table.regions else ""
    return intervention, f"{when}{where}: {'; '.join(parts)}." if parts else ""


def _changes(
    problem: Problem, table: ChangeConfig, amounts: Amounts
) -> Iterator[tuple[ParameterChange, str]]:
    structure = problem.structure
    changeable = [name for name in (*structure.variables, "imports", COUPLING) if _changeable(problem, name)]
    groups = {name: (name,) for name in changeable}
    scalable = ({"transmission": structure.transmission} if structure.transmission else {}) | groups
    touched: dict[str, str] = {}

    def expand(name: str, choices: Mapping[str, tuple[str, ...]]) -> tuple[str, ...]:
        if name not in choices:
            raise InputError(f"{name!r} cannot be changed in this way. {choose_from(name, choices)}")
        for target in (target for own in choices[name] for target in parameters_set_by(structure, own)):
            if target in touched and {problem.variables[own].kind for own in choices[name]} != {"quantity"}:
                raise InputError(
                    f"Both {touched[target]} and {name} change {target}. Remove one of them, or put "
                    "it under `then`."
                )
            touched[target] = name
        return choices[name]

    for name in table.values.keys() & table.factors.keys():
        raise InputError(f"{name} is both set and scaled. Remove one of them.")
    asked = [("set", *item) for item in table.values.items()] + [
        ("scale", *item) for item in table.factors.items()
    ]
    for kind, name, given in sorted(asked, key=lambda item: item[1] not in structure.file.quantities):
        if kind == "set":
            expand(name, groups)
            amount, text = amounts(problem.variables[name], given)
            yield ParameterChange("set", name, amount), f"{name} is {text}"
        else:
            names = expand(name, scalable)
            amount, text = amounts(Variable(f"The factor on {name}", "variation"), given)
            for own in names:
                yield (
                    ParameterChange("scale", own, amount),
                    f"{name} is multiplied by {text}" * (own == names[0]),
                )
    if table.carrier_control is not None:
        if (control := structure.file.carrier_control) is None:
            raise InputError(
                f"The model {structure.name} has no control of carriers. Choose one that has, such as "
                "carrier_vaccination, or declare carrier_control in a model file."
            )
        amount, text = amounts(Variable("carrier_control", "variation", unit="1/day"), table.carrier_control)
        unit = "" if any(sign in text for sign in ("/", "per")) else " / day"
        yield ParameterChange("add", control, amount), f"carriers are removed at a further {text}{unit}"


def _changeable(problem: Problem, name: str) -> bool:
    """Return whether a scenario may change this variable. The population and the starting state are past."""
    # A quantity such as initial_immune is no variable of a fit that sets the starting state itself.
    if name not in problem.variables or problem.variables[name].kind == "initial":
        return False
    return name != "population" and bool(parameters_set_by(problem.structure, name))


def _amount(draws: int, seed: int, variable: Variable, given: object) -> tuple[np.ndarray, str]:
    """Return a value for each draw, and its text. An uncertain one has the same draws in every scenario."""
    setting = variable.read(given)
    if isinstance(setting, Fixed):
        return np.full(draws, setting.value), setting.text
    rng = np.random.default_rng([seed, zlib.crc32(variable.name.encode())])
    return draw_variable(variable, setting, draws, rng), setting.text


def _removed(problem: Problem, names: list[str]) -> tuple[str, ...]:
    removable = [effect.name for effect in problem.effects if isinstance(effect, Doses | Step)]
    for name in names:
        if name not in removable:
            raise InputError(
                f"`without` takes the fit's doses or steps, and it has no {name!r}. "
                f"{choose_from(name, removable)}"
            )
    return tuple(names)


def number_of_doses(given: object, people: float) -> float:
    """Return doses that are given as a number, or as a percentage of these people."""
    setting = parse_setting(given, name="doses")
    percentage = setting.text.endswith("%")
    if (
        not isinstance(setting, Fixed)
        or not 0 <= setting.value < math.inf
        or (0 < setting.value < 1 and not percentage)
    ):
        raise InputError(
            f"doses is {given!r}. Give a number, such as 2e6, or a percentage of people, such as '60%'."
        )
    return setting.value * (people if percentage else 1)


def age_shares(problem: Problem, bands: Sequence[str]) -> dict[int | None, float]:
    """Return the proportion of people in each age group of these bands, or all as one if there are none."""
    if not bands:
        return {None: 1.0}
    if not (ages := problem.structure.ages):
        raise InputError("The fit has no age groups. Remove `ages`, or fit again with an [ages] table.")
    return {group: ages.groups.shares[group] for band in bands for group in ages.groups.select(band)}


def _campaign(problem: Problem, table: ChangeConfig, intervention: Intervention) -> tuple[Intervention, str]:
    check_takes_doses(problem.structure, problem.constants)
    people = {
        (name, group): size * share
        for name, size in problem.inputs.populations.items()
        if name in (table.regions or [name])
        for group, share in age_shares(problem, table.ages).items()
    }
    total = sum(people.values())
    doses, available = number_of_doses(table.doses, total), intervention.last - intervention.first
    length = CAMPAIGN_DAYS if available == math.inf else available
    if table.over is not None:
        length = parse_days(table.over, name="`over`")
    if not 0.01 <= length <= available:
        raise InputError(
            f"The campaign is over {length:g} days. Give `over` a length above 0 that ends by any `to`."
        )
    if doses > total * length:
        raise InputError(
            f"{doses:,.0f} doses is over one a person a day. Give fewer, or spread them with `over`."
        )
    daily = {who: doses * size / total / length for who, size in people.items()}
    whom = f" to ages {listed(table.ages)}" if table.ages else ""
    words = f"{doses:,.0f} doses are given{whom} over {length:g} day{'s' * (length != 1)}"
    return replace(intervention, doses=daily, doses_end=intervention.first + length), words
