"""The commands of the tutorial and the guides, and the notebook, run as they are written."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import epifit

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.S)


def follow(page, folder):
    """Run a page's commands in a shell, and return all that they print."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = "".join(blocks(page, "sh"))
    assert "epifit" in script
    done = subprocess.run(
        ["sh", "-ec", script], cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def without_figures(text):
    return " ".join(re.sub(r"\d[\d,.]*", "#", text).split())


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "data", folder / "data")
    return folder


@pytest.fixture(scope="module")
def tutorial(clone):
    return follow("start/tutorial.md", clone)


def test_the_tutorial_prints_what_it_shows_and_supports_its_advice(tutorial, clone):
    shown = [part for block in blocks("start/tutorial.md", "text") for part in block.split("...\n")]
    assert len(shown) >= 3
    assert [part for part in shown if without_figures(part) not in without_figures(tutorial)] == []
    summary = json.loads((clone / "results/tutorial/summary.json").read_text())
    assert summary["probabilities"]["elimination"]["value"] < 0.05
    assert 1.6 < summary["parameters"]["R_phi"]["median"] < 2
    assert 0.35 < summary["events"]["resurgence"]["value"] < 0.65
    assert "80 hindcasts" in (clone / "results/tutorial/report.html").read_text(encoding="utf-8")


def test_the_guide_to_a_hub_gives_its_quantiles(tutorial, clone):
    follow("guides/forecast-hub.md", clone)
    table = pd.read_csv(clone / "2024-09-01-team-epifit.csv")
    assert table.groupby("horizon").size().to_dict() == dict.fromkeys(range(4), 23)
    assert set(table.query("horizon == 0")["target_end_date"]) == {"2024-09-01"}


@pytest.mark.slow
def test_the_guide_to_the_end_of_an_outbreak_names_the_columns_that_are_printed(tutorial, clone):
    printed = follow("guides/outbreak-over.md", clone)
    assert "nobody infected" in printed and "and nobody again" in printed


@pytest.mark.slow
def test_the_guide_to_priors_fits_nothing(clone):
    assert "PRIOR ONLY" in follow("guides/choosing.md", clone)


@pytest.mark.slow
def test_the_guide_to_a_model_of_ones_own_recovers_the_truth(clone):
    (clone / "sirs.toml").write_text(blocks("guides/own-model.md", "toml")[0], encoding="utf-8")
    follow("guides/own-model.md", clone)
    r0 = json.loads((clone / "results/sirs/summary.json").read_text())["parameters"]["R0"]
    assert r0["q025"] < 2 < r0["q975"]


@pytest.mark.slow
def test_the_notebook_runs_and_finds_the_true_coverage(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs/guides/first-fit.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 2
    fit = epifit.load(tmp_path / "first-fit.nc")
    assert fit.converged and fit.analysis.least_rate(0.9).coverage == pytest.approx(0.6, abs=0.03)
