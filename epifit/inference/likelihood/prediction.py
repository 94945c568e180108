"""The Gaussian filter's step over one segment, before that segment's counts are seen.

Chance has two sources, and each is carried forward on the scale on which it is nearly linear. Demographic
noise adds people, so the linear noise approximation carries the mean and covariance of the compartments
themselves. Environmental noise multiplies them, so it is added afterwards to their logarithms. The two scales
are joined by giving each compartment the log-normal distribution with its mean and variance, and keeping the
correlations.

The matrices are tiny. They are multiplied and indexed element by element, because a library call or a scatter
would stop XLA from compiling the sampler's loop as one function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from epifit.dynamics.moments import MomentEquations, Moments, Propagated
from epifit.dynamics.noise import NoiseStep
from epifit.dynamics.vector_field import Values, polynomial_at
from epifit.inference.likelihood.observation import MINIMUM_MEAN
from epifit.inference.likelihood.segments import Segments
from epifit.problem.streams import StreamShape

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


@dataclass(frozen=True, eq=False)
class Prediction:
    """The step for one region's `values`. `tighten` multiplies the solver's tolerances."""

    equations: MomentEquations
    streams: tuple[StreamShape, ...]
    values: Values
    tighten: ArrayLike

    def __call__(self, before: Gaussian, segment: Segments, first_step: Array) -> tuple[Gaussian, Propagated]:
        """Return the distribution at the segment's end, and the solver's result.

        The normal variables gain the log multiplier of each noise, and then the logarithm of the expected
        count of each stream that reads a state.
        """
        linearisation, noise = self.equations.linearisation, segment.noise
        count, processes = len(linearisation.random), linearisation.processes
        # A counter is emptied when its period begins, and holds events while the equations are solved.
        counted = [one for stream, one in zip(self.streams, segment.reports, strict=True) if not stream.state]
        others = jnp.ones(linearisation.process.counters.start)
        scale = jnp.concatenate([others, jnp.asarray([one.scale for one in counted], float)])
        kept = jnp.concatenate([others, jnp.asarray([~one.restarts for one in counted], float)])
        moments = self._as_moments(before._replace(mean=before.mean * kept / scale))

        z, z_variance = before.normal[:processes], diagonal(before.covariance)[count : count + processes]
        log_multipliers = noise.average_decay * z + noise.offset
        variances = noise.average_decay**2 * z_variance + noise.average_with_end**2 + noise.average_alone**2
        multipliers = jnp.exp(log_multipliers + variances / 2)
        found = self.equations.propagate(
            self.values, moments, segment.inputs, multipliers, segment.width, first_step, self.tighten
        )
        mean = jnp.maximum(found.moments.mean, 0)
        amounts, covariance, cross, by_noise = self._with_readings(mean, found, multipliers, segment)

        amount_variances = jnp.maximum(diagonal(covariance), 0)
        inverse = lax.rsqrt(amounts**2 + amount_variances / _MAX_RELATIVE_VARIANCE + 1e-60)
        to_log = inverse * jnp.sqrt(_over_argument(jnp.log1p, amount_variances * inverse**2))
        logs, cross = covariance * outer(to_log, to_log), cross * to_log[:, None]
        joint = jnp.block([[logs, cross], [cross.T, before.covariance[count:, count:]]])
        joint, added = _with_noise(joint, by_noise * inverse[:, None], noise)

        # The noise leaves each median where it was, and so raises the mean.
        mean = linearisation.moved(mean * scale, jnp.exp(added[:count] / 2))
        readings = jnp.log(jnp.maximum(amounts[count:], 0) + MINIMUM_MEAN) - diagonal(logs)[count:] / 2
        normal = jnp.concatenate([noise.decay * z, before.normal[processes:], log_multipliers, readings])
        if len(readings):
            order = [*range(count), *range(len(amounts), len(joint)), *range(count, len(amounts))]
            for _ in ("rows", "columns"):
                joint = jnp.stack([joint[index] for index in order], axis=1)
        return Gaussian(mean, normal, joint), found

    def _random(self, mean: Float[Array, " compartment"]) -> Float[Array, " random"]:
        return jnp.stack([mean[index] for index in self.equations.linearisation.random])

    def _as_moments(self, gaussian: Gaussian) -> Moments:
        count, covariance = len(self.equations.linearisation.random), gaussian.covariance
        from_log = self._random(gaussian.mean) * jnp.sqrt(
            _over_argument(jnp.expm1, diagonal(covariance)[:count])
        )
        own, cross = covariance[:count, :count], covariance[:count, count:]
        return Moments(gaussian.mean, own * outer(from_log, from_log), cross * from_log[:, None])

    def _with_readings(
        self, mean: Array, found: Propagated, multipliers: Array, segment: Segments
    ) -> tuple[Array, Array, Array, Array]:
        """Return the mean, `covariance`, `cross` and `by_noise` of the random compartments.

        After theirs come the rows of the expected count of each stream that reads a state.
        """
        linearisation, process = self.equations.linearisation, self.equations.linearisation.process
        (_, covariance, cross), by_noise = found.moments, found.by_noise
        read = [(s.state, one.scale) for s, one in zip(self.streams, segment.reports, strict=True) if s.state]
        if not read:
            return self._random(mean), covariance, cross, by_noise
        levels = [*(polynomial_at(list(row), 1.0) for row in segment.inputs), *multipliers]
        params = process.field.parameters_at(self.values, levels, jnp)

        def expected(y: list[Array]) -> Array:
            return jnp.stack([state(params | process.states(y), jnp) * scale for state, scale in read])

        slopes, directions = (
            jax.jacfwd(expected)(list(mean)),
            map(linearisation.direction, linearisation.random),
        )
        along = [sum(sign * slopes[index] for index, sign in one.items()) for one in directions]
        rows = jnp.concatenate([jnp.eye(len(along)), jnp.stack(along, axis=1)])
        amounts = jnp.concatenate([self._random(mean), expected(list(mean))])
        covariance = _product(rows, _product(rows, covariance).T)
        return amounts, covariance, _product(rows, cross), _product(rows, by_noise)


def _with_noise(
    joint: Float[Array, "variable variable"], elasticity: Float[Array, "log process"], noise: NoiseStep
) -> tuple[Array, Float[Array, " log"]]:
    """Return the covariance after the noise has moved, and the variance that each logarithm has gained.

    The variables are the logarithms, the noise, and any others. The segment's log multipliers are appended,
    and each logarithm gains its `elasticity` times them.
    """
    (logs, processes), size = elasticity.shape, len(joint)
    joint, added = jnp.pad(joint, (0, processes)), jnp.zeros(logs)
    for k in range(processes):
        end, multiplier = (np.arange(size + processes) == first + k for first in (logs, size))
        with_average = jnp.pad(elasticity[:, k], (0, size + processes - logs)) + multiplier
        # What each variable gains for a unit of the noise at the start, and for each of the two shocks.
        by_start = noise.average_decay[k] * with_average + (noise.decay[k] - 1) * end
        by_first = noise.average_with_end[k] * with_average + noise.end_sd[k] * end
        by_second = noise.average_alone[k] * with_average
        row = joint[logs + k] + joint[logs + k, logs + k] / 2 * by_start
        joint += outer(by_start, row) + outer(row, by_start) + outer(by_first, by_first)
        joint += outer(by_second, by_second)
        added += (2 * by_start * row + by_first**2 + by_second**2)[:logs]
    return joint, added


def _over_argument(function: Callable[[Array], Array], x: Array) -> Array:
    """Return `function(x) / x`, for a function that is close to `x` near 0."""
    x = jnp.maximum(x, 1e-8)
    return function(x) / x


def outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[index, index] for index in range(len(matrix))])


def _product(a: Array, b: Array) -> Array:
    return (a[:, :, None] * b[None, :, :]).sum(axis=1)
