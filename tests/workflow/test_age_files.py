"""People by age and contact matrices are read as users have them, and brought to the bands they ask for."""

import json
import math

import numpy as np
import pandas as pd
import pytest

from epifit.cli.age_options import ages_from_flags
from epifit.errors import InputError
from epifit.problem.schema import AgesConfig, ages_table
from epifit.workflow.batch.expand import batch_items, batch_populations, single_study
from epifit.workflow.study.ages import load_ages
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study, read_study
from epifit.workflow.study.serialise import deserialise, serialise
from epifit.workflow.study.write import make_portable, workflow_file

NAMES = ["0-4", "5-14", "15+"]
PEOPLE = "age,population\n0-4,1000\n5-14,2000\n15+,5000\n"
CONTACTS = "age,0-4,5-14,15+\n0-4,2,4,5\n5-14,2,8,10\n15+,1,4,6\n"
MATRIX = np.array([[2.0, 4, 5], [2, 8, 10], [1, 4, 6]])
CASES = pd.DataFrame({"week": [1, 2, 3], "cases": [1, 4, 9]})


@pytest.fixture
def table(tmp_path):
    def make(people=PEOPLE, contacts=CONTACTS, **keys):
        files = {"file": people, "contacts": contacts}
        for key, content in files.items():
            if isinstance(content, str):
                (tmp_path / f"{key}.csv").write_text(content, "utf-8")
                files[key] = str(tmp_path / f"{key}.csv")
        return files | keys

    return make


@pytest.fixture
def read(table):
    return lambda *files, **keys: load_ages(AgesConfig(**table(*files, **keys)))


@pytest.mark.parametrize(
    ("people", "contacts"),
    [
        (PEOPLE, CONTACTS),
        ("15+,5000\n0-4,1000\n5-14,2000\n", CONTACTS),
        ("People, 2020\n" + PEOPLE, "Contacts, all, 2020\n" + CONTACTS),
        (",n\n15 and over,5000\nTotal,8000\n00_04,1000\n05_14,2000\n", CONTACTS),
        (PEOPLE, ",15+,0-4,5-14\n5 to 14,10,2,8\n15+,6,1,4\n<5,5,2,4\n"),
        (
            '"lower.age.limit","population"\n0,1000\n5,2000\n15,5000\n',
            '"","[0,5)","[5,15)","15+"\n"1",2,4,5\n"2",2,8,10\n"3",1,4,6\n',
        ),
        ("age,population\n0-5,1000\n5-15,2000\n>15,5000\n", CONTACTS),
        ("age,pop\n" + "".join(f"{age},200\n" for age in range(40)), CONTACTS),
        ("year,0-4,5-9,10-14,15-64,65+\n2020,1000,900,1100,4000,1000\n", CONTACTS),
        ("Age;Male;Female;Total\n0-4;400;600;1 000\n5-14;900;1 100;2 000\n15+;1;4 999;5 000\n", CONTACTS),
        (pd.Series([1000, 2000, 5000], NAMES), pd.DataFrame(MATRIX, NAMES, NAMES)),
    ],
)
def test_the_same_groups_are_read_from_every_layout(read, people, contacts):
    groups = read(people, contacts).groups
    assert (list(groups.names), groups.edges) == (NAMES, (0, 5, 15, math.inf))
    assert groups.people == (1000, 2000, 5000)
    np.testing.assert_array_equal(groups.contacts, MATRIX)


def test_single_years_may_name_a_matrix(read):
    groups = read("age,population\n0,100\n1,200\n2,300\n", ",0,1,2\n0,2,1,0\n1,1,2,0\n2,0,1,1\n").groups
    assert (groups.names, groups.contacts[2]) == (("0", "1", "2"), (0, 1, 1))


def test_groups_need_not_be_ages(read):
    files = "group,people\nAdults,700\nchildren,300\n", ",children,adults\nchildren,5,7\nadults,3,4\n"
    ages = read(*files)
    assert (ages.groups.names, ages.groups.edges) == (("children", "adults"), ())
    assert ages.groups.people == (300, 700)
    assert any("nobody moves" in note for note in ages.notes)
    with pytest.raises(InputError, match="cannot be merged"):
        read(*files, bands=["0+"])


