"""Each draw's response to vaccination in each region, tabulated so that a search need not solve again."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float
from scipy.interpolate import PchipInterpolator

from epifit.allocation.campaign import ByStratum, Campaign
from epifit.allocation.equations import Equations
from epifit.allocation.objectives import Objective, PerDraw, Rows, Terms
from epifit.projection.trajectories import Projector

# The numbers of courses at which a region is solved: within the stock, and beyond it for larger stocks.
_LEVELS_WITHIN, _LEVELS_BEYOND = 12, 5


@dataclass(frozen=True, eq=False)
class Response:
    """The objective's `terms` in each region, at that region's `levels` of courses.

    The terms are 0 in a draw that was not `solved` everywhere.
    """

    objective: Objective
    levels: Float[np.ndarray, "region level"]
    terms: Float[np.ndarray, "region draw level term"]
    solved: Bool[np.ndarray, " draw"]

    @cached_property
    def _splines(self) -> list[PchipInterpolator]:
        return [PchipInterpolator(x, y, axis=1) for x, y in zip(self.levels, self.terms, strict=True)]

    def _terms_at(self, courses: ByStratum, rows: Rows) -> list[Terms]:
        within = np.minimum(courses, self.levels[:, -1])
        return [spline(x)[rows] for spline, x in zip(self._splines, within, strict=True)]

    def value(self, courses: ByStratum, rows: Rows) -> PerDraw:
        """Return the objective's value in the draws `rows`."""
        return self.objective.value(np.sum(self._terms_at(courses, rows), axis=0))

    def around(self, courses: ByStratum, rows: Rows) -> Float[np.ndarray, "region level draw"]:
        """Return the value when one region has each of its levels, and the others have their `courses`."""
        own = self._terms_at(courses, rows)
        total = np.sum(own, axis=0)
        return np.array(
            [
                [self.objective.value(total - current + terms) for terms in table[rows].swapaxes(0, 1)]
                for current, table in zip(own, self.terms, strict=True)
            ]
        )


@dataclass(frozen=True, eq=False)
class Curves:
    """A mean value at each stratum's `levels` of courses, on a scale on which separate effects add up."""

    levels: Float[np.ndarray, "stratum level"]
    values: Float[np.ndarray, "stratum level"]

    @cached_property
    def _splines(self) -> list[PchipInterpolator]:
        return [PchipInterpolator(x, y) for x, y in zip(self.levels, self.values, strict=True)]

    def __call__(self, courses: ByStratum, derivative: int = 0) -> ByStratum:
        """Return each stratum's value or its derivative. Beyond the last level, the value is constant."""
        within = np.minimum(courses, self.levels[:, -1])
        found = np.stack([spline(within[..., k], derivative) for k, spline in enumerate(self._splines)], -1)
        return np.where(courses > within, 0.0, found) if derivative else found


def tabulate(equations: Equations) -> Response:
    """Return the response of every draw, for any stock that the campaign could deliver."""
    campaign = equations.campaign
    levels = levels_of(equations.projector, campaign, _LEVELS_WITHIN, _LEVELS_BEYOND)
    terms = np.array([equations.terms(*pair) for pair in zip(campaign.regions, levels, strict=True)])
    solved = np.isfinite(terms).all(axis=(0, 2, 3))
    return Response(equations.objective, levels, np.where(solved[:, None, None], terms, 0.0), solved)


def levels_of(
    projector: Projector, campaign: Campaign, within: int, beyond: int
) -> Float[np.ndarray, "stratum level"]:
    """Return numbers of courses for each stratum: so many `within` the stock, and so many `beyond` it.

    They are closest near 0, as most strata get little of the stock.
    """
    most, stocks = (campaign.courses(np.minimum(campaign.most, x)) for x in (np.inf, campaign.stock))
    # Courses for more people than the model describes only finish the campaign sooner.
    people = np.array([np.quantile(own["population"], 0.99) for own in projector.values.values()])
    tops = np.maximum(np.minimum(most, 1.5 * campaign.by_share(people)), 1.0)

    def levels(stock: float, top: float) -> np.ndarray:
        if top < 1.5 * stock and beyond:
            return top * np.linspace(0, 1, within + beyond) ** 1.5
        return np.append(stock * np.linspace(0, 1, within) ** 1.5, np.geomspace(stock, top, beyond + 1)[1:])

    return np.array(list(map(levels, np.clip(stocks, 1.0, tops), tops)))
