"""Transmission through time: the effective reproduction number, and the proportion due to carriers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epifit.analysis.coupled import coupled_batch
from epifit.analysis.equations.parameter_batch import ParameterBatch
from epifit.analysis.equations.stratified_batch import StratifiedBatch, batch_of
from epifit.analysis.numerics.threads import one_thread
from epifit.analysis.stability.reproduction import next_generation, spectral_radius
from epifit.models.coupled import STRENGTH, CoupledStructure
from epifit.posterior.posterior import Posterior
from epifit.problem.parameters_at import parameters_at
from epifit.problem.problem import Problem

LEVELS = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}
# Quantiles through time come from this many evenly spaced draws.
DRAWS = 1000
# Pairs of a draw and a time that are calculated together, so that memory does not grow with the series.
_BLOCK = 20_000


def effective_reproduction(
    problem: Problem, values: Mapping[str, np.ndarray], times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Return the effective reproduction number as (draw, time), from `states` of (draw, time, state).

    It is the number of cases that one case would cause directly if nothing changed. It comes from
    the next-generation matrix at the current susceptibles. Each infection flow is weighted by how far
    saturation reduces it now, so that the number is above 1 when direct transmission makes cases grow.
    Infections by way of vectors count as direct, as in the type reproduction number.
    """
    structure, shape = problem.structure, states.shape[:2]
    params = parameters_at(problem, {**problem.constants, **values}, times).values
    flat = {
        name: np.broadcast_to(params[name], shape).ravel() for name in (*structure.parameters, "population")
    }
    batch = batch_of(structure, flat, int(np.prod(shape)))
    return _at_states(batch, states.reshape(batch.size, -1)).reshape(shape)


@np.errstate(all="ignore")
@one_thread()
def _at_states(batch: ParameterBatch, states: np.ndarray) -> np.ndarray:
    """Return the effective reproduction number of each row of a batch."""
    if isinstance(batch, StratifiedBatch) and batch.size > batch.batch_size:
        return np.concatenate([_at_states(batch.take(rows), states[rows]) for rows in batch.chunks()])
    infected, new = batch.layout.infected, batch.layout.flow_mask(batch.model.infections)
    weighted = new | (batch.layout.has_vectors & (batch.layout.stoichiometry[:, infected].sum(axis=1) > 0))
    current = np.maximum(states, 0)
    if not batch.layout.carriers_are_vectors:
        current[:, batch.layout.carriers] = 0
    current[:, infected] = np.maximum(current[:, infected], 1e-30)
    rare, none = current.copy(), current.copy()
    # A factor that leaves a ratio of rates exact to about nine digits.
    rare[:, infected] *= 1e-9
    none[:, infected] = 0
    # Saturation reduces a region's own force of infection, and with it what the others feel of that.
    alone = batch.with_value(STRENGTH.name, 0.0) if isinstance(batch.model, CoupledStructure) else batch
    weights = [
        np.where(small > base, 1e-9 * (full - base) / (small - base), 1.0) if is_weighted else 1.0
        for full, small, base, is_weighted in zip(
            *map(alone.flows, (current, rare, none)), weighted, strict=True
        )
    ]
    return spectral_radius(*next_generation(batch, none, weights, new))


def _with_paths(part: Posterior, rows: np.ndarray, *, prior: bool) -> dict[str, np.ndarray]:
    """Return one region's values in the draws `rows`, with their paths of the noise."""
    draws, solution = (part.prior, part.prior_solution) if prior else (part.values, part.solution)
    paths = {noise.path: solution.noise[rows, 0, :, k] for k, noise in enumerate(part.problem.noise)}
    return {name: value[rows] for name, value in draws.items()} | paths


def _along_paths(part: Posterior, rows: np.ndarray, edges: slice, *, prior: bool = False) -> np.ndarray:
    """Return the effective reproduction number of the draws `rows` at some `edges`, as (draw, edge).

    With noise, the multiplier at an edge is that of the segment which ends there.
    """
    problem, solution = part.problem, part.prior_solution if prior else part.solution
    known, times = problem.given_noise(problem.edges), problem.edges[edges]
    found = []
    for block in np.array_split(rows, min(len(rows), 1 + len(rows) * len(times) // _BLOCK)):
        values = _with_paths(part, block, prior=prior)
        found.append(effective_reproduction(known, values, times, solution.states[block, 0, edges]))
    return np.concatenate(found)


def reproduction_now(part: Posterior, *, prior: bool = False) -> np.ndarray:
    """Return each draw's effective reproduction number at the end of the data; NaN if it was not solved."""
    solved = (part.prior_solution if prior else part.solution).solved[:, 0]
    found = np.full(len(solved), np.nan)
    if solved.any():
        found[solved] = _along_paths(part, np.flatnonzero(solved), slice(-1, None), prior=prior)[:, 0]
    return found


def system_reproduction_now(posterior: Posterior, rows: np.ndarray) -> np.ndarray:
    """Return the effective reproduction number of coupled regions at the end of the data, in some draws.

    It is NaN in a draw that was not solved.
    """
    solved, found = posterior.solution.solved[rows].all(axis=1), np.full(len(rows), np.nan)
    if not len(rows := rows[solved]):
        return found
    structure, states, regions = posterior.problem.structure, posterior.solution.states[rows, :, -1], {}
    for (name, part), own in zip(posterior.parts.items(), states.transpose(1, 2, 0), strict=True):
        known = part.problem.given_noise(part.problem.edges)
        values = {**known.constants, **_with_paths(part, rows, prior=False)}
        params = parameters_at(known, values, known.edges[-1:]).values
        regions[name] = {key: x[..., 0] for key, x in params.items()} | dict(
            zip(structure.initials, own, strict=True)
        )
    assert posterior.problem.inputs.coupling is not None
    batch = coupled_batch(
        structure, posterior.problem.inputs.coupling, regions, len(rows), np.arange(len(rows))
    )
    found[solved] = _at_states(batch, batch.start)
    return found


@dataclass(frozen=True)
class Transmission:
    """`table` has a row for each time; `carrier_share` is each draw's over the whole fit, or None."""

    table: pd.DataFrame
    carrier_share: np.ndarray | None


def transmission(part: Posterior) -> Transmission:
    """Return one region's results. A row's `carrier_share` is of the infections since the row before."""
    problem, times, solution = part.problem, part.problem.edges[1:], part.solution
    solved = np.flatnonzero(solution.solved[:, 0])
    rows = solved[np.linspace(0, len(solved) - 1, min(DRAWS, len(solved))).astype(int)]
    series = {"R_effective": _along_paths(part, rows, slice(1, None))}
    overall = None
    if problem.structure.carriers:
        total, carried = (np.maximum(solution.totals[solved, 0, :, column], 0) for column in (0, 1))
        series["carrier_share"] = np.minimum(carried / np.maximum(total, 1e-300), 1)
        overall = carried.sum(axis=1) / np.maximum(total.sum(axis=1), 1e-300)
    table = {"time": problem.clock.dates(times)}
    for name, draws in series.items():
        quantiles = np.quantile(draws, list(LEVELS.values()), axis=0)
        table |= {f"{name}_{level}": row for level, row in zip(LEVELS, quantiles, strict=True)}
    table["p_R_effective_below_1"] = (series["R_effective"] < 1).mean(axis=0)
    return Transmission(pd.DataFrame(table), overall)
