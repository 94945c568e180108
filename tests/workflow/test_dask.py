"""Jobs run on a real Dask scheduler, on the loopback interface."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

import epifit
from epifit import InputError
from epifit.workflow.batch.dask import run_on_worker
from epifit.workflow.batch.each import fit_task
from epifit.workflow.batch.job import Job
from epifit.workflow.batch.runner import run_jobs
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import read_study

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
QUIET = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WORKER = """
import asyncio, sys
from distributed import Worker
import epifit.report

epifit.report.render = lambda context: "report"

async def work():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    async with Worker(sys.argv[1], name=sys.argv[2], nthreads=1, **options) as worker:
        await worker.finished()

asyncio.run(work())
"""


@pytest.fixture
def cluster():
    with distributed.LocalCluster(n_workers=0, scheduler_kwargs={"dashboard": False}, **QUIET) as cluster:
        yield cluster


@pytest.fixture
def job(studies):
    study = read_study(studies.write())
    return Job("one", fit_task, study, load_inputs(study))


class Killer(distributed.SchedulerPlugin):
    """Kills a worker that has a job running, at the moment when the first job ends."""

    def __init__(self, scheduler, processes):
        self.scheduler, self.processes, self.lost = scheduler, processes, []

    def transition(self, key, start, finish, *_, **__):
        if finish == "memory" and not self.lost:
            victim = max(self.scheduler.workers.values(), key=lambda worker: len(worker.processing))
            self.lost += [task.key for task in victim.processing]
            self.processes[victim.name].kill()


def test_losing_one_of_two_workers_gives_the_draws_of_a_local_run(
    studies, tmp_path, cluster, same_draws, bare_report, monkeypatch
):
    places = {f"School {n}": [count * n // 4 for count in studies.counts] for n in (2, 3, 4)}
    studies.write_places(places)
    # The study's paths are relative, and lead nowhere from the workers' folders.
    monkeypatch.chdir(tmp_path)
    local = epifit.run("study.toml", out="local")
    with ExitStack() as stack:
        processes = {}
        for name in ("a", "b"):
            os.mkdir(name)
            command = [sys.executable, "-c", WORKER, cluster.scheduler_address, name]
            processes[name] = stack.enter_context(subprocess.Popen(command, cwd=name))
            stack.callback(processes[name].kill)
        cluster.wait_for_workers(2, timeout=300)
        cluster.scheduler.add_plugin(killer := Killer(cluster.scheduler, processes))
        spread = epifit.run("study.toml", out="spread", scheduler=cluster.scheduler_address)
        assert killer.lost
        assert sorted(process.poll() is None for process in processes.values()) == [False, True]
    assert "failed" not in set(spread["status"])
    assert spread.equals(local)
    for folder in local["folder"]:
        assert same_draws(epifit.load(f"spread/{folder}"), epifit.load(f"local/{folder}"))


def test_a_scheduler_that_dies_fails_the_jobs_and_does_not_hang(cluster, job):
    with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):
        (outcome,) = run_jobs([job], scheduler=cluster.scheduler_address, progress=lambda *_: cluster.close())
    assert "The cluster lost this job" in outcome.error


def test_an_address_without_a_scheduler_is_one_message(job):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))
        for address in (f"tcp://127.0.0.1:{unused.getsockname()[1]}", "nonsense://", " "):
            with pytest.raises(InputError, match="dask scheduler"):
                run_jobs([job], scheduler=address)


def test_a_worker_with_another_epifit_refuses_the_job(job):
    files, error = run_on_worker(json.dumps(json.loads(job.payload) | {"source": "another"}))
    assert not files and "another version of epifit" in error
