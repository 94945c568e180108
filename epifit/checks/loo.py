"""Leave-one-out cross-validation by Pareto-smoothed importance sampling (PSIS-LOO), and stacking."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float
from scipy import optimize, special

from epifit.analysis.probability import effective_size

# If the log likelihood of an observation varies less than this between draws, as for a 0 long after the
# epidemic, its importance weights are equal and there is no tail to fit.
_CONSTANT_RANGE = 1e-3


@dataclass(frozen=True, eq=False)
class PointwiseScore:
    """How well a fit would predict each observation, had it not been fitted to it.

    Attributes
    ----------
    elpd : ndarray
        The expected log predictive density of each observation.
    parameters : ndarray
        Each observation's contribution to the effective number of parameters.
    """

    elpd: Float[np.ndarray, " observation"]
    parameters: Float[np.ndarray, " observation"]


@dataclass(frozen=True, eq=False)
class Loo(PointwiseScore):
    """The results of PSIS-LOO, in which each observation is predicted from all the others.

    Attributes
    ----------
    pareto_k : ndarray
        The Pareto shape diagnostic of each estimate.
    max_k : float
        The value of `pareto_k` above which an estimate is unreliable, for this number of draws.
    """

    pareto_k: Float[np.ndarray, " observation"]
    max_k: float


def leave_one_out(log_likelihood: Float[np.ndarray, "chain draw observation"]) -> Loo:
    """Return the PSIS-LOO estimate for each observation (Vehtari, Gelman and Gabry, 2017)."""
    size = log_likelihood[..., 0].size
    elpd, pareto_k = np.array([_psis(column) for column in np.moveaxis(log_likelihood, -1, 0)]).T
    in_sample = special.logsumexp(log_likelihood, axis=(0, 1), b=1 / size)
    return Loo(elpd, in_sample - elpd, pareto_k, min(1 - 1 / np.log10(size), 0.7))


def _psis(log_likelihood: Float[np.ndarray, "chain draw"]) -> tuple[float, float]:
    """Return the leave-one-out log predictive density of one observation, and its Pareto k."""
    unsmoothed = -special.logsumexp(-log_likelihood, b=1 / log_likelihood.size)
    if np.ptp(log_likelihood) < _CONSTANT_RANGE:
        return unsmoothed, 0.0
    likelihood = np.exp(log_likelihood - log_likelihood.max()).ravel()
    efficiency = effective_size(likelihood, len(log_likelihood)) / log_likelihood.size
    try:
        with np.errstate(all="ignore"):
            elpd, k, _ = array_stats.loo(log_likelihood, r_eff=efficiency)
    except ValueError:
        # There are too few distinct draws to fit a Pareto tail.
        return unsmoothed, np.inf
    return (float(elpd), float(k)) if np.isfinite(elpd + k) else (unsmoothed, np.inf)


def standard_error(pointwise: Float[np.ndarray, " observation"]) -> float:
    """Return the standard error of the sum of `pointwise`, treating the observations as independent."""
    return float(np.sqrt(len(pointwise) * pointwise.var()))


def stacking_weights(pointwise: Sequence[Float[np.ndarray, " observation"]]) -> Float[np.ndarray, " fit"]:
    """Return the weights of the mixture of fits that best predicts the left-out observations.

    `pointwise` holds the `elpd` of each fit. The method is that of Yao, Vehtari, Simpson and Gelman
    (2018).
    """
    densities = special.softmax(np.array(pointwise), axis=0)

    def loss_and_gradient(weights: Float[np.ndarray, " fit"]) -> tuple[float, Float[np.ndarray, " fit"]]:
        mixture = weights @ densities + 1e-300
        # The weights sum to 1 at the minimum of this loss, so bounds are the only constraint needed.
        return weights.sum() - np.log(mixture).mean(), 1 - (densities / mixture).mean(axis=1)

    start = np.full(len(densities), 1 / len(densities))
    bounds = [(1e-12, None)] * len(start)
    weights = optimize.minimize(loss_and_gradient, start, jac=True, bounds=bounds, tol=1e-12).x
    return weights / weights.sum()
