"""The project's own data sets, against sums that pandas takes from the same files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epifit.surveillance import places, read_cases, read_populations, read_values

DATA = Path(__file__).parents[2] / "data"


@pytest.mark.parametrize(
    ("name", "place", "column", "reader"),
    [
        ("africa_cholera", "country", "cases", read_cases),
        ("africa_cholera", "country", "deaths", read_cases),
        ("africa_cholera_doses", "country", "doses", read_values),
        ("boarding_school", None, "in_bed", read_cases),
        ("dacca_cholera", None, "deaths", read_cases),
        ("dacca_population", None, "population", read_values),
        ("england_demography", "town", "births", read_values),
        ("england_demography", "town", "population", read_values),
        ("england_measles", "town", "cases", read_cases),
    ],
)
def test_every_series_reads(name, place, column, reader):
    path = DATA / f"{name}.csv"
    frame = pd.read_csv(path)
    if place:
        assert places(path, column=place) == list(frame[place].unique())
    for label, rows in frame.groupby(place) if place else [(None, frame)]:
        series = reader(path, count=column, where={place: label} if place else None)
        assert series.count[np.isfinite(series.count)].tolist() == rows[column].dropna().tolist()


def test_every_country_has_a_population():
    assert set(read_populations(DATA / "africa_population.csv")) >= set(
        places(DATA / "africa_cholera.csv", column="country")
    )
