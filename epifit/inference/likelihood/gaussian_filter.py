"""A Gaussian filter for the logarithms of the compartments and for the noise, with their marginal likelihood.

Chance has two sources, and each is carried forward on the scale on which it is nearly linear. Demographic
noise adds people, so the linear noise approximation carries the mean and covariance of the compartments
themselves. Environmental noise multiplies them, so it is added afterwards to their logarithms. The two scales
are joined by giving each compartment the log-normal distribution with its mean and variance, and keeping the
correlations. A count then updates one logarithm by quadrature, and the rest by regression on that one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.linearisation import Linearisation
from epifit.dynamics.moments import MomentEquations, Moments
from epifit.dynamics.solver import Solver
from epifit.dynamics.vector_field import Values, polynomial_at
from epifit.inference.likelihood.count_update import Update, count_update
from epifit.inference.likelihood.observation import MINIMUM_MEAN
from epifit.inference.likelihood.ode import fixed_in
from epifit.inference.likelihood.segments import (
    Segments,
    jump_process,
    noise_variables,
    segments_of,
    starting_compartments,
)
from epifit.problem.data import FitData
from epifit.problem.shape import ModelShape

# Every count corrects the state, so errors do not build up as they do in one long solve.
_TOLERANCE_FACTOR = 1e4
# A segment may take this many steps besides its share of the solver's limit.
_SPARE_STEPS = 12
# The largest variance of a compartment, over its mean squared.
_MAX_RELATIVE_VARIANCE = 1e6


class Gaussian(NamedTuple):
    """The joint normal distribution of the random compartments' logarithms, and of `normal` variables.

    `mean` is that of every compartment itself, which may be 0. A counter holds expected reports. The first
    of the `normal` variables are the values of the noise.
    """

    mean: Float[Array, " compartment"]
    normal: Float[Array, " variable"]
    covariance: Float[Array, "random+variable random+variable"]


class FilterState(NamedTuple):
    """The distribution given the counts so far, the `days` that have been solved, and the solver's state."""

    gaussian: Gaussian
    solved: Bool[Array, ""]
    days: Float[Array, ""]
    steps: Float[Array, ""]
    next_step: Float[Array, ""]


