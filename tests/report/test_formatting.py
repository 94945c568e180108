import numpy as np
import pytest

from epifit.analysis import Probability
from epifit.report import formatting as fmt

GAPS = np.geomspace(1e-9, 0.5, 600)


def read(text):
    return float(text.split()[-1].rstrip("%")) / 100


def test_no_probability_is_rounded_to_certainty():
    for proportion in (*GAPS, *(1 - GAPS)):
        assert 0 < read(fmt.percent(proportion)) < 1
        assert 0 < read(fmt.percent_rounded_up(proportion)) < 1
        assert read(fmt.percent(proportion)) == pytest.approx(proportion, abs=0.0051)


def test_bounds_and_requirements_are_rounded_to_the_safe_side():
    for gap in GAPS[GAPS > 2e-6]:
        assert read(fmt.probability_or_bound(0.0, gap)) >= gap - 1e-12
        assert read(fmt.probability_or_bound(1.0, 1 - gap)) <= 1 - gap + 1e-12
        assert read(fmt.percent_rounded_up(1 - gap)) >= 1 - gap - 1e-12


def test_an_event_in_no_draw_or_every_draw_is_a_bound():
    assert fmt.probability(Probability(0.0, 0.0, bound=0.00075)) == "below 0.08%"
    assert fmt.probability(Probability(1.0, 0.0, bound=0.99925)) == "above 99.92%"
    assert fmt.proportion_of_draws(0.0, 100) == "below 3%"
    assert fmt.probability(Probability(1.0, 0.0)) == "in every draw"


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (3.2044, "3.20"),
        (12345.6, "12,300"),
        (9.999, "10.0"),
        (2.1e-8, "2.10e-8"),
        (0, "0"),
        (np.inf, "infinite"),
    ],
)
def test_numbers(value, text):
    assert fmt.number(value) == text


def test_a_reproduction_number_shows_its_side_of_one():
    assert [fmt.reproduction_number(value) for value in (0.998, 1.003, 1.2, 15.04)] == [
        "0.998",
        "1.003",
        "1.20",
        "15.0",
    ]
