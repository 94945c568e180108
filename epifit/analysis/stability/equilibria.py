"""All non-negative equilibria of each draw, and their stability."""

from dataclasses import dataclass, fields, replace

import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray

from epifit.analysis.array_types import Array, Mask, Matrices, PerDraw, Rows, States
from epifit.analysis.equations.conserved_totals import totals_at
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.numerics.matrices import block, eigenvalues, solve
from epifit.analysis.solvers import newton
from epifit.analysis.solvers.roots import branch_roots
from epifit.analysis.stability import stratified_equilibria
from epifit.models.equilibria import RULES, Branch


@dataclass(frozen=True)
class Equilibria:
    """Equilibria, one in each row, sorted by draw, then by presence of carriers, then by number infected.

    Eigenvalues are per day. A direction in which the state cannot move, such as the total of a closed
    population, has the eigenvalue 0 and does not affect `stable`. `leading` is the eigenvalue with the
    largest real part among the others. `marginal` is true if that real part is zero to within rounding.
    """

    draw: Rows
    states: States
    endemic: Mask
    with_carriers: Mask
    eigenvalues: NDArray[np.complex128]
    leading: NDArray[np.complex128]
    stable: Mask
    marginal: Mask

    def take(self, rows: Rows | Mask) -> "Equilibria":
        """Return the selected equilibria."""
        return Equilibria(*(getattr(self, part.name)[rows] for part in fields(self)))

    def of(self, draws: Mask) -> "Equilibria":
        """Return the equilibria of the selected draws, renumbered as in `ParameterBatch.take(draws)`."""
        kept = self.take(draws[self.draw])
        return replace(kept, draw=(np.cumsum(draws) - 1)[kept.draw])

    def highest(self, level: PerDraw) -> "Equilibria":
        """Return the equilibrium of each draw at which `level`, which has one value for each, is largest."""
        order = np.lexsort((-level, self.draw))
        return self.take(order[np.unique(self.draw[order], return_index=True)[1]])

    def count(self, where: Mask, size: int) -> Rows:
        """Return the number of equilibria that `where` selects in each of `size` draws."""
        return np.bincount(self.draw[where], minlength=size)


def applicable_rows(system: ParameterBatch, branch: Branch) -> Rows:
    """Return the indices of the draws that satisfy a branch's `when`."""
    holds = branch.when(system.evaluate_branch(branch, branch.when.names)) if branch.when else True
    return np.flatnonzero(np.broadcast_to(holds, system.size))


def branch_solutions(system: ParameterBatch, branch: Branch, wanted: list[str]) -> tuple[Rows, Array, Mask]:
    """Return, for each solution of a branch, its draw, its `wanted` values, and whether the solver failed."""
    rows = applicable_rows(system, branch)
    known, not_converged = {}, np.zeros(len(rows), dtype=bool)
    if branch.unknown and len(rows):
        found, roots = branch_roots(system.take(rows), branch)
        rows, known, not_converged = rows[found], {branch.unknown: roots}, np.isnan(roots)
    if not len(rows):
        return rows, np.empty((0, len(wanted))), not_converged
    part = system.take(rows)
    values = part.evaluate_branch(
        branch, {*wanted, *(branch.require.names if branch.require else ())}, **known
    )
    keep = not_converged | (branch.require(values) if branch.require else True)
    return rows[keep], part.stack([values[name] for name in wanted])[keep], not_converged[keep]


def find_equilibria(system: ParameterBatch) -> tuple[Rows, Array, Mask]:
    """Return the draw and the states of each equilibrium, and a mask of the draws whose search failed."""
    failed = np.zeros(system.size, dtype=bool)
    if isinstance(system, StratifiedBatch):
        return *stratified_equilibria.search(system, find_equilibria), failed
    if system.reduction is None:
        return *newton.search(system), failed
    branches = (system.reduction.disease_free, *system.reduction.branches)
    found = [branch_solutions(system, branch, list(system.model.states)) for branch in branches]
    rows, states, not_converged = (np.concatenate(part) for part in zip(*found, strict=True))
    failed[rows[not_converged]] = True
    real = (np.isfinite(states) & (states >= 0)).all(axis=1) & states[:, system.layout.hosts].any(axis=1)
    rows, states = rows[real], states[real]
    # The user's formulas may be wrong, so each declared equilibrium is checked against the flows.
    part = system.take(rows)
    flows, moves = part.stack(part.flows(states)), system.layout.stoichiometry
    unbalanced = np.flatnonzero(
        ~(np.abs(flows @ moves) <= 1e-9 * (np.abs(flows) @ np.abs(moves))).all(axis=1)
    )
    wrong = np.zeros(len(rows), dtype=bool)
    if len(unbalanced):
        states[unbalanced], wrong[unbalanced] = _refined(part.take(unbalanced), states[unbalanced])
    # Where the population grows or empties, the disease-free formula need not hold.
    exempt = np.logical_or(*declared_regimes(system, rows[:0], states[:0])[0]) if wrong.any() else failed
    failed[rows[wrong & ~exempt[rows]]] = True
    return rows[~wrong], states[~wrong], failed


