"""Float64 in PyTensor, whatever `PYTENSOR_FLAGS`, `.pytensorrc` or the rest of the program has chosen."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import pytensor

from epifit.dynamics.jax_config import jax_settings

# PyTensor's settings belong to the whole process, so one thread must not restore them under another.
_lock = threading.RLock()


@contextmanager
def float64_graphs() -> Iterator[None]:
    """Make and evaluate PyTensor graphs in float64. It can also decorate a function."""
    with _lock, pytensor.config.change_flags(floatX="float64", warn_float64="ignore"), jax_settings():
        yield


def keep_float64() -> None:
    """Turn float64 on for the rest of the process, as a model that the user samples needs."""
    if pytensor.config.floatX != "float64":
        warnings.warn(
            f"PyTensor's floatX was {pytensor.config.floatX}, which is too coarse for the ODE solver, so "
            "epifit.build has set it to float64 for the rest of this process. Remove floatX from "
            "PYTENSOR_FLAGS or .pytensorrc to avoid this warning.",
            RuntimeWarning,
            stacklevel=4,
        )
    pytensor.config.floatX, pytensor.config.warn_float64 = "float64", "ignore"
    jax.config.update("jax_enable_x64", True)
