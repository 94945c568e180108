"""Models that users write: vectors, hidden totals, counters, changing populations, cycles and strains."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import brentq
from scipy.special import i0
from typer.testing import CliRunner

from epifit import InputError, Model, analyze, simulate
from epifit.analysis.solvers import newton
from epifit.cli import app
from epifit.models.symbolic.formulas import reproduction_formulas

CASES = Path(__file__).parent / "cases"
PEOPLE = {"population": 1e5}


def command(name, *flags):
    arguments = ["analyze", str(CASES / f"{name}.toml"), "--set", "population=1e5", *flags]
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def record(name, *flags):
    return json.loads(command(name, "--json", *flags))


def stable_state(found):
    (state,) = [equilibrium["state"] for equilibrium in found["equilibria"] if equilibrium["stable"]]
    return state


def edited(name, *, roles=None, parameters=None, rates=None, more=(), **keys):
    """A case with other roles, further parameters, other text in its rates, or `more` flows."""
    document = tomllib.loads((CASES / f"{name}.toml").read_text())
    for state, role in (roles or {}).items():
        table = document["states"].get(state)
        document["states"][state] = (table if isinstance(table, dict) else {}) | {"role": role}
    document["parameters"] |= parameters or {}
    for flow in document["flows"]:
        flow["rate"] = (rates or {}).get(flow["rate"], flow["rate"])
    document["flows"] += more
    return Model(**document | keys)


def row(model, **given):
    return analyze(model, PEOPLE | given).draws.iloc[0]


VECTORS = {"Sv": "vector", "Iv": "infected_vector"}
# Ross-Macdonald's prevalence in people is (T - 1) / (T + a c / g), with the type reproduction number T = 45.
MALARIA = 1e5 * 44 / 46.5


def test_mosquitoes_born_as_fast_as_they_die():
    found = record("ross_macdonald_constant")
    assert (found["regime"], found["endemic_infected"]) == ("endemic", pytest.approx(MALARIA))
    assert [e["state"]["Sv"] + e["state"]["Iv"] for e in found["equilibria"]] == pytest.approx([2e5, 2e5])


@pytest.mark.parametrize("role", ["vector", "carrier", "environment"])
def test_a_constant_number_of_vectors_in_any_role(role):
    found = analyze(
        edited("ross_macdonald_constant", roles={"Sv": role}), PEOPLE | {"m": np.array([0.04, 2])}
    )
    assert found.column("regime").tolist() == ["elimination", "endemic"]
    np.testing.assert_allclose(found.column("type_R0"), [0.9, 45])


@pytest.mark.parametrize("roles", [{}, VECTORS])
def test_ross_macdonald(roles):
    found = row(edited("ross_macdonald", roles=roles))
    assert (found.regime, found.endemic_infected) == ("endemic", pytest.approx(MALARIA))
    assert [found.R0, found.type_R0, found.herd_immunity_threshold] == pytest.approx([45**0.5, 45, 44 / 45])
    assert found.control_critical == pytest.approx(0.1 * 45**0.5 - 0.1)
    # Infections of mosquitoes are not cases.
    assert found.endemic_incidence == pytest.approx(365.25 * 0.01 * MALARIA)


def test_vector_control_gives_elimination_where_r_is_1():
    analysis = analyze(edited("ross_macdonald", roles=VECTORS), PEOPLE)
    assert analysis.control_map(controls=[0.57, 0.572])["p_elimination"].tolist() == [0, 1]


def test_a_simulation_counts_only_the_infections_of_people():
    path = simulate(edited("ross_macdonald", roles=VECTORS), {"r": 0}, population=1e5, days=300, period=300)
    assert path["infections"].sum() == pytest.approx(path["Ih"].iloc[-1] - 1)


def test_no_immunity_in_people_ends_an_animal_reservoir():
    spread = {"from": "Sv", "to": "Iv", "rate": "k * Sv * Iv / (Sv + Iv)", "new_infection": True}
    zoonosis = edited("ross_macdonald", roles=VECTORS, parameters={"k": 0}, more=[spread])
    found = analyze(zoonosis, PEOPLE | {"k": np.array([0.05, 0.2])})
    # Each animal infects k / g others, so the chain through them is 1 / (1 - k / g) times as long.
    np.testing.assert_allclose(found.column("type_R0"), [90, np.inf])
    np.testing.assert_allclose(found.column("herd_immunity_threshold"), [89 / 90, np.inf])
    assert any("sustain the infection by themselves" in note for note in found.notes)


def test_people_cannot_become_vectors():
    with pytest.raises(InputError, match="only one of them counts people"):
        edited("ross_macdonald", roles={"Sv": "susceptible", "Iv": "infected_vector"})


def test_vectors_need_a_starting_number():
    states = {"Sh": "susceptible", "Ih": "infected", "Sv": "vector", "Iv": "infected_vector"}
    with pytest.raises(InputError, match="start without vectors"):
        edited("ross_macdonald", states=states)


def test_births_split_over_risk_groups():
    found = record("two_risk_groups")
    assert (found["regime"], found["R0"]) == ("endemic", pytest.approx(2.27202, abs=5e-6))
    assert [stable_state(found)[name] for name in ("IL", "IH")] == pytest.approx([11678.5, 5985.7], abs=0.05)
    assert [sum(e["state"].values()) for e in found["equilibria"]] == pytest.approx([1e5, 1e5])


def test_groups_keep_their_own_sizes_whoever_starts_infected():
    own = edited(
        "two_risk_groups", rates={"f * mu * N": "mu * (SH + IH)", "(1 - f) * mu * N": "mu * (SL + IL)"}
    )
    found = row(own, initial_SH=1000, initial_IH=9000)
    assert [found.R0, found.endemic_infected] == pytest.approx([2.27202, 11678.5 + 5985.7], rel=5e-6)


def test_a_total_whose_weights_depend_on_parameters():
    """Adults bear just enough children to replace them, so adults plus half of the children are constant."""
    flows = [
        {"to": "C", "rate": "2 * mu * (S + I)"},
        {"from": "C", "rate": "a * C"},
        {"from": "C", "to": "S", "rate": "a * C"},
        {"from": "S", "to": "I", "rate": "beta * S * I", "new_infection": True},
        {"from": "I", "to": "S", "rate": "0.1 * I"},
        *({"from": name, "rate": f"mu * {name}"} for name in "SI"),
    ]
    states = {"S": "susceptible", "I": "infected", "C": "recovered"}
    found = row(Model(states=states, parameters={"mu": 0.01, "a": 0.02, "beta": 1e-5}, flows=flows))
    adults = 1e5 / 1.25
    assert (found.regime, found.endemic_infected) == ("endemic", pytest.approx(adults - 0.11 / 1e-5))


@pytest.mark.parametrize("bound", [{"upper": 1}, {}])
def test_proportion_vaccinated_at_birth(bound):
    model = edited("sir_birth_vacc", parameters={"p": {"default": 0.3, **bound}})
    analysis = analyze(model, PEOPLE | {"beta": np.array([0.5, 0.5])})
    found, needed = analysis.draws.iloc[0], 1 - 0.2001 / 0.5
    assert [found.phi_critical, found.phi_elimination, found.coverage_elimination] == pytest.approx(
        [needed] * 3
    )
    assert (found.R_limit, found.doses_elimination) == (0, pytest.approx(365.25 * 10 * needed))
    assert analysis.vaccination_curve()["rate"].max() == 1
    assert "a day" not in str(analysis.least_rate())
    with pytest.raises(InputError, match="at most 1"):
        analysis.vaccination_curve(rates=[0.5, 1.5])


def test_a_proportion_is_at_most_1_even_if_the_vaccine_often_fails():
    rates = {"(1 - p) * mu * N": "(1 - p / 2) * mu * N", "p * mu * N": "p / 2 * mu * N"}
    found = row(edited("sir_birth_vacc", parameters={"p": 0.3}, rates=rates))
    assert (found.phi_elimination, found.R_limit) == (np.inf, pytest.approx(0.25 / 0.2001))


def test_a_bound_that_is_too_low_for_elimination():
    found = row(edited("sir_birth_vacc", parameters={"p": {"default": 0.3, "upper": 0.5}}))
    assert (found.phi_critical, found.phi_elimination) == (np.inf, np.inf)
    assert found.R_limit == pytest.approx(0.25 / 0.2001)


def test_a_counter_of_cases():
    found = record("sir_counter")
    assert found["regime"] == "endemic"
    state = stable_state(found)
    assert [state["S"], state["I"]] == pytest.approx([40020, 29.975], rel=1e-5)
    assert state["C"] == "inf"


@pytest.mark.parametrize("role", ["recovered", "environment", "infected"])
def test_the_dead_are_not_among_the_people(role):
    deaths = {"from": "I", "to": "D", "rate": "0.05 * I", "disease_death": True}
    found = row(edited("sir_counter", roles={"D": role}, rates={"mu * N": "10"}, more=[deaths]))
    number = 0.5 / 0.2501
    # With births A, the number of people is (A - 0.05 I) / mu, and S is that over R0.
    infected = 10 * (1 - 1 / number) / (0.2501 - 0.05 / number)
    assert (found.regime, found.R0) == ("endemic", pytest.approx(number))
    assert found.endemic_prevalence == pytest.approx(infected * 1e-4 / (10 - 0.05 * infected))


def test_limit_cycle_against_scipy():
    beta, gamma, kappa, mu = 260 / 365.25, 17 / 365.25, 0.1 / 365.25, 1 / 80 / 365.25

    def change(_, y):
        S, infected, R, W = y[:4]
        boost = 3 * beta * W * infected
        return [
            mu + 2 * kappa * W - (beta * infected + mu) * S,
            (beta * S - gamma - mu) * infected,
            gamma * infected + boost - (2 * kappa + mu) * R,
            2 * kappa * R - boost - (2 * kappa + mu) * W,
            infected,
        ]

    def turns(_, y):
        return beta * y[0] - gamma - mu

    path = solve_ivp(
        change, (0, 6e4), [0.065, 0.009, 0.826, 0.1, 0], "LSODA", events=turns, rtol=1e-9, atol=1e-13
    )
    times, states = path.t_events[0][-3:], 1e5 * path.y_events[0][-3:]
    period = times[2] - times[0]
    expected = [period, states[:, 1].min(), states[:, 1].max(), (states[2, 4] - states[0, 4]) / period]
    found = record("sirws", "--bifurcation", "nu", "--span", "0.5", "20")
    assert (found["regime"], found["oscillates"]) == ("endemic", True)
    names = ("oscillation_period", "cycle_minimum", "cycle_maximum", "endemic_infected")
    assert [found[name] for name in names] == pytest.approx(expected, rel=1e-3)
    assert any("oscillates" in note and "828.1 days" in note for note in found["notes"])
    points = [(point["kind"], point["value"]) for point in found["bifurcations"]["points"]]
    assert points == [
        ("hopf", pytest.approx(2.063624, rel=1e-6)),
        ("hopf", pytest.approx(13.61693, rel=1e-6)),
    ]


def test_only_draws_between_the_hopf_points_oscillate():
    analysis = analyze(CASES / "sirws.toml", PEOPLE | {"nu": np.array([1, 2.1, 13, 20])})
    assert analysis.probability("endemic").value == 1
    assert analysis.indicator("oscillates").tolist() == [False, True, True, False]
    assert np.isfinite(analysis.column("cycle_maximum")).tolist() == [False, True, True, False]


def test_a_cycle_that_is_approached_over_thousands_of_years():
    """A model of rabies in foxes, whose first epidemics fall to 1e-25 animals."""
    flows = [
        {"to": "S", "rate": "0.0027 * S"},
        {"from": "S", "to": "E", "rate": "2e-5 * S * I", "new_infection": True},
        {"from": "E", "to": "I", "rate": "0.035 * E"},
        {"from": "I", "rate": "alpha * I", "disease_death": True},
        *({"from": name, "rate": f"(0.00137 + 1.37e-8 * (S + E + I)) * {name}"} for name in "SEI"),
    ]
    states = {"S": "susceptible", "E": "infected", "I": "infected"}
    found = row(Model(states=states, parameters={"alpha": 0.2}, flows=flows))

    def growth(_, logs):
        S, E, rabid = np.exp(logs)
        death = 0.00137 + 1.37e-8 * (S + E + rabid)
        return (
            np.array([0.0027 - 2e-5 * rabid, 2e-5 * S * rabid / E - 0.035, 0.035 * E / rabid - 0.2]) - death
        )

    path = odeint(growth, np.log([1e4, 1500, 250]), [0, *np.arange(2e6, 2.003e6)], tfirst=True, mxstep=10**7)
    infected = np.exp(path[1:, 1:]).sum(axis=1)
    assert found.regime == "endemic"
    assert [found.cycle_minimum, found.cycle_maximum] == pytest.approx(
        [infected.min(), infected.max()], rel=0.01
    )


def test_a_growing_population_is_analysed_in_proportions():
    found = record("sir_growing")
    number = 0.5 / 0.2001
    assert (found["regime"], found["R0"]) == ("endemic", pytest.approx(number))
    assert found["endemic_prevalence"] == pytest.approx(1e-4 / 0.2001 * (1 - 1 / number))
    assert found["long_run_population_growth"] == pytest.approx(6e-5)
    assert (
        "add its growth rate" in reproduction_formulas(Model.load(CASES / "sir_growing.toml").structure).note
    )


def test_each_draw_has_its_own_kind_of_population():
    table = pd.DataFrame({"beta": [0.5, 0.1, 0.20007, 0.5, 0.1, 0.5], "mu": [4e-5] * 3 + [2e-4] * 2 + [1e-4]})
    analysis = analyze(CASES / "sir_growing.toml", table, fixed=PEOPLE)
    expected = ["endemic", "elimination", "elimination", "host_extinction", "elimination", "endemic"]
    assert analysis.column("regime").tolist() == expected
    np.testing.assert_allclose(analysis.column("R0"), table["beta"] / 0.2001)
    assert any("In 16.7% of draws" in note and "still rises" in note for note in analysis.notes)


def test_deaths_from_the_disease_empty_a_population_slowly():
    found = record("sir_disease_deaths")
    assert found["regime"] == "host_extinction"

    def surplus(i):
        """Of births over what leaves the susceptible, when the proportion infected is steady at i."""
        return 1e-4 - (0.5 * i + 1e-4 - 0.002 * i) * (0.2021 - 0.002 * i) / 0.5

    prevalence = brentq(surplus, 0, 0.01, xtol=1e-16)
    assert [found["endemic_prevalence"], found["long_run_population_growth"]] == pytest.approx(
        [prevalence, -0.002 * prevalence]
    )
    assert any("persists in proportions while the population declines" in note for note in found["notes"])


def test_mass_action_in_a_growing_population_says_why_it_has_no_r0():
    model = edited("sir_growing", rates={"beta * S * I / N": "beta * S * I / 1e5"})
    analysis = analyze(model, PEOPLE)
    found = analysis.draws.iloc[0]
    assert (found.regime, found.R0_at_start) == ("unbounded", pytest.approx(0.5 / 0.20004))
    assert "grows or dies out" in analysis.omitted["R0"]
    assert any("grows or dies out" in note for note in analysis.notes)
    assert "S" in reproduction_formulas(model.structure).formulas[0].value


def test_transmission_that_relaxes():
    found = record("sir_relaxing_beta", "--set", "initial_I=1")
    assert [found["R0_at_start"], found["R0"], found["final_size"]] == pytest.approx(
        [9, 0.6, 0.642504], abs=2e-6
    )
    assert any("R0 is 9 at the start, and 0.6 in the long run" in note for note in found["notes"])
    assert "Give initial_I" in record("sir_relaxing_beta")["omitted"]["final_size"]


def test_reinfection_keeps_a_disease_without_births_or_waning():
    again = {"from": "R", "to": "I", "rate": "k * R * I / N", "new_infection": True}
    model = edited("sir_counter", parameters={"k": 0.8, "mu": 0}, more=[again])
    analysis = analyze(model, PEOPLE | {"beta": np.array([0.1, 0.5])})
    assert analysis.column("regime").tolist() == ["bistable", "endemic"]
    np.testing.assert_allclose(analysis.column("endemic_prevalence"), 1 - 0.2 / 0.8)


@pytest.mark.parametrize(("power", "regime"), [(0.9, "endemic"), (2, "bistable")])
def test_incidence_that_is_not_proportional_to_the_number_infected(power, regime):
    flows = [
        {"from": "S", "to": "I", "rate": f"beta * S * (I / 1e5) ** {power}", "new_infection": True},
        {"from": "I", "to": "S", "rate": "0.2 * I"},
    ]
    found = row(Model(states={"S": "susceptible", "I": "infected"}, parameters={"beta": 3}, flows=flows))
    prevalence = brentq(lambda i: 3 * (1 - i) * i ** (power - 1) - 0.2, 0.5, 1)
    assert (found.regime, found.endemic_prevalence) == (regime, pytest.approx(prevalence))


def test_each_strain_has_its_own_r0():
    second = [
        {"from": "S", "to": "E", "rate": "0.9 * S * J / (N + E + J)", "new_infection": True},
        {"from": "E", "to": "J", "rate": "0.5 * E"},
        {"from": "J", "to": "R", "rate": "0.3 * J"},
    ]
    found = row(edited("sir_counter", roles={"E": "infected", "J": "infected"}, more=second), mu=0)
    assert [found.R0_strain_I, found.R0_strain_E, found.R0] == pytest.approx([2.5, 3, 3])


@pytest.mark.parametrize(("phi", "truth"), [(0.2, "bistable"), (0.0, "endemic")])
def test_trajectories_overrule_a_search_that_misses_or_invents_a_state(monkeypatch, phi, truth):
    """The first search misses the endemic states, and the second takes a vaccinated population for real."""
    flows = [
        {"from": "S", "to": "I", "rate": "4 * S * I / 1e5", "new_infection": True},
        {"from": "V", "to": "I", "rate": "0.4 * V * I / 1e5", "new_infection": True},
        {"from": "I", "to": "S", "rate": "I"},
        {"from": "S", "to": "V", "rate": "phi * S"},
        {"from": "V", "to": "S", "rate": "0.01 * V"},
    ]
    model = Model(
        states={"S": "susceptible", "I": "infected", "V": "vaccinated"}, parameters={"phi": phi}, flows=flows
    )
    assert row(model).regime == truth
    real = newton.search

    def faulty(system):
        states = real(system)[1]
        states = states[states[:, 1] == 0] if phi else np.r_[states[states[:, 1] > 0], [[0, 0, 1e5]]]
        return np.zeros(len(states), dtype=int), states

    monkeypatch.setattr(newton, "search", faulty)
    found = analyze(model, PEOPLE)
    assert [found.column(name)[0] for name in ("regime", "unresolved_reason")] == [
        "unresolved",
        "trajectory_disagrees",
    ]
    assert "contradicts the equilibria found" in repr(found)


def test_a_rate_that_is_0_over_0_without_infection_is_named():
    model = edited("sir_counter", rates={"gamma * I": "gamma * I * I / (I + R)"})
    analysis = analyze(model, PEOPLE)
    assert "'recovery'" in analysis.omitted["R0"]
    assert "0/0" in repr(analysis)


@pytest.mark.parametrize("name", sorted(path.stem for path in CASES.glob("*.toml")))
def test_every_answer_that_is_left_out_has_a_cause(name):
    found = record(name)
    assert {key for key, value in found.items() if value is None} == found["omitted"].keys()
    assert not any("did not converge" in reason for reason in found["omitted"].values())


def test_a_title_above_the_draws_is_not_analysed_as_the_deinput_errors(tmp_path):
    (tmp_path / "draws.csv").write_text("Posterior draws,\nbeta,gamma\n0.1,0.2\n")
    flags = ["--draws", str(tmp_path / "draws.csv")]
    with pytest.raises(InputError, match="no title above"):
        command("sir_counter", *flags)


def test_seasonal_amplitude_gives_the_periodic_r0():
    sigma, gamma, mu, amplitude = 0.03, 0.05, 1e-3, 0.8
    beta = 2 * (gamma + mu) * (sigma + mu) / sigma

    def multiplier(divisor):
        def change(t, y):
            season = np.exp(amplitude * np.cos(2 * np.pi * t / 365.25)) / i0(amplitude)
            return (
                np.array([[-sigma - mu, beta * season / divisor], [sigma, -gamma - mu]]) @ y.reshape(2, 2)
            ).ravel()

        year = solve_ivp(change, (0, 365.25), np.eye(2).ravel(), rtol=1e-10, atol=1e-14).y[:, -1]
        return np.abs(np.linalg.eigvals(year.reshape(2, 2))).max() - 1

    expected = brentq(multiplier, 1, 3)
    assert expected < 1.95
    given = {"R0": 2, "sigma": sigma, "gamma": gamma, "mu": mu, "population": 1e5}
    flags = [f"--set={name}={value}" for name, value in (given | {"seasonal_amplitude": amplitude}).items()]
    found = json.loads(CliRunner().invoke(app, ["analyze", "seir", "--json", *flags]).stdout)
    assert found["R0"] == pytest.approx(expected, rel=3e-4)
    draws = analyze("seir", pd.DataFrame({"seasonal_amplitude": [0, amplitude]}), fixed=given)
    np.testing.assert_allclose(draws.column("R0"), [2, expected], rtol=3e-4)
    with pytest.raises(InputError, match="Row 2: seasonal_amplitude is -1"):
        analyze("seir", pd.DataFrame({"seasonal_amplitude": [0, -1]}), fixed=given)


@pytest.mark.parametrize("name", ["sir_growing", "sir_counter", "sir_birth_vacc"])
def test_seasons_in_a_model_of_ones_own(name):
    """With one infected state, the periodic R0 is that of the mean rate."""
    found = row(CASES / f"{name}.toml", seasonal_amplitude=0.5)
    assert (found.regime, found.R0) == ("endemic", pytest.approx(0.5 / 0.2001))
