import csv
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from epifit import InputError
from epifit.projection.interventions import Intervention, Scenario
from epifit.projection.trajectories import Projector
from epifit.tables import csv_bytes

KNOWN = {"R0": 1.5, "infectious_period": 5, "initial_I": 100, "reporting_fraction": 0.4}
LEVELS = (
    "0.01 0.025 0.05 0.1 0.15 0.2 0.25 0.3 0.35 0.4 0.45 0.5 0.55 0.6 0.65 0.7 0.75 0.8 0.85 0.9 0.95 "
    "0.975 0.99"
)
# Not fixed, as a fit needs one unknown; but as good as 0.1.
NOISE = {"overdispersion": "0.09999 to 0.10001"}


@pytest.fixture(scope="module")
def known(made):
    return made(set=KNOWN, priors=NOISE, draws=4000)


def test_quantiles_are_those_of_the_negative_binomial_about_an_independent_solution(known, sir):
    mean = 0.4 * np.diff(sir(np.arange(42, 64, 7))["infections"])
    hub = known.forecast(horizon=3).hub
    law = stats.nbinom(10, 10 / (10 + mean.repeat(23)))
    levels = hub["output_type_id"]
    assert np.all(np.abs(law.cdf(hub["value"]) - levels) < 4 * np.sqrt(levels * (1 - levels) / 4000) + 0.001)


@pytest.mark.slow
def test_school_holidays_after_the_data_are_in_the_projection(made, sir):
    terms = {"seasonal": {"holidays": "15 Feb to 24 Feb"}, "set": KNOWN | {"seasonal_holiday_factor": 0.5}}
    found = Projector(made(**terms, priors=NOISE, draws=4)._posterior, 63).run("").expected["cases"][0]
    exact = sir(np.arange(42, 64, 7), lambda t: 0.3 * (0.5 if 45 <= t < 55 else 1) / (1 - 5 / 365.25))
    np.testing.assert_allclose(found, 0.4 * np.diff(exact["infections"]), rtol=1e-4)


def test_the_hub_file_is_written_exactly(known):
    text = csv_bytes(known.forecast(horizon=3, location="06").hub).decode()
    header, *rows = csv.reader(io.StringIO(text))
    assert ",".join(header) == (
        "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
    )
    assert [row[6] for row in rows] == LEVELS.split() * 3
    assert [row[:6] for row in rows[::23]] == [
        ["2024-02-11", "wk inc cases", horizon, end, "06", "quantile"]
        for horizon, end in [("1", "2024-02-18"), ("2", "2024-02-25"), ("3", "2024-03-03")]
    ]


def test_a_later_reference_date_renumbers_the_horizons(known):
    assert known.forecast(horizon=3, reference_date="2024-02-25").table["horizon"].tolist() == [-1, 0, 1]
    with pytest.raises(InputError, match="2024-02-11, 2024-02-18"):
        known.forecast(horizon=3, reference_date="2024-02-20")


@pytest.mark.parametrize("horizon", [0, -1, "2.5", "soon", "0 days", 10**6, "nan", True])
def test_a_bad_horizon_is_refused(known, horizon):
    with pytest.raises(InputError, match="horizon"):
        known.forecast(horizon=horizon)


def test_a_trend_wanders_as_its_random_walk_and_widens_the_forecast(made):
    fit = made(set=KNOWN | {"trend_scale": 0.3, "R0": 1}, priors=NOISE, trend=True, draws=1000)
    trend, values = fit._posterior.problem.trends[0], fit._posterior.values
    knots = Projector(fit._posterior, 42 + 10 * trend.spacing).values[""]["trend_knots"]
    assert np.array_equal(knots[:, : trend.size], values["trend_knots"])
    moved = knots[:, -1] - knots[:, trend.size - 1]
    assert moved.std() == pytest.approx(0.3 * np.sqrt(10 * trend.spacing / 30.4375), rel=0.08)

    wandering, held = (fit.forecast(horizon=12, trend=kind) for kind in ("wander", "hold"))
    assert wandering.table["q95"].iloc[-1] > 1.5 * held.table["q95"].iloc[-1]
    assert "stays at its last value" in " ".join(held.notes)
    assert (
        fit.forecast(horizon=2)
        .table[["q05", "median", "q95"]]
        .equals(wandering.table[["q05", "median", "q95"]][:2])
    )


def test_months_have_their_true_lengths(made, sir):
    data = pd.DataFrame({"year": [2023, 2023, 2024], "month": [11, 12, 1], "cases": 5})
    fit = made(data=data, set=KNOWN | {"R0": 1}, priors=NOISE, draws=2000)
    found = fit.forecast(horizon="2 months")
    assert found.table["end"].astype(str).tolist() == ["2024-02-29", "2024-03-31"]
    assert set(found.hub["target"]) == {"month inc cases"}
    expected = Projector(fit._posterior, 152).run("").expected["cases"][0]
    assert expected == pytest.approx(0.4 * np.diff(sir([92, 121, 152], beta=0.2)["infections"]), rel=1e-5)


