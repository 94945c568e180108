"""How infections respond, to first order, to a change in transmission that varies in time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from epifit.dynamics.runge_kutta import put_row
from epifit.dynamics.vector_field import Values, VectorField, all_infections

_SHIFT = 1e-6
Arrays = tuple[Array, ...]


def linear_response(
    field: VectorField,
    flows: tuple[str, ...],
    values: Values,
    levels: Sequence[Float[Array, " segment"]],
    states: Float[Array, "segment state"],
    multiplier: Float[Array, " segment"],
    widths: Float[np.ndarray, " segment"],
    basis: Float[np.ndarray, "segment term"],
) -> Float[Array, "segment term"]:
    """Return the change in each segment's log infections when a column of `basis` is added to `multiplier`.

    That is the log multiplier on `flows`. This takes one implicit midpoint step in each segment, so it is
    rough. Infected states move on the log scale, where the step makes no error in plain exponential growth.
    """
    structure = field.structure
    names = list(structure.states)
    moving = [name for name in names if name in structure.infected + structure.hosts]
    size = len(moving)
    # Row 0 is the solution itself; each further row shifts one state, and the last the multiplier.
    # Differences serve here, and their gradient compiles far faster than that of a derivative.
    shifts = _SHIFT * np.eye(size + 2)[1:, :, None] * np.ones(len(widths))
    levels = [level[None, :] for level in levels]
    params = field.parameters_at(values, levels, jnp) | dict(zip(names, states.T[:, None, :], strict=True))
    unit = {}
    for name, shift in zip(moving, shifts, strict=False):
        if name in structure.infected:
            params[name] = unit[name] = jnp.maximum(params[name], 1e-30) * np.exp(shift)
        else:
            unit[name] = values["population"]
            params[name] = params[name] + unit[name] * shift
    # Who has had a dose matters little to the response, and would double the states that move.
    rates = replace(field, repeated_doses=True).with_doses(field.rates(params, jnp), params, levels, jnp)
    factor = jnp.exp(multiplier)[None, :] * np.exp(shifts[size])
    rates |= {name: rates[name] * factor for name in flows if name in rates}
    derivatives = dict(zip(names, field.balance(rates), strict=True))
    infections = sum(rates.get(name, 0.0) for name in all_infections(structure).flows)
    rows = [derivatives[name] / unit[name] * (widths[None, :] / 2) for name in moving]
    found = jnp.stack(jnp.broadcast_arrays(*rows, jnp.log(jnp.maximum(infections, 1e-100))), axis=1)
    # (what is shifted, rate, segment), the multiplier last on both sides.
    slopes = (found[1:] - found[:1]) / _SHIFT
    identity = np.eye(size)[:, :, None] * np.ones(len(widths))

    def eliminate(table: Array, pivot: Array) -> tuple[Array, None]:
        row = table[:, pivot] / table[pivot, pivot][None, :]
        others = table - table[pivot][None] * row[:, None]
        return jnp.where((np.arange(size) == pivot)[None, :, None], row[:, None], others), None

    table = jnp.concatenate([identity - slopes[:size, :size], identity, slopes[size:, :size]])
    table = lax.scan(eliminate, table, jnp.arange(size))[0]

    return _propagate(table[size:].T, slopes[:, size].T, jnp.asarray(basis), jnp.sum(widths > 0))


def _advance(start: Array, step: Array, slopes: Array, row: Array) -> tuple[Array, Array]:
    """Return the states' response at the end of one segment, and that of its log infections."""
    # Sums of rows, which XLA vectorises inside a loop, unlike a product of matrices.
    middle = reduce(
        jnp.add, (step[:, index, None] * part[None, :] for index, part in enumerate([*start, row]))
    )
    response = reduce(jnp.add, (slope * part for slope, part in zip(slopes, [*middle, row], strict=True)))
    return 2 * middle - start, response


@jax.custom_vjp
def _propagate(
    steps: Float[Array, "segment state state+1"],
    slopes: Float[Array, "segment state+1"],
    basis: Float[Array, "segment term"],
    segments: Array,
) -> Float[Array, "segment term"]:
    """Return the response in the first `segments`.

    JAX could differentiate only a loop over the padding too.
    """
    return _forward(steps, slopes, basis, segments)[0]


def _forward(steps: Array, slopes: Array, basis: Array, segments: Array) -> tuple[Array, Arrays]:
    def advance(index: Array, carry: Arrays) -> Arrays:
        start, starts, responses = carry
        end, response = _advance(start, steps[index], slopes[index], basis[index])
        return end, put_row(starts, index, start), put_row(responses, index, response)

    start = jnp.zeros((steps.shape[1], basis.shape[1]))
    empty: Arrays = start, jnp.zeros((len(steps), *start.shape)), jnp.zeros_like(basis)
    _, starts, responses = lax.fori_loop(0, segments, advance, empty)
    return responses, (starts, steps, slopes, basis, segments)


def _backward(saved: Arrays, bar: Array) -> tuple[Array, Array, None, None]:
    starts, steps, slopes, basis, segments = saved

    def step_back(done: Array, carry: Arrays) -> Arrays:
        end_bar, steps_bar, slopes_bar = carry
        index = segments - 1 - done
        _, pull = jax.vjp(partial(_advance, row=basis[index]), starts[index], steps[index], slopes[index])
        start_bar, step_bar, slope_bar = pull((end_bar, bar[index]))
        return start_bar, put_row(steps_bar, index, step_bar), put_row(slopes_bar, index, slope_bar)

    empty: Arrays = tuple(map(jnp.zeros_like, (starts[0], steps, slopes)))
    _, steps_bar, slopes_bar = lax.fori_loop(0, segments, step_back, empty)
    return steps_bar, slopes_bar, None, None


_propagate.defvjp(_forward, _backward)
