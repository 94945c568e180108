"""The general search for equilibria, by Newton's method from many starts, for all draws at once.

It is used for a model without an `[equilibria]` table. It keeps the states non-negative, imposes the
conserved totals, and divides out the disease-free root. From the same starts, a loop over
`scipy.optimize.root` takes 7 times as long, and finds 88% of the endemic equilibria where this module finds
all (`benchmarks/analysis_numerics.py`).
"""

import numpy as np

from epifit.analysis.array_types import Array, Mask, Rows, States
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.numerics.matrices import abscissa, block, solve
from epifit.analysis.solvers import fixed_point
from epifit.analysis.solvers.rosenbrock import integrate, with_trace_amounts

MAX_IMBALANCE = 1e-10
_PREVALENCES = (1e-12, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.05, 0.2, 0.5, 0.9)


def newton(
    batch: ParameterBatch, draws: Rows, start: States, absent: list[int], *, steps: int = 50
) -> States:
    """Return an equilibrium near each start, with the `absent` states at zero; NaN where none is reached.

    `draws` gives the draw of `batch` to which each row of `start` belongs. The equilibrium has the same
    conserved totals as that draw's initial state.
    """
    system, layout = batch.take(draws), batch.layout
    states = start.copy()
    states[:, absent] = 0
    if not system.size:
        return states
    identity = np.eye(states.shape[1])
    diseased = not set(layout.cases) <= set(absent)
    always = batch.conserved_totals([]).take(draws)
    gone = [i for i in absent if i in layout.infected + layout.carriers]
    totals, own = (
        (always, system.start)
        if diseased
        else (batch.conserved_totals(gone).take(draws), system.uninfected_start)
    )
    # Dividing these equations by these totals removes the root at zero, which would attract most starts.
    divided = [(layout.infected, layout.cases)] if diseased else []
    divided += [([i], [i]) for i in layout.carriers if i not in absent]
    stratified = isinstance(batch, StratifiedBatch)
    found = np.full_like(states, np.nan)
    rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    blocked = np.zeros(system.size, dtype=int)
    for _ in range(steps):
        if not len(rows):
            break
        x = states[rows]
        local = system.take(rows).linearise(x)
        change, matrix = local.change.copy(), np.ascontiguousarray(local.jacobian)
        for equations, total in divided:
            slopes = change[:, equations] / x[:, total].sum(axis=1, keepdims=True)
            matrix[:, np.array(equations)[:, None], total] -= slopes[:, :, None]
        totals.take(rows).impose(matrix, change, totals.take(rows).of(x - own[rows]))
        # A state that nothing moves stays where it is.
        constant = ~matrix.any(axis=2) & (change == 0)
        constant[:, absent] = True
        if stratified:
            # One region may be without the carriers that the others have.
            constant[:, layout.carriers] |= x[:, layout.carriers] == 0
        change[constant] = 0
        if constant.any():
            matrix = np.where(constant[:, :, None] | constant[:, None, :], identity, matrix)
        size = np.where(x > 0, x, 1.0)
        matrix *= size[:, None, :]
        weight = np.abs(matrix).max(axis=2)
        moved = x - size * solve(matrix / weight[:, :, None], change / weight)
        moved[np.abs(moved) < 1e-13 * x] = 0
        if stratified:
            # A stratum that infection hardly reaches is approached from either side of 0.
            moved[(moved < 0) & (moved > -0.1 * x)] = 0
        crossed = moved < 0
        blocked[rows] = np.where(crossed.any(axis=1), blocked[rows] + 1, 0)
        states[rows] = np.where(crossed, 0.1 * x, moved)
        converged = (np.abs(moved - x) <= 1e-7 * x + 1e-15 * _scale(system, x)).all(axis=1)
        found[rows[converged]] = np.maximum(moved[converged], 0)
        rows = rows[~converged & np.isfinite(moved).all(axis=1) & (blocked[rows] < 14)]
    found[~(always.agree(found, own) & totals.agree(found, own))] = np.nan
    # Where the disease-free states form a line, the one at which R = 1 can appear endemic by rounding.
    traces = np.flatnonzero(
        (found[:, layout.infected] < 1e-10 * system.sizes[:, layout.infected]).all(axis=1)
    )
    if diseased and len(traces):
        without = batch.conserved_totals(layout.infected).take(draws[traces])
        found[traces[~without.agree(found[traces], system.uninfected_start[traces])]] = np.nan
    return _verified(system, found)


