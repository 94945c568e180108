"""Many parameter sets of a model with age groups or coupled regions, whose equations are in array form."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epifit.analysis.array_types import Array, Mask, Matrices, PerDraw, Rows, States
from epifit.analysis.equations.array_equations import ArrayEquations, Parts
from epifit.analysis.equations.conserved_totals import ConservedTotals, totals_by_pattern
from epifit.analysis.equations.noise_process import NoiseProcess
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.right_hand_side import Linearisation
from epifit.analysis.equations.strata import Strata, StratifiedLayout, stratified_layout
from epifit.analysis.numerics.dual import linear_map, primal
from epifit.arrays import Operand
from epifit.models import Structure
from epifit.models.coupled import CoupledStructure

# The names in `values` of the factors by which seasons and noise multiply R, at each draw's own vaccination
# and at a rate that has been set. A space keeps them apart from a model's own names.
VARIATION, VARIATION_IF_SET = "variation factor", "variation factor at a set rate"
# Entries of the Jacobians that are held at once.
_ENTRIES = 2_500_000
# A system of up to this many states can use as many draws in its summaries as one without strata.
_ORDINARY_STATES = 64


def regional(name: str) -> str:
    """Return the name in `values` of the factors, shaped (draw, region), on a parameter's common value."""
    return f"{name} by region"


