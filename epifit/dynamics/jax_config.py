"""The settings of JAX that epifit's numbers depend on, whatever the rest of the program has chosen."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.extend.backend

from epifit.environment import LOOP_OPTION

# Fast math assumes that every number is finite, and would take a failed solve for a good one.
EXACT_ARITHMETIC: dict[str, Any] = {"xla_cpu_enable_fast_math": False}


@contextmanager
def jax_settings() -> Iterator[None]:
    """Compute in float64, and with JAX's defaults otherwise. Use it around every trace and compiled call.

    It applies to the calling thread only, and can also decorate a function.
    """
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision(None),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        # A failed solve gives NaN or infinity, and is then counted and left out.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def warn_if_jax_started_first() -> None:
    """Warn if XLA read its flags before epifit could add to them. It has no other way to take this option."""
    if LOOP_OPTION.encode() not in jax.extend.backend.get_compile_options(1, 1).SerializeAsString():
        warnings.warn(
            "JAX was started before epifit was imported, or XLA_FLAGS was replaced afterwards. Sampling is "
            "then several times slower, and a seed gives other draws than usual, though they are just as "
            "valid. Restart Python, and put `import epifit` after any change to XLA_FLAGS and before the "
            "first computation with JAX.",
            RuntimeWarning,
            stacklevel=2,
        )
