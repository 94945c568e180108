import io
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

import epifit
from epifit import InputError
from epifit.cli import app

KNOWN = {"R0": 1.5, "infectious_period": 5, "initial_I": 100, "reporting_fraction": 0.4}


def invoke(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def folder(school, tmp_path):
    return school.save(tmp_path / "fit.nc").parent


def test_forecasts_and_scenarios_need_only_the_saved_fit(school, folder):
    """The saved study names its data without a folder, and no such file is where the process runs."""
    script = (
        "import sys; from epifit.cli import app\n"
        "sys.addaudithook(lambda event, args: event == 'open' and 'boarding' in str(args[0]) and 1 / 0)\n"
        "app(['forecast', 'fit.nc', '--horizon', '3', '--fade-out'], standalone_mode=False)\n"
        "app(['scenario', '.', '--scale', 'transmission=0.3', '--from', '1978-01-26'])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    assert (
        pd.read_csv(folder / "forecast.csv")["value"].tolist()
        == school.forecast(horizon=3).hub["value"].tolist()
    )
    assert pd.read_csv(folder / "fade_out.csv")["p_no_infected"].is_monotonic_increasing
    assert pd.read_csv(folder / "scenarios.csv")["p_fewer"].tolist() == [1]


def test_standard_output_has_the_hub_file_alone(folder):
    result = invoke("forecast", folder, "--horizon", 3, "--out", "-", "--location", "007")
    assert pd.read_csv(io.StringIO(result.stdout), dtype=str)["location"].tolist() == ["007"] * 69
    assert "Notes" in result.stderr


def test_scenarios_come_from_a_file_and_their_names_stay_text(folder):
    file = folder / "ideas.toml"
    file.write_text(
        '[forecast]\nthreshold = 5\n[[scenarios]]\nname = "=shut"\nfrom = 1978-01-26\nscale = { beta = 0.3 }'
    )
    result = invoke("scenario", folder, "--file", file, "--out", folder / "out")
    assert "report under 5" in result.stdout
    assert pd.read_csv(folder / "out" / "scenarios.csv")["scenario"].tolist() == ["'=shut"]


@pytest.mark.parametrize(
    ("prior_only", "status", "label"), [(False, 3, "NOT CONVERGED"), (True, 0, "PRIOR ONLY")]
)
def test_a_fit_that_cannot_be_trusted_is_labelled(made, monkeypatch, tmp_path, prior_only, status, label):
    fit = made(set=KNOWN, draws=2000, divergent=not prior_only)
    if prior_only:
        fit._posterior.statistics.clear()
    monkeypatch.setattr(epifit, "load", lambda _: fit, raising=False)
    for words in (["forecast", "--horizon", 3], ["scenario", "--scale", "beta=0.5", "--until", "2024-03-03"]):
        result = invoke(words[0], tmp_path, *words[1:])
        assert (result.exit_code, result.stdout.splitlines()[0]) == (status, label)
    files = list(tmp_path.glob("*.csv"))
    assert len(files) == 5
    assert all(label in line for file in files for line in file.read_text().splitlines()[1:])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["scenario"], "There is no scenario"),
        (["scenario", "--from", "1978-02-01"], "has no change"),
        (["scenario", "--carrier-control", "0.1"], "no control of carriers"),
        (["scenario", "--doses", "10", "--threshold", "0"], "threshold"),
        (["forecast", "--trend", "up"], "'wander' or 'hold'"),
        (["forecast", "--until", "1978-03-01"], "--fade-out"),
        (["forecast", "--out", "fit.nc"], "other results"),
        (["forecast", "--horizon", 3, "--fade-out", "--until", "1978-01-30"], "from 1978-02-05"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(folder, words, message):
    with pytest.raises(InputError, match=message):
        invoke(words[0], folder, *words[1:])
    assert [file.name for file in folder.iterdir()] == ["fit.nc"]
