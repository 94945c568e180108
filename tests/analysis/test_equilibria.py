"""Equilibria and regimes of random parameter sets, against SciPy's root search and integrator."""

import tomllib

import numpy as np
import pytest
from scipy.integrate import LSODA, odeint

from epifit import InputError, Model, analyze


def sizes(quick):
    return pytest.mark.parametrize("size", [quick, pytest.param(1000, marks=pytest.mark.slow)])


def edited(name, **keys):
    return Model(**tomllib.loads(Model.load(name).text) | keys)


def states_by_draw(analysis, only="draw >= 0"):
    table = analysis.equilibria.query(only)
    states = table[list(analysis.model.states)].to_numpy()
    return [states[table["draw"] == draw] for draw in range(analysis.size)]


def same_states(found, expected, rtol=1e-6):
    matched = all(np.isclose(found, state, rtol=rtol, atol=0).all(axis=1).any() for state in expected)
    return matched and len(found) == len(expected)


@sizes(100)
@pytest.mark.parametrize("extreme", [False, True])
def test_agrees_with_a_separate_root_search(oracle, size, extreme):
    table = oracle.sample(size, seed=11, extreme=extreme)
    analysis = analyze(oracle.name, table)
    regimes, numbers = analysis.column("regime"), analysis.column("R_phi")
    for draw, (parameters, found) in enumerate(
        zip(table.to_dict("records"), states_by_draw(analysis), strict=True)
    ):
        expected = oracle.equilibria(parameters)
        assert same_states(found, expected), parameters
        assert numbers[draw] == pytest.approx(oracle.threshold(parameters), rel=1e-9)
        regime = oracle.regime(parameters, expected)
        if analysis.column("oscillates")[draw]:
            # Infection that invades, and has no stable state to settle in.
            assert (regimes[draw], regime, expected[:, 1].any()) == ("endemic", None, True)
        else:
            assert regimes[draw] in ([regime] if regime else ["host_extinction", "unbounded", "unresolved"])
    assert {"elimination", "endemic"} <= set(regimes)


def reaches(oracle, parameters, start, days, arrived):
    """In logarithms, so that an infection survives its troughs. States that start at 0 stay there.

    None if the integrator runs out of steps, as on thousands of barely damped epidemics.
    """
    present = start > 0

    def growth(logs, _):
        state = np.exp(np.clip(logs, -300, 100)) * present
        return np.divide(oracle.change(parameters, state), state, out=np.zeros(len(logs)), where=present)

    logs = np.log(np.where(present, start, 1))
    for span in np.geomspace(1e-6 * days, days, 15):
        path, info = odeint(growth, logs, [0, span], rtol=1e-6, atol=1e-6, mxstep=5000, full_output=True)
        if info["message"] != "Integration successful.":
            return None
        logs = path[-1]
        if arrived(np.exp(logs) * present):
            return True
    return False


def keeps_cycling(oracle, parameters, start, found):
    """Whether late epidemics have the range that the analysis `found`; None if it gave no range."""
    if np.isnan(found.oscillation_period):
        return None
    days = (
        20 * found.return_time
        + 20 * found.oscillation_period
        + np.linspace(0, found.oscillation_period, 20_000)
    )

    def growth(logs, _):
        state = np.exp(np.clip(logs, -650, 100))
        return oracle.change(parameters, state) / state

    infected = np.exp(odeint(growth, np.log(start), [0, *days], rtol=1e-9, atol=1e-9, mxstep=10**6)[1:, 1])
    # Far below one case, the analysis keeps the logarithm of the minimum and not its digits.
    low = np.isclose(np.log(infected.min()), np.log(found.cycle_minimum), rtol=1e-3, atol=0.02)
    return bool(low and np.isclose(infected.max(), found.cycle_maximum, rtol=0.02))


def explodes(oracle, parameters, start):
    """Time slows down as growth speeds up, or the integrator would stall short of infinity."""

    def growth(_, logs):
        rates = oracle.change(parameters, np.exp(logs)) / np.exp(logs)
        return rates / np.sqrt(1 + rates @ rates)

    solver = LSODA(growth, 0, np.log(start), 1e9, rtol=1e-6)
    for _ in range(5000):
        if solver.status != "running":
            break
        solver.step()
        if solver.y.max() > np.log(1e15):
            return True
    return False if solver.status == "finished" else None


