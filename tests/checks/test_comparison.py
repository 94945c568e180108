import json
import re
from dataclasses import replace

import arviz_base
import arviz_stats
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, special, stats
from typer.testing import CliRunner

from epifit.checks.loo import leave_one_out, stacking_weights, standard_error
from epifit.cli import app
from epifit.errors import InputError
from epifit.inference.likelihood import observation
from epifit.posterior.sampling import sample, sample_prior
from epifit.problem.build import build_problem
from epifit.workflow.comparison import compare
from epifit.workflow.fit import Fit


def normal_fit(rng, y, sd):
    """Log likelihoods under a flat prior on the mean."""
    return stats.norm.logpdf(y, rng.normal(y.mean(), sd / len(y) ** 0.5, (4, 1000, 1)), sd)


def test_loo_matches_the_closed_form():
    rng = np.random.default_rng(1)
    y = rng.normal(size=20)
    exact = stats.norm.logpdf(y, (y.sum() - y) / 19, np.sqrt(1 + 1 / 19))
    assert leave_one_out(normal_fit(rng, y, 1)).elpd == pytest.approx(exact, abs=0.03)


def test_a_count_that_every_draw_predicts_exactly_is_no_trouble():
    found = leave_one_out(np.zeros((2, 100, 1)))
    assert (found.elpd[0], found.pareto_k[0]) == pytest.approx((0, 0))


def test_a_count_that_is_influential_has_a_high_pareto_k():
    rng = np.random.default_rng(1)
    found = leave_one_out(normal_fit(rng, np.append(rng.normal(size=19), 30), 1))
    assert np.flatnonzero(found.pareto_k > found.max_k).tolist() == [19]


def test_weights_and_errors_match_arviz():
    rng = np.random.default_rng(1)
    y = rng.standard_t(3, size=60)
    fits = {f"sd {sd}": normal_fit(rng, y, sd) for sd in (0.8, 2.5, 9)}
    trees = {
        name: arviz_base.from_dict({"posterior": {"x": cells[..., 0]}, "log_likelihood": {"y": cells}})
        for name, cells in fits.items()
    }
    table = arviz_stats.compare(trees).loc[list(fits)]
    pointwise = [leave_one_out(cells).elpd for cells in fits.values()]
    assert 0.1 < table["weight"].iloc[0] < 0.9
    assert stacking_weights(pointwise) == pytest.approx(table["weight"].to_numpy(), abs=0.01)
    assert [standard_error(own) for own in pointwise] == pytest.approx(table["se"].to_numpy(), rel=0.05)


def with_series(problem, **changes):
    cases = replace(problem.inputs.series["data"][""], **changes)
    return build_problem(replace(problem.inputs, series={"data": {"": cases}}))


@pytest.fixture(scope="module")
def saved(school, refit, tmp_path_factory):
    folder, problem = tmp_path_factory.mktemp("fits"), school._posterior.problem
    cases = problem.inputs.series["data"][""]
    posteriors = {
        "short": refit(problem, draws=40),
        "recounted": refit(with_series(problem, count=cases.count + (np.arange(14) == 3)), draws=40),
        "prior": sample_prior(problem, 1),
    }
    paths = {
        name: Fit(school._study, own).save(folder / name / "fit.nc").parent
        for name, own in posteriors.items()
    }
    return {name: str(path) for name, path in paths.items()} | {
        "school": str(school.save(folder / "school.nc"))
    }


def test_the_command_labels_an_unconverged_fit_and_points_to_forecasts(saved):
    result = CliRunner().invoke(app, ["compare", saved["school"], saved["short"]])
    assert result.exit_code == 3
    assert f"{saved['short']} (NOT CONVERGED)" in result.output
    assert "P(elimination): below" in result.output
    assert "epifit backtest" in " ".join(result.output.split())


def test_one_fit_gets_arvizs_loo_and_all_the_weight(saved, school):
    result = CliRunner().invoke(app, ["compare", saved["school"], "--json"])
    assert result.exit_code == 0
    (row,) = json.loads(result.output)["fits"]
    groups = {name: school._groups[name] for name in ("posterior", "log_likelihood")}
    assert row["elpd"] == pytest.approx(arviz_stats.loo(xr.DataTree.from_dict(groups), reff=1).elpd, abs=0.05)
    assert row["weight"] == 1


