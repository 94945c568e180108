"""The analysis's own numerical methods, each beside the library that could replace it.

Run `python benchmarks/analysis_numerics.py`. Times are CPU times. Each ratio is the library's time divided
by epifit's in the same run, so a ratio below 1 means that the library is faster.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import patch

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pandas as pd
from analysis import MODEL, change, draws, timed
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import elementwise, root

import epifit
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.dual import Dual
from epifit.analysis.solvers import newton, roots, rosenbrock
from epifit.analysis.stability import periodic
from epifit.analysis.stability.equilibria import find_equilibria
from epifit.arrays import ArrayModule, Operand

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

# carrier_vaccination with a backward bifurcation, and the vaccination rate at its fold.
BACKWARD = {"A": 20, "beta": 0.004, "gamma": 0.0006, "d": 0.02, "nu": 1, "alpha": 0.01, "a": 1e-4}
BACKWARD |= {"lam": 0, "nu1": 0, "s0": 0.1, "s1": 1, "sN": 0, "L0": 1, "LN": 0}
FOLD = 0.387119


def show(name: str, seconds: float, ours: float, accuracy: str = "") -> None:
    """Print one method's time, its ratio to epifit's time `ours`, and its accuracy."""
    print(f"  {name:<44}{seconds:8.4f} s  ratio {seconds / ours:7.2f}  {accuracy}")


def show_compiled(
    name: str, work: Callable[[], jax.Array], ours: float, accuracy: Callable[[np.ndarray], str]
) -> None:
    """Print the time of a JAX function's first call, which compiles it, and of a later call."""
    show(f"{name}, with compilation", timed(lambda: np.asarray(work()))[0], ours)
    seconds, result = timed(lambda: np.asarray(work()), 2)
    show(f"{name}, compiled", seconds, ours, accuracy(result))


def parameters(system: ParameterBatch) -> dict[str, np.ndarray]:
    """Return each parameter with one value for each draw."""
    return {name: np.array(system[name]) for name in system.model.parameters}


def jacobians() -> None:
    """Compare dual numbers with `jax.jacfwd`, and count the shapes that JAX would have to compile."""
    table = draws(4000)
    system = epifit.analyze(MODEL, table).system
    model, states = system.model, system.start + 1.0
    print("Jacobians of 4,000 draws")
    ours, expected = timed(lambda: system.linearise(states).jacobian, 5)
    show("dual numbers", ours, ours)

    def derivatives(state: jax.Array, values: dict[str, jax.Array]) -> jax.Array:
        return jnp.stack(
            model.balance(model.rates(values | dict(zip(model.states, state, strict=True)), jnp))
        )

    def error(found: np.ndarray) -> str:
        scale = np.abs(expected).max(axis=(1, 2), keepdims=True)
        return f"largest relative difference {np.max(np.abs(found - expected) / scale):.0e}"

    compiled, values = jax.jit(jax.vmap(jax.jacfwd(derivatives))), parameters(system)
    show_compiled("jax.jacfwd", lambda: compiled(states, values), ours, error)
    whole = timed(lambda: epifit.analyze(MODEL, table).draws)[0]
    sizes, flows = set(), ParameterBatch.flows

    def counting(batch: ParameterBatch, columns: list[Operand]) -> list[Operand]:
        if isinstance(columns, list) and any(isinstance(column, Dual) for column in columns):
            sizes.add(batch.size)
        return flows(batch, columns)

    with patch.object(ParameterBatch, "flows", counting):
        len(epifit.analyze(MODEL, table).draws)
    print(f"  The whole analysis takes {whole:.2f} s, and differentiates at {len(sizes)} batch sizes.")


