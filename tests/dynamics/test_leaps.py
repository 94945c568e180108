"""Leaps with whole people, against SciPy's distributions, closed forms and the differential equations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from epifit.dynamics.jax_config import jax_settings
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.leaps import advance, whole_people
from epifit.dynamics.random_counts import event_counts, uniforms
from epifit.inference.likelihood.draws import solve_draws
from epifit.inference.likelihood.people import simulate_people
from epifit.inference.prior_draws import prior_draws
from epifit.problem.shape import shape_of

SIZE = 40_000
_event_counts = jax.jit(event_counts)


@pytest.fixture(autouse=True)
def _settings():
    with jax_settings():
        yield


@pytest.mark.parametrize("mean", [0.02, 1, 9, 11, 300, 1e7])
@pytest.mark.parametrize("slope", [-0.3, 0, 0.4])
def test_counts_are_binomial_poisson_or_negative_binomial(mean, slope):
    if slope < 0:
        trials = np.ceil(mean / -np.expm1(slope))
        hazard, exact = -slope * trials, stats.binom(trials, -np.expm1(slope))
    elif slope > 0:
        size = mean / np.expm1(slope)
        hazard, exact = slope * size, stats.nbinom(size, np.exp(-slope))
    else:
        hazard, exact = mean, stats.poisson(mean)
    quantiles = (np.arange(SIZE) + 0.5) / SIZE
    counts = np.asarray(_event_counts(np.full(SIZE, float(hazard)), np.full(SIZE, float(slope)), quantiles))
    points = np.unique(counts)
    error = np.searchsorted(counts, points, side="right") / SIZE - exact.cdf(points)
    assert np.abs(error).max() < (1 / SIZE if exact.mean() < 10 else 0.003)
    assert counts.var() == pytest.approx(exact.var(), rel=0.02)


def test_uniform_numbers_are_uniform_and_their_rows_independent():
    first, second = (np.asarray(uniforms(np.uint64(7), row, SIZE)) for row in (0, 1))
    assert stats.kstest(first, "uniform").pvalue > 0.01
    for a, b in ((first, second), (first[1:], first[:-1])):
        assert stats.chi2_contingency(np.histogram2d(a, b, 20)[0]).pvalue > 0.01


@pytest.fixture(scope="module")
def sir(make_problem):
    problem = make_problem(set={"R0": 1, "infectious_period": 4})
    return JumpProcess(shape_of(problem).vector_field()), {k: float(v) for k, v in problem.known.items()}


def test_rounding_keeps_the_means_and_the_population(sir):
    mean = np.array([96.3, 2.3, 1.4, 0])
    y = np.asarray(
        jax.jit(lambda y: whole_people(sir[0], y, jax.random.key(1)))(np.tile(mean[:, None], SIZE))
    )
    assert np.array_equal(y, y.round())
    assert_allclose(y.mean(axis=1), mean, atol=0.01)
    assert set(y.sum(axis=0)) == {100}


def test_one_case_dies_out_as_a_birth_and_death_process_does(sir):
    """Kendall (1948) gives the chance. Each third of the particles has its own rate, and one is invalid."""
    process, known = sir
    birth, death, days = np.array([0.15, 0.3, 0.45]), 0.25, 7.0
    beta = np.append(np.repeat(birth, SIZE), -1.0)
    start = np.tile([[1e9], [1], [0], [0]], len(beta))
    start[1, -1] = 100
    week = jax.jit(lambda beta, y: advance(process, known | {"beta": beta}, y, [], days, jax.random.key(2)))
    y = np.asarray(week(beta, start))
    assert np.isnan(y[:, -1]).all()
    infectious, growth = y[1, :-1].reshape(3, SIZE), np.exp((birth - death) * days)
    assert_allclose(
        (infectious == 0).mean(axis=1), death * (growth - 1) / (birth * growth - death), atol=0.008
    )
    assert_allclose(infectious.mean(axis=1), growth, rtol=0.03)
    assert set(y[:3, :-1].sum(axis=0)) == {1e9 + 1}


@pytest.mark.slow
@pytest.mark.parametrize("model", ["siwr", "carrier_vaccination"])
def test_a_vast_population_follows_the_equations_with_the_same_noise(make_problem, table, model):
    """With doses, births, a season, a change in reporting, a delay, a survey and uneven segments."""
    keys = {
        "model": model,
        "population": 1e10,
        "noise": True,
        "seasonal": {"period": "100 days"},
        "steps": [{"date": "2024-02-01", "parameters": "reporting_fraction", "factor": 0.5}],
        "doses": table([1e9, 0, 2e9], "2024-01-10", 9),
        "observation": {"delay": "3 days"},
        "streams": {
            "survey": {
                "data": table([3, 45], days=40),
                "trials": table([200, 250], days=40),
                "of": "prevalence / N",
                "likelihood": "binomial",
            }
        },
        "set": {"R0": 1.8, "initial_prevalence": 1e-3, "imports": 1e5, "life_expectancy": "10 years"},
    }
    problem = make_problem(**keys)
    values = prior_draws(problem, 5, np.random.default_rng(1))
    people = simulate_people(problem, values, 1)
    path = {problem.noise[0].path: people.noise[:, 0, :, 0]}
    smooth = solve_draws(problem.given_noise(problem.edges), values | path)
    assert people.solved.all()
    # With noise, the delay starts full at the long-run level of transmission, and not at that of the path.
    pairs = [
        (people.expected[0][..., 2:], smooth.expected[0][..., 2:]),
        (people.expected[1], smooth.expected[1]),
    ]
    pairs += [(getattr(people, name), getattr(smooth, name)) for name in ("states", "undosed")]
    for found, exact in pairs:
        peak = exact.max(axis=2, keepdims=True)
        assert np.all(np.abs(found - exact) <= 0.02 * peak + 1e-9), np.max(
            np.abs(found - exact) / (peak + 1e-9)
        )
    # Even here the infections by carriers can be few enough to show their Poisson scatter.
    allowed = 0.02 * smooth.totals.max(axis=2, keepdims=True) + 4 * np.sqrt(np.abs(smooth.totals))
    assert np.all(np.abs(people.totals - smooth.totals) <= allowed)
