"""The note on people who start protected because the user set a routine vaccination rate."""

import math

import numpy as np

from epifit.models.expressions import Expression
from epifit.models.values import Distribution, Fixed, Range
from epifit.problem.problem import Problem


def starting_protection(problem: Problem) -> list[str]:
    """Return a note if the vaccination rate that the user gave changes the starting state, and else none.

    The built-in models start at the long-run coverage of routine vaccination. Someone who gives a coverage
    expects that, but someone who gives the rate may mean a programme that begins with the run.
    """
    rate = problem.structure.file.vaccination_rate
    if rate not in problem.given or problem.spec.equilibrium_start:
        return []
    parts = [problem.region(name) for name in problem.regions] or [problem]
    first, second = (sum(_protected(part, trial) for part in parts) for trial in (0.25, 0.5))
    moved = np.array(problem.structure.unstratified.hosts)[np.maximum(first, second) >= 0.5]
    if not len(moved):
        return []
    names = [f"initial_{state}" for state in moved]
    count, people = float(np.sum(first)), sum(problem.inputs.populations.values())
    if not math.isclose(count, np.sum(second), rel_tol=1e-9):
        amount = f"a fitted number of people start protected (see {' and '.join(names)} in the results)"
    else:
        amount = f"about {count:,.0f} people ({count / people:.1%} of the population) start protected"
        low = sum(_protected(part, 0.25, at_low_ends=True) for part in parts)
        if not math.isclose(count, np.sum(low), rel_tol=1e-2):
            amount += " at the centres of the priors"
    return [
        f"Routine vaccination at the rate {rate} is taken to have begun long before the start, so {amount}. "
        f"To start with nobody protected, set {' and '.join(f'{name} = 0' for name in names)}."
    ]


def _protected(problem: Problem, trial: float, *, at_low_ends: bool = False) -> np.ndarray:
    """Return how many more people each state of people starts with than it would without vaccination.

    A prior that is a range is taken at its centre, or its low end. Any other prior is taken at the value
    `trial`, so a result that differs between two trial values cannot be known before the fit.
    """
    structure = problem.structure.unstratified
    infected = [f"initial_{state}" for state in structure.infected]

    def start(fixed: dict[str, float]) -> np.ndarray:
        values: dict[str, float] = {}
        for name, source in problem.sources.items():
            variable = problem.variables[name]
            if name in fixed:
                value = fixed[name]
            elif isinstance(source, Fixed):
                value = source.value
            elif isinstance(source, Expression):
                value = source(values)
            elif isinstance(source, Range):
                value = source.low if at_low_ends else _centre(source)
            elif isinstance(source, Distribution) and (variable.sets or name) not in infected:
                value = trial * min(variable.upper, 1.0)
            else:
                # The few who are infected at the start make no difference to the figure.
                value = 0.0
            values[name] = np.float64(value)
        return np.array([values[f"initial_{state}"] for state in structure.hosts])

    with np.errstate(all="ignore"):
        return np.fmax(start({}) - start({str(structure.file.vaccination_rate): 0.0}), 0)


def _centre(prior: Range) -> float:
    return math.sqrt(prior.low * prior.high) if prior.low > 0 else (prior.low + prior.high) / 2
