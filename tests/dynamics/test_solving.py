import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose

from epifit.dynamics.solver import Solver
from epifit.dynamics.vector_field import IMPORTS, Accumulator, Change, VectorField
from epifit.models import builtin_names, load_structure

EDGES = np.array([0, 0.5, 7, 14, 30, 60.0])
TIGHT = Solver(rtol=1e-11, atol=1e-13)


def system_of(model, changes=()):
    structure = load_structure(model)
    infections = Accumulator(tuple(flow.name for flow in structure.flows if flow.new_infection))
    return VectorField(structure, {**structure.variables, "imports": IMPORTS}, changes, (infections,))


def solver_of(model, solver, edges=EDGES):
    """From parameters and starting states to a score of the whole path, its gradient, and the path."""
    system = system_of(model)

    def scored(parameters, start):
        path = system.solve({**parameters, "imports": 0.0}, start, [], np.diff(edges), solver)
        return score(path.states, path.totals[:, 0], jnp), path

    return jax.jit(jax.value_and_grad(scored, (0, 1), has_aux=True))


def score(states, infections, xp=np):
    both = xp.concatenate([states.ravel(), infections])
    return xp.log(both) @ np.cos(np.arange(len(both)))


def assert_gradient(gradient, equations, parameters, start, step=1e-5, tolerance=1e-6, **options):
    """Against central differences of SciPy's solution, in directions that move every value."""
    point = np.array([*parameters.values(), *start])

    def at(values):
        own = dict(zip(parameters, values, strict=False))
        states, infections = textbook.solve(equations, own, values[len(own) :], EDGES, **options)
        return score(states[1:], infections)

    directions = point * np.random.default_rng(0).standard_normal((3, len(point)))
    differences = [(at(point + d) - at(point - d)) / (2 * step) for d in directions * step]
    found = directions @ np.array([*(gradient[0][name] for name in parameters), *gradient[1]])
    assert_allclose(found, differences, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("model", builtin_names())
def test_trajectories_and_gradients_agree_with_scipy(model):
    equations, parameters, start = textbook.EXAMPLES[model]
    assert list(start) == list(load_structure(model).states)
    start = np.array(list(start.values()))
    (_, path), gradient = solver_of(model, TIGHT)(parameters, start)
    states, infections = textbook.solve(equations, parameters, start, EDGES)
    assert path.solved
    assert_allclose(path.states, states[1:], rtol=1e-8)
    assert_allclose(path.totals[:, 0], infections, rtol=1e-8)
    assert_gradient(gradient, equations, parameters, start)


def test_the_implicit_method_solves_what_is_too_stiff_for_the_explicit_one():
    parameters = {
        "beta": 0.5,
        "sigma": 1e5,
        "gamma": 0.2,
        "mu": 0.002,
        "A": 25.0,
        "phi": 0.004,
        "omega": 0.01,
    }
    start = np.array([9000, 5, 5, 990.0])
    (_, failed), nothing = solver_of("seir", Solver(max_steps=3000))(parameters, start)
    assert not failed.solved and failed.steps == 3000
    assert np.all(failed.states == 1) and all(np.all(part == 0) for part in jax.tree.leaves(nothing))

    (_, path), gradient = solver_of("seir", Solver("implicit", 1e-8, 1e-10, 3000))(parameters, start)
    states, infections = textbook.solve(textbook.seir, parameters, start, EDGES, method="LSODA")
    assert path.solved
    assert_allclose(path.states, states[1:], rtol=1e-6)
    assert_allclose(path.totals[:, 0], infections, rtol=1e-6)
    assert_gradient(gradient, textbook.seir, parameters, start, 1e-4, 1e-4, method="LSODA")


@pytest.fixture(scope="module")
def weekly_sir():
    return solver_of("sir", Solver(), 7.0 * np.arange(27))


def test_a_quiet_tail_after_a_large_wave_keeps_its_relative_accuracy(weekly_sir):
    parameters, start = textbook.closed(beta=1.0, gamma=0.2), np.array([1e9, 1e5, 1.0])
    (_, path), _ = weekly_sir(parameters, start)
    states, _ = textbook.solve(textbook.sir, parameters, start, 7.0 * np.arange(27), atol=1e-30)
    last = textbook.solve(textbook.sir, parameters, states[-2], [0, 7], atol=1e-30)[1][0]
    # So small a share of the wave that a running total could not hold it.
    assert last < 1e-14 * path.totals.sum()
    assert path.totals[-1, 0] == pytest.approx(last, rel=1e-3)


@pytest.mark.parametrize("beta", [np.nan, np.inf, 1e200])
def test_a_failed_solve_is_a_status_with_a_zero_gradient(weekly_sir, beta):
    (value, path), gradient = weekly_sir(textbook.closed(beta=beta, gamma=0.2), np.array([1e3, 1, 1]))
    assert not path.solved and np.isfinite(value)
    assert all(np.all(part == 0) for part in jax.tree.leaves(gradient))


def test_doses_vaccinate_as_many_as_they_can_and_never_more():
    system = system_of("carrier_vaccination", (Change("doses"),))
    _, parameters, _ = textbook.EXAMPLES["carrier_vaccination"]
    quiet = parameters | dict.fromkeys(("A", "d", "phi", "omega", "lam", "nu1", "imports"), 0.0)
    quiet["population"] = 1e4
    daily = jnp.array([100, 0, 1e3, 1e9, 1e9, 0])[:, None]
    start = jnp.array([1e4, 0, 0, 1])
    path = jax.jit(lambda: system.solve(quiet, start, [daily], np.full(6, 7.0), Solver()))()
    unvaccinated, _, vaccinated, _ = path.states.T
    assert path.solved and np.all(path.states >= 0)
    assert_allclose(vaccinated[:3], [700, 700, 7700], rtol=1e-6)
    assert_allclose(unvaccinated + vaccinated, 1e4, rtol=1e-9)
    assert unvaccinated[-1] < 0.01


def test_the_equilibrium_and_its_gradient_match_the_closed_form():
    system, mu, gamma = system_of("sir"), 1 / (60 * 365), 0.1
    values = textbook.closed(gamma=gamma, mu=mu, A=1e6 * mu, imports=0.0)

    @jax.jit
    @jax.value_and_grad
    def infected(beta):
        state, rested = system.equilibrium(values | {"beta": beta}, jnp.array([999e3, 1e3, 0]))
        return jnp.where(rested, state[1], jnp.nan)

    for beta in (0.101, 0.15, 0.4, 1.8, 5.0):
        level, slope = infected(beta)
        assert level == pytest.approx(1e6 * mu * (1 / (gamma + mu) - 1 / beta), rel=1e-7)
        assert slope == pytest.approx(1e6 * mu / beta**2, rel=1e-6)
    assert infected(0.05)[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("model", ["carrier_vaccination", "carrier_discharge", "density_sir"])
def test_the_equilibrium_is_where_a_long_run_ends(model):
    equations, parameters, start = textbook.EXAMPLES[model]
    start, system = np.array(list(start.values())), system_of(model)
    state, rested = jax.jit(lambda y: system.equilibrium(parameters | {"imports": 0.0}, y))(start)
    assert rested
    assert_allclose(
        state, textbook.solve(equations, parameters, start, [0, 1e5], method="LSODA")[0][-1], rtol=1e-6
    )
