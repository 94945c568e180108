"""The regime of each draw, from its equilibria, its trajectories and, under seasons, its thresholds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Mask
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.bifurcation_direction import bifurcation_direction
from epifit.analysis.stability.equilibria import Equilibria, declared_fates, examine, locate
from epifit.analysis.stability.trajectory_check import check_bistability, check_elimination
from epifit.analysis.stability.trajectory_outcomes import Fates
from epifit.analysis.stability.unresolved_draws import (
    follow_from_unstable,
    follow_outbreak,
    long_run_growth,
    moved_by_infection,
    repelling,
    with_ends,
)
from epifit.models.equilibria import RULES

REGIMES = ("elimination", "bistable", "endemic", *RULES, "unresolved")
REASONS = {
    "failed_search": "the search for equilibria failed, or a declared one does not balance the flows",
    "zero_eigenvalue": "an eigenvalue is zero to within rounding, or does not exist",
    "outbreak": "an outbreak grows and burns out, with no endemic state to settle in",
    "unstable_endemic": "every endemic state is unstable, so cycles are possible",
    "no_stable_state": "no stable equilibrium was found",
    "seasonal": "the seasons could change the answer that mean rates give",
    "trajectory_disagrees": "a trajectory from the starting state does not end where the equilibria say",
    "trajectory_unfinished": "a trajectory from the starting state could not be followed to its end",
}


@dataclass(frozen=True)
class Classification:
    """The regime of each draw. `fragile` marks those that some start could still take out of bounds.

    `followed` says where a small outbreak went, in the draws whose equilibria leave that open.
    """

    equilibria: Equilibria
    regime: NDArray[Any]
    reason: NDArray[Any]
    fragile: Mask
    followed: Fates

    @property
    def oscillates(self) -> Mask:
        """The draws in which infection persists without coming to rest."""
        return np.asarray(self.followed.outcome == "oscillates")


def classify(system: ParameterBatch) -> Classification:
    """Find each draw's equilibria and regime."""
    if system.seasonal:
        return _with_seasons(system, classify(system.averaged()))
    size = system.size
    rows, states, failed = locate(system)
    found = examine(system, rows, states)
    dies, grows, fragile = np.zeros((3, size), dtype=bool)
    undecided = (found.count(found.stable, size) == 0) & ~system.closed
    if system.reduction:
        (dies, grows), fragile = declared_fates(system, rows, states)
        # A rule that holds at only some equilibria leaves it to the trajectory, and so does a cycle.
        undecided &= (fragile | repelling(found, size)) & ~dies & ~grows & ~failed
    else:
        # Vectors may keep an infection that a closed population of people cannot.
        undecided |= (found.count(found.stable, size) == 0) & system.layout.has_vectors
        only_endemic = found.count(found.stable & ~found.endemic, size) == 0
        undecided |= only_endemic & moved_by_infection(system) & ~system.closed
    followed = follow_outbreak(system, found, undecided)
    if system.reduction is None:
        followed = follow_from_unstable(system, found, followed)
        found = with_ends(system, found, followed)
    dies, grows = dies | (followed.outcome == RULES[0]), grows | (followed.outcome == RULES[1])
    clear = found.count(found.stable & ~found.endemic, size) > 0
    at_threshold = found.count(found.marginal & ~found.endemic, size) > 0
    # Long implicit steps also come to rest on an equilibrium that a slow spiral would leave.
    spirals = found.count(found.endemic & (found.leading.real > 0) & (found.leading.imag != 0), size) > 0
    rests = (followed.outcome == "persists") & ~spirals & ~clear
    unsettled = (rests | (followed.outcome == "oscillates")) & ~at_threshold
    burns_out = ~clear & (followed.outcome == "cleared") & (found.count(~found.endemic, size) > 0)
    persists = ((found.count(found.stable & found.endemic, size) > 0) | unsettled) & ~burns_out
    adrift = ~clear & ~persists
    declines = ~clear & (persists | grows) & (long_run_growth(system, found, followed) < 0)
    outcomes = {
        "failed_search": failed,
        "host_extinction": (adrift & dies) | declines,
        "unbounded": adrift & grows,
        "zero_eigenvalue": (found.count(found.marginal, size) > 0) & ~unsettled,
        "bistable": clear & persists,
        "endemic": persists,
        "unstable_endemic": (found.count(found.endemic, size) > 0) & ~burns_out,
        "elimination": clear,
        "outbreak": system.closed | burns_out,
        "no_stable_state": np.ones(size, dtype=bool),
    }
    names = np.array(list(outcomes), dtype=object)[np.argmax(list(outcomes.values()), axis=0)]
    if system.reduction is None:
        for name, check in (("elimination", check_elimination), ("bistable", check_bistability)):
            if (chosen := names == name).any():
                names[chosen] = check(system.take(chosen))
    resolved = np.isin(names, REGIMES)
    regime, reason = np.where(resolved, names, "unresolved"), np.where(resolved, "", names)
    return Classification(found, regime, reason, fragile & ~adrift, followed)


