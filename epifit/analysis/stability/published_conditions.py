"""Evaluation of a model's published sufficient conditions in each draw."""

import numpy as np

from epifit.analysis.array_types import Mask
from epifit.analysis.equations.parameter_batch import ParameterBatch, evaluate_steps
from epifit.analysis.stability.equilibria import Equilibria
from epifit.models.conditions import Condition


def evaluate_conditions(system: ParameterBatch, equilibria: Equilibria) -> dict[str, Mask]:
    """Return a mask for each of the model's conditions, of the draws that satisfy it at mean rates.

    A condition on an equilibrium is satisfied if the draw has such equilibria and all of them satisfy it.
    """
    system = system.averaged()
    results = {}
    for name, condition in system.model.conditions.items():
        if condition.at is None:
            results[name] = _meets(condition, system, {})
            continue
        concerned = equilibria.endemic
        if condition.at == "interior":
            concerned = concerned & (equilibria.states[:, system.layout.carriers] > 0).all(axis=1)
        found = equilibria.take(concerned)
        states = dict(zip(system.model.states, found.states.T, strict=True))
        meets = _meets(condition, system.take(found.draw), states)
        results[name] = (found.count(meets, system.size) > 0) & (found.count(~meets, system.size) == 0)
    return results


def _meets(condition: Condition, system: ParameterBatch, states: dict[str, np.ndarray]) -> Mask:
    meets = np.ones(system.size, dtype=bool)
    # A paper may divide by a parameter that is 0 here; a comparison with NaN is then not met.
    with np.errstate(all="ignore"):
        parameters = {name: system[name] for name in system.model.parameters}
        values = evaluate_steps(list(condition.steps), parameters | states)
        for test in condition.holds:
            meets &= test(values)
    return meets
