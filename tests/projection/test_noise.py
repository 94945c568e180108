"""Projections of fits with noise, against closed forms and the projections without noise."""

import numpy as np
import pandas as pd
import pytest
from noisy_posterior import CALM, DRAWS, GAMMA, with_simulated_path
from scipy import stats

import epifit
from epifit.projection.build_scenario import build_scenarios
from epifit.projection.noisy import NoisyProjector
from epifit.projection.pairing import share_by_group, share_chance
from epifit.projection.schema import ScenarioConfig
from epifit.projection.trajectories import Projector


def projected(fit, until, *tables, kind=NoisyProjector):
    """Return the projector of these scenarios, and its run of each, with the baseline first."""
    posterior, configs = fit._posterior, [ScenarioConfig(name=str(n), **t) for n, t in enumerate(tables)]
    scenarios = tuple(build_scenarios(posterior.problem, configs, posterior.size, 1))
    projector = kind(posterior, until, False, scenarios if tables else ())
    return projector, [projector.run(next(iter(posterior.parts)), scenario) for scenario in scenarios]


def assert_mean(draws, expected, bias=0.01):
    """Allow four standard errors, and the `bias` that the length of a leap may cause."""
    error = 4 * draws.std(axis=0) / np.sqrt(len(draws)) + bias * np.abs(expected)
    assert np.all(np.abs(draws.mean(axis=0) - expected) <= error), (draws.mean(axis=0), expected)


def test_few_infected_follow_the_linear_birth_death_and_immigration_process(ending_with):
    """Imports leave a negative binomial number infected, and each case a geometric one (Kendall 1948)."""
    beta, imports, t = 0.2, 0.05, np.arange(7.0, 57, 7)
    fit = ending_with(2, beta, imports)
    growth = np.exp((beta - GAMMA) * t)
    chance = (beta - GAMMA) / (beta * growth - GAMMA)
    nobody = (1 - growth * chance) ** 2 * stats.nbinom(imports / beta, chance).pmf(0)
    table = fit.fade_out(until="2024-04-07").table
    error = 4 * np.sqrt(0.25 / DRAWS)
    np.testing.assert_allclose(table["p_no_infected"], nobody, atol=error)
    np.testing.assert_allclose(table["p_stays_clear"], nobody * np.exp(-imports * (56 - t)), atol=error)

    level = imports / (GAMMA - beta)
    person_days = level * t + (2 - level) * (growth - 1) / (beta - GAMMA)
    run = projected(fit, 98)[1][0]
    assert_mean(run.infected, level + (2 - level) * growth)
    assert_mean(run.expected["cases"].cumsum(axis=1), beta * person_days + imports * t)


def test_growth_is_log_normal_as_the_noise_returns_from_its_last_value(ending_with):
    """For small noise, the growth's logarithm is beta times the integral of an Ornstein-Uhlenbeck process."""
    sd, memory, last, t = 0.02, 20.0, 0.04, np.arange(7.0, 57, 7)
    fit = ending_with(1e7, GAMMA, noise=last, noise_sd=sd, noise_memory=memory)
    logs = np.log(projected(fit, 98)[1][0].infected / 1e7)
    decay = np.exp(-t / memory)
    mean = GAMMA * memory * (last * (1 - decay) + (last**2 - sd**2) * (1 - decay**2) / 4)
    variance = (GAMMA * sd * memory) ** 2 * (2 * t / memory - 3 + 4 * decay - decay**2)
    assert_mean(logs, mean, bias=0.02)
    # The multiplier is the exponential of the process, which steepens its effect by up to `last`.
    np.testing.assert_allclose(logs.std(axis=0), np.sqrt(variance), rtol=last + 4 / np.sqrt(2 * DRAWS))


def test_a_longer_horizon_keeps_the_beginning_and_compiles_nothing(ending_with, compilations):
    fit = ending_with(30, 0.3, noise_sd=0.3, draws=100)
    short = fit.forecast(horizon=3)
    compilations.clear()
    pd.testing.assert_frame_equal(fit.forecast(horizon=40, trend="hold").table[:3], short.table)
    assert not compilations
    assert "noise in beta continues at random" in " ".join(short.notes)


def test_sharing_chance_thins_a_smaller_amount_and_adds_to_a_larger_one():
    own, base = np.array([1.0, 4.0, 10.0, 3.0, 0.0]), np.array([4.0, 4.0, 4.0, 4.0, 0.0])
    assert share_chance(own, base, np.array([6.0, 0.1, 0.0, np.nan, 2.0])).tolist() == [1.5, 0.1, 6, 3, 2]
    amounts = np.array([[5.0, 1.0, 3.0, 0.0, 0.0]])
    shared = share_by_group(amounts, amounts, np.array([[8.0, 2.0]]), np.array([-1, 0, 0, 1, 1]))
    assert shared.tolist() == [[5, 2, 6, 1, 1]]


