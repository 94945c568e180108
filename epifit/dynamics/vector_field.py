"""A model's equations with changing parameters, doses, imports and counted flows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from epifit.dynamics.doses import FirstDoses, Transition, is_off, repeated_dose_rate
from epifit.dynamics.solver import Solver, integrate
from epifit.dynamics.steady_state import settle
from epifit.models import Structure
from epifit.models.declarations import Flow
from epifit.models.expressions import parse_expression
from epifit.models.variables import Variable

IMPORTS = Variable("imports", "parameter", "infections from outside, if all were susceptible", "people/day")

# Where in a segment a smooth level is given; the solver follows the cubic through those four values.
SMOOTH_NODES = np.array([0.0, 0.25, 0.75, 1.0])
# Keeps the count away from 0, where a relative tolerance would ask for needless accuracy.
FORCED_OFFSET = 10.0
_TO_CUBIC = np.linalg.inv(np.vander(SMOOTH_NODES, increasing=True)).T


@dataclass(frozen=True)
class Change:
    """What one time-varying level does: it `set`s its targets, `scale`s them, or is `doses` a day."""

    kind: Literal["set", "scale", "doses"]
    targets: tuple[str, ...] = ()


@dataclass(frozen=True)
class Accumulator:
    """Flows to add up. If `delay` names a variable, they pass through `stages` equal stages of that mean.

    A `routine` counter leaves out what doses add to its flows.
    """

    flows: tuple[str, ...]
    delay: str | None = None
    stages: int = 2
    routine: bool = False


class Trajectory(NamedTuple):
    """A solved system, with the fields of `stepping.Path`.

    `undosed` has the people of each eligible state who have had no dose, at each segment's end. It has no
    columns if the system does not keep track of them.
    """

    states: Array
    undosed: Array
    totals: Array
    solved: Array
    steps: Array
    stop: Array


def import_flow(structure: Structure) -> Flow:
    """Infection from outside. It falls with the share susceptible, so it cannot empty that state."""
    first = structure.infections[0]
    text = f"imports * {first.source} / ({' + '.join(structure.hosts)})" if first.source else "imports"
    rate = parse_expression(text, where="imports")
    return Flow("imports", first.source, first.target, rate, rate, new_infection=True, disease_death=False)


@dataclass(frozen=True, eq=False)
class VectorField:
    """Everything that the solver integrates. `variables` holds the model's and any that `changes` name.

    The `forced` flows are all multiplied so that new infections are the exponential of one more level. The
    logarithm of that multiplier, plus `FORCED_OFFSET`, is then counted in place of any `counters`.

    With `repeated_doses`, nobody keeps track of who has had a dose, and all who are not in a vaccinated state
    may have another.
    """

    structure: Structure
    variables: Mapping[str, Variable]
    changes: tuple[Change, ...] = ()
    counters: tuple[Accumulator, ...] = ()
    forced: tuple[str, ...] = ()
    repeated_doses: bool = False

    @cached_property
    def first_doses(self) -> FirstDoses | None:
        """What keeps track of who has had a dose, if the system needs to."""
        given = any(change.kind == "doses" for change in self.changes)
        return FirstDoses(self.structure) if given and not self.repeated_doses else None

    @cached_property
    def compartments(self) -> tuple[str, ...]:
        """The names of the model's states, followed by those of their undosed parts."""
        return (*self.structure.states, *(self.first_doses.undosed.values() if self.first_doses else ()))

    def undosed_at_start(self, y0: Array) -> Array:
        """Return the undosed parts of a starting state, in which only vaccinated states have had a dose."""
        eligible = self.first_doses.undosed if self.first_doses else ()
        return jnp.asarray(
            [y for name, y in zip(self.structure.states, y0, strict=True) if name in eligible], float
        )

    @cached_property
    def flows(self) -> tuple[Flow, ...]:
        return (*self.structure.flows, import_flow(self.structure))

    @cached_property
    def infections(self) -> tuple[str, ...]:
        """The names of the flows that infect people, imports included."""
        return (*(flow.name for flow in self.structure.infections), "imports")

    @cached_property
    def varying(self) -> frozenset[str]:
        """Every name whose value a change can move."""
        names = {name for change in self.changes for name in change.targets}
        names |= {p for name in names for p in self._set_by(name)}
        if any(change.kind == "doses" for change in self.changes):
            names.add(str(self.structure.file.vaccination_rate))
        return frozenset(names | {name for name, v in self.variables.items() if v.at_most in names})

    def _set_by(self, name: str) -> list[str]:
        """The parameters that follow a quantity when it moves."""
        if self.variables[name].kind != "quantity":
            return []
        formulas = ((p, self.variables[p].formula) for p in self.structure.parameters)
        return [p for p, formula in formulas if formula and name in formula.names]

    def conditions(self, values: Mapping[str, Any], levels: Sequence[Any], xp: Any = np) -> dict[str, Any]:
        """The values in force when each change is at its level. Doses are left to `rates`.

        Only what is named moves: a slower recovery does not lower `beta` to keep R0. The exception is a
        parameter that is `at_most` another, which keeps its ratio to it.
        """
        now = dict(values)
        moved: set[str] = set()
        for quantities in (True, False):
            for kind in ("set", "scale"):
                for change, level in zip(self.changes, levels, strict=True):
                    for name in change.targets if change.kind == kind else ():
                        if (self.variables[name].kind == "quantity") == quantities:
                            now[name] = (
                                level if kind == "set" else _scale(self.variables[name], now[name], level)
                            )
                            moved.add(name)
            if quantities:
                followers = {
                    p: self.variables[p].formula for name in sorted(moved) for p in self._set_by(name)
                }
                now |= {p: formula(now, xp) for p, formula in followers.items() if formula}
                directly = {name for change in self.changes for name in change.targets}
        for name, variable in self.variables.items():
            if (ceiling := variable.at_most) and name in self.varying:
                if name not in directly and ceiling in self.varying:
                    now[name] = now[name] * (now[ceiling] / xp.maximum(values[ceiling], 1e-100))
                if name in directly:
                    now[name] = xp.minimum(now[name], now[ceiling])
        return now

    def rates(self, now: Mapping[str, Any], xp: Any = np) -> dict[str, Any]:
        """Return each flow's rate without doses, from `conditions` and the states.

        Flows that are known to be off are left out.
        """
        return {flow.name: flow.rate(now, xp) for flow in self.flows if not is_off(flow, now)}

    def with_doses(
        self, rates: Mapping[str, Any], now: Mapping[str, Any], levels: Sequence[Any], xp: Any = np
    ) -> dict[str, Any]:
        """Return `rates` with the effect of any doses among `levels`. `now` has every compartment."""
        doses = self._doses(levels)
        if doses is None:
            return dict(rates)
        if self.first_doses:
            added = self.first_doses.campaign(now, doses, xp)
            return {**rates, **{name: rates.get(name, 0.0) + rate for name, rate in added.items()}}
        name = str(self.structure.file.vaccination_rate)
        raised = {**now, name: now[name] + repeated_dose_rate(self.structure, now, doses, xp)}
        flows = (flow for flow in self.flows if name in flow.rate.names and not is_off(flow, raised))
        return {**rates, **{flow.name: flow.rate(raised, xp) for flow in flows}}

    def transitions(
        self, rates: Mapping[str, Any], now: Mapping[str, Any], levels: Sequence[Any], xp: Any = np
    ) -> list[Transition]:
        """Return all that moves between compartments, with the arguments of `with_doses`."""
        if self.first_doses:
            return self.first_doses.transitions(self.flows, rates, now, self._doses(levels), xp)
        rates = self.with_doses(rates, now, levels, xp)
        return [Transition(f.source, f.target, rates[f.name]) for f in self.flows if f.name in rates]

    def _doses(self, levels: Sequence[Any]) -> Any:
        pairs = zip(self.changes, levels, strict=True)
        return next((level for change, level in pairs if change.kind == "doses"), None)

    def balance(self, rates: Mapping[str, Any]) -> list[Any]:
        active = tuple(flow for flow in self.flows if flow.name in rates)
        return replace(self.structure, flows=active).balance([rates[flow.name] for flow in active])

    def equilibrium(self, values: Mapping[str, Any], y0: Array) -> tuple[Array, Array]:
        """Where `y0` settles under constant `values`, and whether it does."""
        names = list(self.structure.states)

        def derivative(y: Array) -> Array:
            rates = self.rates({**values, **dict(zip(names, y, strict=True))}, jnp)
            return jnp.stack([jnp.asarray(change, float) for change in self.balance(rates)])

        return settle(derivative, y0, np.isin(names, self.structure.infected + self.structure.carriers))

    def solve(
        self,
        values: Mapping[str, Any],
        y0: Array,
        levels: Sequence[Array],
        widths: Any,
        solver: Solver,
        tighten: Any = 1.0,
    ) -> Trajectory:
        """Integrate over segments. Each level has a row per segment: one value, or those at `SMOOTH_NODES`.

        Values that are Python floats are compiled in; the rest may be traced.
        """
        names, size = self.compartments, len(self.structure.states)
        free = [name for name in self._needed(values) if not isinstance(values[name], float)]
        columns = np.cumsum([0, *(level.shape[1] for level in levels)])

        def rates_at(position: Any, y: Sequence[Any], constants: Sequence[Any], row: Sequence[Any]) -> Any:
            here = [_horner(row[a:b], position) for a, b in pairwise(columns)]
            own = here[: len(self.changes)]
            now = self.conditions({**values, **dict(zip(free, constants, strict=True))}, own, jnp)
            now |= dict(zip(names, y, strict=False))
            routine = self.rates(now, jnp)
            if self.forced:
                routine, counted = self._force(routine, jnp.exp(here[-1]))
            rates = self.with_doses(routine, now, own, jnp)
            if not self.forced:
                counted = [
                    sum((routine if counter.routine else rates).get(name, 0.0) for name in counter.flows)
                    for counter in self.counters
                ]
            derivatives = self.balance(rates)
            if self.first_doses:
                derivatives += self.first_doses.derivatives(self.transitions(routine, now, own, jnp))
            return now, derivatives, counted

        def field(position: Any, y: Sequence[Any], constants: Sequence[Any], row: Sequence[Any]) -> list[Any]:
            now, derivatives, counted = rates_at(position, y, constants, row)
            waiting = iter(y[len(names) :])
            for index, counter in enumerate(self.counters):
                for _ in range(counter.stages if counter.delay else 0):
                    leaving = next(waiting) * counter.stages / now[counter.delay]
                    derivatives.append(counted[index] - leaving)
                    counted[index] = leaving
            return derivatives + counted

        constants = jnp.asarray([values[name] for name in free], float)
        cubics = [level if level.shape[1] == 1 else level @ _TO_CUBIC for level in levels]
        inputs = jnp.concatenate([jnp.zeros((len(widths), 0)), *cubics], axis=1)
        y0 = jnp.concatenate([y0, self.undosed_at_start(y0)])
        # Delay stages start full, as if the first day's flow had gone on before; empty ones would fake a
        # rise.
        _, _, first = rates_at(0.0, list(y0), list(constants), list(inputs[0]))
        queued = [
            flow * values[counter.delay] / counter.stages
            for counter, flow in zip(self.counters, first, strict=False)
            if counter.delay
            for _ in range(counter.stages)
        ]
        start = jnp.concatenate([y0, jnp.asarray(queued, float)])
        path = integrate(field, len(first), solver, start, constants, inputs, jnp.asarray(widths), tighten)
        states, undosed = path.states[:, :size], path.states[:, size : len(names)]
        return Trajectory(states, undosed, path.totals, path.solved, path.steps, path.stop[: 1 + size])

    def _force(self, rates: dict[str, Any], wanted: Any) -> tuple[dict[str, Any], list[Any]]:
        scaled = [name for name in self.forced if name in rates]
        others = sum(rates.get(name, 0.0) for name in self.infections if name not in scaled)
        ratio = sum(rates[name] for name in scaled) / jnp.maximum(wanted - others, wanted / 20)
        # At most 30, so that running out of susceptibles is neither singular nor stiff.
        inverse = jnp.sqrt(jnp.sqrt(ratio**4 + 30.0**-4))
        return rates | {name: rates[name] / inverse for name in scaled}, [FORCED_OFFSET - jnp.log(inverse)]

    def _needed(self, values: Mapping[str, Any]) -> list[str]:
        needed = {name for flow in self.flows for name in flow.rate.names}
        needed |= {counter.delay for counter in self.counters if counter.delay}
        needed |= {"population"} if self.first_doses else set()
        for name in self.varying:
            formula, ceiling = self.variables[name].formula, self.variables[name].at_most
            needed |= {name, ceiling or name}
            if formula and any(name in self._set_by(other) for other in self.varying):
                needed |= formula.names
        return [name for name in self.variables if name in needed and name in values]


def _scale(variable: Variable, value: Any, factor: Any) -> Any:
    if variable.upper == np.inf:
        return value * factor
    # The odds are scaled, so that a share stays within its bounds.
    return value * factor / (1 + (factor - 1) * value / variable.upper)


def _horner(coefficients: Sequence[Any], position: Any) -> Any:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = total * position + coefficient
    return total
