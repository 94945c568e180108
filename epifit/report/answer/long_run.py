"""The second part of the answer: R(φ), the regime, and what elimination takes."""

from collections.abc import Iterator

import numpy as np

from epifit.analysis import Analysis, Probability
from epifit.report import formatting as fmt
from epifit.report.answer import wording
from epifit.report.answer.probability_rows import STATEMENTS, drivers_of
from epifit.report.answer.wording import NOTABLE_PROBABILITY, Part, Probabilities
from epifit.report.context import RegionContext, ReportContext


def long_run(context: ReportContext, region: RegionContext | None) -> Part:
    """Return the part for one `region`, or for all the regions of a joint fit if it is None."""
    subject = region or context.first_region
    probabilities = region.control.probabilities if region else context.probabilities
    closed = region.analysis.closed if region else context.closed
    conditional, noisy = bool(subject.condition), context.has_noise
    if not closed:
        claim = wording.elimination_claim(
            probabilities,
            local=subject.has_imports,
            joint=context.has_regions and not (region and region.name),
            conditional=conditional,
        )
    else:
        where = "in the population as it was at the start" if region else "in at least one region"
        carriers = subject.control.has_carriers
        claim = wording.outbreak_claim(probabilities, where, conditional=conditional, carriers=carriers)
    if closed and region:
        claim += ": " + "at the long-run level of transmission, " * noisy
        claim += f"one case infects {fmt.secondary_cases(region.analysis.column('R_phi'))}"
    claim = wording.under_condition(claim, subject.condition, closed=closed, noisy=noisy)
    if subject.alone:
        claim = f"taking {subject.name} alone, as if no other region could infect it, {claim}"
    driver = drivers_of(context, region).get("R_phi_below_1" if closed else "elimination")

    trough = []
    if not context.posterior.prior_only and not context.survey_alone:
        below_1, changes = probabilities["R_phi_below_1"], subject.has_trend_or_step
        trough = wording.trough_warning(below_1, changes=changes, noisy=noisy, closed=closed)
    if not region:
        lines = [*_by_region(context), *([] if closed else _other_outcomes(probabilities))]
    else:
        lines = [*(_outbreak_lines(region) if closed else _elimination_lines(region, probabilities))]
    if context.system and not subject.alone:
        lines += _before_control(context)
    headline = " ".join([_with_caveat(context, claim, driver), *trough[:1]])
    return Part(wording.LONG_RUN, headline, (*lines, *trough[1:]))


def _with_caveat(context: ReportContext, claim: str, driver: str | None) -> str:
    """Return the claim together with its most serious caveat, because the headline is quoted by itself."""
    codes = {warning.code for warning in context.review.warnings if warning.serious}
    if context.posterior.prior_only:
        return f"No data were fitted. According to the priors alone, {claim}."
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


def _earlier_estimate(region: RegionContext) -> Iterator[str]:
    """Yield the sentence on the reproduction number before control, if the fit has a trend or a step."""
    if (earlier := region.earlier) is None:
        return
    estimate = fmt.estimate(region.earlier_control.secondary_cases, fmt.reproduction_number, named=True)
    if earlier.before_step:
        when = f"Before {'control began' if earlier.higher else 'the step'} on {earlier.day}"
    elif earlier.higher:
        when = f"At its highest, on {earlier.day}, before control or anything else lowered it"
    else:
        when = f"At the start, on {earlier.day}"
    yield f"{when}, that number was {estimate}."


def _outbreak_lines(region: RegionContext) -> Iterator[str]:
    yield from _earlier_estimate(region)
    analysis, condition = region.analysis, "If nothing changes"
    if region.earlier and region.earlier.higher:
        analysis, condition = region.earlier.analysis, "With those earlier rates throughout"
    elif region.condition:
        condition = f"With the rates {region.reference_period} throughout"
    elif region.report.has_noise:
        condition = "With transmission at its long-run level throughout"
    final_size = analysis.column("final_size")
    if np.isfinite(final_size).mean() > 1 - NOTABLE_PROBABILITY:
        yield (
            f"{condition}, an outbreak would infect {fmt.estimate(final_size, fmt.percent)} of the "
            "population, including unreported infections."
        )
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


def _elimination_lines(region: RegionContext, probabilities: Probabilities) -> Iterator[str]:
    analysis, symbol, noisy = region.analysis, region.control.r_symbol, region.report.has_noise
    yield " ".join([_reproduction_sentence(region), *_earlier_estimate(region)])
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


def _other_outcomes(probabilities: Probabilities, analysis: Analysis | None = None) -> Iterator[str]:
    """Yield a sentence for each of unresolved draws, host extinction and unlimited growth, if notable."""
    if (unresolved := probabilities["unresolved"]).value >= NOTABLE_PROBABILITY:
        reasons = analysis.unresolved() if analysis else {}
        why = f", most often because {max(reasons, key=reasons.__getitem__)}" if reasons else ""
        yield f"With probability {fmt.probability(unresolved)}, the outcome is unresolved{why}."
    for key in ("host_extinction", "unbounded"):
        if probabilities[key].value >= NOTABLE_PROBABILITY:
            yield (
                f"With probability {fmt.probability(probabilities[key])}, {STATEMENTS[key].meaning}, which "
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
    event = "of dying out with those rates" if context.first_region.condition else "of elimination"
    if context.closed:
        event = "that transmission between people cannot start an outbreak"
    if low == high:
        yield f"In each region separately, the probability {event} is {low}."
    else:
        yield f"The probability {event} ranges from {low} in {ranked[0]} to {high} in {ranked[-1]}."
    yield from _before_control(context)
    yield "The model has no transmission between regions."


def _before_control(context: ReportContext) -> Iterator[str]:
    if higher := [region for region in context.regions.values() if region.earlier and region.earlier.higher]:
        highest = max(higher, key=lambda region: np.nanmedian(region.earlier_control.secondary_cases))
        cases = fmt.secondary_cases(highest.earlier_control.secondary_cases)
        yield f"Before control, transmission was highest in {highest.name}, where one case infected {cases}."
