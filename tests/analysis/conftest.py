"""The papers' equations written out again by hand, and solved with SciPy alone."""

from dataclasses import dataclass
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import expit

GRID = np.r_[np.linspace(-110, -25, 500), np.linspace(-24.99, 25, 12000), np.linspace(25.1, 70, 300)]


def roots(function):
    """Every sign change in the logit of the number infected, as a proportion of its maximum."""
    signs = np.sign(function(GRID))
    cells = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    return [brentq(function, GRID[k], GRID[k + 1], xtol=1e-14) for k in cells]


class RandomColumns:
    """Columns of random numbers. `extreme` ones span many more orders of magnitude than any disease does."""

    def __init__(self, size, seed, extreme):
        self.random, self.size, self.extreme = np.random.default_rng(seed), size, extreme

    def __call__(self, low, high, zero=0.0):
        stretch = 2 if self.extreme else 0
        values = 10 ** self.random.uniform(np.log10(low) - stretch, np.log10(high) + stretch, self.size)
        return values * (self.random.random(self.size) >= zero)

    def proportion(self, zero=0.0):
        return self.random.random(self.size) ** 2 * (self.random.random(self.size) >= zero)

    def people(self):
        return 10 ** self.random.uniform(np.log10(2), 9, self.size)


class CarrierVaccination:
    carrier = 3

    def sample(self, rand):
        n, d, nu, s0 = rand.people(), rand(3e-5, 0.1), rand(0.01, 2), rand(0.01, 1)
        alpha, habitat = nu * rand(1e-4, 1, 0.2), rand(1, 1e4)
        beta, lam = rand(0.3, 12) * (nu + alpha + d) / n, d * rand(1e-5, 30, 0.15) / habitat
        return {
            **{"A": d * n, "d": d, "nu": nu, "alpha": alpha, "beta": beta, "lam": lam, "s0": s0},
            **{
                "gamma": beta * rand.proportion(0.1),
                "nu1": lam * rand.proportion(0.1),
                "a": rand(0.01, 100, 0.3) / n,
            },
            **{"phi": d * rand(0.1, 100, 0.15), "omega": d * rand(0.1, 10, 0.7), "s1": s0 * rand(0.4, 4)},
            **{"sN": s0 * rand(0.01, 2, 0.2) / n, "L0": habitat, "LN": habitat * rand(0.01, 2, 0.2) / n},
        }

    def change(self, p, state):
        X, Y, V, C = state
        N, h = X + Y + V, Y / (1 + p.a * Y)
        unvaccinated, vaccinated = X * (p.beta * h + p.lam * C), V * (p.gamma * h + p.nu1 * C)
        return [
            p.A - unvaccinated + p.nu * Y - (p.phi + p.d) * X + p.omega * V,
            unvaccinated + vaccinated - (p.nu + p.alpha + p.d) * Y,
            p.phi * X - vaccinated - (p.d + p.omega) * V,
            (p.s0 + p.sN * N) * C - p.s0 * C**2 / (p.L0 + p.LN * N) - p.s1 * C,
        ]

    def state(self, p, u, carriers):
        Y, rest = p.A / (p.d + p.alpha) * expit(u), p.A / p.d * expit(-u)
        C = carriers * np.maximum(p.s0 + p.sN * (Y + rest) - p.s1, 0) * (p.L0 + p.LN * (Y + rest)) / p.s0
        leaving = p.gamma * Y / (1 + p.a * Y) + p.nu1 * C + p.d + p.omega
        return [rest * leaving / (leaving + p.phi), Y, rest * p.phi / (leaving + p.phi), C]

    def threshold(self, p):
        kept = p.d + p.omega
        return p.A * (p.beta * kept + p.gamma * p.phi) / (p.d * (p.phi + kept) * (p.nu + p.alpha + p.d))


class CarrierDischarge:
    carrier = 3

    def sample(self, rand):
        n, mu, gamma0, s, b = (
            rand.people(),
            rand(3e-5, 0.1),
            rand(0.01, 2),
            rand(0.01, 1),
            rand(0.01, 100, 0.1),
        )
        alpha, habitat = gamma0 * rand(1e-4, 1, 0.2), rand(1, 1e4)
        a0 = rand(0.2, 12) * (mu + alpha + gamma0) * (1 + b + np.sqrt(1 + 2 * b)) / n
        return {
            **{"A": mu * n, "mu": mu, "gamma0": gamma0, "alpha": alpha, "a0": a0, "b": b / n, "s": s},
            **{"lam": mu * rand(1e-6, 30, 0.15) / habitat, "s1": s * rand(0.2, 4, 0.05), "L0": habitat},
            **{"L1": habitat * rand(0.01, 1, 0.1), "Q0": rand(0.01, 1, 0.1), "l": rand(0.01, 1, 0.1) / n},
            "delta0": rand(0.01, 1),
        }

    def change(self, p, state):
        X1, X2, R, K, E = state
        N = X1 + X2 + R
        cases = X1 * (p.a0 * X2 / (1 + p.b * N + np.sqrt(1 + 2 * p.b * N)) + p.lam * K)
        return [
            p.A - p.mu * X1 - cases,
            cases - (p.mu + p.alpha + p.gamma0) * X2,
            p.gamma0 * X2 - p.mu * R,
            p.s * K * (1 - K / (p.L0 + p.L1 * E)) - p.s1 * K,
            p.Q0 + p.l * N - p.delta0 * E,
        ]

    def state(self, p, u, carriers):
        X1, X2 = p.A / p.mu * expit(-u), p.A / (p.mu + p.alpha + p.gamma0) * expit(u)
        E = (p.Q0 + p.l * (X1 + X2 * (1 + p.gamma0 / p.mu))) / p.delta0
        return [X1, X2, p.gamma0 * X2 / p.mu, carriers * (1 - p.s1 / p.s) * (p.L0 + p.L1 * E), E]

    def threshold(self, p):
        N = p.A / p.mu
        return p.a0 * N / ((1 + p.b * N + np.sqrt(1 + 2 * p.b * N)) * (p.mu + p.alpha + p.gamma0))


