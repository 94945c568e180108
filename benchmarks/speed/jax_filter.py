"""The Gaussian filter for NumPyro. It follows stan/filter.stanfunctions step by step."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, logsumexp


class Equations(NamedTuple):
    """Functions of the compartments, transmission and a segment's inputs.

    The compartments from `first_depleting` on hold each recent infection once.
    """

    drift: Callable[[Array, Array, Any], Array]
    diffusion: Callable[[Array, Array, Any], Array]
    first_depleting: int


def runge_kutta(slope: Callable[[Array, Array], Array], y: Array, levels: Array, width: Array) -> Array:
    """Return `y` after a segment. Each row of `levels` has an input at a step's start, middle and end."""
    h = width / len(levels)

    def step(y: Array, level: Array) -> tuple[Array, None]:
        a = slope(y, level[0])
        b = slope(y + h / 2 * a, level[1])
        c = slope(y + h / 2 * b, level[1])
        return y + h / 6 * (a + 2 * (b + c) + slope(y + h * c, level[2])), None

    return lax.scan(step, y, levels)[0]


def _outer(a: Array, b: Array) -> Array:
    return a[:, None] * b[None, :]


def _diagonal(matrix: Array) -> Array:
    return (matrix * np.eye(*matrix.shape)).sum(axis=1)


def _quadrature(count: Array, centre: Array, sd: Array, k: Array, data: dict) -> tuple[Array, Array]:
    u, offset = (jnp.log(count + 0.5) - centre) / sd, centre - jnp.log(k)
    for _ in range(3):
        p = jax.nn.sigmoid(offset + sd * u)
        precision = 1 + sd**2 * (count + k) * p * (1 - p)
        u += (sd * (count - (count + k) * p) - u) / precision
    points = u + lax.rsqrt(precision) * data["nodes"]
    odds, constant = offset + sd * points, gammaln(count + k) - gammaln(k) - jnp.log(precision) / 2
    terms = count * odds - (count + k) * jnp.log1p(jnp.exp(odds)) - points**2 / 2
    return points, terms + data["log_weights"] + constant


def _bounded(x: Array) -> Array:
    return x * lax.rsqrt(1 + 4 * x**2)


def filter_log_likelihood(
    equations: Equations,
    start: Array,
    betas: Array,
    sd: Array,
    memory: Array,
    reported: Array,
    mixture: list[tuple[Any, Any]],
    data: dict,
) -> Array:
    """`mixture` has the log weight and the size of each negative binomial that a count may come from."""
    r = len(start)
    first, last = np.eye(r + 1)[[0, r]]
    depleting = np.arange(r) >= equations.first_depleting

    def slopes(levels: Array, inputs: Array, y: Array, beta: Array) -> Array:
        def drift(own: Array) -> Array:
            return equations.drift(own, beta * levels[0], inputs)

        moved = jax.jvp(drift, (jnp.broadcast_to(y[:, :1], (r, r + 1)),), (y[:, 3:],))[1]
        spread = moved[:, :r] + moved[:, :r].T + equations.diffusion(y[:, 0], beta * levels[0], inputs)
        return jnp.hstack([equations.drift(y[:, :3], beta * levels, inputs), spread, moved[:, r:]])

    def segment(state: tuple[Array, Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (means, z, covariance), (betas, width, inputs, count, seen, restarts) = state, row
        span = width / memory
        decay, average_decay = jnp.exp(-span), -jnp.expm1(-span) / span
        average_variance, gained = sd**2 * 2 * (1 - average_decay) / span, covariance[r, r] - sd**2
        level_sd = jnp.sqrt(average_variance + average_decay**2 * gained)
        direction = average_decay / level_sd * jnp.where(last, sd**2 + decay * gained, covariance[r])
        kept = jnp.where(last, decay, 1.0)
        covariance = covariance * _outer(kept, kept) + np.diag(last) * sd**2 * (1 - decay**2)
        covariance -= _outer(direction, direction)
        signs = np.array([0.0, 1.0, -1.0])
        levels = jnp.exp(average_decay * z - average_variance / 2 + signs * level_sd)

        means = jnp.where(restarts & (np.arange(r) == r - 1), 0.0, means)
        solves = means[:, None] * jnp.exp(_outer(direction[:r], signs) - direction[:r, None] ** 2 / 2)
        variances = jnp.maximum(_diagonal(covariance)[:r], 1e-8)
        from_log = solves[:, 0] * jnp.sqrt(jnp.expm1(variances) / variances)
        y = jnp.hstack([solves, covariance[:r] * _outer(from_log, jnp.append(from_log, 1.0))])
        y = runge_kutta(partial(slopes, levels, inputs), y, betas, width)

        variances = jnp.maximum(_diagonal(y[:, 3:]), 0)
        squares = y[:, 0] ** 2 + variances / 1e6 + 1e-10
        relative = jnp.maximum(variances / squares, 1e-8)
        to_log = jnp.append(jnp.sqrt(jnp.log1p(relative) / relative / squares), 1.0)
        covariance = jnp.vstack([y[:, 3:], jnp.append(y[:, -1], covariance[r, r])]) * _outer(to_log, to_log)
        up, down = jnp.log((y[:, 1:3] + 1e-5) / (y[:, :1] + 1e-5)).T
        direction = jnp.append((up - down) / 2, direction[r])
        covariance += _outer(direction, direction)
        means = y[:, 0] * jnp.exp((up + down + direction[:r] ** 2) / 2)

        sd_log = jnp.sqrt(covariance[r - 1, r - 1])
        centre = jnp.log(reported * means[-1]) - sd_log**2 / 2
        parts = [_quadrature(count, centre, sd_log, size, data) for _, size in mixture]
        points = jnp.concatenate([own for own, _ in parts])
        terms = jnp.concatenate([own + weight for (_, own), (weight, _) in zip(parts, mixture, strict=True)])
        evidence = logsumexp(terms)
        weights = jnp.exp(terms - evidence)
        moved = seen * (weights * points).sum()
        change, gain = seen * ((weights * (points - moved) ** 2).sum() - 1), covariance[r - 1] / sd_log
        factors = jnp.exp(gain[:r] * moved + gain[:r] ** 2 * change / 2)
        covariance += change * _outer(gain, gain)
        shares = depleting * means / (means[0] + 1)
        excess, by_log = jnp.sum(shares * (factors - 1 - gain[:r] * moved)), _bounded(shares * (1 - factors))
        along = (by_log[:, None] * covariance[:r]).sum(axis=0)
        along += first * (by_log * along[:r]).sum() / 2
        covariance += _outer(first, along) + _outer(along, first)
        means *= factors * jnp.where(first[:r], jnp.exp(-_bounded(excess)), 1.0)
        return (means, decay * z + gain[r] * moved, covariance), seen * evidence

    flags = data["counts"].astype(float), data["seen"].astype(float), data["restarts"] > 0
    rows = betas, data["widths"], data["inputs"], *flags
    return lax.scan(jax.checkpoint(segment, prevent_cse=False), (start, 0.0, np.diag(last) * sd**2), rows)[
        1
    ].sum()
