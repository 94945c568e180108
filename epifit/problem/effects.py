"""The ways in which a parameter varies in time.

An effect gives its level at times `t`, shaped (segment, node). No segment spans one of its `breaks`.
Values may have leading axes, such as draws; levels then have them too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from scipy.interpolate import BSpline

from epifit.models.values import DAYS
from epifit.problem.timeline import Panel

Values = Mapping[str, Any]


def _per_time(value: Any, xp: Any) -> Any:
    return xp.asarray(value)[..., None, None]


def _combine(coefficients: Any, basis: np.ndarray) -> Any:
    """(..., n) with (segment, node, n) gives (..., segment, node)."""
    flat = coefficients @ basis.reshape(-1, basis.shape[-1]).T
    return flat.reshape(*flat.shape[:-1], *basis.shape[:-1])


@dataclass(frozen=True, eq=False)
class Effect:
    name: str
    targets: tuple[str, ...]

    smooth: ClassVar[bool] = False

    @property
    def kind(self) -> Literal["set", "scale", "doses"]:
        return "scale"

    @property
    def breaks(self) -> np.ndarray:
        return np.zeros(0)

    def level(self, values: Values, t: np.ndarray, region: Any, before: Any, xp: Any) -> Any:
        """The level once this effect has acted on `before`, the level that earlier effects left."""
        raise NotImplementedError

    def region(self, index: int) -> "Effect":
        return self


@dataclass(frozen=True, eq=False)
class Trend(Effect):
    """A cubic B-spline in the log multiplier, whose coefficients take a random walk about a mean near 0.

    `NAME_scale` is the walk's standard deviation over a month, and `NAME_knots` holds the coefficients.
    """

    start: float
    spacing: float
    size: int

    smooth: ClassVar[bool] = True
    # The standard deviation of the walk's mean. With some play here, the trend alone can follow the counts
    # whatever the other parameters are, which `guide` relies on.
    level_sd: ClassVar[float] = 0.1

    @property
    def step_sd(self) -> float:
        """The standard deviation from one knot to the next, at scale 1."""
        return float(np.sqrt(self.spacing / DAYS["month"]))

    @cached_property
    def modes(self) -> np.ndarray:
        """Takes independent standard normals to the centred walk at scale 1, slowest wave first.

        In these, the eigenvectors of its covariance, the data inform some terms and leave the rest alone.
        """
        waves = np.arange(1, self.size)[:, None] * np.pi / self.size
        cosines = np.sqrt(2 / self.size) * np.cos(waves * (np.arange(self.size) + 0.5))
        return self.step_sd * cosines / (2 * np.sin(waves / 2))

    def knots(self, shocks: Any, scale: Any, xp: Any = np) -> Any:
        """From `size` standard normals, of which the first gives the mean."""
        return self.level_sd * shocks[..., :1] + xp.expand_dims(scale, -1) * xp.dot(
            shocks[..., 1:], self.modes
        )

    def level(self, values: Values, t: np.ndarray, region: Any, before: Any, xp: Any) -> Any:
        knots = values[f"{self.name}_knots"]
        size = knots.shape[-1]
        position = np.clip((t.ravel() - self.start) / self.spacing, 0, size - 3)
        basis = BSpline.design_matrix(position, np.arange(-3.0, size + 1), 3).toarray()
        return before * xp.exp(_combine(knots, basis.reshape(*t.shape, size)))

    def extend(self, values: Values, until: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The knots, with the walk carried on at random to `until`."""
        knots = values[f"{self.name}_knots"]
        extra = max(int(np.ceil((until - self.start) / self.spacing - 1e-9)) + 3 - knots.shape[-1], 0)
        # Drawn knot by knot, so that a longer horizon keeps the same beginning.
        shocks = np.moveaxis(rng.standard_normal((extra, *knots.shape[:-1])), 0, -1)
        walk = np.cumsum(shocks, axis=-1) * self.step_sd * np.asarray(values[f"{self.name}_scale"])[..., None]
        return {f"{self.name}_knots": np.concatenate([knots, knots[..., -1:] + walk], axis=-1)}


