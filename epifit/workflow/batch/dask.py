"""Run jobs on a Dask cluster. Jobs are sent as text and return bytes, so workers need no shared disk."""

import json
import threading
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import TYPE_CHECKING

from epifit.errors import InputError
from epifit.inference.mcmc.checkpoint import Checkpoint
from epifit.workflow.batch.job import Files, Job, Outcome, run_task, source_digest

if TYPE_CHECKING:
    from distributed import Client, Future

    from epifit.inference.sampler import Progress

# JAX's tracing, Matplotlib and the limit on BLAS threads have process-wide state, so jobs must not overlap.
_one_at_a_time = threading.Lock()


def run_on_worker(text: str) -> tuple[Files, str]:
    """Run the job whose `Job.payload` is `text`, and return its files and any error message."""
    payload = json.loads(text)
    if payload["source"] != source_digest():
        return {}, "The worker has another version of epifit. Install the same one there, and restart it."
    module, name = payload["task"]
    with _one_at_a_time:
        return run_task(getattr(import_module(module), name), payload, Checkpoint(), lambda *_: None)


def _connect(address: str) -> "Client":
    """Return a client of the scheduler at `address`, or raise `InputError`."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. In epifit's source folder, run: pip install '.[cluster]'"
        ) from None
    remedy = "Start one with `dask scheduler`, and give the address that it prints, as in tcp://HOST:8786."
    # Without an address, Dask would start a cluster of its own.
    if not address.strip():
        raise InputError(f"The scheduler's address is empty. {remedy}")
    try:
        return Client(address.strip(), set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address} ({error}). {remedy}") from None


def run_on_cluster(jobs: Sequence[Job], address: str, progress: "Progress") -> Iterator[tuple[int, Outcome]]:
    """Yield each job's index and outcome as it ends. If a worker dies, Dask reruns its jobs on another."""
    with _connect(address) as client:
        from distributed import as_completed

        indices = {f"epifit-{job.key}{index:08x}": index for index, job in enumerate(jobs)}
        # Only `finished` holds the futures, so the cluster frees each result once it has been fetched.
        finished = as_completed(
            [client.submit(run_on_worker, jobs[index].payload, key=key) for key, index in indices.items()],
            loop=client.loop,
        )
        progress(f"Sent {len(jobs)} jobs" if client.nthreads() else "Waiting for workers", 0, len(jobs))
        for done, future in enumerate(finished, 1):
            index = indices[future.key]
            yield index, Outcome(jobs[index].name, *_fetch(future))
            progress(f"{done} of {len(jobs)} jobs done", done, len(jobs))


def _fetch(future: "Future") -> tuple[Files, str]:
    """Return a finished future's files and error message. A failure of the cluster becomes that message."""
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        return {}, "Every worker that ran this job died. Give the workers more memory or time."
    # Dask raises many kinds of exception for a lost scheduler, or for a worker without epifit.
    except Exception as error:
        return {}, f"The cluster lost this job ({type(error).__name__}: {error}). Check it, then rerun."
