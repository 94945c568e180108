"""How infections respond, to first order, to a change in transmission that varies in time."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epifit.dynamics.system import System


def response(
    system: System,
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
    base = system.conditions(values, levels, jnp) | dict(zip(names, states.T, strict=True))

    def relative_rates(shift: Array) -> Array:
        now, unit = dict(base), {}
        for name, change in zip(moving, shift, strict=False):
            if name in structure.infected:
                now[name] = unit[name] = jnp.maximum(base[name], 1e-30) * jnp.exp(change)
            else:
                unit[name] = values["population"]
                now[name] = base[name] + unit[name] * change
        rates = system.rates(now, levels, jnp)
        rates |= {
            name: rates[name] * jnp.exp(multiplier + shift[size]) for name in system.forced if name in rates
        }
        derivatives = dict(zip(names, system.balance(rates), strict=True))
        infections = sum(rates.get(flow.name, 0.0) for flow in system.flows if flow.new_infection)
        rows = [derivatives[name] / unit[name] * widths / 2 for name in moving]
        return jnp.stack([*rows, jnp.log(jnp.maximum(infections, 1e-100))])

    # (rate, segment, what is shifted), the multiplier last on both sides.
    slopes = jax.jacfwd(relative_rates)(jnp.zeros(size + 1))
    identity = np.broadcast_to(np.eye(size)[:, None, :], (size, len(widths), size))
    table = jnp.concatenate([identity - slopes[:size, :, :size], identity, slopes[:size, :, size:]], axis=-1)
    for pivot in range(size):
        row = table[pivot] / table[pivot, :, pivot, None]
        table = jnp.where(
            (np.arange(size) == pivot)[:, None, None], row[None], table - table[:, :, pivot, None] * row[None]
        )

    def advance(start: Array, segment: Any) -> tuple[Array, Array]:
        step, reading, shape = segment
        middle = sum(step[:, column, None] * row[None, :] for column, row in enumerate([*start, shape]))
        return 2 * middle - start, sum(reading[column] * row for column, row in enumerate([*middle, shape]))

    segments = jnp.moveaxis(table[:, :, size:], 1, 0), slopes[size], shapes
    return lax.scan(advance, jnp.zeros((size, shapes.shape[1])), segments)[1]
