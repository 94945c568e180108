from pathlib import Path

import pandas as pd
import pytest

DATA = Path(__file__).parents[1] / "data"
TABLES = sorted(path.stem for path in DATA.glob("*.csv"))
MONDAY, SATURDAY = 0, 5


def read(stem, **options):
    return pd.read_csv(DATA / f"{stem}.csv", **options)


@pytest.mark.parametrize(
    ("stem", "place", "first_day"),
    [
        ("africa_cholera", "country", MONDAY),
        ("africa_cholera_doses", "country", MONDAY),
        ("england_measles", "town", SATURDAY),
    ],
)
def test_weeks_follow_each_other_without_gap_or_overlap(stem, place, first_day):
    table = read(stem, parse_dates=["start", "end"], date_format="%Y-%m-%d")
    assert set(table["start"].dt.day_of_week) == {first_day}
    assert set((table["end"] - table["start"]).dt.days) == {6}
    assert set(table.groupby(place)["start"].diff().dropna().dt.days) == {7}


@pytest.mark.parametrize("stem", TABLES)
def test_counts_are_whole_and_not_negative_and_only_reports_may_be_blank(stem):
    table = read(stem, dtype=str, keep_default_na=False)
    for column in table.columns.difference(["country", "town", "date", "start", "end"]):
        assert table[column].str.fullmatch(r"\d*" if column in ("cases", "deaths") else r"\d+").all(), column


@pytest.mark.parametrize("stem", TABLES)
def test_every_table_is_described(stem):
    assert f"`{stem}.csv`" in (DATA / "README.md").read_text(encoding="utf-8")


def test_doses_cover_the_weeks_of_the_cases():
    week = ["country", "start", "end"]
    assert read("africa_cholera_doses")[week].equals(read("africa_cholera")[week])


def test_every_country_has_one_population():
    assert sorted(read("africa_population")["country"]) == sorted(set(read("africa_cholera")["country"]))


def test_every_town_has_demography_in_every_year():
    measles, demography = read("england_measles", parse_dates=["end"]), read("england_demography")
    needed = set(zip(measles["town"], measles["end"].dt.year, strict=True))
    assert list(zip(demography["town"], demography["year"], strict=True)) == sorted(needed)


@pytest.mark.parametrize("stem", ["dacca_cholera", "dacca_population"])
def test_dacca_has_every_month_of_fifty_years(stem):
    months = [[year, month] for year in range(1891, 1941) for month in range(1, 13)]
    assert read(stem)[["year", "month"]].to_numpy().tolist() == months


def test_unreported_weeks_are_blank_not_zero():
    cases = read("africa_cholera").set_index(["country", "end"])["cases"]
    for week in [("Zambia", "2023-10-15"), ("Angola", "2025-08-10"), ("Somalia", "2023-12-31")]:
        assert pd.isna(cases[week]), week


def test_boarding_school_has_the_published_figures():
    school = read("boarding_school", parse_dates=["date"])
    assert list(school["date"]) == list(pd.date_range("1978-01-22", "1978-02-04"))
    assert list(school["in_bed"]) == [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
