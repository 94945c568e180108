"""The settings of a retry, and the time budget that all retries of a fit share.

Time is estimated from the gradients that a run takes, and not read from a clock. So a seed gives the same
draws on a slow machine as on a quick one.
"""

from epifit.inference.mcmc.convergence import MIN_ESS, Convergence
from epifit.problem.problem import Problem
from epifit.problem.schema import SamplerConfig

# By default the retries may take this many seconds of one core, or this multiple of the first attempt.
_DEFAULT_SECONDS, _DEFAULT_MULTIPLE = 300.0, 3.0
# A gradient takes about this many seconds for each state in each segment. A filter takes as long again for
# each further state, and the change of variables for a trend makes it this many times as long.
_SECONDS_FOR_A_STATE, _WITH_TREND = 1e-6, 3
# With a higher acceptance rate, the steps shorten roughly as this power of the rate of rejection.
_SHORTENING = 0.4


def retry_settings(settings: SamplerConfig, convergence: Convergence) -> SamplerConfig:
    """Return the settings of a retry: shorter steps against divergences, more draws against slow mixing."""
    target, draws = settings.target_accept or 0.8, settings.draws
    if convergence.divergences:
        target = 1 - (1 - target) / (4 if convergence.diverges else 2)
    if not convergence.mixed:
        draws *= 2 if min(convergence.min_ess_bulk, convergence.min_ess_tail) > MIN_ESS / 2 else 3
    return settings.model_copy(update={"target_accept": target, "draws": draws})


def gradients_after(last: SamplerConfig, steps: float, retry: SamplerConfig | None) -> float:
    """Return the gradients that a `retry` will take, or without one a continuation of the `last` chains.

    Their transitions took this many `steps` on average.
    """
    if retry is None:
        return last.chains * last.draws * steps
    shorter = ((1 - (last.target_accept or 0.8)) / (1 - (retry.target_accept or 0.8))) ** _SHORTENING
    return float(retry.chains * (retry.tune + retry.draws) * steps * shorter)


def seconds_of(problem: Problem, gradients: float, reparameterised: bool) -> float:
    """Return roughly the seconds that one core takes for this many gradients, to within a factor of 3."""
    states = len(problem.structure.states) ** (2 if problem.noise else 1)
    size = states * (len(problem.edges) - 1) * (len(problem.regions) or 1)
    return float(gradients * size * _SECONDS_FOR_A_STATE * (_WITH_TREND if reparameterised else 1))


def budget(settings: SamplerConfig, first_attempt: float) -> float:
    """Return the seconds for all retries, after a first attempt that took this many."""
    if settings.retry_minutes is None:
        return max(_DEFAULT_SECONDS, _DEFAULT_MULTIPLE * first_attempt)
    return 60 * settings.retry_minutes
