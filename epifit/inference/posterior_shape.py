"""The shape of a posterior: that of its likelihood, with the variables and the families of their priors."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from epifit.inference.prior_families import BoundedPrior
from epifit.problem.parameters import ParameterInfo, Parameters
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape, shape_of


@dataclass(frozen=True)
class PosteriorShape:
    """All that the compiled log density depends on. Two problems with equal `key`s share the sampler's code.

    `priors` have None in place of each number that is an argument. `sizes` are the padded lengths of the
    variables' dimensions. A point has the free variables one after another, each flattened.
    """

    model: ModelShape = field(repr=False)
    parameters: tuple[ParameterInfo, ...]
    priors: Mapping[str, BoundedPrior]
    sizes: Mapping[str, int]

    @cached_property
    def key(self) -> str:
        """A hash of every field."""
        return hashlib.sha256(f"{self.model.key} {self!r}".encode()).hexdigest()

    @cached_property
    def free(self) -> dict[str, tuple[int, ...]]:
        """The padded array shape of each free variable."""
        return {p.name: tuple(self.sizes[dim] for dim in p.dims) for p in self.parameters if p.free}

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """The coordinates of each free variable in a padded point."""
        ends = np.cumsum([0, *map(math.prod, self.free.values())]).tolist()
        return {
            name: slice(start, stop) for name, start, stop in zip(self.free, ends, ends[1:], strict=False)
        }


def posterior_shape_of(
    problem: Problem, parameters: Parameters, priors: Mapping[str, BoundedPrior]
) -> PosteriorShape:
    """Return the shape of a problem with these variables and priors."""
    model = shape_of(problem)
    sizes = {dim: len(labels) for dim, labels in problem.coordinates.items()}
    for trend, padded in zip(problem.trends, model.trends, strict=True):
        sizes |= {f"{trend.name}_knot": padded.size, f"{trend.name}_mode": padded.size}
    forms = {
        name: prior.with_numbers(name, dict.fromkeys(prior.numbers(name))) for name, prior in priors.items()
    }
    return PosteriorShape(model, tuple(parameters.values()), forms, sizes)
