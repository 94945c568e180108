"""The log likelihood of a fit, and the check that it is above that of the benchmark."""

from dataclasses import dataclass

import numpy as np

from epifit.checks.bands import series_names
from epifit.checks.benchmark import Benchmark
from epifit.checks.fit_warnings import Check, FitWarning
from epifit.posterior.posterior import Posterior, log_likelihood_by_draw


@dataclass(frozen=True)
class LogLikelihoods:
    """The log likelihood of the counts at the best draw. The fields are keys of `summary.json`.

    A value that was not calculated is NaN.

    Attributes
    ----------
    filter : float
        The Gaussian filter's highest value. Without noise, it is exact.
    particle, particle_se : float
        The particle filter's estimate at the same draw, and its standard error.
    benchmark : float
        The maximum log likelihood of the autoregression. The counts that it leaves out have the model's own
        terms, so that they add nothing to the difference.
    """

    filter: float
    particle: float
    particle_se: float
    benchmark: float

    @classmethod
    def of(cls, posterior: Posterior, benchmark: Benchmark) -> "LogLikelihoods":
        """Return the values of a fit. A prior-only run has only that of the benchmark."""
        found = dict.fromkeys(("filter", "particle", "particle_se"), np.nan)
        if checked := posterior.record.get("particle_check"):
            # The record is JSON, in which a number that is not finite is None or text.
            found = {key: np.nan if checked[key] is None else float(checked[key]) for key in found}
        elif not posterior.prior_only:
            found["filter"] = float(np.fmax.reduce(log_likelihood_by_draw(posterior)))
        return cls(**found, benchmark=benchmark.log_likelihood + _at_best_draw(posterior, benchmark.omitted))

    @property
    def model(self) -> float:
        """Return the value by which the model is judged, which is the particle filter's if there is one."""
        return self.filter if np.isnan(self.particle) else self.particle


def _at_best_draw(posterior: Posterior, streams: tuple[str, ...]) -> float:
    """Return the part of the best draw's log likelihood that is due to these streams."""
    if not streams or posterior.prior_only:
        return 0.0
    best = np.argmax(np.nan_to_num(log_likelihood_by_draw(posterior), nan=-np.inf))
    return float(sum(np.nansum(posterior.log_likelihood[name][best]) for name in streams))


def check_benchmark(posterior: Posterior, values: LogLikelihoods, benchmark: Benchmark) -> Check:
    """Return the check that the model explains the counts better than the autoregression does."""
    if np.isnan(values.benchmark):
        reason = (
            "The autoregression predicts each count from the one before, and the data have no such series."
        )
        return Check("Benchmark", reason, applies=False)
    source = ""
    if posterior.problem.noise:
        source = f" by the {'Gaussian' if np.isnan(values.particle) else 'particle'} filter"
    finding = (
        f"The log likelihood of the best draw is {values.model:,.1f}{source}, against "
        f"{values.benchmark:,.1f} for a negative binomial autoregression."
    )
    if benchmark.omitted:
        names = series_names((name, "") for name in benchmark.omitted)
        finding += f" Both have the model's own terms for {names}, which are too short for an autoregression."
    shortfall = values.benchmark - values.model
    # By chance alone, each number that the autoregression fits gains it about half a unit. This allows one.
    clear = shortfall > benchmark.parameters + 2 * np.nan_to_num(values.particle_se)
    meaning = (
        "The model therefore misses something that shapes the counts, and its intervals may be too narrow."
        if clear
        else "So small a difference may be chance, but the counts give no support to the model's mechanism."
    )
    warning = FitWarning(
        "below_benchmark",
        "The model explains the counts less well than an autoregression, which predicts each count from the "
        f"one before and knows no epidemiology: its log likelihood is {values.model:,.1f}{source}, against "
        f"{values.benchmark:,.1f}. {meaning}",
        "Look for what the model lacks, such as a season, a step change or loss of immunity. If some counts "
        "are late reports or backlogs, set late_reports or outliers to true under [observation]."
        if posterior.problem.noise
        else "Let transmission fluctuate at random, with --noise or noise = true.",
        serious=bool(clear),
    )
    return Check("Benchmark", finding, (warning,) if shortfall > 0 else ())
