"""Environmental noise: an Ornstein-Uhlenbeck process in the logarithm of a multiplier whose mean is 1.

The process has the stationary standard deviation `sd`, and its correlation falls by a factor of e in `memory`
days. The equations see its average over each segment. That average is drawn exactly, together with the value
at the segment's end, so splitting a segment hardly changes the model even if the memory is short.
"""

from typing import NamedTuple

import numpy as np

from epifit.arrays import ArrayModule, Operand


class NoiseStep(NamedTuple):
    """The joint normal distribution of a segment's average and end, given the value `z` at its start.

    With independent standard normals `first` and `second`, the end is `decay * z + end_sd * first`, and the
    average is `average_decay * z + average_with_end * first + average_alone * second`. The multiplier is
    the exponential of the average plus `offset`.
    """

    decay: Operand
    end_sd: Operand
    average_decay: Operand
    average_with_end: Operand
    average_alone: Operand
    offset: Operand

    def advance(self, z: Operand, first: Operand, second: Operand) -> tuple[Operand, Operand]:
        """Return the segment's log multiplier, and the value of the process at its end."""
        average = self.average_decay * z + self.average_with_end * first + self.average_alone * second
        return average + self.offset, self.decay * z + self.end_sd * first

    def shocks(self, z: Operand, average: Operand, end: Operand) -> tuple[Operand, Operand]:
        """Return the `first` and `second` shocks that lead from `z` to this `average` and `end`."""
        first = (end - self.decay * z) / self.end_sd
        return first, (average - self.average_decay * z - self.average_with_end * first) / self.average_alone


def noise_step(sd: Operand, memory: Operand, width: Operand, xp: ArrayModule = np) -> NoiseStep:
    """Return the step over a segment of `width` days. The arguments broadcast against each other."""
    # Below this the variances lose their digits, and the process hardly moves.
    length = xp.maximum(width / memory, 1e-5)
    forgotten = -xp.expm1(-length)
    average_decay = forgotten / length
    average_variance = 2 * (1 - average_decay) / length
    end_sd = xp.sqrt(forgotten * (2 - forgotten))
    with_end = average_decay * forgotten / end_sd
    alone = xp.sqrt(xp.maximum(average_variance - average_decay**2 - with_end**2, 1e-30))
    return NoiseStep(
        1 - forgotten, sd * end_sd, average_decay, sd * with_end, sd * alone, -(sd**2) * average_variance / 2
    )


def simulate_noise(
    sd: Operand, memory: Operand, widths: np.ndarray, start: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return log multipliers as (..., segment), for a process whose values at the start are `start`.

    The numbers are drawn segment by segment, so that a longer horizon keeps the same beginning.
    """
    z, path = start, np.empty((*np.shape(start), len(widths)))
    for index, width in enumerate(widths):
        shocks = rng.standard_normal((2, *np.shape(start)))
        path[..., index], z = noise_step(sd, memory, width).advance(z, *shocks)
    return path
