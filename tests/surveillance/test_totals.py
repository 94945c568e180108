"""`--duplicates sum` counts each case once, whatever totals the table holds beside their parts."""

import io

import numpy as np
import pandas as pd
import pytest

from epifit.errors import InputError
from epifit.surveillance import read_cases
from epifit.surveillance.context import SERIOUS

ASH, ELM, OAK, YEW = np.array([[11, 25, 52, 14], [2, 13, 31, 9], [7, 30, 22, 20], [4, 1, 44, 16]])
NORTH, SOUTH = ASH + ELM, OAK + YEW
ALL = NORTH + SOUTH
YOUNG = np.array([9, 21, 60, 30])
WEEKS = ["2023-W05", "2023-W06", "2023-W07", "2023-W08"]


def wide(header, rows):
    lines = [f"{label},{','.join(map(str, counts))}" for label, counts in rows]
    return " / ".join([f"{header},{','.join(WEEKS)}", *lines])


def long(header, rows):
    lines = [
        f"{week},{label},{counts[i]},{counts[i] % 3}"
        for i, week in enumerate(WEEKS)
        for label, counts in rows
    ]
    return " / ".join([f"week,{header},cases,deaths", *lines])


def table(header, labels, *counts):
    return header, list(zip(labels.split("|"), counts, strict=True))


TABLES = {
    "subtotals above": table("area", "North|Ash|Elm|South|Oak|Yew", NORTH, ASH, ELM, SOUTH, OAK, YEW),
    "subtotals below": table("area", "Ash|Elm|North|Oak|Yew|South", ASH, ELM, NORTH, OAK, YEW, SOUTH),
    "sorted by name": table("area", "Ash|Elm|Mid|Oak|Peak|Yew", ASH, ELM, SOUTH, OAK, NORTH, YEW),
    "three levels": table("Gebiet", "Land|Nord|Ash|Elm|Süd|Oak|Yew", ALL, NORTH, ASH, ELM, SOUTH, OAK, YEW),
    "one subtotal": table("area", "Oak|Greater Ash|Ash|Elm|Yew", OAK, NORTH, ASH, ELM, YEW),
    "a region of one district": table("area", "North|Ash|Elm|South|Oak", NORTH, ASH, ELM, SOUTH, SOUTH),
    "labelled subtotals": table(
        "zone", "Ash|Elm|Sous-total|Oak|Yew|Sous-total|Total général", ASH, ELM, NORTH, OAK, YEW, SOUTH, ALL
    ),
    "blank districts": table(
        "región,distrito", "Norte,|Norte,Ash|Norte,Elm|Sur,|Sur,Oak|Sur,Yew", NORTH, ASH, ELM, SOUTH, OAK, YEW
    ),
    "a column of levels": table(
        "level,name",
        "district,Ash|district,Oak|region,North|district,Elm|national,Land|district,Yew|region,South",
        *(ASH, OAK, NORTH, ELM, ALL, YEW, SOUTH),
    ),
    "numeric codes": table("code", "1|2|11|12|21|22", NORTH, SOUTH, ASH, ELM, OAK, YEW),
    "two margins": table(
        "place,age",
        "Total,0-14|Total,15+|North,all|South,all|Total,all",
        YOUNG,
        ALL - YOUNG,
        NORTH,
        SOUTH,
        ALL,
    ),
    "two margins in one column": table("group", "0-14|15+|Male|Female", YOUNG, ALL - YOUNG, NORTH, SOUTH),
    "every combination": table(
        "place,age",
        "XX,00+|N,00+|S,00+|XX,00-14|N,00-14|S,00-14|XX,15+|N,15+|S,15+",
        *(ALL, NORTH, SOUTH, ASH + OAK, ASH, OAK, ELM + YEW, ELM, YEW),
    ),
    "a place without parts": table(
        "region,sex", "North,f|North,m|North,all|South,all", ASH, ELM, NORTH, SOUTH
    ),
    "overlapping ages": table("age", "0-4|5-14|15-64|65+|0-14", ASH, ELM, OAK, YEW, NORTH),
}


