"""Type aliases for formulas that are written once and evaluated by several array libraries."""

from types import ModuleType
from typing import Any, TypeAlias

# A number or an array of whichever library evaluates a formula: NumPy, JAX, PyTensor, SymPy or dual numbers.
# These have arithmetic in common, but no base class. Code for one library uses that library's own type.
Operand: TypeAlias = Any
# `numpy`, `jax.numpy` or `pytensor.tensor`, which a function takes as its argument `xp`.
ArrayModule: TypeAlias = ModuleType
