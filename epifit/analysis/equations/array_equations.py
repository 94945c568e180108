"""The flows of a model with strata and their derivatives, as operations on arrays over groups and regions."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epifit.analysis.array_types import Array, Mask, Matrices
from epifit.analysis.equations.strata import ArrayFlow, Strata
from epifit.analysis.numerics.dual import Dual, linear_map, primal, split
from epifit.arrays import Operand
from epifit.models.coupled import STRENGTH

# Each of the model's own states, shaped (..., draw and region, group).
Parts = Mapping[str, Operand]
# Where a flow is divided by an empty state, that state has this proportion of the people, up to this many.
# With far fewer, a flow such as `1 - exp(-I / k)` would round to 0.
_TRACE, _MOST_IN_TRACE = 1e-9, 1e-3


@dataclass(frozen=True)
class ArrayEquations:
    """The equations of `size` draws. Each of `parameters` is a number, or a column over draws and regions.

    `ageing` has the rate per day at which people leave each group, or is None if nobody does.
    """

    strata: Strata
    parameters: Mapping[str, Operand]
    size: int
    ageing: Array | None

    @property
    def rows(self) -> int:
        return self.size * self.strata.regions

    def by_region(self, states: Operand) -> Operand:
        """Return states shaped (..., draw, state) as (..., draw and region, state of one region)."""
        count = len(self.strata.region.states)
        return linear_map(lambda x: x.reshape(*x.shape[:-2], self.rows, count), states)

    def parts(self, states: Operand) -> dict[str, Operand]:
        """Return each of the model's own states, from `states` shaped (..., draw, state)."""
        own = self.by_region(states)
        return {
            name: linear_map(lambda x, columns=columns: np.ascontiguousarray(x[..., columns]), own)
            for name, columns in self.strata.slices.items()
        }

    def join(self, parts: Parts) -> Array:
        """Return the states, shaped (draw, state), of which these are the `parts`."""
        joined = np.concatenate([parts[name] for name in self.strata.slices], axis=-1)
        return joined.reshape(self.size, len(self.strata.kind))

    def own_rates(self, parts: Parts) -> list[Operand]:
        """Return the `rate` of each flow, without the force of infection from other regions."""
        strata = self.strata

        def at(states: Parts) -> list[Operand]:
            values = {**self.parameters, **states}
            return strata.program(strata.ages.as_arrays(values) if strata.ages else values)

        rates = at(parts)
        for source, flows in strata.quotients.items():
            size = primal(self.parameters["population"]) if source in strata.base.hosts else 1.0
            least = np.minimum(_TRACE * size, _MOST_IN_TRACE)
            raised = at({**parts, source: parts[source] + np.maximum(least - primal(parts[source]), 0)})
            rates = [raised[k] if k in flows else rate for k, rate in enumerate(rates)]
        return rates

    def rates(self, parts: Parts, own: Sequence[Operand] | None = None) -> list[Operand]:
        """Return the `rate` of each flow, with the force of infection from other regions added to `own`."""
        rates = list(self.own_rates(parts) if own is None else own)
        for k, flow in enumerate(self.strata.flows if self.strata.coupled else ()):
            if flow.infection and flow.per_head:
                rates[k] = rates[k] + self.parameters[STRENGTH.name] * linear_map(self._elsewhere, rates[k])
        return rates

    def _elsewhere(self, force: Array) -> Array:
        """Return the weighted sum of the other regions' `force`."""
        strata, lead = self.strata, np.shape(force)[:-2]
        force = np.broadcast_to(force, (*lead, self.rows, strata.groups))
        if strata.groups == 1:
            return (force.reshape(-1, strata.regions) @ strata.weights.T).reshape(force.shape)
        return (strata.weights @ force.reshape(-1, strata.regions, strata.groups)).reshape(force.shape)

    def table(self, parts: Parts, rates: Sequence[Operand]) -> Operand:
        """Return a region's written-out flows per day, shaped (..., draw and region, flow)."""
        flows, hosts = self.strata.flows, self.strata.base.hosts
        lead = np.shape(primal(parts[hosts[0]]))[:-1]
        blocks = [parts[str(f.source)] * x if f.per_head else x for f, x in zip(flows, rates, strict=True)]
        shapes = [(flow.width, flow.groups) for flow in flows]
        if self.ageing is not None:
            blocks += [parts[name] * self.ageing for name in hosts]
            shapes += [(self.strata.groups, slice(-1))] * len(hosts)

        def side_by_side(*blocks: Array) -> Array:
            pairs = zip(blocks, shapes, strict=True)
            return np.concatenate([np.broadcast_to(x, (*lead, n))[..., kept] for x, (n, kept) in pairs], -1)

        return linear_map(side_by_side, *blocks)

    def exit_rates(self, rates: Sequence[Array]) -> dict[str, Array]:
        """Return the rate per head at which each state is left, other than by ageing."""
        found = {name: np.zeros((self.rows, x.stop - x.start)) for name, x in self.strata.slices.items()}
        for flow, rate in zip(self.strata.flows, rates, strict=True):
            if flow.per_head:
                found[str(flow.source)] += np.abs(rate)
        return found

    def derivatives(
        self,
        parts: Parts,
        names: Collection[str],
        weights: Sequence[Operand] | None,
        first: Mask,
        directions: Parts | None = None,
    ) -> tuple[list[Matrices], list[Array]]:
        """Return Jacobians among the states `names`, and the `rates`.

        One Jacobian is of the flows, followed by ageing, that `first` selects. There is a second if any are
        left. Each flow's own rate is multiplied by its weight, before other regions feel it. The columns are
        the groups of each state, or else its `directions`, which are (direction, draw and region, group).
        """
        strata = self.strata
        # A partial derivative leads with an axis for the column of the Jacobian.
        seeds = directions or {name: np.eye(parts[name].shape[-1])[:, None] for name in names}
        rows, height = _consecutive({name: parts[name].shape[-1] for name in names})
        columns, width = _consecutive({name: len(seeds[name]) for name in names})
        own = self.own_rates({**parts, **{name: Dual(parts[name], {name: seeds[name]}) for name in names}})
        if weights is not None:
            own = [rate * weight for rate, weight in zip(own, weights, strict=True)]
        rates = self.rates(parts, [primal(rate) for rate in own])
        shape = (self.size, strata.regions, height, strata.regions, width)
        matrices = [np.zeros(shape) for _ in range(1 if first.all() else 2)]
        within = [np.einsum("drirj->drij", matrix) for matrix in matrices]
        for flow, rate, dual, chosen in zip(strata.flows, rates, own, first, strict=False):
            k, source = 0 if chosen else 1, str(flow.source)
            moved = [(rows[end], add) for end, add in _ends(flow) if end in rows]
            for at, add in moved if flow.per_head and source in rows else ():
                direction = directions[source] if directions else None
                self._add_per_head(within[k][..., at, columns[source]], rate, add, direction)
            amount = parts[source] if flow.per_head else np.ones((self.rows, flow.width))
            for name, slope in split(dual)[1].items() if moved else ():
                self._add_slopes(matrices[k], flow, moved, columns[name], amount, slope)
        for name in (name for name in strata.base.hosts if name in rows and self.ageing is not None):
            block, ageing = (
                within[0 if first[-1] else 1][..., rows[name], columns[name]],
                np.asarray(self.ageing),
            )
            self._add_per_head(block, ageing, np.subtract, directions[name] if directions else None)
            if directions:
                self._add_per_head(block[..., 1:, :], ageing[:, :-1], np.add, directions[name][..., :-1])
            else:
                self._add_per_head(block[..., 1:, :-1], ageing[:, :-1], np.add, None)
        return [
            x.reshape(self.size, strata.regions * height, strata.regions * width) for x in matrices
        ], rates

    def as_matrix(self, directions: Parts) -> Array:
        """Return the `directions` of `derivatives` as the columns of a matrix for each draw."""
        rows, height = _consecutive({name: x.shape[-1] for name, x in directions.items()})
        columns, width = _consecutive({name: len(x) for name, x in directions.items()})
        matrix = np.zeros((self.size, self.strata.regions, height, self.strata.regions, width))
        for name, direction in directions.items():
            block = np.einsum("drirj->drij", matrix)[..., rows[name], columns[name]]
            self._add_per_head(block, 1.0, np.add, direction)
        return matrix.reshape(self.size, self.strata.regions * height, -1)

    def _by_draw(self, values: Operand, width: int) -> Array:
        """Return an array over draws and regions as (draw, region, group)."""
        return np.broadcast_to(values, (self.rows, width)).reshape(self.size, self.strata.regions, width)

    def _add_per_head(self, block: Array, rate: Operand, add: np.ufunc, directions: Array | None) -> None:
        """Add a rate per head to a block. If it has one row, all groups flow into one shared state."""
        shared = block.shape[-2] == 1
        if directions is None:
            block = block[..., 0, :] if shared else np.einsum("drii->dri", block)
            add(
                block,
                rate.reshape(*block.shape[:2], rate.shape[-1]) if np.ndim(rate) and len(rate) != 1 else rate,
                out=block,
            )
            return
        change = np.moveaxis(rate * directions, 0, -1).reshape(*block.shape[:2], *directions.shape[::-2])
        add(block, change.sum(axis=2, keepdims=True) if shared else change, out=block)

    def _add_slopes(
        self,
        matrix: Array,
        flow: ArrayFlow,
        moved: list[tuple[slice, np.ufunc]],
        columns: slice,
        amount: Array,
        slope: Array,
    ) -> None:
        """Add `amount` times the derivative of a flow's rate in one state, to the `moved` rows."""
        count, strata = columns.stop - columns.start, self.strata
        slope = np.broadcast_to(slope, (count, self.rows, flow.width))
        slope = np.moveaxis(slope.reshape(count, self.size, strata.regions, flow.width), 0, -1)
        amount = self._by_draw(amount, flow.width)
        if strata.coupled and flow.infection and flow.per_head:
            strength = self._by_draw(self.parameters[STRENGTH.name], 1)
            felt = np.eye(strata.regions) + strength * strata.weights
            target = matrix[..., columns]
            change = (amount[..., None] * felt[:, :, None])[..., None] * slope.swapaxes(1, 2)[:, None]
        else:
            target, change = np.einsum("drirj->drij", matrix)[..., columns], amount[..., None] * slope
        for rows, add in moved:
            shared = rows.stop - rows.start < flow.width
            add(
                target[:, :, rows], change.sum(2, keepdims=True) if shared else change, out=target[:, :, rows]
            )


def _ends(flow: ArrayFlow) -> list[tuple[str, np.ufunc]]:
    """Return each state that a flow changes, and whether it adds to it or subtracts from it."""
    return [(end, add) for end, add in ((flow.source, np.subtract), (flow.target, np.add)) if end]


def _consecutive(sizes: Mapping[str, int]) -> tuple[dict[str, slice], int]:
    """Return consecutive slices of these sizes, and their total size."""
    ends = np.cumsum(list(sizes.values())).tolist()
    return {
        name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)
    }, ends[-1]
