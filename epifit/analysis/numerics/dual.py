"""Forward-mode automatic differentiation of NumPy formulas, with dual numbers.

The analysis does not use JAX, because JAX compiles again for each batch size. For the Jacobians of 4,000
draws, `jax.jacfwd` under `vmap` and `jit` is up to twice as fast once compiled, and agrees to rounding,
but its first call takes 400 times as long. One analysis of those draws differentiates at 10 batch sizes, and
one compilation alone takes over half as long as the whole analysis (`benchmarks/analysis_numerics.py`).
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from epifit.analysis.array_types import Mask
from epifit.arrays import Operand

# For each function, its partial derivative in each argument, as a function of the arguments and the result.
_DERIVATIVES: dict[np.ufunc, tuple[Callable[..., Operand], ...]] = {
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
    """An array with its non-zero partial derivatives, keyed by variable.

    A dual treats one of a lower `level` as a constant, so nested duals give second derivatives.
    """

    def __init__(self, value: Operand, partials: dict[Hashable, Operand], level: int = 0) -> None:
        self.value, self.partials, self.level = value, partials, level

    @property
    def ndim(self) -> int:
        return np.ndim(primal(self))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: object) -> Operand:
        if ufunc is np.matmul:
            # Only the product with a constant matrix on the right is needed.
            matrix = inputs[1]
            return linear_map(lambda x: np.broadcast_to(x, (*np.shape(x)[:-1], len(matrix))) @ matrix, self)
        if ufunc in _COMPARISONS:
            return ufunc(*map(primal, inputs))
        level = max(x.level for x in inputs if isinstance(x, Dual))
        values, partials = zip(*(split(x, level) for x in inputs), strict=True)
        result = ufunc(*values)
        total: dict[Hashable, Operand] = {}
        for rule, own in zip(_DERIVATIVES[ufunc], partials, strict=True):
            slope = rule(*values, result) if own else None
            for key, partial in own.items():
                term = partial if _is_one(slope) else slope if _is_one(partial) else slope * partial
                total[key] = total[key] + term if key in total else term
        return Dual(result, total, level)


def _is_one(x: Operand) -> bool:
    return isinstance(x, float) and x == 1


def split(x: Operand, level: int = 0) -> tuple[Operand, dict[Any, Operand]]:
    """Return the value of `x` and its partial derivatives at one level, which are empty for a constant."""
    return (x.value, x.partials) if isinstance(x, Dual) and x.level == level else (x, {})


def primal(x: Operand) -> Operand:
    """Return the value of `x` without its derivatives at any level."""
    return primal(x.value) if isinstance(x, Dual) else x


def linear_map(function: Callable[..., Operand], *operands: Operand) -> Operand:
    """Return a function of arrays or duals that is linear in them all together, such as stacking them.

    The function gets 0.0 in place of a partial derivative that an operand does not have.
    """
    levels = [x.level for x in operands if isinstance(x, Dual)]
    if not levels:
        return function(*operands)
    values, partials = zip(*(split(x, max(levels)) for x in operands), strict=True)
    keys = dict.fromkeys(key for own in partials for key in own)
    mapped = {key: linear_map(function, *(own.get(key, 0.0) for own in partials)) for key in keys}
    return Dual(linear_map(function, *values), mapped, max(levels))


def select(condition: Mask | bool, a: Operand, b: Operand) -> Operand:
    """Return `a` where `condition` is true and `b` elsewhere, like `numpy.where` but also for duals."""
    levels = [x.level for x in (a, b) if isinstance(x, Dual)]
    if not levels:
        return np.where(condition, a, b)
    (a, da), (b, db) = split(a, max(levels)), split(b, max(levels))
    partials = {key: select(condition, da.get(key, 0.0), db.get(key, 0.0)) for key in da | db}
    return Dual(select(condition, a, b), partials, max(levels))
