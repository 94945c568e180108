"""The sampler of joint fits with noise, on a hierarchical density whose posterior is known."""

from dataclasses import replace
from itertools import islice

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

from epifit.dynamics.jax_config import jax_settings
from epifit.inference.joint import sampling
from epifit.inference.joint.density import JointDensity
from epifit.inference.joint.modes import find_joint_modes
from epifit.inference.joint.network import RegionalNetworks, Whitening
from epifit.inference.joint.program import JointProgram
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.inference.mcmc.convergence import mixing
from epifit.inference.mcmc.initialise import find_modes, starting_points
from epifit.inference.mcmc.stats import STATISTICS
from epifit.inference.program import CompiledProgram
from epifit.models import load_structure
from epifit.problem.schema import SamplerConfig
from tests.support.strata import problem_of

# A point has the log spread, the centre, a shared variable, and then each region's offset and each one's `b`.
REGIONS, SIZE, WIDE = 6, 15, 5.0
OFFSETS, B = np.arange(3, 9), np.arange(9, 15)
ESTIMATES, ERRORS = np.array([1.4, -0.3, 0.2, 0.9, -1.0, 0.5]), np.array([0.5, 0.3, 0.6, 0.4, 0.7, 0.5])


def prior(x, _, xp=jnp):
    """The spread is half normal, and the rest are normal."""
    spread = xp.exp(x[0])
    value = x[0] - (spread**2 + (x[1:9] ** 2).sum() + (x[9:] ** 2).sum() / WIDE**2) / 2
    return value, xp.concatenate([x[:3], x[1] + spread * x[3:9], x[9:]])


def residuals(x):
    """Each `b` lies on a curved ridge, which the region before it shifts."""
    effects, b = x[..., 1:2] + np.exp(x[..., :1]) * x[..., OFFSETS], x[..., B]
    before = np.concatenate([0 * b[..., :1], b[..., :-1]], axis=-1)
    return effects, (b - 0.5 * effects**2 - 0.5 * x[..., 2:3] - 0.3 * before) / 0.5


def terms(x):
    """They cancel the prior of `b`, which then integrates out and leaves a normal hierarchical model."""
    effects, bent = residuals(x)
    return ((x[B] / WIDE) ** 2 - bent**2 - ((effects - ESTIMATES) / ERRORS) ** 2) / 2


def density_of(terms):
    def total(x):
        return prior(x, (), np)[0] + terms(x).sum()

    def with_gradient(x):
        if not np.isfinite(total(x)):
            return -np.inf, np.zeros(SIZE), terms(x)
        return total(x), np.array([total(x + 1e-20j * step).imag / 1e-20 for step in np.eye(SIZE)]), terms(x)

    return JointDensity(SIZE, np.c_[OFFSETS, B], np.array([2]), True, with_gradient, terms, prior, (), "test")


def uniform_scores(x):
    """Return variables that are uniform under the posterior (Gelman et al. 2013, section 5.4)."""

    def of_centre(spread):
        weights = 1 / (ERRORS**2 + spread[:, None] ** 2)
        precision = 1 + weights.sum(axis=1)
        return weights @ ESTIMATES / precision, precision, weights

    grid = np.linspace(0, 6, 6001)
    mean, precision, weights = of_centre(grid)
    log_marginal = (
        np.log(weights).sum(axis=1) - np.log(precision) - weights @ ESTIMATES**2 + precision * mean**2
    )
    cumulative = integrate.cumulative_trapezoid(np.exp((log_marginal - grid**2) / 2), grid, initial=0)
    x = x.reshape(-1, SIZE)
    spread, (effects, bent) = np.exp(x[:, 0]), residuals(x)
    mean, precision, _ = of_centre(spread)
    of_effects = 1 / ERRORS**2 + spread[:, None] ** -2
    expected = (ESTIMATES / ERRORS**2 + x[:, 1:2] / spread[:, None] ** 2) / of_effects
    normal = np.c_[x[:, 2], (x[:, 1] - mean) * precision**0.5, (effects - expected) * of_effects**0.5, bent]
    return np.c_[np.interp(spread, grid, cumulative / cumulative[-1]), stats.norm.cdf(normal)].T


