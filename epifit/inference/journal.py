"""The sampler's progress on disk.

Sampling is a fixed program of seeded steps. Each step's result is kept under its name, so a run that was cut
off replays what it finds and computes the rest, and ends with the draws of an unbroken run.
"""

import io
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from epifit.errors import InputError
from epifit.files import write_whole


@dataclass
class Journal:
    """Keeps nothing without a `folder`. The folder must belong to one study, data, seed and code."""

    folder: Path | None = None
    replayed: int = 0

    def step(self, name: str, compute: Callable[[], Mapping[str, np.ndarray]]) -> Mapping[str, np.ndarray]:
        if self.folder is None:
            return compute()
        path = self.folder / f"{name}.npz"
        try:
            found = dict(np.load(io.BytesIO(path.read_bytes()), allow_pickle=False))
            self.replayed += 1
            return found
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            # Absent or damaged; the archive's checksums tell.
            pass
        result = compute()
        np.savez(buffer := io.BytesIO(), allow_pickle=False, **result)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_whole(path, buffer.getvalue())
        except OSError as error:
            raise InputError(
                f"Cannot save the sampler's state in {self.folder.parent} ({error.strerror}). "
                "Free some space or check the permissions, then run the same command to resume."
            ) from None
        return result
