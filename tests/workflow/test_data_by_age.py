"""Counts and surveys by age become a series for each band, and their total."""

import io

import numpy as np
import pandas as pd
import pytest

from epifit.errors import InputError
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.later_reports import with_later_reports
from epifit.workflow.study.schema import checked_study, read_study
from epifit.workflow.study.write import make_portable, workflow_file

NAMES = ["0-4", "5-14", "15-64", "65+"]
AGES = {"file": pd.Series([1e3, 2e3, 5e3, 1e3], NAMES), "contacts": pd.DataFrame(1.0, NAMES, NAMES)}
LONG = "week,age,cases\n1,0-4,1\n1,5-14,2\n1,15+,3\n2,0-4,4\n2,5-14,5\n2,15+,6\n"
EXPECTED = {"data": [6, 15], "data[0-4]": [1, 4], "data[5-14]": [2, 5], "data[15+]": [3, 6]}
NAN = np.nan


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype=str, keep_default_na=False)


def study_of(text, keys=(), **data):
    document = {"model": "sir", "ages": AGES, "data": {"file": frame(text), "age": "age", **data}}
    return checked_study(document | dict(keys), "the study")


def survey_of(text, **data):
    trials = {"file": frame(text), "age": "age", "count": "tot", **data}
    observation = {"likelihood": "binomial", "of": "R / N", "trials": trials}
    return study_of(text, {"observation": observation}, count="pos", **data)


def assert_counts(inputs, expected, region=""):
    assert list(inputs.series) == list(expected)
    np.testing.assert_equal({key: by[region].count.tolist() for key, by in inputs.series.items()}, expected)
    assert len({(by[region].origin, *by[region].end) for by in inputs.series.values()}) == 1


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LONG, {}),
        (LONG.replace("0-4", "Y_LT5").replace("5-14", "A05..14").replace("15+", "15+ ans"), {}),
        ("age,week,cases\n15+,2,6\n<5,2,4\nAll ages,2,15\n05_14,2,5\n15+,1,3\n0-4,1,1\n5-14,1,2\n", {}),
        (LONG.replace("1,5-14,2", "1,5-9,2\n1,10-14,0").replace("2,5-14,5", "2,5-9,1\n2,10-14,4"), {}),
        ("week,0-4,5-14,15+,total\n1,1,2,3,6\n2,4,5,6,15\n", {"age": "columns"}),
        ("week,cases_0_4,cases_5_14,cases_15_plus\n1,1,2,3\n2,4,5,6\n", {"age": "columns"}),
        ("age,week 1,week 2\n0-4,1,4\n5-14,2,5\n15+,3,6\n", {}),
        (
            "week,age,n\n1,0-4,1\n1,5-14,1\n1,15+,1\n2,0-4,2\n2,5-14,3\n2,15+,4\n3,0-4,6\n3,5-14,8\n3,15+,10\n",
            {"cumulative": True},
        ),
    ],
)
def test_every_layout_gives_the_same_bands(text, options):
    assert_counts(load_inputs(study_of(text, **options)), EXPECTED)


def test_a_line_list_is_counted_in_every_group_and_reports_unknown_ages():
    text = "onset,age\n2024-01-01,4.99\n2024-01-01,5\n2024-01-03,0.5\n2024-01-03,\n2024-01-02,30\n"
    inputs = load_inputs(study_of(text, linelist=True))
    bands = {"0-4": [1, 0, 1], "5-14": [1, 0, 0], "15-64": [0, 1, 0], "65+": [0, 0, 0]}
    assert_counts(inputs, {"data": [2, 1, 1]} | {f"data[{band}]": own for band, own in bands.items()})
    assert "1 of 5, or 20.0%" in inputs.series["data"][""].warnings[-1]


@pytest.mark.parametrize(("blank", "value"), [(None, NAN), ("zero", 0)])
def test_an_absent_row_is_missing_unless_blanks_are_zero(blank, value):
    inputs = load_inputs(study_of(LONG.replace("1,0-4,1\n", ""), blank=blank))
    assert_counts(inputs, EXPECTED | {"data": [5 + value, 15], "data[0-4]": [value, 4]})


def test_a_suppressed_count_keeps_its_bound():
    band = load_inputs(study_of(LONG.replace("1,0-4,1", "1,0-4,<5"))).series["data[0-4]"][""]
    np.testing.assert_equal([band.count, band.below], [[NAN, 4], [5, NAN]])


def test_rows_for_part_of_a_group_get_a_warning():
    total = load_inputs(study_of(LONG.replace("5-14", "5-9"))).series["data"][""]
    assert "only some of the ages in 5-14" in total.warnings[0]


@pytest.mark.parametrize(
    ("text", "age"),
    [
        (LONG + "1,Total,6\n2,Total,16\n", "age"),
        ("week,0-4,5-14,15+,All\n1,1,2,3,6\n2,4,5,6,16\n", "columns"),
    ],
)
def test_cases_that_are_only_in_the_total_get_a_warning(text, age):
    assert (
        "add up to 21, but the file's total is 22"
        in load_inputs(study_of(text, age=age)).series["data"][""].warnings[0]
    )


def test_where_may_choose_an_age():
    assert_counts(load_inputs(study_of(LONG, where={"age": "0-4"})), {"data": [1, 4], "data[0-4]": [1, 4]})


