"""The values of a problem's time-varying parameters at any times, in NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epifit.dynamics.vector_field import Values, VectorField
from epifit.problem.effect_shapes import level_without_effects
from epifit.problem.effects import Effect
from epifit.problem.problem import Problem


class ParameterValues(NamedTuple):
    """Every scalar variable, and the doses a day. Each broadcasts to (..., time)."""

    values: dict[str, np.ndarray]
    doses: np.ndarray


def vector_field_of(problem: Problem, effects: Sequence[Effect] | None = None) -> VectorField:
    """Return the problem's equations under `effects`, which by default are all of its own."""
    changes = dict.fromkeys(
        effect.shape.change for effect in (problem.effects if effects is None else effects)
    )
    return VectorField(problem.structure, problem.variables, tuple(changes))


def parameters_at(
    problem: Problem, values: Values, times: np.ndarray, effects: Sequence[Effect] | None = None
) -> ParameterValues:
    """Return the parameters of one region at `times`, under `effects`, which by default are all of them.

    `values` may lead with a draw axis. A time at which a level jumps gets the value before the jump.
    """
    effects = problem.effects if effects is None else effects
    field, t = vector_field_of(problem, effects), np.asarray(times, float)[:, None] - 1e-9
    levels = {change: level_without_effects(change, values, np) for change in field.changes}
    for effect in effects:
        change = effect.shape.change
        levels[change] = effect.level(values, t, levels[change])
    levels = {change: level[..., 0] for change, level in levels.items()}
    scalars = {
        name: np.asarray(value)[..., None] for name, value in values.items() if name in problem.variables
    }
    doses = sum((level for change, level in levels.items() if change.kind == "doses"), np.zeros(len(t)))
    with np.errstate(all="ignore"):
        return ParameterValues(field.parameters_at(scalars, list(levels.values())), doses)
