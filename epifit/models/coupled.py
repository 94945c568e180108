"""Regions that infect each other, written out as one model with a state and a flow for each region."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epifit.models.model import Structure
from epifit.models.schema import ParameterConfig
from epifit.models.variables import Variable

STRENGTH = Variable("coupling", "parameter", "strength of the force of infection from other regions")


@dataclass(frozen=True, eq=False, kw_only=True)
class CoupledStructure(Structure):
    """The states and flows of `region`, once for each of `regions`, in that order.

    For each flow that infects people, region r feels its own force of infection, and `coupling` times the sum
    over s of `weights[r, s]` times the force in s. A flow's `rate` is only its formula within one region, in
    the names of that region's model. The analysis evaluates those for all regions together.
    """

    region: Structure = field(repr=False)
    regions: tuple[str, ...]
    weights: np.ndarray = field(repr=False)

    @property
    def unstratified(self) -> Structure:
        """Return the model without regions or age groups."""
        return self.region.unstratified

    @cached_property
    def text(self) -> str:
        """Return the text of a region's model, with a comment that tells this system from any other."""
        return f"{self.region.text}\n# {self.regions!r} {self.weights.tolist()!r}\n"


def coupled(region: Structure, regions: Sequence[str], weights: np.ndarray) -> CoupledStructure:
    """Return the system of `regions` that each follow the model `region`."""
    states, flows, variables = {}, [], {**region.variables, STRENGTH.name: STRENGTH}
    for place in regions:
        names = {name: f"{name}[{place}]" for name in region.states}
        for name, state in region.states.items():
            states[names[name]] = replace(state, name=names[name])
            start = f"initial_{names[name]}"
            variables[start] = replace(variables[f"initial_{name}"], name=start, formula=None)
        for flow in region.flows:
            source, target = (names[end] if end else None for end in (flow.source, flow.target))
            flows.append(replace(flow, name=f"{flow.name}[{place}]", source=source, target=target))
    file = region.file.model_copy(
        update={
            "parameters": region.file.parameters | {STRENGTH.name: ParameterConfig()},
            "transmission": list(region.transmission),
            # These tables describe one region alone.
            "equilibria": None,
            "conditions": None,
        }
    )
    return CoupledStructure(
        file,
        states,
        variables,
        {},
        tuple(flows),
        region.source,
        region.written,
        region=region,
        regions=tuple(regions),
        weights=np.array(weights, dtype=float),
    )
