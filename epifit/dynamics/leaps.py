"""Many particles of a `JumpProcess`, advanced over one segment with whole people.

The reactions take turns, forwards and then backwards (Strang 1968). In its turn a reaction is the only one,
and its count is drawn as if each event changed its rate as much as the first does. That is exact for
recovery, for births, and for infection while nearly all are susceptible, so the error is of second order in
the length of a leap however few are infected. Reactions that change their compartments only a little have
one turn, in the middle of the segment.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.arrays import Operand
from epifit.dynamics.jump_process import JumpProcess, Reaction
from epifit.dynamics.random_counts import event_counts, relative_growth, uniforms
from epifit.dynamics.vector_field import Values, polynomial_at

# The most that a leap may last, times the fastest rate per head. The mean number of cases that one case
# causes then errs by about TURNOVER**2 / 24, which is 0.3%.
TURNOVER = 0.25
# A reaction is slow if a whole segment of it changes no compartment by more than this proportion.
_SLOW = 0.05
# Rates per head are measured as if every compartment held at least this many people.
_FEW = 4.0
# A compartment that holds no infected people and settles faster than this, per day, follows the others
# closely enough without shorter leaps.
_SETTLED = 1.0
_MOST_LEAPS_A_DAY = 100
# A rate below minus this is an error in the model, and not one of rounding.
_ROUNDING = 1e-6

Particles = Float[Array, "compartment particle"]


def whole_people(process: JumpProcess, y: Particles, key: Array) -> Particles:
    """Return the compartments with their people rounded at random: 2.3 is 3 with a chance of 0.3, or else 2.

    The running sum of each particle's compartments is rounded, so a whole population keeps its size.
    """
    people, y = np.array(process.people)[:, None], jnp.maximum(y, 0.0)
    floor, rounded = jnp.floor(y), []
    carried = jax.random.uniform(key, y.shape[1:])
    for fraction in jnp.where(people, y - floor, 0.0):
        rounded.append(jnp.floor(carried + fraction))
        carried += fraction - rounded[-1]
    return jnp.where(people, floor + jnp.stack(rounded), y)


def advance(
    process: JumpProcess,
    values: Values,
    y: Particles,
    inputs: Sequence[Sequence[Operand] | Array],
    width: ArrayLike,
    key: Array,
) -> Particles:
    """Return the particles after a segment of `width` days, which may be 0. Counters are added to.

    `inputs` has the coefficients of a polynomial, as `polynomials` gives them, for each of the field's
    `changes`; that of a noise is `[multiplier]`. Each coefficient and each of `values` is a scalar or has a
    value for each particle. The particles share the length of their leaps, which suits their average rates.
    A particle in which a rate is undefined or negative becomes NaN.
    """
    return advance_with_turns(process, values, y, inputs, width, key)[0]


def advance_with_turns(
    process: JumpProcess,
    values: Values,
    y: Particles,
    inputs: Sequence[Sequence[Operand] | Array],
    width: ArrayLike,
    key: Array,
) -> tuple[Particles, Array]:
    """Return the result of `advance`, and the number of turns, to which its cost is proportional."""
    size, width = y.shape[1], jnp.asarray(width, float)

    def reactions(y: Particles, position: ArrayLike) -> list[Reaction]:
        levels = [polynomial_at(list(polynomial), position) for polynomial in inputs]
        found = _in_turn(process, process.reactions(values, list(y), levels))
        return [one._replace(rate=jnp.broadcast_to(jnp.asarray(one.rate, float), (size,))) for one in found]

    probe = jnp.maximum(y, np.where(process.people, _FEW, 0.0)[:, None])
    probed = reactions(probe, 0.5)
    changes = np.array([[one.changes.get(i, 0) for i in range(process.size)] for one in probed], float)
    whole = np.array([one.whole for one in probed])

    def linearised(index: int, y: Particles, position: ArrayLike) -> tuple[Array, Array, Array]:
        """Return a reaction's rate, its change with each event, and the most events that there can be."""
        event, most = changes[index][:, None], jnp.full(size, jnp.inf)

        def rate_at(y: Particles) -> Array:
            return reactions(y, position)[index].rate

        if not whole[index]:
            rate, slope = jax.jvp(rate_at, (y,), (jnp.broadcast_to(event, y.shape),))
            return rate, slope, most
        for source in np.flatnonzero((changes[index] < 0) & process.people):
            most = y[source]
        rate = jnp.where(most < 1, 0.0, rate_at(y))
        slope = jnp.where(most < 2, 0.0, jnp.maximum(rate_at(y + event), 0.0)) - rate
        return jnp.where(rate < -_ROUNDING, jnp.nan, jnp.maximum(rate, 0.0)), slope, most

    slopes = [linearised(index, probe, 0.5)[1] for index, one in enumerate(probed) if not one.whole]
    plan = _plan(process, probed, probe, slopes, width)
    seed = jax.random.bits(key, dtype=jnp.uint64)

    def take_turn(turn: Array, y: Particles) -> Particles:
        index, position, proportion = plan.turn(turn)
        rate, slope, most = lax.switch(
            index, [partial(linearised, i) for i in range(len(whole))], y, position
        )
        hazard, slope = rate * (proportion * width), slope * (proportion * width)

        def drawn() -> Array:
            return jnp.minimum(event_counts(hazard, slope, uniforms(seed, turn, size)), most)

        events = (
            drawn()
            if whole.all()
            else lax.cond(jnp.asarray(whole)[index], drawn, lambda: hazard * relative_growth(slope))
        )
        return jnp.maximum(y + jnp.asarray(changes)[index][:, None] * events[None, :], 0.0)

    turns = jnp.where(width > 0, plan.turns, 0)
    return lax.fori_loop(0, turns, take_turn, y), turns


