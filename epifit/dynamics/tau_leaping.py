"""A model's flows with whole people: midpoint tau-leaping with binomial leaps, in JAX.

States that count people move by whole numbers. Carriers, pathogen and environment have units of the model's
own choosing, so they keep to their differential equations. Where there are doses, the dosed and the undosed
people of each state are separate compartments.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from epifit.dynamics.jump_process import JumpProcess, Reaction
from epifit.dynamics.vector_field import Values, VectorField, polynomial_at, polynomials

# The most that one leap may turn over of a state: FINE for the infected while they are FEW, else COARSE.
# For a linear birth-death process, the chance of extinction then errs by at most FINE / 8.
FINE, COARSE, FEW = 0.04, 0.2, 50
# From this mean on, a count is drawn from a normal curve with the binomial's skewness.
_LARGE = 25.0
# A binomial with this many trials is a Poisson.
_UNLIMITED = 1e15

# The states, the number of leaps so far, whether all were valid, and where the last one began.
_Segment = tuple[Array, Array, Array, Array]
# The same, with the time in the segment first, and the peak number infected after the states.
_Leap = tuple[Array, Array, Array, Array, Array, Array]


class Realisation(NamedTuple):
    """The number infected at the end of each segment, and its peak at any time within it.

    If it has not `finished`, `stop` is the time of its last leap, followed by the states for that leap.
    """

    infected: Array
    peak: Array
    finished: Array
    stop: Array


def binomial(trials: Array, chance: Array, uniform: ArrayLike) -> Array:
    """Return a binomial count from one uniform number. `chance` must be below 1.

    `jax.random.binomial` runs two rejection loops with new keys in each, and would take nearly all the time.
    """
    mean = trials * chance

    def small() -> Array:
        def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, mass, total = carry
            mass = mass * (trials - count) / (count + 1) * chance / (1 - chance)
            return count + 1, mass, total + mass

        none = jnp.exp(trials * jnp.log1p(-chance))
        last = jnp.minimum(trials, 4 * _LARGE)
        return lax.while_loop(lambda c: (c[2] < uniform) & (c[0] < last), advance, (0.0 * mean, none, none))[
            0
        ]

    def large() -> Array:
        z = ndtri(jnp.clip(uniform, 1e-16, 1 - 1e-16))
        count = mean + jnp.sqrt(mean * (1 - chance)) * z + (1 - 2 * chance) * (z * z - 1) / 6
        return jnp.clip(jnp.round(count), 0, trials)

    return lax.cond(mean < _LARGE, small, large)


def simulate(
    field: VectorField,
    values: Values,
    y0: Array,
    levels: Sequence[Array | np.ndarray],
    widths: Array,
    key: Array,
) -> Realisation:
    """Return one realisation over segments, with the arguments of `VectorField.solve`.

    `y0` has a value for each of `field.compartments`. A starting state of 2.3 people is 3 with a chance of
    0.3, and else 2.
    """
    process, size = JumpProcess(replace(field, accumulators=())), len(field.structure.states)
    owners, people = process.owners, np.array(process.people)
    infected = np.isin(owners, field.structure.with_role("infected"))
    # (undosed part, state): 1 where the first is a part of the second.
    parts = np.equal.outer(owners, owners)[size:, :size].astype(float)

    def states(y: Array) -> Array:
        return jnp.stack(list(process.states(list(y)).values())[:size])

    def reactions(y: Array, position: ArrayLike, segment: ArrayLike) -> list[Reaction]:
        here = [polynomial_at(list(cubic[segment]), position) for cubic in cubics]
        return process.reactions(values, list(y), here)

    cubics = [polynomials(level) for level in levels]
    flows = reactions(y0, 0.0, 0)
    changes = np.array(
        [[flow.changes.get(index, 0) for index in range(process.size)] for flow in flows], float
    )
    leaves, enters = np.maximum(-changes, 0), np.maximum(changes, 0)
    whole = np.array([flow.whole for flow in flows])
    takes = (leaves * people)[whole]

    def flowing(y: Array, position: ArrayLike, segment: ArrayLike) -> Array:
        return jnp.stack([jnp.asarray(one.rate, float) for one in reactions(y, position, segment)])

    def leaps_per_day(y: Array, rates: Array, position: ArrayLike, segment: ArrayLike) -> Array:
        """Return the leaps needed in a day.

        An empty state is taken to hold a little, to see how fast it would move.
        """
        probe = jnp.maximum(y, np.where(people, 1.0, 1e-30))
        probed = jnp.abs(flowing(probe, position, segment))
        turnover = jnp.maximum(probed @ leaves, people * (probed @ enters)) / probe
        prevalence, arriving = y @ infected, (rates @ enters) @ infected
        limit = jnp.where(
            prevalence > 0,
            jnp.where(prevalence < FEW, FINE, COARSE),
            jnp.where(arriving > 0, COARSE, jnp.inf),
        )
        return jnp.maximum(
            jnp.max(turnover / jnp.where(infected, limit, COARSE)), (prevalence == 0) * arriving / FINE
        )

    def counts(y: Array, means: Array, uniforms: Array) -> Array:
        """Return each flow's count. A flow draws from the people whom earlier flows left in its state."""

        def one(
            left: tuple[Array, Array], flow: tuple[Array | np.ndarray, ...]
        ) -> tuple[tuple[Array, Array], Array]:
            (held, expected), (source, mean, uniform) = left, flow
            limited = source.sum() > 0
            trials = jnp.where(limited, held @ source, _UNLIMITED)
            chance = mean / jnp.where(limited, jnp.maximum(expected @ source, 1e-9), _UNLIMITED)
            count = binomial(trials, jnp.clip(chance, 0.0, 0.999), uniform)
            return (held - count * source, expected - mean * source), count

        return lax.scan(one, (y, y), (takes, means, uniforms))[1]

    def step(segment: Array, carry: _Leap) -> _Leap:
        t, y, peak, number, valid, _ = carry
        width = widths[segment]
        rates = flowing(y, t / width, segment)
        pieces = jnp.maximum(jnp.ceil((width - t) * leaps_per_day(y, rates, t / width, segment)), 1)
        tau = (width - t) / pieces
        middle = jnp.maximum(y + tau / 2 * (rates @ changes), 0)
        # With nobody infected, half a case at the midpoint would infect others without ever existing.
        middle = jnp.where(infected & (y @ infected == 0), 0.0, middle)
        means = tau * flowing(middle, (t + tau / 2) / width, segment)
        valid &= jnp.isfinite(means).all() & jnp.all(means[whole] > -1e-6)
        last = states(jnp.where(jnp.isfinite(middle).all(), middle, y))
        stop = jnp.concatenate([(begins[segment] + t)[None], last])
        uniforms = jax.random.uniform(jax.random.fold_in(key, number), (int(whole.sum()),))
        drawn = counts(y, jnp.maximum(means[whole], 0), uniforms)
        y = jnp.maximum(y + drawn @ changes[whole] + (means * ~whole) @ changes, 0)
        t = jnp.where(pieces > 1, t + tau, width)
        return t, y, jnp.maximum(peak, y @ infected), number + 1, valid, stop

    def solve_segment(carry: _Segment, segment: Array) -> tuple[_Segment, tuple[Array, Array]]:
        y, number, valid, stop = carry
        t, y, peak, number, valid, stop = lax.while_loop(
            lambda c: (c[0] < widths[segment]) & c[4] & (c[3] < max_steps),
            lambda c: step(segment, c),
            (jnp.zeros(()), y, y @ infected, number, valid, stop),
        )
        return (y, number, valid & (t == widths[segment]), stop), (y @ infected, peak)

    max_steps, begins = 10_000 + 2000 * widths.sum(), jnp.cumsum(widths) - widths
    y0 = jnp.maximum(y0, 0)
    rounding = jax.random.uniform(jax.random.fold_in(key, 0), y0.shape)
    totals = jnp.where(people[:size], jnp.floor(y0[:size] + rounding[:size]), y0[:size])
    proportions = jnp.minimum(y0[size:] / jnp.maximum(parts @ y0[:size], 1e-300), 1)
    undosed = jnp.floor(proportions * (parts @ totals) + rounding[size:])
    start = jnp.concatenate([totals - undosed @ parts, undosed])
    (*_, valid, stop), (prevalence, peak) = lax.scan(
        solve_segment,
        (start, jnp.ones((), int), jnp.asarray(True), jnp.zeros(1 + size)),
        jnp.arange(len(widths)),
    )
    return Realisation(prevalence, peak, valid, stop)
