"""The sensitivity of the results to the parameters: elasticities and rank correlations."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from epifit.analysis.array_types import Array, States
from epifit.analysis.draw_table import Batch, DrawTable
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.numerics.dual import Dual, split
from epifit.analysis.numerics.matrices import null_vectors, quantiles
from epifit.analysis.stability import long_run, reproduction
from epifit.analysis.stability.equilibria import equilibrium_response
from epifit.analysis.stability.reproduction import threshold_weights
from epifit.arrays import Operand

_OUTPUTS = ("R_phi", "phi_elimination", "carrier_growth", "endemic_prevalence", "final_size")


def _perturbed(system: ParameterBatch) -> ParameterBatch:
    """Return the batch with each parameter as a dual, for derivatives with respect to its logarithm."""
    duals = {name: Dual(system[name], {name: system[name]}) for name in system.model.parameters}
    return replace(system, values={**system.values, **duals})


def _by_parameter(system: ParameterBatch, value: Operand) -> Array:
    partials = split(value)[1]
    return system.stack([partials.get(name, 0.0) for name in system.model.parameters])


def _state_derivatives(
    system: ParameterBatch, states: States, fixed: list[int]
) -> Float[np.ndarray, "draw state parameter"]:
    """Return d state / d log(parameter) at equilibria, with the `fixed` states constant."""
    changes = system.balance(_perturbed(system).flows(states))
    forcing = np.stack([_by_parameter(system, change) for change in changes], axis=1)
    return equilibrium_response(system, states, system.linearise(states).jacobian, forcing, fixed, 0.0)


def endemic_elasticities(system: ParameterBatch, states: States) -> Float[np.ndarray, "draw parameter"]:
    """Return d log(number infected) / d log(parameter) at endemic states, by implicit differentiation."""
    cases = system.layout.cases
    return _state_derivatives(system, states, [])[:, cases].sum(axis=1) / states[:, cases].sum(
        axis=1, keepdims=True
    )


def reproduction_elasticities(system: ParameterBatch) -> Float[np.ndarray, "draw parameter"]:
    """Return d log R / d log(parameter)."""
    model, infected = system.model, system.layout.infected
    part, states = reproduction.threshold_state(system)
    infections, transitions = reproduction.next_generation(part, states)
    radius = reproduction.spectral_radius(infections, transitions)
    left, right = null_vectors(infections / radius[:, None, None] - transitions)
    if system.reduction:
        moving, columns = reproduction.declared_threshold(_perturbed(system))
    else:
        moving, shift = _perturbed(system), _state_derivatives(system, states, infected)
        columns = [
            Dual(column, dict(zip(model.parameters, slopes.T, strict=True)))
            for column, slopes in zip(states.T, shift.transpose(1, 0, 2), strict=True)
        ]
    for k, i in enumerate(infected):
        columns[i] = Dual(states[:, i], {"outbreak": right[:, k]}, level=1)
    slopes = [split(rate, 1)[1].get("outbreak", 0.0) for rate in moving.flows(columns)]
    changes = system.balance([s * w for s, w in zip(slopes, threshold_weights(system, radius), strict=True)])
    # left (F / R - V) right stays 0, which fixes how R must move.
    total = sum(left[:, k] * changes[i] for k, i in enumerate(infected))
    return (
        _by_parameter(system, total) * (radius / np.einsum("ri,rij,rj->r", left, infections, right))[:, None]
    )


def _endemic(batch: Batch) -> Array:
    system = batch.system.averaged()
    top = long_run.highest_stable(system, batch.classification.equilibria)
    top = top.take(top.endemic)
    if not len(top.draw):
        return np.empty((0, len(system.model.parameters)))
    return endemic_elasticities(system.take(top.draw), top.states)


@np.errstate(all="ignore")
def elasticities(table: DrawTable) -> pd.DataFrame:
    """Return quantiles over the draws of each parameter's elasticity of R_phi and of the endemic level."""
    slopes = {
        "R_phi": [reproduction_elasticities(batch.system.averaged()) for batch in table.batches],
        "endemic_infected": [_endemic(batch) for batch in table.batches],
    }
    rows = []
    for output, parts in slopes.items():
        for name, column in zip(table.model.parameters, np.concatenate(parts).T, strict=True):
            known = column[np.isfinite(column)]
            # Terms that cancel leave rounding, whose sign means nothing.
            known[np.abs(known) < 1e-12] = 0
            if len(known):
                rows.append(
                    (output, name, *quantiles(known, [0.5, 0.025, 0.975]), np.mean(known > 0), len(known))
                )
    return pd.DataFrame(
        rows, columns=["answer", "parameter", "median", "q025", "q975", "p_positive", "draws"]
    )


def _varying(columns: dict[str, Array]) -> dict[str, Array]:
    """Return the columns that differ between draws by more than rounding."""
    known = {name: column[~np.isnan(column)] for name, column in columns.items()}
    return {
        k: columns[k] for k, v in known.items() if len(v) and not np.allclose(v, v[0], rtol=1e-12, atol=0)
    }


def rank_correlations(table: DrawTable) -> pd.DataFrame:
    """Return Spearman's correlations, with a row for each varying input and a column for each result."""
    inputs = _varying({name: table.column(name) for name in table.values if name not in _OUTPUTS})
    outputs = {name: table.column(name) for name in _OUTPUTS if name in table.columns}
    outputs = _varying(outputs | {"elimination": table.indicator("elimination").astype(float)})
    # Ranked first, because pandas takes an infinite rate for a missing one.
    ranks = pd.DataFrame(inputs).rank()
    with np.errstate(all="ignore"):
        found = {
            name: ranks[~np.isnan(column)].rank().corrwith(pd.Series(column).rank())
            for name, column in outputs.items()
        }
    return pd.DataFrame(found, index=pd.Index(list(inputs), name="parameter"))
