"""Stretching a coordinate where the posterior ends at a wall.

The reporting fraction, for one, cannot be so low that the cases would use up the susceptibles. The density
may be highest right at such a wall, and NUTS then diverges on it. The map here is the identity far from a
wall, and has a small slope near and past it. It is one to one on the whole line, so nothing is cut off.

Walls are a (3, coordinate) array: the place; the reach, whose sign is the open side; and the least slope.

One wall may lean, as that of the reporting fraction does when immunity wanes. A lean is a (5, coordinate)
array: the means; one over the standard deviation of the *leader* that the wall moves with; and how far each
of three soft steps in the leader moves the wall's coordinate. Its Jacobian is 1.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.special import expit

_LEAST_SLOPE = 0.02
# In nats a draw. Chains in separate modes also end abruptly, and no wall makes them normal.
_LEAST_GAIN = 0.03
# The width of the outermost tenth of the draws, in standard deviations. It is 0.2 at the wall of a
# half-normal, 0.7 on the steep side of a merely skewed Gumbel distribution, and 1.5 for a normal one.
_WIDEST_EDGE = 0.6
# Where a lean's steps are, in the leader's standard deviations.
_KNEES = np.array([-1.2, 0.0, 1.2])
# The share of draws that a lean leaves past its curve, and the fewest draws that can place one.
_OUTSIDE, _LEAST_DRAWS = 0.02, 1200
# A lean must narrow the edge to this share of its width; fitting noise alone seldom gets below 0.85.
_NARROWED = 0.8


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


def _edges(values: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Evenly spaced quantiles, and the widths of their lowest and highest tenths."""
    x = np.quantile(values, np.linspace(0, 1, 401)[1:-1])
    return x, x[39] - x[0], x[-1] - x[-40]


def find_walls(points: np.ndarray, candidates: Sequence[int]) -> np.ndarray:
    """From (draw, coordinate) points: where a candidate ends abruptly, the wall that makes it most normal."""
    walls = no_walls(points.shape[1])
    offsets, reaches = (part.ravel() for part in np.meshgrid(np.linspace(-0.05, 0.15, 9), (0.5, 1.0, 2.0)))
    for index in candidates:
        x, low, high = _edges(points[:, index])
        if not min(low, high) < _WIDEST_EDGE * x.std():
            continue
        edge, unit = (x[0], x.std()) if low < high else (x[-1], -x.std())
        tried = np.array([edge + unit * offsets, unit * reaches, np.full(len(offsets), _LEAST_SLOPE)])
        v = _inverse(tried, x[:, None])
        gain = np.log(x.std() / v.std(axis=0)) - np.log(press(tried, v)[1]).mean(axis=0)
        if gain.max() > _LEAST_GAIN:
            walls[:, index] = tried[:, gain.argmax()]
    return walls


def no_lean(size: int) -> np.ndarray:
    return np.zeros((2 + len(_KNEES), size))


def _steps(lean: Any, x: Any, xp: Any) -> Any:
    return xp.tanh(((x - lean[0]) * lean[1]).sum(axis=-1)[..., None] - _KNEES)


def tilt(lean: Any, x: Any, xp: Any = np) -> Any:
    """How far the lean moves each coordinate. It is the same before and after the move."""
    return (_steps(lean, x, xp)[..., None] * lean[2:]).sum(axis=-2)


def leant(lean: np.ndarray, x: np.ndarray, gradient: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and gradients with the lean applied, or with `sign` -1, undone."""
    drag = ((1 - _steps(lean, x, np) ** 2) * (gradient @ lean[2:].T)).sum(axis=-1, keepdims=True)
    return x + sign * tilt(lean, x), gradient - sign * drag * lean[1]


def find_lean(points: np.ndarray, candidates: Sequence[int], old: np.ndarray) -> np.ndarray:
    """From (draw, coordinate) points: the lean that most sharpens a wall.

    If none does, `old` stays: a short window may hold too few draws by the wall to show it again.
    """
    best, narrowest = old, _NARROWED
    if len(points) < _LEAST_DRAWS:
        return best
    points = points[:: max(len(points) // (4 * _LEAST_DRAWS), 1)]
    for index in candidates:
        quantiles, low, high = _edges(points[:, index])
        width, side = min(low, high) / quantiles.std(), 1 if low < high else -1
        if not width < _WIDEST_EDGE:
            continue
        for leader in (other for other in candidates if other != index):
            lean = no_lean(points.shape[1])
            lean[:2, leader] = points[:, leader].mean(), 1 / points[:, leader].std()
            lean[2:, index] = side * _floor(side * points[:, index], _steps(lean, points, np))
            quantiles, low, _ = _edges(side * (points - tilt(lean, points))[:, index])
            if low < narrowest * width * quantiles.std():
                best, narrowest = lean, low / quantiles.std() / width
    return best


def _floor(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The slopes of a regression for the `_OUTSIDE` quantile, through its dual linear programme."""
    design = np.c_[np.ones(len(values)), terms].T
    found = linprog(-values, A_eq=design, b_eq=np.zeros(len(design)), bounds=(_OUTSIDE - 1, _OUTSIDE))
    return -found.eqlin.marginals[1:] if found.success else np.zeros(terms.shape[1])
