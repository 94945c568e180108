"""`epifit.solve`, against SciPy, finite differences and diffrax on equations that are written out by hand."""

import runpy
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import textbook
from jax.flatten_util import ravel_pytree

import epifit
from epifit import InputError, solve
from epifit.workflow.study.schema import BUNDLED

TIMES = np.array([0.0, 3.0, 10.0, 24.5, 60.0])
KNOWN = {"infectious_period": "4 days", "population": 1e4}
SIS = epifit.Model(
    name="sis",
    states={"S": "susceptible", "I": "infected"},
    parameters={"beta": "0.1 to 1", "gamma": 0.2},
    flows=[
        {"from": "S", "to": "I", "rate": "beta * S * I / (S + I)", "new_infection": True},
        {"from": "I", "to": "S", "rate": "gamma * I"},
    ],
)


def example(name):
    """Return every parameter and initial state of a built-in model."""
    _, parameters, start = textbook.EXAMPLES[name]
    return parameters | {f"initial_{state}": value for state, value in start.items()}


def table(name, solution):
    """Return the states in the order of the textbook's equations, and then the incidence, as columns."""
    return jnp.stack(
        [*(solution.states[state] for state in textbook.EXAMPLES[name][2]), solution.incidence], 1
    )


def by_scipy(name, values):
    equations, _, start = textbook.EXAMPLES[name]
    states, incidence = textbook.solve(equations, values, [values[f"initial_{s}"] for s in start], TIMES)
    return np.c_[states, np.append(0.0, incidence)]


def by_diffrax(name, values):
    equations, _, start = textbook.EXAMPLES[name]
    rows = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, p: jnp.stack(equations(SimpleNamespace(**p), *y[:-1]))),
        diffrax.Dopri5(),
        0.0,
        TIMES[-1],
        None,
        jnp.array([*(values[f"initial_{state}"] for state in start), 0.0]),
        values,
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=1e-12, atol=1e-12),
    ).ys
    return rows.at[:, -1].set(jnp.diff(rows[:, -1], prepend=0.0))


def weighted_sum(columns):
    return jnp.sum(np.random.default_rng(0).uniform(size=columns.shape) * jnp.log1p(columns))


def logistic(beta, t, start=1.0):
    """Return the number infected in `SIS` with 1,000 people, in closed form."""
    growth = beta - 0.2
    limit = 1000 * growth / beta
    return limit / (1 + (limit / start - 1) * jnp.exp(-growth * t))


def infected(beta, times=TIMES, **options):
    return solve(SIS, {"beta": beta}, times, population=1000, **options).states["I"]


@pytest.mark.parametrize("name", textbook.EXAMPLES)
def test_states_and_incidence_agree_with_scipy(name):
    solution = solve(name, example(name), TIMES)
    assert solution.solved
    assert solution.incidence.dtype == np.float64
    np.testing.assert_allclose(table(name, solution), by_scipy(name, example(name)), rtol=1e-6)


