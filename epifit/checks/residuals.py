"""Standardised residuals of the data, and of counts that were simulated from the same draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from epifit.inference.likelihood.base import ByStream, Solution
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream

# The square root of a Poisson count has a standard deviation of about 0.5, or less if its mean is near 0.
MIN_SD = 0.35


class Residuals(NamedTuple):
    """The residuals of the periods that have a count. `scale` is the standard deviation that divides them."""

    observed: Float[np.ndarray, "draw period"]
    simulated: Float[np.ndarray, "draw period"]
    scale: Float[np.ndarray, " period"]


def predicted_means(problem: Problem, solution: Solution) -> ByStream:
    """Return the expected counts from which residuals are taken. With noise, they are one step ahead."""
    expected = solution.expected
    if solution.one_step:
        # The expectation is log-normal. Its median keeps a very uncertain draw from dominating the scale.
        expected = tuple(np.exp(np.minimum(logs[..., 0], 100)) for logs in solution.one_step)
    return {stream.name: means for stream, means in zip(problem.streams, expected, strict=True)}


def standardised_residuals(
    stream: Stream, means: Float[np.ndarray, "draw period"], simulated: Float[np.ndarray, "draw period"]
) -> Residuals:
    """Return the residuals of a stream that has one region, on a scale that makes their variance even.

    They are taken about each draw's own mean, so that uncertainty about the curve is not mistaken for
    autocorrelated noise.
    """
    seen = stream.seen[0]
    tested = np.maximum(stream.tested[0, seen], 1)

    def stabilised(counts: np.ndarray) -> np.ndarray:
        if stream.trials is None or not stream.band:
            return np.sqrt(counts)
        # In older bands nearly everyone is positive, and there the square root hardly varies.
        return np.sqrt(tested) * np.arcsin(np.sqrt(np.minimum(counts / tested, 1)))

    expected = means[:, seen] if stream.trials is None else means[:, seen] * stream.trials[0, seen]
    drawn = stabilised(simulated[:, seen])
    noise = drawn - stabilised(expected)
    offset, scale = noise.mean(axis=0), np.maximum(noise.std(axis=0), MIN_SD)
    residuals = (noise - offset) / scale
    return Residuals(residuals + (stabilised(stream.data.values[0, seen]) - drawn) / scale, residuals, scale)
