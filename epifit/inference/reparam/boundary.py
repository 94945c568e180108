"""A change of variables that expands a coordinate near a sharp boundary of the posterior.

For example, the reporting fraction cannot be so low that infections would exceed the susceptible
population. The density may be highest at such a boundary, where NUTS then diverges. The softplus map here is
the identity far inside a boundary, and has a small slope near and beyond it. The map is one to one on the
whole real line, so it excludes no value.

The location of one boundary may depend on a second coordinate, its *predictor*. For example, the minimum
reporting fraction depends on the duration of immunity. A *boundary shift* models that dependence as a sum of
three tanh functions of the predictor. Its Jacobian determinant is 1.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.optimize import linprog
from scipy.special import expit

from epifit.arrays import ArrayModule, Operand

Points: TypeAlias = Float[np.ndarray, "*draw coordinate"]
# The rows are the location, the width (positive for a lower boundary, negative for an upper one) and the
# minimum slope. A coordinate whose minimum slope is 1 has no boundary.
Boundaries: TypeAlias = Float[np.ndarray, "3 coordinate"]
# The first two rows are the predictor's mean and inverse standard deviation, and are zero in other columns.
# The last three are the coefficients of the tanh functions, in the column of the bounded coordinate.
BoundaryShift: TypeAlias = Float[np.ndarray, "5 coordinate"]

_MIN_SLOPE = 0.02
# The minimum gain in normal log likelihood, in nats per draw. The draws of chains in separate modes also end
# abruptly, but no softplus map makes them normal.
_MIN_GAIN = 0.03
# The maximum width of the outermost tenth of the draws, in standard deviations. It is 0.2 at the boundary of
# a half-normal distribution, 0.7 on the steep side of a Gumbel distribution, and 1.5 for a normal one.
_MAX_TAIL_WIDTH = 0.6
# The centres of the tanh functions, in standard deviations of the predictor.
_KNOTS = np.array([-1.2, 0.0, 1.2])
# The quantile that stands for the boundary in the regression, and the number of draws needed to estimate it.
_QUANTILE, _MIN_DRAWS = 0.02, 1200
# A shift must reduce the tail's width by this factor; fitting noise alone seldom gets below 0.85.
_MAX_WIDTH_RATIO = 0.8


def no_boundaries(size: int) -> Boundaries:
    """Return the boundaries for which `forward` is the identity on `size` coordinates."""
    return np.array([np.zeros(size), np.ones(size), np.ones(size)])


def forward(boundaries: Boundaries, v: Operand, xp: ArrayModule = np) -> tuple[Operand, Operand]:
    """Return the model's coordinates for expanded coordinates `v`, and the slopes, both shaped like `v`."""
    location, width, min_slope = boundaries
    t = (v - location) / width
    softplus = xp.logaddexp(t, 0.0)
    return (
        location + width * (min_slope * t + (1 - min_slope) * softplus),
        min_slope + (1 - min_slope) * xp.exp(t - softplus),
    )


def inverse(boundaries: Boundaries, x: Points) -> Points:
    """Return the expanded coordinates that `forward` maps to `x`."""
    # The map is convex or concave, so Newton's method converges from any start.
    v = x
    for _ in range(50):
        image, slope = forward(boundaries, v)
        if np.all(np.abs(image - x) <= 1e-13 * (1 + np.abs(x))):
            break
        v = v - (image - x) / slope
    return v


def _log_slope_gradient(boundaries: Boundaries, v: Points, slope: Points) -> Points:
    location, width, min_slope = boundaries
    sigmoid = expit((v - location) / width)
    return (1 - min_slope) * sigmoid * (1 - sigmoid) / (width * slope)


def forward_with_gradient(boundaries: Boundaries, v: Points, gradient: Points) -> tuple[Points, Points]:
    """Return points and log-density gradients in the model's coordinates, given the expanded ones."""
    x, slope = forward(boundaries, v)
    return x, (gradient - _log_slope_gradient(boundaries, v, slope)) / slope


def inverse_with_gradient(boundaries: Boundaries, x: Points, gradient: Points) -> tuple[Points, Points]:
    """Return points and log-density gradients in the expanded coordinates, given the model's."""
    v = inverse(boundaries, x)
    slope = forward(boundaries, v)[1]
    return v, gradient * slope + _log_slope_gradient(boundaries, v, slope)


