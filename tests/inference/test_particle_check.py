"""The particle filter's check of a fit with noise, and its correction against an exact posterior."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from master_equation import Epidemic
from scipy import special, stats

from epifit.checks.particle_filter import check_particle_filter
from epifit.inference import particle_check, particle_correction
from epifit.inference.likelihood.draws import solve_draws
from epifit.inference.likelihood.particle import ParticleEstimate
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.mcmc.convergence import mixing
from epifit.inference.mcmc.resampling import resample_chains
from epifit.inference.particle_check import Differences, combined, compare_filters
from epifit.inference.particle_correction import match_moments
from epifit.inference.sampler import silent
from epifit.posterior.posterior import Posterior
from epifit.posterior.sampling import sample
from epifit.posterior.whole_people import with_particle_check

SPARSE, COUNTS = Epidemic(20, 1.8, 4, 0.05, 0.7, overdispersion=0.1), [2, 0, 0, 0, 0, 0, 1, 0, 0, 0]
# The prior of R0, and the points of its grid, evenly spaced in the logarithm.
PRIOR = stats.lognorm(0.5, scale=1.7)
GRID = PRIOR.ppf(stats.norm.cdf(np.linspace(-4.5, 4.5, 91)))


def simulated_differences(sd, noise, rng, draws=28, runs=4):
    """Each run's likelihood is unbiased, and its logarithm has the standard deviation `noise`."""
    logs = rng.normal(-300, sd, (draws, 1)) + rng.normal(-(noise**2) / 2, noise, (runs, draws, 1))
    return Differences(*combined(logs), runs, np.zeros(draws, bool))


@pytest.mark.parametrize(
    ("sd", "noise", "verdict"),
    [
        (0, 0.1, "agree"),
        (0.2, 0.8, "agree"),
        (0, 4, "too noisy to tell"),
        (1, 0.3, "disagree"),
        (6, 3, "disagree"),
    ],
)
def test_the_verdict_allows_for_the_particle_filters_own_noise(sd, noise, verdict):
    rng = np.random.default_rng(1)
    assert np.mean([simulated_differences(sd, noise, rng).verdict == verdict for _ in range(100)]) > 0.7


@pytest.mark.parametrize("noise", [0.1, 1, 2, 4])
@pytest.mark.parametrize(("draws", "runs"), [(28, 4), (10, 2)])
def test_a_wrong_verdict_is_rare_at_any_noise(noise, draws, runs):
    rng = np.random.default_rng(2)
    for sd, wrong in ((0.3, "disagree"), (1.5, "agree")):
        verdicts = [simulated_differences(sd, noise, rng, draws, runs).verdict for _ in range(100)]
        assert verdicts.count(wrong) <= 10


@pytest.mark.parametrize(
    ("sd", "collapses", "verdict"),
    [(0, 10, "too noisy to tell"), (0, 28, "too noisy to tell"), (2, 10, "disagree")],
)
def test_only_draws_that_did_not_collapse_can_disagree(sd, collapses, verdict):
    rng = np.random.default_rng(9)
    found, collapsed = simulated_differences(sd, 0.3, rng), np.arange(28) < collapses
    biased = replace(found, estimates=found.estimates - collapsed * rng.exponential(10, 28))
    assert biased.verdict == "disagree"
    assert replace(biased, collapsed=collapsed).verdict == verdict


def test_a_filter_that_always_collapses_alike_does_not_agree():
    found = simulated_differences(0, 0.1, np.random.default_rng(10))
    assert replace(found, collapsed=np.ones(28, bool)).verdict == "too noisy to tell"


def posterior_with(record):
    problem = SimpleNamespace(coupled=False)
    return SimpleNamespace(record={"particle_check": record}, size=4, chains=1, problem=problem)


@pytest.mark.parametrize(("collapsed", "serious"), [(0.05, False), (0.9, True)])
def test_frequent_collapses_get_a_serious_warning(collapsed, serious):
    record = {"verdict": "too noisy to tell", "failed": 0, "collapsed": collapsed, "differences": [0] * 6}
    record |= {"difference_sd": 0, "monte_carlo_sd": 3, "correction": {"outcome": "not needed"}}
    (check,) = check_particle_filter(posterior_with(record))
    assert [(warning.code, warning.serious) for warning in check.warnings] == [("filter_unchecked", serious)]


@pytest.mark.parametrize(("sd", "serious"), [(0.7, False), (1.2, True)])
def test_a_disagreement_that_can_move_an_estimate_by_its_standard_deviation_is_serious(sd, serious):
    record = {"verdict": "disagree", "failed": 0, "differences": [0] * 6, "shifts": {"R0": -0.6}}
    record |= {"difference_sd": sd, "monte_carlo_sd": 0.2, "correction": {"outcome": "too slow"}}
    (check,) = check_particle_filter(posterior_with(record))
    (warning,) = check.warnings
    assert (warning.serious, "cannot be trusted" in warning.cause) == (serious, serious)
    assert "standard deviations. In those units, R0 is too high by about 0.6" in warning.cause


