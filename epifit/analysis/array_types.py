"""Names for the arrays of the analysis.

The axis `draw` has one entry for each parameter set of a batch, which the code also calls a row.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
# Integer indices, and a boolean selection.
Rows: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

PerDraw: TypeAlias = Float[np.ndarray, " draw"]
States: TypeAlias = Float[np.ndarray, "draw state"]
Matrices: TypeAlias = Float[np.ndarray, "*batch n n"]
# Strings, such as the name of each draw's regime.
Labels: TypeAlias = NDArray[np.object_]
# A column of results: numbers, booleans or strings.
Column: TypeAlias = Shaped[np.ndarray, " draw"]
