"""A region's data by age, as the figures and the tables of the report show them."""

import numpy as np
import pandas as pd
from scipy import stats

from epifit.checks.bands import bands_by_family
from epifit.errors import InputError, choose_from
from epifit.problem.streams import Stream
from epifit.report.context import RegionContext


def bands_of(region: RegionContext, stream: str) -> list[Stream]:
    """Return the bands of the stream that a user asked to plot, or raise `InputError`."""
    families = bands_by_family(region.problem)
    if not families:
        raise InputError("No stream of this fit comes by age. Choose another figure.")
    if stream not in families:
        raise InputError(f"There is no stream {stream!r} by age. {choose_from(str(stream), families)}")
    return families[stream]


def last_round(bands: list[Stream]) -> int:
    """Return the last period in which anybody was tested, or the last of all if nobody ever was."""
    tested = np.any([band.seen[0] & (band.tested[0] > 0) for band in bands], axis=0)
    return int(np.flatnonzero(tested)[-1]) if tested.any() else len(tested) - 1


def survey_table(region: RegionContext, bands: list[Stream]) -> pd.DataFrame:
    """Return the proportion positive in each band in a survey's `last_round`, as observed and as fitted.

    Both have 95% intervals. Those of the observations are exact for a binomial count (Clopper and Pearson).
    """
    period, solved = last_round(bands), region.posterior.solution.solved[:, 0]
    positive = np.array([band.data.values[0, period] for band in bands])
    tested = np.where(np.isfinite(positive), [band.tested[0, period] for band in bands], 0)
    positive, some = np.nan_to_num(positive), np.where(tested > 0, 1, np.nan)
    chances = np.array([region.posterior.expected[band.name][solved, 0, period] for band in bands])
    fitted = np.quantile(chances, [0.5, 0.025, 0.975], axis=1) if solved.any() else [np.nan] * 3
    return pd.DataFrame(
        {
            "age": [band.band for band in bands],
            "tested": tested.astype(int),
            "positive": positive.astype(int),
            "observed": some * positive / np.maximum(tested, 1),
            "observed_q025": some * np.nan_to_num(stats.beta.ppf(0.025, positive, tested - positive + 1)),
            "observed_q975": some
            * np.nan_to_num(stats.beta.ppf(0.975, positive + 1, tested - positive), nan=1),
            **dict(zip(("fitted", "fitted_q025", "fitted_q975"), fitted, strict=True)),
        }
    )
