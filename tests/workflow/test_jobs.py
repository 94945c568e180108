import json
import sys
from dataclasses import replace

import numpy as np
import pytest

from epifit import InputError
from epifit.workflow.batch.runner import Job, run_jobs
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study
from epifit.workflow.study.serialise import pack, unpack


@pytest.fixture(scope="module")
def posed():
    study = read_study("boarding_school")
    return study, load_inputs(study)


def total(work):
    factor = work.options["factor"]
    if factor < 0:
        raise InputError("The factor is negative.")
    return {"total": str(int(work.inputs.series["data"][""].count.sum()) / factor).encode()}


def jobs_of(posed, *factors):
    return [Job(f"by {factor}", total, *posed, {"factor": factor}) for factor in factors]


def test_a_failed_job_is_recorded_and_only_it_is_run_again(posed, tmp_path):
    first = run_jobs(jobs_of(posed, 2, 0, -1, 4), tmp_path)
    assert [outcome.files for outcome in first] == [{"total": b"779.5"}, {}, {}, {"total": b"389.75"}]
    assert first[1].error.startswith("ZeroDivisionError") and "test_jobs.py" in first[1].error
    assert first[2].error == "The factor is negative."
    second = run_jobs(jobs_of(posed, 4, 0, 5, 2), tmp_path)
    assert [outcome.reused for outcome in second] == [True, False, False, True]
    assert (second[0].files, second[3].files) == (first[3].files, first[0].files)


def test_a_damaged_result_is_made_again(posed, tmp_path):
    run_jobs(jobs_of(posed, 2), tmp_path)
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes().replace(b"779.5", b"779.6"))
    (outcome,) = run_jobs(jobs_of(posed, 2), tmp_path)
    assert (outcome.reused, outcome.files) == (False, {"total": b"779.5"})


def test_the_key_follows_the_inputs_and_not_where_they_are(posed, studies, monkeypatch):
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
    monkeypatch.setattr("epifit.workflow.batch.runner.source_digest", lambda: "a later release")
    assert key() != keys[0]


def test_a_parcel_is_plain_text_with_no_path_and_loses_nothing():
    study = read_study("zimbabwe_cholera")
    inputs = load_inputs(study)
    cases = inputs.series["data"][""]
    gaps = replace(cases, count=np.where(np.arange(len(cases)) == 3, np.nan, cases.count / 3))
    inputs = replace(inputs, series={**inputs.series, "data": {"": gaps}})
    text = json.dumps(pack(study, inputs))
    assert "data/" not in text
    arrived, again = unpack(json.loads(text), "test")
    assert (arrived.title, arrived.seed, again.digest()) == (study.title, study.seed, inputs.digest())
    assert again.series["data"][""].notes == cases.notes != ()


def test_a_scheduler_without_dask_names_the_extra(posed, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"epifit\[cluster\]"):
        run_jobs(jobs_of(posed, 2), scheduler="tcp://127.0.0.1:1")
