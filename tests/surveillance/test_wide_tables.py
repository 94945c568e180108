"""Times as columns with labels, pairs of figures in one cell, ranges of months, and several count columns."""

import io

import openpyxl
import pytest

from epifit.surveillance import places

WEEKS = "2023-01-30 2023-02-19 9,14,8"
MONTHS = "2023-01-01 2023-03-31 9,14,8"
QUARTERS = "2023-01-01 2023-09-30 9,14,8"


@pytest.mark.parametrize(
    ("pattern", "times", "expected"),
    [
        ("Cholera cases {}", "January 2023|February 2023|March 2023", MONTHS),
        ("{} Cas de choléra", "Janvier 2023|Février 2023|Mars 2023", MONTHS),
        ("Casos ({})", "enero de 2023|febrero de 2023|marzo de 2023", MONTHS),
        ("Cases under 5 {}", "January 2023|February 2023|March 2023", MONTHS),
        ("COVID-19 {}", "Jan 2023|Feb 2023|Mar 2023", MONTHS),
        ("Cases 0-4 {}", "Jan 2023|Feb 2023|Mar 2023", MONTHS),
        ("Cases 5-14 {}", "Jan 2023|Feb 2023|Mar 2023", MONTHS),
        ("Cases under 5 {}", "2019|2020|2021", "2019-01-01 2021-12-31 9,14,8"),
        ("Cases {}", "1-7 Jan 2023|8-14 Jan 2023|15-21 Jan 2023", "2023-01-01 2023-01-21 9,14,8"),
        ("cases_{}", "2023_01|2023_02|2023_03", MONTHS),
        ("cases_{}", "2023_W05|2023_W06|2023_W07", WEEKS),
        ("Fälle {}", "KW 5 2023|KW 6 2023|KW 7 2023", WEEKS),
        ("{}: new cases", "2023-01-30|2023-02-06|2023-02-13", WEEKS),
        ("Cases {}", "30 Jan 2023|6 Feb 2023|13 Feb 2023", WEEKS),
        ("Cases {}", "w/e 5 Feb 2023|w/e 12 Feb 2023|w/e 19 Feb 2023", WEEKS),
        (
            "Cases {}",
            "W5 2023-01-30 - 2023-02-05|W6 2023-02-06 - 2023-02-12|W7 2023-02-13 - 2023-02-19",
            WEEKS,
        ),
        ("Measles {}", "January - March 2023|April - June 2023|July - September 2023", QUARTERS),
        ("cases{}", "2019|2020|2021", "2019-01-01 2021-12-31 9,14,8"),
    ],
)
def test_a_header_may_hold_a_label_beside_its_time(read_saved, brief, pattern, times, expected):
    header = ",".join(map(pattern.format, times.split("|")))
    text = f"unit,Population 2023,{header},Total / North,5000,9,14,8,31 / South,800,1,0,2,3"
    cases = read_saved(text, where={"unit": "North"})
    assert (brief(cases), cases.warnings) == (expected, ())


