"""How infections respond, to first order, to a change in transmission that varies in time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epifit.dynamics.vector_field import VectorField

_SHIFT = 1e-6


def response(
    system: VectorField,
    values: Mapping[str, Any],
    levels: Sequence[Array],
    states: Array,
    multiplier: Array,
    widths: np.ndarray,
    shapes: np.ndarray,
) -> Array:
    """The change in each segment's log infections for each column of `shapes`, as (segment, column).

    A shape is added to `multiplier`, the log multiplier on the forced flows. `levels`, `states` and
    `multiplier` have a row for each segment. This is one implicit midpoint step a segment, so it is rough.
    Infected states move on the log scale, where the step makes no error in plain exponential growth.
    """
    structure = system.structure
    names = list(structure.states)
    moving = [name for name in names if name in structure.infected + structure.hosts]
    size = len(moving)
    # Row 0 is the solution itself; each further row shifts one state, and the last the multiplier.
    # Differences serve here, and their gradient compiles far faster than that of a derivative.
    shifts = _SHIFT * np.eye(size + 2)[1:, :, None] * np.ones(len(widths))
    levels = [level[None, :] for level in levels]
    now = system.conditions(values, levels, jnp) | dict(zip(names, states.T[:, None, :], strict=True))
    unit = {}
    for name, shift in zip(moving, shifts, strict=False):
        if name in structure.infected:
            now[name] = unit[name] = jnp.maximum(now[name], 1e-30) * np.exp(shift)
        else:
            unit[name] = values["population"]
            now[name] = now[name] + unit[name] * shift
    # Who has had a dose matters little to the response, and would double the states that move.
    rates = replace(system, repeated_doses=True).with_doses(system.rates(now, jnp), now, levels, jnp)
    factor = jnp.exp(multiplier)[None, :] * np.exp(shifts[size])
    rates |= {name: rates[name] * factor for name in system.forced if name in rates}
    derivatives = dict(zip(names, system.balance(rates), strict=True))
    infections = sum(rates.get(name, 0.0) for name in system.infections)
    rows = [derivatives[name] / unit[name] * (widths[None, :] / 2) for name in moving]
    found = jnp.stack(jnp.broadcast_arrays(*rows, jnp.log(jnp.maximum(infections, 1e-100))), axis=1)
    # (what is shifted, rate, segment), the multiplier last on both sides.
    slopes = (found[1:] - found[:1]) / _SHIFT
    identity = np.eye(size)[:, :, None] * np.ones(len(widths))

    def eliminate(table: Array, pivot: Any) -> tuple[Array, None]:
        row = table[:, pivot] / table[pivot, pivot][None, :]
        others = table - table[pivot][None] * row[:, None]
        return jnp.where((np.arange(size) == pivot)[None, :, None], row[:, None], others), None

    table = jnp.concatenate([identity - slopes[:size, :size], identity, slopes[size:, :size]])
    table = lax.scan(eliminate, table, np.arange(size))[0]

    def advance(start: Array, segment: Any) -> tuple[Array, Array]:
        step, reading, shape = segment
        middle = step @ jnp.concatenate([start, shape[None]])
        return 2 * middle - start, reading[:size] @ middle + reading[size] * shape

    segments = table[size:].T, slopes[:, size].T, shapes
    return lax.scan(advance, jnp.zeros((size, shapes.shape[1])), segments)[1]
