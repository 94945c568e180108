"""A problem's PyMC model as JAX functions of one flat vector and of the data."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.sampling.jax import get_jaxified_graph
from pytensor.graph import FunctionGraph, graph_replace, vectorize_graph
from pytensor.link.jax.ops import JAXOp

from epifit.inference.pymc.precision import float64_graphs
from epifit.inference.pymc.priors import INTERPRETED

Data = Mapping[str, Any]


class Density:
    """Points are on PyMC's unconstrained scale. The data are arguments, so new counts need no compilation."""

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.shapes = {
            rv.name: tuple(len(model.coords[dim]) for dim in model.named_vars_to_dims.get(rv.name, ()))
            for rv in model.free_RVs
        }
        self.sizes = [int(np.prod(shape)) for shape in self.shapes.values()]

    def _function(self, outputs: list[Any]) -> Callable[[list[Any], Data], list[Any]]:
        shared = self.model.data_vars
        arguments = [variable.type() for variable in shared]
        outputs = graph_replace(outputs, dict(zip(shared, arguments, strict=True)), strict=False)
        whole = FunctionGraph([*self.model.value_vars, *arguments], outputs, clone=True)
        # PyMC gives the likelihood and the potentials each a copy of the one solve, with inputs that are
        # equal but written differently, so that no rewrite merges them.
        solves = [node for node in whole.toposort() if isinstance(node.op, JAXOp)]
        for copy in solves[1:]:
            whole.replace_all(list(zip(copy.outputs, solves[0].outputs, strict=True)))
        graph = float64_graphs()(get_jaxified_graph(whole.inputs, whole.outputs))
        return lambda parts, data: graph(*parts, *(data[variable.name] for variable in shared))

    def _split(self, x: Any) -> list[Any]:
        parts = zip(np.cumsum(self.sizes), self.sizes, self.shapes.values(), strict=True)
        return [x[stop - size : stop].reshape(shape) for stop, size, shape in parts]

    @float64_graphs()
    def log_density(self) -> Callable[[jax.Array, Data], jax.Array]:
        graph = self._function([self.model.logp()])
        return lambda x, data: graph(self._split(x), data)[0]

    @float64_graphs()
    def variables(
        self, names: list[str]
    ) -> Callable[[jax.Array, Data], tuple[dict[str, Any], dict[str, Any]]]:
        """The named variables at a point, and each free variable's log prior density on its own scale."""
        model = self.model
        values = model.replace_rvs_by_values([model[name] for name in names])
        priors = model.logp(model.free_RVs, jacobian=False, sum=False)
        graph = self._function([*values, *(term.sum() for term in priors)])

        def evaluate(x: jax.Array, data: Data) -> tuple[dict[str, Any], dict[str, Any]]:
            found = graph(self._split(x), data)
            return dict(zip(names, found, strict=False)), dict(
                zip(self.shapes, found[len(names) :], strict=True)
            )

        return evaluate

    @float64_graphs()
    def unconstrain(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """From draws of the free variables to (draw, coordinate)."""
        parts = self._for_draws([self._unconstrained(rv) for rv in self.model.free_RVs], values)
        return np.nan_to_num(np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1))

    @float64_graphs()
    def log_jacobians(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return what the transform of each free variable adds to its log density, in each of these draws."""
        transforms = self.model.rvs_to_transforms
        graphs = [
            transforms[rv].log_jac_det(self._unconstrained(rv), *rv.owner.inputs)
            if transforms[rv]
            else pt.zeros_like(rv)
            for rv in self.model.free_RVs
        ]
        parts = self._for_draws(graphs, values)
        return {name: p.reshape(len(p), -1).sum(axis=1) for name, p in zip(self.shapes, parts, strict=True)}

    def _unconstrained(self, rv: Any) -> Any:
        transform = self.model.rvs_to_transforms[rv]
        x = transform.forward(rv, *rv.owner.inputs) if transform else rv + 0
        # A prior with a spike at a bound, such as Gamma(0.001, 0.001), has draws that round to the bound.
        return pt.switch(pt.isinf(x), 700 * pt.sign(x), x)

    def _for_draws(self, graphs: list[Any], values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Evaluate graphs of the free variables for each of their draws."""
        free = self.model.free_RVs
        batched = [pt.tensor(shape=np.shape(values[rv.name])) for rv in free]
        graphs = vectorize_graph(graphs, dict(zip(free, batched, strict=True)))
        with np.errstate(all="ignore"):
            return pytensor.function(batched, graphs, mode=INTERPRETED)(*(values[rv.name] for rv in free))
