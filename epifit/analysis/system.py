"""A model with many parameter sets: its right-hand side, Jacobian and conserved totals."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from epifit.analysis.dual import Dual, select, split
from epifit.analysis.matrices import Array, Mask, Rows
from epifit.models import Structure
from epifit.models.reduction import Branch, Choice, Reduction


@dataclass(frozen=True)
class Layout:
    """Positions in the state vector. Each of `groups` exchanges members, a susceptible state first."""

    hosts: list[int]
    susceptible: list[int]
    infected: list[int]
    cases: list[int]
    carriers: list[int]
    groups: list[list[int]]
    stoichiometry: Array


@lru_cache(maxsize=32)
def _layout(model: Structure) -> Layout:
    names = list(model.states)
    moves = np.array([[(f.target == s) - (f.source == s) for s in names] for f in model.flows], dtype=float)
    count, labels = connected_components(np.abs(moves.T) @ np.abs(moves))

    def at(states: Collection[str]) -> list[int]:
        return [names.index(state) for state in states]

    susceptible = at(model.with_role("susceptible"))
    order = sorted(range(len(names)), key=lambda i: (i not in susceptible, names[i] in model.infected))
    groups = [[i for i in order if labels[i] == label] for label in range(count)]
    cases = at(model.with_role("infected"))
    return Layout(at(model.hosts), susceptible, at(model.infected), cases, at(model.carriers), groups, moves)


@dataclass(frozen=True)
class Linearisation:
    """The right-hand side at some states, a row each."""

    change: Array
    jacobian: Array
    # What rounding errors are relative to: the flows through each state, and its rate per head.
    throughput: Array
    turnover: Array

    @property
    def imbalance(self) -> Array:
        """How far each row is from an equilibrium, relative to the flows that should cancel."""
        return np.where(self.change == 0, 0.0, np.abs(self.change) / self.throughput).max(axis=1)


@dataclass(frozen=True, eq=False)
class System:
    """`size` parameter sets of one model.

    `values` holds the parameters, `population` and the initial states, each one number or one a row.
    `seasonal` holds, for some parameters, a row of values over a cycle of `cycle` days.
    """

    model: Structure
    values: Mapping[str, Any]
    size: int
    reduction: Reduction | None
    seasonal: Mapping[str, Array] = field(default_factory=dict)
    cycle: float = 0.0

    @cached_property
    def layout(self) -> Layout:
        return _layout(self.model)

    @property
    def quick(self) -> bool:
        """Whether a regime costs so little that summaries need not thin the draws much."""
        return self.reduction is not None and not self.seasonal

    def __getitem__(self, name: str) -> Array:
        return np.broadcast_to(self.values[name], self.size)

    def take(self, rows: Rows | Mask) -> "System":
        """Some of the rows, repeated if need be."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        values = {name: value[rows] if np.ndim(value) else value for name, value in self.values.items()}
        seasonal = {name: value[rows] for name, value in self.seasonal.items()}
        return replace(self, values=values, size=len(rows), seasonal=seasonal)

    def at(self, name: str | None, value: Any) -> "System":
        """With another value of one parameter. A seasonal one keeps its shape around the new mean."""
        if name is None:
            return self
        seasonal = dict(self.seasonal)
        if name in seasonal:
            mean = self[name][:, None]
            seasonal[name] = np.where(mean > 0, seasonal[name] / mean, 1.0) * np.reshape(value, (-1, 1))
        return replace(self, values={**self.values, name: np.asarray(value, dtype=float)}, seasonal=seasonal)

    def vaccinating(self, rate: Any) -> "System":
        return self.at(self.model.file.vaccination_rate, rate)

    def averaged(self) -> "System":
        return replace(self, seasonal={}) if self.seasonal else self

    def stack(self, columns: Collection[Any]) -> Array:
        """Numbers and arrays side by side, a row for each parameter set."""
        stacked = np.empty((len(columns), self.size))
        for row, column in zip(stacked, columns, strict=True):
            row[:] = column
        return stacked.T

    @cached_property
    def start(self) -> Array:
        return self.stack([self.values[name] for name in self.model.initials])

    def work_out(self, branch: Branch, wanted: Collection[str], **known: Any) -> dict[str, Any]:
        """The system's values, with those formulas of a branch that `wanted` needs."""
        return work_out(branch.steps(wanted), {**self.values, **known})

    def flows(self, states: Any) -> list[Any]:
        """Each flow's rate, from an array with a row of states each, or a list with an entry a state."""
        columns = states.T if isinstance(states, np.ndarray) else states
        return self.model.rates({**self.values, **dict(zip(self.model.states, columns, strict=True))})

    def change(self, states: Array) -> Array:
        return self.stack(self.model.balance(self.flows(states)))

    def linearise(self, states: Array, weights: list[Any] | None = None) -> Linearisation:
        """Differentiate at `states`; `weights` multiply the flows."""
        n = states.shape[1]
        columns = np.ascontiguousarray(states.T)
        rates = self.flows([Dual(column, {j: 1.0}) for j, column in enumerate(columns)])
        change, throughput, turnover = np.zeros((3, n, self.size))
        jacobian = np.zeros((n, n, self.size))
        for k, moves in enumerate(self.layout.stoichiometry):
            rate, partials = split(rates[k] if weights is None else rates[k] * weights[k])
            for i in np.flatnonzero(moves):
                add = np.add if moves[i] > 0 else np.subtract
                add(change[i], rate, out=change[i])
                throughput[i] += np.abs(rate)
                turnover[i] += np.abs(partials.get(i, 0.0))
                for j, partial in partials.items():
                    add(jacobian[i, j], partial, out=jacobian[i, j])
        # One flow may be a difference, as in logistic growth, and so vanish at an equilibrium.
        throughput += np.abs(jacobian * columns).sum(axis=1)
        return Linearisation(change.T, jacobian.transpose(2, 0, 1), throughput.T, turnover.T)

    def probe(self, *, diseased: bool, seed: int = 0) -> Array:
        """Each flow at an arbitrary state: one that is zero there is switched off by the parameters."""
        states = np.tile(np.random.default_rng(seed).uniform(0.1, 0.4, self.start.shape[1]), (self.size, 1))
        states[:, self.layout.hosts] *= self["population"][:, None]
        if not diseased:
            states[:, self.layout.infected + self.layout.carriers] = 0
        return self.stack(self.flows(states))

    def conserved(self, diseased: Mask) -> Mask:
        """For each row and group, whether its total is constant, with the disease or without."""
        groups = self.layout.groups
        gains = np.stack([self.layout.stoichiometry[:, group].sum(axis=1) for group in groups], axis=1)
        constant = np.ones((self.size, len(groups)), dtype=bool)
        for present in np.unique(diseased):
            for seed in (0, 1):
                if constant[diseased == present].any():
                    flows = self.probe(diseased=present, seed=seed)
                    balanced = np.abs(flows @ gains) <= 1e-14 * (np.abs(flows) @ np.abs(gains))
                    constant &= balanced | (diseased != present)[:, None]
        # A group that is empty without the disease is not thereby constant.
        absent = {*self.layout.infected, *self.layout.carriers}
        return constant & (diseased[:, None] | np.array([not absent >= set(group) for group in groups]))

    @cached_property
    def closed(self) -> Mask:
        """Where nobody is born or dies without the disease, and nobody becomes susceptible again."""
        layout = self.layout
        renewing = layout.stoichiometry[:, layout.susceptible].sum(axis=1) > 0
        crossing = layout.stoichiometry[:, layout.hosts].sum(axis=1) != 0
        renewed = self.probe(diseased=True)[:, renewing].any(axis=1)
        return np.asarray(~(renewed | self.probe(diseased=False)[:, crossing].any(axis=1)))


def work_out(steps: list[tuple[str, Any]], values: dict[str, Any]) -> dict[str, Any]:
    """Add each formula's value to `values`, in turn."""
    for name, formula in steps:
        if isinstance(formula, Choice):
            values[name] = select(formula.condition(values), formula.then(values), formula.otherwise(values))
        else:
            values[name] = formula(values)
    return values
