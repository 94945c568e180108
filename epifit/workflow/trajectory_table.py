"""The table that `epifit.simulate` returns for a solution."""

import numpy as np
import pandas as pd

from epifit.inference.likelihood.base import Solution
from epifit.problem.problem import Problem


def trajectory_table(problem: Problem, solution: Solution) -> pd.DataFrame:
    """Return a row for time 0 and for each period's end. Any further streams are the groups' infections."""
    times = np.append(0.0, problem.streams[0].data.end)
    rows = np.searchsorted(problem.edges, times - 1e-4)
    before = {"time": times} | ({"date": problem.clock.dates(times)} if problem.clock.origin else {})
    # Anything below zero is within the solver's tolerance of it.
    states = dict(zip(problem.structure.states, np.maximum(solution.states[rows], 0).T, strict=True))
    by_group = {}
    if ages := problem.structure.ages:
        by_group = {name: states[name] for host in ages.model.hosts for name in ages.names(host)}
        states = {
            name: states[name] if name in states else sum(states[own] for own in ages.names(name))
            for name in problem.structure.unstratified.states
        }
        counted = ages.names("infections" + "_" * ("infections" in states))
        by_group |= {
            name: np.append(0.0, np.round(mean) if problem.noise else np.maximum(mean, 0))
            for name, mean in zip(counted, solution.expected[1:], strict=True)
        }
    after = {
        "infections": np.append(0.0, np.add.reduceat(np.maximum(solution.totals[:, 0], 0), rows[:-1])),
        "expected": np.append(np.nan, solution.expected[0]),
    }
    widths = np.diff(problem.edges)
    for index, noise in enumerate(problem.noise):
        integral = np.add.reduceat(np.exp(solution.noise[:, index]) * widths, rows[:-1])
        after[noise.name + "_" * (noise.name in before | after)] = np.append(
            np.nan, integral / np.diff(times)
        )
    before, after = ({key + "_" * (key in states): x for key, x in part.items()} for part in (before, after))
    return pd.DataFrame(before | states | after | by_group)