@dataclass(frozen=True, eq=False)
class StratifiedBatch(ParameterBatch):
    """A batch of a written-out model, whose flows and derivatives are calculated on arrays.

    With regions, a parameter's value is its mean over them, and each region has a `regional` factor on it.
    Seasons and noise act on those factors, so their arrays have an axis of regions after that of the draws.
    """

    @cached_property
    def layout(self) -> StratifiedLayout:
        return stratified_layout(self.model, self.scaled is not None)

    @property
    def strata(self) -> Strata:
        return self.layout.strata

    @property
    def batch_size(self) -> int:
        return 1 + _ENTRIES // len(self.model.states) ** 2

    def affordable(self, count: int, least: int = 1) -> int:
        share = min(1.0, (_ORDINARY_STATES / len(self.model.states)) ** 2)
        return max(round(count * share), least)

    def in_regions(self, name: str) -> Operand:
        """Return a value as one number, or as a column with a row for each draw and region."""
        value, regions = self.values[name], self.strata.regions
        if regional(name) in self.values:
            factors = self.values[regional(name)]
            return linear_map(lambda x: (np.reshape(x, (-1, 1)) * factors).reshape(-1, 1), value)
        return linear_map(lambda x: np.repeat(x, regions)[:, None] if np.ndim(x) else x, value)

    def with_regions(self, values: Mapping[str, Operand]) -> "StratifiedBatch":
        """Return the batch with new values of some parameters, given as `in_regions` returns them."""
        changed = dict(self.values)
        for name, value in values.items():
            each = np.broadcast_to(value, (self.arrays.rows, 1)).reshape(self.size, -1)
            changed[name], changed[regional(name)] = common_and_factors(each, np.ones_like(each))
        return replace(self, values=changed)

    @cached_property
    def arrays(self) -> ArrayEquations:
        """Return the equations in array form."""
        names = (*self.model.parameters, *({"population"} & self.values.keys()))
        parameters = {name: self.in_regions(name) for name in names}
        ages, ageing = self.strata.ages, None
        if ages and ages.ageing.any():
            ageing = np.reshape(primal(ages.has_births(parameters)), (-1, 1)) * ages.ageing
        return ArrayEquations(self.strata, parameters, self.size, ageing)

    def at(self, name: str | None, value: PerDraw | float) -> "ParameterBatch":
        """Return the batch with a new value of one parameter.

        Vaccination and carrier control get that value in every region. In any other parameter, the regions
        keep their ratios to each other.
        """
        if name is None:
            return self
        file, values, seasonal = self.model.file, dict(self.values), dict(self.seasonal)
        if name in (file.vaccination_rate, file.carrier_control) and (key := regional(name)) in values:
            if key in seasonal:
                seasonal[key] = np.where(
                    values[key][..., None] > 0, seasonal[key] / values[key][..., None], 1
                )
            values[key] = np.ones_like(values[key])
        if name == file.vaccination_rate and VARIATION in values:
            values[VARIATION] = values[VARIATION_IF_SET]
        changed = replace(self, values=values, seasonal=seasonal).with_value(name, value)
        return changed.in_proportions() if name in self.strata.demographic else changed

    def raised(self, name: str, extra: PerDraw) -> "ParameterBatch":
        if (key := regional(name)) not in self.values:
            return super().raised(name, extra)
        each = self.in_regions(name).reshape(self.size, -1) + extra[:, None]
        common = self[name] + extra
        values = {**self.values, name: common, key: np.where(each > 0, each / common[:, None], 0.0)}
        seasonal = dict(self.seasonal)
        if key in seasonal:
            seasonal[key] = seasonal[key] * np.nan_to_num(values[key] / self.values[key])[..., None]
        return replace(self, values=values, seasonal=seasonal)

    def each_region_alone(self) -> ParameterBatch:
        """Return the batch of one region's model, with a row for each draw and region."""
        region, rows = self.strata.region, self.arrays.rows
        values = {name: np.squeeze(self.in_regions(name)) for name in (*region.parameters, "population")}
        values |= dict(zip(region.initials, self.arrays.by_region(self.start).T, strict=True))
        names = {regional(name): name for name in region.parameters}
        seasonal = {
            names[key]: (self[names[key]][:, None, None] * x).reshape(rows, -1)
            for key, x in self.seasonal.items()
        }
        noise = tuple(
            NoiseProcess(one.memory.ravel(), {names[k]: x.reshape(rows, -1) for k, x in one.factors.items()})
            for one in self.noise
        )
        return replace(batch_of(region, values, rows, seasonal, self.cycle), noise=noise).in_proportions()

    def chunks(self, rows_each: int = 1) -> Iterator[Rows]:
        """Yield the draws in parts whose Jacobians fit in memory, if each draw needs `rows_each` of them."""
        step = max(self.batch_size // rows_each, 1)
        return (np.arange(first, min(first + step, self.size)) for first in range(0, self.size, step))

    def find_totals(self, absent: list[int]) -> ConservedTotals:
        return totals_by_pattern(self, absent)

    @cached_property
    def disease_free_states(self) -> dict[bool, States]:
        """Return the disease-free states that have been found so far, by whether carriers are in them."""
        return {}

    @property
    def region_layout(self) -> StratifiedLayout:
        return stratified_layout(self.strata.region, False)

    def dilution(self, own: Operand, table: Operand) -> Operand:
        """Return the rate per head that removes each region's growth, for the states of that region."""
        assert self.scaled is not None
        layout = self.region_layout
        people = np.isin(np.arange(len(layout.model.states)), layout.hosts).astype(float)
        growth = (table @ layout.host_gain[:, None]) / (own @ people[:, None])
        return growth * self.arrays.by_region(self.scaled)

    def flows(self, states: States | list[Operand]) -> list[Operand]:
        arrays = self.arrays
        if not isinstance(states, np.ndarray):
            shape = np.broadcast_shapes((self.size,), *(np.shape(primal(column)) for column in states))
            states = linear_map(lambda *x: np.stack([np.broadcast_to(c, shape) for c in x], -1), *states)
        parts = arrays.parts(states)
        tables = [arrays.table(parts, arrays.rates(parts))]
        if self.scaled is not None:
            own = arrays.by_region(states)
            tables.append(self.dilution(own, tables[0]) * own)

        def by_flow(*tables: Array) -> Array:
            regions = self.strata.regions
            by_draw = [x.reshape(*x.shape[:-2], self.size, regions * x.shape[-1]) for x in tables]
            return np.moveaxis(np.concatenate(by_draw, axis=-1), -1, 0)

        found = linear_map(by_flow, *tables)
        if isinstance(found, np.ndarray):
            return list(found)
        return [linear_map(lambda x, k=k: x[k], found) for k in range(len(self.layout.stoichiometry))]

    def balance_of(self, states: States, table: Array) -> tuple[States, States]:
        """Return each state's derivative and the gross flow through it, from the `table` of flows."""
        moves = self.region_layout.stoichiometry
        change, throughput = table @ moves, np.abs(table) @ np.abs(moves)
        if self.scaled is not None:
            own = self.arrays.by_region(states)
            removed = self.dilution(own, table) * own * moves.any(axis=0)
            change, throughput = change - removed, throughput + np.abs(removed)
        return change.reshape(states.shape), throughput.reshape(states.shape)

    def change(self, states: States) -> States:
        parts = self.arrays.parts(states)
        return self.balance_of(states, self.arrays.table(parts, self.arrays.rates(parts)))[0]

    def exit_rates(self, states: States) -> States:
        """Return the rate per head at which each state is left, other than by ageing."""
        parts = self.arrays.parts(states)
        rates = self.arrays.rates(parts)
        found = self.arrays.join(self.arrays.exit_rates(rates))
        if self.scaled is None:
            return found
        dilution = self.dilution(self.arrays.by_region(states), self.arrays.table(parts, rates))
        return found + np.abs(dilution).reshape(states.shape)

    def _by_flow(self, weights: Sequence[Operand] | None) -> list[Operand] | None:
        """Return the weights of the written-out flows as an array for each of the model's own flows."""
        if weights is None:
            return None
        count = len(self.strata.region.flows)
        found: list[Operand] = []
        for flow in self.strata.flows:
            own = [w for r in range(self.strata.regions) for w in weights[r * count :][flow.columns]]
            if all(isinstance(weight, float) and weight == 1 for weight in own):
                found.append(1.0)
            else:
                found.append(self.stack(own).reshape(self.arrays.rows, len(own) // self.strata.regions))
        return found

    def linearise(self, states: States, weights: Sequence[Operand] | None = None) -> Linearisation:
        arrays, layout = self.arrays, self.layout
        parts, every = arrays.parts(states), np.ones(len(self.strata.flows) + 1, dtype=bool)
        (jacobian,), rates = arrays.derivatives(parts, self.strata.slices, self._by_flow(weights), every)
        table = arrays.table(parts, rates)
        change, throughput = self.balance_of(states, table)
        if self.scaled is not None:
            self._dilute(jacobian, states, table)
        jacobian[:, layout.accumulating] = 0
        turnover = np.maximum(arrays.join(arrays.exit_rates(rates)), np.abs(np.einsum("dii->di", jacobian)))
        throughput += (np.abs(jacobian) @ np.abs(states)[..., None])[..., 0]
        return Linearisation(change, jacobian, throughput, turnover)

    def _dilute(self, jacobian: Matrices, states: States, table: Array) -> None:
        """Subtract the derivatives of the dilution by each region's growth from `jacobian`, in place."""
        assert self.scaled is not None
        place, rate = self.strata.place, self.dilution(self.arrays.by_region(states), table)
        rate = rate.reshape(states.shape)
        people = (place == np.arange(self.strata.regions)[:, None]) * 1.0
        people *= np.isin(np.arange(len(place)), self.layout.hosts)
        slopes = (people @ jacobian - people * rate[:, None]) / (states @ people.T)[..., None]
        jacobian -= (states * self.scaled)[..., None] * slopes[:, place]
        np.einsum("dii->di", jacobian)[:] -= rate

    def next_generation(
        self, states: States, weights: Sequence[Operand] | None, new: Mask, directions: Parts | None = None
    ) -> tuple[Matrices, Matrices]:
        """Return F and V over the infected states. `new` selects the written-out flows of F.

        With `directions`, as in `ArrayEquations.derivatives`, they are multiplied by those on the right.
        """
        arrays, infected = self.arrays, self.layout.infected
        parts, first = (
            arrays.parts(states),
            np.array([*(new[f.columns][0] for f in self.strata.flows), False]),
        )
        names = self.strata.names(infected)
        matrices, rates = arrays.derivatives(parts, names, self._by_flow(weights), first, directions)
        infections, transitions = matrices
        if self.scaled is not None:
            dilution = self.dilution(arrays.by_region(states), arrays.table(parts, rates))
            removed = dilution.reshape(states.shape)[:, infected, None]
            transitions -= removed * (arrays.as_matrix(directions) if directions else np.eye(len(infected)))
        infections[np.isnan(states).any(axis=1)] = np.nan
        return infections, np.negative(transitions, out=transitions)


def common_and_factors(values: Array, people: Array) -> tuple[PerDraw, Array]:
    """Return the mean size over the people of `values`, which are (draw, region), and their ratios to it."""
    common = (np.abs(values) * people).sum(axis=1) / people.sum(axis=1)
    usable = ((common > 0) & np.isfinite(common))[:, None]
    return common, np.divide(values, common[:, None], out=np.ones(values.shape), where=usable)


def batch_of(
    model: Structure,
    values: Mapping[str, Operand],
    size: int,
    seasonal: Mapping[str, Array] | None = None,
    cycle: float = 0.0,
) -> ParameterBatch:
    """Return the kind of batch that suits a model."""
    kind = StratifiedBatch if model.ages or isinstance(model, CoupledStructure) else ParameterBatch
    return kind(model, values, size, model.reduction, seasonal or {}, cycle)
