"""Reproduction numbers of fits with age groups or coupled regions, against next-generation matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from epifit.models import load_structure
from epifit.posterior.estimates import system_draws
from epifit.posterior.rt import effective_reproduction
from epifit.posterior.worst_region import overall_probabilities, sustained_or_seeded
from tests.support import strata_fits
from tests.support.strata import problem_of, random_groups


def radius(matrix):
    return np.abs(linalg.eigvals(matrix)).max()


def test_the_effective_r_of_age_groups_follows_their_susceptibles():
    groups = random_groups(9)
    model, people = load_structure("sir").by_age(groups), 1e6 * np.array(groups.shares)
    problem = problem_of(model, np.ones((1, 6)), [1e6], set={"gamma": 0.25})
    left = np.random.default_rng(0).uniform(0.1, 0.9, (2, 3, 9))
    states = np.concatenate([left * people, 0.01 * left * people, (1 - 1.01 * left) * people], axis=-1)
    beta = np.array([0.5, 0.8])
    found = effective_reproduction(problem, {"beta": beta}, problem.edges[1:4], states)
    contacts = np.array(groups.contacts) / radius(groups.contacts)
    expected = [
        [b / 0.25 * radius(x[:, None] * contacts) for x in own] for b, own in zip(beta, left, strict=True)
    ]
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
def test_a_coupled_fit_has_one_r_and_one_regime():
    posterior = strata_fits.coupled_regions(draws=40)._posterior
    found, values = system_draws(posterior), {**posterior.problem.constants, **posterior.values}
    mixing = np.eye(3) + values["coupling"][:, None, None] * posterior.problem.inputs.coupling
    generation, last = mixing * values["R0"][:, None], posterior.solution.states[:, :, -1]
    assert_allclose(found["R_phi"], list(map(radius, generation)))
    left = last[..., 0] / last.sum(axis=-1)
    assert_allclose(found["R_now"], list(map(radius, left[..., None] * generation)), rtol=1e-6)
    endemic = overall_probabilities(posterior)["endemic"]
    assert endemic.value == 1 and endemic.prior == np.mean(posterior.analysis.prior.column("R_phi") > 1)
    roles = sustained_or_seeded(posterior).idxmax(axis=1)
    assert roles.pop("Port") == "sustains" and set(roles) == {"seeded"}
