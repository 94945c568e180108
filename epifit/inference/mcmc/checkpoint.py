"""The sampler's progress on disk.

Sampling is a fixed program of seeded steps. Each step's result is kept under its name, so a run that was cut
off replays what it finds and computes the rest, and ends with the draws of an unbroken run.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from epifit.errors import InputError
from epifit.files import read_sealed, remedy, sealed, write_whole
from epifit.inference.compile import npz


@dataclass(frozen=True)
class Checkpoint:
    """Keeps nothing without a `folder`. The folder must belong to one study, data, seed and code."""

    folder: Path | None = None

    @property
    def begun(self) -> bool:
        return self.folder is not None and any(self.folder.glob("*.npz"))

    def step(self, name: str, compute: Callable[[], Mapping[str, np.ndarray]]) -> Mapping[str, np.ndarray]:
        path = self.folder and self.folder / f"{name}.npz"
        if path and (found := read_sealed(path)):
            return npz.decode(found)
        # Laid out as when read back, since the rounding of a product depends on the layout.
        result = {key: np.array(value, order="C") for key, value in compute().items()}
        if path:
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_whole(path, sealed(npz.encode(result)))
            except OSError as error:
                raise InputError(
                    f"Cannot save the sampler's state in {path.parent.parent} ({error.strerror}). "
                    f"{remedy(error)}, then run the same command to resume."
                ) from None
        return result
