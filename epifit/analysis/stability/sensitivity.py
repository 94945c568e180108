"""Derivatives of the answers: elasticities, and the direction of the bifurcation at R = 1."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.analysis.equations.conserved_totals import totals_at
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.dual import Dual, split
from epifit.analysis.numerics.matrices import Array, null_vectors, solve
from epifit.analysis.stability import reproduction


def _response(
    system: ParameterBatch, states: Array, jacobian: Array, push: Array, fixed: list[int], by: Any
) -> Array:
    """How an equilibrium moves under `push` (draws, states, causes), as the `fixed` states move `by`."""
    matrix, right = jacobian.copy(), -push
    totals_at(system, states).impose(matrix, right)
    still = np.asarray(~matrix.any(axis=2))
    right[still] = 0
    still[:, fixed], right[:, fixed] = True, by
    return solve(np.where(still[:, :, None], np.eye(states.shape[1]), matrix), right)


def _perturbed(system: ParameterBatch) -> ParameterBatch:
    """Each parameter as a dual that moves by its own size, so that derivatives are in its logarithm."""
    duals = {name: Dual(system[name], {name: system[name]}) for name in system.model.parameters}
    return replace(system, values={**system.values, **duals})


def _by_parameter(system: ParameterBatch, value: Any) -> Array:
    partials = split(value)[1]
    return system.stack([partials.get(name, 0.0) for name in system.model.parameters])


def _shift(system: ParameterBatch, states: Array, fixed: list[int]) -> Array:
    changes = system.balance(_perturbed(system).flows(states))
    push = np.stack([_by_parameter(system, change) for change in changes], axis=1)
    return _response(system, states, system.linearise(states).jacobian, push, fixed, 0.0)


def endemic_elasticities(system: ParameterBatch, states: Array) -> Array:
    """d log(number infected) / d log(parameter) at an endemic state, by the implicit function theorem."""
    cases = system.layout.cases
    return _shift(system, states, [])[:, cases].sum(axis=1) / states[:, cases].sum(axis=1, keepdims=True)


def reproduction_elasticities(system: ParameterBatch) -> Array:
    """d log R / d log(parameter), a column for each parameter."""
    model, infected = system.model, system.layout.infected
    part, states = reproduction.threshold_state(system)
    infections, transitions = reproduction.next_generation(part, states)
    radius = reproduction.spectral_radius(infections, transitions)
    left, right = null_vectors(infections / radius[:, None, None] - transitions)
    if system.reduction:
        moving, columns = reproduction.declared_threshold(_perturbed(system))
    else:
        moving, shift = _perturbed(system), _shift(system, states, infected)
        columns = [
            Dual(column, dict(zip(model.parameters, slopes.T, strict=True)))
            for column, slopes in zip(states.T, shift.transpose(1, 0, 2), strict=True)
        ]
    for k, i in enumerate(infected):
        columns[i] = Dual(states[:, i], {"outbreak": right[:, k]}, level=1)
    slopes = [split(rate, 1)[1].get("outbreak", 0.0) for rate in moving.flows(columns)]
    changes = system.balance([s * w for s, w in zip(slopes, _at_threshold(system, radius), strict=True)])
    # left (F / R - V) right stays 0, which fixes how R must move.
    total = sum(left[:, k] * changes[i] for k, i in enumerate(infected))
    return (
        _by_parameter(system, total) * (radius / np.einsum("ri,rij,rj->r", left, infections, right))[:, None]
    )


def _at_threshold(system: ParameterBatch, radius: Array) -> list[Any]:
    return [1 / radius if new else 1.0 for new in system.layout.new_infections]


def bifurcation_direction(system: ParameterBatch) -> NDArray[Any]:
    """Forward or backward, by the sign of the centre manifold's quadratic term, when transmission is
    scaled to make R = 1 (Castillo-Chavez and Song 2004)."""
    infected = system.layout.infected
    closed = system.closed
    system, states = reproduction.threshold_state(system)
    infections, transitions = reproduction.next_generation(system, states)
    radius = reproduction.spectral_radius(infections, transitions)
    weights = _at_threshold(system, radius)
    left, right = null_vectors(infections / radius[:, None, None] - transitions)
    jacobian = system.linearise(states, weights).jacobian
    direction = _response(system, states, jacobian, np.zeros((*states.shape, 1)), infected, right[..., None])[
        ..., 0
    ]
    columns = [Dual(Dual(x, {0: v}), {0: v}, level=1) for x, v in zip(states.T, direction.T, strict=True)]
    bends = [split(split(rate, 1)[1].get(0, 0.0))[1].get(0, 0.0) for rate in system.flows(columns)]
    changes = system.balance([bend * weight for bend, weight in zip(bends, weights, strict=True)])
    curvature = sum(left[:, k] * changes[i] for k, i in enumerate(infected))
    return np.select([closed, curvature > 0, curvature < 0], ["none", "backward", "forward"], "none").astype(
        object
    )
