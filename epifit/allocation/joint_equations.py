"""An objective as a differentiable function of the courses of all strata, when those affect each other.

Each draw is solved as in `equations`, but all its regions and age groups are solved together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from epifit.allocation.campaign import ByStratum, Campaign
from epifit.allocation.equations import Draw, Segments, segments_of, slopes_by_amount
from epifit.allocation.objectives import FewestEvents, Objective, PerDraw, Rows, Terms
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.solver import Solver
from epifit.dynamics.strata import ArrayEquations
from epifit.dynamics.vector_field import Change, Values, VectorField
from epifit.inference.compile.batches import DrawFunction, in_batches
from epifit.inference.likelihood.draws import MORE_STEPS
from epifit.problem.shape import shape_of
from epifit.projection.by_region import stacked
from epifit.projection.interventions import BASELINE
from epifit.projection.trajectories import Projector

# The search only compares splits, which are then scored at the study's own tolerance.
_TOLERANCE = 3e-4
# It solves a hundred draws at a time, which small batches spread over the cores.
_BATCH_SIZE = 10
# A draw has a part for each of the objective's accumulators.
Amounts = Float[np.ndarray, "draw region part term"]
Gradients = Float[np.ndarray, "draw stratum"]


@dataclass(frozen=True, eq=False)
class JointEquations:
    """The `projector` must have the campaign among its scenarios. A draw that fails has NaN."""

    projector: Projector
    campaign: Campaign
    objective: Objective

    @cached_property
    def _edges(self) -> np.ndarray:
        return self.projector.edges[int(self.projector.edge(self.projector.problem.end)) :]

    @cached_property
    def _segments(self) -> Segments:
        return segments_of(self.projector, self.campaign, self.objective)

    @cached_property
    def _field(self) -> VectorField:
        """The equations with only what the objective counts. They find the forces from other regions."""
        field = self.projector.field
        counted = tuple(field.accumulators[k] for k in self.objective.accumulators(self.projector))
        changes = tuple(change for change in field.changes if not change.couples)
        return replace(field, changes=changes, accumulators=counted)

    @cached_property
    def states(self) -> dict[str, np.ndarray]:
        """Each region's states at the end of the data."""
        return self.projector.states_at_end()

    @cached_property
    def _draws(self) -> Draw:
        """The inputs as (draw, region, ...). They have no levels for an age group's doses, which are 0."""
        projector, field, found = self.projector, self.projector.field, []
        stages = JumpProcess(field).stages
        waiting = (column for k in self.objective.accumulators(projector) for column in stages[k])
        columns = [*range(len(field.compartments)), *waiting]
        for region in self.campaign.regions:
            inputs = projector.inputs(region, BASELINE, projector.rows, self._edges)
            pairs = zip(field.changes, inputs.levels, strict=True)
            levels = [level for change, level in pairs if change.index is None]
            factors = self.objective.factors(projector, inputs)
            found.append(Draw(inputs.values, levels, self.states[region][:, columns], factors))
        return stacked(found)

    def values(self, courses: ByStratum, rows: Rows) -> PerDraw:
        """Return the objective's value in the draws `rows`."""
        return self.objective.value(self._terms(rows, self._solve(courses, rows)[0]))

    def values_and_gradients(self, courses: ByStratum, rows: Rows) -> tuple[PerDraw, Gradients]:
        """Return the same, with each draw's gradient through the solver."""
        objective = self.objective
        if isinstance(objective, FewestEvents):
            # The value is linear in the amounts, so its slopes are known without solving first.
            slopes = np.full((len(rows), len(self.campaign.regions), 1, 1), -1.0)
        else:
            amounts = self._solve(courses, rows)[0]
            by_term, slopes = objective.slopes(self._terms(rows, amounts)), np.zeros_like(amounts)
            for region, part in np.ndindex(amounts.shape[1:3]):
                terms = partial(self._terms_of, rows, region, part)
                slopes[:, region, part] = by_term * slopes_by_amount(terms, amounts[:, region, part])
        amounts, gradients = self._solve(courses, rows, slopes)
        return objective.value(self._terms(rows, amounts)), gradients.reshape(len(rows), -1)

    def _terms_of(self, rows: Rows, region: int, part: int, amounts: Terms) -> Terms:
        return self.objective.of_amounts(self.projector, self.campaign.regions[region], rows, amounts, part)

    def _terms(self, rows: Rows, amounts: Amounts) -> Terms:
        solved, amounts = np.isfinite(amounts).all(axis=(1, 2, 3)), np.nan_to_num(amounts)
        terms = [self._terms_of(rows, r, k, amounts[:, r, k]) for r, k in np.ndindex(amounts.shape[1:3])]
        return np.where(solved[:, None], np.sum(terms, axis=0), np.nan)

    def _solve(self, courses: ByStratum, rows: Rows, slopes: Amounts | None = None) -> tuple[np.ndarray, ...]:
        """Return the amounts, followed by the gradient of their sum times any `slopes`."""
        common = self._segments, self.campaign.by_region(courses), self.projector.problem.inputs.coupling

        def solve(function: DrawFunction, own: np.ndarray) -> tuple[np.ndarray, ...]:
            draws = jax.tree.map(lambda part: part[rows[own]], self._draws)
            return tuple(function(len(own), (draws, None if slopes is None else slopes[own]), *common))

        # A gradient's cost grows with the limit on steps, so only the draws that fail get the higher one.
        found = in_batches(partial(solve, self._usual), np.arange(len(rows)), _BATCH_SIZE)
        started = np.isfinite(self._draws.state[rows, :, 0]).all(axis=1)
        if len(again := np.flatnonzero(started & np.isnan(found[0]).any(axis=(1, 2, 3)))):
            retried = in_batches(partial(solve, self._patient), again, 1)
            for whole, part in zip(found, retried, strict=True):
                whole[again] = part
        return found

    @cached_property
    def _usual(self) -> DrawFunction:
        return self._function(1)

    @cached_property
    def _patient(self) -> DrawFunction:
        return self._function(MORE_STEPS)

    def _function(self, more_steps: int) -> DrawFunction:
        projector, field = self.projector, self._field
        solver = shape_of(projector.problem, self._edges).with_more_steps(more_steps).solver
        solver = replace(solver, rtol=max(solver.rtol, _TOLERANCE))
        key = f"joint allocation {projector.key} {solver} {field.accumulators}"
        return DrawFunction(key, partial(_solver, projector.shape.literals, field, solver))


