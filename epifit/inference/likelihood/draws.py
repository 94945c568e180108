"""The likelihood that a problem uses, and the trajectories of many draws under it."""

from collections.abc import Mapping

import numpy as np

from epifit.inference.compile.batches import BATCH_SIZE, DrawFunction, in_batches
from epifit.inference.compile.cache import to_device
from epifit.inference.likelihood.base import ELSEWHERE, PATH_KEY, Likelihood, Solution
from epifit.inference.likelihood.coupled_filter import filter_coupled
from epifit.inference.likelihood.noisy import NoisyLikelihood
from epifit.inference.likelihood.ode import OdeLikelihood
from epifit.problem.data import data_of, pad_knots
from epifit.problem.problem import Problem
from epifit.problem.shape import ModelShape, shape_of

# Draws from the prior, and checks at tighter tolerances, may take this many times the steps of a fit's solve.
MORE_STEPS = 6
# The particle filter asks for the forces of only a few draws at a time.
_FORCES_BATCH_SIZE = 4


def likelihood_of(shape: ModelShape) -> Likelihood:
    """Return the likelihood of the problems with this shape."""
    return NoisyLikelihood(shape) if shape.noise else OdeLikelihood(shape)


def trajectory_function(shape: ModelShape, conditioned: bool = True) -> DrawFunction:
    """Return the compiled `Likelihood.trajectory`, whose common arguments are the data and `tighten`."""
    if shape.noise and not conditioned:
        return DrawFunction(f"prior trajectory {shape.key}", lambda: likelihood_of(shape).prior_trajectory)
    return DrawFunction(f"trajectory {shape.key}", lambda: likelihood_of(shape).trajectory)


def with_path_keys(shape: ModelShape, values: Mapping[str, np.ndarray], seed: int) -> dict[str, np.ndarray]:
    """Return the draws together with the keys of their hidden paths, if the shape has noise.

    Coupled regions also get forces from elsewhere, which are 0 unless `with_forces_felt` has given them.
    """
    if not shape.noise:
        return dict(values)
    size = len(next(iter(values.values()), [0])), 2
    keys = np.random.default_rng([seed, 3]).integers(2**32, size=size, dtype=np.uint32)
    forces = size[0], shape.regions, shape.segments, 2 * len(shape.structure.infections)
    return ({ELSEWHERE: np.zeros(forces)} if shape.coupled else {}) | {**values, PATH_KEY: keys}


def with_forces_felt(problem: Problem, drawn: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the draws of a coupled fit with noise, with the forces that each region felt.

    Given those, a region can be filtered, smoothed or simulated on its own. Other draws are unchanged,
    and so are those that have their forces already.
    """
    if ELSEWHERE in drawn or not (problem.coupled and problem.noise):
        return dict(drawn)
    shape = shape_of(problem).with_more_steps(MORE_STEPS)
    function = DrawFunction(f"forces {shape.key}", lambda: lambda *given: filter_coupled(shape, *given)[1])
    data = to_device(data_of(problem, shape))
    others = (*problem.constants, PATH_KEY)
    variables = pad_knots(shape, {name: value for name, value in drawn.items() if name not in others})

    def batch(rows: np.ndarray) -> np.ndarray:
        return function(len(rows), {name: value[rows] for name, value in variables.items()}, data)

    rows = np.arange(len(next(iter(drawn.values()), [0])))
    return {**drawn, ELSEWHERE: in_batches(batch, rows, _FORCES_BATCH_SIZE)}


def solve_draws(
    problem: Problem,
    values: Mapping[str, np.ndarray],
    tighten: float = 1.0,
    *,
    seed: int = 0,
    conditioned: bool = True,
    more_steps: int = MORE_STEPS,
    batch_size: int = BATCH_SIZE,
) -> Solution:
    """Return the solution of each draw, in NumPy arrays that lead with (draw, region).

    `values` lead with a draw axis; if there are none, there is one draw. `tighten`, down to 0.001, multiplies
    the solver's tolerances. With noise, the `seed` selects the hidden paths, which are drawn given the counts
    if they are `conditioned`.
    """
    shape = shape_of(problem).with_more_steps(more_steps)
    function, data = trajectory_function(shape, conditioned), to_device(data_of(problem, shape))
    drawn = pad_knots(shape, {name: value for name, value in values.items() if name not in problem.constants})
    drawn = with_path_keys(shape, with_forces_felt(problem, drawn) if conditioned else drawn, seed)
    lengths = [len(stream.data.end) for stream in problem.streams]

    def solve(rows: np.ndarray) -> Solution:
        batch = {name: value[rows] for name, value in drawn.items()}
        padded = Solution(*function(len(rows), batch, data, np.float64(tighten)))
        return without_padding(padded, len(problem.edges) - 1, lengths)

    return in_batches(solve, np.arange(len(next(iter(drawn.values()), [0]))), batch_size)


def without_padding(solution: Solution, segments: int, periods: list[int]) -> Solution:
    """Return the solution cut to this many `segments`, and to each stream's number of `periods`."""
    return solution._replace(
        expected=tuple(mean[..., :count] for mean, count in zip(solution.expected, periods, strict=True)),
        states=solution.states[..., : segments + 1, :],
        totals=solution.totals[..., :segments, :],
        undosed=solution.undosed[..., : segments + 1, :],
        noise=solution.noise[..., :segments, :] if np.size(solution.noise) else (),
        one_step=tuple(own[..., :count, :] for own, count in zip(solution.one_step, periods, strict=False)),
    )