def _tail_widths(values: Float[np.ndarray, " draw"]) -> tuple[Float[np.ndarray, " 399"], float, float]:
    """Return evenly spaced quantiles, and the widths of their lowest and highest tenths."""
    x = np.quantile(values, np.linspace(0, 1, 401)[1:-1])
    return x, x[39] - x[0], x[-1] - x[-40]


def find_boundaries(points: Float[np.ndarray, "draw coordinate"], candidates: Sequence[int]) -> Boundaries:
    """Return a boundary for each of the `candidates` coordinates whose draws end abruptly.

    Its location and width are those, on a small grid, that make the expanded draws most nearly normal.
    """
    boundaries = no_boundaries(points.shape[1])
    offsets, widths = (part.ravel() for part in np.meshgrid(np.linspace(-0.05, 0.15, 9), (0.5, 1.0, 2.0)))
    for index in candidates:
        x, low, high = _tail_widths(points[:, index])
        if not min(low, high) < _MAX_TAIL_WIDTH * x.std():
            continue
        edge, unit = (x[0], x.std()) if low < high else (x[-1], -x.std())
        grid = np.array([edge + unit * offsets, unit * widths, np.full(len(offsets), _MIN_SLOPE)])
        v = inverse(grid, x[:, None])
        gain = np.log(x.std() / v.std(axis=0)) - np.log(forward(grid, v)[1]).mean(axis=0)
        if gain.max() > _MIN_GAIN:
            boundaries[:, index] = grid[:, gain.argmax()]
    return boundaries


def no_shift(size: int) -> BoundaryShift:
    """Return the boundary shift that moves none of `size` coordinates."""
    return np.zeros((2 + len(_KNOTS), size))


def _basis(shift: BoundaryShift, x: Operand, xp: ArrayModule) -> Operand:
    """Return the tanh functions of the standardised predictor, with shape (..., 3)."""
    return xp.tanh(((x - shift[0]) * shift[1]).sum(axis=-1)[..., None] - _KNOTS)


def displacement(shift: BoundaryShift, x: Operand, xp: ArrayModule = np) -> Operand:
    """Return how far `shift` moves each coordinate of `x`.

    The predictor itself does not move, so the result is the same for points before and after the shift.
    """
    return (_basis(shift, x, xp)[..., None] * shift[2:]).sum(axis=-2)


def shift_with_gradient(
    shift: BoundaryShift, x: Points, gradient: Points, sign: int
) -> tuple[Points, Points]:
    """Return points and log-density gradients with the shift applied (`sign` 1) or undone (`sign` -1)."""
    chain_term = ((1 - _basis(shift, x, np) ** 2) * (gradient @ shift[2:].T)).sum(axis=-1, keepdims=True)
    return x + sign * displacement(shift, x), gradient - sign * chain_term * shift[1]


def find_shift(
    points: Float[np.ndarray, "draw coordinate"], candidates: Sequence[int], previous: BoundaryShift
) -> BoundaryShift:
    """Return the shift that most sharpens a boundary, over all pairs of the `candidates` coordinates.

    If none sharpens a boundary enough, return `previous`: a short warm-up window may have too few draws near
    the boundary to detect the dependence again.
    """
    best, best_ratio = previous, _MAX_WIDTH_RATIO
    if len(points) < _MIN_DRAWS:
        return best
    points = points[:: max(len(points) // (4 * _MIN_DRAWS), 1)]
    for index in candidates:
        quantiles, low, high = _tail_widths(points[:, index])
        width, side = min(low, high) / quantiles.std(), 1 if low < high else -1
        if not width < _MAX_TAIL_WIDTH:
            continue
        for predictor in (other for other in candidates if other != index):
            shift = no_shift(points.shape[1])
            shift[:2, predictor] = points[:, predictor].mean(), 1 / points[:, predictor].std()
            shift[2:, index] = side * _quantile_regression(side * points[:, index], _basis(shift, points, np))
            quantiles, low, _ = _tail_widths(side * (points - displacement(shift, points))[:, index])
            if low < best_ratio * width * quantiles.std():
                best, best_ratio = shift, low / quantiles.std() / width
    return best


def _quantile_regression(
    values: Float[np.ndarray, " draw"], terms: Float[np.ndarray, "draw term"]
) -> Float[np.ndarray, " term"]:
    """Return the slopes of a regression for the `_QUANTILE` quantile, from its dual linear programme."""
    design = np.c_[np.ones(len(values)), terms].T
    found = linprog(-values, A_eq=design, b_eq=np.zeros(len(design)), bounds=(_QUANTILE - 1, _QUANTILE))
    return -found.eqlin.marginals[1:] if found.success else np.zeros(terms.shape[1])
