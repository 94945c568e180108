import re
import subprocess
import sys

import pytest

import epifit
from epifit.cli import main
from epifit.workflow.study.schema import BUNDLED, read_study

SCHOOL = BUNDLED / "data" / "boarding_school.csv"
MODEL = """
name = "mine"
states = {{ S = "susceptible", I = "infected" }}
parameters = {{ beta = "0.1 to 1" }}
flows = [{{ from = "S", to = "{to}", rate = "{rate}", new_infection = true }}]
"""


def test_a_fit_from_python_reproduces_the_stan_case_study():
    study = read_study("boarding_school").document()
    keys = {key: study[key] for key in ("population", "observation", "set", "priors")}
    fit = epifit.fit("sir", epifit.read_cases(SCHOOL), seed=2, progress=False, **keys)
    assert fit.converged
    for name, mean, sd in (("beta", 1.735, 0.053), ("gamma", 0.542, 0.045), ("R0", 3.22, 0.28)):
        # Four Monte Carlo errors at the minimum effective size that counts as converged.
        assert fit.parameters.loc[name, "mean"] == pytest.approx(mean, abs=4 * sd / 20)
        assert fit.parameters.loc[name, "sd"] == pytest.approx(sd, rel=0.2)
    assert fit.idata.posterior["beta"].shape == (4, 1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([SCHOOL, "--model", "sirr"], "Did you mean 'sir'"),
        ([SCHOOL, "--model", "sir", "--set", "gama=1"], "Did you mean 'gamma'"),
        ([SCHOOL, "--model", "sir", "--set", "gamma=-1"], "at least 0"),
        ([SCHOOL, "--model", "sir", "--prior", "reporting_fraction=0.5 to 2"], "inside the bounds"),
        ([SCHOOL, "--model", "sir", "--prior", "gamma=Normal(-5, 1)"], "outside the bounds"),
        ([SCHOOL, "--model", "sir", "--population", 200], "more than the population"),
        (["empty.csv", "--model", "sir"], "empty"),
        ([SCHOOL, "--model", "forbidden.toml"], "open"),
        ([SCHOOL, "--model", "undeclared.toml"], "not a declared state"),
    ],
)
def test_bad_input_is_refused_before_compiling_and_earlier_results_survive(
    no_compiling, contents, monkeypatch, capsys, tmp_path, arguments, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty.csv").touch()
    (tmp_path / "forbidden.toml").write_text(MODEL.format(to="I", rate="S * open(beta)"))
    (tmp_path / "undeclared.toml").write_text(MODEL.format(to="J", rate="beta * S * I"))
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "summary.json").write_text("earlier")
    command = ["epifit", "fit", "--population", 5000, "--out", "out", *arguments]
    monkeypatch.setattr(sys, "argv", list(map(str, command)))
    with pytest.raises(SystemExit) as ended:
        main()
    printed, said = capsys.readouterr()
    assert (ended.value.code, printed, said.count("\n")) == (2, "", 1)
    assert message in said
    assert contents(tmp_path / "out") == {"summary.json": b"earlier"}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"priors": {"initial_R": "Uniform(0, 5000)"}, "set": {"initial_I": 2000}}, "initial_S is -"),
        (
            {"set": {"R0": 2, "gamma": 1, "initial_I": 1, "reporting_fraction": 1, "dispersion": 9}},
            "nothing to fit",
        ),
        ({"each": "place"}, "many fits"),
    ],
)
def test_build_refuses_what_a_fit_does(keys, message):
    with pytest.raises(epifit.InputError, match=message):
        epifit.build("sir", SCHOOL, population=5000, **keys)


SAMPLING = """
import sys
import epifit
import pymc as pm

if __name__ == "__main__":
    known = {"initial_I": 1, "reporting_fraction": 1, "dispersion": 8, "gamma": 0.542}
    with epifit.build("sir", sys.argv[1], population=763, observation={"of": "I"}, set=known) as model:
        # Other samplers, such as nutpie, evaluate the length of every dimension.
        assert {name: length.eval() for name, length in model.dim_lengths.items()} == {"cases_seen": 14}
        keys = {"random_seed": 1, "progressbar": False}
        draws = pm.sample(100, tune=100, chains=2, cores=2, mp_ctx=sys.argv[2], **keys)
        prior = pm.sample_prior_predictive(20, random_seed=1)
        after = pm.sample_posterior_predictive(draws, **keys)
    assert prior.prior["solved"].all() and prior.prior_predictive["cases"].shape == (1, 20, 14)
    print(*draws.posterior["beta"].mean("draw").values)
    print(float(after.posterior_predictive["cases"][..., 5].mean()))
"""


@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_pymc_samples_the_built_model_in_several_processes(tmp_path, method):
    """In a process of its own, as the fault to catch is a hang."""
    (tmp_path / "sampling.py").write_text(SAMPLING)
    command = [sys.executable, tmp_path / "sampling.py", SCHOOL, method]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    *betas, peak = map(float, done.stdout.split())
    assert betas == pytest.approx([1.735, 1.735], abs=0.04) and 200 < peak < 300
    assert not re.search("BLAS|refactor|deadlock|object mode", done.stderr)
