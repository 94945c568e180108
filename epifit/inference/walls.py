"""Stretching a coordinate where the posterior ends at a wall.

The reporting fraction, for one, cannot be so low that the cases would use up the susceptibles. The density
may be highest right at such a wall, and NUTS then diverges on it. The map here is the identity far from a
wall, and has a small slope near and past it. It is one to one on the whole line, so nothing is cut off.

Walls are a (3, coordinate) array: the place; the reach, whose sign is the open side; and the least slope.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

_LEAST_SLOPE = 0.02
# In nats a draw. Chains in separate modes also end abruptly, and no wall makes them normal.
_LEAST_GAIN = 0.03
# The width of the outermost tenth of the draws, in standard deviations. It is 0.2 at the wall of a
# half-normal, 0.7 on the steep side of a merely skewed Gumbel distribution, and 1.5 for a normal one.
_WIDEST_EDGE = 0.6


def no_walls(size: int) -> np.ndarray:
    return np.array([np.zeros(size), np.ones(size), np.ones(size)])


def press(walls: Any, v: Any, xp: Any = np) -> tuple[Any, Any]:
    """The model's coordinates, and the slope of each."""
    place, reach, least = walls
    t = (v - place) / reach
    soft = xp.logaddexp(t, 0.0)
    return place + reach * (least * t + (1 - least) * soft), least + (1 - least) * xp.exp(t - soft)


def _inverse(walls: Any, x: np.ndarray) -> np.ndarray:
    """The map is convex or concave, so Newton's method converges from anywhere."""
    v = x
    for _ in range(50):
        image, slope = press(walls, v)
        if np.all(np.abs(image - x) <= 1e-13 * (1 + np.abs(x))):
            break
        v = v - (image - x) / slope
    return v


def _log_slope_gradient(walls: np.ndarray, v: np.ndarray, slope: np.ndarray) -> np.ndarray:
    place, reach, least = walls
    share = expit((v - place) / reach)
    return (1 - least) * share * (1 - share) / (reach * slope)


def stretched(walls: np.ndarray, x: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points and log-density gradients, from the model's coordinates to the stretched ones."""
    v = _inverse(walls, x)
    slope = press(walls, v)[1]
    return v, gradient * slope + _log_slope_gradient(walls, v, slope)


def pressed(walls: np.ndarray, v: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `stretched`."""
    x, slope = press(walls, v)
    return x, (gradient - _log_slope_gradient(walls, v, slope)) / slope


def find_walls(points: np.ndarray, candidates: Sequence[int]) -> np.ndarray:
    """From (draw, coordinate) points: where a candidate ends abruptly, the wall that makes it most normal."""
    walls = no_walls(points.shape[1])
    offsets, reaches = (part.ravel() for part in np.meshgrid(np.linspace(-0.05, 0.15, 9), (0.5, 1.0, 2.0)))
    for index in candidates:
        x = np.quantile(points[:, index], np.linspace(0, 1, 401)[1:-1])
        low, high = x[39] - x[0], x[-1] - x[-40]
        if not min(low, high) < _WIDEST_EDGE * x.std():
            continue
        edge, unit = (x[0], x.std()) if low < high else (x[-1], -x.std())
        tried = np.array([edge + unit * offsets, unit * reaches, np.full(len(offsets), _LEAST_SLOPE)])
        v = _inverse(tried, x[:, None])
        gain = np.log(x.std() / v.std(axis=0)) - np.log(press(tried, v)[1]).mean(axis=0)
        if gain.max() > _LEAST_GAIN:
            walls[:, index] = tried[:, gain.argmax()]
    return walls
