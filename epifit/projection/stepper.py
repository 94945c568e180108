"""A batch of draws taken through segments one at a time, with whole people or by the equations.

Only the step over one segment is compiled, so it serves data and horizons of any length.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from epifit.dynamics import leaps
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.vector_field import COUPLING, Values, VectorField, polynomials
from epifit.inference.compile.batches import DrawFunction
from epifit.inference.compile.cache import compiled
from epifit.problem.shape import ModelShape
from epifit.projection.pairing import share_chance
from epifit.projection.trajectories import SolverInputs

# The model's states, then the undosed part of each that has one, and then the stages of each delay.
State = Float[np.ndarray, "draw part"]


class Course(NamedTuple):
    """The `State` at each edge, and what each accumulator `counted` in each segment.

    `predicted` is the state at each segment's end before any correction. A draw that failed is NaN from then
    on, and `stop` has the days from the first edge to the failure, followed by the model's states.
    """

    states: Float[np.ndarray, "draw edge part"]
    predicted: Float[np.ndarray, "draw segment part"]
    counted: Float[np.ndarray, "draw segment accumulator"]
    stop: Float[np.ndarray, "draw 1+state"]

    @property
    def finished(self) -> np.ndarray:
        return np.isinf(self.stop[:, 0])


@dataclass(frozen=True, eq=False)
class Stepper:
    """`key` must stand for all that compiled code may read of `shape` and `field`.

    With the `weights` of coupled regions, each draw has a row for every region, one after another.
    """

    key: str
    shape: ModelShape
    field: VectorField
    weights: np.ndarray | None = None

    @property
    def size(self) -> int:
        """The number of the model's states."""
        return len(self.field.structure.states)

    @cached_property
    def process(self) -> JumpProcess:
        return JumpProcess(self.field)

    @cached_property
    def owners(self) -> np.ndarray:
        """The index of the state to which each undosed part belongs."""
        names = self.process.owners
        return np.array([names.index(name) for name in names[self.size :]], int)

    @property
    def undosed(self) -> slice:
        """Where the undosed parts are in a `State`."""
        return slice(self.size, len(self.field.compartments))

    def rounded(self, state: State, rng: np.random.Generator) -> State:
        """Return the state with whole people: 2.3 is 3 with a chance of 0.3, and else 2."""
        uniforms, people = rng.random(state.shape), np.array(self.process.people[: state.shape[1]])
        found = np.where(people, np.floor(state + uniforms), state)
        found[:, self.undosed] = np.floor(self._undosed_of(found, state) + uniforms[:, self.undosed])
        return found

    def blank(self, start: State, segments: int) -> Course:
        """Return a course of this many segments in which nothing happens."""
        states = np.repeat(start[:, None], segments + 1, axis=1)
        counted = np.zeros((len(start), segments, len(self.field.accumulators)))
        return Course(states, states[:, 1:].copy(), counted, np.full((len(start), 1 + self.size), np.inf))

    def simulate(
        self, inputs: SolverInputs, widths: np.ndarray, start: State, words: UInt32[np.ndarray, " 2"]
    ) -> Course:
        """Return a course with whole people. Its random numbers depend on `words` and the segment's index."""

        def arguments(index: int, state: State) -> tuple:
            levels = self.levels(inputs, index, state)
            return inputs.values, levels, state, widths[index], words, np.uint32(index)

        make = partial(_leaper, self.shape, self.field)
        leap = compiled(f"leap {self.key}", make, *arguments(0, start), scalar_loops=False)

        def step(index: int, state: State) -> tuple[np.ndarray, ...]:
            after, counted = map(np.asarray, leap(*arguments(index, state)))
            days = np.where(np.isfinite(after).all(axis=1), np.inf, 0.0)
            return after, counted, np.c_[days, state[:, : self.size]]

        return self._follow(step, widths, start, lambda _, state: state)

    def solve(
        self,
        inputs: SolverInputs,
        widths: np.ndarray,
        start: State,
        drawn: Float[np.ndarray, "draw segment part"],
        baseline: Course | None = None,
    ) -> Course:
        """Return the solution of the equations, corrected after each segment by `share_chance`.

        Without a `baseline` this is the baseline, and it passes through the states `drawn` wherever they are
        not NaN. A correction keeps the proportion undosed. Delay stages that are NaN at the `start` are full.
        """

        def arguments(index: int, state: State) -> tuple:
            return (inputs.values, self.levels(inputs, index, state), state), widths[index]

        function = DrawFunction(f"segment {self.key}", partial(_solver, self.shape, self.field))
        segment = function.compile(len(start), *arguments(0, start))

        def step(index: int, state: State) -> tuple[np.ndarray, ...]:
            return tuple(map(np.asarray, segment(*arguments(index, state))))

        def correct(index: int, state: State) -> State:
            base = state if baseline is None else baseline.predicted[:, index]
            found = share_chance(state, base, drawn[:, index])
            found[:, self.undosed] = self._undosed_of(found, state)
            return found

        return self._follow(step, widths, start, correct)

    @np.errstate(all="ignore")
    def levels(self, inputs: SolverInputs, segment: int, state: State) -> list[np.ndarray]:
        """Return a segment's inputs. The forces from other regions are those of the `state` at its start."""
        field, levels = self.field, [level[:, segment] for level in inputs.levels]
        if self.weights is None:
            return levels
        params = field.parameters_at({**self.shape.literals, **inputs.values}, [own[:, 0] for own in levels])
        forces = field.forces(params | dict(zip(field.compartments, state.T, strict=False)))
        for index, change in enumerate(field.changes):
            if change.kind == "elsewhere":
                force = np.broadcast_to(forces[change.index or 0], len(state))
                # A region that has failed must not make the others fail, as that would hide the cause.
                force = np.where(np.isfinite(force) & (force > 0), force, 0.0).reshape(-1, len(self.weights))
                levels[index] = (params[COUPLING] * (force @ self.weights.T).ravel())[:, None]
        return levels

    def _undosed_of(self, state: State, model: State) -> np.ndarray:
        """Return the undosed parts that `state` would have with the proportions of `model`."""
        proportions = model[:, self.undosed] / np.maximum(model[:, self.owners], 1e-300)
        return np.where(model[:, self.owners] > 0, np.minimum(proportions, 1), 1) * state[:, self.owners]

    def _follow(
        self,
        step: Callable[[int, State], Sequence[np.ndarray]],
        widths: np.ndarray,
        start: State,
        correct: Callable[[int, State], State],
    ) -> Course:
        states, predicted, counted, stop = self.blank(start, len(widths))
        for index, elapsed in enumerate(np.cumsum(widths) - widths):
            after, events, stopped = step(index, states[:, index])
            failing = np.isinf(stop[:, 0]) & np.isfinite(stopped[:, 0])
            stop[failing] = stopped[failing]
            stop[failing, 0] += elapsed
            going = np.isinf(stop[:, :1])
            predicted[:, index], counted[:, index] = (
                np.where(going, np.maximum(part, 0), np.nan) for part in (after, events)
            )
            states[:, index + 1] = np.where(going, correct(index, predicted[:, index]), np.nan)
        return Course(states, predicted, counted, stop)


