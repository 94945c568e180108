"""A Gaussian filter for the logarithms of the compartments and for the noise, with their marginal likelihood.

`prediction.py` carries the distribution over a segment. A count then updates one logarithm by quadrature, and
the rest by regression on that one.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.arrays import Operand
from epifit.dynamics.array_moments import ArrayMomentEquations
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.linearisation import Linearisation
from epifit.dynamics.moments import MomentEquations
from epifit.dynamics.solver import Solver
from epifit.dynamics.vector_field import Values
from epifit.inference.likelihood.count_update import Update, count_update
from epifit.inference.likelihood.observation import MINIMUM_MEAN
from epifit.inference.likelihood.ode import fixed_in
from epifit.inference.likelihood.prediction import Gaussian, Prediction, diagonal, outer
from epifit.inference.likelihood.segments import (
    Report,
    Segments,
    counter_scales,
    jump_process,
    noise_variables,
    segments_of,
    starting_compartments,
)
from epifit.problem.data import FitData
from epifit.problem.shape import ModelShape
from epifit.problem.streams import StreamShape

# Every count corrects the state, so errors do not build up as they do in one long solve.
_TOLERANCE_FACTOR = 1e4
# A segment may take this many steps besides its share of the solver's limit.
_SPARE_STEPS = 12
# The most who can be infected at once are taken to be these proportions of the mean numbers of the
# susceptible and of the others, and so many more that the limit never acts on chance in a small population.
_MOST_OF_SUSCEPTIBLE, _MOST_OF_OTHERS, _SPARE_PEOPLE = 0.05, 0.2, 1000.0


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
    def _prediction(self) -> Prediction:
        given = self.shape.solver
        solver = Solver(
            "implicit" if given.method == "implicit" else "explicit in a loop",
            given.rtol * _TOLERANCE_FACTOR,
            given.atol * _TOLERANCE_FACTOR,
            _SPARE_STEPS + given.max_steps // self.shape.segments,
            (1 + 2 * len(self.shape.noise)) * self.process.size + len(self.linearisation.random),
        )
        kind = ArrayMomentEquations if self.shape.structure.ages else MomentEquations
        equations = kind(self.linearisation, solver, fixed_in(self.shape, self.data))
        return Prediction(equations, self.shape.streams, self.values, self.tighten)

    def start(self) -> FilterState:
        """Return the state at the start, where the compartments are known and the noise is stationary."""
        mean, valid = starting_compartments(self.shape, self.values, self.segments)
        sd = noise_variables(self.shape, self.values)[0]
        variances = jnp.concatenate([jnp.zeros(len(self.linearisation.random)), sd**2])
        gaussian = Gaussian(mean, jnp.zeros_like(sd), jnp.eye(len(variances)) * variances[None, :])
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

        The normal variables gain those that `Prediction` adds.
        """
        before = self._limited_in_gap(state.gaussian, segment)
        gaussian, found = self._prediction(before, segment, state.next_step)
        random, counters, rows = self.linearisation.random, iter(self.process.counters), []
        readings = iter(range(len(state.gaussian.normal) + len(self.shape.noise), len(gaussian.normal)))
        pairs = zip(self.shape.streams, segment.reports, strict=True)
        for _, family in groupby(pairs, lambda pair: pair[0].family):
            streams, reports = zip(*family, strict=True)
            stream = max(streams, key=lambda one: one.censored_below)
            own = [next(readings if stream.state else counters) for _ in streams]
            indices = [len(random) + one if stream.state else random.index(one) for one in own]
            update = partial(self._update, segment, stream)
            if len(streams) == 1:
                gaussian, row = update(gaussian, (reports[0], own[0], indices[0]))
                rows.append(row)
            else:
                # The age bands of a stream share their variables, and so one piece of code.
                stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *reports)
                gaussian, more = lax.scan(update, gaussian, (stacked, np.array(own), np.array(indices)))
                rows.extend(more)
        # A failed solve keeps the last good mean, from which its cause is explained.
        gaussian = gaussian._replace(mean=jnp.where(found.solved, gaussian.mean, state.gaussian.mean))
        days, steps = state.days + jnp.where(found.solved, segment.width, 0.0), state.steps + found.steps
        return FilterState(gaussian, found.solved, days, steps, found.next_step), jnp.stack(rows)

    def _update(
        self,
        segment: Segments,
        stream: StreamShape,
        gaussian: Gaussian,
        given: tuple[Report, Operand, Operand],
    ) -> tuple[Gaussian, Float[Array, " 3"]]:
        """Return the distribution after one report, and its row of `Solution.one_step`.

        After the report comes the index of its counter or its normal variable, and that in the covariance.
        """
        report, own, index = given
        variance = gaussian.covariance[index, index]
        if stream.state:
            centre = gaussian.normal[own]
        else:
            centre = jnp.log(gaussian.mean[own] + MINIMUM_MEAN) - variance / 2
        sd = jnp.sqrt(jnp.maximum(variance, 0) + 1e-12)
        update = count_update(stream, self.values, centre, sd, report)
        seen = report.seen
        update = Update(*(jnp.where(seen, new, old) for new, old in zip(update, (0, 0, 1), strict=True)))
        gaussian = self._regress(gaussian, gaussian.covariance[index] / sd, update, segment)
        return gaussian, jnp.stack([centre, sd**2, update.log_prob])

    def marginal(self, state: FilterState) -> FilterState:
        """Return the state with no normal variables but the noise."""
        (mean, normal, covariance), processes = state.gaussian, len(self.shape.noise)
        size = len(self.linearisation.random) + processes
        return state._replace(gaussian=Gaussian(mean, normal[:processes], covariance[:size, :size]))

    def compartments(self, gaussian: Gaussian, deviations: Float[Array, " variable"]) -> Array:
        """Return every compartment, when the logarithms of the random ones are this far from their means."""
        count = len(self.linearisation.random)
        factor = jnp.exp(deviations[:count] - diagonal(gaussian.covariance)[:count] / 2)
        return self.linearisation.moved(gaussian.mean, factor)

    def _limited_in_gap(self, gaussian: Gaussian, segment: Segments) -> Gaussian:
        """Return the distribution, with the variance of the infected limited if the segment is in a gap.

        Over a long gap, their log-normal tail reaches far beyond any epidemic. The susceptible would inherit
        its variance, and the next counts would move them to impossible numbers. A variable between 0 and
        `most` has a variance below its mean times `most` (Bhatia and Davis 2000).
        """
        linearisation, (mean, normal, covariance) = self.linearisation, gaussian
        if not linearisation.susceptible:
            return gaussian
        susceptible = _total(mean[index] for index in linearisation.susceptible)
        others = _total(mean[index] for index in linearisation.hosts) - susceptible
        most = _MOST_OF_SUSCEPTIBLE * susceptible + _MOST_OF_OTHERS * others + _SPARE_PEOPLE
        missing = ((one.period < 0) | (one.ends & ~one.seen) for one in segment.reports)
        in_gap = reduce(jnp.logical_and, missing)
        factors, infected = jnp.ones(len(covariance)), self.shape.structure.with_role("infected")
        for row, index in enumerate(linearisation.random):
            if index in linearisation.hosts and self.process.owners[index] in infected:
                ratio = covariance[row, row] / jnp.log1p(most / (mean[index] + 1e-9))
                # The limit is smooth, and takes 0.05% from a variance that is half as large.
                factor = (1 + ratio**8) ** (-1 / 16)
                factors = jnp.where(in_gap & (np.arange(len(covariance)) == row), factor, factors)
        return Gaussian(mean, normal, covariance * outer(factors, factors))

    def _regress(self, gaussian: Gaussian, gain: Array, update: Update, segment: Segments) -> Gaussian:
        """Return the distribution after the `update` of a standardised variable with covariances `gain`.

        The susceptible fall with the number of recent infections, and not with its logarithm. Regression
        alone would lose or gain some at each count, and over years that biases the reporting fraction.
        """
        linearisation, change = self.linearisation, update.variance - 1
        random, count = linearisation.random, len(linearisation.random)
        shift = gain * update.mean
        factor = jnp.exp(shift[:count] + gain[:count] ** 2 * change / 2)
        covariance = gaussian.covariance + change * outer(gain, gain)
        people = gaussian.mean / counter_scales(self.process, self.shape.streams, segment)
        if linearisation.depletions and self.shape.structure.ages:
            factor, covariance = self._depleted_by_band(people, factor, shift[:count], covariance)
        elif linearisation.depletions:
            susceptible = sum(people[index] for index in linearisation.susceptible) + 1
            depleting = linearisation.depletions[0][1]
            shares = {random.index(index): people[index] / susceptible for index in depleting}
            excess = _total(share * (factor[row] - 1 - shift[row]) for row, share in shares.items())
            slopes = {row: _bounded(share * (1 - factor[row])) for row, share in shares.items()}
            rows = jnp.asarray(
                np.isin(range(len(gain)), [random.index(i) for i in linearisation.susceptible])
            )
            factor *= jnp.where(rows[:count], jnp.exp(-_bounded(excess)), 1.0)
            along = _total(slope * covariance[row] for row, slope in slopes.items())
            along += rows * _total(slope * along[row] for row, slope in slopes.items()) / 2
            covariance += outer(rows, along) + outer(along, rows)
        return Gaussian(
            linearisation.moved(gaussian.mean, factor), gaussian.normal + shift[count:], covariance
        )

    def _depleted_by_band(
        self, people: Array, factor: Array, shift: Array, covariance: Array
    ) -> tuple[Array, Array]:
        """Return the factors and the covariance of `_regress`, with each band depleting its own people."""
        random = self.linearisation.random
        susceptible, depleting = (
            np.array([np.isin(random, indices) for indices in side], float)
            for side in zip(*self.linearisation.depletions, strict=True)
        )
        people = people @ np.eye(len(people))[:, random]
        shares = depleting * people[None] / (susceptible @ people + 1)[:, None]
        slopes = susceptible.T @ _bounded(shares * (1 - factor)[None])
        carried = jnp.eye(len(covariance)) + jnp.pad(slopes, (0, len(covariance) - len(random)))
        factor *= jnp.exp(-_bounded(shares @ (factor - 1 - shift)) @ susceptible)
        return factor, carried @ covariance @ carried.T


def _total(terms: Iterable[Array]) -> Array:
    return reduce(jnp.add, terms)


def _bounded(proportion: Array) -> Array:
    """Return a small proportion of the susceptible as it is, and a large one as at most a half."""
    return proportion * lax.rsqrt(1 + 4 * proportion**2)
