"""Ways of writing time, against periods taken from a calendar."""

import datetime as dt

import numpy as np
import pytest


def table(header, times):
    return " / ".join(
        [f"{header};cases", *(f"{time};{n}" for time, n in zip(times.split("|"), (5, 2, 7), strict=False))]
    )


@pytest.mark.parametrize(
    "times",
    [
        "2020-02-28|2020-02-29|2020-03-01",
        "2020/2/28|2020/2/29|2020/3/1",
        "28/02/2020|29/02/2020|01/03/2020",
        "2/28/20|2/29/20|3/1/20",
        "Fr, 28.02.2020|Sa, 29.02.2020|So, 01.03.2020",
        "28-Feb-20|29-Feb-20|1-Mar-20",
        "Friday, February 28th, 2020|Saturday, February 29th, 2020|Sunday, March 1st, 2020",
        "28 février 2020|29 févr. 2020|1er mars 2020",
        "28 de febrero de 2020|29 de febrero de 2020|1 de marzo de 2020",
        "28FEB2020:00:00:00|29FEB2020:00:00:00|01MAR2020:00:00:00",
        "2020-02-28T18:00:00+01:00|2020-02-29 6:30 PM|2020-03-01T00:00:00.000Z",
        "2020年2月28日|2020年2月29日|2020年3月1日",
        "2020-W09-5|2020-W09-6|2020-W09-7",
        "20200228|20200229|20200301",
        "28022020|29022020|1032020",
        "43889|43890|43891",
        "1582848000|1582934400|1583020800",
    ],
)
def test_days(read, brief, times):
    assert brief(read(table("date", times))) == "2020-02-28 2020-03-01 5,2,7"


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("week", "2020-W52|2020-W53|2021-W01"),
        ("period", "2020W52|2020W53|2021W1"),
        ("Meldewoche", "2020-KW52|2020-KW53|2021-KW01"),
        ("period", "202052|202053|202101"),
        ("year_week", "2020-52|2020-53|2021-01"),
        ("semaine", "2020-S52|2020-S53|2021-S01"),
        ("week", "Week 52 2020|Week 53 2020|Week 1 2021"),
        ("week", "Epi week 52 (2020)|Epi week 53 (2020)|Epi week 1 (2021)"),
        ("yearweek", "202052|202053|20211"),
        ("year;week", "2020;52|2020;53|2021;1"),
        ("week;year", "W52;2020|W53;2020|W1;2021"),
        ("year;week", "2020;52|;53|2021;1"),
        ("season;week", "2020/21;52|2020/21;53|2020/21;1"),
        ("date", "21/12/2020|28/12/2020|04/01/2021"),
        ("week ending", "2020-12-27|2021-01-03|2021-01-10"),
        ("week", "w/e 27 Dec 2020|w/e 3 Jan 2021|w/e 10 Jan 2021"),
        ("start;end", "2020-12-21;2020-12-27|2020-12-28;2021-01-03|2021-01-04;2021-01-10"),
        ("from;to", "2020-12-21;2020-12-28|2020-12-28;2021-01-04|2021-01-04;2021-01-11"),
        ("week", "21-27 Dec 2020|28 Dec - 3 Jan 2021|Jan 4-10, 2021"),
        ("week", "2020-12-21-2020-12-27|28/12/2020-03/01/2021|Week 1 2021-01-04 - 2021-01-10"),
        ("year_week;dateRep", "2020-52;28/12/2020|2020-53;04/01/2021|2021-01;11/01/2021"),
        ("year;week;date", "2020;52;2020-12-25|2020;53;2021-01-01|2021;1;2021-01-08"),
        ("iso_week;date", "52;2020-12-27|53;2021-01-03|1;2021-01-10"),
    ],
)
def test_weeks_over_a_year_with_53(read, printed, header, times):
    expected = "2020-12-21..2020-12-27=5 2020-12-28..2021-01-03=2 2021-01-04..2021-01-10=7"
    assert printed(read(table(header, times))) == expected


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("month", "2019-12|2020-01|2020-02"),
        ("period", "201912|202001|202002"),
        ("Monat", "12.2019|01.2020|02.2020"),
        ("month", "Dec-19|Jan-20|Feb-20"),
        ("period", "2019M12|2020M01|2020M02"),
        ("year;month", "2019;12|2020;1|2020;2"),
        ("Ano;Mês", "2019;Dez|2020;Jan|2020;Fev"),
        ("date", "2019-12-31|2020-01-31|2020-02-29"),
        ("date", "2019-12-15|2020-01-15|2020-02-15"),
        ("date", "01/12/2019|01/01/2020|01/02/2020"),
        ("time", "2019.917|2020|2020.083"),
        ("time", "2019,96|2020,04|2020,12"),
    ],
)
def test_months_have_their_true_lengths(read, printed, header, times):
    expected = "2019-12-01..2019-12-31=5 2020-01-01..2020-01-31=2 2020-02-01..2020-02-29=7"
    assert printed(read(table(header, times))) == expected


