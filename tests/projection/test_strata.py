"""Projections with age groups and coupled regions, against closed forms and the textbook's equations."""

import numpy as np
import pytest
from noisy_posterior import CALM, GAMMA, with_last_state, with_simulated_path
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from epifit import InputError
from epifit.models import load_structure
from epifit.projection import fadeout
from epifit.projection.build_scenario import build_scenarios
from epifit.projection.noisy import NoisyProjector
from epifit.projection.schema import ScenarioConfig
from epifit.projection.trajectories import Projector
from tests.support.strata import problem_of, random_groups, textbook_seir

# Region 0 infects region 1, which infects both of the others.
WEIGHTS = np.array([[0, 0.5, 0], [2, 0, 0], [0, 0.5, 0]])
BETA, STRENGTH, PEOPLE = 0.2, 0.1, 1e12


def projector_of(fit, until, *tables, kind=NoisyProjector):
    posterior, configs = fit._posterior, [ScenarioConfig(name=str(n), **t) for n, t in enumerate(tables)]
    scenarios = tuple(build_scenarios(posterior.problem, configs, posterior.size, 1))
    return kind(posterior, until, False, scenarios if tables else ())


@pytest.fixture(scope="module")
def seeded(made):
    """Return a fit with noise in three boundless regions, with these numbers infected on day 42."""

    def make(infected, draws=2000, **keys):
        known = CALM | {"beta": BETA, "gamma": GAMMA, "reporting_fraction": 1, "coupling": STRENGTH}
        known |= {"imports": 1e-12}
        problem = problem_of(
            load_structure("sir"), np.ones((3, 6)), [PEOPLE] * 3, coupling=WEIGHTS, noise=True, set=known
        )
        fit = made(problem=problem, draws=draws, **keys)
        return with_last_state(fit, [[PEOPLE - own, own, 0, 0, 0] for own in infected])

    return make


def mean_infected(start, weeks, strength=STRENGTH):
    """Return the means of the linear process, in which the force from elsewhere is held for each week."""
    rates = np.block(
        [[(BETA - GAMMA) * np.eye(3), np.reshape(strength, (-1, 1)) * BETA * WEIGHTS], [np.zeros((3, 6))]]
    )
    week = expm(7 * rates)[:3] @ np.r_[np.eye(3), np.eye(3)]
    return np.array([np.linalg.matrix_power(week, k) @ start for k in range(1, weeks + 1)]).T


def test_whole_people_are_seeded_from_other_regions_at_the_mean_rate(seeded):
    runs = projector_of(seeded([50, 0, 0]), 98).runs()
    infected = np.stack([run.infected for run in runs.values()], axis=1)
    expected = mean_infected([50, 0, 0], 8)
    error = 4 * infected.std(axis=0) / np.sqrt(len(infected)) + 0.01 * expected
    assert np.all(np.abs(infected.mean(axis=0) - expected) <= error) and expected[2, -1] > 0.5


@pytest.mark.slow
def test_the_events_of_a_region_with_nobody_infected_depend_on_the_others(seeded):
    """Region 1 is first infected at a rate that is held for a week, so it escapes with a Poisson's chance."""
    year = {"year_free": {"horizon": "7 days", "duration": "7 days"}, "waiting_time": {"horizon": "4 weeks"}}
    events = seeded([4, 0, 0], events=year).events
    second, escapes = events.regions["region 1"], np.exp(-7 * STRENGTH * 2 * BETA * 4)
    assert second.free_now.probability.value == 1 and events.free_now.probability.value == 0
    assert second.year_free.probability.value == pytest.approx(escapes, abs=4 * np.sqrt(0.25 / 2000))
    assert second.waiting_time.periods != 0 and "simulated together" in " ".join(events.notes)
    # The draws that are not followed for years have not failed.
    assert events.failed == 0 and "from 1,666 evenly spaced draws of the 2,000" in " ".join(events.notes)


@pytest.mark.slow
def test_the_long_horizon_is_continued_with_the_coupling(seeded):
    """Hundreds are still infected after 62 weeks. Uncoupled from week 27 on, a few at most would be."""
    year = {"year_free": {"horizon": "62 weeks", "duration": "1 week"}, "waiting_time": {"horizon": "1 week"}}
    fit = seeded([1e8, 0, 0], draws=100, events=year)
    chances = [own.year_free.probability.value for own in fit.events.regions.values()]
    # The third region is free in the first week, when the second has nobody infected.
    assert chances == [0, 0, 1]


