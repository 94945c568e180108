"""Named arrays as the bytes of a `.npz` file that holds no pickle."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np


def encode(arrays: Mapping[str, Any]) -> bytes:
    """Return the file's bytes. An array of Python objects is refused."""
    # Before NumPy 2.2, `savez` takes `allow_pickle=False` for one more array to save.
    for name, array in arrays.items():
        if np.asarray(array).dtype.hasobject:
            raise TypeError(f"The array {name} holds Python objects, which could only be saved as a pickle.")
    np.savez(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def decode(content: bytes) -> dict[str, np.ndarray]:
    """Return the arrays that `encode` was given."""
    return dict(np.load(io.BytesIO(content), allow_pickle=False))
