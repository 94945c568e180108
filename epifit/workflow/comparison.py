"""Compare saved fits of the same counts from the log likelihoods that they hold.

The score is PSIS-LOO or, if any of the fits has noise, that of predictions one step ahead.
"""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from epifit.analysis import Probability
from epifit.analysis.export import strict
from epifit.checks.loo import Loo, PointwiseScore, leave_one_out, stacking_weights, standard_error
from epifit.checks.model_weights import WIDE_RANGE, weighted_probability
from epifit.checks.one_step_score import MAX_VARIANCE, one_step_score
from epifit.errors import InputError, listed
from epifit.models.toml_files import Document
from epifit.problem.problem import Problem
from epifit.rounding import probability
from epifit.workflow.store import fit_file
from epifit.workflow.store.cells import by_stream

# Differences in elpd below this mean little, whatever their standard error.
_NEGLIGIBLE_ELPD = 4.0
_METHOD_NOTES = {
    "psis_loo": "Each count is predicted from all the others, including later ones. To find which fit "
    "forecasts better, score each on future counts with `epifit backtest WORKFLOW`.",
    "one_step_ahead": "Each count is predicted from those before it, with an allowance for fitting the "
    "parameters to all of them. To find which fit forecasts better further ahead, use `epifit backtest "
    "WORKFLOW`.",
}
# An observation's stream and region, whether it has a date, and the start and end of its period in days.
ObservationKey = tuple[str, str, bool, float, float]


@dataclass(frozen=True, eq=False)
class _ComparedFit:
    """One fit in a comparison.

    `observations` gives each observation's count as text, and a label for messages. They are sorted by key,
    as is the last axis of `log_likelihood`, so that all fits have the same order. `unsolved` is the number of
    draws that have no log likelihood, and are not in that array.
    """

    name: str
    summary: Document
    observations: Mapping[ObservationKey, tuple[str, str]]
    log_likelihood: Float[np.ndarray, "chain draw observation"]
    unsolved: int
    has_noise: bool
    has_trend: bool
    coupled: bool
    one_step: bool = False

    @cached_property
    def score(self) -> PointwiseScore:
        """Without noise, a count does not depend on the earlier ones, so its term serves for either score."""
        return (one_step_score if self.one_step else leave_one_out)(self.log_likelihood)

    @property
    def unreliable(self) -> list[str]:
        """The labels of the observations that influence the fit too much for a reliable estimate."""
        score = self.score
        high = score.pareto_k > score.max_k if isinstance(score, Loo) else score.parameters > MAX_VARIANCE
        return [
            label for (_, label), is_high in zip(self.observations.values(), high, strict=True) if is_high
        ]

    @property
    def warning_codes(self) -> list[str]:
        return list(dict.fromkeys(warning["code"] for warning in self.summary["warnings"]))


def _observations(problem: Problem) -> Iterator[tuple[ObservationKey, tuple[str, str]]]:
    """Yield each observation's key with its count and label, in the order of the saved log likelihoods."""
    origin = problem.clock.origin
    for stream in problem.streams:
        data = stream.data
        for row, column in np.argwhere(stream.seen | stream.censored):
            region = problem.regions[row] if problem.regions else ""
            days = np.round([data.start[column], data.end[column]], 5) + (origin.toordinal() if origin else 0)
            count = (
                f"{data.values[row, column]:.0f}"
                if stream.seen[row, column]
                else f"<{data.below[row, column]:g}"
            )
            count += "" if stream.trials is None else f" of {stream.trials[row, column]:.0f}"
            label = (
                f"{stream.name}{f' in {region}' * bool(region)} for {problem.clock.label(data.start[column])}"
            )
            yield (stream.name, region, origin is not None, days[0], days[1]), (count, label)


