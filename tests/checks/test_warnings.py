"""Every code is provoked here, and is silent on the boarding school."""

import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epifit
from epifit.checks import predictive, review, sampling
from epifit.checks.fit_warnings import CODES
from epifit.checks.sbc import with_counts
from epifit.posterior.sampling import sample_prior
from epifit.problem.build import build_problem
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study

FADING = [60, 42, 35, 22, 19, 12, 9, 8, 4, 3]
GROWING = [30, 44, 58, 85, 110, 160, 205, 290, 380, 500]


def raised(found):
    return {warning.code: warning for warning in found.warnings}


def with_statistic(posterior, name, value, proportion):
    column = posterior.statistics[name].copy()
    column[:, : round(proportion * column.shape[1])] = value
    return replace(posterior, statistics={**posterior.statistics, name: column})


def with_mode(posterior, **peak):
    best = {"logp": 0.0, "log_mass": 0.0, "share": 1.0}
    return replace(posterior, record={**posterior.record, "peaks": [best, peak]})


@pytest.fixture(scope="module")
def good(school):
    return school._posterior


@pytest.fixture(scope="module")
def growing(carriers, refit):
    return refit(carriers, GROWING)


@pytest.mark.parametrize("code", CODES)
def test_the_boarding_school_raises_no_warning(school, code):
    assert code not in [warning["code"] for warning in school.summary["warnings"]]


def test_the_manual_explains_every_code():
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "checks.md").read_text(encoding="utf-8")
    section = manual.split("## Warning codes")[1].split("\n## ")[0]
    assert tuple(re.findall(r"^\| `(\w+)` \|", section, re.M)) == CODES


def test_the_summary_holds_the_checks_as_strict_json(school):
    summary = json.loads(json.dumps(school.summary, allow_nan=False))
    counts = school._posterior.problem.streams[0].data.values[0]
    simulated = school._posterior.predictive["cases"][:, 0]
    inside = ((simulated <= counts).mean(axis=0) > 0.05) & ((simulated >= counts).mean(axis=0) > 0.05)
    assert summary["diagnostics"]["coverage_90"] == pytest.approx(inside.mean())
    assert summary["influence"]["statements"]["R_phi_below_1"]["driver"] == "data"
    assert summary["influence"]["parameters"]["R_phi"]["contraction"] > 0.9


def test_short_chains_have_not_converged_and_that_comes_first(good, refit):
    found = review(refit(good.problem, draws=12, tune=20))
    assert {"not_converged", "high_rhat", "low_ess"} <= raised(found).keys()
    assert found.warnings[0].code == "not_converged"
    assert "draws = 36" in found.warnings[0].remedy


def test_long_steps_diverge(good, refit):
    assert "divergences" in raised(
        sampling.check_convergence(refit(good.problem, draws=100, target_accept=0.05))
    )


def test_one_divergence_is_reported_but_is_not_a_failure(good):
    assert set(raised(sampling.check_convergence(with_statistic(good, "diverging", True, 0.001)))) == {
        "divergences"
    }


def test_tree_depth(good):
    assert "tree_depth" in raised(sampling.check_tree_depth(with_statistic(good, "tree_depth", 10, 0.05)))


def test_failed_solves_are_counted(good):
    check = sampling.check_failed_solves(with_statistic(good, "failed_solve", True, 0.02))
    assert "80 of 4,000" in raised(check)["failed_solves"].message


def test_a_chain_in_another_mode(good):
    beta = good.values["beta"].copy()
    beta[:1000] += 0.5
    assert (
        "beta"
        in raised(sampling.check_modes(replace(good, values={**good.values, "beta": beta})))[
            "separate_modes"
        ].cause
    )


