"""The linear noise approximation: differential equations for the mean and covariance of a jump process.

They are exact while the rates are linear in the compartments, as they are when an infection is rare.
"""

from collections.abc import Callable, Collection, Sequence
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
from epifit.dynamics.jump_process import JumpProcess
from epifit.dynamics.solver import Solver, integrate
from epifit.dynamics.vector_field import Change, Values, polynomial_at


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
    """The last `processes` inputs of the vector field are the multipliers of the noise.

    `literals` are the values that are compiled in. No gradient is computed for the `fixed` values and inputs.
    """

    process: JumpProcess
    processes: int
    literals: Values
    fixed: Collection[str | Change] = ()

    @cached_property
    def random(self) -> np.ndarray:
        """The indices of the compartments whose variance is followed. The cost grows with their square.

        Two kinds are left out: a vaccinated state that nobody enters, and a state such as the carriers that
        neither the noise nor the spread of the infection affects, other than through the total population.
        """
        field, structure = self.process.field, self.process.field.structure
        noisy = field.affected_by(field.changes[len(field.changes) - self.processes :])
        active = [flow for flow in field.flows if field.may_flow(flow, self.literals)]
        generic = np.random.default_rng(0).uniform(0.5, 1, (2, len(field.variables) + len(structure.states)))
        probe = dict(zip((*field.variables, *structure.states), np.tile(generic[0], (2, 1)).T, strict=True))
        shares = generic[:, : len(structure.hosts)] / generic[:, : len(structure.hosts)].sum(1, keepdims=True)
        probe |= dict(zip(structure.hosts, shares.T, strict=True))
        entered = {flow.target for flow in active}
        random = {
            name for name in structure.hosts if name in entered or structure.states[name].role != "vaccinated"
        }
        for _ in structure.states:
            for flow in active:
                with np.errstate(all="ignore"):
                    same = np.allclose(*np.broadcast_to(flow.rate(probe), 2), rtol=1e-9, atol=0)
                reads = flow.rate.names & (noisy | random - set(structure.hosts))
                if reads or not same:
                    random |= {flow.source, flow.target} - {None, *structure.hosts}  # type: ignore[arg-type]
        owners = self.process.owners
        return np.array([i for i in range(self.process.size) if i >= len(owners) or owners[i] in random])

    def propagate(
        self,
        values: Values,
        moments: Moments,
        inputs: Sequence[Float[Array, " power"]],
        multipliers: Float[Array, " process"],
        width: Float[Array, ""],
        solver: Solver,
        first_step: Float[Array, ""],
        tighten: ArrayLike = 1.0,
    ) -> Propagated:
        """Return the moments after one segment, given the polynomial of each input other than the noise."""
        process, random, field = self.process, self.random.tolist(), self.process.field
        size, count, others = process.size, len(random), moments.cross.shape[1]
        # The variances come first, because the error is controlled only in them and in the means.
        pairs = [(i, i) for i in range(count)] + [(i, j) for i in range(count) for j in range(i)]
        place = np.zeros((count, count), int)
        for index, (i, j) in enumerate(pairs):
            place[i, j] = place[j, i] = index
        traced = [name for name in field.needed(values) if not isinstance(values[name], float)]
        columns = np.cumsum([0, *map(len, inputs)])
        ends = np.cumsum([size, len(pairs), count * others, count * self.processes])

        def derivatives(
            position: ArrayLike, y: Sequence[Array], constants: Sequence[Array], row: Sequence[Array]
        ) -> list[Operand]:
            given = {
                name: lax.stop_gradient(value) if name in self.fixed else value
                for name, value in zip(traced, constants, strict=True)
            }
            levels = [polynomial_at(row[a:b], position) for a, b in pairwise(columns)]
            levels = [
                lax.stop_gradient(level) if change in self.fixed else level
                for change, level in zip(field.changes, levels, strict=False)
            ]
            mean, noise = list(y[:size]), list(row[columns[-1] :])
            reactions = process.reactions({**values, **given}, mean, [*levels, *noise])

            def rates(*arguments: Array) -> list[Array]:
                at = list(mean)
                for index, value in zip(random, arguments, strict=False):
                    at[index] = value
                found = process.reactions({**values, **given}, at, [*levels, *arguments[count:]])
                return [jnp.asarray(reaction.rate, float) for reaction in found]

            slopes = _sparse_jacobian(rates, [*(mean[index] for index in random), *noise])
            drift: list[list[Operand]] = [[] for _ in range(size)]
            jacobian: list[dict[int, list[Operand]]] = [{} for _ in random]
            diffusion: dict[tuple[int, int], list[Operand]] = {}
            for reaction, own_slopes in zip(reactions, slopes, strict=True):
                changes = {random.index(i): change for i, change in reaction.changes.items() if i in random}
                for index, change in reaction.changes.items():
                    drift[index].append(_signed(change, reaction.rate))
                for i, change in changes.items():
                    for j, slope in own_slopes.items():
                        jacobian[i].setdefault(j, []).append(_signed(change, slope))
                    for j, other in changes.items() if reaction.whole else ():
                        diffusion.setdefault((i, j), []).append(_signed(change * other, reaction.rate))
            entries = [{j: _total(terms) for j, terms in own.items()} for own in jacobian]

            def applied(i: int, column: Sequence[Array]) -> list[Operand]:
                return [entry * column[j] for j, entry in entries[i].items() if j < count]

            packed, cross, by_noise = (y[a:b] for a, b in pairwise(ends))
            covariance = [[packed[index] for index in own] for own in place]
            return [
                *map(_total, drift),
                *(
                    _total(
                        [*applied(i, covariance[j]), *applied(j, covariance[i]), *diffusion.get((i, j), ())]
                    )
                    for i, j in pairs
                ),
                *(_total(applied(i, cross[k::others])) for i in range(count) for k in range(others)),
                *(
                    _total(
                        applied(i, by_noise[k :: self.processes])
                        + ([entries[i][count + k] * noise[k]] if count + k in entries[i] else [])
                    )
                    for i in range(count)
                    for k in range(self.processes)
                ),
            ]

        start = [
            moments.mean,
            jnp.stack([moments.covariance[i, j] for i, j in pairs]),
            moments.cross.ravel(),
            jnp.zeros(count * self.processes),
        ]
        path = integrate(
            derivatives,
            0,
            solver,
            jnp.concatenate(start),
            jnp.asarray([values[name] for name in traced], float),
            jnp.concatenate([*inputs, multipliers])[None, :],
            width[None],
            tighten,
            first_step,
        )
        mean, packed, cross, by_noise = jnp.split(path.states[0], ends[:-1])
        covariance = jnp.stack([packed[index] for index in place.ravel()]).reshape(count, count)
        after = Moments(mean, covariance, cross.reshape(count, others))
        return Propagated(after, by_noise.reshape(count, -1), path.solved, path.steps, path.next_step)


