"""The shares by population and by recent cases, with which the optimised split is compared."""

import numpy as np

from epifit.allocation.campaign import ByRegion, ByStratum, Campaign
from epifit.allocation.search import in_proportion
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream
from epifit.projection.event_rules import latest_total

# The reports that count as recent, as for a resurgence.
RECENT_DAYS = 28.0


def simple_splits(problem: Problem, campaign: Campaign) -> dict[str, ByStratum]:
    """Return each strategy's doses. That by recent cases needs counts by region or by age."""
    if len(campaign.most) == 1:
        return {}
    people = campaign.by_share(np.array(list(problem.inputs.populations.values()), float))
    splits = {"population": in_proportion(campaign, campaign.stock, people)}
    main = problem.streams[0]
    bands = [one for one in problem.streams if one.band and one.family == main.name and one.trials is None]
    if bands or len(campaign.regions) > 1:
        recent = sum(np.outer(_recent(one), _shares(problem, campaign, one)) for one in bands or [main])
        splits["recent_cases"] = in_proportion(campaign, campaign.stock, np.ravel(recent), people)
    return splits


def _recent(stream: Stream) -> ByRegion:
    data = stream.data
    return np.nan_to_num([latest_total(data.region(k), RECENT_DAYS) for k in range(len(data.values))])


def _shares(problem: Problem, campaign: Campaign, stream: Stream) -> np.ndarray:
    """Return each age group's proportion of the people whom the stream counts."""
    shares, ages = np.array(campaign.shares), problem.structure.ages
    if ages and stream.band:
        shares = shares * np.isin(np.arange(len(shares)), ages.groups.select(stream.band))
    return np.asarray(shares / shares.sum())
