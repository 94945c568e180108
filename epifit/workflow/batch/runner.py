"""Independent jobs, run here or on a Dask cluster. Results are kept, so a rerun does only the rest."""

import hashlib
import io
import json
import shutil
import traceback
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epifit.errors import InputError
from epifit.files import read_sealed, save, sealed
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.problem.problem import Inputs
from epifit.workflow.study.schema import Study
from epifit.workflow.study.serialise import pack, unpack

if TYPE_CHECKING:
    from collections.abc import Generator

    from epifit.inference.mcmc.sampler import Progress

Files = Mapping[str, bytes]
_PACKAGE = Path(__file__).parents[2]


@dataclass(frozen=True)
class TaskContext:
    """What a task is given. On a cluster, `checkpoint` keeps nothing and `progress` tells nobody."""

    study: Study
    inputs: Inputs
    options: Mapping[str, Any]
    checkpoint: Checkpoint
    progress: "Progress"


@dataclass(frozen=True, eq=False)
class Job:
    """One call of `task`, a function at the top of its module, which must read no file.

    `options` are what JSON holds. The study's seed, or one among the options, must decide all that is random.
    """

    name: str
    task: Callable[[TaskContext], Files]
    study: Study
    inputs: Inputs
    options: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def order(self) -> str:
        """All that a worker is sent."""
        task = [self.task.__module__, self.task.__qualname__]
        heading = {"task": task, "options": dict(self.options), "source": source_digest()}
        return json.dumps(heading | pack(self.study, self.inputs))

    @cached_property
    def key(self) -> str:
        """Changes with anything that the result depends on."""
        from epifit.inference.compile.cache import code_digest

        return hashlib.sha256(f"{code_digest()} {self.order}".encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Outcome:
    """A job's files, or the `error` that stopped it. `reused` says that an earlier run made them."""

    name: str
    files: Files = field(default_factory=dict)
    error: str = ""
    reused: bool = False


@cache
def source_digest() -> str:
    """Tells one epifit from another, wherever each is installed."""
    digest = hashlib.sha256(version("epifit").encode())
    for path in sorted(_PACKAGE.rglob("*"), key=lambda path: path.parts):
        folders = path.relative_to(_PACKAGE).parts
        if path.is_file() and not {"__pycache__", "bundled"} & {*folders} and not path.name.startswith("."):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def perform(
    task: Callable[[TaskContext], Files],
    order: Mapping[str, Any],
    checkpoint: Checkpoint,
    progress: "Progress",
) -> tuple[dict[str, bytes], str]:
    """The task's files, or why there are none."""
    try:
        return dict(task(TaskContext(*unpack(order, "the job"), order["options"], checkpoint, progress))), ""
    except InputError as error:
        return {}, str(error)
    # Whatever went wrong belongs to this job alone, and is reported with it.
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return {}, f"{type(error).__name__}: {error} (in {Path(frame.filename).name}, line {frame.lineno})"


def as_finished(
    jobs: Sequence[Job], folder: Path | None, scheduler: str | None, progress: "Progress"
) -> "Generator[tuple[int, Outcome], None, None]":
    """Each job's place and outcome as it ends. Sampling that is under way is kept in `folder`."""
    if scheduler is None:
        yield from _here(jobs, folder, progress)
    elif jobs:
        from epifit.workflow.batch.dask import on_cluster

        yield from on_cluster(jobs, scheduler, progress)


def _here(jobs: Sequence[Job], folder: Path | None, progress: "Progress") -> Iterator[tuple[int, Outcome]]:
    """One at a time: a fit's chains already run side by side, and its compilation serves the next."""
    for index, job in enumerate(jobs):

        def report(stage: str, done: int, total: int | None, index: int = index) -> None:
            share = 1000 * done // total if total else 0
            progress(f"Job {index + 1} of {len(jobs)}: {stage}", 1000 * index + share, 1000 * len(jobs))

        report("Starting", 0, None)
        checkpoint = Checkpoint(folder and folder / job.key)
        # From the same text as on a cluster, so that both give the same result.
        files, error = perform(job.task, json.loads(job.order), checkpoint, report)
        yield index, Outcome(job.name, files, error)
        if checkpoint.folder and not error:
            shutil.rmtree(checkpoint.folder, ignore_errors=True)


def run_jobs(
    jobs: Sequence[Job],
    folder: Path | None = None,
    *,
    scheduler: str | None = None,
    progress: "bool | Progress" = False,
) -> list[Outcome]:
    """Each job's outcome, in order.

    Parameters
    ----------
    folder : Path, optional
        Keeps each result as it comes. A job whose result is there is not run again; one that failed is.
    scheduler : str, optional
        The address of a Dask scheduler. Without it, the jobs run in this process.
    """
    from epifit.workflow.progress import progress_bar

    outcomes = {}
    for index, job in enumerate(jobs):
        if folder and (files := _kept(folder / f"{job.key}.zip")) is not None:
            outcomes[index] = Outcome(job.name, files, reused=True)
    missing = [index for index in range(len(jobs)) if index not in outcomes]
    with (
        progress_bar(progress) as report,
        closing(as_finished([jobs[index] for index in missing], folder, scheduler, report)) as finished,
    ):
        for place, outcome in finished:
            outcomes[missing[place]] = outcome
            if folder and not outcome.error:
                save(folder / f"{jobs[missing[place]].key}.zip", _zipped(outcome.files))
    return [outcomes[index] for index in range(len(jobs))]


def _zipped(files: Files) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return sealed(buffer.getvalue())


def _kept(path: Path) -> dict[str, bytes] | None:
    if (content := read_sealed(path)) is None:
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}
