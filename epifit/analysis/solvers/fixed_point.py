"""The fixed-point iteration for the equilibria of a model with strata.

With every rate per head held at its present value the equations are linear, and people move only to the next
age group. So their steady state is found one group after another, at a small part of the cost of a Jacobian.
The rates are then calculated again from that state.
"""

from collections import defaultdict

import numpy as np

from epifit.analysis.array_types import Array, Mask, PerDraw, States
from epifit.analysis.equations.array_equations import Parts
from epifit.analysis.equations.strata import Population
from epifit.analysis.equations.stratified_batch import StratifiedBatch

# Every state is drawn to its present value at this rate per day. That decides what the flows leave open, so
# the totals of a closed population are kept.
_INERTIA = 1e-250
# A regulated population is held within these multiples of its scale. At the first it counts as extinct.
_FLOOR, _CEILING = 1e-9, 1e12
_MAX_LOG_STEP = 2.0
_MAX_STEPS = 80


class Iteration:
    """The states of a batch during the iteration, and their rates. The `absent` states stay at zero.

    `moved` is each draw's largest change in the logarithm of a regulated population in the last step.
    """

    def __init__(self, system: StratifiedBatch, states: States, absent: list[int]) -> None:
        self.system, self.arrays, self.strata = system, system.arrays, system.strata
        self.absent = self.strata.names(absent)
        self.parts = self.arrays.parts(states)
        self.parts |= {name: np.zeros_like(self.parts[name]) for name in self.absent}
        self.rates = self.arrays.rates(self.parts)
        self.moved = np.zeros(system.size)
        people = np.asarray(sum(self.arrays.parts(system.start)[name] for name in self.strata.base.hosts))
        self._people = people.reshape(system.size, self.strata.regions * self.strata.groups)
        self._scales = self.arrays.parts(system.sizes)

    @property
    def states(self) -> States:
        return self.arrays.join(self.parts)

    @property
    def force(self) -> PerDraw:
        """Return the force of infection per day, summed over the infections and averaged over the people."""
        people, total = self._people.reshape(self.arrays.rows, self.strata.groups), 0.0
        for flow, rate in zip(self.strata.flows, self.rates, strict=True):
            if flow.infection:
                total = total + (rate * people if flow.per_head else rate * np.ones_like(people))
        return np.reshape(total, self._people.shape).sum(axis=1) / self._people.sum(axis=1)

    def step(self, factor: PerDraw | float = 1.0) -> None:
        """Move to the steady state of the present rates, with the forces of infection times `factor`."""
        factor = np.repeat(factor, self.strata.regions)[:, None] if np.ndim(factor) else factor
        rates = [x * factor if f.infection else x for f, x in zip(self.strata.flows, self.rates, strict=True)]
        parts, self.moved = dict(self.parts), np.zeros(self.system.size)
        dilution = None
        if self.system.scaled is not None:
            own = self.arrays.by_region(self.states)
            dilution = self.arrays.parts(
                self.system.dilution(own, self.arrays.table(parts, rates)).reshape(self.system.start.shape)
            )
        for number, population in enumerate(self.strata.populations):
            names = [name for name in population.states if name not in self.absent]
            if not names:
                continue
            found = self._steady(names, parts, rates, dilution, ages=number == 0)
            if population.regulated:
                found = self._regulated(population, found)
            parts |= found
            if number == 0 and len(self.strata.populations) > 1:
                # What people shed follows them within the step, or the force would lag behind its cause.
                rates = self.arrays.rates(parts)
        self.parts, self.rates = parts, self.arrays.rates(parts)

    def _steady(
        self, names: list[str], parts: Parts, rates: list[Array], dilution: Parts | None, *, ages: bool
    ) -> dict[str, Array]:
        """Return the steady state of the states `names`, which make up one population."""
        shape = parts[names[0]].shape
        ageing = self.arrays.ageing if ages else None
        losses = [np.full(shape, _INERTIA) + (0.0 if ageing is None else ageing) for _ in names]
        gains = [_INERTIA * parts[name] for name in names]
        moves: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(shape))
        for flow, rate in zip(self.strata.flows, rates, strict=True):
            source, target = (names.index(x) if x in names else None for x in (flow.source, flow.target))
            if source is not None and target is not None:
                moves[target, source] += rate
            elif source is not None and flow.per_head:
                losses[source] += rate
            elif source is not None or target is not None:
                whole = rate * parts[str(flow.source)] if flow.per_head else rate
                if flow.width > shape[1]:
                    whole = np.broadcast_to(whole, (shape[0], flow.width)).sum(axis=1, keepdims=True)
                if target is not None:
                    gains[target] += whole
                elif source is not None:
                    losses[source] += whole / np.maximum(parts[names[source]], 1e-100)
        for k, name in enumerate(names if dilution else ()):
            assert dilution is not None
            losses[k] += np.maximum(dilution[name], 0)
            gains[k] += np.maximum(-dilution[name], 0) * parts[name]
        return dict(zip(names, _solve(dict(moves), losses, gains, ageing), strict=True))

    def _regulated(self, population: Population, found: Parts) -> dict[str, Array]:
        """Return `found` with its total from a Newton step on the logarithm of gains over losses.

        The plain iteration is slow for a population whose births and deaths both rise with its size.
        """
        before, after = (_total(parts, list(found)) for parts in (self.parts, found))
        shift = 1e-4
        larger = {**self.parts, **{name: self.parts[name] * np.exp(shift) for name in found}}
        balance = self._log_balance(population, self.parts, self.rates)
        slope = np.abs(self._log_balance(population, larger, self.arrays.rates(larger)) - balance) / shift
        step = np.where(np.abs(balance) < 1e-15, 0.0, balance / np.fmax(slope, 1e-9))
        step = np.clip(np.nan_to_num(step), -_MAX_LOG_STEP, _MAX_LOG_STEP)
        if self.system.scaled is not None:
            step *= ~self.arrays.parts(self.system.scaled)[population.states[0]][:, :1]
        scale = self._scales[population.states[0]][:, :1]
        total = np.clip(before * np.exp(step), _FLOOR * scale, _CEILING * scale) * (before > 0)
        moved = np.abs(np.log(np.where(before > 0, total / before, 1.0)))
        self.moved = np.maximum(self.moved, moved.reshape(self.system.size, self.strata.regions).max(axis=1))
        return {name: np.where(after > 0, x / after, 1 / len(found)) * total for name, x in found.items()}

    def _log_balance(self, population: Population, parts: Parts, rates: list[Array]) -> Array:
        """Return the logarithm of what enters a population over what leaves it."""
        sums = np.zeros((2, self.arrays.rows, 1))
        for flow, rate in zip(self.strata.flows, rates, strict=True):
            if (leaves := flow.source in population.states) != (flow.target in population.states):
                whole = rate * (parts[str(flow.source)] if flow.per_head else np.ones((1, flow.width)))
                sums[int(leaves)] += whole.sum(axis=1, keepdims=True)
        return np.log(sums[0] / sums[1])

    def without_extinct(self) -> States:
        """Return the states with each population that has died out at 0. They are NaN if one has no limit."""
        parts = dict(self.parts)
        for population in self.strata.populations:
            size = _total(parts, list(population.states)) / self._scales[population.states[0]][:, :1]
            kept = np.where(size < 0.99 * _CEILING, size > 1.01 * _FLOOR * population.regulated, np.nan)
            parts |= {
                name: np.where(parts[name] < 1e-200, 0.0, parts[name]) * kept for name in population.states
            }
        return self.arrays.join(parts)