def _solver(literals: Values, field: VectorField, solver: Solver) -> Callable[..., tuple[Array, ...]]:
    """Return the function that solves one draw. It has no access to the problem's numbers."""

    def amounts(draw: Draw, segments: Segments, weights: Array | None, courses: Array) -> Array:
        start, rest = jnp.split(draw.state, [len(field.structure.states)], axis=1)
        daily = [own[:, None, None] * segments.daily[None, :, None] for own in courses.T]
        levels = (
            [*draw.levels, *daily]
            if field.structure.ages
            else [*draw.levels[:-1], draw.levels[-1] + daily[0]]
        )
        fixed: set[str | Change] = {*draw.values, *field.changes[: -len(daily)]}
        path = ArrayEquations(field, weights).solve(
            {**literals, **draw.values}, start, levels, segments.widths, solver, 1.0, fixed, rest
        )
        found = ((path.totals * draw.factor)[..., None] * segments.weights[None, :, None]).sum(axis=1)
        return jnp.where(path.solved[0], found, jnp.nan)

    def solve(
        own: tuple[Draw, Array | None], segments: Segments, courses: Array, weights: Array | None
    ) -> tuple[Array, ...]:
        draw, slopes = own
        if slopes is None:
            return (amounts(draw, segments, weights, courses),)
        found, pull_back = jax.vjp(partial(amounts, draw, segments, weights), courses)
        return found, pull_back(slopes)[0]

    return solve
