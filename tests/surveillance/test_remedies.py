"""The options that a message offers are taken from its text and followed, and must give the right series."""

import datetime as dt
import re
import shlex
from pathlib import Path

import pytest

from epifit.errors import InputError

CASES = Path(__file__).parent / "cases"
_VALUE = r"""'[^']*'|"[^"]*"|\d[\d-]*|day|week|month|start|end|iso|mmwr|zero|sum|last|missing|redistribute"""
_OPTION = rf"--[a-z][a-z-]*(?: (?:{_VALUE})(?!\w))?"
# Options that stand next to each other, or are joined by "with", are one remedy.
_REMEDY = re.compile(rf"{_OPTION}(?:(?: with)? {_OPTION})*")


def daily(*counts, header="cases", first=dt.date(2024, 1, 1)):
    return " / ".join([f"date,{header}", *(f"{first + dt.timedelta(i)},{n}" for i, n in enumerate(counts))])


def weekly(header, *rows):
    """The same labels in each of two weeks. Each row is its labels and its two counts."""
    return " / ".join(
        [f"week,{header}", *(f"2024-W0{i + 1},{row[0]},{row[i + 1]}" for i in (0, 1) for row in rows)]
    )


TWO_WEEKS = "2024-01-01 2024-01-14 "
PADDED = [n for total in (70, 90, 80, 60) for n in (total, 0, 0, 0, 0, 0, 0)]
MIXED = daily(1, 2, 1, 3, 2, 4) + " / 2024-01-15,20 / 2024-01-22,25 / 2024-01-29,19 / 2024-02-05,7"
WEEKLY_THEN_DAILY = (
    daily(1, 2, 1, 3, 2, 4) + " / 2023-11-27,20 / 2023-12-04,25 / 2023-12-11,19 / 2023-12-18,7"
)
UNEVEN = "date,n / 2024-01-01,9 / 2024-01-04,30 / 2024-01-09,32"
AMBIGUOUS = "date,n / 01/02/2020,5 / 01/03/2020,2 / 01/04/2020,7"