@pytest.mark.parametrize("layout", [wide, long])
@pytest.mark.parametrize("name", TABLES)
def test_each_case_counts_once(read_saved, name, layout):
    cases = read_saved(layout(*TABLES[name]), duplicates="sum")
    assert (cases.count.tolist(), cases.warnings) == (ALL.tolist(), ())


@pytest.mark.parametrize("name", TABLES)
def test_adding_up_is_not_advised_beside_totals(refusal, name):
    message = refusal(long(*TABLES[name]))
    assert "--where" in message
    assert "--duplicates" not in message


@pytest.mark.parametrize(
    "rows",
    [
        table("area", "North|- Ash|- Elm|South|- Oak|- Yew", NORTH + 9, ASH, ELM, SOUTH + 7, OAK, YEW),
        table(
            "area",
            "North|Ash|Elm|South|Oak|Yew",
            NORTH * 9 + 1,
            ASH * 9,
            ELM * 9,
            SOUTH * 9 + 2,
            OAK * 9,
            YEW * 9,
        ),
        table("location", "AFR::AGO|AFR::AGO::Ash|AFR::AGO::Elm", ALL, ASH, ELM),
        table("location", "US|US-CA|US-NY", ALL, ASH, ELM),
        table("scale,name", "country,Land|district,Ash|district,Elm", ALL, ASH, ELM),
        table("area", "Ash|Elm|Ash", ASH, ELM, ASH),
        table("as_of", "2023-03-01|2023-03-08", ASH, ASH + 1),
    ],
)
def test_rows_that_may_count_twice_get_a_serious_warning(read, refusal, rows):
    warning = read(long(*rows), duplicates="sum").warnings[0]
    assert "twice" in warning
    assert warning.endswith(SERIOUS)
    assert "--duplicates sum" not in refusal(long(*rows))


def test_parts_that_exceed_the_files_own_total_are_refused(refusal):
    rows = table("area", "North|Ash|Elm|South|Oak|Yew|Total", NORTH, ASH - 4, ELM, SOUTH, OAK - 5, YEW, ALL)
    assert "would count cases twice" in refusal(wide(*rows), duplicates="sum")


def test_a_total_at_the_foot_is_checked(read):
    text = long(*table("area", "North|Ash|Elm", NORTH, ASH - 4, ELM))
    assert "the file gives a total of 157" in read(f"{text} / Total,,157,", duplicates="sum").warnings[-1]
    assert read(f"{text} / Total,,298,", duplicates="sum").warnings == ()


@pytest.mark.parametrize(("right", "mistyped"), [("Ash,25", "Ash,250"), ("2023-W05,Land,", "2023-W05,Lnad,")])
def test_one_typing_error_does_not_hide_the_subtotals(read, right, mistyped):
    text = long(*TABLES["three levels"])
    assert right in text
    assert "twice" in read(text.replace(right, mistyped), duplicates="sum").warnings[0]


def test_a_suppressed_part_does_not_hide_a_subtotal(read):
    text = wide(*TABLES["subtotals above"]).replace("Elm,2,", "Elm,<5,")
    np.testing.assert_array_equal(read(text, duplicates="sum").count, [np.nan, *ALL[1:]])


