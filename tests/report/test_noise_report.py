"""What the report and the terminal say of a fit with noise."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from noisy_posterior import posterior_from_priors, with_solution
from typer.testing import CliRunner

import epifit
from epifit.analysis import Probability
from epifit.checks import sampling
from epifit.cli import app
from epifit.projection.events import Event, Events, WaitingTime
from epifit.projection.schema import EventsConfig
from epifit.report import ReportContext, plot
from epifit.report.answer.seen import seen
from epifit.report.noise_description import describe_noise


@pytest.fixture
def context(make_problem):
    """Twelve weeks, in which the hidden path expects 7 cases and the predictions about 1,000."""
    fixed = {"noise_sd": 0.5, "noise_memory": "7 days", "life_expectancy": "60 years", "overdispersion": 1e-6}
    posterior = with_solution(
        posterior_from_priors(make_problem(noise=True, set=fixed), 400),
        expected=7.0,
        one_step=[np.log(1000), 0.04, -1],
        noise=np.log(np.arange(1, 13))[:, None],
        totals=[100, 0, 7],
    )
    return ReportContext(posterior, None, "", "", "", {}, None, ())


def test_the_line_is_the_hidden_path_and_the_bands_are_one_step_ahead(context):
    ax = plot(context, "fit", ax=Figure().subplots(), last=5)
    lines = {line.get_label(): line.get_ydata().tolist() for line in ax.lines}
    assert (lines["Reported"], lines["Fitted"]) == ([12, 13, 14, 15, 16], [7] * 5)
    (band,) = (one for one in ax.collections if one.get_label() == "Predicted one step ahead")
    heights = band.get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx(1000 * np.exp([-0.329, 0.329]), rel=0.08)


def test_the_noise_is_drawn_as_a_multiplier(context, school):
    assert plot(context, "noise", ax=Figure().subplots()).lines[0].get_ydata() == pytest.approx(range(1, 13))
    for source, figure, options, message in (
        (context, "noise", {"noise": "nois"}, "Did you mean 'noise'"),
        (context, "fit", {"last": 0}, "number of periods"),
        (school, "noise", {}, "has no noise"),
    ):
        with pytest.raises(epifit.InputError, match=message):
            plot(source, figure, ax=Figure().subplots(), **options)


def test_the_noise_in_words_is_that_of_a_finely_simulated_process(context):
    rng, decay = np.random.default_rng(1), np.exp(-1 / 100)
    path = [rng.normal(0, 0.5, 50_000)]
    for _ in range(99):
        path.append(decay * path[-1] + rng.normal(0, 0.5 * np.sqrt(1 - decay**2), 50_000))
    factors = np.exp(np.mean(path, axis=0))
    noise, imports = describe_noise(context.first_region)
    limits = [float(limit) for limit in re.search(r"between ([\d.]+) and ([\d.]+)", noise).groups()]
    assert limits == pytest.approx(np.quantile(factors / factors.mean(), [0.025, 0.975]), rel=0.03)
    assert noise.endswith("is 7.0 days.")
    assert "370 infections a year, which is 7% of all" in imports


@pytest.mark.slow
def test_the_page_and_the_terminal_speak_of_the_long_run(noisy, noisy_page):
    page, values = html.unescape(noisy_page.read_text()), noisy.summary["log_likelihood"]
    assert "is not drawn" not in page
    assert all(text in page for text in ('data-figure="noise"', "one step ahead", "Ornstein-Uhlenbeck"))
    for text in (page, " ".join(repr(noisy).split())):
        assert "n the long run, elimination of local transmission" in text
        assert f"{noisy.summary['parameters']['R_now']['median']:.2f} others" in text
        assert all(f"{values[key]:,.1f}" in text for key in ("filter", "benchmark"))


@pytest.mark.slow
def test_the_solvers_error_does_not_depend_on_which_paths_were_drawn(noisy):
    assert 0 < sampling.measure_solver_error(noisy._posterior).maximum < sampling.MAX_ERROR_SD


@pytest.mark.slow
def test_comparison_is_one_step_ahead_and_refuses_a_trend(noisy, noisy_study, tmp_path):
    fits = {"noisy": noisy, "plain": noisy_study(noise=False), "trend": noisy_study(noise=False, trend=True)}
    paths = {name: str(fit.save(tmp_path / f"{name}.nc")) for name, fit in fits.items()}
    found = json.loads(CliRunner().invoke(app, ["compare", paths["plain"], paths["noisy"], "--json"]).output)
    assert found["method"] == "one_step_ahead"
    assert [(fit["name"], fit["max_pareto_k"]) for fit in found["fits"]] == [
        (paths[name], None) for name in ("noisy", "plain")
    ]
    assert "One-step-ahead prediction" in CliRunner().invoke(app, ["compare", paths["noisy"]]).output
    refused = CliRunner().invoke(app, ["compare", paths["noisy"], paths["trend"]])
    assert "favour it unfairly" in f"{refused.exception} {refused.output}"


@pytest.mark.parametrize(
    ("chance", "horizon", "doubted"),
    [(0.3, "10 weeks", True), (0.02, "10 weeks", False), (0.3, "1 year", False)],
)
def test_long_freedom_is_doubted_if_as_long_a_series_has_cases_throughout(context, chance, horizon, doubted):
    event = Event(Probability(chance, 0.01), "it happens")
    events = Events((), "", 400, 0, event, event, event, event, WaitingTime(0, event.probability, 0.95))
    table = EventsConfig(year_free={"horizon": horizon, "duration": "2 weeks"})
    context = replace(context, events_of_fit=lambda: events, events_config=table)
    assert any("may overstate" in line for line in seen(context, context.first_region).lines) == doubted
