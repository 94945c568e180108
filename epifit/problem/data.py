"""The numbers of a problem, as the padded arrays that its compiled likelihood takes as arguments."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.vector_field import SMOOTH_NODES, Values
from epifit.problem.effect_shapes import TrendShape
from epifit.problem.effects import Effect
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape
from epifit.problem.streams import Stream
from epifit.problem.timeline import Clock

MIDDLE = np.array([0.5])


class Periods(NamedTuple):
    """How the solver's segments make up one stream's reporting periods.

    `period` is the one to which each segment's amount is added, or -1 if there is none. `weekday` has a 1 for
    each period's day of the week, and has no columns unless the stream has weekday effects.
    """

    period: Int[np.ndarray, " segment"]
    weekday: Float[np.ndarray, "period weekday"]


class Counts(NamedTuple):
    """One stream's observations.

    Gaps and padding are neither `observed` nor have a bound `below`, which is 0.
    """

    counts: Float[np.ndarray, "region period"]
    observed: Bool[np.ndarray, "region period"]
    below: Float[np.ndarray, "region period"]
    trials: Float[np.ndarray, "region period"]
    length: Int[np.ndarray, " region"]


class FitData(NamedTuple):
    """Every number that the likelihood reads, other than the fitted variables.

    `constants` are the known variables, and have a region axis where they differ by region. `widths` are the
    days in each segment, and are 0 in the padding. `designs` has each effect's design at the nodes that the
    solver needs, and `middle_designs` in the middle of each segment. `coupling` is that of `Inputs`.
    """

    constants: dict[str, np.ndarray]
    widths: Float[np.ndarray, " segment"]
    designs: tuple[Operand, ...]
    middle_designs: tuple[Operand, ...]
    periods: tuple[Periods, ...]
    counts: tuple[Counts, ...]
    coupling: Float[np.ndarray, "region region"] | None = None


def data_of(problem: Problem, shape: ModelShape) -> FitData:
    """Return the problem's numbers, padded to the sizes of its `shape`."""
    edges, size = problem.edges, shape.segments

    def design(effect: Effect, index: int, nodes: np.ndarray) -> Operand:
        t = edges[:-1, None] + np.diff(edges)[:, None] * nodes
        found, own = effect.design(pad(t, size, repeat=True)), shape.effects[index]
        if own.by_region:
            return np.broadcast_to(found, (shape.regions or 1, *found.shape[1:]))
        return pad(found, own.size, axis=-1) if isinstance(own, TrendShape) else found

    return FitData(
        {
            name: np.asarray(value, float)
            for name, value in problem.known.items()
            if name not in shape.literals
        },
        pad(np.diff(edges), size),
        tuple(
            design(effect, index, SMOOTH_NODES if shape.is_smooth(effect.shape.change) else MIDDLE)
            for index, effect in enumerate(problem.effects)
        ),
        tuple(design(effect, index, MIDDLE) for index, effect in enumerate(problem.effects)),
        tuple(periods_of(stream, problem.clock, edges, size) for stream in problem.streams),
        tuple(_counts(stream, size) for stream in problem.streams),
        problem.inputs.coupling,
    )


def periods_of(stream: Stream, clock: Clock, edges: np.ndarray, size: int) -> Periods:
    """Return how the segments between `edges` make up the stream's periods, padded to `size`."""
    data = stream.data
    period = data.period_of((edges[1:] + edges[:-1]) / 2) if len(data.end) else np.full(len(edges) - 1, -1)
    if stream.state:
        # A state is read at the end of a period, so only its last segment counts.
        period = np.where(period != np.append(period[1:], -1), period, -1)
    first = clock.origin.weekday() if clock.origin else 0
    weekday = np.eye(7)[(np.round(data.start).astype(int) + first) % 7, : 7 * stream.shape.day_of_week]
    return Periods(pad(period + 1, size) - 1, pad(weekday, size))


def _counts(stream: Stream, size: int) -> Counts:
    data = stream.data
    arrays = (
        np.nan_to_num(data.values),
        stream.seen,
        np.where(stream.censored, data.below, 0.0),
        stream.tested,
    )
    counts, observed, below, trials = (pad(array, size, axis=1) for array in arrays)
    return Counts(counts, observed, below, trials, np.full(len(counts), len(data.end)))


def pad(array: Operand, size: int, axis: int = 0, *, repeat: bool = False, xp: ArrayModule = np) -> Operand:
    """Return the array lengthened to `size` along `axis`, with zeros or, with `repeat`, its last values."""
    widths = [(0, 0)] * array.ndim
    widths[axis] = 0, size - array.shape[axis]
    return xp.pad(array, widths, "edge" if repeat else "constant")


def pad_knots(shape: ModelShape, values: Values, xp: ArrayModule = np) -> dict[str, Operand]:
    """Return `values` with each trend's coefficients padded to the number that the shape has."""
    return {**values, **{t.knots: pad(values[t.knots], t.size, axis=-1, xp=xp) for t in shape.trends}}
