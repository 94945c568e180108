"""Critical rates, against closed forms and the separate root search."""

import numpy as np
import pandas as pd
import pytest

from epifit import InputError, analyze


@pytest.mark.parametrize("extreme", [False, True])
def test_vaccination_thresholds_have_their_closed_forms(vaccination_oracle, extreme):
    p = vaccination_oracle.sample(200, seed=21, extreme=extreme)
    analysis = analyze("carrier_vaccination", p)
    basic, floor = (rate * p.A / (p.d * (p.nu + p.alpha + p.d)) for rate in (p.beta, p.gamma))
    critical = np.select([floor >= 1, basic <= 1], [np.inf, 0], (p.d + p.omega) * (basic - 1) / (1 - floor))
    coverage = critical / np.where(np.isinf(critical), 1, critical + p.d + p.omega)
    expected = {
        "R0": basic,
        "R_limit": floor,
        "phi_critical": critical,
        "coverage_critical": coverage,
        "doses_critical": 365.25 * (p.d + p.omega) * coverage * p.A / p.d,
        "carrier_growth": p.s0 + p.sN * p.A / p.d - p.s1,
        "control_critical": p.s0 + p.sN * p.A / p.d,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(analysis.column(name), values, rtol=1e-7, err_msg=name)


@pytest.mark.parametrize("extreme", [False, True])
def test_elimination_begins_at_phi_elimination(vaccination_oracle, extreme):
    oracle = vaccination_oracle
    table = oracle.sample(1000, seed=22, extreme=extreme)
    analysis = analyze(oracle.name, table)
    rates, critical = analysis.column("phi_elimination"), analysis.column("phi_critical")

    def eliminated(parameters, phi):
        parameters = parameters | {"phi": phi}
        return oracle.regime(parameters, oracle.equilibria(parameters)) == "elimination"

    folds = np.flatnonzero(np.isfinite(rates) & (rates > 1.01 * critical))
    rows = np.r_[:60, folds[:20]]
    for parameters, rate in zip(table.iloc[rows].to_dict("records"), rates[rows], strict=True):
        if np.isinf(rate):
            assert not eliminated(
                parameters, 1e5 * (parameters["d"] + parameters["nu"] + parameters["alpha"])
            )
        else:
            assert eliminated(parameters, 1.0001 * rate)
            assert rate == 0 or not eliminated(parameters, 0.9999 * rate)
    assert len(folds) > 3


def test_direction_is_the_side_on_which_small_endemic_states_lie(vaccination_oracle):
    oracle = vaccination_oracle
    table = oracle.sample(150, seed=23).assign(s1=1e3)
    directions = analyze(oracle.name, table).column("bifurcation")
    for parameters, direction in zip(table.to_dict("records"), directions, strict=True):
        scale = (1 - 1e-7) / oracle.threshold(parameters)
        states = oracle.equilibria(
            parameters | {name: scale * parameters[name] for name in ("beta", "gamma")}
        )
        small = (states[:, 1] > 0) & (states[:, 1] < 1e-4 * states[0].sum())
        assert direction == ("backward" if small.any() else "forward")
    assert set(directions) == {"forward", "backward"}


@pytest.fixture
def posterior(backward):
    random = np.random.default_rng(24)
    scatter = {name: backward[name] * random.lognormal(0, 0.35, 200) for name in ("beta", "gamma", "s1")}
    return pd.DataFrame(backward | scatter)


def test_curve_matches_analysing_each_rate(posterior):
    curve = analyze("carrier_vaccination", posterior).vaccination_curve(rates=[0, 0.1, 0.4, 3])
    for row in curve.itertuples():
        direct = analyze("carrier_vaccination", posterior.assign(phi=row.rate))
        assert row.p_elimination == direct.probability("elimination").value
        assert row.p_R_phi_below_1 == direct.probability("R_phi < 1").value
        assert row.R_phi_median == pytest.approx(np.median(direct.column("R_phi")), rel=0.01)
        assert row.coverage == pytest.approx(row.rate / (row.rate + 0.02))


def test_least_rate_reaches_the_probability_and_no_lower_rate_does(posterior):
    least = analyze("carrier_vaccination", posterior).least_rate(0.5)
    below, above = (
        analyze("carrier_vaccination", posterior.assign(phi=least.rate * k)).probability("elimination").value
        for k in (0.9999, 1)
    )
    assert below < 0.5 <= above
    assert least.interval[0] < least.rate < least.interval[1]


def test_least_rate_says_why_there_is_none(posterior):
    analysis = analyze("carrier_vaccination", posterior)
    least = analysis.least_rate(0.99)
    assert least.rate == np.inf
    assert f"{100 * np.mean(posterior.s1 < 0.6):.0f}% of draws carriers persist" in str(least)
    assert f"{100 * np.mean(posterior.gamma > 0.00103):.0f}% of draws the vaccine is too weak" in str(least)


def test_map_matches_analysing_each_cell(posterior):
    cells = analyze("carrier_vaccination", posterior).control_map(rates=[0, 0.4, 3], controls=[0, 0.1, 0.5])
    for cell in cells.itertuples():
        direct = analyze(
            "carrier_vaccination", posterior.assign(phi=cell.rate, s1=posterior.s1 + cell.control)
        )
        assert cell.p_elimination == direct.probability("elimination").value
    assert cells["p_elimination"].nunique() > 4


def test_every_view_works_for_every_model(oracle):
    analysis = analyze(oracle.name, oracle.sample(12, seed=25))
    assert len(analysis.draws) == 12
    assert analysis.bifurcation().regimes.drop(columns="value").sum(axis=1).tolist() == pytest.approx(
        [1] * 31
    )
    assert analysis.rank_correlations()["R_phi"].abs().max() <= 1
    if analysis.vaccinates:
        assert analysis.vaccination_curve()["p_elimination"].is_monotonic_increasing
    if analysis.model.carriers:
        assert analysis.control_map()["p_elimination"].between(0, 1).all()


def test_questions_that_a_model_cannot_answer():
    closed = analyze("sir", {"beta": 2, "gamma": 1})
    with pytest.raises(InputError, match="herd_immunity_threshold"):
        closed.least_rate()
    with pytest.raises(InputError, match="no carrier control"):
        closed.control_map()
