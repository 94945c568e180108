"""Whether each published condition implies its claim: by eigenvalues, by counting, and by SciPy's solver."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

from epifit.analysis.equations.parameter_batch import ParameterBatch, evaluate_steps
from epifit.analysis.stability.published_conditions import evaluate_conditions
from epifit.analysis.stability.regimes import classify
from epifit.models import builtin_names, load_structure

# Each parameter is log-uniform between these powers of ten, and zero in a fifth of the sets if it may be.
RANGES = {
    "carrier_vaccination": "A -1 2, d -2 -1, nu -1 0.5, alpha -4 0 0, beta -3.5 -1, gamma -2.5 0, lam -6 -1, "
    "nu1 -3 0, a -5 -1 0, phi -2 0.5 0, omega -2 -1 0, s0 -1 0, sN -5 -2 0, s1 -1.5 0, L0 -1 1, LN -4 -1 0",
    "carrier_discharge": "A -1 1, a0 -2 1, b -2 0.5 0, lam -3 -0.5, gamma0 -2 0, alpha -3 0 0, mu -1 0.5, "
    "s -0.5 0.5, s1 -2 0.5, L0 0 2, L1 -2 0 0, Q0 -1 1, l -2 0 0, delta0 -1 1",
    "carrier_ecology": "A 0 2, beta -4 -1, lam -5 -2, nu -2 0, alpha -3 -0.5 0, d -2 -1, s -1 0, s0 -1 0, "
    "L 0 2, s1 -3 -1, s2 -5 -1 0, control -1 0.5 0, r -1 0, r0 -1 0, K 0 1, r1 -4 -2, r2 -5 -3 0",
    "saturated_sirv": "a -1 1, mu -1 1 0, lam -2 1, rho 0 0.5, alpha1 -3 1 0, alpha2 -3 1 0, m -1 0.5, "
    "beta -2 0.5 0, d -1.5 0, v -2 0.5 0, omega -2 0 0",
    "density_sir": "r -1.5 -0.5, b -1 1, c -2 0 0, omega -2 -1 0, nu -2 0, alpha -2 0.3 0, f0 -2.5 -0.5, "
    "f1 -5 -3",
}
# A slow leak and a high vaccination rate: three endemic states with carriers, of which two are stable.
THREE_STATES = {"A": 11, "d": 0.014, "nu": 0.16, "alpha": 0, "beta": 0.0043, "gamma": 0.00018, "a": 0}
THREE_STATES |= {
    "phi": 1.5,
    "omega": 0,
    "lam": 2e-7,
    "nu1": 3e-8,
    "s0": 1,
    "s1": 0.5,
    "L0": 1,
    "sN": 0,
    "LN": 0,
}
BACKWARD = THREE_STATES | {"A": 20, "d": 0.02, "nu": 1, "alpha": 0.01, "beta": 0.004, "gamma": 0.0006}
BACKWARD |= {"a": 1e-4, "phi": 0.3, "s1": 2}
ECOLOGY = {"A": 500, "d": 0.02, "alpha": 0.03, "beta": 5e-6, "lam": 1e-6, "nu": 0.05, "s": 0.25, "s0": 0.99}
ECOLOGY |= {"L": 25000, "s1": 0.002, "s2": 1e-8, "r": 0.3, "r0": 0.99, "K": 1000, "r1": 0.002, "r2": 2.5e-5}
ECOLOGY |= {"control": 0}


def random_parameters(name, size):
    rng, values = np.random.default_rng(3), {}
    for entry in RANGES[name].split(", "):
        key, low, high, *zero = entry.split()
        values[key] = 10 ** rng.uniform(float(low), float(high), size)
        if zero:
            values[key] *= rng.random(size) > (0.7 if key in ("omega", "control") else 0.2)
    if name == "carrier_vaccination":
        values["gamma"], values["nu1"] = values["gamma"] * values["beta"], values["nu1"] * values["lam"]
    return values


def study(name, parameters):
    model = load_structure(name)
    size = max(np.size(value) for value in parameters.values())
    values = {key: np.broadcast_to(np.asarray(value, dtype=float), size) for key, value in parameters.items()}
    system = ParameterBatch(
        model, values | dict.fromkeys(("population", *model.initials), 1.0), size, model.reduction
    )
    with np.errstate(all="ignore"):
        classification = classify(system)
    found = classification.equilibria
    return SimpleNamespace(
        name=name,
        model=model,
        system=system,
        found=found,
        regime=classification.regime,
        interior=found.endemic & (found.with_carriers | (not model.carriers)),
        count=lambda where: found.count(where, size),
        holds={k.removeprefix("condition_"): v for k, v in evaluate_conditions(system, found).items()},
    )


@cache
def random_study(name, size):
    return study(name, random_parameters(name, size))


@cache
def compiled(name):
    model = load_structure(name)
    symbols = {key: sympy.Dummy() for key in (*model.states, *model.parameters)}
    change = model.balance([flow.rate.symbolic(symbols) for flow in model.flows])
    return sympy.lambdify(list(symbols.values()), change)


def end_of_run(sets, row, start=None, days=1e7):
    """Where SciPy takes a random start. In logarithms, so that a deep trough is not rounded to extinction."""
    parameters = {key: sets.system[key][row] for key in sets.model.parameters}
    if start is None:
        typical = sets.found.states[sets.found.draw == row].max(axis=0, initial=1e-2)
        start = typical * 10 ** np.random.default_rng(row).uniform(-2, 0.5, len(typical))

    def change(_, logarithms):
        states = np.exp(np.clip(logarithms, -150, 150))
        return compiled(sets.name)(*states, *parameters.values()) / states

    def exploded_or_emptied(_, logarithms):
        return abs(logarithms.max()) - 25

    exploded_or_emptied.terminal = True
    run = solve_ivp(
        change, (0, days), np.log(start), "LSODA", rtol=1e-7, atol=1e-7, events=exploded_or_emptied
    )
    assert run.success
    return SimpleNamespace(**parameters, **dict(zip(sets.model.states, np.exp(run.y[:, -1]), strict=True)))


def stable(sets):
    return (sets.count(sets.interior & sets.found.stable) == sets.count(sets.interior)) & exists(sets)


def exists(sets):
    return sets.count(sets.interior) > 0


def unique(sets):
    return sets.count(sets.interior) == 1


def unique_and_stable(sets):
    return unique(sets) & stable(sets)


def clear(sets):
    return sets.count(~sets.found.endemic & ~sets.found.with_carriers & sets.found.stable) == 1


def invaded(sets):
    return sets.count(~sets.found.endemic & ~sets.found.with_carriers & (sets.found.leading.real > 0)) == 1


def eliminated(sets):
    return sets.regime == "elimination"


def one_without_carriers(sets):
    return sets.count(sets.found.endemic & ~sets.found.with_carriers) == 1


# The part of each claim that equilibria and eigenvalues decide.
LOCAL = {
    "carrier_vaccination": {
        "disease_free_stable": clear,
        "carrier_free_unique": one_without_carriers,
        "endemic_unique": unique,
        "lyapunov_local_corrected": stable,
    },
    "carrier_discharge": {
        "disease_free_unstable": invaded,
        "endemic_unique": unique,
        "gershgorin": stable,
        "lyapunov_global": unique_and_stable,
    },
    "carrier_ecology": {
        "disease_free_unstable": invaded,
        "endemic_unique": unique,
        "lyapunov_local": stable,
        "lyapunov_global": unique_and_stable,
    },
    "saturated_sirv": {"disease_free_stable": eliminated, "endemic_stable": unique_and_stable},
    "density_sir": {
        "lyapunov_extinction": lambda sets: sets.regime == "host_extinction",
        "disease_free_stable": clear,
        "routh_hurwitz": stable,
    },
}


def settles(sets, row, start=None):
    """Whether the run ends at the draw's one stable equilibrium."""
    (target,) = sets.found.states[(sets.found.draw == row) & sets.found.stable]
    end = end_of_run(sets, row, start)
    return np.allclose([getattr(end, name) for name in sets.model.states], target, rtol=1e-4, atol=1e-9)


