"""Years outside the table, weeks that start or end on a date, and the calendar of the whole file."""

import datetime as dt

import pytest

from epifit.surveillance import places, read_survey
from epifit.surveillance.context import SERIOUS

ISO, MMWR = "2023-01-30 2023-02-19 9,14,8", "2023-01-29 2023-02-18 9,14,8"
MONTHS = "2023-01-01 2023-03-31 9,14,8"


def column(header, times):
    rows = (f"{time},{count}" for time, count in zip(times.split("|"), (9, 14, 8), strict=True))
    return " / ".join([f"{header},cases", *rows])


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("week", "5|6|7", ISO),
        ("Woche", "KW 5|KW 6|KW 7", ISO),
        ("semaine", "S05|S06|S07", ISO),
        ("SE", "5|6|7", MMWR),
        ("semana", "SE05|SE06|SE07", MMWR),
        ("month", "1|2|3", MONTHS),
        ("Mês", "Janeiro|Fevereiro|Março", MONTHS),
        ("period", "Q1|Q2|Q3", "2023-01-01 2023-09-30 9,14,8"),
        ("period", "Jan-Feb|Mar-Apr|May-Jun", "2023-01-01 2023-06-30 9,14,8"),
        ("date", "30 Jan|6 Feb|13 Feb", ISO),
        ("date", "Jan 30|Feb 6|Feb 13", ISO),
        ("date", "Mar 10|Mar 11|Mar 12", "2023-03-10 2023-03-12 9,14,8"),
        ("date", "30/01|06/02|13/02", ISO),
    ],
)
def test_the_year_comes_from_the_option_or_the_title(read_saved, brief, header, times, expected):
    text = column(header, times)
    for cases in (read_saved(text, year=2023), read_saved(f"Cholera 2023 / Printed 2024-02-01 / {text}")):
        assert (brief(cases), cases.warnings) == (expected, ())
    assert brief(read_saved(f"Cholera 2019 / {text}", year=2023)) == expected


@pytest.mark.parametrize(
    ("times", "expected"), [("W5,W6,W7", ISO), ("Jan,Feb,Mar", MONTHS), ("30 Jan,6 Feb,13 Feb", ISO)]
)
def test_times_as_columns_take_the_year_too(read_saved, brief, times, expected):
    text, where = f"district,{times} / A,9,14,8 / B,1,0,2", {"district": "A"}
    assert brief(read_saved(text, year=2023, where=where)) == expected
    assert brief(read_saved(f"Año: 2023 / {text}", where=where)) == expected


def test_a_year_in_the_header_of_the_counts_comes_before_the_title(read, brief):
    text = "Report of 2024 / week,Cases 2022,Cases 2023 / 5,1,9 / 6,0,14 / 7,2,8"
    assert brief(read(text, count="Cases 2023")) == ISO


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        ("week", "51|52|1", "2022-12-19 2023-01-08 9,14,8"),
        ("week", "1|52|51", "2022-12-19 2023-01-08 8,14,9"),
        ("month", "Nov|Dec|Jan", "2022-11-01 2023-01-31 9,14,8"),
        ("date", "30 Dec|31 Dec|1 Jan", "2022-12-30 2023-01-01 9,14,8"),
    ],
)
def test_times_may_run_over_new_year(read, refusal, brief, header, times, expected):
    text = column(header, times)
    assert brief(read(text, year=2022)) == brief(read(f"Season 2022/23 / {text}")) == expected
    assert "--year 2023 or --year 2022" in refusal(f"Year 2023 / {text}")


@pytest.mark.parametrize("title", ["Cholera outbreak, 2023", "Cholera, 2019 to 2023"])
def test_weeks_that_may_count_from_an_outbreak_stay_undated_with_a_warning(read, brief, title):
    cases = read(f'"{title}" / {column("week", "1|2|3")}')
    assert brief(cases) == "1 21 9,14,8"
    assert "--year" in cases.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        f"Issued 5 March 2024 / {column('week', '5|6|7')}",
        f"Cholera 2023 / {column('study week', '5|6|7')}",
        f"Cholera 2023 / {column('week', '0|1|2')}",
        f"Cholera 2023 / {column('day', '5|6|7')}",
    ],
)
def test_other_years_do_not_date_a_series(read, text):
    assert read(text).origin is None