@pytest.mark.filterwarnings("ignore::scipy.integrate.ODEintWarning")
@sizes(15)
def test_long_integration_ends_at_a_stable_state(oracle, size, record_property):
    table = oracle.sample(size, seed=12)
    analysis = analyze(oracle.name, table)
    names = list(analysis.model.states)
    hosts = np.isin(names, analysis.model.hosts)
    regimes = analysis.column("regime")

    def check(draw, parameters):
        people = analysis.column("population")[draw]
        start = np.where(hosts, people * np.array([0.9, 0.01, 0.05, 0.04, 0])[: len(names)], 0.1)
        if regimes[draw] == "host_extinction":
            days = 1000 / abs(parameters["r"] - parameters["f0"])
            return reaches(oracle, parameters, start, days, lambda end: end.sum() < 1e-4 * people)
        if regimes[draw] == "unbounded":
            return explodes(oracle, parameters, start)
        if analysis.column("oscillates")[draw]:
            return keeps_cycling(oracle, parameters, start, analysis.draws.iloc[draw])
        stable = analysis.equilibria.query(f"draw == {draw} and stable")
        states = stable[names].to_numpy()
        reach = 1e-4 * np.maximum(states, 1e-12 * start)
        days = -200 / stable.filter(like="eigenvalue").to_numpy().real.max()
        return reaches(oracle, parameters, start, days, lambda end: (abs(end - states) < reach).all(1).any())

    resolved = table[regimes != "unresolved"].to_dict("index")
    outcomes = {draw: check(draw, parameters) for draw, parameters in resolved.items()}
    confirmed = sum(map(bool, outcomes.values()))
    record_property("resolved, confirmed", (len(resolved), confirmed))
    assert [(draw, regimes[draw]) for draw, outcome in outcomes.items() if outcome is False] == []
    assert confirmed > 0.85 * size


@sizes(40)
def test_general_search_finds_the_same_equilibria(oracle, size, record_property):
    table = oracle.sample(size, seed=11)
    exact, general = analyze(oracle.name, table), analyze(edited(oracle.name, equilibria=None), table)
    pairs = list(zip(states_by_draw(general), states_by_draw(exact), strict=True))
    missed = sum(not same_states(found, expected) for found, expected in pairs)
    differs = exact.column("regime") != general.column("regime")
    record_property("sets with other equilibria", missed)
    record_property("sets with another regime", int(differs.sum()))
    # Only carrier_ecology has states far from every start; docs/methods/thresholds.md says so.
    assert missed <= (0.02 * size if oracle.name == "carrier_ecology" else 0)
    assert set(general.column("regime")[differs]) <= {"unresolved"}
    # A population that shrinks to nothing has no disease-free state to take R at.
    lives = exact.column("n_equilibria") > 0
    np.testing.assert_allclose(general.column("R_phi")[lives], exact.column("R_phi")[lives], rtol=1e-8)
    assert any("not exhaustive" in note for note in general.notes)
    assert not any("not exhaustive" in note for note in exact.notes)


@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-9])
def test_two_roots_close_to_a_fold(backward, distance):
    fold = 0.38711926152371695
    analysis = analyze("carrier_vaccination", backward | {"phi": fold * (1 + distance * np.array([-1, 1]))})
    assert analysis.column("n_equilibria").tolist() == [3, 1]
    assert analysis.column("regime").tolist() == ["unresolved", "elimination"]


@pytest.mark.parametrize("people", [2, 1e9])
@pytest.mark.parametrize("excess", [1e-3, 1e-8])
def test_endemic_level_far_below_one_case(people, excess):
    d, m = 1 / 30000, 0.2
    given = {"a": d * people, "d": d, "m": m, "beta": 0, "alpha1": 0, "alpha2": 0, "v": 0}
    analysis = analyze("saturated_sirv", given | {"lam": (1 + excess) * (d + m) / people})
    assert analysis.column("regime") == "endemic"
    expected = people * d / (d + m) * excess / (1 + excess)
    assert analysis.column("endemic_infected") == pytest.approx(expected, rel=1e-6, abs=0)


def test_exactly_at_the_threshold_is_unresolved():
    given = {"a": 1, "d": 0.5, "m": 0.5, "lam": 0.5, "beta": 0, "alpha1": 1, "alpha2": 0, "v": 0}
    row = analyze("saturated_sirv", given).draws.iloc[0]
    assert (row.R_phi, row.n_equilibria, row.unresolved_reason) == (1, 1, "zero_eigenvalue")


def test_a_wrong_reduction_gives_an_unresolved_regime():
    wrong = {"disease_free": {"S": "A / mu"}, "branches": [{"values": {"S": 10, "I": 5, "R": 5}}]}
    given = {"R0": 0.5, "gamma": 0.2, "mu": 0.01, "population": 1000}
    analysis = analyze(edited("sir", equilibria=wrong), given)
    assert analysis.column("unresolved_reason") == "failed_search"


@pytest.mark.parametrize(
    ("branch", "message"),
    [
        ({"unknown": "u"}, "both or neither"),
        ({"unknown": "u", "equation": "u - 1"}, "two sides"),
        ({"unknown": "beta", "equation": "beta == 1"}, "has a value"),
        ({"values": {"S": "betta"}}, "Did you mean 'beta'"),
        ({"values": {"S": "I", "I": "S"}}, "is a circular definition"),
        ({"values": {"beta": 1}}, "already defines"),
        ({"when": "mu"}, "must compare"),
    ],
)
def test_input_errors_in_a_reduction(branch, message):
    with pytest.raises(InputError, match=message):
        edited("sir", equilibria={"disease_free": {"S": "population"}, "branches": [branch]})
