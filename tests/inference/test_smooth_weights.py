"""The regression of noisy weights, on a tilted normal distribution whose moments are known."""

import numpy as np
import pytest
from scipy import special

from epifit.inference.smooth_weights import pareto_smoothed, smooth_log_weights


def test_a_few_noisy_weights_give_the_moments_of_the_exact_ones():
    """Weights of exp(0.5 x + 0.1 y²) move x by 0.5 and give y a variance of 1.25.

    They are unbiased, but much noisier where z is positive, so their logarithms are lower there.
    """
    rng, found = np.random.default_rng(0), []
    for _ in range(20):
        x, y, z, _ = draws = rng.standard_normal((4, 2000))
        rows, noise = np.arange(0, 2000, 5), np.where(z > 0, 1.0, 0.1)
        logs = 0.5 * x + 0.1 * y**2 + rng.normal(-(noise**2) / 2, noise)
        weights = special.softmax(smooth_log_weights(np.exp(draws.T), rows, pareto_smoothed(logs[rows])[0]))
        found.append([weights @ x, weights @ y**2, weights @ z])
    assert np.mean(found, axis=0) == pytest.approx([0.5, 1.25, 0], abs=0.1)
    assert np.std(found, axis=0)[[0, 2]].max() < 0.1