def test_merged_rows_are_averaged_and_merged_columns_are_added(read):
    groups = read(bands="0-14,15+").groups
    assert groups.people == (3000, 5000)
    np.testing.assert_allclose(groups.contacts, [[(6 + 2 * 10) / 3, (5 + 2 * 10) / 3], [5, 6]])


def test_splitting_keeps_each_person_s_contacts_and_the_spectral_radius(read):
    groups = read(bands=[0, 1, "[2,5)", "5-9", "10-14", "15+"]).groups
    assert groups.people == pytest.approx((200, 200, 600, 1000, 1000, 5000))
    np.testing.assert_allclose(groups.contacts[1], [0.4, 0.4, 1.2, 2, 2, 5])
    radii = [np.abs(np.linalg.eigvals(matrix)).max() for matrix in (groups.contacts, MATRIX)]
    assert radii[0] == pytest.approx(radii[1])


def test_a_split_follows_the_finer_bands_of_the_people(read):
    groups = read(PEOPLE.replace("15+,5000", "15-64,4000\n65+,1000"), bands=["0-14", "15-64", "65+"]).groups
    np.testing.assert_allclose(groups.contacts[2], [5, 4.8, 1.2])


def test_reciprocity_is_reported_and_may_be_imposed(read):
    assert "is reciprocal" in read().notes[-1]
    turned = pd.DataFrame(MATRIX.T, NAMES, NAMES)
    given = read(PEOPLE, turned)
    np.testing.assert_array_equal(given.groups.contacts, MATRIX.T)
    # The pairs of totals differ by 6, 24 and 42 thousand, of 142 thousand contacts.
    assert f"far from reciprocal: {72 / 142:.1%}" in given.notes[-1]
    assert "probably swapped" in given.notes[-1]
    totals = np.array(read(PEOPLE, turned, reciprocity="symmetrise").groups.contacts) * [[1], [2], [5]]
    np.testing.assert_allclose(totals, [[2, 5, 13], [5, 16, 29], [13, 29, 30]])


@pytest.mark.parametrize(
    ("people", "contacts", "keys", "message"),
    [
        (PEOPLE, CONTACTS.replace("15+,1,4,6\n", ""), {}, "not square"),
        (PEOPLE, CONTACTS.replace("2,8", "-2,8"), {}, "row 3, column '0-4': '-2' is negative"),
        (PEOPLE, CONTACTS.replace("2,8,10", "0,0,0"), {}, "row of '5-14' is all 0"),
        (PEOPLE, CONTACTS.replace("5-14", "May-14"), {}, "'May-14' is a date. Excel"),
        (PEOPLE.replace("5-14", "2026-05-14"), CONTACTS, {}, "is a date"),
        (PEOPLE.replace("5-14", "46156"), CONTACTS, {}, "is a date"),
        (PEOPLE, CONTACTS.replace("15+", "adults"), {}, "cannot read 'adults' as a band"),
        (PEOPLE, CONTACTS.replace("5-14", "6-14"), {}, "leave out 5"),
        (PEOPLE.replace("5-14", "3-14"), CONTACTS, {}, "overlap"),
        ("age,population\n0-14,3000\n15+,5000\n", CONTACTS, {}, "at the age of 5"),
        ("age,population\nyoung,3000\nold,5000\n", CONTACTS, {}, "the same groups"),
        (PEOPLE.replace("15+,", "15-64,9\n65+,"), CONTACTS.replace("15+", "15-64"), {}, "call it '15\\+'"),
        (PEOPLE.replace("2000", "0"), CONTACTS, {}, "no people in '5-14'"),
        (PEOPLE.replace("2000", ""), CONTACTS, {}, "row 3: the cell is blank"),
        (PEOPLE.replace("1000", "NA"), CONTACTS, {}, "row 2: 'NA' is not a number"),
        (PEOPLE + "0-4,7\n", CONTACTS, {}, "'0-4' has a second row"),
        (PEOPLE.replace("age,", "age_months,"), CONTACTS, {}, "not to be in years"),
        (CONTACTS, CONTACTS, {}, "looks like a contact matrix"),
        (PEOPLE, CONTACTS, {"where": {"country": "Haiti"}}, "Neither the ages nor the contacts"),
        (PEOPLE, CONTACTS, {"bands": "0-4,5-14"}, "cover the same ages"),
        (PEOPLE, CONTACTS, {"bands": "0-64,65+"}, "'15\\+' has no end"),
        (PEOPLE, CONTACTS, {"bands": [*(f"[{i / 8},{i / 8 + 0.125})" for i in range(120)), "15+"]}, "is 100"),
    ],
)
def test_faulty_files_are_refused(read, people, contacts, keys, message):
    with pytest.raises(InputError, match=message):
        read(people, contacts, **keys)


