"""Running totals that are read as new cases get a warning, by their shape or by their name."""

import numpy as np
import pandas as pd
import pytest

from epifit.surveillance import read_cases


def warned(counts, step="D"):
    dates = pd.date_range("2021-01-04", periods=len(counts), freq=step)
    cases = read_cases(pd.DataFrame({"date": dates, "cases": counts}))
    return any("--cumulative" in warning for warning in cases.warnings)


@pytest.mark.parametrize("seed", range(20))
def test_an_outbreak_is_distinguished_from_its_corrected_running_total(seed):
    rng = np.random.default_rng(seed)
    days = rng.integers(15, 80)
    new = rng.poisson(5 + 80 * np.exp(-(np.linspace(-2, 2, days) ** 2)))
    assert not warned(new)
    corrected = rng.choice(np.arange(3, days), days // 5, replace=False)
    new[corrected] = -rng.integers(1, 5, len(corrected))
    assert warned(np.cumsum(new))


def test_monthly_totals_that_restart_each_year():
    assert warned(np.cumsum(np.full((3, 12), 7), axis=1).ravel(), "MS")


@pytest.mark.parametrize(
    ("name", "kept", "other"),
    [
        ("indicator", "Cumulative cases", "New cases"),
        ("type", "cumulative", "daily"),
        ("tipo", "Casos acumulados", "Casos nuevos"),
        ("Kennzahl", "Fälle kumuliert", "Fälle"),
        ("series", "cases_to_date", "cases"),
        ("series", "Total cases", "New cases"),
        ("is_cumulative", "TRUE", "FALSE"),
    ],
)
def test_a_value_of_where_may_name_running_totals(read, name, kept, other):
    long = f"week,{name},value / " + " / ".join(f"2023-W0{i},{x},5" for i in (1, 2) for x in (kept, other))
    for text in (long, f"{name},2023-W01,2023-W02 / {kept},5,5 / {other},5,5"):
        assert "give --cumulative" in read(text, where={name: kept}).warnings[0]
        assert read(text, where={name: other}).warnings == ()
        assert read(text, where={name: kept}, cumulative=True).warnings == ()


def test_a_title_may_name_running_totals(read):
    assert "under the title" in read("Cumulative cases / week,n / 2023-W01,5 / 2023-W02,7").warnings[0]
