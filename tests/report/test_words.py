"""The answer in each kind of case, on draws whose outcome is known in closed form."""

import re
import subprocess
import sys

import numpy as np
import pytest

import epifit
from epifit.report import as_html, as_text
from epifit.report.answer import answer
from epifit.report.recommendations import levers
from epifit.report.reliability import trust

LIVING = {"life_expectancy": "70 years", "population": 1e6, "infectious_period": 5}
CARRIERS = {
    "population": 1e6,
    "infectious_period": 5,
    "case_fatality": 0.001,
    "vaccine_efficacy": 0.8,
    "half_saturation": 0.1,
    "carrier_force": 1e-6,
    "s0": 0.1,
    "initial_carriers": 0.5,
}
# The backward bifurcation of docs/models/carrier_vaccination.md, at which R(φ) is 0.789.
BACKWARD = {"A": 20, "beta": 0.004, "gamma": 0.0006, "d": 0.02, "nu": 1, "alpha": 0.01, "a": 1e-4}
BACKWARD |= {"lam": 0, "nu1": 0, "s0": 0.1, "s1": 0.2}


def advice(findings):
    return {lever.name: lever.text for lever in levers(findings)}


def test_a_closed_population_gets_an_outbreak_and_not_elimination(school):
    said, median = answer(school._findings), school.parameters.loc["R0", "median"]
    assert "outbreak" in said.question
    assert "very likely that an outbreak can take off" in said.sentence
    assert f"{median:.2f} others" in said.sentence
    assert [row.label for row in said.rows] == ["R0 below 1"]
    assert f"{1 - 1 / median:.0%}" in advice(school._findings)["Immunity"]
    assert trust(school._findings).level == "pass"


@pytest.mark.parametrize(
    ("below", "words"),
    [(95, "very likely"), (70, "likely"), (50, "uncertain"), (20, "unlikely"), (5, "very unlikely")],
)
def test_the_word_follows_the_probability(about, below, words):
    said = answer(about("sir", {"R0": [0.5] * below + [2.0] * (100 - below)}, fixed=LIVING))
    assert said.sentence == f"Under present conditions, elimination is {words} (probability {below}%)."


def test_the_coverage_advised_is_the_textbook_one_rounded_up(about):
    text = advice(about("sir", {"R0": [1.5] * 17 + [3.0] * 2 + [9.0]}, fixed=LIVING))["Vaccination"]
    assert "keeping 67% of people vaccinated" in text
    assert "about 9,500 doses a year, if protection is for life" in text


def test_waning_removes_the_assumption_of_protection_for_life(about):
    text = advice(about("sir", {"R0": [3.0]}, fixed=LIVING | {"omega": "0.2 / year"}))["Vaccination"]
    assert "doses a year." in text


def test_r_below_one_is_not_elimination_where_carriers_persist(about):
    findings = about("carrier_vaccination", {"R0": [0.5], "carrier_reproduction": [2.0]}, fixed=CARRIERS)
    said, offered = answer(findings), advice(findings)
    assert "elimination is very unlikely (probability below" in said.sentence
    assert any("carriers persist and keep infecting" in detail for detail in said.details)
    assert "No amount is enough" in offered["Vaccination"]
    assert "Carriers may persist" in offered["Vaccination"]
    # Carriers are born at 0.1 a day and die at 0.05.
    assert re.search(r"s1 raised by 0\.05[01] a day\) .* elimination above 99", offered["Carrier control"])


def test_a_weak_vaccine_is_named_as_the_obstacle(about):
    findings = about("carrier_vaccination", {"R0": [8.0], "carrier_reproduction": [0.5]}, fixed=CARRIERS)
    assert "vaccine may be too weak" in advice(findings)["Vaccination"]
    assert "Carrier control" not in advice(findings)


def test_bistability_is_called_neither_elimination_nor_its_failure(about):
    said = answer(about("carrier_vaccination", {"phi": [0.3]}, fixed=BACKWARD))
    assert "elimination is not assured" in said.sentence
    assert "depends on how much infection there is" in said.sentence
    assert "likely" not in said.sentence
    assert any("although R(φ) is below 1" in detail for detail in said.details)


