"""What a contender's process is asked to do, and how it answers. It needs only NumPy.

Points are on the scale that has no bounds, in the order of `problems.FREE`.
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

# A sampler's `(draws, divergences)` for a seed and starting points; draws are (chain, draw, coordinate).
Sampler = Callable[[int, np.ndarray], tuple[np.ndarray, int]]


def say_progress(done: int) -> None:
    """Log the transitions so far as pystan does, to be read if the process has to be stopped."""
    print(f"Sampling: ({done}/0)", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Task:
    """`brief_file` is written by epifit and read by the peers. `budget` is seconds for all the seeds."""

    problem: str
    study: str
    folder: str
    brief_file: str
    seeds: list[int]
    budget: float
    chains: int = 0
    tune: int = 0
    draws: int = 0

    @classmethod
    def given(cls) -> "Task":
        return cls(**json.loads(Path(sys.argv[1]).read_text()))

    @cached_property
    def brief(self) -> dict[str, Any]:
        return json.loads(Path(self.brief_file).read_text())

    @cached_property
    def data(self) -> dict[str, Any]:
        """The counts, the constants of model and priors, and `centre` and `root` of the dense metric."""
        return {k: np.array(v) if isinstance(v, list) else v for k, v in self.brief["data"].items()}

    def say(self, event: str, **facts: Any) -> None:
        with Path(self.folder, "events.jsonl").open("a") as file:
            file.write(json.dumps({"event": event, "at": time.time(), **facts}) + "\n")

    def seeds_in_budget(self) -> Iterator[int]:
        """The first seed, and each further one that is likely to end in time."""
        began = time.perf_counter()
        for done, seed in enumerate(self.seeds):
            if done and (time.perf_counter() - began) * (done + 1.1) / done > self.budget:
                return
            yield seed

    def keep(self, seed: int, seconds: float, draws: np.ndarray, **facts: Any) -> None:
        np.save(Path(self.folder, f"{seed}.npy"), draws)
        self.say("sampled", seed=seed, seconds=seconds, **facts)

    def compete(self, log_density: Callable[[np.ndarray], float], sample: Sampler) -> None:
        """Check a compiled peer's log density against epifit's, then time it."""
        self.say("built")
        found = [float(log_density(np.array(point))) for point in self.brief["points"]]
        # Constant terms cancel in the range of the differences.
        self.say("checked", density_error=float(np.ptp(np.subtract(found, self.brief["log_density"]))))
        starts = self.brief["starts"]
        for index, seed in enumerate(self.seeds_in_budget()):
            began = time.perf_counter()
            draws, divergences = sample(seed, np.array(starts[index % len(starts)])[: self.chains])
            transitions = self.chains * (self.tune + self.draws)
            self.keep(
                seed, time.perf_counter() - began, draws, divergences=divergences, transitions=transitions
            )
