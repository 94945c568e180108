"""A model's flows with whole people: midpoint tau-leaping with binomial leaps, in JAX.

States that count people move by whole numbers. Carriers, pathogen and environment have units of the model's
own choosing, so they keep to their differential equations.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from epifit.dynamics.system import SMOOTH_NODES, System

# The most that one leap may turn over of a state: FINE for the infected while they are FEW, else COARSE.
# For a linear birth-death process, the chance of extinction then errs by at most FINE / 8.
FINE, COARSE, FEW = 0.04, 0.2, 50
# From this mean on, a count is drawn from a normal curve with the binomial's skewness.
_LARGE = 25.0
# A binomial with this many trials is a Poisson.
_UNLIMITED = 1e15
_TO_CUBIC = np.linalg.inv(np.vander(SMOOTH_NODES))


class Course(NamedTuple):
    """The number infected at the end of each segment, and the most at any time within it."""

    infected: Array
    most: Array
    finished: Array


def binomial(trials: Array, chance: Array, uniform: Array) -> Array:
    """A binomial count from one uniform number; `chance` is below 1.

    `jax.random.binomial` runs two rejection loops with new keys in each, and would take nearly all the time.
    """
    mean = trials * chance

    def small() -> Array:
        def advance(carry: Any) -> Any:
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


def leap(
    system: System, values: Mapping[str, Any], y0: Array, levels: Sequence[Array], widths: Array, key: Array
) -> Course:
    """Simulate one course over segments, with the arguments of `System.solve`.

    A starting state of 2.3 people is 3 with a chance of 0.3, and else 2.
    """
    structure = system.structure
    names = list(structure.states)
    people, infected = np.isin(names, structure.hosts), np.isin(names, structure.with_role("infected"))

    def rates(y: Array, position: Any, segment: Any) -> dict[str, Any]:
        here = [sum(c * position**k for k, c in enumerate(cubic[segment][::-1])) for cubic in cubics]
        now = system.conditions(values, here, jnp)
        return system.rates(now | dict(zip(names, y, strict=True)), here, jnp)

    cubics = [level if level.shape[1] == 1 else level @ _TO_CUBIC.T for level in levels]
    active = rates(y0, 0.0, 0)
    flows = [flow for flow in system.flows if flow.name in active and (flow.source or flow.target)]
    leaves = np.array([[flow.source == name for name in names] for flow in flows], float)
    enters = np.array([[flow.target == name for name in names] for flow in flows], float)
    whole = (leaves + enters) @ people > 0
    takes = (leaves * people)[whole]

    def flowing(y: Array, position: Any, segment: Any) -> Array:
        found = rates(y, position, segment)
        return jnp.stack([jnp.asarray(found[flow.name], float) for flow in flows])

    def pace(y: Array, now: Array, position: Any, segment: Any) -> Array:
        """Leaps a day. An empty state is taken to hold a little, to see how fast it would move."""
        probe = jnp.maximum(y, np.where(people, 1.0, 1e-30))
        probed = jnp.abs(flowing(probe, position, segment))
        turnover = jnp.maximum(probed @ leaves, people * (probed @ enters)) / probe
        ill, arriving = y @ infected, (now @ enters) @ infected
        limit = jnp.where(
            ill > 0, jnp.where(ill < FEW, FINE, COARSE), jnp.where(arriving > 0, COARSE, jnp.inf)
        )
        return jnp.maximum(
            jnp.max(turnover / jnp.where(infected, limit, COARSE)), (ill == 0) * arriving / FINE
        )

    def counts(y: Array, means: Array, uniforms: Array) -> Array:
        """Flows out of one state share its people, so each is drawn from those that the ones before left."""

        def one(left: Any, flow: Any) -> Any:
            (held, expected), (source, mean, uniform) = left, flow
            limited = source.sum() > 0
            trials = jnp.where(limited, held @ source, _UNLIMITED)
            chance = mean / jnp.where(limited, jnp.maximum(expected @ source, 1e-9), _UNLIMITED)
            count = binomial(trials, jnp.clip(chance, 0.0, 0.999), uniform)
            return (held - count * source, expected - mean * source), count

        return lax.scan(one, (y, y), (takes, means, uniforms))[1]

    def step(segment: Any, carry: Any) -> Any:
        t, y, most, number, sound = carry
        width = widths[segment]
        now = flowing(y, t / width, segment)
        pieces = jnp.maximum(jnp.ceil((width - t) * pace(y, now, t / width, segment)), 1)
        tau = (width - t) / pieces
        middle = jnp.maximum(y + tau / 2 * (now @ (enters - leaves)), 0)
        # With nobody infected, half a case at the midpoint would infect others without ever existing.
        middle = jnp.where(infected & (y @ infected == 0), 0.0, middle)
        means = tau * flowing(middle, (t + tau / 2) / width, segment)
        sound &= jnp.isfinite(means).all() & jnp.all(means[whole] > -1e-6)
        uniforms = jax.random.uniform(jax.random.fold_in(key, number), (int(whole.sum()),))
        drawn = counts(y, jnp.maximum(means[whole], 0), uniforms)
        y = jnp.maximum(y + drawn @ (enters - leaves)[whole] + (means * ~whole) @ (enters - leaves), 0)
        return jnp.where(pieces > 1, t + tau, width), y, jnp.maximum(most, y @ infected), number + 1, sound

    def cross(carry: Any, segment: Any) -> Any:
        y, number, sound = carry
        t, y, most, number, sound = lax.while_loop(
            lambda c: (c[0] < widths[segment]) & c[4] & (c[3] < most_steps),
            lambda c: step(segment, c),
            (jnp.zeros(()), y, y @ infected, number, sound),
        )
        return (y, number, sound & (t == widths[segment])), (y @ infected, most)

    most_steps = 10_000 + 2000 * widths.sum()
    y0 = jnp.maximum(y0, 0)
    start = jnp.where(people, jnp.floor(y0 + jax.random.uniform(jax.random.fold_in(key, 0), y0.shape)), y0)
    (*_, sound), (ill, most) = lax.scan(
        cross, (start, jnp.ones((), int), jnp.asarray(True)), jnp.arange(len(widths))
    )
    return Course(ill, most, sound)
