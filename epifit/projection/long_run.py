"""The regime in the long run, if a scenario's permanent changes continue."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from epifit.analysis import Analysis, analyse_values
from epifit.analysis.noise import Arrays, after_change
from epifit.posterior.frozen_rates import analyse_system, freeze_rates, reference_state
from epifit.projection.interventions import Scenario, with_change
from epifit.projection.trajectories import ProjectedRun, Projector


def long_run(
    projector: Projector, region: str, scenario: Scenario, runs: Mapping[str, ProjectedRun]
) -> Analysis:
    """Return the study's own analysis, after making the changes that have no end to the rates that it fixes.

    A bistable draw is followed from its state once the scenario's last change has been made. Coupled regions
    have one analysis, of all of them together, whose `region` is "".
    """
    posterior = projector.posterior
    if not posterior.problem.coupled:
        return _alone(projector, region, scenario, runs[region])
    assert not region
    same_rates = not any(one.changes or one.without for one in scenario.interventions if one.last == math.inf)
    if same_rates and not posterior.analysis.indicator("bistable").any():
        return posterior.analysis
    regions = {name: _alone(projector, name, scenario, runs[name]) for name in posterior.parts}
    return analyse_system(posterior.problem, regions)


def _alone(projector: Projector, region: str, scenario: Scenario, run: ProjectedRun) -> Analysis:
    """Return the analysis of one region by itself. Coupled regions all have their states of the same day."""
    part = projector.posterior.parts[region]
    problem, interventions = part.problem, scenario.within(region)
    lasting = [one for one in interventions if one.last == math.inf]
    removed = {name for one in lasting for name in one.without}
    problem = replace(
        problem, effects=tuple(effect for effect in problem.effects if effect.name not in removed)
    )
    felt = scenario if projector.problem.coupled else replace(scenario, interventions=tuple(interventions))
    settled = max([problem.end, *felt.breaks])
    state, table = np.maximum(run.states[:, projector.change_index(settled)], 0), problem.spec.analysis
    # Routine doses have the rate per head that they have in the fit, so that a campaign cannot change it.
    fitted = reference_state(problem, table, part.solution) if table.routine_doses else ()
    frozen = freeze_rates(problem, part.values, table, *fitted)

    before = {name: np.asarray(value)[..., None] for name, value in frozen.values.items()} | frozen.seasonal

    def with_changes(params: Arrays, *, checked: bool = True) -> Arrays:
        for change in (change for one in lasting for change in one.changes):
            rows = np.arange(part.size)
            params = with_change(
                problem.structure, dict(params), change, rows, True, scenario.name, checked=checked
            )
        return params

    params = with_changes(before)
    # The extremes of the noise are no reason to refuse a scenario.
    unchecked = partial(with_changes, checked=False)
    noise = [after_change(problem.structure, process, frozen.values, unchecked) for process in frozen.noise]
    changed = {name: value for name, value in params.items() if value is not before[name]}
    values = frozen.values | {name: value.mean(axis=-1) for name, value in changed.items()}
    if problem.spec.equilibrium_start:
        values |= dict(zip(problem.structure.initials, run.start.T, strict=True))
    seasonal = {name: params[name] for name in problem.structure.parameters if params[name].shape[-1] > 1}
    return analyse_values(
        problem.structure,
        values,
        chains=part.chains,
        seasonal=seasonal or None,
        cycle=frozen.cycle,
        noise=noise,
        state=state,
    )
