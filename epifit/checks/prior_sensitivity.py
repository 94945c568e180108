"""Prior sensitivity: whether the data or the priors determine each headline probability.

Power scaling alone is not enough. A prior centred on a threshold, as the default prior on the carriers is,
gives a probability of 0.5 however much it is widened or narrowed. The priors are therefore also shifted.
Both changes are made by importance weighting of the existing draws.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from jaxtyping import Bool, Float, Int
from scipy import special, stats

from epifit.analysis import Analysis
from epifit.analysis.probability import estimate
from epifit.checks.contraction import STRONG_CONTRACTION, Driver, PosteriorContraction, prior_scores
from epifit.checks.fit_warnings import Check, FitWarning, short_list
from epifit.posterior.posterior import Posterior, log_likelihood_by_draw
from epifit.posterior.worst_region import overall_probabilities, worst_region
from epifit.rounding import percent, probability_or_bound

POWERS = (0.8, 1.25)
# Within this distance of 0 or 1, too few draws have the rarer outcome to estimate a sensitivity.
NEAR_CERTAIN = 0.01
# Limits on the proportion of the prior variance that remains in the quantity that decides an event. The event
# is data-driven below the first and prior-driven from the second. At the first, shifting the priors changes a
# probability of 0.5 over a range of `MIN_SENSITIVE_RANGE`.
DATA_DRIVEN_BELOW, PRIOR_DRIVEN_FROM = 0.064, 0.5
# A probability that depends on both raises a warning if shifting the priors changes it over this range.
MIN_SENSITIVE_RANGE = 0.2
CARRIERS_DIE_OUT = "carriers_die_out"
DRIVER_LABELS = {"data": "the data", "prior": "the priors", "both": "data and priors"}

# The log importance weights of the draws under each of two alternative posteriors.
_LogWeights: TypeAlias = Sequence[Float[np.ndarray, " draw"]]


@dataclass(frozen=True)
class PriorSensitivity:
    """The probability of an event, and its sensitivity to the priors.

    All fields but `text` are keys of `summary.json`.

    Attributes
    ----------
    value, prior : float
        The posterior and prior probabilities.
    text : str
        The posterior probability as it is printed, which is a bound if all draws agree.
    driver : {"data", "both", "prior"}
        Which of the two mainly determines the probability.
    reason : str
        A sentence that justifies `driver`.
    shifted : (low, high)
        The probability when the priors are shifted by one standard deviation either way, along the direction
        that changes it most.
    prior_scaling, likelihood_scaling : pair of float
        The probability when the prior, or the likelihood, is raised to each of `POWERS`.
    """

    value: float
    prior: float
    text: str
    driver: Driver
    reason: str
    shifted: tuple[float, float]
    prior_scaling: tuple[float, float]
    likelihood_scaling: tuple[float, float]

    @property
    def depends_on_priors(self) -> bool:
        """Return whether the priors influence the probability enough for a warning."""
        low, high = self.shifted
        return self.driver == "prior" or (self.driver == "both" and high - low >= MIN_SENSITIVE_RANGE)


def _weighted_probabilities(event: Bool[np.ndarray, " draw"], weights: _LogWeights) -> tuple[float, float]:
    first, second = (float(np.clip(special.softmax(logs) @ event, 0, 1)) for logs in weights)
    return first, second


def _power_scaling_weights(log_density: Float[np.ndarray, " draw"]) -> _LogWeights:
    """Return the Pareto-smoothed log weights that raise a density to each of `POWERS`."""
    try:
        # ArviZ warns of a small sample, which the convergence check already reports.
        with warnings.catch_warnings(action="ignore"):
            return [array_stats.power_scale_lw(log_density, alpha=power) for power in POWERS]
    except ValueError:
        # There are too few distinct draws to fit a Pareto tail, so the weights stay unsmoothed.
        return [(power - 1) * log_density for power in POWERS]


def maximum_over_regions(
    analyses: Sequence[Analysis], column: str
) -> tuple[Float[np.ndarray, " draw"], Float[np.ndarray, " prior_draw"]]:
    """Return the maximum of a column over the regions, for each posterior draw and for each prior draw."""
    prior_analyses = [analysis.prior for analysis in analyses if analysis.prior]
    posterior, prior = (
        np.max([analysis.column(column) for analysis in group], axis=0)
        for group in (analyses, prior_analyses)
    )
    return posterior, prior


@dataclass(frozen=True, eq=False)
class SensitivityAnalysis:
    """An estimate of how probabilities would change under other priors, made by reweighting the draws.

    `rows` selects the draws that the analyses have, if that is not all of them.
    """

    posterior: Posterior
    rows: Int[np.ndarray, " draw"] | slice = field(default_factory=lambda: slice(None))

    @cached_property
    def _centred_scores(self) -> tuple[list[str], Float[np.ndarray, "coordinate draw"]]:
        """Return the parameter name of each sampled coordinate, and its prior scores minus their mean."""
        names, rows = [], []
        for name in self.posterior.log_prior:
            draws, prior = (
                sample[name].reshape(len(sample[name]), -1).T
                for sample in (self.posterior.values, self.posterior.prior)
            )
            rows += [prior_scores(*pair) for pair in zip(draws[:, self.rows], prior, strict=True)]
            names += [self.posterior.parameters[name].variable] * len(draws)
        return names, np.array(rows) - np.mean(rows, axis=1, keepdims=True)

    @cached_property
    def _scaling_weights(self) -> tuple[_LogWeights, _LogWeights]:
        """Return the log weights for power scaling of the prior, and those for the likelihood."""
        posterior, zeros = self.posterior, np.zeros(self.posterior.size)
        # Only top-level priors are scaled. The distribution of a hierarchy's random effects is part of the
        # model, and the prior is that of their scale.
        log_priors = (
            density
            for name, density in posterior.log_prior.items()
            if set(posterior.dims[name]) <= {"region"} and posterior.parameters[name].role != "region_offset"
        )
        prior_weights = _power_scaling_weights(sum(log_priors, zeros)[self.rows])
        if posterior.prior_only:
            return prior_weights, [zeros[self.rows]] * 2
        totals = log_likelihood_by_draw(posterior)[self.rows]
        # A draw that was not solved gets a typical weight. The check of failed solves reports it.
        known = np.isfinite(totals)
        typical = np.median(totals[known]) if known.any() else 0.0
        return prior_weights, _power_scaling_weights(np.where(known, totals, typical))

    def of_headline_events(self, analyses: Sequence[Analysis]) -> dict[str, PriorSensitivity]:
        """Return the sensitivity of R(φ) < 1, of each regime and of the extinction of any carriers.

        `analyses` has one entry for each region. With several, each draw is classified by its worst region.
        """
        events = worst_region(list(analyses))
        prior_events = worst_region([analysis.prior for analysis in analyses if analysis.prior])
        if analyses[0].system.layout.carriers:
            growth, prior_growth = maximum_over_regions(analyses, "carrier_growth")
            events[CARRIERS_DIE_OUT], prior_events[CARRIERS_DIE_OUT] = growth < 0, prior_growth < 0
        r_phi, prior_r_phi = maximum_over_regions(analyses, "R_phi")
        contraction = PosteriorContraction.from_scores(prior_scores(r_phi, prior_r_phi)).contraction
        sensitivities = {}
        for name, event in events.items():
            agrees = np.append(
                event == events["R_phi_below_1"], prior_events[name] == prior_events["R_phi_below_1"]
            )
            sensitivities[name] = self.of_event(
                event,
                prior_events[name],
                r_phi,
                r_identified=contraction >= STRONG_CONTRACTION,
                determined_by_r=name != CARRIERS_DIE_OUT and bool(agrees.all() or not agrees.any()),
            )
        # A bound depends on the effective sample size that is used, so the warnings quote the answer's own.
        answer = overall_probabilities(self.posterior) if analyses[1:] else analyses[0].probabilities()
        for name, found in answer.items():
            text = probability_or_bound(found.value, found.bound)
            sensitivities[name] = replace(sensitivities[name], text=text)
        return sensitivities

    def of_event(
        self,
        event: Bool[np.ndarray, " draw"],
        prior_event: Bool[np.ndarray, " prior_draw"],
        r_phi: Float[np.ndarray, " draw"],
        *,
        r_identified: bool,
        determined_by_r: bool,
    ) -> PriorSensitivity:
        """Return the probability of one event and its sensitivity to the priors.

        Parameters
        ----------
        event, prior_event : ndarray
            Whether the event occurs in each posterior draw, and in each prior draw.
        r_phi : ndarray
            R(φ) in each posterior draw. Its effective sample size is used if all draws agree on the event.
        r_identified : bool
            Whether the posterior of R(φ) has contracted strongly from its prior.
        determined_by_r : bool
            Whether the event is equivalent to R(φ) < 1, or to its opposite.
        """
        probability = estimate(event, self.posterior.chains, lambda: [r_phi])
        prior = estimate(prior_event, 1, tuple)
        names, scores = self._centred_scores
        # The derivative of the probability with respect to the location of each coordinate's prior.
        slopes = scores @ (event - probability.value) / len(event)
        # Monte Carlo error inflates each squared slope. It is subtracted, and the shift is scaled to match.
        squares = slopes**2 - probability.mcse**2 * scores.var(axis=1)
        shift_weights = np.sqrt(max(squares.sum(), 0)) * slopes / (slopes @ slopes or 1) @ scores
        shifted = _weighted_probabilities(event, [-shift_weights, shift_weights])
        result = PriorSensitivity(
            probability.value,
            prior.value,
            probability_or_bound(probability.value, probability.bound),
            "prior",
            "",
            shifted,
            *(_weighted_probabilities(event, weights) for weights in self._scaling_weights),
        )
        if self.posterior.prior_only:
            return replace(result, reason="No data were used.")
        if min(probability.value, 1 - probability.value) < NEAR_CERTAIN:
            rare, prior_rare = (abs(p.value - round(probability.value)) for p in (probability, prior))
            before = probability_or_bound(prior.value, prior.bound)
            if prior_rare >= 10 * max(rare, 1 / len(event)):
                reason = f"The data changed this probability from its prior value, {before}."
                return replace(result, driver="data", reason=reason)
            if determined_by_r and r_identified:
                return replace(result, driver="data", reason="The data show that R(φ) is far from 1.")
            reason = f"Under the model and its priors alone, this probability was already {before}."
            return replace(result, reason=reason)
        driver = _classify_driver(probability.value, prior.value, squares.sum(), r_identified)
        interval = f"between {percent(shifted[0])} and {percent(shifted[1])}"
        reason = f"Shifting the priors by one standard deviation keeps this probability {interval}."
        if driver != "data":
            totals = pd.Series(squares).groupby(names).sum().sort_values(ascending=False)
            influential = short_list(totals.index[totals >= min(totals.max(), totals.max() / 4)])
            reason = (
                f"Shifting the prior of {influential} by one standard deviation puts this probability "
                f"anywhere {interval}."
            )
        return replace(result, driver=driver, reason=reason)


def _classify_driver(probability: float, prior: float, squared_slope: float, r_identified: bool) -> Driver:
    """Return whether the data or the priors determine a probability that is not close to 0 or 1."""
    probit, prior_probit = special.ndtri([probability, prior])
    # In a normal model, this is the proportion of the prior variance that remains in the deciding quantity.
    remaining_variance = squared_slope / stats.norm.pdf(probit) ** 2
    # The slope alone would miss an event that occurs in a band of values, since it is 0 at the band's middle.
    if not r_identified and abs(probit - prior_probit) < 0.25:
        return "prior"
    if remaining_variance < DATA_DRIVEN_BELOW:
        return "data"
    # The data are informative if they made the event likely or unlikely, even if the priors determine the
    # uncertainty that remains.
    informative = min(probability, 1 - probability) < 0.1 and np.sign(probit) * (probit - prior_probit) > 1
    return "prior" if remaining_variance >= PRIOR_DRIVEN_FROM and not informative else "both"


def check_prior_sensitivity(
    posterior: Posterior,
    sensitivities: Mapping[str, PriorSensitivity],
    r_contractions: Mapping[str, PosteriorContraction],
) -> Check:
    """Return the check that the headline probabilities come from the data and not from the priors.

    `sensitivities` is by event, for all regions together. `r_contractions` is that of R(φ), by region.
    Coupled regions have one R(φ), under the name "".
    """
    below_1, elimination = sensitivities["R_phi_below_1"], sensitivities["elimination"]
    minimum = min(change.contraction for change in r_contractions.values())
    finding = (
        f"The data reduced the prior variance of R(φ) by {'at least ' * (len(r_contractions) > 1)}"
        f"{np.floor(100 * max(minimum, 0)):.0f}%. P(R(φ) < 1) is driven by {DRIVER_LABELS[below_1.driver]}, "
        f"and P(elimination) by {DRIVER_LABELS[elimination.driver]}."
    )
    raised = [*_carrier_warning(posterior, sensitivities), *_reproduction_warning(below_1, r_contractions)]
    if elimination.depends_on_priors and not any(warning.serious for warning in raised):
        source = (
            "the priors, not the data" if elimination.driver == "prior" else "the priors as well as the data"
        )
        cause = f"The probability of elimination ({elimination.text}) reflects {source}. {elimination.reason}"
        remedy = "Base those priors on evidence, and also report the result under other plausible priors."
        raised.insert(0, FitWarning("prior_dominated", cause, remedy))
    return Check("Prior sensitivity", finding, tuple(raised))


def _reproduction_warning(
    below_1: PriorSensitivity, r_contractions: Mapping[str, PosteriorContraction]
) -> Iterator[FitWarning]:
    """Yield a warning if R(φ), or the probability that it is below 1, comes largely from the priors."""
    weak = {
        region: change.contraction
        for region, change in r_contractions.items()
        if change.contraction < STRONG_CONTRACTION and abs(change.shift) < 1
    }
    causes = []
    if weak:
        where = f" in {short_list(weak)}" * any(weak)
        causes.append(
            f"The estimate of R(φ){where} comes mostly from the priors: the data reduced its variance by "
            f"{'at most ' * (len(weak) > 1)}{max(*weak.values(), 0):.0%}."
        )
    if below_1.depends_on_priors:
        causes.append(
            f"The probability that R(φ) is below 1 ({below_1.text}) depends on the priors. {below_1.reason} "
            "The probability of elimination may depend on them too."
        )
    if causes:
        remedy = (
            "Add a longer series or another data stream, or base the priors on evidence and state that the "
            "result depends on them."
        )
        yield FitWarning("prior_dominated", " ".join(causes), remedy, serious=below_1.depends_on_priors)


def _carrier_warning(
    posterior: Posterior, sensitivities: Mapping[str, PriorSensitivity]
) -> Iterator[FitWarning]:
    """Yield a warning if elimination needs the carriers to die out, and that depends on their prior."""
    extinction, elimination = sensitivities.get(CARRIERS_DIE_OUT), sensitivities["elimination"]
    if extinction is None or not extinction.depends_on_priors:
        return
    # This probability is an upper limit on that of elimination. Above 0.9 it limits no recommended programme.
    if extinction.value > (1 - NEAR_CERTAIN if elimination.depends_on_priors else 0.9):
        return
    analyses = [
        analysis
        for region in posterior.parts.values()
        for analysis in (region.analysis, region.analysis.prior)
        if analysis
    ]
    # Carriers that infect nobody can persist without preventing elimination.
    if any(analysis.indicator("elimination and carrier_growth > 0").any() for analysis in analyses):
        return
    if extinction.prior == 0 == extinction.value:
        control = posterior.problem.structure.file.carrier_control
        action = f"Give {control} a value or a prior" if control else "Choose values or priors"
        yield FitWarning(
            "prior_dominated",
            "Elimination is impossible by assumption, whatever the data: under these fixed values and priors "
            "the carriers always persist.",
            f"{action} under which the carriers can die out, if that is plausible.",
        )
        return
    source = "the prior on the carriers, not the data"
    if (elimination if elimination.depends_on_priors else extinction).driver == "both":
        source = "the prior on the carriers as well as the data"
    chance = f"which has probability {extinction.text} (prior probability {percent(extinction.prior)})"
    if elimination.depends_on_priors:
        cause = (
            f"The probability of elimination ({elimination.text}) reflects {source}. {elimination.reason} "
            f"Elimination requires the carriers to die out, {chance}."
        )
    else:
        cause = (
            "Reducing transmission between people can eliminate the disease only if the carriers also die "
            f"out, {chance}. That figure reflects {source}."
        )
    remedy = (
        "Add counts of the carriers as a data stream, or base their priors on field data. Until then, use "
        "P(R(φ) < 1) to judge what the case counts show about transmission between people."
    )
    yield FitWarning("prior_dominated", cause, remedy, serious=elimination.depends_on_priors)
