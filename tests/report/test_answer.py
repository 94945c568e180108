"""The answer in each kind of case, on draws whose outcome is known in closed form."""

import re
import subprocess
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from noisy_posterior import posterior_from_priors, with_solution

import epifit
from epifit.analysis import Probability
from epifit.report import ReportContext, as_html, as_text
from epifit.report.answer.build import CARRIER_DEFINITION, build_answer
from epifit.report.answer.generic import generic_assumptions
from epifit.report.answer.long_run import long_run
from epifit.report.answer.wording import growth_claim
from epifit.report.recommendations import recommend, requirements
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
# The backward bifurcation of docs/reference/models/carrier_vaccination.md, at which R(φ) is 0.789.
BACKWARD = {"A": 20, "beta": 0.004, "gamma": 0.0006, "d": 0.02, "nu": 1, "alpha": 0.01, "a": 1e-4}
BACKWARD |= {"lam": 0, "nu1": 0, "s0": 0.1, "s1": 0.2}


def advice(context):
    return {
        item.name: item.text for item in [*requirements(context, context.first_region), *recommend(context)]
    }


def outlook(context):
    return long_run(context, context.first_region)


def sentences(context):
    return [text for part in build_answer(context).parts for text in (part.headline, *part.lines)]


def test_a_closed_population_gets_an_outbreak_and_not_elimination(school):
    answer, median = build_answer(school._report_context), school.parameters.loc["R0", "median"]
    assert "outbreak" in answer.question
    assert "very likely that an outbreak can take off" in answer.parts[1].headline
    assert f"{median:.2f} others" in answer.parts[1].headline
    assert [row.label for row in answer.rows] == ["R0 below 1"]
    assert f"{1 - 1 / median:.0%}" in advice(school._report_context)["Immunity"]
    assert assess_reliability(school._report_context).level == "pass"


@pytest.mark.parametrize(
    ("below", "words"),
    [(95, "very likely"), (70, "likely"), (50, "uncertain"), (20, "unlikely"), (5, "very unlikely")],
)
def test_the_word_follows_the_probability(context_with, below, words):
    answer = outlook(context_with("sir", {"R0": [0.5] * below + [2.0] * (100 - below)}, fixed=LIVING))
    claim, _, caution = answer.headline.partition(". ")
    assert claim.rstrip(".") == f"Under present conditions, elimination is {words} (probability {below}%)"
    assert ("cannot tell a trough" in caution) == ("--noise" in answer.lines[-1]) == (below > 10)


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
    answer, offered = outlook(context), advice(context)
    assert "elimination is very unlikely (probability below" in answer.headline
    assert any("carriers persist and keep infecting" in detail for detail in answer.lines)
    assert "Vaccination alone cannot give a 90% probability" in offered["Vaccination"]
    assert "Carriers may persist" in offered["Vaccination"]
    # Carriers are born at 0.1 a day and die at 0.05.
    assert re.search(
        r"Raising s1 \(.*\) by 0\.05[01] per day .* elimination is then above 99", offered["Carrier control"]
    )


def test_carriers_are_defined_once_directly_after_the_first_use_of_the_word(context_with):
    draws = {"R0": [0.5], "carrier_reproduction": [2.0]}
    texts = sentences(context_with("carrier_vaccination", draws, fixed=CARRIERS))
    first_use = next(index for index, text in enumerate(texts) if "carrier" in text)
    assert texts[first_use + 1] == CARRIER_DEFINITION
    assert texts.count(CARRIER_DEFINITION) == 1
    assert CARRIER_DEFINITION not in sentences(context_with("sir", {"R0": [0.5]}, fixed=LIVING))


def test_a_weak_vaccine_is_named_as_the_obstacle(context_with):
    context = context_with(
        "carrier_vaccination", {"R0": [8.0], "carrier_reproduction": [0.5]}, fixed=CARRIERS
    )
    assert "vaccine may be too weak" in advice(context)["Vaccination"]
    assert "Carrier control" not in advice(context)


def test_bistability_is_called_neither_elimination_nor_its_failure(context_with):
    answer = outlook(context_with("carrier_vaccination", {"phi": [0.3]}, fixed=BACKWARD))
    assert "elimination is not assured" in answer.headline
    assert "depends on how much infection there is" in answer.headline
    assert "likely" not in answer.headline
    assert any("even though R(φ) is below 1" in detail for detail in answer.lines)