@pytest.mark.slow
def test_a_year_free_that_is_undecided_in_many_draws_rests_on_some_of_them(seeded):
    """The first region is free at once in a quarter of the draws. In the others, it has cases throughout."""
    year = {"year_free": {"horizon": "40 weeks", "duration": "1 week"}, "waiting_time": {"horizon": "1 week"}}
    fit = seeded([1e8, 0, 0], draws=1000, events=year)
    fit._posterior.last_states.states[:250, :, 1] = 0
    assert fit.events.regions["region 0"].year_free.probability.value == 0.25
    assert "rests on 500 evenly spaced draws of the 1,000" in " ".join(fit.events.notes)


@pytest.mark.slow
def test_a_travel_restriction_averts_what_the_linear_process_says(seeded):
    tables = {"scale": {"coupling": 0.25}, "regions": "region 1"}, {"set": {"coupling": STRENGTH}}
    projector = projector_of(seeded([1e6, 0, 0], draws=100), 98, *tables)
    base, limited, same = (projector.runs(one) for one in projector.scenarios)

    def infections(strength):
        # Those who are infected at some time are ill for 1 / GAMMA days, on average.
        infected = np.c_[[1e6, 0, 0], mean_infected([1e6, 0, 0], 8, strength)]
        elsewhere = 7 * np.multiply(strength, BETA * WEIGHTS @ infected[:, :-1].sum(axis=1))
        return elsewhere + BETA * (infected[:, -1] - infected[:, 0] - elsewhere) / (BETA - GAMMA)

    averted = [np.mean(base[r].totals["infections"] - limited[r].totals["infections"]) for r in base]
    expected = infections(STRENGTH) - infections(STRENGTH * np.array([1, 0.25, 1]))
    np.testing.assert_allclose(averted, expected, rtol=0.02)
    assert all(np.array_equal(base[r].totals["infections"], same[r].totals["infections"]) for r in base)


@pytest.mark.slow
def test_a_change_in_one_regions_past_reaches_the_others(made):
    known = CALM | {"beta": 0.4, "gamma": GAMMA, "coupling": STRENGTH, "imports": 1e-12, "initial_I": 1e4}
    problem = problem_of(
        load_structure("sir"), np.ones((3, 6)), [PEOPLE] * 3, coupling=WEIGHTS, noise=True, set=known
    )
    stopped = {"from": 1, "scale": {"transmission": 0}, "regions": "region 0"}
    projector = projector_of(with_simulated_path(made(problem=problem, draws=20)), 49, stopped)

    def infected(betas):
        rates = np.block([[np.diag(betas - GAMMA), STRENGTH * WEIGHTS * betas], [np.zeros((3, 6))]])
        return np.linalg.matrix_power(expm(7 * rates)[:3] @ np.r_[np.eye(3), np.eye(3)], 6) @ np.full(3, 1e4)

    at = projector.change_index(42)
    for scenario, betas in zip(projector.scenarios, ([0.4, 0.4, 0.4], [0, 0.4, 0.4]), strict=True):
        found = [run.states[:, at, 1].mean() for run in projector.runs(scenario).values()]
        np.testing.assert_allclose(found, infected(np.array(betas)), rtol=0.03)


SEIR = {"beta": 0.5, "sigma": 0.5, "gamma": 0.25, "mu": 0, "initial_E": 20, "initial_I": 10}
GROUPS, POPULATIONS = random_groups(3), [1e5, 3e4, 2e5]


@pytest.fixture(scope="module")
def both(made):
    """Return a fit without noise that has three coupled regions of three age groups."""
    known = SEIR | {"coupling": STRENGTH, "reporting_fraction": 0.5}
    structure = load_structure("seir").by_age(GROUPS)
    return made(problem=problem_of(structure, np.ones((3, 2)), POPULATIONS, coupling=WEIGHTS, set=known))


def test_doses_for_some_ages_and_a_travel_restriction_follow_the_textbook(both):
    band = f"0-{GROUPS.edges[2] - 1:g}"
    table = {"from": 1, "doses": "40%", "over": 140, "ages": band, "scale": {"coupling": 0.1}}
    projector = projector_of(both, 140, table, kind=Projector)
    people = np.outer(POPULATIONS, GROUPS.shares)
    start = np.array([[size - 30, 20, 10, 0] for size in POPULATIONS]).T[:, :, None] * GROUPS.shares
    cases = (STRENGTH, 0 * people), (0.1 * STRENGTH, 0.4 * people * [1, 1, 0] / 140)
    for scenario, (strength, doses) in zip(projector.scenarios, cases, strict=True):
        rest = {"coupling": strength * WEIGHTS, "doses": doses}
        path = textbook_seir(start, np.array([0, 140.0]), GROUPS.contacts, 0.5, 0.5, 0.25, **rest)
        runs = projector.runs(scenario).values()
        found = [[run.totals[name][0, 0] for run in runs] for name in ("infections", "doses")]
        np.testing.assert_allclose(found, [path[-1, 4].sum(axis=1), 140 * doses.sum(axis=1)], rtol=1e-4)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"doses": 100, "ages": "childs"}, "no age group 'childs'"),
        ({"doses": 100, "ages": "0-90"}, "does not begin and end where the age groups do"),
        ({"scale": {"transmission": 0.5}, "ages": "0+"}, "Give its `doses`"),
        ({"set": {"coupling": -1}}, "at least 0"),
    ],
)
def test_a_bad_scenario_is_refused_before_anything_compiles(both, compilations, table, message):
    with pytest.raises(InputError, match=message):
        both.scenarios({"name": "bad", **table})
    assert not compilations


