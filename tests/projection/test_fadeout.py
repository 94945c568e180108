import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import epifit
from epifit.dynamics.tau_leaping import FINE, binomial
from epifit.projection import fadeout

DAY = pd.DataFrame({"day": [1, 2], "cases": 1})


def frozen_at_first(made, beta, infected, draws, imports=0, **keys):
    """Nothing moves over the two days of data, so that the last state is the first."""
    return made(
        data=DAY,
        set={"beta": 1e-12, "gamma": 1e-12, "initial_I": infected},
        steps=[
            {"date": 2.9999, "parameters": "beta", "value": beta},
            {"date": 2.9999, "parameters": "gamma", "value": 0.25},
            {"date": 2.9999, "parameters": "imports", "value": imports},
        ],
        draws=draws,
        **keys,
    )


def kendall(beta, gamma, t):
    """The chance that one case's line has died out by `t` (Kendall 1948)."""
    if beta == gamma:
        return beta * t / (1 + beta * t)
    growth = np.exp((beta - gamma) * t)
    return gamma * (growth - 1) / (beta * growth - gamma)


def assert_agrees(found, expected, draws):
    error = 4 * np.sqrt(expected * (1 - expected) / draws) + FINE / 8
    assert np.all(np.abs(found - expected) < error)


BRANCHING = [(0.5, 1), (0.5, 3), (0.25, 2), (0.1, 40)]


@pytest.mark.parametrize(("beta", "infected"), BRANCHING)
def test_sir_dies_out_as_the_branching_process_does(made, beta, infected):
    found = frozen_at_first(made, beta, infected, 2000, population=1e9).fade_out(until=32)
    assert (found.failed, found.draws) == (0, 2000)
    assert_agrees(found.table["p_no_infected"], kendall(beta, 0.25, np.arange(1, 31)) ** infected, 2000)
    assert found.table["p_stays_clear"].equals(found.table["p_no_infected"])


@pytest.mark.slow
@pytest.mark.parametrize(("beta", "infected"), BRANCHING)
def test_the_branching_result_with_many_more_courses(made, monkeypatch, beta, infected):
    monkeypatch.setattr(fadeout, "DRAWS", 40_000)
    table = frozen_at_first(made, beta, infected, 40_000, population=1e9).fade_out(until=32).table
    expected = kendall(beta, 0.25, np.arange(1, 31)) ** infected
    assert_agrees(table["p_no_infected"], expected, 40_000)


def test_a_fraction_of_a_person_is_a_chance_of_one(made):
    table = frozen_at_first(made, 0.5, 0.3, 2000, population=1e9).fade_out(until=32).table
    assert_agrees(table["p_no_infected"], 0.7 + 0.3 * kendall(0.5, 0.25, np.arange(1, 31)), 2000)


@pytest.mark.slow
def test_a_users_small_model_with_imports_agrees_with_its_master_equation(made):
    sis = epifit.Model(
        name="sis",
        states={"S": "susceptible", "I": "infected"},
        parameters={"beta": 0.4, "gamma": 0.25},
        flows=[
            {"from": "S", "to": "I", "rate": "beta * S * I / (S + I)", "new_infection": True},
            {"from": "I", "to": "S", "rate": "gamma * I"},
        ],
    )
    found = frozen_at_first(made, 0.3, 4, 2000, imports=0.1, model=sis, population=12).fade_out(until=32)
    ill, days = np.arange(13), np.arange(1, 31)
    rates = np.diag(((0.3 * ill + 0.1) * (12 - ill) / 12)[:-1], 1) + np.diag(0.25 * ill[1:], -1)
    nobody = np.array([linalg.expm((rates - np.diag(rates.sum(axis=1))) * t)[4, 0] for t in days])
    assert_agrees(found.table["p_no_infected"], nobody, 2000)
    assert_agrees(found.table["p_stays_clear"], nobody * np.exp(-0.1 * (30 - days)), 2000)
    assert "Imported infections" in " ".join(found.notes)


@pytest.mark.slow
def test_carriers_are_not_rounded_and_keep_infecting(made):
    """With no spread between people, the infected are Poisson about the solution of the equations."""
    known = {"R0": 0, "infectious_period": 4, "case_fatality": 0, "initial_Y": 0, "s0": 0.1}
    carriers = {"carrier_force": 5e-7, "carrier_reproduction": 2, "initial_carriers": 0.5}
    fit = made(model="carrier_vaccination", set=known | carriers, draws=2000)
    table = fit.fade_out(until="2024-03-10").table
    assert_agrees(table["p_no_infected"][1:], np.exp(-5e-7 * 0.5 * 1e6 * 4), 2000)


def test_the_binomial_sampler_has_the_binomial_distribution():
    uniforms = (np.arange(4000) + 0.5) / 4000
    sample = jax.jit(lambda n, p: jax.lax.map(lambda u: binomial(n, p, u), uniforms))
    for trials, chance in [(0, 0.5), (1, 0.04), (7, 0.9), (120, 0.2), (130, 0.2), (1e15, 3e-15), (1e7, 0.1)]:
        counts = np.asarray(sample(float(trials), chance))
        grid = np.unique(counts)
        law = stats.poisson(3) if trials == 1e15 else stats.binom(int(trials), chance)
        assert np.abs(np.searchsorted(counts, grid, side="right") / 4000 - law.cdf(grid)).max() < 1e-3
