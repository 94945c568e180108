"""Updating a saved fit with new counts, against a fit made afresh."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import epifit
from epifit.cli import app

SAMPLER = {"draws": 1000, "tune": 500}


@pytest.fixture
def earlier(studies):
    """The school's outbreak with a last count of 10, which is later revised to 4."""
    return epifit.run(studies.write(counts=[*studies.counts[:-1], 10], sampler=SAMPLER), progress=False)


def test_an_update_has_the_posterior_of_a_fresh_fit_and_runs_no_chain(studies, earlier, school, chunks):
    fit = epifit.run(studies.write(sampler=SAMPLER), update=earlier, progress=False)
    assert fit.converged and fit.summary["diagnostics"]["update"]["updated"] and not chunks
    for name in ("beta", "gamma", "overdispersion"):
        new, fresh = (one.parameters.loc[name] for one in (fit, school))
        error = fresh["sd"] * np.sqrt(1 / new["ess_bulk"] + 1 / fresh["ess_bulk"])
        assert new["mean"] == pytest.approx(fresh["mean"], abs=4 * error)
        assert new["sd"] == pytest.approx(fresh["sd"], abs=6 * error)
    # The revision matters enough for this test to notice if it were ignored.
    gamma = school.parameters.loc["gamma"]
    assert abs(earlier.parameters.loc["gamma", "mean"] - gamma["mean"]) > 0.25 * gamma["sd"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"counts": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 150]}, "too much"),
        ({"population": 800}, "population"),
        ({"priors": {"beta": "Normal(3, 1)", "gamma": "Normal(0.4, 0.5)"}}, "priors"),
        ({"sampler": {"draws": 1100}}, "fewer draws"),
    ],
)
def test_a_fit_that_cannot_be_updated_is_made_afresh_and_says_why(
    studies, school, same_draws, changes, reason
):
    study = studies.write(**changes)
    fit = epifit.run(study, update=school, progress=False)
    assert reason in fit._posterior.record["update"]["reason"]
    assert same_draws(fit, epifit.run(study, progress=False))


def test_the_command_updates_its_own_folder_and_the_result_opens(studies, earlier, tmp_path, bare_report):
    (out := tmp_path / "out").mkdir()
    earlier.save(out / "fit.nc")
    study = studies.write(counts=[*studies.counts[:-1], 10, 9])
    done = CliRunner().invoke(app, ["run", str(study), "--update", str(out), "--out", str(out)])
    assert done.exit_code == 0 and "reweighted by the new counts" in done.stderr
    assert json.loads((out / "summary.json").read_text())["diagnostics"]["update"]["updated"]
    assert epifit.load(out).idata.observed_data["cases"].size == len(studies.counts) + 1


def test_what_cannot_be_updated_is_refused_before_compiling(studies, school, tmp_path, no_compiling):
    for study, update, message in [
        (studies.write(), tmp_path / "nowhere", "no saved fit"),
        (studies.write(), 3, "Give a Fit"),
        (studies.write("prior.toml", prior_only=True), school, "prior-only"),
        (studies.write_places({"A": studies.counts}, name="each.toml"), school, "single fit"),
    ]:
        with pytest.raises(epifit.InputError, match=message):
            epifit.run(study, update=update, progress=False)