@pytest.mark.parametrize(("verdict", "codes"), [("agree", []), ("disagree", ["filter_disagrees"])])
def test_an_adjustment_by_regression_does_not_silence_a_disagreement(verdict, codes):
    record = {"verdict": verdict, "failed": 0, "differences": [0] * 6, "difference_sd": 0.7}
    record |= {"monte_carlo_sd": 0.2, "correction": {"outcome": "adjusted", "weighed": 400}}
    (check,) = check_particle_filter(posterior_with(record))
    assert [warning.code for warning in check.warnings] == codes and "400 draws" in check.finding


def test_the_spread_of_the_differences_is_net_of_the_noise():
    assert simulated_differences(0.6, 1, np.random.default_rng(3), 4000).sd == pytest.approx(0.6, abs=0.04)


def test_the_shift_of_a_variable_is_that_of_a_tilted_normal_distribution():
    """Weights of exp(1.5 x) move a standard normal by 1.5, and leave an independent variable alone."""
    x, other, error = np.random.default_rng(0).standard_normal((3, 2000))
    differences = Differences(1.5 * x + error, np.ones(2000), 2, np.zeros(2000, bool))
    assert differences.shift(np.exp(x)) == pytest.approx(1.5, abs=0.1)
    assert differences.shift(other) == 0


def test_a_few_stray_differences_at_one_end_of_a_variable_are_not_taken_for_a_shift():
    x, error = np.random.default_rng(0).standard_normal((2, 28))
    estimates = 0.3 * error - 6 * (x >= np.sort(x)[-3])
    assert stats.linregress(stats.norm.ppf(stats.rankdata(x) / 29), estimates).pvalue < 0.005
    assert Differences(estimates, np.full(28, 0.09), 2, np.zeros(28, bool)).shift(x) == 0


@pytest.mark.parametrize(("turns", "enough", "most"), [(1e4, 1, 500), (1e4, 1000, 8000), (1e5, 1000, 2000)])
def test_the_best_draw_gets_more_particles_only_if_its_runs_collapse(turns, enough, most):
    sizes = []

    def runs(step, stage, rows, particles):
        """With too few particles, every run collapses and is 30 too low."""
        sizes.append(particles)
        collapses = np.full((len(rows), 1), int(particles < enough))
        return ParticleEstimate(
            -100.0 - 30 * collapses, collapses, collapses, 0 * collapses + turns, collapses
        )

    runs.problem = SimpleNamespace(edges=range(700))
    assert compare_filters(runs, np.full(100, -100.0)).particle == pytest.approx(-100)
    assert max(sizes) == most


