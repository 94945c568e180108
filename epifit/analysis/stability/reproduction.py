"""Reproduction numbers and invasion rates at the disease-free state, with any seasons and noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from epifit.analysis.array_types import Array, Mask, Matrices, PerDraw, Rows, States
from epifit.analysis.equations.parameter_batch import ParameterBatch, evaluate_steps
from epifit.analysis.equations.stratified_batch import VARIATION, StratifiedBatch
from epifit.analysis.numerics.dual import Dual, split
from epifit.analysis.numerics.matrices import abscissa, block, largest_modulus, solve
from epifit.analysis.solvers import newton
from epifit.analysis.solvers.roots import root_between
from epifit.analysis.stability import noisy, periodic
from epifit.analysis.stability.lyapunov import lyapunov_exponent
from epifit.arrays import Operand

# A function of F and V that returns the two matrices of one kind of reproduction number.
Splitting = Callable[[Matrices, Matrices], tuple[Matrices, Matrices]]


def disease_free(system: ParameterBatch) -> States:
    """Return the state without infection or carriers. It is negative or not finite where there is none."""
    if system.reduction is None:
        return newton.disease_free(system)
    values = system.evaluate_branch(system.reduction.disease_free, system.model.states)
    return system.stack([values[name] for name in system.model.states])


def declared_threshold(system: ParameterBatch) -> tuple[ParameterBatch, list[Operand]]:
    """Return the parameters and the threshold state from the `[equilibria]` table. Values may be duals."""
    assert system.reduction
    branch = system.reduction.threshold
    values = system.evaluate_branch(branch, [*system.model.states, *system.model.parameters])
    replaced = replace(system, values={name: values[name] for name in system.values})
    return replaced, [values[name] for name in system.model.states]


def threshold_state(system: ParameterBatch) -> tuple[ParameterBatch, States]:
    """Return the parameters and the state at which the next-generation matrix is evaluated."""
    if system.reduction:
        system, columns = declared_threshold(system)
        return system, system.stack(columns)
    # Carriers that only pass infection on belong to the disease-free state.
    with_carriers = newton.disease_free_with_carriers(system)
    states = np.where(np.isnan(with_carriers), newton.disease_free(system), with_carriers)
    if isinstance(system, StratifiedBatch) and (missing := np.asarray(np.isnan(states).any(axis=1))).any():
        system = _with_declared_parameters(system, missing)
        states[missing] = newton.disease_free(system.take(missing))
    return system, states


def _with_declared_parameters(system: StratifiedBatch, rows: Mask) -> StratifiedBatch:
    """Return the batch in which `rows` have the parameters of the `threshold` of the model without strata.

    A model declares those to have an R where its population has no steady size.
    """
    base = system.strata.base
    if base.reduction is None:
        return system
    steps = base.reduction.threshold.steps(base.parameters)
    own = {name: system.in_regions(name) for name in (*base.parameters, "population")}
    declared, chosen = evaluate_steps(steps, dict(own)), np.repeat(rows, system.strata.regions)[:, None]
    changed = [name for name in base.parameters if declared[name] is not own[name]]
    return system.with_regions({name: np.where(chosen, declared[name], own[name]) for name in changed})


def next_generation(
    system: ParameterBatch, states: States, weights: Sequence[Operand] | None = None, new: Mask | None = None
) -> tuple[Matrices, Matrices]:
    """Return the matrices F of new infections and V of transitions, per day, over the infected states.

    The definitions are those of van den Driessche and Watmough (2002). Each flow is multiplied by its weight.
    `new` selects the flows of F, which by default are all infections, those of vectors included.
    """
    layout, infected = system.layout, system.layout.infected
    new = layout.new_infections if new is None else new
    if isinstance(system, StratifiedBatch):
        return system.next_generation(states, weights, new)
    columns = [Dual(x, {infected.index(i): 1.0}) if i in infected else x for i, x in enumerate(states.T)]
    infections, transitions = np.zeros((2, len(infected), len(infected), system.size))
    flows = zip(system.flows(columns), layout.stoichiometry[:, infected], strict=True)
    for k, (rate, moves) in enumerate(flows):
        matrix, signs = (infections, moves) if new[k] else (transitions, -moves)
        for j, slope in split(rate)[1].items() if moves.any() else ():
            for i in np.flatnonzero(moves):
                matrix[i, j] += signs[i] * (slope if weights is None else slope * weights[k])
    # Where there is no disease-free state there is no R, even if these slopes do not depend on it.
    infections[..., np.isnan(states).any(axis=1)] = np.nan
    return infections.transpose(2, 0, 1), transitions.transpose(2, 0, 1)


def spectral_radius(infections: Matrices, transitions: Matrices) -> Array:
    """Return the spectral radius of F V⁻¹. It is infinite if an infection never ends, or grows without F."""
    # Only the states that new infections enter give eigenvalues other than 0, and most models have one.
    entered = np.flatnonzero(infections.any(axis=(*range(infections.ndim - 2), -1))).tolist() or [0]
    right = np.concatenate([infections[..., entered, :], np.ones_like(infections[..., :1, :])], axis=-2)
    solved = solve(transitions.swapaxes(-2, -1), right.swapaxes(-2, -1))
    radius = largest_modulus(solved[..., entered, :-1])
    endless = np.isnan(radius) & np.isfinite(infections + transitions).all(axis=(-2, -1))
    radius = np.where(endless, np.where(infections.any(axis=(-2, -1)), np.inf, 0.0), radius)
    # A negative time spent infected is the cheap sign that the transitions alone give growth.
    if (doubtful := (solved[..., -1] < 0).any(axis=-1)).any():
        radius[doubtful] = np.where(abscissa(-transitions[doubtful]) > 0, np.inf, radius[doubtful])
    return radius


def over_cycle(system: ParameterBatch) -> tuple[Array, Array]:
    phases, states = periodic.orbit(system.averaged_over_noise(), threshold_state)
    infections, transitions = next_generation(phases, states)
    shape = (system.size, -1, *infections.shape[1:])
    return infections.reshape(shape), transitions.reshape(shape)


def _has_factor(system: ParameterBatch) -> bool:
    """Return whether the effect of seasons and noise is already known, as a factor on the new infections."""
    return system.varies and VARIATION in system.values


def _matrices(system: ParameterBatch) -> tuple[Array, Array]:
    """Return F and V as (draw, phase of the seasons, state, state); constant rates have one phase."""
    if system.seasonal and system.size and not _has_factor(system):
        return over_cycle(system)
    infections, transitions = next_generation(*threshold_state(system.averaged()))
    if _has_factor(system):
        infections = infections * system[VARIATION][:, None, None]
    return infections[:, None], transitions[:, None]


def reproduction_number(system: ParameterBatch) -> PerDraw:
    """Return R at each draw's own vaccination rate.

    With seasons, R is the number by which transmission must be divided for the largest Floquet multiplier to
    be 1 (Bacaër and Guernaoui 2006; Wang and Zhao 2008). With noise, it is the number that makes the top
    Lyapunov exponent 0.
    """
    return periodic_threshold(*_matrices(system), system.cycle) * _noise_factor(system)


def type_reproduction_number(system: ParameterBatch) -> PerDraw:
    """Return the number of people whom one person infects, directly or through vectors and animals.

    It is infinite if vectors and animals sustain the infection without people (Roberts and Heesterbeek 2003).
    """

    def of_people(infections: Matrices, transitions: Matrices) -> tuple[Matrices, Matrices]:
        people = infections * np.isin(system.layout.infected, system.layout.cases)[:, None]
        return people, transitions - (infections - people)

    return periodic_threshold(*of_people(*_matrices(system)), system.cycle) * _noise_factor(system, of_people)


def strain_reproduction_numbers(system: ParameterBatch) -> dict[str, Array]:
    """Return R of each strain while the others are absent, by the name of its first infected state."""

    def within(states: list[int], infections: Matrices, transitions: Matrices) -> tuple[Matrices, Matrices]:
        return block(infections, states), block(transitions, states)

    matrices = _matrices(system)
    return {
        name: periodic_threshold(*within(states, *matrices), system.cycle)
        * _noise_factor(system, partial(within, states))
        for name, states in system.layout.strains.items()
    }


def _noise_factor(system: ParameterBatch, splitting: Splitting = lambda f, v: (f, v)) -> PerDraw:
    """Return the factor by which noise changes R from its value at the mean over the noise.

    It is a product over the processes, each taken with the seasons and the other processes at their means.
    """
    factor = np.ones(system.size)
    if not system.noise or not system.size or _has_factor(system):
        return factor
    radius = spectral_radius(*splitting(*next_generation(*threshold_state(system.averaged()))))
    rows = np.flatnonzero((radius > 0) & np.isfinite(radius))
    part = system.take(rows)
    for process in part.noise if len(rows) else ():
        matrices = splitting(*next_generation(*noisy.at_levels(part, process, threshold_state)))
        infections, transitions = (x.reshape(part.size, -1, *x.shape[1:]) for x in matrices)
        relative = infections / radius[rows, None, None, None]
        factor[rows] *= noisy.threshold_factor(relative, transitions, process.memory)
    return factor


def periodic_threshold(infections: Matrices, transitions: Matrices, cycle: float) -> Array:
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


def excess(system: ParameterBatch) -> PerDraw:
    """Return a number between -1 and 1 with the sign of R - 1. With seasons it is cheaper than R."""
    if not system.seasonal or not system.size or _has_factor(system):
        return 1 - 2 / (1 + reproduction_number(system))
    infections, transitions = over_cycle(system)
    infections = infections * _noise_factor(system)[:, None, None, None]
    speed = np.abs(transitions).max(axis=(1, 2, 3))
    return np.tanh(periodic.floquet_exponent(infections - transitions, system.cycle) / speed)


def fully_susceptible(system: ParameterBatch) -> ParameterBatch:
    """Return the system in which nobody is vaccinated, and everyone starts susceptible in their own group."""
    model = system.model
    others = {*model.hosts, *model.infected} - set(model.with_role("susceptible"))
    start = system.start_without([k for k, name in enumerate(model.states) if name in others])
    values = {**system.values, **dict(zip(model.initials, start.T, strict=True))}
    return replace(system, values=values).vaccinating(0.0)


def number_at_start(system: ParameterBatch) -> PerDraw:
    """Return R at mean rates in the initial state, which need not be an equilibrium."""
    return spectral_radius(*next_generation(system.averaged(), system.uninfected_start))


def carrier_growth(system: ParameterBatch) -> PerDraw:
    """Return the growth rate per day of a few carriers at the disease-free state; NaN without carriers."""
    carriers = system.layout.positions(system.model.carriers)
    if not carriers or not system.size:
        return np.full(system.size, np.nan)
    if isinstance(system, StratifiedBatch) and system.strata.coupled:
        # Carriers do not move between regions.
        return carrier_growth(system.each_region_alone()).reshape(system.size, -1).max(axis=1)

    def without_carriers(part: ParameterBatch) -> tuple[ParameterBatch, States]:
        states = disease_free(part)
        if not system.layout.carriers:
            states[:, carriers] = 0
        return part, states

    def jacobians(part: ParameterBatch, states: States) -> Matrices:
        return block(part.linearise(states).jacobian, carriers).reshape(system.size, -1, *[len(carriers)] * 2)

    mean, states = without_carriers(system.averaged())
    local = mean.linearise(states)
    growth = steady = abscissa(block(local.jacobian, carriers))
    if not system.layout.carriers:
        # Carriers that are vectors belong to the disease-free state, and may emerge where there are none.
        growth = np.where((local.change[:, carriers] > 0).any(axis=1), np.inf, steady)
    elif system.seasonal:
        orbit = periodic.orbit(system.averaged_over_noise(), without_carriers)
        growth = periodic.floquet_exponent(jacobians(*orbit), system.cycle)
    for process in system.noise:
        levels = noisy.at_levels(system, process, without_carriers)
        growth = growth + (lyapunov_exponent(jacobians(*levels), process.memory) - steady)
    return growth


def worst_season(system: ParameterBatch) -> ParameterBatch:
    """Return the batch with its seasonal parameters fixed at the phase in which R is highest.

    Noise is at its mean.
    """
    system = system.averaged_over_noise()
    if not system.seasonal:
        return system
    phase = np.nan_to_num(spectral_radius(*over_cycle(system))).argmax(axis=1)
    fixed = {name: values[np.arange(system.size), ..., phase] for name, values in system.seasonal.items()}
    return replace(system, values={**system.values, **fixed}, seasonal={})


def threshold_weights(system: ParameterBatch, radius: PerDraw) -> list[Operand]:
    """Return the factor for each flow that makes R equal to 1: 1 / `radius` for infections, and else 1."""
    return [1 / radius if new else 1.0 for new in system.layout.new_infections]
