"""Statements about all the regions of a joint fit at once."""

from dataclasses import replace

import numpy as np
import pandas as pd

from epifit.analysis import REGIMES, Analysis, Probability
from epifit.analysis.coupled import region_roles
from epifit.analysis.probability import estimate
from epifit.posterior.posterior import Posterior

_BEST_TO_WORST = ("elimination", "unresolved", "bistable", "endemic", "unbounded", "host_extinction")


def worst_region(analyses: list[Analysis]) -> dict[str, np.ndarray]:
    """Return, for each statement, the draws in which it is true of the worst region."""
    regimes = np.array([analysis.column("regime") for analysis in analyses])
    worst = np.max([rank * (regimes == name) for rank, name in enumerate(_BEST_TO_WORST)], axis=(0, 1))
    below = np.all([analysis.column("R_phi") < 1 for analysis in analyses], axis=0)
    return {"R_phi_below_1": below} | {name: worst == _BEST_TO_WORST.index(name) for name in REGIMES}


def overall_probabilities(posterior: Posterior) -> dict[str, Probability]:
    """Return the probabilities for the worst region in each draw, so `elimination` means everywhere.

    For coupled regions they are those of the whole system.
    """
    if posterior.problem.coupled:
        return posterior.analysis.probabilities()
    analyses = [part.analysis for part in posterior.parts.values()]
    prior = worst_region([analysis.prior for analysis in analyses if analysis.prior])
    found = {}
    for name, holds in worst_region(analyses).items():
        before = estimate(prior[name], 1, lambda: ())
        after = estimate(holds, posterior.chains, lambda: (analysis.column("R_phi") for analysis in analyses))
        found[name] = replace(after, prior=before.value, prior_bound=before.bound)
    return found


def sustained_or_seeded(posterior: Posterior) -> pd.DataFrame:
    """Return the chance that each coupled region sustains infection or is seeded. See `region_roles`."""
    return region_roles(posterior.analysis, {name: part.analysis for name, part in posterior.parts.items()})