def test_a_range_over_new_year_starts_in_the_year_given(read, brief):
    text = column("period", "26 Dec - 1 Jan|2-8 Jan|9-15 Jan")
    assert brief(read(text, year=2022)) == "2022-12-26 2023-01-15 9,14,8"


@pytest.mark.parametrize(
    "title", ["Weekly report 2023", "Year: 2023", "From 2 January 2023 to 22 January 2023 by epi week"]
)
def test_weeks_from_1_are_dated_under_a_title_that_speaks_of_the_calendar(read, brief, title):
    assert brief(read(f"{title} / {column('week', '1|2|3')}")) == "2023-01-02 2023-01-22 9,14,8"


def test_a_year_is_refused_where_it_cannot_apply(read, refusal, brief):
    for times in ("2023-W05|2023-W06|2023-W07", "Jan-23|Feb-23|Mar-23"):
        assert "Leave out --year" in refusal(column("time", times), year=2021)
    assert brief(read(f"Report 2024 / {column('month', 'Jan-23|Feb-23|Mar-23')}")) == MONTHS
    assert "may run over New Year" in refusal(column("week", "1|2|52"), year=2023)
    assert "--year cannot be 23" in refusal(column("week", "5|6|7"), year=23)


def test_places_of_a_table_without_years(save):
    assert places(save("area,date,n / A,5 Mar,1 / B,5 Mar,2"), column="area", year=2023) == ["A", "B"]


@pytest.mark.parametrize(
    "text",
    [
        "year,week,area,cases / 2014,53,A,4 / 2015,1,B,9 / 2015,2,B,14 / 2015,3,B,8",
        "SemEpi,area,cases / 201501,B,9 / 201502,B,14 / 201503,B,8 / 201453,A,4",
        "season,week,area,cases / 2014/15,53,A,4 / 2014/15,1,B,9 / 2014/15,2,B,14 / 2014/15,3,B,8",
        "area,2014-W53,2015-W01,2015-W02,2015-W03 / A,4,1,1,1 / B,,9,14,8",
        "area,year,W1,W2,W3,W53 / A,2014,1,1,1,4 / B,2015,9,14,8,",
        "area,week,2014,2015 / A,53,4, / B,1,,9 / B,2,,14 / B,3,,8",
    ],
)
def test_week_53_of_another_place_decides_the_week_system(read_saved, brief, text):
    cases = read_saved(text, where={"area": "B"}, start="2015-01-01", end="2015-02-01")
    assert (brief(cases), cases.warnings) == ("2015-01-04 2015-01-24 9,14,8", ())


def test_an_empty_week_53_decides_nothing_and_two_systems_get_a_warning(read):
    text, where = "week,area,cases / 2014-W53,A,0 / 2015-W01,B,9 / 2015-W02,B,4", {"area": "B"}
    assert read(text, where=where).origin == dt.date(2014, 12, 29)
    assert "no single system" in read(text.replace("A,0", "A,4 / 2015-W53,C,1"), where=where).warnings[0]


@pytest.mark.parametrize(
    ("others", "own", "expected"),
    [
        ("2023-01-02|2023-01-09|2023-01-16|2023-01-23", "2023-01-09", "2023-01-09 2023-01-15 5"),
        (
            "2023-01-02|2023-01-09|2023-01-16|2023-01-23",
            "2023-01-09|2023-01-23",
            "2023-01-09 2023-01-29 5,,5",
        ),
        (
            "2023-01-01|2023-02-01|2023-03-01|2023-04-01",
            "2023-01-01|2023-04-01",
            "2023-01-01 2023-04-30 5,,,5",
        ),
        ("202311|202312|202401", "202311|202312", "2023-11-01 2023-12-31 5,5"),
        ("13/02/2023 - 19/02/2023", "06/02/2023 - 12/02/2023", "2023-02-06 2023-02-12 5"),
    ],
)
def test_other_places_show_what_a_short_series_cannot(read, brief, others, own, expected):
    rows = [f"{time},{area},5" for area, times in (("A", others), ("B", own)) for time in times.split("|")]
    cases = read(" / ".join(["period,area,cases", *rows]), where={"area": "B"})
    assert (brief(cases), cases.warnings) == (expected, ())