@pytest.mark.parametrize(
    "name",
    [
        name if name == "carrier_vaccination" else pytest.param(name, marks=pytest.mark.slow)
        for name in textbook.EXAMPLES
    ],
)
def test_gradients_agree_with_finite_differences_and_with_diffrax(name, monkeypatch):
    values = example(name)
    point, unravel = ravel_pytree(values)

    def elasticities(function):
        return point * ravel_pytree(jax.jit(jax.grad(lambda v: weighted_sum(function(v))))(values))[0]

    def reference(x):
        return weighted_sum(by_scipy(name, jax.tree.map(float, unravel(x))))

    ours = elasticities(lambda v: table(name, solve(name, v, TIMES)))
    differences = [
        (reference(point + step) - reference(point - step)) / 2e-5 for step in 1e-5 * np.diag(point)
    ]
    np.testing.assert_allclose(ours, differences, rtol=1e-5, atol=1e-6)
    # One of the textbook's equations takes a square root.
    monkeypatch.setattr(textbook, "np", jnp)
    np.testing.assert_allclose(ours, elasticities(partial(by_diffrax, name)), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("seir", {"R0": 2, "infectious_period": "4 days", "latent_period": "1 week", "imports": "2 / week"}),
        pytest.param(
            "carrier_vaccination",
            {"R0": 2, "infectious_period": 5, "case_fatality": "1%", "vaccine_efficacy": 0.6, "coverage": 0.2}
            | {"half_saturation": 0.01, "carrier_force": 1e-4, "carrier_reproduction": 1.5, "s0": 0.1}
            | {"initial_prevalence": 1e-3},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_quantities_units_imports_and_defaults_mean_what_they_do_in_simulate(name, values):
    expected = epifit.simulate(name, values, population=1e5, days=70, period=7)
    solution = solve(name, values, expected["time"], population=1e5)
    np.testing.assert_allclose(solution.incidence, expected["infections"], rtol=1e-6)
    for state, found in solution.states.items():
        np.testing.assert_allclose(found, expected[state], rtol=1e-6)


def test_a_model_file_is_read_again_when_it_changes(tmp_path):
    path = tmp_path / "sis.toml"
    for text, beta in ((SIS.text, 0.5), (SIS.text.replace("beta * S", "2 * beta * S"), 0.25)):
        path.write_text(text)
        found = solve(path, {"beta": beta}, TIMES, population=1000).states["I"]
        np.testing.assert_allclose(found, logistic(0.5, TIMES), rtol=1e-6)


@pytest.mark.parametrize("times", [[5, 6, 7, 8, 90], [0, 0, 4, 4, 9], [1e-15, 1, 1 + 1e-12, 1 + 2e-6, 30]])
def test_the_start_is_time_zero_and_times_may_repeat(times):
    np.testing.assert_allclose(infected(0.5, times), logistic(0.5, np.array(times)), rtol=1e-6)


def test_incidence_keeps_its_relative_accuracy_long_after_a_wave():
    solution = solve("sir", {"R0": 3, **KNOWN}, [0, 100, 130, 131, 132])
    susceptible, ill, _, incidence = np.asarray(table("sir", solution)).T
    # With the susceptibles constant, infections decay exponentially.
    force = 0.75 * susceptible[-1] / 1e4
    assert incidence[-1] < 1e-9 * incidence[1]
    assert incidence[-1] == pytest.approx(force * (ill[-1] - ill[-2]) / (force - 0.25), rel=1e-6, abs=0)


def test_batches_of_parameters_and_times_have_exact_values_and_gradients():
    betas, times = np.array([0.3, 0.5, 0.9]), np.outer([0.5, 1.0, 2.0], TIMES)

    def batched(function):
        total = jax.value_and_grad(lambda beta, t: jnp.log(function(beta, t)).sum(), argnums=(0, 1))
        return jax.jit(jax.vmap(total))(betas, times)

    np.testing.assert_allclose(
        *(ravel_pytree(batched(f))[0] for f in (infected, logistic)), rtol=1e-5, atol=1e-7
    )


@pytest.mark.slow
def test_the_hessian_is_exact_in_parameters_and_times():
    def hessian(function):
        return jax.hessian(lambda x: jnp.log(function(x[0], x[1:])).sum())(np.append(0.5, TIMES))

    np.testing.assert_allclose(hessian(infected), hessian(logistic), rtol=1e-5, atol=1e-7)


def test_forward_mode_gives_sensitivities_and_nan_on_failure():
    found = jax.vmap(jax.jacfwd(partial(infected, forward_mode=True)))(np.array([0.5, -1.0]))
    np.testing.assert_allclose(found[0], jax.jacfwd(logistic)(0.5, TIMES), rtol=1e-5, atol=1e-12)
    assert np.isnan(found[1]).all()


def test_a_state_that_is_zero_has_its_whole_derivative():
    def at_start(number):
        return solve(SIS, {"beta": 0.5, "initial_I": number}, [0.0, 1.0], population=1000).states["I"]

    np.testing.assert_allclose(jax.jacrev(at_start)(0.0), np.exp([0.0, 0.3]), rtol=1e-6)


def test_repeated_calls_do_not_compile(caplog):
    gradient = jax.grad(lambda beta: infected(beta)[-1])
    infected(0.5), gradient(0.5)
    with jax.log_compiles():
        solve(SIS, {"beta": "0.4"}, list(TIMES + 1), population=50)
        solve(SIS, {"population": np.float32(70), "beta": 1}, np.arange(5))
        gradient(0.7)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0.0)
        assert "Compiling" in caplog.text


def test_invalid_traced_values_give_nan():
    valid = example("carrier_vaccination") | {"population": 1e4}
    faults = [{"nu": -0.1}, {"d": 0.0}, {"gamma": 1e-4}, {"a": np.inf}, {"A": np.nan}, {"population": 2e4}]
    rows = [(valid | fault, TIMES) for fault in [{}, *faults]]
    rows += [(valid, times) for times in (TIMES - 1, TIMES[::-1], TIMES + np.nan, TIMES + np.inf)]
    batch = jax.tree.map(lambda *values: np.stack(values), *rows)
    solution = jax.vmap(partial(solve, "carrier_vaccination"))(*batch)
    assert solution.solved.tolist() == [True] + [False] * (len(rows) - 1)
    for values in (solution.incidence, *solution.states.values()):
        assert np.isfinite(values[0]).all()
        assert np.isnan(values[1:]).all()


def test_a_failure_has_a_nan_gradient_unless_it_is_masked():
    def total(scale, masked):
        solution = jax.vmap(lambda b: solve(SIS, {"beta": scale * b}, TIMES, population=1000))(betas)
        keep = solution.solved | ~masked
        return jnp.log(jnp.where(keep, solution.states["I"][:, 2], 1.0)).sum()

    # The second is out of bounds, and the third is too stiff for the explicit method.
    betas, gradient = np.array([0.5, -1.0, 1e7]), jax.jit(jax.grad(total))
    assert np.isnan(gradient(1.0, False))
    expected = jax.grad(lambda scale: jnp.log(logistic(0.5 * scale, TIMES[2])))(1.0)
    assert float(gradient(1.0, True)) == pytest.approx(float(expected), rel=1e-6)


def test_a_state_that_goes_negative_is_a_failure():
    model = epifit.Model(
        name="overdrawn",
        states={"S": "susceptible", "I": "infected"},
        parameters={"beta": 1.0},
        flows=[{"from": "S", "to": "I", "rate": "beta * (S + 10)", "new_infection": True}],
    )
    assert [bool(solve(model, {}, [day], population=100).solved) for day in (1, 5)] == [True, False]


@pytest.mark.slow
def test_the_implicit_method_solves_a_stiff_model_with_its_gradient():
    times = np.array([1e-3, 60.0])
    assert np.isnan(infected(1e4, times)).all()
    found = jax.value_and_grad(lambda beta: infected(beta, times, method="implicit").sum())(1e4)
    np.testing.assert_allclose(found, jax.value_and_grad(lambda b: logistic(b, times).sum())(1e4), rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": "sirr"}, "Did you mean 'sir'"),
        ({"parameters": [2, 4]}, "Give the parameters by name"),
        ({"parameters": {"r0": 2, **KNOWN}}, "Did you mean 'R0'"),
        ({"parameters": KNOWN}, r"No value for beta \(or R0\)"),
        ({"parameters": {"R0": 2, "gamma": 0.2}}, "The population is missing"),
        ({"population": 10}, "The population is both"),
        ({"parameters": {"R0": 2, "beta": 1, **KNOWN}}, "R0.* beta"),
        ({"parameters": {"R0": -2, **KNOWN}}, "R0.* at least 0"),
        ({"parameters": {"R0": np.nan, **KNOWN}}, "R0"),
        ({"parameters": {"R0": None, **KNOWN}}, "R0"),
        ({"parameters": {"R0": "1 to 3", **KNOWN}}, "is a prior"),
        ({"parameters": {"R0": np.ones(3), **KNOWN}}, "use jax.vmap"),
        ({"parameters": {"R0": 2, "initial_I": 2e4, **KNOWN}}, "initial_. is -"),
        ({"parameters": {"R0": 2, "initial_S": 50, **KNOWN}}, "add up to 51 people"),
        (
            {"parameters": {"R0": 2, "initial_R": 5, "initial_immune": 0.1, **KNOWN}},
            "depends on initial_immune",
        ),
        ({"times": 10}, r"times has the shape \(\)"),
        ({"times": []}, r"times has the shape \(0,\)"),
        ({"times": [1, [2, 3]]}, "times is not an array"),
        ({"times": [-1, 2]}, r"times\[0\] is -1"),
        ({"times": [1, 5, 3]}, r"times\[2\] is 3"),
        ({"times": [1, np.nan]}, r"times\[1\] is nan"),
        ({"times": np.array(["2024-01-01"], "datetime64[D]")}, "times has the type datetime64"),
        ({"times": np.array([3], "timedelta64[h]")}, "times has the type timedelta64"),
        ({"method": "implict"}, "Did you mean 'implicit'"),
        ({"rtol": 0}, "rtol is 0"),
        ({"atol": "small"}, "atol is 'small'"),
        ({"max_steps": 2.5}, "max_steps is 2.5. Give a whole number"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        solve(**{"model": "sir", "parameters": {"R0": 2, **KNOWN}, "times": TIMES} | changes)


def test_concrete_values_are_checked_beside_traced_ones():
    with pytest.raises(InputError, match=r"initial_. is -"):
        jax.jit(lambda R0: solve("sir", {"R0": R0, "initial_I": 2e4, **KNOWN}, TIMES))(2.0)


def test_a_pytensor_variable_is_refused_with_the_remedy():
    import pytensor.tensor as pt

    with pytest.raises(InputError, match=r"pytensor\.wrap_jax"):
        solve("sir", {"R0": pt.scalar(), **KNOWN}, TIMES)


FIRST_USED_IN_A_TRACE = """
import sys, epifit, jax, numpy

def attack_rate(R0):
    return epifit.solve("sir", {"R0": R0, "gamma": 0.25}, [900], population=1e9).incidence[0] / 1e9

value, gradient = jax.jit(jax.vmap(jax.value_and_grad(attack_rate)))(numpy.array([2.0]))
print(value[0], gradient[0], value.dtype, "pymc" in sys.modules or "pytensor" in sys.modules)
"""


@pytest.mark.parametrize(
    ("imports", "dtype"),
    [("", "float32"), pytest.param("from epifit import solve", "float64", marks=pytest.mark.slow)],
)
def test_a_new_process_computes_in_float64_and_does_not_import_pymc(imports, dtype):
    done = subprocess.run(
        [sys.executable, "-c", imports + FIRST_USED_IN_A_TRACE], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    value, gradient, *rest = done.stdout.split()
    # The final size z solves z = 1 - exp(-R0 z). One case in 1e9 people is beyond float32 arithmetic.
    z = 0.7968121300200202
    assert (float(value), float(gradient)) == pytest.approx((z, z * (1 - z) / (1 - 2 * (1 - z))), rel=2e-7)
    assert rest == [dtype, "False"]
    assert ("rounded to float32" in done.stderr) == (dtype == "float32")


@pytest.mark.slow
def test_the_workflow_reproduces_the_stan_case_study_in_pymc():
    R0 = runpy.run_path(str(BUNDLED / "workflows" / "differentiable_solver.py"))["R0"]
    # Three Monte Carlo errors, if 300 of the 1,000 draws are effective.
    assert (R0.mean(), R0.std()) == pytest.approx((3.22, 0.28), abs=0.05)
