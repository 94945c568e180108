"""Equilibria of a model that declares no reduction: Newton's method from many starts."""

import numpy as np

from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask, Rows, abscissa, block, solve
from epifit.analysis.solvers.rosenbrock import follow, seeded

BALANCED = 1e-10
_PREVALENCES = (1e-12, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.05, 0.2, 0.5, 0.9)


def newton(batch: ParameterBatch, draws: Rows, start: Array, absent: list[int], *, steps: int = 50) -> Array:
    """An equilibrium near each start with the `absent` states at zero; NaN where none was reached.

    It has the conserved totals of the system's own starting state.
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
    # Dividing these equations by these totals removes the root at zero, which would draw most starts.
    divided = [(layout.infected, layout.cases)] if diseased else []
    divided += [([i], [i]) for i in layout.carriers if i not in absent]
    found = np.full_like(states, np.nan)
    rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    blocked = np.zeros(system.size, dtype=int)
    for _ in range(steps):
        if not len(rows):
            break
        x = states[rows]
        local = system.take(rows).linearise(x)
        change, matrix = local.change.copy(), local.jacobian.copy()
        for equations, total in divided:
            for j in total:
                matrix[:, equations, j] -= change[:, equations] / x[:, total].sum(axis=1, keepdims=True)
        totals.take(rows).impose(matrix, change, totals.take(rows).of(x - own[rows]))
        # A state that nothing moves stays where it is.
        still = ~matrix.any(axis=2) & (change == 0)
        still[:, absent] = True
        change[still] = 0
        matrix = np.where(still[:, :, None] | still[:, None, :], identity, matrix)
        size = np.where(x > 0, x, 1.0)
        matrix *= size[:, None, :]
        weight = np.abs(matrix).max(axis=2)
        moved = x - size * solve(matrix / weight[:, :, None], change / weight)
        moved[np.abs(moved) < 1e-13 * x] = 0
        crossed = moved < 0
        blocked[rows] = np.where(crossed.any(axis=1), blocked[rows] + 1, 0)
        states[rows] = np.where(crossed, 0.1 * x, moved)
        settled = (np.abs(moved - x) <= 1e-7 * x + 1e-15 * _scale(system, x)).all(axis=1)
        found[rows[settled]] = np.maximum(moved[settled], 0)
        rows = rows[~settled & np.isfinite(moved).all(axis=1) & (blocked[rows] < 14)]
    found[~(always.agree(found, own) & totals.agree(found, own))] = np.nan
    # Where the disease-free states form a line, the one at which R = 1 passes for endemic by rounding.
    traces = np.flatnonzero(
        (found[:, layout.infected] < 1e-10 * system.sizes[:, layout.infected]).all(axis=1)
    )
    if diseased and len(traces):
        without = batch.conserved_totals(layout.infected).take(draws[traces])
        found[traces[~without.agree(found[traces], system.uninfected_start[traces])]] = np.nan
    return _verified(system, found)


def _scale(system: ParameterBatch, states: Array) -> Array:
    """What a state is negligible beside: the uninfected beside all hosts, the infected beside all cases."""
    layout = system.layout
    scale = states.copy()
    scale[:, layout.hosts] = states[:, layout.hosts].sum(axis=1, keepdims=True)
    scale[:, layout.cases] = states[:, layout.cases].sum(axis=1, keepdims=True)
    return scale


def _verified(system: ParameterBatch, states: Array) -> Array:
    rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    verified = np.full_like(states, np.nan)
    # A state that should be exactly zero is left as rounding error, which never balances.
    for trial in (states, np.where(states < 1e-13 * _scale(system, states), 0.0, states)):
        if len(rows):
            good = system.take(rows).linearise(trial[rows]).imbalance <= BALANCED
            verified[rows[good]] = trial[rows[good]]
            rows = rows[~good]
    return verified


def disease_free(system: ParameterBatch, *, carriers: bool = False) -> Array:
    """The state that the initial population settles in without infection; NaN if there is none."""
    layout = system.layout
    start = system.uninfected_start.copy()
    absent = layout.infected + ([] if carriers else layout.carriers)
    start[:, absent] = 0
    own = start.copy()
    # An empty habitat may be an equilibrium, but it is not the one that is meant.
    others = [i for i in range(start.shape[1]) if i not in absent + layout.hosts]
    start[:, others] = np.where(start[:, others] > 0, start[:, others], 1.0)
    totals = system.conserved_totals(absent)
    kept_empty = totals.empty(own)
    start[kept_empty] = 0
    rest = [i for i in range(start.shape[1]) if i not in absent]
    people = start[:, layout.hosts].sum(axis=1)

    at_rest = (system.change(start) == 0).all(axis=1) & totals.agree(start, own)
    found = np.where(at_rest[:, None], start, np.nan)
    rows = np.flatnonzero(np.isnan(found[:, 0]))
    found[rows] = newton(system, rows, start[rows], absent, steps=12)

    def repels(part: ParameterBatch, states: Array) -> Mask:
        local = part.linearise(states)
        return np.asarray(abscissa(block(local.jacobian, rest)) > 1e-13 * local.turnover.max(axis=1))

    rows = np.flatnonzero(repels(system, found) | ~(found[:, layout.hosts].sum(axis=1) > 1e-9 * people))
    if len(rows):
        part = system.take(rows)
        first = np.where(kept_empty[rows], 0.0, seeded(part, start[rows], absent))
        ends, _ = follow(
            part, first, lambda _, x, days: days > 1e9, tolerance=1e-2, steps=300, like=own[rows]
        )
        ends[ends < 1e-30] = 0
        found[rows] = newton(system, rows, ends, absent, steps=12)
        # From a state that grows without limit, Newton's method goes back to where there is none of it.
        found[rows[repels(part, found[rows]) & (found[rows] < 1e-12 * ends).any(axis=1)]] = np.nan
        found[~(found[:, layout.hosts].sum(axis=1) > 1e-9 * people)] = np.nan
    return found


def disease_free_with_carriers(system: ParameterBatch) -> Array:
    """The same with carriers, which is an equilibrium only where they cause no infection by themselves."""
    layout = system.layout
    found = np.full_like(system.start, np.nan)
    if layout.carriers:
        trial = seeded(system, system.uninfected_start, layout.infected, 0.1)
        harmless = np.asarray(~system.change(trial)[:, layout.infected].any(axis=1))
        if harmless.any():
            found[harmless] = disease_free(system.take(harmless), carriers=True)
            found[~(found[:, layout.carriers] > 1e-30).any(axis=1)] = np.nan
    return found


def search(system: ParameterBatch) -> tuple[Rows, Array]:
    """The rows and states of every equilibrium that some start leads to."""
    layout = system.layout
    empty, infested = disease_free(system), disease_free_with_carriers(system)
    base = np.where(np.isnan(empty), system.uninfected_start, empty)
    base[:, layout.carriers] = np.where(system.start > 0, system.start, 1.0)[:, layout.carriers]
    base = np.where(np.isnan(infested), base, infested)
    everyone = np.arange(system.size)
    found = [(everyone, empty), (everyone, infested)]
    if layout.carriers:
        # Carriers may also have a threshold above which they take off.
        found.append((everyone, newton(system, everyone, base, layout.infected, steps=15)))
    base[:, layout.accumulating] = system.start[:, layout.accumulating]
    rows, starts = _starts(system, base, np.flatnonzero(~system.closed))
    faces = [[], layout.carriers] if layout.carriers else [[]]
    faces += [[i] for i in layout.carriers if len(layout.carriers) > 1]
    found += [(rows, newton(system, rows, starts, absent)) for absent in faces]
    if layout.carriers:
        at, swarms = _swarms(system, base, np.flatnonzero(~system.closed))
        found.append((at, newton(system, at, swarms, [])))
    others = [i for i in range(base.shape[1]) if i not in layout.hosts + layout.infected + layout.carriers]
    for i in (i for i in others if i not in layout.accumulating):
        found += [_bare(system, *_real(system, found, base), i), _bare(system, rows, starts, i)]
    return _real(system, found, base)


def _real(system: ParameterBatch, found: list[tuple[Rows, Array]], base: Array) -> tuple[Rows, Array]:
    """The distinct states that have people in them."""
    rows, states = (np.concatenate(part) for part in zip(*found, strict=True))
    hosts = system.layout.hosts
    real = states[:, hosts].sum(axis=1) > 1e-12 * base[rows][:, hosts].sum(axis=1)
    return distinct(rows[real], states[real])


def _bare(system: ParameterBatch, rows: Rows, states: Array, habitat: int) -> tuple[Rows, Array]:
    """Equilibria near `states` without a habitat, where one that is empty stays so."""
    bare = states.copy()
    bare[:, habitat] = 0
    stays = system.take(rows).change(bare)[:, habitat] == 0
    return rows[stays], refine(system.take(rows[stays]), bare[stays])


def refine(system: ParameterBatch, states: Array) -> Array:
    """An equilibrium near each state, in which what has died out stays absent; NaN if there is none."""
    layout = system.layout
    empty = states == 0
    empty[:, layout.hosts + layout.infected + layout.accumulating] = False
    empty[:, layout.infected] = ~states[:, layout.infected].any(axis=1, keepdims=True)
    found = np.full_like(states, np.nan)
    for pattern in np.unique(empty, axis=0):
        rows = np.flatnonzero((empty == pattern).all(axis=1))
        found[rows] = newton(system, rows, states[rows], np.flatnonzero(pattern).tolist())
    return found


def _swarms(system: ParameterBatch, base: Array, rows: Rows) -> tuple[Rows, Array]:
    """Starts at which the disease has thinned the population, with enough carriers to keep it so."""
    layout = system.layout
    starts = []
    for left, prevalence in ((0.5, 0.1), (0.1, 0.01), (0.1, 0.5), (1e-3, 0.5)):
        start = base[rows]
        start[:, layout.infected] = prevalence
        start[:, layout.cases] = prevalence * start[:, layout.hosts].sum(axis=1, keepdims=True)
        start[:, layout.hosts] *= left
        local = system.take(rows).linearise(start)
        force = (local.jacobian[:, layout.cases] * start[:, None])[:, :, layout.carriers].sum(axis=(1, 2))
        needed = np.abs(local.change[:, layout.cases].sum(axis=1)) / force
        start[:, layout.carriers] *= np.where(needed > 0, needed, np.nan)[:, None]
        starts.append(start)
    return np.tile(rows, len(starts)), np.concatenate(starts)


def _starts(system: ParameterBatch, base: Array, rows: Rows) -> tuple[Rows, Array]:
    """A ladder of prevalences, the uninfected being spread as without disease, and then evenly."""
    layout = system.layout
    base = base[rows]
    people = base[:, layout.hosts].sum(axis=1, keepdims=True)
    healthy = [i for i in layout.hosts if i not in layout.cases]
    starts = []
    for number, prevalence in enumerate([*_PREVALENCES, *_PREVALENCES[4::2]]):
        start = base.copy()
        if number >= len(_PREVALENCES):
            start[:, healthy] = people / len(healthy)
        start[:, healthy] *= 1 - prevalence
        start[:, layout.infected] = prevalence * system.sizes[rows][:, layout.infected]
        start[:, layout.cases] = prevalence * people / len(layout.cases)
        starts.append(start)
    # With several strains, each may persist alone.
    for strain in layout.strains.values():
        for start in starts[4 : len(_PREVALENCES) : 3]:
            alone = start.copy()
            alone[:, [i for k, i in enumerate(layout.infected) if k not in strain]] = 0
            starts.append(alone)
    return np.tile(rows, len(starts)), np.concatenate(starts)


def distinct(rows: Rows, states: Array) -> tuple[Rows, Array]:
    """Each draw's states, once each."""
    kept_rows, kept = [rows[:0]], [states[:0]]
    while len(rows):
        unique, first, position = np.unique(rows, return_index=True, return_inverse=True)
        kept_rows.append(unique)
        kept.append(states[first])
        other = states[first][position]
        differs = (np.abs(states - other) > 1e-6 * np.maximum(states, other)).any(axis=1)
        rows, states = rows[differs], states[differs]
    return np.concatenate(kept_rows), np.concatenate(kept)
