"""How much faster `epifit.analyze` is than a SciPy loop over draws, and how it scales.

Run `python benchmarks/analysis.py`. The model is carrier_vaccination, with draws like a national fit's.
"""

import resource
import sys
import time
from collections.abc import Callable
from types import SimpleNamespace
from typing import TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.optimize import brentq, root
from scipy.special import expit

import epifit
from epifit.arrays import Operand

MODEL = epifit.Model.load("carrier_vaccination")
CORE = ("R0", "R_phi", "phi_critical", "regime", "n_equilibria", "n_stable")
GRID = np.linspace(-35, 15, 1000)
T = TypeVar("T")
Search = Callable[[SimpleNamespace], list[ArrayLike]]


def draws(size: int) -> pd.DataFrame:
    """Return parameter sets that span elimination, bistability and endemicity."""
    random = np.random.default_rng(1)
    centre = {"A": 745, "beta": 2.1e-8, "gamma": 5e-9, "d": 4.56e-5, "phi": 1e-4, "nu": 0.2, "alpha": 1e-3}
    centre |= {"lam": 1e-6, "nu1": 1e-7, "a": 1e-6, "s0": 0.05, "s1": 0.055, "sN": 1e-10, "L0": 1, "LN": 1e-8}
    return pd.DataFrame({name: value * random.lognormal(0, 0.15, size) for name, value in centre.items()})


def change(state: Operand, p: SimpleNamespace) -> list[Operand]:
    """Return the derivative of each state per day."""
    X, Y, V, C = state
    N, h = X + Y + V, Y / (1 + p.a * Y)
    first, second = X * (p.beta * h + p.lam * C), V * (p.gamma * h + p.nu1 * C)
    carriers = (p.s0 + p.sN * N - p.s1 - p.s0 * C / (p.L0 + p.LN * N)) * C
    susceptible = p.A - first + p.nu * Y - (p.phi + p.d) * X
    return [susceptible, first + second - (p.nu + p.alpha + p.d) * Y, p.phi * X - second - p.d * V, carriers]


def reduced(u: Operand, p: SimpleNamespace, carriers: int) -> list[Operand]:
    """Return the state that balances every equation but that of the infected, at the logit `u`."""
    Y, rest = p.A / (p.d + p.alpha) * expit(u), p.A / p.d * expit(-u)
    C = carriers * np.maximum(p.s0 + p.sN * (Y + rest) - p.s1, 0) * (p.L0 + p.LN * (Y + rest)) / p.s0
    V = rest * p.phi / (p.gamma * Y / (1 + p.a * Y) + p.nu1 * C + p.d + p.phi)
    return [rest - V, Y, V, C]


def by_hand_reduction(p: SimpleNamespace) -> list[ArrayLike]:
    """Return the equilibria, by a vectorised scan of one unknown followed by Brent's method."""

    def growth(u: Operand, carriers: int) -> Operand:
        state = reduced(u, p, carriers)
        return change(state, p)[1] / state[1]

    found = [reduced(-np.inf, p, 0)]
    for carriers in (0, 1) if p.s0 + p.sN * p.A / p.d > p.s1 else (0,):
        for k in np.flatnonzero(np.diff(growth(GRID, carriers) > 0)):
            state = reduced(brentq(growth, GRID[k], GRID[k + 1], args=(carriers,)), p, carriers)
            found += [state] if state[3] > 0 or not carriers else []
    return found


def by_many_starts(p: SimpleNamespace) -> list[ArrayLike]:
    """Return the equilibria, by `scipy.optimize.root` on the whole system from twelve starts."""
    found = [np.array(reduced(-np.inf, p, 0))]
    for u in (-12, -8, -5, -3, -1.5, 0):
        for carriers in (0, 1):
            result = root(change, reduced(u, p, carriers), args=(p,))
            new = not any(np.allclose(result.x, other, rtol=1e-4, atol=1e-6) for other in found)
            found += [result.x] if result.success and result.x.min() > -1e-9 and new else []
    return found


def regime(p: SimpleNamespace, search: Search) -> str:
    """Return the regime, from the eigenvalues at the equilibria that `search` finds."""
    states = np.array(search(p))
    jacobians = (np.imag(change(state[:, None] + 1e-50j * np.eye(4), p)) / 1e-50 for state in states)
    stable = np.array([np.linalg.eigvals(jacobian).real.max() < 0 for jacobian in jacobians])
    endemic = states[:, 1] > 1e-9
    if (stable & endemic).any():
        return "bistable" if (stable & ~endemic).any() else "endemic"
    return "elimination" if stable.any() and not endemic.any() else "unresolved"


def elimination_rate(p: SimpleNamespace, search: Search) -> float:
    """Return the critical rate if it gives elimination, and otherwise the fold, to seven digits."""

    def works(phi: float) -> bool:
        return regime(SimpleNamespace(**vars(p) | {"phi": phi}), search) == "elimination"

    basic, floor = (rate * p.A / (p.d * (p.nu + p.alpha + p.d)) for rate in (p.beta, p.gamma))
    low = max(p.d * (basic - 1) / (1 - floor), 0) * (1 + 1e-8)
    high = 1e4 * (low or p.d)
    if floor >= 1 or not works(high):
        return np.inf
    if works(low):
        return low
    low = low or 1e-6 * p.d
    while high > low * (1 + 1e-7):
        middle = np.sqrt(low * high)
        low, high = (low, middle) if works(middle) else (middle, high)
    return high


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the minimum CPU time in seconds over `repeats` runs, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def main() -> None:
    table = draws(4000)
    core, columns = timed(lambda: list(map(epifit.analyze(MODEL, table).column, CORE)), 3)
    whole, answers = timed(lambda: epifit.analyze(MODEL, table).draws, 3)
    print(f"4,000 draws: {core:.3f} s for {len(columns)} columns, {whole:.3f} s for all {answers.shape[1]}")
    sets = [SimpleNamespace(**row) for row in table.to_dict("records")]
    comparisons = [
        ("regime", regime, by_many_starts, 200, core),
        ("regime", regime, by_hand_reduction, 1000, core),
        ("phi_elimination", elimination_rate, by_hand_reduction, 200, whole),
    ]
    for name, answer, search, count, ours in comparisons:
        seconds, found = timed(lambda f=answer, s=search, n=count: [f(p, s) for p in sets[:n]])
        expected = answers[name][:count]
        agree = np.mean(found == expected if name == "regime" else np.isclose(found, expected, 1e-3, 0))
        seconds *= len(sets) / count
        print(
            f"SciPy loop for {name}, {search.__name__.replace('_', ' ')}: {seconds:.1f} s "
            f"(from {count} draws), {seconds / ours:.0f} times as long; {agree:.1%} agree"
        )
    small, large = (
        timed(lambda n=n: len(epifit.analyze(MODEL, draws(n)).draws))[0] for n in (40_000, 400_000)
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    print(f"400,000 draws: {large:.1f} s, {large / small:.1f} times that of 40,000; at most {peak:.2f} GB")


if __name__ == "__main__":
    main()
