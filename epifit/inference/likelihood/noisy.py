"""The likelihood of a model with process noise, in which a Gaussian filter integrates out the hidden path."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from epifit.dynamics.noise import NoiseStep
from epifit.dynamics.vector_field import Accumulator, Values, polynomial_at
from epifit.inference.likelihood import observation
from epifit.inference.likelihood.base import PATH_KEY, ByStream, Solution
from epifit.inference.likelihood.coupled_filter import filter_coupled
from epifit.inference.likelihood.gaussian_filter import GaussianFilter
from epifit.inference.likelihood.ode import OdeLikelihood, Result, infection_totals, levels_of, over_regions
from epifit.inference.likelihood.segments import jump_process, noise_variables, segments_of
from epifit.inference.likelihood.smoother import HiddenPath, draw_path
from epifit.problem.data import FitData
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape


@dataclass(frozen=True)
class NoisyLikelihood:
    """The `Likelihood` of a model with noise. The protocol documents its methods.

    The terms of `pointwise` and the counts of `simulate` are one step ahead: each is given the counts before.
    """

    shape: ModelShape

    def log_prob(self, values: Values, data: FitData) -> Float[Array, ""]:
        return self.log_prob_by_region(values, data).sum()

    def log_prob_by_region(self, values: Values, data: FitData) -> Float[Array, " region"]:
        """Return the log likelihood of each region's counts. The sampler of a joint fit needs them apart."""

        def of_region(own: Values, data: FitData) -> Array:
            return GaussianFilter(self.shape, own, data).log_likelihood()

        if self.shape.coupled:
            return filter_coupled(self.shape, values, data)[0]
        return over_regions(self.shape, of_region, values, data)

    def trajectory(self, values: Values, data: FitData, tighten: ArrayLike = 1.0) -> Solution:
        def of_region(own: Values, data: FitData, key: Array) -> Solution:
            filter = GaussianFilter(self.shape, own, data, tighten)
            return _as_solution(filter, draw_path(filter, key))

        return self._over_regions(of_region, values, data)

    def prior_trajectory(self, values: Values, data: FitData, tighten: ArrayLike = 1.0) -> Solution:
        shape, process = self.shape, jump_process(self.shape)

        def draw_noise(own: Values, data: FitData, key: Array) -> tuple[Array, Array]:
            shocks = jax.random.normal(key, (shape.segments + 1, 2, len(shape.noise)))

            def advance(z: Array, row: tuple[NoiseStep, Array]) -> tuple[Array, tuple[Array, Array]]:
                log_multiplier, z = row[0].advance(z, *row[1])
                return z, (log_multiplier, z)

            start = noise_variables(shape, own)[0] * shocks[0, 0]
            return lax.scan(advance, start, (segments_of(shape, own, data).noise, shocks[1:]))[1]

        def with_last(own: Values, data: FitData, solution: Solution, path: Array, z: Array) -> Solution:
            segments = segments_of(shape, own, data)
            end = jnp.sum(segments.width > 0) - 1
            levels = [*(polynomial_at(list(part[end]), 1.0) for part in segments.inputs), *jnp.exp(path[end])]
            parts = process.compartments(list(solution.states[-1]), list(solution.undosed[-1]))
            waiting = process.start(own, solution.states[-1], levels)[len(parts) :]
            return solution._replace(noise=path, last=jnp.concatenate([jnp.stack(parts), waiting, z[end]]))

        paths, z = self._over_regions(draw_noise, values, data)
        solution = OdeLikelihood(shape).trajectory(
            values, data, tighten, list(jnp.exp(paths).transpose(2, 0, 1))
        )
        return over_regions(shape, with_last, values, data, solution, paths, z)

    def pointwise(self, problem: Problem, values: Mapping[str, np.ndarray], solution: Solution) -> ByStream:
        if not solution.one_step:
            return OdeLikelihood(self.shape).pointwise(problem, values, solution)
        return {
            stream.name: np.where(
                solution.solved[..., None] & (stream.seen | stream.censored), own[..., 2], np.nan
            )
            for stream, own in zip(problem.streams, solution.one_step, strict=True)
        }

    def simulate(
        self, problem: Problem, values: Mapping[str, np.ndarray], solution: Solution, rng: np.random.Generator
    ) -> ByStream:
        if solution.one_step:
            means = []
            for stream, own in zip(self.shape.streams, solution.one_step, strict=True):
                logs = own[..., 0] + np.sqrt(own[..., 1]) * rng.standard_normal(own.shape[:-1])
                means.append(observation.bounded_mean(stream, np.exp(np.minimum(logs, 100)), np))
            solution = solution._replace(expected=tuple(means))
        return OdeLikelihood(self.shape).simulate(problem, values, solution, rng)

    def _over_regions(self, function: Callable[..., Result], values: Values, data: FitData) -> Result:
        """Return `function(values, data, key)` of each region, each with random numbers of its own."""
        key = jax.random.wrap_key_data(values[PATH_KEY], impl="threefry2x32")
        return over_regions(
            self.shape, function, values, data, jax.random.split(key, self.shape.regions or 1)
        )


