"""Posterior and prior predictive checks: whether simulated series resemble the observed ones.

With noise, a hidden path that was drawn given the counts follows them however wrong the model is. Each count
is therefore compared with its prediction one step ahead, from the counts before it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from epifit.checks.bands import bands_by_family, is_single_survey, series_names
from epifit.checks.fit_warnings import Check, FitWarning, short_list
from epifit.checks.residuals import MIN_SD, predicted_means, standardised_residuals
from epifit.inference.likelihood.base import Solution
from epifit.posterior.posterior import Posterior
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream
from epifit.rounding import percent

# Significance levels, each divided among the series of a fit. Posterior predictive p-values are conservative.
POSTERIOR_LEVEL = 0.01
PRIOR_LEVEL = 0.002
# In a long series even a negligible misfit is significant, so a warning also needs an autocorrelation above
# the first of these, or a coverage of the 90% intervals below the second.
MAX_AUTOCORRELATION = 0.3
MIN_COVERAGE = 0.8
# The autocorrelation test is more powerful than the runs test. A short series can hardly support a more
# flexible model, so there autocorrelation alone raises a warning only if the fit explains little variance.
SHORT_SERIES = 20
MIN_EXPLAINED_VARIANCE = 0.8
OUTLIER_RESIDUAL = 5.0
# A series with fewer observations gets only the tests of coverage and of the total.
_MIN_LENGTH = 5


@dataclass(frozen=True, eq=False)
class SeriesCheck:
    """The predictive check of one stream in one region.

    Each field that ends in `_p` is a predictive p-value: the proportion of simulated series that are at least
    as extreme as the data. A field is NaN if its test was not run. All fields but `residuals` and `outliers`
    are keys of `summary.json`. Predictions one step ahead do not join into a series that the model could
    produce, so they get no test of the total or the peak.

    Attributes
    ----------
    cells : int
        The number of observations, suppressed counts included.
    coverage_50, coverage_90 : float
        The proportions of the observations that lie inside their central predictive intervals.
    residuals : ndarray
        The residual of the square root of each count, in standard deviations of its prediction.
        It is NaN where the count is missing or suppressed.
    outliers : tuple of int
        The indices of the periods whose counts are outliers.
    runs, expected_runs : float
        The number of runs of residuals with the same sign, in the data and in simulated series. Both are
        means over the draws.
    autocorrelation : float
        The lag-1 autocorrelation of the residuals, as a mean over the draws.
    explained : float
        The proportion of the variance of the square roots of the counts that the predictions explain.
    """

    stream: str
    region: str
    cells: int
    coverage_50: float
    coverage_90: float
    residuals: Float[np.ndarray, " period"]
    outliers: tuple[int, ...] = ()
    coverage_p: float = np.nan
    runs: float = np.nan
    expected_runs: float = np.nan
    runs_p: float = np.nan
    autocorrelation: float = np.nan
    autocorrelation_p: float = np.nan
    explained: float = np.nan
    peak_height_p: float = np.nan
    peak_time_p: float = np.nan
    total_p: float = np.nan

    @property
    def label(self) -> str:
        """Return the name of the series in a sentence, such as "deaths in North"."""
        return _labels([self])


def compare_with_data(posterior: Posterior, *, prior: bool = False) -> tuple[SeriesCheck, ...]:
    """Return the posterior predictive check of every series that has data, or the prior one if `prior`."""
    solution = posterior.prior_solution if prior else posterior.solution
    simulated = posterior.prior_predictive if prior else posterior.predictive
    problem, means = posterior.problem, predicted_means(posterior.problem, solution)
    return tuple(
        check
        for stream in problem.streams
        for check in _by_region(problem, stream, solution, means[stream.name], simulated[stream.name])
    )


def compare_total(posterior: Posterior) -> tuple[SeriesCheck, ...]:
    """Return the posterior predictive checks of the total over the age bands, if the main stream is one.

    A misfit in time that all the bands share may be clear only in their total, if each has few counts.
    """
    problem, total = posterior.problem, posterior.problem.streams[0]
    if total.fitted or is_single_survey(total):
        return ()
    means, solution = predicted_means(problem, posterior.solution)[total.name], posterior.solution
    return tuple(
        _by_region(problem, replace(total, fitted=True), solution, means, predicted(posterior, total))
    )


def predicted(posterior: Posterior, stream: Stream) -> Float[np.ndarray, "draw region period"]:
    """Return the counts that a stream could have had. Those of a total are the sums of its bands'.

    With noise, each band is predicted given the bands before it, so the total has a prediction of its own.
    """
    if stream.fitted or posterior.solution.one_step:
        return posterior.predictive[stream.name]
    return np.sum(
        [posterior.predictive[band.name] for band in bands_by_family(posterior.problem)["cases"]], 0
    )


def _by_region(
    problem: Problem,
    stream: Stream,
    solution: Solution,
    means: Float[np.ndarray, "draw region period"],
    simulated: Float[np.ndarray, "draw region period"],
) -> Iterator[SeriesCheck]:
    for index, region in enumerate(problem.regions or [""]):
        series, solved = stream.region(index), solution.solved[:, index]
        if solved.any() and (series.seen | series.censored).any():
            draws = means[solved, index], simulated[solved, index]
            yield _check_series(series, region, *draws, one_step=bool(solution.one_step))


def _two_sided_p(simulated: Float[np.ndarray, " draw"], observed: float) -> float:
    return min(1.0, 2 * float(min(np.mean(simulated <= observed), np.mean(simulated >= observed))))


def _count_runs(residuals: Float[np.ndarray, "draw period"]) -> Int[np.ndarray, " draw"]:
    return 1 + np.diff(residuals > 0, axis=1).sum(axis=1)


def _autocorrelation(residuals: Float[np.ndarray, "draw period"]) -> Float[np.ndarray, " draw"]:
    return np.sum(residuals[:, 1:] * residuals[:, :-1], axis=1) / (np.sum(residuals**2, axis=1) + 1e-12)


def _check_series(
    stream: Stream,
    region: str,
    means: Float[np.ndarray, "draw period"],
    simulated: Float[np.ndarray, "draw period"],
    *,
    one_step: bool,
) -> SeriesCheck:
    """Return the check of a stream that has one region, from each draw's expected and simulated counts."""
    seen, censored, counts = stream.seen[0], stream.censored[0], stream.data.values[0]
    # With whole counts as its limits, an interval has at least its nominal coverage.
    limits = np.quantile(simulated, [0.05, 0.25, 0.75, 0.95], axis=0, method="inverted_cdf")

    def coverage(low: Float[np.ndarray, " period"], high: Float[np.ndarray, " period"]) -> float:
        inside = np.where(censored, low < stream.data.below[0], (low <= counts) & (counts <= high))
        return float(inside[seen | censored].mean())

    residuals = np.full(len(counts), np.nan)
    cells, coverages = int(np.sum(seen | censored)), (coverage(*limits[1:3]), coverage(*limits[::3]))
    if not seen.any():
        return SeriesCheck(stream.name, region, cells, *coverages, residuals)
    observed_residuals, simulated_residuals, scale = standardised_residuals(stream, means, simulated)
    counts, simulated, (low, high) = counts[seen], simulated[:, seen], limits[::3, seen]
    residuals[seen] = observed_residuals.mean(axis=0)
    beyond = (counts > simulated.max(axis=0)) | (counts < simulated.min(axis=0))
    outliers = np.flatnonzero(seen)[beyond & (np.abs(residuals[seen]) > OUTLIER_RESIDUAL)]
    outside = np.sum((simulated < low) | (simulated > high), axis=1)
    tests = {"coverage_p": np.mean(outside >= np.sum((counts < low) | (counts > high)))}
    if not one_step:
        tests["total_p"] = _two_sided_p(simulated.sum(axis=1), counts.sum())
    if len(counts) >= _MIN_LENGTH:
        runs, correlation = _count_runs(observed_residuals), _autocorrelation(observed_residuals)
        expected_runs, variance = _count_runs(simulated_residuals), max(np.sqrt(counts).var(), MIN_SD**2)
        tests |= {
            "explained": 1 - np.mean((residuals[seen] * scale) ** 2) / variance,
            "runs": runs.mean(),
            "expected_runs": expected_runs.mean(),
            "runs_p": np.mean(expected_runs <= runs),
            "autocorrelation": correlation.mean(),
            "autocorrelation_p": np.mean(_autocorrelation(simulated_residuals) >= correlation),
        }
        if stream.trials is None and not one_step:
            tests["peak_height_p"] = _two_sided_p(simulated.max(axis=1), counts.max())
            tests["peak_time_p"] = _two_sided_p(simulated.argmax(axis=1), float(counts.argmax()))
    statistics = {name: float(value) for name, value in tests.items()}
    return SeriesCheck(
        stream.name, region, cells, *coverages, residuals, tuple(outliers.tolist()), **statistics
    )


