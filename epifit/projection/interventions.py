"""What a scenario does to the rates of a fit. It acts last, after trends, seasons and steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from epifit.dynamics.vector_field import COUPLING, IMPORTS, Values
from epifit.errors import InputError
from epifit.models import Structure
from epifit.models.parameter_change import ParameterChange, affected_by, apply_changes, dependent_parameters
from epifit.models.variables import Variable
from epifit.problem.parameters_at import ParameterValues, parameters_at
from epifit.problem.problem import Problem

Arrays = dict[str, np.ndarray]
# A region, and the index of one of its age groups or None for people of any age.
Recipients = tuple[str, int | None]
# The parameters that a fit adds to those of its model.
_OUTSIDE = {"imports": IMPORTS, COUPLING: Variable(COUPLING, "parameter")}


@dataclass(frozen=True, eq=False)
class Intervention:
    """From `first` to `last`, `changes` apply and the fitted effects named in `without` do not.

    `doses` a day, by their recipients, are given from `first` to `doses_end`. No `regions` means all of them.
    """

    first: float
    last: float = math.inf
    regions: tuple[str, ...] = ()
    changes: tuple[ParameterChange, ...] = ()
    without: tuple[str, ...] = ()
    doses: Mapping[Recipients, float] = field(default_factory=dict)
    doses_end: float = -math.inf

    def during(self, times: np.ndarray) -> np.ndarray:
        return (times > self.first) & (times <= self.last)

    def daily_doses(self, recipients: Recipients, times: np.ndarray) -> np.ndarray:
        return self.doses.get(recipients, 0.0) * ((times > self.first) & (times <= self.doses_end))


@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario, checked against a fit. With no interventions it is the baseline."""

    name: str = "baseline"
    description: str = "As fitted."
    interventions: tuple[Intervention, ...] = ()

    def within(self, region: str) -> list[Intervention]:
        return [one for one in self.interventions if not one.regions or region in one.regions]

    @property
    def breaks(self) -> list[float]:
        times = (time for one in self.interventions for time in (one.first, one.last, one.doses_end))
        return [time for time in times if math.isfinite(time)]

    def doses(self, region: str, group: int | None, times: np.ndarray) -> np.ndarray:
        """Return the doses a day that the scenario adds for these `Recipients`."""
        return sum((one.daily_doses((region, group), times) for one in self.within(region)), 0 * times)

    def changed_parameters(self, structure: Structure) -> set[str]:
        """Return every parameter whose value the scenario can change."""
        names = (change.name for one in self.interventions for change in one.changes)
        return set(affected_by(_variables(structure), names)) & {*structure.parameters, "imports", COUPLING}

    def vaccinates(self, structure: Structure) -> bool:
        """Return whether the scenario gives or takes away doses, routine or not."""
        campaigns = any(one.doses or "doses" in one.without for one in self.interventions)
        return campaigns or structure.file.vaccination_rate in self.changed_parameters(structure)


BASELINE = Scenario()


def parameters_set_by(structure: Structure, name: str) -> list[str]:
    """Return the parameters that a change of `name` sets: itself, or those that follow from this quantity."""
    is_parameter = name in structure.parameters or (name in _OUTSIDE and name not in structure.variables)
    return [name] if is_parameter else dependent_parameters(structure.variables, name)


def parameters_under(
    problem: Problem, values: Values, times: np.ndarray, scenario: Scenario, region: str, rows: np.ndarray
) -> ParameterValues:
    """Return one region's parameters and its doses for any age under a scenario, as (draw, time).

    `values` are those of the draws `rows`. No time may be on a jump.
    """
    interventions = scenario.within(region)
    params, doses = _fitted(problem, values, times, frozenset())
    removals = [one for one in interventions if one.without]
    if removals:
        patterns, which = np.unique([one.during(times) for one in removals], axis=1, return_inverse=True)
        for index, pattern in enumerate(patterns.T):
            names = frozenset(n for one, on in zip(removals, pattern, strict=True) if on for n in one.without)
            other, other_doses = _fitted(problem, values, times, names)
            here = which.ravel() == index
            params = {
                name: value if np.array_equal(value, other[name]) else np.where(here, other[name], value)
                for name, value in params.items()
            }
            doses = np.where(here, other_doses, doses)
    for one in interventions:
        doses = doses + one.daily_doses((region, None), times)
        for change in one.changes:
            params = with_change(problem.structure, params, change, rows, one.during(times), scenario.name)
    return ParameterValues(params, doses)


def _fitted(problem: Problem, values: Values, times: np.ndarray, without: frozenset[str]) -> ParameterValues:
    return parameters_at(problem, values, times, [one for one in problem.effects if one.name not in without])


@np.errstate(all="ignore")
def with_change(
    structure: Structure,
    params: Arrays,
    change: ParameterChange,
    rows: np.ndarray,
    active: np.ndarray | bool,
    scenario: str,
    *,
    checked: bool = True,
) -> Arrays:
    """Return the parameters once a change has been made where it is `active`. The others keep every bit.

    The change has an amount for each draw, of which `rows` are used. If `checked`, it is refused if it
    leaves a bound.
    """
    variables = _variables(structure)
    current = params | {name: v.formula(params) for name, v in variables.items() if v.sets and v.formula}
    change = replace(change, amount=change.amount[rows, None])
    # A parameter that the user or a trend has taken off its formula stays so.
    changed = apply_changes(variables, current, [change], relative=True)
    # A quantity that is calculated back from the parameters differs from its own value by rounding.
    active = active & ~np.isclose(changed[change.name], current[change.name], rtol=1e-13, atol=0)
    if not active.any():
        return params
    affected = (name for name in affected_by(variables, [change.name]) if not variables[name].sets)
    after = params | {name: np.where(active, changed[name], current[name]) for name in affected}
    cause = f"In the scenario {scenario!r}, changing {change.name}"
    for name in (change.name, *dependent_parameters(variables, change.name)):
        if checked and name in structure.variables:
            _check(structure, name, changed[name], after, active, cause)
    return after


def _variables(structure: Structure) -> dict[str, Variable]:
    return _OUTSIDE | dict(structure.variables)


def _check(
    structure: Structure, name: str, value: np.ndarray, params: Arrays, active: np.ndarray, cause: str
) -> None:
    variable = structure.variables[name]
    limits = {f"finite and {variable.bounds}": variable.allows(value)}
    if variable.at_most:
        limits[f"at most {variable.at_most}"] = value <= params[variable.at_most] * (1 + 1e-9)
    for rule, good in limits.items():
        if (bad := active & ~good).any():
            example = np.broadcast_to(value, bad.shape)[bad][0]
            raise InputError(
                f"{cause} takes {name} to {example:.3g} in some draws, but it must be {rule}. "
                "Make the change smaller, or set a value within the bounds."
            )