def _scale(system: ParameterBatch, states: States) -> States:
    """Return the scale of each state: all infected people for a case, and all people for another host."""
    layout = system.layout
    scale = states.copy()
    scale[:, layout.hosts] = states[:, layout.hosts].sum(axis=1, keepdims=True)
    scale[:, layout.cases] = states[:, layout.cases].sum(axis=1, keepdims=True)
    return scale


def _verified(system: ParameterBatch, states: States) -> States:
    """Return `states`, with NaN in the rows at which the flows do not balance."""
    rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    verified = np.full_like(states, np.nan)
    # A state that should be exactly zero is left as rounding error, which never balances.
    for trial in (states, np.where(states < 1e-13 * _scale(system, states), 0.0, states)):
        if len(rows):
            good = system.take(rows).linearise(trial[rows]).imbalance <= MAX_IMBALANCE
            verified[rows[good]] = trial[rows[good]]
            rows = rows[~good]
    return verified


def disease_free(system: ParameterBatch, *, carriers: bool = False) -> States:
    """Return the state that the initial population reaches without infection; NaN if there is none.

    Carriers are absent from it unless `carriers` is true.
    """
    absent = system.layout.infected + ([] if carriers else system.layout.carriers)
    if not isinstance(system, StratifiedBatch):
        return _disease_free(system, absent)
    if carriers not in system.disease_free_states:
        found, unfinished = fixed_point.disease_free(system, _first_guess(system, absent)[1], absent)
        if unfinished.any():
            found[unfinished] = _disease_free(system.take(unfinished), absent)
        system.disease_free_states[carriers] = found
    return system.disease_free_states[carriers].copy()


def _first_guess(system: ParameterBatch, absent: list[int]) -> tuple[States, States, Mask]:
    """Return the start without the `absent` states, that with habitats filled, and what stays empty."""
    layout = system.layout
    start = system.uninfected_start.copy()
    start[:, absent] = 0
    own = start.copy()
    # An empty habitat may be an equilibrium, but it is not the one that is meant.
    others = sorted(set(range(start.shape[1])) - {*absent, *layout.hosts})
    if isinstance(system, StratifiedBatch) and start[:, others].all():
        return own, start, np.zeros(start.shape, dtype=bool)
    start[:, others] = np.where(start[:, others] > 0, start[:, others], 1.0)
    kept_empty = system.conserved_totals(absent).empty(own)
    start[kept_empty] = 0
    return own, start, kept_empty


