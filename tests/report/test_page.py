import base64
import html
import io
import re
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
from typer.testing import CliRunner

from epifit.cli import app
from epifit.report import render, render_index
from epifit.report.templating import slider_script


def figures(page):
    return set(re.findall(r'data-figure="(\w+)"', page))


def decoded(page, kind):
    return [base64.b64decode(data) for data in re.findall(rf'"data:{re.escape(kind)};base64,([^"]*)"', page)]


def test_sections_that_do_not_apply_are_left_out(school_page):
    page = school_page.read_text()
    assert figures(page) == {
        *("fit", "forecast", "transmission", "reproduction", "elasticities"),
        *("parameters", "residuals", "trace", "flows"),
    }
    assert "What elimination would take" not in page
    assert "is not drawn" not in page


def test_the_contents_list_the_sections_in_order(school_page, regional, regional_page):
    def contents(path):
        return [html.unescape(title) for title in re.findall(r'href="#part-\d+">([^<]*)', path.read_text())]

    detail, closing = "The answer in detail", ["Checks", "The model", "Reproducing this run"]
    assert contents(school_page) == [
        detail,
        "Fit and forecast",
        "The outbreak threshold",
        "Parameters",
        *closing,
    ]
    assert contents(regional_page) == [
        "What if we do more?",
        detail,
        "Comparison of the regions",
        *regional.regions,
        *closing,
    ]


def test_a_carrier_model_with_a_vaccine_gets_every_section(zimbabwe_page):
    page = zimbabwe_page.read_text()
    assert figures(page) >= {"regimes", "vaccination", "control", "bifurcation", "eigenvalues"}
    assert figures(page) >= {"carrier_share", "fade_out", "scenarios"}
    assert "is not drawn" not in page
    # R(φ) is below 1 already, and no vaccine stops the carriers, so that figure would be a flat line.
    assert "elimination" not in figures(page)
    assert "At any coverage of routine vaccination, the probability of elimination is" in page
    assert zimbabwe_page.stat().st_size < 3e6


def test_the_terminal_the_page_and_the_summary_round_alike(zimbabwe, zimbabwe_page):
    summary, page = zimbabwe.summary, html.unescape(zimbabwe_page.read_text())
    rounded, chance = summary["rounded"], summary["probabilities"]["elimination"]["value"]
    assert rounded["elimination"] == f"{100 * chance:.0f}%"
    assert rounded["R0"] == "{median:.2f} ({q025:.2f} to {q975:.2f})".format(**summary["parameters"]["R0"])
    for name in ("R0", "R_phi_below_1", "elimination", "endemic"):
        assert rounded[name] in repr(zimbabwe) and rounded[name] in page
    printed = repr(zimbabwe.analysis)
    assert rounded["R0"] in printed and f"{rounded['elimination']} (Monte Carlo error" in printed
    (warning,) = (one["message"] for one in summary["warnings"] if one["code"] == "prior_dominated")
    assert f"({rounded['elimination']})" in warning


def test_the_page_has_what_repeats_the_run(school, school_page):
    page = html.unescape(school_page.read_text())
    assert school._posterior.problem.inputs.digest() in page
    assert 'beta = "Normal(2, 1)"' in page
    assert f"numpy {np.__version__}" in page
    assert "<b>Seed:</b> 1<" in page


def test_the_linked_csv_holds_the_unrounded_table(school, school_page):
    tables = [pd.read_csv(io.BytesIO(data)) for data in decoded(school_page.read_text(), "text/csv")]
    linked = next(table for table in tables if "parameter" in table).set_index("parameter")
    np.testing.assert_allclose(linked["mean"], school.parameters["mean"])


def test_every_figure_of_an_unusable_fit_has_the_status_banner(unconverged, regional_page, school_page):
    for page, banner in ((render(unconverged), "NOT CONVERGED"), (regional_page.read_text(), "PRIOR ONLY")):
        pictures = decoded(page, "image/svg+xml")
        assert len(pictures) > 8
        assert all(banner in ElementTree.fromstring(picture).itertext() for picture in pictures)
        assert f"<title>[{banner}" in page
    assert "NOT CONVERGED" not in school_page.read_text()


def test_regions_get_a_section_each_and_their_names_stay_text(regional, regional_page):
    page = regional_page.read_text()
    assert not re.search("<script>|<b>North|<img src=x", page)
    assert re.findall("<script.*?>(.*?)</script>", page, re.S) == [slider_script()]
    for name in regional.regions:
        assert f"<h2>{html.escape(name)}" in page
    assert "1 count missing and 1 count suppressed" in page
    assert all("'=Süd" in table.decode() for table in decoded(page, "text/csv")[:2])


def test_the_command_writes_the_same_page_from_the_saved_fit_alone(school, school_page, tmp_path):
    school.save(tmp_path / "fit.nc")
    # A user's own style, even one that needs LaTeX, must not reach the page.
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black"}):
        result = CliRunner().invoke(app, ["report", str(tmp_path)], catch_exceptions=False)
    assert result.exit_code == 0
    assert result.output.endswith(f"Report: {tmp_path / 'report.html'}\n")
    assert (tmp_path / "report.html").read_bytes() == school_page.read_bytes()


def test_the_index_lists_failed_fits_and_keeps_names_as_text():
    known = {
        "R_phi": 1.5,
        "R_phi_q025": 1.2,
        "R_phi_q975": 2.0,
        "p_elimination": 0.0,
        "p_elimination_bound": 0.001,
    }
    rows = [
        {"name": "<i>A</i>", "link": "a b#1/report.html", "status": "converged", "message": "", **known},
        {"name": "B", "link": "", "status": "failed", "message": "No counts."},
    ]
    page = render_index("Many <fits>", pd.DataFrame(rows))
    assert '<a href="a%20b%231/report.html">&lt;i&gt;A&lt;/i&gt;</a>' in page
    assert all(
        text in page
        for text in ("1.50 (1.20 to 2.00)", "below 0.1%", "No counts.", "1 converged and 1 failed")
    )
    assert not re.search(r">[^<]*\bnan\b", page, re.I)
