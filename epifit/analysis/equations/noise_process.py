"""Environmental noise as the analysis sees it: the parameters at each of a few levels of the process."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from epifit.analysis.array_types import Mask, PerDraw, Rows

# Levels of an Ornstein-Uhlenbeck process in standard deviations, and the proportion of time spent at each.
# This is the trapezoid rule, which gives the mean of exp(1.5 z) to four digits.
LEVELS = np.linspace(-5, 5, 21)
WEIGHTS = np.exp(-(LEVELS**2) / 2) / np.exp(-(LEVELS**2) / 2).sum()


@dataclass(frozen=True)
class NoiseProcess:
    """One process: its `memory` in days, and the factor on each parameter that it moves at each of `LEVELS`.

    The mean of a factor need not be 1. Noise in the infectious period raises the mean recovery rate.
    """

    memory: PerDraw
    factors: Mapping[str, Float[np.ndarray, "draw level"]]

    def broadcast(self, size: int) -> "NoiseProcess":
        """Return the process with a row for each of `size` draws, where it had one for them all."""
        factors = {name: np.broadcast_to(value, (size, len(LEVELS))) for name, value in self.factors.items()}
        return NoiseProcess(np.broadcast_to(self.memory, size), factors)

    def take(self, rows: Rows | Mask) -> "NoiseProcess":
        """Return the process of the selected draws."""
        return NoiseProcess(self.memory[rows], {name: value[rows] for name, value in self.factors.items()})

    @property
    def means(self) -> dict[str, PerDraw]:
        """Return the long-run mean of each factor."""
        return {name: value @ WEIGHTS for name, value in self.factors.items()}