def _disease_free(system: ParameterBatch, absent: list[int]) -> States:
    """Return the state without the `absent` states by Newton's method, after integrating if that fails."""
    layout, totals = system.layout, system.conserved_totals(absent)
    own, start, kept_empty = _first_guess(system, absent)
    rest = [i for i in range(start.shape[1]) if i not in absent]
    people = start[:, layout.hosts].sum(axis=1)

    at_rest = (system.change(start) == 0).all(axis=1) & totals.agree(start, own)
    found = np.where(at_rest[:, None], start, np.nan)
    rows = np.flatnonzero(np.isnan(found[:, 0]))
    found[rows] = newton(system, rows, start[rows], absent, steps=12)

    def repels(part: ParameterBatch, states: States) -> Mask:
        local = part.linearise(states)
        return np.asarray(abscissa(block(local.jacobian, rest)) > 1e-13 * local.turnover.max(axis=1))

    rows = np.flatnonzero(repels(system, found) | ~(found[:, layout.hosts].sum(axis=1) > 1e-9 * people))
    if len(rows):
        part = system.take(rows)
        first = np.where(kept_empty[rows], 0.0, with_trace_amounts(part, start[rows], absent))
        ends, _ = integrate(
            part, first, lambda _, x, days: days > 1e9, tolerance=1e-2, steps=300, like=own[rows]
        )
        ends[ends < 1e-30] = 0
        found[rows] = newton(system, rows, ends, absent, steps=12)
        # From a state that grows without limit, Newton's method goes back to where there is none of it.
        found[rows[repels(part, found[rows]) & (found[rows] < 1e-12 * ends).any(axis=1)]] = np.nan
        found[~(found[:, layout.hosts].sum(axis=1) > 1e-9 * people)] = np.nan
    return found


def disease_free_with_carriers(system: ParameterBatch) -> States:
    """Return the disease-free state with carriers; NaN if carriers die out or alone cause infection."""
    layout = system.layout
    found = np.full_like(system.start, np.nan)
    if layout.carriers:
        trial = with_trace_amounts(system, system.uninfected_start, layout.infected, 0.1)
        harmless = np.asarray(~system.change(trial)[:, layout.infected].any(axis=1))
        if harmless.any():
            found[harmless] = disease_free(system.take(harmless), carriers=True)
            found[~(found[:, layout.carriers] > 1e-30).any(axis=1)] = np.nan
    return found


def search(system: ParameterBatch) -> tuple[Rows, Array]:
    """Return the draw and the states of each distinct equilibrium that is reached from some start."""
    layout = system.layout
    empty, with_carriers = disease_free(system), disease_free_with_carriers(system)
    base = np.where(np.isnan(empty), system.uninfected_start, empty)
    base[:, layout.carriers] = np.where(system.start > 0, system.start, 1.0)[:, layout.carriers]
    base = np.where(np.isnan(with_carriers), base, with_carriers)
    everyone = np.arange(system.size)
    found = [(everyone, empty), (everyone, with_carriers)]
    if layout.carriers:
        # Carriers may also have a threshold above which they grow.
        found.append((everyone, newton(system, everyone, base, layout.infected, steps=15)))
    base[:, layout.accumulating] = system.start[:, layout.accumulating]
    rows, first = starts(system, base, np.flatnonzero(~system.closed))
    absent_sets = [[], layout.carriers] if layout.carriers else [[]]
    absent_sets += [[i] for i in layout.carriers if len(layout.carriers) > 1]
    found += [(rows, newton(system, rows, first, absent)) for absent in absent_sets]
    if layout.carriers:
        at, carrier_starts = _carrier_starts(system, base, np.flatnonzero(~system.closed))
        found.append((at, newton(system, at, carrier_starts, [])))
    for i in habitats(system):
        found += [
            without_habitat(system, *populated(system, found, base), i),
            without_habitat(system, rows, first, i),
        ]
    return populated(system, found, base)


def habitats(system: ParameterBatch) -> list[int]:
    """Return the positions of the states that are not people, carriers, infected or cumulative."""
    layout = system.layout
    known = {*layout.hosts, *layout.infected, *layout.carriers, *layout.accumulating}
    return [i for i in range(len(system.model.states)) if i not in known]


def populated(system: ParameterBatch, found: list[tuple[Rows, Array]], base: States) -> tuple[Rows, Array]:
    """Return the draws and states of the distinct equilibria in `found` that contain people."""
    rows, states = (np.concatenate(part) for part in zip(*found, strict=True))
    hosts = system.layout.hosts
    kept = states[:, hosts].sum(axis=1) > 1e-12 * base[rows][:, hosts].sum(axis=1)
    return distinct(rows[kept], states[kept])