@pytest.mark.slow
def test_what_a_scenario_averts_has_the_mean_of_the_branching_process(ending_with):
    beta, imports, factors = 0.2, 0.05, (0.5, 1.15, 0.999, 1)
    fit = ending_with(2, beta, imports)
    base, *runs = projected(fit, 98, *({"scale": {"transmission": factor}} for factor in factors))[1]

    def infections(beta):
        level, rate = imports / (GAMMA - beta), beta - GAMMA
        return beta * (level * 56 + (2 - level) * np.expm1(rate * 56) / rate) + imports * 56

    for factor, run in zip(factors, runs, strict=True):
        averted = (base.totals["infections"] - run.totals["infections"])[:, 0]
        assert_mean(averted, infections(beta) - infections(beta * factor))
        # Two simulations with whole people would differ in either direction, however small the change.
        assert np.all(averted * np.sign(1 - factor) >= 0)
        assert_mean(run.expected["cases"].sum(axis=1), infections(beta * factor))
    assert not averted.any()


@pytest.mark.slow
def test_setting_a_rate_sets_its_long_run_level_and_keeps_the_noise(ending_with):
    fit = ending_with(1000, 0.25, noise_sd=0.4, draws=100)
    base, same, halved, scaled = projected(
        fit, 98, {"set": {"R0": 1}}, {"set": {"R0": 0.5}}, {"scale": {"beta": 0.5}}
    )[1]
    assert np.array_equal(same.totals["infections"], base.totals["infections"])
    np.testing.assert_allclose(halved.totals["infections"], scaled.totals["infections"], rtol=1e-9)


def everything(table, scale=1.0, **keys):
    """Return a study with every kind of effect, and with streams that end early, one of them in mid-week."""
    values = {"R0": 1.5, "infectious_period": 5, "initial_I": 2000 * scale, "imports": 0.1 * scale}
    values |= {"reporting_fraction": 0.5, "seasonal_cos": 0.1, "seasonal_sin": 0.1, "rain_effect": 0.05}
    values |= {"early_reporting_fraction": 0.1, "beds_reporting_fraction": 0.2, "trend_scale": 0.05}
    return {
        "population": 1e6 * scale,
        "data": table(scale * np.array([2e3, 4e3, 6e3, 9e3, 8e3, 9e3, 8e3, 7e3])),
        "observation": {"delay": 4},
        "streams": {
            "early": {"data": table(scale * np.array([600, 1500, 2500]), days=10), "delay": 2},
            "beds": {"data": table(scale * np.array([900, 1500, 2500, 3500])), "of": "I"},
        },
        "trend": True,
        "seasonal": True,
        "steps": [{"date": "2024-01-25", "parameters": "beta", "factor": 0.9}],
        "covariates": [{"name": "rain", "data": table([1, 3, 2, 5, 4, 1, 2, 3, 6, 1])}],
        "schedules": [{"parameter": "omega", "data": table([0.001, 0.003], days=35)}],
        "doses": table(scale * np.array([0, 0, 5e4, 5e4, 0, 0, 0, 0, 3e4])),
        "set": values | keys.pop("set", {}),
        "draws": 20,
    } | keys


CHANGES = (
    {"without": "doses"},
    {"from": "2024-01-18", "scale": {"transmission": 0.8}},
    {"from": "2024-02-28", "doses": "10%", "over": 10},
    {"from": "2024-01-10", "scale": {"transmission": 1}},
)


def assert_same_projections(noisy, plain, *changes):
    # The first draws of two priors differ, so the fit without noise is given those of the other.
    plain._posterior.values.update({name: noisy._posterior.values[name] for name in plain._posterior.values})
    found, expected = projected(noisy, 91, *changes)[1], projected(plain, 91, *changes, kind=Projector)[1]
    for own, other in zip(found, expected, strict=True):
        assert own.solved.all() and own.totals.keys() == other.totals.keys()
        for name, total in other.totals.items():
            np.testing.assert_allclose(own.totals[name], total, rtol=0.02, err_msg=name)
        for name, mean in other.expected.items():
            np.testing.assert_allclose(own.expected[name], mean, rtol=0.02, err_msg=name)
        np.testing.assert_allclose(own.undosed.sum(axis=-1), other.undosed.sum(axis=-1), rtol=0.005)


@pytest.mark.slow
def test_with_many_people_and_no_noise_the_projections_are_the_deterministic_ones(made, table):
    noisy = with_simulated_path(made(**everything(table, 1e4, noise=True, set=CALM)))
    plain = made(**everything(table, 1e4))
    assert_same_projections(noisy, plain)
    assert_same_projections(noisy, plain, *CHANGES)


