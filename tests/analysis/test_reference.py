"""The command's JSON against figures from an independent SciPy computation."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

from epifit.cli import app


def analyze(model, parameters):
    flags = [part for name, value in parameters.items() for part in ("--set", f"{name}={value!r}")]
    result = CliRunner().invoke(app, ["analyze", model, *flags, "--json"], catch_exceptions=False)
    return json.loads(result.stdout, parse_constant=pytest.fail)


@pytest.mark.parametrize("number", range(27))
def test_reference_row(shared, number):
    row = json.loads(shared("reference/equilibria.json").read_text())[number]
    found = analyze(row["model"], row["parameters"])
    assert row.keys() <= found.keys()
    for name in row.keys() - {"case", "parameters", "equilibria"}:
        expected = pytest.approx(row[name], rel=1e-6, abs=0) if isinstance(row[name], float) else row[name]
        assert found[name] == expected, name
    assert len(found["equilibria"]) == len(row["equilibria"])
    for expected in row["equilibria"]:
        state = pytest.approx(expected["state"], rel=1e-6, abs=0)
        (match,) = [other for other in found["equilibria"] if other["state"] == state]
        assert match["stable"] == expected["stable"]
        values, wanted = (np.sort(np.array(e["eigenvalues"]) @ [1, 1j]) for e in (match, expected))
        np.testing.assert_allclose(values, wanted, rtol=1e-6)


def test_hopf_point_and_fold(backward):
    found = analyze("carrier_vaccination", backward)
    points = {point["kind"]: point["value"] for point in found["bifurcations"]["points"]}
    assert points == pytest.approx({"transcritical": 0.138140, "hopf": 0.381621, "fold": 0.387119}, abs=5e-7)
    assert found["phi_elimination"] == pytest.approx(0.38711926152, rel=1e-7)
    assert found["bifurcation"] == "backward"
