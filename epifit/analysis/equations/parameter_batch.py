"""Many parameter sets of one model, with the operations that change a parameter or the population."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epifit.analysis.array_types import Mask, PerDraw
from epifit.analysis.equations import demography
from epifit.analysis.equations.conserved_totals import ConservedTotals, find_totals
from epifit.analysis.equations.noise_process import LEVELS, NoiseProcess
from epifit.analysis.equations.right_hand_side import RightHandSide
from epifit.analysis.numerics.dual import select
from epifit.arrays import Operand
from epifit.models.equilibria import Branch, Choice
from epifit.models.expressions import Expression

# Entries of the Jacobians in one batch: enough to hide Python's overhead, few enough to bound
# the memory. The general search has a Jacobian for each start, and a seasonal model one for each step.
_BATCH_ENTRIES = 260_000
_SLOW_BATCH_ENTRIES = 20_000


@dataclass(frozen=True, eq=False)
class ParameterBatch(RightHandSide):
    """Many parameter sets of one model. What follows from the parameters alone is calculated once."""

    @property
    def varies(self) -> bool:
        """Return whether seasons or noise vary the rates."""
        return bool(self.seasonal or self.noise)

    @property
    def is_cheap(self) -> bool:
        """Return whether regimes are cheap enough to find that summaries can use thousands of draws."""
        return self.reduction is not None and not self.varies

    @property
    def batch_size(self) -> int:
        """Return the number of draws to calculate together."""
        return 1 + (_BATCH_ENTRIES if self.is_cheap else _SLOW_BATCH_ENTRIES) // len(self.model.states) ** 2

    def affordable(self, count: int, least: int = 1) -> int:
        """Return how many draws or points a summary can use, if it uses `count` in a model without strata."""
        return count

    def at(self, name: str | None, value: PerDraw | float) -> "ParameterBatch":
        """Return the batch with a new value of one parameter, or the same batch if `name` is None.

        A seasonal or noisy parameter keeps its relative variation around the new value.
        """
        return self if name is None else self.with_value(name, value).in_proportions()

    def with_value(self, name: str, value: PerDraw | float) -> "ParameterBatch":
        """Return what `at` does, for a change that cannot affect whether the population grows freely."""
        seasonal = dict(self.seasonal)
        if name in seasonal:
            mean = self[name][:, None]
            seasonal[name] = np.where(mean > 0, seasonal[name] / mean, 1.0) * np.reshape(value, (-1, 1))
        values = {**self.values, name: np.asarray(value, dtype=float)}
        return replace(self, values=values, seasonal=seasonal)

    def raised(self, name: str, extra: PerDraw) -> "ParameterBatch":
        """Return the batch with `extra` added to one parameter."""
        return self.at(name, self[name] + extra)

    def vaccinating(self, rate: PerDraw | float) -> "ParameterBatch":
        """Return the batch with this value of the vaccination parameter."""
        return self.at(self.model.file.vaccination_rate, rate)

    def averaged(self) -> "ParameterBatch":
        """Return the batch with each seasonal or noisy parameter fixed at its mean."""
        return replace(self.averaged_over_noise(), seasonal={}) if self.varies else self

    def averaged_over_noise(self) -> "ParameterBatch":
        """Return the batch with each noisy parameter at its mean, but with its seasons."""
        values, seasonal = dict(self.values), dict(self.seasonal)
        for name, mean in (item for process in self.noise for item in process.means.items()):
            values[name] = values[name] * mean
            if name in seasonal:
                seasonal[name] = seasonal[name] * mean[..., None]
        return replace(self, values=values, seasonal=seasonal, noise=()) if self.noise else self

    def at_levels(self, process: NoiseProcess) -> "ParameterBatch":
        """Return a row for each draw and level of one of its processes, with all else at its mean."""
        others = replace(self, noise=tuple(other for other in self.noise if other is not process))
        levels = others.averaged().take(np.repeat(np.arange(self.size), len(LEVELS)))
        variables = self.model.variables
        moved = {
            name: np.clip(levels[name] * factor.ravel(), variables[name].lower, variables[name].upper)
            for name, factor in process.factors.items()
        }
        return replace(levels, values={**levels.values, **moved})

    def in_numbers(self) -> "ParameterBatch":
        """Return the batch with the model's own equations, which describe numbers of people."""
        return self if self.scaled is None else replace(self, scaled=None)

    def in_proportions(self) -> "ParameterBatch":
        """Return the batch in which a freely growing or shrinking population is rescaled to its initial size.

        An `[equilibria]` table describes numbers of people, so a model that has one is left unchanged.
        """
        if self.reduction:
            return self
        scaled = demography.scaled_states(self.in_numbers())
        return replace(self, scaled=scaled if scaled.any() else None)

    @property
    def proportional(self) -> Mask:
        """Return which draws are analysed in proportions."""
        return np.zeros(self.size, bool) if self.scaled is None else np.asarray(self.scaled.any(axis=1))

    def evaluate_branch(
        self, branch: Branch, wanted: Collection[str], **known: Operand
    ) -> dict[str, Operand]:
        """Return the batch's values and `known`, with the formulas of `branch` that `wanted` needs."""
        return evaluate_steps(branch.steps(wanted), {**self.values, **known})

    @cached_property
    def closed(self) -> Mask:
        """Return which draws have a closed population, in which nothing replaces the susceptible."""
        return demography.closed(self.in_numbers())

    @cached_property
    def maximum_vaccination(self) -> PerDraw:
        """Return the upper bound of the vaccination parameter in each row, which is infinite for a rate."""
        return upper_bound(self, self.model.file.vaccination_rate)

    def conserved_totals(self, absent: list[int]) -> ConservedTotals:
        """Return the totals that each row conserves while the `absent` states are zero."""
        key = frozenset(absent)
        if key not in self._totals:
            self._totals[key] = self.find_totals(absent)
        return self._totals[key]

    def find_totals(self, absent: list[int]) -> ConservedTotals:
        return find_totals(self, absent)

    @cached_property
    def _totals(self) -> dict[frozenset[int], ConservedTotals]:
        return {}


def upper_bound(system: ParameterBatch, name: str | None) -> PerDraw:
    """Return the maximum value of a parameter in each draw.

    That is its declared bound. Without one, it is 1 if the parameter acts as a proportion, as `p` does in `(1
    - p) * mu * N`: some flow is negative at a large value of the parameter, and at the value 1 that flow is
    zero or is a positive birth rate. Otherwise the bound is infinite.
    """
    variable = system.model.variables[str(name)]
    bound = np.minimum(variable.upper, system[variable.at_most] if variable.at_most else np.inf)
    bound = np.broadcast_to(bound, system.size).copy()
    if np.isinf(bound).any():
        mean = system.averaged().in_numbers()
        at_1, far = (
            replace(mean, values={**mean.values, str(name): x}).sample_flows([])[0] for x in (1.0, 1e6)
        )
        births = mean.layout.host_gain[:, None] > 0
        bound[(((at_1 == 0) | (births & (at_1 > 0))) & (far < 0)).any(axis=0) & np.isinf(bound)] = 1
    return bound


def evaluate_steps(
    steps: list[tuple[str, Expression | Choice]], values: dict[str, Operand]
) -> dict[str, Operand]:
    """Return `values`, after adding the value of each named formula to it in turn."""
    for name, formula in steps:
        if isinstance(formula, Choice):
            values[name] = select(formula.condition(values), formula.then(values), formula.otherwise(values))
        else:
            values[name] = formula(values)
    return values