def test_resampled_chains_follow_the_weights_and_show_their_unevenness():
    rng = np.random.default_rng(4)
    draws = rng.standard_normal((4, 5000))
    # These weights shift the mean to 1, and leave about 1 / e of the effective sample size.
    rows = resample_chains(draws, rng)
    assert np.array_equal(rows // 5000, np.repeat(np.arange(4), 5000))
    resampled = draws.ravel()[rows].reshape(4, -1)
    assert (resampled.mean(), resampled.std()) == pytest.approx((1, 1), abs=0.05)
    assert mixing(resampled)["ess_bulk"] < 0.4 * draws.size


def test_moved_draws_have_nearly_the_weighted_moments():
    points = np.random.default_rng(8).multivariate_normal([5, -2], [[1, 0.5], [0.5, 4]], 20_000)
    target = stats.multivariate_normal([5.6, -3], [[1.2, 0.2], [0.2, 4]])
    log_weights = target.logpdf(points) - stats.multivariate_normal([5, -2], [[1, 0.5], [0.5, 4]]).logpdf(
        points
    )
    moved = match_moments(points, np.arange(0, len(points), 2), log_weights[::2])
    assert moved.mean(axis=0) == pytest.approx(target.mean, abs=0.1)
    assert np.cov(moved.T) == pytest.approx(target.cov, abs=0.25)


def of_R0(R0):
    return {"R0": R0, "beta": R0 / SPARSE.infectious_period}


def on_grid(log_likelihood):
    return special.softmax(log_likelihood + stats.norm.logpdf(np.linspace(-4.5, 4.5, len(GRID))))


@pytest.fixture(scope="module")
def gaussian(make_problem, table):
    """Independent draws from the Gaussian filter's posterior of R0 in a sparse series."""
    priors = {"R0": f"LogNormal({np.log(1.7)}, 0.5)"}
    problem = make_problem(data=table(COUNTS), priors=priors, **SPARSE.study("R0"))
    chances = on_grid(solve_draws(problem, of_R0(GRID)).one_step[0][:, 0, :, 2].sum(axis=1))
    rng = np.random.default_rng(5)
    R0 = rng.choice(GRID, 4000, p=chances) * (GRID[1] / GRID[0]) ** rng.uniform(-0.5, 0.5, 4000)
    values, statistics = of_R0(R0), {"diverging": np.zeros((4, 1000), bool)}
    dims = dict.fromkeys(values, ())
    return Posterior(problem, 1, 4, dims, values, values, {"R0": PRIOR.logpdf(R0)}, statistics, {})


@pytest.fixture(scope="module")
def exact():
    return on_grid(np.array([replace(SPARSE, R0=R0).log_likelihood(COUNTS) for R0 in GRID]))


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "moves"), [("adjusted", 0), ("corrected", 0), ("corrected", 1)])
def test_the_corrected_draws_have_the_exact_posterior(gaussian, exact, tmp_path, monkeypatch, outcome, moves):
    if outcome == "corrected":
        monkeypatch.setattr(particle_correction, "SERIOUS", 0)
    for name, value in {"_MOST_MOVES": moves, "_EVEN": 1, "TOLERATED": 0 if moves else np.inf}.items():
        monkeypatch.setattr(particle_correction, name, value)
    mean = exact @ np.log(GRID)
    sd = np.sqrt(exact @ (np.log(GRID) - mean) ** 2)
    assert abs(np.log(gaussian.values["R0"]).mean() - mean) > 0.3 * sd

    stages = []
    corrected = with_particle_check(gaussian, Checkpoint(tmp_path), lambda stage, *_: stages.append(stage))
    record, logs = corrected.record["particle_check"], np.log(corrected.values["R0"])
    assert record["correction"]["outcome"] == outcome
    assert record["correction"]["moves"] == moves
    assert (logs.mean(), logs.std()) == pytest.approx((mean, sd), abs=0.1 * sd)
    assert corrected.log_prior["R0"] == pytest.approx(PRIOR.logpdf(corrected.values["R0"]))
    assert check_particle_filter(corrected)[0].passed
    assert json.loads(json.dumps(record, allow_nan=False)) == record
    assert "Correcting with a particle filter" in stages

    monkeypatch.setattr(particle_check, "particle_filter", None)
    resumed = with_particle_check(gaussian, Checkpoint(tmp_path), silent)
    assert resumed.record == corrected.record
    assert np.array_equal(resumed.values["R0"], corrected.values["R0"])


@pytest.mark.slow
def test_an_update_of_corrected_draws_has_the_exact_posterior_of_the_longer_series(
    gaussian, make_problem, table
):
    counts, sampler = [*COUNTS, 0], {"draws": 1000}
    priors = {"R0": f"LogNormal({np.log(1.7)}, 0.5)"}
    problem = make_problem(data=table(counts), priors=priors, sampler=sampler, **SPARSE.study("R0"))
    later = sample(problem, 2, saved=with_particle_check(gaussian, Checkpoint(), silent))
    assert later.record["update"]["updated"]
    exact = on_grid(np.array([replace(SPARSE, R0=R0).log_likelihood(counts) for R0 in GRID]))
    mean, logs = exact @ np.log(GRID), np.log(later.values["R0"])
    sd = np.sqrt(exact @ (np.log(GRID) - mean) ** 2)
    assert (logs.mean(), logs.std()) == pytest.approx((mean, sd), abs=0.1 * sd)


@pytest.mark.slow
def test_draws_that_disagree_and_are_not_corrected_get_a_warning(gaussian, monkeypatch):
    monkeypatch.setattr(particle_correction, "_SECONDS", 0)
    # The Gaussian filter is nearly exact at the first value, and too low by about 1.4 at the second.
    wide = replace(gaussian, values=of_R0(np.repeat([0.7, 2.5], 2000)))
    checked = with_particle_check(wide, Checkpoint(), silent)
    assert checked.values is wide.values
    (warning,) = check_particle_filter(checked)[0].warnings
    assert warning.code == "filter_disagrees" and "R0 is too low by about" in warning.cause


@pytest.mark.slow
def test_the_filters_agree_when_many_are_infected(gaussian, make_problem, table):
    large = Epidemic(10**6, 1.2, 4, 0.05, 0.5, infectious=500, overdispersion=0.02, noise_sd=0.2)
    problem = make_problem(data=table([600, 900, 1100, 1900, 2300, 3700]), **large.study("R0"))
    values = of_R0(np.random.default_rng(7).normal(1.22, 0.08, 400))
    checked = with_particle_check(replace(gaussian, problem=problem, values=values), Checkpoint(), silent)
    record = checked.record["particle_check"]
    assert (record["verdict"], record["correction"]["outcome"]) == ("agree", "not needed")
    assert record["particle"] == pytest.approx(record["filter"], abs=0.3)
    assert 0 < record["particle_se"] < 0.1
    assert check_particle_filter(checked)[0].passed
