"""Single steps of diffrax's methods, and the transpose of each step's derivative.

diffrax is imported only to trace a solve, which a fit that finds its code in the cache never does.
"""

from collections.abc import Callable, Sequence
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


def _stack(scalars: Scalars) -> Array:
    return jnp.stack([jnp.asarray(value, float) for value in scalars]) if len(scalars) else jnp.zeros(0)


class Explicit:
    """diffrax's Tsit5. Its own loop over stages suits large fields; for tiny ones this is quicker."""

    error_order = 5
    stages = 6

    def __init__(self, field: Field, counted: int) -> None:
        import diffrax

        self.field, self.counted, self.tableau = field, counted, diffrax.Tsit5.tableau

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
                _stack(self.field(position, list(points[-1][: len(y)]), list(constants), list(inputs)))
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
                *map(list, (stages[stage], constants, inputs)),
            )
            bars = [_stack(part) for part in pull(list((t1 - t0) * slope_bars[stage]))]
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


class Implicit:
    """diffrax's Kvaerno5, for stiff models."""

    error_order = 5
    stages = 1

    def __init__(self, field: Field, counted: int, rtol: Operand, atol: Operand) -> None:
        import diffrax
        import optimistix as optx

        def vector_field(t: ArrayLike, y: Array, args: Arguments) -> Array:
            width, constants, inputs = args
            return _stack(field(t / width, list(y[: len(y) - counted]), list(constants), list(inputs)))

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
