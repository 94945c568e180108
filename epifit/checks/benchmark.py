"""The benchmark that a model should beat: a negative binomial autoregression, which knows no epidemiology.

The mean of each count is `a + b * previous count`, as in Wheeler et al. (2024). Each stream in each region
has its own `a`, `b` and overdispersion, at their maximum likelihood. The benchmark covers exactly the counts
that the model's likelihood does:

- The first count stands in for the one before it, because the model fits its starting state too.
- Counts of a flow are compared per day, so periods may differ in length.
- After a gap, the recursion is run once for each missing period, and the overdispersion grows with it.
- A suppressed count has the probability of being below its bound, and predicts as the middle of its range.
- A survey's proportion positive follows the same recursion, with a beta-binomial distribution.
- An age band with no more counts than the autoregression has numbers, as in a single survey, is left out. The
  autoregression would fit it exactly, and there may be dozens of them.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import optimize, stats

from epifit.inference.likelihood.distributions import NegativeBinomial
from epifit.inference.likelihood.observation import MINIMUM_MEAN
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream

# The numbers that are fitted to each series: `a`, `b`, the overdispersion and the starting value.
PARAMETERS_PER_SERIES = 4
# The search is in the logarithms of `a` over the series' mean, of `b`, and of the overdispersion.
_BOUNDS = np.log([(1e-12, 1e2), (1e-6, 1e2), (1e-6, 1e3)])
_STARTS = np.log([(0.02, 0.95, 0.1), (0.8, 0.2, 0.5)])
# A longer gap counts as this many periods, so that the powers of `b` stay finite.
_MAX_STEPS = 30


@dataclass(frozen=True)
class Benchmark:
    """The maximum log likelihood of the autoregressions of all series, and how many numbers they fit.

    `omitted` names the streams that are left out. If they all are, the log likelihood is NaN.
    """

    log_likelihood: float
    parameters: int
    omitted: tuple[str, ...] = ()


def fit_benchmark(problem: Problem) -> Benchmark:
    """Return the benchmark of all the streams and regions of a problem together."""
    omitted = tuple(s.name for s in problem.streams if s.band and len(s.data.end) <= PARAMETERS_PER_SERIES)
    streams = (stream for stream in problem.streams if stream.name not in omitted)
    series = (stream.region(index) for stream in streams for index in range(len(stream.seen)))
    maxima = [_maximum_log_likelihood(one) for one in series if (one.seen | one.censored).any()]
    total = np.nan if omitted and not maxima else float(sum(maxima))
    return Benchmark(total, PARAMETERS_PER_SERIES * len(maxima), omitted)


def _maximum_log_likelihood(stream: Stream) -> float:
    """Return the log likelihood of the best autoregression of a stream that has one region."""
    data, used = stream.data, (stream.seen | stream.censored)[0]
    if stream.trials is not None:
        # A survey of nobody has probability 1 under any model, and no proportion to predict from.
        used = used & (stream.tested[0] > 0)
        if not used.any():
            return 0.0
    start, end, censored = data.start[used], data.end[used], stream.censored[0, used]
    largest = np.ceil(data.below[0, used]) - 1
    counts = np.where(censored, largest / 2, data.values[0, used])
    exposure = end - start if stream.flows else np.ones(len(counts))
    if stream.trials is not None:
        exposure = stream.tested[0, used]
    rates = counts / exposure
    typical, previous = (counts.sum() + 0.5) / exposure.sum(), np.append(rates[0], rates[:-1])
    missing = np.append(0, np.round((start[1:] - end[:-1]) / np.median(end - start)))
    steps = np.clip(1 + missing, 1, _MAX_STEPS).astype(int)

    def loss(logs: Float[np.ndarray, "3"]) -> float:
        a, b, overdispersion = np.exp(logs)
        powers = b ** np.arange(_MAX_STEPS + 1)
        rate = a * typical * powers.cumsum()[steps - 1] + powers[steps] * previous
        size = 1 / (overdispersion * (powers**2).cumsum()[steps - 1])
        if stream.trials is not None:
            chance = np.clip(rate, MINIMUM_MEAN, 1 - MINIMUM_MEAN)
            return -stats.betabinom.logpmf(counts, exposure, size * chance, size * (1 - chance)).mean()
        mean = rate * exposure
        terms = NegativeBinomial(mean, size).log_prob(counts)
        if censored.any():
            below = stats.nbinom.cdf(largest[censored], size[censored], (size / (size + mean))[censored])
            terms[censored] = np.log(np.fmax(below, 1e-300))
        return -terms.mean()

    searches = (
        optimize.minimize(loss, first, method="L-BFGS-B", jac="3-point", bounds=_BOUNDS) for first in _STARTS
    )
    return -len(counts) * min(search.fun for search in searches)
