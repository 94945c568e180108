"""First doses, which go at random to the people who have not had one.

A model's states do not say who has had a dose: the recovered may include the vaccinated, a dose may fail,
and protection may wane. So beside each state of people, the solver carries how many of them are undosed.
Having had a dose changes nothing else about a person, so every flow takes the dosed and the undosed of its
source in proportion. People in a state whose role is vaccinated have all had a dose.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from epifit.arrays import ArrayModule, Operand
from epifit.models import Structure
from epifit.models.declarations import Flow, factors

# A state that holds less is taken to be empty. Its square must not underflow, or the gradient would be NaN.
_EMPTY = 1e-100
# The doses slow down for the last undosed people, as the rate per head would otherwise become infinite. They
# are never slowed while more than this proportion of the starting population is undosed.
_LAST_PROPORTION = 0.01
# The highest rate per head, per day. A higher one would make the equations stiff.
_FASTEST = 100.0


class Transition(NamedTuple):
    """A flow between compartments. A state's name stands for its dosed part if it has an undosed one.

    It is a part of the model's `flow`, unless it is the doses that move nobody to another state.
    """

    source: str | None
    target: str | None
    rate: Operand
    flow: str | None = None


def eligible_states(structure: Structure) -> tuple[str, ...]:
    """Return the states that may hold people who have had no dose."""
    return tuple(name for name in structure.hosts if structure.states[name].role != "vaccinated")


def is_off(flow: Flow, params: Mapping[str, Operand]) -> bool:
    """Return whether a factor of the flow's rate is known to be 0 before anything is solved."""
    return any(isinstance(params.get(name), float) and params[name] == 0 for name in factors(flow.rate))


def repeated_dose_rate(
    structure: Structure, params: Mapping[str, Operand], doses: Operand, xp: ArrayModule
) -> Operand:
    """Return the doses a day per head, if all who are not in a vaccinated state may have one (more)."""
    return doses / xp.maximum(sum(params[name] for name in eligible_states(structure)), doses + 1e-9)


