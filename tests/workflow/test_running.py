import errno
import json
import os

import pytest

import epifit
from epifit import InputError
from epifit.inference.mcmc import checkpoint
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study
from epifit.workflow.study.validate import build_checked_problem

pytestmark = pytest.mark.usefixtures("bare_report")


class Interrupted(BaseException):
    pass


def interrupt(study, out, after=200):
    """Stop a run once it has made this many transitions."""

    def progress(stage, done, total):
        if done >= after:
            raise Interrupted

    with pytest.raises(Interrupted):
        epifit.run(study, out=out, progress=progress)


def no_space(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture
def out(tmp_path):
    """A folder with the results of an earlier run."""
    folder = tmp_path / "out"
    folder.mkdir()
    for name in ("fit.nc", "report.html", "summary.json"):
        (folder / name).write_text(f"earlier {name}")
    return folder


def test_a_run_writes_four_files_that_agree_and_repeat_it(
    studies, out, contents, same_draws, tmp_path, monkeypatch
):
    fit = epifit.run(studies.write(seed=None), out=out)
    assert sorted(contents(out)) == ["fit.nc", "report.html", "summary.json", "workflow.toml"]
    summary = json.loads((out / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary == fit.summary == epifit.load(out).summary
    timing = summary["timing"]
    assert timing["total_s"] > timing["compile_s"] + timing["sample_s"] > 0
    assert not {"seed", "sampling"} & set(os.listdir(out / ".epifit"))
    monkeypatch.chdir(out / ".epifit")
    assert same_draws(epifit.run("../workflow.toml"), fit)


def test_a_run_without_a_seed_resumes_with_the_one_it_chose(studies, out, contents, chunks, same_draws):
    study, before = studies.write(seed=None), contents(out)
    interrupt(study, out)
    assert contents(out) == before
    steps = sorted(out.glob(".epifit/sampling/*/0-*.npz"))
    # A damaged step is computed again.
    damaged = bytearray(steps[0].read_bytes())
    damaged[200] ^= 1
    steps[0].write_bytes(damaged)
    steps[1].write_bytes(b"")
    chunks.clear()
    resumed = epifit.run(study, out=out)
    remaining = len(chunks)
    chunks.clear()
    assert same_draws(resumed, epifit.run(study, seed=resumed.summary["seed"]))
    assert remaining == len(chunks) - (len(steps) - 2) < len(chunks)


@pytest.mark.parametrize(
    "change",
    [
        {"counts": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 5]},
        {"seed": 2},
        {"sampler": {"draws": 50, "tune": 50, "retries": 0, "target_accept": 0.9}},
    ],
    ids=["counts", "seed", "sampler"],
)
def test_a_changed_study_is_never_resumed(studies, out, same_draws, change):
    interrupt(studies.write(), out)
    changed = studies.write(**change)
    assert same_draws(epifit.run(changed, out=out), epifit.run(changed))


def test_other_code_is_never_resumed(studies, out, monkeypatch):
    interrupt(studies.write(), out)
    monkeypatch.setattr("epifit.inference.compile.cache.code_digest", lambda: "a later release")
    interrupt(studies.write(), out)
    assert len(os.listdir(out / ".epifit/sampling")) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"analysis": {"probabilities": ["R_zero > 1"]}}, "R_zero"),
        ({"analysis": {"probabilities": ["R0 + 1"]}}, "neither true nor false"),
        ({"analysis": {"probabilities": ["regime == 'gone'"]}}, "can never hold"),
        ({"analysis": {"probabilities": ["carrier_growth < 0"]}}, "carrier_growth"),
        ({"analysis": {"at": "1979-01-01"}}, "outside the fit"),
        ({"analysis": {"window": ["1978-02-01", "1978-01-25"]}}, "ends before"),
        ({"scenarios": [{"name": "less", "set": {"betta": 1}}]}, "betta"),
        ({"population": 100}, "more than the population"),
        ({"model": "sri"}, "Did you mean 'sir'"),
        ({"model": None}, "model is missing"),
        ({"data": {"file": "absent.csv"}}, "absent.csv"),
    ],
)
def test_bad_input_is_refused_before_compiling_and_makes_no_folder(
    studies, tmp_path, no_compiling, change, message
):
    with pytest.raises(InputError, match=message):
        epifit.run(studies.write(**change), out=tmp_path / "new")
    assert not (tmp_path / "new").exists()


def test_every_name_that_a_fit_can_answer_for_passes_the_early_check(studies, school):
    words = ("regime", "heading", "unresolved_reason", "bifurcation", "oscillates")
    names = [name for name in (*school.analysis.columns, *school.analysis.values) if name not in words]
    assert {"final_size", "beta", "infectious_period", "population"} <= set(names)
    asked = [*(f"{name} > 0" for name in names), "heading == 'endemic' or elimination or oscillates"]
    study = read_study(studies.write(analysis={"probabilities": asked}))
    assert build_checked_problem(study, load_inputs(study)).spec.analysis.probabilities == asked


def test_what_is_in_the_way_is_refused_before_compiling(studies, tmp_path, no_compiling):
    study = studies.write()
    with pytest.raises(InputError, match=r"cases\.csv is in the way"):
        epifit.run(study, out=tmp_path / "cases.csv" / "results")
    (tmp_path / "a" / "report.html").mkdir(parents=True)
    with pytest.raises(InputError, match=r"report\.html is in the way"):
        epifit.run(study, out=tmp_path / "a")
    (tmp_path / "cases.csv").rename(tmp_path / "summary.json")
    with pytest.raises(InputError, match="which the study reads"):
        epifit.run(studies.write(data={"file": "summary.json"}), out=tmp_path)
    (tmp_path / "fits.csv").touch()
    with pytest.raises(InputError, match="results of many fits"):
        epifit.run(studies.write(), out=tmp_path)


def test_a_disk_that_fills_loses_neither_results_nor_sampling(studies, out, contents, chunks, monkeypatch):
    study, before = studies.write(), contents(out)
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"No space left.*to resume"):
        patch.setattr(checkpoint, "write_atomically", no_space)
        epifit.run(study, out=out)
    synced = []
    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"No space left.*same command"):
        # On the third of the four files.
        patch.setattr(os, "fsync", lambda _: no_space() if len(synced) == 2 else synced.append(1))
        epifit.run(study, out=out)
    assert contents(out) == before
    assert not [*out.rglob("*.part"), *out.rglob("draft")]
    chunks.clear()
    assert epifit.run(study, out=out).summary == epifit.load(out).summary
    assert not chunks


def test_a_fit_is_saved_if_its_report_fails(studies, out, contents, chunks, same_draws, monkeypatch):
    study, before = studies.write(), contents(out)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError) as caught:
        patch.setattr(epifit.report, "render", lambda _: 1 / 0)
        epifit.run(study, out=out)
    assert contents(out) == before
    rescued = epifit.load(caught.value.__notes__[0].partition("The fit itself is in ")[2].rstrip("."))
    chunks.clear()
    # Another question is no reason to sample again.
    again = epifit.run(studies.write(analysis={"probabilities": ["R0 > 3"]}), out=out)
    assert not chunks
    assert same_draws(again, rescued)
    assert "R0 > 3" in again.summary["probabilities"]
