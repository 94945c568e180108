"""Splits run as scenarios, on the draws that had no part in choosing them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from epifit.allocation.campaign import ByStratum, Campaign
from epifit.allocation.objectives import Interruption, Objective, PerDraw
from epifit.analysis.probability import effective_size
from epifit.inference.likelihood.failures import Failure
from epifit.projection.interventions import BASELINE
from epifit.projection.trajectories import Projector


@dataclass(frozen=True, eq=False)
class Scorer:
    """The objective's value in the draws of a `projector`, as `epifit scenario` would find it.

    `failures` gains the cause of each run that was not solved.
    """

    projector: Projector
    campaign: Campaign
    objective: Objective
    failures: list[Iterator[Failure]] = field(default_factory=list)

    def __call__(self, courses: Sequence[ByStratum]) -> list[PerDraw]:
        """Return the values without a campaign, and then with each of `courses`. A failed draw has NaN."""
        scenarios = (BASELINE, *(self.campaign.scenario("campaign", own) for own in courses))
        only: Literal["totals", "reports"] = (
            "reports" if isinstance(self.objective, Interruption) else "totals"
        )
        projector, values = replace(self.projector, scenarios=scenarios, only=only), []
        for scenario in scenarios:
            runs = projector.runs(scenario)
            solved = np.all([run.solved for run in runs.values()], axis=0)
            terms = np.sum([self.objective.of_run(projector, *pair) for pair in runs.items()], axis=0)
            values.append(np.where(solved, self.objective.value(np.nan_to_num(terms)), np.nan))
            if not solved.all():
                self.failures.append(projector.unsolved(runs, scenario))
        return values

    def causes(self) -> Iterator[Failure]:
        """Yield the cause of each failure so far."""
        for run in self.failures:
            yield from run


def monte_carlo_error(draws: PerDraw) -> float:
    """Return the standard error of the mean of draws that are in the sampler's order."""
    return float(draws.std() / math.sqrt(effective_size(draws, 1))) if np.ptp(draws) > 0 else 0.0
