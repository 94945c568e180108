"""The search for the best split among strata that affect each other.

Their benefits do not add up, so dynamic programming over each stratum's own curve gives only a start. Near
herd immunity the benefit is convex, and has many local optima, so the gradient is followed from several
starts. That is done on a sample of the draws, whose error the gradient over all of them then corrects.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, minimize

from epifit.allocation.campaign import ByStratum, Campaign
from epifit.allocation.joint_equations import Gradients, JointEquations
from epifit.allocation.objectives import PerDraw, Rows
from epifit.allocation.response import Curves, levels_of
from epifit.allocation.search import in_proportion, split_by_curves
from epifit.allocation.simple_splits import simple_splits

# The draws on which the gradient is followed, and those on which a stratum's curve is tabulated.
_SAMPLE, _CURVE_SAMPLE = 120, 40
# The numbers of courses at which a curve is solved: within the stock, and beyond it for larger stocks.
_LEVELS_WITHIN, _LEVELS_BEYOND = 6, 2
_STARTS, _MOST_GRADIENTS, _CORRECTIONS = 3, 20, 2
# An ascent ends at a step that gains less than this proportion of the benefit.
_PRECISION = 2e-4

# The mean value and its gradient at some numbers of courses, on the objective's additive scale.
Slope = Callable[[ByStratum], tuple[float, ByStratum]]


def evenly(rows: Rows, count: int) -> Rows:
    """Return at most `count` of the rows, evenly spaced."""
    return rows[np.linspace(0, len(rows), min(count, len(rows)), endpoint=False).astype(int)]


def distinct(splits: Iterable[ByStratum], least: float = 0.05) -> Iterator[ByStratum]:
    """Yield each split that differs from the earlier ones in more than this proportion of its doses."""
    kept: list[ByStratum] = []
    for doses in splits:
        if all(np.abs(doses - other).sum() / 2 > least * doses.sum() for other in kept):
            kept.append(doses)
            yield doses


def within_limits(campaign: Campaign, stock: float, doses: ByStratum) -> ByStratum:
    """Return a split of the stock that the campaign can give, in about the proportions of `doses`."""
    return in_proportion(campaign, stock, np.where(doses > 1e-9 * stock, doses, 0), campaign.reachable)


def start_from(curves: Curves, campaign: Campaign, stock: float) -> ByStratum:
    """Return a split that would be best if the strata's effects added up, and they shared no capacity."""
    return within_limits(campaign, stock, split_by_curves(curves, campaign, stock))


def ascend(
    slope: Slope, campaign: Campaign, start: ByStratum, baseline: float = np.inf
) -> tuple[float, ByStratum]:
    """Return the value and the doses of the best split found by following the gradient from `start`.

    The `baseline` is the value without doses. It ends the ascent sooner where further doses add little.
    """
    stock, size = start.sum(), len(start)
    # The protection has a corner where second doses begin, so those are variables of their own.
    if campaign.regimen == "first doses first":
        first = np.minimum(campaign.most, campaign.reachable)
        most, protection = (
            np.array([first, campaign.most - first]),
            [campaign.one_dose, 1 - campaign.one_dose],
        )
        parts = np.array([np.minimum(start, first), np.maximum(start - first, 0)])
    else:
        most, parts = campaign.most[None], start[None]
        protection = [0.5 if campaign.regimen == "two doses" else campaign.one_dose]
    # A stratum's benefit curves in inverse proportion to its people, which these units undo.
    units = np.tile(stock * np.sqrt((campaign.reachable + 1) / (campaign.reachable + 1).sum()), len(most))
    to_doses = np.tile(np.eye(size), len(most)) * units
    to_courses = to_doses * np.repeat(protection, size)

    initial, gradient = slope(campaign.courses(start))
    scale, best, calls = np.abs(gradient) @ campaign.courses(start), (initial, start), 0
    scale = max(scale, 0.1 * np.abs(gradient[campaign.most > 0]).max() * campaign.courses(start).sum())
    if not (np.isfinite(initial) and scale > 0):
        return best

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, calls
        if (calls := calls + 1) > _MOST_GRADIENTS:
            raise StopIteration
        value, own = (initial, gradient) if calls == 1 else slope(to_courses @ x)
        if value > best[0]:
            best = value, to_doses @ x
        return min((initial - value) / scale, 1e3), -(own @ to_courses) / scale

    by_region = to_doses.reshape(len(campaign.regions), -1, len(units)).sum(axis=1) / stock
    limits = [
        LinearConstraint(by_region.sum(axis=0), 1, 1),
        LinearConstraint(by_region, -np.inf, campaign.most_by_region / stock),
    ]
    precision = _PRECISION * max(1.0, (initial - baseline) / scale)
    with contextlib.suppress(StopIteration):
        bounds = Bounds(0, most.ravel() / units)
        minimize(
            loss, parts.ravel() / units, (), "SLSQP", True, bounds=bounds, constraints=limits, tol=precision
        )
    return best[0], within_limits(campaign, stock, best[1])


@dataclass(frozen=True)
class Optimum:
    """The best split, each draw's gradient there, the strata's curves nearby, and other local optima."""

    doses: ByStratum
    gradients: Gradients
    curves: Curves
    others: Sequence[ByStratum]


