"""Properties of a model that follow from its flows, whatever the values of its parameters."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from jaxtyping import Float
from scipy.sparse.csgraph import connected_components, shortest_path

from epifit.analysis.array_types import Array, Mask
from epifit.analysis.numerics.common_subexpressions import Program
from epifit.analysis.numerics.dual import Dual, split
from epifit.arrays import Operand
from epifit.models import Structure
from epifit.models.declarations import Flow


@dataclass(frozen=True, eq=False)
class Layout:
    """The positions of each kind of state in the state vector, and how each flow changes each state.

    A cumulative state is listed only in `accumulating` and is treated as constant, unless it is named in
    `counted`. With `diluted`, each state has one more outflow after the model's own flows, which removes the
    population's growth so that the equations describe proportions.
    """

    model: Structure
    counted: tuple[str, ...]
    diluted: bool

    def positions(self, states: Iterable[str]) -> list[int]:
        """Return the positions of those of `states` that do more than accumulate."""
        return [self._index[state] for state in states if self._index[state] not in self.accumulating]

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.model.states)}

    @cached_property
    def program(self) -> Program:
        """Return the function that evaluates the rates of all flows together."""
        return Program([flow.rate for flow in self.model.flows])

    @cached_property
    def accumulating(self) -> list[int]:
        """Return the positions of the cumulative states, which have no outflow and affect no other."""
        model = self.model
        found: set[str] = set()
        candidates = [
            name for name in model.states if name not in self.counted and _may_accumulate(model, name)
        ]
        while True:
            read = set().union(*(f.rate.names for f in model.flows if {f.source, f.target} - {None, *found}))
            new = [name for name in candidates if name not in found and name not in read]
            if not new:
                return [k for k, name in enumerate(model.states) if name in found]
            found.update(new)

    @cached_property
    def hosts(self) -> list[int]:
        return self.positions(self.model.hosts)

    @cached_property
    def susceptible(self) -> list[int]:
        return self.positions(self.model.with_role("susceptible"))

    @cached_property
    def infected(self) -> list[int]:
        return self.positions(self.model.infected)

    @cached_property
    def cases(self) -> list[int]:
        """Return the positions of the infected states that count people."""
        return self.positions(self.model.with_role("infected"))

    @cached_property
    def carriers(self) -> list[int]:
        """Return the positions of the carriers. Carriers that act as vectors are left out.

        Vectors are part of the disease-free state, whereas the invasion of carriers is tested separately.
        """
        as_vectors = self.carriers_are_vectors and not self.model.reduction
        return [] if as_vectors else self.positions(self.model.carriers)

    @cached_property
    def carriers_are_vectors(self) -> bool:
        """Return whether the carriers affect transmission, but infect nobody while nobody is infected."""
        feeding = [k for k, flow in enumerate(self.model.flows) if flow.target in self.model.infected]
        reads = any(self.model.flows[k].rate.names & set(self.model.carriers) for k in feeding)
        return reads and not any(split(self._rates_without_infection[k])[0] for k in feeding)

    @cached_property
    def has_vectors(self) -> bool:
        """Return whether anything other than people becomes infected."""
        model = self.model
        uninfected = model.states.keys() - {*model.hosts, *model.infected}
        caught = any(
            flow.target in model.with_role("pathogen") and (flow.new_infection or flow.source in uninfected)
            for flow in model.flows
        )
        return caught or self.carriers_are_vectors or bool(model.with_role("infected_vector"))

    @cached_property
    def moves(self) -> Float[np.ndarray, "flow state"]:
        """Return 1 where one of the model's own flows enters a state, -1 where it leaves one, and else 0."""
        moves = np.zeros((len(self.model.flows), len(self.model.states)))
        for row, flow in zip(moves, self.model.flows, strict=True):
            for state, sign in ((flow.source, -1), (flow.target, 1)):
                if state:
                    row[self._index[state]] = sign
        return moves

    @cached_property
    def stoichiometry(self) -> Float[np.ndarray, "flow state"]:
        """Return `moves` with any dilution flows added, and with zeros for the cumulative states."""
        moves = self.moves.copy()
        if self.diluted:
            moves = np.r_[moves, -np.eye(moves.shape[1])]
        moves[:, self.accumulating] = 0
        return moves

    @cached_property
    def changed(self) -> list[list[tuple[int, np.ufunc]]]:
        """Return the (state, add or subtract) pairs for each row of `stoichiometry`."""
        return [
            [(int(i), np.add if moves[i] > 0 else np.subtract) for i in np.flatnonzero(moves)]
            for moves in self.stoichiometry
        ]

    def flow_mask(self, flows: Collection[Flow]) -> Mask:
        """Return, for each row of `stoichiometry`, whether it is one of `flows`."""
        names = {flow.name for flow in flows}
        marked = np.zeros(len(self.stoichiometry), dtype=bool)
        marked[: len(self.model.flows)] = [flow.name in names for flow in self.model.flows]
        return marked

    @cached_property
    def new_infections(self) -> Mask:
        """Return whether each row of `stoichiometry` is an infection of people, vectors or animals."""
        return self.flow_mask([flow for flow in self.model.flows if flow.new_infection])

    @cached_property
    def host_gain(self) -> Float[np.ndarray, " flow"]:
        """Return 1 for each of the model's own flows that adds people, -1 if it removes them, and else 0."""
        return np.asarray(self.moves[:, self.hosts].sum(axis=1))

    @cached_property
    def _adjacency(self) -> Array:
        """Return the number of flows from each row's state to each column's state."""
        return np.maximum(-self.moves, 0).T @ np.maximum(self.moves, 0)

    @cached_property
    def groups(self) -> list[list[int]]:
        """Return the positions of each set of states that are connected by flows."""
        count, labels = connected_components(self._adjacency, directed=False)
        groups = [self.positions(np.array(list(self.model.states))[labels == k]) for k in range(count)]
        return [group for group in groups if group]

    @cached_property
    def origins(self) -> Mask:
        """Return a (state, state) mask of the nearest states from which each row's members can have come.

        The origins of people are susceptible states, and those of infected vectors are uninfected vectors. A
        pathogen that is shed has none.
        """
        model, size = self.model, len(self.model.states)
        upstream = shortest_path(self._adjacency.T.copy(), unweighted=True)
        either_way = shortest_path(self._adjacency, directed=False, unweighted=True)
        distance = np.minimum(upstream, size + either_way)
        origins = np.zeros((size, size), dtype=bool)
        uninfected = self.positions(name for name in model.states if name not in model.hosts + model.infected)
        for k, name in enumerate(model.states):
            if name in model.hosts:
                origins[k, self.susceptible] = _is_minimum(distance[k, self.susceptible])
            elif k in self.infected and np.isfinite(upstream[k, uninfected]).any():
                origins[k, uninfected] = _is_minimum(upstream[k, uninfected])
        return origins

    @cached_property
    def strains(self) -> dict[str, list[int]]:
        """Return the sets of infected states that reproduce only themselves; empty unless there are several.

        Each strain is named by the state that its first infection flow enters, and is a list of indices into
        `infected`.
        """
        links = np.zeros((len(self.infected),) * 2)
        for rate, moves in zip(self._rates_without_infection, self.moves[:, self.infected], strict=True):
            for j, slope in split(rate)[1].items():
                links[:, j] += (moves != 0) * (slope != 0)
        labels = connected_components(links, connection="strong")[1]
        names = [list(self.model.states)[i] for i in self.infected]
        strains: dict[int, str] = {}
        for flow, rate in zip(self.model.flows, self._rates_without_infection, strict=True):
            if flow.new_infection:
                own = int(labels[names.index(str(flow.target))])
                if any(slope != 0 and labels[j] == own for j, slope in split(rate)[1].items()):
                    strains.setdefault(own, str(flow.target))
        found = {name: np.flatnonzero(labels == label).tolist() for label, name in strains.items()}
        return found if len(found) > 1 else {}

    @cached_property
    @np.errstate(all="ignore")
    def _rates_without_infection(self) -> list[Operand]:
        """Return each flow's rate at an arbitrary uninfected state, as a dual in the infected states."""
        names = [*self.model.states, *self.model.parameters]
        arbitrary = np.random.default_rng(0).uniform(0.1, 0.4, len(names))
        values: dict[str, Operand] = dict(zip(names, arbitrary, strict=True))
        values |= {names[i]: Dual(np.float64(0), {j: 1.0}) for j, i in enumerate(self.infected)}
        return self.program(values)


@lru_cache(maxsize=64)
def layout_of(model: Structure, counted: tuple[str, ...], diluted: bool) -> Layout:
    """Return the shared layout of a model, so that its properties are calculated only once."""
    return Layout(model, counted, diluted)


def _may_accumulate(model: Structure, state: str) -> bool:
    """Return whether a state has no outflow, and is not needed to make up a closed population's total."""
    entering = [flow for flow in model.flows if flow.target == state]
    role = model.states[state].role
    if any(flow.source == state for flow in model.flows) or any(flow.new_infection for flow in entering):
        return False
    if role in ("recovered", "vaccinated"):
        births = any(flow.target in model.hosts and flow.source not in model.hosts for flow in model.flows)
        return bool(entering) and (births or all(flow.disease_death for flow in entering))
    return bool(entering) and role != "susceptible"


def _is_minimum(distances: Array) -> Mask:
    return np.asarray(distances == distances.min())
