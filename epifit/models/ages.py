"""A model split by age: what each group's formulas read, as arrays over the groups or one number at a time.

As births and deaths change the groups' sizes, contacts shift towards the groups that have grown. Each row is
then rescaled so that the matrix keeps its leading eigenvalue and eigenvector. So R0 does not drift with the
age structure, and uniform mixing stays uniform.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from epifit.arrays import ArrayModule, Operand
from epifit.models.age_groups import AgeGroups
from epifit.models.declarations import Flow
from epifit.models.expressions import Expression
from epifit.models.group_differences import ByBand, Differences
from epifit.models.group_flows import (
    CONTACTS,
    SHARE,
    born,
    everyone,
    group_flows,
    is_birth,
    met,
    with_totals,
)
from epifit.models.rewriting import replaced, total
from epifit.models.scope import Scope
from epifit.models.values import DAYS

Values = Mapping[str, Operand]
# Added to a number of people that is divided by, as it may be 0.
_NOBODY = 1e-100


@dataclass(frozen=True, eq=False)
class Ages:
    """The `model` and its `flows` are from before the split. `values` and `factors` are the user's."""

    model: Scope
    flows: tuple[Flow, ...]
    groups: AgeGroups
    values: ByBand
    factors: ByBand
    differences: Differences

    def name(self, name: str, group: int) -> str:
        """Return the name of a state or a flow in one group. No NetCDF name may hold a slash."""
        return f"{name}[{self.groups.names[group].replace('/', '-')}]"

    def names(self, name: str, groups: Iterable[int] | None = None) -> list[str]:
        """Return the names of a state or a flow in these groups, which by default are all of them."""
        return [self.name(name, group) for group in (range(len(self.groups)) if groups is None else groups)]

    @cached_property
    def group_flows(self) -> tuple[Flow, ...]:
        """The flows with the rates that they have in one group. `group_flows.py` explains what they read."""
        return group_flows(self.model, self.flows)

    @cached_property
    def parameters(self) -> dict[str, tuple[Expression, ...]]:
        """The formula in each group of every parameter that differs between them."""
        formulas = self.differences.formulas
        return {name: formulas[name] for name in self.model.parameters if name in formulas}

    @cached_property
    def births(self) -> dict[str, Expression]:
        """The rate of each flow of births in all groups together, by the name that `born` gives it."""
        flows = (flow for flow in self.flows if is_birth(self.model, flow))
        return {born(flow.name): with_totals(self.model, flow.rate).expression for flow in flows}

    @cached_property
    def entry(self) -> np.ndarray:
        """The proportion of births that enters each group."""
        return np.eye(len(self.groups))[0] if self.groups.edges else np.array(self.groups.shares)

    @cached_property
    def ageing(self) -> np.ndarray:
        """The rate per day at which people leave each group for the next. It is 0 in the last."""
        if not self.groups.edges or not self.births:
            return np.zeros(len(self.groups))
        return np.append(1 / (DAYS["year"] * np.diff(self.groups.edges[:-1])), 0.0)

    @cached_property
    def has_births(self) -> Expression:
        """A formula in the parameters that is 1 if anyone is born, and else 0. Only then do people age."""
        anyone = dict.fromkeys(self.model.states, 1.0)
        rates = (replaced(flow.rate, anyone) for flow in self.flows if is_birth(self.model, flow))
        return np.minimum(1e200 * np.abs(total(rates)), 1.0).expression

    @cached_property
    def _per_share(self) -> np.ndarray:
        """Each group's contacts with each other group, for a unit of that one's share of the people."""
        return np.array(self.groups.contacts) / np.array(self.groups.shares)

    @cached_property
    def _weighted(self) -> np.ndarray:
        """`_per_share` weighted by the leading eigenvector. Each row gives the eigenvalue at the start."""
        contacts = np.array(self.groups.contacts)
        # A trace of uniform mixing keeps the vector positive if some groups never meet.
        values, vectors = np.linalg.eig(contacts + 1e-9 * contacts.max())
        leading, radius = (
            np.abs(vectors[:, np.argmax(values.real)]),
            np.abs(np.linalg.eigvals(contacts)).max(),
        )
        return np.asarray(self._per_share * leading * (radius / (contacts @ leading))[:, None])

    def as_arrays(self, values: Values, xp: ArrayModule = np) -> dict[str, Operand]:
        """Return `values` with all that `group_flows` read.

        Each state of people must have the groups as its last axis, and any other array a last axis of 1.
        """
        found, hosts = dict(values), self.model.hosts

        def constant(array: np.ndarray) -> np.ndarray:
            return array.reshape((1,) * (values[hosts[0]].ndim - 1) + array.shape)

        for name, formulas in self.parameters.items():
            parts = (
                formula(values, xp) * constant(np.array([formula == other for other in formulas], float))
                for formula in dict.fromkeys(formulas)
            )
            found[name] = sum(parts)
        ones = np.ones((len(self.groups), 1))
        found |= {everyone(name): values[name] @ ones for name in hosts}
        sizes, people = sum(values[name] for name in hosts), sum(found[everyone(name)] for name in hosts)
        available = sizes @ self._per_share.T + _NOBODY
        found |= {met(name): values[name] @ self._per_share.T * (people / available) for name in hosts}
        found[CONTACTS] = available / (sizes @ self._weighted.T + _NOBODY)
        found[SHARE] = sizes / (people + _NOBODY)
        for name, formula in self.births.items():
            rate = formula(found, xp)
            if formula.names & self.parameters.keys():
                weights = (
                    found[SHARE] if self._reads_people(formula) else constant(np.array(self.groups.shares))
                )
                rate = (rate * weights) @ ones
            found[name] = rate * constant(self.entry)
        return found

    def as_scalars(
        self, values: Values, groups: Iterable[int], wanted: Collection[str], xp: ArrayModule = np
    ) -> list[dict[str, Operand]]:
        """Return the `wanted` names of `as_arrays` in each of `groups`, from states such as `S[0-4]`."""
        hosts, every = self.model.hosts, range(len(self.groups))
        kinds = {kind(name): (kind, name) for kind in (everyone, met) for name in hosts}

        @cache
        def sizes() -> list[Operand]:
            return [_sum(values[self.name(name, group)] for name in hosts) for group in every]

        @cache
        def people() -> Operand:
            return _sum(sizes())

        @cache
        def available(group: int) -> Operand:
            return _dot(self._per_share[group], sizes()) + _NOBODY

        @cache
        def read(name: str, group: int) -> Operand:
            if name in hosts:
                return values[self.name(name, group)]
            if name in self.parameters:
                return self.parameters[name][group](values, xp)
            if name in self.births:
                return births(self.births[name]) * float(self.entry[group]) if self.entry[group] else 0.0
            if name == CONTACTS:
                return available(group) / (_dot(self._weighted[group], sizes()) + _NOBODY)
            if name == SHARE:
                return sizes()[group] / (people() + _NOBODY)
            if name not in kinds:
                return values[name]
            kind, state = kinds[name]
            parts = [read(state, other) for other in every]
            if kind is everyone:
                return read(name, 0) if group else _sum(parts)
            return _dot(self._per_share[group], parts) * (people() / available(group))

        def births(formula: Expression) -> Operand:
            def rate(group: int) -> Operand:
                return formula({name: read(name, group) for name in formula.names}, xp)

            if not formula.names & self.parameters.keys():
                return rate(0)
            shares = [read(SHARE, k) for k in every] if self._reads_people(formula) else self.groups.shares
            return _sum(share * rate(group) for group, share in enumerate(shares))

        return [{name: read(name, group) for name in wanted} for group in groups]

    def depends_on(self, name: str, group: int) -> set[str]:
        """Return the written-out states and the variables from which `as_scalars` calculates `name`."""
        hosts = self.model.hosts
        if name in hosts:
            return {self.name(name, group)}
        if name in self.parameters:
            return set(self.parameters[name][group].names)
        if name in self.births:
            formula = self.births[name]
            weighted = formula.names & self.parameters.keys() and self._reads_people(formula)
            read = [*formula.names, *([SHARE] if weighted else [])]
            return {
                found for own in read for k in range(len(self.groups)) for found in self.depends_on(own, k)
            }
        if name in (CONTACTS, SHARE, *map(met, hosts)):
            return {own for state in hosts for own in self.names(state)}
        return next((set(self.names(state)) for state in hosts if name == everyone(state)), {name})

    def _reads_people(self, formula: Expression) -> bool:
        return bool(formula.names & set(map(everyone, self.model.hosts)))


def _sum(terms: Iterable[Operand]) -> Operand:
    first, *rest = terms
    return sum(rest, first)


def _dot(weights: np.ndarray, terms: list[Operand]) -> Operand:
    return _sum(float(weight) * term for weight, term in zip(weights, terms, strict=True) if weight)