@pytest.mark.parametrize(
    ("logp", "log_mass", "share", "missed"),
    [
        (3, 2, 0, True),
        (4, -3, 0, True),
        (-1, 0, 0, True),
        (3, 2, 0.4, False),
        (-9, -8, 0, False),
        (4, -20, 0, False),
    ],
)
def test_an_optimum_is_missed_if_it_matters_and_no_chain_went_there(good, logp, log_mass, share, missed):
    check = sampling.check_modes(with_mode(good, logp=logp, log_mass=log_mass, share=share))
    assert ("missed_optimum" in raised(check)) == missed


def test_loose_tolerances_show_as_solver_error(carriers, refit):
    explosive = refit(carriers, [300, 4000, 22000, 16000, 4000, 900, 200, 50, 10, 3], draws=100)
    assert sampling.check_solver_error(explosive, sampling.measure_solver_error(explosive)).passed
    loose = replace(explosive)
    vars(loose)["solution"] = explosive.solve(explosive.values, 1e5)
    assert "solver_error" in raised(sampling.check_solver_error(loose, sampling.measure_solver_error(loose)))


def test_two_waves_are_a_poor_fit_and_the_trend_is_suggested(good, refit):
    waves = refit(good.problem, [4, 20, 90, 200, 150, 60, 15, 6, 10, 40, 120, 220, 160, 70])
    assert "--trend" in raised(review(waves))["poor_fit"].remedy


def test_too_little_noise_is_a_poor_fit(good):
    best = good.statistics["lp"].argmax()
    values = {name: np.full(good.size, draws[best]) for name, draws in good.values.items()}
    tight = replace(good, values=values | {"dispersion": np.full(good.size, 1e6)})
    assert (
        "90% predictive interval"
        in raised(predictive.check_posterior_predictive(good.problem, predictive.compare_with_data(tight)))[
            "poor_fit"
        ].cause
    )


def test_a_wild_count_is_named(good):
    counts = good.problem.streams[0].data.values.copy()
    counts[0, 12] = 700
    wild = replace(good, problem=with_counts(good.problem, {"cases": counts}))
    assert (
        "1978-02-03"
        in raised(predictive.check_posterior_predictive(wild.problem, predictive.compare_with_data(wild)))[
            "outliers"
        ].cause
    )


def test_counts_that_the_priors_forbid_name_the_parameter(carriers, refit):
    explosive = refit(carriers, [2000, 30000, 14000, 2500, 400, 60, 10, 2, 0, 0])
    causes = [warning.cause for warning in review(explosive).warnings if warning.code == "prior_conflict"]
    assert re.search(r"R0 is about .* above its prior of 0.5 to 1.6", causes[0])
    assert "total or a peak" in causes[1]


def test_counts_with_no_overdispersion_do_not_conflict_with_its_prior(good, refit):
    smooth = refit(good.problem, np.round(good.expected["cases"][0, 0]))
    assert not {"prior_conflict", "poor_fit"} & raised(review(smooth)).keys()


def test_elimination_that_depends_on_the_carriers_prior_is_reported(carriers):
    """Counts that fix R0 below 1 and say nothing of the carriers, made by selecting among prior draws."""
    prior = sample_prior(carriers, 1)
    rows = np.flatnonzero(np.abs(prior.values["R0"] - 0.7) < 0.1)[:800]
    chosen = replace(
        prior,
        values={name: draws[rows] for name, draws in prior.values.items()},
        log_prior={name: draws[rows] for name, draws in prior.log_prior.items()},
    )
    fitted = replace(
        chosen,
        statistics={name: np.zeros((4, 200)) for name in ("diverging", "tree_depth", "failed_solve")},
        record={"attempts": [{"draws": 200, "tune": 200, "target_accept": 0.8}], "peaks": []},
    )
    found = review(fitted)
    assert found.sensitivities["R_phi_below_1"].driver == "data"
    assert found.sensitivities["elimination"].driver == "prior"
    warning = raised(found)["prior_dominated"]
    assert warning.serious
    assert "the prior on the carriers, not the data" in warning.cause
    assert "carrier_reproduction" in warning.cause


