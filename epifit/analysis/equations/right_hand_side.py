"""The right-hand side of a model's equations and its Jacobian, for many parameter sets at once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Float

from epifit.analysis.array_types import Array, Mask, Matrices, PerDraw, Rows, States
from epifit.analysis.equations.flow_graph import Layout, layout_of
from epifit.analysis.equations.noise_process import NoiseProcess
from epifit.analysis.numerics.dual import Dual, split
from epifit.arrays import Operand
from epifit.models import Structure
from epifit.models.equilibria import Reduction


@dataclass(frozen=True)
class Linearisation:
    """The derivatives per day, `change`, and their Jacobian, at one state for each draw."""

    change: States
    jacobian: Matrices
    # Scales for rounding errors: the gross flow through each state, and its per-capita rate, per day.
    throughput: States
    turnover: States

    @property
    def imbalance(self) -> PerDraw:
        """Return each draw's distance from equilibrium: its largest derivative relative to gross flow."""
        return np.where(self.change == 0, 0.0, np.abs(self.change) / self.throughput).max(axis=1)


@dataclass(frozen=True, eq=False)
class RightHandSide:
    """The equations of one model with `size` parameter sets, which are called draws or rows.

    `values` has the parameters, `population` and the initial states, each one number or one for each draw.
    `reduction` is the `[equilibria]` table, or None to use the general search. `seasonal` has the values of
    some parameters over a cycle of `cycle` days, shaped (draw, phase). `scaled`, shaped (draw, state),
    selects the states that are taken in proportion to a growing or shrinking population. `counted` names
    cumulative states that are to be integrated like the others. Each process of `noise` multiplies some
    of the `values`.
    """

    model: Structure
    values: Mapping[str, Operand]
    size: int
    reduction: Reduction | None
    seasonal: Mapping[str, Array] = field(default_factory=dict)
    cycle: float = 0.0
    scaled: Mask | None = None
    counted: tuple[str, ...] = ()
    noise: tuple[NoiseProcess, ...] = ()

    @cached_property
    def layout(self) -> Layout:
        """Return the positions of the states and the stoichiometry of the flows."""
        return layout_of(self.model, self.counted, self.scaled is not None)

    def __getitem__(self, name: str) -> PerDraw:
        """Return the value of a parameter in each draw."""
        return np.broadcast_to(self.values[name], self.size)

    def take(self, rows: Rows | Mask) -> Self:
        """Return the selected draws. An index may be repeated."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        values = {k: value[rows] if getattr(value, "ndim", 0) else value for k, value in self.values.items()}
        seasonal = {name: value[rows] for name, value in self.seasonal.items()}
        scaled = None if self.scaled is None else self.scaled[rows]
        noise = tuple(process.take(rows) for process in self.noise)
        return replace(self, values=values, size=len(rows), seasonal=seasonal, scaled=scaled, noise=noise)

    def stack(self, columns: Collection[Operand]) -> Float[np.ndarray, "draw column"]:
        """Return `columns`, each one number or one for each draw, side by side."""
        stacked = np.empty((len(columns), self.size))
        for row, column in zip(stacked, columns, strict=True):
            row[:] = column
        return stacked.T

    @cached_property
    def start(self) -> States:
        """Return the initial states."""
        return self.stack([self.values[name] for name in self.model.initials])

    @cached_property
    def sizes(self) -> States:
        """Return a scale for each state: the population, or the initial total of the state's group."""
        sizes = np.ones_like(self.start)
        for group in self.layout.groups:
            total = self.start[:, group].sum(axis=1, keepdims=True)
            sizes[:, group] = np.where(total > 0, total, 1.0)
        sizes[:, self.layout.hosts] = self["population"][:, None]
        return sizes

    def start_without(self, states: list[int]) -> States:
        """Return the initial states, with the members of `states` moved back to the states they came from."""
        start = self.start.copy()
        start[:, states] = 0
        for k in states:
            if len(origins := np.flatnonzero(self.layout.origins[k])):
                weights = self.start[:, origins].copy()
                weights[:, 0] += ~weights.any(axis=1)
                start[:, origins] += self.start[:, [k]] * weights / weights.sum(axis=1, keepdims=True)
        return start

    @cached_property
    def uninfected_start(self) -> States:
        """Return the initial states, with the infected counted as susceptible."""
        return self.start_without(self.layout.infected)

    def flows(self, states: States | list[Operand]) -> list[Operand]:
        """Return each flow's rate per day. `states` may be a list with an array or a dual for each state."""
        columns = states.T if isinstance(states, np.ndarray) else states
        rates = self.layout.program({**self.values, **dict(zip(self.model.states, columns, strict=True))})
        if self.scaled is not None:
            growth = self._growth(columns, rates)
            rates += [growth * (x * scaled) for x, scaled in zip(columns, self.scaled.T, strict=True)]
        return rates

    def _growth(self, columns: Operand, rates: list[Operand]) -> Operand:
        gain = self.layout.host_gain
        added, removed = (sum(rates[k] for k in np.flatnonzero(gain == sign)) for sign in (1, -1))
        return (added - removed) / sum(columns[i] for i in self.layout.hosts)

    def population_growth(self, states: States) -> PerDraw:
        """Return the per-capita growth rate of the number of people at `states`, per day."""
        return np.asarray(self._growth(states.T, self.flows(states)))

    def balance(self, rates: list[Operand]) -> list[Operand]:
        """Return each state's derivative from the rates of `flows`, which may be duals."""
        return [
            sum(moves[k] * rates[k] for k in np.flatnonzero(moves)) for moves in self.layout.stoichiometry.T
        ]

    def change(self, states: States) -> States:
        """Return the derivative of each state per day."""
        return self.stack(self.flows(states)) @ self.layout.stoichiometry

    def linearise(self, states: States, weights: Sequence[Operand] | None = None) -> Linearisation:
        """Return the derivatives and their Jacobian at `states`, with each flow multiplied by its weight."""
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

    def sample_flows(
        self, absent: list[int], count: int = 1, sizes: States | None = None
    ) -> Float[np.ndarray, "count flow draw"]:
        """Return each flow's rate at `count` arbitrary states in which the `absent` states are zero.

        A flow that is zero at all of them is switched off by the parameters. The states are always the same
        fractions of `sizes`, which default to the system's own.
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
        """Return a (draw, flow) mask of the model's own flows that are not 0 while `absent` states are."""
        return np.asarray(self.sample_flows(absent, 2)[:, : len(self.model.flows)].any(axis=0)).T
