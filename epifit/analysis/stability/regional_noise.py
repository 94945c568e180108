"""The threshold of coupled regions that each have their own noise, by simulating a rare infection.

Coupling lets the infection spread from whichever region the noise favours, so it grows faster than at mean
rates. Every draw is simulated with the same random numbers, so its result does not depend on the others. Each
path of the noise is scaled to have exactly its mean, which removes most of the random error.
"""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.sparse.csgraph import connected_components

from epifit.analysis.array_types import Array, Matrices, PerDraw, Rows
from epifit.analysis.numerics.matrices import largest_modulus
from epifit.analysis.seasons import YEAR

# F and V, each shaped (draw, case, n, n).
Pair = tuple[Matrices, Matrices]
# The steps of a path. If they would cover fewer than `_FEWEST_DAYS`, there are four times as many.
_STEPS, _FEWEST_DAYS = 6144, 15 * YEAR
_LONGEST_STEP = 7.0
# Numbers in the paths that are held at once, and steps whose factors are calculated together.
_ENTRIES, _BLOCK = 24_000_000, 16


@dataclass(frozen=True)
class RareInfection:
    """The equations x' = (F / R - V) x of n infected states. Each array has the draws as its last axis.

    F - V is in three `parts`: F, the moves between infected states, and the exits from them. Seasons and
    noise multiply each column of each part. `seasons` is (part, phase, n, draw). `slopes`, as (process, part,
    n, draw), has the change in the log multiplier per standard deviation. `memories` is (process, region,
    draw), in days.
    """

    parts: Array
    seasons: Array
    slopes: Array
    memories: Array

    @classmethod
    def of(cls, year: Pair, noise: Sequence[tuple[Pair, Array]], distance: float) -> "RareInfection":
        """Return the equations that have these F and V in each phase of the seasons.

        For each process, `noise` has F and V at two levels that are `distance` standard deviations apart,
        and each region's memory.
        """
        sums = _parts(year, by_column=True)
        seasons = np.nan_to_num(sums / sums.mean(axis=2, keepdims=True), nan=1.0)
        levels = np.log(np.abs([_parts(pair, by_column=True) for pair, _ in noise]))
        slopes = np.nan_to_num((levels[:, :, :, 1] - levels[:, :, :, 0]) / distance)
        mean = _parts((year[0].mean(axis=1), year[1].mean(axis=1)), by_column=False)
        memories = np.array([memory.T for _, memory in noise])
        return cls(np.moveaxis(mean, 1, -1), np.moveaxis(seasons, 1, -1), slopes.swapaxes(2, 3), memories)

    @classmethod
    def joined(cls, pieces: Sequence["RareInfection"]) -> "RareInfection":
        """Return the equations of the draws of all `pieces`."""
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*map(astuple, pieces), strict=True)))

    def take(self, states: Rows, draws: Rows) -> "RareInfection":
        """Return the equations of some states in some draws."""
        parts, seasons, slopes = (
            x[..., draws][:, :, states] for x in (self.parts, self.seasons, self.slopes)
        )
        arrays = parts[:, states], seasons, slopes, self.memories[..., draws]
        return RareInfection(*map(np.ascontiguousarray, arrays))


def _parts(pair: Pair, *, by_column: bool) -> Array:
    """Return the three parts of F - V along a new first axis, or only the sums of their columns."""
    infections, transitions = pair
    if by_column:
        exits = np.einsum("...ii->...i", transitions)
        moves = exits - transitions.sum(axis=-2)
        return np.array([infections.sum(axis=-2), moves * (np.abs(moves) > 1e-12 * exits), -exits])
    exits = transitions * np.eye(transitions.shape[-1])
    return np.array([infections, exits - transitions, -exits])


