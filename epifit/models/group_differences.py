"""Parameters that differ between age groups.

A group's parameters follow from the common ones by the rule of `parameter_change`, as a scenario's do. So
whatever varies a common parameter in time, or in a search for a threshold, carries over to a scaled one.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from epifit.errors import InputError, choose_from
from epifit.models.age_groups import AgeGroups
from epifit.models.expressions import Expression
from epifit.models.parameter_change import ParameterChange, affected_by, apply_changes
from epifit.models.rewriting import Term
from epifit.models.scope import Scope
from epifit.models.variables import Variable

# A value or a prior, by the name of a variable and then by band.
ByBand = Mapping[str, Mapping[str, object]]
_TRANSMISSION = "transmission"


@dataclass(frozen=True)
class Differences:
    """`variables` are new: there is one for each value or factor that was given for a band.

    `formulas` has each group's value of the parameters that differ, and of the quantities that only serve to
    give the starting state.
    """

    variables: Mapping[str, Variable]
    formulas: Mapping[str, tuple[Expression, ...]]


def read_differences(
    model: Scope, transmission: tuple[str, ...], groups: AgeGroups, values: ByBand, factors: ByBand
) -> Differences:
    """Return what follows from the `values` and `factors` of some bands, or raise an InputError."""
    variables: dict[str, Variable] = {}
    changes: list[list[ParameterChange]] = [[] for _ in groups.names]
    for kind, name, band, given in _entries(values, factors):
        targets = _targets(model, transmission, kind, name)
        variable = _variable(model, kind, name, band, targets[0])
        if variable.name in {*variables, *model.variables, *model.states, *model.definitions}:
            raise InputError(
                f"{name} in {band} would be called {variable.name}, which is taken. Rename that."
            )
        variables[variable.name] = replace(variable, default=variable.read(given))
        for index in groups.select(band):
            if any(change.kind == kind and change.name in targets for change in changes[index]):
                raise InputError(
                    f"{name} is given twice for {groups.names[index]}. Give bands that do not overlap."
                )
            changes[index] += [ParameterChange(kind, own, Term.named(variable.name)) for own in targets]
    common = {
        name: Term.of(variable.formula) if variable.sets and variable.formula else Term.named(name)
        for name, variable in model.variables.items()
    }
    after = [apply_changes(model.variables, common, own, odds_ratios=True) for own in changes]
    formulas = {
        name: tuple(Term.of(own[name]).expression for own in after)
        for name, variable in model.variables.items()
        if not variable.sets and any(own[name] is not common[name] for own in after)
    }
    for name in formulas.keys() & model.parameters:
        read = set().union(*(formula.names for formula in formulas[name]))
        for other in sorted(read - {*model.parameters, *variables, "population"}):
            raise InputError(
                f"{name} would differ by age through its formula, which reads {other}. Only parameters and "
                f"the quantities that set them can be read there. Give {name} itself for each band."
            )
    return Differences(variables, formulas)


def _entries(values: ByBand, factors: ByBand) -> Iterator[tuple[Literal["set", "scale"], str, str, object]]:
    tables: dict[Literal["set", "scale"], ByBand] = {"set": values, "scale": factors}
    for kind, table in tables.items():
        for name, by_band in table.items():
            if not isinstance(by_band, Mapping):
                raise InputError(f'Under ages.{kind}, give {name} by band, as in {name} = {{ "0-4" = 0.5 }}.')
            yield from ((kind, name, str(band), given) for band, given in by_band.items())


def _targets(model: Scope, transmission: tuple[str, ...], kind: str, name: str) -> tuple[str, ...]:
    """Return the variables that `name` stands for, after checking that they may differ in this way."""
    read_by_rates = {
        other
        for parameter in model.parameters
        if (formula := model.variables[parameter].formula)
        for other in formula.names
    }
    choices = {_TRANSMISSION: transmission} if transmission else {}
    for own, variable in model.variables.items():
        starts = variable.kind == "quantity" and not variable.formula and own not in read_by_rates
        if variable.kind == "parameter" or variable.sets or (starts and own != "population"):
            choices[own] = (own,)
    if name not in choices:
        raise InputError(f"{name!r} cannot differ between age groups. {choose_from(name, choices)}")
    varied = affected_by(model.variables, choices[name]) & {*transmission, model.file.vaccination_rate}
    if kind == "set" and varied:
        raise InputError(
            f"{name} cannot be set by age, because trends, noise and the search for thresholds act on one "
            f"common {min(map(str, varied))}. Give each band's factor on it under ages.scale."
        )
    return choices[name]


def _variable(model: Scope, kind: str, name: str, band: str, target: str) -> Variable:
    """Return the variable that holds a band's value or factor."""
    label = band.replace("+", " plus").replace("<", "under ")
    suffix, like = "_".join(re.findall(r"[A-Za-z0-9]+", label)), model.variables[target]
    # A quantity of the starting state stays one, since no rate reads it.
    role: Literal["parameter", "quantity"] = (
        "parameter" if like.kind == "parameter" or like.sets else "quantity"
    )
    if kind == "scale":
        odds = "the odds of " * (like.upper < float("inf"))
        return Variable(f"{name}_factor_{suffix}", role, f"factor on {odds}{name} in the band {band}")
    meaning = f"{like.description or name}, in the band {band}"
    return Variable(f"{name}_{suffix}", role, meaning, like.unit, like.lower, like.upper, like.positive)
