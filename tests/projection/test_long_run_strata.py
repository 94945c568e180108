"""The long run of a scenario with age groups or coupled regions, against next-generation matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from epifit.models import load_structure
from epifit.projection.build_scenario import build_scenarios
from epifit.projection.long_run import long_run
from epifit.projection.schema import ScenarioConfig
from epifit.projection.trajectories import Projector
from tests.support.strata import YEAR, problem_of, random_groups

pytestmark = pytest.mark.slow
WEIGHTS = np.array([[0, 1.5, 0.2], [0.7, 0, 0.4], [1, 0.3, 0]])
MU = 1 / (60 * YEAR)
KNOWN = {"gamma": 0.25, "mu": MU, "initial_I": 100, "reporting_fraction": 0.5}


def radius(matrix):
    return np.abs(linalg.eigvals(matrix)).max()


def thresholds(fit, *tables):
    """Return R(φ) in the long run of the baseline and of each scenario."""
    posterior = fit._posterior
    configs = [ScenarioConfig(name=str(number), **table) for number, table in enumerate(tables)]
    scenarios = tuple(build_scenarios(posterior.problem, configs, posterior.size, 1))
    projector = Projector(posterior, 70, False, scenarios)
    return [long_run(projector, "", one, projector.runs(one)).column("R_phi")[0] for one in scenarios]


@pytest.fixture(scope="module")
def together(made):
    """Return a fit to three regions that sustain infection only together."""
    known = KNOWN | {"beta": 0.9 * (0.25 + MU), "coupling": 0.2}
    sir = load_structure("sir")
    return made(
        problem=problem_of(sir, np.ones((3, 2)), [1e6, 2e5, 3e4], coupling=WEIGHTS, set=known), draws=8
    )


def test_a_change_in_one_region_or_in_the_coupling_changes_the_r_of_the_system(together):
    tables = (
        {"scale": {"transmission": 0.5}, "regions": "region 0"},
        {"scale": {"coupling": 0.1}, "regions": "region 1"},
        {"set": {"phi": MU}, "regions": "region 2"},
        {"set": {"coupling": 0}},
        {"scale": {"transmission": 0.1}, "to": 40},
    )
    alone, mixing = 0.9 * np.eye(3), 0.9 * 0.2 * WEIGHTS
    both = alone + mixing
    matrices = (
        both,
        both * [0.5, 1, 1],
        alone + mixing * [[1], [0.1], [1]],
        both * [[1], [1], [0.5]],
        alone,
        both,
    )
    assert_allclose(thresholds(together, *tables), list(map(radius, matrices)), rtol=1e-7)


def test_coupled_regions_have_a_regime_only_together(together):
    result = together.scenarios({"name": "closed borders", "set": {"coupling": 0}})
    table = result.probabilities.set_index(["event", "region", "scenario"])["value"]
    assert table["elimination"].to_dict() == {("", "baseline"): 0, ("", "closed borders"): 1}
    assert set(table["no_infected"].index.get_level_values("region")) == {"", *together.regions}
    assert "only for all of them together" in repr(result)


def test_changes_with_age_groups_keep_the_differences_between_them(made):
    groups = random_groups(3, death_rate=MU)
    factors, recovery = np.array([1, 0.4, 1.3]), np.array([0.25, 0.25, 0.1])
    by_band = {"transmission": dict(zip(groups.names, factors.tolist(), strict=True))}
    model = load_structure("sir").by_age(groups, {"gamma": {groups.names[2]: 0.1}}, by_band)
    fit = made(problem=problem_of(model, np.ones((1, 2)), [1e6], set=KNOWN | {"beta": 0.6}), draws=8)
    leaving = np.r_[1 / (YEAR * np.diff(groups.edges[:-1])), 0]
    moves, people = np.diag(leaving + MU) - np.diag(leaving[:-1], -1), np.array(groups.shares)

    def expected(beta, phi):
        susceptible = linalg.solve(moves + phi * np.eye(3), MU * np.eye(3)[0])
        new = beta * (factors * susceptible)[:, None] * groups.contacts / radius(groups.contacts) / people
        return radius(new @ linalg.inv(moves + np.diag(recovery)))

    found = thresholds(fit, {"scale": {"transmission": 0.5}}, {"set": {"phi": 1e-4}})
    assert_allclose(found, [expected(0.6, 0), expected(0.3, 0), expected(0.6, 1e-4)], rtol=1e-7)