# The table, the options given, the start of the remedy to follow, and the series that it must lead to.
# Where the message leaves a name to the user, it follows "=", and must be among those that the message lists.
REMEDIES = [
    ("totals_two_margins.csv", "", "--where", "2023-01-30 2023-02-26 50,90,140,80"),
    ("rates_among_indicators.csv", "", "--where", "2023-01-30 2023-02-26 5,9,14,8"),
    ("years_and_weeks.csv", "", "--where", "2021-12-26 2022-01-15 7,9,5"),
    ("subtotal_indented.csv", "", "--where", "2023-01-30 2023-02-26 3,5,8,5"),
    ("unreadable_dates.csv", "--linelist", "--skip", "2023-03-14 2023-03-17 10,10,10,10"),
    ("year_among_serials.csv", "--linelist", "--skip", "2023-03-14 2023-03-17 1,1,0,1"),
    ("age_columns.csv", "", "--count=cases_5plus", "2023-01-30 2023-02-26 3,7,12,6"),
    (weekly("kind,n", ("Deaths", 1, 0), ("Cases", 9, 4)), "", "--where", TWO_WEEKS + "9,4"),
    (weekly("tipo,n", ("Casos acumulados", 20, 24), ("Casos", 9, 4)), "", "--where", TWO_WEEKS + "9,4"),
    (weekly("cumulative,n", ("1", 20, 24), ("0", 9, 4)), "", "--where", TWO_WEEKS + "9,4"),
    (
        weekly("type,n", ("new", 9, 4), ("cumulative", 20, 24)),
        "--cumulative",
        "--where",
        "2024-01-08 2024-01-14 4",
    ),
    (weekly("mesure,n", ("Taux", 2, 1.5), ("Décès", 1, 0), ("Cas", 9, 4)), "", "--where", TWO_WEEKS + "9,4"),
    (weekly("sex,n", ("f", 5, 1), ("m", 4, 3), ("all", 9, 4)), "", "--where", TWO_WEEKS + "9,4"),
    (weekly("as_of,n", ("2024-01-20", 8, 2), ("2024-02-03", 9, 4)), "", "--where", TWO_WEEKS + "9,4"),
    (weekly("area,n", ("Grand'Anse", 9, 4), ("Sud", 1, 2)), "", "--where", TWO_WEEKS + "9,4"),
    (weekly("area,n", ("Nord", 8, 2), ("Sud", 1, 2)), "", "--duplicates", TWO_WEEKS + "9,4"),
    (weekly("fips,n", ("06", 9, 4), ("36", 1, 2)), "", "--where", TWO_WEEKS + "9,4"),
    (
        weekly("area,kind,n", ("A,deaths", 1, 0), ("A,cases", 9, 4), ("B,deaths", 0, 0), ("B,cases", 3, 3)),
        "",
        "--where",
        TWO_WEEKS + "9,4",
    ),
    (
        "State,Country,Lat,2024-W01,2024-W02 / Isle,UK,32.3,1,0 / ,UK,55.4,9,4",
        "",
        "--where",
        TWO_WEEKS + "9,4",
    ),
    ("week,n / 2024-W01,7 / 2024-W02,4 / 2024-W01,9", "", "--duplicates last", TWO_WEEKS + "9,4"),
    ("week,n / 2024-W01,7 / 2024-W02,4 / 2024-W01,2", "", "--duplicates sum", TWO_WEEKS + "9,4"),
    ("week,n / 2024-W01,9 / 2024-W02,4 / 2024-W01,9", "", "--duplicates", TWO_WEEKS + "9,4"),
    (
        "date,weight / 2024-01-01,61 / 2024-01-01,70 / 2024-01-02,55",
        "",
        "--linelist",
        "2024-01-01 2024-01-02 2,1",
    ),
    (
        "date,sex,weight / " + " / ".join(f"2024-01-0{1 + i // 8},{'fm'[i % 2]},{50 + i}" for i in range(14)),
        "",
        "--linelist",
        "2024-01-01 2024-01-02 8,6",
    ),
    ("onset,sex / 2024-01-01,f / 2024-01-01,m / 2024-01-02,f", "", "--linelist", "2024-01-01 2024-01-02 2,1"),
    (weekly("area,n", ("a", 5, 1), ("Total", 9, 4)), "--duplicates sum", "--where", TWO_WEEKS + "9,4"),
    (
        weekly("area,n", ("a", 9, 3), ("b", 8, 4), ("Total", 9, 4)),
        "--duplicates sum",
        "--where",
        TWO_WEEKS + "9,4",
    ),
    (
        weekly("area,n", ("a", 30, 9), ("b", 20, 1), ("UK", 51, 10)),
        "--duplicates sum",
        "--where",
        TWO_WEEKS + "51,10",
    ),
    (
        weekly("area,n", ("US", 90, 40), ("US-CA", 20, 9), ("US-NY", 5, 7)),
        "--duplicates sum",
        "--where",
        TWO_WEEKS + "90,40",
    ),
    (weekly("district,n", ("a", 9, 4), ("b", 1, 1)), "--duplicates last", "--where", TWO_WEEKS + "9,4"),
    ("week,a,b,all / 2024-W01,20,3,23 / 2024-W02,7,2,9", "--count a,b,all", "--count '", TWO_WEEKS + "23,9"),
    ("week,a,Total / 2024-W01,2,9 / 2024-W02,1,4", "--count a,Total", "--count '", TWO_WEEKS + "9,4"),
    ("week,a,b / 2024-W01,9, / 2024-W02,1,3", "--count a,b", "--blank", TWO_WEEKS + "9,4"),
    (daily(3, *[""] * 8, 1), "", "--blank", "2024-01-01 2024-01-10 3,0,0,0,0,0,0,0,0,1"),
    (daily(1, 4, 4, 9, 20), "", "--cumulative", "2024-01-02 2024-01-05 3,0,5,11"),
    (daily(0, 10, 40, 36, 43, 50, 70), "", "--cumulative", "2024-01-02 2024-01-07 9,27,0,7,7,20"),
    (daily(0, 10, 40, 36, 43), "--cumulative", "--negative red", "2024-01-02 2024-01-05 9,27,0,7"),
    (daily(10, -1, 7), "", "--negative missing", "2024-01-01 2024-01-03 10,,7"),
    (daily(10, 30, -4), "", "--negative red", "2024-01-01 2024-01-03 9,27,0"),
    (
        "week,ytd / 2019W51,90 / 2019W52,99 / 2020W1,3 / 2020W2,8",
        "",
        "--cumulative",
        "2019-12-23 2020-01-12 9,,5",
    ),
    (daily(*PADDED), "", "--period week", "2024-01-01 2024-01-28 70,90,80,60"),
    (
        daily(*PADDED[:-6], first=dt.date(2024, 1, 6)),
        "",
        "--period week",
        "2023-12-31 2024-01-27 70,90,80,60",
    ),
    (daily(0, 0, *PADDED[:-6]), "", "--period week", "2023-12-28 2024-01-24 70,90,80,60"),
    (daily(*[n or "" for n in PADDED]), "", "--period week", "2024-01-01 2024-01-28 70,90,80,60"),
    (daily(9, 4, header="weekly cases"), "", "--period day", "2024-01-01 2024-01-02 9,4"),
    (MIXED, "", "--to", "2024-01-01 2024-01-06 1,2,1,3,2,4"),
    (MIXED, "", "--from", "2024-01-15 2024-02-11 20,25,19,7"),
    (WEEKLY_THEN_DAILY, "", "--to", "2023-11-27 2023-12-24 20,25,19,7"),
    (WEEKLY_THEN_DAILY, "", "--from", "2024-01-01 2024-01-06 1,2,1,3,2,4"),
    (UNEVEN, "", "--cumulative", "2024-01-02 2024-01-09 21,2"),
    (UNEVEN, "", "--period day", "2024-01-01 2024-01-09 9,,,30,,,,,32"),
    ("date,n / 2024-01-01,9", "", "--period week", "2024-01-01 2024-01-07 9"),
    ("date,n / 2024-01-01,9", "", "--period month", "2024-01-01 2024-01-31 9"),
    ("date,n / 2024-01-01,9 / 2024-01-15,4", "", "--period week", "2024-01-01 2024-01-21 9,,4"),
    ("date,n / 2024-01-07,9 / 2024-01-14,4", "", "--date-marks end", TWO_WEEKS + "9,4"),
    (
        daily(4, 2, 3, 0, 0, 0, 1, *[0, 0, 0, 0, 0, 0, 20] * 4),
        "",
        "--period week",
        "2024-01-01 2024-02-04 10,20,20,20,20",
    ),
    ("t,n / 2024.01,9 / 2024.02,4 / 2024.03,5", "", "--period week", "2024-01-01 2024-01-21 9,4,5"),
    ("t,n / 2024.01,9 / 2024.02,4 / 2024.03,5", "", "--period month", "2024-01-01 2024-03-31 9,4,5"),
    ("day,n / 1,9 / 2,4", "--period month", "--period day", "1 2 9,4"),
    ("id,day / a,1 / b,2 / c,2", "--linelist --period month", "--period day", "1 2 1,2"),
    (daily(10, -99, 4), "--negative redistribute", "--negative", "2024-01-01 2024-01-03 10,,4"),
    (
        "week,ytd / 2019W51,90 / 2019W52,99 / 2020W1,3 / 2020W2,8",
        "--cumulative",
        "--negative",
        "2019-12-23 2020-01-12 9,,5",
    ),
    ("date,n / 01-03-20,9 / 01-03-21,4 / 01-03-22,5", "", "--day-first", "2020-03-01 2023-02-28 9,4,5"),
    (
        "week,area,n / 2014-W53,A,4 / 2015-W53,C,1 / 2015-W01,B,9 / 2015-W02,B,4",
        "--where area=B",
        "--week-system mmwr",
        "2015-01-04 2015-01-17 9,4",
    ),
    (
        "date,area,n / 2024-01-01,A,1 / 2024-01-02,A,1 / 2024-01-03,A,1 / 2024-01-01,B,9 / 2024-01-03,B,4",
        "--where area=B",
        "--period day",
        "2024-01-01 2024-01-03 9,,4",
    ),
    (
        "week,cases,deaths / 2024-W01,9,1 / 2024-W02,4,0",
        "--count cases,deaths",
        "--count=cases",
        TWO_WEEKS + "9,4",
    ),
    ("t,n / 1,9 / 2,4 / 3,5", "", "--period week", "1 21 9,4,5"),
    ("t,n / 1,9 / 2,4 / 3,5", "", "--period day", "1 3 9,4,5"),
    ("n / 9 / 4", "", "--period day", "1 2 9,4"),
    ("period,n / 202401,9 / 202402,4", "", "--period week", TWO_WEEKS + "9,4"),
    ("period,n / 202401,9 / 202402,4", "", "--period month", "2024-01-01 2024-02-29 9,4"),
    ("year,period,n / 2024,1,9 / 2024,2,4", "--time year,period", "--period week", TWO_WEEKS + "9,4"),
    (AMBIGUOUS, "", "--day-first", "2020-02-01 2020-04-30 5,2,7"),
    (AMBIGUOUS, "", "--month-first", "2020-01-02 2020-01-04 5,2,7"),
    ("week,n / 2014-W53,9 / 2015-W01,4", "--week-system iso", "--week-system", "2014-12-28 2015-01-10 9,4"),
    ("year,month,week,n / 2024,1,1,9 / 2024,1,2,4", "--time year,month,week", "--time", TWO_WEEKS + "9,4"),
    ("Outbreak 2024 / week,n / 1,9 / 2,4", "", "--year", TWO_WEEKS + "9,4"),
    ("Year 2024 / week,n / 52,9 / 1,4", "", "--year 2023", "2023-12-25 2024-01-07 9,4"),
    ("week,n / 51,3 / 52,9 / 1,4", "", "--year=2023", "2023-12-18 2024-01-07 3,9,4"),
    ("month,n / Jan,9 / Feb,4", "", "--year=2024", "2024-01-01 2024-02-29 9,4"),
    ("date,n / 1 Jan,9 / 8 Jan,4", "", "--year=2024", TWO_WEEKS + "9,4"),
    ("date,n / Mar 10,9 / Mar 11,4 / Mar 12,1", "", "--year=2024", "2024-03-10 2024-03-12 9,4,1"),
    ("seen,sent,n / 2024-01-01,2024-01-09,9 / 2024-01-08,2024-01-17,4", "", "--time=seen", TWO_WEEKS + "9,4"),
    ("onset,cases / 2024-01-01,9 / 2024-01-02,4", "--linelist", "--count=cases", "2024-01-01 2024-01-02 9,4"),
    (daily(*"abcdefghi", header="id"), "--linelist --period week", "--to", "2024-01-01 2024-01-07 7"),
]


