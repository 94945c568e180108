"""Forward-mode automatic differentiation of NumPy formulas.

JAX would compile for longer than a whole analysis takes, and again for each number of draws.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# For each function, its slope in each argument, from the arguments and the result.
_SLOPES: dict[Any, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda a, b, y: 1.0, lambda a, b, y: 1.0),
    np.subtract: (lambda a, b, y: 1.0, lambda a, b, y: -1.0),
    np.multiply: (lambda a, b, y: b, lambda a, b, y: a),
    np.divide: (lambda a, b, y: np.divide(1.0, b), lambda a, b, y: -y / b),
    np.power: (lambda a, b, y: b * a ** (b - 1.0), lambda a, b, y: select(y == 0, 0.0, y * np.log(a))),
    np.negative: (lambda a, y: -1.0,),
    np.exp: (lambda a, y: y,),
    np.log: (lambda a, y: 1 / a,),
    np.sqrt: (lambda a, y: 0.5 / y,),
    np.absolute: (lambda a, y: np.where(a < 0, -1.0, 1.0),),
    np.tanh: (lambda a, y: 1 - y * y,),
    np.sin: (lambda a, y: np.cos(a),),
    np.cos: (lambda a, y: -np.sin(a),),
    np.arctan2: (lambda a, b, y: b / (a * a + b * b), lambda a, b, y: -a / (a * a + b * b)),
    np.minimum: (lambda a, b, y: 1.0 * (a <= b), lambda a, b, y: 1.0 * (a > b)),
    np.maximum: (lambda a, b, y: 1.0 * (a >= b), lambda a, b, y: 1.0 * (a < b)),
}
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)


class Dual(NDArrayOperatorsMixin):
    """An array with its non-zero partial derivatives.

    To a dual of a higher `level`, one of a lower level is a constant; nested, they give second
    derivatives.
    """

    def __init__(self, value: Any, partials: dict[Hashable, Any], level: int = 0) -> None:
        self.value, self.partials, self.level = value, partials, level

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc in _COMPARISONS:
            return ufunc(*map(plain, inputs))
        level = max(x.level for x in inputs if isinstance(x, Dual))
        values, partials = zip(*(split(x, level) for x in inputs), strict=True)
        result = ufunc(*values)
        total: dict[Hashable, Any] = {}
        for rule, own in zip(_SLOPES[ufunc], partials, strict=True):
            slope = rule(*values, result) if own else None
            for key, partial in own.items():
                term = partial if _is_one(slope) else slope if _is_one(partial) else slope * partial
                total[key] = total[key] + term if key in total else term
        return Dual(result, total, level)


def _is_one(x: Any) -> bool:
    return isinstance(x, float) and x == 1


def split(x: Any, level: int = 0) -> tuple[Any, dict[Any, Any]]:
    """The value of `x` and its partial derivatives at one level."""
    return (x.value, x.partials) if isinstance(x, Dual) and x.level == level else (x, {})


def plain(x: Any) -> Any:
    """The value of `x` without any derivative."""
    return plain(x.value) if isinstance(x, Dual) else x


def select(condition: Any, a: Any, b: Any) -> Any:
    """`numpy.where` for duals."""
    levels = [x.level for x in (a, b) if isinstance(x, Dual)]
    if not levels:
        return np.where(condition, a, b)
    (a, da), (b, db) = split(a, max(levels)), split(b, max(levels))
    partials = {key: select(condition, da.get(key, 0.0), db.get(key, 0.0)) for key in da | db}
    return Dual(select(condition, a, b), partials, max(levels))