def test_a_growing_epidemic_rules_out_elimination_by_itself(growing):
    found = review(growing)
    assert found.sensitivities["elimination"].driver == "data"
    assert not any(
        warning.serious for warning in found.warnings if warning.code.startswith(("prior", "poor"))
    )


def test_a_prior_only_run_says_so_and_claims_nothing_from_the_data(carriers):
    found = review(sample_prior(carriers, 1))
    assert found.warnings[0].code == "prior_only"
    assert {statement.driver for statement in found.sensitivities.values()} == {"prior"}
    assert found.influence[""].contractions["R0"].contraction == pytest.approx(0, abs=0.02)


def test_unresolved_regimes_are_reported(growing):
    at_threshold = {name: draws.copy() for name, draws in growing.values.items()}
    # Carriers that exactly replace themselves give an eigenvalue of 0.
    at_threshold["s1"][:200] = growing.problem.constants["s"]
    warning = raised(review(replace(growing, values=at_threshold)))["unresolved_regime"]
    assert "20%" in warning.cause
    assert warning.serious


def test_the_readers_warnings_are_passed_on(good):
    cases = replace(good.problem.inputs.series["data"][""], warnings=("The counts never fall.",))
    problem = build_problem(replace(good.problem.inputs, series={"data": {"": cases}}))
    warning = raised(review(replace(good, problem=problem)))["suspect_data"]
    assert (warning.cause, warning.serious) == ("The counts never fall.", False)


@pytest.mark.slow
def test_zimbabwe_with_constant_transmission_is_a_poor_fit(refit):
    problem = build_problem(load_inputs(read_study("zimbabwe_cholera", trend=False)))
    assert "--trend" in raised(review(refit(problem)))["poor_fit"].remedy


@pytest.mark.slow
def test_zimbabwe_with_a_trend_fits_but_depends_on_the_carriers_prior(zimbabwe):
    messages = {warning["code"]: warning["message"] for warning in zimbabwe.summary["warnings"]}
    assert not {"poor_fit", "prior_conflict"} & messages.keys()
    assert "the prior on the carriers" in messages["prior_dominated"]


@pytest.mark.slow
def test_carriers_that_always_persist_and_a_solver_short_of_steps():
    cases = pd.DataFrame({"week": range(1, 11), "cases": FADING})
    options = {"solver": {"max_steps": 30}, "sampler": {"chains": 2, "draws": 200, "retries": 0}}
    fit = epifit.fit("carrier_ecology", cases, population=1e5, seed=1, **options)
    messages = " ".join(f"{warning['code']}: {warning['message']}" for warning in fit.summary["warnings"])
    assert "prior_dominated: Elimination is impossible by assumption" in messages
    assert "failed_solves" in messages


@pytest.mark.slow
def test_regions_streams_gaps_and_suppressed_cells():
    def series(counts):
        return epifit.read_cases(pd.DataFrame({"week": range(1, 11), "cases": counts}))

    fit = epifit.fit(
        "density_sir",
        {"North": series([*FADING[:4], None, *FADING[5:8], "<5", "<5"]), "South": series(GROWING)},
        population={"North": 1e5, "South": 2e5},
        regions={},
        streams={
            "deaths": {"of": "deaths", "data": {"North": series([1] + [0] * 9), "South": series([1] * 10)}}
        },
        sampler={"chains": 2, "draws": 300, "retries": 0},
        seed=1,
    )
    summary = json.loads(json.dumps(fit.summary, allow_nan=False))
    cells = {(one["stream"], one["region"]): one["cells"] for one in summary["predictive"]["posterior"]}
    assert cells == {
        ("cases", "North"): 9,
        ("cases", "South"): 10,
        ("deaths", "North"): 10,
        ("deaths", "South"): 10,
    }
    regions = summary["influence"]["regions"]
    assert regions["North"]["statements"]["R_phi_below_1"]["value"] > 0.9
    assert summary["influence"]["statements"]["R_phi_below_1"]["value"] < 0.01
    assert summary["diagnostics"]["coverage_90"] > 0.8
