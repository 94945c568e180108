"""Forecasts, scenarios and fade-out know who has had a dose."""

from pathlib import Path

import numpy as np
import pytest
import textbook

import epifit
from epifit.dynamics.tau_leaping import FINE

AT_BIRTH = str(Path(__file__).parents[1] / "analysis" / "cases" / "sir_birth_vacc.toml")
RATES = textbook.closed(beta=0.35, gamma=0.2, mu=1e-3, A=1e3, phi=5e-4, omega=0.02)


def explicit(campaign, edges):
    def now(t, middle):
        return RATES | {"eff": 1, "doses": 3e4 * (7 < middle < 21) + campaign * (42 < middle < 56)}

    return textbook.solve(textbook.dosed_sir, now, [1e6 - 100, 100, 0, 0, 0, 0], edges)


@pytest.fixture(scope="module")
def waning(made, weekly):
    known = RATES | {"initial_I": 100, "initial_R": 0, "reporting_fraction": 1}
    return made(set=known, doses=weekly(2, 210_000, "2024-01-08", "doses"), draws=8)


def test_a_campaign_after_fitted_doses_goes_only_to_the_undosed(waning):
    scenarios = [{"name": "more", "doses": 420_000, "over": 14}, {"name": "too many", "doses": "90%"}]
    found = waning.scenarios(scenarios, until="2024-05-05")
    base, own = (explicit(daily, 7 * np.arange(19))[1][6:] for daily in (0, 3e4))
    paths = found.paths.groupby("scenario")["median"]
    np.testing.assert_allclose(paths.get_group("baseline"), base, rtol=1e-4)
    np.testing.assert_allclose(paths.get_group("more"), own, rtol=1e-4)
    assert found.averted["median"][0] == pytest.approx((base - own).sum(), rel=1e-4)
    (note,) = (note for note in found.notes if "nobody is left" in note)
    assert "'too many'" in note


def test_routine_doses_have_the_rate_at_which_the_susceptible_get_them(made, weekly):
    known = RATES | {"initial_I": 100, "initial_R": 0, "beta": 0.8}
    analysis = {"routine_doses": True, "at": "2024-01-21"}
    fit = made(set=known, doses=weekly(2, 210_000, "2024-01-08", "doses"), analysis=analysis, draws=8)

    def now(t, middle):
        return RATES | {"beta": 0.8, "eff": 1, "doses": 3e4 * (middle > 7)}

    S, In, R, Sd, *_ = textbook.solve(textbook.dosed_sir, now, [1e6 - 100, 100, 0, 0, 0, 0], [0, 7, 21])[0][
        -1
    ]
    expected = RATES["phi"] + 3e4 * S / (S + In + R) / (S + Sd)
    np.testing.assert_allclose(fit.analysis.column("phi"), expected, rtol=1e-4)

    # An earlier campaign would leave fewer to share the routine doses, but it must not move the threshold.
    assert fit.analysis.column("R_phi").min() > 1
    campaign = {"name": "early", "from": "2024-01-01", "doses": "55%", "over": 7}
    events = fit.scenarios(campaign, until="2024-02-18").probabilities
    assert events.query("event == 'R_phi_below_1'")["value"].tolist() == [0, 0]


def test_vaccination_at_birth_counts_only_the_vaccinated_births(made):
    fit = made(model=AT_BIRTH, set={"initial_I": 10}, draws=8)
    found = fit.scenarios({"name": "more", "set": {"p": 0.8}}, until="2024-03-10")
    assert found.averted["extra_doses"][0] == pytest.approx((0.8 - 0.3) * 1e-4 * 1e6 * 28, rel=1e-6)


@pytest.mark.parametrize(("fitted", "later"), [(0, 9e5), (5e5, 4e5)])
def test_fade_out_after_first_doses_is_that_of_the_branching_process(made, weekly, fitted, later):
    """The doses reach 90% and protect 72%. Then one case, with R0 = 5, has R = 1.4 (Kendall 1948)."""
    model = epifit.Model(
        vaccination_rate="phi",
        states={"S": "susceptible", "I": "infected", "R": "recovered"},
        parameters={"beta": {"unit": "1/day"}, "gamma": {"unit": "1/day"}, "phi": 0},
        flows=[
            {"from": "S", "to": "I", "rate": "beta * S * I / (S + I + R)", "new_infection": True},
            {"from": "I", "to": "R", "rate": "gamma * I"},
            {"from": "S", "to": "R", "rate": "0.8 * phi * S"},
        ],
    )
    # Nothing but vaccination happens in the week of data and the week after it.
    schedules = [
        {"parameter": name, "data": weekly(3, [1e-12, 1e-12, 7 * rate], name=name)}
        for name, rate in (("beta", 1.25), ("gamma", 0.25))
    ]
    fit = made(
        model=model,
        data=weekly(1),
        set={"initial_I": 1},
        schedules=schedules,
        doses=weekly(2, [fitted, later], name="doses"),
        draws=2000,
    )
    found = fit.fade_out(until="2024-02-11")
    beta, growth = 1.25 * 0.28, np.exp((1.25 * 0.28 - 0.25) * 7 * np.arange(5))
    expected = 0.25 * (growth - 1) / (beta * growth - 0.25)
    error = 4 * np.sqrt(expected * (1 - expected) / 2000) + FINE / 8
    assert found.failed == 0
    assert np.all(np.abs(found.table["p_no_infected"] - expected) < error)
