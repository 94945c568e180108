"""Where things end up if a scenario's lasting changes hold for ever."""

import math
from dataclasses import replace

import numpy as np

from epifit.analysis import Analysis, analyse_values
from epifit.posterior.frozen_rates import freeze_rates, reference_state
from epifit.projection.interventions import Scenario, moved
from epifit.projection.trajectories import Projector, Run


def long_run(projector: Projector, region: str, plan: Scenario, run: Run) -> Analysis:
    """The study's own analysis, with the changes that have no end made to the conditions that it holds.

    A bistable draw is followed from its state once the plan's last change has been made.
    """
    part = projector.posterior.parts[region]
    problem, alterations = part.problem, plan.within(region)
    lasting = [one for one in alterations if one.last == math.inf]
    removed = {name for one in lasting for name in one.without}
    problem = replace(
        problem, effects=tuple(effect for effect in problem.effects if effect.name not in removed)
    )
    settled = max([problem.end, *replace(plan, alterations=tuple(alterations)).breaks])
    state, table = np.maximum(run.states[:, projector.mark(settled)], 0), problem.spec.analysis
    # Routine doses have the rate per head that they have in the fit, so that a campaign cannot change it.
    fitted = reference_state(problem, table, part.forward.edges, part.solution) if table.routine_doses else ()
    held = freeze_rates(problem, part.values, table, *fitted)

    before = {name: np.asarray(value)[..., None] for name, value in held.values.items()} | held.seasonal
    now = before
    for move in (move for one in lasting for move in one.moves):
        now = moved(problem.structure, now, move, np.arange(part.size), True, plan.name)
    changed = {name: value for name, value in now.items() if value is not before[name]}
    values = held.values | {name: value.mean(axis=-1) for name, value in changed.items()}
    if problem.spec.equilibrium_start:
        values |= dict(zip(problem.structure.initials, run.start.T, strict=True))
    seasonal = {name: now[name] for name in problem.structure.parameters if now[name].shape[-1] > 1}
    return analyse_values(
        problem.structure,
        values,
        chains=part.chains,
        seasonal=seasonal or None,
        cycle=held.cycle,
        state=state,
    )
