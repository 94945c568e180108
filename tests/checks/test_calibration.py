import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

from epifit import read_cases
from epifit.checks import contraction, predictive, sbc
from epifit.checks.calibration import Calibration, RankTest, ReliabilityTest
from epifit.checks.sbc import RANKED_DRAWS, Experiment, failure
from epifit.cli import app
from epifit.errors import InputError
from epifit.inference import program
from epifit.posterior.sampling import sample
from epifit.report.figures.calibration import calibration_plots
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import BUNDLED, read_study


def normal_trials(rng, runs=200, width=1.0, bias=0.0):
    """One observation of a standard normal. At the defaults, the posterior is exact."""
    truth = rng.normal(size=runs)
    posterior = stats.norm((truth + rng.normal(size=runs)) / 2 + bias, width * 0.5**0.5)
    ranks = (posterior.rvs((RANKED_DRAWS, runs), random_state=rng) < truth).sum(axis=0)
    return [
        {"status": "converged", "ranks": {"x": rank}, "stated": {"low": stated}, "true": {"low": x < 0}}
        for rank, stated, x in zip(ranks, posterior.cdf(0), truth, strict=True)
    ]


def test_an_exact_posterior_passes():
    calibration = Calibration(normal_trials(np.random.default_rng(1), 1000))
    assert calibration.faults == []
    assert calibration.ranks["x"].coverage_90 == pytest.approx(0.9, abs=0.03)
    near = calibration.reliabilities["low"].bins()[4]
    assert (near["stated"], near["true"]) == pytest.approx((0.8, 0.8), abs=0.08)


@pytest.mark.parametrize("fault", [{"width": 0.4}, {"width": 3}, {"bias": 0.6}])
def test_a_wrong_posterior_fails_both_tests(fault):
    ranks, reliability = Calibration(normal_trials(np.random.default_rng(1), 1000, **fault)).faults
    assert "ranks of x" in ranks
    assert "probabilities of low" in reliability


def test_p_values_are_small_as_often_as_they_say():
    rng = np.random.default_rng(1)
    ranks = [RankTest(rng.integers(RANKED_DRAWS + 1, size=100)).p for _ in range(200)]
    statements = [ReliabilityTest(stated, rng.random(30) < stated).p for stated in rng.random((200, 30))]
    for p in (ranks, statements):
        assert stats.binomtest(int(np.sum(np.array(p) < 0.2)), 200, 0.2).pvalue > 0.001


def test_failed_runs_are_counted_and_too_many_fail_the_calibration():
    good = normal_trials(np.random.default_rng(1), 50)
    summary = Calibration([*good, *(failure(run, "No.") for run in range(10))]).summary()
    assert (summary["runs"], summary["failed"], summary["failures"]) == (60, 10, {"No.": 10})
    assert summary["faults"] == ["10 of 60 runs gave no posterior."]
    assert calibration_plots(Calibration([failure(0, "No.")])) == {}


def test_every_data_set_is_fitted_under_the_prior_that_made_it(carrier_study):
    """The default prior of initial_prevalence would otherwise follow each data set's first counts."""
    study = read_study(carrier_study)
    priors = {name: prior for name, prior in study.priors.items() if name != "initial_prevalence"}
    source = Experiment.design(load_inputs(study.model_copy(update={"priors": priors})), 1).source
    # More cases than people, which a user's file would be refused for.
    simulated = sbc.with_counts(source, {"cases": np.full((1, 10), 2e5)})
    before, after = (program.CompiledProgram(problem).arguments for problem in (source, simulated))
    assert after.numbers["initial_prevalence_guess"] == before.numbers["initial_prevalence_guess"]
    assert after.data.counts[0].counts[0, :10].tolist() == [2e5] * 10


