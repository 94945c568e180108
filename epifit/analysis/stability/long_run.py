"""The long-run outcome of an epidemic: its endemic level, its final size, and the state it approaches."""

from dataclasses import replace

import numpy as np

from epifit.analysis.array_types import Array, Labels, Mask, PerDraw, Rows, States
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import StratifiedBatch
from epifit.analysis.solvers.rosenbrock import integrate, with_trace_amounts
from epifit.analysis.stability.equilibria import Equilibria, applicable_rows, branch_solutions
from epifit.analysis.stability.outbreak_size import outbreak_size
from epifit.analysis.stability.regimes import Classification
from epifit.analysis.stability.reproduction import number_at_start, reproduction_number
from epifit.models.values import DAYS

LEVELS = ("endemic_infected", "endemic_prevalence", "endemic_incidence", "return_time", "oscillation_period")
CYCLE_RANGE = ("cycle_minimum", "cycle_maximum")


def highest_stable(system: ParameterBatch, found: Equilibria) -> Equilibria:
    """Return the stable equilibrium with the most people infected, for each draw that has a stable one."""
    stable = found.take(found.stable)
    return stable.highest(stable.states[:, system.layout.cases].sum(axis=1))


def levels(system: ParameterBatch, classification: Classification) -> dict[str, Array]:
    """Return the columns `LEVELS` and `CYCLE_RANGE`, at each draw's highest stable state or on its cycle."""
    top = highest_stable(system, classification.equilibria)
    top = top.take(top.endemic | (classification.regime[top.draw] == "elimination"))
    part = system.take(top.draw)
    cases = top.states[:, system.layout.cases].sum(axis=1)
    new = system.layout.flow_mask(system.model.infections)
    # The slowest of the oscillating modes; a slower mode that does not oscillate may outlast it.
    oscillating = np.abs(top.eigenvalues.imag) > 1e-6 * np.abs(top.eigenvalues)
    if isinstance(system, StratifiedBatch):
        # Age groups of equal width have nearly equal eigenvalues, to which rounding gives imaginary parts.
        oscillating &= np.abs(top.eigenvalues.imag) > np.abs(top.eigenvalues.real)
    mode = top.eigenvalues[
        np.arange(part.size), np.where(oscillating, top.eigenvalues.real, -np.inf).argmax(axis=1)
    ]
    known = {
        "endemic_infected": cases,
        "endemic_prevalence": cases / top.states[:, system.layout.hosts].sum(axis=1),
        "endemic_incidence": DAYS["year"] * part.stack(part.flows(top.states))[:, new].sum(axis=1),
        "return_time": -1 / top.leading.real,
        "oscillation_period": np.where(oscillating.any(axis=1), 2 * np.pi / np.abs(mode.imag), np.nan),
    }
    columns = {name: np.full(system.size, np.nan) for name in (*LEVELS, *CYCLE_RANGE)}
    for name, values in known.items():
        columns[name][top.draw] = values
    if (rows := classification.oscillates).any():
        cycles = classification.trajectories.find_cycles(system, rows)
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


def heading(system: ParameterBatch, found: Equilibria, start: States) -> Labels:
    """Return "endemic", "elimination" or "unresolved": where each bistable draw goes from `start`."""
    layout = system.layout
    stable = found.take(found.stable)
    rank = np.arange(len(stable.draw)) - np.searchsorted(stable.draw, stable.draw)
    targets = np.full((rank.max() + 1, *start.shape), np.nan)
    targets[rank, stable.draw] = stable.states
    # A trajectory has arrived when it is far nearer to a stable equilibrium than any other equilibrium is.
    smallest = np.full(start.shape, np.inf)
    np.minimum.at(smallest, found.draw, np.where(found.states > 0, found.states, np.inf))
    smallest = np.where(np.isinf(smallest), 1e-3 * np.maximum(start, 1e-3), smallest)
    reach = 1e-3 * np.where(targets > 0, targets, smallest)
    reach[..., layout.accumulating] = np.inf

    def near(rows: Rows, states: States) -> Mask:
        return (np.abs(states - targets[:, rows]) <= reach[:, rows]).all(axis=2)

    # In proportions the equilibria are those of a population of the starting size.
    if system.scaled is not None:
        ratio = system.start[:, layout.hosts].sum(axis=1) / start[:, layout.hosts].sum(axis=1)
        start = np.where(system.scaled, start * ratio[:, None], start)
    # Carriers that are gone stay gone, and so does an infection with no source.
    sources = start[:, layout.infected + layout.carriers].any(axis=1)
    start = with_trace_amounts(system, start, layout.carriers)
    start[np.ix_(np.flatnonzero(~sources), np.array(layout.infected))] = 0
    ends, finished = integrate(
        system, start, lambda r, x, _: np.asarray(near(r, x).any(axis=0)), tolerance=1e-5, steps=3000
    )
    infected = (near(np.arange(system.size), ends) & (targets[..., layout.infected] > 0).any(axis=2)).any(
        axis=0
    )
    return np.select([~finished, infected], ["unresolved", "endemic"], "elimination").astype(object)


def final_size(system: ParameterBatch) -> PerDraw:
    """Return the proportion of a closed population that is ever infected, including the initial cases."""
    size = np.full(system.size, np.nan)
    branch = system.reduction.final_size if system.reduction else None
    if branch:
        # Without first cases or enough transmission, the only root is no outbreak.
        rows = applicable_rows(system, branch)
        no_outbreak = ~system.start[:, system.layout.infected].any(axis=1) & (
            reproduction_number(system) <= 1
        )
        size[rows[no_outbreak[rows]]] = 0
        rows, values, _ = branch_solutions(system, branch, ["size"])
        size[rows] = values[:, 0]
    if (rows := np.flatnonzero(np.isnan(size) & ~needs_initial_cases(system))).size:
        part = system.take(rows)
        size[rows] = outbreak_size(part) if isinstance(part, StratifiedBatch) else _simulated_size(part)
    return size


def needs_initial_cases(system: ParameterBatch) -> Mask:
    """Return the draws in which nobody starts infected, and an outbreak can grow only for a limited time."""
    unseeded = ~system.start[:, system.layout.infected].any(axis=1)
    return np.asarray(unseeded & (number_at_start(system) > 1) & (reproduction_number(system) < 1))


def _simulated_size(system: ParameterBatch) -> PerDraw:
    """Return the final size by integrating the model with an extra state that counts infections."""
    layout, model = system.layout, system.model
    # A name that no model can declare.
    counter_name = "ever infected"
    counted = [
        replace(flow, source=None, target=counter_name, new_infection=False) for flow in model.infections
    ]
    counter = replace(next(iter(model.states.values())), name=counter_name, role="environment")
    counting = replace(
        model,
        written=model.written.model_copy(update={"name": f"{model.name}, {counter_name}"}),
        states={**model.states, counter_name: counter},
        flows=(*model.flows, *counted),
    )
    start = with_trace_amounts(system, system.start, layout.carriers)
    start = np.c_[start, start[:, layout.cases].sum(axis=1)]

    def over(_: Rows, states: States, days: PerDraw) -> Mask:
        ended = states[:, layout.cases].sum(axis=1) < 1e-10 * states[:, -1]
        # An infection that nobody recovers from never ends, but stops spreading.
        return (ended & (days > 1)) | (days > 1e9)

    values = {**system.values, f"initial_{counter_name}": start[:, -1]}
    with_counter = replace(system, model=counting, values=values, scaled=None, counted=(counter_name,))
    ends, finished = integrate(with_counter, start, over, tolerance=1e-6, steps=2000)
    return np.where(finished, ends[:, -1] / system["population"], np.nan)