def _infected(process: JumpProcess) -> list[int]:
    names = process.field.structure.with_role("infected")
    return [index for index, owner in enumerate(process.owners) if owner in names]


def _in_turn(process: JumpProcess, reactions: list[Reaction]) -> list[Reaction]:
    """Return the reactions in the order of their turns, with those that make the same changes added up.

    A smooth flow is also joined to its reverse, so that their balance is right however fast they are.
    Progress from one infected state to another comes first, then recovery, and infection last: the infectious
    are then counted in the middle of each leap, which halves the error.
    """
    joined: dict[tuple[tuple[int, int], ...], Reaction] = {}
    for one in reactions:
        sign = 1 if one.whole or not one.changes else one.changes[min(one.changes)]
        changes = {index: sign * change for index, change in sorted(one.changes.items())}
        before = joined.get(key := tuple(changes.items()))
        joined[key] = Reaction(changes, sign * one.rate + (before.rate if before else 0.0), one.whole)

    def place(numbered: tuple[int, Reaction]) -> tuple[int, int]:
        number, one = numbered
        moves = {one.changes.get(index) for index in _infected(process)}
        if -1 in moves:
            return (0 if 1 in moves else 1), number
        return (3, -number) if 1 in moves else (2, number)

    return [one for _, one in sorted(enumerate(joined.values()), key=place)]


class _Plan(NamedTuple):
    """The turns in a segment. It has an even number of `leaps`, and one turn for each `slow` reaction."""

    leaps: Array
    slow: Bool[Array, " reaction"]

    @property
    def cycle(self) -> Array:
        """The turns in a leap. The first and the last fast reaction have one, and the others two."""
        return jnp.maximum(2 * jnp.sum(~self.slow) - 2, 1)

    @property
    def turns(self) -> Array:
        return self.leaps * self.cycle + 1 + jnp.sum(self.slow)

    def turn(self, turn: Array) -> tuple[Array, Array, Array]:
        """Return a turn's reaction, its position in the segment, and the proportion of it that it lasts."""
        cycle, slow_turns = self.cycle, jnp.sum(self.slow)
        past_middle = turn - self.leaps * cycle // 2
        is_slow = (past_middle >= 0) & (past_middle < slow_turns)
        leap, phase = jnp.divmod(turn - jnp.clip(past_middle, 0, slow_turns), cycle)
        rank = jnp.where(is_slow, past_middle, jnp.minimum(phase, cycle - phase))
        earlier = np.tri(len(self.slow), dtype=bool)
        index = jnp.sum(jnp.sum(earlier & (self.slow == is_slow)[None, :], axis=1) <= rank)
        # In leaps: the first reaction's turn spans the end of one and the start of the next.
        begin = leap + jnp.where(phase == 0, -0.5, jnp.where(2 * phase > cycle, 0.5, 0.0))
        end = leap + jnp.where(2 * phase < cycle, 0.5, 1.0)
        begin = jnp.where(is_slow, 0.0, jnp.maximum(begin / self.leaps, 0.0))
        end = jnp.where(is_slow, 1.0, jnp.minimum(end / self.leaps, 1.0))
        return index, (begin + end) / 2, end - begin


def _plan(
    process: JumpProcess, reactions: list[Reaction], y: Particles, slopes: list[Array], width: Array
) -> _Plan:
    """Return the plan for these reactions of the particles `y`. `slopes` are those of the smooth ones."""

    def typical(rate: Array) -> Array:
        # The error grows with the square of the rate.
        return jnp.sqrt(jnp.mean(jnp.where(jnp.isfinite(rate), rate, 0.0) ** 2))

    infected, slow = _infected(process), []
    speeds = [typical(jnp.maximum(slope, jnp.minimum(-slope, _SETTLED))) for slope in slopes]
    infections = jnp.zeros(y.shape[1])
    for one in reactions:
        infects = sum(one.changes.get(index, 0) for index in infected) > 0
        infections += one.rate * infects
        per_head = {index: typical(one.rate / y[index]) for index in one.changes if process.people[index]}
        for index in (index for index in per_head if one.changes[index] < 0):
            speeds.append(per_head[index] if index in infected else jnp.minimum(per_head[index], _SETTLED))
        # The time of a single introduction or of a single report matters, however rare they are.
        if infects or not one.whole or max(one.changes) >= len(process.owners):
            slow.append(jnp.asarray(False))
        else:
            slow.append(jnp.max(jnp.stack(list(per_head.values()))) * width < _SLOW)
    speeds.append(typical(infections / sum(y[index] for index in infected)))
    leaps_a_day = jnp.minimum(jnp.max(jnp.stack(speeds)) / TURNOVER, _MOST_LEAPS_A_DAY)
    return _Plan(2 * jnp.maximum(jnp.ceil(leaps_a_day * width / 2), 1).astype(int), jnp.stack(slow))
