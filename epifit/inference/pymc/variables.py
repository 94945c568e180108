"""The variables of a fit, declared in a PyMC model."""

from collections.abc import Iterable, Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from epifit.arrays import Operand
from epifit.inference.prior_families import BoundedPrior
from epifit.inference.pymc.priors import prior_distribution, prior_transform
from epifit.problem.parameters import ParameterInfo, Random, ceiling_of


def declare_variables(
    model: pm.Model,
    parameters: Iterable[ParameterInfo],
    priors: Mapping[str, BoundedPrior],
    known: Mapping[str, Operand],
) -> dict[str, Operand]:
    """Add the variables to `model`, and return them by name, together with what is `known`."""
    values = dict(known)
    for info in parameters:
        name, dims = info.name, info.dims or None
        size = tuple(len(model.coords[dim]) for dim in info.dims)
        if not isinstance(info.rule, Random):
            values[name] = pm.Deterministic(name, pt.as_tensor(info.rule(values, pt)), dims=dims, model=model)
        elif name not in priors:
            values[name] = model.register_rv(pm.Normal.dist(size=size), name, dims=dims)
        else:
            prior, ceiling = priors[name], ceiling_of(info, values)
            dist, transform = prior_distribution(prior, size, ceiling), prior_transform(prior, ceiling)
            chosen: dict[str, Any] = {"default_transform": transform} if transform else {}
            values[name] = model.register_rv(dist, name, dims=dims, **chosen)
    return values


def unconstrained(model: pm.Model, rv: pt.TensorVariable) -> pt.TensorVariable:
    """Return a free variable on the scale that the sampler uses."""
    transform = model.rvs_to_transforms[rv]
    x = transform.forward(rv, *rv.owner.inputs) if transform else rv + 0
    # A prior with a spike at a bound, such as Gamma(0.001, 0.001), has draws that round to the bound.
    return pt.switch(pt.isinf(x), 700 * pt.sign(x), x)
