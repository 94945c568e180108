"""A model with many parameter sets: its right-hand side and its Jacobian."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from epifit.analysis.equations.flow_graph import Layout, layout_of
from epifit.analysis.numerics.dual import Dual, split
from epifit.analysis.numerics.matrices import Array, Mask, Rows
from epifit.models import Structure
from epifit.models.equilibria import Reduction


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
class RightHandSide:
    """`size` parameter sets of one model.

    `values` holds the parameters, `population` and the initial states, each one number or one a row.
    `seasonal` holds, for some parameters, a row of values over a cycle of `cycle` days. `scaled` marks the
    states that are taken in proportion to a growing or shrinking population, by row and state. `counted`
    names states to follow although they only accumulate.
    """

    model: Structure
    values: Mapping[str, Any]
    size: int
    reduction: Reduction | None
    seasonal: Mapping[str, Array] = field(default_factory=dict)
    cycle: float = 0.0
    scaled: Mask | None = None
    counted: tuple[str, ...] = ()

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.model, self.counted, self.scaled is not None)

    def __getitem__(self, name: str) -> Array:
        return np.broadcast_to(self.values[name], self.size)

    def take(self, rows: Rows | Mask) -> Self:
        """Some of the rows, repeated if need be."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        values = {k: value[rows] if getattr(value, "ndim", 0) else value for k, value in self.values.items()}
        seasonal = {name: value[rows] for name, value in self.seasonal.items()}
        scaled = None if self.scaled is None else self.scaled[rows]
        return replace(self, values=values, size=len(rows), seasonal=seasonal, scaled=scaled)

    def stack(self, columns: Collection[Any]) -> Array:
        """Numbers and arrays side by side, a row for each parameter set."""
        stacked = np.empty((len(columns), self.size))
        for row, column in zip(stacked, columns, strict=True):
            row[:] = column
        return stacked.T

    @cached_property
    def start(self) -> Array:
        return self.stack([self.values[name] for name in self.model.initials])

    @cached_property
    def sizes(self) -> Array:
        """What is a large amount of each state: the population, or all that its group starts with."""
        sizes = np.ones_like(self.start)
        for group in self.layout.groups:
            total = self.start[:, group].sum(axis=1, keepdims=True)
            sizes[:, group] = np.where(total > 0, total, 1.0)
        sizes[:, self.layout.hosts] = self["population"][:, None]
        return sizes

    def returned(self, states: list[int]) -> Array:
        """Return the starting state, with the members of `states` put back where they came from."""
        start = self.start.copy()
        start[:, states] = 0
        for k in states:
            if len(origins := np.flatnonzero(self.layout.origins[k])):
                weights = self.start[:, origins].copy()
                weights[:, 0] += ~weights.any(axis=1)
                start[:, origins] += self.start[:, [k]] * weights / weights.sum(axis=1, keepdims=True)
        return start

    @cached_property
    def uninfected_start(self) -> Array:
        """The starting state, with the infected counted among the susceptible."""
        return self.returned(self.layout.infected)

    def flows(self, states: Any) -> list[Any]:
        """Each flow's rate, from an array with a row of states each, or a list with an entry a state."""
        columns = states.T if isinstance(states, np.ndarray) else states
        rates = self.layout.program({**self.values, **dict(zip(self.model.states, columns, strict=True))})
        if self.scaled is not None:
            growth = self._growth(columns, rates)
            rates += [growth * (x * scaled) for x, scaled in zip(columns, self.scaled.T, strict=True)]
        return rates

    def _growth(self, columns: Any, rates: list[Any]) -> Any:
        gain = self.layout.host_gain
        added, removed = (sum(rates[k] for k in np.flatnonzero(gain == sign)) for sign in (1, -1))
        return (added - removed) / sum(columns[i] for i in self.layout.hosts)

    def population_growth(self, states: Array) -> Array:
        """Return the rate per day at which the number of people grows at `states`."""
        return np.asarray(self._growth(states.T, self.flows(states)))

    def balance(self, rates: list[Any]) -> list[Any]:
        """Return each state's derivative from the rates of `flows`, which may be duals."""
        return [
            sum(moves[k] * rates[k] for k in np.flatnonzero(moves)) for moves in self.layout.stoichiometry.T
        ]

    def change(self, states: Array) -> Array:
        return self.stack(self.flows(states)) @ self.layout.stoichiometry

    def linearise(self, states: Array, weights: Sequence[Any] | None = None) -> Linearisation:
        """Differentiate at `states`; `weights` multiply the flows."""
        n = states.shape[1]
        columns = np.ascontiguousarray(states.T)
        rates = self.flows([Dual(column, {j: 1.0}) for j, column in enumerate(columns)])
        change, throughput, turnover = np.zeros((3, n, self.size))
        jacobian, slopes = np.zeros((n, n, self.size)), np.empty((n, self.size))
        for k, changed in enumerate(self.layout.changed):
            rate, partials = split(rates[k] if weights is None else rates[k] * weights[k])
            slopes[:] = 0
            for j, partial in partials.items():
                slopes[j] = partial
            for i, add in changed:
                add(change[i], rate, out=change[i])
                add(jacobian[i], slopes, out=jacobian[i])
                throughput[i] += np.abs(rate)
                turnover[i] += np.abs(slopes[i])
        # One flow may be a difference, as in logistic growth, and so vanish at an equilibrium.
        throughput += np.abs(jacobian * columns).sum(axis=1)
        return Linearisation(change.T, jacobian.transpose(2, 0, 1), throughput.T, turnover.T)

    def probe(self, absent: list[int], count: int = 1, sizes: Array | None = None) -> Array:
        """Return each flow at `count` arbitrary states without `absent`, as (state tried, flow, row).

        A flow that is zero at all of them is switched off by the parameters. The states are always the same
        fractions of `sizes`, which are the system's own by default.
        """
        fractions = np.exp(np.random.default_rng(0).uniform(-3, 0, (count, len(self.model.states))))
        fractions[:, absent] = 0
        sizes = self.sizes if sizes is None else sizes
        rates = self.flows([np.outer(a, b) for a, b in zip(fractions.T, sizes.T, strict=True)])
        found = np.empty((count, len(rates), self.size))
        for k, rate in enumerate(rates):
            found[:, k] = rate
        return found

    def active(self, absent: list[int]) -> Mask:
        """Return, by row, which of the model's own flows move anything while the `absent` states are 0."""
        return np.asarray(self.probe(absent, 2)[:, : len(self.model.flows)].any(axis=0)).T
