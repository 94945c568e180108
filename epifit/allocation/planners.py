"""The two ways of choosing splits: for strata that have no effect on each other, and for those that have."""

from typing import Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool

from epifit.allocation.campaign import ByStratum, Campaign
from epifit.allocation.equations import Equations
from epifit.allocation.information import value_of_information
from epifit.allocation.joint_equations import JointEquations
from epifit.allocation.joint_information import joint_value_of_information
from epifit.allocation.joint_search import JointSearch
from epifit.allocation.objectives import Objective, Rows
from epifit.allocation.response import tabulate
from epifit.allocation.search import in_proportion, refine, search
from epifit.projection.trajectories import Projector

Solved = Bool[np.ndarray, " draw"]


class Planner(Protocol):
    """Splits are chosen on the first of the `halves`, which hold the draws that could be solved."""

    halves: list[Rows]

    def best(self) -> ByStratum:
        """Return the best split of the campaign's own stock."""

    def split(self, campaign: Campaign, stock: float) -> ByStratum:
        """Return the best split of another stock, or under another regimen, with less effort."""

    def information(self, doses: ByStratum) -> tuple[pd.DataFrame, Solved]:
        """Return the gain from learning each input, and which draws have been solved wherever they were."""


def planner_of(projector: Projector, campaign: Campaign, objective: Objective, middle: int) -> Planner:
    """Return the planner that suits the fit. The second half begins with the draw `middle`."""
    if projector.problem.coupled or campaign.ages:
        return _Joint(JointEquations(projector, campaign, objective), middle)
    return _Separate(Equations(projector, campaign, objective), middle)


def _halves(solved: Solved, middle: int) -> list[Rows]:
    return [rows[solved[rows]] for rows in np.split(np.arange(len(solved)), [middle])]


class _Separate:
    def __init__(self, equations: Equations, middle: int) -> None:
        self._equations, self._response = equations, tabulate(equations)
        self.halves = _halves(self._response.solved, middle)

    def best(self) -> ByStratum:
        campaign = self._equations.campaign
        return refine(self._response, self._equations, self.split(campaign, campaign.stock), self.halves[0])

    def split(self, campaign: Campaign, stock: float) -> ByStratum:
        return search(self._response, campaign, stock, self.halves[0])

    def information(self, doses: ByStratum) -> tuple[pd.DataFrame, Solved]:
        response = self._response
        return value_of_information(response, self._equations, doses, self.halves), response.solved


class _Joint:
    def __init__(self, equations: JointEquations, middle: int) -> None:
        campaign = equations.campaign
        even = campaign.courses(in_proportion(campaign, campaign.stock, campaign.reachable))
        # The second half is solved when it is scored, so here it needs only a state to start from.
        self._solved = np.all([np.isfinite(state[:, 0]) for state in equations.states.values()], axis=0)
        self._solved[:middle] = np.isfinite(equations.values(even, np.arange(middle)))
        self.halves = _halves(self._solved, middle)
        self._search = JointSearch(equations, self.halves[0])

    def best(self) -> ByStratum:
        return self._search.optimum.doses

    def split(self, campaign: Campaign, stock: float) -> ByStratum:
        return self._search.split(campaign, stock)

    def information(self, doses: ByStratum) -> tuple[pd.DataFrame, Solved]:
        table, failed = joint_value_of_information(self._search, doses, self.halves)
        return table, self._solved & ~np.isin(np.arange(len(self._solved)), failed)
