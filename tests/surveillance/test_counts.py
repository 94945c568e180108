"""Gaps, repeats, corrections and cells that are not plain counts."""

import datetime as dt

import numpy as np
import pytest


def daily(*counts, header="cases"):
    days = (dt.date(2024, 1, 1) + dt.timedelta(i) for i in range(len(counts)))
    return " / ".join([f"date;{header}", *(f"{day};{n}" for day, n in zip(days, counts, strict=True))])


def test_gaps_are_missing_and_the_next_period_does_not_absorb_them(read, printed, brief):
    text = "date,cases / 2024-01-01,3 / 2024-01-08, / 2024-01-22,5 / 2024-01-29,no report"
    assert printed(read(text)) == (
        "2024-01-01..2024-01-07=3 2024-01-08..2024-01-14= 2024-01-15..2024-01-21= "
        "2024-01-22..2024-01-28=5 2024-01-29..2024-02-04="
    )
    assert brief(read(text, blank="zero")) == "2024-01-01 2024-02-04 3,0,0,5,"


def test_an_absent_month_has_its_own_length(read):
    cases = read("month,cases / 2024-01,3 / 2024-04,5")
    assert (cases.end - cases.start).tolist() == [31, 29, 31, 30]


def test_running_totals_give_irregular_periods_after_the_baseline(read, printed):
    text = "date,total / 2024-01-12,140 / 2024-01-01,100 / 2024-01-02,110 / 2024-01-05,"
    assert printed(read(text, cumulative=True)) == "2024-01-02..2024-01-02=10 2024-01-03..2024-01-12=30"
    assert printed(read(text, cumulative=True, start="2024-01-03")) == "2024-01-03..2024-01-12=30"


def test_a_line_list_counts_quiet_days_as_zero_and_reports_undated_cases(read, brief):
    text = "id,onset / 1,1861-11-03 / 2,1861-11-01 / 3,not recalled / 4, / 4,1861-11-03"
    cases = read(text, linelist=True)
    assert brief(cases) == "1861-11-01 1861-11-03 1,0,2"
    assert "Left out 2 rows of 5" in cases.warnings[0]
    assert (
        "earlier row's 'id', such as '4'"
        in read(text.replace("4, /", "4,1861-11-01 /"), linelist=True).warnings[-1]
    )


def test_repeats_name_the_column_that_distinguishes_them(read, refusal, brief):
    text = "week,disease,cases / 2024W1,cholera,3 / 2024W1,typhoid,4 / 2024W2,cholera,5 / 2024W2,typhoid,1"
    assert "--where 'disease=cholera'" in refusal(text)
    assert brief(read(text, duplicates="sum")) == "2024-01-01 2024-01-14 7,6"
    assert brief(read(text, duplicates="last")) == "2024-01-01 2024-01-14 4,1"


def test_repeats_with_nothing_to_distinguish_them_name_the_rows(refusal):
    assert "row 2 and row 4 both cover" in refusal("week,cases / 2024W1,3 / 2024W2,4 / 2024W1,5")


def test_weekly_rows_mixed_with_cumulative_ones(refusal):
    message = refusal(
        "PeriodStartDate,PeriodEndDate,PartOfCumulativeCountSeries,CountValue / 1950-01-01,1950-01-07,0,3 / "
        "1950-01-08,1950-01-14,0,4 / 1950-01-01,1950-01-14,1,7"
    )
    assert "overlaps" in message
    assert "--where 'PartOfCumulativeCountSeries=0'" in message


@pytest.mark.parametrize(
    ("rows", "warning"),
    [
        ("2024W1,cases,30 / 2024W1,deaths,2", "measure different things"),
        ("2024W1,a,30 / 2024W1,b, / 2024W2,a,3 / 2024W2,b,1", "a part has no count"),
        ("2024W1,a,30 / 2024W1,Total,50", "come to 50, but their parts to 30"),
        (
            "2024W1,a,30 / 2024W1,b,20 / 2024W1,UK,51 / 2024W2,a,9 / 2024W2,b,1 / 2024W2,UK,10",
            "'UK' in 'group' nearly",
        ),
    ],
)
def test_uncertain_sums_get_a_warning(read, rows, warning):
    assert warning in read(f"week,group,n / {rows}", duplicates="sum").warnings[0]


def test_negative_counts(read, refusal, brief):
    text = daily(10, 30, -4, 7)
    assert "row 4: the count is -4" in refusal(text)
    assert brief(read(text, negative="redistribute")).endswith(" 9,27,0,7")
    assert brief(read(text, negative="missing")).endswith(" 10,30,,7")
    assert "exceeds the 10 cases before it" in refusal(daily(10, -99), negative="redistribute")


def test_falling_totals(read, refusal, brief):
    text = daily(0, 10, 40, 36, 43)
    assert "row 5: the running total falls from 40 to 36" in refusal(text, cumulative=True)
    assert brief(read(text, cumulative=True, negative="redistribute")).endswith(" 9,27,0,7")
    assert "restart each year" in refusal("week,ytd / 2019W51,90 / 2019W52,99 / 2020W1,3", cumulative=True)