def _read(name: str) -> _ComparedFit:
    """Load the fit saved at `name`, and return it with the log likelihood of each observation."""
    saved = fit_file.read(fit_file.find_fit_file(name))
    if saved.posterior.prior_only:
        raise InputError(f"{name} is a prior-only run, which was not fitted to the counts. Leave it out.")
    problem = saved.posterior.problem
    observations = list(_observations(problem))
    order = sorted(range(len(observations)), key=lambda index: observations[index][0])
    likelihoods = np.concatenate([*by_stream(problem, saved.groups["log_likelihood"]).values()], axis=-1)
    solved = ~np.isnan(likelihoods).any(axis=-1)
    return _ComparedFit(
        name,
        saved.summary,
        dict(observations[i] for i in order),
        (likelihoods if solved.all() else likelihoods[solved][None])[..., order],
        int(np.sum(~solved)),
        bool(problem.noise),
        bool(problem.trends),
        problem.coupled,
    )


def _check_no_trend(entries: Sequence[_ComparedFit]) -> None:
    """Raise `InputError` if a fit has a trend, whose terms are not predictions from the earlier counts."""
    if with_trend := listed(entry.name for entry in entries if entry.has_trend):
        raise InputError(
            f"Fits with noise are compared by predicting each count from those before it. The trend of "
            f"{with_trend} was fitted to the later counts too, which would favour it unfairly. Fit it again "
            "without the trend, or score both studies on future counts with `epifit backtest WORKFLOW`."
        )


def _check_same_data(first: _ComparedFit, other: _ComparedFit) -> None:
    """Raise `InputError`, naming the first difference, unless both fits have the same observations."""
    for key in sorted(first.observations.keys() | other.observations.keys()):
        if key not in first.observations or key not in other.observations:
            owner = first if key in first.observations else other
            difference = f"{owner.name} has {owner.observations[key][1]}, and the other has no such period"
        elif (count := first.observations[key][0]) != (other_count := other.observations[key][0]):
            label = first.observations[key][1]
            difference = f"{label} is {count} in one and {other_count} in the other"
        else:
            continue
        raise InputError(
            f"{first.name} and {other.name} were fitted to different data: {difference}. Their likelihoods "
            "cannot be compared. Fit both to the same counts, periods and streams."
        )


def compare(names: Sequence[str]) -> Document:
    """Return the comparison as a JSON document, best fit first. Each name is a `fit.nc` or its folder."""
    files = [os.path.realpath(fit_file.find_fit_file(name)) for name in names]
    for index, file in enumerate(files):
        if file in files[:index]:
            raise InputError(f"{names[index]} is given twice. Name each fit once.")
    entries = [_read(name) for name in names]
    for other in entries[1:]:
        _check_same_data(entries[0], other)
    method = "psis_loo"
    if any(entry.has_noise for entry in entries):
        _check_no_trend(entries)
        method, entries = "one_step_ahead", [replace(entry, one_step=True) for entry in entries]
    entries.sort(key=lambda entry: -entry.score.elpd.sum())
    weights = stacking_weights([entry.score.elpd for entry in entries])
    fits = [_row(entry, entries[0], weight) for entry, weight in zip(entries, weights, strict=True)]
    return strict(
        {
            "format": 1,
            "method": method,
            "observations": len(entries[0].observations),
            "fits": fits,
            "probabilities": _averaged_probabilities(
                [entry.summary["probabilities"] for entry in entries], weights
            ),
            "notes": [*_notes(entries, fits), _METHOD_NOTES[method]],
        }
    )


def _row(entry: _ComparedFit, best: _ComparedFit, weight: float) -> Document:
    """Return one fit's entry in the comparison, with its difference in elpd from the `best` fit."""
    score, difference = entry.score, entry.score.elpd - best.score.elpd
    return {
        "name": entry.name,
        "model": entry.summary["model"],
        "converged": entry.summary["diagnostics"]["converged"],
        "elpd": score.elpd.sum(),
        "se": standard_error(score.elpd),
        "p_loo": score.parameters.sum(),
        "elpd_diff": difference.sum(),
        "diff_se": standard_error(difference),
        "weight": weight,
        "max_pareto_k": score.pareto_k.max() if isinstance(score, Loo) else None,
        "high_pareto_k": len(entry.unreliable) if isinstance(score, Loo) else None,
        "elimination": entry.summary["probabilities"]["elimination"],
        "warnings": entry.warning_codes,
    }


