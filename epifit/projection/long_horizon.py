"""Continuing the projections of a fit with noise for years, in only the draws that need it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epifit.problem.timeline import SAME_TIME
from epifit.projection.by_region import System, joined_by_draw, split_by_region
from epifit.projection.interventions import BASELINE
from epifit.projection.noisy import NoisyProjector, local_infections
from epifit.projection.pairing import Amounts
from epifit.projection.stepper import State


class Continuation(NamedTuple):
    """These fields of a `ProjectedRun`, over some later segments."""

    last: State
    locally_infected: Amounts
    stop: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class LongProjector(NoisyProjector):
    """Its `edges` go on through the `later` times, and the runs that end at `until` can be continued there.

    The noise of those runs goes on unbroken. Any trend is held from `until` on.
    """

    later: np.ndarray

    @cached_property
    def edges(self) -> np.ndarray:
        earlier = NoisyProjector(self.posterior, self.until).edges
        edges = self.problem.edges_until(self.later[-1], earlier, self.later)
        return np.append(earlier, edges[edges > self.until + 11 * SAME_TIME])

    def continued(
        self, states: Mapping[str, State], rows: np.ndarray, segments: slice
    ) -> dict[str, Continuation]:
        """Return the draws `rows` simulated over these `segments`, from each region's `states` at first."""
        edges = self.edges[segments.start : segments.stop + 1]

        def batch(regions: System, own: np.ndarray) -> dict[str, Continuation]:
            first = list(self.posterior.parts).index(regions[0])
            rng = np.random.default_rng([self.posterior.seed, 74, first, segments.start, own[0]])
            words = rng.integers(2**32, size=2, dtype=np.uint32)
            inputs = self._inputs(regions, BASELINE, rows[own], edges)
            start = joined_by_draw([states[region][own] for region in regions])
            course = self._stepper.simulate(inputs, np.diff(edges), start, words)
            course.stop[:, 0] += edges[0] - self.problem.start
            infected = local_infections(self._stretch(inputs, segments, course))
            return split_by_region(Continuation(course.states[:, -1], infected, course.stop), regions)

        return self._by_region(batch, np.arange(len(rows)))