def _as_solution(filter: GaussianFilter, path: HiddenPath) -> Solution:
    shape, process, segments = filter.shape, filter.process, filter.segments
    named = process.states(list(path.compartments.T))
    columns = jnp.stack([named[name] for name in process.field.compartments], axis=1)
    states, undosed = jnp.split(columns, [len(shape.structure.states)], axis=1)
    counters, read = iter(path.compartments[1:, process.counters.start :].T), iter(path.read.T)
    expected = tuple(
        observation.bounded_mean(stream, report.by_period(next(read if stream.state else counters)), jnp)
        for stream, report in zip(shape.streams, segments.reports, strict=True)
    )
    one_step = tuple(report.by_period(path.one_step[:, i]) for i, report in enumerate(segments.reports))
    totals = _infections(filter, path)
    solved = path.last.solved & jnp.isfinite(path.compartments).all() & jnp.isfinite(totals).all()
    stopped = process.states(list(path.last.gaussian.mean))
    stop = [
        jnp.where(path.last.solved, jnp.inf, path.last.days),
        *(stopped[n] for n in shape.structure.states),
    ]
    last = jnp.concatenate([path.compartments[-1], path.noise[-1]])
    return Solution(
        expected,
        states,
        totals,
        solved,
        path.last.steps,
        undosed,
        jnp.stack(stop),
        path.log_multipliers,
        last,
        one_step,
    )


def _infections(filter: GaussianFilter, path: HiddenPath) -> Float[Array, "segment 3"]:
    """Return `Solution.totals`, which the filter does not follow.

    Each segment is solved from the path's state at its start. Chance takes the path to another end than that
    solve, so each flow's total is rescaled as it would be if the flow changed exponentially.
    """
    shape, process, values, segments = filter.shape, filter.process, filter.values, filter.segments
    groups, noise = infection_totals(shape.structure), list(jnp.exp(path.log_multipliers).T)
    flows = sorted({name for group in groups for name in group.flows})
    field, size = shape.vector_field(*(Accumulator((name,)) for name in flows)), len(shape.structure.states)
    named = process.states(list(path.compartments.T))
    states = jnp.stack([named[name] for name in field.compartments], axis=1)

    def solve(row: tuple[Array, Array, list[Array], Array]) -> tuple[Array, Array]:
        y0, rest, levels, width = row
        found = field.solve(
            values, y0, [level[None] for level in levels], width[None], shape.solver, rest=rest
        )
        return jnp.concatenate([found.states[0], found.undosed[0]]), jnp.where(
            found.solved, found.totals[0], jnp.nan
        )

    rest = jnp.concatenate(
        [states[:-1, size:], path.compartments[:-1, states.shape[1] : process.counters.start]], axis=1
    )
    levels = [*levels_of(shape, values, filter.data.designs), *(part[:, None] for part in noise)]
    ends, totals = lax.map(solve, (states[:-1, :size], rest, levels, segments.width))

    def rates(position: float, states: Array) -> Float[Array, "segment flow"]:
        levels = [polynomial_at(list(part.T), position) for part in segments.inputs]
        params = field.parameters_at(values, [*levels, *noise], jnp)
        found = field.rates(params | dict(zip(field.compartments, states.T, strict=True)), jnp)
        columns = [jnp.broadcast_to(found.get(name, 0.0), len(states)) for name in flows]
        return jnp.maximum(jnp.stack(columns, axis=1), 1e-200)

    first = rates(0.0, states[:-1])

    def mean_rate(last: Array) -> Array:
        change = jnp.maximum(jnp.abs(jnp.log(last / first)), 1e-9)
        return jnp.maximum(first, last) * -jnp.expm1(-change) / change

    totals = totals[:, : len(flows)] * (mean_rate(rates(1.0, states[1:])) / mean_rate(rates(1.0, ends)))
    totals = jnp.where(segments.width[:, None] > 0, jnp.maximum(totals, 0), 0)
    return jnp.stack([(totals * np.isin(flows, group.flows)[None]).sum(axis=1) for group in groups], axis=1)
