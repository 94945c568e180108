"""The noise in a stream's counts: once for PyMC, and once in NumPy for predictions and pointwise checks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from epifit.problem.streams import Stream

# An outlier has the same mean and this negative binomial size: it is often a tenth, or five times, as large.
OUTLIER_SIZE = 0.5


def noise_variables(stream: Stream) -> dict[str, str]:
    """The variables that the noise depends on, by their role."""
    roles = {
        "dispersion": stream.table.likelihood == "negative_binomial",
        "outlier_share": stream.table.outliers,
    }
    return {role: stream.variable(role) for role, used in roles.items() if used}


def pymc_parts(
    stream: Stream, mean: Any, noise: Mapping[str, Any], trials: Any = None
) -> list[tuple[Any, Any]]:
    """The weight and PyMC distribution of each part of the mixture."""
    import pymc as pm

    if stream.table.likelihood == "binomial":
        return [(1.0, pm.Binomial.dist(n=trials, p=mean))]
    if "dispersion" in noise:
        usual = pm.NegativeBinomial.dist(mu=mean, alpha=noise["dispersion"])
    else:
        usual = pm.Poisson.dist(mu=mean)
    if "outlier_share" not in noise:
        return [(1.0, usual)]
    share = noise["outlier_share"]
    return [(1 - share, usual), (share, pm.NegativeBinomial.dist(mu=mean, alpha=OUTLIER_SIZE))]


def _noise(stream: Stream, values: Mapping[str, Any], mean: np.ndarray) -> dict[str, np.ndarray]:
    """Values of (draw) or (draw, region), made to broadcast against a `mean` of (draw, region, period)."""
    found = {role: np.asarray(values[name]) for role, name in noise_variables(stream).items()}
    return {
        role: value.reshape(value.shape + (1,) * (mean.ndim - value.ndim)) for role, value in found.items()
    }


def _negative_binomial(mean: np.ndarray, size: Any) -> Any:
    # Past this size the distribution is Poisson to rounding, and size / (size + mean) loses its digits.
    size = np.minimum(size, 1e9 * mean)
    return stats.nbinom(size, size / (size + mean))


def _parts(stream: Stream, mean: np.ndarray, values: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """The weight and SciPy distribution of each part of the mixture."""
    noise = _noise(stream, values, mean)
    if stream.trials is not None:
        return [(1.0, stats.binom(np.nan_to_num(stream.trials).astype(int), mean))]
    usual = _negative_binomial(mean, noise["dispersion"]) if "dispersion" in noise else stats.poisson(mean)
    if "outlier_share" not in noise:
        return [(1.0, usual)]
    return [
        (1 - noise["outlier_share"], usual),
        (noise["outlier_share"], _negative_binomial(mean, OUTLIER_SIZE)),
    ]


def log_likelihood(stream: Stream, mean: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
    """Of each cell, as (draw, region, period); NaN where a period is missing."""
    data, terms = stream.data, []
    for weight, dist in _parts(stream, mean, values):
        term = dist.logpmf(np.nan_to_num(data.values))
        if stream.censored.any():
            term = np.where(stream.censored, dist.logcdf(np.ceil(np.nan_to_num(data.below)) - 1), term)
        with np.errstate(divide="ignore"):
            terms.append(np.log(weight) + term)
    total = terms[0] if len(terms) == 1 else special.logsumexp(terms, axis=0)
    return np.where(stream.seen | stream.censored, total, np.nan)


def sample(
    stream: Stream, mean: np.ndarray, values: Mapping[str, Any], rng: np.random.Generator
) -> np.ndarray:
    """Counts that could be reported, shaped like `mean`; NaN where that is."""
    known = np.isfinite(mean)
    # NumPy's generators refuse means near the limit of a 64-bit integer.
    parts = _parts(stream, np.where(known, np.minimum(mean, 1e12), 0.5), values)
    counts = parts[0][1].rvs(size=mean.shape, random_state=rng)
    for weight, dist in parts[1:]:
        counts = np.where(
            rng.random(mean.shape) < weight, dist.rvs(size=mean.shape, random_state=rng), counts
        )
    return np.where(known, counts, np.nan)
