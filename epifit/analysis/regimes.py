"""The regime of each draw, from its equilibria and, under seasons, its periodic thresholds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis import reproduction, search, sensitivity
from epifit.analysis.equilibria import Equilibria, declared_fates, examine, locate
from epifit.analysis.matrices import Mask
from epifit.analysis.system import System
from epifit.models.reduction import RULES

REGIMES = ("elimination", "bistable", "endemic", *RULES, "unresolved")
REASONS = {
    "failed_search": "the search for equilibria failed, or a declared one does not balance the flows",
    "zero_eigenvalue": "an eigenvalue is zero to within rounding, or does not exist",
    "outbreak": "an outbreak in a closed population grows and burns out, with no endemic state to settle in",
    "unstable_endemic": "every endemic state is unstable, so cycles are possible",
    "no_stable_state": "no stable equilibrium was found",
    "seasonal": "the seasons could change the answer that mean rates give",
}


@dataclass(frozen=True)
class Verdict:
    """The regime of each draw. `fragile` marks those that some start could still take out of bounds."""

    equilibria: Equilibria
    regime: NDArray[Any]
    reason: NDArray[Any]
    fragile: Mask


def classify(system: System) -> Verdict:
    """Find each draw's equilibria and regime."""
    if system.seasonal:
        return _with_seasons(system, classify(system.averaged()))
    size = system.size
    rows, states, failed = locate(system)
    found = examine(system, rows, states)
    dies, grows, fragile = np.zeros((3, size), dtype=bool)
    followed = (found.count(found.stable, size) == 0) & ~system.closed
    if system.reduction:
        (dies, grows), fragile = declared_fates(system, rows, states)
        # A rule that holds at only some equilibria leaves it to the trajectory.
        followed &= fragile & ~dies & ~grows
    if followed.any():
        dies[followed], grows[followed], ends = search.fate(system.take(followed))
        if system.reduction is None:
            # The trajectory may have come to rest at an equilibrium that no start led to.
            ends = search.refine(system.take(followed), np.where(ends < 1e-100, 0.0, ends))
            new = np.isfinite(ends).all(axis=1) & ~(dies | grows)[followed]
            rows, states = np.r_[rows, np.flatnonzero(followed)[new]], np.r_[states, ends[new]]
            found = examine(system, *search.distinct(rows, states))
    clear = found.count(found.stable & ~found.endemic, size) > 0
    persists = found.count(found.stable & found.endemic, size) > 0
    adrift = ~clear & ~persists
    outcomes = {
        "failed_search": failed,
        "host_extinction": adrift & dies,
        "unbounded": adrift & grows,
        "zero_eigenvalue": found.count(found.marginal, size) > 0,
        "bistable": clear & persists,
        "endemic": persists,
        "unstable_endemic": found.count(found.endemic, size) > 0,
        "elimination": clear,
        "outbreak": system.closed,
        "no_stable_state": np.ones(size, dtype=bool),
    }
    first = np.argmax(list(outcomes.values()), axis=0)
    regime = np.array([name if name in REGIMES else "unresolved" for name in outcomes], dtype=object)[first]
    reason = np.array([name if name in REASONS else "" for name in outcomes], dtype=object)[first]
    return Verdict(found, regime, reason, fragile & ~adrift)


def _with_seasons(system: System, mean: Verdict) -> Verdict:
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
    return Verdict(replace(found, stable=stable), regime, reason.astype(object), mean.fragile)


def _safe_in_every_season(system: System) -> Mask:
    """Past a backward bifurcation, seasons might sustain an infection that mean rates do not."""
    safe = np.ones(system.size, dtype=bool)
    if system.size and (rows := sensitivity.bifurcation_direction(system.averaged()) == "backward").any():
        safe[rows] = eliminated(reproduction.worst_season(system.take(rows)))
    return safe


def eliminated(system: System) -> Mask:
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
    return result