def test_gaps_stay_and_suppressed_cells_are_shown(carrier_study):
    table = pd.DataFrame({"week": [1, 2, 3, 4], "cases": [9, None, "<5", 7]})
    inputs = load_inputs(read_study(carrier_study))
    stream = Experiment.design(replace(inputs, series={"data": {"": read_cases(table)}}), 1).source.streams[0]
    assert stream.seen.tolist() == [[True, False, True, True]]
    assert not stream.censored.any()


def test_studies_that_cannot_be_calibrated_are_refused(carrier_study):
    with pytest.raises(InputError, match="Raise draws"):
        Experiment.design(load_inputs(read_study(carrier_study, sampler={"draws": 10})), 1)
    poisson = read_study(carrier_study, observation={"likelihood": "poisson"}, priors={})
    with pytest.raises(InputError, match="Remove the flag"):
        Experiment.design(load_inputs(poisson), 1, wrong_likelihood=True)


def test_the_command_compiles_once_and_a_rerun_adds_only_new_runs(carrier_study, tmp_path, monkeypatch):
    programs = []
    monkeypatch.setattr(
        sbc,
        "sample",
        lambda problem, seed, **options: (
            programs.append(program.CompiledProgram(problem)._chunk) or sample(problem, seed, **options)
        ),
    )
    tables = []
    for runs in (1, 2):
        result = CliRunner().invoke(
            app, ["calibrate", str(carrier_study), "--runs", str(runs), "--out", str(tmp_path)]
        )
        assert result.exit_code == 0, result.output
        tables.append(pd.read_csv(tmp_path / "runs.csv"))
    assert len(programs) == 2
    assert programs[0] is programs[1]
    assert tables[1]["ranks.R0"][0] == tables[0]["ranks.R0"][0]
    assert "only a gross fault" in result.output
    summary = json.loads((tmp_path / "calibration.json").read_text())
    assert summary["converged"] + summary["not_converged"] == 2
    assert {"log_likelihood", "R0", "R_phi", "carrier_reproduction"} <= summary["ranks"].keys()
    assert all((tmp_path / name).read_bytes()[1:4] == b"PNG" for name in ("ranks.png", "reliability.png"))


@pytest.mark.slow
def test_with_noise_the_data_have_whole_people_and_the_truth_is_scored_by_the_filter():
    path = BUNDLED / "workflows" / "calibration" / "seir_noise.toml"
    sampler = {"chains": 1, "draws": 100, "tune": 100, "starts": 2, "retries": 0}
    experiment = Experiment.design(load_inputs(read_study(path, sampler=sampler)), 1)
    states = experiment._block(0)[1].states
    assert np.all(states == np.round(states))
    ranks = experiment.trial(0)["ranks"]
    assert {"noise_sd", "seasonal_cos", "imports", "R_now"} <= ranks.keys()
    # Against a path that ignored the counts, or given the true path, the truth would rank at an extreme.
    assert 0 < ranks["log_likelihood"] < RANKED_DRAWS


def quick_experiment(**options):
    path = BUNDLED / "workflows" / "calibration" / "saturated_sirv.toml"
    sampler = {"chains": 2, "draws": 250, "tune": 200, "starts": 2, "retries": 0}
    return Experiment.design(load_inputs(read_study(path, sampler=sampler)), 2, **options)


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [False, True])
def test_the_right_likelihood_passes_and_the_wrong_one_fails(wrong):
    experiment = quick_experiment(wrong_likelihood=wrong)
    assert bool(Calibration([experiment.trial(run) for run in range(40)]).faults) == wrong


@pytest.mark.slow
def test_a_right_model_is_seldom_warned_about():
    experiment, alarms = quick_experiment(), 0
    for run in range(40):
        posterior = sample(experiment.data_set(run)[1], run)
        fit = predictive.check_posterior_predictive(
            posterior.problem, predictive.compare_with_data(posterior)
        )
        conflict = contraction.check_prior_conflict(posterior, {"": contraction.parameter_scores(posterior)})
        alarms += not (fit.passed and conflict.passed)
    # The checks' levels add up to about 3%, at which five alarms in 40 has a chance under 1%.
    assert alarms < 5
