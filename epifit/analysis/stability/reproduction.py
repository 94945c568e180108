"""Reproduction numbers and invasion rates at the disease-free state, constant or periodic."""

from dataclasses import replace
from typing import Any

import numpy as np

from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.dual import Dual, split
from epifit.analysis.numerics.matrices import Array, Rows, abscissa, block, eigenvalues, solve
from epifit.analysis.solvers import newton
from epifit.analysis.solvers.roots import root_between
from epifit.analysis.stability import periodic


def disease_free(system: ParameterBatch) -> Array:
    """The state without infection or carriers. It is not finite, or is negative, where there is none."""
    if system.reduction is None:
        return newton.disease_free(system)
    values = system.work_out(system.reduction.disease_free, system.model.states)
    return system.stack([values[name] for name in system.model.states])


def declared_threshold(system: ParameterBatch) -> tuple[ParameterBatch, list[Any]]:
    """The reduction's threshold state, and the parameters that go with it. Duals pass through."""
    assert system.reduction
    branch = system.reduction.threshold
    values = system.work_out(branch, [*system.model.states, *system.model.parameters])
    replaced = replace(system, values={name: values[name] for name in system.values})
    return replaced, [values[name] for name in system.model.states]


def threshold_state(system: ParameterBatch) -> tuple[ParameterBatch, Array]:
    """Where the next-generation matrix is taken."""
    if system.reduction:
        system, states = declared_threshold(system)
        return system, system.stack(states)
    # Carriers that only pass infection on belong to the disease-free state.
    infested = newton.disease_free_with_carriers(system)
    return system, np.where(np.isnan(infested), newton.disease_free(system), infested)


def next_generation(system: ParameterBatch, states: Array) -> tuple[Array, Array]:
    """New infections F and transitions V among the infected (van den Driessche and Watmough 2002)."""
    layout, infected = system.layout, system.layout.infected
    columns = [Dual(x, {infected.index(i): 1.0}) if i in infected else x for i, x in enumerate(states.T)]
    infections, transitions = np.zeros((2, len(infected), len(infected), system.size))
    flows = zip(system.flows(columns), layout.new_infections, layout.stoichiometry[:, infected], strict=True)
    for rate, new, moves in flows:
        matrix, signs = (infections, moves) if new else (transitions, -moves)
        for j, slope in split(rate)[1].items() if moves.any() else ():
            for i in np.flatnonzero(moves):
                matrix[i, j] += signs[i] * slope
    # Where there is no disease-free state there is no R, even if these slopes do not depend on it.
    infections[..., np.isnan(states).any(axis=1)] = np.nan
    return infections.transpose(2, 0, 1), transitions.transpose(2, 0, 1)


def spectral_radius(infections: Array, transitions: Array) -> Array:
    """The spectral radius of F / V; infinite where an infection never ends, or multiplies without F."""
    solved = solve(transitions, np.concatenate([infections, np.ones_like(infections[..., :1])], axis=-1))
    radius = np.abs(eigenvalues(solved[..., :-1])).max(axis=-1)
    endless = np.isnan(radius) & np.isfinite(infections + transitions).all(axis=(-2, -1))
    radius = np.where(endless, np.where(infections.any(axis=(-2, -1)), np.inf, 0.0), radius)
    # A negative time spent infected is the cheap sign that the transitions alone give growth.
    if (doubtful := (solved[..., -1] < 0).any(axis=-1)).any():
        radius[doubtful] = np.where(abscissa(-transitions[doubtful]) > 0, np.inf, radius[doubtful])
    return radius


def _over_cycle(system: ParameterBatch) -> tuple[Array, Array]:
    phases, states = periodic.orbit(system, threshold_state)
    infections, transitions = next_generation(phases, states)
    shape = (system.size, -1, *infections.shape[1:])
    return infections.reshape(shape), transitions.reshape(shape)


def _matrices(system: ParameterBatch) -> tuple[Array, Array]:
    """Return F and V as (draw, phase of the seasons, state, state); constant rates have one phase."""
    if system.seasonal and system.size:
        return _over_cycle(system)
    infections, transitions = next_generation(*threshold_state(system))
    return infections[:, None], transitions[:, None]


def reproduction_number(system: ParameterBatch) -> Array:
    """R at the system's own vaccination rate.

    Under seasonality it is the number by which transmission must be divided for the largest Floquet
    multiplier to be 1 (Bacaër and Guernaoui 2006; Wang and Zhao 2008).
    """
    return _threshold(*_matrices(system), system.cycle)


