"""The checks of data by age, on fits whose draws are near the truth unless a test moves it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from epifit.checks import age_pattern, predictive
from epifit.checks.bands import series_names
from epifit.checks.benchmark import fit_benchmark
from epifit.checks.log_likelihood import LogLikelihoods, check_benchmark
from epifit.checks.sbc import with_counts
from epifit.posterior.posterior import log_likelihood_by_draw
from tests.support import strata_fits
from tests.support.strata_fits import BANDS


def pattern_of(observed, draws=4000):
    rng, bands = np.random.default_rng(0), tuple(map(str, range(len(observed))))
    simulated = rng.standard_normal((draws, len(observed)))
    return age_pattern._pattern("cases", "", bands, np.tile(observed, (draws, 1)), simulated)


def age_check(fit):
    posterior = fit._posterior
    (check,) = age_pattern.check_age_pattern(posterior, age_pattern.compare_along_age(posterior))
    return check


def test_a_run_along_age_is_found_though_each_band_is_inside_its_interval():
    residuals = np.tile([0.8, -0.8], 10)
    assert pattern_of(residuals).run_p > 0.9
    residuals[5:13] = 1.5
    residuals[4] = -0.8
    found = pattern_of(residuals)
    assert found.run == tuple(map(str, range(5, 13)))
    assert found.run_size == pytest.approx(1.5 * np.sqrt(8))
    assert found.run_p < predictive.POSTERIOR_LEVEL
    assert found.scatter_p == pytest.approx(stats.chi2.sf(np.sum(residuals**2), 20), abs=0.02)


def test_the_test_of_runs_has_its_stated_size():
    rng = np.random.default_rng(1)
    p = [pattern_of(rng.standard_normal(8), 400).run_p for _ in range(300)]
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_the_bands_of_a_stream_are_named_together():
    bands = [(f"cases[{band}]", "") for band in BANDS]
    assert series_names(bands) == "cases at ages 0-4, 5-9, 10-14 and 3 more"
    assert series_names([("cases", ""), *bands, ("deaths", "")]) == "cases and deaths"


@pytest.mark.slow
def test_a_survey_is_judged_across_its_bands_and_has_no_benchmark():
    fit = strata_fits.survey()
    posterior = fit._posterior
    assert age_check(fit).passed
    # The residuals are those of a binomial count, also where nearly everyone is positive.
    chance = np.array([posterior.expected[f"cases[{band}]"].mean() for band in BANDS])
    counts = np.array([stream.data.values.item() for stream in posterior.problem.streams[1:]])
    expected = (counts - 400 * chance) / np.sqrt(400 * chance * (1 - chance))
    np.testing.assert_allclose(age_pattern.compare_along_age(posterior)[0].residuals, expected, atol=0.4)

    benchmark = fit_benchmark(posterior.problem)
    check = check_benchmark(posterior, LogLikelihoods.of(posterior, benchmark), benchmark)
    assert check.passed
    assert not check.applies

    (warning,) = age_check(strata_fits.survey(np.array([0, -0.1, -0.1, -0.1, 0, 0]))).warnings
    assert warning.code == "poor_fit"
    assert "too high in the bands 5-9 to 15-19" in warning.cause


@pytest.mark.slow
def test_counts_by_age_get_one_warning_for_time_and_one_for_age():
    def over_time(fit):
        posterior = fit._posterior
        series, totals = predictive.compare_with_data(posterior), predictive.compare_total(posterior)
        assert [check.stream for check in series] == [f"cases[{band}]" for band in BANDS]
        return predictive.check_posterior_predictive(posterior.problem, series, totals)

    right, wrong = strata_fits.counts_by_age(), strata_fits.counts_by_age([1, 1, 1, 1, 1, 1.6])
    assert over_time(right).passed
    assert age_check(right).passed
    assert [warning.code for warning in over_time(wrong).warnings].count("poor_fit") == 1
    assert "40+" in age_check(wrong).warnings[0].cause


@pytest.mark.slow
def test_bands_too_short_for_the_benchmark_add_nothing_to_its_difference():
    posterior = strata_fits.counts_by_age()._posterior
    benchmark = fit_benchmark(posterior.problem)
    names = tuple(f"cases[{band}]" for band in BANDS)
    assert (benchmark.omitted, benchmark.parameters) == ((), 4 * len(BANDS))
    values = LogLikelihoods.of(posterior, replace(benchmark, log_likelihood=0.0, omitted=names))
    assert values.benchmark == pytest.approx(log_likelihood_by_draw(posterior).max())


def test_calibration_rebuilds_the_total_from_the_simulated_bands(make_problem):
    problem = make_problem(**strata_fits.counts_by_age_study())
    counts = {stream.name: np.full((1, strata_fits.WEEKS), k) for k, stream in enumerate(problem.streams)}
    total, *bands = with_counts(problem, counts).streams
    assert [band.data.values[0, 0] for band in bands] == [1, 2, 3, 4, 5, 6]
    assert (total.data.values == 21).all()
    assert not total.seen.any()