def _refined(system: ParameterBatch, states: States) -> tuple[Array, Mask]:
    """Return the states after Newton steps that correct rounding, and which are still not equilibria."""
    moved, minimum = states, system.linearise(states).imbalance
    for _ in range(3):
        local = system.linearise(moved)
        empty = (states == 0)[:, :, None] | (states == 0)[:, None, :]
        weight = np.where(states > 0, local.throughput, 1.0)
        matrix = np.where(
            empty, np.eye(states.shape[1]), local.jacobian * moved[:, None] / weight[:, :, None]
        )
        moved = moved * (1 - solve(matrix, local.change / weight))
    imbalance = system.linearise(moved).imbalance
    better = (imbalance < 1e-3 * minimum) & (np.abs(moved - states) <= 0.01 * states).all(axis=1)
    return np.where(better[:, None], moved, states), ~(np.where(better, imbalance, minimum) <= 1e-7)


def assess_stability(system: ParameterBatch, rows: Rows, states: States) -> Equilibria:
    """Return the equilibria `states` of the draws `rows`, sorted, with their eigenvalues and stability."""
    layout = system.layout
    cases, with_carriers = (
        states[:, layout.cases].sum(axis=1),
        np.asarray(states[:, layout.carriers].any(axis=1)),
    )
    order = np.lexsort((states[:, layout.carriers].sum(axis=1), cases, with_carriers, rows))
    rows, states, with_carriers = rows[order], states[order], with_carriers[order]
    endemic = np.asarray(states[:, layout.infected].any(axis=1))
    part = system.take(rows)
    local = part.linearise(states)
    jacobian = local.jacobian.copy()
    neutral = np.zeros(states.shape, dtype=bool)
    totals = totals_at(part, states)
    # The pivot of each total is that total less its other states.
    jacobian -= jacobian[:, :, totals.pivots] @ totals.weights
    neutral[:, totals.pivots] = totals.conserved
    jacobian[neutral] = 0
    inert = ~jacobian.any(axis=1) & ~endemic[:, None] & (local.turnover == 0)
    inert[:, layout.infected + layout.carriers] = False
    neutral |= inert
    values = eigenvalues(jacobian)
    rank = np.abs(values).argsort(axis=1).argsort(axis=1)
    zero = rank < neutral.sum(axis=1, keepdims=True)
    values[zero] = 0
    leading = np.where(zero, -np.inf, values.real).argmax(axis=1)
    top = values[np.arange(len(values)), leading]
    rounding = 4e-15 * np.maximum(local.turnover.max(axis=1), np.abs(values).max(axis=1))
    # Incidence like I ** 0.9 has an infinite slope without infection, and is unstable there.
    steep = ~endemic & np.isposinf(block(local.jacobian, layout.infected)).any(axis=(1, 2))
    marginal = ~(np.abs(top.real) > rounding) & ~steep
    return Equilibria(
        rows, states, endemic, with_carriers, np.sort(values), top, top.real < -rounding, marginal
    )


def declared_regimes(system: ParameterBatch, rows: Rows, states: States) -> tuple[list[Mask], Mask]:
    """Return a mask of draws for each of `RULES`, and the draws in which a rule holds at some equilibrium.

    A rule that reads states applies to a draw only if it holds at every one of the draw's equilibria.
    """
    assert system.reduction
    holds, somewhere = [], np.zeros(system.size, dtype=bool)
    shared = system.reduction.shared
    for rule in map(system.reduction.rules.get, RULES):
        if rule is None:
            holds.append(np.zeros(system.size, dtype=bool))
        elif rule.names.union(*(f.names for _, f in shared.steps(rule.names))) & system.model.states.keys():
            known = dict(zip(system.model.states, states.T, strict=True))
            true = rule(system.take(rows).evaluate_branch(shared, rule.names, **known))
            hits = np.bincount(rows[true], minlength=system.size)
            holds.append((hits > 0) & (hits == np.bincount(rows, minlength=system.size)))
            somewhere |= hits > 0
        else:
            holds.append(np.broadcast_to(rule(system.evaluate_branch(shared, rule.names)), system.size))
    return holds, somewhere


def equilibrium_response(
    system: ParameterBatch,
    states: States,
    jacobian: Matrices,
    forcing: Array,
    fixed: list[int],
    by: Array | float,
) -> Float[np.ndarray, "draw state cause"]:
    """Return the first-order change in an equilibrium when `forcing` is added to the derivatives.

    `forcing` has the shape of the result. The `fixed` states are constrained to change by `by`.
    """
    matrix, right = jacobian.copy(), -forcing
    totals_at(system, states).impose(matrix, right)
    still = np.asarray(~matrix.any(axis=2))
    right[still] = 0
    still[:, fixed], right[:, fixed] = True, by
    return solve(np.where(still[:, :, None], np.eye(states.shape[1]), matrix), right)
