"""The reports and saved files of fits with age groups or coupled regions. Nothing is sampled."""

import html
import re

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import linalg

import epifit
from epifit.checks import sbc
from epifit.report import formatting as fmt
from epifit.report.answer.build import build_answer
from epifit.report.data_description import describe_series
from epifit.report.figures.style import parameter_label
from tests.support import strata_fits
from tests.support.strata_fits import REGIONS, converged

HILLS = list(REGIONS)[1]


def visible_text(fit, folder):
    """Return the report's page, and its text without the study file and the markup."""
    page = fit.report(folder / "report.html").read_text()
    assert "is not drawn" not in page
    text = re.sub(r"<(style|pre)>.*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)
    return page, " ".join(html.unescape(text).split())


def reloaded(fit, folder):
    """Return the fit after saving and loading it, and check that its summary can be made again."""
    loaded = epifit.load(fit.save(folder / "fit.nc"))
    afresh = converged(epifit.Fit(loaded._study, loaded._posterior))
    assert afresh.summary == fit.summary
    return afresh


@pytest.fixture(scope="module")
def coupled():
    return converged(strata_fits.coupled_regions(draws=60, analysis={"probabilities": ["coupling > 0.04"]}))


def next_generation_radius(posterior):
    people = np.array([REGIONS[name] for name in posterior.problem.regions])
    order = [list(REGIONS).index(name) for name in posterior.problem.regions]
    travel = strata_fits.TRAVEL[np.ix_(order, order)]
    weights = travel / np.average(travel.sum(axis=1), weights=people)
    mixing = np.eye(3) + posterior.values["coupling"][:, None, None] * weights
    generations = mixing * posterior.values["R0"][:, None]
    return weights, np.array([np.abs(linalg.eigvals(matrix)).max() for matrix in generations])


def test_the_cases_of_every_band_are_counted_where_the_total_is_unknown(make_problem):
    study = strata_fits.counts_with_gaps_study()
    cells, problem = study["data"]["file"]["cases"], make_problem(**study)
    assert np.isnan(problem.streams[0].data.values).any()
    total = sum(cell for cell in cells if not isinstance(cell, str))
    expected = f"with {total:,} cases reported (1 count missing and {sum(cells == '<5')} counts suppressed)"
    assert describe_series(problem.streams[0], problem).endswith(expected)


def test_long_names_of_different_bands_have_different_labels():
    labels = [parameter_label(f"transmission_factor_{band}", 18) for band in ("0_2", "3_9")]
    assert labels == ["transmiss…ctor_0_2", "transmiss…ctor_3_9"]


@pytest.mark.slow
def test_counts_by_age_with_gaps_are_reported_and_saved(tmp_path):
    fit = converged(strata_fits.fit_of(40, **strata_fits.counts_with_gaps_study()))
    page, text = visible_text(fit, tmp_path)
    assert {"fit", "bands", "age_residuals", "contacts"} <= set(re.findall(r'data-figure="(\w+)"', page))
    assert "The total is unknown wherever one band is missing" in text
    assert not re.search(r"\bnan\b", text)
    assert reloaded(fit, tmp_path).idata["observed_data"].sizes["cases_cell"] == 6 * strata_fits.WEEKS - 1


@pytest.mark.slow
def test_a_survey_leads_with_r0_and_the_critical_coverage(tmp_path):
    fit = converged(strata_fits.survey(draws=40))
    r0, efficacy = fit.analysis.column("R0"), fit._posterior.values["vaccine_efficacy"]
    # Infants are vaccinated, so every age has the same proportion protected.
    protected = np.where(1 - 1 / r0 < efficacy, 1 - 1 / r0, np.inf)
    answer = build_answer(fit._report_context)
    assert answer.opening.startswith(f"R0 is {np.median(r0):.2f} (95% interval ")
    assert f"falls to 1, is {fmt.estimate(protected, fmt.attainable, named=True)}." in answer.opening
    assert f"a value of {fmt.estimate(protected / efficacy, fmt.attainable)} for coverage" in answer.opening
    assert fit.summary["parameters"]["coverage_critical"]["median"] == pytest.approx(0.875, abs=0.003)
    text = visible_text(fit, tmp_path)[1]
    assert not re.search("forecast|R_now|cases reported|growing|declining", text, re.IGNORECASE)
    assert list(fit.analysis.bifurcation().points["kind"]) == ["transcritical"]
    assert repr(reloaded(fit, tmp_path)) == repr(fit)


@pytest.mark.slow
def test_the_answer_is_the_systems_and_a_regions_figures_say_that_they_are_not(coupled, tmp_path):
    context, (_, radius) = coupled._report_context, next_generation_radius(coupled._posterior)
    answer = build_answer(context)
    assert f"R(φ) is {np.median(radius):.2f} (95% interval" in answer.opening
    assert "the disease persists with probability above" in answer.opening
    assert "declining in every region" in answer.parts[0].headline
    roles = next(part for part in answer.parts if part.title == "The regions")
    assert "that Port would sustain infection alone" in roles.headline
    assert f"{HILLS} and Island have infection only because" in roles.headline
    assert re.search(r"is 5.0% \(95% interval .* Under the prior it was 5.0%", roles.lines[-1])

    now, long_run, _ = build_answer(context, context.regions["Island"]).parts
    assert "this region alone" in now.headline
    assert re.match("Taking Island alone, .* elimination is very likely", long_run.headline)
    assert "this region alone" in coupled.analyze(region="Island").notes[0]
    assert not any("this region alone" in note for note in coupled.analyze().notes)

    page, text = visible_text(coupled, tmp_path)
    assert {"coupling", "regions", "reproduction", "elimination"} <= set(re.findall(r'figure="(\w+)"', page))
    assert "<b>Hills" not in page
    assert "worst region" not in text and "no transmission between regions" not in text
    cells = coupled.plot("coupling", ax=Figure().subplots()).collections[0].get_array()
    weights = next_generation_radius(coupled._posterior)[0]
    assert_allclose(cells.filled(0).reshape(3, 3), 5 * weights, rtol=0.01)


@pytest.mark.slow
def test_the_summary_and_the_saved_file_have_the_system_and_its_matrix(coupled, tmp_path):
    summary, (weights, radius) = coupled.summary, next_generation_radius(coupled._posterior)
    assert summary["parameters"]["R0"]["mean"] == pytest.approx(radius.mean())
    assert summary["parameters"]["R0"]["mean"] > summary["regions"]["Port"]["parameters"]["R0"]["mean"]
    assert [summary["probabilities"][key]["value"] for key in ("endemic", "coupling > 0.04")] == [1, 1]
    assert summary["regions"]["Island"]["probabilities"]["elimination"]["value"] == 1
    assert [summary["regions"][name]["role"]["seeded"] for name in REGIONS] == [0, 1, 1]
    assert (
        summary["influence"]["statements"]["endemic"]["prior"] == summary["probabilities"]["endemic"]["prior"]
    )

    assert_allclose(reloaded(coupled, tmp_path)._posterior.problem.inputs.coupling, weights)
    assert_allclose(xr.load_dataset(tmp_path / "fit.nc", group="constant_data")["coupling_weights"], weights)
    assert_allclose(xr.load_dataset(tmp_path / "fit.nc", group="posterior")["system_R0"][0], radius)


@pytest.mark.slow
def test_calibration_ranks_the_system_as_well_as_each_region(coupled):
    quantities, events = sbc._tested_quantities(coupled._posterior)
    assert_allclose(quantities["R_phi"], next_generation_radius(coupled._posterior)[1])
    assert {"coupling", "R0[Port]", "R_phi[Island]"} <= quantities.keys()
    assert "R0" not in quantities
    assert events["endemic"].all() and events["elimination[Island]"].all()


@pytest.mark.slow
def test_a_large_system_is_checked_and_saved_in_the_draws_that_are_analysed(monkeypatch):
    monkeypatch.setattr("epifit.analysis.coupled._FULL_STATES", 1)
    fit = converged(strata_fits.coupled_regions(draws=60, steps={"date": "2024-07-01", "factor": 0.9}))
    rows, saved = fit._posterior.analysed, fit.idata["posterior"]["system_R_phi"].values[0]
    assert len(rows) == 40 and np.array_equal(np.flatnonzero(~np.isnan(saved)), rows)
    assert fit.summary["parameters"]["R_phi"]["mean"] == pytest.approx(np.nanmean(saved))
    text = " ".join(repr(fit).split())
    assert "only 40 evenly spaced draws of the 60" in text
    assert "Another period" in text
