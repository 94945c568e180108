"""What an allocation was asked for, and what it assumes, in words."""

from collections.abc import Iterator

from epifit.allocation.campaign import Campaign
from epifit.allocation.objectives import Interruption, Objective
from epifit.allocation.schema import AllocationConfig
from epifit.allocation.simple_splits import RECENT_DAYS
from epifit.problem.at_risk import TOTAL
from epifit.problem.preset_defaults import perfect_vaccine_note
from epifit.problem.problem import Problem
from epifit.projection.trajectories import Projector


def describe(problem: Problem, campaign: Campaign, objective: Objective) -> str:
    """Return a sentence on the stock, the campaign and the objective."""
    aim = f"the fewest {objective.name} up to {problem.clock.label(objective.until, end_of_day=True)}"
    if isinstance(objective, Interruption):
        aim = f"the best chance that {objective.rule.definition}{' in any region' * bool(problem.regions)}"
    return (
        f"{campaign.stock:,.0f} doses are given over {campaign.days:g} day{'s' * (campaign.days != 1)} from "
        f"{problem.clock.label(campaign.first)}, with the aim of {aim}."
    )


def caveats(problem: Problem) -> Iterator[str]:
    """Yield the assumptions that make the benefit a best case, and so must stand beside it."""
    if TOTAL in problem.variables:
        yield (
            "Every dose is taken to reach the population at risk, which is a fitted part of each population, "
            "and coverage refers to those people. A campaign that cannot be aimed so well achieves less."
        )
    yield from perfect_vaccine_note(problem.structure, problem.preset)


def assumptions(
    projector: Projector, campaign: Campaign, objective: Objective, table: AllocationConfig
) -> Iterator[str]:
    """Yield the notes that an allocation adds to those of any projection."""
    problem = projector.problem
    yield (
        "The split is chosen on the first half of the draws, and its benefit is that in the second half. "
        "Both are the model's answers, and not measurements. What a dose averts rests on the model's "
        "vaccine, of which case counts say little. Doses go at random to anyone who has had none, the "
        "immune included, and protect at once."
    )
    if problem.regions:
        yield (
            f"The regions {'infect' if problem.coupled else 'do not infect'} each other, and an infection "
            f"counts the same in each. Recent cases are the reports of the last {RECENT_DAYS:g} days that "
            "have any. Where reporting fractions differ between regions, the counts say little about them, "
            "so the split depends on their priors."
        )
    if campaign.ages:
        yield (
            f"{'A death' if objective.name == 'deaths' else 'An infection'} counts the same at every age. "
            "The split between ages rests on the contact matrix, and on what the study lets differ by age. "
            "Coverage and any ceiling refer to the people in the study's file of ages."
        )
    if problem.coupled or campaign.ages:
        yield (
            "Doses for some people also protect others, so the search starts from several splits, and may "
            "still miss the best. The gain from learning an input is that of choosing among a few promising "
            "splits, so the true gain may be larger."
        )
    if table.one_dose is not None:
        yield (
            f"The model's vaccination is taken to be two doses. One protects {campaign.one_dose:.0%} as many "
            "people, for as long. The time between the two doses is neglected."
        )
    if not isinstance(objective, Interruption):
        yield f"Any {objective.name} that are only put off beyond the last day count as averted."
    if campaign.first + campaign.days > objective.until:
        yield "The campaign runs past the last day, and its later doses have no benefit here."
    if problem.noise:
        yield (
            "The search solves the equations along a future path of the noise in each draw, and so leaves "
            "out chance among few infected people. The benefits come from simulations that include it."
        )
