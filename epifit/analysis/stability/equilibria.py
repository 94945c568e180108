"""All non-negative equilibria of each draw, and their stability."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis.equations.conserved_totals import totals_at
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask, Rows, block, eigenvalues, solve
from epifit.analysis.solvers import newton
from epifit.analysis.solvers.roots import branch_roots
from epifit.models.equilibria import RULES, Branch


@dataclass(frozen=True)
class Equilibria:
    """A row for each equilibrium: by draw, then carrier-free first, then by the number infected.

    Directions in which nothing can move, such as a closed population's total, have the eigenvalue 0
    and no say in `stable`. `leading` is the eigenvalue with the largest real part among the others.
    """

    draw: Rows
    states: Array
    endemic: Mask
    infested: Mask
    eigenvalues: NDArray[np.complex128]
    leading: NDArray[np.complex128]
    stable: Mask
    marginal: Mask

    def take(self, rows: Any) -> "Equilibria":
        return Equilibria(*(getattr(self, part.name)[rows] for part in fields(self)))

    def of(self, draws: Mask) -> "Equilibria":
        """Those of some draws, numbered as `ParameterBatch.take(draws)` numbers them."""
        kept = self.take(draws[self.draw])
        return replace(kept, draw=(np.cumsum(draws) - 1)[kept.draw])

    def highest(self, level: Array) -> "Equilibria":
        """Return the equilibrium of each draw at which `level`, which has one value for each, is largest."""
        order = np.lexsort((-level, self.draw))
        return self.take(order[np.unique(self.draw[order], return_index=True)[1]])

    def count(self, where: Any, size: int) -> Rows:
        """For each of `size` draws, how many of its equilibria satisfy `where`."""
        return np.bincount(self.draw[where], minlength=size)


def applicable(system: ParameterBatch, branch: Branch) -> Rows:
    """The rows in which a branch's `when` holds."""
    holds = branch.when(system.work_out(branch, branch.when.names)) if branch.when else True
    return np.flatnonzero(np.broadcast_to(holds, system.size))


def solutions(system: ParameterBatch, branch: Branch, wanted: list[str]) -> tuple[Rows, Array, Mask]:
    """The rows, the `wanted` values and the failures of a branch's solutions."""
    rows = applicable(system, branch)
    known, lost = {}, np.zeros(len(rows), dtype=bool)
    if branch.unknown and len(rows):
        found, roots = branch_roots(system.take(rows), branch)
        rows, known, lost = rows[found], {branch.unknown: roots}, np.isnan(roots)
    if not len(rows):
        return rows, np.empty((0, len(wanted))), lost
    part = system.take(rows)
    values = part.work_out(branch, {*wanted, *(branch.require.names if branch.require else ())}, **known)
    keep = lost | (branch.require(values) if branch.require else True)
    return rows[keep], part.stack([values[name] for name in wanted])[keep], lost[keep]


def locate(system: ParameterBatch) -> tuple[Rows, Array, Mask]:
    """The rows and states of all equilibria, and the draws whose search failed."""
    failed = np.zeros(system.size, dtype=bool)
    if system.reduction is None:
        return *newton.search(system), failed
    branches = (system.reduction.disease_free, *system.reduction.branches)
    found = [solutions(system, branch, list(system.model.states)) for branch in branches]
    rows, states, lost = (np.concatenate(part) for part in zip(*found, strict=True))
    failed[rows[lost]] = True
    real = (np.isfinite(states) & (states >= 0)).all(axis=1) & states[:, system.layout.hosts].any(axis=1)
    rows, states = rows[real], states[real]
    # A reduction is a claim about the flows, so it is checked against them.
    part = system.take(rows)
    flows, moves = part.stack(part.flows(states)), system.layout.stoichiometry
    doubtful = np.flatnonzero(~(np.abs(flows @ moves) <= 1e-9 * (np.abs(flows) @ np.abs(moves))).all(axis=1))
    wrong = np.zeros(len(rows), dtype=bool)
    if len(doubtful):
        states[doubtful], wrong[doubtful] = _polished(part.take(doubtful), states[doubtful])
    # Where the population grows or empties, the disease-free formula need not hold.
    excused = np.logical_or(*declared_fates(system, rows[:0], states[:0])[0]) if wrong.any() else failed
    failed[rows[wrong & ~excused[rows]]] = True
    return rows[~wrong], states[~wrong], failed


def _polished(system: ParameterBatch, states: Array) -> tuple[Array, Mask]:
    """Restore digits that a formula lost in a subtraction, and mark the states that are simply wrong."""
    moved, least = states, system.linearise(states).imbalance
    for _ in range(3):
        local = system.linearise(moved)
        empty = (states == 0)[:, :, None] | (states == 0)[:, None, :]
        weight = np.where(states > 0, local.throughput, 1.0)
        matrix = np.where(
            empty, np.eye(states.shape[1]), local.jacobian * moved[:, None] / weight[:, :, None]
        )
        moved = moved * (1 - solve(matrix, local.change / weight))
    imbalance = system.linearise(moved).imbalance
    better = (imbalance < 1e-3 * least) & (np.abs(moved - states) <= 0.01 * states).all(axis=1)
    return np.where(better[:, None], moved, states), ~(np.where(better, imbalance, least) <= 1e-7)


def examine(system: ParameterBatch, rows: Rows, states: Array) -> Equilibria:
    """Put equilibria in order, and find their eigenvalues."""
    layout = system.layout
    cases, infested = states[:, layout.cases].sum(axis=1), np.asarray(states[:, layout.carriers].any(axis=1))
    order = np.lexsort((states[:, layout.carriers].sum(axis=1), cases, infested, rows))
    rows, states, infested = rows[order], states[order], infested[order]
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
    # Incidence like I ** 0.9 has an infinite slope without infection, which leaves no doubt.
    steep = ~endemic & np.isposinf(block(local.jacobian, layout.infected)).any(axis=(1, 2))
    marginal = ~(np.abs(top.real) > rounding) & ~steep
    return Equilibria(rows, states, endemic, infested, np.sort(values), top, top.real < -rounding, marginal)


def declared_fates(system: ParameterBatch, rows: Rows, states: Array) -> tuple[list[Mask], Mask]:
    """For each rule, the draws in which it holds; one that reads states must hold at every equilibrium."""
    assert system.reduction
    holds, somewhere = [], np.zeros(system.size, dtype=bool)
    shared = system.reduction.shared
    for rule in map(system.reduction.rules.get, RULES):
        if rule is None:
            holds.append(np.zeros(system.size, dtype=bool))
        elif rule.names.union(*(f.names for _, f in shared.steps(rule.names))) & system.model.states.keys():
            known = dict(zip(system.model.states, states.T, strict=True))
            true = rule(system.take(rows).work_out(shared, rule.names, **known))
            hits = np.bincount(rows[true], minlength=system.size)
            holds.append((hits > 0) & (hits == np.bincount(rows, minlength=system.size)))
            somewhere |= hits > 0
        else:
            holds.append(np.broadcast_to(rule(system.work_out(shared, rule.names)), system.size))
    return holds, somewhere


def equilibrium_response(
    system: ParameterBatch, states: Array, jacobian: Array, push: Array, fixed: list[int], by: Any
) -> Array:
    """How an equilibrium moves under `push` (draws, states, causes), as the `fixed` states move `by`."""
    matrix, right = jacobian.copy(), -push
    totals_at(system, states).impose(matrix, right)
    still = np.asarray(~matrix.any(axis=2))
    right[still] = 0
    still[:, fixed], right[:, fixed] = True, by
    return solve(np.where(still[:, :, None], np.eye(states.shape[1]), matrix), right)
