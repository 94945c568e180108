"""The long run of a fit with noise, wherever it is reported."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epifit
from epifit.workflow.store import netcdf
from epifit.workflow.store.arviz import arviz_groups, for_arviz

pytestmark = pytest.mark.slow
# With equal rates out of E and I and a long memory, noise multiplies R by exp(-sd**2 / 4).
KNOWN = {"sigma": 0.2, "gamma": 0.2, "noise_sd": 1, "noise_memory": 1e5, "life_expectancy": "70 years"}


@pytest.fixture(scope="module")
def fit(made):
    return made(model="seir", noise=True, set=KNOWN, priors={"R0": "1.5 to 4"}, draws=40)


def test_the_draws_of_a_noisy_fit_give_the_same_analysis_through_arviz(fit):
    posterior = fit.idata["posterior"]
    assert_allclose(posterior["R0"], np.exp(-0.25) * posterior["R0_baseline"], rtol=1e-3)
    again = epifit.analyze("seir", fit.idata)
    for analysis in (again, again.prior):
        assert_allclose(analysis.column("R_phi"), fit.analysis.column("R_phi"), rtol=1e-8)
    assert not any("disagrees" in note for note in again.notes)
    assert_allclose(fit.parameters.loc["R_now", "mean"], posterior["R_now"].mean())
    with pytest.raises(epifit.InputError, match="whole idata"):
        epifit.analyze("seir", posterior, fixed={"sigma": 0.2, "gamma": 0.2, "population": 1e6})


def test_a_saved_fit_keeps_the_days_over_which_its_noise_is_averaged(made):
    fit = made(model="seir", noise=True, set=KNOWN | {"noise_memory": 2}, priors={"R0": "1.5 to 4"}, draws=40)
    groups = netcdf.read_groups(netcdf.write_groups(arviz_groups(fit._posterior), {}))
    again = epifit.analyze("seir", for_arviz(groups))
    assert_allclose(again.column("R0"), fit.analysis.column("R0"), rtol=1e-8)


def test_a_scenario_that_scales_transmission_keeps_the_noise_and_one_that_sets_it_does_not(fit):
    halved, fixed = {"name": "halved", "scale": {"transmission": 0.5}}, {"name": "fixed", "set": {"R0": 1.1}}
    table = fit.scenarios([halved, fixed], until="2024-03-01").probabilities
    found = table.set_index(["event", "scenario"])["value"]
    baseline = fit.idata["posterior"]["R0_baseline"].values
    expected = np.mean(np.exp(-0.25) * baseline / 2 < 1)
    assert expected > np.mean(baseline / 2 < 1)
    for event in ("R_phi_below_1", "elimination"):
        assert (found[event, "halved"], found[event, "fixed"]) == (expected, 0)
