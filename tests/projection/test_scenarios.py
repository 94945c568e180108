import tomllib
from pathlib import Path

import numpy as np
import pytest

import epifit
from epifit import InputError
from epifit.problem.build import build_problem
from epifit.projection.build_scenario import build_scenarios
from epifit.projection.interventions import parameters_under
from epifit.projection.schema import ScenarioConfig
from epifit.projection.trajectories import Projector
from epifit.projection.validation import check_projections
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study, read_study, study_text

KNOWN = {"R0": 1.5, "infectious_period": 5, "initial_I": 100, "reporting_fraction": 0.4}


def between(first, last, inside, outside=0.0):
    return lambda t: inside if first <= t < last else outside


def rows(table, **labels):
    return table[np.all([table[key] == value for key, value in labels.items()], axis=0)]


@pytest.fixture(scope="module")
def simple(made, weekly):
    fit = made(set=KNOWN, doses=weekly(2, 70_000, "2024-01-15", "doses"))
    scenarios = [
        {"name": "pause", "from": "2024-02-15", "to": "2024-02-28", "scale": {"transmission": 0.5}},
        {"name": "treat", "set": {"infectious_period": "2 days"}},
        {"name": "campaign", "doses": "20%", "over": "10 days"},
        {"name": "routine", "set": {"phi": 0.002}},
        {"name": "none", "without": "doses"},
        {"name": "sooner", "without": "doses", "then": {"from": "2024-01-01", "doses": 140_000, "over": 14}},
    ]
    return fit.scenarios(scenarios, until="2024-04-07", threshold=300)


FITTED = between(14, 28, 1e4)


@pytest.mark.parametrize(
    ("name", "changes", "doses"),
    [
        ("pause", {"beta": between(45, 59, 0.15, 0.3)}, 0),
        ("treat", {"gamma": between(42, 99, 0.5, 0.2)}, 0),
        ("campaign", {"doses": lambda t: FITTED(t) + between(42, 52, 2e4)(t)}, 2e5),
        ("routine", {"phi": between(42, 99, 0.002)}, None),
        ("none", {"doses": 0.0}, -140_000),
        ("sooner", {"doses": between(0, 14, 1e4)}, 0),
    ],
)
def test_what_is_averted_agrees_with_scipy(simple, sir, name, changes, doses):
    base, own = sir([98], doses=FITTED), sir([98], **{"doses": FITTED} | changes)
    averted = (base["infections"] - own["infections"])[0]
    doses = own["routine"][0] if doses is None else doses
    infections, cases = (row for _, row in rows(simple.averted, scenario=name).iterrows())
    assert infections["median"] == pytest.approx(averted, rel=1e-4)
    assert cases["median"] == pytest.approx(0.4 * averted, rel=1e-4)
    assert infections["extra_doses"] == pytest.approx(doses, rel=1e-4)
    assert cases["doses_per_averted"] == pytest.approx(
        doses / (0.4 * averted) or np.nan, rel=1e-4, nan_ok=True
    )


def test_only_lasting_changes_move_the_threshold(simple):
    below = rows(simple.probabilities, event="R_phi_below_1").set_index("scenario")["value"]
    assert below[["baseline", "pause", "campaign", "treat"]].tolist() == [0, 0, 0, 1]
    for event in ("under_threshold", "no_infected"):
        chance = rows(simple.probabilities, event=event).set_index("scenario")["value"]
        assert chance["treat"] > 0.95
        assert chance["baseline"] < 0.05


@pytest.fixture(scope="module")
def cholera(made, weekly):
    return made(
        model="carrier_vaccination",
        data={"a": weekly(), "<b>": weekly()},
        regions={},
        population={"a": 1e4, "<b>": 3e4},
        trend=True,
        steps={"name": "chlorine", "date": "2024-01-20"},
        set={"infectious_period": 7},
        priors={"R0": "0.6 to 1.5"},
    )


NOTHING = [
    {"name": "empty"},
    {"name": "ones", "from": "2024-01-09", "scale": {"transmission": 1, "case_fatality": 1}},
    {"name": "same", "set": {"infectious_period": "1 week", "coverage": 0}, "scale": {"gamma": 1, "R0": 1}},
    {"name": "zeros", "doses": 0, "over": 3.3, "carrier_control": 0},
]


@pytest.fixture(scope="module")
def compared(cholera):
    others = [
        {"name": "control", "carrier_control": "0.03 / day"},
        {"name": "local", "regions": "<b>", "doses": 6000},
        {"name": "untreated", "without": "chlorine"},
    ]
    return cholera.scenarios(NOTHING + others, until="2024-03-10")


