"""Comparing saved fits of the same counts. Nothing is solved or compiled: a saved fit has its likelihoods."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epifit.analysis.export import strict
from epifit.checks.fit_warnings import listed
from epifit.checks.loo import Loo, leave_one_out, stacking_weights, standard_error
from epifit.errors import InputError
from epifit.problem.problem import Problem
from epifit.workflow.store import fit_file

# Differences in elpd below this mean little, whatever their standard error.
_SMALL = 4.0
_DISAGREEMENT = 0.2
_PREDICTION = (
    "Each count is predicted from all the others, later ones too. If the question is which fit forecasts "
    "better, score each on the future with `epifit backtest WORKFLOW`."
)
# A cell's stream, region, whether it is dated, and its period.
Cell = tuple[str, str, bool, float, float]


@dataclass(frozen=True, eq=False)
class _Entry:
    """`cells` are in one order for all fits, as are the arrays of `loo`. Each has its count and its name."""

    name: str
    summary: Mapping[str, Any]
    cells: Mapping[Cell, tuple[str, str]]
    loo: Loo

    @property
    def doubtful(self) -> list[str]:
        """The counts whose estimates are unreliable."""
        pairs = zip(self.cells.values(), self.loo.pareto_k, strict=True)
        return [label for (_, label), k in pairs if k > self.loo.most_k]

    @property
    def codes(self) -> list[str]:
        return list(dict.fromkeys(warning["code"] for warning in self.summary["warnings"]))


def _cells(problem: Problem) -> Iterator[tuple[Cell, tuple[str, str]]]:
    """In the order of the saved likelihoods."""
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


def _read(name: str) -> _Entry:
    saved = fit_file.read(fit_file.find_fit_file(name))
    if saved.posterior.prior_only:
        raise InputError(f"{name} is a prior-only run, which was not fitted to the counts. Leave it out.")
    problem = saved.posterior.problem
    cells = list(_cells(problem))
    order = sorted(range(len(cells)), key=lambda index: cells[index][0])
    likelihoods = np.concatenate(
        [saved.groups["log_likelihood"][s.name].values for s in problem.streams], axis=-1
    )
    return _Entry(name, saved.summary, dict(cells[i] for i in order), leave_one_out(likelihoods[..., order]))


def _check_same_data(first: _Entry, other: _Entry) -> None:
    for cell in sorted(first.cells.keys() | other.cells.keys()):
        if cell not in first.cells or cell not in other.cells:
            holder = first if cell in first.cells else other
            difference = f"{holder.name} has {holder.cells[cell][1]}, and the other has no such period"
        elif (count := first.cells[cell][0]) != other.cells[cell][0]:
            difference = f"{first.cells[cell][1]} is {count} in one and {other.cells[cell][0]} in the other"
        else:
            continue
        raise InputError(
            f"{first.name} and {other.name} were fitted to different data: {difference}. Their likelihoods "
            "cannot be compared. Fit both to the same counts, periods and streams."
        )


def compare(names: Sequence[str]) -> dict[str, Any]:
    """The comparison as JSON holds it, best fit first. Each name is a saved fit or its folder."""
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
            "observations": len(entries[0].cells),
            "fits": fits,
            "probabilities": _averaged([entry.summary["probabilities"] for entry in entries], weights),
            "notes": [*_notes(entries, fits), _PREDICTION],
        }
    )


def _row(entry: _Entry, best: _Entry, weight: float) -> dict[str, Any]:
    loo, behind = entry.loo, entry.loo.elpd - best.loo.elpd
    return {
        "name": entry.name,
        "model": entry.summary["model"],
        "converged": entry.summary["diagnostics"]["converged"],
        "elpd": loo.elpd.sum(),
        "se": standard_error(loo.elpd),
        "p_loo": loo.parameters.sum(),
        "elpd_diff": behind.sum(),
        "diff_se": standard_error(behind),
        "weight": weight,
        "max_pareto_k": loo.pareto_k.max(),
        "high_pareto_k": len(entry.doubtful),
        "elimination": entry.summary["probabilities"]["elimination"],
        "warnings": entry.codes,
    }


def _averaged(tables: Sequence[Mapping[str, Any]], weights: np.ndarray) -> dict[str, Any]:
    """Each statement that all fits have. The error is that of their draws, and takes the weights as known."""
    found = {}
    for name in (name for name in tables[0] if all(name in table for table in tables)):
        values, errors = np.array([[table[name]["value"], table[name]["mcse"]] for table in tables]).T
        found[name] = {"value": np.clip(weights @ values, 0, 1), "mcse": np.linalg.norm(weights * errors)}
        if not values.any() or np.all(values == 1):
            found[name] |= {"value": values[0], "bound": weights @ [table[name]["bound"] for table in tables]}
    return found


def _notes(entries: Sequence[_Entry], fits: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    if stuck := listed(fit["name"] for fit in fits if not fit["converged"]):
        yield f"NOT CONVERGED: {stuck}. The weights and the averages may be wrong. Refit before using them."
    for entry in (entry for entry in entries if entry.doubtful):
        yield (
            f"In {entry.name}, Pareto k is above {entry.loo.most_k:.2g} for {listed(entry.doubtful)}. "
            "The fit leans on those counts, so its elpd is probably too high."
        )
    if close := listed(
        fit["name"] for fit in fits[1:] if -fit["elpd_diff"] < max(_SMALL, 2 * fit["diff_se"])
    ):
        yield f"The counts do not clearly tell {fits[0]['name']} from {close}, so the weights are unsteady."
    values = [fit["elimination"]["value"] for fit in fits]
    if np.ptp(values) >= _DISAGREEMENT:
        yield (
            f"P(elimination) runs from {min(values):.2f} to {max(values):.2f} among the fits. The weights "
            "reward predicting these counts, not being right about the long run: report that range too."
        )
    if rigid := listed(entry.name for entry in entries if "poor_fit" in entry.codes):
        yield f"The residuals of {rigid} are more than noise (poor_fit), so standard errors are too small."
    if led := listed(entry.name for entry in entries if "prior_dominated" in entry.codes):
        yield f"The answer of {led} leans on the priors (prior_dominated). Averaging does not remove that."