def overall_coverage(checks: Sequence[SeriesCheck]) -> float:
    """Return the proportion of all observations inside their 90% predictive intervals, or NaN if none."""
    observations = sum(check.cells for check in checks)
    return sum(check.cells * check.coverage_90 for check in checks) / observations if observations else np.nan


def intervals_name(problem: Problem) -> str:
    """Return what the intervals of a fit's predicted counts are called."""
    return "one-step-ahead intervals" if problem.noise else "predictive intervals"


def _labels(checks: Sequence[SeriesCheck]) -> str:
    return series_names((check.stream, check.region) for check in checks)


def check_posterior_predictive(
    problem: Problem, checks: Sequence[SeriesCheck], totals: Sequence[SeriesCheck] = ()
) -> Check:
    """Return the check for poor fit and for outliers, over all series and any `totals` over the age bands."""
    coverage = overall_coverage(checks)
    finding = f"{percent(coverage)} of the observations lie inside their 90% {intervals_name(problem)}."
    if tested := [check for check in (*totals, *checks) if check.runs_p >= 0]:
        worst = min(tested, key=lambda check: check.runs_p)
        finding += (
            f" The residuals of {worst.label} form {worst.runs:.0f} runs of the same sign, against "
            f"{worst.expected_runs:.0f} expected by chance; their autocorrelation is "
            f"{worst.autocorrelation:z.2f}."
        )
    # The bands of a single survey are judged together, by the check of the pattern by age.
    surveys = {stream.name for stream in problem.streams if is_single_survey(stream)}
    series = [check for check in checks if check.stream not in surveys]
    warnings = (*_poor_fit_warning(problem, [*totals, *series]), *_outlier_warning(problem, series))
    return Check("Posterior predictive check", finding, warnings)