def _total(parts: Parts, names: list[str]) -> Array:
    return np.asarray(sum(parts[name] for name in names)).sum(axis=1, keepdims=True)


def _solve(
    moves: dict[tuple[int, int], Array], losses: list[Array], gains: list[Array], ageing: Array | None
) -> list[Array]:
    """Return the steady state of compartments, each shaped (row, group). The arguments are overwritten.

    `moves` has the rates per head by (target, source), and `losses` those out of the compartments, with
    `ageing` included. The elimination is that of Grassmann, Taksar and Heyman (1985). It never subtracts, so
    every state is positive and has all its digits, however far apart the rates are.
    """
    count, pivots = len(losses), []
    for p in range(count):
        later = [i for i in range(p + 1, count) if (i, p) in moves]
        pivots.append(sum((moves[i, p] for i in later), losses[p]))
        for i in later:
            moves[i, p] = moves[i, p] / pivots[p]
        for j in (j for j in range(p + 1, count) if (p, j) in moves):
            losses[j] = losses[j] + moves[p, j] * (losses[p] / pivots[p])
            for i in (i for i in later if i != j):
                moves[i, j] = moves.get((i, j), 0.0) + moves[i, p] * moves[p, j]
    forward = sorted((key for key in moves if key[0] > key[1]), key=lambda key: key[1])
    backward = [[j for j in range(p + 1, count) if (p, j) in moves] for p in range(count)]
    states, diagonal = np.array([x.T for x in gains]), np.array([x.T for x in pivots])
    links = {key: np.ascontiguousarray(x.T) for key, x in moves.items()}
    for group in [slice(None)] if ageing is None else range(states.shape[1]):
        own = states[:, group]
        if ageing is not None and isinstance(group, int) and group:
            own += ageing[:, group - 1] * states[:, group - 1]
        for i, p in forward:
            own[i] += links[i, p][group] * own[p]
        for p in reversed(range(count)):
            for j in backward[p]:
                own[p] += links[p, j][group] * own[j]
            own[p] /= diagonal[p, group]
    return [np.ascontiguousarray(x.T) for x in states]


def disease_free(system: StratifiedBatch, start: States, absent: list[int]) -> tuple[States, Mask]:
    """Return the state that is reached from `start` without infection, and the draws that did not converge.

    The state is NaN in those, and where the people of a region die out or anything grows without limit.
    """
    found, rows = np.full_like(start, np.nan), np.arange(system.size)
    people = np.isin(np.arange(start.shape[1]), system.layout.hosts)
    people = people[:, None] & (system.strata.place[:, None] == np.arange(system.strata.regions))
    iteration = Iteration(system, start, absent)
    for _ in range(_MAX_STEPS):
        iteration.step(0.0)
        part, states = iteration.system, iteration.without_extinct()
        parts = part.arrays.parts(states)
        change, throughput = part.balance_of(states, part.arrays.table(parts, part.arrays.rates(parts)))
        change[:, absent] = 0
        lost = ~(states @ people > 1e-9 * (start[rows] @ people)).all(axis=1)
        balanced = (np.abs(change) <= 1e-13 * throughput + 1e-150).all(axis=1)
        found[rows[balanced & ~lost]] = states[balanced & ~lost]
        rows = rows[pending := ~balanced & ~lost]
        if not len(rows):
            break
        if not pending.all():
            iteration = Iteration(system.take(rows), iteration.states[pending], absent)
    return found, np.isin(np.arange(system.size), rows)