@dataclass(frozen=True, eq=False)
class FirstDoses:
    """The flows that a number of first doses a day causes in a model.

    In the methods, `params` has the starting `population`, every parameter, every state and every one of
    `undosed`, by name. They choose with `where`, whose gradient is far cheaper than that of `maximum`.
    """

    structure: Structure

    @cached_property
    def undosed(self) -> dict[str, str]:
        """The name of each eligible state's undosed part. Its space keeps it apart from a model's names."""
        return {state: f"undosed {state}" for state in eligible_states(self.structure)}

    @property
    def _parameter(self) -> str:
        return str(self.structure.file.vaccination_rate)

    @cached_property
    def _flows(self) -> tuple[Flow, ...]:
        return tuple(f for f in self.structure.flows if self._parameter in f.rate.names and not f.ageing)

    def rate_per_head(self, params: Mapping[str, Operand], doses: Operand, xp: ArrayModule) -> Operand:
        """Return the rate, per day, at which an undosed person gets a dose."""
        denominator = (
            xp.minimum(doses, xp.maximum(_LAST_PROPORTION * params["population"], doses / _FASTEST)) + 1e-9
        )
        undosed = sum(params[name] for name in self.undosed.values())
        return doses / xp.where(undosed > denominator, undosed, denominator)

    def equivalent_rate(self, params: Mapping[str, Operand], doses: Operand, xp: ArrayModule) -> Operand:
        """Return the routine vaccination rate that would vaccinate as many people now as the doses do."""
        sources = {flow.source for flow in self._flows}
        states = [name for name in self.undosed if name in sources]
        return self.rate_per_head(params, doses, xp) * self._proportion_undosed(params, states, xp)

    def campaign(self, params: Mapping[str, Operand], doses: Operand, xp: ArrayModule) -> dict[str, Operand]:
        """Return what the doses add to the rate of each flow that reads the vaccination rate."""
        hosts, per_head = self.structure.hosts, self.rate_per_head(params, doses, xp)
        unit = {**params, self._parameter: 1.0}
        slopes = {
            flow: flow.rate(unit, xp) - self._without_vaccination(flow, params, xp)
            for flow in self._flows
            if not is_off(flow, unit)
        }
        added = {}
        for flow, slope in slopes.items():
            if flow.source in self.undosed:
                people, undosed = params[flow.source], params[self.undosed[flow.source]]
                # Rounding must not take more people than the state holds.
                added[flow.name] = per_head * xp.where(undosed < people, undosed, people)
                together = [own for other, own in slopes.items() if other.source == flow.source]
                if len(together) > 1 or not self._is_plain(flow):
                    # One dose moves at most one person, even if the rate is written as 2 * phi * S.
                    limit = xp.where(xp.abs(sum(together)) > xp.abs(people), sum(together), people)
                    added[flow.name] = added[flow.name] * _ratio(slope, limit, xp)
            elif flow.source not in hosts:
                # A flow that takes nobody, such as one that counts vaccinations, follows those that it reads.
                states = [name for name in hosts if name in flow.rate.names]
                added[flow.name] = per_head * self._proportion_undosed(params, states, xp) * slope
        return added

    def transitions(
        self,
        flows: tuple[Flow, ...],
        rates: Mapping[str, Operand],
        params: Mapping[str, Operand],
        doses: Operand,
        xp: ArrayModule,
    ) -> list[Transition]:
        """Return `flows` split between the dosed and the undosed. Their `rates` must leave the doses out."""
        proportions = {state: self._proportion_undosed(params, [state], xp) for state in self.undosed}
        found = []

        def add(flow: Flow, rate: Operand, undosed_target: str | None) -> None:
            if flow.source in self.undosed:
                undosed = rate * proportions[flow.source]
                found.append(Transition(self.undosed[flow.source], undosed_target, undosed, flow.name))
                found.append(Transition(flow.source, flow.target, rate - undosed, flow.name))
            else:
                # Those who leave a vaccinated state have had a dose. Newborns and immigrants have not.
                target = flow.target if flow.source in self.structure.hosts else undosed_target
                found.append(Transition(flow.source, target, rate, flow.name))

        for flow in (flow for flow in flows if flow.name in rates):
            undosed_target = self.undosed.get(str(flow.target), flow.target)
            if flow not in self._flows:
                add(flow, rates[flow.name], undosed_target)
            elif self._parameter in factors(flow.rate):
                add(flow, rates[flow.name], flow.target)
            else:
                other_causes = self._without_vaccination(flow, params, xp)
                add(flow, other_causes, undosed_target)
                add(flow, rates[flow.name] - other_causes, flow.target)

        per_head, added = self.rate_per_head(params, doses, xp), self.campaign(params, doses, xp)
        # The doses that move nobody go to the immune and the infected, or fail to protect.
        unmoved = {state: per_head * params[name] for state, name in self.undosed.items()}
        for flow in (flow for flow in self._flows if flow.name in added):
            if flow.source in self.undosed:
                found.append(Transition(self.undosed[flow.source], flow.target, added[flow.name], flow.name))
                unmoved[flow.source] = unmoved[flow.source] - added[flow.name]
            else:
                found.append(Transition(flow.source, flow.target, added[flow.name], flow.name))
        return found + [Transition(self.undosed[state], state, rate) for state, rate in unmoved.items()]

    def derivatives(self, transitions: list[Transition]) -> list[Operand]:
        """Return the derivative of each of `undosed`."""
        return [
            sum(one.rate for one in transitions if one.target == name)
            - sum(one.rate for one in transitions if one.source == name)
            for name in self.undosed.values()
        ]

    def _is_plain(self, flow: Flow) -> bool:
        """Return whether the rate is the vaccination rate times the source, so that every dose protects."""
        tree = flow.rate.tree
        two_names = isinstance(tree, ast.BinOp) and all(
            isinstance(n, ast.Name) for n in (tree.left, tree.right)
        )
        return two_names and set(factors(flow.rate)) == {self._parameter, flow.source}

    def _without_vaccination(self, flow: Flow, params: Mapping[str, Operand], xp: ArrayModule) -> Operand:
        if self._parameter in factors(flow.rate):
            return 0.0
        return flow.rate({**params, self._parameter: 0.0}, xp)

    def _proportion_undosed(
        self, params: Mapping[str, Operand], states: list[str], xp: ArrayModule
    ) -> Operand:
        undosed = sum(params[self.undosed[name]] for name in states if name in self.undosed)
        proportion = _ratio(undosed, sum(params[name] for name in states), xp)
        return xp.where(proportion < 1, proportion, 1.0)


def _ratio(part: Operand, whole: Operand, xp: ArrayModule) -> Operand:
    """Return `part / whole`, or 0 where the whole is empty. The gradient is finite in both cases."""
    filled = xp.abs(whole) > _EMPTY
    return xp.where(filled, part / xp.where(filled, whole, 1.0), 0.0)
