"""A problem as a plain PyMC model."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from epifit.errors import InputError
from epifit.inference.likelihood.observation import noise_variables, pymc_parts
from epifit.inference.likelihood.ode import Forward, select
from epifit.inference.pymc.precision import float64_graphs, keep_float64
from epifit.inference.pymc.variables import Maker, prior_draws, work_out
from epifit.problem.problem import Dims, Problem
from epifit.problem.streams import Stream

FAILURE = "failed_solve"


class _Graph:
    """The backend that declares variables in a PyMC model."""

    xp = pt

    def __init__(self, model: pm.Model) -> None:
        self.model = model

    def random(self, name: str, make: Maker, dims: Dims, *, transform: Any = None) -> Any:
        size = tuple(len(self.model.coords[dim]) for dim in dims)
        chosen = {"default_transform": transform} if transform else {}
        return self.model.register_rv(make(size), name, dims=dims or None, **chosen)

    def derived(self, name: str, value: Any, dims: Dims) -> Any:
        return pm.Deterministic(name, pt.as_tensor(value), dims=dims or None)

    def data(self, name: str, value: np.ndarray) -> Any:
        return pt.specify_shape(pm.Data(name, value), np.shape(value))


@float64_graphs()
def build_model(problem: Problem, wrap: Callable[..., Any] = pytensor.wrap_jax) -> pm.Model:
    """Each stream is an observed variable of its own name, with its mean in `NAME_expected`."""
    with pm.Model(coords=problem.coordinates) as model:
        values = work_out(problem, _Graph(model))
        graph = {name: value for name, value in values.items() if isinstance(value, pt.TensorVariable)}
        known = {name: value for name, value in values.items() if name not in graph}
        forward = Forward(problem)

        def solve(free: Mapping[str, Any]) -> Any:
            given = {**known, **free}
            solution = forward(given)
            cells = [
                _cells(problem, s, mean, given)
                for s, mean in zip(problem.streams, solution.expected, strict=True)
            ]
            return cells, jnp.all(solution.solved).astype(float)

        cells, solved = wrap(solve)({name: graph[name] for name in _read_by_solver(problem, graph)})
        # A failed solve is a rejected proposal.
        pm.Potential(FAILURE, pt.switch(solved > 0.5, 0.0, -np.inf))
        for stream, (seen, censored) in zip(problem.streams, cells, strict=True):
            _observe(model, stream, seen, censored, {**known, **graph})
    return model


def standalone_model(problem: Problem) -> pm.Model:
    """The model for a user to sample. Its `solved` marks the prior draws whose counts mean something.

    Chains start from PyMC's own point, the priors' centres. Initial values of our own would make PyMC refuse
    `do`, `observe` and `compute_log_likelihood`.
    """
    # Importing it puts a hook on `fork`, which a fit has no use for.
    from epifit.inference.pymc.fork import wrap_jax

    keep_float64()
    if not prior_draws(problem, 1000, np.random.default_rng(0)).found:
        raise InputError("Every parameter is fixed, so there is nothing to fit. Give one a prior.")
    with build_model(problem, wrap_jax) as model:
        if "solved" not in model.named_vars:
            pm.Deterministic("solved", model[FAILURE] > -1)
    return model


def _read_by_solver(problem: Problem, graph: Mapping[str, Any]) -> list[str]:
    """A quantity that only follows its parameter may be infinite, and would poison the gradient."""
    varied = {name for effect in problem.effects for name in effect.targets}
    varies_quantity = any(problem.variables[name].kind == "quantity" for name in varied)
    quantities = {name for name, variable in problem.variables.items() if variable.kind == "quantity"}
    return [name for name in graph if varies_quantity or name not in quantities]


def _cells(problem: Problem, stream: Stream, mean: Any, values: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The mean, and any noise variable that differs by region, at the seen cells and at the censored ones."""
    grids = {"mean": mean}
    for role, name in noise_variables(stream).items():
        if name in problem.regional:
            grids[role] = jnp.broadcast_to(values[name][:, None], mean.shape)
    return [
        {role: select(grid.ravel(), np.flatnonzero(mask)) for role, grid in grids.items()}
        if mask.any()
        else {}
        for mask in (stream.seen, stream.censored)
    ]


def _observe(
    model: pm.Model,
    stream: Stream,
    seen: Mapping[str, Any],
    censored: Mapping[str, Any],
    values: Mapping[str, Any],
) -> None:
    shared = {role: pt.as_tensor(values[name]) for role, name in noise_variables(stream).items()}
    if seen:
        dim = f"{stream.name}_seen"
        model.add_coord(dim, np.flatnonzero(stream.seen))
        mean = pm.Deterministic(f"{stream.name}_expected", seen["mean"], dims=dim)
        trials = None if stream.trials is None else stream.trials[stream.seen].astype(np.int64)
        weights, parts = zip(*pymc_parts(stream, mean, shared | dict(seen), trials), strict=True)
        dist = pm.Mixture.dist(pt.stack(weights, axis=-1), list(parts)) if len(parts) > 1 else parts[0]
        counts = pm.Data(f"{stream.name}_data", stream.data.values[stream.seen], dims=dim)
        model.register_rv(dist, stream.name, observed=counts, dims=(dim,))
    if censored:
        # Summed term by term: the distribution function has no gradient in the dispersion.
        below = stream.data.below[stream.censored]
        possible = np.arange(np.ceil(below.max()))[:, None] * np.ones_like(below)
        # Outside a model's observed variables, the density of `pm.Mixture` keeps a random variable in it.
        terms = [
            pt.log(weight) + pm.logp(part, possible.astype(np.int64)) + np.where(possible < below, 0, -1e300)
            for weight, part in pymc_parts(stream, censored["mean"], shared | dict(censored))
        ]
        pm.Potential(f"{stream.name}_censored", pt.logsumexp(pt.concatenate(terms), axis=0))
