"""Age groups reach `analyze`, `simulate`, `fit` and backtests, from Python and from the command line."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from typer.testing import CliRunner

import epifit
from epifit.cli import app
from epifit.problem.build import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study
from epifit.workflow.study.truncate import choose_origins, inputs_at_origin

NAMES = ["0-14", "15+"]
PEOPLE, MATRIX = np.array([3e3, 7e3]), np.array([[9.0, 7], [3, 4]])
GROUPS = {"ages": pd.Series(PEOPLE, NAMES), "contacts": pd.DataFrame(MATRIX, NAMES, NAMES)}
VALUES = {"R0": 2, "infectious_period": 4}


@pytest.fixture
def flags(tmp_path):
    for name, table in GROUPS.items():
        table.to_csv(tmp_path / f"{name}.csv", index_label="age")
    return [f"--{name}={tmp_path / name}.csv" for name in GROUPS]


def test_analyze_takes_the_population_from_the_ages_unless_it_is_given():
    assert epifit.analyze("sir", VALUES, **GROUPS).values["population"] == 1e4
    analysis = epifit.analyze("sir", pd.DataFrame([VALUES | {"population": 500}]), **GROUPS)
    assert analysis.values["population"] == 500
    assert any("only the proportion" in note for note in analysis.notes)


@pytest.mark.slow
def test_the_command_analyze_keeps_its_keys_and_imports_no_jax(flags):
    check = "lambda: print('jax' in sys.modules, file=sys.stderr)"
    program = f"import sys, atexit, epifit.cli; atexit.register({check}); epifit.cli.main()"
    command = [sys.executable, "-c", program, "analyze", "sir", "--json", "--set=R0=2", "--set=gamma=0.25"]
    plain, split = (
        subprocess.run([*command, *own], capture_output=True, text=True, check=True)
        for own in (["--set=population=1e4"], flags)
    )
    assert json.loads(split.stdout).keys() >= json.loads(plain.stdout).keys()
    assert split.stderr.strip() == "False"


@pytest.mark.slow
def test_a_simulation_has_totals_and_the_columns_of_each_group():
    path = epifit.simulate("sir", VALUES, days=70, period=7, **GROUPS)
    assert list(path)[:6] == ["time", "S", "I", "R", "infections", "expected"]
    start = path.iloc[0][[f"{state}[{name}]" for state in "SI" for name in NAMES]].to_numpy(float)
    beta = 0.5 * MATRIX / np.abs(np.linalg.eigvals(MATRIX)).max()

    def change(_, y):
        infections = y[:2] * (beta @ (y[2:] / PEOPLE))
        return [*-infections, *(infections - y[2:] / 4)]

    susceptible = solve_ivp(change, (0, 70), start, t_eval=path["time"], rtol=1e-10, atol=1e-10).y[:2]
    for name, own in zip(NAMES, susceptible, strict=True):
        np.testing.assert_allclose(path[f"S[{name}]"], own, rtol=1e-6)
        np.testing.assert_allclose(path[f"infections[{name}]"][1:], -np.diff(own), rtol=1e-5)
    np.testing.assert_allclose(path["S"], susceptible.sum(axis=0), rtol=1e-6)
    np.testing.assert_allclose(path["infections"][1:], -np.diff(susceptible.sum(axis=0)), rtol=1e-5)


@pytest.mark.parametrize("cumulative", [False, True])
def test_a_backtest_cuts_every_band_at_its_origin(cumulative):
    table = pd.DataFrame({"week": range(1, 9), "0-14": range(8), "15+": range(0, 16, 2)})
    data = {"file": table, "age": "columns", "cumulative": cumulative}
    ages = {"file": GROUPS["ages"], "contacts": GROUPS["contacts"]}
    study = checked_study({"model": "sir", "data": data, "ages": ages}, "the study")
    problem = build_problem(load_inputs(study))
    assert choose_origins(problem, 1, 2) == [42]
    cut = inputs_at_origin(study, problem, 42.0).series
    assert list(cut) == ["data", "data[0-14]", "data[15+]"]
    for key, by_region in cut.items():
        whole = problem.inputs.series[key][""]
        np.testing.assert_array_equal(by_region[""].count, whole.count[whole.end <= 42])


def test_the_flags_of_fit_give_a_problem_with_a_stream_for_each_band(flags, tmp_path, monkeypatch):
    studies = []
    monkeypatch.setattr(sys.modules["epifit.cli.fit"], "_run", lambda study, *_: studies.append(study))
    (tmp_path / "cases.csv").write_text("week,0-14,15+\n1,3,2\n2,14,15\n3,70,81\n")
    own = ["--age-column=columns", "--scale=transmission[15+]=0.5 to 2", "--set=gamma[0-14]=0.3", "--out=out"]
    result = CliRunner().invoke(app, ["fit", str(tmp_path / "cases.csv"), "--model=sir", *flags, *own])
    assert result.exit_code == 0, result.output
    problem = build_problem(load_inputs(studies[0]))
    assert [stream.name for stream in problem.streams] == ["cases", "cases[0-14]", "cases[15+]"]
    assert problem.priors["transmission_factor_15_plus"].text == "0.5 to 2"
    assert (problem.constants["gamma_0_14"], problem.constants["population"]) == (0.3, 1e4)
