"""What becomes of an infection that is followed through time, found without any search for equilibria."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis.equations.conserved_totals import totals_at
from epifit.analysis.equations.demography import unreachable
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask, Rows
from epifit.analysis.solvers.rosenbrock import follow
from epifit.analysis.stability.limit_cycles import Cycles, limit_cycles

# The proportions that a light and a heavy seed infect.
LIGHT, HEAVY = 1e-6, 0.5
# A state below this proportion of its group has died out, if it is still there when all else is at rest.
NEGLIGIBLE = 1e-9
# Every state gains this proportion a day. Whatever can invade then does so, however deep its trough was.
_INFLOW = 1e-30
# Days before a trajectory can count as at rest: far longer than any rate of a population takes to act.
_HORIZON = 1e9
_STEPS = 4000
# Epidemics over which an oscillation is measured.
_PEAKS = 4


@dataclass(frozen=True)
class Fates:
    """A row for each trajectory.

    `outcome` is cleared, persists, oscillates, host_extinction, unbounded or unfinished. `cases` and
    `growth` are the mean number infected and the population's mean growth rate over the last epidemics of
    one that oscillates.
    """

    outcome: NDArray[Any]
    ends: Array
    cases: Array
    growth: Array
    cycles: Array

    @classmethod
    def empty(cls, size: int, states: int) -> "Fates":
        """Return `size` rows that have not been integrated, whose outcome is the empty string."""
        ends, cycles = np.full((size, states), np.nan), np.full((size, len(fields(Cycles))), np.nan)
        cases, growth = np.full((2, size), np.nan)
        return cls(np.full(size, "", dtype=object), ends, cases, growth, cycles)

    def updated(self, rows: Mask, part: "Fates") -> "Fates":
        """Return a copy in which `part` replaces the selected `rows`."""
        columns = {column.name: getattr(self, column.name).copy() for column in fields(self)}
        for name, column in columns.items():
            column[rows] = getattr(part, name)
        return Fates(**columns)

    def find_cycles(self, system: ParameterBatch, rows: Mask) -> Cycles:
        """Return the stable limit cycle near the end of each selected trajectory, or NaN if there is none.

        A search takes many integrations, so the cycles that it finds are stored for later calls.
        """
        new = rows & np.isnan(self.cycles[:, 0])
        self.cycles[new] = limit_cycles(system.take(new), self.ends[new], self.cases[new])
        return Cycles(*self.cycles[rows].T)


def with_seed(system: ParameterBatch, states: Array, proportion: Array | float) -> Array:
    """Return `states` with this proportion of each group moved to its infected states, in equal parts."""
    layout = system.layout
    seeded, proportion = states.copy(), np.reshape(proportion, (-1, 1))
    for group in layout.groups:
        infected = [i for i in group if i in layout.infected]
        total = states[:, group].sum(axis=1, keepdims=True)
        total = np.where(total > 0, total, system.sizes[:, group[:1]])
        if infected:
            seeded[:, group] *= 1 - proportion
            seeded[:, infected] += proportion * total / len(infected)
    # Steps in logarithms cannot start from an empty state.
    seeded = np.where(seeded > 0, seeded, 1e-3 * np.minimum(proportion, 1e-3) * system.sizes)
    seeded[unreachable(system)] = 0
    totals = totals_at(system, seeded)
    seeded[totals.empty(states)] = 0
    for _ in range(6 if totals.pivots else 0):
        seeded *= 1 + np.clip(totals.correction(seeded, totals.of(states)), -0.999, 10)
    return seeded


def disturbed(system: ParameterBatch, states: Array, amount: float) -> Array:
    """Return unstable equilibria, moved by at most this proportion in the direction that grows fastest."""
    size = np.where(states > 0, states, 1.0)
    jacobian = system.linearise(states).jacobian * size[:, None, :] / size[:, :, None]
    values, vectors = np.linalg.eig(np.nan_to_num(jacobian))
    direction = vectors[np.arange(system.size), :, values.real.argmax(axis=1)].real * (states > 0)
    moved = states * (1 + amount * np.nan_to_num(direction / np.abs(direction).max(axis=1, keepdims=True)))
    return with_seed(system, moved, 1e-12)


def fates(system: ParameterBatch, start: Array, may_cycle: Mask | None = None) -> Fates:
    """Follow each row from `start`, in which states that are exactly 0 stay so.

    A damped oscillation in a population that slowly changes looks like a limit cycle for centuries. So only
    the rows that `may_cycle`, having an unstable endemic equilibrium, are ever said to oscillate.
    """
    watch = _Watch(system, start, np.zeros(system.size, dtype=bool) if may_cycle is None else may_cycle)
    inflow = _INFLOW * system.sizes
    inflow[:, system.layout.accumulating] = 0
    ends, _ = follow(system, start, watch, tolerance=1e-3, steps=_STEPS, inflow=inflow)
    cases, growth = watch.means[:, system.layout.cases].sum(axis=1), watch.means[:, -1]
    return replace(Fates.empty(*start.shape), outcome=watch.outcome, ends=ends, cases=cases, growth=growth)


def relative(system: ParameterBatch, states: Array, sizes: Array) -> Array:
    """Return `states` as proportions: of the people alive, or for other states of their usual `sizes`."""
    hosts = system.layout.hosts
    proportions = states / sizes
    proportions[:, hosts] = states[:, hosts] / states[:, hosts].sum(axis=1, keepdims=True)
    return proportions


class _Watch:
    """Sees every step of every trajectory, and stops each when its outcome is known."""

    def __init__(self, system: ParameterBatch, start: Array, may_cycle: Mask) -> None:
        self.system, self.may_cycle = system, may_cycle
        self.outcome = np.full(system.size, "unfinished", dtype=object)
        self.people = start[:, system.layout.hosts].sum(axis=1)
        self.ceiling = 1e12 * np.maximum(start.max(axis=1), 1e3)
        self.states, self.days = start.copy(), np.zeros(system.size)
        self.rising, self.peaks = np.zeros(system.size, dtype=bool), np.zeros(system.size, dtype=int)
        # Since the last few peaks: the fewest and most infected, and integrals of the states and the growth.
        self.lowest, self.highest = np.full(system.size, np.inf), np.zeros(system.size)
        self.sums, self.since = np.zeros((system.size, start.shape[1] + 1)), np.zeros(system.size)
        # Over the few epidemics before: the logarithm of most over fewest, and the means.
        self.amplitude, self.means = np.full(system.size, np.nan), np.full_like(self.sums, np.nan)

    def __call__(self, rows: Rows, states: Array, days: Array) -> Mask:
        layout = self.system.layout
        proportions = relative(self.system, states, self.system.sizes[rows])
        people = states[:, layout.hosts].sum(axis=1)
        # A state that falls as 1 / time has not come to rest, however slowly it moves by now.
        drift = np.abs(states / self.states[rows] - 1) * (days / (days - self.days[rows]))[:, None]
        rests = (days > _HORIZON) & ((drift < 0.01) | (proportions < NEGLIGIBLE)).all(axis=1)
        infected = (proportions[:, layout.infected] >= NEGLIGIBLE).any(axis=1)
        outcomes = {
            "host_extinction": people < 1e-14 * self.people[rows],
            "unbounded": states.max(axis=1) > self.ceiling[rows],
            "persists": rests & infected,
            "cleared": rests,
        }
        if self.may_cycle.any():
            outcomes["oscillates"] = self._repeats(rows, states, days) & self.may_cycle[rows]
        self.states[rows], self.days[rows] = states, days
        for name, holds in reversed(outcomes.items()):
            self.outcome[rows[holds]] = name
        return np.asarray(np.any(list(outcomes.values()), axis=0))

    def _repeats(self, rows: Rows, states: Array, days: Array) -> Mask:
        """Return the rows whose last few epidemics were like the few before: neither damped nor drifting."""
        layout, before = self.system.layout, self.states[rows]
        cases, earlier_cases = (x[:, layout.cases].sum(axis=1) for x in (states, before))
        middle = (states + before) / 2
        growth = self.system.take(rows).population_growth(middle)
        self.sums[rows] += np.c_[middle, growth] * (days - self.days[rows])[:, None]
        self.lowest[rows] = np.minimum(self.lowest[rows], cases)
        self.highest[rows] = np.maximum(self.highest[rows], cases)
        peaked = self.rising[rows] & (cases < earlier_cases)
        self.rising[rows] = cases > earlier_cases
        self.peaks[rows] += peaked
        due = peaked & (self.peaks[rows] % _PEAKS == 0)
        at, repeats = rows[due], due.copy()
        means = self.sums[at] / (days[due] - self.since[at])[:, None]
        amplitude = np.log(self.highest[at] / self.lowest[at])
        steady = np.abs(means / self.means[at] - 1)[:, :-1] < 0.01
        steady |= relative(self.system, means[:, :-1], self.system.sizes[at]) < NEGLIGIBLE
        # The means of infected states are too uneven to compare where the epidemics are irregular.
        steady[:, layout.infected] = True
        repeats[due] = steady.all(axis=1) & (amplitude > 0.01) & (amplitude > 0.98 * self.amplitude[at])
        self.means[at], self.amplitude[at], self.since[at] = means, amplitude, days[due]
        self.sums[at], self.lowest[at], self.highest[at] = 0, np.inf, 0
        return np.asarray(repeats)
