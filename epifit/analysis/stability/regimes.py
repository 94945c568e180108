"""The regime of each draw, from its equilibria and trajectories, and its thresholds if the rates vary."""

from dataclasses import dataclass, replace

import numpy as np

from epifit.analysis.array_types import Labels, Mask
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.bifurcation_direction import bifurcation_direction
from epifit.analysis.stability.equilibria import (
    Equilibria,
    assess_stability,
    declared_regimes,
    find_equilibria,
)
from epifit.analysis.stability.trajectory_check import check_bistability, check_elimination
from epifit.analysis.stability.trajectory_outcomes import Trajectories
from epifit.analysis.stability.unresolved_draws import (
    add_reached_equilibria,
    has_unstable_endemic,
    infection_changes_totals,
    integrate_from_unstable,
    integrate_outbreak,
    long_run_growth,
)
from epifit.models.equilibria import RULES

REGIMES = ("elimination", "bistable", "endemic", *RULES, "unresolved")
REASONS = {
    "failed_search": "the search for equilibria failed, or a declared one does not balance the flows",
    "zero_eigenvalue": "an eigenvalue is zero to within rounding, or does not exist",
    "outbreak": "an outbreak grows and burns out, with no endemic state to settle in",
    "unstable_endemic": "every endemic state is unstable, so cycles are possible",
    "no_stable_state": "no stable equilibrium was found",
    "seasonal": "seasonal forcing could change the regime found at mean rates",
    "noise": "noise, with any seasons, could change the regime found at mean rates",
    "trajectory_disagrees": "a trajectory from the starting state contradicts the equilibria found",
    "trajectory_unfinished": "a trajectory from the starting state could not be integrated to its end",
    "unchecked": "trajectories did not confirm this regime in other draws, and there were too many to check",
}


@dataclass(frozen=True)
class Classification:
    """The equilibria and the regime of each draw, and the `reason` for each unresolved one.

    `only_locally_stable` selects the draws in which a distant start could still grow without limit or die
    out. `trajectories` has the outcome of a small outbreak in the draws that the equilibria do not decide.
    """

    equilibria: Equilibria
    regime: Labels
    reason: Labels
    only_locally_stable: Mask
    trajectories: Trajectories

    @property
    def oscillates(self) -> Mask:
        """Return the draws in which infection persists without reaching an equilibrium."""
        return np.asarray(self.trajectories.outcome == "oscillates")


def classify(system: ParameterBatch) -> Classification:
    """Return the equilibria and the regime of each draw.

    With strata, integration is too slow to check every draw here. `sampled_check.py` checks a sample.
    """
    if system.varies:
        return with_variation(system, classify(system.averaged()))
    size = system.size
    rows, states, failed = find_equilibria(system)
    found = assess_stability(system, rows, states)
    dies, grows, only_locally_stable = np.zeros((3, size), dtype=bool)
    undecided = (found.count(found.stable, size) == 0) & ~system.closed
    if system.reduction:
        (dies, grows), only_locally_stable = declared_regimes(system, rows, states)
        # A trajectory is needed if a rule holds at only some equilibria, or if there may be a cycle.
        undecided &= (only_locally_stable | has_unstable_endemic(found, size)) & ~dies & ~grows & ~failed
    else:
        # Vectors may keep an infection that a closed population of people cannot.
        undecided |= (found.count(found.stable, size) == 0) & system.layout.has_vectors
        only_endemic = found.count(found.stable & ~found.endemic, size) == 0
        undecided |= only_endemic & infection_changes_totals(system) & ~system.closed
    trajectories = integrate_outbreak(system, found, undecided)
    if system.reduction is None:
        trajectories = integrate_from_unstable(system, found, trajectories)
        found = add_reached_equilibria(system, found, trajectories)
    dies, grows = dies | (trajectories.outcome == RULES[0]), grows | (trajectories.outcome == RULES[1])
    stable_disease_free = found.count(found.stable & ~found.endemic, size) > 0
    at_threshold = found.count(found.marginal & ~found.endemic, size) > 0
    # Long implicit steps also come to rest on an equilibrium that a slow spiral would leave.
    spirals = found.count(found.endemic & (found.leading.real > 0) & (found.leading.imag != 0), size) > 0
    rests = (trajectories.outcome == "persists") & ~spirals & ~stable_disease_free
    unsettled = (rests | (trajectories.outcome == "oscillates")) & ~at_threshold
    burns_out = (
        ~stable_disease_free & (trajectories.outcome == "cleared") & (found.count(~found.endemic, size) > 0)
    )
    persists = ((found.count(found.stable & found.endemic, size) > 0) | unsettled) & ~burns_out
    no_attractor = ~stable_disease_free & ~persists
    declines = ~stable_disease_free & (persists | grows) & (long_run_growth(system, found, trajectories) < 0)
    outcomes = {
        "failed_search": failed,
        "host_extinction": (no_attractor & dies) | declines,
        "unbounded": no_attractor & grows,
        "zero_eigenvalue": (found.count(found.marginal, size) > 0) & ~unsettled,
        "bistable": stable_disease_free & persists,
        "endemic": persists,
        "unstable_endemic": (found.count(found.endemic, size) > 0) & ~burns_out,
        "elimination": stable_disease_free,
        "outbreak": system.closed | burns_out,
        "no_stable_state": np.ones(size, dtype=bool),
    }
    names = np.array(list(outcomes), dtype=object)[np.argmax(list(outcomes.values()), axis=0)]
    if _checks_every_draw(system):
        for name, check in (("elimination", check_elimination), ("bistable", check_bistability)):
            if (chosen := names == name).any():
                names[chosen] = check(system.take(chosen))
    resolved = np.isin(names, REGIMES)
    regime, reason = np.where(resolved, names, "unresolved"), np.where(resolved, "", names)
    return Classification(found, regime, reason, only_locally_stable & ~no_attractor, trajectories)