def all_roots() -> None:
    """Compare the root scan with plain grids, and SciPy's bracketed solver with Optimistix's."""
    size = 2000
    rates = FOLD * (1 - np.geomspace(1e-5, 0.3, size))
    system = epifit.analyze(MODEL, pd.DataFrame({"phi": rates}), fixed=BACKWARD).system
    branch, values = system.reduction.branches[0], parameters(system)
    left, right = branch.equation
    steps = branch.steps(left.names | right.names)

    def gap(logarithm: Operand, known: dict[str, Operand], xp: ArrayModule) -> Operand:
        known = known | {branch.unknown: xp.exp(logarithm)}
        for name, formula in steps:
            known[name] = formula(known, xp)
        a, b = left(known, xp), right(known, xp)
        return (a - b) / (abs(a) + abs(b))

    def at_rows(logarithm: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return gap(logarithm, {name: value[rows] for name, value in values.items()}, np)

    def on_grid(points: int) -> np.ndarray:
        grid = np.linspace(-30, 6, points)
        signs = np.array([gap(x, values, np) > 0 for x in grid])
        cells, rows = np.nonzero(signs[1:] != signs[:-1])
        return elementwise.find_root(at_rows, (grid[cells], grid[cells + 1]), args=(rows,)).x

    print(f"Both roots of {size:,} draws near a fold")
    ours, (rows, found) = timed(lambda: roots.branch_roots(system, branch), 3)
    show("scan with a search for close pairs", ours, ours, f"{len(found) / (2 * size):.1%} found")
    for points in (70, 4000):
        seconds, plain = timed(lambda n=points: on_grid(n))
        show(
            f"grid of {points:,} points and find_root", seconds, ours, f"{len(plain) / (2 * size):.1%} found"
        )

    print("The same roots, from given brackets")
    exact = np.log(found)
    low, high = exact - 1e-3, exact + 2e-3
    ours, refined = timed(lambda: roots.root_between(at_rows, low, high, rows), 3)

    def error(found: np.ndarray) -> str:
        return f"largest difference {np.abs(found - exact).max():.0e}"

    def bisect(lower: jax.Array, upper: jax.Array, known: dict[str, jax.Array]) -> jax.Array:
        solver, options = optimistix.Bisection(rtol=0.0, atol=1e-13), {"lower": lower, "upper": upper}
        middle = (lower + upper) / 2
        return optimistix.root_find(
            lambda x, p: gap(x, p, jnp), solver, middle, known, options, throw=False
        ).value

    show("SciPy's find_root, which epifit uses", ours, ours, error(refined))
    compiled, known = jax.jit(jax.vmap(bisect)), parameters(system.take(rows))
    show_compiled("Optimistix bisection", lambda: compiled(low, high, known), ours, error)


def equilibria() -> None:
    """Compare Newton's method with `scipy.optimize.root` from the same starts."""
    declared = epifit.analyze(MODEL, draws(200)).system
    system = replace(declared, reduction=None)
    true_rows, true_states, _ = find_equilibria(declared)
    endemic = true_states[:, 1] > 0
    true_rows, true_states = true_rows[endemic], true_states[endemic]
    base = system.uninfected_start.copy()
    base[:, 3] = 1.0
    rows, starts = newton._starts(system, base, np.arange(system.size))
    rows, starts = np.tile(rows, 2), np.r_[starts, starts * [1, 1, 1, 0]]
    half = len(rows) // 2
    sets = [SimpleNamespace(**row) for row in pd.DataFrame(parameters(system)).to_dict("records")]

    def batched() -> np.ndarray:
        fresh = replace(system)
        with_carriers = newton.newton(fresh, rows[:half], starts[:half], [])
        return np.r_[with_carriers, newton.newton(fresh, rows[half:], starts[half:], [3])]

    def looped() -> np.ndarray:
        return np.array(
            [root(change, start, args=(sets[k],)).x for k, start in zip(rows, starts, strict=True)]
        )

    def recall(found: np.ndarray) -> str:
        pairs = zip(true_rows, true_states, strict=True)
        hits = [np.isclose(found[rows == k], state, 1e-4, 1e-6).all(axis=1).any() for k, state in pairs]
        return f"{np.mean(hits):.1%} of {len(hits)} found"

    print(f"Endemic equilibria of 200 draws, from {len(rows) // 200} starts each")
    ours, found = timed(batched, 2)
    show("batched Newton's method", ours, ours, recall(found))
    seconds, found = timed(looped)
    show("loop over scipy.optimize.root", seconds, ours, recall(found))


def trajectories() -> None:
    """Compare the Rosenbrock integrator with SciPy and diffrax, all on the logarithms of the states."""
    size, horizon, tolerance = 200, 1e9, 1e-3
    fixed = {"infectious_period": 10, "life_expectancy": "70 years", "population": 1e6}
    system = epifit.analyze("sir", pd.DataFrame({"R0": np.geomspace(1.5, 15, size)}), fixed=fixed).system
    values, start = parameters(system), np.tile([1e6 - 2, 1.0, 1.0], (size, 1))
    susceptible = 1e6 * (values["gamma"] + values["mu"]) / values["beta"]
    infected = values["mu"] * (1e6 - susceptible) / (values["gamma"] + values["mu"])

    def growth(logs: Operand, p: dict[str, Operand], xp: ArrayModule) -> Operand:
        S, infectious, R = xp.exp(logs)
        N, loss = S + infectious + R, p["mu"]
        return xp.array(
            [
                p["A"] / S - p["beta"] * infectious / N - loss,
                p["beta"] * S / N - p["gamma"] - loss,
                p["gamma"] * infectious / R - loss,
            ]
        )

    def accuracy(ends: np.ndarray, stride: int = 1) -> str:
        return f"{np.mean(np.abs(ends[:, 1] / infected[::stride] - 1) < 0.01):.1%} reach the endemic state"

    def batched(rows: np.ndarray) -> np.ndarray:
        part = system.take(rows)
        return rosenbrock.integrate(
            part, start[rows], lambda _, __, days: days > horizon, tolerance=tolerance, steps=4000
        )[0]

    def with_scipy(row: int, method: str, atol: float) -> np.ndarray:
        p, calls = {name: value[row] for name, value in values.items()}, itertools.count()

        def limited(_: float, logs: np.ndarray) -> np.ndarray:
            # solve_ivp has no limit on its steps. This one allows about as many as the other solvers get.
            if next(calls) > 30_000:
                raise TimeoutError
            return growth(logs, p, np)

        try:
            run = solve_ivp(limited, (0, horizon), np.log(start[row]), method, atol=atol, rtol=1e-9)
        except (TimeoutError, ValueError):
            return np.full(3, np.nan)
        return np.exp(run.y[:, -1]) if run.success else np.full(3, np.nan)

    def kvaerno(first: jax.Array, p: dict[str, jax.Array]) -> jax.Array:
        term = diffrax.ODETerm(lambda _, y, p: growth(y, p, jnp))
        control = diffrax.PIDController(rtol=1e-9, atol=tolerance)
        run = diffrax.diffeqsolve(
            term, diffrax.Kvaerno5(), 0.0, horizon, None, first, p, stepsize_controller=control, throw=False
        )
        return jnp.exp(run.ys[-1])

    print(f"{size} SIR epidemics with births, integrated to equilibrium")
    every = np.arange(size)
    ours, ends = timed(lambda: batched(every))
    show("batched Rosenbrock method", ours, ours, accuracy(ends))
    # SciPy integrates every 20th draw, and its time is scaled up.
    for method, atol in (("LSODA", tolerance), ("LSODA", 1e-6), ("Radau", 1e-6)):
        seconds, ends = timed(lambda m=method, a=atol: np.array([with_scipy(k, m, a) for k in every[::20]]))
        show(f"loop over SciPy's {method}, tolerance {atol:.0e}", 20 * seconds, ours, accuracy(ends, 20))
    compiled = jax.jit(jax.vmap(kvaerno))
    show_compiled("diffrax Kvaerno5", lambda: compiled(np.log(start), values), ours, accuracy)
    print("One of those epidemics")
    ours = timed(lambda: batched(every[-1:]))[0]
    show("batched Rosenbrock method", ours, ours)
    seconds, end = timed(lambda: with_scipy(size - 1, "LSODA", 1e-6))
    show(
        "SciPy's LSODA, tolerance 1e-06",
        seconds,
        ours,
        f"relative error {abs(end[1] / infected[-1] - 1):.0e}",
    )


def exponentials() -> None:
    """Compare the batched matrix exponential with SciPy's, on the phases of a seasonal model."""
    matrices = np.random.default_rng(0).normal(size=(1000, 48, 2, 2))
    print("Exponentials of 48,000 matrices of order 2")
    ours, (found, scale) = timed(lambda: periodic.exponential(matrices), 3)
    show("batched Taylor series", ours, ours)
    seconds, expected = timed(lambda: expm(matrices))
    difference = np.abs(np.moveaxis(found * np.exp(scale), (0, 1), (-2, -1)) - expected)
    relative = np.max(difference / np.abs(expected).max(axis=(-2, -1), keepdims=True))
    show("scipy.linalg.expm", seconds, ours, f"largest relative difference {relative:.0e}")


if __name__ == "__main__":
    with np.errstate(all="ignore"):
        for comparison in (jacobians, all_roots, equilibria, trajectories, exponentials):
            comparison()
