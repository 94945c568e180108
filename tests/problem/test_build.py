"""Studies that cannot be fitted are refused with their cause; regions and trends get sound defaults."""

import numpy as np
import pandas as pd
import pytest

from epifit.errors import InputError
from epifit.inference.prior_draws import prior_draws

CARRIERS = {"model": "carrier_vaccination"}
STEP = {"date": "2024-02-01"}


def refusals(table):
    weeks = np.arange(1.0, 13)
    survey = {"data": table([9], days=30), "of": "R / N", "likelihood": "binomial"}
    return {
        "both a value and a prior": {"set": {"R0": 2}, "priors": {"R0": "1 to 3"}},
        "is a prior": {"set": {"R0": "1 to 3"}},
        "is a value": {"priors": {"R0": 2}},
        "one decides the other": {"set": {"R0": 2, "beta": 1}},
        "not set with the parameters": {"set": {"population": 5}},
        "at most 100000": {"set": {"initial_I": 2e5}},
        "initial_S is -": {"set": {"initial_I": 6e4, "initial_R": 6e4}},
        "hold 50% of the population": {"set": {"initial_S": 5e4, "initial_I": 1}},
        "initial_immune has no effect": {"set": {"initial_immune": 0.5, "initial_R": 9}},
        "at most beta": CARRIERS | {"set": {"beta": 1e-6, "gamma": 2e-6}},
        "Put the prior on beta itself": CARRIERS | {"set": {"gamma": 2e-6}},
        "within a year": {"data": table(np.full(12, 2e4))},
        "after the data begin": {"start": "2024-01-09"},
        "cannot inform": {"equilibrium_start": True, "priors": {"initial_I": "1 to 9"}},
        "Did you mean 'infections'": {"observation": {"of": "infectons"}},
        "mixes flows with states": {"observation": {"of": ["I", "recovery"]}},
        "no flow with disease_death": {"observation": {"of": "deaths"}},
        "has no delay": {"observation": {"of": "I", "delay": 3}},
        "weekdays have no effect": {"observation": {"day_of_week": True}},
        "a survey needs all": {"streams": {"sero": survey}},
        "9 positive of 5 tested": {"streams": {"sero": survey | {"trials": table([5], days=30)}}},
        "The main stream": {"streams": {"cases": {"data": table(weeks)}}},
        "Only one of": {"streams": {"more": {"data": pd.DataFrame({"week": [1, 2], "cases": [1, 2]})}}},
        "outside the fit": {"steps": {"date": "2025-01-01"}},
        "phi, which is 0": {"steps": STEP | {"parameters": "phi"}},
        "reporting_fraction, which is 1": {
            "trend": {"parameters": "reporting_fraction"},
            "set": {"reporting_fraction": 1},
        },
        "exactly one of": {"steps": STEP | {"value": 1}},
        "Vary beta": {"steps": STEP | {"parameters": "R0"}, "set": {"beta": 1}},
        "initial_I, which no flow uses": {"steps": STEP | {"parameters": "initial_I"}},
        "trend_scale, which no flow uses": {"trend": True, "seasonal": {"parameters": "trend_scale"}},
        "not some of each": {"seasonal": True, "set": {"seasonal_amplitude": 0.2, "seasonal_cos": 0.1}},
        "different periods": {"seasonal": [{}, {"period": "100 days"}]},
        "wider spacing": {"trend": {"spacing": "1 hour"}},
        "no value of covariate_1 for 2023-12-": {"covariates": {"data": table(weeks), "lag": "1 week"}},
        "is constant": {"covariates": {"data": table(np.ones(12))}},
        "scale = 0.01": {"schedules": {"parameter": "coverage", "data": table(weeks)}},
        "has no vaccination": {"model": "carrier_ecology", "doses": table(weeks)},
        "are negative": {"doses": table(-weeks)},
        "doses have no value for 2024-01-08": {"doses": table([5, None, 5])},
    }


@pytest.mark.parametrize("message", refusals(lambda *_, **__: None))
def test_a_study_that_cannot_be_fitted_is_refused(make_problem, table, message):
    with pytest.raises(InputError, match=message):
        prior_draws(make_problem(**refusals(table)[message]), 10, np.random.default_rng(0))


@pytest.fixture
def regional(make_problem, table):
    def make(population=None, **regions):
        data = {"A": table([3, 5, 9]), "B": table([1, 2, 2, 4], "2024-01-08")}
        return make_problem(
            **CARRIERS, data=data, population=population or {"A": 1e4, "b": 2e4}, regions=regions
        )

    return make


def test_a_place_keeps_what_is_its_own_and_shares_what_belongs_to_the_disease(regional):
    problem = regional(pooled="carrier_force")
    kinds = {
        kind: {name for name, own in problem.sharing.items() if own == kind}
        for kind in ("pooled", "separate")
    }
    assert kinds["pooled"] == {"R0", "carrier_force"}
    assert kinds["separate"] == {"initial_prevalence", "initial_carriers", "reporting_fraction"}
    np.testing.assert_array_equal(
        problem.streams[0].data.values, [[3, 5, 9, np.nan, np.nan], [np.nan, 1, 2, 2, 4]]
    )
    assert problem.region("B").constants["population"] == 2e4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shared": "R0", "separate": "R0"}, "two of shared"),
        ({"separate": "omega"}, "not fitted"),
        ({"names": ["A", "C"]}, "no region 'C'"),
        ({"names": "A"}, "2 to 500 regions"),
        ({"population": 1e4}, "its own population"),
    ],
)
def test_regions_that_cannot_be_fitted_are_refused(regional, keys, message):
    with pytest.raises(InputError, match=message):
        regional(**keys)


def test_haitis_other_spellings_are_reported_with_the_nearest_match(make_problem, shared):
    keys = {
        "data": shared("data/haiti_cholera.csv"),
        "population": {"file": shared("data/haiti_population.csv")},
    }
    spellings = {
        "Grand'Anse": "Grande_Anse",
        "Nord Est": "Nord-Est",
        "Nord Ouest": "Nord-Ouest",
        "Sud Est": "Sud-Est",
    }
    with pytest.raises(InputError) as refusal:
        make_problem(**keys, regions={})
    for name, match in spellings.items():
        assert f"{name!r} (nearest: {match!r})" in str(refusal.value)
    populations = make_problem(**keys, regions={"population_names": spellings}).inputs.populations
    assert len(populations) == 10 and populations["Grand'Anse"] == 468_301


def test_carriers_are_not_counted_against_the_population(make_problem, table):
    problem = make_problem(**CARRIERS, streams={"bred": {"data": table([1e6, 2e6]), "of": "carrier_births"}})
    assert "bred_scale" in problem.priors