@dataclass(frozen=True, eq=False)
class GaussianFilter:
    """The filter of one region, made from the arguments that `over_regions` gives."""

    shape: ModelShape
    values: Values
    data: FitData
    tighten: ArrayLike = 1.0

    @cached_property
    def process(self) -> JumpProcess:
        return jump_process(self.shape)

    @cached_property
    def segments(self) -> Segments:
        return segments_of(self.shape, self.values, self.data)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.process, len(self.shape.noise), self.shape.literals)

    @cached_property
    def _equations(self) -> MomentEquations:
        given = self.shape.solver
        solver = Solver(
            given.method,
            given.rtol * _TOLERANCE_FACTOR,
            given.atol * _TOLERANCE_FACTOR,
            _SPARE_STEPS + given.max_steps // self.shape.segments,
            self.process.size + len(self.linearisation.random),
        )
        return MomentEquations(self.linearisation, solver, fixed_in(self.shape, self.data))

    def start(self) -> FilterState:
        """Return the state at the start, where the compartments are known and the noise is stationary."""
        mean, valid = starting_compartments(self.shape, self.values, self.segments)
        sd = noise_variables(self.shape, self.values)[0]
        variances = jnp.concatenate([jnp.zeros(len(self.linearisation.random)), sd**2])
        gaussian = Gaussian(mean, jnp.zeros_like(sd), _diagonal_matrix(variances))
        return FilterState(gaussian, valid, jnp.zeros(()), jnp.zeros(()), jnp.ones(()))

    def log_likelihood(self) -> Float[Array, ""]:
        """Return the log probability of all counts, differentiably. It is -inf if a solve fails."""

        @partial(jax.checkpoint, prevent_cse=False)
        def advance(state: FilterState, segment: Segments) -> tuple[FilterState, Array]:
            state, one_step = self.advance(state, segment)
            return self.marginal(state), one_step[:, 2].sum()

        def step(state: FilterState, segment: Segments) -> tuple[FilterState, Array]:
            return lax.cond(
                (segment.width > 0) & state.solved, advance, lambda *_: (state, 0.0), state, segment
            )

        last, terms = lax.scan(step, self.start(), self.segments)
        return jnp.where(last.solved, terms.sum(), -jnp.inf)

    def advance(self, state: FilterState, segment: Segments) -> tuple[FilterState, Float[Array, "stream 3"]]:
        """Return the state after one segment and its counts, and each stream's row of `Solution.one_step`.

        The normal variables gain the segment's log multipliers, and the log of each stream that reads a state.
        """
        state, centres = self._predict(state, segment)
        gaussian, rows = state.gaussian, []
        random = self.linearisation.random
        counters, read = (
            iter(self.process.counters),
            iter(range(len(gaussian.normal) - centres, len(gaussian.normal))),
        )
        for stream, report in zip(self.shape.streams, segment.reports, strict=True):
            if stream.state:
                index = len(random) + (own := next(read))
                variance, centre = gaussian.covariance[index, index], gaussian.normal[own]
            else:
                index = random.index(own := next(counters))
                variance = gaussian.covariance[index, index]
                centre = jnp.log(gaussian.mean[own] + MINIMUM_MEAN) - variance / 2
            sd = jnp.sqrt(jnp.maximum(variance, 0) + 1e-12)
            update = count_update(stream, self.values, centre, sd, report)
            seen = report.observed | (report.below > 0)
            update = Update(*(jnp.where(seen, new, old) for new, old in zip(update, (0, 0, 1), strict=True)))
            gaussian = self._regress(gaussian, gaussian.covariance[index] / sd, update)
            rows.append(jnp.stack([centre, sd**2, update.log_prob]))
        return state._replace(gaussian=gaussian), jnp.stack(rows)

    def marginal(self, state: FilterState) -> FilterState:
        """Return the state with no normal variables but the noise."""
        (mean, normal, covariance), processes = state.gaussian, len(self.shape.noise)
        size = len(self.linearisation.random) + processes
        return state._replace(gaussian=Gaussian(mean, normal[:processes], covariance[:size, :size]))

    def state_after(self, segments: ArrayLike) -> FilterState:
        """Return the state given the counts of this many of the first segments, which may be traced."""

        def advance(index: Array, state: FilterState) -> FilterState:
            after = self.advance(state, jax.tree.map(lambda part: part[index], self.segments))[0]
            return self.marginal(after)._replace(solved=state.solved & after.solved)

        return lax.fori_loop(0, segments, advance, self.start())

    def compartments(self, gaussian: Gaussian, deviations: Float[Array, " variable"]) -> Array:
        """Return every compartment, when the logarithms of the random ones are this far from their means."""
        count = len(self.linearisation.random)
        factor = jnp.exp(deviations[:count] - _diagonal(gaussian.covariance)[:count] / 2)
        return self.linearisation.moved(gaussian.mean, factor)

    def _predict(self, state: FilterState, segment: Segments) -> tuple[FilterState, int]:
        random, processes, noise = self.linearisation.random, len(self.shape.noise), segment.noise
        count, (mean, normal, covariance) = len(random), state.gaussian
        others = len(normal)
        # A counter is emptied when its period begins, and holds events while the equations are solved.
        reports = [r for s, r in zip(self.shape.streams, segment.reports, strict=True) if not s.state]
        first = self.process.counters.start
        scale = jnp.concatenate([jnp.ones(first), jnp.asarray([r.scale for r in reports], float)])
        kept = jnp.concatenate([jnp.ones(first), jnp.asarray([~r.restarts for r in reports], float)])
        mean = mean * kept / scale
        variances = _diagonal(covariance)
        spread = self._random_part(mean) * jnp.sqrt(_over_argument(jnp.expm1, variances[:count]))
        moments = Moments(
            mean,
            covariance[:count, :count] * _outer(spread, spread),
            covariance[:count, count:] * spread[:, None],
        )
        average = noise.average_decay * normal[:processes] + noise.offset
        own_variance = noise.average_with_end**2 + noise.average_alone**2
        average_variance = noise.average_decay**2 * variances[count : count + processes] + own_variance
        multipliers = jnp.exp(average + average_variance / 2)
        found = self._equations.propagate(
            self.values,
            moments,
            segment.inputs,
            multipliers,
            segment.width,
            state.next_step,
            self.tighten,
        )
        mean = jnp.maximum(found.moments.mean, 0)
        natural, cross, by_noise = found.moments.covariance, found.moments.cross, found.by_noise
        amounts = self._random_part(mean)
        if read := sum(bool(stream.state) for stream in self.shape.streams):
            levels = [*(polynomial_at(list(row), 1.0) for row in segment.inputs), *multipliers]
            measured, slopes = self._measured(mean, levels, segment)
            rows = jnp.concatenate([jnp.eye(count), slopes])
            natural, cross, by_noise = (
                _product(rows, _product(rows, natural).T),
                _product(rows, cross),
                _product(rows, by_noise),
            )
            amounts = jnp.concatenate([amounts, measured])

        natural_variances = jnp.maximum(_diagonal(natural), 0)
        inverse = lax.rsqrt(amounts**2 + natural_variances / _MAX_RELATIVE_VARIANCE + 1e-60)
        shrink = inverse * jnp.sqrt(_over_argument(jnp.log1p, natural_variances * inverse**2))
        logs, cross = natural * _outer(shrink, shrink), cross * shrink[:, None]
        joint = jnp.block([[logs, cross], [cross.T, covariance[count:, count:]]])

        # The noise moves on, and each logarithm gains its elasticity times the segment's log multiplier.
        size = count + read
        joint = jnp.pad(joint, (0, processes))
        elasticity = by_noise * inverse[:, None]
        added = jnp.zeros(size)
        for k in range(processes):
            end, middle = (np.arange(len(joint)) == size + offset + k for offset in (0, others))
            with_average = jnp.concatenate([elasticity[:, k], jnp.zeros(others + processes)]) + middle
            move = noise.average_decay[k] * with_average + (noise.decay[k] - 1) * end
            shared = noise.average_with_end[k] * with_average + noise.end_sd[k] * end
            alone = noise.average_alone[k] * with_average
            row = joint[size + k] + joint[size + k, size + k] / 2 * move
            joint += _outer(move, row) + _outer(row, move) + _outer(shared, shared) + _outer(alone, alone)
            added += (2 * move * row + shared**2 + alone**2)[:size]
        mean = self.linearisation.moved(mean * scale, jnp.exp(added[:count] / 2))
        normal = jnp.concatenate([noise.decay * normal[:processes], normal[processes:], average])
        if read:
            centres = jnp.log(jnp.maximum(amounts[count:], 0) + MINIMUM_MEAN) - _diagonal(logs)[count:] / 2
            order = [*range(count), *range(size, len(joint)), *range(count, size)]
            for _ in range(2):
                joint = jnp.stack([joint[index] for index in order], axis=1)
            normal = jnp.concatenate([normal, centres])
        # A failed solve keeps the last good mean, from which its cause is explained.
        gaussian = Gaussian(jnp.where(found.solved, mean, state.gaussian.mean), normal, joint)
        days = state.days + jnp.where(found.solved, segment.width, 0.0)
        return FilterState(gaussian, found.solved, days, state.steps + found.steps, found.next_step), read

    def _measured(self, mean: Array, levels: list[Array], segment: Segments) -> tuple[Array, Array]:
        """Return what each stream that reads a state expects, and its slopes in the random compartments."""
        params = self.process.field.parameters_at(self.values, levels, jnp)
        pairs = list(zip(self.shape.streams, segment.reports, strict=True))

        def measure(y: list[Array]) -> Array:
            given = params | self.process.states(y)
            return jnp.stack(
                [stream.state(given, jnp) * report.scale for stream, report in pairs if stream.state]
            )

        slopes = jax.jacfwd(measure)(list(mean))
        directions = map(self.linearisation.direction, self.linearisation.random)
        along = [sum(sign * slopes[index] for index, sign in one.items()) for one in directions]
        return measure(list(mean)), jnp.stack(along, axis=1)

    def _regress(self, gaussian: Gaussian, gain: Array, update: Update) -> Gaussian:
        """Return the distribution after the `update` of a standardised variable with the covariances `gain`."""
        count, change = len(self.linearisation.random), update.variance - 1
        shift = gain * update.mean
        factor = jnp.exp(shift[:count] + gain[:count] ** 2 * change / 2)
        return Gaussian(
            self.linearisation.moved(gaussian.mean, factor),
            gaussian.normal + shift[count:],
            gaussian.covariance + change * _outer(gain, gain),
        )

    def _random_part(self, values: Float[Array, " compartment"]) -> Float[Array, " random"]:
        random = self.linearisation.random
        return values if len(random) == len(values) else jnp.stack([values[index] for index in random])


def _over_argument(function: Callable[[Array], Array], x: Array) -> Array:
    """Return `function(x) / x`, for a function that is close to `x` near 0."""
    x = jnp.maximum(x, 1e-8)
    return function(x) / x


def _outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def _product(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[None, :, :]).sum(axis=1)


def _diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[index, index] for index in range(len(matrix))])


def _diagonal_matrix(values: Array) -> Array:
    return np.eye(len(values)) * values[None, :]
