"""The totals that a model conserves, whether that follows from its flows' directions or from their rates.

A total is a weighted sum of states whose derivative is zero at every state. Births of `mu * N` give one,
and so do mosquitoes that are born as fast as they die. An equilibrium can be reached only if it has the
same totals as the initial state, and stability concerns only perturbations that preserve them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Protocol, Self

import numpy as np
from jaxtyping import Float

from epifit.analysis.array_types import Array, Mask, Matrices, Rows, States
from epifit.analysis.equations.flow_graph import Layout
from epifit.analysis.equations.right_hand_side import RightHandSide
from epifit.analysis.numerics.matrices import solve

# A sum of derivatives counts as zero below this fraction of the flows in it.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class ConservedTotals:
    """Weighted sums of states that stay constant.

    `weights` is shaped (draw, total, state), and is zero for a total that a draw does not conserve. Each
    total has the weight 1 on one state, its entry in `pivots`, on which that draw's other totals have the
    weight 0.
    """

    pivots: list[int]
    weights: Float[np.ndarray, "draw total state"]

    @property
    def conserved(self) -> Mask:
        """Return whether each draw conserves each total, shaped (draw, total)."""
        return np.asarray(self.weights[:, np.arange(len(self.pivots)), self.pivots] != 0)

    def take(self, rows: Rows | Mask) -> "ConservedTotals":
        """Return the totals of the selected draws."""
        return replace(self, weights=self.weights[rows])

    def of(self, states: States) -> Float[np.ndarray, "draw total"]:
        """Return the value of each total at `states`."""
        return np.asarray(np.einsum("rkn,rn->rk", self.weights, states))

    def agree(self, states: States, others: States) -> Mask:
        """Return the rows in which two states have the same totals."""
        size = np.einsum("rkn,rn->rk", np.abs(self.weights), np.abs(states) + np.abs(others))
        return np.asarray((np.abs(self.of(states - others)) <= 1e-7 * size + 1e-20).all(axis=1))

    def empty(self, states: States) -> Mask:
        """Return the states that can never fill, because they make up a total that is 0 at `states`."""
        zero = (self.weights >= 0).all(axis=2) & (self.of(states) == 0)
        return np.asarray(((self.weights > 0) & zero[:, :, None]).any(axis=1))

    def impose(self, matrix: Matrices, right: Array, value: Array | float = 0.0) -> None:
        """Replace the redundant equation of each pivot in a linear system, in place, by total = `value`."""
        rows, totals = np.nonzero(self.conserved)
        pivots = np.array(self.pivots, dtype=np.intp)[totals]
        matrix[rows, pivots] = self.weights[rows, totals]
        right[rows, pivots] = value[rows, totals] if isinstance(value, np.ndarray) else value

    def correction(self, states: States, wanted: Array) -> States:
        """Return the smallest relative change of `states` that gives the totals their `wanted` values."""
        matrix = (self.weights * states[:, None, :]) @ self.weights.transpose(0, 2, 1)
        diagonal = np.arange(len(self.pivots))
        matrix[:, diagonal, diagonal] += matrix[:, diagonal, diagonal] == 0
        amounts = solve(matrix, wanted - self.of(states))
        return np.nan_to_num(np.einsum("rkn,rk->rn", self.weights, amounts))


@np.errstate(all="ignore")
def find_totals(system: RightHandSide, absent: list[int]) -> ConservedTotals:
    """Return the totals that each row conserves while the `absent` states are zero and stay so.

    The derivatives are evaluated at more states than there are equations. An equation that is a combination
    of those before it, as Gram-Schmidt orthogonalisation shows, gives a total.
    """
    layout, n = system.layout, len(system.model.states)
    moves = layout.stoichiometry
    # A state that empties far faster than once a day is kept small, or its flows would hide all others.
    per_head = np.maximum(-moves, 0).T @ np.abs(system.sample_flows(absent)[0]) / system.sizes.T
    flows = system.sample_flows(absent, n + 3, system.sizes / np.fmax(per_head.T, 1.0))
    changes, throughput = (
        _by_state(moves, flows),
        np.linalg.norm(_by_state(np.abs(moves), np.abs(flows)), axis=0),
    )
    # The last state of a total is its pivot, and an infected state's equation must not be replaced.
    order = sorted(range(n), key=lambda i: (i not in layout.infected, i in layout.susceptible, -i))
    basis, combinations = np.zeros((n, n + 3, system.size)), np.zeros((n, n, system.size))
    pivots, weights = [], []
    for done, i in enumerate(order):
        residual, weight = changes[:, i].copy(), np.zeros((n, system.size))
        weight[i] = 1
        for _ in range(2 if done else 0):
            parts = np.einsum("kmr,mr->kr", basis[:done], residual)
            residual -= np.einsum("kmr,kr->mr", basis[:done], parts)
            weight -= np.einsum("knr,kr->nr", combinations[:done], parts)
        length = np.linalg.norm(residual, axis=0)
        dependent = length <= _ROUNDING * (np.abs(weight) * throughput).sum(axis=0)
        independent = ~dependent & np.isfinite(length)
        basis[done] = np.where(independent, residual / length, 0.0)
        combinations[done] = np.where(independent, weight / length, 0.0)
        if dependent.any() and i not in absent:
            whole = np.abs(weight - weight.round()) < 1e-7
            pivots.append(i)
            weights.append(np.where(dependent, np.where(whole, weight.round(), weight), 0.0))
    return ConservedTotals(pivots, np.reshape(weights, (len(pivots), n, system.size)).transpose(2, 0, 1))


def _by_state(moves: Array, flows: Array) -> Array:
    """Return `moves.T @ flows`. For one draw that is a stack of vectors, which are quicker as one matrix."""
    return (flows[..., 0] @ moves)[..., None] if flows.shape[-1] == 1 else moves.T @ flows


@np.errstate(all="ignore")
def totals_by_pattern(system: RightHandSide, absent: list[int]) -> ConservedTotals:
    """Return what `find_totals` does, at far less cost in a model with many states.

    Draws are alike if the same flows are switched off in them, and if the same sets of connected states gain
    what they lose. The totals of one such draw are only verified in the others.
    """
    layout, moves = system.layout, system.layout.stoichiometry
    flows = system.sample_flows(absent, 2)
    gains = np.array([moves[:, group].sum(axis=1) for group in layout.groups])
    balanced = np.abs(gains @ flows) <= _ROUNDING * (np.abs(gains) @ np.abs(flows))
    patterns = np.packbits(np.r_[flows.any(axis=0), balanced.all(axis=0)].T, axis=1)
    alike: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(np.isfinite(flows).all(axis=(0, 1))).tolist():
        alike.setdefault(patterns[row].tobytes(), []).append(row)
    known, found = _known_totals(layout, frozenset(absent)), []
    for pattern, members in alike.items():
        rows = np.array(members)
        if pattern not in known:
            known[pattern] = find_totals(system.take(rows[:1]), absent)
        weights, own = known[pattern].weights[0], flows[..., rows]
        gross = (np.abs(weights) @ np.abs(moves).T) @ np.abs(own)
        holds = (np.abs((weights @ moves.T) @ own) <= 10 * _ROUNDING * gross).all(axis=(0, 1))
        found.append((rows[holds], known[pattern]))
        if not holds.all():
            found.append((rows[~holds], find_totals(system.take(rows[~holds]), absent)))
    return _merged(found, system.size, moves.shape[1])


@lru_cache(maxsize=64)
def _known_totals(layout: Layout, absent: frozenset[int]) -> dict[bytes, ConservedTotals]:
    return {}


class _Batch(Protocol):
    """What `totals_at` needs of a `ParameterBatch`."""

    @property
    def layout(self) -> Layout: ...

    def take(self, rows: Rows | Mask) -> Self: ...

    def find_totals(self, absent: list[int]) -> ConservedTotals: ...


def totals_at(system: _Batch, states: States) -> ConservedTotals:
    """Return the totals that are conserved at each state. A disease-free state may have more of them."""
    layout, n = system.layout, states.shape[1]
    infected, with_carriers = (
        np.asarray(states[:, part].any(axis=1)) for part in (layout.infected, layout.carriers)
    )
    cases = [
        (infected, []),
        (~infected & with_carriers, layout.infected),
        (~infected & ~with_carriers, layout.infected + layout.carriers),
    ]
    found = [(rows, system.take(rows).find_totals(absent)) for rows, absent in cases if rows.any()]
    return _merged(found, len(states), n)


def _merged(found: Sequence[tuple[Rows | Mask, ConservedTotals]], size: int, n: int) -> ConservedTotals:
    """Return the totals of `size` draws with `n` states, from those of some of their rows."""
    pivots = sorted({pivot for _, totals in found for pivot in totals.pivots})
    weights = np.zeros((size, len(pivots), n))
    for rows, totals in found:
        for k, pivot in enumerate(totals.pivots):
            weights[rows, pivots.index(pivot)] = totals.weights[:, k]
    return ConservedTotals(pivots, weights)