def type_reproduction_number(system: ParameterBatch) -> Array:
    """Return the people whom one person infects, directly or by way of any chain of vectors and animals.

    It is infinite where those keep the infection without people (Roberts and Heesterbeek 2003).
    """
    infections, transitions = _matrices(system)
    of_people = infections * np.isin(system.layout.infected, system.layout.cases)[:, None]
    return _threshold(of_people, transitions - (infections - of_people), system.cycle)


def strain_reproduction_numbers(system: ParameterBatch) -> dict[str, Array]:
    """Return R of each strain while the others are absent, by the name of its first infected state."""
    infections, transitions = _matrices(system)
    return {
        name: _threshold(block(infections, states), block(transitions, states), system.cycle)
        for name, states in system.layout.strains.items()
    }


def _threshold(infections: Array, transitions: Array, cycle: float) -> Array:
    """Return the number by which `infections` must be divided for the infection not to grow."""
    radius = spectral_radius(infections.mean(axis=1), transitions.mean(axis=1))
    if infections.shape[-1] == 1 or infections.shape[1] == 1:
        return radius

    def growth(logarithm: Array, rows: Rows) -> Array:
        divided = infections[rows] * np.exp(-logarithm)[:, None, None, None]
        return periodic.floquet_exponent(divided - transitions[rows], cycle) * cycle

    rows = np.flatnonzero((radius > 0) & np.isfinite(radius))
    guess = np.log(radius)
    for reach in (0.1, 12.0):
        radius[rows] = np.exp(root_between(growth, guess[rows] - reach, guess[rows] + reach, rows, 1e-10))
        rows = rows[np.isnan(radius[rows])]
    return radius


def excess(system: ParameterBatch) -> Array:
    """A number with the sign of R - 1 that is quicker to compute under seasonality."""
    if not system.seasonal or not system.size:
        return 1 - 2 / (1 + reproduction_number(system))
    infections, transitions = _over_cycle(system)
    speed = np.abs(transitions).max(axis=(1, 2, 3))
    return np.tanh(periodic.floquet_exponent(infections - transitions, system.cycle) / speed)


def fully_susceptible(system: ParameterBatch) -> ParameterBatch:
    """Return the system in which nobody is vaccinated, and everyone starts susceptible in their own group."""
    model = system.model
    others = [k for k, name in enumerate(model.states) if name in model.hosts + model.infected]
    start = system.returned([k for k in others if k not in system.layout.susceptible])
    values = {**system.values, **dict(zip(model.initials, start.T, strict=True))}
    return replace(system, values=values).vaccinating(0.0)


def number_at_start(system: ParameterBatch) -> Array:
    """Return R at the starting state itself, which the population need not stay in, at mean rates."""
    return spectral_radius(*next_generation(system.averaged(), system.uninfected_start))


def carrier_growth(system: ParameterBatch) -> Array:
    """The rate per day at which a few carriers multiply at the disease-free state."""
    carriers = system.layout.positions(system.model.carriers)
    if not carriers or not system.size:
        return np.full(system.size, np.nan)
    if not system.layout.carriers:
        # Carriers that are vectors belong to the disease-free state, and may emerge where there are none.
        states = disease_free(system.averaged())
        states[:, carriers] = 0
        local = system.averaged().linearise(states)
        emerge = (local.change[:, carriers] > 0).any(axis=1)
        return np.where(emerge, np.inf, abscissa(block(local.jacobian, carriers)))
    if not system.seasonal:
        return abscissa(block(system.linearise(disease_free(system)).jacobian, carriers))
    phases, states = periodic.orbit(system, lambda part: (part, disease_free(part)))
    jacobian = block(phases.linearise(states).jacobian, carriers)
    return periodic.floquet_exponent(jacobian.reshape(system.size, -1, *jacobian.shape[1:]), system.cycle)


def worst_season(system: ParameterBatch) -> ParameterBatch:
    """The model held for ever at the time of the cycle that most favours infection."""
    phase = np.nan_to_num(spectral_radius(*_over_cycle(system))).argmax(axis=1)
    held = {name: values[np.arange(system.size), phase] for name, values in system.seasonal.items()}
    return replace(system, values={**system.values, **held}, seasonal={})


def threshold_weights(system: ParameterBatch, radius: Array) -> list[Any]:
    return [1 / radius if new else 1.0 for new in system.layout.new_infections]
