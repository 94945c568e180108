"""A smooth function of the draws that has the same effect on their means and variances as noisy weights.

A particle filter's weights are noisy and have a long tail, so using them as they are takes a run for every
draw, and one heavy weight can spoil a chain. Their regression on the variables needs only a few hundred runs.
"""

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float, Int
from scipy import optimize, special, stats

# The prior standard deviations of the coefficients of a normal score, and of its standardised square.
_LINEAR_SD, _QUADRATIC_SD = 0.3, 0.2


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the log weights with a smoothed tail, and that tail's Pareto shape (Vehtari et al. 2024)."""
    try:
        with np.errstate(all="ignore"):
            smoothed, shape = array_stats.psislw(-log_weights)
    except ValueError:
        # There are too few draws to fit a tail.
        return log_weights, np.inf
    return smoothed, float(shape)


def smooth_log_weights(
    draws: Float[np.ndarray, "draw variable"],
    rows: Int[np.ndarray, " weighed"],
    log_weights: Float[np.ndarray, " weighed"],
) -> Float[np.ndarray, " draw"]:
    """Return a log weight for every draw, given the noisy `log_weights` of some `rows`.

    It is quadratic in each variable's normal score. The weights themselves are regressed, with a log link,
    because the logarithm of an unbiased estimate is too low, and more so where it is noisier.
    """
    scores = stats.norm.ppf((stats.rankdata(draws, axis=0) - 0.5) / len(draws))
    # The coefficients of these features have standard normal priors.
    features = np.hstack([_LINEAR_SD * scores, _QUADRATIC_SD * (scores**2 - 1) / np.sqrt(2)])
    known, weights = features[rows], special.softmax(log_weights)
    effective, target = 1 / np.sum(weights**2), weights @ known

    def objective(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        fitted = known @ coefficients
        value = (
            effective * (special.logsumexp(fitted) - target @ coefficients) + coefficients @ coefficients / 2
        )
        return value, effective * (special.softmax(fitted) @ known - target) + coefficients

    found = optimize.minimize(objective, np.zeros(features.shape[1]), jac=True, method="L-BFGS-B")
    # The quadratic is not followed beyond the values that it takes where the weights are known.
    return np.asarray(np.minimum(features @ found.x, np.max(known @ found.x)))
