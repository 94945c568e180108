"""The reports that follow a study's `to`: read, saved and shown, but never fitted."""

import io
import json
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from noisy_posterior import posterior_from_priors

import epifit
from epifit.analysis import Probability
from epifit.projection.events import Event
from epifit.report import ReportContext
from epifit.report.later_reports import describe_later, later_outcomes
from epifit.workflow.running import _load_problem
from epifit.workflow.study.schema import checked_study
from epifit.workflow.study.serialise import deserialise, serialise

FITTED = [5, 9, 14, 9, 4, 1]


def study_of(file, to="2024-02-11", **keys):
    return checked_study({"model": "sir", "population": 1e5, "data": {"file": file, "to": to}} | keys, "test")


def region_of(problem):
    return ReportContext(posterior_from_priors(problem, 10), None, "", "", "", {}, None, ()).first_region


def test_later_counts_are_kept_and_change_nothing_that_is_fitted(table):
    study = study_of(table([*FITTED, 0, np.nan, 30, np.nan]))
    inputs, alone = _load_problem(study).inputs, _load_problem(study_of(table(FITTED))).inputs
    assert (inputs.digest(), alone.later) == (alone.digest(), {})
    later = deserialise(json.loads(json.dumps(serialise(study, inputs))), "test")[1].later["data"][""]
    np.testing.assert_array_equal(later.count, [0, np.nan, 30])
    assert str(later.to_frame()["start"][0]) == "2024-02-12"


def test_each_region_has_its_own_and_undated_weeks_will_do():
    frame = pd.DataFrame({"week": range(1, 9), "North": range(8), "South": range(10, 18)})
    study = study_of(frame, to=6, regions={}, population={"North": 1e4, "South": 1e4})
    later = _load_problem(study).inputs.later["data"]
    assert {name: cases.count.tolist() for name, cases in later.items()} == {
        "North": [6, 7],
        "South": [16, 17],
    }


def test_standard_input_is_read_past_its_cut(table, monkeypatch):
    text = table([*FITTED, 7]).to_csv(index=False).encode()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
    assert _load_problem(study_of("-")).inputs.later["data"][""].count.tolist() == [7]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"")))
    with pytest.raises(epifit.InputError, match="standard input"):
        _load_problem(study_of("-"))


def test_a_fault_after_the_cut_is_named_and_does_not_stop_the_fit(table):
    problem = _load_problem(study_of(table([*FITTED, -3, 8])))
    later = problem.inputs.later["data"][""]
    assert len(later) == 0 and "-3" in later.warnings[0]
    assert not problem.data_warnings


def test_later_reports_decide_the_events_and_are_set_against_the_forecast(table):
    region = region_of(_load_problem(study_of(table([*FITTED, *[0] * 8, *[3] * 18]))))
    given = Event(Probability(0.5, 0.01))
    ends = pd.date_range("2024-02-18", periods=10, freq="7D")
    forecast = pd.DataFrame({"region": "", "stream": "cases", "end": ends, "q05": 0, "q95": 2})
    vars(region.report).update(
        events=SimpleNamespace(by_name={"interruption": given, "resurgence": given}),
        forecast=SimpleNamespace(table=forecast),
    )
    followed, covered = describe_later(region, region.problem.streams[0])
    assert "not fitted: the file has 26 more weeks up to 2024-08-11, with 54 cases" in followed
    assert "contained 8 of the 10 reports" in covered
    assert list(later_outcomes(region)) == ["The interruption happened.", "The resurgence did not happen."]


def test_a_saved_fit_shows_that_cholera_returned_to_zimbabwe(zimbabwe, zimbabwe_page, school):
    ax = zimbabwe.plot("followed", ax=Figure().subplots())
    lines = {line.get_label(): line for line in ax.lines}
    later = lines["Later, not fitted"]
    assert list(later.get_ydata()[15:20]) == [0, 0, 4, 26, 53]
    assert later.get_xdata()[0] - lines["Reported"].get_xdata()[-1] == 7
    assert 'data-figure="followed"' in zimbabwe_page.read_text()
    assert "What followed, not fitted" in repr(zimbabwe)
    with pytest.raises(epifit.InputError, match="No report follows"):
        school.plot("followed", ax=Figure().subplots())
