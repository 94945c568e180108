"""Whether a model can take doses, which are added to its vaccination parameter as a rate per head."""

import math
import re
from collections.abc import Mapping

import numpy as np

from epifit.errors import InputError
from epifit.models import Structure
from epifit.models.declarations import Flow
from epifit.models.rate_faults import describe_flow
from epifit.models.values import time_power

# The cause and the remedy of the warning on a saved fit whose inputs have `repeated_doses`.
REPEATED_DOSES = (
    "This fit was saved by an earlier epifit, in which one person could get a first dose more than once, so "
    "the doses may have protected the wrong number of people. Its draws were fitted under that rule, and its "
    "forecasts and scenarios still follow it.",
    "Fit it again from its workflow.toml before you rely on it.",
)
_COUNTED_UNIT = re.compile(r"(people|persons?|doses?|individuals?)\s*(/|per)\s*day", re.I)


def check_takes_doses(structure: Structure, constants: Mapping[str, float]) -> None:
    """Refuse a model to which doses cannot be given. `constants` are the values that the study fixes."""
    structure = structure.unstratified
    name = structure.file.vaccination_rate
    if name is None:
        raise InputError(
            f"The model {structure.name} has no vaccination, so it cannot take doses. "
            "Choose one that has, such as carrier_vaccination, or declare its vaccination_rate."
        )
    if fault := _fault(structure, name, constants):
        susceptible = structure.with_role("susceptible")[0]
        raise InputError(
            f"The model {structure.name} cannot take doses. They are added to its vaccination_rate, {name}, "
            f"as a rate per head, but {fault}. Give the model a flow from {susceptible} with a rate like "
            f'"phi * {susceptible}", where phi has unit = "1/day", and make phi its vaccination_rate; or '
            f"leave the doses out, and set {name} itself."
        )


@np.errstate(all="ignore")
def _fault(structure: Structure, name: str, constants: Mapping[str, float]) -> str | None:
    """Return the reason why the parameter `name` is not a rate per head, if there is one."""
    hosts, variable = structure.hosts, structure.variables[name]
    flows = [f for f in structure.flows if name in f.rate.names and (f.source in hosts or f.target in hosts)]
    flows = [flow for flow in flows if not flow.ageing]
    taking = [flow for flow in flows if flow.source in hosts]
    if not taking:
        return f"no flow that takes people from a state reads {name}"
    unit = variable.unit.strip()
    if unit and (time_power(unit) != -1 or _COUNTED_UNIT.fullmatch(unit)):
        return f"the unit of {name} is {unit!r}"

    values = _trial_values(structure, constants)

    def slope(flow: Flow, rate: float, size: float) -> float:
        params = values | {state: size * values[state] for state in hosts}
        return (flow.rate(params | {name: rate}) - flow.rate(params | {name: 0.0})) / (rate * size)

    for flow in flows:
        slopes = np.array([slope(flow, rate, size) for rate in (0.01, 0.9) for size in (1e3, 1e7)])
        if np.any(slopes < 0):
            return f"the flow {describe_flow(flow)} falls as {name} rises, so {name} is a proportion"
        finite = slopes[np.isfinite(slopes)]
        if not np.allclose(finite, finite[:1], rtol=1e-3, atol=0):
            return f"the flow {describe_flow(flow)} is not proportional to {name} and to the number of people"
    if not unit and variable.upper < math.inf:
        # Beside factors that are all proportions, the parameter can only be a rate.
        others = {other for flow in taking for other in flow.rate.names} & set(structure.parameters)
        if any(structure.variables[other].upper > 1 for other in others - {name}):
            return f"{name} has an upper bound and no unit, so it is taken to be a proportion"
    return None


def _trial_values(structure: Structure, constants: Mapping[str, float]) -> dict[str, float]:
    """Return the known parameters, with unequal values between 0 and 1 for the others and for the states."""
    names = [*structure.parameters, *structure.states]
    trial = dict(zip(names, np.linspace(0.2, 0.7, len(names)), strict=True))
    return trial | {name: constants[name] for name in structure.parameters if name in constants}
