"""Resampling chains by importance weights.

Each chain is resampled in its own order. A draw with a large weight is repeated, so R-hat and the effective
sample size show both the chain's autocorrelation and the unevenness of the weights.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import special


def resample_chains(
    log_weights: Float[np.ndarray, "chain draw"], rng: np.random.Generator, draws: int | None = None
) -> Int[np.ndarray, " chain*draw"]:
    """Return the rows of a systematic resample of each chain, in their order.

    Each chain keeps its length, unless it is to have another number of `draws`.
    """
    chains, length = log_weights.shape
    totals = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    draws = draws or length
    points = (np.arange(draws) + rng.random((chains, 1))) / draws * totals[:, -1:]
    return np.concatenate([np.searchsorted(totals[c], points[c]) + c * length for c in range(chains)])


def efficiency(log_weights: np.ndarray) -> float:
    """Return the proportion of the effective sample size that the weights leave, or 0 if any is undefined."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    return float(1 / np.sum(special.softmax(log_weights) ** 2) / log_weights.size)


def efficiency_if_solved(log_weights: np.ndarray) -> float:
    """Return the `efficiency` of the draws that were solved."""
    solved = log_weights[np.isfinite(log_weights)]
    return efficiency(solved) if len(solved) else 0.0
