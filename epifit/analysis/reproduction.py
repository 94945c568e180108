"""Reproduction numbers and invasion rates at the disease-free state, constant or periodic."""

from dataclasses import replace
from typing import Any

import numpy as np

from epifit.analysis import periodic, search
from epifit.analysis.dual import Dual, split
from epifit.analysis.matrices import Array, Rows, abscissa, block, eigenvalues, solve
from epifit.analysis.roots import root_between
from epifit.analysis.system import System


def disease_free(system: System) -> Array:
    """The state without infection or carriers. It is not finite, or is negative, where there is none."""
    if system.reduction is None:
        return search.disease_free(system)
    values = system.work_out(system.reduction.disease_free, system.model.states)
    return system.stack([values[name] for name in system.model.states])


def declared_threshold(system: System) -> tuple[System, list[Any]]:
    """The reduction's threshold state, and the parameters that go with it. Duals pass through."""
    assert system.reduction
    branch = system.reduction.threshold
    values = system.work_out(branch, [*system.model.states, *system.model.parameters])
    replaced = replace(system, values={name: values[name] for name in system.values})
    return replaced, [values[name] for name in system.model.states]


def threshold_state(system: System) -> tuple[System, Array]:
    """Where the next-generation matrix is taken."""
    if system.reduction:
        system, states = declared_threshold(system)
        return system, system.stack(states)
    # Carriers that only pass infection on belong to the disease-free state.
    infested = search.disease_free_with_carriers(system)
    return system, np.where(np.isnan(infested), search.disease_free(system), infested)


def next_generation(system: System, states: Array) -> tuple[Array, Array]:
    """New infections F and transitions V among the infected (van den Driessche and Watmough 2002)."""
    infected = system.layout.infected
    columns = [Dual(x, {infected.index(i): 1.0}) if i in infected else x for i, x in enumerate(states.T)]
    values = {**system.values, **dict(zip(system.model.states, columns, strict=True))}
    infections, transitions = np.zeros((2, len(infected), len(infected), system.size))
    for flow, moves in zip(system.model.flows, system.layout.stoichiometry[:, infected], strict=True):
        matrix, signs = (infections, moves) if flow.new_infection else (transitions, -moves)
        for j, slope in split(flow.rate(values))[1].items() if moves.any() else ():
            for i in np.flatnonzero(moves):
                matrix[i, j] += signs[i] * slope
    # Where there is no disease-free state there is no R, even if these slopes do not depend on it.
    infections[..., np.isnan(states).any(axis=1)] = np.nan
    return infections.transpose(2, 0, 1), transitions.transpose(2, 0, 1)


def spectral_radius(infections: Array, transitions: Array) -> Array:
    """The spectral radius of F / V; infinite where an infection never ends."""
    radius = np.abs(eigenvalues(solve(transitions, infections))).max(axis=-1)
    endless = np.isnan(radius) & np.isfinite(infections + transitions).all(axis=(-2, -1))
    return np.where(endless, np.where(infections.any(axis=(-2, -1)), np.inf, 0.0), radius)


def _over_cycle(system: System) -> tuple[Array, Array]:
    phases, states = periodic.orbit(system, threshold_state)
    infections, transitions = next_generation(phases, states)
    shape = (system.size, -1, *infections.shape[1:])
    return infections.reshape(shape), transitions.reshape(shape)


def reproduction_number(system: System) -> Array:
    """R at the system's own vaccination rate.

    Under seasonality it is the number by which transmission must be divided for the largest Floquet
    multiplier to be 1 (Bacaër and Guernaoui 2006; Wang and Zhao 2008).
    """
    if not system.seasonal or not system.size:
        return spectral_radius(*next_generation(*threshold_state(system)))
    infections, transitions = _over_cycle(system)
    radius = spectral_radius(infections.mean(axis=1), transitions.mean(axis=1))
    if infections.shape[-1] == 1:
        return radius

    def growth(logarithm: Array, rows: Rows) -> Array:
        divided = infections[rows] * np.exp(-logarithm)[:, None, None, None]
        return periodic.floquet_exponent(divided - transitions[rows], system.cycle) * system.cycle

    rows = np.flatnonzero((radius > 0) & np.isfinite(radius))
    guess = np.log(radius)
    for reach in (0.1, 12.0):
        radius[rows] = np.exp(root_between(growth, guess[rows] - reach, guess[rows] + reach, rows, 1e-10))
        rows = rows[np.isnan(radius[rows])]
    return radius


def excess(system: System) -> Array:
    """A number with the sign of R - 1 that is quicker to compute under seasonality."""
    if not system.seasonal or not system.size:
        return 1 - 2 / (1 + reproduction_number(system))
    infections, transitions = _over_cycle(system)
    speed = np.abs(transitions).max(axis=(1, 2, 3))
    return np.tanh(periodic.floquet_exponent(infections - transitions, system.cycle) / speed)


def basic_reproduction_number(system: System) -> Array:
    """R with nobody vaccinated or immune."""
    layout = system.layout
    start = system.start.copy()
    start[:, layout.susceptible[0]] += start[:, layout.susceptible].sum(axis=1) == 0
    susceptible = start[:, layout.susceptible]
    start[:, layout.hosts] = 0
    start[:, layout.susceptible] = susceptible * (system["population"] / susceptible.sum(axis=1))[:, None]
    naive = replace(
        system, values={**system.values, **dict(zip(system.model.initials, start.T, strict=True))}
    )
    return reproduction_number(naive.vaccinating(0.0))


def carrier_growth(system: System) -> Array:
    """The rate per day at which a few carriers multiply at the disease-free state."""
    carriers = system.layout.carriers
    if not carriers or not system.size:
        return np.full(system.size, np.nan)
    if not system.seasonal:
        return abscissa(block(system.linearise(disease_free(system)).jacobian, carriers))
    phases, states = periodic.orbit(system, lambda part: (part, disease_free(part)))
    jacobian = block(phases.linearise(states).jacobian, carriers)
    return periodic.floquet_exponent(jacobian.reshape(system.size, -1, *jacobian.shape[1:]), system.cycle)


def worst_season(system: System) -> System:
    """The model held for ever at the time of the cycle that most favours infection."""
    phase = np.nan_to_num(spectral_radius(*_over_cycle(system))).argmax(axis=1)
    held = {name: values[np.arange(system.size), phase] for name, values in system.seasonal.items()}
    return replace(system, values={**system.values, **held}, seasonal={})
