"""How the written-out states and flows of a model with age groups or regions map onto arrays.

An array has a row for each draw and region, and a column for each age group. A state that the groups share,
such as a reservoir, has one column.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from epifit.analysis.array_types import Array, Mask, Rows
from epifit.analysis.equations.flow_graph import Layout, layout_of
from epifit.analysis.numerics.common_subexpressions import Program
from epifit.models import Structure
from epifit.models.coupled import CoupledStructure
from epifit.models.declarations import Flow
from epifit.models.expressions import Expression
from epifit.models.group_flows import is_birth, is_shared
from epifit.models.rewriting import per_head


@dataclass(frozen=True)
class ArrayFlow:
    """One of the model's own flows, in every group.

    `rate` is for each member of the source if `per_head`, and is otherwise the whole flow. `columns` are the
    flow's positions among those of a region, and `groups` the columns of the array that they hold. An
    `infection` infects people.
    """

    source: str | None
    target: str | None
    rate: Expression
    per_head: bool
    infection: bool
    width: int
    groups: slice
    columns: slice


@dataclass(frozen=True)
class Population:
    """States between which people, vectors or other things move.

    It is `regulated` if its births, or its deaths per head, depend on its own size.
    """

    states: tuple[str, ...]
    regulated: bool


class Strata:
    """The age groups and regions of a model. `region` is one region's model, and `base` has no strata."""

    def __init__(self, model: Structure) -> None:
        self.region = model.region if isinstance(model, CoupledStructure) else model
        self.weights = model.weights if isinstance(model, CoupledStructure) else np.zeros((1, 1))
        self.base, self.ages = model.unstratified, self.region.ages
        self.regions, self.groups = len(self.weights), len(self.ages.groups) if self.ages else 1
        self.coupled = isinstance(model, CoupledStructure)
        self.base_layout = layout_of(self.base, (), False)
        widths = [self.groups if name in self.base.hosts else 1 for name in self.base.states]
        ends = np.cumsum(widths).tolist()
        self.slices = {
            name: slice(end - width, end)
            for name, width, end in zip(self.base.states, widths, ends, strict=True)
        }
        # For each written-out state: its position in `base`, its group (-1 if shared), and its region.
        self.kind: Rows = np.tile(np.repeat(np.arange(len(widths)), widths), self.regions)
        own = [np.arange(self.groups) if name in self.base.hosts else [-1] for name in self.base.states]
        self.group: Rows = np.tile(np.concatenate(own), self.regions)
        self.place: Rows = np.repeat(np.arange(self.regions), ends[-1])

    def names(self, positions: list[int]) -> list[str]:
        """Return the names in `base` of some written-out states, without repeats."""
        kinds = set(self.kind[positions].tolist())
        return [name for k, name in enumerate(self.base.states) if k in kinds]

    @cached_property
    def flows(self) -> tuple[ArrayFlow, ...]:
        """Return the model's own flows. Among a region's written-out flows, ageing follows them."""
        found, first = [], 0
        for flow in self.ages.group_flows if self.ages else self.base.flows:
            shared = is_shared(self.base, flow)
            width = count = 1 if shared else self.groups
            if self.ages and is_birth(self.base, flow):
                count = int(np.count_nonzero(self.ages.entry))
            each = flow.source is not None and (shared or flow.source in self.base.hosts)
            rate = per_head(flow.rate, str(flow.source)) if each else flow.rate
            infection = flow.new_infection and flow.target in self.base.hosts
            columns = slice(first, first + count)
            found.append(
                ArrayFlow(flow.source, flow.target, rate, each, infection, width, slice(count), columns)
            )
            first += count
        return tuple(found)

    @cached_property
    def program(self) -> Program:
        """Return the function that evaluates the `rate` of all `flows` together."""
        return Program([flow.rate for flow in self.flows])

    @cached_property
    def quotients(self) -> dict[str, list[int]]:
        """Return the positions, by source, of the `flows` whose rate per head is wrong without a source."""
        found: dict[str, list[int]] = {}
        for k, flow in enumerate(self.base.flows):
            if flow.source and "1e-100" in per_head(flow.rate, flow.source).text:
                found.setdefault(flow.source, []).append(k)
        return found

    @cached_property
    def course_saturates(self) -> bool:
        """Return whether the rate per head at which infected people recover depends on how many there are."""
        infected, hosts = set(self.base.infected), self.base.hosts
        leaving = (flow for flow in self.base.flows if flow.source in infected and flow.target in hosts)
        return any(per_head(flow.rate, str(flow.source)).names & infected for flow in leaving)

    @cached_property
    def demographic(self) -> frozenset[str]:
        """Return the names that are read by the flows which add or remove people."""
        flows = zip(self.region.flows, stratified_layout(self.region, False).host_gain, strict=True)
        return frozenset().union(*(flow.rate.names for flow, gain in flows if gain))

    @cached_property
    def classes(self) -> Array:
        """Return a row of 1s and 0s for each set of age groups in which infection takes the same course."""
        assert self.ages
        infected = set(self.base.infected)
        course = (f for f in self.base.flows if not f.new_infection and {f.source, f.target} & infected)
        differing = sorted(
            {name for flow in course for name in flow.rate.names} & self.ages.parameters.keys()
        )
        keys = [[self.ages.parameters[name][k] for name in differing] for k in range(self.groups)]
        return np.unique([[key == other for other in keys] for key in keys], axis=0).astype(float)

    @cached_property
    def populations(self) -> tuple[Population, ...]:
        """Return the people, and then each connected set of other states. Cumulative states are left out."""
        layout, names = self.base_layout, list(self.base.states)
        others = ([i for i in group if i not in layout.hosts] for group in layout.groups)
        found = [tuple(names[i] for i in group) for group in (layout.hosts, *others) if group]

        def regulates(flow: Flow, states: tuple[str, ...]) -> bool:
            if (flow.source in states) == (flow.target in states):
                return False
            rate = per_head(flow.rate, str(flow.source)) if flow.source in states else flow.rate
            return bool(rate.names & set(states))

        return tuple(Population(own, any(regulates(flow, own) for flow in self.base.flows)) for own in found)


class StratifiedLayout(Layout):
    """The layout of a written-out model, with each state's part in it taken from the model without strata."""

    @cached_property
    def strata(self) -> Strata:
        return _strata_of(self.model)

    @cached_property
    def accumulating(self) -> list[int]:
        return np.flatnonzero(np.isin(self.strata.kind, self.strata.base_layout.accumulating)).tolist()

    @cached_property
    def carriers_are_vectors(self) -> bool:
        return self.strata.base_layout.carriers_are_vectors

    @cached_property
    def has_vectors(self) -> bool:
        return self.strata.base_layout.has_vectors

    @cached_property
    def origins(self) -> Mask:
        strata = self.strata
        together = (strata.place[:, None] == strata.place) & (strata.group[:, None] == strata.group)
        return np.asarray(strata.base_layout.origins[np.ix_(strata.kind, strata.kind)] & together)

    @cached_property
    def strains(self) -> dict[str, list[int]]:
        base, kinds = self.strata.base_layout, self.strata.kind[self.infected]
        return {
            name: np.flatnonzero(np.isin(kinds, np.array(base.infected)[own])).tolist()
            for name, own in base.strains.items()
        }


@lru_cache(maxsize=16)
def _strata_of(model: Structure) -> Strata:
    return Strata(model)


@lru_cache(maxsize=16)
def stratified_layout(model: Structure, diluted: bool) -> StratifiedLayout:
    """Return the shared layout of a model with strata, so that its properties are calculated only once."""
    return StratifiedLayout(model, (), diluted)