@pytest.mark.slow
def test_the_baseline_passes_through_the_hidden_path_and_no_change_averts_nothing(made, table):
    fit = with_simulated_path(made(**everything(table, 0.01, noise=True, set={"noise_sd": 0.3})))
    projector, (base, undosed, slower, _, same) = projected(fit, 91, *CHANGES)
    solution, edges = fit._posterior.solution, fit._posterior.problem.edges
    for stream, expected in zip(projector.streams, solution.expected, strict=True):
        np.testing.assert_allclose(
            base.expected[stream.name][:, : expected.shape[-1]], expected[:, 0], atol=1e-9
        )
    end = projector.change_index(edges[-1])
    past = base.totals["infections"][:, 0] - base.totals["infections"][:, end]
    np.testing.assert_allclose(past, solution.totals[:, 0, :, 0].sum(axis=1))
    last = fit._posterior.last_states.states[:, 0]
    assert np.array_equal(base.states[:, end], last[:, :3] + last[:, 3:6])
    for name, total in base.totals.items():
        assert np.array_equal(same.totals[name], total)
    assert np.all(slower.totals["infections"][:, 0] < base.totals["infections"][:, 0])
    assert np.all(undosed.totals["infections"][:, 0] > base.totals["infections"][:, 0])
    found = fit.scenarios({"name": "none", "without": "doses"})
    assert "keeps the fitted path of the noise" in " ".join(found.notes)
    assert found.averted["extra_doses"].to_numpy() == pytest.approx(-1300)


@pytest.mark.slow
def test_a_campaign_passes_over_those_whom_routine_vaccination_reached(made, table):
    values = {"R0": 1.8, "infectious_period": 5, "initial_I": 1e7, "imports": 1, "phi": 0.01}
    daily = {"data": table(np.full(28, 1e6), days=1), "observation": {"day_of_week": True}}
    keys = daily | {"population": 1e10, "draws": 20}
    noisy, plain = made(noise=True, set=values | CALM, **keys), made(set=values, **keys)
    # Without its counts, the path is the solution of the equations.
    vars(noisy._posterior)["statistics"] = {}
    assert_same_projections(noisy, plain, {"doses": "30%"})


@pytest.mark.slow
def test_regions_have_their_own_noise_and_saving_changes_no_result(made, table, tmp_path, monkeypatch):
    counts = {"North": [3, 5, np.nan, 9, 4, 2], "South": [2, 1, 0, 0, 0, 0]}
    data = pd.concat([table(values, place=name) for name, values in counts.items()])
    fit = made(
        noise=True,
        data=data,
        regions={"column": "place"},
        population={"North": 2e4, "South": 1e4},
        set={"R0": 0.9, "infectious_period": 5, "reporting_fraction": 0.5, "imports": 0.01, "initial_I": 5},
        priors={"noise_sd": "0.2 to 0.3"},
        draws=100,
    )
    paths = NoisyProjector(fit._posterior, 400)._noise_paths
    assert abs(np.corrcoef(*(own["noise_path"].ravel() for own in paths.values()))[0, 1]) < 0.2

    def results(fit):
        past = fit.scenarios({"name": "sooner", "from": "2024-01-10", "scale": {"beta": 0.5}})
        tables = fit.forecast().table, fit.fade_out().table, fit.transmission(region="South")
        return *tables, past.per_draw, past.probabilities, past.paths

    before = results(fit)
    first = before[1].groupby("region")["p_no_infected"].first()
    assert first["North"] < 0.5 < first["South"]
    # These draws were not sampled, so there is nothing to check.
    vars(fit)["summary"] = {"seed": 1, "timing": {}, "warnings": []}
    loaded = epifit.load(fit.save(tmp_path / "fit.nc"))
    monkeypatch.setattr("epifit.posterior.posterior.last_states", None)
    monkeypatch.setattr("epifit.posterior.posterior.Posterior.solve", None)
    for own, other in zip(results(loaded), before, strict=True):
        pd.testing.assert_frame_equal(own, other, check_exact=True)


@pytest.mark.slow
def test_a_draw_whose_filter_failed_is_counted_and_does_not_spoil_the_others(ending_with):
    fit = ending_with(30, 0.3, draws=100)
    fit._posterior.last_states.states[:3] = np.nan
    fit._posterior.last_states.collapsed[3:5] = True
    for found in (fit.forecast(), fit.fade_out()):
        assert found.failed == 3 and found.table.notna().all(axis=None)
        assert "3 of 100 draws could not be" in found.notes[0]
        assert "In 2 of 100 draws, the particle filter could not follow" in " ".join(found.notes)