def assert_uniform(scores, x):
    """The proportion below each quantile is within four standard errors, in the tails too."""
    diagnostics = mixing(x)
    ess = min(diagnostics["ess_bulk"].min(), diagnostics["ess_tail"].min())
    assert ess > 400 and diagnostics["rhat"].max() <= 1.01
    for level in (0.01, 0.05, 0.5, 0.95, 0.99):
        error = np.abs((scores < level).mean(axis=1) - level)
        assert error.max() < 4 * np.sqrt(level * (1 - level) / ess), level


def attempts(density, checkpoint=None, **settings):
    modes = find_joint_modes(density, np.full((1, SIZE), 0.1), np.ones(SIZE), 1)
    modes["points"] = starting_points(density.evaluate, modes, 4, np.random.default_rng(0))
    config = SamplerConfig(**{"draws": 500, "tune": 300} | settings)
    program = JointProgram(density, [(offset, 0) for offset in OFFSETS], 10)
    sampler = sampling.JointSampler(program, range(3), config, 1, checkpoint or Checkpoint(), lambda *_: int)
    return sampler.attempts(modes)


def test_the_networks_have_the_gradient_of_their_terms_and_survive_a_change_of_coordinates():
    density, rng = density_of(terms), np.random.default_rng(0)
    networks = RegionalNetworks.initial(density, rng)
    networks = jax.tree.map(lambda part: part + rng.normal(0, 0.2, part.shape), networks)
    whitening = Whitening.of(rng.normal(size=(50, 13)) @ rng.normal(size=(13, 13)) / 3 + 1, density)
    u, steps = rng.normal(size=(1, 13)), 1e-6 * np.eye(13)
    x = whitening(u)
    with jax_settings():
        values, gradient = map(np.asarray, jax.jit(RegionalNetworks.terms_and_gradient)(networks, x[0]))
        moved = jax.jit(RegionalNetworks.terms_and_gradient)(networks.composed(whitening, density), u[0])
        sums = jax.jit(jax.vmap(lambda at: networks.terms_and_gradient(at)[0].sum()))
        differences = np.asarray(sums(x + steps) - sums(x - steps))
    assert gradient == pytest.approx(differences / 2e-6, rel=1e-5)
    assert np.asarray(moved[0]) == pytest.approx(values)


def test_the_search_leaves_no_region_in_a_poor_local_mode():
    def two_peaks(x):
        return np.log(np.exp(-8 * (x[B] - 1) ** 2) + 0.01 * np.exp(-8 * (x[B] + 1) ** 2) + 1e-300)

    density, start = density_of(two_peaks), np.full((1, SIZE), -0.8)
    assert (find_modes(density.evaluate, start, np.ones(SIZE))["position"][0, B] < 0).all()
    modes = find_joint_modes(density, start, np.full(SIZE, 1.4), 1)
    precision = 16 + WIDE**-2
    assert modes["position"][0, B] == pytest.approx(np.full(REGIONS, 16 / precision), abs=1e-3)
    variances = np.diag([0.5, *np.ones(8), *np.full(REGIONS, 1 / precision)])
    assert modes["root"][0] @ modes["root"][0].T == pytest.approx(variances, abs=5e-3)


def test_a_rare_divergence_or_failure_among_the_candidates_is_never_hidden():
    flags = np.zeros((2, 40), bool)
    flags[1, 7] = True
    assert sampling._in_proportion(flags, 10).sum(axis=1).tolist() == [0, 1]
    flags[0, :19] = True
    assert sampling._in_proportion(flags, 10).sum() == 5


