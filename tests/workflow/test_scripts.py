"""The scripts in `workflows/` run, and give what they should."""

import runpy

import pytest

from epifit.workflow.study.schema import BUNDLED


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(BUNDLED / "workflows" / f"{name}.py"), run_name="__main__")


def test_a_first_fit(run, tmp_path):
    assert run("first_fit")["fit"].parameters.loc["R0", "mean"] == pytest.approx(3.22, abs=0.06)
    assert (tmp_path / "boarding_school.html").stat().st_size > 10_000


def test_draws_from_another_sampler(run):
    names = run("other_draws")
    draws, probability = names["draws"], names["analysis"].probability
    numbers = 20 * (0.02 * draws["beta"] + 0.0006 * draws["phi"]) / (0.02 * (draws["phi"] + 0.02) * 1.03)
    assert probability("R_phi < 1").value == pytest.approx((numbers < 1).mean())
    assert probability("bistable").value > 0.2


@pytest.mark.slow
def test_a_model_of_ones_own(run):
    fit = run("own_model")["fit"]
    assert fit.converged
    assert fit.parameters.loc["R0", "median"] == pytest.approx(1.5, abs=0.05)


@pytest.mark.slow
def test_extending_the_pymc_model(run):
    assert run("extend_pymc")["analysis"].draws["R0"].median() == pytest.approx(1.8, abs=0.1)
