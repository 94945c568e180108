"""R-hat, effective sample sizes, and the rule that says whether a fit has converged."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Bool, Float

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT_PROPORTION = 0.005


def mixing(draws: Float[np.ndarray, "chain draw *element"]) -> dict[str, Float[np.ndarray, "*element"]]:
    """Return `rhat`, `ess_bulk` and `ess_tail` for each element of a variable, or NaN if it is constant."""
    elements = np.moveaxis(np.nan_to_num(draws.reshape(*draws.shape[:2], -1)), -1, 0)
    diagnostics = np.full((3, len(elements)), np.nan)
    for index, chains in enumerate(elements):
        if chains.max() - chains.min() > 1e-12 * np.abs(chains).max():
            # R-hat needs two chains, so a single chain is split into halves.
            compared = chains if len(chains) > 1 else chains[0, : chains.size // 2 * 2].reshape(2, -1)
            with np.errstate(all="ignore"):
                diagnostics[:, index] = (
                    array_stats.rhat(compared),
                    array_stats.ess(chains, method="bulk"),
                    array_stats.ess(chains, method="tail", prob=(0.05, 0.95)),
                )
    return dict(zip(("rhat", "ess_bulk", "ess_tail"), diagnostics.reshape(3, *draws.shape[2:]), strict=True))


@dataclass(frozen=True)
class Convergence:
    """The worst diagnostics over all variables. `worst_rhat` and `worst_ess` name the variables concerned."""

    max_rhat: float
    min_ess_bulk: float
    min_ess_tail: float
    divergences: int
    transitions: int
    worst_rhat: str
    worst_ess: str

    @property
    def diverges(self) -> bool:
        """Whether too many transitions were divergent for the draws to be trusted."""
        return self.divergences >= MAX_DIVERGENT_PROPORTION * self.transitions

    @property
    def mixed(self) -> bool:
        """Whether R-hat and both effective sample sizes are acceptable for every variable."""
        return self.max_rhat <= MAX_RHAT and min(self.min_ess_bulk, self.min_ess_tail) >= MIN_ESS

    @property
    def converged(self) -> bool:
        """Whether the chains mixed, with few enough divergences."""
        return self.mixed and not self.diverges


def assess_convergence(
    diagnostics: Mapping[str, Mapping[str, np.ndarray]], free: set[str], diverging: Bool[np.ndarray, "..."]
) -> Convergence:
    """Return the worst of the `diagnostics`, which hold the result of `mixing` for each variable.

    A constant variable is ignored, unless it is among the `free` (sampled) ones. It then shows that the
    chains never moved, and counts as an infinite R-hat and an effective sample size of 0.
    """

    def worst(diagnostic: str, sign: int, if_stuck: float) -> tuple[float, str]:
        """Return the maximum of `sign` times the diagnostic, and the variable that has it."""
        maxima = []
        for name, of_variable in diagnostics.items():
            values, if_constant = sign * of_variable[diagnostic], sign * if_stuck if name in free else -np.inf
            maxima.append((float(np.max(np.where(np.isnan(values), if_constant, values))), name))
        return max(maxima)

    rhat, bulk, tail = worst("rhat", 1, np.inf), worst("ess_bulk", -1, 0), worst("ess_tail", -1, 0)
    return Convergence(
        max_rhat=rhat[0],
        min_ess_bulk=abs(bulk[0]),
        min_ess_tail=abs(tail[0]),
        divergences=int(diverging.sum()),
        transitions=diverging.size,
        worst_rhat=rhat[1],
        worst_ess=max(bulk, tail)[1],
    )