def test_undated_prevalence_goes_on_in_day_numbers(made, sir):
    data = pd.DataFrame({"day": range(1, 7), "ill": 5})
    fit = made(data=data, observation={"of": "I"}, set=KNOWN, priors=NOISE, draws=2000)
    hub = fit.forecast(horizon=2).hub
    assert hub.iloc[-1, :4].tolist() == [6, "day prev cases", 2, 8]
    assert Projector(fit._posterior, 8).run("").expected["cases"][0] == pytest.approx(
        0.4 * sir([7, 8])["I"], rel=1e-5
    )


@pytest.fixture(scope="module")
def everything(made, weekly):
    def each(frame):
        return {"06": frame, "=b": frame}

    days = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=28), "cases": 5})
    return made(
        model="carrier_vaccination",
        data=each(days),
        regions={},
        population={"06": 1e5, "=b": 3e5},
        observation={"delay": "2 to 5 days", "day_of_week": True},
        streams={
            "deaths": {"data": each(weekly(3, 1)), "of": "deaths"},
            "survey": {
                "data": each(weekly(2, 3)),
                "of": "Y / N",
                "likelihood": "binomial",
                "trials": each(weekly(2, 50)),
            },
        },
        trend=True,
        seasonal=True,
        steps=[{"date": "2024-01-10"}, {"date": "2024-01-17", "parameters": "reporting_fraction"}],
        covariates={"name": "rain", "data": each(weekly(5, [1.0, 3, 2, 5, 4], name="rain"))},
        doses=each(weekly(5, 2000, name="doses")),
        priors={"R0": "0.8 to 1.6"},
    )


def test_the_projection_of_the_past_is_the_fit_itself(everything):
    posterior = everything._posterior
    projector = Projector(posterior, 42, scenarios=(Scenario("mark", "", (Intervention(0.0),)),))
    for index, region in enumerate(everything.regions):
        for name, projected in projector.run(region).expected.items():
            fitted = posterior.expected[name][:, index]
            np.testing.assert_allclose(projected[:, : fitted.shape[1]], fitted, rtol=1e-4)


def test_regions_streams_and_inputs_that_run_out(everything):
    found = everything.forecast(horizon=14)
    notes = " ".join(found.notes)
    assert "rain runs out on 2024-02-04" in notes
    assert "The 4,000 doses" in notes
    assert "The last report of deaths is for 2024-01-21" in notes
    deaths = found.table.query("stream == 'deaths' and region == '06'")
    assert deaths["horizon"].tolist() == [0, 1, 2]
    assert found.table.query("stream == 'survey'")["q975"].between(0, 1, inclusive="neither").all()
    targets = found.hub["target"].str.removesuffix(" (NOT CONVERGED)")
    assert set(targets) == {"day inc cases", "wk inc deaths", "day prop survey"}
    assert {row[4] for row in csv.reader(io.StringIO(csv_bytes(found.hub).decode()))} == {
        "location",
        "06",
        "'=b",
    }
    with pytest.raises(InputError, match="same location"):
        everything.forecast(location={"=b": "06"})


def test_unsolved_draws_are_counted(made):
    fit = made(set=KNOWN, priors=NOISE | {"imports": "1 to 2"})
    fit._posterior.values["imports"] = np.where(np.arange(100) < 7, np.nan, 1.0)
    found = fit.forecast(horizon=3)
    assert (found.failed, found.draws) == (7, 100)
    assert found.notes[0].startswith("7 of 100 draws could not be solved")
    assert np.isfinite(found.hub["value"]).all()
    fit._posterior.values["imports"][:] = np.nan
    with pytest.raises(InputError, match="No draw could be solved"):
        fit.forecast(horizon=3)


def test_an_unconverged_fit_is_stamped_everywhere(made, known):
    found = made(set=KNOWN, priors=NOISE, draws=2000, divergent=True).forecast(horizon=3)
    assert set(found.table["warning"]) == {"NOT CONVERGED"}
    assert set(found.hub["target"]) == {"wk inc cases (NOT CONVERGED)"}
    assert repr(found).startswith("NOT CONVERGED")
    assert "NOT CONVERGED" in found._repr_html_()
    assert "warning" not in known.forecast(horizon=3).table


def test_regions_with_their_own_schedules_can_be_solved_again(made, weekly):
    def each(tables):
        return pd.concat([table.assign(place=name) for name, table in zip("ab", tables, strict=True)])

    fit = made(
        data=each([weekly(), weekly()]),
        regions={"column": "place"},
        population={"a": 1e4, "b": 3e4},
        set={"R0": 0, "initial_I": 0},
        schedules={"parameter": "A", "data": each([weekly(6, births, name="births") for births in (7, 70)])},
        draws=8,
    )
    susceptible = fit._posterior.solution.states[:, :, -1, 0]
    np.testing.assert_allclose(susceptible, np.tile([1e4 + 42, 3e4 + 420], (8, 1)), rtol=1e-9)