@dataclass(frozen=True, eq=False)
class Season(Effect):
    """Harmonics in the log multiplier, scaled so that the multiplier's mean over a cycle is 1."""

    period: float
    harmonics: int
    offset: float

    smooth: ClassVar[bool] = True

    def term(self, part: str, harmonic: int) -> str:
        return f"{self.name}_{part}" + (f"_{harmonic}" if harmonic > 1 else "")

    def level(self, values: Values, t: np.ndarray, region: Any, before: Any, xp: Any) -> Any:
        orders = range(1, self.harmonics + 1)
        terms = [values[self.term(part, order)] for part in ("cos", "sin") for order in orders]
        coefficients = xp.stack(xp.broadcast_arrays(*terms), axis=-1)

        def multiplier(cycles: np.ndarray) -> Any:
            angles = 2 * np.pi * cycles[..., None] * np.asarray(orders)
            return xp.exp(_combine(coefficients, np.concatenate([np.cos(angles), np.sin(angles)], axis=-1)))

        # The trapezoid rule is exact to rounding for a smooth periodic function.
        cycle = np.linspace(0, 1, 24 * self.harmonics, endpoint=False)[:, None]
        mean = multiplier(cycle).mean(axis=(-2, -1), keepdims=True)
        return before * multiplier((t + self.offset) / self.period) / mean


@dataclass(frozen=True, eq=False)
class Step(Effect):
    """From `time` on, the targets are multiplied by `variable`, or are `variable`."""

    time: float
    variable: str
    replaces: bool

    @property
    def kind(self) -> Literal["set", "scale"]:
        return "set" if self.replaces else "scale"

    @property
    def breaks(self) -> np.ndarray:
        return np.array([self.time])

    def level(self, values: Values, t: np.ndarray, region: Any, before: Any, xp: Any) -> Any:
        value = _per_time(values[self.variable], xp)
        after = np.broadcast_to(t.mean(axis=1, keepdims=True) > self.time, t.shape)
        after = after.reshape((1,) * (max(value.ndim, xp.ndim(before)) - 2) + t.shape)
        return xp.where(after, value if self.replaces else before * value, before)


@dataclass(frozen=True, eq=False)
class _FromData(Effect):
    """Constant over each of the series' periods, which are already moved by any lag."""

    series: Panel

    @property
    def breaks(self) -> np.ndarray:
        return self.series.edges

    def region(self, index: int) -> "Effect":
        return replace(self, series=self.series.region(index))

    def _lookup(self, t: np.ndarray, region: Any, xp: Any, outside: float | None = None) -> Any:
        """The series at `t`; where it has no value, `outside`, or else the last value that it had."""
        middles, rows = t.mean(axis=1), []
        period = self.series.period_of(middles)
        for values in self.series.values:
            known = np.flatnonzero(np.isfinite(values))
            if outside is None:
                latest = np.searchsorted(self.series.start[known], middles, side="right") - 1
                rows.append(values[known[np.maximum(latest, 0)]])
            else:
                rows.append(np.where(np.isin(period, known), values[period], outside))
        table = np.broadcast_to(np.array(rows)[:, :, None], (len(rows), *t.shape))
        return table[0] if len(rows) == 1 else xp.asarray(table)[region]


@dataclass(frozen=True, eq=False)
class Covariate(_FromData):
    """The log multiplier is `NAME_effect` times the standardised series."""

    def level(self, values: Values, t: np.ndarray, region: Any, before: Any, xp: Any) -> Any:
        return before * xp.exp(_per_time(values[f"{self.name}_effect"], xp) * self._lookup(t, region, xp))


@dataclass(frozen=True, eq=False)
class Schedule(_FromData):
    """The target is the series."""

    @property
    def kind(self) -> Literal["set"]:
        return "set"

    def level(self, values: Values, t: np.ndarray, region: Any, before: Any, xp: Any) -> Any:
        return self._lookup(t, region, xp)


@dataclass(frozen=True, eq=False)
class Doses(_FromData):
    """Doses a day, and none outside the series."""

    @property
    def kind(self) -> Literal["doses"]:
        return "doses"

    def level(self, values: Values, t: np.ndarray, region: Any, before: Any, xp: Any) -> Any:
        return before + self._lookup(t, region, xp, outside=0.0)