def test_probabilities_are_averaged_with_the_weights(saved, school, tmp_path):
    changed = school.summary["probabilities"] | {"elimination": {"value": 0.6, "mcse": 0.01, "prior": 0.1}}
    twin = Fit._from_saved(replace(school._saved, summary=school.summary | {"probabilities": changed}))
    found = compare([saved["school"], str(twin.save(tmp_path / "twin.nc"))])
    assert [fit["weight"] for fit in found["fits"]] == pytest.approx([0.5, 0.5])
    assert found["probabilities"]["elimination"]["value"] == pytest.approx(0.3)
    assert any(re.search(r"runs from below 0\.\d+% to 60%", note) for note in found["notes"])


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("recounted", "different data: cases for 1978-01-25 is 76 in one and 77"),
        ("prior", "prior-only"),
        ("school", "twice"),
    ],
)
def test_refusals(saved, other, message):
    with pytest.raises(InputError, match=message):
        compare([saved["school"], saved[other]])


def test_the_same_counts_on_other_days_are_different_data(saved, school, tmp_path):
    posterior = school._posterior
    moved = with_series(posterior.problem, origin=posterior.problem.clock.origin.replace(year=1979))
    twin = Fit._from_saved(replace(school._saved, posterior=replace(posterior, problem=moved)))
    with pytest.raises(InputError, match="1978-01-22, and the other has no such period"):
        compare([saved["school"], str(twin.save(tmp_path / "twin.nc"))])


def test_loo_agrees_with_the_boarding_schools_exact_posteriors_without_each_count(school):
    """Three parameters are few enough for quadrature, which owes nothing to epifit's solver or sampler."""
    counts = school._posterior.problem.streams[0].data.values[0]
    beta, gamma = (
        axis.ravel() for axis in np.meshgrid(np.linspace(1.2, 2.6, 71), np.linspace(0.25, 0.95, 51))
    )

    def change(_, y):
        susceptible, infectious = y.reshape(2, -1)
        infections = beta * susceptible * infectious / 763
        return np.concatenate([-infections, infections - gamma * infectious])

    start = np.repeat([762.0, 1.0], len(beta))
    mean = integrate.solve_ivp(change, (0, 14), start, t_eval=np.arange(1, 15), rtol=1e-8).y[len(beta) :]
    excess = np.geomspace(1e-3, 3, 30)[:, None]
    cells = stats.nbinom.logpmf(counts, 1 / excess[..., None], 1 / (1 + excess[..., None] * mean))
    prior = stats.norm.logpdf(beta, 2, 1) + stats.norm.logpdf(gamma, 0.4, 0.5) - 5 * excess + np.log(excess)
    joint = prior + cells.sum(axis=-1)
    exact = special.logsumexp(joint) - special.logsumexp(joint[..., None] - cells, axis=(0, 1))
    assert_agrees(school._posterior, exact)


def assert_agrees(posterior, exact):
    found = leave_one_out(posterior.by_chain(posterior.log_likelihood["cases"][:, 0]))
    # Far tighter than the standard error of 5, which is of the data and not of the approximation.
    assert found.elpd.sum() == pytest.approx(exact.sum(), abs=0.5)
    reliable = found.pareto_k <= found.max_k
    assert found.elpd[reliable] == pytest.approx(exact[reliable], abs=0.2)


@pytest.mark.slow
def test_loo_agrees_with_refitting_the_boarding_school_without_each_count(school):
    posterior = school._posterior
    stream, exact = posterior.problem.streams[0], []
    for index in range(14):
        counts = np.where(np.arange(14) == index, np.nan, stream.data.values[0])
        without = sample(with_series(posterior.problem, count=counts), index)
        assert without.convergence.converged
        cells = observation.log_likelihood(stream, without.expected["cases"], without.values)
        exact.append(special.logsumexp(cells[:, 0, index], b=1 / without.size))
    assert_agrees(posterior, np.array(exact))
