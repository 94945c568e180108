"""A survey with one date or uneven ones, and a series with no unit of time, from the file through a fit."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epifit
from epifit.problem.build import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study

PEOPLE, REPORTED, TESTED, FIRST = 100_000, 0.3, 2000, dt.date(2021, 3, 1)
STUDY = """
model = "sir"
data = "cases.csv"
population = 100000
seed = 1
[set]
R0 = 2
infectious_period = 5
initial_prevalence = 0.0002
[observation]
likelihood = "poisson"
[streams.serology]
data = { file = "survey.csv", count = "positive" }
trials = { file = "survey.csv", count = "tested" }
of = "R / N"
likelihood = "binomial"
[sampler]
chains = 2
draws = 500
"""


def outbreak(days):
    """The susceptible and recovered proportions at these times, solved independently."""

    def rates(_, y):
        return [-0.4 * y[0] * y[1], 0.4 * y[0] * y[1] - 0.2 * y[1], 0.2 * y[1]]

    return solve_ivp(rates, (0, max(days)), [0.9998, 0.0002, 0], t_eval=days, rtol=1e-9, atol=1e-12).y[::2]


def study_with_survey(folder, days):
    weekly = np.round(-np.diff(outbreak(np.arange(0, 85, 7))[0]) * PEOPLE * REPORTED).astype(int)
    dates = pd.date_range(FIRST, periods=12, freq="7D")
    pd.DataFrame({"date": dates, "cases": weekly}).to_csv(folder / "cases.csv", index=False)
    survey = {
        "date": [FIRST + dt.timedelta(day - 1) for day in days],
        "positive": np.round(outbreak(days)[1] * TESTED).astype(int),
        "tested": TESTED,
    }
    pd.DataFrame(survey).to_csv(folder / "survey.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.mark.parametrize("days", [[45], [30, 44], [23, 41, 100]])
def test_a_survey_is_read_on_its_own_days(tmp_path, days):
    problem = build_problem(load_inputs(read_study(study_with_survey(tmp_path, days))))
    survey = problem.streams[1]
    assert (survey.data.end.tolist(), survey.trials.tolist()) == (days, [[TESTED] * len(days)])
    assert problem.data_warnings == ()


@pytest.mark.parametrize("days", [[45], [23, 41, 100]])
def test_a_fit_expects_the_positives_of_each_survey_day(tmp_path, days):
    epifit.run(study_with_survey(tmp_path, days), out=tmp_path / "out", progress=False)
    fit = epifit.load(tmp_path / "out" / "fit.nc")
    draws = np.asarray(fit.idata["posterior_predictive"]["serology"]).reshape(-1, len(days))
    # The allowance is four standard errors. A day earlier or later, the first survey is far outside it.
    allowance = 4 * draws.std(axis=0) / np.sqrt(len(draws))
    assert (np.abs(draws.mean(axis=0) - outbreak(days)[1] * TESTED) < allowance).all()
    assert abs(draws.mean(axis=0)[0] - outbreak([days[0] + 1])[1, 0] * TESTED) > 3 * allowance[0]
    assert set(fit.forecast(horizon=2).table["stream"]) == {"cases", "serology"}
    assert fit.parameters.loc["reporting_fraction", "mean"] == pytest.approx(REPORTED, rel=0.02)
    assert "serology" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_guessed_unit_of_time_qualifies_the_answer(tmp_path):
    daily = np.round(-np.diff(outbreak(np.arange(0, 71))[0]) * PEOPLE * REPORTED).astype(int)
    pd.DataFrame({"t": np.arange(1, 71), "cases": daily}).to_csv(tmp_path / "cases.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY[: STUDY.index("[streams")] + STUDY[STUDY.index("[sampler") :])
    epifit.run(tmp_path / "study.toml", out=tmp_path / "out", progress=False)
    warnings = json.loads((tmp_path / "out" / "summary.json").read_text())["warnings"]
    assert any(w["code"] == "suspect_data" and "has no unit" in w["message"] for w in warnings)
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "Warning (suspect_data)" in report
    assert "no serious warning" not in report
