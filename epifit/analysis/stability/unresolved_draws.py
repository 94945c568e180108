"""Integration of the draws whose regime the equilibria alone do not decide."""

from dataclasses import replace

import numpy as np

from epifit.analysis.array_types import Mask, PerDraw
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.solvers import newton
from epifit.analysis.stability.equilibria import Equilibria, assess_stability
from epifit.analysis.stability.trajectory_outcomes import (
    Trajectories,
    as_proportions,
    integrate_to_outcome,
    perturbed,
    with_infection,
)


def has_unstable_endemic(found: Equilibria, size: int) -> Mask:
    """Return the draws with an unstable endemic equilibrium, around which infection may cycle."""
    return found.count(found.endemic & ~found.stable & ~found.marginal, size) > 0


def integrate_outbreak(system: ParameterBatch, found: Equilibria, rows: Mask) -> Trajectories:
    """Return the trajectory of a small outbreak in each of `rows`. The other draws have an empty outcome."""
    part, empty = system.take(rows), Trajectories.empty(*system.start.shape)
    if not part.size:
        return empty
    start = newton.disease_free(part)
    start = with_infection(part, np.where(np.isnan(start), part.uninfected_start, start), 1e-4)
    may_cycle = has_unstable_endemic(found, system.size) & (found.count(found.stable, system.size) == 0)
    ends = integrate_to_outcome(part, start, may_cycle[rows])
    # Epidemics that shrink towards a cycle too slowly to be followed there still show where it is.
    slow = (ends.outcome == "unfinished") & may_cycle[rows] & np.isfinite(ends.cases)
    cycles = ends.find_cycles(part, slow)
    cyclic = np.isfinite(cycles.period)
    cycling = np.flatnonzero(slow)[cyclic]
    ends.outcome[cycling], ends.growth[cycling] = "oscillates", cycles.growth[cyclic]
    return empty.updated(rows, ends)


def infection_changes_totals(system: ParameterBatch) -> Mask:
    """Return the draws in which infection changes a total that is conserved without it.

    An outbreak may then leave another disease-free state than it found, in which it cannot return.
    """
    without, always = (system.conserved_totals(absent) for absent in (system.layout.infected, []))
    return np.asarray(without.conserved.sum(axis=1) > always.conserved.sum(axis=1))


def add_reached_equilibria(
    system: ParameterBatch, found: Equilibria, trajectories: Trajectories
) -> Equilibria:
    """Return `found`, with the equilibria that a trajectory reached but the search missed."""
    rows = np.flatnonzero(np.isin(trajectories.outcome, ("persists", "cleared")))
    if not len(rows):
        return found
    part, ends = system.take(rows), trajectories.ends[rows]
    ends = newton.refine(part, np.where(as_proportions(part, ends, part.sizes) < 1e-16, 0.0, ends))
    new = np.isfinite(ends).all(axis=1)
    return assess_stability(
        system, *newton.distinct(np.r_[found.draw, rows[new]], np.r_[found.states, ends[new]])
    )


def integrate_from_unstable(
    system: ParameterBatch, found: Equilibria, trajectories: Trajectories
) -> Trajectories:
    """Return `trajectories`, with those that leave the highest endemic state and keep the infection.

    This applies to draws in which only the disease-free state is stable. Beyond the unstable endemic state
    there may be a cycle, or a stable endemic state that the search missed.
    """
    size = system.size
    rows = (found.count(found.stable, size) > 0) & (found.count(found.stable & found.endemic, size) == 0)
    for direction in (0.1, -0.1):
        rows &= has_unstable_endemic(found, size) & (trajectories.outcome == "")
        if not rows.any():
            break
        part, own = system.take(rows), found.of(rows)
        prevalence = as_proportions(part, own.states, part.sizes[own.draw])[:, system.layout.cases].sum(
            axis=1
        )
        highest = own.highest(prevalence).states
        ends = integrate_to_outcome(part, perturbed(part, highest, direction), np.ones(part.size, dtype=bool))
        # A spiral away from that state looks like a cycle until it falls to the disease-free state.
        lasts = ends.outcome == "oscillates"
        lasts[lasts] = np.isfinite(ends.find_cycles(part, lasts).period)
        lasts |= ends.outcome == "persists"
        trajectories = trajectories.updated(rows, replace(ends, outcome=np.where(lasts, ends.outcome, "")))
    return trajectories


def long_run_growth(system: ParameterBatch, found: Equilibria, trajectories: Trajectories) -> PerDraw:
    """Return the long-run growth rate per day of each population analysed in proportions, and else NaN.

    It is the highest rate among the stable endemic states or, without any, the stable disease-free states.
    """
    growth = np.full(system.size, np.nan)
    if system.scaled is None:
        return growth
    for kind in (~found.endemic, found.endemic):
        stable = found.take(found.stable & kind)
        growth[stable.draw] = np.nan
        np.fmax.at(growth, stable.draw, system.take(stable.draw).population_growth(stable.states))
    # A state that is unbounded in proportions may only have outlasted the people.
    ended = np.isnan(growth) & np.isin(trajectories.outcome, ("persists", "unbounded"))
    growth = np.where(ended, system.population_growth(trajectories.ends), growth)
    growth = np.where(trajectories.outcome == "oscillates", trajectories.growth, growth)
    # Births that equal deaths leave rounding.
    return np.where(system.proportional, np.where(np.abs(growth) < 1e-16, 0.0, growth), np.nan)
