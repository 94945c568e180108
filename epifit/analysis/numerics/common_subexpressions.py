"""Evaluation of several formulas as one list of NumPy operations, with shared parts calculated once."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from epifit.arrays import Operand
from epifit.models.expressions import Expression


class Program:
    """A function that evaluates `formulas` together. A total such as N is summed only once."""

    def __init__(self, formulas: Sequence[Expression]) -> None:
        self.names = sorted(set().union(*(formula.names for formula in formulas)))
        # An operation with the positions of its arguments, or None with a constant.
        self._steps: list[tuple[np.ufunc | None, Operand]] = []
        self._positions: dict[Hashable, int] = {}
        variables = {name: _Term(self, position) for position, name in enumerate(self.names)}
        self._results = [self.position(formula(variables)) for formula in formulas]

    def position(self, value: Operand) -> int:
        """Return the index of a term or a constant in the list of calculated values."""
        return value.position if isinstance(value, _Term) else self.record(None, value)

    def record(self, operation: np.ufunc | None, arguments: Operand) -> int:
        """Add a step unless the program has it already, and return the position of its value."""
        if (operation, arguments) not in self._positions:
            self._positions[operation, arguments] = len(self.names) + len(self._steps)
            self._steps.append((operation, arguments))
        return self._positions[operation, arguments]

    def __call__(self, values: Mapping[str, Operand]) -> list[Operand]:
        """Return the value of each formula. `values` may hold numbers, arrays or duals."""
        known = [values[name] for name in self.names]
        for operation, arguments in self._steps:
            known.append(arguments if operation is None else operation(*[known[k] for k in arguments]))
        return [known[position] for position in self._results]


class _Term(NDArrayOperatorsMixin):
    """A placeholder for a value, which records each operation on it in the program."""

    def __init__(self, program: Program, position: int) -> None:
        self.program, self.position = program, position

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Operand, **options: object) -> "_Term":
        return _Term(self.program, self.program.record(ufunc, tuple(map(self.program.position, inputs))))
