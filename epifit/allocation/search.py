"""The search for the best split of a stock among regions that have no effect on each other.

Herd immunity makes a region's benefit rise faster than its doses, up to a threshold. So there are many local
optima, and a gradient alone would stop at the nearest. Dynamic programming on the tabulated response finds
the best of them, and the gradient through the solver then corrects the error of interpolation.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import toeplitz

from epifit.allocation.campaign import ByStratum, Campaign
from epifit.allocation.equations import Equations
from epifit.allocation.objectives import Rows
from epifit.allocation.response import Curves, Response

# The equal parts into which dynamic programming divides a stock.
_PARTS = 240
_MOST_ROUNDS = 6
# How far each step along the gradient may move a region's doses, as a proportion of the stock.
_STEPS = (0.04, 0.01)


def best_split(
    benefit: Callable[[ByStratum], ByStratum], stock: float, low: ByStratum, high: ByStratum
) -> ByStratum:
    """Return the doses from `low` to `high` that add up to the stock and have the highest total benefit.

    `benefit` gives each region's own, from its own doses. The result is exact on a grid, whatever its shape.
    """
    left = stock - low.sum()
    if left <= 1e-9 * stock or high.sum() <= stock * (1 + 1e-9):
        return low if left <= 1e-9 * stock else high
    grid = low + np.linspace(0, left, _PARTS + 1)[:, None]
    # The first point beyond a region's limit stands for the limit itself.
    allowed = grid < high + left / _PARTS * (1 - 1e-9)
    gains = np.where(allowed, benefit(np.minimum(grid, high)), -np.inf)
    impossible = np.full(_PARTS + 1, -np.inf)
    best, choices = gains[:, 0], []
    for own in gains.T[1:]:
        # Row n and column k: n parts in all, of which this region takes k.
        totals = toeplitz(best, impossible) + own
        choices.append(totals.argmax(axis=1))
        best = totals.max(axis=1)
    taken, remaining = [], _PARTS
    for choice in reversed(choices):
        taken.append(choice[remaining])
        remaining -= taken[-1]
    doses = grid[[remaining, *reversed(taken)], np.arange(len(low))]
    full = doses > high
    # What lay beyond a limit is shared again among the other regions.
    return best_split(benefit, stock, np.where(full, high, low), high) if full.any() else doses


def in_proportion(campaign: Campaign, stock: float, *weights: ByStratum) -> ByStratum:
    """Return the stock split in proportion to the first weights, within every limit.

    What the strata with any such weight cannot take is split by the next weights.
    """
    doses = np.zeros_like(campaign.most)
    for own in weights:
        for _ in doses:
            room = campaign.most_by_region - campaign.by_region(doses).sum(axis=1)
            shares = own * (doses < campaign.most) * np.repeat(room > 1e-6, len(campaign.shares))
            if not shares.any():
                break
            wanted = np.minimum(doses + max(stock - doses.sum(), 0) * shares / shares.sum(), campaign.most)
            if campaign.ages:
                more = campaign.by_region(wanted - doses)
                fits = np.clip(room / np.maximum(more.sum(axis=1), 1e-9), 0, 1)
                wanted = np.minimum(doses + (more * fits[:, None]).ravel(), campaign.most)
            doses = wanted
    return doses


def split_by_curves(curves: Curves, campaign: Campaign, stock: float) -> ByStratum:
    """Return the split that is best if the regions' effects add up."""
    none = np.zeros_like(campaign.most)
    return best_split(lambda doses: curves(campaign.courses(doses)), stock, none, campaign.most)


def _curves_around(response: Response, courses: ByStratum, rows: Rows) -> Curves:
    return Curves(response.levels, response.objective.additive(response.around(courses, rows).mean(axis=-1)))


def search(response: Response, campaign: Campaign, stock: float, rows: Rows) -> ByStratum:
    """Return the split with the highest mean value over the draws `rows`, by the tabulated response.

    One round is enough for infections and deaths. For an interruption, what one region gains depends on the
    others' doses, so the search is repeated from each better split, and may end at a local optimum.
    """

    def mean(doses: ByStratum) -> float:
        return float(response.value(campaign.courses(doses), rows).mean())

    # If no split is better than another, this one is kept.
    doses = in_proportion(campaign, stock, campaign.reachable)
    for _ in range(_MOST_ROUNDS):
        proposed = split_by_curves(_curves_around(response, campaign.courses(doses), rows), campaign, stock)
        best = max((doses + part * (proposed - doses) for part in (1, 0.5, 0.25)), key=mean)
        if not mean(best) > mean(doses) + 1e-9 * abs(mean(doses)):
            break
        doses = best
    return doses


def refine(response: Response, equations: Equations, doses: ByStratum, rows: Rows) -> ByStratum:
    """Return a split near `doses` that is at least as good when the equations are solved for it.

    Each step maximises the tabulated curves, tilted to have the solver's gradient, within a trust region.
    """
    campaign, additive = equations.campaign, equations.objective.additive
    if len(doses) == 1:
        return doses
    mean, gradient = equations.mean_and_gradient(campaign.courses(doses), rows)
    for step in _STEPS:
        if not (np.isfinite(mean) and np.isfinite(gradient).all() and mean):
            break
        courses = campaign.courses(doses)
        curves, nearby = _curves_around(response, courses, rows), additive(mean * np.array([1, 1 + 1e-6]))
        tilt = gradient * np.diff(nearby) / (1e-6 * mean) - curves(courses, 1)

        def benefit(trial: ByStratum, curves: Curves = curves, tilt: ByStratum = tilt) -> ByStratum:
            return curves(campaign.courses(trial)) + tilt * campaign.courses(trial)

        low, high = (np.clip(doses + sign * step * campaign.stock, 0, campaign.most) for sign in (-1, 1))
        proposed = best_split(benefit, doses.sum(), low, high)
        found = equations.mean_and_gradient(campaign.courses(proposed), rows)
        if found[0] > mean + 1e-9 * abs(mean):
            doses, (mean, gradient) = proposed, found
    return doses


def whole_doses(campaign: Campaign, doses: ByStratum) -> ByStratum:
    """Return whole numbers with the same total. Regions are rounded first, to keep within their capacity."""
    rows = campaign.by_region(doses)
    return np.concatenate(list(map(_rounded, rows, _rounded(rows.sum(axis=1), doses.sum()))))


def _rounded(doses: np.ndarray, total: float) -> np.ndarray:
    """Return whole numbers with this total, by rounding up those with the largest remainders."""
    whole = np.floor(doses + 1e-6)
    whole[np.argsort(whole - doses, kind="stable")[: max(round(total - whole.sum()), 0)]] += 1
    return whole
