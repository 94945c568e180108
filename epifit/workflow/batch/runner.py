"""Run independent jobs, in this process or on a Dask cluster."""

import json
import shutil
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.workflow.batch.dask import run_on_cluster
from epifit.workflow.batch.job import Job, Outcome, run_task
from epifit.workflow.batch.job_store import JobStore

if TYPE_CHECKING:
    from epifit.inference.sampler import Progress


def run_jobs(
    jobs: Sequence[Job],
    folder: Path | None = None,
    *,
    scheduler: str | None = None,
    progress: "bool | Progress" = False,
) -> list[Outcome]:
    """Run the jobs, and return their outcomes in the same order.

    Parameters
    ----------
    folder : Path, optional
        Where to save checkpoints, and each result as its job ends. A job whose result is already there is
        skipped. A job that failed is run again.
    scheduler : str, optional
        The address of a Dask scheduler. Without it, the jobs run in this process.
    """
    from epifit.workflow.progress import progress_bar

    store = None if folder is None else JobStore(folder)
    outcomes = {}
    for job in jobs:
        if store and (files := store.load(job)) is not None:
            outcomes[job] = Outcome(job.name, files)
    pending = [job for job in jobs if job not in outcomes]
    with (
        progress_bar(progress) as report,
        closing(as_finished(pending, folder, scheduler, report)) as finished,
    ):
        for index, outcome in finished:
            outcomes[pending[index]] = outcome
            if store and not outcome.error:
                store.save(pending[index], outcome.files)
    return [outcomes[job] for job in jobs]


def as_finished(
    jobs: Sequence[Job], checkpoints: Path | None, scheduler: str | None, progress: "Progress"
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each job's index and outcome as it ends. Local jobs can resume from `checkpoints`."""
    if scheduler is None:
        yield from _run_locally(jobs, checkpoints, progress)
    elif jobs:
        yield from run_on_cluster(jobs, scheduler, progress)


def _run_locally(
    jobs: Sequence[Job], checkpoints: Path | None, progress: "Progress"
) -> Iterator[tuple[int, Outcome]]:
    """Run one job at a time: a fit's chains already run in parallel, and later fits reuse its code."""
    for index, job in enumerate(jobs):

        def report(stage: str, done: int, total: int | None, index: int = index) -> None:
            per_mille = 1000 * done // total if total else 0
            progress(f"Job {index + 1} of {len(jobs)}: {stage}", 1000 * index + per_mille, 1000 * len(jobs))

        report("Starting", 0, None)
        checkpoint = Checkpoint(checkpoints and checkpoints / job.key)
        # The task gets the same payload as it would on a cluster, so that both give the same result.
        files, error = run_task(job.task, json.loads(job.payload), checkpoint, report)
        yield index, Outcome(job.name, files, error)
        if checkpoint.folder and not error:
            shutil.rmtree(checkpoint.folder, ignore_errors=True)
