"""The likelihood in which the variables decide the trajectory, and counts scatter independently about it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.dynamics.strata import ArrayEquations
from epifit.dynamics.vector_field import (
    Accumulator,
    Change,
    Trajectory,
    Values,
    VectorField,
    all_infections,
    imported_infections,
)
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.base import ELSEWHERE, ByStream, Solution, expected_counts
from epifit.models import Structure
from epifit.problem.data import FitData, Periods
from epifit.problem.effect_shapes import SeriesShape, level_without_effects
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape

Result = TypeVar("Result")


@dataclass(frozen=True)
class OdeLikelihood:
    """The `Likelihood` of a deterministic model. The protocol documents its methods."""

    shape: ModelShape

    def log_prob(self, values: Values, data: FitData) -> Float[Array, ""]:
        def of_region(own: Values, data: FitData, solution: Solution | None) -> Array:
            solution = solution or self.solve_region(own, data)
            streams = zip(self.shape.streams, solution.expected, data.counts, strict=True)
            total = sum(observation.log_prob(stream, mean, own, counts) for stream, mean, counts in streams)
            return total + jnp.where(solution.solved, 0.0, -jnp.inf)

        together = self.solve(values, data) if self.shape.coupled else None
        return over_regions(self.shape, of_region, values, data, together).sum()

    def trajectory(
        self, values: Values, data: FitData, tighten: ArrayLike = 1.0, noise: Sequence[Array] = ()
    ) -> Solution:
        accumulators = infection_totals(self.shape.structure)
        solution = self.solve(values, data, accumulators, tighten, noise)
        return solution._replace(totals=solution.totals[..., : len(accumulators)])

    prior_trajectory = trajectory

    def pointwise(self, problem: Problem, values: Mapping[str, np.ndarray], solution: Solution) -> ByStream:
        known, means = {**problem.known, **values}, expected_counts(problem, solution)
        return {s.name: observation.log_likelihood(s, means[s.name], known) for s in problem.streams}

    def simulate(
        self, problem: Problem, values: Mapping[str, np.ndarray], solution: Solution, rng: np.random.Generator
    ) -> ByStream:
        known, means = {**problem.known, **values}, expected_counts(problem, solution)
        return {s.name: observation.sample(s, means[s.name], known, rng) for s in problem.streams}

    def solve(
        self,
        values: Values,
        data: FitData,
        accumulators: Sequence[Accumulator] = (),
        tighten: ArrayLike = 1.0,
        noise: Sequence[Float[Array, "region segment"]] = (),
    ) -> Solution:
        """Return the result of `solve_region` in every region. Coupled regions are solved together."""
        shape, field = self.shape, self.shape.vector_field(*accumulators)

        def alone(own: Values, data: FitData, noise: Sequence[Array]) -> Solution:
            return self.solve_region(own, data, accumulators, tighten, noise)

        def arguments(own: Values, data: FitData, noise: Sequence[Array]) -> tuple:
            return {name: own[name] for name in own.keys() - shape.literals}, *self._inputs(
                field, own, data, noise
            )

        if data.coupling is None:
            return over_regions(shape, alone, values, data, noise)
        own, levels, params = over_regions(shape, arguments, values, data, noise)
        equations, fixed = ArrayEquations(field, data.coupling), fixed_in(shape, data)
        return solve_coupled(shape, equations, own, levels, params, data.widths, data.periods, tighten, fixed)

    def solve_region(
        self,
        values: Values,
        data: FitData,
        accumulators: Sequence[Accumulator] = (),
        tighten: ArrayLike = 1.0,
        noise: Sequence[Float[Array, " segment"]] = (),
    ) -> Solution:
        """Return the solution in one region, from the arguments that `over_regions` gives.

        `noise` has the multiplier of each of the shape's noises.
        """
        shape, field = self.shape, self.shape.vector_field(*accumulators)
        levels, params = self._inputs(field, values, data, noise)
        fixed = fixed_in(shape, data)
        return solve_to_reports(
            shape, field, values, levels, params, data.widths, data.periods, tighten, fixed
        )

    def _inputs(
        self, field: VectorField, values: Values, data: FitData, noise: Sequence[Array]
    ) -> tuple[list[Array], list[Values]]:
        """Return one region's `levels` and `params` for `solve_to_reports`."""
        levels = levels_of(self.shape, values, data.designs)
        middle, end = (
            field.parameters_at(values, [*(level[:, -1] for level in own), *noise], jnp)
            for own in (levels_of(self.shape, values, data.middle_designs), levels)
        )
        params: list[Values] = [end if stream.state else middle for stream in self.shape.streams]
        return [*levels, *(multiplier[:, None] for multiplier in noise)], params


def infection_totals(structure: Structure) -> tuple[Accumulator, ...]:
    """Return the accumulators of all infections, of those by carriers, and of imported ones."""
    by_carriers = (flow.name for flow in structure.infections if flow.rate.names & set(structure.carriers))
    return all_infections(structure), Accumulator(tuple(by_carriers)), imported_infections(structure)


