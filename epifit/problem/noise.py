"""The environmental noise of a problem, and one path of it as a time-varying effect."""

from dataclasses import dataclass

import numpy as np

from epifit.arrays import ArrayModule, Operand
from epifit.dynamics.vector_field import Change, Values
from epifit.problem.effect_shapes import EffectShape
from epifit.problem.effects import Effect, Times

# The equations see the noise as constant over a segment, so none is longer than this many days.
LONGEST_SEGMENT = 31.0


@dataclass(frozen=True)
class Noise:
    """One process of `dynamics.noise`, whose multiplier acts on the variables `targets`.

    It is not among a problem's effects, because the variables alone do not decide its level. Whatever reads
    only the effects therefore sees the long-run mean.
    """

    name: str
    targets: tuple[str, ...]

    @property
    def change(self) -> Change:
        return Change("scale", self.targets)

    @property
    def sd(self) -> str:
        """The variable that is the stationary standard deviation of the log multiplier."""
        return f"{self.name}_sd"

    @property
    def memory(self) -> str:
        """The variable that is the days in which the correlation falls by a factor of e."""
        return f"{self.name}_memory"

    @property
    def path(self) -> str:
        """The name under which a `NoisePath` finds the log multipliers, as (..., segment)."""
        return f"{self.name}_path"


@dataclass(frozen=True)
class NoisePathShape(EffectShape):
    """The design is the index of the element of the variable `path` that is the log multiplier."""

    path: str

    def level(self, values: Values, design: Operand, before: Operand, xp: ArrayModule) -> Operand:
        return before * xp.exp(values[self.path][..., design])


@dataclass(frozen=True, eq=False)
class NoisePath(Effect):
    """The effect of a path of the noise that has been drawn, with a value for each segment of `edges`."""

    edges: np.ndarray

    @property
    def shape(self) -> NoisePathShape:
        noise = Noise(self.name, self.targets)
        return NoisePathShape(noise.change, noise.path)

    @property
    def breaks(self) -> np.ndarray:
        return self.edges

    def design(self, t: Times) -> np.ndarray:
        segment = np.searchsorted(self.edges[1:-1], t.mean(axis=1, keepdims=True))
        return np.broadcast_to(segment, t.shape)
