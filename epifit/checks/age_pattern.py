"""The check across the age bands of a stream: whether the model has the right pattern by age.

Each band's own predictive check cannot tell. In a single survey it has one count, and neighbouring bands that
all lie a little above the model pass one by one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from epifit.checks.bands import bands_by_family
from epifit.checks.fit_warnings import Check, FitWarning, short_list
from epifit.checks.predictive import POSTERIOR_LEVEL
from epifit.checks.residuals import predicted_means, standardised_residuals
from epifit.posterior.posterior import Posterior

# With many bands even a negligible excess of scatter is significant, so a warning also needs this much.
MAX_SCATTER = 1.5


@dataclass(frozen=True, eq=False)
class AgePattern:
    """The residuals of one stream in one region, along age. The fields are keys of `summary.json`.

    Attributes
    ----------
    residuals : tuple of float
        Each band's standardised residual. For a time series, it is the sum of those of its periods over the
        square root of their number, less the mean of that over the bands.
    run : tuple of str
        The neighbouring bands whose residuals together are furthest from 0.
    run_size : float
        The sum of their residuals over the square root of their number. It is positive if the data are above
        the model.
    scatter : float
        The root mean square of the residuals, which is about 1 if the model is right.
    run_p, scatter_p : float
        The proportion of simulated data with as large a run anywhere, and with as much scatter.
    """

    stream: str
    region: str
    bands: tuple[str, ...]
    residuals: tuple[float, ...]
    run: tuple[str, ...]
    run_size: float
    run_p: float
    scatter: float
    scatter_p: float


def compare_along_age(posterior: Posterior) -> tuple[AgePattern, ...]:
    """Return the pattern of each stream that has counts in several bands, in each region."""
    problem, solution, found = posterior.problem, posterior.solution, []
    for family, streams in bands_by_family(problem).items():
        means = predicted_means(problem, solution)
        for index, region in enumerate(problem.regions or [""]):
            solved = solution.solved[:, index]
            bands = [band for band in (stream.region(index) for stream in streams) if band.seen.any()]
            if len(bands) < 2 or not solved.any():
                continue
            sums = []
            for band in bands:
                draws = means[band.name][solved, index], posterior.predictive[band.name][solved, index]
                sums.append(np.sum(standardised_residuals(band, *draws)[:2], -1) / np.sqrt(band.seen.sum()))
            residuals = np.stack(sums, axis=-1)
            if len(bands[0].data.end) > 1:
                # What all bands have in common is a misfit in time, which their own checks find.
                residuals -= residuals.mean(axis=-1, keepdims=True)
            found.append(_pattern(family, region, tuple(band.band for band in bands), *residuals))
    return tuple(found)


def _run_sizes(residuals: Float[np.ndarray, "draw band"]) -> Float[np.ndarray, "draw run"]:
    """Return the size of every run of neighbouring bands, in the order of `numpy.triu_indices`."""
    first, last = np.triu_indices(residuals.shape[1])
    sums = np.cumsum(residuals, axis=1)
    return (sums[:, last] - (sums - residuals)[:, first]) / np.sqrt(last - first + 1)


def _pattern(
    stream: str,
    region: str,
    bands: tuple[str, ...],
    observed: Float[np.ndarray, "draw band"],
    simulated: Float[np.ndarray, "draw band"],
) -> AgePattern:
    residuals = observed.mean(axis=0)
    sizes = _run_sizes(residuals[None])[0]
    largest = int(np.abs(sizes).argmax())
    first, last = (int(ends[largest]) for ends in np.triu_indices(len(bands)))
    runs, simulated_runs = (np.abs(_run_sizes(own)).max(axis=1) for own in (observed, simulated))
    squares, simulated_squares = (np.mean(own**2, axis=1) for own in (observed, simulated))
    return AgePattern(
        stream,
        region,
        bands,
        tuple(residuals.tolist()),
        bands[first : last + 1],
        float(sizes[largest]),
        float(np.mean(simulated_runs >= runs)),
        float(np.sqrt(squares.mean())),
        float(np.mean(simulated_squares >= squares)),
    )


def check_age_pattern(posterior: Posterior, patterns: Sequence[AgePattern]) -> Iterator[Check]:
    """Yield the check, if some stream has counts in several bands."""
    if not patterns:
        return
    surveys = {stream.family for stream in posterior.problem.streams if stream.trials is not None}

    def label(pattern: AgePattern) -> str:
        name = "the survey" if pattern.stream == "cases" and "cases" in surveys else pattern.stream
        return f"{name} in {pattern.region}" if pattern.region else name

    def where(pattern: AgePattern) -> str:
        ends = dict.fromkeys([pattern.run[0], pattern.run[-1]])
        side = "low" if pattern.run_size > 0 else "high"
        return (
            f"the model is {abs(pattern.run_size):.1f} standard deviations too {side} in the "
            f"band{'s' * (len(ends) > 1)} {' to '.join(ends)}"
        )

    worst = min(patterns, key=lambda pattern: (pattern.run_p, -abs(pattern.run_size)))
    finding = (
        f"Over the {len(worst.bands)} age bands of {label(worst)}, the residuals have a root mean square of "
        f"{worst.scatter:.1f}, against about 1 by chance. In their largest run, {where(worst)} "
        f"({'p < 0.001' if worst.run_p < 0.001 else f'p = {worst.run_p:.2g}'})."
    )
    level, causes = POSTERIOR_LEVEL / len(patterns), []
    if runs := [pattern for pattern in patterns if pattern.run_p < level]:
        detail = f"for {label(worst)}, " * (len(runs) > 1) + where(worst)
        causes.append(f"The pattern by age is wrong for {short_list(map(label, runs))}: {detail}.")
    elif wide := [one for one in patterns if one.scatter_p < level and one.scatter > MAX_SCATTER]:
        causes.append(
            f"The age bands of {short_list(map(label, wide))} scatter about the model "
            f"{max(one.scatter for one in wide):.1f} times as widely as chance allows."
        )
    warning = FitWarning(
        "poor_fit",
        " ".join([*causes, "The estimates may be wrong even where their intervals are narrow."]),
        'Let transmission differ in those bands, as with scale = { transmission = { "5-9" = "0.3 to 3" } } '
        "under [ages], and check the contact matrix. Leave out a band that differs for a reason that the "
        "model lacks, such as maternal antibodies or better reporting.",
    )
    yield Check("Pattern by age", finding, (warning,) if causes else ())
