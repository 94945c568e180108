"""The sliders' grid against closed forms, and the figures that would be flat."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import epifit
from epifit.diseases.hindcasts import RECORDS
from epifit.report.control_results import ControlResults
from epifit.report.first_page import hindcast_record
from epifit.report.sections.blocks import flat_level
from epifit.report.what_if import what_if

R0 = np.linspace(1.513, 6.013, 101)
FIXED = {"infectious_period": 5, "life_expectancy": "50 years", "population": 1e6}
AGES = {
    "ages": pd.DataFrame({"age": ["0-19", "20+"], "population": [3e5, 7e5]}),
    "contacts": pd.DataFrame({"age": ["0-19", "20+"], "0-19": [3, 3], "20+": [7, 7]}),
}


def grid(model, fixed=FIXED, **options):
    return what_if(ControlResults(epifit.analyze(model, pd.DataFrame({"R0": R0}), fixed=fixed, **options)))


def check(table, protected):
    assert table["R_phi_median"].to_numpy() == pytest.approx(np.median(R0) * (1 - protected), abs=1e-5)
    below_1 = (np.outer(1 - protected, R0) < 1).mean(axis=1)
    assert table["p_elimination"].to_numpy() == pytest.approx(below_1)


def test_a_perfect_vaccine_is_made_all_or_nothing():
    found = grid("sir")
    table = found.table
    assert found.all_or_nothing and table["efficacy"].nunique() == 6 and table["coverage"].max() == 0.99
    check(table, (table["coverage"] * table["efficacy"]).to_numpy())
    assert table["doses_per_year"].to_numpy() == pytest.approx(table["coverage"] * 1e6 / 50)


@pytest.mark.parametrize("strata", [{}, AGES], ids=["one group", "uniform ages"])
def test_a_vaccine_at_birth_has_its_own_efficacy_and_counts_the_doses_that_fail(strata):
    found = grid(
        "seir_childhood", FIXED | {"latent_period": 8, "vaccine_efficacy": 0.85, "coverage": 0.73}, **strata
    )
    table = found.table
    assert found.coverage_now == 0.73 and not found.all_or_nothing
    check(table, (table["coverage"] * table["efficacy"].fillna(0.85)).to_numpy())
    assert table["doses_per_year"].to_numpy() == pytest.approx(table["coverage"] * 1e6 / 50)


def test_without_a_change_the_grid_repeats_the_results_of_all_the_draws():
    analysis = epifit.analyze("sir", pd.DataFrame({"R0": np.linspace(0.9951, 4, 4000)}), fixed=FIXED)
    table = what_if(ControlResults(analysis)).table
    unchanged = table.query("coverage == 0")
    assert set(unchanged["p_elimination"]) == {7 / 4000}
    assert table["p_elimination"].to_numpy() == pytest.approx(
        np.clip((1 / (1 - table["coverage"] * table["efficacy"]) - 0.9951) / 3.0049, 0, 1), abs=0.001
    )


def test_a_closed_population_has_no_grid():
    assert grid("sir", {"infectious_period": 5, "population": 1e6}) is None


def test_the_axis_of_coverage_covers_the_range_in_which_the_answer_changes():
    analysis = epifit.analyze("sir", pd.DataFrame({"R0": np.linspace(20, 40, 101)}), fixed=FIXED)
    ax = epifit.plot(analysis, "elimination", ax=Figure().subplots())
    low, high = ax.get_xlim()
    assert 0.93 < low < 1 - 1 / 20 and 1 - 1 / 40 < high <= 1
    chances = ax.lines[0].get_ydata()
    assert ((chances > 0) & (chances < 1)).sum() > 15


@pytest.mark.parametrize(
    ("values", "text"),
    [([0.1, 0.5], ""), ([0.62, 0.621], "62%"), ([0, 0], "below 0.3%"), ([0, 0.01], "at most 1.0%")],
)
def test_a_flat_probability_is_put_into_words(values, text):
    assert flat_level(values, 1000) == text


@pytest.mark.parametrize("disease", RECORDS)
def test_a_presets_record_has_the_figures_of_the_manual(disease):
    manual = (Path(__file__).parents[2] / "docs" / "methods" / "validation.md").read_text(encoding="utf-8")
    figures = re.findall(r"0\.\d+|\d+%", RECORDS[disease])
    assert figures and [figure for figure in figures if figure not in manual] == []


def test_a_fit_without_a_preset_claims_no_record(school, unconverged):
    assert hindcast_record(school._report_context).startswith("No hindcast has tested")
    assert hindcast_record(unconverged) == ""
