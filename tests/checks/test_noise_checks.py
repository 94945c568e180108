"""The checks of a fit with noise, on solutions that are written out here."""

import numpy as np
import pytest
from noisy_posterior import posterior_from_priors, with_solution
from scipy import special, stats

from epifit.checks import predictive, sampling
from epifit.checks.benchmark import Benchmark
from epifit.checks.external_infections import check_external_infections, infection_sources
from epifit.checks.log_likelihood import LogLikelihoods
from epifit.checks.one_step_score import one_step_score

STEP_SD = 0.2


@pytest.fixture(scope="module")
def walk():
    """The logarithm of an expected count that wanders, and is so large that each count reveals it."""
    logs = 12 + np.random.default_rng(1).normal(0, STEP_SD, 301).cumsum()
    return logs, np.round(np.exp(logs[1:]))


@pytest.fixture
def predicting(make_problem, table, walk):
    """Make a posterior whose hidden path is the counts themselves, with the given one-step predictions."""
    problem = make_problem(
        data=table(walk[1]), population=1e10, noise=True, observation={"likelihood": "poisson"}
    )

    def posterior(centre, sd, **fields):
        one_step = np.stack(np.broadcast_arrays(centre, sd**2, -1.0), axis=-1)
        return with_solution(
            posterior_from_priors(problem, 400), expected=walk[1], one_step=one_step, **fields
        )

    return posterior


def checked(posterior):
    (series,) = predictive.compare_with_data(posterior)
    return series, predictive.check_posterior_predictive(posterior.problem, [series])


def test_correct_predictions_pass_and_their_residuals_are_the_steps(predicting, walk):
    series, check = checked(predicting(walk[0][:-1], STEP_SD))
    steps = np.diff(walk[0]) / STEP_SD
    assert check.passed
    assert "one-step-ahead" in check.finding
    assert series.coverage_90 == pytest.approx(np.mean(np.abs(steps) < 1.645), abs=0.02)
    assert np.std(series.residuals - steps) < 0.15
    assert np.isnan([series.total_p, series.peak_height_p, series.peak_time_p]).all()


def test_a_hidden_path_that_follows_the_counts_does_not_hide_bad_predictions(predicting, walk):
    (narrow,) = (w for w in checked(predicting(walk[0][:-1], STEP_SD / 3))[1].warnings if w.serious)
    assert "inside their 90% one-step-ahead intervals" in narrow.cause
    (rigid,) = checked(predicting(np.full(300, walk[0].mean()), walk[0].std()))[1].warnings
    assert "above or below their one-step-ahead predictions" in rigid.cause
    assert "noise_sd" in rigid.remedy


def test_a_draw_without_a_path_is_reported_and_is_not_the_best(predicting, walk):
    posterior = predicting(walk[0][:-1], STEP_SD, solved=np.arange(400)[:, None] > 0)
    assert LogLikelihoods.of(posterior, Benchmark(-400, 4)).filter == -300
    (warning,) = sampling.check_failed_solves(posterior).warnings
    assert "1 of the 400 draws" in warning.cause


@pytest.mark.parametrize("noise", [True, False])
@pytest.mark.parametrize(
    ("r0", "imported", "external", "serious"),
    [(0.72, 28, 1.0, True), (0.72, 7, 0.25, None), (3, 28, 0.28, None), (3, 60, 0.6, False)],
)
def test_imports_are_credited_with_the_chains_that_they_start(
    make_problem, noise, r0, imported, external, serious
):
    """At a steady state below the threshold, imports are 1 - R of the infections and cause all of them."""
    problem = make_problem(noise=noise, set={"R0": r0, "life_expectancy": "60 years", "imports": 1})
    posterior = with_solution(posterior_from_priors(problem, 20), totals=[100, 0, imported])
    assert infection_sources(posterior).external == pytest.approx(external, rel=0.01)
    (check,) = check_external_infections(posterior)
    assert [warning.serious for warning in check.warnings] == ([] if serious is None else [serious])
    assert all("imports and not local spread" in warning.cause for warning in check.warnings)


def test_carriers_that_cause_most_infections_are_named(make_problem):
    posterior = posterior_from_priors(make_problem(model="carrier_vaccination", set={"R0": 0.3}), 20)
    ((warning,),) = (
        c.warnings for c in check_external_infections(with_solution(posterior, totals=[10, 7, 0]))
    )
    assert "carriers and not local spread" in warning.cause


def test_a_model_without_imports_or_carriers_has_no_such_check(school):
    assert check_external_infections(school._posterior) == ()


def test_the_one_step_score_is_what_a_new_series_would_get():
    """An autoregression with six fitted lags, whose score on its own series is too high by about six."""
    rng, lags, length, errors = np.random.default_rng(1), 6, 150, []

    def series():
        y = np.zeros(50 + length)
        for t, shock in enumerate(rng.normal(size=len(y))):
            y[t] = 0.8 * y[t - 1] + shock
        return np.stack([y[50 - k : -k] for k in range(1, lags + 1)], axis=1), y[50:]

    for _ in range(100):
        (past, y), (new_past, _) = series(), series()
        covariance = np.linalg.inv(past.T @ past)
        draws = rng.multivariate_normal(covariance @ past.T @ y, covariance, 300)
        terms = stats.norm.logpdf(y, draws @ past.T)
        score = one_step_score(terms[None])
        # Both are taken relative to the true model. A new series' score is averaged over its next shock.
        own = stats.norm.logpdf(y, 0.8 * past[:, 0]).sum()
        means = draws @ new_past.T
        variance = 1 + means.var(axis=0)
        squares = 1 + (means.mean(axis=0) - 0.8 * new_past[:, 0]) ** 2
        new = -(np.log(variance) + squares / variance - 1).sum() / 2
        errors.append([score.elpd.sum(), special.logsumexp(terms, axis=0, b=1 / 300).sum()] - own - new)
    allowed, in_sample = np.mean(errors, axis=0)
    assert allowed == pytest.approx(0, abs=0.7)
    assert in_sample == pytest.approx(lags, abs=1)
