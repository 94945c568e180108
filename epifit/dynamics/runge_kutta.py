"""Single steps of diffrax's methods, and the transpose of each step's derivative.

diffrax is imported only to trace a solve, which a fit that finds its code in the cache never does.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from epifit.arrays import Operand

Scalars = Sequence[Array]
# (position in the segment from 0 to 1, states, constants, the segment's inputs)
#     -> the states' derivatives, then the rates to count
Field = Callable[[ArrayLike, Scalars, Scalars, Scalars], Scalars]
# The segment's width, the constants and the segment's inputs.
Arguments = tuple[Array, Array, Array]


class Method(Protocol):
    """A step goes from the states `y` to the new states followed by the counted flows' integrals."""

    error_order: int
    stages: int

    def step(self, t0: Array, t1: Array, y: Array, args: Arguments) -> tuple[Array, Array, Array]:
        """Return the result, its error, and the `stages` rows of states that `pull_back` needs."""

    def pull_back(self, t0: Array, t1: Array, stages: Array, args: Arguments, bar: Array) -> Arguments:
        """Return the cotangents of the states, constants and inputs, from `bar`, that of the result."""


def _whole(vector: Array) -> list[Array]:
    return [vector]


def _stack(scalars: Scalars) -> Array:
    """Return the vector of these scalars, or the one vector that stands in their place."""
    if len(scalars) == 1 and np.ndim(scalars[0]):
        return scalars[0]
    return jnp.stack([jnp.asarray(value, float) for value in scalars]) if len(scalars) else jnp.zeros(0)


