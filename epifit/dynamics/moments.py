"""The linear noise approximation: differential equations for the mean and covariance of a jump process.

They are exact while the rates are linear in the compartments, as they are when an infection is rare. They
are written entry by entry, because most entries of the Jacobian are 0.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from epifit.arrays import Operand
from epifit.dynamics.linearisation import Linearisation
from epifit.dynamics.solver import Solver, integrate
from epifit.dynamics.vector_field import Change, Values, polynomial_at

# The terms that add up to each entry of a matrix.
_Terms = defaultdict[tuple[int, int], list[Operand]]


class Moments(NamedTuple):
    """The mean of every compartment, and the covariances of the random ones.

    `cross` is their covariance with any other quantities that stay constant over the segment.
    """

    mean: Float[Array, " compartment"]
    covariance: Float[Array, "random random"]
    cross: Float[Array, "random other"]


class Propagated(NamedTuple):
    """The `moments` at the end of a segment, and the derivative of the mean in each noise's log multiplier.

    `next_step` is the solver's choice, in days, for the step after this segment.
    """

    moments: Moments
    by_noise: Float[Array, "random process"]
    solved: Bool[Array, ""]
    steps: Float[Array, ""]
    next_step: Float[Array, ""]


@dataclass(frozen=True, eq=False)
class MomentEquations:
    """The equations of one jump process. No gradient is computed for the `fixed` values and inputs."""

    linearisation: Linearisation
    solver: Solver
    fixed: Collection[str | Change] = ()

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        """The distinct entries of the covariance. The variances come first, for the solver to control."""
        count = len(self.linearisation.random)
        return [(i, i) for i in range(count)] + [(i, j) for i in range(count) for j in range(i)]

    def propagate(
        self,
        values: Values,
        moments: Moments,
        inputs: Sequence[Float[Array, " power"]],
        multipliers: Float[Array, " process"],
        width: Float[Array, ""],
        first_step: Float[Array, ""],
        tighten: ArrayLike = 1.0,
    ) -> Propagated:
        """Return the moments after one segment, given the polynomial of each input other than the noise."""
        field, (count, others) = self.linearisation.process.field, moments.cross.shape
        traced = [name for name in field.needed(values) if name not in self.linearisation.literals]
        columns = np.cumsum([0, *map(len, inputs)])
        # The derivatives in the noise follow the same equations as `cross`, but for a term of their own.
        cross = jnp.concatenate([moments.cross, jnp.zeros((count, len(multipliers)))], axis=1)
        start = [*moments.mean, *(moments.covariance[pair] for pair in self._pairs), *cross.T.ravel()]

        def split(y: Sequence[Array]) -> tuple[list[Array], list[list[Array]], list[list[Array]]]:
            rest = iter(y)
            mean, packed = (
                [next(rest) for _ in range(len(moments.mean))],
                {pair: next(rest) for pair in self._pairs},
            )
            covariance = [[packed[max(i, j), min(i, j)] for i in range(count)] for j in range(count)]
            return mean, covariance, [[next(rest) for _ in range(count)] for _ in range(cross.shape[1])]

        def derivatives(
            position: ArrayLike, y: Sequence[Array], constants: Sequence[Array], row: Sequence[Array]
        ) -> list[Operand]:
            given = {name: self._unless_fixed(name, x) for name, x in zip(traced, constants, strict=True)}
            levels = [*(polynomial_at(row[a:b], position) for a, b in pairwise(columns)), *row[columns[-1] :]]
            levels = [self._unless_fixed(*pair) for pair in zip(field.changes, levels, strict=True)]
            return self._derivatives({**values, **given}, levels, *split(y))

        constants = jnp.asarray([values[name] for name in traced], float)
        row = jnp.concatenate([*inputs, multipliers])
        path = integrate(
            derivatives,
            0,
            self.solver,
            jnp.stack(start),
            constants,
            row[None],
            width[None],
            tighten,
            first_step,
        )
        mean, covariance, columns_after = map(jnp.asarray, split(list(path.states[0])))
        after = Moments(mean, covariance, columns_after[:others].T)
        return Propagated(after, columns_after[others:].T, path.solved, path.steps, path.next_step)

    def _unless_fixed(self, name: str | Change, value: Array) -> Array:
        return lax.stop_gradient(value) if name in self.fixed else value

    def _derivatives(
        self,
        values: Values,
        levels: Sequence[Array],
        mean: list[Array],
        covariance: list[list[Array]],
        columns: list[list[Array]],
    ) -> list[Operand]:
        """Return the derivatives of the mean, of the distinct covariances, and of each of the `columns`."""
        random, processes = self.linearisation.random, self.linearisation.processes
        reactions = self.linearisation.process.reactions(values, mean, levels)
        # XLA repeats cheap arithmetic for every result that reads it, but never a division. So dividing by
        # a 1 that it cannot foresee has each rate and slope computed once, which more than halves the work.
        one = lax.stop_gradient(levels[-1] / levels[-1])
        rates, slopes = jax.tree.map(
            lambda value: value / one,
            ([reaction.rate for reaction in reactions], self.linearisation.slopes(values, mean, levels)),
        )
        drift: list[list[Operand]] = [[] for _ in mean]
        jacobian: _Terms = defaultdict(list)
        diffusion: _Terms = defaultdict(list)
        for reaction, rate, own_slopes in zip(reactions, rates, slopes, strict=True):
            for index, change in reaction.changes.items():
                drift[index].append(_signed(change, rate))
            changes = {random.index(i): change for i, change in reaction.changes.items() if i in random}
            for i, change in changes.items():
                for j, slope in own_slopes.items():
                    jacobian[i, j].append(_signed(change, slope))
                for j, other in changes.items() if reaction.whole else ():
                    diffusion[i, j].append(_signed(change * other, rate))
        entries = {pair: _total(terms) for pair, terms in jacobian.items()}

        def product(i: int, column: Sequence[Array]) -> list[Operand]:
            return [entries[i, j] * value for j, value in enumerate(column) if (i, j) in entries]

        found = [*map(_total, drift)]
        for i, j in self._pairs:
            found.append(_total([*product(i, covariance[j]), *product(j, covariance[i]), *diffusion[i, j]]))
        # `noise` counts back from the last multiplier, and is below -processes for the columns of `cross`.
        for noise, column in enumerate(columns, -len(columns)):
            for i in range(len(random)):
                pair = i, len(random) + processes + noise
                forcing = [entries[pair] * levels[noise]] if noise >= -processes and pair in entries else []
                found.append(_total([*product(i, column), *forcing]))
        return found


def _signed(sign: int, term: Operand) -> Operand:
    return term if sign > 0 else -term


def _total(terms: Sequence[Operand]) -> Operand:
    """Return the sum. XLA would keep the addition of the 0 with which `sum` starts."""
    return sum(terms[1:], terms[0]) if terms else 0.0
