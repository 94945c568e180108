import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import epifit
from epifit.dynamics.vector_field import SMOOTH_NODES
from epifit.inference import program
from epifit.inference.likelihood.ode import Forward, infection_counters
from epifit.inference.reparam.trend import _normal, trend_reparam_of
from epifit.problem.problem import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study

WEEKS = pd.DataFrame(
    {"week": range(1, 16), "cases": [9, 14, 30, 41, 77, 90, 131, 118, 97, 80, 44, 35, 19, 16, 7]}
)


def posed(**keys):
    study = {"model": "saturated_sirv", "data": WEEKS, "population": 2e4, "trend": True, **keys}
    return build_problem(load_inputs(checked_study(study, "test")))


@pytest.fixture(scope="module")
def known():
    """A guide whose reference is a known trend, with every variable there."""
    values = {"R0": 1.4, "infectious_period": 4, "immune_period": 400, "half_saturation": 0.05}
    values |= {"turning_prevalence": 0.1, "initial_I": 20, "reporting_fraction": 0.3, "overdispersion": 0.05}
    problem = posed(set=values | {"trend_scale": 0.2})
    trend = problem.trends[0]
    raw = np.random.default_rng(0).standard_normal(trend.size)
    guide = trend_reparam_of(problem, np.array(["trend_raw"] * trend.size))
    forward = jax.jit(Forward(problem, infection_counters(problem)))

    def solve(raw):
        return jax.tree.map(np.asarray, forward({"trend_knots": trend.knots(raw, 0.2)}))

    return guide, raw, solve, guide.reference(raw, {}, solve(raw))


def test_forcing_recovers_the_trend_and_its_response(known):
    guide, raw, solve, reference = known
    forced = jax.jit(
        lambda: guide._forward.forced({}, 0, guide.flows, reference["infections"][0], guide._design)
    )
    multiplier, response, solved = forced()
    assert solved
    # The ends are extrapolated from weekly totals.
    np.testing.assert_allclose(multiplier[2:-1], (guide._design @ reference["terms"][0])[2:-1], atol=0.02)
    for term, unit in enumerate([guide.trend.level_sd, 0.2, 0.2]):
        step = 1e-3 * np.eye(len(raw))[term]
        change = np.log(solve(raw + step).totals / solve(raw - step).totals.clip(1e-300) + 1e-300)[0, :, 0]
        exact = change / (2e-3 * unit)
        np.testing.assert_allclose(response[:, term], exact, atol=0.1 * np.abs(exact).max())


def test_forcing_a_model_to_its_own_infections_under_doses_needs_no_multiplier():
    values = {"R0": 2, "infectious_period": 5, "initial_I": 5, "reporting_fraction": 1, "overdispersion": 0.1}
    doses = pd.DataFrame({"week": range(1, 16), "doses": 1000})
    problem = posed(model="sir", trend=False, set=values, doses=doses)
    forward = Forward(problem, infection_counters(problem), breaks=np.arange(105.0))
    daily = np.log(jax.jit(forward.region)({}).totals[:, 0])
    infections = CubicSpline(np.arange(105) + 0.5, daily)(np.arange(105)[:, None] + SMOOTH_NODES)
    multiplier, _, solved = jax.jit(
        lambda: forward.forced({}, 0, ("infection",), infections, np.ones((105, 1)))
    )()
    assert solved
    np.testing.assert_allclose(multiplier, 0, atol=0.01)


def test_the_jacobian_is_that_of_the_map(known):
    guide, raw, _, reference = known

    def mapped(point, references):
        x, log_jacobian, _ = guide.to_model(point, {}, references)
        return x, (x, log_jacobian)

    both = jax.jit(jax.jacrev(mapped, has_aux=True))
    jacobian, (_, log_jacobian) = both(raw, reference)
    assert log_jacobian < -5
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-8)
    np.testing.assert_allclose(both(raw, guide.unset())[1][0], raw, atol=1e-12)


def test_the_normal_and_its_gradient_agree_with_lapack():
    rng = np.random.default_rng(1)
    half, pull, shocks, weights = rng.standard_normal((9, 6)), *rng.standard_normal((3, 6))

    def lapack(precision, pull, shocks):
        factor = jnp.linalg.cholesky(precision)
        draw = jnp.linalg.solve(precision, pull) + jnp.linalg.solve(factor.T, shocks)
        return draw, -jnp.log(jnp.diag(factor)).sum()

    def result(normal):
        def total(half, pull, shocks):
            draw, log_jacobian = normal(half.T @ half + np.eye(6), pull, shocks)
            return draw @ weights + log_jacobian

        return jax.tree.leaves(jax.jit(jax.value_and_grad(total, (0, 1, 2)))(half, pull, shocks))

    for ours, theirs in zip(result(_normal), result(lapack), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_a_trend_in_anything_but_transmission_has_no_guide():
    assert trend_reparam_of(posed(trend={"parameters": "m"}), np.array(["trend_raw"] * 8)) is None


@pytest.mark.slow
def test_the_guide_does_not_change_the_posterior(monkeypatch):
    def fit(depth):
        # The depth keeps the two apart in the compile cache.
        sampler = {"draws": 2000, "target_accept": 0.95, "max_tree_depth": depth}
        priors = {"overdispersion": "0.05 to 0.3"}
        found = epifit.fit("sir", WEEKS, population=2e4, trend=True, priors=priors, sampler=sampler, seed=1)
        # Nobody is immune at the start, in any draw.
        return found.parameters.drop("initial_R")

    guided = fit(10)
    monkeypatch.setattr(program, "guide_of", lambda *_: None)
    monkeypatch.setattr(program.cache, "folder", lambda: None)
    plain = fit(11)
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess_bulk"] for table in (guided, plain)))
    assert plain["ess_bulk"].min() > 400
    assert (abs(guided["mean"] - plain["mean"]) < 4 * error).all()
