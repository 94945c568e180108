"""Independent draws of every variable from the priors, and the checks that need them."""

import math
from collections.abc import Mapping

import numpy as np

from epifit.errors import InputError
from epifit.inference.prior_families import BoundedPrior, common_prior
from epifit.models.values import Prior
from epifit.models.variables import Variable, check_values
from epifit.problem.parameters import (
    Parameters,
    PriorSetting,
    Random,
    ceiling_of,
    parameters_of,
    shift_and_scale,
)
from epifit.problem.problem import Dims, Problem


def bounded_prior(setting: PriorSetting) -> BoundedPrior:
    """Return a prior truncated at its variable's bounds, or raise if it is invalid or lies outside them."""
    found = common_prior(setting.variable, setting.prior)
    if found is None:
        from epifit.inference.pymc.priors import checked_prior

        found = checked_prior(setting.variable, setting.prior)
    shift, scale = shift_and_scale(setting.variable, setting.prior)
    floor = -math.inf if setting.floor is None else (setting.floor - shift) / scale
    return found.within(floor, math.inf if setting.ceiling is None else (setting.ceiling - shift) / scale)


# The largest proportion of the prior whose starting state may be impossible.
_IMPOSSIBLE_STARTS = 0.01


def bounded_priors(parameters: Parameters) -> dict[str, BoundedPrior]:
    """Return the prior of each free variable that is not standard normal."""
    return {name: bounded_prior(setting) for name, setting in parameters.priors.items()}


@np.errstate(all="ignore")
def prior_draws(problem: Problem, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return `count` draws of every variable that is not known, as (draw, *dims).

    This refuses settings under which a formula leaves its variable's bounds.
    """
    parameters = parameters_of(problem)
    priors = bounded_priors(parameters)
    sizes = {dim: len(labels) for dim, labels in problem.coordinates.items()}

    def shape(dims: Dims, *, broadcast: bool) -> tuple[int, ...]:
        """Return an array's shape. With `broadcast`, what regions share has a region axis of length 1."""
        extra = (1,) if broadcast and problem.regions and "region" not in dims else ()
        return (count, *extra, *(sizes[dim] for dim in dims))

    values = {**problem.known, **parameters.numbers}
    for name, info in parameters.items():
        own = shape(info.dims, broadcast=True)
        if not isinstance(info.rule, Random):
            values[name] = np.broadcast_to(info.rule(values, np), own)
        elif name in priors:
            values[name] = _draw(priors[name], own, rng, ceiling_of(info, values), info.variable)
        else:
            values[name] = rng.standard_normal(own)
    _check_formulas(problem, {name: values[name] for name in problem.sources})
    return {
        name: values[name].reshape(shape(info.dims, broadcast=False)) for name, info in parameters.items()
    }


def draw_variable(variable: Variable, prior: Prior, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return `count` draws of one variable from a prior, within the variable's own bounds."""
    shift, scale = shift_and_scale(variable, prior)
    return shift + scale * _draw(
        bounded_prior(PriorSetting(variable, prior)), (count,), rng, None, variable.name
    )


def require_free_variables(draws: Mapping[str, np.ndarray]) -> None:
    """Raise if there are no draws, because every variable is known."""
    if not draws:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Give one a prior.")


def _draw(
    prior: BoundedPrior,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    ceiling: np.ndarray | None,
    name: str,
) -> np.ndarray:
    if prior.common:
        draws = prior.draw(shape, rng, math.inf if ceiling is None else ceiling)
    else:
        from epifit.inference.pymc.priors import draw_prior

        draws = draw_prior(prior, shape, rng, ceiling)
    if np.isnan(draws).any():
        raise InputError(
            f"The prior of {name} cannot be truncated at the parameter that bounds it. "
            "Give it a 90% range that lies mostly within that bound."
        )
    return draws


def _check_formulas(problem: Problem, values: Mapping[str, np.ndarray]) -> None:
    """Raise if a draw is out of bounds, or if the formulas do not give a quantity back from its parameter."""
    variables = problem.structure.variables
    checked = {name: value for name, value in values.items() if name in variables}
    initials = problem.structure.initials
    possible = np.all(
        np.broadcast_arrays(*(variables[name].allows(values[name]) for name in initials)), axis=0
    )
    # In a village, the far tail of a prior may start more people infected than there are. Such a draw counts
    # as a failed solve, and is no reason to refuse the prior.
    if possible.mean() >= 1 - _IMPOSSIBLE_STARTS:
        checked |= {name: np.where(possible, values[name], 0.0) for name in initials}
    try:
        check_values(variables, checked)
    except InputError as error:
        fault = str(error).split(": ", 1)[-1].removesuffix(" Correct it.")
        raise InputError(
            f"With these values and priors, {fault} Change those that it follows from."
        ) from None
    hosts = sum(values[f"initial_{name}"] for name in problem.structure.hosts)
    # With some slack, as the susceptible may be fixed while the few infected are fitted.
    if abs((ratio := float(np.median(hosts / values["population"]))) - 1) > 0.05:
        raise InputError(
            f"The starting states hold {ratio:.0%} of the population. Correct one of them, or leave the "
            "susceptible to make up the rest."
        )
    for name, variable in variables.items():
        if not (variable.sets and variable.formula) or variable.sets in problem.given:
            continue
        matters = name in problem.given or np.all(values[variable.sets] != 0)
        if matters and not np.allclose(variable.formula(values), values[name], rtol=1e-6, atol=1e-12):
            raise InputError(
                f"{name} does not decide {variable.sets} here: its formula {variable.formula.text!r} "
                f"does not give it back. Set {variable.sets} itself, or correct the model's formulas."
            )