def below(*pairs):
    return all(value <= bound * (1 + 1e-5) + 1e-9 for value, bound in pairs)


def in_vaccination_region(sets, row):
    e = end_of_run(sets, row)
    most = e.A / e.d
    carriers = (e.L0 + e.LN * most) * (e.s0 + e.sN * most - e.s1) / e.s0
    return below((e.X + e.Y + e.V, most), (e.V, e.phi * most / (e.phi + e.d)), (e.C, carriers))


def in_discharge_region(sets, row):
    e = end_of_run(sets, row)
    most = e.A / e.mu
    discharge = (e.Q0 + e.l * most) / e.delta0
    carriers = (e.L0 + e.L1 * discharge) * (1 - e.s1 / e.s)
    return below((e.X1 + e.X2 + e.R, most), (e.R, e.gamma0 * most / e.mu), (e.E, discharge), (e.K, carriers))


def on_plane(sets, row):
    e = end_of_run(sets, row)
    return np.isclose(e.S + e.I + e.R + e.V, (e.a + e.mu) / e.d, rtol=1e-5)


def emptied(sets, row):
    e = end_of_run(sets, row)
    return e.x + e.y + e.z < 1e-9


def settles_from_inside(sets, row):
    """From a start with N and B below the disease-free state's, which are the region's bounds."""
    people, _, _, biomass = sets.found.states[sets.found.draw == row][0]
    carriers = sets.found.states[sets.found.draw == row][:, 2].max()
    return settles(
        sets, row, np.random.default_rng(row).random(4) * [people / 2, people / 2, carriers, biomass]
    )


