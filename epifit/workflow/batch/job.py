"""A job: one call of a task on a study and its inputs, which can be sent as text to any machine."""

import hashlib
import json
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from epifit.errors import InputError
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.models.toml_files import Document
from epifit.problem.problem import Inputs
from epifit.workflow.study.schema import PACKAGE_FOLDER, Study
from epifit.workflow.study.serialise import deserialise, serialise

if TYPE_CHECKING:
    from epifit.inference.sampler import Progress

# The contents of files, by name.
Files = Mapping[str, bytes]


@dataclass(frozen=True)
class TaskContext:
    """The arguments of a task. On a cluster, `checkpoint` saves nothing and `progress` does nothing."""

    study: Study
    inputs: Inputs
    options: Document
    checkpoint: Checkpoint
    progress: "Progress"


Task = Callable[[TaskContext], Files]


@dataclass(frozen=True, eq=False)
class Job:
    """One call of `task`, which must be a module-level function that reads no file.

    `options` must be serialisable as JSON. All of the task's random numbers must come from the study's seed,
    or from a seed among the options.
    """

    name: str
    task: Task
    study: Study
    inputs: Inputs
    options: Document = field(default_factory=dict)

    @cached_property
    def payload(self) -> str:
        """The job as JSON text, which is everything that a worker is sent."""
        task = [self.task.__module__, self.task.__qualname__]
        header = {"task": task, "options": self.options, "source": source_digest()}
        return json.dumps(header | serialise(self.study, self.inputs))

    @cached_property
    def key(self) -> str:
        """A hash of everything that the result depends on: the payload, the code and the libraries."""
        from epifit.inference.compile.cache import code_digest

        return hashlib.sha256(f"{code_digest()} {self.payload}".encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Outcome:
    """The files that the job called `name` produced, or the message of the `error` that stopped it."""

    name: str
    files: Files = field(default_factory=dict)
    error: str = ""


@cache
def source_digest() -> str:
    """Return a hash of epifit's version and files, which does not depend on where they are installed."""
    digest = hashlib.sha256(version("epifit").encode())
    for path in sorted(PACKAGE_FOLDER.rglob("*"), key=lambda path: path.parts):
        folders = path.relative_to(PACKAGE_FOLDER).parts
        if path.is_file() and not {"__pycache__", "bundled"} & {*folders} and not path.name.startswith("."):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def run_task(
    task: Task, payload: Document, checkpoint: Checkpoint, progress: "Progress"
) -> tuple[Files, str]:
    """Call `task` on a parsed `Job.payload`. Return its files and "", or no files and an error message."""
    try:
        study, inputs = deserialise(payload, "the job")
        return dict(task(TaskContext(study, inputs, payload["options"], checkpoint, progress))), ""
    except InputError as error:
        return {}, str(error)
    # One job's failure must not stop the others, so it is reported in that job's outcome.
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return {}, f"{type(error).__name__}: {error} (in {Path(frame.filename).name}, line {frame.lineno})"
