"""Solutions and likelihoods with age groups and coupled regions, against the textbook's equations."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import epifit
from epifit.dynamics.age_field import field_of
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.strata import ArrayEquations
from epifit.dynamics.vector_field import IMPORTS, Change, all_infections, from_elsewhere
from epifit.errors import InputError
from epifit.inference.likelihood.draws import likelihood_of, solve_draws
from epifit.inference.prior_draws import prior_draws
from epifit.models import Model, builtin_names, load_structure
from epifit.problem.data import data_of
from epifit.problem.shape import shape_of
from tests.support.strata import YEAR, problem_of, random_groups, textbook_seir
from tests.support.strata_fits import ages_table

WEEKS = 16
TIMES = 7.0 * np.arange(WEEKS + 1)
KNOWN = {"beta": 0.6, "sigma": 0.5, "gamma": 0.25, "initial_E": 20, "initial_I": 10}
KNOWN |= {"reporting_fraction": 0.4, "dispersion": 7}
TIGHT = {"rtol": 1e-9}


def start_of(populations, groups):
    totals = np.array([[people - 30, 20, 10, 0] for people in populations], float).T
    return totals[:, :, None] * np.array(groups.shares)


def solved(problem, groups=1):
    values = prior_draws(problem, 1, np.random.default_rng(0))
    solution = jax.tree.map(lambda part: part[0], solve_draws(problem, values, batch_size=1))
    assert solution.solved.all()
    return solution, solution.states.reshape(len(solution.states), -1, 4, groups).transpose(1, 2, 0, 3)


@pytest.mark.parametrize("count", [pytest.param(2, marks=pytest.mark.slow), 16])
def test_ages_and_coupled_regions_follow_the_textbook(count):
    mu, populations = 1 / (9 * YEAR), [1e5, 3e4, 2e6]
    groups, weights = random_groups(count, death_rate=mu), np.array([[0, 1, 3], [0.2, 0, 0], [0.5, 2, 0]])
    structure = load_structure("seir").by_age(
        groups, {"infectious_period": {groups.names[0]: "8 days"}}, {"transmission": {groups.names[-1]: 0.5}}
    )
    known = KNOWN | {"mu": mu, "coupling": 0.05}
    problem = problem_of(
        structure, np.ones((3, WEEKS)), populations, coupling=weights, set=known, solver=TIGHT
    )
    solution, states = solved(problem, count)
    beta, gamma = np.append(np.full(count - 1, 0.6), 0.3), np.append(1 / 8, np.full(count - 1, 0.25))
    rest = {"mu": mu, "ageing": 1 / (YEAR * np.diff(groups.edges)), "coupling": 0.05 * weights}
    expected = textbook_seir(start_of(populations, groups), TIMES, groups.contacts, beta, 0.5, gamma, **rest)
    np.testing.assert_allclose(states, expected[:, :4], rtol=1e-6)
    np.testing.assert_allclose(solution.expected[0], 0.4 * np.diff(expected[:, 4].sum(axis=2).T), rtol=1e-6)


@pytest.mark.slow
def test_counts_by_age_have_the_likelihood_and_gradient_of_their_bands():
    groups, rng = random_groups(5), np.random.default_rng(1)
    young, old = f"0-{groups.edges[2] - 1:g}", f"{groups.edges[2]:g}+"
    bands = {f"data[{band}]": rng.integers(0, 900, (1, WEEKS)) for band in (young, old)}
    structure = load_structure("seir").by_age(groups)
    series = bands | {"doses": np.full((1, WEEKS), 700)}
    known = {name: value for name, value in KNOWN.items() if name != "beta"}
    study = {"set": known, "priors": {"beta": "0.1 to 1"}, "doses": "unread", "solver": TIGHT}
    problem = problem_of(structure, sum(bands.values()), [1e5], series=series, **study)
    assert [(one.name, one.fitted) for one in problem.streams] == [
        ("cases", False),
        (f"cases[{young}]", True),
        (f"cases[{old}]", True),
    ]

    def textbook(beta):
        doses = 100 * np.array(groups.shares)
        path = textbook_seir(start_of([1e5], groups), TIMES, groups.contacts, beta, 0.5, 0.25, doses=doses)
        means = 0.4 * np.add.reduceat(np.diff(path[:, 4, 0], axis=0), [0, 2], axis=1).T
        return stats.nbinom.logpmf(np.concatenate(list(bands.values())), 7, 7 / (7 + means)).sum()

    shape = shape_of(problem)
    log_prob = jax.value_and_grad(
        lambda beta: likelihood_of(shape).log_prob({"beta": beta}, data_of(problem, shape))
    )
    value, slope = jax.jit(log_prob)(0.6)
    assert value == pytest.approx(textbook(0.6), rel=1e-7)
    assert slope == pytest.approx((textbook(0.60001) - textbook(0.59999)) / 2e-5, rel=1e-4)


@pytest.mark.slow
def test_an_equilibrium_start_with_ages_is_the_textbook_fixed_point():
    mu = 1 / (60 * YEAR)
    groups = random_groups(16, death_rate=mu)
    known = {"beta": 1.5, "sigma": 0.5, "gamma": 0.25, "mu": mu, "reporting_fraction": 1, "dispersion": 5}
    structure = load_structure("seir").by_age(groups)
    problem = problem_of(structure, np.ones((1, 2)), [1e6], set=known, equilibrium_start=True)
    contacts, sizes = np.array(groups.contacts), 1e6 * np.array(groups.shares)
    contacts, ageing = (
        contacts / np.abs(np.linalg.eigvals(contacts)).max(),
        1 / (YEAR * np.diff(groups.edges)),
    )

    def at_rest(force):
        found, arriving = [], np.array([mu * 1e6, 0, 0])
        for own, rate in zip(force, ageing, strict=True):
            s = arriving[0] / (own + mu + rate)
            e = (arriving[1] + own * s) / (0.5 + mu + rate)
            found.append([s, e, (arriving[2] + 0.5 * e) / (0.25 + mu + rate)])
            arriving = rate * np.array(found[-1])
        return np.transpose(found)

    force = optimize.fixed_point(
        lambda x: 1.5 * contacts @ (at_rest(x)[2] / sizes), np.ones(16), method="iteration", xtol=1e-12
    )
    np.testing.assert_allclose(solved(problem, 16)[1][0, :3, 0], at_rest(force), rtol=1e-7)


@pytest.mark.parametrize("name", builtin_names())
def test_uniform_mixing_gives_the_derivatives_of_the_model_without_ages(name):
    """Whatever the groups hold, their totals change as the model's own states do."""
    model, rng = load_structure(name), np.random.default_rng(2)
    structure = model.by_age(random_groups(3, uniform=True))
    values = {own: rng.uniform(0.1, 0.9) for own in (*structure.variables, *structure.states)}

    def totals(by_state):
        return [
            sum(x for own, x in by_state.items() if own.partition("[")[0] == state) for state in model.states
        ]

    changes = dict(zip(structure.states, structure.balance(structure.rates(values)), strict=True))
    whole = values | dict(
        zip(model.states, totals({own: values[own] for own in structure.states}), strict=True)
    )
    np.testing.assert_allclose(totals(changes), model.balance(model.rates(whole)), rtol=1e-11)