def test_a_place_that_reports_weekly_among_daily_ones_keeps_its_weeks(read):
    days = [dt.date(2023, 1, 2) + dt.timedelta(i) for i in range(22)]
    rows = [f"{day},A,1" for day in days] + [f"{day},B,7" for day in days[::7]]
    cases = read(" / ".join(["date,area,cases", *rows]), where={"area": "B"})
    assert set(cases.end - cases.start) == {7}
    assert "Other rows of the file are 1 day apart" in cases.warnings[0]


@pytest.mark.parametrize(
    ("header", "first", "options", "starts", "warns"),
    [
        ("date", 7, {}, 1, False),
        ("target_end_date", 7, {}, 1, False),
        ("Woche", 7, {}, 1, False),
        ("week_start", 7, {}, 7, False),
        ("date", 7, {"date_marks": "start"}, 7, False),
        ("date", 9, {}, 9, False),
        ("date", 8, {}, 8, True),
        ("date", 8, {"week_system": "mmwr"}, 8, False),
        ("date", 8, {"week_system": "iso"}, 2, False),
        ("data_iniSE", 8, {}, 8, False),
        ("fecha", 11, {}, 11, True),
        ("fecha", 13, {"date_marks": "end"}, 7, False),
    ],
)
def test_which_day_of_its_week_a_date_is(read, header, first, options, starts, warns):
    # 7 January 2023 was a Saturday.
    cases = read(column(header, "|".join(f"2023-01-{first + 7 * i:02}" for i in range(3))), **options)
    assert cases.origin == dt.date(2023, 1, starts)
    assert ["--date-marks" in warning for warning in cases.warnings] == [True] * warns


def test_week_numbers_and_dhis2_labels_say_that_a_week_starts(read, brief):
    assert brief(read(column("pe", "2023SatW1|2023SatW2|2023SatW3"))) == "2022-12-31 2023-01-20 9,14,8"
    cases = read(column("week,date", "5,2023-01-29|6,2023-02-05|7,2023-02-12"))
    assert (brief(cases), cases.warnings) == (MMWR, ())


@pytest.mark.parametrize("label", ["2023{:02}", "2023-W{:02}", "{}"])
@pytest.mark.parametrize("mistyped", ["2023-01-19", "2023-01-25", "2022-01-23", "2023-10-22"])
def test_a_date_that_is_off_is_placed_by_its_week(read, brief, label, mistyped):
    dates = ["2023-01-02", "2023-01-09", "2023-01-16", mistyped, "2023-01-30", "2023-02-06"]
    rows = [f"{date},{label.format(week)},{week % 3}" for week, date in enumerate(dates, 1)]
    cases = read(" / ".join(["date,week,cases", *rows]))
    assert brief(cases) == "2023-01-02 2023-02-12 1,2,0,1,2,0"
    assert f"{mistyped} at row 5 became 2023-01-23" in cases.warnings[0]


@pytest.mark.parametrize("header", ["absweek", "studyweek", "weekindex", "Berichtswoche", "numsemaine"])
def test_a_unit_within_a_word(read, brief, header):
    cases = read(column(header, "1|2|3"))
    assert (brief(cases), cases.warnings) == ("1 21 9,14,8", ())


@pytest.mark.parametrize("header", ["t", "time", "biweek", "step"])
def test_a_guessed_unit_is_a_serious_warning(read, header):
    (warning,) = read(column(header, "1|2|3")).warnings
    assert "has no unit" in warning
    assert warning.endswith(SERIOUS)


@pytest.mark.parametrize(
    ("dates", "ends"),
    [
        ("2021-03-02", [1]),
        ("2021-03-02|2021-05-19", [1, 79]),
        ("2021-03-02|2021-05-19|2021-12-07", [1, 79, 281]),
        ("2021-03-15|2022-03-15|2023-03-15", [1, 366, 731]),
        ("2021-03-01|2021-03-08|2021-03-15", [7, 14, 21]),
        ("2021-03|2021-05", [31, 61, 92]),
    ],
)
def test_a_survey_is_on_its_own_days_unless_they_label_periods(save, dates, ends):
    rows = [f"{date},{10 * i}" for i, date in enumerate(dates.split("|"), 1)]
    survey = read_survey(save(" / ".join(["date,positive", *rows])))
    assert (survey.end.tolist(), survey.warnings) == (ends, ())
    assert read_survey(survey.to_frame()).end.tolist() == ends
