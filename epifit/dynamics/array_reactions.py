"""The reactions of age groups and coupled regions as arrays, for `tau_leaping` and `array_moments`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from epifit.dynamics.doses import Transition
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.strata import ArrayEquations, Columns, doses_by_group
from epifit.dynamics.vector_field import Values

# One number for each reaction in each region and group. What all groups share is put in the first.
Rates = Float[Array, "reaction region group"]
# The name of the flow that takes people to the same compartment of the next group.
_AGEING = "ageing of"


@dataclass(frozen=True, eq=False)
class ArrayReactions(ArrayEquations):
    """In the methods, `y` has the compartments of a `JumpProcess`, of which no two share a person."""

    @cached_property
    def _process(self) -> JumpProcess:
        return JumpProcess(self._group)

    @cached_property
    def people(self) -> list[str]:
        """The compartments within one group that count people."""
        pairs = zip(self._group.compartments, self._process.people, strict=True)
        return [name for name, whole in pairs if whole]

    def of_people(self, y: Columns) -> Float[Array, "region group compartment"]:
        """Return those compartments in each group."""
        return jnp.stack([y[:, self._columns[name]] for name in self.people], axis=-1)

    def reactions(self, params: Values, levels: Sequence[Array], y: Columns) -> list[Transition]:
        """Return the reactions, each with its rate as (region, group)."""
        group, ages = self._group, self.field.structure.ages
        parts = {name: y[:, columns] for name, columns in self._columns.items()}
        own = self._process.states(list(parts.values()))
        params = self._parameters(params, jnp.concatenate(list(own.values()), axis=1)) | own
        doses = [self.field.doses(levels)] if group.changes else []
        if ages and group.first_doses:
            undosed = sum(own[name] for name in group.first_doses.undosed.values())
            doses = [doses_by_group(self.field, levels, undosed, jnp)]
        found = group.transitions(self._rates(params, len(y)), params, doses, jnp)
        if ages and ages.ageing.any():
            rate = ages.has_births(params, jnp) * ages.ageing[None]
            found += [Transition(name, name, rate * parts[name], _AGEING) for name in self.people]
        shape = parts[self.people[0]].shape

        def in_groups(one: Transition) -> Array:
            rate = jnp.broadcast_to(jnp.asarray(one.rate, float), shape)
            return rate if {one.source, one.target} & set(self.people) else rate.at[:, 1:].set(0.0)

        return [one._replace(rate=in_groups(one)) for one in found]

    def moved(self, reactions: Sequence[Transition], amounts: Rates) -> tuple[Columns, Columns]:
        """Return what leaves and what enters each compartment, when the reactions move these `amounts`."""
        leaving, entering = (dict.fromkeys(self._columns, jnp.zeros_like(amounts[0])) for _ in range(2))
        for one, amount in zip(reactions, amounts, strict=True):
            if one.source:
                leaving[one.source] += amount
            if one.target:
                entering[one.target] += jnp.roll(amount, 1, axis=1) if one.flow == _AGEING else amount

        def joined(parts: dict[str, Array]) -> Columns:
            own = [x if name in self.people else x.sum(axis=1, keepdims=True) for name, x in parts.items()]
            return jnp.concatenate(own, axis=1)

        return joined(leaving), joined(entering)

    def sources(self, reactions: Sequence[Transition]) -> Float[np.ndarray, "reaction compartment"]:
        """Return 1 where a reaction takes from one of `people`."""
        return np.array([[one.source == name for name in self.people] for one in reactions], float)

    def stoichiometry(
        self, reactions: Sequence[Transition]
    ) -> tuple[Float[np.ndarray, "reaction*group compartment"], Float[np.ndarray, "reaction*group counter"]]:
        """Return what one event of each reaction in each group adds to the compartments and the counters."""
        groups, unit = np.shape(reactions[0].rate)[1], np.eye(len(self.field.compartments))
        moved = np.zeros((len(reactions), groups, len(unit)))
        counted = np.zeros((len(reactions), groups, len(self.field.accumulators)))
        for one, moves, counts in zip(reactions, moved, counted, strict=True):
            if one.source:
                moves -= unit[self._columns[one.source]]
            if one.target:
                moves += np.roll(unit[self._columns[one.target]], -(one.flow == _AGEING), axis=0)
            counts += sum(self._counted.get((str(one.flow), routine), 0) for routine in (False, True))
        return moved.reshape(-1, len(unit)), counted.reshape(len(reactions) * groups, -1)

    def excess(self, reactions: Sequence[Transition], uncertainties: Sequence[Array], y: Columns) -> Rates:
        """Return `Reaction.excess`, given the uncertainty of each written-out flow's force from elsewhere."""
        parts = {name: y[:, columns] for name, columns in self._columns.items()}
        states = self._process.states(list(parts.values()))
        owners = dict(zip(parts, self._process.owners, strict=True))
        flows = [flow.name for flow in self._group.structure.infections]
        by_flow = dict(zip(flows, jnp.stack(uncertainties).reshape(len(flows), 1, -1), strict=True))
        none = jnp.zeros_like(parts[self.people[0]])
        return jnp.stack(
            [
                by_flow[one.flow] * parts[one.source] * states[owners[one.source]]
                if one.flow in by_flow and one.source
                else none
                for one in reactions
            ]
        )
