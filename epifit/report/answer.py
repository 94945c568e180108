"""The question, and its answer in plain words."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epifit.analysis import Analysis, Probability
from epifit.report import numerals as n
from epifit.report.context import RegionContext, ReportContext

STATEMENTS = {
    "elimination": ("Elimination", "in the long run it dies out, and no endemic state exists"),
    "bistable": ("Either outcome", "it can die out or persist; the starting point decides"),
    "endemic": ("Endemic", "the disease persists"),
    "host_extinction": ("Population dies out", "the model's population falls to zero"),
    "unbounded": ("Unlimited growth", "a state of the model grows without limit"),
    "unresolved": ("Unresolved", "the analysis could not decide"),
    "R_phi_below_1": ("R(φ) below 1", "spread between people cannot start an epidemic"),
    "carriers_die_out": ("Carriers die out", "their population cannot sustain itself"),
}
DRIVERS = {"data": "the data", "prior": "the priors", "both": "data and priors"}
# A share of draws that is worth a sentence of its own.
NOTABLE = 0.05


@dataclass(frozen=True)
class Row:
    """One probability, as text."""

    key: str
    label: str
    meaning: str
    value: str
    error: str
    prior: str
    driver: str


@dataclass(frozen=True)
class Answer:
    question: str
    sentence: str
    details: tuple[str, ...]
    rows: tuple[Row, ...]


def likelihood(value: float) -> str:
    if value >= 0.66:
        return "very likely" if value >= 0.9 else "likely"
    return "uncertain" if value > 0.33 else "unlikely" if value > 0.1 else "very unlikely"


def answer(findings: ReportContext, place: RegionContext | None = None) -> Answer:
    """Of the whole fit, or of one of its regions."""
    whole = place is None and bool(findings.regions)
    first = place or next(iter(findings.places.values()))
    found = findings.probabilities if whole else first.prospects.probabilities
    closed = findings.closed if whole else first.analysis.closed
    statements = (findings.review if whole else findings.review.lessons[first.name]).statements
    drivers = {} if findings.posterior.prior_only else {key: s.driver for key, s in statements.items()}

    if closed:
        question = "Can this infection cause an outbreak here, how large, and what would prevent it?"
        claim = _spreads(found, "in at least one region") if whole else _outbreak(first, found)
        details = _by_region(findings, closed) if whole else _of_outbreak(first)
    else:
        question = "Can this disease be eliminated, and what would it take?"
        local = " of local spread" * bool(np.any(first.analysis.values.get("imports", 0) > 0))
        claim = _elimination(found, f"elimination{local}" + " in every region" * whole)
        details = _by_region(findings, closed) if whole else _of_elimination(first, found)
    if first.held:
        claim = f"{'with rates' if closed else 'if conditions stay'} as they were {first.held}, {claim}"
    elif not closed:
        claim = f"under present conditions, {claim}"
    sentence = _qualified(findings, claim, drivers.get("R_phi_below_1" if closed else "elimination"))
    if whole and not closed:
        details = iter([*details, *_undecided(found)])
    rows = _rows(found, drivers, closed, first.prospects.symbol)
    asked = (
        {}
        if whole
        else {text: first.analysis.probability(text) for text in first.problem.spec.analysis.probabilities}
    )
    rows += [_row(text, text, "as the study asks", value, "") for text, value in asked.items()]
    if findings.posterior.prior_only:
        rows = [replace(row, prior="") for row in rows]
    return Answer(question, sentence, tuple(details), tuple(rows))


def _qualified(findings: ReportContext, claim: str, driver: str | None) -> str:
    """Whatever undoes the claim goes in the same breath, because this is the line that gets quoted."""
    codes = {warning.code for warning in findings.review.warnings if warning.serious}
    if findings.posterior.prior_only:
        return f"No data were fitted. By the priors alone, {claim}."
    if findings.stamp:
        return (
            "There is no answer yet: the sampler did not converge, so none of the figures here can be used."
        )
    if "poor_fit" in codes:
        return (
            f"The model fits these data badly, so its answer is not to be relied on. By this model: {claim}."
        )
    if driver == "prior":
        return f"{n.sentence(claim)} This rests mainly on the prior assumptions, not on the data."
    if codes - {"prior_dominated", "unresolved_regime"}:
        return f"{n.sentence(claim)} But a check has failed, and this may be wrong."
    if "prior_dominated" in codes:
        return f"{n.sentence(claim)} This rests in part on the prior assumptions."
    return n.sentence(claim)


def _elimination(found: Mapping[str, Probability], subject: str) -> str:
    sure = found["elimination"]
    either, unknown = found["bistable"].value, found["unresolved"].value
    # Bistable and unresolved draws may end without disease too, so "unlikely" has to allow for them.
    if sure.value >= 0.66 or likelihood(sure.value) == likelihood(sure.value + either + unknown):
        return f"{subject} is {likelihood(sure.value)} (probability {n.odds(sure)})"
    if either + unknown < NOTABLE:
        return f"{subject} is {likelihood(sure.value + either + unknown)} (probability {n.odds(sure)})"
    if either >= unknown:
        rest = (
            f"with probability {n.odds(found['bistable'])} the outcome depends on how much infection there is"
        )
    else:
        rest = f"with probability {n.odds(found['unresolved'])} the analysis cannot tell what happens"
    return f"{subject} is not assured: its probability is {n.odds(sure)}, and {rest}"


def _outbreak(place: RegionContext, found: Mapping[str, Probability]) -> str:
    cases = n.others(place.analysis.column("R_phi"))
    return f"{_spreads(found, 'in the population as it was at the start')}: one case infects {cases}"


def _spreads(found: Mapping[str, Probability], where: str) -> str:
    spreads = _complement(found["R_phi_below_1"])
    how = "without carriers " * ("carriers_die_out" in found)
    word = likelihood(spreads.value)
    opening = "it is uncertain whether" if word == "uncertain" else f"it is {word} that"
    return f"{opening} an outbreak can take off {how}{where} (probability {n.odds(spreads)})"


def _complement(probability: Probability) -> Probability:
    def flip(value: float | None) -> float | None:
        return None if value is None else 1 - value

    others = (flip(value) for value in (probability.prior, probability.bound, probability.prior_bound))
    return Probability(1 - probability.value, probability.mcse, *others)  # type: ignore[arg-type]


def _of_outbreak(place: RegionContext) -> Iterator[str]:
    size = place.analysis.column("final_size")
    if np.isfinite(size).mean() > 1 - NOTABLE:
        start = "With those rates throughout" if place.held else "Left to itself"
        yield f"{start}, an outbreak would infect {n.spread(size, n.percent)} of people, reported or not."
    if not place.posterior.prior_only:
        yield f"By the end of the data, one case infects about {place.latest[0]} others."
    yield (
        "Nobody is born or loses immunity in this model, so it cannot say whether the disease would persist "
        "or be eliminated."
    )


def _of_elimination(place: RegionContext, found: Mapping[str, Probability]) -> Iterator[str]:
    analysis, symbol = place.analysis, place.prospects.symbol
    below, regimes = analysis.column("R_phi") < 1, analysis.column("regime")
    vaccinated = analysis.vaccinates and np.any(
        analysis.system[str(analysis.model.file.vaccination_rate)] > 0
    )
    routine = f", and with {'present' if vaccinated else 'no'} routine vaccination" * analysis.vaccinates
    infects, name = "directly infects", symbol
    if place.prospects.has_vectors:
        infects, name = (
            "leads by way of vectors to",
            f"the type reproduction number, which is 1 when {symbol} is",
        )
    yield (
        f"Leaving aside any immunity from past outbreaks{routine}, one case {infects} "
        f"{n.others(place.prospects.people_infected)}: this is {name}."
    )
    if (cycling := analysis.share(analysis.column("oscillates"))).value >= NOTABLE:
        yield f"With probability {n.odds(cycling)} epidemics recur for ever, and do not settle at one level."
    if place.prospects.has_carriers:
        carried = below & (regimes == "endemic") & (analysis.column("carrier_growth") > 0)
        if carried.mean() >= NOTABLE:
            yield (
                f"That is not the whole story: with probability {n.odds(analysis.share(carried))}, carriers "
                f"persist and keep infecting people although {symbol} is below 1."
            )
    if found["bistable"].value >= NOTABLE:
        yield _bistable(analysis, found["bistable"], symbol)
    yield from _undecided(found, analysis)
    if not place.posterior.prior_only:
        now, shrinking = place.latest
        if shrinking >= 0.9 and found["R_phi_below_1"].value < 0.66:
            yield f"Spread was shrinking at the end of the data (effective R {now}), but that need not last."
        elif shrinking <= 0.1 and found["elimination"].value >= 0.66:
            yield f"Even so, spread was growing at the end of the data (effective R {now})."


def _bistable(analysis: Analysis, either: Probability, symbol: str) -> str:
    text = (
        f"With probability {n.odds(either)} a little infection dies out but a lot of it persists, "
        f"although {symbol} is below 1."
    )
    if "heading" not in analysis.columns:
        return text
    heading = analysis.column("heading")[analysis.column("regime") == "bistable"]
    share = n.share_of(float(np.mean(heading == "elimination")), len(heading))
    return f"{text} If so, the chance that the fitted epidemic is on course to die out is {share}."


def _undecided(found: Mapping[str, Probability], analysis: Analysis | None = None) -> Iterator[str]:
    if found["unresolved"].value >= NOTABLE:
        reasons = analysis.unresolved() if analysis else {}
        why = f", most often because {max(reasons, key=reasons.__getitem__)}" if reasons else ""
        yield f"With probability {n.odds(found['unresolved'])} the outcome is unresolved{why}."
    for key in ("host_extinction", "unbounded"):
        if found[key].value >= NOTABLE:
            yield (
                f"With probability {n.odds(found[key])} {STATEMENTS[key][1]}, "
                "which suggests that the model does not hold in the long run."
            )
    if analysis and analysis.system.proportional.any() and found["host_extinction"].value >= NOTABLE:
        yield "While the population declines, which may be very slowly, the disease is endemic."


def _by_region(findings: ReportContext, closed: bool) -> Iterator[str]:
    key = "R_phi_below_1" if closed else "elimination"
    found = {name: place.prospects.probabilities[key] for name, place in findings.places.items()}
    least, *_, most = sorted([*found] * 2, key=lambda name: found[name].value)
    subject = "that it cannot spread between people" if closed else "of elimination"
    if n.odds(found[least]) == n.odds(found[most]):
        yield f"In each region by itself, the probability {subject} is {n.odds(found[least])}."
    else:
        yield (
            f"Region by region, the probability {subject} runs from {n.odds(found[least])} in {least} "
            f"to {n.odds(found[most])} in {most}."
        )
    yield "The model has no spread from one region to another."


def _row(key: str, label: str, meaning: str, value: Probability, driver: str) -> Row:
    if value.undefined:
        meaning += f"; counted as false where undefined ({n.percent(value.undefined)} of draws)"
    return Row(
        key, label, meaning, n.odds(value), n.error(value), n.prior_odds(value), DRIVERS.get(driver, "")
    )


def _rows(
    found: Mapping[str, Probability], drivers: Mapping[str, str], closed: bool, symbol: str
) -> list[Row]:
    """A regime that no draw is in is left out, apart from the two that everyone asks about."""
    if closed:
        keys = [key for key in ("R_phi_below_1", "carriers_die_out") if key in found]
    else:
        always = ("elimination", "endemic", "R_phi_below_1", "carriers_die_out")
        keys = [key for key in STATEMENTS if key in found and (key in always or found[key].value > 0)]
    return [
        _row(
            key,
            STATEMENTS[key][0].replace("R(φ)", symbol),
            STATEMENTS[key][1],
            found[key],
            drivers.get(key, ""),
        )
        for key in keys
    ]
