"""`log_prior` and `prior_predictive` mean what they do in PyMC, in new fits and in released ones."""

from pathlib import Path

import arviz
import numpy as np
import pymc as pm
import pytest
import release
import xarray as xr
from scipy import stats

import epifit
from epifit.inference import user_model
from epifit.workflow.store.arviz import dataset, for_arviz

RELEASED = [
    *(release.FOLDER / name / "fit.nc" for name in release.FITS),
    Path(__file__).parent / "saved/format_1.nc",
]


def pymc_log_prior(fit):
    """Return PyMC's own log prior of each free variable, summed over its elements."""
    posterior = fit._posterior
    draws = for_arviz({"posterior": dataset(posterior, posterior.values, posterior.dims, posterior.chains)})
    with user_model.standalone_model(posterior.problem):
        pm.stats.compute_log_prior(draws, progressbar=False, compile_kwargs={"mode": "FAST_COMPILE"})
    found = draws["log_prior"].data_vars
    return xr.Dataset({name: own.sum(own.dims[2:]) for name, own in found.items()})


def assert_as_in_pymc(fit, *, seven_digits=()):
    theirs, ours = pymc_log_prior(fit), fit.idata["log_prior"]
    assert set(ours.data_vars) == set(theirs.data_vars)
    for name in theirs:
        atol = 1e-6 if name in seven_digits else 1e-9
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-9, atol=atol, err_msg=name)


def test_the_log_prior_is_pymcs(school):
    assert_as_in_pymc(school)
    draws = school.idata["posterior"]["overdispersion"]
    exact = stats.expon(0, 0.2).logpdf(draws)
    # PyTensor stores the rate, 5, as a float32 constant, so its reciprocal has only seven digits.
    np.testing.assert_allclose(school.idata["log_prior"]["overdispersion"], exact, atol=1e-6)


@pytest.mark.slow
def test_the_log_prior_is_pymcs_with_a_reparametrised_trend(table):
    cases = table([9, 14, 30, 41, 77, 90, 131, 118, 97, 80, 44, 35])
    sampler = {"chains": 2, "tune": 100, "draws": 100, "retries": 0}
    assert_as_in_pymc(epifit.fit("sir", cases, population=2e4, trend=True, sampler=sampler, seed=1))


def test_arviz_finds_the_sensitivity_that_it_does_from_pymcs_log_prior(school, tmp_path):
    def sensitivity(data):
        # ArviZ 1 renamed the function.
        found = (getattr(arviz, "psense", None) or arviz.psens)(
            data, var_names=["beta", "gamma", "overdispersion"]
        )
        return [float(found[name]) for name in ("beta", "gamma", "overdispersion")]

    theirs = for_arviz({"posterior": school._groups["posterior"], "log_prior": pymc_log_prior(school)})
    ours = arviz.from_netcdf(school.save(tmp_path / "fit.nc"))
    assert sensitivity(ours) == pytest.approx(sensitivity(theirs), rel=1e-6)


def test_each_prior_prediction_goes_with_its_draw_of_the_prior(school):
    counts, prior = school.idata["prior_predictive"]["cases"], school.idata["prior"]
    assert counts.sizes == {"chain": 1, "draw": prior.sizes["draw"], "cases_cell": 14}
    assert counts["cases_start"].equals(school.idata["observed_data"]["cases_start"])
    # One boy is ill at first, so after a day about exp(beta - gamma) are.
    expected = np.exp(prior["beta"] - prior["gamma"]).values[0]
    for rows in (expected < 2, (expected > 5) & (expected < 10)):
        ratio = counts.values[0, rows, 0] / expected[rows]
        assert ratio.mean() == pytest.approx(1, abs=4 * stats.sem(ratio) + 0.02)


@pytest.mark.parametrize("path", RELEASED, ids=[*release.FITS, "format_1"])
def test_a_fit_of_the_first_release_is_corrected_once(path, tmp_path):
    before, fit = path.read_bytes(), epifit.load(path)
    # PyMC 5, which made these files, rounds an exponential prior's scale to float32. PyMC 6 does not.
    assert_as_in_pymc(fit, seven_digits=["overdispersion"])
    saved = xr.load_dataset(path, group="log_prior", engine="h5netcdf")
    removed = saved["overdispersion"].values - fit.idata["log_prior"]["overdispersion"].values
    np.testing.assert_allclose(removed, np.log(fit.idata["posterior"]["overdispersion"]), rtol=1e-12)
    observed, predicted = fit.idata["observed_data"], fit.idata["prior_predictive"]
    for name, counts in observed.data_vars.items():
        assert predicted[name].shape == (1, fit.idata["prior"].sizes["draw"], counts.size)
    again = epifit.load(fit.save(tmp_path / "fit.nc"))
    for group in ("log_prior", "prior_predictive"):
        xr.testing.assert_identical(again._groups[group], fit._groups[group])
    for name, values in again._posterior.log_prior.items():
        np.testing.assert_array_equal(values, fit._posterior.log_prior[name])
    assert path.read_bytes() == before


def test_opening_such_a_fit_does_not_wait_for_the_correction(monkeypatch):
    monkeypatch.setattr(
        user_model, "transform_log_jacobians", lambda *_: pytest.fail("the log prior was corrected")
    )
    fit = epifit.load(release.FOLDER / "plain")
    assert not fit.converged and "R0" in fit.parameters.index
