"""Checkpoints, from which an interrupted fit resumes.

Sampling is a fixed sequence of seeded steps, and each step's result is saved under its name. A resumed fit
loads the saved results and computes the rest, so it ends with the same draws as an uninterrupted one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from epifit.errors import InputError
from epifit.files import read_verified, remedy, with_checksum, write_atomically
from epifit.inference.mcmc import npz


@dataclass(frozen=True)
class Checkpoint:
    """A store for the results of the sampler's steps. Without a `folder`, it saves nothing.

    The caller must use a different folder for each study, data set, seed and version of the code.
    """

    folder: Path | None = None

    @property
    def has_saved_steps(self) -> bool:
        """Whether any step has been saved."""
        return self.folder is not None and any(self.folder.glob("*.npz"))

    def step(self, name: str, compute: Callable[[], Mapping[str, np.ndarray]]) -> Mapping[str, np.ndarray]:
        """Return the arrays saved under `name`, or call `compute` and save its result."""
        path = self.folder and self.folder / f"{name}.npz"
        if path and (saved := read_verified(path)):
            return npz.decode(saved)
        # Loaded arrays are in C order, and the rounding of a matrix product depends on the order.
        result = {key: np.array(value, order="C") for key, value in compute().items()}
        if path:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, with_checksum(npz.encode(result)))
            except OSError as error:
                raise InputError(
                    f"Cannot save the sampler's state in {path.parent.parent} ({error.strerror}). "
                    f"{remedy(error)}, then run the same command to resume."
                ) from None
        return result
