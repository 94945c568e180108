"""Random numbers for many particles at once, in a form that XLA turns into vector instructions.

The samplers of `jax.random` run rejection loops with new keys in each, and would take nearly all the time.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, UInt64

# From this mean on, a count is drawn from a normal curve that is corrected for the count's skewness.
_LARGE = 10.0
# The terms of a distribution that are added up before asking whether any particle needs more.
_TERMS = 8
_MOST_TERMS = 400
# Over a leap, a rate changes by a factor of at most e to this power. Beyond it the terms would underflow.
_STEEPEST = 30.0


def uniforms(seed: UInt64[Array, ""], row: ArrayLike, size: int) -> Float[Array, " size"]:
    """Return one row of a table of uniform numbers, by SplitMix64 (Steele, Lea and Flood 2014)."""
    index = jnp.asarray(row).astype(jnp.uint64) * np.uint64(size) + jnp.arange(size, dtype=jnp.uint64)
    bits = seed + index * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    # These are the bits of a number between 1 and 2.
    return lax.bitcast_convert_type((bits >> np.uint64(12)) | np.uint64(0x3FF << 52), jnp.float64) - 1


def normal_quantile(uniform: Array) -> Array:
    """Return standard normal numbers. Single precision is far quicker, and reaches 5.4 either way."""
    centred = jnp.clip((2 * uniform - 1).astype(jnp.float32), -1 + 2**-24, 1 - 2**-24)
    return math.sqrt(2) * lax.erf_inv(centred).astype(float)


def relative_growth(exponent: Array) -> Array:
    """Return `(exp(x) - 1) / x`, which is 1 at 0."""
    small = jnp.abs(exponent) < 1e-4
    return jnp.where(small, 1 + exponent / 2, (jnp.exp(exponent) - 1) / jnp.where(small, 1.0, exponent))


def event_counts(hazard: Array, slope: Array, uniform: Array) -> Array:
    """Return the number of events in a unit of time, if their rate is `hazard + slope * (events so far)`.

    The count is binomial if the slope is negative, Poisson if it is 0, and otherwise negative binomial. One
    recursion gives the probabilities of all three (Katz 1965).
    """
    shrink = _STEEPEST / jnp.maximum(jnp.abs(slope), _STEEPEST)
    hazard, slope = hazard * shrink, slope * shrink
    mean, growth = hazard * relative_growth(slope), jnp.exp(slope)
    small = mean < _LARGE

    def by_inversion() -> Array:
        first, rise = mean / growth, 1 - 1 / growth

        def add_terms(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            done, (count, mass, left) = carry
            for offset in range(_TERMS):
                count += (left > 0) & (mass > 0)
                mass *= (first + rise * (done + offset)) * (1 / (done + offset + 1))
                left -= mass
            return done + _TERMS, jnp.stack([count, mass, left])

        def unfinished(carry: tuple[Array, Array]) -> Array:
            done, (_, mass, left) = carry
            return (done < _MOST_TERMS) & jnp.any((left > 0) & (mass > 0))

        none = jnp.where(small, jnp.exp(-hazard), 1.0)
        start = jnp.zeros(()), jnp.stack([jnp.zeros_like(none), none, uniform - none])
        return lax.while_loop(unfinished, add_terms, start)[1][0]

    def by_normal() -> Array:
        z, skew = normal_quantile(uniform), (2 * growth - 1) / 6
        # Rounding and the term for skewness both add to the variance.
        spread = jnp.sqrt(jnp.maximum(mean * growth - 1 / 12 - 2 * skew**2, 0.0))
        return jnp.maximum(jnp.floor(mean + spread * z + skew * (z * z - 1) + 0.5), 0.0)

    few = lax.cond(jnp.any(small), by_inversion, lambda: mean)
    return lax.cond(jnp.all(small), lambda: few, lambda: jnp.where(small, few, by_normal()))
