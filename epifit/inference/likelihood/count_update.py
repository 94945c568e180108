"""What one count says about its expected value, whose logarithm is normal before the count is seen.

The integral is Gauss-Hermite quadrature about the mode, so a count of 0 needs no special case.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epifit.dynamics.vector_field import Values
from epifit.inference.likelihood.distributions import CountDistribution, WithOutliers
from epifit.inference.likelihood.observation import MINIMUM_MEAN, distribution
from epifit.inference.likelihood.segments import Report
from epifit.problem.streams import StreamShape

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
_NEWTON_STEPS = 3


class Update(NamedTuple):
    """The log probability of a count, and the standardised log expectation's mean and variance given it."""

    log_prob: Array
    mean: Array
    variance: Array


def count_update(stream: StreamShape, values: Values, centre: Array, sd: Array, report: Report) -> Update:
    """Return the update by one segment's `report`, if its log expectation has this `centre` and `sd`."""
    below = jnp.maximum(report.below, 1.0)

    def parts(u: Array) -> list[tuple[Array | float, CountDistribution]]:
        """Return the log weight and the distribution of each part of the count's mixture."""
        mean = jnp.exp(jnp.clip(centre + sd * u, -100, 100))
        mean = jnp.minimum(mean, 1 - MINIMUM_MEAN) if stream.likelihood == "binomial" else mean
        found = distribution(stream, mean, values, report.trials)
        if isinstance(found, WithOutliers):
            return [(jnp.log1p(-found.proportion), found.usual), (jnp.log(found.proportion), found.outlier)]
        return [(0.0, found)]

    def log_density(suppressed: bool, part: int, u: Array) -> Array:
        if suppressed:
            counts = parts(u[None])[part][1]
            return counts.log_prob_below(jnp.full_like(u, below), stream.censored_below, jnp) - u**2 / 2
        return parts(u)[part][1].log_prob(report.reported, jnp) - u**2 / 2

    def update(suppressed: bool) -> Update:
        typical = below / 2 if suppressed else report.reported + 0.5
        typical /= report.trials + 1 if stream.likelihood == "binomial" else 1
        # A mixture may have two modes, so each of its parts gets nodes of its own.
        nodes, terms = [], []
        for part, (log_weight, _) in enumerate(parts(jnp.zeros(()))):
            own = partial(log_density, suppressed, part)
            mode, width = _mode(own, (jnp.log(typical) - centre) / sd)
            nodes.append(mode + width * _NODES)
            terms.append(own(nodes[-1]) + _LOG_WEIGHTS + (log_weight + jnp.log(width)))
        u, log_terms = jnp.concatenate(nodes), jnp.concatenate(terms)
        highest = lax.stop_gradient(log_terms.max())
        weights = jnp.exp(log_terms - highest)
        total = weights.sum()
        mean = (weights * u).sum() / total
        return Update(highest + jnp.log(total), mean, (weights * (u - mean) ** 2).sum() / total)

    if stream.censored_below:
        return lax.cond(report.below > 0, partial(update, True), partial(update, False))
    return update(False)


def _mode(log_density: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """Return the mode and the width of a standard normal times a likelihood that peaks near `start`."""
    u = start
    for _ in range(_NEWTON_STEPS):
        slope, curvature = jax.jvp(jax.grad(log_density), (u,), (jnp.ones(()),))
        precision = jnp.maximum(-curvature, 1.0)
        u += slope / precision
    return u, lax.rsqrt(precision)
