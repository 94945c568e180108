"""Rules for JAX's transformations of a solve that may fail.

Each function here wraps `function(inputs) -> (outputs, solved)`, where `inputs` and `outputs` are pytrees of
floating-point arrays, `solved` is a Boolean scalar, and `function` has only a reverse-mode rule. The wrapped
function returns NaN in every output when `solved` is false.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from epifit.dynamics.jax_config import jax_settings

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
Fallible: TypeAlias = Callable[[Inputs], tuple[Outputs, Array]]


def with_forward_mode(function: Fallible[Inputs, Outputs]) -> Fallible[Inputs, Outputs]:
    """Return `function` for use under `jax.jvp`. The derivatives of a failed solve are NaN."""

    @jax_settings()
    def solve(inputs: Inputs) -> tuple[Outputs, Array]:
        # `jax.vjp` replaces the custom rule by its forward pass, a plain loop that JAX can differentiate.
        outputs, _, solved = jax.vjp(function, inputs, has_aux=True)
        return jax.tree.map(lambda output: output * jnp.where(solved, 1.0, jnp.nan), outputs), solved

    return solve


def with_reverse_mode(function: Fallible[Inputs, Outputs]) -> Fallible[Inputs, Outputs]:
    """Return `function` for use under `jax.grad`, and under `jax.vmap` as a loop over the batch.

    The gradient of a failed solve is NaN, unless the caller has masked all its outputs with `jnp.where`. It
    is then zero, so one failure in a batch need not spoil the gradient of a parameter that the batch shares.

    The reverse pass needs a record of every step. A vectorised loop would copy that record at each step, and
    keep one for each member of the batch, so the reverse pass solves again, for one member at a time.
    """
    evaluate = _loop_over_batch(with_forward_mode(function))

    @_loop_over_batch
    @jax_settings()
    def pull_back(inputs: Inputs, cotangents: Outputs) -> Inputs:
        _, vjp, solved = jax.vjp(function, inputs, has_aux=True)
        used = jnp.stack([jnp.any(cotangent != 0) for cotangent in jax.tree.leaves(cotangents)]).any()
        on_failure = jnp.where(used, jnp.nan, 0.0)
        return jax.tree.map(lambda gradient: jnp.where(solved, gradient, on_failure), vjp(cotangents)[0])

    solve = jax.custom_vjp(lambda inputs: evaluate(inputs))
    solve.defvjp(
        lambda inputs: (evaluate(inputs), inputs),
        lambda inputs, cotangents: (pull_back(inputs, cotangents[0]),),
    )
    return solve


def _loop_over_batch(function: Callable[..., Outputs]) -> Callable[..., Outputs]:
    """Return `function` with `jax.vmap` implemented as a loop.

    JAX's own `sequential_vmap` fails when only tangents are batched, as they are in `jax.hessian`.
    """
    looped = custom_vmap(function)

    @looped.def_vmap
    def loop(size: int, batched: list[object], *arguments: object) -> tuple[Outputs, object]:
        def member(index: Array) -> Outputs:
            return looped(*jax.tree.map(lambda x, many: x[index] if many else x, list(arguments), batched))

        any_batched = any(jax.tree.leaves(batched))
        outputs = lax.map(member, jnp.arange(size)) if any_batched else function(*arguments)
        return outputs, jax.tree.map(lambda _: any_batched, outputs)

    return looped
