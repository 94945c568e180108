"""Models without a reduction, against closed forms."""

import numpy as np
import pytest
from scipy.special import lambertw

from epifit import InputError, Model, analyze


def model(states, parameters, flows, **keys):
    """Flows are (from, to, rate); a rate that starts with * is a new infection."""
    tables = [
        {"from": source, "to": target, "rate": rate.lstrip("*"), "new_infection": rate[0] == "*"}
        for source, target, rate in flows
    ]
    return Model(states=states, parameters={name: {} for name in parameters.split()}, flows=tables, **keys)


SIR = {"S": "susceptible", "I": "infected", "R": "recovered"}


def test_sis_with_a_constant_total():
    flows = [("S", "I", "*beta * S * I / (S + I)"), ("I", "S", "gamma * I")]
    sis = model({"S": "susceptible", "I": "infected"}, "beta gamma", flows)
    draws = analyze(sis, {"beta": np.array([0.1, 0.8]), "gamma": 0.2, "population": 1000}).draws
    assert draws["regime"].tolist() == ["elimination", "endemic"]
    np.testing.assert_allclose(draws["endemic_infected"], [0, 750])
    np.testing.assert_allclose(draws["return_time"], [10, 1 / 0.6])


def test_leaky_vaccine_with_a_backward_bifurcation():
    """Kribs-Zaleta and Velasco-Hernández (2000): the endemic states solve a quadratic."""
    flows = [
        ("S", "I", "*beta * S * I / (S + I + V)"),
        ("V", "I", "*leak * beta * V * I / (S + I + V)"),
        ("I", "S", "c * I"),
        ("S", "V", "phi * S"),
        ("V", "S", "theta * V"),
    ]
    states = {"S": "susceptible", "I": "infected", "V": "vaccinated"}
    sisv = model(states, "beta leak c phi theta", flows, vaccination_rate="phi")
    beta, leak, c, theta = 4.0, 0.1, 1.0, 0.01

    def quadratic(phi):
        linear = leak * (beta - c) - theta - leak * phi
        return [-leak * beta, linear, theta + leak * phi - c * (theta + phi) / beta]

    analysis = analyze(
        sisv, {"beta": beta, "leak": leak, "c": c, "theta": theta, "phi": 0.2, "population": 1e6}
    )
    row = analysis.draws.iloc[0]
    assert (row.regime, row.bifurcation) == ("bistable", "backward")
    np.testing.assert_allclose(analysis.equilibria["I"][1:], 1e6 * np.sort(np.roots(quadratic(0.2))))
    assert row.phi_critical == pytest.approx(theta * (beta - c) / (c - leak * beta))
    first, second, third = quadratic(row.phi_elimination)
    assert second**2 == pytest.approx(4 * first * third, rel=1e-5)


def test_mosquitoes_that_are_infected_in_turn():
    states = {"S": "susceptible", "I": "infected", "M": "carrier", "Z": "pathogen"}
    flows = [
        ("S", "I", "*b * S * Z / (S + I)"),
        ("I", "S", "r * I"),
        (None, "M", "s * (M + Z)"),
        ("M", None, "g * M + q * M * (M + Z)"),
        ("M", "Z", "c * M * I / (S + I)"),
        ("Z", None, "g * Z + q * Z * (M + Z)"),
    ]
    given = {"r": 0.01, "s": 0.2, "g": 0.1, "q": 2e-5, "c": 0.1, "population": 1000}
    draws = analyze(model(states, "b r s g q c", flows), given | {"b": np.array([0.001, 0.1])}).draws
    # 5,000 mosquitoes, which die at the rate s.
    number = np.array([0.001, 0.1]) * 5 * 0.1 / (0.01 * 0.2)
    np.testing.assert_allclose(draws["R0"], number)
    assert draws["regime"].tolist() == ["elimination", "endemic"]
    assert draws["endemic_prevalence"][1] == pytest.approx((number[1] - 1) / (number[1] + 0.1 / 0.2))


def test_two_strains_each_persist_alone():
    states = {"S": "susceptible", "I": "infected", "J": "infected"}
    flows = [("S", "I", "*b1 * S * I"), ("S", "J", "*b2 * S * J"), ("I", "S", "g * I"), ("J", "S", "g * J")]
    found = analyze(model(states, "b1 b2 g", flows), {"b1": 0.002, "b2": 0.004, "g": 1, "population": 1000})
    np.testing.assert_allclose(
        found.equilibria[["S", "I", "J"]], [[1000, 0, 0], [500, 500, 0], [250, 0, 750]]
    )
    assert found.equilibria["stable"].tolist() == [False, False, True]


def test_final_size_by_integration():
    sir = model(SIR, "beta gamma", [("S", "I", "*beta * S * I"), ("I", "R", "gamma * I")])
    number = np.array([0.5, 1.3, 3.0, 15.0])
    for seed in (0, 10):
        given = {"beta": number * 0.2 / 1000, "gamma": 0.2, "population": 1000, "initial_I": seed}
        expected = 1 + lambertw(-number * (1 - seed / 1000) * np.exp(-number)).real / number
        np.testing.assert_allclose(analyze(sir, given).column("final_size"), expected, atol=2e-5)


def test_mass_action_in_a_closed_population_needs_its_size():
    sir = model(SIR, "beta gamma", [("S", "I", "*beta * S * I"), ("I", "R", "gamma * I")])
    with pytest.raises(InputError, match="population"):
        analyze(sir, {"beta": 0.001, "gamma": 0.2})


def test_infections_from_outside_are_never_eliminated():
    flows = [("S", "I", "*beta * S * I + outside * S"), ("I", "S", "gamma * I")]
    sis = model({"S": "susceptible", "I": "infected"}, "beta outside gamma", flows)
    analysis = analyze(sis, {"beta": 1e-4, "outside": 1e-5, "gamma": 0.2, "population": 1000})
    assert analysis.column("regime") == "endemic"
    expected = np.roots([-1e-4, 0.1 - 1e-5 - 0.2, 1e-2]).max()
    assert analysis.equilibria["I"].tolist() == pytest.approx([expected])


def test_vaccination_that_can_undo_elimination():
    """The vaccinated are more at risk, so only low rates work."""
    flows = [
        ("S", "I", "*beta * S * I"),
        ("V", "I", "*4 * beta * V * I"),
        ("I", "S", "I"),
        ("S", "V", "phi * S"),
        ("V", "S", "V"),
    ]
    states = {"S": "susceptible", "I": "infected", "V": "vaccinated"}
    harmful = model(states, "beta phi", flows, vaccination_rate="phi")
    analysis = analyze(harmful, {"beta": np.array([0.5, 0.5]), "phi": 0, "population": 1})
    assert np.isinf(analysis.column("phi_elimination")).all()
    curve = analysis.vaccination_curve(rates=[0, 0.4, 0.6])
    assert curve["p_elimination"].tolist() == curve["p_R_phi_below_1"].tolist() == [1, 1, 0]
