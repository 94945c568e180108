"""One timed process of one contender on one problem, and what it measured."""

import json
import re
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from speed.processes import Watched, caches_in, python_of, watch
from speed.task import Task

ENVIRONMENTS = {"epifit": None, "stan": "stan", "numpyro": "jax", "nutpie": "jax", "pymc_ode": "jax"}
Record = dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """Seconds for a peer to sample all its seeds, and the size of each run."""

    budget: float
    chains: int = 4
    tune: int = 500
    draws: int = 1000


def _events(folder: Path) -> list[Record]:
    file = folder / "events.jsonl"
    return [json.loads(line) for line in file.read_text().split("\n")[:-1]] if file.exists() else []


def _figures(draws: np.ndarray) -> Record:
    """Of (chain, draw, coordinate) draws. Every contender is judged by this one estimator."""
    columns = np.moveaxis(draws, -1, 0)
    return {
        "ess": float(min(array_stats.ess(column, method="bulk") for column in columns)),
        "rhat": float(max(array_stats.rhat(column) for column in columns)),
        "shape": draws.shape[:2],
        # Each coordinate's mean, then each one's standard deviation.
        "moments": [*columns.mean(axis=(1, 2)), *columns.std(axis=(1, 2), ddof=1)],
        "mcse": [float(array_stats.mcse(c, method=method)) for method in ("mean", "sd") for c in columns],
    }


def _outcome(watched: Watched, log: Path, fine: tuple[int, ...] = (0,)) -> Record:
    state = "stopped" if watched.status is None else "done" if watched.status in fine else "failed"
    record = {"state": state, "peak_mb": max((size for _, size in watched.memory), default=0.0)}
    return record | ({"log": log.read_text(errors="replace")[-1500:]} if state == "failed" else {})


def sampling_step(contender: str, task: Task, cache: Path, latest: float) -> Record:
    """Compile and sample. A peer is stopped `task.budget` seconds after compiling, and anyone at `latest`."""
    folder = Path(task.folder)
    folder.mkdir()
    (folder / "task.json").write_text(json.dumps(asdict(task)))

    def deadline() -> float:
        return min([latest, *(e["at"] + task.budget for e in _events(folder) if e["event"] == "checked")])

    command = [python_of(ENVIRONMENTS[contender]), "-m", f"speed.run_{contender}", folder / "task.json"]
    watched = watch(command, caches_in(cache, contender), folder / "log.txt", deadline)
    record, events = _outcome(watched, folder / "log.txt"), _events(folder)
    built, checked = (next((e for e in events if e["event"] == name), {}) for name in ("built", "checked"))
    runs = [e | _figures(np.load(folder / f"{e['seed']}.npy")) for e in events if e["event"] == "sampled"]
    record["runs"] = runs
    if checked:
        record |= {"build_s": built["at"] - watched.began, "density_error": checked["density_error"]}
    if runs:
        record["first_s"] = (
            record["build_s"] + runs[0]["seconds"] if checked else runs[0]["at"] - watched.began
        )
        record.setdefault("build_s", record["first_s"] - runs[0]["seconds"])
    elif checked and watched.status is None:
        counts = re.findall(r"Sampling:.*?\((\d+)/\d+\)", (folder / "log.txt").read_text(errors="replace"))
        record["partial"] = {
            "transitions": max(map(int, counts), default=0),
            "seconds": watched.ended - checked["at"],
            "chains": task.chains,
        }
    compiled = watched.began + record.get("build_s", np.inf)
    record["sampling_mb"] = max((size for at, size in watched.memory if at > compiled), default=None)
    return record


def command_step(study: Path, seed: int, folder: Path, cache: Path, latest: float) -> Record:
    """`epifit run`, with its checks, projections and report. Status 3 is a fit that did not converge."""
    folder.mkdir()
    command = [sys.executable, "-m", "epifit", "run", study, "--seed", str(seed), "--out", folder / "out"]
    watched = watch(command, caches_in(cache, "epifit"), folder / "log.txt", lambda: latest)
    record = _outcome(watched, folder / "log.txt", fine=(0, 3))
    return record | ({"first_s": watched.ended - watched.began} if record["state"] == "done" else {})