def without_habitat(system: ParameterBatch, rows: Rows, states: States, habitat: int) -> tuple[Rows, Array]:
    """Return the draws and states of equilibria with the state `habitat` empty, where it stays empty."""
    emptied = states.copy()
    emptied[:, habitat] = 0
    stays = system.take(rows).change(emptied)[:, habitat] == 0
    return rows[stays], refine(system.take(rows[stays]), emptied[stays])


def refine(system: ParameterBatch, states: States) -> States:
    """Return an equilibrium near each state, in which extinct states stay zero; NaN if there is none."""
    layout = system.layout
    empty = states == 0
    empty[:, layout.hosts + layout.infected + layout.accumulating] = False
    empty[:, layout.infected] = ~states[:, layout.infected].any(axis=1, keepdims=True)
    found = np.full_like(states, np.nan)
    for pattern in np.unique(empty, axis=0):
        rows = np.flatnonzero((empty == pattern).all(axis=1))
        found[rows] = newton(system, rows, states[rows], np.flatnonzero(pattern).tolist())
    return found


def _carrier_starts(system: ParameterBatch, base: States, rows: Rows) -> tuple[Rows, Array]:
    """Return draws and starts with a population reduced by the disease, and enough carriers to sustain it."""
    layout = system.layout
    found = []
    for left, prevalence in ((0.5, 0.1), (0.1, 0.01), (0.1, 0.5), (1e-3, 0.5)):
        start = base[rows]
        start[:, layout.infected] = prevalence
        start[:, layout.cases] = prevalence * start[:, layout.hosts].sum(axis=1, keepdims=True)
        start[:, layout.hosts] *= left
        local = system.take(rows).linearise(start)
        force = (local.jacobian[:, layout.cases] * start[:, None])[:, :, layout.carriers].sum(axis=(1, 2))
        needed = np.abs(local.change[:, layout.cases].sum(axis=1)) / force
        start[:, layout.carriers] *= np.where(needed > 0, needed, np.nan)[:, None]
        found.append(start)
    return np.tile(rows, len(found)), np.concatenate(found)


def starts(system: ParameterBatch, base: States, rows: Rows) -> tuple[Rows, Array]:
    """Return draws and starts over a range of prevalences.

    The uninfected are distributed as in `base` and, in further starts, evenly over their states.
    """
    layout = system.layout
    base = base[rows]
    people = base[:, layout.hosts].sum(axis=1, keepdims=True)
    healthy = [i for i in layout.hosts if i not in layout.cases]
    found = []
    for number, prevalence in enumerate([*_PREVALENCES, *_PREVALENCES[4::2]]):
        start = base.copy()
        if number >= len(_PREVALENCES):
            start[:, healthy] = people / len(healthy)
        start[:, healthy] *= 1 - prevalence
        start[:, layout.infected] = prevalence * system.sizes[rows][:, layout.infected]
        start[:, layout.cases] = prevalence * people / len(layout.cases)
        found.append(start)
    # With several strains, each may persist alone.
    for strain in layout.strains.values():
        for start in found[4 : len(_PREVALENCES) : 3]:
            alone = start.copy()
            alone[:, [i for k, i in enumerate(layout.infected) if k not in strain]] = 0
            found.append(alone)
    return np.tile(rows, len(found)), np.concatenate(found)


def distinct(rows: Rows, states: States) -> tuple[Rows, Array]:
    """Return `rows` and `states` without the states that repeat within a draw, to six digits."""
    kept_rows, kept = [rows[:0]], [states[:0]]
    while len(rows):
        unique, first, position = np.unique(rows, return_index=True, return_inverse=True)
        kept_rows.append(unique)
        kept.append(states[first])
        other = states[first][position]
        differs = (np.abs(states - other) > 1e-6 * np.maximum(states, other)).any(axis=1)
        rows, states = rows[differs], states[differs]
    return np.concatenate(kept_rows), np.concatenate(kept)