@pytest.fixture
def run_data(command):
    """The refusal or the warnings that a command gives, and the series if it prints one."""

    def run(*arguments):
        try:
            result = command(*arguments)
        except InputError as error:
            return str(error), None
        rows = [line.split(",") for line in result.stdout.splitlines()[1:]]
        warnings = "\n".join(line for line in result.stderr.splitlines() if line.startswith("Warning"))
        return warnings, f"{rows[0][0]} {rows[-1][1]} {','.join(row[2] for row in rows)}"

    return run


@pytest.mark.parametrize(("table", "given", "remedy", "expected"), REMEDIES)
def test_following_a_remedy_gives_the_right_series(run_data, save, table, given, remedy, expected):
    arguments = [CASES / table if table.endswith(".csv") else save(table), *given.split()]
    message, _ = run_data(*arguments)
    start, _, chosen = remedy.partition("=")
    offered = [found for found in _REMEDY.findall(message) if found.startswith(start)]
    assert offered, message
    options = shlex.split(offered[0].replace(" with --", " --"))
    if chosen:
        assert start == "--year" or repr(chosen) in message
        options.append(chosen)
    # A remedy replaces what was given for the same option.
    if options[0] in arguments:
        del arguments[arguments.index(options[0]) : arguments.index(options[0]) + 2]
    again, series = run_data(*arguments, *options)
    assert series == expected, again
    assert offered[0] not in again


