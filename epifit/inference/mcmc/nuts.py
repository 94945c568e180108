"""The function that is compiled to run a chunk of BlackJAX's NUTS transitions, in warm-up and in sampling."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc.hmc import HMCState
from blackjax.mcmc.metrics import Metric, gaussian_euclidean
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from epifit.inference.mcmc.stats import CHUNK_SIZE, STATISTICS
from epifit.inference.reparam.transport import TransportMap

Data = TypeVar("Data")
_Scalar: TypeAlias = Float[Array, ""]
_Vector: TypeAlias = Float[Array, " coordinate"]
_Carry: TypeAlias = tuple[HMCState, DualAveragingAdaptationState, list[Array]]


def _masked_metric(active: _Vector) -> Metric:
    """Return the identity metric on the active coordinates; the others get no momentum and no velocity."""
    identity = gaussian_euclidean(jnp.ones_like(active))
    return gaussian_euclidean(active)._replace(
        sample_momentum=lambda key, position: active * identity.sample_momentum(key, position)
    )


def build_chunk(
    value_and_gradient: Callable[[_Vector, Data], tuple[_Scalar, _Vector]], max_depth: int
) -> Callable[..., tuple[Array, ...]]:
    """Return a function that runs up to `CHUNK_SIZE` transitions of one chain.

    `value_and_gradient(x, data)` is the log density and its gradient in the model's coordinates. Everything
    that changes between calls is an argument of the result, so that one compilation serves a whole fit.
    """
    transition = blackjax.mcmc.nuts.build_kernel()

    def chunk(
        seed: UInt32[Array, " 2"],
        count: Int[Array, ""],
        start: tuple[_Vector, _Scalar, _Vector],
        transport_fields: tuple[Array, ...],
        adaptation: Float[Array, " 5"],
        target_accept: _Scalar,
        active: _Vector,
        data: Data,
    ) -> tuple[Array, ...]:
        """Return the new state of dual averaging, and the positions, gradients and `STATISTICS`.

        The last three have `CHUNK_SIZE` rows, of which the first `count` are filled. Positions and gradients
        are in the sampler's coordinates. `start` is a position in those coordinates, with the log density and
        gradient there in the model's. A `target_accept` of 0 fixes the step size. A coordinate for which
        `active` is 0 rather than 1 never moves, and has no part in the kinetic energy or the U-turn test.
        """
        transport = TransportMap._make(transport_fields)

        def transformed(
            evaluate: Callable[[_Vector], tuple[_Scalar, _Vector]],
        ) -> Callable[[_Vector], _Scalar]:
            def log_density(u: _Vector) -> _Scalar:
                x, log_jacobian = transport.forward(u, jnp)
                value, gradient = evaluate(lax.stop_gradient(x))
                # The middle term is zero and supplies the derivative, so the model is differentiated once.
                return value + jnp.sum(gradient * (x - lax.stop_gradient(x))) + log_jacobian

            return log_density

        log_density = transformed(lambda x: value_and_gradient(x, data))
        adapt = dual_averaging_adaptation(target_accept)[1]
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        metric = _masked_metric(active)

        def advance(index: Int[Array, ""], carry: _Carry) -> _Carry:
            state, averaging, records = carry
            step_size = jnp.exp(averaging.log_step_size)
            state, info = transition(
                jax.random.fold_in(key, index), state, log_density, step_size, metric, max_depth
            )
            adapted = adapt(averaging, info.acceptance_rate)
            averaging = jax.tree.map(
                lambda new, old: jnp.where(target_accept > 0, new, old), adapted, averaging
            )
            # A failed solve ends the trajectory, so it can only be at one of the two ends.
            ends = info.trajectory_leftmost_state.logdensity, info.trajectory_rightmost_state.logdensity
            statistics = (
                state.logdensity - transport.forward(state.position, jnp)[1],
                info.energy,
                info.acceptance_rate,
                info.num_integration_steps,
                info.num_trajectory_expansions,
                info.is_divergent,
                jnp.minimum(*ends) == -jnp.inf,
                step_size,
            )
            rows = state.position, state.logdensity_grad, jnp.array(statistics, float)
            records = [
                lax.dynamic_update_index_in_dim(record, row, index, 0)
                for record, row in zip(records, rows, strict=True)
            ]
            return state, averaging, records

        u, value, gradient = start
        state = HMCState(u, *jax.value_and_grad(transformed(lambda _: (value, gradient)))(u))
        records = [jnp.zeros((CHUNK_SIZE, width)) for width in (len(u), len(u), len(STATISTICS))]
        _, averaging, records = lax.fori_loop(
            0, count, advance, (state, DualAveragingAdaptationState(*adaptation), records)
        )
        return jnp.stack(averaging), *records

    return chunk
