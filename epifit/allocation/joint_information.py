"""The expected value of partial perfect information, when the strata affect each other.

No table of curves then gives a draw's value at every split. So a few splits are solved in each draw, and
their values are regressed on each input, as in `information`. The gain is that of choosing among those
splits, which is at most that of a free choice.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd
from jaxtyping import Float

from epifit.allocation.campaign import ByStratum
from epifit.allocation.information import (
    RANGES,
    Input,
    input_quantiles,
    range_of,
    regression_weights,
    table_of_gains,
)
from epifit.allocation.joint_equations import Gradients
from epifit.allocation.joint_search import JointSearch, distinct, evenly, start_from
from epifit.allocation.objectives import PerDraw, Rows
from epifit.allocation.response import Curves

_MOST_SPLITS, _DRAWS_IN_HALF = 16, 500
# The most by which learning an input is taken to multiply what a stratum's doses achieve.
_LARGEST_FACTOR = 6.0
# The parts of a promising change that are tried, and on how many of the draws that it is meant for.
_PARTS, _DRAWS_IN_RANGE = (1.0, 0.7, 0.4), 50


def joint_value_of_information(
    search: JointSearch, doses: ByStratum, halves: Sequence[Rows]
) -> tuple[pd.DataFrame, Rows]:
    """Return the `table_of_gains`, and the draws that are left out as they could not be solved."""
    equations, posterior = search.equations, search.equations.projector.posterior
    inputs = input_quantiles(posterior, equations.states, np.concatenate(halves))
    if not inputs:
        return table_of_gains({}), np.zeros(0, int)
    splits = islice(
        distinct(chain([doses], search.optimum.others, _promising(search, inputs)), 0.01), _MOST_SPLITS
    )
    halves = [evenly(half, _DRAWS_IN_HALF) for half in halves]
    rows, values = np.concatenate(halves), []
    for own in splits:
        values.append(np.zeros(posterior.size))
        values[-1][rows] = equations.values(equations.campaign.courses(own), rows)
    # What all splits have in common would only add to the regression's error.
    advantages = np.transpose(values) - values[0][:, None]
    solved = np.isfinite(advantages.sum(axis=1))
    halves = [half[solved[half]] for half in halves]

    def gain(quantile: PerDraw, half: Rows, other: Rows) -> PerDraw:
        informed = (regression_weights(quantile[half]) @ advantages[half]).argmax(axis=1)
        return np.asarray(
            advantages[other, informed[range_of(quantile[other])]] - advantages[other, uninformed]
        )

    # The choice without the input is the best of these splits, so none of the gain is the search's error.
    uninformed = advantages[np.concatenate(halves)].mean(axis=0).argmax()
    gains = {key: np.append(gain(own, *halves[::-1]), gain(own, *halves)) for key, own in inputs.items()}
    return table_of_gains(gains), np.flatnonzero(~solved)


def _promising(search: JointSearch, inputs: Mapping[Input, PerDraw]) -> Iterator[ByStratum]:
    """Yield splits, each of which adds the most to what the earlier ones promise over all inputs' ranges.

    In each range, a stratum's curve is scaled by how much steeper its gradient is there than on average.
    """
    doses, curves, campaign = search.optimum.doses, search.optimum.curves, search.equations.campaign
    ranges = [search.rows[range_of(own[search.rows]) == k] for own in inputs.values() for k in range(RANGES)]
    factors = np.concatenate(
        [_factors(own[search.rows], search.optimum.gradients) for own in inputs.values()]
    )
    splits = [
        start_from(Curves(curves.levels, curves.values * own[:, None]), campaign, campaign.stock)
        for own in np.unique(factors, axis=0)
    ]
    changes = curves(campaign.courses(np.array(splits))) - curves(campaign.courses(doses))
    # Row s and column r is what split s promises in range r, beyond the best that has been yielded.
    promised = np.maximum(changes @ factors.T, 0) * np.array([len(rows) for rows in ranges])[None]
    while promised.any():
        best = promised.sum(axis=1).argmax()
        # The curves leave out that the strata affect each other, so a part of the change may do better.
        steps = [doses + part * (splits[best] - doses) for part in _PARTS]
        yield search.ranked(campaign, steps, evenly(ranges[promised[best].argmax()], _DRAWS_IN_RANGE))[0]
        promised = np.maximum(promised - promised[best], 0)


def _factors(quantile: PerDraw, gradients: Gradients) -> Float[np.ndarray, "range stratum"]:
    """Return the mean gradient in each range of an input, relative to that over all draws."""
    weights, mean = regression_weights(quantile) - 1 / len(quantile), gradients.mean(axis=0)
    differences = weights @ gradients
    # Differences of a size that chance could give would crowd out the splits that matter.
    signal, chance = (differences**2).sum(axis=0), (weights**2).sum() * gradients.var(axis=0)
    real = (signal > 2 * chance) & (mean > 0)
    return np.clip(
        1 + np.divide(differences, mean, out=np.zeros_like(differences), where=real), 0, _LARGEST_FACTOR
    )