def test_ages_and_coupling_are_refused_in_a_fit_without_them(made):
    with pytest.raises(InputError, match="has no age groups"):
        made().scenarios({"name": "bad", "doses": 100, "ages": "0-4"})
    with pytest.raises(InputError, match="'coupling' cannot be changed"):
        made().scenarios({"name": "bad", "scale": {"coupling": 0.5}})


@pytest.mark.slow
def test_fade_out_with_ages_and_coupling_is_that_of_the_branching_process(made):
    beta, weights, populations = 0.22, np.array([[0, 0.5], [2, 0]]), [1e8, 1e8]
    known = {"beta": beta, "gamma": GAMMA, "mu": 0, "initial_I": 3, "coupling": STRENGTH}
    structure = load_structure("sir").by_age(GROUPS)
    fit = made(
        problem=problem_of(structure, np.ones((2, 2)), populations, coupling=weights, set=known), draws=2000
    )
    contacts, shares = np.array(GROUPS.contacts), np.array(GROUPS.shares)
    within = beta * contacts * shares[:, None] / shares / np.abs(np.linalg.eigvals(contacts)).max()
    # Row i and column j is the rate at which a case of type j infects people of type i.
    births = np.kron(np.eye(2) + STRENGTH * weights, within)
    infected = expm(14 * (births - GAMMA * np.eye(6))) @ np.tile(3 * shares, 2)
    table = fit.fade_out(until=70).table

    for region, counted in {"region 0": [1, 0], "region 1": [0, 1], "": [1, 1]}.items():
        # Kolmogorov's backward equations give the chance that a case leaves nobody infected in these regions.
        none = solve_ivp(
            lambda _, q: GAMMA * (1 - q) + q * ((q - 1) @ births),
            (0, 56),
            1.0 - np.repeat(counted, 3),
            t_eval=np.arange(7, 57, 7),
            rtol=1e-8,
        ).y.T
        expected = np.prod(none ** np.floor(infected) * (1 - infected % 1 * (1 - none)), axis=1)
        found = table.loc[table["region"] == region, "p_no_infected"]
        np.testing.assert_allclose(found, expected, atol=4 * np.sqrt(0.25 / 2000))


@pytest.mark.slow
def test_whole_people_age_and_get_doses_as_in_the_equations(made):
    mu = 1 / (9 * 365)
    groups, known = random_groups(3, death_rate=mu), SEIR | {"mu": mu, "initial_I": 1e5, "beta": 0.4}
    problem = problem_of(load_structure("seir").by_age(groups), np.ones((1, 2)), [1e9], set=known)
    table = {"doses": "30%", "ages": groups.names[0]}
    projector = projector_of(made(problem=problem), 210, table, {"from": 210, "doses": 1}, kind=Projector)
    campaign = projector.scenarios[1]
    runs = projector.runs(campaign)
    simulated = fadeout.simulate(projector, campaign, runs, 100)[""].infected[:, -1]
    assert simulated.mean() == pytest.approx(runs[""].states[0, -1, 3:9].sum(), rel=0.02)


@pytest.mark.slow
def test_the_forecast_of_a_total_is_the_sum_of_its_bands_with_noise(made):
    groups = random_groups(2)
    series = {f"data[{name}]": np.full((1, 6), 5) for name in groups.names}
    known = CALM | {"beta": 0.3, "gamma": GAMMA, "imports": 2, "reporting_fraction": 0.5}
    structure, known = load_structure("sir").by_age(groups), known | {"initial_I": 10}
    # A posterior needs at least one free variable.
    keys = {"noise": True, "set": known, "priors": {"dispersion": "2.9 to 3.1"}}
    problem = problem_of(structure, np.full((1, 6), 10), [1e9], series=series, **keys)
    events = {"year_free": {"horizon": "1 year"}, "waiting_time": {"horizon": "4 weeks"}}
    fit = with_simulated_path(made(problem=problem, events=events))
    means = fit.forecast().table.pivot_table("mean", "horizon", "stream")
    np.testing.assert_allclose(2 * means["cases"], means.sum(axis=1))
    assert means["cases"].min() > 5 and fit.events.interruption.probability.value == 0
    imported = projector_of(fit, 98).run("").imported
    assert imported.mean() == pytest.approx(14, rel=0.05)