class CarrierEcology:
    carrier = 2

    def sample(self, rand):
        n, d, nu, s, r = rand.people(), rand(3e-5, 0.1), rand(0.01, 2), rand(0.01, 1), rand(1e-3, 1)
        alpha, L, K, s0 = nu * rand(1e-4, 1, 0.2), rand(1, 1e5), rand(1, 1e3), s * rand(0.5, 4)
        return {
            **{"A": d * n, "d": d, "nu": nu, "alpha": alpha, "beta": rand(0.2, 8) * (nu + alpha + d) / n},
            **{"lam": d * rand(1e-5, 30, 0.15) / L, "s": s, "s0": s0, "L": L, "K": K, "r": r},
            **{"s1": s * rand(0.01, 2, 0.1) / K, "s2": s0 * rand(0.005, 2, 0.1) / (K * L)},
            **{
                "r0": r * rand(0.5, 4),
                "r1": r * K * rand(0.01, 2, 0.1) / n,
                "r2": r * rand(0.01, 2, 0.1) / n,
            },
            "control": s * rand(0.3, 10, 0.3),
        }

    def change(self, p, state):
        X, Y, C, B = state
        cases = X * (p.beta * Y + p.lam * C)
        return [
            p.A - cases + p.nu * Y - p.d * X,
            cases - (p.nu + p.alpha + p.d) * Y,
            p.s * C - p.s0 * C**2 / p.L + p.s1 * B * C + p.s2 * B * C**2 - p.control * C,
            p.r * B - p.r0 * B**2 / p.K + p.r1 * (X + Y) + p.r2 * B * (X + Y),
        ]

    def state(self, p, u, carriers):
        X, Y = p.A / p.d * expit(-u), p.A / (p.d + p.alpha) * expit(u)
        half = p.K * (p.r + p.r2 * (X + Y)) / (2 * p.r0)
        B = half + p.sign * np.sqrt(half**2 + p.K * p.r1 * (X + Y) / p.r0)
        return [X, Y, carriers * (p.s + p.s1 * B - p.control) / (p.s0 / p.L - p.s2 * B), B]

    def growth(self, p, u, carriers):
        """With a factor that removes the pole in the number of carriers."""
        X, Y, _, B = self.state(p, u, 0)
        direct = p.beta * X - p.nu - p.alpha - p.d
        if not (carriers and p.lam):
            return direct
        return direct * (p.s0 / p.L - p.s2 * B) + p.lam * X / Y * (p.s + p.s1 * B - p.control)

    def threshold(self, p):
        return p.beta * p.A / (p.d * (p.nu + p.alpha + p.d))


class SaturatedSirv:
    def sample(self, rand):
        n, d, m, rho, born = (
            rand.people(),
            rand(3e-5, 0.1),
            rand(0.01, 2),
            rand(0.1, 10),
            rand.proportion(0.15),
        )
        return {
            **{"a": d * n * born, "mu": d * n * (1 - born), "d": d, "m": m, "rho": rho},
            **{"lam": rand(0.3, 20) * (d + m) * rho / n, "beta": rand(1e-4, 1, 0.15)},
            **{"alpha1": rho * rand(0.1, 1e4, 0.2) / n, "alpha2": rho * (rand(0.1, 1e4, 0.2) / n) ** 2},
            **{"v": d * rand(0.1, 30, 0.2), "omega": d * rand(0.1, 10, 0.7)},
        }

    def change(self, p, state):
        S, infectious, R, V = state
        cases = p.lam * S * infectious / (p.rho + p.alpha1 * infectious + p.alpha2 * infectious**2)
        return [
            p.a + p.mu + p.beta * R - cases - (p.d + p.v) * S + p.omega * V,
            cases - (p.d + p.m) * infectious,
            p.m * infectious - (p.d + p.beta) * R,
            p.v * S - (p.d + p.omega) * V,
        ]

    def state(self, p, u, carriers):
        N, immune, protected = (p.a + p.mu) / p.d, p.m / (p.d + p.beta), p.v / (p.d + p.omega)
        S, infectious = N * expit(-u) / (1 + protected), N * expit(u) / (1 + immune)
        return [S, infectious, immune * infectious, protected * S]

    def threshold(self, p):
        return p.lam * (p.a + p.mu) / ((p.d + p.m) * p.rho * p.d * (1 + p.v / (p.d + p.omega)))


