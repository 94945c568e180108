"""The long-run outcome of an infection, found by integration without a search for equilibria."""

from dataclasses import dataclass, fields, replace

import numpy as np

from epifit.analysis.array_types import Array, Labels, Mask, PerDraw, Rows, States
from epifit.analysis.equations.conserved_totals import totals_at
from epifit.analysis.equations.demography import unreachable
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.solvers.rosenbrock import integrate
from epifit.analysis.stability.limit_cycles import Cycles, limit_cycles

# The initial proportions infected from which a regime is checked.
LOW_PREVALENCE, HIGH_PREVALENCE = 1e-6, 0.5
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
class Trajectories:
    """The result of integrating each draw until its outcome is known.

    `outcome` is cleared, persists, oscillates, host_extinction, unbounded or unfinished, and `ends` has the
    last states. For a trajectory that oscillates, `cases` and `growth` are the mean number infected and the
    population's mean growth rate per day over its last epidemics. `cycles`, shaped (draw, field of `Cycles`),
    is NaN until `find_cycles` has found a cycle.
    """

    outcome: Labels
    ends: States
    cases: Array
    growth: Array
    cycles: Array

    @classmethod
    def empty(cls, size: int, states: int) -> "Trajectories":
        """Return `size` rows that have not been integrated, whose outcome is the empty string."""
        ends, cycles = np.full((size, states), np.nan), np.full((size, len(fields(Cycles))), np.nan)
        cases, growth = np.full((2, size), np.nan)
        return cls(np.full(size, "", dtype=object), ends, cases, growth, cycles)

    def updated(self, rows: Mask, part: "Trajectories") -> "Trajectories":
        """Return a copy in which `part` replaces the selected `rows`."""
        columns = {column.name: getattr(self, column.name).copy() for column in fields(self)}
        for name, column in columns.items():
            column[rows] = getattr(part, name)
        return Trajectories(**columns)

    def find_cycles(self, system: ParameterBatch, rows: Mask) -> Cycles:
        """Return the stable limit cycle near the end of each selected trajectory, or NaN if there is none.

        A search takes many integrations, so the cycles that it finds are stored for later calls.
        """
        new = rows & np.isnan(self.cycles[:, 0])
        self.cycles[new] = limit_cycles(system.take(new), self.ends[new], self.cases[new])
        return Cycles(*self.cycles[rows].T)


def with_infection(system: ParameterBatch, states: States, proportion: Array | float) -> States:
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


def perturbed(system: ParameterBatch, states: States, amount: float) -> States:
    """Return unstable equilibria, moved by at most this proportion in the direction that grows fastest."""
    size = np.where(states > 0, states, 1.0)
    jacobian = system.linearise(states).jacobian * size[:, None, :] / size[:, :, None]
    values, vectors = np.linalg.eig(np.nan_to_num(jacobian))
    direction = vectors[np.arange(system.size), :, values.real.argmax(axis=1)].real * (states > 0)
    moved = states * (1 + amount * np.nan_to_num(direction / np.abs(direction).max(axis=1, keepdims=True)))
    return with_infection(system, moved, 1e-12)


def integrate_to_outcome(
    system: ParameterBatch, start: States, may_cycle: Mask | None = None
) -> Trajectories:
    """Return the outcome of each draw's trajectory from `start`. States that are exactly 0 stay so.

    A damped oscillation in a slowly changing population looks like a limit cycle for centuries. So only the
    draws in `may_cycle`, which have an unstable endemic equilibrium, can get the outcome "oscillates".
    """
    monitor = _OutcomeMonitor(
        system, start, np.zeros(system.size, dtype=bool) if may_cycle is None else may_cycle
    )
    inflow = _INFLOW * system.sizes
    inflow[:, system.layout.accumulating] = 0
    ends, _ = integrate(system, start, monitor, tolerance=1e-3, steps=_STEPS, inflow=inflow)
    cases, growth = monitor.means[:, system.layout.cases].sum(axis=1), monitor.means[:, -1]
    return replace(
        Trajectories.empty(*start.shape), outcome=monitor.outcome, ends=ends, cases=cases, growth=growth
    )


def as_proportions(system: ParameterBatch, states: States, sizes: States) -> States:
    """Return the states of people as proportions of those alive, and other states divided by `sizes`."""
    hosts = system.layout.hosts
    proportions = states / sizes
    proportions[:, hosts] = states[:, hosts] / states[:, hosts].sum(axis=1, keepdims=True)
    return proportions


class _OutcomeMonitor:
    """A callback for each step of the integrator, which stops a trajectory when its outcome is known."""

    def __init__(self, system: ParameterBatch, start: States, may_cycle: Mask) -> None:
        self.system, self.may_cycle = system, may_cycle
        self.outcome = np.full(system.size, "unfinished", dtype=object)
        self.people = start[:, system.layout.hosts].sum(axis=1)
        self.ceiling = 1e12 * np.maximum(start.max(axis=1), 1e3)
        self.states, self.days = start.copy(), np.zeros(system.size)
        self.rising, self.peaks = np.zeros(system.size, dtype=bool), np.zeros(system.size, dtype=int)
        # Since the last few peaks: the range of cases, and integrals of the states and the growth.
        self.lowest, self.highest = np.full(system.size, np.inf), np.zeros(system.size)
        self.sums, self.since = np.zeros((system.size, start.shape[1] + 1)), np.zeros(system.size)
        # Over the few epidemics before: the logarithm of maximum over minimum, and the means.
        self.amplitude, self.means = np.full(system.size, np.nan), np.full_like(self.sums, np.nan)

    def __call__(self, rows: Rows, states: States, days: PerDraw) -> Mask:
        layout = self.system.layout
        proportions = as_proportions(self.system, states, self.system.sizes[rows])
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

    def _repeats(self, rows: Rows, states: States, days: PerDraw) -> Mask:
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
        steady |= as_proportions(self.system, means[:, :-1], self.system.sizes[at]) < NEGLIGIBLE
        # The means of infected states are too uneven to compare where the epidemics are irregular.
        steady[:, layout.infected] = True
        repeats[due] = steady.all(axis=1) & (amplitude > 0.01) & (amplitude > 0.98 * self.amplitude[at])
        self.means[at], self.amplitude[at], self.since[at] = means, amplitude, days[due]
        self.sums[at], self.lowest[at], self.highest[at] = 0, np.inf, 0
        return np.asarray(repeats)