def _checks_every_draw(system: ParameterBatch) -> bool:
    return system.reduction is None and not isinstance(system, StratifiedBatch)


def with_variation(system: ParameterBatch, mean: Classification) -> Classification:
    """Return the classification at mean rates, corrected by the thresholds under seasons and noise."""
    found, averaged = mean.equilibria, system.averaged()
    invades, spreads = reproduction.excess(system), reproduction.carrier_growth(system)
    same_carriers = np.ones(system.size, dtype=bool)
    if system.layout.carriers:
        same_carriers = spreads * reproduction.carrier_growth(averaged) > 0
    # Carriers that persist and infect people by themselves keep the disease going whatever R is.
    driven = (spreads > 0) & (found.count(found.with_carriers & ~found.endemic, system.size) == 0)
    usual = same_carriers & np.isin(mean.regime, ("elimination", "bistable", "endemic"))
    # Where only the seasons or the noise bring R below 1, the endemic state of mean rates goes with it.
    lone = found.count(found.endemic, system.size) == 1
    fades = usual & (invades < 0) & ~driven & (mean.regime != "bistable")
    fades &= (mean.regime == "elimination") | (lone & (reproduction.excess(averaged) > 0))
    fades[fades] = _eliminated_in_every_season(system.take(fades))
    if system.noise:
        # In a closed population the outbreak of mean rates goes in the same way.
        fades |= same_carriers & (invades < 0) & ~driven & (mean.reason == "outbreak") & averaged.closed
    outcomes = {
        "endemic": usual & ((invades > 0) | (driven & (mean.regime == "endemic"))) & ~averaged.closed,
        "bistable": usual & (invades < 0) & (mean.regime == "bistable"),
        "elimination": fades,
        **{name: mean.regime == name for name in RULES},
    }
    regime = np.select(list(outcomes.values()), list(outcomes), "unresolved").astype(object)
    cause = "noise" if system.noise else "seasonal"
    reason = np.where(regime != "unresolved", "", np.where(mean.reason == "", cause, mean.reason))
    empty = ~found.endemic & ~found.with_carriers
    stable = np.where(empty, ((invades < 0) & ~(spreads >= 0))[found.draw], found.stable)
    return replace(
        mean, equilibria=replace(found, stable=stable), regime=regime, reason=reason.astype(object)
    )


def _eliminated_in_every_season(system: ParameterBatch) -> Mask:
    """Return False where the bifurcation is backward and the worst season alone would sustain infection."""
    robust = np.ones(system.size, dtype=bool)
    if system.size and (rows := bifurcation_direction(system.averaged()) == "backward").any():
        robust[rows] = eliminated(reproduction.worst_season(system.take(rows)))
    return robust


@np.errstate(all="ignore")
def eliminated(system: ParameterBatch) -> Mask:
    """Return whether each draw's regime is elimination. This agrees with `classify`, but is faster."""
    result = np.zeros(system.size, dtype=bool)
    candidates = np.flatnonzero(reproduction.excess(system) < 0) if system.size else result
    if len(candidates) and system.varies:
        if isinstance(system, StratifiedBatch) and not system.layout.carriers:
            # Elimination at mean rates is found without eigenvalues, and `with_variation` asks little more.
            steady = eliminated(system.averaged().take(candidates))
            result[candidates[steady]] = _eliminated_in_every_season(system.take(candidates[steady]))
            candidates = candidates[~steady]
        if len(candidates):
            result[candidates] = classify(system.take(candidates)).regime == "elimination"
    elif len(candidates):
        part = system.take(candidates)
        rows, states, excluded = find_equilibria(part)
        excluded[rows[states[:, system.layout.infected].any(axis=1)]] = True
        if isinstance(part, StratifiedBatch) and not any(one.regulated for one in part.strata.populations):
            # Nothing but the infection reproduces itself, so R decides the stability without eigenvalues.
            result[candidates] = ~excluded & np.isin(np.arange(part.size), rows)
            return result
        found = assess_stability(part, rows[~excluded[rows]], states[~excluded[rows]])
        result[candidates] = (found.count(found.stable, part.size) > 0) & (
            found.count(found.marginal, part.size) == 0
        )
        if _checks_every_draw(system) and result.any():
            result[result] = check_elimination(system.take(result)) == "elimination"
    return result
