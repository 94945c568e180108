"""The equilibria of a model with age groups or coupled regions."""

from collections.abc import Callable

import numpy as np

from epifit.analysis.array_types import Array, Mask, Rows, States
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import StratifiedBatch, batch_of
from epifit.analysis.solvers import force_scan, newton
from epifit.analysis.solvers.fixed_point import Iteration
from epifit.analysis.stability import reproduction

Found = tuple[Rows, Array]
Search = Callable[[ParameterBatch], tuple[Rows, Array, Mask]]


def search(system: StratifiedBatch, in_one_region: Search) -> Found:
    """Return the draw and the states of each distinct equilibrium that is found.

    The scan over the force of infection comes first. For coupled regions without a result, the search then
    starts from the equilibria of each region alone, which `in_one_region` finds. With ages and carriers, it
    starts from those of the model without ages. If R is above 1 and there is still no endemic state, Newton's
    method runs from many starts.
    """
    layout, strata, everyone = system.layout, system.strata, np.arange(system.size)
    empty = newton.disease_free(system)
    base = np.where(np.isnan(empty), system.uninfected_start, empty)
    base[:, layout.carriers] = np.where(system.start > 0, system.start, 1.0)[:, layout.carriers]
    found = [(everyone, empty), (everyone, newton.disease_free_with_carriers(system))]

    def add(rows: Rows, solve: Callable[[StratifiedBatch, States], Found]) -> Rows:
        """Add the equilibria that `solve` gives for `rows`, and return the rows with no endemic one."""
        if not len(rows):
            return rows
        own, states = solve(system.take(rows), base[rows])
        found.append((rows[own], states))
        return np.setdiff1d(rows, rows[own[(states[:, layout.infected] > 0).any(axis=1)]])

    rows = add(np.flatnonzero(~system.closed), _scanned)
    if strata.coupled:
        rows = add(rows, lambda part, states: _from_regions(part, states, in_one_region))
    elif layout.carriers and strata.base.reduction:
        rows = add(rows, lambda part, states: _from_totals(part, states, in_one_region))
    if len(rows):
        add(rows[reproduction.reproduction_number(system.take(rows)) > 1], _from_many_starts)
    for i in newton.habitats(system) if not strata.coupled else ():
        found.append(newton.without_habitat(system, *newton.populated(system, found, base), i))
    return newton.populated(system, found, base)


def _polished(system: StratifiedBatch, rows: Rows, states: States, absent: list[int]) -> Found:
    """Return the equilibrium that Newton's method reaches from each state, or NaN."""
    step = system.batch_size
    parts = [
        newton.newton(system, rows[k : k + step], states[k : k + step], absent)
        for k in range(0, len(rows), step)
    ]
    return rows, np.concatenate([states[:0], *parts])


def _scanned(system: StratifiedBatch, base: States) -> Found:
    """Return the endemic equilibria with and without each kind of carrier, and of each strain alone."""
    layout, kind = system.layout, system.strata.kind
    carriers = [[i for i in layout.carriers if kind[i] == k] for k in np.unique(kind[layout.carriers])]
    carriers = [[], *carriers, *([layout.carriers] if len(carriers) > 1 else [])]
    rivals = [[i for k, i in enumerate(layout.infected) if k not in own] for own in layout.strains.values()]
    found = []
    for absent in carriers:
        for others in ([], *rivals):
            rows, states = force_scan.starts(system, _half_infected(system, base), absent + others)
            # Where the carriers die out, the scan without them has the same root.
            present = [i for i in layout.carriers if i not in absent]
            usable = states[:, layout.hosts].any(axis=1) & (states[:, present].any(axis=1) | (not present))
            found.append(_polished(system, rows[usable], states[usable], absent))
    return np.concatenate([rows for rows, _ in found]), np.concatenate([states for _, states in found])


def _half_infected(system: StratifiedBatch, base: States) -> States:
    """Return `base` with half of the people of each stratum infected, and as much of everything else."""
    parts, infected = system.arrays.parts(base), system.strata.names(system.layout.infected)
    for population in system.strata.populations:
        if own := [name for name in population.states if name in infected]:
            total = sum(parts[name] for name in population.states)
            parts |= {name: parts[name] / 2 for name in population.states}
            parts |= {name: np.where(total > 0, total, 1e-6) / (2 * len(own)) for name in own}
    return system.arrays.join(parts)


def _from_regions(system: StratifiedBatch, base: States, in_one_region: Search) -> Found:
    """Return the equilibrium that follows when each region starts at the highest one that it has alone."""
    alone = system.each_region_alone()
    rows, states, _ = in_one_region(alone)
    cases = states[:, alone.layout.cases].sum(axis=1)
    order = [k for k in np.argsort(cases) if cases[k] > 0]
    start = system.arrays.by_region(base).copy()
    start[:, alone.layout.carriers] = 0
    start[rows[order]] = states[order]
    draws = np.unique(rows[order] // system.strata.regions)
    start = start.reshape(base.shape)[draws]
    if len(draws):
        iteration = Iteration(system.take(draws), start, [])
        for _ in range(30):
            iteration.step()
        start = iteration.without_extinct()
    return _polished(system, draws, start, [])


def _from_totals(system: StratifiedBatch, base: States, without_strata: Search) -> Found:
    """Return the equilibria near those that the model without ages has with carriers.

    The scan cannot come to rest where the carriers' own number is unstable.
    """
    strata, model = system.strata, system.strata.base
    totals = system.start @ (strata.kind[:, None] == np.arange(len(model.states)))
    values = {name: system[name] for name in (*model.parameters, "population")}
    whole = batch_of(model, values | dict(zip(model.initials, totals.T, strict=True)), system.size)
    rows, states, _ = without_strata(whole)
    kept = states[:, whole.layout.carriers].all(axis=1) & states[:, whole.layout.infected].any(axis=1)
    rows, parts = rows[kept], system.arrays.parts(base)
    people = np.asarray(sum(parts[name] for name in model.hosts))[rows]
    shares = np.where(strata.group < 0, 1.0, (people / people.sum(axis=1, keepdims=True))[:, strata.group])
    return _polished(system, rows, states[kept][:, strata.kind] * shares, [])


def _from_many_starts(system: StratifiedBatch, base: States) -> Found:
    """Return the equilibria that Newton's method reaches from a range of prevalences."""
    base = base.copy()
    base[:, system.layout.carriers] = 0
    return _polished(system, *newton.starts(system, base, np.arange(system.size)), system.layout.carriers)
