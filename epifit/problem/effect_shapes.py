"""The formula of each kind of time-varying effect, apart from its dates and its data.

Dates and data reach a formula as its `design`, an array that leads with (segment, node) like the times at
which it was made, or a tuple of arrays. So one compiled formula serves any series. Values may have leading
axes, such as draws, and the levels then have them too.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.vector_field import Change, Values

# The equally spaced times of the year at which school terms are weighted by harmonics.
YEAR_NODES = 144


@dataclass(frozen=True)
class EffectShape(ABC):
    """Effects with the same `change` act one after another on one input of the vector field."""

    change: Change

    # Whether the level varies within a segment.
    smooth: ClassVar[bool] = False
    # Whether each region has its own design.
    by_region: ClassVar[bool] = False

    @abstractmethod
    def level(self, values: Values, design: Operand, before: Operand, xp: ArrayModule) -> Operand:
        """Return the input as (..., segment, node), once this effect has acted on the level `before` it."""


@dataclass(frozen=True)
class TrendShape(EffectShape):
    """The log multiplier is a spline with `size` coefficients. The design is its basis functions.

    The other fields name the variables of the coefficients, their standard normals and their scale.
    """

    knots: str
    raw: str
    scale: str
    size: int

    smooth: ClassVar[bool] = True

    def level(self, values: Values, design: Operand, before: Operand, xp: ArrayModule) -> Operand:
        return before * xp.exp(_combine(values[self.knots], design))


@dataclass(frozen=True)
class SeasonShape(EffectShape):
    """The log multiplier is a sum of harmonics with the coefficients `terms`. The design is `harmonics`."""

    terms: tuple[str, ...]

    smooth: ClassVar[bool] = True

    def harmonics(self, cycles: np.ndarray) -> np.ndarray:
        """Return the cosines and then the sines, along a new last axis, at times measured in cycles."""
        angles = 2 * np.pi * cycles[..., None] * np.arange(1, len(self.terms) // 2 + 1)
        return np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)

    def over_cycle(self, values: Values, nodes: int, xp: ArrayModule) -> Operand:
        """Return the multiplier before it is scaled, at equal steps through a cycle, as (..., node, 1)."""
        return self._wave(values, self.harmonics(np.linspace(0, 1, nodes, endpoint=False)[:, None]), xp)

    def level(self, values: Values, design: Operand, before: Operand, xp: ArrayModule) -> Operand:
        # The trapezoid rule is exact to rounding for a smooth periodic function.
        mean = self.over_cycle(values, 12 * len(self.terms), xp).mean(axis=(-2, -1), keepdims=True)
        return before * self._wave(values, design, xp) / mean

    def _wave(self, values: Values, design: Operand, xp: ArrayModule) -> Operand:
        coefficients = xp.stack(xp.broadcast_arrays(*(values[name] for name in self.terms)), axis=-1)
        return xp.exp(_combine(coefficients, design))


class SchoolCalendar(NamedTuple):
    """The design of school terms.

    `on_holiday` is 1 or 0, as (segment, node). The sum of `weights` times a smooth yearly function at the
    `YEAR_NODES` is that function's integral over the holidays, with time in years.
    """

    on_holiday: Operand
    weights: Operand


@dataclass(frozen=True)
class SchoolTermsShape(EffectShape):
    """The level in the holidays is the variable `factor` times that in term. The design is a calendar.

    The two levels are scaled so as to keep the yearly mean of the `harmonics` that act on the same input.
    """

    factor: str
    harmonics: tuple[SeasonShape, ...]

    def level(self, values: Values, design: SchoolCalendar, before: Operand, xp: ArrayModule) -> Operand:
        waves = (shape.over_cycle(values, YEAR_NODES, xp) for shape in self.harmonics)
        wave = math.prod(waves, start=xp.ones((YEAR_NODES, 1)))[..., 0]
        in_holidays = over_time((wave @ design.weights) / wave.mean(axis=-1), xp)
        change = over_time(values[self.factor], xp) - 1
        return before * (1 + change * design.on_holiday) / (1 + change * in_holidays)


@dataclass(frozen=True)
class StepShape(EffectShape):
    """Where the design is true, `variable` sets or multiplies the level."""

    variable: str

    def level(self, values: Values, design: Operand, before: Operand, xp: ArrayModule) -> Operand:
        value = over_time(values[self.variable], xp)
        after = design.reshape((1,) * (max(value.ndim, xp.ndim(before)) - 2) + design.shape)
        return xp.where(after, value if self.change.kind == "set" else before * value, before)


@dataclass(frozen=True)
class CovariateShape(EffectShape):
    """The log multiplier is the variable `coefficient` times the design, which is the standardised series."""

    coefficient: str

    by_region: ClassVar[bool] = True

    def level(self, values: Values, design: Operand, before: Operand, xp: ArrayModule) -> Operand:
        return before * xp.exp(over_time(values[self.coefficient], xp) * design)


@dataclass(frozen=True)
class SeriesShape(EffectShape):
    """The design is a known series, which is the value of a parameter or adds to the doses a day."""

    by_region: ClassVar[bool] = True

    def level(self, values: Values, design: Operand, before: Operand, xp: ArrayModule) -> Operand:
        return design if self.change.kind == "set" else before + design


def level_without_effects(change: Change, values: Values, xp: ArrayModule) -> Operand:
    """Return the level of an input on which no effect has acted yet."""
    return over_time(values[change.targets[0]], xp) if change.kind == "set" else float(change.kind == "scale")


def over_time(value: Operand, xp: ArrayModule) -> Operand:
    """Return the value with two more axes, so that it broadcasts against (segment, node)."""
    return xp.asarray(value)[..., None, None]


def _combine(coefficients: Operand, basis: Operand) -> Operand:
    """Return (..., segment, node), from coefficients of (..., term) and a basis of (segment, node, term)."""
    flat = coefficients @ basis.reshape(-1, basis.shape[-1]).T
    return flat.reshape(*flat.shape[:-1], *basis.shape[:-1])