def _averaged_probabilities(tables: Sequence[Document], weights: Float[np.ndarray, " fit"]) -> Document:
    """Return the weighted mean probability of each statement that all the fits have."""
    found = {}
    for name in (name for name in tables[0] if all(name in table for table in tables)):
        mean = weighted_probability([Probability(**table[name]) for table in tables], weights)
        found[name] = {"value": mean.value, "mcse": mean.mcse}
        found[name] |= {} if mean.bound is None else {"bound": mean.bound}
    return found


def _approximation_notes(entry: _ComparedFit) -> Iterator[str]:
    """Yield a note if draws are missing from a fit's score, and one if its two filters disagree."""
    if entry.unsolved:
        yield f"The score of {entry.name} leaves out {entry.unsolved:,} draws that could not be solved."
    if entry.coupled and entry.has_noise:
        yield (
            f"In {entry.name}, each count is predicted from the earlier counts of every region. Regions' "
            "counts of the same period are scored as independent."
        )
    values = entry.summary.get("log_likelihood", {})
    if values.get("particle") is not None:
        difference = float(values["particle"]) - float(values["filter"])
        if abs(difference) > _NEGLIGIBLE_ELPD:
            yield (
                f"The score of {entry.name} comes from the Gaussian filter. By the particle filter, its log "
                f"likelihood is {abs(difference):.0f} {'higher' if difference > 0 else 'lower'}, so allow "
                "for an error of that size."
            )


def _notes(entries: Sequence[_ComparedFit], fits: Sequence[Document]) -> Iterator[str]:
    """Yield the caveats that apply to this comparison."""
    if unconverged := listed(fit["name"] for fit in fits if not fit["converged"]):
        yield (
            f"NOT CONVERGED: {unconverged}. The weights and the averages may be wrong. "
            "Refit before using them."
        )
    for entry in (entry for entry in entries if entry.unreliable):
        diagnostic = (
            f"Pareto k is above {entry.score.max_k:.2g}"
            if isinstance(entry.score, Loo)
            else f"the variance of the log likelihood is above {MAX_VARIANCE}"
        )
        yield (
            f"In {entry.name}, {diagnostic} for {listed(entry.unreliable)}. "
            "Those counts strongly influence the fit, so its elpd is probably too high."
        )
    for entry in entries:
        yield from _approximation_notes(entry)
    if close := listed(
        fit["name"] for fit in fits[1:] if -fit["elpd_diff"] < max(_NEGLIGIBLE_ELPD, 2 * fit["diff_se"])
    ):
        yield (
            f"The counts do not clearly favour {fits[0]['name']} over {close}, so the weights are uncertain."
        )
    chances = sorted((Probability(**fit["elimination"]) for fit in fits), key=float)
    if chances[-1].value - chances[0].value >= WIDE_RANGE:
        low, high = probability(chances[0]), probability(chances[-1])
        yield (
            f"P(elimination) runs from {low} to {high} among the fits. The weights "
            "measure how well each predicts these counts, not the long run, so report that range too."
        )
    if poorly_fitting := listed(entry.name for entry in entries if "poor_fit" in entry.warning_codes):
        yield (
            f"The residuals of {poorly_fitting} show a systematic misfit (poor_fit), "
            "so the standard errors are too small."
        )
    if prior_dominated := listed(entry.name for entry in entries if "prior_dominated" in entry.warning_codes):
        yield (
            f"The result of {prior_dominated} depends strongly on the priors (prior_dominated). "
            "Averaging the fits does not remove that dependence."
        )
