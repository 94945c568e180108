"""Leave-one-out cross-validation by Pareto-smoothed importance sampling, and stacking."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from scipy import optimize, special

from epifit.analysis.probability import effective_size

# A count whose log likelihood varies less than this between draws, such as a 0 long after the epidemic, has
# even weights and no tail to fit.
_FLAT = 1e-3


@dataclass(frozen=True, eq=False)
class Loo:
    """For each count: its log predictive density when left out, the Pareto k of that estimate, and its
    part of the effective number of parameters. An estimate is unreliable where k is above `most_k`."""

    elpd: np.ndarray
    pareto_k: np.ndarray
    parameters: np.ndarray
    most_k: float


def leave_one_out(log_likelihood: np.ndarray) -> Loo:
    """From (chain, draw, count) log likelihoods (Vehtari, Gelman and Gabry, 2017)."""
    size = log_likelihood[..., 0].size
    elpd, k = np.array([_one(cell) for cell in np.moveaxis(log_likelihood, -1, 0)]).T
    within = special.logsumexp(log_likelihood, axis=(0, 1), b=1 / size)
    return Loo(elpd, k, within - elpd, min(1 - 1 / np.log10(size), 0.7))


def _one(cell: np.ndarray) -> tuple[float, float]:
    unsmoothed = -special.logsumexp(-cell, b=1 / cell.size)
    if np.ptp(cell) < _FLAT:
        return unsmoothed, 0.0
    efficiency = effective_size(np.exp(cell - cell.max()).ravel(), len(cell)) / cell.size
    try:
        with np.errstate(all="ignore"):
            elpd, k, _ = array_stats.loo(cell, r_eff=efficiency)
    except ValueError:
        # Too few distinct draws to fit a tail to.
        return unsmoothed, np.inf
    return (float(elpd), float(k)) if np.isfinite(elpd + k) else (unsmoothed, np.inf)


def standard_error(pointwise: np.ndarray) -> float:
    """Of a sum over counts, taking them as independent."""
    return float(np.sqrt(len(pointwise) * pointwise.var()))


def stacking_weights(pointwise: Sequence[np.ndarray]) -> np.ndarray:
    """The mixture of fits that best predicts each count left out (Yao, Vehtari, Simpson and Gelman, 2018)."""
    densities = special.softmax(np.array(pointwise), axis=0)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = weights @ densities + 1e-300
        # At the least of this the weights sum to 1, so they need no constraint but their bounds.
        return weights.sum() - np.log(mixed).mean(), 1 - (densities / mixed).mean(axis=1)

    start = np.full(len(densities), 1 / len(densities))
    found = optimize.minimize(loss, start, jac=True, bounds=[(1e-12, None)] * len(start), tol=1e-12).x
    return found / found.sum()
