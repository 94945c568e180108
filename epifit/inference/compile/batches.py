"""Compiled functions of one draw, applied to any number of draws in batches of a fixed size."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Int

from epifit.inference.compile.cache import CompiledFunction, PyTree, compiled

BATCH_SIZE = 100
Result = TypeVar("Result")


@dataclass(frozen=True)
class DrawFunction:
    """The function `make()(draw, *common)`, compiled for a batch of draws.

    `key` must stand for everything that the function reads besides its arguments. A named tuple that the
    function returns comes back as a plain one.
    """

    key: str
    make: Callable[[], Callable[..., PyTree]]
    scalar_loops: bool = True

    def compile(self, size: int, batch: PyTree, *common: PyTree) -> CompiledFunction:
        """Return the function for `size` draws with arguments like these, which may still be compiling."""

        def make() -> Callable[..., PyTree]:
            function = self.make()

            def one(row: tuple[PyTree, jax.Array], common: PyTree) -> PyTree:
                result = function(row[0], *common)
                return tuple(result) if isinstance(result, tuple) else result

            return lambda batch, *common: lax.map(lambda row: one(row, common), (batch, jnp.arange(size)))

        return compiled(f"{self.key} {size}", make, batch, *common, scalar_loops=self.scalar_loops)

    def __call__(self, size: int, batch: PyTree, *common: PyTree) -> PyTree:
        """Return the results, in NumPy, for a `batch` whose arrays lead with an axis of this `size`."""
        return jax.tree.map(np.asarray, self.compile(size, batch, *common)(batch, *common))


def in_batches(
    function: Callable[[np.ndarray], Result], rows: Int[np.ndarray, " draw"], size: int = BATCH_SIZE
) -> Result:
    """Return the joined results of `function` on batches of exactly `size` of these rows, run on threads."""
    count = len(rows)
    batches = rows[np.minimum(np.arange(-(-count // size) * size), count - 1)].reshape(-1, size)
    # The first call may compile, and the others would only wait for it.
    first = function(batches[0])
    # Each batch is copied into place as it ends, so that the results are not held twice.
    joined = jax.tree.map(lambda part: np.empty((batches.size, *part.shape[1:]), part.dtype), first)

    def store(number: int) -> None:
        result = function(batches[number]) if number else first
        for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(result), strict=True):
            whole[number * size : (number + 1) * size] = part

    with ThreadPoolExecutor(cores()) as pool:
        list(pool.map(store, range(len(batches))))
    return jax.tree.map(lambda whole: whole[:count], joined)


def cores() -> int:
    """Return how many threads to keep busy: `EPIFIT_THREADS`, or the cores that this process may use."""
    chosen = os.environ.get("EPIFIT_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
