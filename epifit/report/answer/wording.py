"""The parts of an answer, and the phrases that the answers of one model and of several have in common."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from epifit.analysis import Probability
from epifit.report import formatting as fmt

NOW, LONG_RUN, SEEN = "Now", "The long run", "What will be seen"
# An outcome gets a sentence of its own if it has at least this probability.
NOTABLE_PROBABILITY = 0.05
MAY_BE_A_TROUGH = (
    "This is not a forecast: transmission has changed before, and a trough looks the same as a lasting fall."
)
MAY_CHANGE = "This is not a forecast: transmission has changed before, and may change again."
USE_NOISE = "To allow for rises and falls, fit as long a series as you have with --noise."

Probabilities: TypeAlias = Mapping[str, Probability]


@dataclass(frozen=True)
class Part:
    """One of the parts of an answer: a `headline` that can be quoted alone, and lines in support."""

    title: str
    headline: str
    lines: tuple[str, ...] = ()


def verbal_probability(value: float) -> str:
    """Return the term for a probability, from "very unlikely" to "very likely"."""
    if value >= 0.66:
        return "very likely" if value >= 0.9 else "likely"
    return "uncertain" if value > 0.33 else "unlikely" if value > 0.1 else "very unlikely"


def _it_is(term: str) -> str:
    return "it is uncertain whether" if term == "uncertain" else f"it is {term} that"


def complement(probability: Probability) -> Probability:
    """Return the probability that a statement is false."""
    bound = None if probability.bound is None else 1 - probability.bound
    return Probability(1 - probability.value, probability.mcse, bound=bound)


def growth_claim(growing: Probability, day: str, *, carriers: bool, joint: bool, alone: bool = False) -> str:
    """Return the sentence on whether the disease is growing or, if `joint`, growing in any region."""
    # R_now leaves out infections by carriers, which may keep the cases rising while it is below 1.
    subject = "transmission between people" if carriers else "transmission"
    subject += " within this region alone" * alone
    direction, probability = "growing", growing
    if verbal_probability(growing.value).endswith("unlikely"):
        direction, probability = "declining", complement(growing)
    if joint:
        direction += f" in {'at least one' if direction == 'growing' else 'every'} region"
    opening = _it_is(verbal_probability(probability.value))
    return f"On {day}, {opening} {subject} was {direction} (probability {fmt.probability(probability)})."


def r_now_sentence(draws: Float[np.ndarray, " draw"]) -> str:
    """Return the sentence that gives the effective reproduction number at the end of the data."""
    return f"On that day, one case infected {fmt.secondary_cases(draws)}. This is R_now."


def before_control(day: str, r0: Float[np.ndarray, " draw"]) -> str:
    """Return the sentence with which the answer opens if a step on this `day` lowered transmission."""
    return f"Before control began on {day}, R0 was {fmt.estimate(r0, fmt.reproduction_number, named=True)}."


def elimination_claim(probabilities: Probabilities, *, local: bool, joint: bool, conditional: bool) -> str:
    """Return a clause on elimination. A `conditional` one, about the rates of one day, avoids that word."""

    def clause(term: str) -> str:
        where = " in every region" * joint
        if conditional:
            return f"{_it_is(term)} {'local transmission' if local else 'the disease'} would die out{where}"
        return f"elimination{' of local transmission' * local}{where} is {term}"

    elimination, bistable, unresolved = (probabilities[k] for k in ("elimination", "bistable", "unresolved"))
    value = fmt.probability(elimination)
    # The disease may also die out in bistable and unresolved draws, so "unlikely" has to allow for them.
    term = verbal_probability(elimination.value)
    upper_term = verbal_probability(elimination.value + bistable.value + unresolved.value)
    if elimination.value >= 0.66 or term == upper_term:
        return f"{clause(term)} (probability {value})"
    if bistable.value + unresolved.value < NOTABLE_PROBABILITY:
        return f"{clause(upper_term)} (probability {value})"
    if bistable.value >= unresolved.value:
        other = f"{fmt.probability(bistable)} the outcome depends on how much infection there is"
    else:
        other = f"{fmt.probability(unresolved)} the analysis cannot determine the outcome"
    return f"{clause('not assured')}: its probability is {value}, and with probability {other}"


def outbreak_claim(probabilities: Probabilities, where: str, *, conditional: bool, carriers: bool) -> str:
    """Return a clause on whether an outbreak can take off or, if `conditional`, whether a new one could."""
    above_1 = complement(probabilities["R_phi_below_1"])
    route = "without carriers " * carriers
    event = "a new outbreak could" if conditional else "an outbreak can"
    opening = _it_is(verbal_probability(above_1.value))
    return f"{opening} {event} take off {route}{where} (probability {fmt.probability(above_1)})"


def under_condition(claim: str, condition: str, *, closed: bool, noisy: bool) -> str:
    """Return a claim about the long run, after the `condition` on the rates if there is one."""
    if condition:
        return f"{condition}, {claim}"
    return claim if closed else f"{'in the long run' if noisy else 'under present conditions'}, {claim}"


def condition_note(conditions: Iterable[str]) -> list[str]:
    """Return the note for a table of fits, if any has a condition on its rates."""
    distinct = sorted(set(conditions) - {""})
    if not distinct:
        return []
    condition = (
        distinct[0] if len(distinct) == 1 else "if the rates stayed as on the day that each report names"
    )
    return [f"The long-run figures say only what would happen {condition}. A trough is not elimination."]


def trough_warning(below_1: Probability, *, changes: bool, noisy: bool, closed: bool) -> list[str]:
    """Return the sentences that keep a passing fall in transmission from being read as elimination.

    `changes` says whether the fit has a trend or a step. With noise alone, the long run allows for troughs.
    """
    low = below_1.value > 0.1
    if changes:
        return [MAY_BE_A_TROUGH if low else MAY_CHANGE, *[USE_NOISE] * (not noisy)]
    if low and not noisy and not closed:
        return ["This fit cannot tell a trough from a lasting fall in transmission.", USE_NOISE]
    return []
