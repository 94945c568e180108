"""Invented figures in the shapes that agencies and spreadsheets give their tables."""

import pytest

from epifit.errors import InputError
from epifit.surveillance import places, read_populations, read_values

WEEKS = "2024-01-01 2024-01-21 30,12,45"

SHAPES = {
    "titles and footnotes": (
        "Ministry of Health / Issued 2024-02-01,,Page 1 /  / Week,Cases / 2024-W01,30 /  / 2024-W02,12* / "
        "2024-W03,45 / Total,87 / * Provisional / Source: district reports, 2024",
        {},
    ),
    "unlabelled total": ("week,cases / 2024-W01,30 / 2024-W02,12 / 2024-W03,45 / ,87", {}),
    "no header": ("2024-01-15,45 / 2024-01-01,30 / 2024-01-08,12", {}),
    "repeated header": ("week,n / 2024-W01,30 / 2024-W02,12 / week,n / 2024-W03,45", {}),
    "hxl": (
        "when,ill,dead / #date,#affected+infected,#affected+killed / 2024-01-01,30,1 / 2024-01-08,12,0 / "
        "2024-01-15,45,2",
        {},
    ),
    "index and stray spaces": (
        ", WEEK ,Place , Y / 7,2024W1, north ,30 / 2,2024W2,NORTH,12 / 5,2024W3,North,45 / 1,2024W1,South,1",
        {"where": {"place": " North"}, "count": "y"},
    ),
    "new, total and smoothed": (
        "Date_reported,Country_code,total_cases,new_cases,new_cases_smoothed,new_deaths,cases_per_million / "
        "2024-01-01,NA,30,30,4.3,0,1.5 / 2024-01-08,NA,42,12,3.1,1,0.6 / 2024-01-15,NA,87,45,5.5,0,2.2",
        {"where": {"Country_code": "NA"}},
    ),
    "estimates beside counts": (
        "data_ini;casos_est;casos_est_max;casos;pop / 2024-01-01;31;35;30;9000 / 2024-01-08;14;20;12;9000 / "
        "2024-01-15;50;70;45;9000",
        {},
    ),
    "metric and value": (
        "metric,sex,year,month,epiweek,date,metric_value / casesByOnsetWeek,all,2024,1,1,2024-01-01,30.0 / "
        "casesByOnsetWeek,all,2024,1,2,2024-01-08,12.0 / casesByOnsetWeek,all,2024,1,3,2024-01-15,45.0",
        {},
    ),
    "commented metadata": (
        '# {"source":"network", "date":"2024-02-02"} / week,inc,inc100 / '
        "202403,45,2 / 202402,12,1 / 202401,30,1",
        {"count": "inc"},
    ),
    "places as columns": (
        "date,Nord,Nord Est,Total / 2024-01-01,1,30,31 / 2024-01-08,2,12,14 / 2024-01-15,0,45,45",
        {"count": "nord est"},
    ),
    "two header rows": (
        ",North,,South, / Week,Cases,Deaths,Cases,Deaths / 2024-W01,5,1,30,0 / 2024-W02,6,1,12,0 / "
        "2024-W03,1,0,45,0",
        {"count": "South Cases"},
    ),
    "dates as columns": (
        "Province,Country,Lat,12/31/23,1/7/24,1/14/24,1/21/24 / ,Chad,15.4,100,130,142,187 / "
        ",Mali,17.5,0,1,1,2",
        {"where": {"Country": "Chad"}, "cumulative": True},
    ),
    "a count named for its week": ("Current week,Year,Week / 30,2024,1 / 12,2024,2 / 45,2024,3", {}),
    "weeks as columns": ("District,Year,W1,W2,W3,Total / A,2024,30,12,45,87", {}),
    "years over weeks": (",2024,, / District,W1,W2,W3 / A,30,12,45 / B,1,2,3", {"where": {"District": "A"}}),
    "measures as rows": ("measure,2024-W01,2024-W02,2024-W03 / Cases,30,12,45 / Deaths,1,0,2", {}),
    "pivot table": (
        "District,Week,Cases / North,2024-W01,30 / ,2024-W02,12 / ,2024-W03,45 / South,2024-W01,1 / "
        ",2024-W02,2",
        {"where": {"District": "North"}},
    ),
    "line list with weights": (
        "date,sex,n / 2024-01-02,f,20 / 2024-01-07,m,10 / 2024-01-08,f,12 / 2024-01-21,m,45",
        {"linelist": True, "count": "n", "period": "week"},
    ),
    "labelled totals among parts": (
        "week,sex,n / 2024W1,f,20 / 2024W1,m,10 / 2024W1,all,30 / 2024W2,all,12 / 2024W3,f,5 / 2024W3,m,40",
        {"duplicates": "sum", "blank": "zero"},
    ),
    "unlabelled totals among parts": (
        "Meldewoche;Altersgruppe;Fallzahl / 2024-W01;00+;30 / 2024-W01;00-14;10 / 2024-W01;15+;20 / "
        "2024-W02;00+;12 / 2024-W02;00-14;5 / 2024-W02;15+;7 / 2024-W03;00+;45 / 2024-W03;00-14;1 / "
        "2024-W03;15+;44",
        {"duplicates": "sum"},
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_shapes(read, brief, shape):
    text, options = SHAPES[shape]
    cases = read(text, **options)
    assert (brief(cases), cases.warnings) == (WEEKS, ())


def test_years_against_months(read, brief):
    months = "Jul;Ago;Set;Out;Nov;Dez;Jan;Fev;Mar;Abr;Mai;Jun"
    cases = read(
        f"Casos / Ano;{months};Total / 2019/20;1;2;1;4;5;-;7;3;9;1;1;2;36 / Fonte: Sinan", blank="zero"
    )
    assert brief(cases) == "2019-07-01 2020-06-30 1,2,1,4,5,0,7,3,9,1,1,2"
    assert (
        brief(read("Month,2019,2020 / Jan,,3 / Dec,4,", start="2019-12", end="2020-01"))
        == "2019-12-01 2020-01-31 4,3"
    )


def test_years_as_columns(read, brief):
    assert brief(read("Country,2018 [YR2018],X2019,2020 / Chad,3,..,5")) == "2018-01-01 2020-12-31 3,,5"


def test_a_flag_keeps_an_unavailable_count_from_becoming_zero(read, brief):
    header = 'MMWR Year,MMWR WEEK,Current week,"Current week, flag"'
    text = f"{header} / 2022,1,4, / 2022,2,,- / 2022,3,,U / 2022,4,2,"
    assert brief(read(text, count="Current week", blank="zero")) == "2022-01-02 2022-01-29 4,0,,2"


def test_a_column_of_tests_is_not_taken_for_time(read, brief):
    text = "jour;P;T / 2020-05-13;1;16 / 2020-05-13;2;17 / 2020-05-14;4;18 / 2020-05-14;1;19"
    assert brief(read(text, count="P", duplicates="sum")) == "2020-05-13 2020-05-14 3,5"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,Suspected,Confirmed / 2020-01-06,5,3 / 2020-01-13,7,5", "Choose one with --count"),
        ("date,Nord,Nord Est / 2020-01-06,5,3 / 2020-01-13,7,5", "Choose one with --count"),
        ("date,Age 0-4,Total patients / 2020-01-06,5,30 / 2020-01-13,7,50", "Choose one with --count"),
        ("case,onset / 1,2020-01-03 / 2,2020-01-04 / 3,2020-01-05 / 4,2020-01-06", "--linelist"),
        ("date,cases / 2020-01-01,900 / 2020-01-02,1,200", "row 3: there are 3 cells"),
        (
            "date,area,cases,deaths / 2020-01-01,A,9,1 / 2020-01-02,8,3 / 2020-01-03,A,7,4",
            "row 3: there are 3 cells",
        ),
        (
            "date cases deaths / 2020-01-01 90 1 / 2020-01-02    3 / 2020-01-03 80 4",
            "row 3: there are 2 cells",
        ),
        (
            "date,cases,deaths / 2020-01-01,30,1 / date,deaths,cases / 2020-01-02,1,40",
            "row 3: a second table",
        ),
    ],
)
def test_ambiguous_layouts_are_refused(refusal, text, message):
    assert message in refusal(text)


