"""A check of a regime by integration, independent of the search for equilibria."""

import numpy as np

from epifit.analysis.array_types import Labels, Mask, States
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.stability.trajectory_outcomes import (
    HIGH_PREVALENCE,
    LOW_PREVALENCE,
    integrate_to_outcome,
    with_infection,
)


def _low_and_high_outcomes(system: ParameterBatch) -> Labels:
    """Return the outcomes from a low and a high initial prevalence, shaped (2, draw)."""
    starts = [
        with_infection(system, system.uninfected_start, proportion)
        for proportion in (LOW_PREVALENCE, HIGH_PREVALENCE)
    ]
    both = system.take(np.tile(np.arange(system.size), 2))
    return integrate_to_outcome(both, np.concatenate(starts)).outcome.reshape(2, -1)


def _regime_or_reason(regime: str, agrees: Mask, outcomes: Labels) -> Labels:
    """Return `regime` where every trajectory agrees with it, and elsewhere the reason it is unresolved."""
    disagrees = (~agrees & (outcomes != "unfinished")).any(axis=0)
    names = np.select(
        [agrees.all(axis=0), disagrees], [regime, "trajectory_disagrees"], "trajectory_unfinished"
    )
    return names.astype(object)


def check_elimination(system: ParameterBatch) -> Labels:
    """Return "elimination" where infection dies out from a low and a high prevalence, or else a reason."""
    outcomes = _low_and_high_outcomes(system)
    return _regime_or_reason("elimination", outcomes == "cleared", outcomes)


def check_endemic(system: ParameterBatch, endemic: States) -> Labels:
    """Return "endemic" where a disturbed trajectory returns to the `endemic` state, or else a reason.

    The disturbance is small enough that the integration need not follow centuries of deep troughs.
    """
    cases = system.layout.cases
    expected = endemic[:, cases].sum(axis=1)
    prevalence = expected / endemic[:, system.layout.hosts].sum(axis=1)
    found = integrate_to_outcome(system, with_infection(system, endemic, np.minimum(prevalence, 0.1) / 4))
    # Where infection is very rare, the outcome is called cleared although it has come to rest.
    returns = np.isin(found.outcome, ("persists", "cleared"))
    returns &= np.isclose(found.ends[:, cases].sum(axis=1), expected, rtol=0.01, atol=0)
    return _regime_or_reason("endemic", returns[None], found.outcome[None])


def check_bistability(system: ParameterBatch) -> Labels:
    """Return "bistable" where a trace of infection dies out at the disease-free state, or else a reason.

    Trajectories from a low and from a high prevalence may each clear the infection or keep it.
    """
    outcomes = _low_and_high_outcomes(system)
    start = with_infection(system, system.uninfected_start, 1e-12)
    start[:, system.layout.infected] = 0
    trace = integrate_to_outcome(
        system, with_infection(system, integrate_to_outcome(system, start).ends, 1e-12)
    ).outcome
    # A trajectory that still oscillates has not left the endemic state that the search found.
    agrees = np.r_[np.isin(outcomes, ("cleared", "persists", "unfinished")), [trace == "cleared"]]
    return _regime_or_reason("bistable", agrees, np.r_[outcomes, [trace]])
