"""Real files as their publishers saved them, against readings worked out independently."""

import json

import numpy as np
import pytest

from epifit.surveillance import places, read_cases, read_populations, read_values


def test_every_reference_reading_holds(shared, command, summarise):
    readings = json.loads(shared("reference/readings.json").read_text())
    assert readings
    for expected in readings:
        result = command(shared(f"data/{expected['file']}"), *expected["options"])
        found = summarise(result.stdout)
        assert expected | {key: found[key] for key in found if key in expected} == expected
        assert command("-", stdin=result.stdout).stdout == result.stdout, expected["file"]


def test_haiti_has_ten_departments_with_populations(shared):
    assert len(places(shared("data/haiti_cholera.csv"))) == 10
    populations = read_populations(shared("data/haiti_population.csv"))
    assert (len(populations), populations["Centre"]) == (10, 746236)


def test_london_is_in_true_weeks_and_has_coverage(shared):
    cases = read_cases(shared("data/london_measles.csv"))
    assert set(cases.end - cases.start) == {7}
    coverage = read_values(shared("data/london_measles.csv"), count="coverage")
    np.testing.assert_array_equal(coverage.start, cases.start)
    assert coverage.count[-1] == pytest.approx(0.92)
