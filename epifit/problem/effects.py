"""The ways in which a parameter varies in time, with their dates and their data.

Times `t` are days on the fit's clock, as (segment, node). No segment spans a jump in an effect's level.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.vector_field import Change, Values
from epifit.models.values import DAYS
from epifit.problem.effect_shapes import (
    YEAR_NODES,
    CovariateShape,
    EffectShape,
    SchoolCalendar,
    SchoolTermsShape,
    SeasonShape,
    SeriesShape,
    StepShape,
    TrendShape,
)
from epifit.problem.holidays import Holiday
from epifit.problem.timeline import Panel

Times = Float[np.ndarray, "segment node"]

# The prior standard deviation of a trend's mean. With some freedom here, the trend alone can follow the
# counts whatever the other parameters are, which the reparametrisation of the trend relies on.
TREND_MEAN_SD = 0.1


@dataclass(frozen=True, eq=False)
class Effect(ABC):
    """One table of a study that makes the variables `targets` vary in time."""

    name: str
    targets: tuple[str, ...]

    @property
    @abstractmethod
    def shape(self) -> EffectShape:
        """The formula of the effect."""

    @abstractmethod
    def design(self, t: Times) -> Operand:
        """Return what the formula reads at these times. It leads with a region axis if it is `by_region`."""

    @property
    def breaks(self) -> np.ndarray:
        """The times at which the level jumps, other than those that recur for ever."""
        return np.zeros(0)

    def breaks_between(self, first: float, last: float) -> np.ndarray:
        """Return times that include every jump of the level from `first` to `last`."""
        return self.breaks

    @property
    def longest_segment(self) -> float:
        """The most days over which a cubic follows the level closely."""
        return math.inf

    def level(self, values: Values, t: Times, before: Operand) -> np.ndarray:
        """Return the level in a fit of one region, as (..., segment, node). See `EffectShape.level`."""
        design = self.design(t)
        return self.shape.level(values, design[0] if self.shape.by_region else design, before, np)

    def region(self, index: int) -> "Effect":
        """Return the effect in one region of a joint fit."""
        return self


def trend_knots(shocks: Operand, scale: Operand, modes: Operand, xp: ArrayModule = np) -> Operand:
    """Return a trend's coefficients from as many standard normals, of which the first gives their mean."""
    return TREND_MEAN_SD * shocks[..., :1] + xp.expand_dims(scale, -1) * xp.dot(shocks[..., 1:], modes)


