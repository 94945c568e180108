"""Probabilities of statements, and their errors."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from epifit import InputError, analyze
from epifit.analysis import Probability

OPEN = {"gamma": 0.2, "mu": 1e-4, "population": 1e6}


def chains(seed, memory, size=4000):
    noise = np.random.default_rng(seed).normal(size=(4, size // 4 + 200))
    path = lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[:, 200:]
    return pd.DataFrame({"R0": np.exp(0.3 * path.ravel()), "chain": np.repeat(range(4), size // 4)})


def test_error_matches_the_scatter_between_correlated_runs():
    runs = [analyze("sir", chains(seed, 0.9), fixed=OPEN).probability("R_phi < 1") for seed in range(60)]
    error = np.mean([run.mcse for run in runs])
    assert error == pytest.approx(np.std([run.value for run in runs]), rel=0.25)
    assert error > 3 * np.sqrt(0.25 / 4000)


def test_an_event_in_no_draw_has_a_bound_from_the_effective_size():
    independent, correlated = (analyze("sir", chains(1, memory), fixed=OPEN) for memory in (0, 0.9))
    unseen = independent.probability("R_phi > 50")
    assert (unseen.value, unseen.bound) == (0, pytest.approx(3 / 4000, rel=0.15))
    assert str(unseen).startswith("below 0.000")
    assert str(independent.probability("R_phi < 50")).startswith("above 0.999")
    assert correlated.probability("bistable").bound > 10 * unseen.bound


def test_nothing_is_rounded_to_certainty():
    assert Probability(0.99975, 0.00025).text == "0.99975"
    assert Probability(0.00025, 0.00025).text == "0.00025"


def test_prior_stands_beside_the_posterior():
    prior = pd.DataFrame({"R0": [0.5, 0.6, 0.7, 3]})
    found = analyze("sir", pd.DataFrame({"R0": [0.5, 2]}), fixed=OPEN, prior=prior).probabilities()
    assert (found["elimination"].value, found["elimination"].prior) == (0.5, 0.75)
    assert "prior 0.75" in str(found["R_phi_below_1"])
    assert sum(found[name].value for name in found if name != "R_phi_below_1") == 1


@pytest.fixture
def four(backward):
    varied = {"phi": [0, 0.3, 2, 2], "s1": [0.9, 0.9, 0.9, 0.3], "note": [1, 2, 3, np.nan]}
    return analyze("carrier_vaccination", pd.DataFrame(backward | varied))


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("R_phi < 1 and carrier_growth < 0", [0, 1, 1, 0]),
        ("R_phi < 1 and not elimination", [0, 1, 0, 1]),
        ("regime == 'bistable' or 'endemic' == regime", [1, 1, 0, 1]),
        ("0.1 < phi < phi_elimination < inf", [0, 1, 0, 0]),
        ("coverage > 0.95", [0, 0, 1, 1]),
        ("note >= 2", [0, 1, 1, 0]),
    ],
)
def test_statements(four, statement, expected):
    assert four.indicator(statement).tolist() == expected


def test_draws_without_the_number_are_counted(four):
    assert "undefined in 25% of draws" in str(four.probability("note >= 2"))


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("Rphi < 1", "Did you mean 'R_phi'"),
        ("R_phi", "neither true nor false"),
        ("R_phi < 1 and beta", "neither true nor false"),
        ("regime == 'eliminated'", "Did you mean 'elimination'"),
        ("regime < 1", "mixes text and numbers"),
        ("R0 == 'a' * 9", "mixes text and numbers"),
        ("-(R0 < 1) < 0", "is not a number"),
        ("R0.real < 1", "not allowed"),
        ("", "not a formula"),
    ],
)
def test_input_errors_in_a_statement(four, statement, message):
    with pytest.raises(InputError, match=message):
        four.probability(statement)
