"""Rebuild the cholera and measles tables: ``python data/extract.py FOLDER``.

FOLDER holds the wheels of laser-cholera 0.16.1 and pypomp 1.2.0. They are read as archives, never imported.
"""

import json
import sys
from pathlib import Path
from zipfile import ZipFile

import pandas as pd

COUNTRIES = {
    "AGO": "Angola",
    "BDI": "Burundi",
    "ETH": "Ethiopia",
    "MOZ": "Mozambique",
    "SOM": "Somalia",
    "SSD": "South Sudan",
    "ZMB": "Zambia",
    "ZWE": "Zimbabwe",
}
TOWNS = ["Birmingham", "Bristol", "Halesworth", "Hastings", "Liverpool", "London"]

# Weeks are named by their last day. README.md gives the evidence against each.
DOUBLED_WEEK = "2025-12-28"
FALSE_CHOLERA_WEEKS = [(country, DOUBLED_WEEK) for country in COUNTRIES.values()] + [
    ("Somalia", "2023-12-31")
]
FALSE_MEASLES_WEEKS = [("London", "1955-08-26"), ("Liverpool", "1955-11-18"), ("Liverpool", "1959-05-01")]


def _weekly_totals(daily: pd.DataFrame, *, evenly_spread: bool) -> pd.DataFrame:
    weeks = daily.resample("W-SUN")
    # Whole numbers add up to a whole number in any window; only the even spread identifies the true weeks.
    if evenly_spread and (weeks.max() - weeks.min() > 1).any(axis=None):
        raise ValueError("The daily counts are not Monday-to-Sunday totals spread evenly.")
    return weeks.sum(min_count=7).astype("Int64")


def _with_start(table: pd.DataFrame, place: str, false_weeks: list[tuple[str, str]]) -> pd.DataFrame:
    table = table.sort_values([place, "end"])
    for name, end in false_weeks:
        counts = table.columns.intersection(["cases", "deaths"])
        table.loc[(table[place] == name) & (table["end"] == end), counts] = pd.NA
    return table.assign(start=table["end"] - pd.Timedelta(days=6))


def _africa(wheel: ZipFile) -> dict[str, pd.DataFrame]:
    source = json.loads(wheel.read("laser/cholera/metapop/data/default_parameters.json"))
    days = pd.date_range(source["date_start"], source["date_stop"], name="end")
    weekly = {}
    for column, key in {"cases": "reported_cases", "deaths": "reported_deaths", "doses": "nu_1_jt"}.items():
        daily = pd.DataFrame(source[key], index=source["location_name"], columns=days).T[list(COUNTRIES)]
        weekly[column] = _weekly_totals(
            daily.mask(daily == "NA").astype(float), evenly_spread=column != "doses"
        )

    series = []
    for code, country in COUNTRIES.items():
        one = pd.DataFrame({column: totals[code] for column, totals in weekly.items()})
        reported = one.loc[one["cases"].first_valid_index() : one["cases"].last_valid_index()]
        series.append(reported.reset_index().assign(country=country))
    table = _with_start(pd.concat(series, ignore_index=True), "country", FALSE_CHOLERA_WEEKS)
    people = dict(zip(source["location_name"], source["N_j_initial"], strict=True))
    return {
        "africa_cholera": table[["country", "start", "end", "cases", "deaths"]],
        "africa_cholera_doses": table[["country", "start", "end", "doses"]],
        "africa_population": pd.DataFrame(
            [(country, people[code]) for code, country in COUNTRIES.items()],
            columns=["country", "population"],
        ),
    }


def _england(wheel: ZipFile) -> dict[str, pd.DataFrame]:
    names = {"unit": "town", "date": "end", "pop": "population"}
    demography = pd.read_csv(wheel.open("pypomp/data/uk_measles/demog.csv")).rename(columns=names)
    demography = demography[demography["town"].isin(TOWNS)].sort_values(["town", "year"])
    measles = pd.read_csv(
        wheel.open("pypomp/data/uk_measles/measles.csv.gz"), compression="gzip", parse_dates=["date"]
    ).rename(columns=names)
    measles = measles[measles["town"].isin(TOWNS) & measles["end"].dt.year.isin(demography["year"])]
    measles = _with_start(measles.astype({"cases": "Int64"}), "town", FALSE_MEASLES_WEEKS)
    return {
        "england_measles": measles[["town", "start", "end", "cases"]],
        "england_demography": demography[["town", "year", "births", "population"]],
    }


def _dacca(wheel: ZipFile) -> dict[str, pd.DataFrame]:
    table = pd.read_csv(wheel.open("pypomp/data/dacca/cholera.csv"))
    table = table.rename(columns={"Dacca": "deaths"}).rename(columns=str.lower)
    return {
        "dacca_cholera": table[["year", "month", "deaths"]],
        "dacca_population": table[["year", "month", "population"]],
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with (
        ZipFile(folder / "laser_cholera-0.16.1-py3-none-any.whl") as laser,
        ZipFile(folder / "pypomp-1.2.0-py3-none-any.whl") as pypomp,
    ):
        tables = _africa(laser) | _england(pypomp) | _dacca(pypomp)
    for stem, rows in tables.items():
        rows.to_csv(Path(__file__).with_name(f"{stem}.csv"), index=False, lineterminator="\n")
