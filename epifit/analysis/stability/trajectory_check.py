"""The check of elimination and bistability on trajectories, which does not rely on the search."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Mask
from epifit.analysis.stability.trajectory_outcomes import HEAVY, LIGHT, fates, with_seed


def _seeded_outcomes(system: ParameterBatch) -> NDArray[Any]:
    """Return the outcomes of a light and of a heavy seed in the starting state, as (seed, row)."""
    starts = [with_seed(system, system.uninfected_start, proportion) for proportion in (LIGHT, HEAVY)]
    both = system.take(np.tile(np.arange(system.size), 2))
    return fates(both, np.concatenate(starts)).outcome.reshape(2, -1)


def _verdict(regime: str, agrees: Mask, outcomes: NDArray[Any]) -> NDArray[Any]:
    """Return `regime` where every trajectory agrees with it, and elsewhere the reason for doubt."""
    disagrees = (~agrees & (outcomes != "unfinished")).any(axis=0)
    names = np.select(
        [agrees.all(axis=0), disagrees], [regime, "trajectory_disagrees"], "trajectory_unfinished"
    )
    return names.astype(object)


def check_elimination(system: ParameterBatch) -> NDArray[Any]:
    """The search can miss an endemic state, so infection must be seen to die out from both seeds."""
    outcomes = _seeded_outcomes(system)
    return _verdict("elimination", outcomes == "cleared", outcomes)


def check_bistability(system: ParameterBatch) -> NDArray[Any]:
    """Either seed may go either way, but a trace of infection must die out in the settled population."""
    outcomes = _seeded_outcomes(system)
    start = with_seed(system, system.uninfected_start, 1e-12)
    start[:, system.layout.infected] = 0
    trace = fates(system, with_seed(system, fates(system, start).ends, 1e-12)).outcome
    # A trajectory that still oscillates has not left the endemic state that the search found.
    agrees = np.r_[np.isin(outcomes, ("cleared", "persists", "unfinished")), [trace == "cleared"]]
    return _verdict("bistable", agrees, np.r_[outcomes, [trace]])
