"""Type aliases for the reader's arrays. Those without a stated shape have one axis, usually over rows."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
# The text of each cell of a column.
Cells = NDArray[np.object_]
# Whatever selects rows: their positions, a mask or a slice.
Selection = Integers | Mask | slice

# Importing jaxtyping would slow the start of `epifit data`, and only a type checker needs the shapes.
if TYPE_CHECKING:
    from jaxtyping import Float

CountsByStratum: TypeAlias = "Float[np.ndarray, 'stratum period']"
CountsByColumn: TypeAlias = "Float[np.ndarray, 'row column']"
