"""What becomes of an epidemic: its endemic level, its final size, and the state it is heading for."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.matrices import Array, Mask, Rows
from epifit.analysis.solvers.rosenbrock import follow, seeded
from epifit.analysis.stability.equilibria import Equilibria, applicable, solutions
from epifit.analysis.stability.regimes import Classification
from epifit.analysis.stability.reproduction import number_at_start, reproduction_number
from epifit.models.values import DAYS

LEVELS = ("endemic_infected", "endemic_prevalence", "endemic_incidence", "return_time", "oscillation_period")
CYCLE_RANGE = ("cycle_minimum", "cycle_maximum")


def highest(system: ParameterBatch, found: Equilibria) -> Equilibria:
    """Each draw's stable state with the most infection, for the draws that have one."""
    stable = found.take(found.stable)
    return stable.highest(stable.states[:, system.layout.cases].sum(axis=1))


def levels(system: ParameterBatch, verdict: Classification) -> dict[str, Array]:
    """Prevalence, incidence and the manner of return at each draw's highest stable state, or on its cycle."""
    top = highest(system, verdict.equilibria)
    top = top.take(top.endemic | (verdict.regime[top.draw] == "elimination"))
    part = system.take(top.draw)
    cases = top.states[:, system.layout.cases].sum(axis=1)
    new = system.layout.marks(system.model.infections)
    # The slowest of the oscillating modes; a slower mode that does not oscillate may outlast it.
    turning = np.abs(top.eigenvalues.imag) > 1e-6 * np.abs(top.eigenvalues)
    mode = top.eigenvalues[
        np.arange(part.size), np.where(turning, top.eigenvalues.real, -np.inf).argmax(axis=1)
    ]
    known = {
        "endemic_infected": cases,
        "endemic_prevalence": cases / top.states[:, system.layout.hosts].sum(axis=1),
        "endemic_incidence": DAYS["year"] * part.stack(part.flows(top.states))[:, new].sum(axis=1),
        "return_time": -1 / top.leading.real,
        "oscillation_period": np.where(turning.any(axis=1), 2 * np.pi / np.abs(mode.imag), np.nan),
    }
    columns = {name: np.full(system.size, np.nan) for name in (*LEVELS, *CYCLE_RANGE)}
    for name, values in known.items():
        columns[name][top.draw] = values
    if (rows := verdict.oscillates).any():
        cycles = verdict.followed.find_cycles(system, rows)
        known = {
            "endemic_infected": cycles.infected,
            "endemic_prevalence": cycles.infected / cycles.people,
            "endemic_incidence": DAYS["year"] * cycles.incidence,
            "return_time": -cycles.period / np.log(cycles.multiplier),
            "oscillation_period": cycles.period,
            "cycle_minimum": cycles.minimum,
            "cycle_maximum": cycles.maximum,
        }
        for name, values in known.items():
            columns[name][rows] = values
    return columns


def heading(system: ParameterBatch, found: Equilibria, start: Array) -> NDArray[Any]:
    """For bistable draws, which stable state the trajectory from `start` reaches."""
    layout = system.layout
    stable = found.take(found.stable)
    rank = np.arange(len(stable.draw)) - np.searchsorted(stable.draw, stable.draw)
    targets = np.full((rank.max() + 1, *start.shape), np.nan)
    targets[rank, stable.draw] = stable.states
    # Near enough is much nearer than any other equilibrium, in every state that tells them apart.
    smallest = np.full(start.shape, np.inf)
    np.minimum.at(smallest, found.draw, np.where(found.states > 0, found.states, np.inf))
    smallest = np.where(np.isinf(smallest), 1e-3 * np.maximum(start, 1e-3), smallest)
    reach = 1e-3 * np.where(targets > 0, targets, smallest)
    reach[..., layout.accumulating] = np.inf

    def near(rows: Rows, states: Array) -> Any:
        return (np.abs(states - targets[:, rows]) <= reach[:, rows]).all(axis=2)

    # In proportions the equilibria are those of a population of the starting size.
    if system.scaled is not None:
        ratio = system.start[:, layout.hosts].sum(axis=1) / start[:, layout.hosts].sum(axis=1)
        start = np.where(system.scaled, start * ratio[:, None], start)
    # Carriers that are gone stay gone, and so does an infection with no source.
    sources = start[:, layout.infected + layout.carriers].any(axis=1)
    start = seeded(system, start, layout.carriers)
    start[np.ix_(np.flatnonzero(~sources), np.array(layout.infected))] = 0
    ends, arrived = follow(system, start, lambda r, x, _: near(r, x).any(axis=0), tolerance=1e-5, steps=3000)
    infected = (near(np.arange(system.size), ends) & (targets[..., layout.infected] > 0).any(axis=2)).any(
        axis=0
    )
    return np.select([~arrived, infected], ["unresolved", "endemic"], "elimination").astype(object)


def final_size(system: ParameterBatch) -> Array:
    """The share of a closed population that is ever infected, the first cases included."""
    size = np.full(system.size, np.nan)
    branch = system.reduction.final_size if system.reduction else None
    if branch:
        # Without first cases or enough transmission, the only root is no outbreak.
        rows = applicable(system, branch)
        idle = ~system.start[:, system.layout.infected].any(axis=1) & (reproduction_number(system) <= 1)
        size[rows[idle[rows]]] = 0
        rows, values, _ = solutions(system, branch, ["size"])
        size[rows] = values[:, 0]
    if (rows := np.flatnonzero(np.isnan(size) & ~needs_first_cases(system))).size:
        size[rows] = _simulated_size(system.take(rows))
    return size


def needs_first_cases(system: ParameterBatch) -> Mask:
    """Return where nobody starts infected, and an outbreak can grow only for a limited time."""
    unseeded = ~system.start[:, system.layout.infected].any(axis=1)
    return np.asarray(unseeded & (number_at_start(system) > 1) & (reproduction_number(system) < 1))


def _simulated_size(system: ParameterBatch) -> Array:
    layout, model = system.layout, system.model
    # A name that no model can declare.
    tally = "ever infected"
    counted = [replace(flow, source=None, target=tally, new_infection=False) for flow in model.infections]
    counter = replace(next(iter(model.states.values())), name=tally, role="environment")
    counting = replace(
        model,
        file=model.file.model_copy(update={"name": f"{model.name}, {tally}"}),
        states={**model.states, tally: counter},
        flows=(*model.flows, *counted),
    )
    start = seeded(system, system.start, layout.carriers)
    start = np.c_[start, start[:, layout.cases].sum(axis=1)]

    def over(_: Rows, states: Array, days: Array) -> Mask:
        ended = states[:, layout.cases].sum(axis=1) < 1e-10 * states[:, -1]
        # An infection that nobody recovers from never ends, but stops spreading.
        return (ended & (days > 1)) | (days > 1e9)

    values = {**system.values, f"initial_{tally}": start[:, -1]}
    tallied = replace(system, model=counting, values=values, scaled=None, counted=(tally,))
    ends, arrived = follow(tallied, start, over, tolerance=1e-6, steps=2000)
    return np.where(arrived, ends[:, -1] / system["population"], np.nan)
