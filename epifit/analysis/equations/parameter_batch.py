"""Many parameter sets of one model, with the operations that change a parameter or the population."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epifit.analysis.equations import demography
from epifit.analysis.equations.conserved_totals import Totals, find_totals
from epifit.analysis.equations.right_hand_side import RightHandSide
from epifit.analysis.numerics.dual import select
from epifit.analysis.numerics.matrices import Array, Mask
from epifit.models.equilibria import Branch, Choice


@dataclass(frozen=True, eq=False)
class ParameterBatch(RightHandSide):
    """Many parameter sets of one model. What follows from the parameters alone is calculated once."""

    @property
    def quick(self) -> bool:
        """Whether a regime costs so little that summaries need not thin the draws much."""
        return self.reduction is not None and not self.seasonal

    def at(self, name: str | None, value: Any) -> "ParameterBatch":
        """With another value of one parameter. A seasonal one keeps its shape around the new mean."""
        if name is None:
            return self
        seasonal = dict(self.seasonal)
        if name in seasonal:
            mean = self[name][:, None]
            seasonal[name] = np.where(mean > 0, seasonal[name] / mean, 1.0) * np.reshape(value, (-1, 1))
        values = {**self.values, name: np.asarray(value, dtype=float)}
        return replace(self, values=values, seasonal=seasonal).in_proportions()

    def vaccinating(self, rate: Any) -> "ParameterBatch":
        return self.at(self.model.file.vaccination_rate, rate)

    def averaged(self) -> "ParameterBatch":
        return replace(self, seasonal={}) if self.seasonal else self

    def in_numbers(self) -> "ParameterBatch":
        """Return the system with the model's own equations."""
        return self if self.scaled is None else replace(self, scaled=None)

    def in_proportions(self) -> "ParameterBatch":
        """Return the system in which a population that grows or shrinks freely keeps its starting size.

        An `[equilibria]` table describes numbers of people, so a model that has one is left as it is.
        """
        if self.reduction:
            return self
        scaled = demography.scaled_states(self.in_numbers())
        return replace(self, scaled=scaled if scaled.any() else None)

    @property
    def proportional(self) -> Mask:
        """Which rows are analysed in proportions."""
        return np.zeros(self.size, bool) if self.scaled is None else np.asarray(self.scaled.any(axis=1))

    def work_out(self, branch: Branch, wanted: Collection[str], **known: Any) -> dict[str, Any]:
        """The system's values, with those formulas of a branch that `wanted` needs."""
        return work_out(branch.steps(wanted), {**self.values, **known})

    @cached_property
    def closed(self) -> Mask:
        """Where an outbreak must end, because nothing renews those whom it can infect."""
        return demography.closed(self.in_numbers())

    @cached_property
    def maximum_vaccination(self) -> Array:
        """Return the upper bound of the vaccination parameter in each row, which is infinite for a rate."""
        return upper_bound(self, self.model.file.vaccination_rate)

    def conserved_totals(self, absent: list[int]) -> Totals:
        """Return the totals that each row conserves while the `absent` states are zero."""
        key = frozenset(absent)
        if key not in self._totals:
            self._totals[key] = find_totals(self, absent)
        return self._totals[key]

    @cached_property
    def _totals(self) -> dict[frozenset[int], Totals]:
        return {}


def upper_bound(system: ParameterBatch, name: str | None) -> Array:
    """Return the most that a parameter can be in each draw.

    That is its declared bound, or 1 for a proportion that declares none, as `p` in `(1 - p) * mu * N`.
    """
    variable = system.model.variables[str(name)]
    bound = np.minimum(variable.upper, system[variable.at_most] if variable.at_most else np.inf)
    bound = np.broadcast_to(bound, system.size).copy()
    if np.isinf(bound).any():
        mean = system.averaged().in_numbers()
        at_1, far = (replace(mean, values={**mean.values, str(name): x}).probe([])[0] for x in (1.0, 1e6))
        births = mean.layout.host_gain[:, None] > 0
        bound[(((at_1 == 0) | (births & (at_1 > 0))) & (far < 0)).any(axis=0) & np.isinf(bound)] = 1
    return bound


def work_out(steps: list[tuple[str, Any]], values: dict[str, Any]) -> dict[str, Any]:
    """Add each formula's value to `values`, in turn."""
    for name, formula in steps:
        if isinstance(formula, Choice):
            values[name] = select(formula.condition(values), formula.then(values), formula.otherwise(values))
        else:
            values[name] = formula(values)
    return values
