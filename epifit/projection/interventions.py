"""What a scenario does to the rates of a fit. It has the last word, after trends, seasons and steps."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from epifit.errors import InputError
from epifit.inference.likelihood.ode import conditions
from epifit.models import Structure
from epifit.problem.problem import Problem

Conditions = dict[str, Any]


@dataclass(frozen=True, eq=False)
class ScenarioChange:
    """A parameter or quantity is `set` to, `scale`d by or raised by each draw's `amount`."""

    kind: Literal["set", "scale", "add"]
    name: str
    amount: np.ndarray


@dataclass(frozen=True, eq=False)
class Intervention:
    """From `first` to `last`, `moves` apply and the fitted effects named in `without` do not.

    `doses` a day, by region, are given from `first` to `doses_end`. No `regions` means all of them.
    """

    first: float
    last: float = math.inf
    regions: tuple[str, ...] = ()
    moves: tuple[ScenarioChange, ...] = ()
    without: tuple[str, ...] = ()
    doses: Mapping[str, float] = field(default_factory=dict)
    doses_end: float = -math.inf

    def during(self, times: np.ndarray) -> np.ndarray:
        return (times > self.first) & (times <= self.last)


@dataclass(frozen=True, eq=False)
class Scenario:
    """A scenario, checked against a fit. With no alterations it is the baseline."""

    name: str = "baseline"
    description: str = "As fitted."
    alterations: tuple[Intervention, ...] = ()

    def within(self, region: str) -> list[Intervention]:
        return [one for one in self.alterations if not one.regions or region in one.regions]

    @property
    def breaks(self) -> list[float]:
        times = (time for one in self.alterations for time in (one.first, one.last, one.doses_end))
        return [time for time in times if math.isfinite(time)]

    def moved(self, structure: Structure) -> set[str]:
        """Every parameter whose value it can change."""
        names = (move.name for one in self.alterations for move in one.moves)
        direct = {target for name in names for target in targets(structure, name)}
        return direct | set(_capped(structure, direct))

    def vaccinates(self, structure: Structure) -> bool:
        """Whether it gives or takes away doses, routine or not."""
        campaigns = any(one.doses or "doses" in one.without for one in self.alterations)
        return campaigns or structure.file.vaccination_rate in self.moved(structure)


BASELINE = Scenario()


def targets(structure: Structure, name: str) -> list[str]:
    """The parameters that moving `name` moves: itself, or those whose formulas have this quantity."""
    if name in structure.parameters or name == "imports":
        return [name]
    formulas = ((key, structure.variables[key].formula) for key in structure.parameters)
    return [key for key, formula in formulas if formula and name in formula.names]


def _capped(structure: Structure, ceilings: set[str]) -> Iterator[str]:
    return (name for name in structure.parameters if structure.variables[name].at_most in ceilings)


def in_force(
    problem: Problem,
    values: Mapping[str, Any],
    times: np.ndarray,
    plan: Scenario,
    region: str,
    rows: np.ndarray,
) -> tuple[Conditions, np.ndarray]:
    """Every scalar, and the doses a day, in one region; each broadcasts to (draw, time).

    `values` are those of the draws `rows`. No time may be on a jump.
    """
    alterations = plan.within(region)
    now, doses = _fitted(problem, values, times, frozenset())
    removals = [one for one in alterations if one.without]
    if removals:
        patterns, which = np.unique([one.during(times) for one in removals], axis=1, return_inverse=True)
        for index, pattern in enumerate(patterns.T):
            names = frozenset(n for one, on in zip(removals, pattern, strict=True) if on for n in one.without)
            other, other_doses = _fitted(problem, values, times, names)
            here = which.ravel() == index
            now = {
                name: value if np.array_equal(value, other[name]) else np.where(here, other[name], value)
                for name, value in now.items()
            }
            doses = np.where(here, other_doses, doses)
    for one in alterations:
        doses = doses + one.doses.get(region, 0.0) * ((times > one.first) & (times <= one.doses_end))
        for move in one.moves:
            now = moved(problem.structure, now, move, rows, one.during(times), plan.name)
    return now, doses


def _fitted(
    problem: Problem, values: Mapping[str, Any], times: np.ndarray, without: frozenset[str]
) -> tuple[Conditions, np.ndarray]:
    effects = [effect for effect in problem.effects if effect.name not in without]
    system, now, levels = conditions(problem, values, times, effects)
    given = (level for change, level in zip(system.changes, levels, strict=True) if change.kind == "doses")
    return now, sum(given, start=np.zeros(len(times)))


@np.errstate(all="ignore")
def moved(
    structure: Structure, now: Conditions, move: ScenarioChange, rows: np.ndarray, active: Any, scenario: str
) -> Conditions:
    """The conditions once `move` has acted where `active`. What it leaves as it was keeps every bit.

    Only what is named moves, as in a fit; but a parameter that is `at_most` another keeps its ratio to it.
    """
    variables = structure.variables
    current = now | {name: v.formula(now) for name, v in variables.items() if v.sets and v.formula}
    old, amount = current[move.name], move.amount[rows, None]
    new = amount if move.kind == "set" else old * amount if move.kind == "scale" else old + amount
    # A quantity that is worked back from the parameters differs from its own value by rounding.
    active = active & ~np.isclose(new, old, rtol=1e-13, atol=0)
    if not active.any():
        return now

    after, direct = dict(now), targets(structure, move.name)
    for name in direct:
        value = new
        if name != move.name:
            formula = variables[name].formula
            assert formula is not None
            # As a ratio, so that a parameter which the user or a trend has taken off its formula stays so.
            before, then = formula(current), formula(current | {move.name: new})
            value = np.where(before != 0, now[name] * (then / before), now[name] + then)
        after[name] = np.where(active, value, now[name])
    for name in _capped(structure, set(direct)):
        ceiling = str(variables[name].at_most)
        if name not in direct:
            after[name] = now[name] * np.where(now[ceiling] > 0, after[ceiling] / now[ceiling], 1.0)
    if move.name not in direct and not variables[move.name].sets:
        after[move.name] = np.where(active, new, old)

    for name, value in ({move.name: new} | {name: after[name] for name in direct}).items():
        if name in variables:
            _check(
                structure, name, value, after, active, f"In the scenario {scenario!r}, changing {move.name}"
            )
    return after


def _check(structure: Structure, name: str, value: Any, now: Conditions, active: Any, cause: str) -> None:
    variable = structure.variables[name]
    limits = {f"finite and {variable.bounds}": variable.allows(value)}
    if variable.at_most:
        limits[f"at most {variable.at_most}"] = value <= now[variable.at_most] * (1 + 1e-9)
    for rule, good in limits.items():
        if (bad := active & ~good).any():
            example = np.broadcast_to(value, bad.shape)[bad][0]
            raise InputError(
                f"{cause} takes {name} to {example:.3g} in some draws, but it must be {rule}. "
                "Make the change smaller, or set a value within the bounds."
            )