def test_suppressed_cells_keep_their_bounds(read):
    cases = read(daily("<5", "1-4", "≤5", 9), blank="zero")
    np.testing.assert_array_equal(cases.below, [5, 5, 6, np.nan])
    np.testing.assert_array_equal(cases.count, [np.nan, np.nan, np.nan, 9])


@pytest.mark.parametrize(
    "cells", [("950", "1.234"), ("950", "1,234"), ("950,0", "1 234,0"), ("950", "1'234")]
)
def test_thousands_separators(read, cells):
    assert read(daily(*cells)).count.tolist() == [950, 1234]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (daily(1.5, 2), "row 2: '1.5' is not a whole number"),
        (daily("3%", "4%"), "looks like a rate"),
        (daily(3, 4, header="cases per 100,000"), "gives a rate"),
        (daily("Incidence rate;3", "Incidence rate;4", header="indicator;value"), "gives a rate"),
        (daily(3, 4, header="cases (thousands)"), "scaled figures"),
        (daily(30, 34, header="cases_last_7_days"), "total over several days"),
        (daily("1,234", "2,345"), "or a rate with three decimals"),
        (daily(3, "about 4"), "row 3: 'about 4' is not a number"),
        (daily("", "NA"), "every value of 'cases' is missing"),
    ],
)
def test_what_is_not_a_count_is_refused(refusal, text, message):
    assert message in refusal(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (daily(1, 4, 4, 9, 20), "look cumulative"),
        (daily(3, 9999, 4, 2), "stands for no report"),
        (daily(3, "*", 4), "write the bound instead"),
        (daily(9, 4, header="active cases"), "not new cases"),
        (daily(9, 4, header="smoothed cases"), "are smoothed"),
        (daily(3, *[""] * 8, 1), "leaves out zeros"),
        (daily(4, 2, 3, *[0, 0, 0, 0, 0, 0, 20] * 4), "give --period week"),
    ],
)
def test_suspicious_counts_get_a_warning(read, text, warning):
    (given,) = read(text).warnings
    assert warning in given


def test_weekly_totals_are_never_read_as_daily(read, refusal, brief):
    text = daily(*[n for total in (70, 90, 80, 60) for n in (0, 0, 0, 0, 0, 0, total)])
    assert "Give --period week" in refusal(text)
    assert brief(read(text, period="week")) == "2024-01-01 2024-01-28 70,90,80,60"
    mixed = daily(1, 2, 1, 3, 2, 4) + " / 2024-01-13;20 / 2024-01-20;25 / 2024-01-27;19"
    assert "weekly from 2024-01-06" in refusal(mixed)


def test_adding_up_keeps_a_short_last_period_short(read, refusal, printed):
    assert (
        printed(read(daily(*[2, 1] * 5), period="week"))
        == "2024-01-01..2024-01-07=11 2024-01-08..2024-01-10=4"
    )
    assert "cannot be split" in refusal("week,cases / 2024W1,3 / 2024W2,1", period="day")


def test_a_window_keeps_whole_periods(read, refusal, brief):
    text = "week,cases / 2024W1,3 / 2024W2,1 / 2024W3,4 / 2024W4,-2"
    cases = read(text, start=dt.date(2024, 1, 3), end="2024-W03")
    assert brief(cases) == "2024-01-08 2024-01-21 1,4"
    assert any("only partly inside" in note for note in cases.notes)
    assert "runs from 2024-01-01 to 2024-01-28" in refusal(text, start="2025")


@pytest.mark.parametrize(
    "text",
    [
        "date,cases,note / 2024-01-01,900 / 2024-01-08,1,200 / 2024-01-15,1,450 / 2024-01-22,800",
        "date,cases, / 2024-01-01,900, / 2024-01-08,1,200, / 2024-01-15,1,450, / 2024-01-22,800,",
        "date,cases,deaths,note / 2024-01-01,900,3 / 2024-01-08,1,200,4 / 2024-01-15,800,2",
    ],
)
def test_unquoted_thousands_do_not_slide_into_a_spare_column(refusal, text):
    assert "row 3: 1,200 may be one number" in refusal(text)


@pytest.mark.parametrize(
    ("text", "counts"),
    [
        ("date,cases,tested / 2024-01-01,90 / 2024-01-08,2,200 / 2024-01-15,80", "90,2,80"),
        ("date,cases,deaths / 2024-01-01,900 / 2024-01-08,950,120 / 2024-01-15,800", "900,950,800"),
        ("date,cases,tested / 2024-01-01,900, / 2024-01-08,1,200 / 2024-01-15,800,", "900,1,800"),
    ],
)
def test_a_last_column_that_is_filled_now_and_then_is_not_thousands(read, brief, text, counts):
    assert brief(read(text, count="cases")).endswith(f" {counts}")
