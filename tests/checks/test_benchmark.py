"""The autoregression, against published values and against SciPy, and the warning of a model that loses."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import epifit
from epifit.checks.benchmark import Benchmark, fit_benchmark
from epifit.checks.log_likelihood import LogLikelihoods, check_benchmark
from epifit.workflow.study.schema import BUNDLED


def maximum(log_likelihood):
    """Maximise over a, b and the size, by another method than epifit's."""
    options = {"xatol": 1e-6, "fatol": 1e-8, "maxiter": 5000}
    found = optimize.minimize(
        lambda logs: -log_likelihood(*np.exp(logs)), [0, -0.3, 2], method="Nelder-Mead", options=options
    )
    return -found.fun


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


@pytest.fixture(scope="module")
def counts():
    rng, series = np.random.default_rng(1), [20]
    for _ in range(79):
        series.append(negative_binomial(3 + 0.85 * series[-1], 8).rvs(random_state=rng))
    return np.array(series)


def benchmark(problem):
    return fit_benchmark(problem).log_likelihood


@pytest.mark.parametrize(("town", "known"), [("London", -3964), ("Bristol", -2864), ("Hastings", -1705)])
def test_measles(make_problem, town, known):
    """The known values are of one or two more weeks, each of which is worth up to 5.4."""
    file = BUNDLED / "data" / "england_measles.csv"
    cases = epifit.read_cases(file, count="cases", where={"town": town}, start="1950-01-01", end="1963-12-31")
    problem = make_problem(data=cases, population=4e6)
    assert benchmark(problem) / problem.streams[0].seen.sum() == pytest.approx(known / 730, rel=0.002)


def test_haiti_agrees_with_wheeler_and_others(make_problem, shared):
    weeks = pd.read_csv(shared("data/haiti_cholera.csv"))
    national = pd.DataFrame({"date": weeks["date_saturday"], "cases": weeks.iloc[:, 2:].sum(axis=1)})
    assert benchmark(make_problem(data=national, population=11e6)) == pytest.approx(-2790, abs=5)


def test_the_first_count_is_predicted_from_itself(make_problem, table, counts):
    previous = np.append(counts[0], counts[:-1])
    exact = maximum(lambda a, b, size: negative_binomial(a + b * previous, size).logpmf(counts).sum())
    assert benchmark(make_problem(data=table(counts))) == pytest.approx(exact, abs=1e-3)


def test_a_gap_and_a_suppressed_count(make_problem, table, counts):
    cells = [*counts[:10], None, *counts[11:30], "<9", *counts[31:]]

    def log_likelihood(a, b, size):
        mean, sizes = a + b * np.append(counts[0], counts[:-1]), np.full(80, size)
        mean[11], sizes[11], mean[31] = a + b * mean[10], size / (1 + b**2), a + b * 4
        terms = negative_binomial(mean, sizes).logpmf(counts)
        terms[10], terms[30] = 0, negative_binomial(mean[30], size).logcdf(8)
        return terms.sum()

    assert benchmark(make_problem(data=table(cells))) == pytest.approx(maximum(log_likelihood), abs=1e-3)


def test_a_steady_rate_over_uneven_periods_is_predicted_exactly(make_problem):
    days = np.resize([7, 14, 7, 21], 20)
    end = pd.Timestamp("2024-01-01") + pd.to_timedelta(days.cumsum() - 1, "D")
    data = pd.DataFrame({"start": end - pd.to_timedelta(days - 1, "D"), "end": end, "count": 10 * days})
    exact = stats.poisson.logpmf(10 * days, 10 * days).sum()
    assert benchmark(make_problem(data=data)) == pytest.approx(exact, abs=0.01)


def test_a_survey_adds_its_own_autoregression(make_problem, table, counts):
    tested = np.resize([100, 400], 80)
    survey = {"data": table(tested // 4), "trials": table(tested), "of": "R / N", "likelihood": "binomial"}
    alone, both = (fit_benchmark(make_problem(data=table(counts), streams=s)) for s in ({}, {"sero": survey}))
    exact = stats.binom.logpmf(tested // 4, tested, 0.25).sum()
    assert both.log_likelihood - alone.log_likelihood == pytest.approx(exact, abs=0.05)
    assert both.parameters == 2 * alone.parameters


def test_regions_add_up_and_one_without_cases_adds_nothing(make_problem, table, counts):
    series = {"North": counts, "South": counts[::-1], "East": 0 * counts}
    data = pd.concat([table(own, place=name) for name, own in series.items()])
    joint = make_problem(data=data, population=dict.fromkeys(series, 1e5), regions={"column": "place"})
    separate = [benchmark(make_problem(data=table(own))) for own in (counts, counts[::-1])]
    assert benchmark(joint) == pytest.approx(sum(separate), abs=1e-3)


def test_a_fit_without_noise_has_its_exact_value_and_no_particle_filter(school):
    found = school.summary["log_likelihood"]
    assert found["filter"] == pytest.approx(school.idata.log_likelihood["cases"].values.sum(axis=-1).max())
    assert found["benchmark"] < found["filter"]
    assert (found["particle"], found["particle_se"]) == (None, None)


@pytest.mark.parametrize(("lead", "serious"), [(1, None), (-2, False), (-20, True)])
def test_a_fit_that_loses_is_warned_and_seriously_if_it_loses_clearly(school, lead, serious):
    posterior = school._posterior
    rival = Benchmark(school.summary["log_likelihood"]["filter"] - lead, 4)
    warnings = check_benchmark(posterior, LogLikelihoods.of(posterior, rival), rival).warnings
    assert [warning.serious for warning in warnings] == ([] if serious is None else [serious])
    assert all("--noise" in warning.remedy and "autoregression" in warning.cause for warning in warnings)


def test_the_particle_filter_decides_when_there_is_one(school, make_problem):
    record = {"particle_check": {"filter": -90.0, "particle": -130.0, "particle_se": 0.5}}
    posterior = replace(school._posterior, problem=make_problem(noise=True), record=record)
    rival = Benchmark(-100.0, 4)
    (warning,) = check_benchmark(posterior, LogLikelihoods.of(posterior, rival), rival).warnings
    assert "-130.0 by the particle filter, against -100.0" in warning.cause
    assert warning.serious
    assert "--noise" not in warning.remedy