class DensitySir:
    def sample(self, rand):
        r, nu = rand(3e-5, 0.1), rand(0.01, 2)
        alpha = nu * rand(1e-3, 20, 0.2)
        return {
            **{"r": r, "nu": nu, "alpha": alpha, "b": rand(0.3, 20) * (r + nu + alpha)},
            **{"c": r * rand(0.1, 30, 0.2), "omega": r * rand(0.1, 10, 0.7)},
            **{"f0": 1.2 * r * rand.proportion(0.1), "f1": r / rand.people()},
        }

    def change(self, p, state):
        x, y, z = state
        N = x + y + z
        f, cases = p.f0 + p.f1 * N, p.b * x * y / N
        return [
            p.r * N - cases - (p.c + f) * x + p.omega * z,
            cases - (f + p.nu + p.alpha) * y,
            p.nu * y + p.c * x - (f + p.omega) * z,
        ]

    def state(self, p, u, carriers):
        proportion = expit(u) * min(1, p.r / p.alpha if p.alpha else 1)
        f = p.r - p.alpha * proportion
        immune = (p.nu * proportion + p.c * (1 - proportion)) / (f + p.omega + p.c)
        susceptible = ((1 - proportion) * (f + p.omega) - p.nu * proportion) / (f + p.omega + p.c)
        return [(f - p.f0) / p.f1 * part for part in (susceptible, proportion, immune)]

    def threshold(self, p):
        return p.b * (p.r + p.omega) / ((p.c + p.r + p.omega) * (p.r + p.nu + p.alpha))


@dataclass
class Oracle:
    name: str
    equations: object

    def sample(self, size, seed, extreme=False):
        return pd.DataFrame(self.equations.sample(RandomColumns(size, seed, extreme)))

    def change(self, parameters, state):
        return np.array(self.equations.change(SimpleNamespace(**parameters), state))

    def threshold(self, parameters):
        return self.equations.threshold(SimpleNamespace(**parameters))

    @np.errstate(all="ignore")
    def equilibria(self, parameters):
        p, model = SimpleNamespace(**parameters), self.equations
        found = []
        # Biomass solves a quadratic, whose smaller root is negative unless r1 is 0.
        signs = (1, -1) if parameters.get("r1") == 0 else (1,)
        for carriers, p.sign in product((0, 1) if hasattr(model, "carrier") else (0,), signs):

            def growth(u, carriers=carriers):
                if hasattr(model, "growth"):
                    return model.growth(p, u, carriers)
                state = model.state(p, u, carriers)
                return model.change(p, state)[1] / state[1]

            free = model.state(p, -np.inf, carriers)
            states = [free] if model.change(p, free)[1] == 0 else []
            states += [model.state(p, u, carriers) for u in roots(growth)]
            found += [
                s for s in states if min(s) >= 0 and s[0] > 0 and (not carriers or s[model.carrier] > 0)
            ]
        return np.array(found).reshape(len(found), len(free))

    def eigenvalues(self, parameters, state):
        """By complex steps, which are exact to rounding."""
        steps = state[:, None] + 1e-100j * np.eye(len(state))
        return np.sort(np.linalg.eigvals(self.change(parameters, steps).imag / 1e-100).astype(complex))

    def regime(self, parameters, states):
        """None where no equilibrium is stable."""
        stable = {state[1] > 0 for state in states if self.eigenvalues(parameters, state).real.max() < 0}
        if stable == {False}:
            return "unresolved" if states[:, 1].any() else "elimination"
        return {0: None, 1: "endemic", 2: "bistable"}[len(stable)]


ORACLES = {
    "carrier_vaccination": CarrierVaccination(),
    "carrier_discharge": CarrierDischarge(),
    "carrier_ecology": CarrierEcology(),
    "saturated_sirv": SaturatedSirv(),
    "density_sir": DensitySir(),
}


@pytest.fixture(params=ORACLES)
def oracle(request):
    return Oracle(request.param, ORACLES[request.param])


@pytest.fixture
def vaccination_oracle():
    return Oracle("carrier_vaccination", CarrierVaccination())


@pytest.fixture
def backward():
    """Parameters of carrier_vaccination with R(φ) = 0.789 and a stable endemic state."""
    return {
        **{"A": 20, "beta": 0.004, "gamma": 0.0006, "d": 0.02, "nu": 1, "alpha": 0.01, "a": 1e-4, "phi": 0.3},
        **{"lam": 1e-4, "nu1": 2e-5, "s0": 0.5, "s1": 0.9, "sN": 1e-4, "L0": 100, "LN": 0.01, "omega": 0},
    }
