import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from epifit.dynamics.vector_field import SMOOTH_NODES
from epifit.inference import program
from epifit.inference.likelihood.draws import solve_draws
from epifit.inference.likelihood.ode import over_regions
from epifit.inference.program import CompiledProgram
from epifit.inference.reparam.matrix_product import gram
from epifit.inference.reparam.prescribed_incidence import required_multiplier
from epifit.inference.reparam.trend import normal_draw
from epifit.posterior.estimates import figures_of
from epifit.posterior.sampling import sample
from epifit.problem.build import build_problem
from epifit.problem.data import data_of, pad
from epifit.problem.effects import TREND_MEAN_SD, trend_knots
from epifit.problem.shape import shape_of
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study

WEEKS = pd.DataFrame(
    {"week": range(1, 16), "cases": [9, 14, 30, 41, 77, 90, 131, 118, 97, 80, 44, 35, 19, 16, 7]}
)


def make_problem(**keys):
    study = {"model": "saturated_sirv", "data": WEEKS, "population": 2e4, "trend": True, **keys}
    return build_problem(load_inputs(checked_study(study, "test")))


def solution_of(problem, values):
    found = solve_draws(problem, {name: x[None] for name, x in values.items()}, batch_size=1)
    return jax.tree.map(lambda part: part[0], found)


def prescribed(shape, data, flows, log_incidence, basis):
    def region(values, data):
        return required_multiplier(shape, flows, values, data, log_incidence, basis)

    return [np.asarray(part[0]) for part in jax.jit(lambda: over_regions(shape, region, {}, data))()]


@pytest.fixture(scope="module")
def known():
    """A problem in which only the trend is fitted, and a reference at a known trend."""
    values = {"R0": 1.4, "infectious_period": 4, "immune_period": 400, "half_saturation": 0.05}
    values |= {"turning_prevalence": 0.1, "initial_I": 20, "reporting_fraction": 0.3, "overdispersion": 0.05}
    problem = make_problem(set=values | {"trend_scale": 0.2})
    trend, compiled = problem.trends[0], CompiledProgram(problem)
    raw = np.random.default_rng(0).standard_normal(trend.size)

    def solve(raw):
        return solution_of(problem, {"trend_knots": trend_knots(raw, 0.2, trend.modes)})

    return compiled, raw, solve, compiled.reparam.reference(problem, {"trend_raw": raw}, solve(raw))


def test_prescribing_the_incidence_recovers_the_trend_and_its_response(known):
    compiled, raw, solve, reference = known
    reparam, basis, segments = compiled.reparam, np.asarray(compiled.arguments.trend.basis), len(WEEKS)
    shape, data = reparam.without_trend(compiled.arguments.data)
    multiplier, response, solved = prescribed(shape, data, reparam.flows, reference.log_incidence[0], basis)
    assert solved
    # The ends are extrapolated from weekly totals.
    inner = slice(2, segments - 1)
    np.testing.assert_allclose(multiplier[inner], (basis @ reference.terms[0])[inner], atol=0.02)
    for term, unit in enumerate([TREND_MEAN_SD, 0.2, 0.2]):
        step = 1e-3 * np.eye(len(raw))[term]
        change = np.log(solve(raw + step).totals / solve(raw - step).totals.clip(1e-300) + 1e-300)[0, :, 0]
        exact = change / (2e-3 * unit)
        np.testing.assert_allclose(response[:segments, term], exact, atol=0.1 * np.abs(exact).max())