def test_all_regions_have_the_same_bands():
    rows = [f"{town},{row}" for town in "AB" for row in LONG.split()[1:] if town == "A" or "0-4" not in row]
    keys = {"regions": {"column": "town"}, "population": {"A": 1e3, "B": 2e3}}
    inputs = load_inputs(study_of("\n".join(["town,week,age,cases", *rows]), keys))
    assert_counts(inputs, EXPECTED, "A")
    assert_counts(inputs, EXPECTED | {"data": [NAN, NAN], "data[0-4]": [NAN, NAN]}, "B")


@pytest.mark.parametrize(("date", "last"), [(None, "1"), (30, "30"), ("2021-03-02", "2021-03-02")])
def test_a_survey_needs_no_times(date, last):
    inputs = load_inputs(survey_of("age,pos,tot\n1.5,1,10\n2.5,2,20\n7.5,9,12\n", date=date))
    counts = {"data": [12], "data[0-4]": [3], "data[5-14]": [9]}
    assert_counts(
        inputs, counts | {"cases.trials": [42], "cases.trials[0-4]": [30], "cases.trials[5-14]": [12]}
    )
    period = inputs.series["data"][""].to_frame().iloc[0]
    assert str(period["start"]).removesuffix(".0") == str(period["end"]).removesuffix(".0") == last


def test_an_age_that_one_survey_lacks_was_not_tested():
    text = "date,age,pos,tot\n2021-03-02,1,1,10\n2021-03-02,2,2,20\n2021-03-02,7,5,6\n2022-01-10,2,4,9\n"
    series = load_inputs(survey_of(text)).series
    np.testing.assert_equal(
        [series[f"cases.trials[{band}]"][""].count for band in NAMES[:2]], [[30, 9], [6, NAN]]
    )


def test_the_mumps_survey_is_read_in_one_year_bands(shared):
    source = {"file": shared("data/serosurveys.csv"), "age": "age", "where": {"survey": "mumps_uk_1986_1987"}}
    ages = {"file": shared("data/population_by_age.csv"), "contacts": shared("data/contacts_by_country.csv")}
    ages |= {"where": {"country": "UK"}, "bands": [*range(15), "15-24", "25-44", "45+"]}
    observation = {"likelihood": "binomial", "of": "R / N", "trials": source | {"count": "tot"}}
    keys = {"model": "sir", "ages": ages, "data": source | {"count": "pos"}, "observation": observation}
    series = load_inputs(checked_study(keys, "the study")).series
    survey = pd.read_csv(source["file"]).query("survey == 'mumps_uk_1986_1987'")
    assert series["data[1]"][""].count == [56]
    assert series["cases.trials[15-24]"][""].count == [survey.query("15 < age < 25")["tot"].sum()]
    assert series["data"][""].count == [survey["pos"].sum()]
    assert not {"data[0]", "data[45+]"} & series.keys()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LONG.replace("5-14", "5-19").replace("15+", "20+"), {}, "row 2: the band '5-19' is neither"),
        (LONG + "1,0-14,3\n", {}, "'0-14' and '0-4' overlap"),
        (LONG + "1,3,3\n", {}, "'0-4' and '3' overlap"),
        (LONG + "1,0-4,3\n", {}, "both cover"),
        (LONG.replace("5-14", "14-May"), {}, "is a date"),
        (LONG + "2,infants,1\n", {}, "row 7: cannot read 'infants' as an age"),
        ("onset,age\n2024-01-01,4\n2024-01-02,999\n", {"linelist": True}, "cannot read '999' as an age"),
        (LONG.replace("age", "age_months"), {"age": "age_months"}, "not to be in years"),
        (LONG, {"age": "agee"}, "Did you mean 'age'"),
        (LONG, {"date": 3}, "only for a survey"),
        ("week,6-11 months,1-4,5+\n1,1,2,3\n2,4,5,6\n", {"age": "columns"}, "header '6-11 months'"),
        ("week,cases 0-4,deaths 0-4\n1,1,2\n2,4,5\n", {"age": "columns"}, "count different things"),
        (LONG, {"keys": {"ages": None, "population": 1e3}}, "the model has no age groups"),
        (LONG, {"keys": {"doses": {"file": frame(LONG), "age": "age"}}}, "Remove `age` from doses"),
    ],
)
def test_faulty_series_are_refused(text, options, message):
    with pytest.raises(InputError, match=message):
        load_inputs(study_of(text, **options))


def test_the_digest_depends_on_each_band():
    moved = LONG.replace("1,0-4,1\n1,5-14,2", "1,0-4,2\n1,5-14,1")
    assert load_inputs(study_of(LONG)).digest() != load_inputs(study_of(moved)).digest()


@pytest.mark.parametrize(
    "study", [study_of(LONG.replace("1,0-4,1", "1,0-4,<5")), survey_of("age,pos,tot\n1.5,1,10\n7.5,9,12\n")]
)
def test_a_workflow_repeats_a_series_from_memory(study, tmp_path):
    inputs = load_inputs(study)
    (tmp_path / "inputs").mkdir()
    portable, copies = make_portable(study, inputs, tmp_path)
    for name, content in (copies | workflow_file(portable, tmp_path)).items():
        (tmp_path / name).write_bytes(content)
    assert load_inputs(read_study(tmp_path)).digest() == inputs.digest()


def test_later_reports_are_the_total_of_the_bands():
    study = study_of(LONG + "3,0-4,7\n3,5-14,8\n3,15+,9\n3,unknown,50\n", to=2)
    inputs = with_later_reports(study, load_inputs(study))
    assert_counts(inputs, EXPECTED)
    assert inputs.later["data"][""].count.tolist() == [24]
