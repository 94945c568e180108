"""Long-run thresholds under noise, against closed forms and long simulations."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import integrate, special
from typer.testing import CliRunner

from epifit import analyze
from epifit.cli import app
from epifit.errors import InputError

CASES = Path(__file__).parent / "cases"
SIGMA, GAMMA, MU = 1 / 8, 1 / 5, 1e-4
SEIR = {"sigma": SIGMA, "gamma": GAMMA, "mu": MU, "population": 1e6}
slow = pytest.mark.slow


def with_noise(model, given, **processes):
    """Return the analysis of a posterior of one draw. Each process is (targets, sd, memory)."""
    values = {name: float(value) for name, value in given.items()}
    for name, (_, sd, memory) in processes.items():
        values |= {f"{name}_sd": sd, f"{name}_memory": memory}
    record = json.dumps({name: targets for name, (targets, _, _) in processes.items()})
    draws = {name: (("chain", "draw"), [[value]]) for name, value in values.items()}
    return analyze(model, xr.Dataset(draws, attrs={"noise": record}))


def simulate(change, start, noises, step=0.25, days=730.5, paths=1500):
    """Return the states after 200 days and after `days` more, and their mean in between, on many paths.

    `change(t, states, *multipliers)` is integrated by the midpoint rule. Each noise is (sd, memory). The
    paths come in pairs of opposite sign, which lowers the error of a mean over them.
    """
    rng = np.random.default_rng(0)
    sd, memory = np.array(noises, float).T[..., None]
    z, kept = rng.standard_normal((len(noises), paths // 2)), np.exp(-step / memory)
    states = np.multiply.outer(np.array(start, float), np.ones(paths))
    burn, count, total = round(200 / step), round(days / step), 0.0
    for k in range(burn + count):
        if k == burn:
            first, total = states, 0.0
        z = kept * z + np.sqrt(1 - kept**2) * rng.standard_normal(z.shape)
        multipliers, t = np.exp(sd * np.c_[z, -z] - sd**2 / 2), (k + 0.5) * step
        middle = states + step / 2 * np.array(change(t, states, *multipliers))
        states = states + step * np.array(change(t, middle, *multipliers))
        total = total + states / count
    return first, states, total


def simulated_threshold(change, start, noises, near, **options):
    """Return the divisor of new infections at which the last state stops growing, by interpolation.

    `change` takes the divisor first, and must be linear in the infected states.
    """
    divisors = near * np.array([[0.97], [1.03]])
    first, last, _ = simulate(lambda *a: change(divisors, *a), np.outer(start, [1, 1]), noises, **options)
    low, high = np.log(last[-1] / first[-1]).mean(axis=-1)
    assert low > 0 > high
    return near * 0.97 * (1.03 / 0.97) ** (low / (low - high))


def seir(beta, amplitude=0.0):
    def change(divisor, t, y, on_beta, on_gamma=1.0):
        season = np.exp(amplitude * np.cos(2 * np.pi * t / 365.25)) / special.i0(amplitude)
        infections = beta * season * on_beta * y[1] / divisor
        return infections - (SIGMA + MU) * y[0], SIGMA * y[0] - (GAMMA * on_gamma + MU) * y[1]

    return change


@pytest.mark.parametrize(
    ("sd", "memory", "amplitude", "step"),
    [
        (0.8, 10, 0.5, 0.5),
        pytest.param(0.5, 3, 0, 0.25, marks=slow),
        pytest.param(1.5, 0.5, 0, 0.05, marks=slow),
        pytest.param(1.5, 3, 0, 0.1, marks=slow),
        pytest.param(1.5, 10, 1, 0.1, marks=slow),
    ],
)
def test_seir_stops_growing_in_long_simulations_when_infections_are_divided_by_r(sd, memory, amplitude, step):
    given = SEIR | {"beta": 0.6, "seasonal_amplitude": amplitude}
    (number,) = analyze("seir", given | {"noise_sd": sd, "noise_memory": memory}).column("R0")
    found = simulated_threshold(seir(0.6, amplitude), [1, 1], [(sd, memory)], number, step=step)
    assert_allclose(number, found, rtol=0.015 if sd > 1 else 0.005)
    assert number < 0.98 * analyze("seir", given).column("R0")[0]


@slow
def test_siwr_agrees_with_long_simulations():
    given = {"beta_I": 0.1, "beta_W": 0.5, "xi": 0.1, "gamma": 0.25, "mu": MU, "population": 1e6}
    (number,) = analyze("siwr", given | {"noise_sd": 1, "noise_memory": 10}).column("R0")

    def change(divisor, t, y, m):
        return m * (0.1 * y[0] + 0.5 * y[1]) / divisor - (0.25 + MU) * y[0], 0.1 * (y[0] - y[1])

    assert_allclose(number, simulated_threshold(change, [1, 1], [(1, 10)], number, paths=3000), rtol=0.01)
    assert number < 0.95 * 0.6 / 0.25


@slow
def test_two_processes_agree_with_long_simulations():
    found = with_noise("seir", SEIR | {"beta": 0.6}, a=(["beta"], 0.7, 3), b=(["gamma"], 0.7, 15))
    (number,) = found.column("R0")
    assert_allclose(number, simulated_threshold(seir(0.6), [1, 1], [(0.7, 3), (0.7, 15)], number), rtol=0.01)
    assert any("multiplied together" in note for note in found.notes)


def test_a_long_memory_averages_the_growth_rate_of_each_level():
    # With equal rates out of E and I, the growth rate is proportional to sqrt(R) - 1.
    sd = np.array([0.0, 0.3, 0.8, 1.5, 2.0])
    given = {"R0": 3, "sigma": 0.2, "gamma": 0.2, "population": 1e6, "noise_sd": sd, "noise_memory": 1e5}
    assert_allclose(analyze("seir", given).column("R0"), 3 * np.exp(-(sd**2) / 4), rtol=1e-3)


@pytest.mark.parametrize("memory", [0.5, 5, 50, 365])
def test_small_noise_has_the_effect_of_second_order_perturbation_theory(memory):
    given = {"R0": 3, "sigma": SIGMA, "gamma": GAMMA, "population": 1e6}
    (number,) = analyze("seir", given | {"noise_sd": 0.05, "noise_memory": memory}).column("R0")
    shift = -(0.05**2) * SIGMA * GAMMA / (SIGMA + GAMMA) / (SIGMA + GAMMA + 1 / memory)
    assert_allclose(np.log(number / 3), shift, rtol=0.05)


@pytest.mark.parametrize("model", ["sir", "carrier_vaccination"])
def test_noise_in_transmission_leaves_one_infected_state_exactly_as_it_is(model, make_problem):
    from epifit.inference.prior_draws import prior_draws

    problem = make_problem(model=model, set={"life_expectancy": "60 years"})
    draws = prior_draws(problem, 20, np.random.default_rng(0)) | problem.constants
    draws = pd.DataFrame({name: draws[name] for name in [*problem.structure.parameters, "population"]})
    noisy = analyze(model, draws, fixed={"noise_sd": 1.5, "noise_memory": "2 weeks"})
    pd.testing.assert_frame_equal(noisy.draws, analyze(model, draws).draws, check_exact=True)
    assert noisy.system.is_cheap and "exactly what they would be without" in " ".join(noisy.notes)


def test_noise_in_a_duration_raises_the_mean_of_its_rate():
    given = {"beta": 0.24, "gamma": GAMMA, "mu": MU, "population": 1e6}
    on_rate, on_period = (with_noise("sir", given, x=([v], 0.5, 9)) for v in ("gamma", "infectious_period"))
    assert_allclose(on_rate.column("R0"), 0.24 / (GAMMA + MU))
    assert_allclose(on_period.column("R0"), 0.24 / (GAMMA * np.exp(0.25) + MU), rtol=1e-5)
    assert [x.column("regime")[0] for x in (on_rate, on_period)] == ["endemic", "elimination"]
    assert on_period.column("n_equilibria") == 1


def test_noise_in_r0_is_noise_in_beta():
    on_r0, on_beta = (with_noise("seir", SEIR | {"beta": 0.6}, x=([v], 1, 9)) for v in ("R0", "beta"))
    assert_allclose(on_r0.column("R0"), on_beta.column("R0"), rtol=1e-8)


CARRIERS = {"R0": 0.5, "nu": 0.2, "alpha": 0, "vaccine_efficacy": 0.6, "a": 1e-3, "lam": 1e-6, "s0": 0.1}


def test_carriers_grow_at_the_mean_of_their_rates():
    given = CARRIERS | {"s1": 0.08, "population": 1e5}
    found = with_noise("carrier_vaccination", given, x=(["carrier_reproduction"], 0.6, 20))
    assert_allclose(found.column("carrier_growth"), 0.1 - 0.08 * np.exp(0.36), rtol=1e-4)
    assert_allclose(found.column("control_critical"), 0.1 * np.exp(-0.36), rtol=1e-4)
    assert found.column("regime") == "elimination" != analyze("carrier_vaccination", given).column("regime")


def test_noise_in_a_bounded_parameter_scales_its_odds():
    given = CARRIERS | {"s1": 0.2, "phi": 0.01, "population": 1e5}
    found = with_noise("carrier_vaccination", given, x=(["vaccine_efficacy"], 1, 20))
    leak, _ = integrate.quad(lambda z: np.exp(-z * z / 2) / (1 + 1.5 * np.exp(z - 0.5)), -9, 9)
    covered = 0.01 / (0.01 + found.column("d"))
    assert_allclose(found.column("R_phi"), 0.5 * (1 - covered + covered * leak / np.sqrt(2 * np.pi)), 1e-5)


@pytest.mark.parametrize("mu", [0, MU])
def test_noise_in_vaccination_moves_the_disease_free_state(mu):
    given = {"beta": 0.6, "gamma": GAMMA, "mu": mu, "phi": 0.05, "omega": 0.02, "population": 1e6}
    found = with_noise("sir", given, x=(["phi"], 0.8, 20))
    *_, mean = simulate(lambda t, y, m: (mu + 0.02) * (1 - y) - 0.05 * m * y, [0.3], [(0.8, 20)], step=1)
    assert_allclose(found.column("R_phi"), 0.6 / (GAMMA + mu) * mean.mean(), rtol=0.005)
    assert found.column("R_phi") > 1.1 * analyze("sir", given).column("R_phi")
    assert any("moves the disease-free state" in note for note in found.notes)


@slow
@pytest.mark.parametrize("logistic", [False, True])
def test_vectors_whose_number_fluctuates_agree_with_long_simulations(logistic, tmp_path):
    text = (CASES / "ross_macdonald.toml").read_text()
    if logistic:
        text = text.replace('"g * m * N"', '"4 * g * Sv * (1 - Sv / (m * N))"')
    (tmp_path / "model.toml").write_text(text)
    found = with_noise(tmp_path / "model.toml", {"u": 0.05, "r": 0.1, "population": 1e4}, x=(["u"], 0.7, 10))
    (number,) = found.column("R0")

    def change(divisor, t, y, m):
        (vectors, infected, people), deaths = y, 0.1 + 0.05 * m
        births = 0.4 * vectors * (1 - vectors / 2) if logistic else 0.2
        bites = 0.15 / divisor
        return (
            births - deaths * vectors,
            bites * vectors * people - deaths * infected,
            bites * infected - 0.1 * people,
        )

    assert_allclose(number, simulated_threshold(change, [1, 1, 1], [(0.7, 10)], number), rtol=0.005)


NOISY = SEIR | {"noise_sd": 1, "noise_memory": "30 days"}


@pytest.mark.parametrize("amplitude", [0, 0.4])
def test_critical_rates_and_regimes_follow_the_threshold(amplitude):
    found = analyze("seir", NOISY | {"R0": np.array([0.9, 1.1, 1.5, 12]), "seasonal_amplitude": amplitude})
    number = found.column("R0")
    assert (number < 1).tolist() == [True, True, False, False]
    assert found.column("regime").tolist() == ["elimination"] * 2 + ["endemic"] * 2
    for target in ("critical", "elimination"):
        assert_allclose(found.column(f"phi_{target}"), MU * np.maximum(number - 1, 0), rtol=1e-6)
        assert_allclose(found.column(f"coverage_{target}"), np.maximum(1 - 1 / number, 0), rtol=1e-6)
    curve = found.vaccination_curve(rates=[0, MU, 20 * MU])
    assert curve["p_elimination"].tolist() == curve["p_R_phi_below_1"].tolist() == [0.5, 0.75, 1]
    assert_allclose(curve["R_phi_q975"], number[-1] / np.array([1, 2, 21]))


def test_the_regimes_of_a_bifurcation_diagram_follow_the_noise_and_its_branches_the_mean_rates():
    found = analyze("seir", NOISY | {"R0": 2})
    diagram, crossing = found.bifurcation("R0", span=(0.51, 2)), 2 / found.column("R0")[0]
    assert (diagram.regimes["elimination"] == (diagram.regimes["value"] < crossing)).all()
    assert_allclose(diagram.points["value"], 1, rtol=1e-4)
    assert any("branches of a bifurcation diagram" in note for note in found.notes)


def test_noise_can_end_the_outbreak_of_a_closed_population():
    found = analyze("seir", NOISY | {"mu": 0, "R0": np.array([1.1, 1.5])})
    assert found.column("regime").tolist() == ["elimination", "unresolved"]
    assert found.column("unresolved_reason").tolist() == ["", "outbreak"]


def test_a_draw_has_the_same_answer_alone_and_on_the_command_line():
    given = NOISY | {"R0": 2}
    options = [part for name, value in given.items() for part in ("--set", f"{name}={value}")]
    printed = json.loads(CliRunner().invoke(app, ["analyze", "seir", *options, "--json"]).stdout)
    among = analyze("seir", given | {"R0": np.array([2, 3]), "noise_memory": np.array([30, 300])})
    assert_allclose(printed["R0"], among.column("R0")[0], rtol=1e-8)
    assert printed["R0"] < 1.7 and "Lyapunov" in " ".join(printed["notes"])


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"noise_sd": 0.5}, "there is no noise_memory"),
        ({"noise_memory": 5}, "there is no noise_sd"),
        ({"noise_sd": -1, "noise_memory": 5}, "noise_sd"),
        ({"noise_sd": 1, "noise_memory": 0}, "noise_memory"),
    ],
)
def test_bad_noise_is_refused(noise, message):
    with pytest.raises(InputError, match=message):
        analyze("seir", SEIR | {"R0": 2} | noise)


def test_a_column_named_noise_sd_alone_may_mean_something_else():
    found = analyze("seir", pd.DataFrame(SEIR | {"R0": [2, 3], "noise_sd": [0.5, 40]}))
    assert_allclose(found.column("R0"), [2, 3])
    assert any("without noise" in note for note in found.notes)


def test_a_population_that_dies_out_has_no_threshold_under_noise_that_moves_it():
    given = {"beta": 0.6, "gamma": GAMMA, "mu": MU, "A": 0, "phi": 0.05, "population": 1e6}
    found = with_noise("sir", given, x=(["phi"], 0.8, 20))
    assert np.isnan(found.column("R_phi")) and found.column("regime") == "host_extinction"


def test_noise_that_is_too_wide_is_said_to_be_unreliable():
    found = analyze("seir", NOISY | {"R0": 2, "noise_sd": np.array([1, 3.5])})
    assert any("In 50% of draws" in note and "not reliable" in note for note in found.notes)