@pytest.mark.parametrize("name", ["carrier_vaccination", "density_sir", "siwr"])
def test_the_arrays_and_the_list_of_reactions_agree(name):
    """With doses for one group and for all, imports, a force from elsewhere, and parameters that differ."""
    groups, rng = random_groups(3), np.random.default_rng(3)
    model = load_structure(name)
    factors = {"transmission": {groups.names[0]: 2}, model.file.vaccination_rate: {groups.names[1]: 0}}
    structure = model.by_age(
        groups, {}, factors | ({"r": {groups.names[1]: 3}} if "r" in model.variables else {})
    )
    changes = (*from_elsewhere(structure), Change("doses"), Change("doses", index=1))
    field = field_of(
        structure, {**structure.variables, "imports": IMPORTS}, changes, (all_infections(structure),)
    )
    process, values = JumpProcess(field), {own: rng.uniform(0.1, 0.9) for own in field.variables}
    y, levels = rng.uniform(1, 2, process.size), rng.uniform(0.1, 0.5, len(changes))
    listed = np.zeros(process.size)
    for reaction in process.reactions(values, list(y), list(levels), np):
        for index, change in reaction.changes.items():
            listed[index] += change * reaction.rate
    columns = list(levels.reshape(-1, 1, 1))

    @jax.jit
    def arrays(states):
        return ArrayEquations(field).derivatives(field.parameters_at(values, columns), columns, states)

    derivatives, counted = arrays(np.array([list(process.states(list(y)).values())]))
    np.testing.assert_allclose(derivatives[0], list(process.states(list(listed)).values()), rtol=1e-9)
    assert counted[0, 0] == pytest.approx(listed[-1], rel=1e-12)