@pytest.mark.parametrize("name", [scenario["name"] for scenario in NOTHING])
def test_a_scenario_that_changes_nothing_averts_exactly_zero_in_every_draw(compared, name):
    own = rows(compared.per_draw, scenario=name)
    assert len(own) == 300
    assert (own[["infections_averted", "deaths_averted", "reported_cases_averted", "extra_doses"]] == 0).all(
        axis=None
    )
    for table in (compared.probabilities, compared.paths):
        mine, base = (rows(table, scenario=s).drop(columns="scenario").to_numpy() for s in (name, "baseline"))
        assert np.array_equal(mine, base)


def test_the_baseline_has_the_regimes_of_the_fit_and_control_those_of_a_new_analysis(cholera, compared):
    analysis = cholera.analyze(region="a")
    draws = {name: analysis.column(name) for name in analysis.model.parameters}
    controlled = epifit.analyze("carrier_vaccination", draws | {"s1": draws["s1"] + 0.03})
    for name, expected in {"baseline": analysis, "control": controlled}.items():
        found = rows(compared.probabilities, region="a", scenario=name).set_index("event")["value"]
        for event in ("R_phi_below_1", "elimination", "endemic"):
            assert found[event] == expected.probabilities()[event].value
    assert controlled.probability("elimination").value > analysis.probability("elimination").value


def test_a_change_in_one_region_leaves_the_other_alone(compared):
    a, b, both = (rows(compared.per_draw, scenario="local", region=name) for name in ("a", "<b>", ""))
    assert (a["infections_averted"] == 0).all()
    assert (b["infections_averted"] > 0).mean() > 0.9
    np.testing.assert_allclose(both["deaths_averted"], b["deaths_averted"], atol=1e-9)
    np.testing.assert_allclose(both["extra_doses"], 6000 * 28 / 30)
    assert "runs to 2024-03-12" in " ".join(compared.notes)
    assert "<b>" not in compared._repr_html_()


def test_removing_a_step_undoes_its_factor(cholera, compared):
    averted = rows(compared.per_draw, scenario="untreated", region="")["infections_averted"]
    assert np.array_equal(averted > 0, cholera._posterior.values["chlorine_factor"] > 1)


def conditions(fit, **scenario):
    part, draws = fit._posterior.region("a"), np.arange(100)
    scenarios = build_scenarios(fit._posterior.problem, [ScenarioConfig(name="x", **scenario)], 100, 1)
    values = part.problem.constants | part.values
    return [
        parameters_under(part.problem, values, np.array([50.0]), plan, "a", draws)[0] for plan in scenarios
    ]


def test_a_set_quantity_holds_despite_the_trend_and_the_vaccine_keeps_its_efficacy(cholera):
    base, now = conditions(cholera, set={"R0": 0.8, "infectious_period": 3})
    np.testing.assert_allclose(cholera._posterior.problem.structure.variables["R0"].formula(now), 0.8)
    np.testing.assert_allclose(now["gamma"] / now["beta"], base["gamma"] / base["beta"])
    assert np.array_equal(now["lam"], base["lam"])
    _, now = conditions(cholera, set={"vaccine_efficacy": 0.9}, scale={"transmission": 0.5})
    np.testing.assert_allclose(now["nu1"], 0.05 * base["lam"])


def test_an_uncertain_factor_has_its_range(cholera):
    base, now = conditions(cholera, scale={"transmission": "0.5 to 0.8"})
    factor = now["beta"] / base["beta"]
    np.testing.assert_allclose(now["lam"] / base["lam"], factor)
    assert np.quantile(factor, [0.05, 0.95]) == pytest.approx([0.5, 0.8], rel=0.1)


