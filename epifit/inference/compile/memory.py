"""Returning freed memory to the system."""

import ctypes
import sys
from contextlib import suppress


def release_freed_memory() -> None:
    """Ask glibc to give back what has been freed. With another C library, do nothing.

    Each thread has a heap of its own, so what a compiler's threads have freed is not reused for arrays.
    """
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            ctypes.CDLL(None).malloc_trim(0)
