"""Posterior contraction, identifiability, and conflict between the data and the priors.

All three are measured on prior scores. The prior score of a value is its quantile under the prior, expressed
as a standard normal deviate. On that scale every prior has mean 0 and variance 1, whatever its shape or
units.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import special

from epifit.checks.fit_warnings import Check, FitWarning
from epifit.errors import listed
from epifit.models.variables import Variable
from epifit.posterior.posterior import Posterior

# Which source of information mainly determines a result.
Driver = Literal["data", "both", "prior"]
# The prior scores of each parameter's posterior draws, by parameter name.
Scores: TypeAlias = Mapping[str, Float[np.ndarray, " draw"]]

# A parameter is data-driven from the first of these contractions, and can be prior-driven below the second.
STRONG_CONTRACTION = 0.5
WEAK_CONTRACTION = 0.1
# A parameter is confounded with others if they explain this proportion of its posterior variance.
CONFOUNDED_R_SQUARED = 0.8
# The significance level of the test for prior-data conflict, over all parameters together.
CONFLICT_LEVEL = 0.02
# A smaller shift, in prior standard deviations, is never reported as a conflict.
MIN_CONFLICT_SHIFT = 2.3
# A few thousand prior draws cannot locate quantiles further into the tails than this.
_SCORE_GRID = np.linspace(-3.25, 3.25, 27)


def prior_scores(
    draws: Float[np.ndarray, " draw"], prior: Float[np.ndarray, " prior_draw"]
) -> Float[np.ndarray, " draw"]:
    """Return the prior score of each of `draws`, estimated from a sample of the prior.

    Scores beyond the range of the sample are extrapolated linearly, on the log scale if the prior is
    positive. If the prior is a constant, every score is 0.
    """
    prior = prior[np.isfinite(prior)]
    if not len(prior) or np.ptp(prior) <= 1e-9 * np.abs(prior).max():
        return np.zeros(len(draws))
    if prior.min() > 0:
        draws, prior = np.log(np.maximum(draws, 1e-300)), np.log(prior)
    knots = np.quantile(prior, special.ndtr(_SCORE_GRID))
    draws = np.nan_to_num(draws, posinf=1e100, neginf=-1e100)
    scores = np.interp(draws, knots, _SCORE_GRID)
    for end, inner in ((0, 5), (-1, -6)):
        if slope := (knots[end] - knots[inner]) / (_SCORE_GRID[end] - _SCORE_GRID[inner]):
            beyond = draws < knots[0] if end == 0 else draws > knots[-1]
            scores[beyond] += (draws[beyond] - knots[end]) / slope
    return np.clip(scores, -1e6, 1e6)


@dataclass(frozen=True)
class PosteriorContraction:
    """How the posterior of one quantity differs from its prior. The fields are keys of `summary.json`.

    Attributes
    ----------
    contraction : float
        One minus the ratio of posterior to prior variance, on the scale of prior scores.
    shift : float
        The posterior mean minus the prior mean, in prior standard deviations.
    driver : {"data", "both", "prior"}
        Which of the two mainly determines the posterior.
    """

    contraction: float
    shift: float
    driver: Driver

    @classmethod
    def from_scores(cls, scores: Float[np.ndarray, " draw"]) -> "PosteriorContraction":
        """Return the contraction of a quantity, given the prior scores of its posterior draws."""
        contraction, shift = 1 - float(scores.var()) if scores.any() else 0.0, float(scores.mean())
        if contraction >= STRONG_CONTRACTION:
            return cls(contraction, shift, "data")
        changed = contraction >= WEAK_CONTRACTION or abs(shift) >= 0.5
        return cls(contraction, shift, "both" if changed else "prior")


def parameter_scores(posterior: Posterior) -> Scores:
    """Return the prior scores of each parameter that has its own prior, in the posterior of one region."""
    names = (name for name in posterior.problem.priors if name in posterior.values)
    return {name: prior_scores(posterior.values[name], posterior.prior[name]) for name in names}


def identifiability_notes(scores: Scores) -> tuple[str, ...]:
    """Return sentences that name the parameters identified only jointly, then those not identified at all."""
    contractions = {name: PosteriorContraction.from_scores(column) for name, column in scores.items()}
    sentences, confounded = [], set()
    # The least contracted parameter comes first, because its prior determines the others in its group.
    for name in sorted(scores, key=lambda name: contractions[name].contraction):
        wide = scores[name].var() > 1 - CONFOUNDED_R_SQUARED
        if name in confounded or not wide or not (slopes := _confounded_with(name, scores)):
            continue
        confounded |= {name, *slopes}
        others = listed(f"{'higher' if slope > 0 else 'lower'} {other}" for other, slope in slopes.items())
        sentences.append(
            f"The data identify {listed([name, *slopes])} only in combination: a higher {name} with {others} "
            "fits about as well, so their separate values depend on the priors."
        )
    uninformed = [name for name in scores if contractions[name].driver == "prior" and name not in confounded]
    if uninformed:
        sentences.append(f"The data give almost no information about {listed(uninformed, len(uninformed))}.")
    return tuple(sentences)


def _confounded_with(name: str, scores: Scores) -> dict[str, float]:
    """Return the standardised regression slopes of up to three parameters that together explain `name`.

    They are chosen by forward selection. The result is empty if three explain too little of the variance.
    """
    names = [name, *(other for other in scores if other != name and scores[other].var() > 0)]
    if len(names) == 1:
        return {}
    correlation = np.corrcoef([scores[other] for other in names])
    chosen: list[int] = []

    def regress(columns: list[int]) -> tuple[float, Float[np.ndarray, " column"]]:
        slopes = np.linalg.lstsq(correlation[np.ix_(columns, columns)], correlation[columns, 0])[0]
        return float(slopes @ correlation[columns, 0]), slopes

    for _ in range(min(3, len(names) - 1)):
        candidates = (index for index in range(1, len(names)) if index not in chosen)
        chosen.append(max(candidates, key=lambda index: regress([*chosen, index])[0]))
        r_squared, slopes = regress(chosen)
        if r_squared >= CONFOUNDED_R_SQUARED:
            return {names[index]: float(slope) for index, slope in zip(chosen, slopes, strict=True)}
    return {}


class _Estimate(NamedTuple):
    """One parameter in the posterior of one region."""

    posterior: Posterior
    name: str
    change: PosteriorContraction


def check_prior_conflict(posterior: Posterior, scores: Mapping[str, Scores]) -> Check:
    """Return the check that no posterior mean lies implausibly far into the tail of its prior.

    `scores` holds the `parameter_scores` of each region.
    """
    estimates = {}
    for region, region_scores in scores.items():
        for name, column in region_scores.items():
            label = f"{name} in {region}" if "region" in posterior.dims[name] else name
            change = PosteriorContraction.from_scores(column)
            estimates[label] = _Estimate(posterior.parts[region], name, change)
    furthest = max(estimates, key=lambda label: abs(estimates[label].change.shift), default="")
    finding = "No parameter has a prior of its own."
    if furthest:
        finding = (
            f"The largest shift from prior to posterior is that of {furthest}: "
            f"{abs(estimates[furthest].change.shift):.1f} prior standard deviations."
        )
    conflicts = list(_conflicts(estimates))
    flexible = posterior.problem.trends or posterior.problem.noise
    inflexible = "" if flexible else ", or the model is not flexible enough (try --noise or --trend)"
    warning = FitWarning(
        "prior_conflict",
        f"The data conflict with the priors: {'; '.join(conflicts[:4])}"
        f"{f'; and {len(conflicts) - 4} more' * (len(conflicts) > 4)}.",
        f"A prior, a fixed value or the population size is wrong (check the units){inflexible}. "
        "Widen a prior only if such values are plausible.",
    )
    return Check("Prior-data conflict", finding, (warning,) if conflicts else ())


def _conflicts(estimates: Mapping[str, _Estimate]) -> Iterator[str]:
    """Yield a clause for each parameter that conflicts with its prior, the largest shift first."""
    # This is a Bonferroni correction, in which each parameter counts in proportion to its contraction.
    effective_tests = sum(max(estimate.change.contraction, 0) for estimate in estimates.values())
    critical_z = -special.ndtri(CONFLICT_LEVEL / 2 / max(effective_tests, 1))
    by_shift = sorted(estimates.items(), key=lambda item: -abs(item[1].change.shift))
    for label, (posterior, name, change) in by_shift:
        variable = posterior.problem.variables[name]
        if _is_less_noise(variable, change.shift):
            continue
        # If the prior were right, the shift would be normal with the contraction as its variance.
        if abs(change.shift) > max(critical_z * np.sqrt(max(change.contraction, 0)), MIN_CONFLICT_SHIFT):
            unit = {"": "", "day": " days"}.get(variable.unit, f" ({variable.unit})")
            yield (
                f"{label} is about {np.median(posterior.values[name]):.3g}{unit}, {abs(change.shift):.1f} "
                f"standard deviations {'above' if change.shift > 0 else 'below'} its prior of "
                f"{posterior.problem.priors[name].text}"
            )


def _is_less_noise(variable: Variable, shift: float) -> bool:
    """Return whether the shift means only that the data are less noisy or variable than the prior expects."""
    return variable.noise * shift < 0