def test_a_region_reads_its_own_value_of_a_pooled_variable_and_neither_centre_nor_spread():
    regions = {"pooled": ["R0", "reporting_fraction"]}
    study = {"noise": True, "regions": regions, "trend": {"spacing": 14}, "priors": {"R0": "Uniform(1, 4)"}}
    program = CompiledProgram(problem_of(load_structure("sir"), np.ones((3, 8)), [1e4] * 3, **study))
    joint, owners, values = program.joint, np.array(program.owners), program.prior_values
    unread = np.delete(owners, joint.read)
    assert len(unread) == 4 and all("centre" in name or "spread" in name for name in unread)
    assert {"noise_sd", "infectious_period"} <= set(owners[joint.shared])
    found = joint.describe(program.prior_points[:5])
    for name, link in (("R0", np.log), ("reporting_fraction", special.logit)):
        columns = owners[joint.read] == f"{name}_offset_raw"
        assert found.inputs[:, columns] == pytest.approx(link(values[name][:5]))
        assert found.slope[:, columns] == pytest.approx(np.tile(values[f"{name}_spread"][:5, None], 3))


@pytest.mark.slow
def test_draws_follow_the_posterior_when_continued_and_in_a_second_attempt():
    density = density_of(terms)
    first, second = islice(attempts(density), 2)
    assert first.run.statistics[0, :5, 0] == pytest.approx(
        [density.evaluate(x)[0] for x in first.run.x[0, :5]]
    )
    assert second.record["surrogate_points"] > first.record["surrogate_points"]
    for run, draws in ((first.run, 500), (first.longer().run, 1000), (second.run, 1000)):
        assert run.x.shape == (4, draws, SIZE)
        assert_uniform(uniform_scores(run.x), run.x)


@pytest.mark.slow
def test_the_weights_correct_networks_that_are_wrong(monkeypatch):
    fitted = RegionalNetworks.fitted

    def shifted(networks, density, *given):
        shift = Whitening(0.15 * np.isin(density.read, B), np.eye(len(density.read)))
        return fitted(networks, density, *given).composed(shift, density)

    monkeypatch.setattr(RegionalNetworks, "fitted", shifted)
    found = next(attempts(density_of(terms), draws=1000))
    assert found.record["surrogate_efficiency"] < 0.8
    assert_uniform(uniform_scores(found.run.x), found.run.x)


@pytest.mark.slow
def test_no_draw_lies_where_one_region_fails_and_the_failures_are_counted():
    def failing(x):
        return terms(x) - np.where((np.arange(REGIONS) == 2) & (x[2].real > 1), np.inf, 0)

    run = next(attempts(density_of(failing))).run
    scores = uniform_scores(run.x)
    scores[1] /= stats.norm.cdf(1)
    assert run.x[..., 2].max() <= 1
    assert_uniform(scores, run.x)
    assert 0.05 < run.statistics[..., STATISTICS.index("failed_solve")].mean() < 0.3


@pytest.mark.slow
def test_terms_too_rough_to_learn_are_given_up(monkeypatch):
    density = density_of(terms)
    monkeypatch.setattr(sampling, "_MOST_ROUNDS", 3)
    rough = replace(density, terms=lambda x: terms(x) + 30 * np.sin(1e6 * x[B]))
    assert next(attempts(rough), None) is None


@pytest.mark.slow
def test_a_resumed_fit_has_the_same_draws_on_any_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ROUNDS", 4)
    monkeypatch.setenv("EPIFIT_THREADS", "1")
    first = next(attempts(density_of(terms), Checkpoint(tmp_path), draws=100))
    files = sorted(tmp_path.iterdir())
    for file in files[::2]:
        file.unlink()
    monkeypatch.setenv("EPIFIT_THREADS", "3")
    again = next(attempts(density_of(terms), Checkpoint(tmp_path), draws=100))
    assert np.array_equal(first.run.x, again.run.x) and sorted(tmp_path.iterdir()) == files