@dataclass(frozen=True, eq=False)
class Trend(Effect):
    """A cubic B-spline in the log multiplier, whose `size` coefficients are a random walk about 0.

    The knots are `spacing` days apart. That is `automatic` if it follows from the number of reports.
    """

    start: float
    spacing: float
    size: int
    automatic: bool = False

    @property
    def knots_name(self) -> str:
        """The variable that holds the coefficients."""
        return f"{self.name}_knots"

    @property
    def raw_name(self) -> str:
        """The variable that holds the standard normals from which the coefficients follow."""
        return f"{self.name}_raw"

    @property
    def scale_name(self) -> str:
        """The variable that is the standard deviation of the walk over a month."""
        return f"{self.name}_scale"

    @property
    def shape(self) -> TrendShape:
        return TrendShape(
            Change("scale", self.targets), self.knots_name, self.raw_name, self.scale_name, self.size
        )

    @property
    def longest_segment(self) -> float:
        return self.spacing / 2

    @property
    def step_sd(self) -> float:
        """The standard deviation from one knot to the next, at scale 1."""
        return float(np.sqrt(self.spacing / DAYS["month"]))

    @cached_property
    def modes(self) -> Float[np.ndarray, "knot-1 knot"]:
        """The matrix that takes standard normals to the centred walk at scale 1, with the slowest wave first.

        Its rows are the eigenvectors of the walk's covariance, so the data inform some and not the others.
        """
        waves = np.arange(1, self.size)[:, None] * np.pi / self.size
        cosines = np.sqrt(2 / self.size) * np.cos(waves * (np.arange(self.size) + 0.5))
        return self.step_sd * cosines / (2 * np.sin(waves / 2))

    def design(self, t: Times) -> Float[np.ndarray, "segment node knot"]:
        position = np.clip((t.ravel() - self.start) / self.spacing, 0, self.size - 3)
        basis = BSpline.design_matrix(position, np.arange(-3.0, self.size + 1), 3).toarray()
        return basis.reshape(*t.shape, self.size)

    def level(self, values: Values, t: Times, before: Operand) -> np.ndarray:
        # A forecast has more knots than the fit.
        extended = replace(self, size=values[self.knots_name].shape[-1])
        return self.shape.level(values, extended.design(t), before, np)

    def extend(self, values: Values, until: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return the coefficients under their name, with the walk continued at random to the time `until`."""
        knots = values[self.knots_name]
        extra = max(int(np.ceil((until - self.start) / self.spacing - 1e-9)) + 3 - knots.shape[-1], 0)
        # Drawn knot by knot, so that a longer horizon keeps the same beginning.
        shocks = np.moveaxis(rng.standard_normal((extra, *knots.shape[:-1])), 0, -1)
        walk = np.cumsum(shocks, axis=-1) * self.step_sd * np.asarray(values[self.scale_name])[..., None]
        return {self.knots_name: np.concatenate([knots, knots[..., -1:] + walk], axis=-1)}


def automatic_intervals(reports: int) -> int:
    """Return the intervals of a trend: one for about three reports, so that it cannot follow single ones."""
    return int(np.clip(round(reports / 3), 3, 40))


@dataclass(frozen=True, eq=False)
class Season(Effect):
    """An effect that repeats every `period` days. `offset` is the days from a cycle's start to `t = 0`."""

    period: float
    offset: float

    @property
    @abstractmethod
    def frequency(self) -> int:
        """The number of waves in a cycle that an analysis must be able to follow."""


@dataclass(frozen=True, eq=False)
class Harmonics(Season):
    """Harmonics in the log multiplier, scaled so that the multiplier's mean over a `period` is 1."""

    harmonics: int

    @property
    def frequency(self) -> int:
        return self.harmonics

    def term(self, part: str, harmonic: int) -> str:
        """Return the name of a harmonic's `cos`, `sin`, `amplitude` or `peak`."""
        return f"{self.name}_{part}" + (f"_{harmonic}" if harmonic > 1 else "")

    @property
    def shape(self) -> SeasonShape:
        orders = range(1, self.harmonics + 1)
        terms = tuple(self.term(part, order) for part in ("cos", "sin") for order in orders)
        return SeasonShape(Change("scale", self.targets), terms)

    @property
    def longest_segment(self) -> float:
        return self.period / self.harmonics / 11

    def design(self, t: Times) -> Float[np.ndarray, "segment node term"]:
        return self.shape.harmonics((t + self.offset) / self.period)


@dataclass(frozen=True, eq=False)
class SchoolTerms(Season):
    """One level in term and another in the `holidays`, which keep the mean of the other seasons, `beside`."""

    holidays: tuple[Holiday, ...]
    beside: tuple[SeasonShape, ...] = ()

    @property
    def factor_name(self) -> str:
        """The variable that is the level in the holidays over that in term."""
        return f"{self.name}_holiday_factor"

    @property
    def shape(self) -> SchoolTermsShape:
        return SchoolTermsShape(Change("scale", self.targets), self.factor_name, self.beside)

    @property
    def frequency(self) -> int:
        # A phase that holds a jump has the mean of the two levels. With a latent period and holidays at 0.3
        # of term, that puts R out by 0.3% at a frequency of 1, and by under 0.1% at this one.
        return 3

    def breaks_between(self, first: float, last: float) -> np.ndarray:
        # A holiday that spans the new year has no jump there.
        days, counts = np.unique(np.ravel(self.holidays) % self.period, return_counts=True)
        years = np.arange((first + self.offset) // self.period, (last + self.offset) // self.period + 1)
        return (self.period * years[:, None] + days[counts == 1] - self.offset).ravel()

    @cached_property
    def _weights(self) -> np.ndarray:
        """The Fourier series of being on holiday, cut off at the frequencies that the nodes can tell apart.

        The trapezoid rule is then as exact for the holidays alone as it is for the whole year.
        """
        first, last = np.transpose(self.holidays) / self.period
        orders = np.arange(YEAR_NODES // 2)[:, None]
        terms = (
            (last - first) * np.sinc(orders * (last - first)) * np.exp(-1j * np.pi * orders * (first + last))
        )
        return np.fft.irfft(terms.sum(axis=1), YEAR_NODES)

    def design(self, t: Times) -> SchoolCalendar:
        day = (t.mean(axis=1, keepdims=True) + self.offset) % self.period
        on_holiday = np.searchsorted(np.ravel(self.holidays), day, side="right") % 2
        return SchoolCalendar(np.broadcast_to(on_holiday.astype(float), t.shape), self._weights)


@dataclass(frozen=True, eq=False)
class SeasonAt(Effect):
    """A `season` that stays at its level at `time`."""

    season: Season
    time: float

    @property
    def shape(self) -> EffectShape:
        return self.season.shape

    def design(self, t: Times) -> Operand:
        return self.season.design(np.array([[self.time]]))


def cycle_phases(seasons: Sequence[Season], start: float, count: int) -> tuple[np.ndarray, ...]:
    """Divide the cycle from `start` into `count` equal phases, and those into parts where a season jumps.

    Return the middle of each part, its share of its phase, and the index of each phase's first part.
    """
    cycle = seasons[0].period
    jumps = np.concatenate([season.breaks_between(start, start + cycle) for season in seasons])
    edges = np.union1d(np.arange(count + 1), np.clip((jumps - start) / cycle * count, 0, count))
    middles = start + cycle * ((edges[1:] + edges[:-1]) / 2) / count
    return middles, np.diff(edges), np.searchsorted(edges, np.arange(count))


@dataclass(frozen=True, eq=False)
class Step(Effect):
    """From `time` on, the targets are multiplied by `variable`, or it `replaces` them."""

    time: float
    variable: str
    replaces: bool

    @property
    def shape(self) -> StepShape:
        return StepShape(Change("set" if self.replaces else "scale", self.targets), self.variable)

    @property
    def breaks(self) -> np.ndarray:
        return np.array([self.time])

    def design(self, t: Times) -> np.ndarray:
        return np.broadcast_to(t.mean(axis=1, keepdims=True) > self.time, t.shape)


@dataclass(frozen=True, eq=False)
class _FromData(Effect):
    """An effect that is constant over each period of a series, which has already been moved by any lag."""

    series: Panel

    # The value at a time for which the series has none. If this is None, the last value goes on.
    outside: ClassVar[float | None] = None

    @property
    def breaks(self) -> np.ndarray:
        return self.series.edges

    def region(self, index: int) -> "Effect":
        return replace(self, series=self.series.region(index))

    def design(self, t: Times) -> Float[np.ndarray, "region segment node"]:
        middles, rows = t.mean(axis=1), []
        period = self.series.period_of(middles)
        for values in self.series.values:
            known = np.flatnonzero(np.isfinite(values))
            if self.outside is None:
                latest = np.searchsorted(self.series.start[known], middles, side="right") - 1
                rows.append(values[known[np.maximum(latest, 0)]])
            else:
                rows.append(np.where(np.isin(period, known), values[period], self.outside))
        return np.broadcast_to(np.array(rows)[:, :, None], (len(rows), *t.shape))


@dataclass(frozen=True, eq=False)
class Covariate(_FromData):
    """The log multiplier is `NAME_effect` times the standardised series."""

    @property
    def shape(self) -> CovariateShape:
        return CovariateShape(Change("scale", self.targets), f"{self.name}_effect")


@dataclass(frozen=True, eq=False)
class Schedule(_FromData):
    """The target takes the values of the series."""

    @property
    def shape(self) -> SeriesShape:
        return SeriesShape(Change("set", self.targets))


@dataclass(frozen=True, eq=False)
class Doses(_FromData):
    """The series is the doses a day, and there are none outside it."""

    outside: ClassVar[float | None] = 0.0

    @property
    def shape(self) -> SeriesShape:
        return SeriesShape(Change("doses"))
