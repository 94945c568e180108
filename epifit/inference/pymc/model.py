"""A problem as a plain PyMC model, for a user to extend or sample."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from jax import Array
from pytensor.graph import vectorize_graph

from epifit.arrays import Operand
from epifit.inference.likelihood.draws import likelihood_of
from epifit.inference.likelihood.observation import distribution
from epifit.inference.likelihood.ode import OdeLikelihood
from epifit.inference.prior_families import BoundedPrior
from epifit.inference.pymc.precision import float64_graphs
from epifit.inference.pymc.priors import INTERPRETED
from epifit.inference.pymc.variables import declare_variables, unconstrained
from epifit.problem.data import data_of, pad_knots
from epifit.problem.parameters import INITIAL_GUESS, parameters_of
from epifit.problem.problem import Problem
from epifit.problem.shape import shape_of
from epifit.problem.streams import Stream

FAILURE, MARGINAL = "failed_solve", "marginal_likelihood"


@float64_graphs()
def prior_model(problem: Problem, priors: Mapping[str, BoundedPrior]) -> tuple[pm.Model, dict[str, Operand]]:
    """Return a model that has only the priors, and every variable by name, known ones included."""
    parameters = parameters_of(problem)
    known = {**problem.known, **parameters.numbers}
    with pm.Model(coords=problem.coordinates) as model:
        if (guess := parameters.numbers.get(INITIAL_GUESS)) is not None:
            known[INITIAL_GUESS] = pt.specify_shape(pm.Data(INITIAL_GUESS, guess), guess.shape)
        values = declare_variables(model, parameters.values(), priors, known)
    return model, {name: value for name, value in values.items() if name not in parameters.numbers}


@float64_graphs()
def build_model(problem: Problem, priors: Mapping[str, BoundedPrior]) -> pm.Model:
    """Return the whole model. Each stream is an observed variable, with its mean in `NAME_expected`.

    Its variable `solved` marks the prior draws whose counts mean something. With noise, the counts are not
    independent given the variables, so the potential `marginal_likelihood` takes the place of all these.
    """
    # Importing it puts a hook on `fork`, which only this model has a use for.
    from epifit.inference.pymc.fork import wrap_jax

    model, values = prior_model(problem, priors)
    shape = shape_of(problem)
    data, likelihood = data_of(problem, shape), OdeLikelihood(shape)

    def solve(free: Mapping[str, Array]) -> tuple[list[Array], Array]:
        solution = likelihood.solve(pad_knots(shape, free, jnp), data)
        return list(solution.expected), jnp.all(solution.solved).astype(float)

    def marginal(free: Mapping[str, Array]) -> Array:
        return likelihood_of(shape).log_prob(pad_knots(shape, free, jnp), data)

    read = {name: values[name] for name in _read_by_solver(problem, values)}
    with model:
        if problem.noise:
            pm.Potential(MARGINAL, wrap_jax(marginal)(read))
            return model
        means, solved = wrap_jax(solve)(read)
        # A failed solve is a rejected proposal.
        failure = pm.Potential(FAILURE, pt.switch(solved > 0.5, 0.0, -np.inf))
        for stream, mean in zip(problem.streams, means, strict=True):
            _observe(model, problem, stream, mean, values)
        if "solved" not in model.named_vars:
            pm.Deterministic("solved", failure > -1)
    return model


def _read_by_solver(problem: Problem, values: Mapping[str, Operand]) -> list[str]:
    """Return the fitted variables that a solve needs. A quantity that it does not need may be infinite."""
    quantities = {name for name, variable in problem.variables.items() if variable.kind == "quantity"}
    varied = [effect.targets for effect in problem.effects] + [noise.targets for noise in problem.noise]
    varies_quantity = any(name in quantities for targets in varied for name in targets)
    fitted = (name for name, value in values.items() if isinstance(value, pt.TensorVariable))
    return [name for name in fitted if varies_quantity or name not in quantities]


def _observe(
    model: pm.Model, problem: Problem, stream: Stream, mean: pt.TensorVariable, values: Mapping[str, Operand]
) -> None:
    """Add one stream's counts to the model. `mean` is (region, period)."""

    def noise(regions: np.ndarray) -> dict[str, Operand]:
        found = {name: pt.as_tensor(values[name]) for name in stream.shape.noise_variables}
        return {name: x[regions] if name in problem.regional else x for name, x in found.items()}

    if stream.seen.any():
        dim, cells = f"{stream.name}_seen", np.nonzero(stream.seen)
        model.add_coord(dim, np.flatnonzero(stream.seen))
        expected = pm.Deterministic(f"{stream.name}_expected", mean[cells], dims=dim)
        dist = distribution(stream.shape, expected, noise(cells[0]), stream.tested[cells])
        counts = pm.Data(f"{stream.name}_data", stream.data.values[cells], dims=dim)
        model.register_rv(dist.pymc(), stream.name, observed=counts, dims=(dim,))
    if stream.censored.any():
        cells = np.nonzero(stream.censored)
        dist, below = distribution(stream.shape, mean[cells], noise(cells[0])), stream.data.below[cells]
        pm.Potential(f"{stream.name}_censored", dist.log_prob_below(below, int(np.ceil(below.max())), pt))


@float64_graphs()
@np.errstate(all="ignore")
def log_jacobians(model: pm.Model, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return what the transform of each free variable adds to its log density, in each of these draws."""
    free, transforms = model.free_RVs, model.rvs_to_transforms
    graphs = [
        transforms[rv].log_jac_det(unconstrained(model, rv), *rv.owner.inputs)
        if transforms[rv]
        else pt.zeros_like(rv)
        for rv in free
    ]
    batched = [pt.tensor(shape=np.shape(values[rv.name])) for rv in free]
    graphs = vectorize_graph(graphs, dict(zip(free, batched, strict=True)))
    parts = pytensor.function(batched, graphs, mode=INTERPRETED)(*(values[rv.name] for rv in free))
    return {rv.name: part.reshape(len(part), -1).sum(axis=1) for rv, part in zip(free, parts, strict=True)}