def test_prescribing_a_models_own_incidence_under_doses_needs_no_multiplier():
    values = {"R0": 2, "infectious_period": 5, "initial_I": 5, "reporting_fraction": 1, "overdispersion": 0.1}
    days = pd.DataFrame({"day": range(1, 106), "cases": 1})
    problem = make_problem(model="sir", data=days, trend=False, set=values, doses=days.assign(cases=1000 / 7))
    shape, daily = shape_of(problem), np.log(solution_of(problem, {}).totals[0, :, 0])
    incidence = CubicSpline(np.arange(105) + 0.5, daily)(np.arange(105)[:, None] + SMOOTH_NODES)
    arrays = pad(incidence, shape.segments), np.ones((shape.segments, 1))
    multiplier, _, solved = prescribed(shape, data_of(problem, shape), ("infection",), *arrays)
    assert solved
    np.testing.assert_allclose(multiplier, 0, atol=0.01)


def test_the_jacobian_is_that_of_the_map(known):
    compiled, raw, _, reference = known
    reparam, unset = compiled.reparam, compiled.arguments.trend
    assert reparam.trend.size > len(raw), "the trend must be padded"

    def mapped(point, trend):
        padded = pad(point, reparam.trend.size, xp=jnp)
        x, log_jacobian, _ = reparam.to_model(padded, {}, compiled.arguments.data, trend)
        return x[: len(point)], (x, log_jacobian)

    both = jax.jit(jax.jacrev(mapped, has_aux=True))
    jacobian, (x, log_jacobian) = both(raw, unset._replace(reference=reference))
    assert log_jacobian < -5
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-8)
    assert not x[len(raw) :].any()
    np.testing.assert_allclose(both(raw, unset)[1][0][: len(raw)], raw, atol=1e-12)


def test_the_normal_and_its_gradient_agree_with_lapack():
    rng = np.random.default_rng(1)
    half, shift, shocks, weights = rng.standard_normal((9, 6)), *rng.standard_normal((3, 6))

    def lapack(half, shift, shocks):
        precision = half.T @ half + np.eye(6)
        factor = jnp.linalg.cholesky(precision)
        draw = jnp.linalg.solve(precision, shift) + jnp.linalg.solve(factor.T, shocks)
        return draw @ weights - jnp.log(jnp.diag(factor)).sum()

    def padded(half, shift, shocks):
        half, shift, shocks = (pad(part, 8, axis=-1, xp=jnp) for part in (half, shift, shocks))
        precision = gram(pad(half, 12, xp=jnp), 9, 6) + np.eye(8)
        draw, log_jacobian = normal_draw(precision, shift, shocks, 6)
        return draw[:6] @ weights + log_jacobian

    results = (
        jax.jit(jax.value_and_grad(total, (0, 1, 2)))(half, shift, shocks) for total in (padded, lapack)
    )
    for ours, theirs in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


def test_a_trend_in_anything_but_transmission_is_not_reparametrised():
    assert CompiledProgram(make_problem(trend={"parameters": "m"})).reparam is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "known",
    [{"infectious_period": 5, "reporting_fraction": 0.3}, {}],
    ids=["two parameters fixed", "all fitted"],
)
def test_the_reparametrisation_leaves_the_posterior_unchanged(monkeypatch, known):
    def fit():
        sampler = {"draws": 2000, "target_accept": 0.95}
        priors = {"overdispersion": "0.05 to 0.3"}
        posterior = sample(make_problem(model="sir", set=known, priors=priors, sampler=sampler), 1)
        scalars = [name for name, draws in posterior.values.items() if draws.ndim == 1 and draws.std() > 1e-9]
        rows = {name: figures_of(posterior, posterior.values[name], name) for name in scalars}
        rows |= {knot: figures_of(posterior, x) for knot, x in enumerate(posterior.values["trend_knots"].T)}
        return pd.DataFrame(rows).T, posterior.statistics["n_steps"].mean()

    changed, few_steps = fit()
    monkeypatch.setattr(program, "trend_reparam_of", lambda _: None)
    plain, many_steps = fit()
    error = np.sqrt(sum(table["sd"] ** 2 / table["ess_bulk"] for table in (changed, plain)))
    assert few_steps < many_steps
    assert plain["ess_bulk"].min() > 400
    assert (abs(changed["mean"] - plain["mean"]) < 4 * error).all()
