"""Compare epifit's stepping loop with `diffrax.diffeqsolve` at equal accuracy: `python benchmarks/solver.py`.

Both solve the same SEIR equations with Tsit5 and a PID controller, and return a Poisson log likelihood of
weekly incidence, with its gradient. In the second problem, transmission jumps every week. Each solver runs at
the loosest tolerance at which its value and gradient have a relative error below `ACCURACY`. Times are CPU
time, and compile time includes tracing.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import epifit.dynamics  # noqa: F401  (sets XLA's flags and float64 before JAX starts)

# isort: split
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.integrate import solve_ivp

from epifit.dynamics.solver import Solver, integrate

ACCURACY = 1e-6
RTOLS = 10 ** -np.arange(3, 12, 0.25)
ATOL, MAX_STEPS = 1e-9, 1024
POPULATION = 1e6
START = np.array([POPULATION - 20, 10, 10, 0])
# Transmission, the end of latency, recovery and waning, per day.
RATES = np.array([0.5, 0.3, 0.25, 0.005])
# The rates, and the multiplier of transmission in each week.
Point = tuple[Array, Array]


class Problem(NamedTuple):
    weeks: int
    jumps: bool


PROBLEMS = {"one wave, 30 weeks": Problem(30, False), "weekly jumps, 104 weeks": Problem(104, True)}


def equations(y: list[Array], rates: list[Array], multiplier: Array | float) -> list[Array]:
    """Return the derivatives of S, E, I and R, and then the rate of infection."""
    infection = multiplier * rates[0] * y[0] * y[2] / POPULATION
    onset, recovery, waning = rates[1] * y[1], rates[2] * y[2], rates[3] * y[3]
    return [waning - infection, infection - onset, onset - recovery, recovery - waning, infection]


def by_epifit(problem: Problem, point: Point, rtol: Array, max_steps: int = MAX_STEPS) -> Array:
    def field(_: Array, y: list[Array], rates: list[Array], row: list[Array]) -> list[Array]:
        return equations(y, rates, row[0] if problem.jumps else 1.0)

    # `tighten` multiplies both tolerances, so that one compilation serves the whole search.
    solver = Solver(rtol=1.0, atol=ATOL / 1e-6, max_steps=max_steps)
    widths = jnp.full(problem.weeks, 7.0)
    return integrate(field, 1, solver, jnp.asarray(START), point[0], point[1][:, None], widths, rtol).totals[
        :, 0
    ]


def by_diffrax(adjoint: diffrax.AbstractAdjoint, problem: Problem, point: Point, rtol: Array) -> Array:
    edges = 7.0 * jnp.arange(1, problem.weeks + 1)

    def field(t: Array, y: Array, point: Point) -> Array:
        week = jnp.minimum(t // 7, problem.weeks - 1).astype(int)
        return jnp.stack(equations(list(y), list(point[0]), point[1][week] if problem.jumps else 1.0))

    # Without jumps, interpolating to the weeks' ends needs fewer steps than stepping to them.
    jumps = edges[:-1] if problem.jumps else None
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        0.0,
        edges[-1],
        1.0,
        jnp.append(START, 0.0),
        point,
        saveat=diffrax.SaveAt(ts=edges, fn=lambda t, y, args: y[-1]),
        stepsize_controller=diffrax.PIDController(rtol, rtol * ATOL / 1e-6, jump_ts=jumps),
        adjoint=adjoint,
        max_steps=MAX_STEPS,
        throw=False,
    )
    return jnp.diff(solution.ys, prepend=0.0)


def by_scipy(point: Point) -> np.ndarray:
    rates, y, weekly = list(np.asarray(point[0])), START, []
    for multiplier in np.asarray(point[1]):
        field = partial(lambda m, _, y: equations(y, rates, m), multiplier)
        *y, total = solve_ivp(field, (0, 7), [*y, 0], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        weekly.append(total)
    return np.array(weekly)


def seconds(function: Callable[..., object], *arguments: object) -> float:
    """Return the CPU time of one call: the minimum over five rounds of about 40 ms."""
    rounds = []
    for _ in range(5):
        began, calls = time.process_time(), 0
        while time.process_time() - began < 0.04:
            jax.block_until_ready(function(*arguments))
            calls += 1
        rounds.append((time.process_time() - began) / calls)
    return min(rounds)


def compare(problem: Problem) -> None:
    multipliers = np.exp(0.15 * problem.jumps * np.random.default_rng(0).standard_normal(problem.weeks))
    point = jnp.asarray(RATES), jnp.asarray(multipliers)
    counts, exact = np.ceil(by_scipy((1.02 * point[0], point[1]))), by_scipy(point)

    def log_likelihood(mean: Array) -> Array:
        return jnp.sum(counts * jnp.log(mean / counts) - mean + counts)

    def in_forward_mode(function: Callable[[Point, Array], Array]) -> Callable[[Point, Array], object]:
        def value_and_gradient(point: Point, rtol: Array) -> object:
            slopes, value = jax.jacfwd(lambda rates: (function((rates, point[1]), rtol),) * 2, has_aux=True)(
                point[0]
            )
            return value, (slopes, jnp.zeros(problem.weeks))

        return value_and_gradient

    # A checkpoint for every step means that none is recomputed. Forward mode suits only few parameters.
    checkpointed = diffrax.RecursiveCheckpointAdjoint(checkpoints=MAX_STEPS)
    solvers = {
        "epifit": (by_epifit, jax.value_and_grad),
        "diffrax, reverse": (partial(by_diffrax, checkpointed), jax.value_and_grad),
    }
    if not problem.jumps:
        solvers["diffrax, forward"] = partial(by_diffrax, diffrax.ForwardMode()), in_forward_mode
    # Values are checked against SciPy, and gradients against epifit's at a far tighter tolerance.
    tight = jax.jit(jax.grad(lambda point: log_likelihood(by_epifit(problem, point, 1e-12, 20_000))))
    reference, baseline = ravel_pytree(tight(point))[0], None
    for name, (incidence, differentiate) in solvers.items():
        value = partial(lambda f, point, rtol: log_likelihood(f(problem, point, rtol)), incidence)
        began = time.process_time()
        both = jax.jit(differentiate(value)).lower(point, RTOLS[0]).compile()
        compile_s = time.process_time() - began
        for rtol in RTOLS:
            found, gradient = both(point, rtol)
            gradient_error = np.linalg.norm(ravel_pytree(gradient)[0] - reference) / np.linalg.norm(reference)
            error = np.maximum(abs(found / log_likelihood(exact) - 1), gradient_error)
            if error < ACCURACY:
                break
        else:
            raise RuntimeError(f"{name} did not reach the accuracy at any tolerance.")
        rtol, alone = jnp.asarray(rtol), jax.jit(value).lower(point, rtol).compile()
        figures = np.array([1e6 * seconds(alone, point, rtol), 1e6 * seconds(both, point, rtol), compile_s])
        baseline = figures if baseline is None else baseline
        cells = "".join(
            f"{x:>12.1f} ({ratio:4.1f}x)" for x, ratio in zip(figures, figures / baseline, strict=True)
        )
        print(f"  {name:<18}{rtol:>9.1e}{error:>9.1e}{cells}", flush=True)


if __name__ == "__main__":
    print(f"{'':<20}{'rtol':>9}{'error':>9}{'value, us':>20}{'with gradient, us':>20}{'compile, s':>20}")
    for title, problem in PROBLEMS.items():
        print(title)
        compare(problem)
