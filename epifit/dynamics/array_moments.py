"""The linear noise approximation of a model with age groups, as products of matrices.

Every group's infections depend on all groups, so the Jacobian is dense. Written entry by entry, as in
`moments.py`, its code would grow with the cube of the number of groups.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from epifit.dynamics.array_reactions import ArrayReactions
from epifit.dynamics.doses import Transition
from epifit.dynamics.moments import MomentEquations, Moments, Propagated
from epifit.dynamics.solver import integrate
from epifit.dynamics.vector_field import Values, polynomial_at


@dataclass(frozen=True, eq=False)
class ArrayMomentEquations(MomentEquations):
    """`MomentEquations` documents the methods. The solves take the place of `ArrayReactions`' regions."""

    @cached_property
    def _reactions(self) -> ArrayReactions:
        return ArrayReactions(self.linearisation.process.field)

    @cached_property
    def _directions(self) -> Float[np.ndarray, "random compartment"]:
        linearisation = self.linearisation
        found = np.zeros((len(linearisation.random), linearisation.process.size))
        for row, index in zip(found, linearisation.random, strict=True):
            direction = linearisation.direction(index)
            row[list(direction)] = list(direction.values())
        return found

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
        field, covariance = self.linearisation.process.field, moments.covariance
        traced = [name for name in field.needed(values) if name not in self.linearisation.literals]
        columns = np.cumsum([0, *map(len, inputs)])
        # The variances are repeated after the means, where the solver controls their error.
        parts = [jnp.vstack([moments.mean[None], points]), _diagonal(covariance), covariance, moments.cross]

        def split(y: Array) -> list[Array]:
            pieces = jnp.split(y, np.cumsum([part.size for part in parts])[:-1])
            return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]

        def derivatives(position: ArrayLike, *vectors: Sequence[Array]) -> list[Array]:
            (y,), (constants,), (row,) = vectors
            pairs = zip(traced, constants.reshape(-1, 1, 1), strict=True)
            given = {name: self._unless_fixed(name, value) for name, value in pairs}
            shared = [
                self._unless_fixed(change, polynomial_at(list(row[a:b].reshape(-1, 1, 1)), position))
                for change, (a, b) in zip(field.changes, pairwise(columns), strict=False)
            ]
            noise = row[columns[-1] :].reshape(multipliers.shape)
            means, _, covariance, cross = split(y)
            found = self._slopes({**values, **given}, shared, noise, means, covariance, cross)
            return [jnp.concatenate([part.ravel() for part in found])]

        path = integrate(
            derivatives,
            0,
            replace(self.solver, arrays=True),
            jnp.concatenate([part.ravel() for part in parts]),
            jnp.asarray([values[name] for name in traced], float),
            jnp.concatenate([*inputs, multipliers.ravel()])[None],
            width[None],
            tighten,
            first_step,
        )
        means, _, covariance, cross = split(path.states[0])
        after = Moments(means[0], covariance, cross)
        return Propagated(after, means[1:], path.solved, path.steps, path.next_step)

    def _slopes(
        self, values: Values, shared: list[Array], noise: Array, means: Array, covariance: Array, cross: Array
    ) -> list[Array]:
        """Return the derivatives of the means, the variances, the covariance and `cross`."""
        process = self.linearisation.process
        transitions, rates = self._rates(values, shared, noise, means)
        changes, whole = self._stoichiometry(transitions)
        random = changes[:, self.linearisation.random]

        def along(direction: Array) -> Array:
            def at(mean: Array) -> Array:
                return self._rates(values, shared, noise[:1], mean[None])[1][0]

            return jax.jvp(at, (means[0],), (direction,))[1]

        jacobian = (jax.vmap(along)(jnp.asarray(self._directions)) @ random).T
        variances = rates[0] * whole
        if uncertainties := [
            x for one, x in zip(process.field.changes, shared, strict=False) if one.kind == "uncertainty"
        ]:
            excess = self._reactions.excess(transitions, uncertainties, means[:1]).ravel()
            variances += jnp.pad(excess, (0, len(variances) - len(excess)))
        half = jacobian @ covariance
        slopes = half + half.T + (random.T * variances[None, :]) @ random
        return [rates @ changes, _diagonal(slopes), slopes, jacobian @ cross]

    def _rates(
        self, values: Values, shared: list[Array], noise: Array, y: Float[Array, "solve compartment"]
    ) -> tuple[list[Transition], Float[Array, "solve reaction"]]:
        """Return the transitions, and their rates in each group followed by those of the delays' stages."""
        process = self.linearisation.process
        levels = [*shared, *noise.T[:, :, None]]
        params = process.field.parameters_at(values, levels, jnp)
        transitions = self._reactions.reactions(params, levels, y[:, : len(process.owners)])
        waiting = (
            y[:, stages.start : stages.stop] * len(stages) / params[str(one.delay)]
            for one, stages in zip(process.field.accumulators, process.stages, strict=True)
            if stages
        )
        return transitions, jnp.concatenate([*(one.rate for one in transitions), *waiting], axis=1)

    def _stoichiometry(self, transitions: Sequence[Transition]) -> tuple[np.ndarray, np.ndarray]:
        """Return what each of the `_rates` adds to each compartment, and whether it moves whole people."""
        process = self.linearisation.process
        moved, counted = self._reactions.stoichiometry(transitions)
        unit = np.eye(process.size)
        chains = [
            [*stages, counter] for stages, counter in zip(process.stages, process.counters, strict=True)
        ]
        changes = [moved @ unit[: len(process.owners)] + counted @ unit[[chain[0] for chain in chains]]]
        whole = [np.abs(moved) @ process.people[: len(process.owners)] > 0]
        for chain in chains:
            changes.append(unit[chain[1:]] - unit[chain[:-1]])
            whole.append(np.array(process.people)[chain[:-1]])
        return np.concatenate(changes), np.concatenate(whole).astype(float)


def _diagonal(matrix: Array) -> Array:
    """Return the diagonal by a product, whose gradient needs no scatter."""
    return (matrix * np.eye(len(matrix))).sum(axis=1)
