"""Contraction and prior sensitivity, against normal models with closed forms."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from epifit.checks.contraction import PosteriorContraction, identifiability_notes, prior_scores
from epifit.checks.prior_sensitivity import POWERS, SensitivityAnalysis
from epifit.problem.parameters import ParameterInfo, Random

SIZE = 40_000


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("prior", [stats.norm(3, 2), stats.lognorm(1.5), stats.beta(2, 5), stats.expon()])
def test_contraction_and_shift_do_not_depend_on_the_priors_shape(prior, rng):
    draws = prior.ppf(stats.norm.cdf(rng.normal(1, 0.4, SIZE)))
    found = PosteriorContraction.from_scores(prior_scores(draws, prior.rvs(SIZE, random_state=rng)))
    assert (found.contraction, found.shift) == pytest.approx((0.84, 1), abs=0.03)


def test_scores_go_on_past_the_priors_draws(rng):
    assert prior_scores(np.exp([-6.0, 6.0]), rng.lognormal(size=SIZE)) == pytest.approx([-6, 6], abs=0.5)


def test_a_constant_has_no_contraction():
    assert PosteriorContraction.from_scores(
        prior_scores(np.full(9, 2.0), np.full(99, 2.0))
    ) == PosteriorContraction(0, 0, "prior")


def test_a_ridge_is_put_into_words(rng):
    a, noise, b, c = rng.normal(size=(4, 4000))
    scores = {"reporting": 0.7 * a, "seed": -0.69 * a + 0.05 * noise, "R0": 0.1 * b, "fatality": c}
    ridge, untouched = identifiability_notes(scores)
    assert "a higher reporting with lower seed" in ridge
    assert "R0" not in ridge
    assert untouched == "The data give almost no information about fatality."


def test_parameters_that_are_each_well_known_are_not_called_unidentified(rng):
    a, b = rng.normal(size=(2, 4000))
    assert identifiability_notes({"beta": 0.1 * a, "gamma": 0.1 * a + 0.01 * b}) == ()


def sensitivity_of(rng, observed, precision, event):
    """A standard normal prior on x, and one observation of it."""
    x = rng.normal(observed * precision / (1 + precision), (1 + precision) ** -0.5, SIZE)
    prior = rng.normal(size=SIZE)
    posterior = SimpleNamespace(
        size=SIZE,
        chains=1,
        prior_only=False,
        dims={"x": ()},
        parameters={"x": ParameterInfo("x", "value", (), "x", Random())},
        values={"x": x},
        prior={"x": prior},
        log_prior={"x": -(x**2) / 2},
        problem=SimpleNamespace(
            streams=[SimpleNamespace(name="cases", seen=np.array([[True]]), censored=False)]
        ),
        log_likelihood={"cases": -precision * (x[:, None, None] - observed) ** 2 / 2},
    )
    return SensitivityAnalysis(posterior).of_event(
        event(x), event(prior), x, r_identified=precision > 1, determined_by_r=True
    )


def test_reweighting_gives_the_probabilities_of_the_other_posteriors(rng):
    def exact(centre=0, prior=1, likelihood=1):
        precision = prior + 2 * likelihood
        return stats.norm.cdf(1, (prior * centre + 2 * likelihood * 1.2) / precision, precision**-0.5)

    found = sensitivity_of(rng, 1.2, 2, lambda x: x < 1)
    assert found.shifted == pytest.approx([exact(centre=1), exact(centre=-1)], abs=0.01)
    assert found.prior_scaling == pytest.approx([exact(prior=power) for power in POWERS], abs=0.007)
    assert found.likelihood_scaling == pytest.approx([exact(likelihood=power) for power in POWERS], abs=0.007)


def test_a_prior_centred_on_the_threshold_escapes_power_scaling_but_is_caught(rng):
    found = sensitivity_of(rng, 0, 0.01, lambda x: x < 0)
    assert found.prior_scaling == pytest.approx([0.5, 0.5], abs=0.01)
    assert found.driver == "prior"


@pytest.mark.parametrize(
    ("observed", "precision", "event", "driver"),
    [
        pytest.param(0, 100, lambda x: x < 0, "data", id="the data put it on the threshold"),
        pytest.param(0.3, 2, lambda x: x < 0, "both", id="weak data"),
        pytest.param(2, 100, lambda x: x < 0, "data", id="the data settle it"),
        pytest.param(0, 0.01, lambda x: x < -5, "prior", id="the prior settles it"),
        pytest.param(0, 0.01, lambda x: abs(x) < 0.5, "prior", id="a band"),
    ],
)
def test_drivers(rng, observed, precision, event, driver):
    assert sensitivity_of(rng, observed, precision, event).driver == driver
