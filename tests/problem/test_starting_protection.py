import numpy as np
import pandas as pd
import pytest

import epifit
from epifit.inference.prior_draws import prior_draws

CLOSED = {
    "sir": {"beta": 0.5, "gamma": 0.2},
    "seir": {"beta": 0.5, "gamma": 0.2, "sigma": 0.3},
    "siwr": {"beta_I": 0.3, "beta_W": 0.2, "gamma": 0.2, "xi": 0.1},
}


def notes_of(problem):
    return [note for note in problem.assumptions if "start protected" in note]


def test_vaccination_in_a_closed_population_begins_with_the_run():
    path = epifit.simulate("sir", CLOSED["sir"] | {"phi": 0.01}, population=1e5, days=200, period=200)
    assert path["infections"].sum() == pytest.approx(36_751.77, abs=0.01)
    assert len(path.attrs["notes"]) == 1


@pytest.mark.parametrize("model", CLOSED)
@pytest.mark.parametrize("rate", [{"set": {"phi": 0.01}}, {"priors": {"phi": "0.001 to 0.1"}}])
def test_no_closed_model_starts_anyone_immune_in_a_fit(make_problem, model, rate):
    problem = make_problem(model=model, **rate)
    assert np.all((problem.known | prior_draws(problem, 20, np.random.default_rng(0)))["initial_R"] == 0)
    assert notes_of(problem) == []


def test_a_coverage_that_the_user_gives_is_still_the_starting_one(make_problem):
    problem = make_problem(set={"coverage": 0.6, "initial_I": 0})
    assert problem.constants["initial_R"] == pytest.approx(60_000)
    assert notes_of(problem) == []


@pytest.mark.parametrize(
    ("model", "values", "state"),
    [
        ("sir", {"phi": 0.03, "omega": 0.01}, "R"),
        ("seir", {"phi": 0.003, "mu": 0.001}, "R"),
        ("siwr", {"phi": 0.03, "omega": 0.01}, "R"),
        ("density_sir", {"c": 0.003, "r": 0.001}, "z"),
        ("saturated_sirv", {"v": 0.003, "d": 0.001}, "V"),
        ("carrier_vaccination", {"phi": 0.003, "d": 0.001}, "V"),
    ],
)
def test_a_fit_says_how_many_start_protected_and_its_remedy_works(make_problem, model, values, state):
    # A small known seed, so that the figure does not depend on the centre of its prior.
    values = values | {"initial_prevalence": 1e-9}
    (note,) = notes_of(make_problem(model=model, set=values))
    assert "about 75,000 people (75.0% of the population) start protected." in note
    assert note.endswith(f"set initial_{state} = 0.")
    problem = make_problem(model=model, set=values | {f"initial_{state}": 0})
    susceptible = problem.structure.initials[0]
    draws = problem.known | prior_draws(problem, 5, np.random.default_rng(0))
    assert draws[susceptible] == pytest.approx(1e5)
    assert notes_of(problem) == []


def test_a_simulation_says_so_too():
    path = epifit.simulate("sir", CLOSED["sir"] | {"phi": 0.03, "omega": 0.01}, population=1e5, days=1)
    assert path["R"][0] == pytest.approx(75_000, abs=1)
    assert "about 75,000 people" in path.attrs["notes"][1]


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        ("0.01 to 0.09", "about 75,000 people (75.0% of the population) start protected at the centres"),
        ("HalfNormal(0.1)", "a fitted number of people start protected (see initial_R in the results)"),
    ],
)
def test_with_a_prior_on_the_rate_the_figure_is_not_given_as_known(make_problem, prior, words):
    (note,) = notes_of(make_problem(set={"omega": 0.01}, priors={"phi": prior}))
    assert words in note


def test_the_figure_is_summed_over_regions(make_problem, table):
    data = pd.concat([table([1, 2, 3], place=name) for name in "ab"])
    keys = {"data": data, "regions": {"column": "place"}, "population": {"a": 1e4, "b": 3e4}}
    (note,) = notes_of(make_problem(set={"phi": 0.03, "omega": 0.01}, **keys))
    assert "about 30,000 people (75.0%" in note