def _leaper(shape: ModelShape, field: VectorField) -> Callable[..., tuple[Array, Array]]:
    """Return the function that simulates a batch's segment. It has no access to the problem's numbers."""
    process, size, fields = JumpProcess(field), len(shape.structure.states), len(field.compartments)

    def leap(
        values: Values, levels: list[Array], state: Array, width: Array, words: Array, index: Array
    ) -> tuple[Array, Array]:
        parts = list(state.T)
        counters = [jnp.zeros(len(state))] * len(process.counters)
        y = jnp.stack([*process.compartments(parts[:size], parts[size:fields]), *parts[fields:], *counters])
        key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), index)
        inputs = [polynomials(level).T for level in levels]
        y = leaps.advance(process, {**shape.literals, **values}, y, inputs, width, key)
        after = [*process.states(list(y)).values(), *y[fields : process.counters.start]]
        return jnp.stack(after, axis=1), y[process.counters.start :].T

    return leap


def _solver(shape: ModelShape, field: VectorField) -> Callable[..., tuple[Array, Array, Array]]:
    """Return the function that solves one segment of one draw. It has no access to the problem's numbers."""

    def solve(draw: tuple[Values, list[Array], Array], width: Array) -> tuple[Array, Array, Array]:
        values, levels, state = draw
        y0, rest = jnp.split(state, [len(shape.structure.states)])
        rows = [level[None, :] for level in levels]
        path = field.solve({**shape.literals, **values}, y0, rows, width[None], shape.solver, rest=rest)
        return jnp.concatenate([path.states[0], path.undosed[0], path.waiting[0]]), path.totals[0], path.stop

    return solve