CASES_AND_DEATHS = {
    "times above": "District,2023-W05,,2023-W06,,2023-W07, / ,Cases,Deaths,Cases,Deaths,Cases,Deaths / "
    "North,9,1,14,0,8,2 / South,1,0,0,0,2,0",
    "deaths first, under a title": "Bulletin hebdomadaire / ,2023-S05,,2023-S06,,2023-S07,,Total, / "
    "District,Décès,Cas,Décès,Cas,Décès,Cas,Décès,Cas / North,1,9,0,14,2,8,3,31 / South,0,1,0,0,0,2,0,3",
    "times repeated": "District,2023-W05,2023-W05,2023-W06,2023-W06,2023-W07,2023-W07 / "
    "District,Cases,Deaths,Cases,Deaths,Cases,Deaths / North,9,1,14,0,8,2 / South,1,0,0,0,2,0",
    "times below": ",Cases,,,Deaths,, / District,2023-W05,2023-W06,2023-W07,2023-W05,2023-W06,2023-W07 / "
    "North,9,14,8,1,0,2 / South,1,0,2,0,0,0",
    "dates above, with a rate": "District,30/01/2023,,,06/02/2023,,,13/02/2023,, / "
    ",Cases,Deaths,CFR,Cases,Deaths,CFR,Cases,Deaths,CFR / North,9,1,11.1,14,0,0,8,2,25 / "
    "South,1,0,0,0,0,0,2,0,0",
    "a year above the weeks": ",2023,,,,, / District,Week 5,,Week 6,,Week 7, / "
    ",Cases,Deaths,Cases,Deaths,Cases,Deaths / North,9,1,14,0,8,2 / South,1,0,0,0,2,0",
    "a year at the side": "District,Year,W5 cases,W5 deaths,W6 cases,W6 deaths,W7 cases,W7 deaths / "
    "North,2023,9,1,14,0,8,2 / South,2023,1,0,0,0,2,0",
    "brackets under labelled times": "District,2023-W05 Cases (deaths),2023-W06 Cases (deaths),"
    "2023-W07 Cases (deaths) / North,9 (1),14 (0),8 (2) / South,1 (0),0 (0),2 (0)",
    "brackets in rows": "District,Woche,Fälle (Todesfälle) / North,2023-W05,9(1) / North,2023-W06,14 (0) / "
    "North,2023-W07,8 (2) / South,2023-W05,1 (0)",
    "deaths before the brackets": "District,week,Deaths (cases) / North,2023-W05,1 (9) / "
    "North,2023-W06,0 (14) / North,2023-W07,2 (8) / South,2023-W05,0 (1)",
    "slashes": "District,week,Cases/Deaths / North,2023-W05,9/1 / North,2023-W06,14/0 / North,2023-W07,8/2 / "
    "South,2023-W05,1/0",
}


@pytest.mark.parametrize("name", CASES_AND_DEATHS)
def test_cases_are_distinguished_from_the_deaths_beside_them(read_saved, brief, name):
    text, where = CASES_AND_DEATHS[name], {"District": "North"}
    cases = read_saved(text, where=where)
    assert (brief(cases), cases.warnings) == (WEEKS, ())
    deaths = next(word for word in ("Décès", "Todesfälle", "") if word in text) or "deaths"
    assert read_saved(text, where=where, count=deaths).count.tolist() == [1, 0, 2]


def test_merged_cells_above_cases_and_deaths(read, brief):
    book = openpyxl.Workbook()
    for row in CASES_AND_DEATHS["times above"].split(" / "):
        book.active.append([int(cell) if cell.isdecimal() else cell or None for cell in row.split(",")])
    for merged in ("A1:A2", "B1:C1", "D1:E1", "F1:G1"):
        book.active.merge_cells(merged)
    book.save(content := io.BytesIO())
    assert brief(read(content.getvalue(), where={"District": "North"})) == WEEKS
    assert read(content.getvalue(), duplicates="sum").count.tolist() == [10, 14, 10]
    assert places(io.BytesIO(content.getvalue()), column="District") == ["North", "South"]


def test_weeks_may_be_bare_numbers_above_cases_and_deaths(read, brief):
    text = ",Week,,,,, / District,5,,6,,7, / ,Cases,Deaths,Cases,Deaths,Cases,Deaths / North,9,1,14,0,8,2"
    assert brief(read(text, year=2023, period="week")) == WEEKS


def test_a_pair_that_nothing_explains_gets_a_warning(read, brief):
    text = "District,2023-W05,2023-W06,2023-W07 / North,9 (1),14,8 (2)"
    assert brief(read(text)) == WEEKS
    assert "Nothing says what the two figures are" in read(text).warnings[0]
    assert read(f"Cholera cases (deaths) / {text}").warnings == ()


def test_the_header_of_a_pair_still_names_its_first_figure(read):
    text = 'week,Cases (deaths) / 2023-W05,"1,200 (31)" / 2023-W06,<5 (0) / 2023-W07,8'
    cases = read(text, count="Cases (deaths)")
    assert (cases.count[[0, 2]].tolist(), cases.below[1]) == ([1200, 8], 5)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        (
            "Cases January 2023,Cases Febuary 2023,Cases March 2023,Cases April 2023",
            "'Cases Febuary 2023' is among columns of times",
        ),
        (
            "Cases January 2023,Cases February 2023,Cases March 2023,Cases Aprl 2023",
            "'Cases Aprl 2023' is among columns of times",
        ),
        ("Cases January 2023,Cases Jan 2023,Cases March 2023,Cases April 2023", "both cover"),
        ("Cholera Jan 2023,Measles Jan 2023,Cholera Feb 2023,Measles Feb 2023", "'Cholera' and 'Measles'"),
    ],
)
def test_ambiguous_headers_are_refused(refusal, header, message):
    assert message in refusal(f"unit,{header} / North,5,9,14,8")