def test_unresolved_draws_are_not_counted_against_elimination_in_silence(about):
    # Between the Hopf point and the fold, every endemic state is unstable.
    said = answer(about("carrier_vaccination", {"phi": [0.385, 0.385, 0.385, 0.5]}, fixed=BACKWARD))
    assert "its probability is 25%, and with probability 75% the analysis cannot tell" in said.sentence
    assert any("cycles are possible" in detail for detail in said.details)


def test_a_model_without_vaccination_is_not_told_to_vaccinate(about):
    sis = epifit.Model(
        states={"S": "susceptible", "I": "infected"},
        parameters={"b": 1.0, "g": 0.2},
        flows=[
            {"from": "S", "to": "I", "rate": "b * S * I / (S + I)", "new_infection": True},
            {"from": "I", "to": "S", "rate": "g * I"},
        ],
    )
    findings = about(sis, {"b": [0.8]}, fixed={"population": 1e4})
    said = answer(findings)
    assert "vaccin" not in " ".join([said.sentence, *said.details, *advice(findings).values()]).lower()
    assert re.search(r"by 7[56]% brings R0 below 1", advice(findings)["Less transmission"])


@pytest.mark.parametrize(
    ("options", "words", "level"),
    [
        ({"warnings": ["poor_fit"]}, "fits these data badly", "stop"),
        ({"warnings": ["separate_modes"]}, "a check has failed", "stop"),
        ({"warnings": ["prior_conflict"]}, "a check has failed", "caution"),
        ({"warnings": ["prior_dominated"], "driver": "prior"}, "mainly on the prior assumptions", "caution"),
        ({"warnings": ["prior_dominated"], "driver": "both"}, "in part on the prior assumptions", "caution"),
    ],
)
def test_what_undoes_the_answer_is_in_the_same_sentence(about, options, words, level):
    findings = about("sir", {"R0": [0.5, 0.6, 2.0]}, fixed=LIVING, **options)
    assert words in answer(findings).sentence
    assert trust(findings).level == level
    assert trust(findings).reasons[0] == "A cause."
    assert ("A sounder fit" in advice(findings)) == (level == "stop")


def test_an_unconverged_fit_gives_no_answer_and_no_advice(unconverged):
    text = as_text(unconverged)
    assert text.startswith("*** NOT CONVERGED")
    assert text.endswith("do not use ***")
    assert "NOT CONVERGED" in as_html(unconverged)
    assert not re.search(r"\d", answer(unconverged).sentence)
    assert list(advice(unconverged)) == ["A fit that converges"]


def test_regions_under_the_priors_alone(regional):
    text, said = repr(regional), answer(regional._findings)
    assert text.startswith("*** PRIOR ONLY")
    assert "\x1b" not in text
    assert said.sentence.startswith("No data were fitted")
    assert all(name in text for name in regional.regions)
    everywhere = np.all(
        [regional.analyze(region=name).column("R_phi") < 1 for name in regional.regions], axis=0
    )
    assert "elimination in every region" in said.sentence
    assert float(said.rows[0].value.rstrip("%")) == pytest.approx(100 * everywhere.mean(), abs=0.51)
    assert "<script>" not in regional._repr_html_()


def test_a_trend_says_what_is_held_and_what_other_times_would_give(zimbabwe):
    findings = zimbabwe._findings
    assert "as they were at the end of the data (2024-06-30)" in answer(findings).sentence
    whole = zimbabwe.analyze(window=("2023-09-04", "2024-06-30")).column("R_phi")
    assert f"R(φ) is {np.median(whole):.2f}" in advice(findings)["Other conditions"]
    assert "Recovery gives no immunity" in trust(findings).limits[0]


def test_the_terminal_has_each_probability_with_its_error_and_prior(zimbabwe):
    found = zimbabwe.summary["probabilities"]["elimination"]
    cells = re.search(r"Elimination +([\d.]+)% +\+/-([\d.]+) +([\d.]+)%", repr(zimbabwe)).groups()
    assert [float(cell) / 100 for cell in cells] == pytest.approx(
        [found[k] for k in ("value", "mcse", "prior")], abs=0.0051
    )
    assert all(f"[{warning['code']}]" in repr(zimbabwe) for warning in zimbabwe.summary["warnings"])


def test_printing_a_fit_does_not_import_matplotlibs_drawing_code():
    # ArviZ imports the bare package, to see whether it is installed.
    code = (
        "import sys; from epifit.report import as_text, as_html; sys.exit('matplotlib.axes' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 0