@dataclass(frozen=True, eq=False)
class JointSearch:
    """The search on the draws `rows`. A split at which one of them cannot be solved is never preferred."""

    equations: JointEquations
    rows: Rows

    @cached_property
    def _sample(self) -> Rows:
        return evenly(self.rows, _SAMPLE)

    def _mean(self, values: PerDraw) -> float:
        mean = values.mean()
        return float(self.equations.objective.additive(mean)) if np.isfinite(mean) else -np.inf

    def _means(self, values: PerDraw, gradients: Gradients) -> tuple[float, ByStratum]:
        slope = self.equations.objective.additive_slope(float(values.mean()))
        return self._mean(values), np.nan_to_num(gradients.mean(axis=0) * slope)

    def _slope(self, courses: ByStratum) -> tuple[float, ByStratum]:
        return self._means(*self.equations.values_and_gradients(courses, self._sample))

    def ranked(self, campaign: Campaign, splits: Sequence[ByStratum], rows: Rows) -> list[ByStratum]:
        """Return the splits from the best down. Of equal ones, the first stays first."""
        if len(splits) == 1:
            return list(splits)
        return sorted(splits, key=lambda x: -self._mean(self.equations.values(campaign.courses(x), rows)))

    def _curves_around(self, courses: ByStratum, beyond: int) -> Curves:
        """Return the mean value when one stratum has each of its levels, and the others their `courses`."""
        equations, rows = self.equations, evenly(self._sample, _CURVE_SAMPLE)
        levels = levels_of(equations.projector, equations.campaign, _LEVELS_WITHIN, beyond)
        values = np.full(levels.shape, self._mean(equations.values(courses, rows)))
        for (stratum, index), level in np.ndenumerate(levels):
            if level != courses[stratum] and equations.campaign.most[stratum]:
                changed = np.where(np.arange(len(courses)) == stratum, level, courses)
                values[stratum, index] = self._mean(equations.values(changed, rows))
        solved = np.isfinite(values)
        return Curves(levels, np.where(solved, values, values[solved].min() if solved.any() else 0.0))

    @cached_property
    def _alone(self) -> Curves:
        """What each stratum's courses achieve if nobody else gets any."""
        return self._curves_around(np.zeros_like(self.equations.campaign.most), _LEVELS_BEYOND)

    @cached_property
    def _baseline(self) -> float:
        mean = self._mean(self.equations.values(np.zeros_like(self.equations.campaign.most), self._sample))
        return mean if np.isfinite(mean) else np.inf

    def _optima(
        self, campaign: Campaign, stock: float, starts: Iterable[ByStratum], count: int
    ) -> list[tuple[float, ByStratum]]:
        """Return the ends of ascents from the best `count` of these starts and of the usual ones."""
        even = in_proportion(campaign, stock, campaign.reachable)
        # If no split is better than another, the even one is kept.
        splits = list(distinct([even, *starts, start_from(self._alone, campaign, stock)]))
        ranked = self.ranked(campaign, splits, self._sample)
        ends = (ascend(self._slope, campaign, start, self._baseline) for start in ranked[:count])
        return sorted(ends, key=lambda end: -end[0])

    @cached_property
    def optimum(self) -> Optimum:
        """The best split of the campaign's own stock."""
        campaign, stock = self.equations.campaign, self.equations.campaign.stock
        simple = simple_splits(self.equations.projector.problem, campaign)
        ends = self._optima(campaign, stock, simple.values(), _STARTS)
        # The curves around the best so far may show a better split than any that is near it.
        curves = self._curves_around(campaign.courses(ends[0][1]), 0)
        further = start_from(curves, campaign, stock)
        if any(own is further for own in distinct([*(doses for _, doses in ends), further])):
            ends = sorted([*ends, ascend(self._slope, campaign, further)], key=lambda end: -end[0])
        best, *others = self.ranked(campaign, list(distinct(doses for _, doses in ends)), self.rows)
        return Optimum(*self._corrected(best), curves, others)

    def _corrected(self, doses: ByStratum) -> tuple[ByStratum, Gradients]:
        """Return a split that is at least as good over all draws, and each draw's gradient there.

        Each round is an ascent on the sample, tilted to have the gradient of all draws at its start.
        """
        equations, campaign = self.equations, self.equations.campaign
        found, proposed = equations.values_and_gradients(campaign.courses(doses), self.rows), None
        for _ in range(_CORRECTIONS):
            value, gradient = self._means(*found)
            tilt = gradient - self._slope(campaign.courses(doses))[1]

            def tilted(courses: ByStratum, tilt: ByStratum = tilt) -> tuple[float, ByStratum]:
                value, gradient = self._slope(courses)
                return value + tilt @ courses, gradient + tilt

            proposed = ascend(tilted, campaign, doses)[1] if proposed is None else (doses + proposed) / 2
            if np.abs(proposed - doses).sum() < 0.01 * campaign.stock:
                break
            own = equations.values_and_gradients(campaign.courses(proposed), self.rows)
            if self._mean(own[0]) > value:
                doses, found, proposed = proposed, own, None
        return doses, found[1]

    def split(self, campaign: Campaign, stock: float) -> ByStratum:
        """Return the best split over the sample of another stock, or under another regimen."""
        optima = [self.optimum.doses, *self.optimum.others]
        starts = [within_limits(campaign, stock, doses) for doses in optima]
        return self._optima(campaign, stock, starts, 2)[0][1]