@pytest.mark.parametrize(
    "change", [{"set": {"coverage": 1}}, {"scale": {"vaccine_efficacy": 3}}, {"set": {"gamma": 1}}]
)
def test_a_change_that_leaves_the_bounds_is_refused(cholera, change):
    with pytest.raises(InputError, match="but it must be"):
        conditions(cholera, **change)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"name": "baseline"}, "is taken"),
        ({"scale": {"transmision": 0.5}}, "Did you mean 'transmission'"),
        ({"set": {"initial_Y": 5}}, "cannot be changed in this way"),
        ({"set": {"population": 5}}, "cannot be changed in this way"),
        ({"set": {"R0": 2, "beta": 1e-6}}, "Both R0 and beta"),
        ({"set": {"R0": 2}, "scale": {"R0": 2}}, "both set and scaled"),
        ({"scale": {"R0": -1}}, "at least 0"),
        ({"set": {"phi": "5 days"}}, "is a rate"),
        ({"doses": 0.6}, "60%"),
        ({"doses": 1e9}, "over one a person a day"),
        ({"doses": 10, "over": 20, "to": "2024-02-15"}, "ends by any `to`"),
        ({"over": 5}, "Give its `doses`"),
        ({"without": "doses"}, "Choose from: chlorine"),
        ({"without": "chlorine", "doses": 10}, "under `then`"),
        ({"doses": 10, "from": "2023-01-01"}, "before the fit"),
        ({"doses": 10, "to": "2024-01-20"}, "ends before it starts"),
        ({"doses": 10, "from": "next week"}, "a date like"),
        ({"doses": 10, "regions": "c"}, "no region 'c'"),
    ],
)
def test_a_faulty_scenario_is_refused_before_any_fit(cholera, scenario, message):
    with pytest.raises(InputError, match=message):
        check_projections(cholera._posterior.problem, None, [ScenarioConfig(**{"name": "x"} | scenario)])


def test_a_change_after_the_last_day_is_refused(cholera):
    with pytest.raises(InputError, match="later `until`"):
        cholera.scenarios({"name": "x", "doses": 10, "from": "2024-06-01"}, until="2024-04-01")


@pytest.mark.slow
def test_seasons_from_an_equilibrium_keep_their_cycle_under_a_factor(made):
    known = {"R0": 3, "infectious_period": 10, "omega": 0.01, "life_expectancy": "50 years"}
    fit = made(set=known, seasonal=True, equilibrium_start=True, draws=8)
    scenarios = [{"name": name, "scale": {"transmission": float(name)}} for name in ("1", "0.35", "0.32")]
    found = fit.scenarios(scenarios, until="2024-03-03")
    # With one infected state, the threshold of a cycle is that of the mean rates.
    assert rows(found.probabilities, event="R_phi_below_1")["value"].tolist() == [0, 0, 0, 1]
    assert (rows(found.per_draw, scenario="1")["infections_averted"] == 0).all()
    last = fit._posterior.solution.states[:, 0, -1]
    np.testing.assert_allclose(Projector(fit._posterior, 63).run("").states[:, 0], last, rtol=1e-4)


@pytest.mark.slow
def test_a_passing_change_can_tip_a_bistable_draw(made):
    rates = {
        "A": 20,
        "beta": 0.004,
        "gamma": 0.0006,
        "d": 0.02,
        "nu": 1,
        "alpha": 0.01,
        "a": 1e-4,
        "phi": 0.3,
    }
    start = {"initial_Y": 300, "initial_V": 300, "initial_carriers": 0, "lam": 0, "carrier_reproduction": 0.5}
    fit = made(model="carrier_vaccination", population=850, set=rates | start, draws=8)
    pause = {"name": "pause", "to": "2024-03-31", "scale": {"transmission": 0.1}}
    events = fit.scenarios(pause, until="2024-04-07").probabilities
    assert rows(events, event="bistable")["value"].tolist() == [1, 1]
    assert rows(events, event="heading_for_elimination")["value"].tolist() == [0, 1]


def test_the_manuals_scenarios_suit_the_demo_and_survive_being_saved():
    manual = (Path(__file__).parents[2] / "docs" / "guides" / "scenarios.md").read_text(encoding="utf-8")
    tables = tomllib.loads(manual.split("```toml")[1].split("```")[0])
    for study in (read_study("zimbabwe_cholera"), read_study("zimbabwe_cholera", **tables)):
        check_projections(build_problem(load_inputs(study)), study.forecast, study.scenarios)
        again = checked_study(tomllib.loads(study_text(study.document())), "saved")
        assert (again.forecast, again.scenarios) == (study.forecast, study.scenarios)
    assert again.scenarios[1].then[0].first == "2023-11-25"


def test_another_countrys_projections_compile_nothing(made, weekly, compilations):
    def project(weeks, first, people, doses):
        fit = made(
            data=weekly(weeks, first=first), population=people, trend=True, priors={"R0": "0.8 to 1.6"}
        )
        fit.forecast(horizon=3)
        until = str(np.datetime64(first) + 7 * (weeks + 4) - 1)
        return fit.scenarios({"name": "campaign", "doses": doses, "over": "14 days"}, until=until)

    project(10, "2024-01-01", 1e6, 1e5)
    before = len(compilations)
    other = project(11, "2021-05-06", 3e4, 2e3)
    assert len(compilations) == before
    assert other.averted["extra_doses"].iloc[0] == pytest.approx(2e3)
