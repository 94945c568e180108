"""The report's question, and its answer in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from epifit.analysis import Analysis, Probability
from epifit.checks.prior_sensitivity import DRIVER_LABELS
from epifit.report import formatting as fmt
from epifit.report.context import RegionContext, ReportContext


class Event(NamedTuple):
    """How an event is named in a table, and a clause that explains it."""

    label: str
    meaning: str


EVENTS = {
    "elimination": Event("Elimination", "the disease dies out in the long run, and no endemic state exists"),
    "bistable": Event("Bistable", "the disease can die out or persist, depending on the starting point"),
    "endemic": Event("Endemic", "the disease persists"),
    "host_extinction": Event("Population dies out", "the model's population falls to zero"),
    "unbounded": Event("Unlimited growth", "a state of the model grows without limit"),
    "unresolved": Event("Unresolved", "the analysis could not determine the outcome"),
    "R_phi_below_1": Event("R(φ) below 1", "transmission between people cannot start an epidemic"),
    "carriers_die_out": Event("Carriers die out", "the carrier population cannot sustain itself"),
}
# To an epidemiologist a carrier is an infected person without symptoms, but the models' papers mean a fly.
CARRIER_DEFINITION = (
    "In this model, carriers are not people but organisms that spread infection, such as flies."
)
# An outcome gets a sentence of its own if it has at least this probability.
NOTABLE_PROBABILITY = 0.05

_Probabilities: TypeAlias = Mapping[str, Probability]


@dataclass(frozen=True)
class ProbabilityRow:
    """One row of the table of probabilities, as text. A cell that does not apply is empty."""

    label: str
    meaning: str
    value: str
    error: str
    prior: str
    driver: str


@dataclass(frozen=True)
class Answer:
    """The question, a headline sentence that answers it, supporting sentences, and the probabilities."""

    question: str
    sentence: str
    details: tuple[str, ...]
    rows: tuple[ProbabilityRow, ...]


def verbal_probability(value: float) -> str:
    """Return the term for a probability, from "very unlikely" to "very likely"."""
    if value >= 0.66:
        return "very likely" if value >= 0.9 else "likely"
    return "uncertain" if value > 0.33 else "unlikely" if value > 0.1 else "very unlikely"


def build_answer(context: ReportContext, region: RegionContext | None = None) -> Answer:
    """Return the answer for the whole fit, or for one `region` of a joint fit."""
    joint = region is None and context.has_regions
    subject = region or context.first_region
    probabilities = context.probabilities if joint else subject.control.probabilities
    closed = context.closed if joint else subject.analysis.closed
    sensitivities = context.review.sensitivities if joint else subject.influence.sensitivities
    drivers = {} if context.posterior.prior_only else {key: s.driver for key, s in sensitivities.items()}

    if closed:
        question = "Can this infection cause an outbreak here, how large, and what would prevent it?"
        if joint:
            claim, details = _outbreak_claim(probabilities, "in at least one region"), [*_by_region(context)]
        else:
            claim = _outbreak_claim(probabilities, "in the population as it was at the start")
            claim += ": " + "at the long-run level of transmission, " * context.has_noise
            claim += f"one case infects {fmt.secondary_cases(subject.analysis.column('R_phi'))}"
            details = [*_outbreak_details(subject)]
    else:
        question = "Can this disease be eliminated, and what would it take?"
        local = " of local transmission" * bool(np.any(subject.analysis.values.get("imports", 0) > 0))
        claim = _elimination_claim(probabilities, f"elimination{local}" + " in every region" * joint)
        if joint:
            details = [*_by_region(context), *_other_outcomes(probabilities)]
        else:
            details = [*_elimination_details(subject, probabilities)]
    if subject.reference_period:
        rates = "the underlying rates" if context.has_noise else "rates"
        condition = f"with {rates}" if closed else f"if {rates} stay"
        long_run = "then in the long run " * (context.has_noise and not closed)
        claim = f"{condition} as they were {subject.reference_period}, {long_run}{claim}"
    elif not closed:
        claim = f"{'in the long run' if context.has_noise else 'under present conditions'}, {claim}"
    sentence = _with_caveat(context, claim, drivers.get("R_phi_below_1" if closed else "elimination"))
    if region is None and subject.analysis.model.carriers:
        details = _with_carrier_definition(sentence, details)

    rows = _probability_rows(probabilities, drivers, closed, subject.control.r_symbol)
    if not joint:
        for text in dict.fromkeys(subject.problem.spec.analysis.probabilities):
            rows.append(_row(Event(text, "requested in the study"), subject.analysis.probability(text), ""))
    if context.posterior.prior_only:
        rows = [replace(row, prior="") for row in rows]
    return Answer(question, sentence, tuple(details), tuple(rows))


def _with_carrier_definition(headline: str, details: Sequence[str]) -> list[str]:
    """Return the details with `CARRIER_DEFINITION` after the first use of the word, or else at the end."""
    uses = (index for index, text in enumerate([headline, *details]) if "carrier" in text)
    position = next(uses, len(details))
    return [*details[:position], CARRIER_DEFINITION, *details[position:]]


def _with_caveat(context: ReportContext, claim: str, driver: str | None) -> str:
    """Return the claim together with its most serious caveat, because the headline is quoted by itself."""
    codes = {warning.code for warning in context.review.warnings if warning.serious}
    if context.posterior.prior_only:
        return f"No data were fitted. According to the priors alone, {claim}."
    if context.status_banner:
        return "There is no answer yet: the sampler did not converge, so none of these results can be used."
    if "poor_fit" in codes:
        return f"The model fits these data badly, so do not rely on its answer, which is this: {claim}."
    if "external_infections" in codes:
        priors = " It also depends mainly on the prior assumptions." * (driver == "prior")
        return (
            f"{fmt.sentence(claim)} However, this fit puts most cases down to imports or carriers, so it may "
            f"understate local transmission.{priors}"
        )
    if driver == "prior":
        return f"{fmt.sentence(claim)} This depends mainly on the prior assumptions, not on the data."
    if codes - {"prior_dominated", "unresolved_regime"}:
        return f"{fmt.sentence(claim)} However, a check has failed, so this may be wrong."
    if "prior_dominated" in codes:
        return f"{fmt.sentence(claim)} This depends in part on the prior assumptions."
    return fmt.sentence(claim)


def _elimination_claim(probabilities: _Probabilities, subject: str) -> str:
    elimination, bistable, unresolved = (probabilities[k] for k in ("elimination", "bistable", "unresolved"))
    value = fmt.probability(elimination)
    # The disease may also die out in bistable and unresolved draws, so "unlikely" has to allow for them.
    term = verbal_probability(elimination.value)
    upper_term = verbal_probability(elimination.value + bistable.value + unresolved.value)
    if elimination.value >= 0.66 or term == upper_term:
        return f"{subject} is {term} (probability {value})"
    if bistable.value + unresolved.value < NOTABLE_PROBABILITY:
        return f"{subject} is {upper_term} (probability {value})"
    if bistable.value >= unresolved.value:
        other = f"{fmt.probability(bistable)} the outcome depends on how much infection there is"
    else:
        other = f"{fmt.probability(unresolved)} the analysis cannot determine the outcome"
    return f"{subject} is not assured: its probability is {value}, and with probability {other}"


def _outbreak_claim(probabilities: _Probabilities, where: str) -> str:
    below_1 = probabilities["R_phi_below_1"]
    value, bound = 1 - below_1.value, None if below_1.bound is None else 1 - below_1.bound
    route = "without carriers " * ("carriers_die_out" in probabilities)
    term = verbal_probability(value)
    opening = "it is uncertain whether" if term == "uncertain" else f"it is {term} that"
    probability = fmt.probability_or_bound(value, bound)
    return f"{opening} an outbreak can take off {route}{where} (probability {probability})"


def _final_effective_r(region: RegionContext) -> tuple[str, float]:
    """Return the final median effective R as text, and the probability that it is below 1."""
    last = region.transmission.table.iloc[-1]
    return fmt.reproduction_number(last["R_effective_median"]), float(last["p_R_effective_below_1"])


def _present_sentence(region: RegionContext) -> str:
    """Return the sentence that sets `R_now` beside the long-run threshold of a fit with noise."""
    return (
        "At the end of the data, with the immunity and the transmission of that time, one case infects "
        f"{fmt.secondary_cases(region.r_now)}. This is R_now, which fluctuates and does not describe the "
        "long run."
    )


def _outbreak_details(region: RegionContext) -> Iterator[str]:
    final_size = region.analysis.column("final_size")
    if np.isfinite(final_size).mean() > 1 - NOTABLE_PROBABILITY:
        condition = "With those rates throughout" if region.reference_period else "If nothing changes"
        if region.report.has_noise:
            condition = "With transmission at its long-run level throughout"
        yield (
            f"{condition}, an outbreak would infect {fmt.estimate(final_size, fmt.percent)} of the "
            "population, including unreported infections."
        )
    if not region.posterior.prior_only:
        if region.report.has_noise:
            yield _present_sentence(region)
        else:
            yield f"At the end of the data, one case infects about {_final_effective_r(region)[0]} others."
    yield (
        "This model has no births and no loss of immunity, so it cannot say whether the disease would "
        "persist or be eliminated."
    )


def _reproduction_sentence(region: RegionContext) -> str:
    analysis, control = region.analysis, region.control
    condition = "Ignoring immunity from past outbreaks"
    if analysis.vaccinates:
        vaccinating = np.any(analysis.system[str(analysis.model.file.vaccination_rate)] > 0)
        condition += f", and with {'current' if vaccinating else 'no'} routine vaccination"
    cases, symbol = fmt.secondary_cases(control.secondary_cases), control.r_symbol
    long_run = "long-run " * region.report.has_noise
    if control.has_vectors:
        return (
            f"{condition}, one case infects {cases} by way of vectors. This is the {long_run}type "
            f"reproduction number, which is 1 when {symbol} is 1."
        )
    name = f"{symbol}, where φ is the vaccination rate" if analysis.vaccinates else symbol
    return (
        f"{condition}, one case directly infects {cases}. This is the {long_run}reproduction number {name}."
    )


def _elimination_details(region: RegionContext, probabilities: _Probabilities) -> Iterator[str]:
    analysis, symbol = region.analysis, region.control.r_symbol
    noisy, fitted = region.report.has_noise, not region.posterior.prior_only
    yield _reproduction_sentence(region)
    if noisy and fitted:
        yield _present_sentence(region)
    if (cycles := analysis.share(analysis.column("oscillates"))).value >= NOTABLE_PROBABILITY:
        yield (
            f"With probability {fmt.probability(cycles)}, epidemics recur indefinitely instead of settling "
            f"at a constant level{', even without the noise' * noisy}."
        )
    if region.control.has_carriers:
        endemic_below_1 = (analysis.column("R_phi") < 1) & (analysis.column("regime") == "endemic")
        sustained = endemic_below_1 & (analysis.column("carrier_growth") > 0)
        if sustained.mean() >= NOTABLE_PROBABILITY:
            yield (
                f"With probability {fmt.probability(analysis.share(sustained))}, carriers persist and keep "
                f"infecting people even though {symbol} is below 1."
            )
    if probabilities["bistable"].value >= NOTABLE_PROBABILITY:
        yield _bistability_sentence(analysis, probabilities["bistable"], symbol, noisy)
    yield from _other_outcomes(probabilities, analysis)
    if fitted and not noisy:
        r, p_declining = _final_effective_r(region)
        if p_declining >= 0.9 and probabilities["R_phi_below_1"].value < 0.66:
            yield (
                f"Transmission was declining at the end of the data (effective R {r}), but that may not last."
            )
        elif p_declining <= 0.1 and probabilities["elimination"].value >= 0.66:
            yield f"Even so, transmission was growing at the end of the data (effective R {r})."


def _bistability_sentence(analysis: Analysis, bistable: Probability, symbol: str, noisy: bool) -> str:
    text = (
        f"With probability {fmt.probability(bistable)}, the disease dies out from a low prevalence but "
        f"persists from a high one, even though {symbol} is below 1."
    )
    if noisy:
        return f"{text} Random fluctuations can carry it from one outcome to the other."
    if "heading" not in analysis.columns:
        return text
    outcomes = analysis.column("heading")[analysis.column("regime") == "bistable"]
    dies_out = fmt.proportion_of_draws(float(np.mean(outcomes == "elimination")), len(outcomes))
    return f"{text} In that case, the probability that the fitted epidemic goes on to die out is {dies_out}."


def _other_outcomes(probabilities: _Probabilities, analysis: Analysis | None = None) -> Iterator[str]:
    """Yield a sentence for each of unresolved draws, host extinction and unlimited growth, if notable."""
    if (unresolved := probabilities["unresolved"]).value >= NOTABLE_PROBABILITY:
        reasons = analysis.unresolved() if analysis else {}
        why = f", most often because {max(reasons, key=reasons.__getitem__)}" if reasons else ""
        yield f"With probability {fmt.probability(unresolved)}, the outcome is unresolved{why}."
    for key in ("host_extinction", "unbounded"):
        if probabilities[key].value >= NOTABLE_PROBABILITY:
            yield (
                f"With probability {fmt.probability(probabilities[key])}, {EVENTS[key].meaning}, which "
                "suggests that the model is not valid in the long run."
            )
    extinction_is_notable = probabilities["host_extinction"].value >= NOTABLE_PROBABILITY
    if analysis and analysis.system.proportional.any() and extinction_is_notable:
        yield "The disease is endemic while the population declines, which may happen very slowly."


def _by_region(context: ReportContext) -> Iterator[str]:
    key = context.headline_event
    probabilities = {name: region.control.probabilities[key] for name, region in context.regions.items()}
    ranked = sorted(probabilities, key=lambda name: probabilities[name].value)
    low, high = (fmt.probability(probabilities[name]) for name in (ranked[0], ranked[-1]))
    event = (
        "that transmission between people cannot start an outbreak" if context.closed else "of elimination"
    )
    if low == high:
        yield f"In each region separately, the probability {event} is {low}."
    else:
        yield f"The probability {event} ranges from {low} in {ranked[0]} to {high} in {ranked[-1]}."
    yield "The model has no transmission between regions."


def _row(event: Event, probability: Probability, driver: str) -> ProbabilityRow:
    meaning = event.meaning
    if probability.undefined:
        meaning += f"; counted as false where undefined ({fmt.percent(probability.undefined)} of draws)"
    return ProbabilityRow(
        event.label,
        meaning,
        fmt.probability(probability),
        fmt.monte_carlo_error(probability),
        fmt.prior_probability(probability),
        DRIVER_LABELS.get(driver, ""),
    )


def _probability_rows(
    probabilities: _Probabilities, drivers: Mapping[str, str], closed: bool, symbol: str
) -> list[ProbabilityRow]:
    """Return the rows of the standard events. A rare regime is left out if it occurs in no draw."""
    always = ("R_phi_below_1", "carriers_die_out", *(() if closed else ("elimination", "endemic")))
    return [
        _row(Event(label.replace("R(φ)", symbol), meaning), probabilities[key], drivers.get(key, ""))
        for key, (label, meaning) in EVENTS.items()
        if key in probabilities and (key in always or (not closed and probabilities[key].value > 0))
    ]
