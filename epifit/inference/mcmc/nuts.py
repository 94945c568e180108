"""The compiled kernel: a stretch of BlackJAX's NUTS transitions, for warm-up and sampling alike."""

from collections.abc import Callable
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc.hmc import HMCState
from jax import Array, lax

from epifit.inference.mcmc.chains import STATISTICS, STRETCH
from epifit.inference.reparam.transport import TransportMap


def stretch_kernel(value_and_gradient: Callable[[Array, Any], tuple[Array, Array]], max_depth: int) -> Any:
    """Everything that changes between calls is an argument, so one compilation serves the whole fit."""
    transition = blackjax.mcmc.nuts.build_kernel()

    def stretch(
        seed: Array, count: Array, start: Any, parts: Any, tuning: Array, target: Array, data: Any
    ) -> tuple[Array, ...]:
        """`start` is a point, and the model's log density and gradient there. A `target` of 0 stops tuning.

        Returns the new state of dual averaging, then `STRETCH` rows of points, gradients and statistics.
        """
        geometry = TransportMap(*parts)

        def density_from(evaluate: Callable[[Array], tuple[Array, Array]]) -> Callable[[Array], Array]:
            def density(u: Array) -> Array:
                x, log_jacobian = geometry.forward(u, jnp)
                value, gradient = evaluate(lax.stop_gradient(x))
                # Equal to `value`, with the right derivative; the model is not differentiated a second time.
                return value + jnp.sum(gradient * (x - lax.stop_gradient(x))) + log_jacobian

            return density

        density = density_from(lambda x: value_and_gradient(x, data))
        tune = dual_averaging_adaptation(target)[1]
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")

        def advance(index: Array, carry: Any) -> Any:
            state, tuning, *records = carry
            size = jnp.exp(tuning.log_step_size)
            unit = jnp.ones_like(state.position)
            state, info = transition(jax.random.fold_in(key, index), state, density, size, unit, max_depth)
            tuned = tune(tuning, info.acceptance_rate)
            tuning = jax.tree.map(lambda new, old: jnp.where(target > 0, new, old), tuned, tuning)
            # A failed solve ends its trajectory, so it is at one of the two ends.
            ends = info.trajectory_leftmost_state.logdensity, info.trajectory_rightmost_state.logdensity
            statistics = (
                state.logdensity - geometry.forward(state.position, jnp)[1],
                info.energy,
                info.acceptance_rate,
                info.num_integration_steps,
                info.num_trajectory_expansions,
                info.is_divergent,
                jnp.minimum(*ends) == -jnp.inf,
                size,
            )
            rows = state.position, state.logdensity_grad, jnp.array(statistics, float)
            records = [
                lax.dynamic_update_index_in_dim(old, row, index, 0)
                for old, row in zip(records, rows, strict=True)
            ]
            return state, tuning, *records

        u, *known = start
        state = HMCState(u, *jax.value_and_grad(density_from(lambda _: (known[0], known[1])))(u))
        records = (jnp.zeros((STRETCH, width)) for width in (len(u), len(u), len(STATISTICS)))
        _, tuned, *rows = lax.fori_loop(
            0, count, advance, (state, DualAveragingAdaptationState(*tuning), *records)
        )
        return jnp.stack(tuned), *rows

    return stretch
