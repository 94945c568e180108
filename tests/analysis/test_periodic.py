"""Seasonal thresholds, against closed forms and simulation."""

from functools import reduce

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

from epifit import analyze
from epifit.analysis import analyse_values

YEAR = 365.25
WAVE = np.cos(2 * np.pi * (np.arange(48) + 0.5) / 48)


def seasonal(model, given, cycle=YEAR, **amplitudes):
    mean = analyze(model, given)
    cycles = {name: np.outer(mean.column(name), 1 + size * WAVE) for name, size in amplitudes.items()}
    return mean, analyse_values(mean.model, mean.values, seasonal=cycles, cycle=cycle)


def test_one_infected_class_has_the_threshold_of_the_mean_rate():
    given = {"R0": np.array([0.9, 1.1, 8]), "gamma": 0.1, "mu": 1e-4, "population": 1e6, "phi": 5e-6}
    mean, periodic = seasonal("sir", given, beta=0.9)
    for name in ("R0", "R_phi", "phi_critical", "phi_elimination"):
        np.testing.assert_allclose(periodic.column(name), mean.column(name), rtol=1e-6)
    assert periodic.column("regime").tolist() == ["elimination", "endemic", "endemic"]
    assert any("Floquet" in note for note in periodic.notes)


def test_seir_crosses_1_where_simulation_does():
    sigma, gamma, mu = 0.03, 0.05, 1e-3
    given = {"sigma": sigma, "gamma": gamma, "mu": mu, "population": 1.0}

    def yearly_growth(number):
        beta = number * (gamma + mu) * (sigma + mu) / sigma

        def change(t, y):
            S, E, infectious = y
            cases = beta * (1 + 0.9 * np.cos(2 * np.pi * t / YEAR)) * S * infectious
            return [mu - cases - mu * S, cases - (sigma + mu) * E, sigma * E - (gamma + mu) * infectious]

        times = [3 * YEAR, 4 * YEAR]
        path = solve_ivp(change, (0, times[1]), [1, 1e-12, 0], t_eval=times, rtol=1e-9, atol=1e-24).y
        return np.log(path[2, 1] / path[2, 0])

    crossing = brentq(yearly_growth, 0.9, 1.5, xtol=1e-6)
    assert crossing > 1.05
    _, periodic = seasonal("seir", given | {"R0": crossing * np.array([0.99, 1, 1.01, 2])}, beta=0.9)
    # Steps in place of a cosine cost two parts in ten thousand.
    np.testing.assert_allclose(periodic.column("R_phi"), [0.99, 1, 1.01, 2], rtol=5e-4)
    assert periodic.column("regime")[[0, 2]].tolist() == ["elimination", "endemic"]
    for name in ("phi_critical", "phi_elimination"):
        np.testing.assert_allclose(periodic.column(name)[[0, 3]], [0, mu], rtol=1e-3)


def test_seasonal_births_and_vaccination_move_the_disease_free_orbit():
    given = {"beta": 0.5, "gamma": 0.1, "mu": 0.005, "phi": 0.02, "population": 1000}
    _, periodic = seasonal("sir", given, beta=0.8, phi=-0.9, A=0.5)
    # S, N and a constant, over steps fine enough to sum R's numerator along the orbit.
    wave = np.repeat(WAVE, 20)
    steps = [
        expm(np.array([[-0.005 - 0.02 * (1 - 0.9 * w), 0, b], [0, -0.005, b], [0, 0, 0]]) * YEAR / len(wave))
        for w, b in zip(wave, 5 * (1 + 0.5 * wave), strict=True)
    ]
    state = np.linalg.matrix_power(reduce(np.matmul, steps[::-1]), 64) @ [0, 0, 1]
    total = 0
    for step, w in zip(steps, wave, strict=True):
        middle, state = state + step @ state, step @ state
        total += 0.5 * (1 + 0.8 * w) * middle[0] / middle[1]
    assert periodic.column("R_phi") == pytest.approx(total / len(wave) / 0.105, rel=1e-4)


def test_seasons_past_a_backward_bifurcation_are_not_called_safe(backward):
    _, periodic = seasonal("carrier_vaccination", backward | {"phi": np.array([0.3, 0.4, 5])}, beta=0.3)
    assert periodic.column("regime").tolist() == ["bistable", "unresolved", "elimination"]
    assert periodic.column("phi_elimination")[0] > 0.4


def test_seasonal_carriers_invade_by_their_mean_growth(backward):
    given = backward | {"s1": np.array([0.55, 0.65]), "phi": 5}
    _, periodic = seasonal("carrier_vaccination", given, s0=0.8)
    np.testing.assert_allclose(periodic.column("carrier_growth"), [0.05, -0.05])
    assert periodic.column("regime").tolist() == ["endemic", "elimination"]
