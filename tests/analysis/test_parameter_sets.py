"""The forms in which parameters reach `analyze`, from Python and from the command line."""

import json
import subprocess
import sys
import tomllib

import arviz_base
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from epifit import InputError, Model, analyze
from epifit.cli import app

OPEN = {"gamma": 0.2, "mu": 1e-4, "population": 1e6}


def test_units_and_quantities():
    given = {"R0": 4, "infectious_period": "1 week", "mu": "0.02 / year", "coverage": "50%", "population": 10}
    analysis = analyze("sir", given)
    assert analysis.column("beta") == pytest.approx(4 * (1 / 7 + 0.02 / 365.25))
    assert analysis.column("R_phi") == pytest.approx(2)


def test_posteriors_of_every_kind():
    number = np.random.default_rng(1).uniform(0.5, 3, (2, 20))
    posterior = {"R0": number, "beta": number * 0.2001, "curve": np.ones((2, 20, 3))}
    groups = {"posterior": posterior, "prior": {"R0": np.full((1, 5), 0.5)}}
    tree = arviz_base.from_dict(groups)
    kinds = [tree, tree.posterior, tree.posterior.to_dataset().transpose("draw", ...)]
    import arviz

    if arviz.__version__.startswith("0."):
        kinds.append(arviz.from_dict(**groups))
    for kind in kinds:
        analysis = analyze("sir", kind, fixed=OPEN)
        np.testing.assert_allclose(analysis.column("R0"), number.ravel())
        assert analysis.chains == 2
    assert analyze("sir", tree, fixed=OPEN).probability("elimination").prior == 1


def test_a_posterior_of_several_regions_is_refused():
    tree = arviz_base.from_dict({"posterior": {"R0": np.ones((2, 4, 3))}}, dims={"R0": ["region"]})
    with pytest.raises(InputError, match="varies over region"):
        analyze("sir", tree, fixed=OPEN)


def test_a_fixed_quantity_replaces_the_parameters_that_follow_from_it(backward):
    analysis = analyze("carrier_vaccination", pd.DataFrame([backward] * 2), fixed={"vaccine_efficacy": 1})
    assert analysis.column("gamma").tolist() == analysis.column("nu1").tolist() == [0, 0]


@pytest.mark.parametrize("value", [np.nan, -1.0, np.inf, "fast", None])
@pytest.mark.parametrize("name", ["beta", "s1"])
def test_a_bad_row_is_refused_by_its_number(backward, name, value):
    rows = [backward] * 6 + [backward | {name: value}, backward]
    with pytest.raises(InputError, match=f"Row 7: {name}"):
        analyze("carrier_vaccination", pd.DataFrame(rows))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"betta": 1}, "Did you mean 'beta'"),
        ({"beta": 1}, "No value for gamma"),
        ({"beta": -1, "gamma": 1}, "at least 0"),
        ({"beta": "1 to 2", "gamma": 1}, "is a prior"),
        ({"beta": 1, "R0": 3, "gamma": 1}, "one decides the other"),
        ({"beta": 1, "gamma": 1, "mu": 0.1}, "population"),
        ({"beta": 1, "gamma": 1, "initial_I": 5}, "population"),
        ({"beta": 1, "gamma": 1, "initial_S": 5, "population": 9}, "add up to 5"),
        ({"beta": [1, 2], "gamma": [1, 2, 3]}, "differ in length"),
        (pd.DataFrame({"beta": [1], "gamma": 1, "omga": 1}), "Did you mean 'omega'"),
        (pd.DataFrame({"beta": []}), "no rows"),
        ([1, 2], "Give a dict"),
    ],
)
def test_input_errors(parameters, message):
    with pytest.raises(InputError, match=message):
        analyze("sir", parameters)


def test_batches_keep_the_order_of_draws():
    number = np.random.default_rng(2).uniform(0.5, 3, 17_000)
    analysis = analyze("sir", {"R0": number, **OPEN})
    np.testing.assert_allclose(analysis.column("R0"), number)
    assert analysis.equilibria.query("endemic")["draw"].tolist() == np.flatnonzero(number > 1).tolist()


def test_html_is_escaped():
    model = Model(**tomllib.loads(Model.load("sir").text) | {"name": "<b>"})
    page = analyze(model, pd.DataFrame({"R0": [2, 3], "<i>": 1}), fixed=OPEN)._repr_html_()
    assert "&lt;b&gt;" in page and "&lt;i&gt;" in page and "<b>" not in page and "<i>" not in page


def test_analysis_needs_neither_jax_nor_pymc():
    # ArviZ 1 loads JAX if it can find it, so both are hidden, and any import of them fails.
    script = (
        "from importlib.machinery import PathFinder; find = PathFinder.find_spec;"
        "PathFinder.find_spec = lambda name, *rest: None if name in ('jax', 'pymc') else find(name, *rest);"
        "import epifit; repr(epifit.analyze('sir', {'beta': [1, 2] * 9, 'gamma': 1.5}))"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def command(*arguments):
    return CliRunner().invoke(app, ["analyze", *map(str, arguments)], catch_exceptions=False).stdout


def test_draws_from_a_file(tmp_path, backward):
    source, out = tmp_path / "draws.csv", tmp_path / "new" / "out.csv"
    pd.DataFrame(backward | {"phi": [2, 0, 0.385, 0.3]}).to_csv(source)
    printed = command(
        "carrier_vaccination", "--draws", source, "--per-draw", out, "--probability", "R_phi < 1"
    )
    assert "P(R_phi < 1): 0.75" in printed
    assert out.read_text().startswith("R0,R_phi,phi_critical,regime,n_equilibria,n_stable,")
    assert pd.read_csv(out)["regime"].tolist() == ["elimination", "endemic", "unresolved", "bistable"]
    record = json.loads(command("carrier_vaccination", "--draws", source, "--set", "s1=0.1", "--json"))
    assert (record["probabilities"]["endemic"]["value"], record["least_rate"]["rate"]) == (1, "inf")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "not a table of draws"),
        ("beta,gamma\n", "no rows"),
        ("beta,gamma\n1,1\n\n1,1\n", "Row 2"),
        ("beta,gamma\n1,1\n1\n", "Row 2: gamma"),
        ("beta,gamma\n-1,1\n", "Row 1: beta"),
        ("beta,gamma\n1,5,1\n", "not a table of draws"),
        ("beta,beta,gamma\n1,1,1\n", "two columns"),
    ],
)
def test_a_bad_file_leaves_earlier_results(tmp_path, text, message):
    source, out = tmp_path / "draws.csv", tmp_path / "out.csv"
    source.write_text(text)
    out.write_text("earlier")
    with pytest.raises(InputError, match=message):
        command("sir", "--draws", source, "--per-draw", out)
    assert out.read_text() == "earlier"
