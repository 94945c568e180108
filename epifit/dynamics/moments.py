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
    """The `moments` at the end of a segment, and the mean at each of the other `points`.

    `next_step` is the solver's choice, in days, for the step after this segment.
    """

    moments: Moments
    points: Float[Array, "point compartment"]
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
        points: Float[Array, "point compartment"],
        inputs: Sequence[Float[Array, " power"]],
        multipliers: Float[Array, "1+point process"],
        width: Float[Array, ""],
        first_step: Float[Array, ""],
        tighten: ArrayLike = 1.0,
    ) -> Propagated:
        """Return the moments after one segment, given the polynomial of each input other than the noise.

        The first row of `multipliers` is for the moments. Only the means are solved from the other `points`,
        each under its own row, and in the same steps.
        """
        field, (count, others) = self.linearisation.process.field, moments.cross.shape
        (solves, processes), size = multipliers.shape, len(moments.mean)
        traced = [name for name in field.needed(values) if name not in self.linearisation.literals]
        columns = np.cumsum([0, *map(len, inputs)])
        covariances = (moments.covariance[pair] for pair in self._pairs)
        start = [*moments.mean, *points.ravel(), *covariances, *moments.cross.T.ravel()]

        def split(y: Sequence[Array]) -> tuple[list[list[Array]], list[list[Array]], list[list[Array]]]:
            rest = iter(y)
            means = [[next(rest) for _ in range(size)] for _ in range(solves)]
            packed = {pair: next(rest) for pair in self._pairs}
            covariance = [[packed[max(i, j), min(i, j)] for i in range(count)] for j in range(count)]
            return means, covariance, [[next(rest) for _ in range(count)] for _ in range(others)]

        def derivatives(
            position: ArrayLike, y: Sequence[Array], constants: Sequence[Array], row: Sequence[Array]
        ) -> list[Operand]:
            given = {name: self._unless_fixed(name, x) for name, x in zip(traced, constants, strict=True)}
            shared = [
                self._unless_fixed(change, polynomial_at(row[a:b], position))
                for change, (a, b) in zip(field.changes, pairwise(columns), strict=False)
            ]
            levels = [[*shared, *row[i : i + processes]] for i in range(columns[-1], len(row), processes)]
            return self._derivatives({**values, **given}, levels, *split(y))

        constants = jnp.asarray([values[name] for name in traced], float)
        row = jnp.concatenate([*inputs, multipliers.ravel()])[None]
        path = integrate(
            derivatives, 0, self.solver, jnp.stack(start), constants, row, width[None], tighten, first_step
        )
        means, covariance, cross = map(jnp.asarray, split(list(path.states[0])))
        after = Moments(means[0], covariance, cross.T)
        return Propagated(after, means[1:], path.solved, path.steps, path.next_step)

    def _unless_fixed(self, name: str | Change, value: Array) -> Array:
        return lax.stop_gradient(value) if name in self.fixed else value

    def _derivatives(
        self,
        values: Values,
        levels: list[list[Array]],
        means: list[list[Array]],
        covariance: list[list[Array]],
        cross: list[list[Array]],
    ) -> list[Operand]:
        """Return the derivatives of the `means`, the distinct covariances, and the columns of `cross`."""
        random, process = self.linearisation.random, self.linearisation.process
        # XLA repeats cheap arithmetic for every result that reads it, but never a division. So dividing by
        # a 1 that it cannot foresee has each rate and slope computed once, which more than halves the work.
        one = lax.stop_gradient(levels[0][-1] / levels[0][-1])
        solves = [
            [reaction._replace(rate=reaction.rate / one) for reaction in process.reactions(values, *own)]
            for own in zip(means, levels, strict=True)
        ]
        slopes = jax.tree.map(
            lambda slope: slope / one, self.linearisation.slopes(values, means[0], levels[0])
        )
        jacobian: _Terms = defaultdict(list)
        diffusion: _Terms = defaultdict(list)
        for reaction, own_slopes in zip(solves[0], slopes, strict=True):
            changes = {random.index(i): change for i, change in reaction.changes.items() if i in random}
            variance = reaction.rate if reaction.excess is None else reaction.rate + reaction.excess
            for i, change in changes.items():
                for j, slope in own_slopes.items():
                    jacobian[i, j].append(_signed(change, slope))
                for j, other in changes.items() if reaction.whole else ():
                    diffusion[i, j].append(_signed(change * other, variance))
        entries = {pair: _total(terms) for pair, terms in jacobian.items()}

        def product(i: int, column: Sequence[Array]) -> list[Operand]:
            return [entries[i, j] * value for j, value in enumerate(column) if (i, j) in entries]

        return [
            *(
                _total([_signed(one.changes[i], one.rate) for one in reactions if i in one.changes])
                for reactions in solves
                for i in range(process.size)
            ),
            *(
                _total([*product(i, covariance[j]), *product(j, covariance[i]), *diffusion[i, j]])
                for i, j in self._pairs
            ),
            *(_total(product(i, column)) for column in cross for i in range(len(random))),
        ]


def _signed(sign: int, term: Operand) -> Operand:
    return term if sign > 0 else -term


def _total(terms: Sequence[Operand]) -> Operand:
    """Return the sum. XLA would keep the addition of the 0 with which `sum` starts."""
    return sum(terms[1:], terms[0]) if terms else 0.0