def test_unresolved_draws_are_not_counted_against_elimination_in_silence(context_with):
    # Between the Hopf point and the fold, every endemic state is unstable.
    answer = outlook(context_with("carrier_vaccination", {"phi": [0.385, 0.385, 0.385, 0.5]}, fixed=BACKWARD))
    assert "its probability is 25%, and with probability 75% the analysis cannot determine" in answer.headline
    assert any("cycles are possible" in detail for detail in answer.lines)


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
    assert "vaccin" not in " ".join([*sentences(context), *advice(context).values()]).lower()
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
    assert words in outlook(context).headline
    assert assess_reliability(context).level == level
    assert assess_reliability(context).reasons[0] == "A cause."
    assert ("A better fit" in advice(context)) == (level == "stop")


def test_a_serious_warning_stands_above_the_answer(school, context_with):
    review = context_with("sir", {"R0": [0.5]}, fixed=LIVING, warnings=["poor_fit"]).review
    context = replace(school._report_context, review=review)
    assert (
        "*** WARNING. Do not rely on it: a check has failed (poor_fit" in as_text(context).split("\nNow\n")[0]
    )
    assert "Do not rely on it" in as_html(context).split("<b>Now.")[0]


def test_an_unconverged_fit_gives_no_answer_and_no_advice(unconverged):
    text = as_text(unconverged)
    assert text.startswith("*** NOT CONVERGED")
    assert text.endswith("do not use ***")
    assert "NOT CONVERGED" in as_html(unconverged)
    assert build_answer(unconverged).parts == ()
    assert not re.search(r"\d", build_answer(unconverged).opening)
    assert [item.name for item in recommend(unconverged)] == ["A converged fit"]


def test_regions_under_the_priors_alone(regional):
    text, answer = repr(regional), build_answer(regional._report_context)
    assert text.startswith("*** PRIOR ONLY")
    assert "\x1b" not in text
    (part,) = answer.parts
    assert part.headline.startswith("No data were fitted")
    assert all(name in text for name in regional.regions)
    everywhere = np.all(
        [regional.analyze(region=name).column("R_phi") < 1 for name in regional.regions], axis=0
    )
    assert "elimination in every region" in part.headline
    assert float(answer.rows[0].value.rstrip("%")) == pytest.approx(100 * everywhere.mean(), abs=0.51)
    assert "<script>" not in regional._repr_html_()


def test_a_trend_says_which_rates_it_uses_and_what_another_period_would_give(zimbabwe):
    context = zimbabwe._report_context
    answer = outlook(context)
    assert answer.headline.startswith("If transmission stayed as on 2024-06-30, ")
    assert "trough" in answer.headline and "elimination" not in answer.headline
    assert "--noise" in answer.lines[-1]
    day, highest = re.search(
        r"At its highest, on (\S+), before control.* was ([\d.]+)", answer.lines[0]
    ).groups()
    # Reports were near their peak throughout January, and the first campaign began on the 25th.
    assert day < "2024-01-25" and float(highest) > 1
    assert highest == f"{np.median(zimbabwe.analyze(at=day).column('R_phi')):.2f}"
    for other in ("2023-10-15", "2024-03-01"):
        assert np.median(zimbabwe.analyze(at=other).column("R_phi")) < float(highest) + 0.005
    assert all("with the" in item.name for item in requirements(context, context.first_region))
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


def test_the_terminal_opens_with_the_three_parts_and_then_gives_the_details(school):
    text = repr(school)
    titles = ["Now", "The long run", "What will be seen", "How reliable", "  Statement", "  Parameter"]
    positions = [text.index(f"\n{title}") for title in titles]
    assert positions == sorted(positions) and text[: positions[0]].count("\n") == 1
    now, _, seen = build_answer(school._report_context).parts
    assert "very likely that transmission was declining" in now.headline
    assert f"{school.summary['parameters']['R_now']['median']:.2g} others" in now.lines[0]
    assert "--noise" in seen.headline


@pytest.mark.parametrize(
    ("value", "joint", "words"),
    [
        (0.95, False, "it is very likely that transmission was growing (probability 95%)"),
        (0.5, False, "it is uncertain whether transmission was growing (probability 50%)"),
        (0.2, False, "it is likely that transmission was declining (probability 80%)"),
        (0.8, True, "growing in at least one region (probability 80%)"),
        (0.2, True, "declining in every region (probability 80%)"),
    ],
)
def test_growth_is_stated_in_the_likelier_direction(value, joint, words):
    assert words in growth_claim(Probability(value, 0.01), "day 9", carriers=False, joint=joint)


