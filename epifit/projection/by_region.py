"""Joining the arrays of regions that are solved together, and taking them apart again."""

from collections.abc import Sequence
from operator import itemgetter
from typing import TypeVar

import jax
import numpy as np

# Regions that must be advanced together, because they infect each other.
System = tuple[str, ...]
Tree = TypeVar("Tree")


def stacked(by_region: Sequence[Tree]) -> Tree:
    """Return the regions' arrays, which lead with a draw axis, as arrays of (draw, region, ...)."""
    return jax.tree.map(lambda *parts: np.stack(parts, axis=1), *by_region)


def unstacked(arrays: Tree, regions: System) -> dict[str, Tree]:
    """Return each region's part of arrays of (draw, region, ...)."""
    return {name: jax.tree.map(itemgetter(np.s_[:, k]), arrays) for k, name in enumerate(regions)}


def joined_by_draw(by_region: list[Tree]) -> Tree:
    """Return the regions' arrays joined, so that each draw has a row for every region."""
    return jax.tree.map(
        lambda part: part.reshape(len(part) * len(by_region), *part.shape[2:]), stacked(by_region)
    )


def split_by_region(arrays: Tree, regions: System) -> dict[str, Tree]:
    """Return each region's rows of such arrays."""
    count = len(regions)
    return unstacked(jax.tree.map(lambda x: x.reshape(len(x) // count, count, *x.shape[1:]), arrays), regions)
