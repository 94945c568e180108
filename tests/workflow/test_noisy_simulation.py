"""Simulation with noise and whole people."""

import io

import numpy as np
import pandas as pd
import pytest
import textbook
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import epifit
from epifit.cli import app

VALUES = {"R0": 2, "infectious_period": 4, "noise_sd": 0.3, "noise_memory": 10, "imports": 0.5}
RUN = {"population": 1e4, "days": 112, "period": 7, "noise": True}


def test_the_values_of_the_noise_must_be_given():
    with pytest.raises(epifit.InputError, match="No value for") as raised:
        epifit.simulate("sir", {"R0": 2, "infectious_period": 4}, **RUN)
    assert all(name in str(raised.value) for name in ("noise_sd", "noise_memory", "imports"))


@pytest.mark.slow
def test_a_seed_gives_one_path_of_whole_people_and_the_counts_of_that_path():
    path, again, other = (epifit.simulate("sir", VALUES, **RUN, seed=seed) for seed in (1, 1, 2))
    assert path.equals(again) and not path.equals(other)
    people = path[["S", "I", "R", "infections"]].to_numpy()
    assert_array_equal(people, np.round(people))
    assert_array_equal(people[:, :3].sum(axis=1), 1e4)
    assert_array_equal(-np.diff(path["S"]), path["infections"][1:])
    counts = epifit.simulate("sir", VALUES, **RUN, seed=1, counts=True).count
    assert np.all(np.abs(counts - path["infections"][1:]) <= 5 * np.sqrt(path["infections"][1:]) + 1)
    flags = [part for name, value in VALUES.items() for part in ("--set", f"{name}={value}")]
    flags += ["--population", "1e4", "--days", "112", "--period", "7", "--seed", "1"]
    printed = CliRunner().invoke(app, ["simulate", "sir", "--noise", *flags]).stdout
    assert_allclose(pd.read_csv(io.StringIO(printed)), path)


@pytest.mark.slow
def test_a_large_population_follows_scipys_solution_under_the_same_noise_and_terms():
    values = VALUES | {"initial_I": 1e6, "imports": 0}
    terms = {"start": "2023-01-01", "seasonal": {"holidays": "15 Jan to 28 Jan"}}
    values |= {"seasonal_holiday_factor": 0.5}
    path = epifit.simulate("sir", values, **RUN | {"population": 1e9}, **terms, seed=3)
    assert path["noise"].std() > 0.1

    def rates(t, middle):
        season = (0.5 if 14 < middle < 28 else 1) / (1 - 7 / 365.25)
        return textbook.closed(beta=0.5 * season * path["noise"][int(middle // 7) + 1], gamma=0.25)

    states, _ = textbook.solve(textbook.sir, rates, [1e9 - 1e6, 1e6, 0], path["time"])
    assert_allclose(path[["S", "R"]], states[:, [0, 2]], rtol=0.02)
