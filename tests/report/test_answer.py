"""The answer in each kind of case, on draws whose outcome is known in closed form."""

import re
import subprocess
import sys

import numpy as np
import pytest

import epifit
from epifit.report import as_html, as_text
from epifit.report.answer import CARRIER_DEFINITION, build_answer
from epifit.report.recommendations import recommend
from epifit.report.reliability import assess_reliability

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


def advice(context):
    return {item.name: item.text for item in recommend(context)}


def test_a_closed_population_gets_an_outbreak_and_not_elimination(school):
    answer, median = build_answer(school._report_context), school.parameters.loc["R0", "median"]
    assert "outbreak" in answer.question
    assert "very likely that an outbreak can take off" in answer.sentence
    assert f"{median:.2f} others" in answer.sentence
    assert [row.label for row in answer.rows] == ["R0 below 1"]
    assert f"{1 - 1 / median:.0%}" in advice(school._report_context)["Immunity"]
    assert assess_reliability(school._report_context).level == "pass"


@pytest.mark.parametrize(
    ("below", "words"),
    [(95, "very likely"), (70, "likely"), (50, "uncertain"), (20, "unlikely"), (5, "very unlikely")],
)
def test_the_word_follows_the_probability(context_with, below, words):
    answer = build_answer(context_with("sir", {"R0": [0.5] * below + [2.0] * (100 - below)}, fixed=LIVING))
    assert answer.sentence == f"Under present conditions, elimination is {words} (probability {below}%)."


def test_the_coverage_advised_is_the_textbook_one_rounded_up(context_with):
    text = advice(context_with("sir", {"R0": [1.5] * 17 + [3.0] * 2 + [9.0]}, fixed=LIVING))["Vaccination"]
    assert "keeping 67% of people vaccinated" in text
    assert "about 9,500 doses a year, if protection is lifelong" in text


def test_waning_removes_the_assumption_of_protection_for_life(context_with):
    text = advice(context_with("sir", {"R0": [3.0]}, fixed=LIVING | {"omega": "0.2 / year"}))["Vaccination"]
    assert "doses a year." in text


def test_r_below_one_is_not_elimination_where_carriers_persist(context_with):
    context = context_with(
        "carrier_vaccination", {"R0": [0.5], "carrier_reproduction": [2.0]}, fixed=CARRIERS
    )
    answer, offered = build_answer(context), advice(context)
    assert "elimination is very unlikely (probability below" in answer.sentence
    assert any("carriers persist and keep infecting" in detail for detail in answer.details)
    assert "Vaccination alone cannot give a 90% probability" in offered["Vaccination"]
    assert "Carriers may persist" in offered["Vaccination"]
    # Carriers are born at 0.1 a day and die at 0.05.
    assert re.search(
        r"Raising s1 \(.*\) by 0\.05[01] per day .* elimination is then above 99", offered["Carrier control"]
    )


def test_carriers_are_defined_once_directly_after_the_first_use_of_the_word(context_with):
    def details(r0):
        draws = {"R0": [r0], "carrier_reproduction": [2.0]}
        return build_answer(context_with("carrier_vaccination", draws, fixed=CARRIERS)).details

    mentioned, unmentioned = details(0.5), details(8.0)
    first_use = next(index for index, text in enumerate(mentioned) if "carrier" in text)
    assert mentioned[first_use + 1] == CARRIER_DEFINITION
    assert mentioned.count(CARRIER_DEFINITION) == 1
    # The tables below the answer still use the word.
    assert [text for text in unmentioned if "carrier" in text] == [unmentioned[-1]] == [CARRIER_DEFINITION]
    assert CARRIER_DEFINITION not in build_answer(context_with("sir", {"R0": [0.5]}, fixed=LIVING)).details


def test_a_weak_vaccine_is_named_as_the_obstacle(context_with):
    context = context_with(
        "carrier_vaccination", {"R0": [8.0], "carrier_reproduction": [0.5]}, fixed=CARRIERS
    )
    assert "vaccine may be too weak" in advice(context)["Vaccination"]
    assert "Carrier control" not in advice(context)


def test_bistability_is_called_neither_elimination_nor_its_failure(context_with):
    answer = build_answer(context_with("carrier_vaccination", {"phi": [0.3]}, fixed=BACKWARD))
    assert "elimination is not assured" in answer.sentence
    assert "depends on how much infection there is" in answer.sentence
    assert "likely" not in answer.sentence
    assert any("even though R(φ) is below 1" in detail for detail in answer.details)


def test_unresolved_draws_are_not_counted_against_elimination_in_silence(context_with):
    # Between the Hopf point and the fold, every endemic state is unstable.
    answer = build_answer(
        context_with("carrier_vaccination", {"phi": [0.385, 0.385, 0.385, 0.5]}, fixed=BACKWARD)
    )
    assert "its probability is 25%, and with probability 75% the analysis cannot determine" in answer.sentence
    assert any("cycles are possible" in detail for detail in answer.details)


def test_a_model_without_vaccination_is_not_told_to_vaccinate(context_with):
    sis = epifit.Model(
        states={"S": "susceptible", "I": "infected"},
        parameters={"b": 1.0, "g": 0.2},
        flows=[
            {"from": "S", "to": "I", "rate": "b * S * I / (S + I)", "new_infection": True},
            {"from": "I", "to": "S", "rate": "g * I"},
        ],
    )
    context = context_with(sis, {"b": [0.8]}, fixed={"population": 1e4})
    answer = build_answer(context)
    assert "vaccin" not in " ".join([answer.sentence, *answer.details, *advice(context).values()]).lower()
    assert re.search(r"by 7[56]% brings R0 below 1", advice(context)["Less transmission"])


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
def test_the_main_caveat_is_in_the_same_sentence(context_with, options, words, level):
    context = context_with("sir", {"R0": [0.5, 0.6, 2.0]}, fixed=LIVING, **options)
    assert words in build_answer(context).sentence
    assert assess_reliability(context).level == level
    assert assess_reliability(context).reasons[0] == "A cause."
    assert ("A better fit" in advice(context)) == (level == "stop")


def test_an_unconverged_fit_gives_no_answer_and_no_advice(unconverged):
    text = as_text(unconverged)
    assert text.startswith("*** NOT CONVERGED")
    assert text.endswith("do not use ***")
    assert "NOT CONVERGED" in as_html(unconverged)
    assert not re.search(r"\d", build_answer(unconverged).sentence)
    assert list(advice(unconverged)) == ["A converged fit"]


def test_regions_under_the_priors_alone(regional):
    text, answer = repr(regional), build_answer(regional._report_context)
    assert text.startswith("*** PRIOR ONLY")
    assert "\x1b" not in text
    assert answer.sentence.startswith("No data were fitted")
    assert all(name in text for name in regional.regions)
    everywhere = np.all(
        [regional.analyze(region=name).column("R_phi") < 1 for name in regional.regions], axis=0
    )
    assert "elimination in every region" in answer.sentence
    assert float(answer.rows[0].value.rstrip("%")) == pytest.approx(100 * everywhere.mean(), abs=0.51)
    assert "<script>" not in regional._repr_html_()


def test_a_trend_says_which_rates_it_uses_and_what_another_period_would_give(zimbabwe):
    context = zimbabwe._report_context
    assert "as they were at the end of the data (2024-06-30)" in build_answer(context).sentence
    whole = zimbabwe.analyze(window=("2023-09-04", "2024-06-30")).column("R_phi")
    assert f"R(φ) is {np.median(whole):.2f}" in advice(context)["Another period"]
    assert "Recovery gives no immunity" in assess_reliability(context).limitations[0]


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
