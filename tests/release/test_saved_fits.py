"""The fits and study files of the first release keep opening, and keep their meaning."""

import json
import tomllib

import numpy as np
import pytest
import release
import xarray as xr

import epifit
from epifit.problem.dose_checks import REPEATED_DOSES
from epifit.workflow.store.summary import summarise
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study
from epifit.workflow.study.serialise import detached_text

GROUPS = (
    "posterior",
    "prior",
    "posterior_predictive",
    "predictions",
    "log_likelihood",
    "observed_data",
    "constant_data",
    "sample_stats",
)
every_fit = pytest.mark.parametrize("name", release.FITS)


@pytest.fixture(scope="module")
def fits():
    return {name: epifit.load(release.FOLDER / name) for name in release.FITS}


def recorded(name, file):
    return json.loads((release.FOLDER / name / file).read_bytes())


@every_fit
def test_it_opens_whole_and_can_be_saved_again(fits, name, tmp_path):
    again = epifit.load(fits[name].save(tmp_path / "fit.nc"))
    summary = recorded(name, "summary.json")
    if name == "trend_doses":
        summary["warnings"].insert(0, {"code": "repeated_doses", "message": " ".join(REPEATED_DOSES)})
    assert again.summary == fits[name].summary == summary
    path = release.FOLDER / name / "fit.nc"
    for group in GROUPS:
        for variable, values in xr.load_dataset(path, group=group, engine="h5netcdf").items():
            xr.testing.assert_identical(again.idata[group][variable], values)


@every_fit
@pytest.mark.parametrize("file", ["study.toml", "workflow.toml"])
def test_its_study_file_gives_the_same_settings_and_series(fits, name, file):
    study = read_study(release.FOLDER / name / file)
    then, now = fits[name]._posterior.problem.inputs, load_inputs(study)
    assert now.populations == then.populations
    assert tomllib.loads(detached_text(study, now)) == tomllib.loads(fits[name]._text)
    assert now.series.keys() == then.series.keys()
    for key, by_region in then.series.items():
        for region, cases in by_region.items():
            assert now.series[key][region].to_frame().equals(cases.to_frame())


@every_fit
def test_it_gives_the_same_estimates_and_regimes(fits, name):
    release.assert_same(recorded(name, "answers.json")["estimates"], release.estimates(fits[name]), 1e-6)


@every_fit
def test_its_draws_give_the_same_expected_counts(fits, name):
    posterior = fits[name]._posterior
    for stream in posterior.problem.streams:
        stored = fits[name].idata["predictions"][stream.name].values.reshape(posterior.size, -1)
        # Another release of the solver may take other steps, each within 1e-6.
        np.testing.assert_allclose(posterior.expected[stream.name][:, stream.seen], stored, 1e-4)


@every_fit
def test_it_gives_the_same_forecast_and_scenario(fits, name):
    release.assert_same(recorded(name, "answers.json")["projections"], release.projections(fits[name]), 1e-4)


@pytest.mark.parametrize("name", ["plain", "trend_doses"])
def test_only_the_fit_with_doses_warns_that_it_repeats_them(fits, name):
    """The release gave some people a first dose twice, and its draws are still solved in that way."""
    fit = fits[name]
    scenario = fit.scenarios({"name": "halved", "scale": {"transmission": 0.5}})
    for text in (str(fit.summary["warnings"]), repr(fit), *map(str, (fit.forecast().notes, scenario.notes))):
        words = " ".join(text.split())
        assert ("first dose more than once" in words) == ("Fit it again" in words) == (name == "trend_doses")


def test_the_fit_with_doses_still_repeats_them_once_saved_again_but_its_study_does_not(fits, tmp_path):
    again = epifit.load(fits["trend_doses"].save(tmp_path / "fit.nc"))._posterior.problem.inputs
    anew = load_inputs(read_study(release.FOLDER / "trend_doses" / "workflow.toml"))
    assert again.repeated_doses and not anew.repeated_doses


@every_fit
def test_its_report_and_summary_can_be_made_again(fits, name, tmp_path):
    summary = recorded(name, "summary.json")
    page = fits[name].report(tmp_path / "report.html").read_text("utf-8")
    assert summary["title"].partition("'")[0] in page and "<img" in page
    assert "NOT CONVERGED" in page and "NOT CONVERGED" in repr(fits[name])
    release.assert_kept({"summary": release.keys(summary)}, {"summary": release.keys(summarise(fits[name]))})
