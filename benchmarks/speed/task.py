"""What a contender's process is asked to do, and how it answers. It needs only NumPy.

Points are on the scale that has no bounds, in the order of `problems.FREE`.
"""

import json
import sys
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Task:
    """epifit writes `brief_file`, and the peers read it. With `latent`, a peer samples the noise itself.

    epifit makes its default number of draws if `draws` is 0.
    """

    problem: str
    study: str
    folder: str
    brief_file: str
    seeds: list[int]
    draws: int = 0
    tune: int = 150
    target_accept: float = 0.8
    max_tree_depth: int = 10
    latent: bool = False
    cmdstan: str = ""

    @classmethod
    def given(cls) -> "Task":
        return cls(**json.loads(Path(sys.argv[1]).read_text()))

    @cached_property
    def brief(self) -> dict[str, Any]:
        return json.loads(Path(self.brief_file).read_text())

    @cached_property
    def data(self) -> dict[str, Any]:
        """The counts, and the constants of the model and the priors."""
        return {k: np.array(v) if isinstance(v, list) else v for k, v in self.brief["data"].items()}

    def say(self, event: str, **facts: Any) -> None:
        with Path(self.folder, "events.jsonl").open("a") as file:
            file.write(json.dumps({"event": event, "at": time.time(), **facts}) + "\n")

    def keep(self, seed: int, seconds: float, draws: np.ndarray, **facts: Any) -> None:
        np.save(Path(self.folder, f"{seed}.npy"), draws)
        self.say("sampled", seed=seed, seconds=seconds, **facts)
