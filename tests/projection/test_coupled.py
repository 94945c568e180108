"""Projections of regions that infect each other, against closed forms and the textbook's equations."""

import numpy as np
import pytest
from noisy_posterior import CALM, GAMMA, with_last_state
from scipy.linalg import expm

from epifit.models import load_structure
from epifit.projection.build_scenario import build_scenarios
from epifit.projection.noisy import NoisyProjector
from epifit.projection.schema import ScenarioConfig
from tests.support.strata import problem_of

# Region 0 infects region 1, which infects both of the others.
WEIGHTS = np.array([[0, 0.5, 0], [2, 0, 0], [0, 0.5, 0]])
BETA, STRENGTH, PEOPLE = 0.2, 0.1, 1e12


def projector_of(fit, until, *tables):
    posterior, configs = fit._posterior, [ScenarioConfig(name=str(n), **t) for n, t in enumerate(tables)]
    scenarios = tuple(build_scenarios(posterior.problem, configs, posterior.size, 1))
    return NoisyProjector(posterior, until, False, scenarios if tables else ())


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


def test_the_events_of_a_region_with_nobody_infected_depend_on_the_others(seeded):
    """Region 1 is first infected at a rate that is held for a week, so it escapes with a Poisson's chance."""
    year = {"year_free": {"horizon": "7 days", "duration": "7 days"}, "waiting_time": {"horizon": "4 weeks"}}
    events = seeded([4, 0, 0], events=year).events
    second, escapes = events.regions["region 1"], np.exp(-7 * STRENGTH * 2 * BETA * 4)
    assert second.free_now.probability.value == 1 and events.free_now.probability.value == 0
    assert second.year_free.probability.value == pytest.approx(escapes, abs=4 * np.sqrt(0.25 / 2000))
    assert second.waiting_time.periods != 0 and "simulated together" in " ".join(events.notes)


def test_the_long_horizon_is_continued_with_the_coupling(seeded):
    """Hundreds are still infected after 62 weeks. Uncoupled from week 27 on, a few at most would be."""
    year = {"year_free": {"horizon": "62 weeks", "duration": "1 week"}, "waiting_time": {"horizon": "1 week"}}
    fit = seeded([1e8, 0, 0], draws=100, events=year)
    chances = [own.year_free.probability.value for own in fit.events.regions.values()]
    # The third region is free in the first week, when the second has nobody infected.
    assert chances == [0, 0, 1]