def threshold(system: RareInfection, cycle: float) -> PerDraw:
    """Return the number by which F must be divided for the top Lyapunov exponent to be 0.

    F must already have been divided by R at mean rates. The seasons repeat after `cycle` days.
    """
    n, size = system.parts.shape[-2:]
    regions = np.repeat(np.arange(system.memories.shape[1]), n // system.memories.shape[1])
    across = (system.parts[0] + system.parts[1]) * (1 - np.eye(n))[..., None]
    # A step may hold one exit from a state, but fewer moves to another, as those are only a series. The
    # spectral radius does not depend on the units of the states.
    links = largest_modulus(np.moveaxis(across, -1, 0))
    step = np.minimum(1 / np.maximum(-system.parts[2].min(axis=(0, 1)), 2.5 * links), _LONGEST_STEP)
    lengths = np.where(step * _STEPS < _FEWEST_DAYS, 4 * _STEPS, _STEPS)
    orders = np.where(links * step < 0.1, 2, 3)
    alike: dict[tuple[int, int, bytes], list[int]] = {}
    for row in range(size):
        alike.setdefault((lengths[row], orders[row], (across[..., row] > 0).tobytes()), []).append(row)
    found = np.zeros(size)
    for (steps, order, _), members in alike.items():
        # Regions that do not reach each other both ways grow apart, so each such set is simulated alone.
        labels = connected_components(across[..., members[0]] > 0, connection="strong")[1]
        for states in (np.flatnonzero(labels == label) for label in np.unique(labels)):
            rows = np.array(members)
            rows = rows[system.parts[0][np.ix_(states, states, rows)].any(axis=(0, 1))]
            pieces = -(-len(rows) * max(len(states), regions[-1] + 1) * steps // _ENTRIES)
            for draws in np.array_split(rows, pieces) if pieces else ():
                part = system.take(states, draws)
                if len(states) == 1:
                    own = -part.parts[0, 0, 0] / part.parts[2, 0, 0]
                else:
                    multipliers = _multipliers(part, regions[states], step[draws], steps, cycle)
                    own = _root(part.parts * step[draws], multipliers, steps, order)
                found[draws] = np.maximum(found[draws], own)
    return found


@cache
def _shocks(process: int, steps: int, regions: int) -> Array:
    """Return white noise, as (step, region), that has exactly the same power at every frequency."""
    angles = np.random.default_rng(process).uniform(0, 2 * np.pi, (steps // 2 + 1, regions))
    return (np.fft.irfft(np.exp(1j * angles), steps, axis=0) * np.sqrt(steps)).astype(np.float32)


def _path(process: int, memory: Array, step: PerDraw, steps: int) -> Array:
    """Return the mean of a standard process over each step, as (step, region, draw).

    It is the autoregression with the variance of those means, and the process's integrated autocovariance.
    """
    length = np.maximum(step / memory, 1e-5)
    variance = 2 * (1 + np.expm1(-length) / length) / length
    decay = (2 - variance * length) / (2 + variance * length)
    shocks = _shocks(process, steps, len(memory))[..., None]
    path, decay = shocks * np.sqrt(variance * (1 - decay**2)).astype(np.float32), decay.astype(np.float32)
    path[0] = shocks[0] * np.sqrt(variance)
    for before, now in pairwise(path):
        now += decay * before
    return path


def _multipliers(
    system: RareInfection, regions: Rows, step: PerDraw, steps: int, cycle: float
) -> list[Array | None]:
    """Return each part's multipliers as (step, n, draw), or None for a part that is constant."""
    paths = [_path(k, memory, step, steps) for k, memory in enumerate(system.memories)]
    if not np.array_equal(regions, np.arange(system.memories.shape[1])):
        paths = [path[:, regions] for path in paths]
    _, count, n, size = system.seasons.shape
    phases = (np.outer(np.arange(steps) + 0.5, step * count / (cycle or YEAR)).astype(int) % count) * size
    found: list[Array | None] = []
    for season, slopes in zip(system.seasons, system.slopes.swapaxes(0, 1).astype(np.float32), strict=True):
        seasonal = not np.allclose(season, 1, rtol=1e-9)
        if not seasonal and np.abs(slopes).max() < 1e-9:
            found.append(None)
            continue
        values = paths[0] * slopes[0]
        for path, slope in zip(paths[1:], slopes[1:], strict=True):
            values += path * slope
        np.exp(values, out=values)
        at = phases + np.arange(size)
        for state in range(n if seasonal else 0):
            values[:, state] *= season[:, state].astype(np.float32).take(at)
        found.append(values)
    return found


def _root(parts: Array, multipliers: list[Array | None], steps: int, order: int) -> PerDraw:
    """Return the divisor of F that stops the growth: by secants on the start of the path, then on it all."""

    def growth(logarithm: PerDraw, count: int) -> PerDraw:
        divided = parts * np.array([np.exp(-logarithm), *np.ones((2, len(logarithm)))])[:, None, None]
        return _growth(divided, [x if x is None else x[:count] for x in multipliers], count, order)

    short, logarithm, change = steps // 12, np.zeros(parts.shape[-1]), np.full(parts.shape[-1], 0.2)
    value, slope = growth(logarithm, short), np.full(parts.shape[-1], np.nan)
    for _ in range(3):
        logarithm, before = logarithm + change, value
        value = growth(logarithm, short)
        # A short secant would be mostly rounding error.
        slope = np.where(np.abs(change) > 1e-3, (value - before) / change, slope)
        change = np.clip(-value / slope, -1.5, 1.5)
    logarithm = logarithm + change
    return np.exp(logarithm - growth(logarithm, steps) / slope)


def _growth(parts: Array, multipliers: list[Array | None], steps: int, order: int) -> PerDraw:
    """Return the mean log growth in a step. The `parts` are rates times the length of a step.

    Each state's own growth is exact over each half step. Between the halves, the moves between states are a
    Taylor series of this `order`.
    """
    n, size = parts.shape[-2:]
    for part, values in zip(parts, multipliers, strict=True):
        part /= 1.0 if values is None else values.mean(axis=0)
    own = np.ascontiguousarray(np.einsum("piid->pid", parts) / 2, dtype=np.float32)
    across = np.ascontiguousarray(parts * (1 - np.eye(n))[..., None], dtype=np.float32)
    links = [(matrix, values) for matrix, values in zip(across, multipliers, strict=True) if matrix.any()]
    steady = sum(rate for rate, values in zip(own, multipliers, strict=True) if values is None)
    x, total = np.full((n, size), 1 / n, dtype=np.float32), np.zeros(size)
    # One block is run first and not counted, as the start may be far from the units of the states.
    for number, first in enumerate([0, *range(0, steps, _BLOCK)]):
        halves = np.zeros((min(_BLOCK, steps - first), n, size), dtype=np.float32) + steady
        for rate, values in zip(own, multipliers, strict=True):
            if values is not None:
                halves += rate * values[first : first + _BLOCK]
        # The fastest growth is taken out of each step, so that single precision cannot overflow.
        fastest = halves.max(axis=1)
        halves -= fastest[:, None]
        sums = np.empty_like(fastest)
        for k, half in enumerate(np.exp(np.maximum(halves, -15, out=halves), out=halves)):
            x *= half
            term = x
            for power in range(1, order + 1):
                moved = [
                    np.einsum("ijd,jd->id", matrix, term if values is None else term * values[first + k])
                    for matrix, values in links
                ]
                term = sum(moved[1:], moved[0])
                if power > 1:
                    term *= 1 / power
                x += term
            x *= half
            x /= np.add.reduce(x, axis=0, out=sums[k])
        if number:
            total += (np.log(sums) + 2 * fastest).sum(axis=0)
    return total / steps
