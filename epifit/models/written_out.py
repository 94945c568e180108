"""A model with age groups, written out with a state and a flow for each group, as general code reads it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epifit.arrays import ArrayModule, Operand
from epifit.errors import InputError
from epifit.models.ages import Ages, Values
from epifit.models.declarations import Flow, State
from epifit.models.expressions import Expression
from epifit.models.group_flows import is_birth, is_shared
from epifit.models.rewriting import Term, per_head, replaced, total
from epifit.models.variables import Variable, derivation


@dataclass(frozen=True)
class GroupRate(Expression):
    """The rate of a flow in one `group`, from written-out states. `common` is its formula for every group.

    The `tree` shows the rate's factors. It also has names that only `ages` can calculate.
    """

    ages: Ages = field(compare=False, repr=False)
    common: Expression = field(compare=False, repr=False)
    group: int

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(self.ages.depends_on(name, self.group) for name in self.common.names))

    def __call__(self, values: Values, xp: ArrayModule = np) -> Operand:
        return self.common(self.ages.as_scalars(values, [self.group], self.common.names, xp)[0], xp)


def rate_per_head(flow: Flow) -> Expression:
    """Return the rate of any flow divided by its source, also if it is written out for an age group."""
    rate = flow.rate
    found = per_head(rate, str(flow.source))
    if not isinstance(rate, GroupRate):
        return found
    state = next(name for name in rate.ages.model.hosts if rate.ages.name(name, rate.group) == flow.source)
    return replace(rate, text=found.text, tree=found.tree, common=per_head(rate.common, state))


def states_of(ages: Ages) -> dict[str, State]:
    """Return the states in the model's order, each state of people with all its groups in a row."""
    found = {}
    for name, state in ages.model.states.items():
        if name not in ages.model.hosts:
            found[name] = state
            continue
        for own, group in zip(ages.names(name), ages.groups.names, strict=True):
            found[own] = State(own, state.role, f"{state.description or name}, {group}")
    return found


def in_groups(ages: Ages, flow: Flow) -> Iterator[Flow]:
    """Yield one of `ages.group_flows` in each group in which it can happen."""
    model = ages.model

    def rate(group: int) -> GroupRate:
        shown = {name: Term.named(ages.name(name, group)) for name in model.hosts}
        shown |= {name: Term.of(formulas[group]) for name, formulas in ages.parameters.items()}
        formula = replaced(flow.rate, shown).expression
        return GroupRate(formula.text, formula.tree, ages, flow.rate, group)

    def end(state: str | None, group: int) -> str | None:
        return ages.name(state, group) if state and state in model.hosts else state

    if is_shared(model, flow):
        for name in sorted(flow.rate.names & ages.parameters.keys()):
            raise InputError(
                f"{name} cannot differ between age groups: the flow {flow.name!r} reads it, and all groups "
                "share that flow, as it moves no people. Give that flow a parameter of its own."
            )
        yield replace(flow, rate=rate(0))
        return
    for group in np.flatnonzero(ages.entry).tolist() if is_birth(model, flow) else range(len(ages.groups)):
        source, target = end(flow.source, group), end(flow.target, group)
        yield replace(flow, name=ages.name(flow.name, group), source=source, target=target, rate=rate(group))


def ageing_flows(ages: Ages) -> Iterator[Flow]:
    """Yield the flow from each state of people in each group to that state in the next group."""
    for state in ages.model.hosts:
        for group in np.flatnonzero(ages.ageing).tolist():
            source, target = ages.names(state, (group, group + 1))
            written = Term.named(source) * ages.ageing[group]
            rate = (written * Term.of(ages.has_births)).expression
            yield Flow(f"ageing of {source}", source, target, rate, written.expression, False, False, True)


def flows_of(ages: Ages) -> tuple[Flow, ...]:
    """Return the model's flows in its order, each with all its groups in a row, followed by ageing."""
    return (*(own for flow in ages.group_flows for own in in_groups(ages, flow)), *ageing_flows(ages))


def variables_of(ages: Ages) -> dict[str, Variable]:
    """Return the model's variables, those of the bands that differ, and each group's starting states.

    A starting state is shared in proportion to the groups' sizes, unless it follows from a quantity that
    differs by age. Its total is then the sum over the groups.
    """
    model, variables = ages.model, {**ages.model.variables, **ages.differences.variables}
    differing = {
        name: list(map(Term.of, formulas))
        for name, formulas in ages.differences.formulas.items()
        if name not in ages.parameters
    }
    for name, formula in derivation(model.variables, ()).items():
        is_start = model.variables[name].kind == "initial"
        if is_start and isinstance(formula, Expression) and (read := formula.names & differing.keys()):
            own = ({other: differing[other][k] for other in read} for k in range(len(ages.groups)))
            differing[name] = [replaced(formula, terms) for terms in own]
    for state in model.hosts:
        whole, names = variables[f"initial_{state}"], [f"initial_{own}" for own in ages.names(state)]
        amounts = differing.get(whole.name, [Term.named(whole.name)] * len(names))
        for name, amount, share, group in zip(
            names, amounts, ages.groups.shares, ages.groups.names, strict=True
        ):
            meaning = f"{whole.description}, {group}"
            variables[name] = replace(
                whole, name=name, description=meaning, formula=(share * amount).expression
            )
        if whole.name in differing:
            variables[whole.name] = replace(whole, formula=total(map(Term.named, names)).expression)
    return variables
