"""Where an infection goes in the draws whose equilibria leave that open."""

from dataclasses import replace

import numpy as np

from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask
from epifit.analysis.solvers import newton
from epifit.analysis.stability.equilibria import Equilibria, examine
from epifit.analysis.stability.trajectory_outcomes import Fates, disturbed, fates, relative, with_seed


def repelling(found: Equilibria, size: int) -> Mask:
    """Return the draws with an unstable endemic equilibrium, around which infection may cycle."""
    return found.count(found.endemic & ~found.stable & ~found.marginal, size) > 0


def follow_outbreak(system: ParameterBatch, found: Equilibria, rows: Mask) -> Fates:
    """Return where a small outbreak goes in `rows`; the outcome of the others is empty."""
    part, empty = system.take(rows), Fates.empty(*system.start.shape)
    if not part.size:
        return empty
    start = newton.disease_free(part)
    start = with_seed(part, np.where(np.isnan(start), part.uninfected_start, start), 1e-4)
    may_cycle = repelling(found, system.size) & (found.count(found.stable, system.size) == 0)
    ends = fates(part, start, may_cycle[rows])
    # Epidemics that shrink towards a cycle too slowly to be followed there still show where it is.
    slow = (ends.outcome == "unfinished") & may_cycle[rows] & np.isfinite(ends.cases)
    cycles = ends.find_cycles(part, slow)
    cyclic = np.isfinite(cycles.period)
    cycling = np.flatnonzero(slow)[cyclic]
    ends.outcome[cycling], ends.growth[cycling] = "oscillates", cycles.growth[cyclic]
    return empty.updated(rows, ends)


def moved_by_infection(system: ParameterBatch) -> Mask:
    """Return the draws in which infection changes a total that is conserved without it.

    An outbreak may then leave another disease-free state than it found, in which it cannot return.
    """
    without, always = (system.conserved_totals(absent) for absent in (system.layout.infected, []))
    return np.asarray(without.conserved.sum(axis=1) > always.conserved.sum(axis=1))


def with_ends(system: ParameterBatch, found: Equilibria, followed: Fates) -> Equilibria:
    """Add the equilibria at which a trajectory came to rest, and to which no start of the search led."""
    rows = np.flatnonzero(np.isin(followed.outcome, ("persists", "cleared")))
    if not len(rows):
        return found
    part, ends = system.take(rows), followed.ends[rows]
    ends = newton.refine(part, np.where(relative(part, ends, part.sizes) < 1e-16, 0.0, ends))
    new = np.isfinite(ends).all(axis=1)
    return examine(system, *newton.distinct(np.r_[found.draw, rows[new]], np.r_[found.states, ends[new]]))


def follow_from_unstable(system: ParameterBatch, found: Equilibria, followed: Fates) -> Fates:
    """Where only the disease-free state is stable, follow the highest endemic state as it is left.

    On its far side there may be a stable endemic state that the search missed, or a cycle.
    """
    size = system.size
    rows = (found.count(found.stable, size) > 0) & (found.count(found.stable & found.endemic, size) == 0)
    for direction in (0.1, -0.1):
        rows &= repelling(found, size) & (followed.outcome == "")
        if not rows.any():
            break
        part, own = system.take(rows), found.of(rows)
        prevalence = relative(part, own.states, part.sizes[own.draw])[:, system.layout.cases].sum(axis=1)
        highest = own.highest(prevalence).states
        ends = fates(part, disturbed(part, highest, direction), np.ones(part.size, dtype=bool))
        # A spiral away from that state looks like a cycle until it falls to the disease-free state.
        lasts = ends.outcome == "oscillates"
        lasts[lasts] = np.isfinite(ends.find_cycles(part, lasts).period)
        lasts |= ends.outcome == "persists"
        followed = followed.updated(rows, replace(ends, outcome=np.where(lasts, ends.outcome, "")))
    return followed


def long_run_growth(system: ParameterBatch, found: Equilibria, followed: Fates) -> Array:
    """Return the growth rate of each population that is analysed in proportions, and NaN for the others.

    It is that at the stable state where it is highest among those with infection, if there are any.
    """
    growth = np.full(system.size, np.nan)
    if system.scaled is None:
        return growth
    for kind in (~found.endemic, found.endemic):
        stable = found.take(found.stable & kind)
        growth[stable.draw] = np.nan
        np.fmax.at(growth, stable.draw, system.take(stable.draw).population_growth(stable.states))
    # A state that is unbounded in proportions may only have outlasted the people.
    ended = np.isnan(growth) & np.isin(followed.outcome, ("persists", "unbounded"))
    growth = np.where(ended, system.population_growth(followed.ends), growth)
    growth = np.where(followed.outcome == "oscillates", followed.growth, growth)
    # Births that equal deaths leave rounding.
    return np.where(system.proportional, np.where(np.abs(growth) < 1e-16, 0.0, growth), np.nan)
