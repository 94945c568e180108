"""A coupling is read from a matrix or from coordinates, and is kept wherever a study's inputs are."""

import json

import numpy as np
import pandas as pd
import pytest

from epifit.errors import InputError
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study, read_study
from epifit.workflow.study.serialise import deserialise, serialise
from epifit.workflow.study.write import make_portable, workflow_file

PEOPLE = {"North": 1000.0, "South": 3000.0, "East": 6000.0}
CASES = pd.DataFrame({"week": [1, 2, 3], "North": [1, 4, 9], "South": [0, 2, 5], "East": [3, 1, 8]})
MATRIX = "from,North,South,East\nNorth,0,1,2\nSouth,3,0,4\nEast,5,6,0\n"
# The rows add up to 3, 7 and 11, whose mean over people is 9.
EXPECTED = np.array([[0, 1, 2], [3, 0, 4], [5, 6, 0]]) / 9
PLACES = "name,latitude,longitude\nNorth,90,0\nSouth,0,0\nEast,0,45\n"


@pytest.fixture
def study(tmp_path):
    def make(content, key="file", people=PEOPLE, power=None, **regions):
        if isinstance(content, str):
            (tmp_path / "m.csv").write_text(content, "utf-8")
            content = "m.csv"
        coupling = content if key == "file" else {key: content} | ({} if power is None else {"power": power})
        keys = {"data": CASES, "population": people, "regions": {"coupling": coupling, **regions}}
        return checked_study({"model": "sir", **keys}, "the study", tmp_path)

    return make


@pytest.mark.parametrize(
    "content",
    [
        MATRIX,
        ",east,NORTH,South\nSouth,4,3,-\nEast,,5,6\nnorth,2,,1\n",
        "Trips a day\n\n;North;South;East;Total\nNorth;0;0,5;1;1,5\nSouth;1,5;0;2;3,5\nEast;2,5;3;0;5,5\n"
        "Total;4;3,5;3;10,5\nSource: a survey\n",
        '"North" "South" "East"\n"North" 0 1 2\n"South" 3 0 4\n"East" 5 6 0\n',
        pd.DataFrame(EXPECTED * 1e-7, list(PEOPLE), list(PEOPLE)),
        pd.DataFrame(EXPECTED, columns=list(PEOPLE)),
    ],
)
def test_a_matrix_is_put_in_the_order_of_the_regions_and_scaled(study, content):
    np.testing.assert_allclose(load_inputs(study(content)).coupling, EXPECTED)


def test_the_diagonal_is_ignored_with_a_note(study):
    inputs = load_inputs(study(MATRIX.replace("North,0", "North,70")))
    np.testing.assert_allclose(inputs.coupling, EXPECTED)
    assert "Ignored the diagonal" in inputs.notes[0]
    assert load_inputs(study(MATRIX)).notes == ()


def test_some_of_a_matrix_s_regions_may_be_fitted(study):
    inputs = load_inputs(study(MATRIX, names=["East", "North"]))
    np.testing.assert_allclose(inputs.coupling, np.array([[0, 5], [2, 0]]) * 7 / 32)


@pytest.mark.parametrize("power", [None, 0, 1.5])
def test_a_gravity_model_uses_great_circles(study, power):
    degrees = np.array([[1, 90, 90], [90, 1, 45], [90, 45, 1]])
    people = np.array(list(PEOPLE.values()))
    weights = people / degrees ** (2 if power is None else power) * (1 - np.eye(3))
    found = load_inputs(study(PLACES + "Elsewhere,,\n", "coordinates", power=power)).coupling
    np.testing.assert_allclose(found, weights / (people @ weights.sum(axis=1) / people.sum()))


@pytest.mark.parametrize(
    ("key", "content", "message"),
    [
        ("file", MATRIX.replace("East,5,6,0\n", ""), "not square: it has 2 rows and 3 columns"),
        ("file", MATRIX.replace("East", "Eest"), 'no row for \'East\'.*"East" = "Eest"'),
        ("file", MATRIX.replace("East\n", "West\n"), "no column for 'East', and no row for 'West'"),
        ("file", ",North,South\nNorth,0,1\nSouth,1,0\n", "no row for 'East'"),
        ("file", ",North,South,East,W\nNorth,0,1,1,1\nSouth,1,0,1,1\nEast,1,1,0,1\nW,1,1,1,0", "without 'W'"),
        ("file", MATRIX + "East,1,1,0\n", "row 5: 'East' has a second row"),
        ("file", MATRIX.replace("4", "-4"), "row 3, column 'East': '-4' is negative"),
        ("file", MATRIX.replace("3", ""), "row 3, column 'North': the cell is blank"),
        ("file", MATRIX.replace("3", "<5"), "'<5' is not a number"),
        ("file", ",North,South,East\nNorth,1,0,0\nSouth,0,1,0\nEast,0,0,1\n", "between two regions is 0"),
        ("file", 0.1, "strength of the coupling goes under"),
        ("coordinates", PLACES.replace("0,45", "0,360"), "'South' and 'East' are at the same point"),
        ("coordinates", PLACES.replace("90,", "91,"), "row 2: the latitude is '91'"),
        ("coordinates", PLACES.replace("latitude", "y"), "holds the latitude"),
        ("coordinates", PLACES + "east,1,1\n", "row 5: 'East' has a second position"),
        ("coordinates", PLACES.replace("South,0,0\n", ""), "no row for 'South'"),
    ],
)
def test_a_faulty_coupling_is_refused(study, key, content, message):
    with pytest.raises(InputError, match=message):
        load_inputs(study(content, key))


def test_the_digest_depends_on_the_matrix_and_not_on_its_source(study):
    frame = pd.DataFrame([[0, 1, 2], [3, 0, 4], [5, 6, 0]], list(PEOPLE), list(PEOPLE))
    digests = [load_inputs(study(content)).digest() for content in (MATRIX, frame, frame.T, None)]
    assert digests[0] == digests[1]
    assert len(set(digests)) == 3


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_coupling_is_saved_and_its_workflow_repeats_it(study, tmp_path, in_memory):
    names = ["Nord", "South", "East"]
    matrix = pd.DataFrame(EXPECTED + np.eye(3), names, names)
    people = dict(zip(names, PEOPLE.values(), strict=True))
    given = study(matrix if in_memory else matrix.to_csv(), people=people, population_names={"North": "Nord"})
    inputs = load_inputs(given)
    _, restored = deserialise(json.loads(json.dumps(serialise(given, inputs))), "the record")
    np.testing.assert_array_equal(restored.coupling, inputs.coupling)
    assert restored.notes == inputs.notes != ()

    out = tmp_path / "out"
    (out / "inputs").mkdir(parents=True)
    portable, copies = make_portable(given, inputs, out)
    for name, content in (copies | workflow_file(portable, out)).items():
        (out / name).write_bytes(content)
    repeated = load_inputs(read_study(out))
    np.testing.assert_array_equal(repeated.coupling, inputs.coupling)
    assert repeated.populations == PEOPLE
