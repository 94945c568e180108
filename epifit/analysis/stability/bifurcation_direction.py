"""The direction of the bifurcation at R = 1."""

import numpy as np

from epifit.analysis.array_types import Labels
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.dual import Dual, split
from epifit.analysis.numerics.matrices import null_vectors
from epifit.analysis.stability import reproduction
from epifit.analysis.stability.equilibria import equilibrium_response
from epifit.analysis.stability.reproduction import threshold_weights


def bifurcation_direction(system: ParameterBatch) -> Labels:
    """Return "forward", "backward" or "none" for each draw, with transmission scaled so that R = 1.

    The direction is the sign of the quadratic term on the centre manifold (Castillo-Chavez and Song 2004).
    """
    infected = system.layout.infected
    closed = system.closed
    system, states = reproduction.threshold_state(system)
    infections, transitions = reproduction.next_generation(system, states)
    radius = reproduction.spectral_radius(infections, transitions)
    weights = threshold_weights(system, radius)
    left, right = null_vectors(infections / radius[:, None, None] - transitions)
    jacobian = system.linearise(states, weights).jacobian
    direction = equilibrium_response(
        system, states, jacobian, np.zeros((*states.shape, 1)), infected, right[..., None]
    )[..., 0]
    columns = [Dual(Dual(x, {0: v}), {0: v}, level=1) for x, v in zip(states.T, direction.T, strict=True)]
    second_derivatives = [
        split(split(rate, 1)[1].get(0, 0.0))[1].get(0, 0.0) for rate in system.flows(columns)
    ]
    changes = system.balance(
        [derivative * weight for derivative, weight in zip(second_derivatives, weights, strict=True)]
    )
    curvature = sum(left[:, k] * changes[i] for k, i in enumerate(infected))
    return np.select([closed, curvature > 0, curvature < 0], ["none", "backward", "forward"], "none").astype(
        object
    )
