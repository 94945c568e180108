"""Whether the years ahead hold a long run with no local infection, after Lee et al. (2020)."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from epifit.inference.likelihood.failures import Failure
from epifit.problem.timeline import SAME_TIME
from epifit.projection import periods
from epifit.projection.interventions import BASELINE
from epifit.projection.long_horizon import LongProjector
from epifit.projection.noisy import NoisyProjector
from epifit.projection.schema import YearFreeConfig

# After this many segments, the draws in which the event is decided are put aside.
_SEGMENTS_AT_ONCE = 26
# Coupled regions go on together until the last of them is decided, which may take the whole horizon in every
# draw. So about this many undecided draws are continued at most, which keeps the Monte Carlo error near 0.02.
_MOST_COUPLED_DRAWS = 500


class YearsFree(NamedTuple):
    """Whether it `happens` in each region, and under "" in all at once. Some draws may have `failures`.

    It is known only in the draws that were `followed`.
    """

    happens: Mapping[str, Bool[np.ndarray, " draw"]]
    finished: Bool[np.ndarray, " draw"]
    failures: list[Failure]
    followed: Bool[np.ndarray, " draw"]


def years_free(projector: NoisyProjector, solved: np.ndarray, table: YearFreeConfig) -> YearsFree:
    """Return the event in the `solved` draws, whose runs are continued until it is decided."""
    problem, regions, (horizon, duration) = projector.problem, list(projector.posterior.parts), table.days
    onward = _onward(projector, problem.end + horizon)
    first, joint = int(onward.edge(problem.end)), int(onward.edge(projector.until))
    last = int(np.searchsorted(onward.edges, problem.end + horizon + SAME_TIME)) - 1
    # The days since the last local infection, and the most that they have been. The last row is everywhere.
    current, longest = np.zeros((2, len(regions) + 1, len(solved)))

    def follow(rows: np.ndarray, infected: list[np.ndarray], segments: slice) -> None:
        none = np.array([*infected, np.sum(infected, axis=0)]) == 0
        days, most = current[:, rows], longest[:, rows]
        for column, width in enumerate(np.diff(onward.edges)[segments]):
            days = np.where(none[..., column], days + width, 0.0)
            most = np.maximum(most, days)
        current[:, rows], longest[:, rows] = days, most

    runs = projector.runs()
    states, finished = {region: np.array(run.last) for region, run in runs.items()}, solved.copy()
    failures: list[Failure] = []
    follow(
        np.arange(len(solved)),
        [np.asarray(run.locally_infected) for run in runs.values()],
        slice(first, min(joint, last)),
    )
    needed = duration - SAME_TIME

    def undecided(start: int) -> np.ndarray:
        possible = current + onward.edges[last] - onward.edges[start] >= needed
        return np.asarray(((longest < needed) & possible).any(axis=0) & finished)

    # The decided draws are thinned like the others, as the chance would otherwise be biased towards theirs.
    step = math.ceil(undecided(joint).sum() / _MOST_COUPLED_DRAWS) if problem.coupled and joint < last else 1
    followed = np.arange(len(solved)) % max(step, 1) == 0
    for start in range(joint, last, _SEGMENTS_AT_ONCE):
        if not len(rows := np.flatnonzero(undecided(start) & followed)):
            break
        segments, infected = slice(start, min(start + _SEGMENTS_AT_ONCE, last)), []
        later = onward.continued({region: own[rows] for region, own in states.items()}, rows, segments)
        for region, own in states.items():
            own[rows], counts, stop = later[region]
            failed = np.isfinite(stop[:, 0])
            finished[rows[failed]] = False
            failures += onward.failures(region, BASELINE, rows[failed], stop[failed])
            infected.append(counts)
        follow(rows, infected, segments)
    return YearsFree(dict(zip([*regions, ""], longest >= needed, strict=True)), finished, failures, followed)


def _onward(projector: NoisyProjector, end: float) -> LongProjector:
    """Return the projector that goes on to `end`, in steps of a reporting period, and at least a week."""
    step = max(periods.main_cadence(projector.problem).days, 7.0)
    later = np.arange(projector.until, max(end, projector.until) + step, step)
    return LongProjector(projector.posterior, projector.until, projector.random_walk, later=later)
