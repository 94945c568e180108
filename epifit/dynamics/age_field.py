"""The vector field of a model with age groups.

It is solved as arrays. Its flows can also be listed one by one, for the filters and for whole people.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.doses import Transition
from epifit.dynamics.solver import Solver
from epifit.dynamics.strata import ArrayEquations, doses_by_group, group_field
from epifit.dynamics.vector_field import Accumulator, Change, Trajectory, Values, VectorField
from epifit.models import Structure
from epifit.models.ages import Ages
from epifit.models.group_flows import is_shared
from epifit.models.variables import Variable


def field_of(
    structure: Structure,
    variables: Mapping[str, Variable],
    changes: tuple[Change, ...] = (),
    accumulators: tuple[Accumulator, ...] = (),
    repeated_doses: bool = False,
) -> VectorField:
    """Return the kind of vector field that suits the model."""
    return (AgeField if structure.ages else VectorField)(
        structure, variables, changes, accumulators, repeated_doses
    )


@dataclass(frozen=True, eq=False)
class AgeField(VectorField):
    """`VectorField` documents the methods. A `Change` of doses may have the `index` of one group."""

    @property
    def _ages(self) -> Ages:
        assert self.structure.ages
        return self.structure.ages

    @cached_property
    def _group(self) -> VectorField:
        return group_field(self)

    def solve(
        self,
        values: Values,
        y0: Float[Array, " state"],
        levels: Sequence[Float[Array | np.ndarray, "segment node"]],
        widths: ArrayLike,
        solver: Solver,
        tighten: ArrayLike = 1.0,
        fixed: Collection[str | Change] = (),
        rest: Float[Array, " eligible+stage"] | None = None,
    ) -> Trajectory:
        rows, more = [level[None] for level in levels], None if rest is None else rest[None]
        found = ArrayEquations(self).solve(values, y0[None], rows, widths, solver, tighten, fixed, more)
        return jax.tree.map(lambda part: part[0], found)

    def equilibrium(
        self, values: Values, y0: Float[Array, " state"]
    ) -> tuple[Float[Array, " state"], Bool[Array, ""]]:
        y, rested = ArrayEquations(self).equilibrium(values, y0[None])
        return y[0], rested

    def with_doses(
        self, rates: Values, params: Values, levels: Sequence[Operand], xp: ArrayModule = np
    ) -> dict[str, Operand]:
        if not self.first_doses:
            return dict(rates)
        found: dict[str, Operand] = defaultdict(float)
        for one in self.transitions(rates, params, levels, xp):
            if one.flow:
                found[one.flow] = found[one.flow] + one.rate
        return dict(found)

    def transitions(
        self, rates: Values, params: Values, levels: Sequence[Operand], xp: ArrayModule = np
    ) -> list[Transition]:
        if not self.first_doses or not self._group.first_doses:
            return super().transitions(rates, params, levels, xp)
        ages, within, undosed = self._ages, self._group, self._group.first_doses.undosed
        people, groups = {*within.structure.hosts, *undosed.values()}, range(len(ages.groups))
        waiting = [sum(params[ages.name(name, group)] for name in undosed.values()) for group in groups]
        doses = doses_by_group(
            self, [xp.asarray(level)[..., None] for level in levels], xp.stack(waiting, axis=-1), xp
        )
        read = {name for flow in within.structure.flows for name in flow.rate.names} | set(
            within.structure.hosts
        )
        moving = [flow for flow in within.flows if not is_shared(within.structure, flow)]
        found = []
        for group, own in enumerate(ages.as_scalars(params, groups, read, xp)):
            own |= {name: params[ages.name(name, group)] for name in undosed.values()}
            own["population"] = params["population"] * ages.groups.shares[group]
            names = {flow.name: ages.name(flow.name, group) for flow in moving}
            own_rates = {name: rates[full] for name, full in names.items() if full in rates}
            for one in within.transitions(own_rates, {**params, **own}, [doses[..., group]], xp):
                source, target = (ages.name(end, group) if end in people else end for end in one[:2])
                if one.flow is None or one.flow in names or not group:
                    found.append(
                        Transition(source, target, one.rate, one.flow and names.get(one.flow, one.flow))
                    )
        listed = {name for flow in moving for name in ages.names(flow.name)}
        for flow in (flow for flow in self.flows if flow.name in rates and flow.name not in listed):
            rate, parts = rates[flow.name], self.first_doses.undosed
            if flow.source in parts:
                # Only ageing is left, whose rate is the same for the dosed and the undosed.
                part = flow.rate({**params, flow.source: params[parts[flow.source]]}, xp)
                found.append(Transition(parts[flow.source], parts[str(flow.target)], part, flow.name))
                rate = rate - part
            found.append(Transition(flow.source, flow.target, rate, flow.name))
        return found
