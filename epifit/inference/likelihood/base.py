"""What the sampler and a posterior need of a likelihood."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from epifit.arrays import Operand
from epifit.dynamics.vector_field import Values
from epifit.problem.data import FitData
from epifit.problem.problem import Problem

# One array for each stream, by the stream's name.
ByStream = dict[str, Float[np.ndarray, "draw region period"]]
# Among the values of a draw, the two 32-bit integers from which its hidden path is drawn.
PATH_KEY = "path key"
# Among the values of a coupled fit with noise, the forces of infection that each region feels from the
# others and then their uncertainties, as (region, segment, input). They are taken to be 0 if they are absent.
ELSEWHERE = "forces from elsewhere"


class Solution(NamedTuple):
    """The trajectory of one draw in one region. Leading axes are added for regions, and then for draws.

    Attributes
    ----------
    expected : tuple of (period,) arrays
        The mean of each stream's reports. For a survey, it is the chance that a test is positive.
    states : (edge, state)
        The states at the start of the fit and at the end of each segment.
    totals : (segment, accumulator)
        The people who passed through the flows of each accumulator.
    solved : bool
        If this is false, only `stop` means anything.
    steps : float
        The steps that the solver tried.
    undosed : (edge, eligible state)
        The people who have had no dose. It has no columns in a fit without doses.
    stop : (1 + state,)
        The days that were solved before a failure, followed by the states at that time.
    noise : (segment, process)
        The log multiplier of each noise. This and the following fields are empty in a fit without noise.
    last : (compartment + process,)
        Every compartment of the `JumpProcess` at the end of the data, followed by the value of each noise.
    one_step : tuple of (period, 3) arrays
        For each stream, given only the earlier counts: the mean and the variance of the logarithm of the
        expected count, and the log probability of the count that was reported. It is empty in a solution
        that is not conditioned on the counts.
    """

    expected: tuple[Operand, ...]
    states: Operand
    totals: Operand
    solved: Operand
    steps: Operand
    undosed: Operand
    stop: Operand
    noise: Operand = ()
    last: Operand = ()
    one_step: tuple[Operand, ...] = ()


class Likelihood(Protocol):
    """The probability of the counts given the variables, for all problems of one `ModelShape`.

    The first three methods are JAX functions of one draw, which are compiled and cached. They must take every
    number from their arguments. The other two work in NumPy on many draws.
    """

    def log_prob(self, values: Values, data: FitData) -> Float[Array, ""]:
        """Return the log likelihood of all counts, differentiably. It is -inf if a solve fails."""

    def trajectory(self, values: Values, data: FitData, tighten: ArrayLike) -> Solution:
        """Return the solution in every region, with the solver's tolerances multiplied by `tighten`.

        Its `totals` are all infections, those by carriers, and imported ones. If the variables do not decide
        the trajectory, it is drawn given the counts.
        """

    def prior_trajectory(self, values: Values, data: FitData, tighten: ArrayLike) -> Solution:
        """Return what `trajectory` does, but without regard to the counts."""

    def pointwise(self, problem: Problem, values: Mapping[str, np.ndarray], solution: Solution) -> ByStream:
        """Return the log likelihood of each count. It is NaN in a gap, and in a draw that was not solved."""

    def simulate(
        self, problem: Problem, values: Mapping[str, np.ndarray], solution: Solution, rng: np.random.Generator
    ) -> ByStream:
        """Return counts that could have been reported. They are NaN in a draw that was not solved."""


def expected_counts(problem: Problem, solution: Solution) -> ByStream:
    """Return the mean of each stream's counts. It is NaN in a draw that was not solved."""
    pairs = zip(problem.streams, solution.expected, strict=True)
    return {stream.name: np.where(solution.solved[..., None], mean, np.nan) for stream, mean in pairs}
