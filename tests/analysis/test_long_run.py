"""Endemic levels, final sizes and where an epidemic is heading."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from epifit import analyze
from epifit.analysis import analyse_values


def test_levels_and_oscillation_of_sir_with_births():
    number, gamma, mu, people = 15, 1 / 13, 1 / 25000, 1e7
    row = analyze("sir", {"R0": number, "gamma": gamma, "mu": mu, "population": people}).draws.iloc[0]
    assert row.endemic_prevalence == pytest.approx(mu / (gamma + mu) * (1 - 1 / number))
    assert row.endemic_incidence == pytest.approx(365.25 * mu * people * (1 - 1 / number))
    frequency = np.sqrt(mu * (gamma + mu) * (number - 1) - (mu * number / 2) ** 2)
    assert row.oscillation_period == pytest.approx(2 * np.pi / frequency)
    assert row.return_time == pytest.approx(1 / mu)
    assert row.coverage_elimination == pytest.approx(1 - 1 / number)


@pytest.mark.parametrize(
    ("model", "more"),
    [("sir", {}), ("seir", {"sigma": 0.3}), ("siwr", {"xi": 0.1, "waterborne_share": 0.5})],
)
def test_closed_models(model, more):
    number = np.array([0.5, 1.01, 2, 30])
    draws = analyze(model, {"R0": number, "gamma": 0.2, "population": 763, **more}).draws
    np.testing.assert_allclose(
        draws["final_size"], 1 + lambertw(-number * np.exp(-number)).real / number, atol=1e-9
    )
    np.testing.assert_allclose(draws["herd_immunity_threshold"], np.maximum(1 - 1 / number, 0))
    assert draws["regime"].tolist() == ["elimination", *["unresolved"] * 3]
    assert draws["unresolved_reason"].tolist() == ["", *["outbreak"] * 3]


def test_without_recovery_everyone_is_infected():
    assert analyze("sir", {"beta": 1, "gamma": 0}).column("final_size") == pytest.approx(1, abs=1e-5)


def test_a_closed_population_starts_from_its_initial_states():
    analysis = analyze("sir", {"beta": 3, "gamma": 1, "initial_S": 299, "initial_I": 1, "initial_R": 700})
    row = analysis.draws.iloc[0]
    assert (row.R0, row.R_phi, row.regime) == (pytest.approx(3), pytest.approx(0.9), "elimination")
    assert row.final_size == pytest.approx(0.3 + lambertw(-3 * 0.299 * np.exp(-0.9)).real / 3)


def test_heading_agrees_with_integration(backward, vaccination_oracle):
    random = np.random.default_rng(31)
    infected, proportion = 10 ** random.uniform(-1, 2.7, 30), random.uniform(0.7, 1, 30)
    carriers = random.choice([0, 50], 30)
    state = np.c_[(1000 - infected) * (1 - proportion), infected, (1000 - infected) * proportion, carriers]
    single = analyze("carrier_vaccination", backward)
    values = {**single.values, "phi": np.full(30, 0.3)}
    heading = analyse_values(single.model, values, state=state).column("heading")
    ends = [
        solve_ivp(
            lambda _, y: vaccination_oracle.change(backward, y), (0, 2000), start, "LSODA", rtol=1e-8
        ).y[1, -1]
        for start in state
    ]
    assert heading.tolist() == ["endemic" if end > 100 else "elimination" for end in ends]
    assert set(heading) == {"endemic", "elimination"}
