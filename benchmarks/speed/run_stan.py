"""Stan through pystan. That has only the diagonal metric, so the programs apply the dense one themselves."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import stan

from speed.task import Task


def main(task: Task) -> None:
    program = Path(__file__).with_name(f"{task.problem}.stan").read_text()
    centre, root = task.data["centre"], task.data["root"]
    model = stan.build(program, data=task.data)

    def whitened(point: np.ndarray) -> list[float]:
        return np.linalg.solve(root, point - centre).tolist()

    def sample(seed: int, starts: np.ndarray) -> tuple[np.ndarray, int]:
        # The cache is empty at first and no seed comes twice, so no fit is taken from it.
        fit = replace(model, random_seed=seed).sample(
            num_chains=task.chains,
            num_warmup=task.tune,
            num_samples=task.draws,
            init=[{"z": whitened(start)} for start in starts],
            # The chains start in the posterior, so one long window estimates the metric best.
            init_buffer=task.tune // 10,
            window=task.tune * 7 // 10,
            term_buffer=task.tune // 5,
            refresh=100 if task.problem == "boarding_school" else 1,
        )
        z = fit["z"].reshape(len(centre), task.draws, task.chains).T
        return centre + z @ root.T, int(fit["divergent__"].sum())

    task.compete(lambda point: model.log_prob(whitened(point)), sample)


if __name__ == "__main__":
    main(Task.given())
