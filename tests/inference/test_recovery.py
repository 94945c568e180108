"""Known values are recovered from counts that SciPy simulated, under the default priors."""

import numpy as np
import pandas as pd
import pytest
import textbook
from scipy import special

import epifit

YEAR, PEOPLE = 365.25, 2e5
D, NU, BIRTHS = 1 / (65 * YEAR), 1 / 5, 0.025 / YEAR
ALPHA = NU * 0.01 / 0.99
# R0 is 1.8 in each, and the rest is within the default priors. (parameters, starting states)
GROWTH, FORCE = 1.8 * (NU + ALPHA + D), 3e-4 / YEAR
CARRIED = {"A": D * PEOPLE, "lam": FORCE, "alpha": ALPHA}
TRUTHS = {
    "carrier_vaccination": (
        CARRIED
        | {
            "beta": GROWTH / PEOPLE,
            "gamma": 0.35 * GROWTH / PEOPLE,
            "nu1": 0.35 * FORCE,
            "a": 1 / (0.05 * PEOPLE),
        }
        | {"nu": NU, "d": D, "phi": 0, "omega": 0, "s0": 0.06, "sN": 0, "s1": 0.05, "L0": 1, "LN": 0},
        [PEOPLE - 20, 20, 0, 0.3],
    ),
    "carrier_discharge": (
        CARRIED
        | {
            "a0": GROWTH * (2 + np.sqrt(3)) / PEOPLE,
            "b": 1 / PEOPLE,
            "gamma0": NU,
            "mu": D,
            "s": 0.06,
            "s1": 0.05,
        }
        | {"L0": 0.5, "L1": 0.5, "Q0": 0.5 / 30, "l": 0.5 / 30 / PEOPLE, "delta0": 1 / 30},
        [PEOPLE - 20, 20, 0, 0.3, 1],
    ),
    "carrier_ecology": (
        CARRIED
        | {"beta": GROWTH / PEOPLE, "nu": NU, "d": D, "s": 0.06, "s0": 0.06, "L": 1, "s1": 0.006, "s2": 0.006}
        | {
            "r": 1 / YEAR,
            "r0": 1 / YEAR,
            "K": 1,
            "r1": 0.1 / YEAR / PEOPLE,
            "r2": 0.1 / YEAR / PEOPLE,
            "control": 0,
        },
        [PEOPLE - 20, 20, 0.3, (1.1 + np.sqrt(1.61)) / 2],
    ),
    "saturated_sirv": (
        {"a": D * PEOPLE, "mu": 0, "lam": 1.8 * (NU + D) / PEOPLE, "rho": 1, "alpha1": 1 / (0.1 * PEOPLE)}
        | {"alpha2": 1 / (0.2 * PEOPLE) ** 2, "m": NU, "beta": 1 / (3 * YEAR), "d": D, "v": 0, "omega": 0},
        [PEOPLE - 20, 20, 0, 0],
    ),
    "density_sir": (
        {"r": BIRTHS, "b": 1.8 * (BIRTHS + NU + ALPHA), "c": 0, "omega": 0, "nu": NU, "alpha": ALPHA}
        | {"f0": BIRTHS / 2, "f1": BIRTHS / 2 / PEOPLE},
        [PEOPLE - 20, 20, 0],
    ),
}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def noisy(rng, mean, size=50):
    return rng.negative_binomial(size, size / (size + mean))


def fitted(model, cases, **keys):
    fit = epifit.fit(model, cases, **{"population": PEOPLE, "seed": 1, "progress": False} | keys)
    assert fit.converged, fit.summary["diagnostics"]
    return fit


def assert_recovered(fit, learnt, covered=None, region=None):
    """Each truth is in the central 99.8% of the draws; for `learnt`, the data have also halved the prior."""
    part = fit._posterior.parts[region or ""]
    for name, truth in (learnt | (covered or {})).items():
        draws, prior = part.values[name], part.prior[name]
        assert 0.001 < np.mean(draws < truth) < 0.999, (name, truth, np.quantile(draws, [0.001, 0.999]))
        if name in learnt:
            after, before = (np.ptp(np.quantile(x, [0.05, 0.95])) for x in (draws, prior))
            assert after < before / 2, (name, after, before)


