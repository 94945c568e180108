"""A model solved with its incidence prescribed, to find the multiplier of transmission that this takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from epifit.arrays import Operand
from epifit.dynamics.vector_field import Values, VectorField, all_infections
from epifit.inference.likelihood.ode import fixed_in, levels_of, starting_state
from epifit.inference.reparam.linear_response import linear_response
from epifit.problem.data import FitData
from epifit.problem.shape import ModelShape

# Keeps the accumulated log multiplier away from 0, where a relative tolerance would ask for needless
# accuracy.
_OFFSET = 10.0


@dataclass(frozen=True, eq=False)
class _PrescribedIncidence(VectorField):
    """The `scaled` flows are multiplied so that new infections are the exponential of one more input.

    The one accumulated rate is the logarithm of that multiplier, plus `_OFFSET`.
    """

    scaled: tuple[str, ...] = ()

    def derivatives(self, params: Values, levels: Sequence[Array]) -> tuple[list[Operand], list[Operand]]:
        rates, wanted = self.rates(params, jnp), jnp.exp(levels[-1])
        scaled = [name for name in self.scaled if name in rates]
        others = sum(
            rates.get(name, 0.0) for name in all_infections(self.structure).flows if name not in scaled
        )
        ratio = sum(rates[name] for name in scaled) / jnp.maximum(wanted - others, wanted / 20)
        # The multiplier is at most 30, so that running out of susceptibles is neither singular nor stiff.
        inverse = jnp.sqrt(jnp.sqrt(ratio**4 + 30.0**-4))
        rates |= {name: rates[name] / inverse for name in scaled}
        return self.derivatives_from(rates, params, levels[:-1])[0], [_OFFSET - jnp.log(inverse)]


def required_multiplier(
    shape: ModelShape,
    flows: tuple[str, ...],
    values: Values,
    data: FitData,
    log_incidence: Float[Array, "segment node"],
    basis: Float[np.ndarray, "segment term"],
) -> tuple[Float[Array, " segment"], Float[Array, "segment term"], Bool[Array, ""]]:
    """Return the log multiplier on `flows` that gives this incidence, its linear response, and if it solved.

    `values` and `data` are those of one region. `log_incidence` is of daily infections at `SMOOTH_NODES`. The
    multiplier is the mean over each segment. The response is that of log infections to each column of
    `basis`.
    """
    field = _PrescribedIncidence(
        shape.structure, shape.variables, shape.changes, (), shape.repeated_doses, flows
    )
    y0, valid = starting_state(shape, field, values)
    # Errors in this solve only move the sampler's coordinates, and not the posterior.
    rough = replace(shape.solver, rtol=3e-4, atol=1e-6)
    levels = [*levels_of(shape, values, data.designs), log_incidence]
    path = field.solve(values, y0, levels, data.widths, rough, fixed=fixed_in(shape, data))
    real = path.solved & (data.widths > 0)
    multiplier = jnp.where(real, path.totals[:, 0] / jnp.where(real, data.widths, 1.0) - _OFFSET, 0.0)
    middle_levels = [level[:, 0] for level in levels_of(shape, values, data.middle_designs)]
    middles = (jnp.concatenate([y0[None, :], path.states[:-1]]) + path.states) / 2
    response = linear_response(field, flows, values, middle_levels, middles, multiplier, data.widths, basis)
    return multiplier, response, path.solved & valid
