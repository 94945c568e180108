"""Chains on a cheap density, thinned until their draws are nearly independent."""

from typing import NamedTuple

import numpy as np

from epifit.inference.mcmc.chains import Chains, Run
from epifit.inference.mcmc.convergence import mixing
from epifit.inference.mcmc.stats import STATISTICS
from epifit.inference.reparam.transport import TransportMap
from epifit.problem.schema import SamplerConfig

_MOST_RUNS = 3
_DIVERGING = STATISTICS.index("diverging")


class Tuned(NamedTuple):
    """What a warm-up found, and the transitions from one draw to the next."""

    transport: TransportMap
    step_size: float
    target_accept: float
    thinning: int

    def run(self, chains: Chains, stage: tuple[int, int], points: np.ndarray, draws: int) -> Run:
        """Return this many `draws` of each chain. `stage` selects the random numbers."""
        run = chains.run(stage, points, self.transport, draws * self.thinning, self.step_size, 0.0)
        return thinned(run, self.thinning)


def independent_run(
    chains: Chains,
    settings: SamplerConfig,
    stage: int,
    points: np.ndarray,
    transport: TransportMap,
    draws: int,
    independent: float = 0.6,
) -> tuple[Run, Tuned]:
    """Return nearly independent draws after a warm-up, and the settings with which they can be continued.

    The chains are run again, a few times at most, until none diverges and their effective sample size is the
    proportion `independent` of the draws.
    """
    target, thinning = settings.target_accept or 0.9, 2
    for attempt in range(_MOST_RUNS):
        number = stage * _MOST_RUNS + attempt
        warm, transport, _ = chains.warm_up(number, points, transport, settings.tune, target)
        points, length = warm.x[:, -1], draws * thinning
        run = chains.run((number, 99), points, transport, length, warm.step_size, 0.0)
        found = thinned(run, thinning), Tuned(transport, warm.step_size, target, thinning)
        diagnostics = mixing(run.x)
        ess = min(diagnostics["ess_bulk"].min(), diagnostics["ess_tail"].min())
        if diverges := found[0].statistics[..., _DIVERGING].any():
            target = 1 - (1 - target) / 3
        if not ess >= independent * settings.chains * draws:
            thinning *= 3
        elif not diverges:
            break
    return found


def thinned(run: Run, thinning: int) -> Run:
    """Return the last of each group of `thinning` draws. It counts as divergent if any in its group is."""
    x, gradient, statistics = (part[:, thinning - 1 :: thinning].copy() for part in run[:3])
    statistics[..., _DIVERGING] = run.statistics[..., _DIVERGING].reshape(len(x), -1, thinning).max(axis=2)
    return Run(x, gradient, statistics, run.step_size)
