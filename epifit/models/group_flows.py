"""A model's flows within one age group, as formulas that serve every group.

In these formulas a state's name stands for the group's own people. The other names are these.

- `everyone(state)` is the state's total over all groups. Rates per head read it, so that a limit on
  treatment, or a death rate that rises with density, is shared. A shared state has only its own name.
- `met(state)` is what that total would be if everybody were like the people whom the group meets.
- `CONTACTS` is the group's rate of contact, on the scale on which the matrix has a spectral radius of 1.
- `SHARE` is the group's present proportion of all people.
- `born(flow)` is the part of a flow of births that enters the group.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epifit.errors import InputError
from epifit.models.declarations import Flow
from epifit.models.expressions import Expression
from epifit.models.rewriting import Term, per_head, replaced, total
from epifit.models.scope import Scope

# A space keeps these apart from a model's own names.
CONTACTS, SHARE = "relative contacts", "group share"


def everyone(state: str) -> str:
    return f"all {state}"


def met(state: str) -> str:
    return f"met {state}"


def born(flow: str) -> str:
    return f"born by {flow}"


def is_birth(model: Scope, flow: Flow) -> bool:
    """Return whether a flow adds people from outside, other than by infecting them."""
    return flow.target in model.hosts and flow.source not in model.hosts and not flow.new_infection


def is_shared(model: Scope, flow: Flow) -> bool:
    """Return whether a flow moves no people, so that there is one of it for all groups."""
    return not {flow.source, flow.target} & set(model.hosts)


def with_totals(model: Scope, formula: Expression) -> Term:
    """Return the formula with each state of people replaced by its total over the groups."""
    return replaced(formula, {name: Term.named(everyone(name)) for name in model.hosts})


def group_flows(model: Scope, flows: Sequence[Flow]) -> tuple[Flow, ...]:
    """Return each flow with the rate that it has in one group."""
    _check_transfers(model, flows)
    return tuple(replace(flow, rate=_rate(model, flow).expression) for flow in flows)


def _rate(model: Scope, flow: Flow) -> Term:
    if is_shared(model, flow):
        return with_totals(model, flow.rate)
    if is_birth(model, flow):
        return Term.named(born(flow.name))
    if flow.source not in model.hosts:
        return Term.named(SHARE) * _force(model, flow.rate)
    each = per_head(flow.rate, str(flow.source))
    return Term.named(str(flow.source)) * (
        _force(model, each) if flow.new_infection else with_totals(model, each)
    )


def _force(model: Scope, force: Expression) -> Term:
    """Return a force of infection in one group. Only the part that comes from people follows contacts."""
    infected, susceptible = model.with_role("infected"), model.with_role("susceptible")[0]
    people = {name: Term.named(met(name)) for name in model.hosts}
    whole = replaced(force, people)
    cured = total(people[name] for name in (susceptible, *infected))
    rest = replaced(force, people | dict.fromkeys(infected, 0.0) | {susceptible: cured})
    rng = np.random.default_rng(0)
    trial = {
        name: 10 ** rng.uniform(-3, 1, 50) for name in sorted(whole.expression.names | rest.expression.names)
    }
    with np.errstate(all="ignore"):
        with_cases, without = (np.nan_to_num(term.expression(trial)) for term in (whole, rest))
    if np.allclose(with_cases, without, rtol=1e-10, atol=0):
        return with_totals(model, force)
    contacts = Term.named(CONTACTS)
    return rest + contacts * (whole - rest) if np.any(without) else contacts * whole


def _check_transfers(model: Scope, flows: Sequence[Flow]) -> None:
    """Refuse a move that is written as a death and a birth, which would take people to the first group."""
    for arriving in (flow for flow in flows if flow.target in model.hosts and flow.source is None):
        for leaving in (flow for flow in flows if flow.source in model.hosts and flow.target is None):
            newborn = arriving.target in model.with_role("susceptible") and not arriving.new_infection
            if leaving.rate == arriving.rate and not newborn:
                raise InputError(
                    f"The flows {leaving.name!r} and {arriving.name!r} have the same rate, so they seem to "
                    f"move people from {leaving.source} to {arriving.target}. With age groups, those people "
                    "would lose their age. Write the two as one flow with `from` and `to`."
                )
