"""A model's differential equations in JAX, with time-varying parameters, doses, imports and counted flows."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.doses import FirstDoses, Transition, is_off, repeated_dose_rate
from epifit.dynamics.solver import Solver, integrate
from epifit.dynamics.steady_state import steady_state
from epifit.models import Structure
from epifit.models.declarations import Flow
from epifit.models.expressions import Expression, parse_expression
from epifit.models.group_flows import group_flows
from epifit.models.parameter_change import (
    ParameterChange,
    affected_by,
    apply_fitted_effects,
    dependent_parameters,
)
from epifit.models.variables import Variable
from epifit.models.written_out import in_groups, rate_per_head

# Parameters, quantities and states by name.
Values = Mapping[str, Operand]

IMPORTS = Variable("imports", "parameter", "infections from outside, if all were susceptible", "people/day")
COUPLING = "coupling"

# The positions in a segment, from 0 to 1, at which a smooth input is given. The solver follows the cubic
# through those four values.
SMOOTH_NODES = np.array([0.0, 0.25, 0.75, 1.0])
_TO_CUBIC = np.linalg.inv(np.vander(SMOOTH_NODES, increasing=True)).T


@dataclass(frozen=True)
class Change:
    """What one time-varying input does: it `set`s its targets, `scale`s them, or is the `doses` a day.

    It may also be the force of infection that comes from `elsewhere`, for the flow with this `index` among
    the model's `infections`, or the `uncertainty` of that force: its variance times the segment's length.
    """

    kind: Literal["set", "scale", "doses", "elsewhere", "uncertainty"]
    targets: tuple[str, ...] = ()
    index: int | None = None

    @property
    def couples(self) -> bool:
        """Whether it comes from other regions."""
        return self.kind in ("elsewhere", "uncertainty")


@dataclass(frozen=True)
class Accumulator:
    """Flows to add up over each segment.

    If `delay` names a variable, the flows first pass through `stages` equal stages with that total mean, in
    days. A `routine` accumulator leaves out what doses add to its flows.
    """

    flows: tuple[str, ...]
    delay: str | None = None
    stages: int = 2
    routine: bool = False


class Trajectory(NamedTuple):
    """A solution of a vector field, with the fields of `solver.Path`.

    `undosed` has the people of each eligible state who have had no dose, at each segment's end. It has no
    columns if the vector field does not keep track of them. `waiting` has the stages of each delay.
    """

    states: Float[Array, "segment state"]
    undosed: Float[Array, "segment eligible"]
    totals: Float[Array, "segment accumulator"]
    solved: Bool[Array, ""]
    steps: Float[Array, ""]
    stop: Float[Array, " 1+state"]
    waiting: Float[Array, "segment stage"]


@lru_cache(maxsize=64)
def import_flows(structure: Structure) -> tuple[Flow, ...]:
    """Return the flow of imported infections, or with age groups that of each group.

    It falls with the proportion susceptible, so S stays positive.
    """
    model = structure.unstratified
    first = model.infections[0]
    text = f"imports * {first.source} / ({' + '.join(model.hosts)})" if first.source else "imports"
    rate = parse_expression(text, where="imports")
    flow = Flow("imports", first.source, first.target, rate, rate, new_infection=True, disease_death=False)
    return tuple(in_groups(structure.ages, *group_flows(model, [flow]))) if structure.ages else (flow,)


def imported_infections(structure: Structure) -> Accumulator:
    """Return the accumulator of the infections that come from outside the model."""
    return Accumulator(tuple(flow.name for flow in import_flows(structure)))


def all_infections(structure: Structure) -> Accumulator:
    """Return the accumulator of every flow that infects people, imports included."""
    return Accumulator(tuple(flow.name for flow in (*structure.infections, *import_flows(structure))))


def from_elsewhere(structure: Structure) -> tuple[Change, ...]:
    """Return the inputs through which one region on its own feels the force of infection of the others."""
    return tuple(Change("elsewhere", index=index) for index in range(len(structure.infections)))


def elsewhere_name(index: int | None) -> str:
    """Return the name that one of those inputs has among the parameters."""
    return f"elsewhere {index}"


def polynomials(level: Float[Array | np.ndarray, "... node"]) -> Float[Array, "... power"]:
    """Return the coefficients, lowest power first, of a constant or a cubic through `SMOOTH_NODES`."""
    return jnp.asarray(level if level.shape[-1] == 1 else level @ _TO_CUBIC)


def polynomial_at(coefficients: Sequence[Array], position: ArrayLike) -> Array:
    """Return the value of one segment's polynomial at a position from 0 to 1."""
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * position + coefficient
    return total


