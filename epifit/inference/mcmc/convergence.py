"""R-hat, effective sample sizes, and the rule that says whether a fit has converged."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

MOST_RHAT = 1.01
LEAST_ESS = 400
DIVERGENT_SHARE = 0.005


def mixing(draws: np.ndarray) -> dict[str, np.ndarray]:
    """`rhat`, `ess_bulk` and `ess_tail` of (chain, draw, ...) arrays, by element; NaN for a constant."""
    columns = np.moveaxis(np.nan_to_num(draws.reshape(*draws.shape[:2], -1)), -1, 0)
    found = np.full((3, len(columns)), np.nan)
    for index, column in enumerate(columns):
        if column.max() - column.min() > 1e-12 * np.abs(column).max():
            # Split R-hat compares the halves of a lone chain.
            halves = column if len(column) > 1 else column[0, : column.size // 2 * 2].reshape(2, -1)
            with np.errstate(all="ignore"):
                found[:, index] = (
                    array_stats.rhat(halves),
                    array_stats.ess(column, method="bulk"),
                    array_stats.ess(column, method="tail", prob=(0.05, 0.95)),
                )
    return dict(zip(("rhat", "ess_bulk", "ess_tail"), found.reshape(3, *draws.shape[2:]), strict=True))


@dataclass(frozen=True)
class Convergence:
    """The worst figures over all variables, and the variables that have them."""

    max_rhat: float
    min_ess_bulk: float
    min_ess_tail: float
    divergences: int
    transitions: int
    worst_rhat: str
    worst_ess: str

    @property
    def diverges(self) -> bool:
        return self.divergences >= DIVERGENT_SHARE * self.transitions

    @property
    def mixed(self) -> bool:
        return self.max_rhat <= MOST_RHAT and min(self.min_ess_bulk, self.min_ess_tail) >= LEAST_ESS

    @property
    def converged(self) -> bool:
        return self.mixed and not self.diverges


def judge(
    figures: Mapping[str, Mapping[str, np.ndarray]], free: set[str], diverging: np.ndarray
) -> Convergence:
    """From each variable's `mixing`. A `free` variable that never moved is the worst of all."""

    def worst(figure: str, sign: int, stuck: float) -> tuple[float, str]:
        return max(
            (
                float(
                    np.max(
                        np.where(
                            np.isnan(own[figure]),
                            sign * stuck if name in free else -np.inf,
                            sign * own[figure],
                        )
                    )
                ),
                name,
            )
            for name, own in figures.items()
        )

    (rhat, by_rhat), bulk, tail = worst("rhat", 1, np.inf), worst("ess_bulk", -1, 0), worst("ess_tail", -1, 0)
    return Convergence(
        rhat, abs(bulk[0]), abs(tail[0]), int(diverging.sum()), diverging.size, by_rhat, max(bulk, tail)[1]
    )