def _is_autocorrelated(check: SeriesCheck, level: float) -> bool:
    use_autocorrelation = check.cells >= SHORT_SERIES or check.explained < MIN_EXPLAINED_VARIANCE
    significant = check.runs_p < level or (use_autocorrelation and check.autocorrelation_p < level)
    return significant and check.autocorrelation > MAX_AUTOCORRELATION


def _more_flexibility(problem: Problem) -> str:
    """Return the remedy for a model that cannot follow the counts."""
    if problem.noise:
        variables = f"{problem.noise[0].sd} and {problem.noise[0].memory}"
        return (
            f"Give {variables} wider priors, or add what the model lacks, such as a season or a step change."
        )
    if problem.trends:
        return (
            "Give the trend a shorter `spacing` or a wider prior on its scale, add a step change, or use "
            "--noise in its place."
        )
    return "Let transmission vary over time, with --noise or --trend (noise = true or trend = true)."


def _poor_fit_warning(problem: Problem, checks: Sequence[SeriesCheck]) -> Iterator[FitWarning]:
    level = POSTERIOR_LEVEL / max(len(checks), 1)
    autocorrelated = [check for check in checks if _is_autocorrelated(check, level)]
    # A single outlier is often the peak of its series, and it has a warning of its own.
    missed_peak = [
        check
        for check in checks
        if min(check.peak_height_p, check.peak_time_p) < level / 5 and not check.outliers
    ]
    undercovered = [
        check for check in checks if check.coverage_p < level and check.coverage_90 < MIN_COVERAGE
    ]
    causes, remedies = [], []
    if autocorrelated:
        prediction = "their one-step-ahead predictions" if problem.noise else "the fitted curve"
        causes.append(
            f"The model is too inflexible to fit {_labels(autocorrelated)}: the counts stay above or below "
            f"{prediction} for long periods (residual autocorrelation "
            f"{max(check.autocorrelation for check in autocorrelated):.2f})."
        )
    if missed_peak:
        causes.append(f"The model misses the height or the timing of the peak of {_labels(missed_peak)}.")
    if autocorrelated or missed_peak:
        remedies.append(_more_flexibility(problem))
    if undercovered:
        causes.append(
            f"Only {percent(overall_coverage(undercovered))} of the observations of {_labels(undercovered)} "
            f"lie inside their 90% {intervals_name(problem)}."
        )
        remedies.append(
            'Allow more observation noise: use likelihood = "negative_binomial", with a wide prior on '
            "overdispersion."
        )
    if causes:
        causes.append("The estimates may be wrong even where their intervals are narrow.")
        yield FitWarning("poor_fit", " ".join(causes), " ".join(remedies))


def _outlier_warning(problem: Problem, checks: Sequence[SeriesCheck]) -> Iterator[FitWarning]:
    starts = {stream.name: stream.data.start for stream in problem.streams}
    alike: dict[tuple[str, str, str], list[SeriesCheck]] = {}
    for check in checks:
        for day in (problem.clock.label(starts[check.stream][period]) for period in check.outliers):
            alike.setdefault((day, check.stream.partition("[")[0], check.region), []).append(check)
    if outliers := [f"{day} ({_labels(bands)})" for (day, _, _), bands in alike.items()]:
        yield FitWarning(
            "outliers",
            f"The model cannot explain the count{'s' * (len(outliers) > 1)} for {short_list(outliers)}.",
            "Check the source for a reporting backlog or a typing error. Leave a wrong count blank, or set "
            "outliers = true under [observation].",
            serious=False,
        )


def check_prior_predictive(checks: Sequence[SeriesCheck]) -> Check:
    """Return the check that the priors can produce the observed total and peak height of every series."""
    title = "Prior predictive check"
    if not checks:
        return Check(title, "The model could not be solved for any draw from the priors.")
    coverage = overall_coverage(checks)
    finding = f"{percent(coverage)} of the observations lie inside their 90% prior predictive intervals."
    level = PRIOR_LEVEL / len(checks)
    extreme = [check for check in checks if check.total_p < level or check.peak_height_p < level]
    warning = FitWarning(
        "prior_conflict",
        f"Simulations from the priors almost never give a total or a peak like that of {_labels(extreme)}.",
        "Check the population size, the reporting fraction and the units of the priors. Run with "
        "--prior-only to see what the priors imply.",
    )
    return Check(title, finding, (warning,) if extreme else ())