@pytest.mark.parametrize(
    "model", [pytest.param(name, marks=() if name == "density_sir" else pytest.mark.slow) for name in TRUTHS]
)
def test_each_model_with_its_defaults(table, rng, model):
    _, infections = textbook.solve(getattr(textbook, model), *TRUTHS[model], 7 * np.arange(27))
    fit = fitted(model, table(noisy(rng, 0.3 * infections)))
    others = {"infectious_period": 5, "reporting_fraction": 0.3, "initial_prevalence": 1e-4}
    assert_recovered(fit, {"R0": 1.8, "overdispersion": 1 / 50}, others)


@pytest.mark.slow
def test_a_delay_weekdays_outliers_gaps_and_a_change_in_reporting(table, rng):
    """With deaths and a survey as further streams, and a start ten days before the first report."""
    parameters, start = TRUTHS["density_sir"]
    fine = np.arange(0, 101, 0.25)
    states, infections = textbook.solve(textbook.density_sir, parameters, start, fine)
    # Two stages with a mean of 4 days, by convolution.
    waits = np.diff(special.gammainc(2, np.maximum(fine - 0.125, 0) / 2))
    reported = np.convolve(infections, waits)[:400].reshape(100, 4).sum(axis=1)[10:]
    weekdays = np.array([1.4, 1.2, 1.1, 1.1, 1.0, 0.7, 0.5])
    mean = reported * np.where(np.arange(90) < 40, 0.2, 0.4) * weekdays[np.arange(90) % 7]
    counts = noisy(rng, mean, np.where(rng.random(90) < 0.05, 0.5, 50))
    cells = [None if 20 <= day < 24 else "<5" if count < 5 else count for day, count in enumerate(counts)]
    ill = (states[40:400, 1] + states[41:401, 1]).reshape(9, 40).sum(axis=1) / 8
    immune = (states[:, 2] / states.sum(axis=1))[[220, 400]]
    survey = {"data": table(rng.binomial(1000, immune), days=45), "trials": table([1000, 1000], days=45)}
    fit = fitted(
        "density_sir",
        table(cells, days=1),
        start="2023-12-22",
        observation={"delay": "1 to 10 days", "day_of_week": True, "outliers": True},
        steps={"name": "testing", "date": "2024-02-10", "parameters": "reporting_fraction"},
        streams={
            "deaths": {
                "data": table(rng.poisson(ALPHA * ill), days=10),
                "of": "deaths",
                "likelihood": "poisson",
            },
            "survey": survey | {"of": "z / N", "likelihood": "binomial"},
        },
        set={"deaths_reporting_fraction": 1},
    )
    learnt = {"R0": 1.8, "delay": 4, "reporting_fraction": 0.2, "case_fatality": 0.01}
    assert_recovered(fit, learnt, {"testing_factor": (0.4 / 0.6) / (0.2 / 0.8), "outlier_share": 0.05})
    found = fit._posterior.values["weekday_effects"]
    assert (
        np.all(np.abs(found.mean(axis=0) - weekdays) < 3.5 * found.std(axis=0))
        and found.std(axis=0).max() < 0.1
    )


