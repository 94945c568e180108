"""Which compartments of a jump process are random, and the sparse derivatives of its rates in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from epifit.arrays import Operand
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.vector_field import Values

# The operations of JAX whose form at one point holds everywhere. A rate with any other is `_PIECEWISE`.
_SMOOTH = {
    "add",
    "sub",
    "mul",
    "div",
    "neg",
    "integer_pow",
    "pow",
    "sqrt",
    "exp",
    "log",
    "convert_element_type",
}
_PIECEWISE = -1


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The last `processes` inputs of the vector field are the noise. `literals` are the values compiled in.

    The cost of a covariance grows with the square of its compartments, so it has as few as possible. Chance
    in the total population is neglected. One compartment of people, the `remainder`, then follows from the
    others, and carriers that depend only on the total are not random at all.

    An "argument" below is an index into the compartments followed by the multipliers of the noise.
    """

    process: JumpProcess
    processes: int
    literals: Values

    @cached_property
    def hosts(self) -> list[int]:
        """The compartments of people, but for any vaccinated state that nobody enters."""
        field, structure = self.process.field, self.process.field.structure
        entered = {flow.target for flow in field.flows if field.may_flow(flow, self.literals)}
        unused = set(structure.with_role("vaccinated")) - entered
        return [
            index for index, name in enumerate(self.process.owners) if name in set(structure.hosts) - unused
        ]

    @cached_property
    def remainder(self) -> int | None:
        """The recovered, or else the susceptible. With doses it is their undosed part, which starts full."""
        states, owners = self.process.field.structure.states, self.process.owners
        for role in ("recovered", "susceptible"):
            if found := [index for index in self.hosts if states[owners[index]].role == role]:
                return found[-1]
        return None

    @cached_property
    def random(self) -> list[int]:
        """The compartments whose covariance is followed."""
        process = self.process
        found = {*self.hosts, *range(len(process.owners), process.size)} - {self.remainder}
        others = {index for index in range(len(process.owners)) if not process.people[index]}
        for _ in others:
            for changes, arguments in self._dependence:
                if any(argument in found or argument >= process.size for argument in arguments):
                    found |= changes & others
        return sorted(index for index in found if index is not None)

    @cached_property
    def susceptible(self) -> list[int]:
        """The random compartments of susceptible people."""
        names = self.process.field.structure.with_role("susceptible")
        return [i for i in self.hosts if i in self.random and self.process.owners[i] in names]

    @cached_property
    def depletions(self) -> list[tuple[list[int], list[int]]]:
        """Some susceptible compartments, with those that together hold each of their recent infections once.

        The latter are those of the first counter of infected people, and the infected states before its
        flows. With ages there is a pair for each band that is counted, and one for any other groups.
        """
        process, field, found = self.process, self.process.field, []
        infected, flows = set(field.structure.with_role("infected")), [f for f in field.flows if not f.ageing]
        left = {self._groups[name] for name in infected}

        def add(groups: set[int], before: set[str], counting: list[int]) -> None:
            susceptible = [i for i in self.susceptible if self._groups[process.owners[i]] in groups]
            own = {name for name in before if self._groups[name] in groups}
            found.append((susceptible, [i for i in self.hosts if process.owners[i] in own] + counting))

        counters = list(zip(field.accumulators, process.stages, process.counters, strict=True))
        if field.structure.ages:
            # The bands come before their total.
            counters.sort(key=lambda one: len(one[0].flows))
        for accumulator, stages, counter in counters:
            counted = [flow for flow in flows if flow.name in accumulator.flows]
            ends = [infected & {flow.source, flow.target} for flow in counted]
            groups = {self._groups[name] for names in ends for name in names}
            if process.people[counter] and all(ends) and groups and groups <= left:
                before = infected & {flow.source for flow in counted}
                for _ in infected:
                    before |= infected & {flow.source for flow in flows if flow.target in before}
                add(groups, before, [*stages, counter])
                left -= groups
        add(left, infected, [])
        return [pair for pair in found if all(pair)]

    @cached_property
    def _groups(self) -> dict[str, int]:
        """The age group of each state of people. Without ages there is one group."""
        structure = self.process.field.structure
        if not (ages := structure.ages):
            return dict.fromkeys(structure.hosts, 0)
        return {name: group for state in ages.model.hosts for group, name in enumerate(ages.names(state))}

    def moved(self, mean: Float[Array, " compartment"], factors: Float[Array, " random"]) -> Array:
        """Return the compartments with the random ones multiplied by `factors`, and the total unchanged."""
        if self.process.field.structure.ages:
            return self._moved_as_arrays(mean, factors)
        after = list(mean)
        for index, factor in zip(self.random, factors, strict=True):
            after[index] = mean[index] * factor
        if self.remainder is not None:
            gained = sum(after[index] - mean[index] for index in self.hosts if index != self.remainder)
            after[self.remainder] = jnp.maximum(mean[self.remainder] - gained, 0.0)
            # Whoever the remainder cannot supply is taken from the susceptible.
            lacking = jnp.maximum(gained - mean[self.remainder], 0.0)
            kept = jnp.maximum(1 - lacking / (sum(after[index] for index in self.susceptible) + 1e-9), 0.0)
            for index in self.susceptible:
                after[index] *= kept
        return jnp.stack(after)

    def _moved_as_arrays(self, mean: Array, factors: Array) -> Array:
        """Return what `moved` does, in code that does not grow with the compartments."""
        unit = np.eye(self.process.size)
        after = mean * (factors @ unit[self.random] + (1 - unit[self.random].sum(axis=0)))
        if self.remainder is None:
            return after
        hosts, susceptible = (unit[indices].sum(axis=0) for indices in (self.hosts, self.susceptible))
        left = mean[self.remainder] - (after - mean) @ hosts
        kept = jnp.maximum(1 - jnp.maximum(-left, 0.0) / (after @ susceptible + 1e-9), 0.0)
        return jnp.where(
            unit[self.remainder], jnp.maximum(left, 0.0), after * jnp.where(susceptible, kept, 1)
        )

    def direction(self, argument: int) -> dict[int, float]:
        """Return how the arguments change when this one rises by 1."""
        balanced = argument in self.hosts and self.remainder is not None
        return {argument: 1.0} | ({int(self.remainder or 0): -1.0} if balanced else {})

    def slopes(self, values: Values, y: Sequence[Array], levels: Sequence[Array]) -> list[dict[int, Array]]:
        """Return the derivatives of each reaction's rate, leaving out those that are always 0.

        Their keys are indices into the random compartments.
        """
        found: list[dict[int, Array]] = [{} for _ in self._dependence]
        for key, argument in enumerate(self.random):
            direction = self.direction(argument)

            def along(*moved: Array, indices: Sequence[int] = tuple(direction)) -> list[Array]:
                at = dict(enumerate(y)) | dict(zip(indices, moved, strict=True))
                return self._rates(values, levels, list(at.values()))

            start, tangent = [y[index] for index in direction], list(map(jnp.asarray, direction.values()))
            slopes = jax.jvp(along, start, [part.astype(float) for part in tangent])[1]
            for own, slope, (_, arguments) in zip(found, slopes, self._dependence, strict=True):
                if argument in arguments:
                    own[key] = slope
        return found

    def _rates(self, values: Values, levels: Sequence[Operand], point: Sequence[Operand]) -> list[Array]:
        size = self.process.size
        reactions = self.process.reactions(values, point[:size], [*levels, *point[size:]])
        return [jnp.asarray(reaction.rate, float) for reaction in reactions]

    @cached_property
    def _dependence(self) -> list[tuple[set[int], set[int]]]:
        """For each reaction, the compartments that it changes and the arguments on which its rate depends."""
        process, field, rng = self.process, self.process.field, np.random.default_rng(0)
        values = {name: np.array(rng.uniform(0.1, 0.9)) for name in field.variables} | dict(self.literals)
        levels = list(rng.uniform(0.1, 0.9, len(field.changes) - self.processes))
        point = rng.uniform(0.5, 1, process.size + self.processes)
        given = jax.make_jaxpr(lambda *point: self._rates(values, list(map(jnp.asarray, levels)), point))
        jaxpr = given(*point).jaxpr
        reads = {id(variable): {index} for index, variable in enumerate(jaxpr.invars)}
        for equation in jaxpr.eqns:
            read = set().union(*(reads.get(id(variable), set()) for variable in equation.invars))
            if equation.primitive.name not in _SMOOTH and read & set(range(process.size)):
                read.add(_PIECEWISE)
            reads |= {id(variable): read for variable in equation.outvars}

        # Each column has one argument raised.
        raised = list(point[:, None] + 0.25 * np.eye(len(point)))
        with np.errstate(all="ignore"):
            inputs = [*map(np.asarray, levels), *raised[process.size :]]
            reactions = process.reactions(values, raised[: process.size], inputs, np)
        found = []
        for reaction, variable in zip(reactions, jaxpr.outvars, strict=True):
            arguments = set(reads.get(id(variable), ()))
            if self.remainder in arguments:
                # A smooth rate that rises equally with two compartments reads only their sum.
                rates = np.broadcast_to(reaction.rate, len(point))
                same = np.isclose(rates, rates[self.remainder], 1e-12, 0) & (_PIECEWISE not in arguments)
                arguments = (arguments | set(self.hosts)) - {i for i in self.hosts if same[i]}
            found.append((set(reaction.changes), arguments - {self.remainder, _PIECEWISE}))
        return found
