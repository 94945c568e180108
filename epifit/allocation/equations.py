"""An objective's terms as a differentiable function of the courses that a region gives.

Each draw is solved from its state at the end of the data. With noise it follows one future path of the
noise, but people are not whole, as that would leave no derivative.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from epifit.allocation.campaign import ByStratum, Campaign
from epifit.allocation.objectives import Objective, Rows, Terms
from epifit.dynamics.solver import Solver
from epifit.dynamics.vector_field import Change, Values, VectorField
from epifit.inference.compile.batches import DrawFunction, in_batches
from epifit.inference.compile.cache import PyTree
from epifit.inference.likelihood.draws import MORE_STEPS
from epifit.problem.data import pad
from epifit.problem.shape import shape_of, size_class
from epifit.projection.interventions import BASELINE
from epifit.projection.trajectories import Projector


class Draw(NamedTuple):
    """The solver's inputs without the campaign. `factor` multiplies what is counted in each segment."""

    values: dict[str, np.ndarray]
    levels: list[np.ndarray]
    state: np.ndarray
    factor: np.ndarray


class Segments(NamedTuple):
    """The days in each segment, its doses a day for each course of the campaign, and its weight by term."""

    widths: np.ndarray
    daily: np.ndarray
    weights: np.ndarray


def segments_of(projector: Projector, campaign: Campaign, objective: Objective) -> Segments:
    """Return the segments after the data, padded as the solver takes them."""
    first = int(projector.edge(projector.problem.end))
    edges = projector.edges[first:]
    since = (edges[1:] + edges[:-1]) / 2 - campaign.first
    daily = ((since > 0) & (since < campaign.days)) / campaign.days
    parts = np.diff(edges), daily, objective.weights(projector)[first:]
    return Segments(*(pad(part, size_class(len(daily))) for part in parts))


def slopes_by_amount(terms: Callable[[Terms], Terms], amounts: Terms) -> Terms:
    """Return each term's derivative. It depends only on its own amount, so one difference gives them all."""
    rise, step = terms((1 + 1e-4) * amounts) - terms((1 - 1e-4) * amounts), 2e-4 * amounts
    return np.divide(rise, step, out=np.zeros_like(rise), where=step > 0)


@dataclass(frozen=True, eq=False)
class Equations:
    """The `projector` must have the campaign among its scenarios, so that its edges include its dates."""

    projector: Projector
    campaign: Campaign
    objective: Objective

    @cached_property
    def _first(self) -> int:
        """The first segment after the data."""
        return int(self.projector.edge(self.projector.problem.end))

    @cached_property
    def _solver(self) -> Solver:
        shape = shape_of(self.projector.problem, self.projector.edges[self._first :])
        return shape.with_more_steps(MORE_STEPS).solver

    @cached_property
    def _segments(self) -> Segments:
        return segments_of(self.projector, self.campaign, self.objective)

    @cached_property
    def draws(self) -> dict[str, Draw]:
        """The inputs of every draw, by region."""
        projector, found, states = self.projector, {}, self.projector.states_at_end()
        for region in self.campaign.regions:
            inputs = projector.inputs(region, BASELINE, projector.rows, projector.edges[self._first :])
            factor = self.objective.factors(projector, inputs)[..., 0]
            found[region] = Draw(inputs.values, inputs.levels, states[region], factor)
        return found

    def _call(
        self, kind: Callable[..., Callable[..., PyTree]], draws: PyTree, rows: Rows, at: float
    ) -> PyTree:
        """Return the function that `kind` makes of `_amounts`, for these rows of `draws`."""
        projector, solver = self.projector, self._solver
        (column,) = self.objective.accumulators(projector)
        amounts = partial(_amounts, projector.shape.literals, projector.field, solver, column)
        key = f"allocation {kind.__name__} {projector.key} {solver} {column}"
        function = DrawFunction(key, partial(kind, amounts))

        def batch(own: Rows) -> PyTree:
            chosen = jax.tree.map(lambda part: part[own], draws)
            return function(len(own), chosen, self._segments, np.asarray(at, float))

        return in_batches(batch, rows)

    def terms(
        self, region: str, courses: Float[np.ndarray, " level"]
    ) -> Float[np.ndarray, "draw level term"]:
        """Return the terms of every draw at each number of courses. They are NaN where a solve failed."""
        rows = self.projector.rows
        amounts = (self._call(_value, self.draws[region], rows, level) for level in courses)
        return np.stack([self.objective.of_amounts(self.projector, region, rows, own) for own in amounts], 1)

    def mean_and_gradient(self, courses: ByStratum, rows: Rows) -> tuple[float, ByStratum]:
        """Return the objective's mean over the draws `rows`, and its gradient through the solver."""
        chosen = {name: jax.tree.map(lambda part: part[rows], own) for name, own in self.draws.items()}
        every, at = np.arange(len(rows)), dict(zip(self.campaign.regions, courses, strict=True))
        amounts = {name: self._call(_value, own, every, at[name]) for name, own in chosen.items()}

        terms = {name: partial(self.objective.of_amounts, self.projector, name, rows) for name in at}
        total = np.sum([terms[region](amounts[region]) for region in at], axis=0)
        by_term, gradient = self.objective.slopes(total), []
        for region, own in chosen.items():
            by_amount = by_term * slopes_by_amount(terms[region], amounts[region])
            gradient.append(self._call(_slope, (own, by_amount), every, at[region]).mean())
        return float(self.objective.value(total).mean()), np.array(gradient)


def _amounts(
    literals: Values,
    field: VectorField,
    solver: Solver,
    column: int,
    draw: Draw,
    segments: Segments,
    courses: Array,
) -> Float[Array, " term"]:
    """Return one accumulator's weighted sums in one draw. It has no access to the problem's numbers."""
    start, rest = jnp.split(draw.state, [len(field.structure.states)])
    levels = [*draw.levels[:-1], draw.levels[-1] + courses * segments.daily[:, None]]
    fixed: set[str | Change] = {*draw.values, *field.changes[:-1]}
    path = field.solve({**literals, **draw.values}, start, levels, segments.widths, solver, 1.0, fixed, rest)
    amounts = ((path.totals[:, column] * draw.factor)[:, None] * segments.weights).sum(axis=0)
    return jnp.where(path.solved, amounts, jnp.nan)


def _value(amounts: Callable[..., Array]) -> Callable[..., Array]:
    return amounts


def _slope(amounts: Callable[..., Array]) -> Callable[..., Array]:
    def slope(draw: tuple[Draw, Array], segments: Segments, courses: Array) -> Array:
        return jax.vjp(partial(amounts, draw[0], segments), courses)[1](draw[1])[0]

    return slope