@dataclass(frozen=True, eq=False)
class VectorField:
    """Everything that the solver integrates. `variables` has the model's own and any that `changes` name.

    In the methods, `levels` has the value of the input for each of `changes`.

    With `repeated_doses`, nobody keeps track of who has had a dose, and all who are not in a vaccinated state
    may have another.
    """

    structure: Structure
    variables: Mapping[str, Variable]
    changes: tuple[Change, ...] = ()
    accumulators: tuple[Accumulator, ...] = ()
    repeated_doses: bool = False

    @cached_property
    def first_doses(self) -> FirstDoses | None:
        """The flows of first doses, or None if there is no need to keep track of who has had one."""
        given = any(change.kind == "doses" for change in self.changes)
        return FirstDoses(self.structure) if given and not self.repeated_doses else None

    @cached_property
    def compartments(self) -> tuple[str, ...]:
        """The names of the model's states, followed by those of their undosed parts."""
        return (*self.structure.states, *(self.first_doses.undosed.values() if self.first_doses else ()))

    def undosed_at_start(self, y0: Float[Array, "... state"]) -> Float[Array, "... eligible"]:
        """Return the undosed parts of a starting state, in which only vaccinated states have had a dose."""
        eligible = self.first_doses.undosed if self.first_doses else ()
        kept = np.array([False, *(name in eligible for name in self.structure.states), False])
        runs = np.flatnonzero(np.diff(kept)).reshape(-1, 2).tolist()
        return jnp.concatenate([y0[..., first:end] for first, end in [(0, 0), *runs]], axis=-1)

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        """The model's flows, followed by those of imported infections."""
        return (*self.structure.flows, *import_flows(self.structure))

    @cached_property
    def varying(self) -> frozenset[str]:
        """The name of every variable whose value depends on one of `changes`."""
        return self.affected_by(self.changes)

    def affected_by(self, changes: Sequence[Change]) -> frozenset[str]:
        """Return the name of every variable whose value depends on one of these inputs."""
        names = [name for change in changes for name in change.targets]
        if any(change.kind == "doses" for change in changes):
            names.append(str(self.structure.file.vaccination_rate))
        return affected_by(self.variables, names)

    def may_flow(self, flow: Flow, literals: Values) -> bool:
        """Return whether a flow can be active, when the `literals` are the only values that are known."""
        known = {name: value for name, value in literals.items() if name not in self.varying}
        return not is_off(flow, dict.fromkeys(flow.rate.names) | known)

    def parameters_at(
        self, values: Values, levels: Sequence[Operand], xp: ArrayModule = np
    ) -> dict[str, Operand]:
        """Return `values` as they are when the inputs have these levels. Doses are left to `with_doses`."""
        changes = [
            ParameterChange(change.kind, name, level)
            for change, level in zip(self.changes, levels, strict=True)
            if change.kind == "set" or change.kind == "scale"
            for name in change.targets
        ]
        pairs = zip(self.changes, levels, strict=True)
        elsewhere = {
            elsewhere_name(change.index): level for change, level in pairs if change.kind == "elsewhere"
        }
        return apply_fitted_effects(self.variables, values, changes, xp=xp) | elsewhere

    def rates(self, params: Values, xp: ArrayModule = np) -> dict[str, Operand]:
        """Return each flow's rate per day without doses. `params` has the parameters and the states.

        Flows that are known to be off are left out.
        """
        rates = {flow.name: flow.rate(params, xp) for flow in self.flows if not is_off(flow, params)}
        for index, flow in enumerate(self.structure.infections):
            if (force := params.get(elsewhere_name(index))) is not None and flow.name in rates:
                rates[flow.name] = rates[flow.name] + params[str(flow.source)] * force
        return rates

    def forces(self, params: Values, xp: ArrayModule = np) -> list[Operand]:
        """Return the rate per head of each flow that infects people, as the region itself causes it."""
        pairs = zip(self.structure.infections, self._rates_per_head, strict=True)
        return [0.0 if is_off(flow, params) else rate(params, xp) for flow, rate in pairs]

    @cached_property
    def _rates_per_head(self) -> list[Expression]:
        return [rate_per_head(flow) for flow in self.structure.infections]

    def with_doses(
        self, rates: Values, params: Values, levels: Sequence[Operand], xp: ArrayModule = np
    ) -> dict[str, Operand]:
        """Return `rates` with the effect of any doses among `levels`. `params` has every compartment."""
        doses = self.doses(levels)
        if doses is None:
            return dict(rates)
        if self.first_doses:
            added = self.first_doses.campaign(params, doses, xp)
            return {**rates, **{name: rates.get(name, 0.0) + rate for name, rate in added.items()}}
        name = str(self.structure.file.vaccination_rate)
        raised = {**params, name: params[name] + repeated_dose_rate(self.structure, params, doses, xp)}
        flows = (flow for flow in self.flows if name in flow.rate.names and not is_off(flow, raised))
        return {**rates, **{flow.name: flow.rate(raised, xp) for flow in flows}}

    def transitions(
        self, rates: Values, params: Values, levels: Sequence[Operand], xp: ArrayModule = np
    ) -> list[Transition]:
        """Return all that moves between compartments, with the arguments of `with_doses`."""
        if self.first_doses:
            return self.first_doses.transitions(self.flows, rates, params, self.doses(levels), xp)
        rates = self.with_doses(rates, params, levels, xp)
        return [Transition(f.source, f.target, rates[f.name], f.name) for f in self.flows if f.name in rates]

    def doses(self, levels: Sequence[Operand]) -> Operand | None:
        """Return the doses a day among `levels`, or None if no input is of doses."""
        pairs = zip(self.changes, levels, strict=True)
        return next((level for change, level in pairs if change.kind == "doses"), None)

    def balance(self, rates: Values) -> list[Operand]:
        """Return each state's derivative, which is its inflows less its outflows."""
        active = tuple(flow for flow in self.flows if flow.name in rates)
        return replace(self.structure, flows=active).balance([rates[flow.name] for flow in active])

    def equilibrium(
        self, values: Values, y0: Float[Array, " state"]
    ) -> tuple[Float[Array, " state"], Bool[Array, ""]]:
        """Return the steady state that `y0` reaches under constant `values`, and whether it reaches one."""
        names = list(self.structure.states)

        def derivative(y: Array) -> Array:
            rates = self.rates({**values, **dict(zip(names, y, strict=True))}, jnp)
            return jnp.stack([jnp.asarray(change, float) for change in self.balance(rates)])

        return steady_state(derivative, y0, np.isin(names, self.structure.infected + self.structure.carriers))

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
        """Return the solution over consecutive segments of these `widths`, in days.

        Each level has a row for each segment, with one value or those at `SMOOTH_NODES`. Values that are
        Python floats are compiled in, and the rest may be traced. No gradient is computed for the `fixed`
        values and inputs. `tighten` multiplies the solver's tolerances. To continue an earlier solution,
        `rest` has its undosed parts and its delay stages; a stage that is NaN starts full.
        """
        names, size = self.compartments, len(self.structure.states)
        traced = [name for name in self.needed(values) if not isinstance(values[name], float)]
        columns = np.cumsum([0, *(level.shape[1] for level in levels)])

        def evaluate(
            position: ArrayLike, y: Sequence[Array], constants: Sequence[Array], row: Sequence[Array]
        ) -> tuple[Values, list[Operand], list[Operand]]:
            inputs = [polynomial_at(row[a:b], position) for a, b in pairwise(columns)]
            for index, change in enumerate(self.changes):
                if change in fixed:
                    inputs[index] = lax.stop_gradient(inputs[index])
            given = {
                name: lax.stop_gradient(value) if name in fixed else value
                for name, value in zip(traced, constants, strict=True)
            }
            params = self.parameters_at({**values, **given}, inputs[: len(self.changes)], jnp)
            params |= dict(zip(names, y, strict=False))
            return params, *self.derivatives(params, inputs)

        def field(
            position: ArrayLike, y: Sequence[Array], constants: Sequence[Array], row: Sequence[Array]
        ) -> list[Operand]:
            params, derivatives, counted = evaluate(position, y, constants, row)
            waiting = iter(y[len(names) :])
            for index, accumulator in enumerate(self.accumulators):
                if accumulator.delay:
                    for _ in range(accumulator.stages):
                        leaving = next(waiting) * accumulator.stages / params[accumulator.delay]
                        derivatives.append(counted[index] - leaving)
                        counted[index] = leaving
            return derivatives + counted

        widths = jnp.asarray(widths)
        constants = jnp.asarray([values[name] for name in traced], float)
        inputs = jnp.concatenate([jnp.zeros((len(widths), 0)), *map(polynomials, levels)], axis=1)
        y0 = jnp.concatenate([y0, self.undosed_at_start(y0) if rest is None else rest[: len(names) - size]])
        # Delay stages start full, as if the first day's flow had gone on before. Empty ones would look like
        # a rise in cases.
        _, _, first = evaluate(0.0, list(y0), list(constants), list(inputs[0]))
        queued = [
            flow * values[accumulator.delay] / accumulator.stages
            for accumulator, flow in zip(self.accumulators, first, strict=False)
            if accumulator.delay
            for _ in range(accumulator.stages)
        ]
        start = jnp.concatenate([y0, jnp.asarray(queued, float)])
        if rest is not None:
            start = start.at[size:].set(jnp.where(jnp.isnan(rest), start[size:], rest))
        path = integrate(field, len(first), solver, start, constants, inputs, widths, tighten)
        states, undosed, waiting = jnp.split(path.states, [size, len(names)], axis=1)
        return Trajectory(
            states, undosed, path.totals, path.solved, path.steps, path.stop[: 1 + size], waiting
        )

    def derivatives(self, params: Values, levels: Sequence[Array]) -> tuple[list[Operand], list[Operand]]:
        """Return the derivative of each compartment, and the rate of each accumulator before any delay."""
        return self.derivatives_from(self.rates(params, jnp), params, levels)

    def derivatives_from(
        self, routine: Values, params: Values, levels: Sequence[Array]
    ) -> tuple[list[Operand], list[Operand]]:
        """Return what `derivatives` does, given the `routine` rates of the flows, which leave out doses."""
        rates = self.with_doses(routine, params, levels, jnp)
        counted = [
            sum((routine if accumulator.routine else rates).get(name, 0.0) for name in accumulator.flows)
            for accumulator in self.accumulators
        ]
        derivatives = self.balance(rates)
        if self.first_doses:
            derivatives += self.first_doses.derivatives(self.transitions(routine, params, levels, jnp))
        return derivatives, counted

    def needed(self, values: Values) -> list[str]:
        """Return the names among `values` that the equations read."""
        needed = {name for flow in self.flows for name in flow.rate.names}
        needed |= {accumulator.delay for accumulator in self.accumulators if accumulator.delay}
        needed |= {"population"} if self.first_doses else set()
        for name in self.varying:
            needed |= {name, self.variables[name].at_most or name}
            for dependent in dependent_parameters(self.variables, name):
                formula = self.variables[dependent].formula
                needed |= formula.names if formula else set()
        return [name for name in self.variables if name in needed and name in values]
