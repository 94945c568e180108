"""What an analysis holds fixed, and transmission through time."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy import special

from epifit import analyze
from epifit.analysis.equations.noise_process import LEVELS
from epifit.dynamics.noise import simulate_noise
from epifit.errors import InputError
from epifit.inference.likelihood.base import Solution
from epifit.inference.prior_draws import prior_draws
from epifit.posterior.estimates import named_draws, parameter_table
from epifit.posterior.frozen_rates import PHASES, freeze_rates
from epifit.posterior.posterior import Posterior
from epifit.posterior.rt import effective_reproduction, reproduction_now, transmission
from epifit.posterior.worst_region import worst_region
from epifit.problem.schema import AnalysisConfig

HALVED = {"date": "2024-02-12", "factor": 0.5}


def draws_of(problem, count=5):
    return prior_draws(problem, count, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("keys", "factor", "words"),
    [
        ({}, 0.5, "at the end of the data (2024-03-24)"),
        ({"at": "2024-02-11"}, 1, "on 2024-02-11"),
        ({"at": "2024-02-12"}, 0.5, "on 2024-02-12"),
        ({"window": ("2024-02-09", "2024-02-12")}, 0.875, "on average from 2024-02-09 to 2024-02-12"),
    ],
)
def test_the_rates_of_the_chosen_days_are_held(make_problem, keys, factor, words):
    problem = make_problem(model="carrier_vaccination", steps=HALVED)
    draws = draws_of(problem)
    held = freeze_rates(problem, draws, AnalysisConfig(**keys))
    for name in ("beta", "gamma", "lam", "nu1"):
        assert_allclose(held.values[name], factor * draws[name])
    assert_allclose(held.values["nu"], draws["nu"])
    assert words in held.notes[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"at": "2024-03-25"},
        {"at": "2023-12-31"},
        {"at": 5},
        {"window": ("2024-02-02", "2024-02-01")},
        {"at": "2024-02-01", "window": ("2024-02-01", "2024-02-02")},
    ],
)
def test_days_that_the_fit_does_not_cover_are_refused(make_problem, keys):
    with pytest.raises(InputError, match="analysis"):
        freeze_rates(make_problem(), {}, AnalysisConfig(**keys))


def test_a_campaign_is_not_routine_vaccination_unless_asked(make_problem, table):
    problem = make_problem(model="carrier_vaccination", doses=table(np.full(12, 700)), set={"imports": 1})
    draws, state = draws_of(problem), np.tile([49e3, 1e3, 5e4, 1], (5, 1))
    campaign = freeze_rates(problem, draws, AnalysisConfig(), state)
    assert np.all(campaign.values["phi"] == 0)
    assert "not routine vaccination" in campaign.notes[0] and "local transmission" in campaign.notes[1]
    # Of 100 doses a day among the 10,000 undosed, 90 go to the 49,000 susceptible.
    routine = freeze_rates(
        problem, draws, AnalysisConfig(routine_doses=True), state, np.tile([9e3, 1e3], (5, 1))
    )
    assert_allclose(routine.values["phi"], 90 / 49e3)


@pytest.mark.parametrize("target", ["beta", "R0"])
def test_a_season_goes_round_on_top_of_the_other_changes(make_problem, target):
    wave = {"seasonal_amplitude": 0.4, "seasonal_peak": 100}
    problem = make_problem(seasonal={"parameters": target}, steps=HALVED, set=wave)
    draws = draws_of(problem)
    held = freeze_rates(problem, draws, AnalysisConfig())
    days = 84 + 365.25 * (np.arange(PHASES) + 0.5) / PHASES
    season = np.exp(0.4 * np.cos(2 * np.pi * (days - 100) / 365.25)) / special.i0(0.4)
    assert list(held.seasonal) == ["beta"] and held.cycle == 365.25
    assert_allclose(held.seasonal["beta"], 0.5 * np.outer(draws["beta"], season))
    assert_allclose(held.values["beta"], 0.5 * draws["beta"])


@pytest.mark.parametrize("model", ["sir", "seir"])
def test_the_effective_number_is_r0_times_the_share_susceptible(make_problem, model):
    problem = make_problem(model=model, steps=HALVED)
    draws = draws_of(problem)
    states = np.random.default_rng(0).uniform(0, 1e4, (5, 2, len(problem.structure.states)))
    found = effective_reproduction(problem, draws, np.array([10.0, 50.0]), states)
    assert_allclose(found, np.outer(draws["R0"], [1, 0.5]) * states[..., 0] / states.sum(axis=-1), rtol=1e-6)


@pytest.mark.parametrize("name", ["ross_macdonald", "ross_macdonald_constant"])
def test_with_vectors_the_effective_number_falls_from_the_type_number_to_1(make_problem, name):
    problem = make_problem(model=str(Path(__file__).parents[1] / "analysis" / "cases" / f"{name}.toml"))
    people = 44 / 46.5
    mosquitoes = 0.15 * people / (0.15 * people + 0.1)
    states = 1e5 * np.array([[[1, 0, 2, 0], [1 - people, people, 2 - 2 * mosquitoes, 2 * mosquitoes]]])
    assert_allclose(effective_reproduction(problem, {}, np.array([1.0, 2.0]), states), [[45, 1]], rtol=1e-6)


def test_the_effective_number_and_the_carriers_share_follow_the_epidemic(make_problem):
    equations, p, start = textbook.EXAMPLES["carrier_vaccination"]
    known = p | {f"initial_{state}": value for state, value in start.items()}
    problem = make_problem(model="carrier_vaccination", population=1e4, set=known)
    draws = draws_of(problem)
    found = transmission(Posterior(problem, 0, 1, dict.fromkeys(draws, ()), draws, draws, {}, {}, {}))

    def with_carriers(q, X, Y, V, C):
        return *equations(q, X, Y, V, C)[:-1], C * (q.lam * X + q.nu1 * V)

    (states, infections), (_, carried) = (
        textbook.solve(rates, p, start.values(), 7 * np.arange(13)) for rates in (equations, with_carriers)
    )
    X, Y, V, _ = states[1:].T
    direct = (p["beta"] * X + p["gamma"] * V) / (1 + p["a"] * Y) / (p["nu"] + p["alpha"] + p["d"])
    assert_allclose(found.table["R_effective_median"], direct, rtol=1e-4)
    assert_allclose(found.table["p_R_effective_below_1"], direct < 1)
    assert_allclose(found.table["carrier_share_median"], carried / infections, rtol=1e-4)
    assert_allclose(found.carrier_share, carried.sum() / infections.sum(), rtol=1e-4)


def test_a_draw_counts_by_its_worst_region():
    def region(regimes, numbers):
        return SimpleNamespace(column={"regime": np.array(regimes), "R_phi": np.array(numbers)}.get)

    holds = worst_region(
        [
            region(["elimination", "elimination", "bistable"], [0.5, 0.5, 0.9]),
            region(["elimination", "bistable", "endemic"], [0.7, 0.9, 1.1]),
        ]
    )
    assert {name: np.flatnonzero(draws).tolist() for name, draws in holds.items() if draws.any()} == {
        "R_phi_below_1": [0, 1],
        "elimination": [0],
        "bistable": [1],
        "endemic": [2],
    }


def with_solution(problem, draws, states, solved, noise=()):
    """Return a posterior whose trajectories are given, and are the same under the prior."""
    posterior = Posterior(problem, 0, 1, dict.fromkeys(draws, ()), draws, draws, {}, {}, {})
    totals = np.zeros((*states.shape[:2], states.shape[2] - 1, 3))
    solution = Solution((), states, totals, solved, 0, states[..., :0], states[:, :, 0], noise)
    vars(posterior).update(solution=solution, prior_solution=solution)
    return posterior


def test_r_now_and_r_through_time_follow_each_draws_hidden_path(make_problem):
    problem = make_problem(model="seir", steps=HALVED, noise=[{}, {"parameters": "gamma"}])
    draws, rng = draws_of(problem, 2001), np.random.default_rng(0)
    states, noise = rng.uniform(0, 1e4, (2001, 1, 13, 4)), rng.normal(0, 0.5, (2001, 1, 12, 2))
    posterior = with_solution(problem, draws, states, np.ones((2001, 1), bool), noise)
    susceptible = states[:, 0, 1:, 0] / states[:, 0, 1:].sum(axis=-1)
    step = np.where(np.arange(12) < 6, 1, 0.5)
    expected = draws["R0"][:, None] * step * susceptible * np.exp(noise[:, 0, :, 0] - noise[:, 0, :, 1])
    assert_allclose(reproduction_now(posterior), expected[:, -1], rtol=1e-6)
    thinned = expected[np.linspace(0, 2000, 1000).astype(int)]
    assert_allclose(transmission(posterior).table["R_effective_q75"], np.quantile(thinned, 0.75, 0), 1e-6)


def test_r_now_is_undefined_in_a_draw_that_was_not_solved_and_the_table_says_so(make_problem):
    problem = make_problem()
    draws, states = draws_of(problem, 20), np.tile([6e4, 1e4, 3e4], (20, 1, 13, 1))
    posterior = with_solution(problem, draws, states, np.ones((20, 1), bool))
    vars(posterior)["prior_solution"] = posterior.solution._replace(solved=np.arange(20)[:, None] >= 3)
    assert np.flatnonzero(np.isnan(named_draws(posterior, prior=True)["R_now"])).tolist() == [0, 1, 2]
    row = parameter_table(posterior).loc["R_now"]
    assert_allclose(row["mean"], 0.6 * draws["R0"].mean(), rtol=1e-6)
    assert_allclose(row["prior_median"], 0.6 * np.median(draws["R0"][3:]), rtol=1e-6)
    assert "leaves out 3 draws" in row["description"]


def test_the_analysis_of_a_noisy_fit_has_its_noise_on_top_of_the_rates_that_are_held(make_problem):
    known = {"sigma": 0.2, "gamma": 0.2, "noise_memory": 1e5, "other_sd": 0.5, "other_memory": 1e5}
    noise = [{"parameters": "R0"}, {"name": "other"}, {"name": "arrivals", "parameters": "imports"}]
    problem = make_problem(model="seir", steps=HALVED, noise=noise, set=known)
    draws = draws_of(problem)
    posterior = with_solution(problem, draws, np.full((5, 1, 13, 4), 2.5e4), np.ones((5, 1), bool))
    # With equal rates out of E and I and a long memory, the growth rate is the mean of sqrt(R) - 1.
    expected = 0.5 * draws["R0"] * np.exp(-(draws["noise_sd"] ** 2 + 0.25) / 4)
    for analysis in (posterior.analysis, posterior.analysis.prior):
        assert_allclose(analysis.column("R0"), expected, rtol=1e-3)


def test_the_long_run_of_a_fit_is_that_of_the_weekly_averages_that_its_equations_see(make_problem):
    known = {"beta": 0.6, "sigma": 0.125, "gamma": 0.2, "noise_sd": 1, "noise_memory": 2}
    problem = make_problem(model="seir", noise=True, set=known)
    states = np.full((5, 1, 13, 4), 2.5e4)
    number = with_solution(problem, draws_of(problem), states, np.ones((5, 1), bool)).analysis.column("R0")[0]
    rng = np.random.default_rng(0)
    path = simulate_noise(1, 2, np.full(310, 7.0), rng.standard_normal(1000), rng)

    def growth(divisor):
        (exposed, infectious), weekly = np.ones((2, 1000)), []
        for multiplier in np.exp(path.T):
            weekly.append(infectious)
            for _ in range(35):
                onsets = 0.125 * exposed
                exposed = exposed + 0.2 * (0.6 * multiplier * infectious / divisor - onsets)
                infectious = infectious + 0.2 * (onsets - 0.2 * infectious)
        return np.log(infectious / weekly[10]).mean()

    assert growth(0.985 * number) > 0 > growth(1.015 * number)
    # The process itself, at every instant, would give a lower threshold.
    assert analyze("seir", known | {"population": 1e5}).column("R0") < 0.97 * number


def test_noise_in_routine_vaccination_does_not_scale_the_doses(make_problem, table):
    known = {"phi": 0.01, "noise_sd": 0.5, "noise_memory": 1e6}
    keys = {"doses": table(np.full(12, 700)), "noise": {"parameters": "phi"}, "set": known}
    problem = make_problem(model="carrier_vaccination", **keys)
    state, undosed = np.tile([49e3, 1e3, 5e4, 1], (5, 1)), np.tile([9e3, 1e3], (5, 1))
    held = freeze_rates(problem, draws_of(problem), AnalysisConfig(routine_doses=True), state, undosed)
    levels = held.values["phi"][:, None] * held.noise[0].factors["phi"]
    assert_allclose(levels[0], 0.01 * np.exp(0.5 * LEVELS - 0.125) + 90 / 49e3, rtol=1e-5)