@pytest.mark.slow
def test_doses_waning_and_trapped_carriers(table, rng):
    parameters, start = TRUTHS["carrier_vaccination"]
    doses = np.where((np.arange(52) >= 16) & (np.arange(52) < 20), 35_000, 0)

    def rates(t, middle):
        return parameters | {"omega": 1 / 200, "doses": doses[int(middle // 7)] / 7}

    states, infections = textbook.solve(
        textbook.dosed_carrier_vaccination, rates, [*start, 0, 0], 7 * np.arange(53)
    )
    traps = {"data": table(rng.poisson(400 * states[4::4, 3]), days=28), "of": "C", "likelihood": "poisson"}
    fit = fitted(
        "carrier_vaccination",
        table(noisy(rng, 0.3 * infections, 200)),
        doses=table(doses),
        streams={"traps": traps},
        priors={"omega": "0.3 to 6 / year"},
        set={"traps_scale": 400},
    )
    assert_recovered(
        fit, {"R0": 1.8, "omega": 1 / 200, "carrier_reproduction": 1.2}, {"vaccine_efficacy": 0.65}
    )


@pytest.mark.slow
def test_seasons_rain_and_births_from_an_equilibrium(table, rng):
    mu, omega, rain = 1 / (50 * YEAR), 1 / 120, rng.gamma(2, 10, 79)
    births = mu * PEOPLE * 364 * np.array([1, 3, 2])

    def rates(t, middle):
        season = np.exp(0.2 * np.cos(2 * np.pi * (t - 200) / YEAR)) / special.i0(0.2)
        wet = (rain[int(middle // 14)] - rain[:78].mean()) / rain[:78].std()
        beta = 2 * (NU + mu) * season * np.exp(0.1 * wet)
        return textbook.closed(beta=beta, gamma=NU, mu=mu, omega=omega, A=births[int(middle // 364)] / 364)

    infected = PEOPLE / 2 / (1 + NU / (mu + omega))
    _, infections = textbook.solve(
        textbook.sir, rates, [PEOPLE / 2, infected, PEOPLE / 2 - infected], 14 * np.arange(79)
    )
    fit = fitted(
        "sir",
        table(noisy(rng, 0.3 * infections, 200), days=14),
        equilibrium_start=True,
        seasonal=True,
        covariates={"name": "rain", "data": table(rain, "2023-12-18", 14), "lag": "2 weeks"},
        schedules={"parameter": "A", "data": table(births, days=364)},
        set={"life_expectancy": "50 years", "omega": omega},
    )
    assert_recovered(fit, {"R0": 2, "seasonal_amplitude": 0.2, "seasonal_peak": 200, "rain_effect": 0.1})


@pytest.mark.slow
def test_pooled_regions_with_imports_and_a_step(table, rng):
    numbers, tables = {"A": 1.5, "B": 1.7, "C": 1.9, "D": 2.2}, []

    def importing(p, S, In, R):
        dS, dI, dR, new = textbook.sir(p, S, In, R)
        imported = 3 * S / PEOPLE
        return dS - imported, dI + imported, dR, new + imported

    for place, number in numbers.items():

        def rates(t, middle, number=number):
            return textbook.closed(beta=number * NU * (0.4 if middle > 35 else 1), gamma=NU)

        _, infections = textbook.solve(importing, rates, [PEOPLE - 20, 20, 0], 7 * np.arange(21))
        tables.append(table(noisy(rng, 0.3 * infections), place=place))
    fit = fitted(
        "sir",
        pd.concat(tables),
        population=dict.fromkeys(numbers, PEOPLE),
        regions={"column": "place", "shared": ["imports", "reporting_fraction"]},
        steps={"name": "closure", "date": "2024-02-05"},
        priors={"imports": "0.2 to 20"},
    )
    for place, number in numbers.items():
        assert_recovered(fit, {"R0": number, "closure_factor": 0.4}, {"imports": 3}, place)


@pytest.mark.slow
def test_a_trend_in_transmission(table, rng):
    def number(t):
        return 1.1 * np.exp(0.35 * np.cos(2 * np.pi * t / 200))

    def rates(t, middle):
        return textbook.closed(beta=number(t) * NU, gamma=NU)

    states, infections = textbook.solve(textbook.sir, rates, [1e7 - 200, 200, 0], 7 * np.arange(37))
    fit = fitted("sir", table(noisy(rng, 0.3 * infections, 100)), population=1e7, trend=True)
    found = fit.transmission()
    days = (found["time"] - pd.Timestamp("2024-01-01")) / pd.Timedelta(days=1)
    truth = number(days) * np.interp(days, 7 * np.arange(37), states[:, 0]) / 1e7
    assert np.mean((found["R_effective_q025"] < truth) & (truth < found["R_effective_q975"])) > 0.85
    assert np.corrcoef(found["R_effective_median"], truth)[0, 1] > 0.98