def test_a_second_block_under_its_own_title_gets_a_warning(read):
    cases = read("date,North / 2020-01-01,3 / 2020-01-02,5 / Deaths / date,North / 2020-01-03,1")
    assert "is repeated under 'Deaths'" in cases.warnings[0]


def test_misspelt_names_get_the_nearest(refusal):
    text = "place,date,cases / Harare,2020-01-01,3"
    assert "Did you mean 'Harare'" in refusal(text, where={"place": "Harrare"})
    assert "Did you mean 'cases'" in refusal(text, count="caes")


def test_places(save):
    wide = save("date,Long An,Upper Nile,Mon,Total / 2020-01-01,1,2,0,3 / 2020-01-02,9,2,4,15")
    assert places(wide) == ["Long An", "Upper Nile", "Mon"]
    long = save("area,date,n / B,2020-01-01,1 / A,2020-01-01,2 / b,2020-01-02,0 / Total,,3 / Source: survey")
    assert places(long, column="Area") == ["B", "A"]


def test_populations(save):
    assert read_populations(save('code,name,pop / 1,North,"12,500" / 2,South,800 / ,Total,"13,300"')) == {
        "North": 12500,
        "South": 800,
    }
    with pytest.raises(InputError, match="row 3: 'north' has a second population"):
        read_populations(save("name,pop / North,100 / north,200"))


def test_values_may_be_fractions_or_negative(save):
    assert read_values(save("year;anomaly / 2019;-0,25 / 2020;1,5")).count.tolist() == [-0.25, 1.5]