@pytest.mark.parametrize(
    "others",
    ["pop_2019,pop_2020", "Serotype S1,Serotype S2", "Target May,Target June", "Rate 2021,Rate 2022"],
)
def test_other_columns_with_times_in_their_names_leave_a_long_table_long(read, brief, others):
    text = f"week,cases,{others} / 2023-W05,9,70,80 / 2023-W06,14,70,80 / 2023-W07,8,70,80"
    assert brief(read(text)) == WEEKS


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("Jan-Mar 2023|Apr-Jun 2023|Jul-Sep 2023", QUARTERS),
        ("Jan to Mar 2023|Apr to Jun 2023|Jul to Sep 2023", QUARTERS),
        ("janvier à mars 2023|avril à juin 2023|juillet à septembre 2023", QUARTERS),
        ("enero a marzo de 2023|abril a junio de 2023|julio a septiembre de 2023", QUARTERS),
        ("Januar bis März 2023|April bis Juni 2023|Juli bis September 2023", QUARTERS),
        ("2023 Jan–Mar|2023 Apr–Jun|2023 Jul–Sep", QUARTERS),
        ("2023-01 - 2023-03|2023-04 - 2023-06|2023-07 - 2023-09", QUARTERS),
        ("November 2022 - January 2023|February - April 2023|May 2023", "2022-11-01 2023-05-31 9,14,8"),
        ("Sep - Oct 2023|Nov - Feb 2024|Mar - Aug 2024", "2023-09-01 2024-08-31 9,14,8"),
    ],
)
def test_ranges_of_months(read, brief, times, expected):
    rows = (f"{time};{count}" for time, count in zip(times.split("|"), (9, 14, 8), strict=True))
    assert brief(read(" / ".join(["period;cases", *rows]))) == expected
    assert brief(read(f"area;{times.replace('|', ';')} / North;9;14;8")) == expected


def test_ranges_of_months_beside_a_column_of_years(read, brief):
    assert brief(read("year,quarter,cases / 2023,Jan-Mar,9 / 2023,Apr-Jun,14 / 2023,Jul-Sep,8")) == QUARTERS


@pytest.mark.parametrize(
    "text",
    [
        "week,young,old / 2023-W05,2,7 / 2023-W06,4,10 / 2023-W07,8,0",
        "age,2023-W05,2023-W06,2023-W07 / young,2,4,8 / old,7,10,0 / unknown,1,1,1",
        "area,2023-W05,,2023-W06,,2023-W07, / ,young,old,young,old,young,old / North,2,7,4,10,8,0",
    ],
)
@pytest.mark.parametrize("count", ["young,old", "old, Young", ["young", "old"], ("young", "old")])
def test_several_counts_add_up(read, brief, text, count):
    cases = read(text, count=count)
    assert (brief(cases), cases.warnings) == (WEEKS, ())


def test_a_sum_of_columns_is_unknown_where_a_part_is(read, brief):
    text = "week,a,b / 2023-W05,2, / 2023-W06,<5,<5 / 2023-W07,8,1"
    assert brief(read(text, count="a,b")).endswith(" ,<9,9")
    assert "1 row became missing" in read(text, count="a,b").warnings[0]
    assert brief(read(text, count="a,b", blank="zero")).endswith(" 2,<9,9")


def test_uncertain_sums_of_columns(read, refusal):
    text = 'week,cases,deaths,"cases, new" / 2023-W05,9,1,5 / 2023-W06,4,0,3'
    assert read(text, count="cases, new").count.tolist() == [5, 3]
    assert "measure different things" in read(text, count="cases,deaths").warnings[0]
    assert "names 'cases' twice" in refusal(text, count=["cases", "Cases"])
    assert "no column 'daeths'" in refusal(text, count="cases,daeths")


def test_a_count_of_onsets_is_not_taken_for_a_date(read):
    assert read("date,onset,death / 1995-01-06,3,0 / 1995-01-07,0,1 / 1995-01-08,7,2").name == "onset"