# The claims about every solution.
GLOBAL = {
    "carrier_vaccination": {"region_of_attraction": in_vaccination_region},
    "carrier_discharge": {"region_of_attraction": in_discharge_region, "lyapunov_global": settles},
    "carrier_ecology": {"lyapunov_global": settles_from_inside},
    "saturated_sirv": {
        "region_of_attraction": on_plane,
        "disease_free_stable": settles,
        "endemic_stable": settles,
        "dulac": settles,
    },
    "density_sir": {"lyapunov_extinction": emptied},
}
SIRV = {
    "alpha1": 3.1,
    "alpha2": 4.7,
    "d": 2.29,
    "beta": 1.5,
    "mu": 2,
    "rho": 1,
    "a": 3.1,
    "m": 0.19,
    "omega": 0,
}
COUNTEREXAMPLES = {
    "carrier_vaccination": {
        "dies_out": (BACKWARD, lambda sets: sets.regime[0] == "bistable"),
        "lyapunov_local": (THREE_STATES, lambda sets: (sets.found.leading[sets.interior].real > 0).any()),
        "lyapunov_global": (THREE_STATES, lambda sets: sets.count(sets.interior & sets.found.stable) == 2),
    },
    "carrier_ecology": {
        "region_of_attraction": (ECOLOGY, lambda sets: end_of_run(sets, 0, [14000, 7000, 5e4, 1e5]).C > 1e10),
    },
    "saturated_sirv": {"routh_hurwitz": (SIRV | {"lam": 9, "v": 20}, eliminated)},
    "density_sir": {
        "endemic_exists": (
            {"r": 0.05, "b": 5, "c": 0, "omega": 0, "nu": 0.05, "alpha": 1, "f0": 0.02, "f1": 1e-6},
            lambda sets: ~exists(sets) & emptied(sets, 0),
        ),
    },
}


def pairs(table):
    return [(name, condition) for name, conditions in table.items() for condition in conditions]


def test_every_condition_is_tested_and_exactly_the_refuted_have_a_counterexample():
    declared = {
        (name, key.removeprefix("condition_")): bool(condition.refuted)
        for name in builtin_names()
        for key, condition in load_structure(name).conditions.items()
    }
    upheld = dict.fromkeys(pairs(LOCAL) + pairs(GLOBAL), False)
    assert declared == upheld | dict.fromkeys(pairs(COUNTEREXAMPLES), True)