@pytest.mark.parametrize(
    ("header", "times", "options", "span"),
    [
        ("date", "1854-08-31|1854-09-01|1854-09-02", {}, "1854-08-31 1854-09-02"),
        ("date", "1665-08-15|1665-08-22|1665-08-29", {"date_marks": "end"}, "1665-08-09 1665-08-29"),
        ("date", "31/12/99|01/01/00|02/01/00", {}, "1999-12-31 2000-01-02"),
        ("year;month;day", "2020;2;28|2020;2;29|2020;3;1", {}, "2020-02-28 2020-03-01"),
        ("Year;Month;Date", "2020;2;28|2020;2;29|2020;3;1", {}, "2020-02-28 2020-03-01"),
        ("DD;MM;YY", "17;1;48|24;1;48|31;1;48", {}, "1948-01-11 1948-01-31"),
        ("anio;semanas_epidemiologicas", "2024;2|2024;3|2024;4", {}, "2024-01-07 2024-01-27"),
        (
            "report;publication",
            "2023-01-01;2020-02-28|2023-01-01;2020-02-29|2023-01-01;2020-03-01",
            {},
            "2020-02-28 2020-03-01",
        ),
        ("year", "2019|2020|2021", {}, "2019-01-01 2021-12-31"),
        ("quarter", "2019-Q4|2020-Q1|2020-Q2", {}, "2019-10-01 2020-06-30"),
        ("time", "1950|1950.0192|1950.0383", {}, "1950-01-01 1950-01-21"),
        ("day", "1|2|3", {}, "1 3"),
        ("day", "0|7|14", {}, "0 20"),
        ("week", "1|2|3", {}, "1 21"),
        ("t", "1|2|3", {"period": "week"}, "1 21"),
        ("start_week;end_week", "1;2|3;4|5;6", {}, "1 42"),
        ("period", "202003|202004|202005", {"period": "month"}, "2020-03-01 2020-05-31"),
        ("period", "202003|202004|202005", {"period": "week"}, "2020-01-13 2020-02-02"),
        ("year;week", "2020;52|2020;53|2021;1", {"week_system": "mmwr"}, "2020-12-20 2021-01-09"),
        ("MMWR year;MMWR week", "2020;52|2020;53|2021;1", {}, "2020-12-20 2021-01-09"),
        ("year;week", "2014;52|2014;53|2015;1", {}, "2014-12-21 2015-01-10"),
        ("SE", "202402|202403|202404", {}, "2024-01-07 2024-01-27"),
        ("pe", "2023SunW1|2023SunW2|2023SunW3", {}, "2023-01-01 2023-01-21"),
        ("week_start", "1990-12-17|1990-12-24|1991-01-01", {"period": "week"}, "1990-12-17 1991-01-07"),
        ("date", "01/02/2020|01/03/2020|01/04/2020", {"day_first": True}, "2020-02-01 2020-04-30"),
        ("date", "01/02/2020|01/03/2020|01/04/2020", {"day_first": False}, "2020-01-02 2020-01-04"),
        ("month", "01/02/2020|01/03/2020|01/04/2020", {}, "2020-02-01 2020-04-30"),
        ("date", "29/01/2020|05/02/2020|12/02/2020", {}, "2020-01-29 2020-02-18"),
        ("year;updated", "2015;2016-08-11|2016;2017-09-10|2017;2018-09-10", {}, "2015-01-01 2017-12-31"),
    ],
)
def test_other_calendars(read, brief, header, times, options, span):
    assert brief(read(table(header, times), **options)) == f"{span} 5,2,7"


@pytest.mark.parametrize(("system", "first"), [("iso", "2020-12-28"), ("mmwr", "2020-12-27")])
def test_2_january_2021_is_in_week_53_of_2020(read, system, first):
    case = read("onset / 2021-01-02", linelist=True, period="week", week_system=system)
    week = read("year,week,cases / 2020,53,1", week_system=system)
    assert case.origin == week.origin == dt.date.fromisoformat(first)