def test_a_country_is_chosen_from_prem_s_files(read, shared):
    files = [shared(f"data/{name}") for name in ("population_by_age.csv", "contacts_by_country.csv")]
    with pytest.raises(InputError, match="--ages-where 'country=Afghanistan'"):
        read(*files)
    groups = read(*files, where={"country": "uganda"}).groups
    people, contacts = (pd.read_csv(file).query("country == 'Uganda'") for file in files)
    assert list(groups.names) == list(contacts["age"])
    assert list(groups.people) == list(people["population"])
    np.testing.assert_allclose(groups.contacts, contacts.iloc[:, 2:].to_numpy(), rtol=1e-14)


def study_with(ages, **keys):
    return checked_study({"model": "sir", "data": CASES, "ages": ages, **keys}, "the study")


def test_the_ages_give_the_population_unless_the_study_does(table):
    assert load_inputs(study_with(table())).populations == {"": 8000}
    inputs = load_inputs(study_with(table(), population=500))
    assert inputs.populations == {"": 500}
    assert inputs.structure.ages.groups.shares == (0.125, 0.25, 0.625)
    with pytest.raises(InputError, match="look like proportions"):
        load_inputs(study_with(table("age,share\n0-4,12.5%\n5-14,25%\n15+,62.5%\n")))


def test_age_groups_are_saved_and_their_workflow_repeats_them(table, tmp_path):
    frames = pd.Series([1000.123, 2000, 5000], NAMES), pd.DataFrame(MATRIX / 3, NAMES, NAMES)
    study = study_with(table(*frames, bands="0-14,15+", scale={"transmission": {"0-14": "0.3 to 1"}}))
    inputs = load_inputs(study)
    _, restored = deserialise(json.loads(json.dumps(serialise(study, inputs))), "the record")
    assert restored.digest() == inputs.digest()

    (tmp_path / "inputs").mkdir()
    portable, copies = make_portable(study, inputs, tmp_path)
    for name, content in (copies | workflow_file(portable, tmp_path)).items():
        (tmp_path / name).write_bytes(content)
    assert load_inputs(read_study(tmp_path)).digest() == inputs.digest()


def test_each_place_gets_its_own_rows(table):
    cases = pd.concat([CASES.assign(town=town) for town in ("Ayr", "Bath")])
    people = pd.DataFrame({"area": np.repeat(["Bath Spa", "Ayr"], 3), "age": NAMES * 2, "n": range(100, 106)})
    each = {"column": "town", "population_names": {"Bath": "Bath Spa"}}
    study = study_with(table(people), data=cases, each=each)
    items = batch_items(study)
    singles = [single_study(study, item, batch_populations(study, items)) for item in items]
    assert [load_inputs(single).populations[""] for single in singles] == [312, 303]
    with pytest.raises(InputError, match="no column that names the places"):
        batch_items(study_with(table(), data=cases, each="town"))


def test_flags_and_keywords_make_the_table():
    settings = {"R0": "2", "case_fatality[65+]": "5%"}, {"gamma[[0,5)]": "0.1 to 1"}
    found = ages_from_flags("a", "c", ["country=Haiti"], "[0,5),5+", None, ["transmission[5+]=2"], *settings)
    table = AgesConfig(**found)
    assert (table.where, table.bands) == ({"country": "Haiti"}, ["[0,5)", "5+"])
    assert table.values == {"case_fatality": {"65+": "5%"}, "gamma": {"[0,5)": "0.1 to 1"}}
    assert table.scale == {"transmission": {"5+": 2}}
    with pytest.raises(InputError, match="Add --contacts FILE"):
        ages_from_flags("a", None, None, None, None, None)
    assert ages_table("a", "c") == ages_table({"file": "a"}, "c") == {"file": "a", "contacts": "c"}
    with pytest.raises(InputError, match="need both"):
        ages_table(None, "c")