@pytest.mark.parametrize("size", [4000, pytest.param(100_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "condition"), pairs(LOCAL))
def test_equilibria_and_eigenvalues_confirm_the_claim(name, condition, size):
    sets = random_study(name, size)
    holds = sets.holds[condition]
    assert 20 <= holds.sum() <= size - 20
    assert LOCAL[name][condition](sets)[holds].all()


@pytest.mark.parametrize("runs", [8, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("name", "condition"), pairs(GLOBAL))
def test_long_runs_confirm_the_claim(name, condition, runs):
    sets = random_study(name, 4000)
    rows = np.flatnonzero(sets.holds[condition])[:runs]
    assert len(rows) == runs
    assert [row for row in rows if not GLOBAL[name][condition](sets, row)] == []


@pytest.mark.parametrize(("name", "condition"), pairs(COUNTEREXAMPLES))
def test_a_refuted_condition_holds_where_its_claim_fails(name, condition):
    parameters, fails = COUNTEREXAMPLES[name][condition]
    sets = study(name, parameters)
    assert sets.holds[condition][0]
    assert fails(sets)


def test_the_corrected_theorem_does_not_apply_where_the_printed_one_is_wrong():
    assert not study("carrier_vaccination", THREE_STATES).holds["lyapunov_local_corrected"][0]


def test_scipy_reaches_both_stable_states_of_the_counterexample():
    sets = study("carrier_vaccination", THREE_STATES)
    low, high = sets.found.states[sets.interior & sets.found.stable][:, 1]
    assert pytest.approx(low, rel=1e-4) == end_of_run(sets, 0, [7, 0.1, 780, 0.1]).Y
    assert pytest.approx(high, rel=1e-4) == end_of_run(sets, 0, [400, 380, 1, 0.1]).Y


def test_a_stable_state_may_fail_a_sufficient_condition():
    sets = study("carrier_ecology", ECOLOGY)
    assert stable(sets)[0]
    assert not sets.holds["lyapunov_local"][0]


def at_interior(sets, condition):
    """A condition's values at each interior equilibrium, with the rows and the Jacobians there."""
    found = sets.found.take(sets.interior)
    part = sets.system.take(found.draw)
    values = dict(part.values) | dict(zip(sets.model.states, found.states.T, strict=True))
    with np.errstate(all="ignore"):
        values = evaluate_steps(list(sets.model.conditions[f"condition_{condition}"].steps), values)
    return values, found.draw, part.linearise(found.states).jacobian


def test_gershgorin_is_column_dominance_of_the_jacobian():
    sets = random_study("carrier_discharge", 4000)
    _, rows, jacobian = at_interior(sets, "gershgorin")
    # The paper has N in place of X1.
    change = np.eye(5)
    change[0, :3] = 1
    matrix = np.abs(change @ jacobian @ np.linalg.inv(change))
    dominant = (2 * np.einsum("nii->ni", matrix) > matrix.sum(axis=1)).all(axis=1)
    np.testing.assert_array_equal(sets.holds["gershgorin"][rows], dominant)


def test_routh_hurwitz_has_the_coefficients_of_the_characteristic_polynomial():
    values, _, jacobian = at_interior(random_study("density_sir", 4000), "routh_hurwitz")
    rows = np.flatnonzero(values["omega"] == 0)[:200]
    expected = [np.poly(matrix)[1:] for matrix in jacobian[rows]]
    np.testing.assert_allclose(
        np.stack([values[a][rows] for a in ("a1", "a2", "a3")], axis=1), expected, 1e-6
    )


def test_the_corrected_b1_is_the_jacobians_entry():
    values, _, jacobian = at_interior(random_study("carrier_vaccination", 4000), "lyapunov_local_corrected")
    np.testing.assert_allclose(values["b1"], jacobian[:, 1, 0] - jacobian[:, 1, 1], rtol=1e-6)


def test_a_condition_on_an_equilibrium_fails_where_there_is_none():
    sets = study("carrier_ecology", ECOLOGY | {"control": [3, 3], "alpha": 0})
    assert not exists(sets).any()
    assert sets.holds["lyapunov_local"].tolist() == [False, False]