def test_the_code_of_a_solve_does_not_grow_with_the_strata():
    def operations(count, regions):
        structure = load_structure("seir").by_age(random_groups(count))
        field = field_of(
            structure, {**structure.variables, "imports": IMPORTS}, (), (all_infections(structure),)
        )
        equations, values = (
            ArrayEquations(field, np.ones((regions, regions))),
            dict.fromkeys(field.variables, 0.1),
        )
        traced = jax.make_jaxpr(lambda y: equations.derivatives(values | {"coupling": 0.1}, [], y))
        return len(traced(np.ones((regions, 4 * count))).eqns)

    assert operations(2, 2) == operations(16, 20)


def test_a_band_whose_start_differs_changes_only_its_own_groups():
    groups = random_groups(3)
    structure = load_structure("sir").by_age(groups, {"initial_immune": {groups.names[2]: 0.5}})
    known = problem_of(structure, np.ones((1, 3)), [1000], set={"initial_I": 0}).constants
    immune = [known[f"initial_{name}"] for name in structure.ages.names("R")]
    assert immune == pytest.approx([0, 0, 500 * groups.shares[2]])
    assert known["initial_R"] + known["initial_S"] == pytest.approx(1000)
    with pytest.raises(InputError, match="initial_R follows from what is given by age"):
        problem_of(structure, np.ones((1, 3)), [1000], set={"initial_R": 3})


@pytest.mark.parametrize(
    ("name", "values", "factors", "message"),
    [
        ("sir", {"R0": {"0+": 2}}, {}, "Give each band's factor on it under ages.scale"),
        ("sir", {"coverage": {"0+": 0.5}}, {}, "one common phi"),
        ("sir", {}, {"gama": {"0+": 2}}, "Did you mean 'gamma'"),
        ("sir", {}, {"gamma": 2}, "give gamma by band"),
        ("sir", {}, {"gamma": {"0-100": 2}}, "does not begin and end where the age groups do"),
        ("sir", {}, {"gamma": {"0+": -2}}, "must be finite and at least 0"),
        ("sir", {}, {"transmission": {"0+": 2}, "beta": {"0+": 2}}, "given twice"),
        ("siwr", {}, {"xi": {"0+": 2}}, "all groups share that flow"),
    ],
)
def test_a_difference_by_age_that_cannot_hold_is_refused(name, values, factors, message):
    with pytest.raises(InputError, match=message):
        load_structure(name).by_age(random_groups(3), values, factors)


def test_a_move_that_is_written_as_a_death_and_a_birth_is_refused():
    flows = [
        {"from": "S", "to": "I", "rate": "b * S * I", "new_infection": True},
        {"from": "I", "rate": "g * I"},
        {"to": "R", "rate": "g * I"},
    ]
    states = {"S": "susceptible", "I": "infected", "R": "recovered"}
    with pytest.raises(InputError, match="would lose their age"):
        Model(states=states, parameters={"b": 1, "g": 1}, flows=flows).structure.by_age(random_groups(2))


def test_noise_with_many_groups_and_a_strength_without_coupling_are_refused():
    with pytest.raises(InputError, match="Merge them"):
        problem_of(load_structure("seir").by_age(random_groups(16)), np.ones((1, 3)), [1e4], noise=True)
    with pytest.raises(InputError, match="no regions are coupled"):
        problem_of(load_structure("seir"), np.ones((2, 3)), [1e4, 1e4], set={"coupling": 0.1})


def test_the_doses_for_infants_are_their_births_and_do_not_include_ageing():
    draws = {"R0": np.linspace(4, 6, 50), "latent_period": 8, "infectious_period": 5, "vaccine_efficacy": 1}
    draws |= {"life_expectancy": 70 * YEAR, "population": 7e6}
    least = epifit.analyze("seir_childhood", pd.DataFrame(draws), ages=ages_table()).least_rate(0.5)
    assert least.doses_per_year == pytest.approx(least.rate * 7e6 / 70, rel=1e-6)
