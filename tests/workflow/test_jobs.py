import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from epifit import InputError
from epifit.workflow.batch.job import Job
from epifit.workflow.batch.job_store import JobStore
from epifit.workflow.batch.runner import run_jobs
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study
from epifit.workflow.study.serialise import deserialise, serialise


@pytest.fixture(scope="module")
def school_inputs():
    study = read_study("boarding_school")
    return study, load_inputs(study)


FACTORS_RUN = []


def total(context):
    factor = context.options["factor"]
    FACTORS_RUN.append(factor)
    if factor < 0:
        raise InputError("The factor is negative.")
    return {"total": str(int(context.inputs.series["data"][""].count.sum()) / factor).encode()}


def jobs_of(school_inputs, *factors):
    return [Job(f"by {factor}", total, *school_inputs, {"factor": factor}) for factor in factors]


def test_a_failed_job_is_recorded_and_only_it_is_run_again(school_inputs, tmp_path):
    first = run_jobs(jobs_of(school_inputs, 2, 0, -1, 4), tmp_path)
    assert [outcome.files for outcome in first] == [{"total": b"779.5"}, {}, {}, {"total": b"389.75"}]
    assert first[1].error.startswith("ZeroDivisionError") and "test_jobs.py" in first[1].error
    assert first[2].error == "The factor is negative."
    FACTORS_RUN.clear()
    second = run_jobs(jobs_of(school_inputs, 4, 0, 5, 2), tmp_path)
    assert FACTORS_RUN == [0, 5]
    assert (second[0].files, second[3].files) == (first[3].files, first[0].files)


def test_a_damaged_result_is_made_again(school_inputs, tmp_path):
    run_jobs(jobs_of(school_inputs, 2), tmp_path)
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes().replace(b"779.5", b"779.6"))
    FACTORS_RUN.clear()
    (outcome,) = run_jobs(jobs_of(school_inputs, 2), tmp_path)
    assert (FACTORS_RUN, outcome.files) == ([2], {"total": b"779.5"})


def test_files_in_an_output_folder_are_stored_once_and_must_be_unchanged(school_inputs, tmp_path):
    job, other = jobs_of(school_inputs, 2, 3)
    store, output, files = JobStore(tmp_path / "store"), tmp_path / "North", {"big": b"draws", "row": b"1"}
    output.mkdir()
    (output / "big").write_bytes(b"draws")
    store.save(job, files, output, written=["big"])
    (archive,) = store.folder.iterdir()
    assert b"draws" not in archive.read_bytes()
    assert (store.load(job, output), store.load(other, output)) == (files, None)
    (output / "big").write_bytes(b"drawn")
    assert store.load(job, output) is None
    (output / "big").unlink()
    assert store.load(job, output) is None


def test_the_key_follows_the_inputs_and_not_where_they_are(school_inputs, studies, monkeypatch):
    def key(**changes):
        study = read_study(studies.write(**changes))
        return Job("", total, study, load_inputs(study)).key

    keys = [
        key(),
        key(counts=[4, *studies.counts[1:]]),
        key(seed=2),
        key(population=764),
        key(model="seir"),
        key(sampler={"draws": 60}),
        key(analysis={"probabilities": ["R0 > 2"]}),
    ]
    assert len(set(keys)) == len(keys)
    studies.folder /= "elsewhere"
    studies.folder.mkdir()
    assert key() == keys[0]
    monkeypatch.setattr("epifit.workflow.batch.job.source_digest", lambda: "a later release")
    assert key() != keys[0]


def test_a_serialised_study_is_plain_text_with_no_path_and_loses_nothing():
    study = read_study("zimbabwe_cholera")
    inputs = load_inputs(study)
    cases = inputs.series["data"][""]
    gaps = replace(cases, count=np.where(np.arange(len(cases)) == 3, np.nan, cases.count / 3))
    inputs = replace(inputs, series={**inputs.series, "data": {"": gaps}})
    text = json.dumps(serialise(study, inputs))
    assert "data/" not in text
    arrived, again = deserialise(json.loads(text), "test")
    assert (arrived.title, arrived.seed, again.digest()) == (study.title, study.seed, inputs.digest())
    assert again.series["data"][""].notes == cases.notes != ()


def test_a_scheduler_without_dask_names_the_extra(school_inputs, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pip install .\.\[cluster\]"):
        run_jobs(jobs_of(school_inputs, 2), scheduler="tcp://127.0.0.1:1")
