"""School terms, against the published calendar, quadrature and SciPy's integration."""

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, stats

import epifit
from epifit.analysis import analyse_values
from epifit.errors import InputError
from epifit.inference.compile import cache
from epifit.inference.program import CompiledProgram
from epifit.posterior.frozen_rates import freeze_rates
from epifit.problem.data import data_of
from epifit.problem.holidays import describe_holidays, read_holidays
from epifit.problem.parameters_at import parameters_at
from epifit.problem.schema import AnalysisConfig
from epifit.problem.shape import shape_of

YEAR = 365.25
ENGLAND = {"holidays": "england"}
# The days of the year that He, Ionides and King (2010) have in term, as times from the start of day 1.
TERMS = np.array([(7, 100), (115, 199), (252, 300), (308, 356)]) - [1, 0]
JUMPS = np.concatenate([TERMS.ravel() + year * YEAR for year in range(3)])
WAVE = {"seasonal_amplitude": 0.5, "seasonal_peak": 30}


def published(factor, amplitude=0.0):
    """Return the multiplier at a day of the year, in the piece of the year that holds the day `middle`."""

    def unscaled(day, middle):
        in_term = any(first <= middle % YEAR < last for first, last in TERMS)
        return (1 if in_term else factor) * np.exp(amplitude * np.cos(2 * np.pi * (day - 30) / YEAR))

    mean = integrate.quad(lambda day: unscaled(day, day), 0, YEAR, points=TERMS.ravel())[0] / YEAR
    return lambda day, middle: unscaled(day, middle) / mean


@pytest.mark.parametrize(
    ("entries", "expected", "words"),
    [
        (["23 Dec to 6 Jan"], [(0, 6), (356, YEAR)], "23 December to 6 January"),
        (["December 23rd \N{EN DASH} January 6th"], [(0, 6), (356, YEAR)], "23 December to 6 January"),
        (["1 juillet-31 août", "15 Aug - 2 Sept."], [(181, 245)], "1 July to 2 September"),
        (
            ["25-Dec to 25-Dec", "20 Feb to 29 Feb"],
            [(50, 59), (358, 359)],
            "20 February to 28 February and 25 December",
        ),
        (["29 Feb to 2 Mar"], [(59, 61)], "1 March to 2 March"),
        (["31\N{NO-BREAK SPACE}DEC TO 31 DEC"], [(364, YEAR)], "31 December"),
    ],
)
def test_holidays_are_read_as_people_write_them(entries, expected, words):
    found = read_holidays(entries, "seasonal")
    assert list(found) == expected and describe_holidays(found) == words


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"holidays": "wales"}, "a calendar: england"),
        ({"holidays": "01/02 to 03/04"}, "months by name"),
        ({"holidays": "1 Jul 2024 to 31 Aug 2024"}, "no year"),
        ({"holidays": ["23 Dec", "6 Jan"]}, "first and last day"),
        ({"holidays": [["23 Dec", "6 Jan"]]}, "a list of texts"),
        ({"holidays": True}, 'Give "england"'),
        ({"holidays": "1 Jul to 31 Aug, 23 Dec to 6 Jan"}, "an entry of its own"),
        ({"holidays": "1 to 14 Apr"}, "first and last day"),
        ({"holidays": "1 Apr to 31 Apr"}, "include '1 Apr to 31 Apr'"),
        ({"holidays": "8 Sep to 19 Jul"}, "cover 315 days"),
        ({"holidays": "england", "period": "2 years"}, "repeat every year"),
    ],
)
def test_holidays_that_cannot_be_meant_are_refused(make_problem, keys, words):
    with pytest.raises(InputError, match=words):
        make_problem(seasonal=keys)


def test_holidays_need_dates():
    with pytest.raises(InputError, match="no dates"):
        epifit.simulate("sir", {"R0": 2}, population=1e4, seasonal=ENGLAND)


def test_a_study_keeps_whether_its_terms_have_a_harmonic(make_problem):
    for keys in (ENGLAND, ENGLAND | {"harmonics": 1}):
        written = make_problem(seasonal=keys).spec.document()["seasonal"]
        assert ("seasonal_cos" in make_problem(seasonal=written).priors) == ("harmonics" in keys)
    assert (
        make_problem(seasonal={"harmonics": 1}).inputs.digest() == make_problem(seasonal=True).inputs.digest()
    )


@pytest.mark.parametrize(
    ("seasonal", "wave"),
    [
        (ENGLAND, {}),
        (ENGLAND | {"harmonics": 1}, WAVE),
        ([ENGLAND | {"name": "seasonal"}, {"name": "seasonal"}], WAVE),
    ],
)
def test_the_multiplier_follows_the_published_terms_with_a_mean_of_1(make_problem, table, seasonal, wave):
    problem = make_problem(data=table(np.arange(12), "2023-03-06"), seasonal=seasonal, set=wave)
    factors, times = np.array([0.3, 1.2]), np.arange(0.1, 30 * YEAR, 4.7)
    values = problem.constants | {"beta": np.ones(2), "seasonal_holiday_factor": factors}
    for found, factor in zip(parameters_at(problem, values, times).values["beta"], factors, strict=True):
        expected = published(factor, wave.get("seasonal_amplitude", 0))
        assert_allclose(found, [expected(day, day) for day in times + 64], rtol=1e-10)


