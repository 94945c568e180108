"""Elasticities against finite differences, rank correlations against SciPy, and diagrams."""

import tomllib

import numpy as np
import pytest
from scipy.stats import spearmanr

from epifit import InputError, Model, analyze
from epifit.analysis.numerics.dual import Dual
from epifit.models.expressions import FUNCTIONS, parse_expression


def compare_with_differences(model, parameters):
    found = analyze(model, parameters).elasticities().set_index(["answer", "parameter"])["median"]
    steps = np.exp(1e-5 * np.r_[np.eye(len(parameters)), -np.eye(len(parameters))])
    moved = analyze(model, {name: value * steps[:, k] for k, (name, value) in enumerate(parameters.items())})
    for answer in ("R_phi", "endemic_infected"):
        up, down = np.log(moved.column(answer)).reshape(2, -1)
        np.testing.assert_allclose(found[answer][list(parameters)], (up - down) / 2e-5, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("reduced", [True, False])
def test_elasticities(oracle, reduced):
    table = oracle.sample(20, seed=41)
    model = Model.load(oracle.name)
    endemic = table[analyze(model, table).indicator("endemic")]
    if not reduced:
        model = Model(**tomllib.loads(model.text) | {"equilibria": None})
    for parameters in endemic.head(2).to_dict("records"):
        compare_with_differences(model, parameters)
    assert len(endemic) >= 2


def test_elasticities_with_two_infected_classes():
    compare_with_differences("seir", {"beta": 1, "sigma": 0.1, "gamma": 0.2, "mu": 0.01, "A": 3, "phi": 0.01})


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_function_of_the_language_is_differentiated(name):
    formula = parse_expression(f"{name}({', '.join(['x', '2 * x * x'][: FUNCTIONS[name][2]])})", where="")
    x = np.array([0.3, 0.8])
    expected = (formula({"x": x + 1e-6}) - formula({"x": x - 1e-6})) / 2e-6
    np.testing.assert_allclose(formula({"x": Dual(x, {"x": 1.0})}).partials["x"], expected, rtol=1e-7)


def test_rank_correlations_keep_infinite_rates(vaccination_oracle):
    table = vaccination_oracle.sample(100, seed=42)
    analysis = analyze("carrier_vaccination", table)
    assert np.isinf(analysis.column("phi_elimination")).any()
    for answer in ("R_phi", "phi_elimination"):
        expected = spearmanr(table["gamma"], analysis.column(answer)).statistic
        assert analysis.rank_correlations().loc["gamma", answer] == pytest.approx(expected)


def test_diagram_in_another_parameter(backward, vaccination_oracle):
    oracle = vaccination_oracle
    diagram = analyze(oracle.name, backward).bifurcation("nu", span=(0.5, 2))
    points = diagram.points.set_index("kind")["value"]
    assert points["transcritical"] == pytest.approx(0.8125 - 0.03)
    near = [backward | {"nu": points["fold"] * k} for k in (0.9999, 1.0001)]
    assert [len(oracle.equilibria(parameters)) for parameters in near] == [3, 1]
    at_hopf = backward | {"nu": points["hopf"]}
    leading = oracle.eigenvalues(at_hopf, oracle.equilibria(at_hopf)[-1])[-1]
    assert abs(leading.real) < 1e-6 * leading.imag
    assert (diagram.branches.groupby("branch")["stable"].nunique() == 1).all()


def test_diagram_in_a_quantity_keeps_the_other_quantities(backward):
    diagram = analyze("carrier_vaccination", backward).bifurcation("R0", span=(1, 8))
    crossing = diagram.points.query("kind == 'transcritical'")["value"].item()
    assert crossing == pytest.approx((0.02 + 0.3) / (0.02 + 0.15 * 0.3))


def test_diagram_finds_a_fold_beside_harmless_carriers(backward):
    diagram = analyze("carrier_vaccination", backward | {"lam": 0, "nu1": 0, "s1": 0.1}).bifurcation()
    assert diagram.points["kind"].tolist() == ["transcritical", "hopf", "fold"]


def test_diagram_finds_where_carriers_invade(backward):
    diagram = analyze("carrier_vaccination", backward | {"phi": 5, "lam": 1e-6, "nu1": 0}).bifurcation("s1")
    assert diagram.points[["kind", "value"]].to_numpy().tolist() == [["transcritical", pytest.approx(0.6)]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameter": "ph"}, "Did you mean 'phi'"),
        ({"span": (1, 0)}, "finite and increasing"),
        ({"span": (-1, 1)}, "at least 0"),
        ({"draw": 1}, "no draw 1"),
        ({"parameter": "omega"}, "Give a span"),
    ],
)
def test_input_errors_in_a_diagram(backward, options, message):
    with pytest.raises(InputError, match=message):
        analyze("carrier_vaccination", backward).bifurcation(**options)


def test_a_diagram_in_a_parameter_fixes_the_parameter_that_it_bounds():
    given = {
        "A": 20,
        "beta": 0.004,
        "gamma": 0.0006,
        "d": 0.02,
        "nu": 1,
        "alpha": 0.01,
        "a": 1e-4,
        "phi": 0.3,
    }
    given |= {"lam": 0, "nu1": 0, "s0": 0.1, "s1": 1, "sN": 0, "L0": 1, "LN": 0}
    points = analyze("carrier_vaccination", given).bifurcation("beta", span=(0.001, 0.02)).points
    # R_phi = A (beta d + gamma phi) / (d (alpha + d + nu) (d + phi)) is 1 here, with gamma unchanged.
    expected = (0.02 * 1.03 * 0.32 / 20 - 0.0006 * 0.3) / 0.02
    assert points.query("kind == 'transcritical'")["value"].tolist() == pytest.approx([expected], rel=1e-6)
