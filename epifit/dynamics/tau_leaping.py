"""A model's flows with whole people: midpoint tau-leaping with binomial leaps, in JAX.

States that count people move by whole numbers. Carriers, pathogen and environment have units of the model's
own choosing, so they keep to their differential equations. Where there are doses, the dosed and the undosed
people of each state are separate compartments.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from epifit.dynamics.array_reactions import ArrayReactions
from epifit.dynamics.doses import Transition
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.random_counts import event_counts
from epifit.dynamics.strata import Weights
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


def _binomials(trials: Array, chance: Array, uniform: Array) -> Array:
    """Return the same for arrays."""
    slope = jnp.log1p(-chance)
    return jnp.minimum(event_counts(-trials * slope, slope, uniform), trials)


def _counts(
    draw: Callable[[Array, Array, Array], Array], y: Array, takes: np.ndarray, means: Array, key: Array
) -> Array:
    """Return each flow's count. A flow draws from the people whom earlier flows left in its state."""

    def one(left: tuple[Array, Array], flow: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (held, expected), (source, mean, uniform) = left, flow
        limited = source.sum() > 0
        trials = jnp.where(limited, held @ source, _UNLIMITED)
        chance = mean / jnp.where(limited, jnp.maximum(expected @ source, 1e-9), _UNLIMITED)
        count = draw(trials, jnp.clip(chance, 0.0, 0.999), uniform)
        taken, due = (jnp.tensordot(amount, source, 0) for amount in (count, mean))
        return (held - taken, expected - due), count

    flows = jnp.asarray(takes), jnp.maximum(means, 0), jax.random.uniform(key, means.shape)
    return lax.scan(one, (y, y), flows)[1]


class _Flows(NamedTuple):
    """The reactions of the compartments `y`. Their `rates` lead with a reaction axis.

    `moved` gives what leaves and what enters each compartment at some rates, and `change` the difference.
    `after` gives `y` after a leap with some mean amounts, which are drawn for the flows that are `whole`.
    """

    rates: Callable[[Array, Sequence[Array]], Array]
    whole: np.ndarray
    moved: Callable[[Array], tuple[Array, Array]]
    change: Callable[[Array], Array]
    after: Callable[[Array, Array, Array], Array]


def _scalar_flows(process: JumpProcess, values: Values, y0: Array, levels: Sequence[Array]) -> _Flows:
    flows = process.reactions(values, list(y0), levels)
    changes = np.array([[one.changes.get(index, 0) for index in range(process.size)] for one in flows], float)
    leaves, enters = np.maximum(-changes, 0), np.maximum(changes, 0)
    whole = np.array([flow.whole for flow in flows])

    def rates(y: Array, levels: Sequence[Array]) -> Array:
        return jnp.stack([jnp.asarray(one.rate, float) for one in process.reactions(values, list(y), levels)])

    def after(y: Array, means: Array, key: Array) -> Array:
        drawn = _counts(binomial, y, (leaves * np.array(process.people))[whole], means[whole], key)
        return y + drawn @ changes[whole] + (means * ~whole) @ changes

    return _Flows(rates, whole, lambda x: (x @ leaves, x @ enters), lambda x: x @ changes, after)


def _array_flows(strata: ArrayReactions, values: Values, y0: Array, levels: Sequence[Array]) -> _Flows:
    columns = {
        name: x if isinstance(x, float) else jnp.reshape(x, (len(y0), -1)) for name, x in values.items()
    }

    def reactions(y: Array, levels: Sequence[Array]) -> list[Transition]:
        return strata.reactions(strata.field.parameters_at(columns, levels, jnp), levels, y)

    flows = reactions(y0, levels)
    whole = np.array([one.source in strata.people or one.target in strata.people for one in flows])

    def rates(y: Array, levels: Sequence[Array]) -> Array:
        return jnp.stack([one.rate for one in reactions(y, levels)])

    def change(amounts: Array) -> Array:
        leaving, entering = strata.moved(flows, amounts)
        return entering - leaving

    def after(y: Array, means: Array, key: Array) -> Array:
        drawn = _counts(_binomials, strata.of_people(y), strata.sources(flows)[whole], means[whole], key)
        return y + change(means.at[np.flatnonzero(whole)].set(drawn))

    return _Flows(rates, whole, partial(strata.moved, flows), change, after)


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
    process, cubics = JumpProcess(replace(field, accumulators=())), [polynomials(one) for one in levels]
    flows = _scalar_flows(process, values, y0, _levels_at(cubics, 0, 0.0))
    return _realise(process, flows, y0, cubics, widths, key)


def simulate_strata(
    field: VectorField,
    weights: Weights | None,
    values: Values,
    y0: Array,
    levels: Sequence[Array | np.ndarray],
    widths: Array,
    key: Array,
) -> Realisation:
    """Return the same for age groups or coupled regions, with the arguments of `ArrayEquations.solve`.

    The regions share their leaps, and the forces of infection between them follow every leap.
    """
    process = JumpProcess(replace(field, accumulators=()))
    cubics = [polynomials(level).transpose(1, 2, 0)[..., None] for level in levels]
    flows = _array_flows(ArrayReactions(field, weights), values, y0, _levels_at(cubics, 0, 0.0))
    infected, peak, finished, stop = _realise(process, flows, y0, cubics, widths, key)
    return Realisation(infected.T, peak.T, jnp.full(len(y0), finished), stop)


def _levels_at(cubics: Sequence[Array], segment: ArrayLike, position: ArrayLike) -> list[Array]:
    return [polynomial_at(list(cubic[segment]), position) for cubic in cubics]


def _realise(
    process: JumpProcess, flows: _Flows, y0: Array, cubics: Sequence[Array], widths: Array, key: Array
) -> Realisation:
    """Return a realisation, with segments as the first axis. `y0` may lead with a region axis."""
    owners, size = process.owners, len(process.field.structure.states)
    counted = np.isin(owners, process.field.structure.with_role("infected"))
    people, infected = (np.broadcast_to(mask, y0.shape) for mask in (process.people, counted))
    # (undosed part, state): 1 where the first is a part of the second.
    parts = np.equal.outer(owners, owners)[size:, :size].astype(float)

    def leaps_per_day(y: Array, rates: Array, levels: Sequence[Array]) -> Array:
        """Return the leaps needed in a day.

        An empty state is taken to hold a little, to see how fast it would move.
        """
        probe = jnp.maximum(y, np.where(people, 1.0, 1e-30))
        leaving, entering = flows.moved(jnp.abs(flows.rates(probe, levels)))
        turnover = jnp.maximum(leaving, people * entering) / probe
        prevalence, arriving = y @ counted, flows.moved(rates)[1] @ counted
        limit = jnp.where(
            prevalence > 0,
            jnp.where(prevalence < FEW, FINE, COARSE),
            jnp.where(arriving > 0, COARSE, jnp.inf),
        )
        return jnp.maximum(
            jnp.max(turnover / jnp.where(infected, limit[..., None], COARSE)),
            jnp.max((prevalence == 0) * arriving / FINE),
        )

    def step(segment: Array, carry: _Leap) -> _Leap:
        t, y, peak, number, valid, _ = carry
        width = widths[segment]
        rates = flows.rates(y, levels := _levels_at(cubics, segment, t / width))
        pieces = jnp.maximum(jnp.ceil((width - t) * leaps_per_day(y, rates, levels)), 1)
        tau = (width - t) / pieces
        middle = jnp.maximum(y + tau / 2 * flows.change(rates), 0)
        # With nobody infected, half a case at the midpoint would infect others without ever existing.
        middle = jnp.where(infected & (y @ counted == 0)[..., None], 0.0, middle)
        means = tau * flows.rates(middle, _levels_at(cubics, segment, (t + tau / 2) / width))
        valid &= jnp.isfinite(means).all() & jnp.all(means[flows.whole] > -1e-6)
        last, now = (
            jnp.where(jnp.isfinite(middle).all(), middle, y),
            jnp.full_like(y[..., :1], begins[segment] + t),
        )
        stop = jnp.concatenate([now, last[..., :size] + last[..., size:] @ parts], axis=-1)
        y = jnp.maximum(flows.after(y, means, jax.random.fold_in(key, number)), 0)
        t = jnp.where(pieces > 1, t + tau, width)
        return t, y, jnp.maximum(peak, y @ counted), number + 1, valid, stop

    def solve_segment(carry: _Segment, segment: Array) -> tuple[_Segment, tuple[Array, Array]]:
        y, number, valid, stop = carry
        t, y, peak, number, valid, stop = lax.while_loop(
            lambda c: (c[0] < widths[segment]) & c[4] & (c[3] < max_steps),
            lambda c: step(segment, c),
            (jnp.zeros(()), y, y @ counted, number, valid, stop),
        )
        return (y, number, valid & (t == widths[segment]), stop), (y @ counted, peak)

    max_steps, begins = 10_000 + 2000 * widths.sum(), jnp.cumsum(widths) - widths
    states, undosed = jnp.split(jnp.maximum(y0, 0), [size], axis=-1)
    rounding = jax.random.uniform(jax.random.fold_in(key, 0), y0.shape)
    totals = jnp.where(people[..., :size], jnp.floor(states + rounding[..., :size]), states)
    proportions = jnp.minimum(undosed / jnp.maximum(states @ parts.T, 1e-300), 1)
    undosed = jnp.floor(proportions * (totals @ parts.T) + rounding[..., size:])
    start = jnp.concatenate([totals - undosed @ parts, undosed], axis=-1)
    (*_, valid, stop), (prevalence, peak) = lax.scan(
        solve_segment,
        (start, jnp.ones((), int), jnp.asarray(True), jnp.zeros((*y0.shape[:-1], 1 + size))),
        jnp.arange(len(widths)),
    )
    return Realisation(prevalence, peak, valid, stop)