def stepped(make_problem, factor, **keys):
    """Return the context of an outbreak whose R0 of 2 is multiplied by `factor` from 2024-02-05."""
    steps = {"date": "2024-02-05", "factor": factor}
    problem = make_problem(steps=steps, priors={"R0": "1.9999 to 2.0001"}, **keys)
    posterior = with_solution(posterior_from_priors(problem), states=[1e5, 1, 0])
    review = SimpleNamespace(warnings=(), influence={"": SimpleNamespace(sensitivities={})})
    # The draws are too few to count as converged, and that is not what is tested.
    vars(posterior)["convergence"] = SimpleNamespace(converged=True)
    return ReportContext(posterior, review, "", "", "", {}, None, ())


def test_an_outbreak_with_a_step_for_control_leads_with_r0_before_it(make_problem):
    answer = build_answer(stepped(make_problem, 0.25))
    assert answer.opening == "Before control began on 2024-02-05, R0 was 2.00."
    part = answer.parts[1]
    assert part.headline.startswith("If transmission stayed as on 2024-03-24, ")
    assert "infects 0.50 others" in part.headline
    # The final size for an R0 of 2 is the root of z = 1 - exp(-2 z), and the threshold is 1 - 1 / 2.
    assert all(words in " ".join(part.lines) for words in ("would infect 80%", "--noise"))
    assert "if 50% of people" in answer.measures[0].text


def test_a_step_that_raises_transmission_is_not_called_control(make_problem):
    answer = build_answer(stepped(make_problem, 1.5))
    assert answer.opening == ""
    assert answer.parts[1].lines[0] == "Before the step on 2024-02-05, that number was 2.00."


def test_vaccination_is_given_for_the_rates_before_control_too(make_problem):
    found = advice(stepped(make_problem, 0.25, set={"life_expectancy": "70 years"}))
    assert "Even with no routine" in found["Vaccination, with the rates on 2024-03-24"]
    assert "keeping 51% of people vaccinated" in found["Vaccination, with the earlier rates"]


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        (
            {"model": "seir"},
            {"latent period 1 to 10 days", "infectious period 2 to 10 days", "Nobody is immune"},
        ),
        ({"model": "seir", "set": {"sigma": 0.1, "initial_immune": 0}}, {"infectious period 2 to 10 days"}),
        ({"priors": {"infectious_period": "3 to 4 days", "initial_immune": "0.1 to 0.2"}}, set()),
        ({"model": "carrier_vaccination", "disease": "cholera"}, {"Nobody is immune"}),
    ],
)
def test_generic_defaults_are_named_unless_the_study_or_its_preset_gives_them(make_problem, keys, named):
    text = " ".join(generic_assumptions(make_problem(**keys)))
    assert set(re.findall(r"\w+ period \d+ to \d+ days|Nobody is immune", text)) == named


@pytest.mark.parametrize(
    ("model", "perfect"),
    [("saturated_sirv", True), ("carrier_vaccination", False), ("carrier_ecology", False)],
)
def test_a_perfect_vaccine_is_set_beside_the_efficacy_that_the_preset_gives(make_problem, model, perfect):
    text = " ".join(generic_assumptions(make_problem(model=model, disease="cholera")))
    sentence = "perfect in this model, but the cholera preset puts its efficacy at 0.6 to 0.85"
    assert (sentence in text) == perfect


def test_printing_a_fit_does_not_import_matplotlibs_drawing_code():
    # ArviZ imports the bare package, to see whether it is installed.
    code = (
        "import sys; from epifit.report import as_text, as_html; sys.exit('matplotlib.axes' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=300).returncode == 0


def test_the_advice_says_who_is_at_risk_and_what_a_real_vaccine_needs(make_problem):
    fixed = {"proportion_at_risk": 0.2, "R0": 3, "omega": "0.2 / year"}
    problem = make_problem(model="saturated_sirv", disease="cholera", noise=False, seasonal=False, set=fixed)
    context = ReportContext(posterior_from_priors(problem, 40), None, "", "", "", {}, None, ())
    needed, in_practice = (item.text for item in requirements(context, context.first_region))
    # Two thirds must be immune. The preset's efficacy is 0.6 to 0.85, and 2/3 over 0.85 is 78.4%.
    assert "keeping 67% of the people at risk" in needed
    assert "The people at risk are 20% of the population." in in_practice
    assert "At an efficacy of 85%, it takes 79%. At an efficacy of 60%, no coverage is enough." in in_practice
    assert context.heading == f"Cholera, up to {context.last_day}"
