"""Adaptive steps over a row of segments, with their exact reverse-mode gradient.

diffrax's methods and step-size controller are driven step by step, rather than through `diffeqsolve`, for
three reasons. No step crosses a segment's edge, so inputs may jump there. Counted flows start from zero in
every step, so a quiet period after a large wave keeps its relative accuracy. And the gradient replays only
the accepted steps, with no checkpoints to keep.

At equal accuracy on an SEIR model, `diffeqsolve` takes 1.5 to 3 times as long for a gradient over one wave,
5 times as long with weekly jumps, and 3 to 7 times as long to compile (`benchmarks/solver.py`).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.dynamics.runge_kutta import Explicit, ExplicitInLoop, Field, Implicit, Method, put_row


@dataclass(frozen=True)
class Solver:
    """The settings of the ODE solver. `max_steps` counts accepted and rejected steps.

    If `controlled` is a number, the tolerances apply only to that many of the first states. With
    `arrays`, each argument of a field, and its result, is a list of one vector in place of many scalars.
    """

    method: Literal["explicit", "explicit in a loop", "implicit"] = "explicit"
    rtol: float = 1e-6
    atol: float = 1e-9
    max_steps: int = 10_000
    controlled: int | None = None
    arrays: bool = False


class Path(NamedTuple):
    """States at each segment's end, counted flows over each segment, and the steps tried.

    A failed solve has `solved` false, all its values 1, and a zero gradient. Its `stop` is the time for which
    it ran, followed by the states then. That time is infinite if it did not fail. `next_step` is the
    length that the solver would have tried next.
    """

    states: Float[Array, "segment state"]
    totals: Float[Array, "segment counted"]
    solved: Bool[Array, ""]
    steps: Float[Array, ""]
    stop: Float[Array, " 1+state"]
    next_step: Float[Array, ""]


def integrate(
    field: Field,
    counted: int,
    solver: Solver,
    y0: Float[Array, " state"],
    constants: Float[Array, " constant"],
    inputs: Float[Array, "segment input"],
    widths: Float[Array, " segment"],
    tighten: ArrayLike = 1.0,
    first_step: ArrayLike = 1.0,
) -> Path:
    """Return the solution over consecutive segments of the given `widths`. `inputs` has a row for each.

    Segments of width 0 at the end are padding. They cost nothing, and repeat the last real segment's results.

    `field` returns `counted` rates after the derivatives. `tighten` multiplies the tolerances, and may be
    traced. Differentiable in reverse mode for `y0`, `constants` and `inputs`.
    """
    tolerances = jnp.stack([jnp.maximum(solver.rtol * tighten, 1e-14), solver.atol * tighten, first_step])
    out, status = _integrate(field, counted, solver, y0, constants, inputs, widths, tolerances)
    return Path(out[:, : len(y0)], out[:, len(y0) :], status[0] > 0, status[1], status[3:], status[2])


def _method(field: Field, counted: int, solver: Solver, tolerances: Array) -> Method:
    if solver.method == "implicit":
        return Implicit(field, counted, solver.arrays, *tolerances[:2])
    return (Explicit if solver.method == "explicit" else ExplicitInLoop)(field, counted, solver.arrays)


@partial(jax.custom_vjp, nondiff_argnums=(0, 1, 2))
def _integrate(field: Field, counted: int, solver: Solver, *arrays: Array) -> tuple[Array, Array]:
    return _forward(field, counted, solver, *arrays)[0]


def _forward(field: Field, counted: int, solver: Solver, *arrays: Array) -> tuple[tuple[Array, Array], Any]:
    import diffrax

    y0, constants, inputs, widths, tolerances = arrays
    method = _method(field, counted, solver, tolerances)
    size, capacity, max_steps = len(y0), len(widths), solver.max_steps
    segments = jnp.sum(widths > 0)
    controller = diffrax.PIDController(
        tolerances[0], tolerances[1], norm=lambda error: jnp.max(jnp.abs(error[: solver.controlled]))
    )
    zero, none, dt0 = jnp.zeros(()), jnp.zeros(counted), jnp.minimum(widths[0], tolerances[2])
    _, control = controller.init(None, zero, widths[0], y0, dt0, None, None, method.error_order)  # type: ignore[arg-type]

    def attempt(carry: Any) -> Any:
        tried, taken, k, t, dt, y, total, control, spans, tape, out = carry
        width = widths[k]
        # Equal steps over what is left, so that no sliver remains at the edge.
        pieces = jnp.ceil((width - t) / dt - 0.01)
        last = pieces <= 1
        t1 = jnp.where(last, width, t + (width - t) / pieces)
        after, error, stages = method.step(t, t1, y, (width, constants, inputs[k]))
        finite = jnp.isfinite(error) & jnp.isfinite(after)
        after, error = jnp.where(finite, after, 0.0), jnp.where(finite, error, jnp.inf)
        keep, next_t0, next_t1, _, control, _ = controller.adapt_step_size(
            t, t1, jnp.concatenate([y, none]), after, None, error, method.error_order, control
        )
        done = keep & last
        return (
            tried + 1,
            taken + keep,
            k + done,
            jnp.where(done, 0.0, jnp.where(keep, t1, t)),
            next_t1 - next_t0,
            jnp.where(keep, after[:size], y),
            jnp.where(done, 0.0, jnp.where(keep, total + after[size:], total)),
            control,
            # A rejected step is overwritten by the next attempt, so these need no branch.
            put_row(spans, taken, jnp.stack([t, t1, k.astype(float)])),
            put_row(tape, taken, stages),
            put_row(out, k, jnp.concatenate([after[:size], total + after[size:]])),
        )

    first = jnp.zeros((), int)
    shapes = (max_steps, 3), (max_steps, method.stages, size), (capacity, size + counted)
    start: Any = first, first, first, zero, dt0, y0, none, control, *map(jnp.zeros, shapes)
    tried, taken, k, t, dt, y, *_, spans, tape, out = lax.while_loop(
        lambda carry: (carry[2] < segments) & (carry[0] < max_steps) & (carry[4] > 1e-13), attempt, start
    )
    solved = k == segments
    elapsed = jnp.where(solved, jnp.inf, jnp.where(jnp.arange(capacity) < k, widths, 0.0).sum() + t)
    status = jnp.concatenate([jnp.stack([solved.astype(float), tried.astype(float), dt, elapsed]), y])
    out = jnp.where((widths > 0)[:, None], out, out[segments - 1][None, :])
    return (jnp.where(solved, out, 1.0), status), (spans, tape, jnp.where(solved, taken, 0), arrays)


def _backward(field: Field, counted: int, solver: Solver, saved: Any, bars: tuple[Array, Array]) -> Any:
    spans, tape, taken, (y0, constants, inputs, widths, tolerances) = saved
    method = _method(field, counted, solver, tolerances)
    size, out_bar = len(y0), bars[0]

    def step_back(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, y_bar, constants_bar, inputs_bar = carry
        t0, t1, k = spans[left - 1]
        k = k.astype(int)
        y_bar += jnp.where(t1 == widths[k], out_bar[k, :size], 0.0)
        bar = jnp.concatenate([y_bar, out_bar[k, size:]])
        y_bar, c_bar, u_bar = method.pull_back(t0, t1, tape[left - 1], (widths[k], constants, inputs[k]), bar)
        return left - 1, y_bar, constants_bar + c_bar, put_row(inputs_bar, k, inputs_bar[k] + u_bar)

    start = taken, *map(jnp.zeros_like, (y0, constants, inputs))
    return (
        *lax.while_loop(lambda carry: carry[0] > 0, step_back, start)[1:],
        jnp.zeros_like(widths),
        jnp.zeros_like(tolerances),
    )


_integrate.defvjp(_forward, _backward)
