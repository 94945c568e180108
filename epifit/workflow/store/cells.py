"""How the counts of a fit are laid out in ArviZ's groups.

A "cell" is one region and period of a stream for which there is a count, or an upper bound on the count. The
age bands of a stream form one variable, with the cells of each band in turn, so ArviZ scores them together.
Their total is not fitted, and has no cells.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from jaxtyping import Float

from epifit.problem.problem import Problem
from epifit.problem.streams import Stream


def _variables(problem: Problem) -> dict[str, list[Stream]]:
    """Return the streams whose cells each variable holds."""
    found: dict[str, list[Stream]] = {}
    for stream in (stream for stream in problem.streams if stream.fitted):
        found.setdefault(stream.family, []).append(stream)
    return found


def at_cells(
    problem: Problem, arrays: Mapping[str, Float[np.ndarray, "*draw region period"]]
) -> dict[str, Float[np.ndarray, "*draw cell"]]:
    """Return the values of each variable, from an array for each stream."""
    return {
        name: np.concatenate([arrays[s.name][..., s.seen | s.censored] for s in streams], axis=-1)
        for name, streams in _variables(problem).items()
    }


def by_stream(problem: Problem, group: xr.Dataset) -> dict[str, Float[np.ndarray, "chain draw cell"]]:
    """Return the values that a saved group has for each fitted stream, in the order of the streams."""
    found: dict[str, np.ndarray] = {}
    for name, streams in _variables(problem).items():
        ends = np.cumsum([np.sum(stream.seen | stream.censored) for stream in streams])
        parts = np.split(group[name].values, ends[:-1], axis=-1)
        found |= {stream.name: part for stream, part in zip(streams, parts, strict=True)}
    return found


def cell_coordinates(problem: Problem) -> dict[str, object]:
    """Return the index, start, end, and any region and age band of every cell, as xarray coordinates."""
    found: dict[str, object] = {}
    for name, streams in _variables(problem).items():
        parts, dim = [_labels(problem, stream) for stream in streams], f"{name}_cell"
        found[dim] = np.arange(sum(len(part["start"]) for part in parts))
        found |= {f"{name}_{key}": (dim, np.concatenate([part[key] for part in parts])) for key in parts[0]}
    return found


def _labels(problem: Problem, stream: Stream) -> dict[str, np.ndarray]:
    rows, columns = np.nonzero(stream.seen | stream.censored)
    labels = {edge: problem.clock.dates(getattr(stream.data, edge)[columns]) for edge in ("start", "end")}
    labels |= {"region": np.array(problem.regions)[rows]} if problem.regions else {}
    return labels | ({"age": np.full(len(rows), stream.band)} if stream.band else {})
