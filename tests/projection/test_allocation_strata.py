"""Allocating a stock among age groups and coupled regions, against exhaustive searches."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from noisy_posterior import CALM, GAMMA, with_last_state, with_simulated_path
from scipy.optimize import brentq
from typer.testing import CliRunner

import epifit
from epifit import InputError
from epifit.allocation.allocate import check_allocation
from epifit.allocation.joint_equations import JointEquations
from epifit.allocation.joint_search import ascend
from epifit.allocation.schema import AllocationConfig
from epifit.allocation.search import in_proportion, whole_doses
from epifit.allocation.simple_splits import simple_splits
from epifit.cli import app
from epifit.models import load_structure
from epifit.models.age_groups import AgeGroups
from epifit.projection.build_scenario import build_scenarios
from epifit.projection.noisy import projector_of
from epifit.projection.schema import ForecastConfig, ScenarioConfig
from tests.support.strata import problem_of, textbook_seir

REGIONS, PEOPLE = ["region 0", "region 1", "region 2"], np.array([4e5, 3e5, 3e5])
WEIGHTS = np.array([[0, 0.5, 0], [2, 0, 0.2], [0.3, 0.5, 0]])
GROUPS = AgeGroups(
    ("0-14", "15-39", "40+"),
    (0.0, 15.0, 40.0, np.inf),
    (2.0, 3.0, 5.0),
    ((8, 2, 1), (1.3, 7, 2), (0.4, 1.2, 4)),
)
SEIR = {"sigma": 0.5, "gamma": 0.25, "mu": 0, "initial_E": 20, "initial_I": 10, "reporting_fraction": 0.5}
BETAS, UNTIL = np.array([0.3, 0.36, 0.27]), 350


def splits_of(stock, parts, most=np.inf):
    """Return every split of a stock among three strata, in so many parts."""
    found = np.array([own for own in itertools.product(range(parts + 1), repeat=3) if sum(own) == parts])
    return found[(found * stock / parts <= most).all(axis=1)] * stock / parts


@pytest.fixture(scope="module")
def coupled(made):
    """Return a fit of three coupled regions, whose data end on day 14, with these values of beta."""

    def make(betas=BETAS, draws=20, coupling=0.1, **keys):
        study = {"set": SEIR | {"coupling": coupling}, "priors": {"beta": "0.2 to 0.4"}} | keys
        counts = np.outer([1, 3, 0], [1, 1])
        problem = problem_of(load_structure("seir"), counts, PEOPLE, coupling=WEIGHTS, **study)
        fit = made(problem=problem, draws=draws)
        fit._posterior.values["beta"][:] = betas
        return fit

    return make


@pytest.fixture(scope="module")
def aged(made):
    """Return a fit with three age groups, in one region or in several that are not coupled."""

    def make(people=(1e6,), draws=20, groups=GROUPS, beta=0.4, **keys):
        structure, counts = load_structure("seir").by_age(groups), np.ones((len(people), 2))
        return made(
            problem=problem_of(structure, counts, people, set=SEIR | {"beta": beta}, **keys), draws=draws
        )

    return make


def textbook_infections(splits, people, shares, contacts, beta, coupling=None):
    """Return SciPy's infections after day 14 for each of `splits`, which are given over the next 30 days."""
    count, people = len(splits), np.tile(people, len(splits))
    beta = np.tile(np.broadcast_to(beta, len(people) // count), count)[:, None]
    coupling = None if coupling is None else np.kron(np.eye(count), coupling)
    state = np.array([people - 30, 0 * people + 20, 0 * people + 10, 0 * people])[:, :, None] * shares
    totals = []
    for days, doses in ((14, None), (30, np.reshape(splits, state.shape[1:]) / 30), (UNTIL - 44, None)):
        times = np.array([0.0, days])
        end = textbook_seir(state, times, contacts, beta, 0.5, 0.25, coupling=coupling, doses=doses)[-1]
        state = end[:4]
        totals.append(end[4].reshape(count, -1).sum(axis=1))
    return totals[1] + totals[2]


def averted_in_regions(splits, betas=BETAS):
    totals = textbook_infections([np.zeros(3), *splits], PEOPLE, 1.0, [[1]], betas, 0.1 * WEIGHTS)
    return totals[0] - totals[1:]


def averted_in_ages(splits, people=(1e6,)):
    none = np.zeros(3 * len(people))
    totals = textbook_infections([none, *splits], people, np.array(GROUPS.shares), GROUPS.contacts, 0.4)
    return totals[0] - totals[1:]


def as_scenario(name, doses, key, labels):
    first, *rest = ({key: label, "doses": float(x)} for label, x in zip(labels, doses, strict=True))
    return {"name": name, **first, "then": rest}


def averted_in_scenarios(fit, splits, key, labels, until=UNTIL):
    """Return the mean infections that `Fit.scenarios` finds averted by each split."""
    tables = [as_scenario(str(k), doses, key, labels) for k, doses in enumerate(splits)]
    rows = fit.scenarios(tables, until=until).averted
    return rows.loc[(rows["outcome"] == "infections") & (rows["region"] == ""), "mean"].to_numpy()


@pytest.fixture(scope="module")
def by_age(aged):
    series = {"data[0-39]": [[20, 20]], "data[40+]": [[5, 5]]}
    return aged(series=series).allocate(1.5e5, until=UNTIL)


@pytest.mark.slow
def test_the_split_by_age_is_that_of_an_exhaustive_search_and_each_score_is_scipys(by_age):
    splits = {name: own["doses"].tolist() for name, own in by_age.splits.groupby("strategy", sort=False)}
    assert splits["population"] == [30_000, 45_000, 75_000] and splits["recent_cases"] == [
        48_000,
        72_000,
        30_000,
    ]
    assert by_age.table["age"].tolist() == list(GROUPS.names) and sum(splits["optimised"]) == 1.5e5
    np.testing.assert_allclose(by_age.scores["mean"], averted_in_ages(list(splits.values())), rtol=1e-3)
    for row in by_age.curve[by_age.curve["doses"].between(1, 3e5)].itertuples():
        assert row.mean > 0.999 * averted_in_ages(splits_of(row.doses, 12, [1.9e5, 2.9e5, 4.9e5])).max()


@pytest.mark.slow
def test_the_figures_and_the_tables_show_the_ages(by_age):
    ax = epifit.plot(by_age, "allocation", ax=Figure().subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == list(GROUPS.names)
    assert [bar.get_width() for bar in ax.containers[0]] == by_age.table["doses"].tolist()
    mesh = epifit.plot(by_age, "allocation_coverage", ax=Figure().subplots()).collections[0]
    np.testing.assert_allclose(mesh.get_array().filled(0).ravel(), by_age.table["doses"] / [2e3, 3e3, 5e3])
    assert by_age._tables()["Doses"]["Age"].tolist() == list(GROUPS.names)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["regions", "ages"])
def test_the_split_is_within_a_hundredth_of_an_exhaustive_search_through_scenarios(
    coupled, aged, kind, monkeypatch
):
    # Fade-out takes most of a scenario's time, and has no part in what it averts.
    monkeypatch.setattr("epifit.projection.scenarios.REALISATIONS", 2)
    if kind == "regions":
        betas = BETAS * np.random.default_rng(0).lognormal(0, 0.05, (20, 3))
        fit, labels = coupled(np.tile(betas, (2, 1)), 40), REGIONS
    else:
        fit, labels = aged(), GROUPS.names
    found = fit.allocate(1.5e5, until=UNTIL)
    best, *others = averted_in_scenarios(fit, [found.table["doses"], *splits_of(1.5e5, 8)], kind, labels)
    assert best > 0.99 * max(others) and best > 1.02 * found.scores["mean"][1]
    assert found.scores["mean"][0] == pytest.approx(best, rel=1e-4)


@pytest.mark.slow
def test_the_curve_and_the_least_stock_of_coupled_regions_are_those_of_exhaustive_searches(coupled):
    found = coupled().allocate(1e5, until=UNTIL, target="60%")

    def exhaustive(stock):
        return averted_in_regions(splits_of(stock, 12, 0.95 * PEOPLE)).max()

    for stock, mean in found.curve.set_index("doses")["mean"][[25_000, 50_000, 1e5, 2e5, 4e5]].items():
        assert 0.999 < mean / exhaustive(stock) < 1.02
    least = brentq(lambda stock: exhaustive(stock) - 0.6 * found.baseline, 5e4, 4e5, xtol=200)
    assert found.least_stock == pytest.approx(least, rel=0.03)
    assert found.splits["doses"][6:].tolist() == [25_000, 75_000, 0]


@pytest.mark.slow
def test_second_doses_and_a_ceiling_bind_as_in_an_exhaustive_search(coupled):
    found = coupled().allocate(1.5e5, until=UNTIL, one_dose=0.6, ceiling=0.1)
    scores, reachable = found.scores.set_index("strategy")["mean"], 0.1 * PEOPLE
    splits = splits_of(1.5e5, 30, 2 * reachable)
    courses = 0.6 * np.minimum(splits, reachable) + 0.4 * np.maximum(splits - reachable, 0)
    assert scores["optimised"] == pytest.approx(averted_in_regions(courses).max(), rel=2e-3)
    assert scores["two_doses"] == pytest.approx(averted_in_regions(splits / 2).max(), rel=2e-3)
    assert (found.splits["coverage"] <= 0.1).all()


@pytest.mark.slow
def test_the_command_splits_over_regions_and_ages_within_each_regions_capacity(aged, tmp_path, monkeypatch):
    people = (1e6, 4e5)
    monkeypatch.setattr(epifit, "load", lambda _: aged(people), raising=False)
    flags = ["--doses", "2e5", "--ages", "0-39", "--capacity", "region 0=3000", "--until", str(UNTIL)]
    CliRunner().invoke(app, ["allocate", str(tmp_path), *flags], catch_exceptions=False)
    table = pd.read_csv(tmp_path / "allocation.csv")
    assert table[["region", "age"]].to_numpy().tolist() == [[r, a] for r in REGIONS[:2] for a in GROUPS.names]
    doses = table["doses"].to_numpy().reshape(2, 3)
    assert doses.sum() == 2e5 and doses[0].sum() <= 90_000 and not doses[:, 2].any()
    grid = [
        [a * own, (1 - a) * own, 0, b * (2e5 - own), (1 - b) * (2e5 - own), 0]
        for own, a, b in itertools.product((6e4, 7.5e4, 9e4), np.linspace(0, 1, 5), np.linspace(0.2, 0.55, 6))
    ]
    best, *others = averted_in_ages([doses.ravel(), *grid], people)
    assert best > 0.999 * max(others)


@pytest.mark.slow
def test_deaths_send_the_doses_to_the_old_when_infections_would_not(made):
    known = {"R0": 3, "infectious_period": 5, "case_fatality": 1e-4, "initial_Y": 10}
    structure = load_structure("carrier_vaccination").by_age(GROUPS, {"case_fatality": {"40+": 0.1}}, {})
    fit = made(problem=problem_of(structure, np.ones((1, 2)), [1e6], set=known), draws=20)
    old = [
        fit.allocate(1e5, objective=name, until=UNTIL).table["doses"][2] for name in ("infections", "deaths")
    ]
    assert old[0] < 5e4 and old[1] == 1e5


@pytest.mark.slow
def test_the_value_of_information_in_coupled_regions_is_that_of_the_decision_tree(coupled):
    """The first region's beta is low or high with even chances, and all else is known."""
    cases = np.array([[0.1, 0.4, 0.1], [0.33, 0.4, 0.1]])
    fit = coupled(cases[np.random.default_rng(0).permutation(np.arange(600) % 2)], 600)
    gains = fit.allocate(1e5, until=UNTIL).information.set_index(["input", "region"])
    averted = np.array([averted_in_regions(splits_of(1e5, 10), betas) for betas in cases])
    expected = averted.max(axis=1).mean() - averted.mean(axis=0).max()
    gain, error = gains.loc[("beta", "region 0")]
    assert expected > 8 * error and gain == pytest.approx(expected, abs=3 * error)
    assert (gains.loc["overdispersion", "gain"] < 0.05 * gain).all()


@pytest.mark.slow
def test_a_draw_of_coupled_regions_that_cannot_be_solved_is_counted(coupled):
    fit = coupled(draws=40)
    fit._posterior.values["beta"][[3, 30], 1] = 1e9
    found = fit.allocate(1e5, until=UNTIL)
    assert found.failed == 2 and "2 of 40 draws could not be solved" in found.notes[0]
    assert np.isfinite(found.scores["mean"]).all()


@pytest.mark.slow
def test_coupled_regions_with_noise_get_the_split_of_an_exhaustive_search_through_scenarios(made):
    known = {"gamma": GAMMA, "coupling": 0.1, "imports": 1e-9, "noise_sd": 0.15, "noise_memory": 20}
    study = {"noise": True, "set": known, "priors": {"beta": "0.2 to 0.4"}}
    fit = made(
        problem=problem_of(load_structure("sir"), np.ones((3, 6)), PEOPLE, coupling=WEIGHTS, **study),
        draws=500,
    )
    fit._posterior.values["beta"][:] = BETAS
    with_last_state(fit, [[own - 200, 200, 0, 0, 0] for own in PEOPLE])
    found, posterior = fit.allocate(1.5e5, until=224), fit._posterior
    splits = [found.table["doses"], *splits_of(1.5e5, 8)]
    # These are the runs of `Fit.scenarios`, without its analysis of the long run.
    tables = [ScenarioConfig(**as_scenario(str(k), x, "regions", REGIONS)) for k, x in enumerate(splits)]
    scenarios = tuple(build_scenarios(posterior.problem, tables, posterior.size, 1))
    projector = replace(projector_of(posterior, 224, ForecastConfig(), scenarios), first_draw=250)
    totals = [
        sum(run.totals["infections"][:, 0].mean() for run in projector.runs(s).values()) for s in scenarios
    ]
    best, *others = totals[0] - np.array(totals[1:])
    assert best > 0.99 * max(others) and found.scores["mean"][0] == pytest.approx(best, rel=1e-6)


@pytest.fixture(scope="module")
def smouldering(made):
    """Return a fit with noise and counts by age, in which reports may stop. Only the young spread much."""
    groups = AgeGroups(("0-14", "15+"), (0.0, 15.0, np.inf), (1.0, 1.0), ((9, 1), (1, 2)))
    series = {f"data[{name}]": np.full((1, 6), 5) for name in groups.names}
    known = CALM | {"beta": 0.85 * GAMMA, "gamma": GAMMA, "imports": 1e-9, "initial_I": 1000}
    structure, known = load_structure("sir").by_age(groups), known | {"reporting_fraction": 0.5}
    problem = problem_of(structure, np.full((1, 6), 10), [1e6], series=series, noise=True, set=known)
    return with_simulated_path(made(problem=problem, draws=400))


@pytest.mark.slow
def test_an_interruption_is_sought_by_vaccinating_the_age_that_spreads(smouldering):
    found = smouldering.allocate(5e4, objective="interruption")
    assert found.table["doses"].tolist() == [5e4, 0] and 0.1 < found.baseline < 0.9
    assert found.scores["advantage"][1] > 2 * found.scores["advantage_mcse"][1]


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["infections", "interruption"])
def test_the_joint_gradient_agrees_with_differences(smouldering, objective):
    posterior, table = smouldering._posterior, AllocationConfig(doses=1e5, objective=objective)
    campaign, goal, _ = check_allocation(posterior.problem, table, ForecastConfig(until=224), None)
    projector = projector_of(posterior, goal.until, ForecastConfig(), (campaign.scenario("", campaign.most),))
    equations, courses, rows = JointEquations(projector, campaign, goal), np.array([1e4, 4e4]), np.arange(5)
    up, down = ([equations.values(courses + h, rows) for h in k * np.eye(2)] for k in (300, -300))
    differences = np.subtract(up, down).T / 600
    np.testing.assert_allclose(equations.values_and_gradients(courses, rows)[1], differences, 0.01)


def campaign_of(fit, **keys):
    return check_allocation(fit._posterior.problem, AllocationConfig(**keys), None, None)[0]


def test_shares_keep_within_the_capacity_that_a_regions_ages_have_together(aged):
    fit = aged((1e6, 4e5))
    campaign = campaign_of(fit, doses=2e5, capacity={"region 0": 3000})
    doses = simple_splits(fit._posterior.problem, campaign)["population"]
    np.testing.assert_allclose(doses, np.outer([9e4, 1.1e5], GROUPS.shares).ravel())
    assert campaign.largest_stock == 9e4 + 4e5
    # Rounding each stratum on its own would give the first region one dose too many.
    whole = whole_doses(campaign, np.array([29_999.6, 29_999.6, 30_000.8, 0.55, 0.25, 109_999.2]))
    assert campaign.by_region(whole).sum(axis=1).tolist() == [9e4, 1.1e5]


def test_only_the_chosen_ages_get_doses_and_a_percentage_is_of_them(aged):
    campaign = campaign_of(aged(), doses="50%", ages=["0-14", "40+"])
    np.testing.assert_allclose(
        in_proportion(campaign, campaign.stock, np.array(GROUPS.shares)), [1e5, 0, 2.5e5]
    )


def test_an_ascent_ends_at_the_optimum_of_a_concave_benefit_within_the_limits(aged):
    """With the benefit sum(w log x), doses are in proportion to w wherever no limit binds."""
    campaign = campaign_of(aged((1e6, 4e5)), doses=2e5, capacity={"region 0": 3000}, ceiling=0.5)
    weights, start = np.array([5, 3, 1, 4, 1, 1]), in_proportion(campaign, 2e5, campaign.reachable)
    _, doses = ascend(lambda x: (weights @ np.log(x + 1), weights / (x + 1)), campaign, start)
    np.testing.assert_allclose(doses, [5e4, 3e4, 1e4, 4e4, 3.5e4, 3.5e4], atol=0.01 * 2e5)
    assert doses.sum() == pytest.approx(2e5) and doses[:3].sum() < 9e4 + 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"doses": 1e4, "ages": "childs"}, "no age group 'childs'"),
        ({"doses": 1e4, "ages": "0-20"}, "does not begin and end where the age groups do"),
        ({"doses": 3e5, "ages": "0-14"}, "280,000 people of those ages who exist"),
        ({"doses": 1.5e6}, "more than one each for the 1,400,000 people"),
        ({"doses": 1e4, "capacity": {"region 7": 10}}, "no such region"),
        ({"doses": 1e5, "capacity": {"region 0": 100, "region 1": 100}, "over": 10}, "only 2,000 of the"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(aged, compilations, options, message):
    with pytest.raises(InputError, match=message):
        aged((1e6, 4e5)).allocate(**options)
    assert not compilations


def test_ages_are_refused_in_a_fit_without_them(coupled):
    with pytest.raises(InputError, match="has no age groups"):
        coupled().allocate(1e4, ages="0-4")
