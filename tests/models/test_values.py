import numpy as np
import pytest

from epifit.errors import InputError
from epifit.models import load_structure
from epifit.models.values import Distribution, parse_days, time_power
from epifit.models.variables import check_names, check_values, derivation, evaluate

VARIABLES = load_structure("carrier_vaccination").variables


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("nu", 0.2, 0.2),
        ("nu", "1/5", 0.2),
        ("nu", "2e-1 per day", 0.2),
        ("nu", "1.4 / Week", 0.2),
        ("A", "730.5/year", 2),
        ("infectious_period", "36 hours", 1.5),
        ("infectious_period", " 2\N{NO-BREAK SPACE}weeks ", 14),
        ("vaccine_efficacy", "60 %", 0.6),
        ("life_expectancy", "inf", np.inf),
    ],
)
def test_a_value_is_converted_to_days(name, given, expected):
    assert VARIABLES[name].read(given).value == pytest.approx(expected)


@pytest.mark.parametrize(
    "given", ["7 to 14", [7, 14], "7-14 days", "1 – 2 weeks", "7 days to 2 weeks", "7..14"]
)
def test_a_range_may_be_written_in_several_ways(given):
    prior = VARIABLES["infectious_period"].read(given)
    assert (prior.low, prior.high) == (7, 14)


def test_a_distribution_keeps_its_arguments_and_unit():
    text = "Gamma(2, beta=1/4) weeks"
    assert VARIABLES["infectious_period"].read(text) == Distribution(
        text, "Gamma", (2,), (("beta", 0.25),), 7
    )


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("nu", -0.1, r"nu \(recovery rate\) is -0.1, but must be finite and at least 0"),
        ("nu", "nan", "must be finite"),
        ("nu", "inf", "must be finite"),
        ("d", 0, "above 0"),
        ("vaccine_efficacy", 60, "at most 1"),
        ("vaccine_efficacy", "0.5 to 1.2", "move its ends inside the bounds"),
        ("R0", "-1 to 2", "move its ends inside the bounds"),
        ("R0", "4 to 2", "smaller end first"),
        ("nu", "5 days", "nu is a rate"),
        ("infectious_period", "0.2 / day", "is a length of time"),
        ("R0", "2 days", "has no time unit"),
        ("nu", "0,2", "decimal point"),
        ("nu", True, "cannot read"),
        ("nu", "Normal(mean, 1)", "cannot read"),
    ],
)
def test_a_bad_value_or_prior_is_refused(name, given, message):
    with pytest.raises(InputError, match=message):
        VARIABLES[name].read(given)


@pytest.mark.parametrize(
    ("unit", "power"),
    [("days", 1), ("Per Day", -1), ("1/(people day)", -1), ("day^-1", -1), ("day⁻¹", -1), ("1/people", 0)],
)
def test_a_unit_tells_a_rate_from_a_duration(unit, power):
    assert time_power(unit) == power


def test_a_length_of_time_is_no_range():
    assert parse_days("2 weeks", name="delay") == 14
    with pytest.raises(InputError, match="Give a length of time"):
        parse_days("1 to 2 weeks", name="delay")


def test_an_unknown_parameter_gets_the_nearest():
    with pytest.raises(InputError, match=r"no parameter 'lambda'\. Did you mean 'lam'"):
        check_names(VARIABLES, ["lambda"], "The model")


def test_a_quantity_and_the_parameter_that_it_sets_exclude_each_other():
    with pytest.raises(InputError, match="Both R0 and beta are set"):
        derivation(VARIABLES, ["R0", "beta"])


def test_a_prior_is_never_taken_for_a_value():
    with pytest.raises(InputError, match=r"No value for nu \(or infectious_period\)"):
        evaluate(VARIABLES, {}, ["nu"])


def test_a_default_that_was_used_is_reported():
    values, assumed = evaluate(VARIABLES, {}, ["d"])
    assert values["d"] == pytest.approx(1 / (65 * 365.25))
    assert assumed == {"life_expectancy": "65 years"}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"nu": [1, 1, -1], "d": [1, np.nan, 1]}, "Row 2: d is nan"),
        ({"beta": [1, 1], "gamma": [1, 2]}, "Row 2: gamma is 2, but must be at most beta"),
    ],
)
def test_the_first_bad_draw_is_named(values, message):
    with pytest.raises(InputError, match=message):
        check_values(VARIABLES, {name: np.array(value, dtype=float) for name, value in values.items()})
