"""The observation model: from a solution to expected reports, and from those to the probability of counts."""

import math
from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.vector_field import Values
from epifit.inference.likelihood.distributions import (
    Binomial,
    CountDistribution,
    NegativeBinomial,
    Poisson,
    WithOutliers,
)
from epifit.problem.data import Counts, Periods, pad
from epifit.problem.streams import Stream, StreamShape

# An expected count of exactly 0 would make any reported case impossible, with no gradient to lead away.
MINIMUM_MEAN = 1e-10
# An outlier has the same mean and this negative binomial size: it is often a tenth, or five times, as large.
OUTLIER_SIZE = np.array(0.5)
# Periods whose probabilities are computed together, with vector instructions.
_BLOCK = 4


def distribution(
    stream: StreamShape, mean: Operand, values: Values, trials: Operand = None
) -> CountDistribution:
    """Return the distribution of a stream's counts. `values` has its `noise_variables`."""
    if stream.likelihood == "binomial":
        return Binomial(mean, trials)
    usual: CountDistribution = Poisson(mean)
    if stream.likelihood == "negative_binomial":
        usual = NegativeBinomial(mean, values[stream.variable("dispersion")])
    if stream.outliers:
        return WithOutliers(
            usual, NegativeBinomial(mean, OUTLIER_SIZE), values[stream.variable("outlier_share")]
        )
    return usual


def expected_reports(
    stream: StreamShape, reports: Float[Array, " segment"], values: Values, periods: Periods
) -> Float[Array, " period"]:
    """Return the mean of each period's count, from what each segment contributes to it."""
    mean = _sum_by_period(reports, periods.period)
    if stream.day_of_week:
        mean = mean * (periods.weekday @ values[stream.variable("weekday_effects")])
    return bounded_mean(stream, mean, jnp)


def bounded_mean(stream: StreamShape, mean: Operand, xp: ArrayModule) -> Operand:
    """Return the mean kept above 0 and, if it is the chance of a positive test, below 1."""
    mean = xp.maximum(mean, 0.0) + MINIMUM_MEAN
    return xp.minimum(mean, 1 - MINIMUM_MEAN) if stream.likelihood == "binomial" else mean


@jax.custom_vjp
def _sum_by_period(amounts: Float[Array, " segment"], period: Int[Array, " segment"]) -> Array:
    """Return the sum of each period's segments. XLA cannot compile a scatter into the sampler's loop."""

    def add(segment: Array, sums: Array) -> Array:
        # Segments that belong to no period go to the first element, which is then left out.
        index = period[segment] + 1
        return lax.dynamic_update_index_in_dim(sums, sums[index] + amounts[segment], index, 0)

    used = jnp.max(jnp.where(period >= 0, jnp.arange(len(period)) + 1, 0))
    return lax.fori_loop(0, used, add, jnp.zeros(len(period) + 1))[1:]


_sum_by_period.defvjp(
    lambda amounts, period: (_sum_by_period(amounts, period), period),
    lambda period, bar: (jnp.where(period >= 0, bar[jnp.maximum(period, 0)], 0.0), None),
)


def log_prob(stream: StreamShape, mean: Float[Array, " period"], values: Values, counts: Counts) -> Array:
    """Return the log likelihood of one stream in one region. `counts` has that region's rows."""

    def of_block(
        mean: Array, noise: Values, count: Array, observed: Array, below: Array, trials: Array
    ) -> Array:
        terms = jnp.where(observed, distribution(stream, mean, noise, trials).log_prob(count, jnp), 0.0)
        if stream.censored_below:
            censored = distribution(stream, mean[None], noise).log_prob_below(
                below, stream.censored_below, jnp
            )
            terms += jnp.where(below > 0, censored, 0.0)
        return terms.sum()

    noise = {name: jnp.asarray(values[name], float) for name in stream.noise_variables}
    size = _BLOCK * math.ceil(len(mean) / _BLOCK)
    cells = tuple(
        pad(part, size, xp=jnp) for part in (counts.counts, counts.observed, counts.below, counts.trials)
    )
    return _sum_over_blocks(of_block, pad(mean, size, repeat=True, xp=jnp), noise, cells, counts.length)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _sum_over_blocks(
    function: Callable[..., Array], mean: Array, noise: Values, cells: tuple[Array, ...], length: ArrayLike
) -> Array:
    """Return the sum of `function` over blocks of periods. The loop stops after the first `length`."""
    return _sum_with_gradient(function, mean, noise, cells, length)[0]


def _sum_with_gradient(
    function: Callable[..., Array], mean: Array, noise: Values, cells: tuple[Array, ...], length: ArrayLike
) -> tuple[Array, tuple[Array, Values]]:
    def add(block: Array, carry: tuple[Array, tuple[Array, Values]]) -> tuple[Array, tuple[Array, Values]]:
        total, (by_mean, by_noise) = carry
        own_mean, *own = (lax.dynamic_slice_in_dim(a, block * _BLOCK, _BLOCK) for a in (mean, *cells))
        value, (own_by_mean, own_by_noise) = jax.value_and_grad(function, (0, 1))(own_mean, noise, *own)
        by_mean = lax.dynamic_update_slice_in_dim(by_mean, own_by_mean, block * _BLOCK, 0)
        return total + value, (by_mean, jax.tree.map(jnp.add, by_noise, own_by_noise))

    start = jnp.zeros(()), jax.tree.map(jnp.zeros_like, (mean, noise))
    return lax.fori_loop(0, (jnp.asarray(length) + _BLOCK - 1) // _BLOCK, add, start)


_sum_over_blocks.defvjp(
    _sum_with_gradient,
    lambda _, gradient, bar: (*jax.tree.map(lambda part: bar * part, gradient), None, None),
)


def _for_draws(stream: Stream, mean: np.ndarray, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the noise variables, of (draw) or (draw, region), with as many axes as `mean`."""
    found = {name: np.asarray(values[name]) for name in stream.shape.noise_variables}
    return {name: x.reshape(x.shape + (1,) * (mean.ndim - x.ndim)) for name, x in found.items()}


@np.errstate(divide="ignore")
def log_likelihood(
    stream: Stream, mean: Float[np.ndarray, "draw region period"], values: Mapping[str, np.ndarray]
) -> Float[np.ndarray, "draw region period"]:
    """Return the log likelihood of each count in each draw. It is NaN in a gap."""
    data, noise = stream.data, _for_draws(stream, mean, values)
    terms = distribution(stream.shape, mean, noise, stream.tested).log_prob(np.nan_to_num(data.values))
    terms = np.where(stream.seen, terms, np.nan)
    for region, period in np.argwhere(stream.censored):
        cell = np.s_[:, region, period]
        own = {name: np.broadcast_to(value, mean.shape)[cell] for name, value in noise.items()}
        bound = data.below[region, period : period + 1]
        terms[cell] = distribution(stream.shape, mean[cell], own).log_prob_below(
            bound, int(np.ceil(bound[0]))
        )
    return terms


def sample(
    stream: Stream, mean: np.ndarray, values: Mapping[str, np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Return counts that could be reported. They have the shape of `mean`, and are NaN where it is."""
    known = np.isfinite(mean)
    # NumPy's generators refuse means near the limit of a 64-bit integer.
    usable = np.where(known, np.minimum(mean, 1e12), 0.5)
    counts = distribution(stream.shape, usable, _for_draws(stream, mean, values), stream.tested)
    return np.where(known, counts.sample(mean.shape, rng), np.nan)