def _signed(sign: int, term: Operand) -> Operand:
    return term if sign > 0 else -term


def _total(terms: Sequence[Operand]) -> Operand:
    """Return the sum. XLA would keep the addition of the 0 with which `sum` starts."""
    return sum(terms[1:], terms[0]) if terms else 0.0


def _sparse_jacobian(function: Callable[..., list[Array]], point: Sequence[Array]) -> list[dict[int, Array]]:
    """Return each result's derivatives, by the argument's index, without those that it never reads."""
    jaxpr = jax.make_jaxpr(function)(*point).jaxpr
    reads = {id(variable): {index} for index, variable in enumerate(jaxpr.invars)}
    for equation in jaxpr.eqns:
        read = set().union(*(reads.get(id(variable), set()) for variable in equation.invars))
        reads |= {id(variable): read for variable in equation.outvars}
    found: list[dict[int, Array]] = [{} for _ in jaxpr.outvars]
    for index, value in enumerate(point):

        def along(argument: Array, index: int = index) -> list[Array]:
            return function(*point[:index], argument, *point[index + 1 :])

        slopes = jax.jvp(along, (value,), (jnp.ones_like(value),))[1]
        for own, variable, slope in zip(found, jaxpr.outvars, slopes, strict=True):
            if index in reads.get(id(variable), ()):
                own[index] = slope
    return found
