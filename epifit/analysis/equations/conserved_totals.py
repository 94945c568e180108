"""The totals that a model conserves, whether its arrows show them or its rates hide them.

A total is a weighted sum of states whose derivative is zero at every state. Births of `mu * N` make one,
and so do mosquitoes that are born as fast as they die. Equilibria with another value of it than the
starting state has cannot be reached, and a disturbance cannot change it.
"""

from dataclasses import dataclass, replace

import numpy as np

from epifit.analysis.equations.right_hand_side import RightHandSide
from epifit.analysis.numerics.matrices import Array, Mask, Rows, solve

# A sum of derivatives counts as zero below this fraction of the flows in it.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Totals:
    """`weights` is (row, total, state), and is zero for a total that a row does not conserve.

    Each total has the weight 1 on one state, its entry in `pivots`, which no other total of that row has.
    """

    pivots: list[int]
    weights: Array

    @property
    def conserved(self) -> Mask:
        """By row and total, whether that row conserves it."""
        return np.asarray(self.weights[:, np.arange(len(self.pivots)), self.pivots] != 0)

    def take(self, rows: Rows | Mask) -> "Totals":
        return replace(self, weights=self.weights[rows])

    def of(self, states: Array) -> Array:
        """Return the value of each total at `states`."""
        return np.asarray(np.einsum("rkn,rn->rk", self.weights, states))

    def agree(self, states: Array, others: Array) -> Mask:
        """Return the rows in which two states have the same totals."""
        size = np.einsum("rkn,rn->rk", np.abs(self.weights), np.abs(states) + np.abs(others))
        return np.asarray((np.abs(self.of(states - others)) <= 1e-7 * size + 1e-20).all(axis=1))

    def empty(self, states: Array) -> Mask:
        """Return the states that can never fill, because they make up a total that is 0 at `states`."""
        zero = (self.weights >= 0).all(axis=2) & (self.of(states) == 0)
        return np.asarray(((self.weights > 0) & zero[:, :, None]).any(axis=1))

    def impose(self, matrix: Array, right: Array, value: Array | float = 0.0) -> None:
        """Put each total in place of its pivot's equation, which the others imply, in a linear system."""
        rows, totals = np.nonzero(self.conserved)
        pivots = np.array(self.pivots, dtype=np.intp)[totals]
        matrix[rows, pivots] = self.weights[rows, totals]
        right[rows, pivots] = value[rows, totals] if isinstance(value, np.ndarray) else value

    def correction(self, states: Array, wanted: Array) -> Array:
        """Return the smallest relative change of `states` that gives the totals their `wanted` values."""
        matrix = (self.weights * states[:, None, :]) @ self.weights.transpose(0, 2, 1)
        diagonal = np.arange(len(self.pivots))
        matrix[:, diagonal, diagonal] += matrix[:, diagonal, diagonal] == 0
        amounts = solve(matrix, wanted - self.of(states))
        return np.nan_to_num(np.einsum("rkn,rk->rn", self.weights, amounts))


@np.errstate(all="ignore")
def find_totals(system: RightHandSide, absent: list[int]) -> Totals:
    """Return the totals that each row conserves while the `absent` states are zero and stay so.

    The derivatives are evaluated at more states than there are equations. An equation that is a combination
    of those before it, as Gram-Schmidt orthogonalisation shows, gives a total.
    """
    layout, n = system.layout, len(system.model.states)
    moves = layout.stoichiometry
    # A state that empties far faster than once a day is tried small, or its flows would hide all others.
    per_head = np.maximum(-moves, 0).T @ np.abs(system.probe(absent)[0]) / system.sizes.T
    flows = system.probe(absent, n + 3, system.sizes / np.fmax(per_head.T, 1.0))
    changes, throughput = moves.T @ flows, np.linalg.norm(np.abs(moves).T @ np.abs(flows), axis=0)
    # The last state of a total is its pivot, and an infected state's equation must not be given up.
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
    return Totals(pivots, np.reshape(weights, (len(pivots), n, system.size)).transpose(2, 0, 1))


def totals_at(system: RightHandSide, states: Array) -> Totals:
    """Return the totals that hold at each state. Without infection, as without its deaths, there are more."""
    layout, n = system.layout, states.shape[1]
    infected, infested = (
        np.asarray(states[:, part].any(axis=1)) for part in (layout.infected, layout.carriers)
    )
    cases = [
        (infected, []),
        (~infected & infested, layout.infected),
        (~infected & ~infested, layout.infected + layout.carriers),
    ]
    found = [(rows, find_totals(system.take(rows), absent)) for rows, absent in cases if rows.any()]
    pivots = sorted({pivot for _, totals in found for pivot in totals.pivots})
    weights = np.zeros((system.size, len(pivots), n))
    for rows, totals in found:
        for k, pivot in enumerate(totals.pivots):
            weights[rows, pivots.index(pivot)] = totals.weights[:, k]
    return Totals(pivots, weights)
