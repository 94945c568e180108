"""Whether counts simulated from the fit, or from the priors, look like the data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifit.checks.fit_warnings import Check, FitWarning, listed
from epifit.posterior.posterior import Posterior
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream

# Shared out among the series. A posterior predictive p-value is small less often than its level says.
LEVEL = 0.01
PRIOR_LEVEL = 0.002
# A long series shows up flaws too small to matter, so these must be passed as well.
LEAST_AUTOCORRELATION = 0.3
LEAST_COVERAGE = 0.8
# Autocorrelation is a keener test than runs. A series with fewer counts than `SHORT` can hardly support a
# freer model, so there it counts by itself only against a curve that explains less than this.
WELL_EXPLAINED = 0.8
SHORT = 20
OUTLIER_RESIDUAL = 5.0
# The square root of a Poisson count has a standard deviation of about 0.5, or less if its mean is near 0.
_LEAST_SD = 0.35
_SHORTEST = 5


@dataclass(frozen=True, eq=False)
class SeriesCheck:
    """One stream in one region. Each `_p` is the share of simulated series as extreme; NaN if untested.

    Residuals are of square roots, in standard deviations of the noise. `runs` counts their stretches of one
    sign, and `autocorrelation` is between neighbours; both are means over the draws. `explained` is the share
    of the square roots' variance that the mean curve accounts for.
    """

    stream: str
    region: str
    cells: int
    coverage_50: float
    coverage_90: float
    residuals: np.ndarray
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
        return f"{self.stream} in {self.region}" if self.region else self.stream


def examine(posterior: Posterior, *, prior: bool = False) -> tuple[SeriesCheck, ...]:
    """Every series that has data, against the posterior's predictions or the prior's."""
    solution = posterior.prior_solution if prior else posterior.solution
    simulated = posterior.prior_predictive if prior else posterior.predictive
    found = []
    for stream, means in zip(posterior.problem.streams, solution.expected, strict=True):
        for index, region in enumerate(posterior.problem.regions or [""]):
            own, solved = stream.region(index), solution.solved[:, index]
            if solved.any() and (own.seen | own.censored).any():
                found.append(
                    _series(own, region, means[solved, index], simulated[stream.name][solved, index])
                )
    return tuple(found)


def _two_sided(simulated: np.ndarray, observed: float) -> float:
    return min(1.0, 2 * float(min(np.mean(simulated <= observed), np.mean(simulated >= observed))))


def _runs(residuals: np.ndarray) -> np.ndarray:
    return 1 + np.diff(residuals > 0, axis=1).sum(axis=1)


def _autocorrelation(residuals: np.ndarray) -> np.ndarray:
    return np.sum(residuals[:, 1:] * residuals[:, :-1], axis=1) / (np.sum(residuals**2, axis=1) + 1e-12)


def _series(stream: Stream, region: str, means: np.ndarray, simulated: np.ndarray) -> SeriesCheck:
    """`stream` has one region; `means` and `simulated` are (draw, period)."""
    seen, censored, counts = stream.seen[0], stream.censored[0], stream.data.values[0]
    # Whole counts at the ends, which an interval then holds with at least its stated chance.
    levels = np.quantile(simulated, [0.05, 0.25, 0.75, 0.95], axis=0, method="inverted_cdf")

    def coverage(low: np.ndarray, high: np.ndarray) -> float:
        inside = np.where(censored, low < stream.data.below[0], (low <= counts) & (counts <= high))
        return float(inside[seen | censored].mean())

    residuals = np.full(len(counts), np.nan)
    basics = stream.name, region, int(np.sum(seen | censored)), coverage(*levels[1:3]), coverage(*levels[::3])
    if not seen.any():
        return SeriesCheck(*basics, residuals)
    if stream.trials is not None:
        means = means * stream.trials[0]
    counts, simulated, (low, high) = counts[seen], simulated[:, seen], levels[::3, seen]
    # Each draw is judged by its own mean, so that doubt about the curve is not mistaken for a run of noise.
    noise = np.sqrt(simulated) - np.sqrt(means[:, seen])
    offset, scale = noise.mean(axis=0), np.maximum(noise.std(axis=0), _LEAST_SD)
    alike = (noise - offset) / scale
    actual = alike + (np.sqrt(counts) - np.sqrt(simulated)) / scale
    residuals[seen] = actual.mean(axis=0)
    beyond = (counts > simulated.max(axis=0)) | (counts < simulated.min(axis=0))
    outliers = np.flatnonzero(seen)[beyond & (np.abs(residuals[seen]) > OUTLIER_RESIDUAL)]
    missed = np.sum((simulated < low) | (simulated > high), axis=1)
    tests = {
        "coverage_p": np.mean(missed >= np.sum((counts < low) | (counts > high))),
        "total_p": _two_sided(simulated.sum(axis=1), counts.sum()),
    }
    if len(counts) >= _SHORTEST:
        runs, correlation = _runs(actual), _autocorrelation(actual)
        tests |= {
            "explained": 1
            - np.mean((residuals[seen] * scale) ** 2) / max(np.sqrt(counts).var(), _LEAST_SD**2),
            "runs": runs.mean(),
            "expected_runs": _runs(alike).mean(),
            "runs_p": np.mean(_runs(alike) <= runs),
            "autocorrelation": correlation.mean(),
            "autocorrelation_p": np.mean(_autocorrelation(alike) >= correlation),
        }
        if stream.trials is None:
            tests["peak_height_p"] = _two_sided(simulated.max(axis=1), counts.max())
            tests["peak_time_p"] = _two_sided(simulated.argmax(axis=1), float(counts.argmax()))
    figures: dict[str, Any] = {name: float(value) for name, value in tests.items()}
    return SeriesCheck(*basics, residuals, tuple(outliers.tolist()), **figures)


def overall_coverage(series: Sequence[SeriesCheck]) -> float:
    """The share of all observations that lie inside their 90% interval."""
    cells = sum(one.cells for one in series)
    return sum(one.cells * one.coverage_90 for one in series) / cells if cells else np.nan


def fit_check(problem: Problem, series: Sequence[SeriesCheck]) -> Check:
    finding = f"{overall_coverage(series):.0%} of the observations lie inside their 90% predictive interval."
    if tested := [one for one in series if one.runs_p >= 0]:
        worst = min(tested, key=lambda one: one.runs_p)
        finding += (
            f" The residuals of {worst.label} make {worst.runs:.0f} runs of one sign, "
            f"where noise would make {worst.expected_runs:.0f}; "
            f"their autocorrelation is {worst.autocorrelation:.2f}."
        )
    return Check("Fit to the data", finding, (*_poor_fit(problem, series), *_outliers(problem, series)))


def _drifts(one: SeriesCheck, level: float) -> bool:
    keen = one.cells >= SHORT or one.explained < WELL_EXPLAINED
    unlikely = one.runs_p < level or (keen and one.autocorrelation_p < level)
    return unlikely and one.autocorrelation > LEAST_AUTOCORRELATION


def _poor_fit(problem: Problem, series: Sequence[SeriesCheck]) -> Iterator[FitWarning]:
    level = LEVEL / max(len(series), 1)
    drifting = [one for one in series if _drifts(one, level)]
    # One wild count is its series' peak, and has a warning of its own.
    peaks = [
        one for one in series if min(one.peak_height_p, one.peak_time_p) < level / 5 and not one.outliers
    ]
    narrow = [one for one in series if one.coverage_p < level and one.coverage_90 < LEAST_COVERAGE]
    causes, remedies = [], []
    if drifting:
        causes.append(
            f"The model is too rigid for {listed(one.label for one in drifting)}: the counts stay above or "
            "below it for long stretches (residual autocorrelation "
            f"{max(o.autocorrelation for o in drifting):.2f})."
        )
    if peaks:
        causes.append(
            f"The model misses the height or the time of the peak of {listed(o.label for o in peaks)}."
        )
    if drifting or peaks:
        remedies.append(
            "Give the trend a shorter `spacing` or a wider prior on its scale, or add a step."
            if problem.trends
            else "Let transmission change in time, with --trend or trend = true."
        )
    if narrow:
        causes.append(
            f"Only {overall_coverage(narrow):.0%} of {listed(one.label for one in narrow)} lie inside their "
            "90% predictive interval."
        )
        remedies.append(
            'Allow more noise: likelihood = "negative_binomial", with a wide prior on overdispersion.'
        )
    if causes:
        causes.append("The estimates may be sharp and wrong.")
        yield FitWarning("poor_fit", " ".join(causes), " ".join(remedies))


def _outliers(problem: Problem, series: Sequence[SeriesCheck]) -> Iterator[FitWarning]:
    starts = {stream.name: stream.data.start for stream in problem.streams}
    places = [
        f"{problem.clock.label(starts[one.stream][period])} ({one.label})"
        for one in series
        for period in one.outliers
    ]
    if places:
        yield FitWarning(
            "outliers",
            f"The fit cannot explain the count{'s' * (len(places) > 1)} for {listed(places)}.",
            "Check the source for a backlog or a typing error. Blank what is wrong, or set outliers = true "
            "under [observation].",
            serious=False,
        )


def prior_check(series: Sequence[SeriesCheck]) -> Check:
    if not series:
        return Check("Predictions of the priors", "No draw from the priors could be solved.")
    finding = f"{overall_coverage(series):.0%} of the observations lie inside the priors' own 90% interval."
    level = PRIOR_LEVEL / len(series)
    odd = listed(one.label for one in series if one.total_p < level or one.peak_height_p < level)
    caution = FitWarning(
        "prior_conflict",
        f"The priors almost never give a total or a peak like that of {odd}.",
        "Check the population, the reporting fraction and the units of the priors; --prior-only shows what "
        "they imply.",
    )
    return Check("Predictions of the priors", finding, (caution,) * bool(odd))
