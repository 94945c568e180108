"""What the answer says of coupled regions: their one R(φ), the coupling, and which sustain infection."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from epifit.analysis.probability import effective_size
from epifit.dynamics.vector_field import COUPLING
from epifit.errors import listed
from epifit.report import formatting as fmt
from epifit.report.answer.wording import Part
from epifit.report.context import RegionContext, SystemContext

BETWEEN = "The regions"
# A region is named as having a role from this probability, which is where "likely" begins.
_LIKELY = 0.66
_MOST_NAMES = 12
_OUTCOMES = {
    "elimination": "the disease dies out",
    "endemic": "the disease persists",
    "bistable": "the disease can either die out or persist",
}


def system_opening(system: SystemContext) -> str:
    """Return the sentences with which the answer for coupled regions begins."""
    context, control = system.report, system.control
    estimate = fmt.estimate(system.analysis.column("R_phi"), fmt.reproduction_number, named=True)
    claim = f"their {'long-run ' * context.has_noise}{control.r_symbol} is {estimate}"
    likeliest = max(_OUTCOMES, key=lambda regime: control.probabilities[regime].value)
    if not context.closed and (probability := control.probabilities[likeliest]).value > 0.5:
        claim += f", and {_OUTCOMES[likeliest]} with probability {fmt.probability(probability)}"
    conditions = ["according to the priors alone" * context.posterior.prior_only, system.condition]
    return (
        f"The {len(context.regions)} regions infect each other, so they have one reproduction number and one "
        f"outcome. {fmt.sentence(', '.join(filter(None, [*conditions, claim])))}"
    )


def role_probability(system: SystemContext, region: str, role: str) -> str:
    """Return the probability that a region has a role, or a bound if it does in no draw or in all."""
    draws = effective_size(system.analysis.column("R_phi"), system.analysis.chains)
    return fmt.proportion_of_draws(
        system.roles.loc[region, role], int(min(max(draws, 1), system.analysis.size))
    )


def alone_opening(system: SystemContext, region: RegionContext) -> str:
    """Return the sentences with which the section of one coupled region begins."""
    sustains, seeded = (role_probability(system, region.name, role) for role in ("sustains", "seeded"))
    return (
        f"The reproduction numbers and long-run probabilities in this section are for {region.name} alone, "
        "as if no other region could infect it. The fit and any projections do include infection from the "
        f"others. The probability that it would sustain infection alone is {sustains}, and the probability "
        f"that it has infection only because the others seed it is {seeded}."
    )


def between_regions(system: SystemContext) -> Part:
    """Return the part of the answer on which regions sustain infection, and how strong the coupling is."""
    roles = system.roles
    sustain, seeded, free = (
        list(roles.index[roles[role] >= _LIKELY]) for role in ("sustains", "seeded", "neither")
    )
    unclear = [name for name in roles.index if name not in (*sustain, *seeded, *free)]

    def names(regions: list[str]) -> str:
        return "every region" if len(regions) == len(roles) else listed(regions, _MOST_NAMES)

    sentences = [f"It is likely that {names(sustain)} would sustain infection alone."]
    if not sustain:
        sentences = ["No region is clearly able to sustain infection alone."]
    if seeded:
        verb = "has" if len(seeded) in (1, len(roles)) else "have"
        sentences.append(
            f"It is likely that {names(seeded)} {verb} infection only because other regions seed it."
        )
    lines = [f"It is likely that infection dies out in {names(free)}, despite the coupling."] if free else []
    lines += (
        [f"It is uncertain whether {names(unclear)} would sustain infection alone, be seeded, or neither."]
        if unclear
        else []
    )
    strength = [*describe_strength(system)]
    if all(name in system.posterior.values for name in ("imports", COUPLING)):
        strength.append("Imports are fitted too, and counts can hardly tell them from a weak coupling.")
    return Part(BETWEEN, " ".join(sentences), (*lines, _range_alone(system), " ".join(strength)))


def _range_alone(system: SystemContext) -> str:
    regions = system.report.regions
    medians = {name: np.nanmedian(region.analysis.column("R_phi")) for name, region in regions.items()}
    ranked = sorted(medians, key=medians.__getitem__)
    low, high = (f"{fmt.reproduction_number(medians[name])} in {name}" for name in (ranked[0], ranked[-1]))
    return (
        f"For each region alone, the median of {system.control.r_symbol} runs from {low} to {high}. That of "
        "the coupled regions follows the highest in each draw, and is not an average."
    )


def _mean_strength(system: SystemContext, *, prior: bool = False) -> Float[np.ndarray, " draw"]:
    """Return the mean over all people of their exposure in other regions, relative to that at home."""
    problem = system.problem
    assert problem.inputs.coupling is not None
    people = [problem.inputs.populations[name] for name in problem.regions]
    return np.average(system.strengths(prior=prior) * np.sum(problem.inputs.coupling, 1), 1, people)


def describe_strength(system: SystemContext) -> Iterator[str]:
    """Yield sentences on the strength of the coupling, with its prior beside it if it was fitted."""

    def percent(value: float) -> str:
        return f"{fmt.number(100 * value, 2)}%"

    yield (
        "The coupling, which is the average person's exposure in other regions relative to that at home, is "
        f"{fmt.estimate(_mean_strength(system), percent, named=True)}."
    )
    if COUPLING not in system.posterior.values:
        yield "It was fixed, and not estimated."
    elif not system.posterior.prior_only:
        yield f"Under the prior it was {fmt.estimate(_mean_strength(system, prior=True), percent)}."
        regions = system.report.regions.values()
        changes = [region.influence.contractions.get(COUPLING) for region in regions]
        if all(change and change.driver == "prior" for change in changes):
            yield "The data say almost nothing about it."