@pytest.mark.parametrize(
    ("table", "given"),
    [
        ("week,n / 2024-W01,9 / 2024-W02,4", ["--year", "2020"]),
        ("week,n / 2024-W01,9 / 2024-W02,4", ["--sheet", "1"]),
        ("week,n / 2024-W01,9 / 2024-W02,4", ["--period", "day"]),
        ("week,n / 2024-W01,9 / 2024-W02,4", ["--skip-unreadable"]),
        ("area,2024-W01,2024-W02 / A,9,4", ["--count", "cases"]),
    ],
)
def test_leaving_out_an_option_as_told_gives_the_series(run_data, save, table, given):
    assert re.search(r"Leave out (--[a-z-]+)", run_data(save(table), *given)[0])[1] == given[0]
    assert run_data(save(table)) == ("", TWO_WEEKS + "9,4")


@pytest.mark.parametrize(
    ("table", "option"),
    [
        (weekly("kind,n", ("Deaths", 1, 0), ("Cases", 9, 4)), "--duplicates"),
        (weekly("area,n", ("Nord", 8, 2), ("Sud", 1, 2)), "--duplicates last"),
        ("start,end,n / 2024-01-01,2024-01-31,40 / 2024-01-01,2024-01-07,9", "--duplicates sum"),
        ("week,n / 2024-W01,9 / 2024-W02,4 / 2024-W01,9", "--duplicates sum"),
        ("week,cases / 2024-W01,7 / 2024-W02,4 / 2024-W01,9", "--linelist"),
    ],
)
def test_an_option_that_would_give_a_wrong_series_is_not_offered(run_data, save, table, option):
    message, series = run_data(save(table))
    assert series is None
    assert option not in message
