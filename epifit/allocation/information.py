"""The expected value of partial perfect information: the gain from learning one input before choosing.

Each region's response is regressed on the input (Strong, Oakley and Brennan 2014), and the best split is
found at several of its quantiles. A regression also fits chance, which would make every input seem worth
learning. So the splits are found on one half of the draws and scored on the other, and then the reverse.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.polynomial import legendre
from scipy.stats import rankdata

from epifit.allocation.campaign import ByStratum, Campaign
from epifit.allocation.equations import Equations
from epifit.allocation.objectives import PerDraw, Rows
from epifit.allocation.response import Curves, Response
from epifit.allocation.scoring import monte_carlo_error
from epifit.allocation.search import split_by_curves
from epifit.posterior.posterior import Posterior

# The degree of the polynomial in the input's quantile, and the equal ranges that each get their own split.
_DEGREE, RANGES = 3, 6
# The states at the end of the data that a survey could measure, by their role.
_SURVEYED = {"susceptible": "susceptible_now", "infected": "infected_now"}
# An input's name and its region.
Input = tuple[str, str]


def value_of_information(
    response: Response, equations: Equations, doses: ByStratum, halves: Sequence[Rows]
) -> pd.DataFrame:
    """Return the `table_of_gains` for regions that have no effect on each other."""
    campaign, rows = equations.campaign, np.concatenate(halves)
    curves = [response.around(campaign.courses(doses), half) for half in halves]
    uninformed = np.zeros(len(response.solved))
    for own, other in zip(curves, halves[::-1], strict=True):
        uninformed[other] = _value_of_best(response, campaign, own.mean(axis=-1), other)
    gains = {}
    states = {region: own.state for region, own in equations.draws.items()}
    inputs = input_quantiles(equations.projector.posterior, states, rows) if len(doses) > 1 else {}
    for key, quantile in inputs.items():
        informed = np.zeros_like(quantile)
        for own, half, other in zip(curves, halves, halves[::-1], strict=True):
            for index, weights in enumerate(regression_weights(quantile[half])):
                within = other[range_of(quantile[other]) == index]
                informed[within] = _value_of_best(response, campaign, own @ weights, within)
        gains[key] = (informed - uninformed)[rows]
    return table_of_gains(gains)


def input_quantiles(
    posterior: Posterior, states: Mapping[str, np.ndarray], rows: Rows
) -> dict[Input, PerDraw]:
    """Return where each draw lies among `rows`, from 0 to 1, for each input that varies among them.

    `states` are each region's at the end of the data.
    """
    found = {}
    for region, name, draws in _inputs(posterior, states):
        if np.ptp(draws[rows]) > 0:
            found[name, region] = quantile = np.zeros(len(draws))
            quantile[rows] = (rankdata(draws[rows]) - 0.5) / len(rows)
    return found


def regression_weights(quantile: PerDraw) -> Float[np.ndarray, "range draw"]:
    """Return the weights of these draws that give a regression's mean in the middle of each range."""
    regression = np.linalg.pinv(legendre.legvander(2 * quantile - 1, _DEGREE))
    return np.asarray(legendre.legvander((2 * np.arange(RANGES) + 1) / RANGES - 1, _DEGREE) @ regression)


def range_of(quantile: PerDraw) -> np.ndarray:
    """Return the index of the range in which each draw lies."""
    return (quantile * RANGES).astype(int)


def table_of_gains(gains: Mapping[Input, PerDraw]) -> pd.DataFrame:
    """Return each input's mean gain and its Monte Carlo error, from the highest gain down."""
    found = [(*key, gain.mean(), monte_carlo_error(gain)) for key, gain in gains.items()]
    table = pd.DataFrame(found, columns=["input", "region", "gain", "mcse"])
    return table.sort_values("gain", ascending=False, kind="stable", ignore_index=True)


def _value_of_best(response: Response, campaign: Campaign, means: np.ndarray, rows: Rows) -> PerDraw:
    """Return the value in the draws `rows` of the split that is best for these mean curves."""
    doses = split_by_curves(
        Curves(response.levels, response.objective.additive(means)), campaign, campaign.stock
    )
    return response.value(campaign.courses(doses), rows)


def _inputs(posterior: Posterior, last: Mapping[str, np.ndarray]) -> Iterator[tuple[str, str, PerDraw]]:
    """Yield the region, the name and the draws of each input. One that the regions share has no region."""
    structure = posterior.problem.structure
    for name in posterior.problem.priors:
        if posterior.dims[name] == ():
            yield "", name, posterior.values[name]
        elif posterior.dims[name] == ("region",):
            for region, draws in zip(posterior.problem.regions, posterior.values[name].T, strict=True):
                yield region, name, draws
    for region, own in last.items():
        states = dict(zip(structure.states, own.T, strict=False))
        people = sum(states[name] for name in structure.hosts)
        for role, name in _SURVEYED.items():
            yield region, name, np.sum([states[state] for state in structure.with_role(role)], 0) / people
        if ages := structure.ages:
            model = structure.unstratified
            for group in range(len(ages.groups)):
                susceptible, everybody = (
                    np.sum([states[ages.name(state, group)] for state in names], axis=0)
                    for names in (model.with_role("susceptible"), model.hosts)
                )
                yield region, ages.name(_SURVEYED["susceptible"], group), susceptible / everybody
