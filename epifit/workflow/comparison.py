"""Compare saved fits of the same counts by PSIS-LOO, from the log likelihoods that they hold."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from epifit.analysis.export import strict
from epifit.checks.loo import Loo, leave_one_out, stacking_weights, standard_error
from epifit.errors import InputError, listed
from epifit.models.toml_files import Document
from epifit.problem.problem import Problem
from epifit.workflow.store import fit_file

# Differences in elpd below this mean little, whatever their standard error.
_NEGLIGIBLE_ELPD = 4.0
# A range of P(elimination) among the fits that is at least this wide gets a note.
_WIDE_RANGE = 0.2
_FORECASTING_NOTE = (
    "Each count is predicted from all the others, including later ones. To find which fit forecasts "
    "better, score each on future counts with `epifit backtest WORKFLOW`."
)
# An observation's stream and region, whether it has a date, and the start and end of its period in days.
ObservationKey = tuple[str, str, bool, float, float]


@dataclass(frozen=True, eq=False)
class _ComparedFit:
    """One fit in a comparison.

    `observations` gives each observation's count as text, and a label for messages. They are sorted by key,
    as are the arrays of `loo`, so that all fits have the same order.
    """

    name: str
    summary: Document
    observations: Mapping[ObservationKey, tuple[str, str]]
    loo: Loo

    @property
    def unreliable(self) -> list[str]:
        """The labels of the observations whose Pareto k is too high for a reliable estimate."""
        pairs = zip(self.observations.values(), self.loo.pareto_k, strict=True)
        return [label for (_, label), k in pairs if k > self.loo.max_k]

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
    """Load the fit saved at `name`, and return it with its leave-one-out estimates."""
    saved = fit_file.read(fit_file.find_fit_file(name))
    if saved.posterior.prior_only:
        raise InputError(f"{name} is a prior-only run, which was not fitted to the counts. Leave it out.")
    problem = saved.posterior.problem
    observations = list(_observations(problem))
    order = sorted(range(len(observations)), key=lambda index: observations[index][0])
    likelihoods = np.concatenate(
        [saved.groups["log_likelihood"][s.name].values for s in problem.streams], axis=-1
    )
    return _ComparedFit(
        name, saved.summary, dict(observations[i] for i in order), leave_one_out(likelihoods[..., order])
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
    entries.sort(key=lambda entry: -entry.loo.elpd.sum())
    weights = stacking_weights([entry.loo.elpd for entry in entries])
    fits = [_row(entry, entries[0], weight) for entry, weight in zip(entries, weights, strict=True)]
    return strict(
        {
            "format": 1,
            "observations": len(entries[0].observations),
            "fits": fits,
            "probabilities": _averaged_probabilities(
                [entry.summary["probabilities"] for entry in entries], weights
            ),
            "notes": [*_notes(entries, fits), _FORECASTING_NOTE],
        }
    )


def _row(entry: _ComparedFit, best: _ComparedFit, weight: float) -> Document:
    """Return one fit's entry in the comparison, with its difference in elpd from the `best` fit."""
    loo, difference = entry.loo, entry.loo.elpd - best.loo.elpd
    return {
        "name": entry.name,
        "model": entry.summary["model"],
        "converged": entry.summary["diagnostics"]["converged"],
        "elpd": loo.elpd.sum(),
        "se": standard_error(loo.elpd),
        "p_loo": loo.parameters.sum(),
        "elpd_diff": difference.sum(),
        "diff_se": standard_error(difference),
        "weight": weight,
        "max_pareto_k": loo.pareto_k.max(),
        "high_pareto_k": len(entry.unreliable),
        "elimination": entry.summary["probabilities"]["elimination"],
        "warnings": entry.warning_codes,
    }


def _averaged_probabilities(tables: Sequence[Document], weights: Float[np.ndarray, " fit"]) -> Document:
    """Return the weighted mean probability of each statement that all the fits have.

    The Monte Carlo error is that of the fits' draws. It treats the weights as known.
    """
    found = {}
    for name in (name for name in tables[0] if all(name in table for table in tables)):
        values, errors = np.array([[table[name]["value"], table[name]["mcse"]] for table in tables]).T
        found[name] = {"value": np.clip(weights @ values, 0, 1), "mcse": np.linalg.norm(weights * errors)}
        if not values.any() or np.all(values == 1):
            found[name] |= {"value": values[0], "bound": weights @ [table[name]["bound"] for table in tables]}
    return found


def _notes(entries: Sequence[_ComparedFit], fits: Sequence[Document]) -> Iterator[str]:
    """Yield the caveats that apply to this comparison."""
    if unconverged := listed(fit["name"] for fit in fits if not fit["converged"]):
        yield (
            f"NOT CONVERGED: {unconverged}. The weights and the averages may be wrong. "
            "Refit before using them."
        )
    for entry in (entry for entry in entries if entry.unreliable):
        yield (
            f"In {entry.name}, Pareto k is above {entry.loo.max_k:.2g} for {listed(entry.unreliable)}. "
            "Those counts strongly influence the fit, so its elpd is probably too high."
        )
    if close := listed(
        fit["name"] for fit in fits[1:] if -fit["elpd_diff"] < max(_NEGLIGIBLE_ELPD, 2 * fit["diff_se"])
    ):
        yield (
            f"The counts do not clearly favour {fits[0]['name']} over {close}, so the weights are uncertain."
        )
    values = [fit["elimination"]["value"] for fit in fits]
    if np.ptp(values) >= _WIDE_RANGE:
        yield (
            f"P(elimination) runs from {min(values):.2f} to {max(values):.2f} among the fits. The weights "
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
