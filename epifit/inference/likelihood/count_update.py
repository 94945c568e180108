"""What one count says about its expected value, whose logarithm is normal before the count is seen."""

from collections.abc import Callable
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
_NEWTON_STEPS = 2


class Update(NamedTuple):
    """The log probability of a count, and the standardised log expectation's mean and variance given it."""

    log_prob: Array
    mean: Array
    variance: Array


def count_update(stream: StreamShape, values: Values, centre: Array, sd: Array, report: Report) -> Update:
    """Return the update by one segment's `report`, if its log expectation has this `centre` and `sd`."""

    def parts(u: Array) -> list[tuple[Array | float, CountDistribution]]:
        mean = jnp.exp(jnp.clip(centre + sd * u, -100, 100))
        mean = jnp.minimum(mean, 1 - MINIMUM_MEAN) if stream.likelihood == "binomial" else mean
        found = distribution(stream, mean, values, report.trials)
        if isinstance(found, WithOutliers):
            return [(jnp.log1p(-found.proportion), found.usual), (jnp.log(found.proportion), found.outlier)]
        return [(0.0, found)]

    def update(log_prob: Callable[[CountDistribution], Array], typical: Array) -> Update:
        # A mixture may have two modes, so each of its parts gets nodes of its own.
        nodes, terms = [], []
        for index, (log_weight, _) in enumerate(parts(jnp.zeros(()))):

            def log_density(u: Array, index: int = index) -> Array:
                return log_prob(parts(u)[index][1]) - u**2 / 2

            share = typical / (report.trials + 1) if stream.likelihood == "binomial" else typical
            mode, width = _mode(log_density, (jnp.log(share) - centre) / sd)
            nodes.append(mode + width * _NODES)
            terms.append(log_density(nodes[-1]) + _LOG_WEIGHTS + (log_weight + jnp.log(width)))
        u, log_terms = jnp.concatenate(nodes), jnp.concatenate(terms)
        highest = lax.stop_gradient(log_terms.max())
        weights = jnp.exp(log_terms - highest)
        total = weights.sum()
        mean = (weights * u).sum() / total
        return Update(highest + jnp.log(total), mean, (weights * (u - mean) ** 2).sum() / total)

    def exact() -> Update:
        return update(lambda counts: counts.log_prob(report.count, jnp), report.count + 0.5)

    def suppressed() -> Update:
        def log_prob(counts: CountDistribution) -> Array:
            return counts.log_prob_below(below, stream.censored_below, jnp)

        below = jnp.maximum(report.below, 1.0)
        return update(log_prob, below / 2)

    return lax.cond(report.below > 0, suppressed, exact) if stream.censored_below else exact()


def _mode(log_density: Callable[[Array], Array], at_count: Array) -> tuple[Array, Array]:
    """Return the mode and the width of a density that is a standard normal times a likelihood.

    The likelihood peaks near `at_count`. The search starts where its curvature there puts the mode.
    """

    def slope_and_precision(u: Array) -> tuple[Array, Array]:
        slope, curvature = jax.jvp(jax.grad(log_density), (u,), (jnp.ones(()),))
        return slope, jnp.maximum(-curvature, 1.0)

    u = at_count
    for _ in range(1 + _NEWTON_STEPS):
        slope, precision = slope_and_precision(u)
        u += slope / precision
    return u, lax.rsqrt(precision)
