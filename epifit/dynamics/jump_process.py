"""A vector field's flows as a Markov jump process: what each event changes, and how often it happens.

The Gaussian filter follows the mean and covariance of this process, and the particle filter simulates it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.vector_field import Values, VectorField


class Reaction(NamedTuple):
    """Each event adds `changes` to the compartments with those indices, and `rate` is the events a day.

    If it moves no people it is not `whole`, and then it flows smoothly, with no demographic noise. `excess`
    is what an uncertain rate adds each day to the variance of the number of events.
    """

    changes: dict[int, int]
    rate: Operand
    whole: bool
    excess: Operand | None = None


@dataclass(frozen=True, eq=False)
class JumpProcess:
    """The compartments are the field's, then the stages of each delay, and then one for each accumulator.

    No two compartments share a person: a state that has an undosed part holds only its dosed people. In the
    methods, `y` has a value for each compartment, and those may be arrays of one shape.
    """

    field: VectorField

    @cached_property
    def stages(self) -> tuple[range, ...]:
        """The compartments in which each accumulator's events wait. There are none if it has no delay."""
        found, start = [], len(self.field.compartments)
        for accumulator in self.field.accumulators:
            found.append(range(start, start := start + (accumulator.stages if accumulator.delay else 0)))
        return tuple(found)

    @cached_property
    def counters(self) -> range:
        """The compartment that adds up each accumulator's events, after any delay."""
        start = len(self.field.compartments) + sum(map(len, self.stages))
        return range(start, start + len(self.field.accumulators))

    @property
    def size(self) -> int:
        return self.counters.stop

    @cached_property
    def owners(self) -> tuple[str, ...]:
        """The model's state to which each of the field's compartments belongs."""
        doses = self.field.first_doses
        return (*self.field.structure.states, *(doses.undosed if doses else ()))

    @cached_property
    def people(self) -> tuple[bool, ...]:
        """Whether each compartment counts people, and so holds whole numbers."""
        hosts, flows = set(self.field.structure.hosts), self.field.flows
        whole = {flow.name for flow in flows if {flow.source, flow.target} & hosts}
        counts = [set(accumulator.flows) <= whole for accumulator in self.field.accumulators]
        waiting = (count for count, stages in zip(counts, self.stages, strict=True) for _ in stages)
        return (*(owner in hosts for owner in self.owners), *waiting, *counts)

    def states(self, y: Sequence[Operand]) -> dict[str, Operand]:
        """Return the field's compartments by name, with each state including its undosed part."""
        found = dict(zip(self.field.compartments, y, strict=False))
        for owner, name in zip(self.owners, self.field.compartments, strict=True):
            if name != owner:
                found[owner] = found[owner] + found[name]
        return found

    def compartments(self, states: Sequence[Operand], undosed: Sequence[Operand]) -> list[Operand]:
        """Return the field's compartments from the model's states and their undosed parts."""
        parts = dict(zip(self.owners[len(states) :], undosed, strict=True))
        return [*(y - parts.get(name, 0.0) for name, y in zip(self.owners, states, strict=False)), *undosed]

    def start(self, values: Values, y0: Array, levels: Sequence[Operand]) -> Array:
        """Return every compartment at the start of a fit, given the model's states and the first `levels`.

        Delay stages start full, as they do in `VectorField.solve`.
        """
        y = self.compartments(list(y0), list(self.field.undosed_at_start(y0)))
        y += [0.0] * (self.size - len(y))
        reactions = self.reactions(values, y, levels)
        for accumulator, stages in zip(self.field.accumulators, self.stages, strict=True):
            for stage in stages:
                arriving = sum(one.rate for one in reactions if one.changes.get(stages[0]) == 1)
                y[stage] = arriving * values[str(accumulator.delay)] / len(stages)
        return jnp.stack([jnp.asarray(value, float) for value in y])

    def reactions(
        self, values: Values, y: Sequence[Operand], levels: Sequence[Operand], xp: ArrayModule = jnp
    ) -> list[Reaction]:
        """Return every reaction that is not known to be off. `levels` are those of the field's `changes`."""
        field, index = self.field, {name: i for i, name in enumerate(self.field.compartments)}
        params = field.parameters_at(values, levels, xp) | self.states(y)
        pairs, infections = zip(field.changes, levels, strict=True), field.structure.infections
        uncertain = {
            infections[one.index or 0].name: level for one, level in pairs if one.kind == "uncertainty"
        }
        found = []
        for one in field.transitions(field.rates(params, xp), params, levels, xp):
            changes = {index[one.source]: -1} if one.source else {}
            changes |= {index[one.target]: 1} if one.target else {}
            whole = any(self.people[compartment] for compartment in changes)
            for accumulator, stages, counter in zip(
                field.accumulators, self.stages, self.counters, strict=True
            ):
                if one.flow in accumulator.flows:
                    changes[(*stages, counter)[0]] = 1
            excess = None
            if one.flow in uncertain and one.source:
                exposed = index[one.source]
                excess = uncertain[one.flow] * y[exposed] * params[self.owners[exposed]]
            found.append(Reaction(changes, one.rate, whole, excess))
        for accumulator, stages, counter in zip(field.accumulators, self.stages, self.counters, strict=True):
            for stage, following in zip(stages, (*stages[1:], counter), strict=False):
                rate = y[stage] * len(stages) / params[str(accumulator.delay)]
                found.append(Reaction({stage: -1, following: 1}, rate, self.people[stage]))
        return found
