import io
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

import epifit
from epifit.workflow.store.folder import lock_folder
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import checked_study, read_study
from epifit.workflow.study.write import make_portable, workflow_file

WEEKS = pd.date_range("2024-01-01", periods=6, freq="7D")


def written(study, out):
    """Write what repeats `study`, and return its inputs."""
    inputs = load_inputs(study)
    with lock_folder(out) as folder:
        portable, copies = make_portable(study, inputs, out)
        folder.write(copies | workflow_file(portable, out))
    return inputs


def repeats_when_moved(study, tmp_path):
    inputs = written(study, tmp_path / "out")
    moved = shutil.move(tmp_path / "out", tmp_path / "far" / "away")
    return load_inputs(read_study(moved)).digest() == inputs.digest()


def weekly(values, name="cases"):
    return pd.DataFrame({"week_start": WEEKS, name: values})


@pytest.mark.parametrize("name", ["boarding_school", "zimbabwe_cholera"])
def test_a_bundled_study_has_its_data_copied(name, tmp_path):
    assert repeats_when_moved(read_study(name), tmp_path)


def test_frames_and_models_are_copied(tmp_path):
    model = epifit.Model.load("carrier_vaccination")
    rain = [1.234, -0.5, 1e-7, 1234.567, 0.1 + 0.2, 12.345]
    document = {
        "model": model,
        "data": weekly([3, "<5", None, 1200, 40, 0]),
        "population": 1e6,
        "doses": weekly([0, 0, 1000, 2000, 0, 0], "doses"),
        "covariates": [{"data": weekly(rain, "rain")}, {"data": weekly([1.234, 5.678, 2.345] * 2, "heat")}],
        "streams": {"dead": {"of": "deaths", "data": epifit.read_cases(weekly([0, 1, 0, 2, 1, 0]))}},
    }
    assert repeats_when_moved(checked_study(document, "test"), tmp_path)


@pytest.mark.parametrize("layout", ["long", "wide", "mapping"])
def test_regions_in_memory_are_copied(layout, tmp_path):
    frames = {"North/1": weekly([1, 2, 3, 4, 5, 6]), "06": weekly([6, 5, 4, 3, 2, 1])}
    long = pd.concat(frames, names=["place"]).reset_index("place")
    data, regions = {
        "long": (long, {"column": "place"}),
        "wide": (
            long.pivot(index="week_start", columns="place", values="cases").reset_index(),
            {"names": [*frames]},
        ),
        "mapping": ({name: epifit.read_cases(frame) for name, frame in frames.items()}, {"names": [*frames]}),
    }[layout]
    people = pd.DataFrame({"place": list(frames), "population": [1000, 2000]})
    document = {"model": "sir", "data": data, "regions": regions, "population": people}
    assert repeats_when_moved(checked_study(document, "test"), tmp_path)


def test_a_line_list_on_standard_input_is_copied_as_counts_only(tmp_path, monkeypatch, contents):
    days = np.repeat(pd.date_range("2024-01-01", periods=4).astype(str), [1, 3, 2, 5])
    text = "patient,onset\n" + "".join(f"Secret {number},{day}\n" for number, day in enumerate(days))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    document = {"model": "sir", "data": {"file": "-", "linelist": True}, "population": 1000}
    assert repeats_when_moved(checked_study(document, "test"), tmp_path)
    assert b"Secret" not in b"".join(contents(tmp_path / "far" / "away").values())


def test_paths_lead_from_the_file_even_through_a_link(studies, tmp_path, monkeypatch):
    (tmp_path / "sir").write_text(epifit.Model.load("seir").text)
    (tmp_path / "deep" / "er").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "deep" / "er")
    study = read_study(studies.write(model="./sir"))
    for out in (tmp_path / "link" / "out", tmp_path):
        inputs = written(study, out)
        monkeypatch.chdir(out)
        assert str(tmp_path) not in (out / "workflow.toml").read_text()
        assert load_inputs(read_study("workflow.toml")).digest() == inputs.digest()
        assert not (out / "inputs").exists()


def test_a_users_own_workflow_file_is_never_replaced(studies, tmp_path):
    own = studies.write("workflow.toml")
    own.write_text("# My notes\n" + own.read_text())
    before = own.read_bytes()
    written(read_study(own), tmp_path)
    assert not (tmp_path / "workflow-2.toml").exists()
    for seed in (7, 8):
        written(read_study(own, seed=seed), tmp_path)
        assert read_study(tmp_path / "workflow-2.toml").seed == seed
    assert own.read_bytes() == before


def test_a_generated_workflow_file_is_replaced_until_it_is_edited(studies, tmp_path):
    study, ours = studies.write(), tmp_path / "out" / "workflow.toml"
    for seed in (7, 8):
        written(read_study(study, seed=seed), ours.parent)
        assert read_study(ours).seed == seed
    ours.write_text(ours.read_text() + "# Try a wider prior next.\n")
    written(read_study(study, seed=9), ours.parent)
    assert (read_study(ours).seed, read_study(ours.with_name("workflow-2.toml")).seed) == (8, 9)


def test_a_year_several_counts_and_skipped_dates_are_repeated(tmp_path):
    (tmp_path / "ages.csv").write_text("week,young,old\n5,2,7\n6,4,10\n7,8,0\n")
    (tmp_path / "deaths.csv").write_text("id,date\n1,2023-02-01\n2,2023-02-31\n3,2023-02-02\n")
    (tmp_path / "study.toml").write_text(
        'model = "sir"\npopulation = 1e4\n'
        'data = { file = "ages.csv", count = ["young", "old"], year = 2023 }\n'
        '[streams.deaths]\ndata = { file = "deaths.csv", linelist = true, skip_unreadable = true }\n'
    )
    (tmp_path / "out").mkdir()
    for name, content in workflow_file(read_study(tmp_path / "study.toml"), tmp_path / "out").items():
        (tmp_path / "out" / name).write_bytes(content)
    series = load_inputs(read_study(tmp_path / "out")).series
    assert (str(series["data"][""].origin), series["data"][""].count.tolist()) == ("2023-01-30", [9, 14, 8])
    assert series["streams.deaths.data"][""].count.tolist() == [1, 1]