def test_places_with_similar_names_or_counts_are_all_added(read):
    for rows, total in [
        (table("area", "Nord|Nord-Est|Nord-Ouest", ALL, ASH, ELM), ALL + NORTH),
        (table("sex", "male|female|unknown", ALL * 9, ALL * 9 - 9, ELM // 9), ALL * 18 - 9 + ELM // 9),
    ]:
        cases = read(long(*rows), duplicates="sum")
        assert (cases.count.tolist(), cases.warnings) == (total.tolist(), ())


def test_two_places_with_one_series_are_added_with_a_warning(read):
    cases = read(long(*table("area", "Ash|Elm|Oak", ASH, ASH, OAK)), duplicates="sum")
    assert cases.count.tolist() == (2 * ASH + OAK).tolist()
    assert "'Ash' and 'Elm' in 'area' have the same count" in cases.warnings[0]


def test_the_whole_country_is_not_added_to_some_of_its_districts(read):
    cases = read(long(*table("area", "National|Ash|Elm", ALL, ASH, ELM)), duplicates="sum")
    assert cases.count.tolist() == NORTH.tolist()
    assert "--where 'area=National'" in cases.warnings[0]


@pytest.mark.parametrize(
    ("north", "south"),
    [
        (NORTH * [0, 0, 1, 1], SOUTH * [0, 0, 1, 1]),
        ([0, 0, 0, 23], [0, 0, 0, 36]),
        ([0, 0, 90, 25], [0, 0, 70, 38]),
    ],
)
def test_a_change_from_districts_to_regions_gets_a_warning(read, north, south):
    rows = table("area", "Ash|North|Elm|Oak|South|Yew", ASH, north, ELM, OAK, south, YEW)
    assert "twice" in read(wide(*rows), duplicates="sum").warnings[0]


def test_a_region_that_is_named_once_keeps_all_its_districts(read):
    text = wide(*table("region,district", "North,Ash|,Elm|South,Oak|,Yew", ASH, ELM, OAK, YEW))
    assert read(text, where={"region": "North"}, duplicates="sum").count.tolist() == NORTH.tolist()
    labels = "North,Ash|,Elm|,Total|South,Oak|,Yew|,Total|Total,"
    cases = read(
        wide(*table("region,district", labels, ASH, ELM, NORTH, OAK, YEW, SOUTH, ALL)), duplicates="sum"
    )
    assert (cases.count.tolist(), cases.warnings) == (ALL.tolist(), ())


def districts(rng, number):
    """Counts of (district, week) that follow one epidemic curve, from a few cases to thousands."""
    weeks = rng.choice([6, 12, 30])
    curve = np.exp(-(np.linspace(-1.5, 1.5, weeks) ** 2))
    return rng.poisson(10 ** rng.uniform(0.5, 2.5) * rng.lognormal(0, 0.8, (number, 1)) * curve)


def summed(rng, rows):
    frame = pd.DataFrame(rows, columns=[f"2023-W{week + 1:02}" for week in range(rows.shape[1])])
    frame.insert(0, "area", ["".join(rng.choice(list("abcdefghijklmnop"), 8)) for _ in rows])
    return read_cases(io.StringIO(frame.to_csv(index=False)), duplicates="sum")


@pytest.mark.parametrize("seed", range(40))
def test_no_district_is_taken_for_a_total_by_chance(seed):
    rng = np.random.default_rng(seed)
    counts = districts(rng, rng.integers(3, 40))
    np.testing.assert_array_equal(summed(rng, counts).count, counts.sum(axis=0))


@pytest.mark.parametrize("seed", range(60))
def test_unlabelled_regions_are_left_out_or_warned_of(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, 6, rng.integers(2, 6))
    counts = districts(rng, sizes.sum())
    blocks = [np.vstack([own.sum(axis=0), own]) for own in np.split(counts, np.cumsum(sizes)[:-1])]
    rows = np.vstack([counts.sum(axis=0)] * (seed % 2) + blocks)
    cases = summed(rng, [rows, rows[::-1], rng.permutation(rows)][seed % 3])
    warned = any("twice" in warning for warning in cases.warnings)
    assert cases.count.tolist() == counts.sum(axis=0).tolist() or (warned and seed % 3 == 2)


def test_a_total_that_is_a_case_or_two_off_is_left_out_with_a_warning():
    rng = np.random.default_rng(0)
    counts = rng.poisson(300, (8, 30))
    cases = summed(rng, np.vstack([counts[:3], counts.sum(axis=0) + rng.integers(-1, 3, 30), counts[3:]]))
    np.testing.assert_array_equal(cases.count, counts.sum(axis=0))
    assert "differ a little from their parts" in cases.warnings[0]


def test_a_column_that_totals_the_others_is_not_added_to_them(read):
    text = "week,north,south,both / 2023-W05,20,3,23 / 2023-W06,7,2,9"
    with pytest.raises(InputError, match="'both' equals the other columns"):
        read(text, count="north,south,both")
    assert read(text.replace("both", "Total"), count=["north", "Total"]).warnings[0].endswith(SERIOUS)