def _row(buffer: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(buffer, index, keepdims=False, allow_negative_indices=False)


def put_row(buffer: Array, index: Array, row: Array) -> Array:
    """Return `buffer` with one row replaced. Inside a compiled loop this happens in place."""
    return lax.dynamic_update_index_in_dim(buffer, row, index, 0, allow_negative_indices=False)


def _put_scalars(buffer: Array, index: Array, row: Scalars) -> Array:
    """Return `buffer` with one row replaced by these scalars, or by the one vector that stands for them."""
    if np.ndim(row[0]):
        return put_row(buffer, index, row[0])
    for column, value in enumerate(row):
        buffer = lax.dynamic_update_slice(
            buffer, value[None, None], (index, column), allow_negative_indices=False
        )
    return buffer


class Explicit:
    """diffrax's Tsit5. Its own loop over stages suits large fields; for tiny ones this is quicker."""

    error_order = 5
    stages = 6

    def __init__(self, field: Field, counted: int, arrays: bool = False) -> None:
        import diffrax

        self.field, self.counted, self.tableau = field, counted, diffrax.Tsit5.tableau
        self.split: Callable[[Array], list[Array]] = _whole if arrays else list

    def step(self, t0: Array, t1: Array, y: Array, args: Arguments) -> tuple[Array, Array, Array]:
        width, constants, inputs = args
        points = [jnp.concatenate([y, jnp.zeros(self.counted)])]
        slopes: list[Array] = []

        def advance(weights: np.ndarray) -> Array:
            return (t1 - t0) * sum(float(w) * slope for w, slope in zip(weights, slopes, strict=True))

        for stage, fraction in enumerate((0.0, *self.tableau.c)):
            if stage:
                points.append(points[0] + advance(self.tableau.a_lower[stage - 1]))
            position = (t0 + float(fraction) * (t1 - t0)) / width
            slopes.append(
                _stack(self.field(position, *map(self.split, (points[-1][: len(y)], constants, inputs))))
            )
        # The seventh stage is the solution itself; its slope serves only the error estimate.
        return points[-1], advance(self.tableau.b_error), jnp.stack(points[:-1])[:, : len(y)]

    def pull_back(self, t0: Array, t1: Array, stages: Array, args: Arguments, bar: Array) -> Arguments:
        width, constants, inputs = args
        size = stages.shape[1]
        weights = np.zeros((self.stages + 1, self.stages))
        for row, values in enumerate(self.tableau.a_lower, 1):
            weights[row, :row] = values
        fractions = jnp.asarray([0.0, *self.tableau.c])

        def undo(done: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            slope_bars, *totals = carry
            stage = self.stages - 1 - done
            position = (t0 + fractions[stage] * (t1 - t0)) / width
            # Differentiated as scalars: transposing slices of arrays makes XLA emit far slower code.
            _, pull = jax.vjp(
                lambda *values: [jnp.asarray(rate, float) for rate in self.field(position, *values)],
                *map(self.split, (stages[stage], constants, inputs)),
            )
            bars = [_stack(part) for part in pull(self.split((t1 - t0) * slope_bars[stage]))]
            point_bar = jnp.concatenate([bars[0], jnp.zeros(self.counted)])
            slope_bars += jnp.asarray(weights)[stage][:, None] * point_bar[None, :]
            return slope_bars, *(total + part for total, part in zip(totals, bars, strict=True))

        start = (
            weights[-1][:, None] * bar[None, :],
            bar[:size],
            jnp.zeros_like(constants),
            jnp.zeros_like(inputs),
        )
        return lax.fori_loop(0, self.stages, undo, start)[1:]


class ExplicitInLoop(Explicit):
    """The same method for dozens of states, such as a covariance's, with no counted flows.

    Its stages are a loop that stores each slope singly. The filter's gradient then takes a sixth less time,
    and compiles sooner.
    """

    def _weights(self) -> np.ndarray:
        """Return the weight of each slope in each of the seven stages."""
        return np.array([np.zeros(7), *(np.pad(row, (0, 7 - len(row))) for row in self.tableau.a_lower)])

    def _slopes(self, t0: Array, t1: Array, width: Array, stage: Array, *values: Scalars) -> list[Array]:
        position = (t0 + _row(jnp.asarray([0.0, *self.tableau.c]), stage) * (t1 - t0)) / width
        return [jnp.asarray(slope, float) for slope in self.field(position, *values)]

    def step(self, t0: Array, t1: Array, y: Array, args: Arguments) -> tuple[Array, Array, Array]:
        width, constants, inputs = args[0], self.split(args[1]), self.split(args[2])
        following = jnp.asarray(self._weights()[[1, 2, 3, 4, 5, 6, 6]])

        def advance(stage: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            point, slopes, points = carry
            slopes = _put_scalars(
                slopes, stage, self._slopes(t0, t1, width, stage, self.split(point), constants, inputs)
            )
            weights = _row(following, stage) * (t1 - t0)
            return y + sum(weights[i] * slopes[i] for i in range(6)), slopes, put_row(points, stage, point)

        empty = jnp.zeros((7, len(y)))
        after, slopes, points = lax.fori_loop(0, 7, advance, (y, empty, empty))
        error = sum(float(weight) * slope for weight, slope in zip(self.tableau.b_error, slopes, strict=True))
        return after, (t1 - t0) * error, points[:6]

    def pull_back(self, t0: Array, t1: Array, stages: Array, args: Arguments, bar: Array) -> Arguments:
        width, others, weights = args[0], list(map(self.split, args[1:])), jnp.asarray(self._weights().T)

        def undo(done: Array, carry: tuple[Array, Array, Array, list]) -> tuple[Array, Array, Array, list]:
            (point, slope_bar, point_bars, totals), stage = carry, 5 - done
            pull = jax.vjp(partial(self._slopes, t0, t1, width, stage), self.split(point), *others)[1]
            point_bar, *other_bars = pull(self.split(slope_bar))
            point_bars, earlier = _put_scalars(point_bars, stage, point_bar), jnp.maximum(stage - 1, 0)
            uses = _row(weights, earlier) * (t1 - t0)
            slope_bar = jnp.asarray(sum(uses[i] * point_bars[i] for i in range(1, 7)))
            return _row(stages, earlier), slope_bar, point_bars, jax.tree.map(jnp.add, totals, other_bars)

        point_bars = jnp.concatenate([jnp.zeros((6, len(bar))), bar[None]])
        start = stages[5], weights[5, 6] * (t1 - t0) * bar, point_bars, jax.tree.map(jnp.zeros_like, others)
        _, _, point_bars, (constants_bar, inputs_bar) = lax.fori_loop(0, 6, undo, start)
        return sum(point_bars[1:], point_bars[0]), _stack(constants_bar), _stack(inputs_bar)


class Implicit:
    """diffrax's Kvaerno5, for stiff models."""

    error_order = 5
    stages = 1

    def __init__(self, field: Field, counted: int, arrays: bool, rtol: Operand, atol: Operand) -> None:
        import diffrax
        import optimistix as optx

        def vector_field(t: ArrayLike, y: Array, args: Arguments) -> Array:
            width, constants, inputs = args
            parts = (
                _whole(part) if arrays else list(part) for part in (y[: len(y) - counted], constants, inputs)
            )
            return _stack(field(t / width, *parts))

        self.counted, self.term = counted, diffrax.ODETerm(vector_field)
        self.solver = diffrax.Kvaerno5(
            root_finder=diffrax.VeryChord(rtol=rtol, atol=atol, norm=optx.rms_norm)
        )

    def step(self, t0: Array, t1: Array, y: Array, args: Arguments) -> tuple[Array, Array, Array]:
        start = jnp.concatenate([y, jnp.zeros(self.counted)])
        state = self.solver.init(self.term, t0, t1, start, args)
        after, error, *_ = self.solver.step(self.term, t0, t1, start, args, state, True)
        return after, error, y[None, :]

    def pull_back(self, t0: Array, t1: Array, stages: Array, args: Arguments, bar: Array) -> Arguments:
        width, *others = args
        _, pull = jax.vjp(lambda y, c, u: self.step(t0, t1, y, (width, c, u))[0], stages[0], *others)
        return pull(bar)
