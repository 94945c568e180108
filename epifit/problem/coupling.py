"""The strength with which regions infect each other, and the models and settings that allow it."""

from dataclasses import replace

from epifit.dynamics.vector_field import COUPLING
from epifit.errors import InputError
from epifit.models.variables import Variable
from epifit.problem.problem import Inputs

_MEANING = "exposure of the average person in other regions, relative to that at home"


def coupling_variable(inputs: Inputs) -> Variable:
    """Return the variable that scales the matrix of a coupled fit, or raise if the fit cannot be coupled."""
    structure = inputs.structure.unstratified
    if COUPLING in {*structure.variables, *structure.states}:
        raise InputError(f"With coupled regions, the name {COUPLING!r} is reserved. Rename it in the model.")
    for flow in (flow for flow in structure.infections if flow.source not in structure.hosts):
        raise InputError(
            f"The flow {flow.name!r} does not say whom it infects, so people of other regions cannot be "
            "exposed to it. Give it the susceptible state as its `from`, or remove the coupling."
        )
    if inputs.spec.noise and inputs.spec.equilibrium_start:
        raise InputError(
            "Coupled regions with noise cannot start at an equilibrium. Remove equilibrium_start, and the "
            "starting state of each region will be fitted."
        )
    variable = Variable(COUPLING, "parameter", _MEANING)
    return replace(variable, default=variable.read("0.0001 to 0.2"))
