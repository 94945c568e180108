"""One timed process of one contender on one problem, and what it measured."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from arviz_stats.base import array_stats

from epifit.inference.mcmc.convergence import MAX_DIVERGENT_PROPORTION, MAX_RHAT, MIN_ESS, mixing
from speed.processes import SMALL_LOOPS, caches_in, python_of, run
from speed.task import Task

Record = dict[str, Any]


def _figures(draws: np.ndarray, divergences: int) -> Record:
    """Return the diagnostics of (chain, draw, coordinate). Every contender is judged by these."""
    columns, found = np.moveaxis(draws, -1, 0), mixing(draws)
    ess, rhat = float(found["ess_bulk"].min()), float(found["rhat"].max())
    mixed = rhat <= MAX_RHAT and min(ess, found["ess_tail"].min()) >= MIN_ESS
    return {
        "ess": ess,
        "rhat": rhat,
        "converged": bool(mixed and divergences < MAX_DIVERGENT_PROPORTION * columns[0].size),
        "shape": draws.shape[:2],
        # Each coordinate's mean, then each one's standard deviation.
        "moments": [*columns.mean(axis=(1, 2)), *columns.std(axis=(1, 2), ddof=1)],
        "mcse": [float(array_stats.mcse(c, method=method)) for method in ("mean", "sd") for c in columns],
    }


def run_step(program: str, task: Task, seconds: float) -> Record:
    """Return what `speed.run_<program>` measures, from empty caches and within this many seconds."""
    folder = Path(task.folder)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "task.json").write_text(json.dumps(asdict(task)))
    variables = caches_in(folder / "cache") | ({"XLA_FLAGS": SMALL_LOOPS} if program == "numpyro" else {})
    command = [python_of(program), "-m", f"speed.run_{program}", folder / "task.json"]
    finished, file = run(command, variables, folder / "log.txt", seconds), folder / "events.jsonl"
    events = [json.loads(line) for line in file.read_text().split("\n")[:-1]] if file.exists() else []
    record = next((event for event in events if event["event"] == "chosen"), {})
    record["state"] = {None: "stopped", 0: "done"}.get(finished.status, "failed")
    record["searches"] = [event for event in events if event["event"] == "searched"]
    record["runs"] = [
        event | _figures(np.load(folder / f"{event['seed']}.npy"), event["divergences"])
        for event in events
        if event["event"] == "sampled"
    ]
    if record["state"] == "failed":
        record["log"] = (folder / "log.txt").read_text(errors="replace")[-1500:]
    return record