def test_terms_add_only_their_own_dates_to_the_segments_however_far_ahead(make_problem, table):
    problem = make_problem(data=table(np.arange(104)), seasonal=ENGLAND)
    assert_allclose(problem.edges_until(3 * YEAR), np.union1d([*range(0, 729, 7), 3 * YEAR], JUMPS))


def test_the_dates_of_holidays_are_data_and_not_shape(make_problem, table):
    found = []
    for first, holidays in (("2024-01-01", "england"), ("1999-06-07", ["1 Jul to 31 Aug"])):
        seasonal = {"holidays": holidays, "harmonics": 2}
        problem = make_problem(data=table(np.arange(40), first), seasonal=seasonal)
        shape = shape_of(problem)
        found.append((shape.key, cache.signature(data_of(problem, shape))))
    assert found[0] == found[1]


@pytest.mark.slow
@pytest.mark.parametrize("amplitude", [0, 0.5])
def test_the_threshold_is_that_of_the_exact_monodromy_matrix(make_problem, amplitude):
    known = {"latent_period": 8, "infectious_period": 5, "seasonal_amplitude": amplitude, "seasonal_peak": 30}
    problem = make_problem(model="seir", seasonal=ENGLAND | {"harmonics": 1}, set=known)
    draws = {"beta": np.array([0.4]), "seasonal_holiday_factor": np.array([0.3])}
    held = freeze_rates(problem, draws, AnalysisConfig())
    assert_allclose(held.values["beta"], 0.4, rtol=1e-4 if amplitude else 1e-12)
    multiplier, edges, p = published(0.3, amplitude), np.append(np.arange(366), YEAR), problem.constants
    betas = [0.4 * multiplier(day, day) for day in (edges[1:] + edges[:-1]) / 2]

    def growth(divisor):
        rates = [[[-p["sigma"] - p["mu"], b / divisor], [p["sigma"], -p["gamma"] - p["mu"]]] for b in betas]
        steps = linalg.expm(np.array(rates) * np.diff(edges)[:, None, None])
        product = np.eye(2)
        for step in steps:
            product = step @ product
        return np.log(np.abs(np.linalg.eigvals(product)).max())

    values = held.values | {"initial_S": 1e5, "initial_E": 0, "initial_I": 0, "initial_R": 0}
    found = analyse_values(
        problem.structure, values, seasonal=held.seasonal, cycle=held.cycle, state=np.ones(4)
    )
    assert_allclose(found.column("R0"), optimize.brentq(growth, 1, 3), rtol=1e-3)


def sir_states(edges, amplitude):
    """Return SciPy's states and cumulative infections at `edges`, for a start on 1 March 2023."""
    multiplier = published(0.4, amplitude)

    def rates(t, middle):
        return textbook.closed(beta=0.16 * multiplier(t + 59, middle + 59), gamma=0.125)

    fine = np.union1d(edges, np.clip(JUMPS - 59, 0, edges[-1]))
    states, infections = textbook.solve(textbook.sir, rates, [1e6 - 100, 100, 0], fine)
    rows = np.searchsorted(fine, edges)
    return states[rows], np.append(0, np.cumsum(infections))[rows]


KNOWN = {"infectious_period": 8, "initial_I": 100, "seasonal_holiday_factor": 0.4, "reporting_fraction": 1}


def test_a_simulation_with_terms_agrees_with_scipy():
    keys = {"population": 1e6, "days": 420, "period": 28, "start": "2023-03-01", "seasonal": ENGLAND}
    path = epifit.simulate("sir", KNOWN | {"beta": 0.16}, **keys)
    assert_allclose(path[["S", "I", "R"]], sir_states(path["time"].to_numpy(), 0)[0], rtol=1e-6)


@pytest.mark.slow
def test_the_density_of_a_fit_with_terms_and_a_harmonic_agrees_with_scipy(make_problem, table):
    mean = np.diff(sir_states(7 * np.arange(51), 0.5)[1])
    counts = np.round(mean * 1.1)
    known = {name: value for name, value in KNOWN.items() if "holiday" not in name}
    problem = make_problem(
        data=table(counts, "2023-03-01"),
        population=1e6,
        seasonal=ENGLAND | {"harmonics": 1},
        set=known | WAVE | {"beta": 0.16, "dispersion": 8},
        priors={"seasonal_holiday_factor": "LogNormal(0, 1)"},
    )
    program = CompiledProgram(problem)
    exact = stats.nbinom.logpmf(counts, 8, 8 / (8 + mean)).sum() + stats.norm.logpdf(np.log(0.4))
    assert program.evaluate(np.log([0.4]), program.arguments)[0] == pytest.approx(exact, rel=1e-5)
