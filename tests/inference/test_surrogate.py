"""Sampling through a surrogate, on densities whose quantiles are known."""

from itertools import islice

import numpy as np
import pytest
from scipy import stats

from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.mcmc.convergence import mixing
from epifit.inference.mcmc.initialise import find_modes, starting_points
from epifit.inference.surrogate import sampling
from epifit.inference.surrogate.network import Network, blank_network
from epifit.inference.surrogate.program import SurrogateProgram
from epifit.problem.schema import SamplerConfig

SIZE = 5


def awkward(x):
    """A funnel, a curved ridge, and the logarithm of a gamma variable, which has a long tail."""
    a, b, c, d, e = x
    narrow, bent = b * np.exp(-0.6 * a), (d - c**2) / 0.5
    value = -(a**2 + narrow**2 + c**2 + bent**2) / 2 - 0.6 * a + 2 * e - np.exp(e)
    by_a = -a + 0.6 * narrow**2 - 0.6
    return value, np.array([by_a, -narrow * np.exp(-0.6 * a), -c + 4 * c * bent, -2 * bent, 2 - np.exp(e)])


def uniform_scores(x):
    """Return five variables that are uniform if `x` are draws of `awkward`."""
    a, b, c, d, e = x.reshape(-1, SIZE).T
    normal = stats.norm.cdf([a, b * np.exp(-0.6 * a), c, (d - c**2) / 0.5])
    return np.vstack([normal, stats.gamma.cdf(np.exp(e), 2)])


def attempts(density, checkpoint=None, **settings):
    modes = find_modes(density, np.full((1, SIZE), 0.5), np.full(SIZE, 3.0))
    modes["points"] = starting_points(density, modes, 4, np.random.default_rng(0))
    config, program = SamplerConfig(**{"draws": 500, "tune": 300} | settings), SurrogateProgram(SIZE, [], 10)
    saved = checkpoint or Checkpoint()

    def values(points):
        return np.array([density(point)[0] for point in points])

    sampler = sampling.SurrogateSampler(
        density, values, program, range(SIZE), config, 1, saved, lambda *_: int
    )
    return sampler.attempts(modes)


def draw(*given, **settings):
    return next(attempts(*given, **settings), None)


def assert_uniform(scores, x):
    """The proportion below each quantile is within four standard errors, in the tails too."""
    ess = min(mixing(x)["ess_bulk"].min(), mixing(x)["ess_tail"].min())
    assert ess > 400
    for level in (0.01, 0.05, 0.5, 0.95, 0.99):
        error = np.abs((scores < level).mean(axis=1) - level)
        assert error.max() < 4 * np.sqrt(level * (1 - level) / ess), level


def test_the_gradient_of_a_network_is_that_of_its_value():
    rng = np.random.default_rng(0)
    network = Network(*(part + rng.normal(0, 0.2, part.shape) for part in blank_network(SIZE)))
    x, steps = rng.normal(size=SIZE), 1e-6 * np.eye(SIZE)
    differences = network.value_and_gradient(x + steps)[0] - network.value_and_gradient(x - steps)[0]
    assert network.value_and_gradient(x)[1] == pytest.approx(differences / 2e-6, rel=1e-6)


def test_draws_follow_a_funnel_a_ridge_and_a_long_tail():
    run = draw(awkward).run
    assert_uniform(uniform_scores(run.x), run.x)
    assert run.statistics[0, :5, 0] == pytest.approx([awkward(x)[0] for x in run.x[0, :5]])


@pytest.mark.slow
def test_continued_chains_have_new_draws_of_the_same_density():
    first = draw(awkward)
    run = first.longer().run
    assert run.x.shape == (4, 1000, SIZE) and run.statistics.shape[:2] == (4, 1000)
    assert not np.isin(run.x[:, 600:, 0], first.run.x).any()
    assert_uniform(uniform_scores(run.x), run.x)


@pytest.mark.slow
def test_a_second_attempt_learns_from_the_first_and_has_twice_the_draws():
    first, second = islice(attempts(awkward), 2)
    assert second.run.x.shape == (4, 1000, SIZE)
    assert second.record["surrogate_points"] >= first.record["surrogate_points"] + 2000
    assert_uniform(uniform_scores(second.run.x), second.run.x)


@pytest.mark.slow
def test_the_weights_correct_a_surrogate_that_is_wrong(monkeypatch):
    fitted = Network.fitted

    def shifted(*given):
        found = fitted(*given)
        return found.composed(np.array([0, 0, 0, 0.2, 0.2]), np.eye(SIZE))

    monkeypatch.setattr(Network, "fitted", shifted)
    monkeypatch.setattr(sampling, "_MOST_ROUNDS", 8)
    found = draw(awkward, draws=1000)
    assert found.record["surrogate_efficiency"] < 0.85
    assert_uniform(uniform_scores(found.run.x), found.run.x)


@pytest.mark.slow
def test_no_draw_lies_where_the_model_fails_and_each_failure_is_counted():
    def failing(x):
        return awkward(x) if x[0] < 1 else (-np.inf, np.zeros(SIZE))

    run = draw(failing).run
    scores = uniform_scores(run.x)
    scores[0] /= stats.norm.cdf(1)
    assert run.x[..., 0].max() < 1
    assert_uniform(scores, run.x)
    assert 0.05 < run.statistics[..., sampling._FAILED].mean() < 0.4


@pytest.mark.slow
def test_wild_gradients_in_one_tail_do_not_spoil_the_draws():
    def wild(x):
        value, gradient = awkward(x)
        return value, gradient * (1e12 if x[2] > 2 else 1)

    run = draw(wild).run
    assert_uniform(uniform_scores(run.x), run.x)


@pytest.mark.slow
def test_a_density_too_rough_to_learn_is_given_up(monkeypatch):
    def rough(x):
        value, gradient = awkward(x)
        return value + 30 * np.sin(1e6 * x[0]), gradient

    monkeypatch.setattr(sampling, "_MOST_ROUNDS", 4)
    assert draw(rough) is None


@pytest.mark.slow
def test_a_resumed_fit_repeats_no_exact_evaluation_and_has_the_same_draws(tmp_path, monkeypatch):
    calls = []

    def counted(x):
        calls.append(x)
        return awkward(x)

    first = draw(counted, Checkpoint(tmp_path), draws=100)
    before = len(calls)
    monkeypatch.setenv("EPIFIT_THREADS", "3")
    again = draw(counted, Checkpoint(tmp_path), draws=100)
    assert np.array_equal(first.run.x, again.run.x)
    assert before - (len(calls) - before) == first.record["surrogate_points"] + 800
