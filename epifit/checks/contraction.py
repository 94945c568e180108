"""What the data taught about each parameter, and where they contradict its prior.

Everything is measured in prior scores: a value's quantile under the prior, as a standard normal deviate.
On that scale any prior has mean 0 and variance 1, whatever its shape or its units.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from epifit.checks.fit_warnings import Check, FitWarning, listed
from epifit.models.variables import Variable
from epifit.posterior.posterior import Posterior

Driver = Literal["data", "both", "prior"]
# The data lead once they have removed this share of the prior's variance, and are silent below the other.
LEARNT = 0.5
UNLEARNT = 0.1
# The share of one parameter's posterior variance that others must explain for it to be tied to them.
TIED = 0.8
CONFLICT_LEVEL = 0.02
LEAST_CONFLICT = 2.3
# As far out as some thousands of draws from the prior can place a quantile.
_GRID = np.linspace(-3.25, 3.25, 27)


def prior_scores(draws: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The prior's tails are continued past its draws, on the log scale if positive. A constant scores 0."""
    prior = prior[np.isfinite(prior)]
    if not len(prior) or np.ptp(prior) <= 1e-9 * np.abs(prior).max():
        return np.zeros(len(draws))
    if prior.min() > 0:
        draws, prior = np.log(np.maximum(draws, 1e-300)), np.log(prior)
    knots, draws = np.quantile(prior, special.ndtr(_GRID)), np.nan_to_num(draws, posinf=1e100, neginf=-1e100)
    scores = np.interp(draws, knots, _GRID)
    for end, inner in ((0, 5), (-1, -6)):
        if slope := (knots[end] - knots[inner]) / (_GRID[end] - _GRID[inner]):
            past = draws < knots[0] if end == 0 else draws > knots[-1]
            scores[past] += (draws[past] - knots[end]) / slope
    return np.clip(scores, -1e6, 1e6)


@dataclass(frozen=True)
class Learning:
    """`contraction` is the share of the prior's variance that the data removed, and `shift` how many of the
    prior's standard deviations they moved the mean."""

    contraction: float
    shift: float
    driver: Driver

    @classmethod
    def of(cls, scores: np.ndarray) -> "Learning":
        contraction, shift = 1 - float(scores.var()) if scores.any() else 0.0, float(scores.mean())
        moved = contraction >= UNLEARNT or abs(shift) >= 0.5
        return cls(contraction, shift, "data" if contraction >= LEARNT else "both" if moved else "prior")


def fitted_scores(part: Posterior) -> dict[str, np.ndarray]:
    """Of each number of one region that has a prior of its own."""
    names = (name for name in part.problem.priors if name in part.values)
    return {name: prior_scores(part.values[name], part.prior[name]) for name in names}


def unidentified(scores: Mapping[str, np.ndarray]) -> tuple[str, ...]:
    """In words: the parameters that the data fix only together, then those that they leave alone."""
    learnt = {name: Learning.of(column) for name, column in scores.items()}
    sentences, tied = [], set()
    # The loosest first: it is the one whose prior sets the others.
    for name in sorted(scores, key=lambda name: learnt[name].contraction):
        loose = scores[name].var() > 1 - TIED
        if name in tied or not loose or not (slopes := _partners(name, scores)):
            continue
        tied |= {name, *slopes}
        others = listed(f"{'higher' if slope > 0 else 'lower'} {other}" for other, slope in slopes.items())
        sentences.append(
            f"The data fix {listed([name, *slopes])} only in combination: a higher {name} with {others} "
            "fits about as well, so the priors choose among them."
        )
    if untouched := [name for name in scores if learnt[name].driver == "prior" and name not in tied]:
        sentences.append(f"The data say next to nothing about {', '.join(untouched)}.")
    return tuple(sentences)


def _partners(name: str, scores: Mapping[str, np.ndarray]) -> dict[str, float]:
    """The fewest parameters, up to three, that explain this one by regression, with their slopes."""
    names = [name, *(other for other in scores if other != name and scores[other].var() > 0)]
    if len(names) == 1:
        return {}
    correlation = np.corrcoef([scores[other] for other in names])
    chosen: list[int] = []

    def explained(columns: list[int]) -> tuple[float, np.ndarray]:
        slopes = np.linalg.lstsq(correlation[np.ix_(columns, columns)], correlation[columns, 0])[0]
        return float(slopes @ correlation[columns, 0]), slopes

    for _ in range(min(3, len(names) - 1)):
        spare = (index for index in range(1, len(names)) if index not in chosen)
        chosen.append(max(spare, key=lambda index: explained([*chosen, index])[0]))
        share, slopes = explained(chosen)
        if share >= TIED:
            return {names[index]: float(slope) for index, slope in zip(chosen, slopes, strict=True)}
    return {}


def conflict_check(posterior: Posterior, scores: Mapping[str, Mapping[str, np.ndarray]]) -> Check:
    """`scores` are each region's `fitted_scores`."""
    cases = {}
    for region, own in scores.items():
        for name, column in own.items():
            label = f"{name} in {region}" if "region" in posterior.dims[name] else name
            cases[label] = posterior.parts[region], name, Learning.of(column)
    furthest = max(cases, key=lambda label: abs(cases[label][2].shift), default="")
    finding = "No parameter has a prior of its own."
    if furthest:
        shift = abs(cases[furthest][2].shift)
        finding = f"The data moved {furthest} furthest: by {shift:.1f} standard deviations of its prior."
    causes = list(_conflicts(cases))
    rigid = "" if posterior.problem.trends else ", or the model is too rigid: try --trend"
    caution = FitWarning(
        "prior_conflict",
        f"The data contradict the priors: {'; '.join(causes[:4])}"
        f"{f'; and {len(causes) - 4} more' * (len(causes) > 4)}.",
        f"Either a prior, a fixed value or the population is wrong (check the units){rigid}. "
        "Widen a prior only if such values are believable.",
    )
    return Check("Conflict with the priors", finding, (caution,) * bool(causes))


def _conflicts(cases: Mapping[str, tuple[Posterior, str, Learning]]) -> Iterator[str]:
    # The level is shared among the parameters that the data can move.
    informed = sum(max(found.contraction, 0) for *_, found in cases.values())
    limit = -special.ndtri(CONFLICT_LEVEL / 2 / max(informed, 1))
    for label, (part, name, found) in sorted(cases.items(), key=lambda item: -abs(item[1][2].shift)):
        variable = part.problem.variables[name]
        if _harmless(variable, found.shift):
            continue
        # If the prior were right, the shift would be normal with the contraction as its variance.
        if abs(found.shift) > max(limit * np.sqrt(max(found.contraction, 0)), LEAST_CONFLICT):
            unit = {"": "", "day": " days"}.get(variable.unit, f" ({variable.unit})")
            yield (
                f"{label} is about {np.median(part.values[name]):.3g}{unit}, {abs(found.shift):.1f} standard "
                f"deviations {'above' if found.shift > 0 else 'below'} its prior of "
                f"{part.problem.priors[name].text}"
            )


def _harmless(variable: Variable, shift: float) -> bool:
    """Whether the data merely have less noise, or less variation, than the prior expects."""
    if variable.kind == "variation":
        return shift < 0 and variable.name.endswith(("_scale", "_spread"))
    if variable.kind != "observation":
        return False
    if variable.name.endswith(("overdispersion", "outlier_share", "weekday_scale")):
        return shift < 0
    return shift > 0 and variable.name.endswith("dispersion")