def solve_to_reports(
    shape: ModelShape,
    field: VectorField,
    values: Values,
    levels: Sequence[Float[Array | np.ndarray, "segment node"]],
    params: Sequence[Values],
    widths: ArrayLike,
    periods: Sequence[Periods],
    tighten: ArrayLike = 1.0,
    fixed: Collection[str | Change] = (),
) -> Solution:
    """Return one region's solution and its expected reports. Fits and projections both go through this.

    `params` has the time-varying parameters that each stream reads, by segment: at its end for a stream that
    reads a state, and otherwise in its middle. The last accumulators of `field` must be those of the streams,
    and their totals are returned as reported cases. The other arguments are those of `VectorField.solve`.
    """
    y0, valid = starting_state(shape, field, values)
    path = field.solve(values, y0, levels, widths, shape.solver, tighten, fixed)
    return _with_reports(shape, field, periods, values, params, y0, path._replace(solved=path.solved & valid))


def solve_coupled(
    shape: ModelShape,
    equations: ArrayEquations,
    values: Values,
    levels: Sequence[Float[Array | np.ndarray, "region segment node"]],
    params: Sequence[Values],
    widths: ArrayLike,
    periods: Sequence[Periods],
    tighten: ArrayLike = 1.0,
    fixed: Collection[str | Change] = (),
) -> Solution:
    """Return what `solve_to_reports` does, for all coupled regions together.

    `values`, `levels`, `params` and the result lead with a region axis. `values` lacks the shape's literals.
    """
    known = {**shape.literals, **values}
    y0 = jnp.stack([values[name] for name in shape.structure.initials], axis=1)
    y0, valid = equations.equilibrium(known, y0) if shape.equilibrium_start else (y0, jnp.all(y0 >= 0))
    path = equations.solve(known, y0, levels, widths, shape.solver, tighten, fixed)
    rows = values, params, y0, path._replace(solved=path.solved & valid)
    return lax.map(lambda row: _with_reports(shape, equations.field, periods, *row), rows)


def _with_reports(
    shape: ModelShape,
    field: VectorField,
    periods: Sequence[Periods],
    values: Values,
    params: Sequence[Values],
    y0: Array,
    path: Trajectory,
) -> Solution:
    states = dict(zip(shape.structure.states, path.states.T, strict=True))
    totals = list(path.totals.T)
    column = len(totals) - sum(stream.accumulator is not None for stream in shape.streams)
    expected = []
    for stream, own, own_periods in zip(shape.streams, params, periods, strict=True):
        if stream.state:
            reports = stream.state({**own, **states}, jnp) * own[stream.scale]
        else:
            reports = totals[column] = totals[column] * own[stream.scale]
            column += 1
        expected.append(observation.expected_reports(stream, reports, values, own_periods))
    return Solution(
        tuple(expected),
        jnp.concatenate([y0[None, :], path.states]),
        jnp.stack(totals, axis=1) if totals else path.totals,
        path.solved,
        path.steps,
        jnp.concatenate([field.undosed_at_start(y0)[None, :], path.undosed]),
        path.stop,
    )


def fixed_in(shape: ModelShape, data: FitData) -> set[str | Change]:
    """Return the values and the inputs of the vector field that no fitted variable affects."""
    fitted = {effect.change for effect in shape.effects if not isinstance(effect, SeriesShape)}
    fitted |= {noise.change for noise in shape.noise} | {one for one in shape.changes if one.couples}
    return set[str | Change]((*data.constants, *shape.changes)) - fitted


def starting_state(
    shape: ModelShape, field: VectorField, values: Values
) -> tuple[Float[Array, " state"], Bool[Array, ""]]:
    """Return the states at the start of the fit, and whether they are valid."""
    y0 = jnp.asarray([values[name] for name in shape.structure.initials], float)
    return field.equilibrium(values, y0) if shape.equilibrium_start else (y0, jnp.all(y0 >= 0))


def levels_of(
    shape: ModelShape, values: Values, designs: Sequence[ArrayLike]
) -> list[Float[Array, "segment node"]]:
    """Return each of `shape.changes` at the nodes for which the effects' `designs` were made."""
    levels = {change: level_without_effects(change, values, jnp) for change in shape.changes}
    for effect, design in zip(shape.effects, designs, strict=True):
        levels[effect.change] = effect.level(values, design, levels[effect.change], jnp)
    for index, change in enumerate(change for change in levels if change.couples):
        absent = ELSEWHERE not in values
        levels[change] = jnp.zeros((shape.segments, 1)) if absent else values[ELSEWHERE][:, index, None]
    return list(levels.values())


def over_regions(
    shape: ModelShape, function: Callable[..., Result], values: Values, data: FitData, *others: object
) -> Result:
    """Return `function(values, data, *others)` of each region, stacked along a new first axis.

    The function gets that region's own values, with the known ones added, and its own rows of the data and of
    the arrays in `others`. A fit without regions has one.
    """
    values = {**data.constants, **values, **shape.literals}

    def regional(designs: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
        return {index: design for index, design in enumerate(designs) if shape.effects[index].by_region}

    def call(row: tuple) -> Result:
        own, designs, middle_designs, counts, rest = row
        own_data = data._replace(
            designs=tuple(designs.get(index, design) for index, design in enumerate(data.designs)),
            middle_designs=tuple(
                middle_designs.get(i, design) for i, design in enumerate(data.middle_designs)
            ),
            counts=counts,
        )
        return function({**values, **own}, own_data, *rest)

    by_region = {*shape.regional, ELSEWHERE} - shape.literals.keys()
    own = {name: jnp.asarray(value) for name, value in values.items() if name in by_region}
    rows = own, regional(data.designs), regional(data.middle_designs), data.counts, others
    if shape.regions:
        return lax.map(call, rows)
    return jax.tree.map(lambda part: part[None], call(jax.tree.map(lambda part: part[0], rows)))
