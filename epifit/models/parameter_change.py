"""The rule for changing a parameter, which fits, scenarios and bifurcation diagrams in a quantity all follow.

Only what is named changes: a slower recovery does not lower `beta` to keep R0. There are two exceptions. A
quantity, such as R0, changes the parameters whose formulas read it. And a parameter that is `at_most` another
keeps its ratio to that one, unless it is named itself.
"""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from epifit.arrays import ArrayModule, Operand
from epifit.models.variables import Variable


@dataclass(frozen=True, eq=False)
class ParameterChange:
    """The variable `name` is `set` to `amount`, `scale`d by it, or has it added."""

    kind: Literal["set", "scale", "add"]
    name: str
    amount: Operand

    def new_value(self, old: Operand, upper: float = math.inf) -> Operand:
        """Return the changed value. With a finite `upper` bound, a factor is an odds ratio."""
        if self.kind == "set":
            return self.amount
        if self.kind == "add":
            return old + self.amount
        scaled = old * self.amount
        return scaled if upper == math.inf else scaled / (1 + (self.amount - 1) * old / upper)


def dependent_parameters(variables: Mapping[str, Variable], name: str) -> list[str]:
    """Return the parameters whose formulas read `name`, if that is a quantity, and otherwise none."""
    if name not in variables or variables[name].kind != "quantity":
        return []
    return [
        v.name for v in variables.values() if v.kind == "parameter" and v.formula and name in v.formula.names
    ]


def affected_by(variables: Mapping[str, Variable], names: Iterable[str]) -> frozenset[str]:
    """Return `names`, and every other variable whose value changes when theirs do."""
    found = {each for name in names for each in (name, *dependent_parameters(variables, name))}
    return frozenset(found.union(_bounded_by(variables, found)))


def _bounded_by(variables: Mapping[str, Variable], names: Collection[str]) -> list[str]:
    """Return the variables that are `at_most` one of `names`, directly or not, each after its own bound."""
    found: list[str] = []
    for ceiling in itertools.chain(sorted(names), found):
        found += [name for name, v in variables.items() if v.at_most == ceiling and name not in found]

    def depth(name: str | None) -> int:
        return 0 if name not in found else 1 + depth(variables[name].at_most)

    return sorted(found, key=depth)


def apply_fitted_effects(
    variables: Mapping[str, Variable],
    values: Mapping[str, Operand],
    changes: Sequence[ParameterChange],
    *,
    relative: bool = False,
    xp: ArrayModule = np,
) -> dict[str, Operand]:
    """Return `values` after the `changes` of a fit's effects or noise, which keep them within bounds."""
    after = apply_changes(variables, values, changes, odds_ratios=True, relative=relative, xp=xp)
    # A fitted effect cannot be refused as a scenario is, so a parameter stops at the one that bounds it.
    for name in dict.fromkeys(change.name for change in changes):
        if ceiling := variables[name].at_most:
            after[name] = xp.minimum(after[name], after[ceiling])
    return after


def apply_changes(
    variables: Mapping[str, Variable],
    values: Mapping[str, Operand],
    changes: Sequence[ParameterChange],
    *,
    odds_ratios: bool = False,
    relative: bool = False,
    xp: ArrayModule = np,
) -> dict[str, Operand]:
    """Return `values` after `changes`. Quantities change before parameters, and are set before being scaled.

    With `odds_ratios`, a factor on a variable that has an upper bound multiplies its odds, so that it
    stays within the bound. With `relative`, a dependent parameter changes by the same factor as its formula,
    which matters when `values` has it at another value than its formula gives. Bounds are not checked.
    """
    after = dict(values)

    def apply(selected: Iterable[ParameterChange]) -> None:
        for change in sorted(selected, key=lambda change: change.kind != "set"):
            upper = variables[change.name].upper if odds_ratios else math.inf
            after[change.name] = change.new_value(after[change.name], upper)

    of_quantities = [change for change in changes if variables[change.name].kind == "quantity"]
    apply(of_quantities)
    dependents = {name for change in of_quantities for name in dependent_parameters(variables, change.name)}
    formulas = {name: formula for name in sorted(dependents) if (formula := variables[name].formula)}
    recalculated = {name: formula(after, xp) for name, formula in formulas.items()}
    for name, new in recalculated.items():
        old = formulas[name](values, xp) if relative else None
        after[name] = (
            new if old is None else xp.where(old != 0, values[name] * (new / old), values[name] + new)
        )
    apply(change for change in changes if change not in of_quantities)

    named = {change.name for change in changes}
    for name in _bounded_by(variables, named | dependents):
        if name not in named:
            ceiling = str(variables[name].at_most)
            after[name] = after[name] * (after[ceiling] / xp.maximum(values[ceiling], 1e-100))
    return after