def test_iso_weeks_agree_with_the_standard_library(read):
    mondays = [dt.date(1995, 1, 2) + dt.timedelta(weeks=i) for i in range(1600)]
    cases = read(" / ".join(["week,cases", *(f"{day:%G-W%V},{i % 9}" for i, day in enumerate(mondays))]))
    assert cases.to_frame()["start"].tolist() == mondays


def test_day_numbers_never_turn_into_spreadsheet_dates(read):
    cases = read(" / ".join(["day,cases", *(f"{day},{day % 5}" for day in range(1, 30_000, 7))]))
    assert cases.origin is None
    np.testing.assert_array_equal(cases.start, np.arange(0, 29_999, 7))


def test_a_bulletin_delayed_by_a_holiday_keeps_its_week(read, brief):
    cases = read("date,n / 17/12/2007,8 / 24/12/2007,7 / 01/01/2008,6 / 07/01/2008,3 / 14/01/2008,2")
    assert brief(cases) == "2007-12-17 2008-01-20 8,7,6,3,2"
    assert "not on the usual weekday" in cases.warnings[0]


def test_an_empty_week_53_on_a_form_is_ignored(read, brief):
    assert brief(read("year,week,cases / 2018,52,4 / 2018,53, / 2019,1,2")) == "2018-12-24 2019-01-06 4,2"


@pytest.mark.parametrize(
    ("header", "times", "message"),
    [
        ("date", "01/02/2020|01/03/2020|01/04/2020", "--day-first or --month-first"),
        ("from;to", "06/01/2020;12/01/2020|03/02/2020;09/02/2020", "--day-first or --month-first"),
        ("date", "13/01/2020|01/14/2020|15/01/2020", "row 2: '13/01/2020' has the day first"),
        ("date", "2020-11-01|2020-12-01|13/01/2020", "swapped its day and month"),
        ("date", "2021-02-27|2021-02-28|2021-02-29", "row 4: there is no date"),
        ("date", "2020-01-06|2020-01-13|20 Janury 2020", "row 4: cannot read"),
        ("date", "2020-01-06||2020-01-20", "row 3: the time is empty"),
        ("date", "#REF!|2020-01-13|2020-01-20", "row 2: cannot read '#REF!'"),
        ("date", "20-03-01|20-03-02|20-03-03", "two-digit year"),
        ("date", "200330|200331|200401", "two-digit year"),
        ("date", "Mar 10|Mar 11|Mar 12", "no year"),
        ("date", "2020-03-01|2020-03-04|2020-03-09", "unevenly spaced"),
        ("date", "2020-03-01", "Give --period"),
        ("period", "202003|202004|202005", "--period week or --period month"),
        ("year;week", "2018;52|2018;53|2019;1", "row 3: 2018 has no week 53"),
        ("week", "51|52|1", "over New Year"),
        ("month", "1|2|3", "no calendar year"),
        ("year", "2008-09|2009-10|2010-11", "is a season"),
        ("season;week", "2019/20;30|2019/20;31|2019/20;32", "in which week the seasons"),
        ("start;end", "2020-01-08;2020-01-01", "before it starts"),
        ("admitted;reported", "2020-01-01;2020-01-03|2020-01-02;2020-01-04", "Choose one with --time"),
    ],
)
def test_ambiguous_times_are_refused(refusal, header, times, message):
    assert message in refusal(table(header, times))


def test_a_year_that_names_a_season_is_refused(refusal, read):
    text = "year,week,cases / 2019,51,3 / 2019,52,4 / 2019,1,5 / 2019,2,6"
    assert "row 4: week 1 follows week 52" in refusal(text)
    assert read(text.replace("2019", "2019/20")).end[-1] == 28


@pytest.mark.parametrize(
    ("header", "times", "warning"),
    [
        ("date", "18262|18263|18264", "as R does, it is 2020-01-03"),
        ("date", "2020-03-01T23:00:00Z|2020-03-02T23:00:00Z", "a day early"),
        ("t", "1|2|3", "has no unit"),
        ("date", "2020-03-01|2020-03-15|2020-03-29", "14 days apart"),
    ],
)
def test_uncertain_times_get_a_warning(read, header, times, warning):
    assert warning in read(table(header, times)).warnings[0]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024,,5", "row 3: the time is empty in column 'week'"),
        ("about 2024,2,5", "row 3: cannot read 'about 2024' as a time in column 'year'"),
    ],
)
def test_the_faulty_one_of_several_time_columns_is_named(refusal, row, cause):
    assert cause in refusal(f"year,week,cases / 2024,1,3 / {row} / 2024,3,4")
