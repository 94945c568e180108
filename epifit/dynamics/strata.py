"""The equations of age groups and coupled regions as arrays, so that their code does not grow with either.

Every array in the equations is (region, group). An axis has length 1 where a value does not vary along it.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.solver import Solver, integrate
from epifit.dynamics.steady_state import steady_state
from epifit.dynamics.vector_field import (
    COUPLING,
    Change,
    Trajectory,
    Values,
    VectorField,
    elsewhere_name,
    polynomial_at,
    polynomials,
)
from epifit.models.group_flows import SHARE

Columns = Float[Array, "region column"]
Weights = Float[Array | np.ndarray, "region region"]


def group_field(field: VectorField) -> VectorField:
    """Return the equations within one age group, whose only input is any doses."""
    structure, ages = field.structure, field.structure.ages
    within = replace(structure.unstratified, flows=ages.group_flows) if ages else structure
    doses = (Change("doses"),) if any(change.kind == "doses" for change in field.changes) else ()
    return VectorField(within, field.variables, doses, (), field.repeated_doses)


def doses_by_group(
    field: VectorField, levels: Sequence[Operand], undosed: Operand, xp: ArrayModule
) -> Operand:
    """Return the doses a day in each group, given its `undosed` people along the last axis.

    Doses that are meant for no particular group go at random to the undosed of all ages.
    """
    found, everybody = 0.0, undosed.sum(axis=-1, keepdims=True)
    for change, level in zip(field.changes, levels, strict=True):
        if change.kind == "doses" and change.index is None:
            found += level * undosed / xp.maximum(everybody, 1e-9)
        elif change.kind == "doses":
            found += level * (np.arange(undosed.shape[-1]) == change.index).reshape(
                *(1,) * (undosed.ndim - 1), -1
            )
    return found


@dataclass(frozen=True, eq=False)
class ArrayEquations:
    """A vector field in one region or, with `weights`, in several that infect each other.

    Each region then feels `coupling * weights @ force` besides its own force of infection. The arguments and
    the results are those of `VectorField`, with a leading region axis on everything but a Python float.
    """

    field: VectorField
    weights: Weights | None = None

    @cached_property
    def _group(self) -> VectorField:
        return group_field(self.field)

    @cached_property
    def _columns(self) -> dict[str, slice]:
        """Where each compartment of `_group` is among the written-out ones."""
        ages, shared = (
            self.field.structure.ages,
            set(self._group.structure.states) - set(self._group.structure.hosts),
        )
        widths = [len(ages.groups) if ages and name not in shared else 1 for name in self._group.compartments]
        ends = pairwise(np.cumsum([0, *widths]).tolist())
        return {name: slice(*own) for name, own in zip(self._group.compartments, ends, strict=True)}

    @cached_property
    def _counted(self) -> dict[tuple[str, bool], Float[np.ndarray, "group accumulator"]]:
        """The groups in which each accumulator counts a flow, by its name and whether doses are left out."""
        ages, found = self.field.structure.ages, {}
        for flow in self._group.flows:
            moves_people = {flow.source, flow.target} & set(self._group.structure.hosts)
            names = ages.names(flow.name) if ages and moves_people else [flow.name]
            for routine in (False, True):
                wanted = [one.flows if one.routine == routine else () for one in self.field.accumulators]
                if (counted := np.array([[name in own for own in wanted] for name in names], float)).any():
                    found[flow.name, routine] = counted
        return found

    def _parameters(self, params: Values, y: Columns) -> dict[str, Operand]:
        """Return all that the rates within a group read."""
        ages, own = self.field.structure.ages, {name: y[:, part] for name, part in self._columns.items()}
        if not ages:
            return {**params, **own}
        found = ages.as_arrays({**params, **own}, jnp)
        if not isinstance(found["imports"], float) or found["imports"]:
            found["imports"] = found["imports"] * found[SHARE]
        if elsewhere_name(0) in params:
            for index in range(len(self._group.structure.infections)):
                groups = range(index * len(ages.groups), (index + 1) * len(ages.groups))
                found[elsewhere_name(index)] = jnp.concatenate([params[elsewhere_name(k)] for k in groups], 1)
        if self._group.first_doses:
            found["population"] = found["population"] * np.array([ages.groups.shares])
        return found

    def _rates(self, params: Values, regions: int) -> dict[str, Operand]:
        """Return the rate of each flow without doses, with the infections that other regions cause."""
        rates = self._group.rates(params, jnp)
        if self.weights is not None:
            forces = self._group.forces(params, jnp)
            for flow, force in zip(self._group.structure.infections, forces, strict=True):
                if flow.name in rates:
                    source = params[str(flow.source)]
                    elsewhere = self.weights @ jnp.broadcast_to(force, (regions, source.shape[1]))
                    rates[flow.name] += source * params[COUPLING] * elsewhere
        return rates

    def derivatives(
        self, params: Values, levels: Sequence[Operand], y: Columns, others: Columns | None = None
    ) -> tuple[Columns, Float[Array, "region accumulator"]]:
        """Return what `VectorField.derivatives` does. The rates per head are those at `others`, if given."""
        group, ages, regions = self._group, self.field.structure.ages, len(y)
        own = {name: y[:, part] for name, part in self._columns.items() if part.stop <= y.shape[1]}
        params = self._parameters(params, y if others is None else others) | own
        routine, doses = self._rates(params, regions), []
        if group.changes and ages and group.first_doses:
            undosed = sum(own[name] for name in group.first_doses.undosed.values())
            doses = [doses_by_group(self.field, levels, undosed, jnp)]
        elif group.changes:
            doses = [self.field.doses(levels)]
        rates = group.with_doses(routine, params, doses, jnp)
        changes = {name: jnp.zeros_like(value) for name, value in own.items()}
        for flow in (flow for flow in group.flows if flow.name in rates):
            for state, sign in ((flow.source, -1), (flow.target, 1)):
                rate = rates[flow.name]
                if state and np.ndim(rate) and rate.shape[1] > own[state].shape[1]:
                    rate = rate.sum(axis=1, keepdims=True)
                if state:
                    changes[state] += sign * rate
        people = list(group.structure.hosts)
        if group.first_doses:
            moved = group.first_doses.derivatives(group.transitions(routine, params, doses, jnp))
            for name, change in zip(group.first_doses.undosed.values(), moved, strict=True):
                changes[name] += change
                people.append(name)
        for name in people if ages and ages.ageing.any() else ():
            assert ages
            leaving = own[name] * (ages.has_births(params, jnp) * ages.ageing[None])
            changes[name] += jnp.pad(leaving[:, :-1], ((0, 0), (1, 0))) - leaving
        counted = jnp.zeros((regions, len(self.field.accumulators)))
        for (name, without_doses), members in self._counted.items():
            if name in (kept := routine if without_doses else rates):
                counted += jnp.broadcast_to(kept[name], (regions, len(members))) @ members
        return jnp.concatenate(list(changes.values()), axis=1), counted

    def equilibrium(self, values: Values, y0: Columns) -> tuple[Columns, Bool[Array, ""]]:
        """Return the steady state that `y0` reaches under constant `values`, and whether it reaches one."""
        structure = self.field.structure
        calm = replace(self, field=replace(self.field, changes=(), accumulators=()))
        params = {name: _column(values[name]) for name in self._needed(values)}

        def derivative(y: Array, others: Array | None = None) -> Array:
            at = None if others is None else others.reshape(y0.shape)
            return calm.derivatives(params, [], y.reshape(y0.shape), at)[0].ravel()

        def among(names: Collection[str]) -> np.ndarray:
            return np.tile(np.isin(list(structure.states), list(names)), len(y0))

        invading, linear = among(structure.infected + structure.carriers), among(structure.hosts)
        y, rested = steady_state(derivative, y0.ravel(), invading, linear if structure.ages else None)
        return y.reshape(y0.shape), rested

    def _needed(self, values: Values) -> list[str]:
        return [*self.field.needed(values), *([] if self.weights is None else [COUPLING])]

    def solve(
        self,
        values: Mapping[str, Operand],
        y0: Columns,
        levels: Sequence[Float[Array | np.ndarray, "region segment node"]],
        widths: ArrayLike,
        solver: Solver,
        tighten: ArrayLike = 1.0,
        fixed: Collection[str | Change] = (),
        rest: Columns | None = None,
    ) -> Trajectory:
        """Return the solution over consecutive segments. If it fails in one region, it fails in all."""
        field, (regions, size), people = self.field, y0.shape, len(self.field.compartments)
        traced = [name for name in self._needed(values) if not isinstance(values[name], float)]
        known = {name: value for name, value in values.items() if isinstance(value, float)}
        columns, widths = np.cumsum([0, *(level.shape[-1] for level in levels)]), jnp.asarray(widths)
        delayed = [(index, one) for index, one in enumerate(field.accumulators) if one.delay]

        def evaluate(
            position: ArrayLike, y: Columns, constants: Array, row: Array
        ) -> tuple[Values, Array, Array]:
            coefficients = list(row.reshape(-1, regions, 1))
            inputs = [polynomial_at(coefficients[a:b], position) for a, b in pairwise(columns)]
            pairs = zip([*traced, *field.changes], [*constants.reshape(-1, regions, 1), *inputs], strict=True)
            given = [lax.stop_gradient(value) if name in fixed else value for name, value in pairs]
            inputs = given[len(traced) :]
            params = field.parameters_at(known | dict(zip(traced, given, strict=False)), inputs, jnp)
            return params, *self.derivatives(params, inputs, y[:, :people])

        def slopes(position: ArrayLike, y: Sequence[Array], *arguments: Sequence[Array]) -> list[Array]:
            states = y[0].reshape(regions, -1)
            params, changes, counted = evaluate(position, states, *(part[0] for part in arguments))
            parts, first = [changes], people
            for index, one in delayed:
                leaving = (
                    states[:, first : (first := first + one.stages)] * one.stages / params[str(one.delay)]
                )
                parts.append(jnp.concatenate([counted[:, index, None], leaving[:, :-1]], axis=1) - leaving)
                counted = jnp.where(np.arange(counted.shape[1])[None] == index, leaving[:, -1:], counted)
            return [jnp.concatenate([jnp.concatenate(parts, axis=1).ravel(), counted.ravel()])]

        constants = jnp.asarray([jnp.broadcast_to(values[name], regions) for name in traced], float).ravel()
        blank = jnp.zeros((regions, len(widths), 0))
        inputs = jnp.concatenate([blank, *map(polynomials, levels)], axis=2).transpose(1, 2, 0)
        inputs = inputs.reshape(len(widths), -1)
        start = jnp.concatenate(
            [y0, field.undosed_at_start(y0) if rest is None else rest[:, : people - size]], 1
        )
        # Delay stages start full, as they do in `VectorField.solve`.
        params, _, flows = evaluate(0.0, start, constants, inputs[0])
        queued = (
            flows[:, i, None] * params[str(one.delay)] / one.stages
            for i, one in delayed
            for _ in range(one.stages)
        )
        start = jnp.concatenate([start, *queued], axis=1)
        if rest is not None:
            start = start.at[:, size:].set(jnp.where(jnp.isnan(rest), start[:, size:], rest))
        on_arrays = replace(solver, arrays=True)
        path = integrate(slopes, flows.size, on_arrays, start.ravel(), constants, inputs, widths, tighten)
        every, totals = (
            part.reshape(len(widths), regions, part.shape[1] // regions).swapaxes(0, 1)
            for part in (path.states, path.totals)
        )
        states, undosed, waiting = jnp.split(every, [size, people], axis=2)
        solved, steps, days = (jnp.full(regions, part) for part in (path.solved, path.steps, path.stop[0]))
        stop = jnp.concatenate([days[:, None], path.stop[1:].reshape(regions, -1)[:, :size]], axis=1)
        return Trajectory(states, undosed, totals, solved, steps, stop, waiting)


def _column(value: Operand) -> Operand:
    return value if isinstance(value, float) else jnp.reshape(value, (-1, 1))