def _with_seasons(system: ParameterBatch, mean: Classification) -> Classification:
    """Let the Floquet multipliers at the disease-free orbit overrule the verdict of mean rates."""
    found, averaged = mean.equilibria, system.averaged()
    invades, spreads = reproduction.excess(system), reproduction.carrier_growth(system)
    same_carriers = np.ones(system.size, dtype=bool)
    if system.layout.carriers:
        same_carriers = spreads * reproduction.carrier_growth(averaged) > 0
    # Carriers that persist and infect people by themselves keep the disease going whatever R is.
    driven = (spreads > 0) & (found.count(found.infested & ~found.endemic, system.size) == 0)
    usual = same_carriers & np.isin(mean.regime, ("elimination", "bistable", "endemic"))
    # Where only the seasons bring R below 1, the endemic state of mean rates goes with it.
    lone = found.count(found.endemic, system.size) == 1
    fades = usual & (invades < 0) & ~driven & (mean.regime != "bistable")
    fades &= (mean.regime == "elimination") | (lone & (reproduction.excess(averaged) > 0))
    fades[fades] = _safe_in_every_season(system.take(fades))
    outcomes = {
        "endemic": usual & ((invades > 0) | (driven & (mean.regime == "endemic"))) & ~averaged.closed,
        "bistable": usual & (invades < 0) & (mean.regime == "bistable"),
        "elimination": fades,
        **{name: mean.regime == name for name in RULES},
    }
    regime = np.select(list(outcomes.values()), list(outcomes), "unresolved").astype(object)
    reason = np.where(regime != "unresolved", "", np.where(mean.reason == "", "seasonal", mean.reason))
    empty = ~found.endemic & ~found.infested
    stable = np.where(empty, ((invades < 0) & ~(spreads >= 0))[found.draw], found.stable)
    return replace(
        mean, equilibria=replace(found, stable=stable), regime=regime, reason=reason.astype(object)
    )


def _safe_in_every_season(system: ParameterBatch) -> Mask:
    """Past a backward bifurcation, seasons might sustain an infection that mean rates do not."""
    safe = np.ones(system.size, dtype=bool)
    if system.size and (rows := bifurcation_direction(system.averaged()) == "backward").any():
        safe[rows] = eliminated(reproduction.worst_season(system.take(rows)))
    return safe


@np.errstate(all="ignore")
def eliminated(system: ParameterBatch) -> Mask:
    """Whether each draw's regime is elimination: `classify`, without the work that cannot change that."""
    result = np.zeros(system.size, dtype=bool)
    candidates = np.flatnonzero(reproduction.excess(system) < 0) if system.size else result
    if len(candidates) and system.seasonal:
        result[candidates] = classify(system.take(candidates)).regime == "elimination"
    elif len(candidates):
        part = system.take(candidates)
        rows, states, excluded = locate(part)
        excluded[rows[states[:, system.layout.infected].any(axis=1)]] = True
        found = examine(part, rows[~excluded[rows]], states[~excluded[rows]])
        result[candidates] = (found.count(found.stable, part.size) > 0) & (
            found.count(found.marginal, part.size) == 0
        )
        if system.reduction is None and result.any():
            result[result] = check_elimination(system.take(result)) == "elimination"
    return result
