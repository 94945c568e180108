"""Dates in a line list that cannot be read are never dropped in silence."""

import pytest

from epifit.errors import InputError
from epifit.surveillance.context import SERIOUS

GOOD = {
    "iso": ["2023-03-14", "2023-03-15", "2023-03-15", "2023-03-17"],
    "day first": ["14/03/2023", "15/ 03 /23", "15 . 03 . 2023", "17-03-2023"],
    "serials": ["44999", "45000", "45000", "45002"],
    "words": ["14 mars 2023", "15 mars 2023", "15-Mar-23", "17 March 2023"],
}
BAD = ["2023-02-31", "2 weeks", "2023", "March 2023", "31/31/2023", "14/03/0223"]


def line_list(dates):
    return " / ".join(["id,onset,sex", *(f"{i},{date},both" for i, date in enumerate(dates, 1))])


@pytest.mark.parametrize("style", GOOD)
def test_unreadable_dates_are_listed_together_and_can_be_left_out(read_saved, brief, style):
    text = line_list([*BAD[:2], *GOOD[style] * 20, *BAD[2:]])
    with pytest.raises(InputError, match="6 rows of 86") as caught:
        read_saved(text, linelist=True)
    assert all(repr(cell) in str(caught.value) for cell in BAD)
    cases = read_saved(text, linelist=True, skip_unreadable=True)
    assert brief(cases) == "2023-03-14 2023-03-17 20,40,0,20"
    (warning,) = cases.warnings
    assert warning.startswith("Left out 6 rows of 86")
    assert not warning.endswith(SERIOUS)


def test_leaving_out_many_cases_is_serious(read):
    cases = read(line_list([*GOOD["iso"], BAD[0]]), linelist=True, skip_unreadable=True)
    assert cases.warnings[0].endswith(SERIOUS)


def test_a_date_in_the_other_order_is_unreadable_once_the_order_is_given(refusal):
    text = line_list([*GOOD["day first"], "03/16/2023"])
    assert "1 row of 5: '03/16/2023' (row 6)" in refusal(text, linelist=True, day_first=True)


def test_day_numbers_are_not_dates(read, brief):
    assert brief(read("id,day / 1,3 / 2,1 / 3,3", linelist=True)) == "1 3 1,0,2"


def test_only_a_line_list_may_skip_rows(refusal):
    assert "Leave out --skip-unreadable" in refusal("week,cases / 2023-W01,4", skip_unreadable=True)
