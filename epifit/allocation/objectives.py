"""What an allocation is to achieve.

Each objective is a function of some terms that add up over the regions, and a higher value is better.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from epifit.errors import InputError
from epifit.problem.data import periods_of
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream
from epifit.problem.timeline import SAME_TIME
from epifit.projection import periods, results
from epifit.projection.event_rules import ReportRule, report_rules
from epifit.projection.schema import EventsConfig
from epifit.projection.trajectories import ProjectedRun, Projector, SolverInputs

Rows: TypeAlias = Int[np.ndarray, " draw"]
Terms: TypeAlias = Float[np.ndarray, "draw term"]
PerDraw: TypeAlias = Float[np.ndarray, " draw"]
# A log probability that stands for an impossible event. Its exponential is still a normal float.
_IMPOSSIBLE = -700.0


@dataclass(frozen=True)
class FewestEvents:
    """The fewest infections or deaths from the end of the data to `until`. Its one term is their number."""

    name: str
    until: float

    @property
    def benefit(self) -> str:
        """What a rise in the value is called."""
        return f"{self.name} averted"

    def accumulators(self, projector: Projector) -> list[int]:
        """Return the index of each of the solver's accumulators whose terms are added up."""
        return [list(projector.outcomes).index(self.name)]

    def factors(self, projector: Projector, inputs: SolverInputs) -> Float[np.ndarray, "draw segment part"]:
        """Return what multiplies the total of each of `accumulators` in each segment."""
        return np.ones_like(inputs.observed[0][projector.streams[0].shape.scale])[..., None]

    def weights(self, projector: Projector) -> Float[np.ndarray, "segment term"]:
        """Return 1 where the accumulator's total over a segment belongs to a term."""
        return np.ones((len(projector.edges) - 1, 1))

    def of_amounts(
        self, projector: Projector, region: str, rows: Rows, amounts: Terms, part: int = 0
    ) -> Terms:
        """Return the terms of one of `accumulators`, from the sums that `weights` give."""
        return amounts

    def of_run(self, projector: Projector, region: str, run: ProjectedRun) -> Terms:
        """Return the terms of a projection."""
        return run.totals[self.name][:, [projector.change_index(projector.problem.end)]]

    def value(self, terms: Terms) -> PerDraw:
        return -terms[:, 0]

    def slopes(self, terms: Terms) -> Terms:
        """Return the derivative of the value with respect to each term."""
        return np.full_like(terms, -1.0)

    def additive(self, mean: np.ndarray) -> np.ndarray:
        """Return the mean value on the scale on which the regions' effects add up."""
        return mean

    def additive_slope(self, mean: float) -> float:
        """Return the derivative of `additive`."""
        return 1.0

    def achieved(self, mean: float, baseline: float) -> float:
        """Return the proportion that is averted, which is what a target refers to."""
        return 1 - mean / baseline if baseline else 0.0


@dataclass(frozen=True)
class Interruption:
    """The highest chance of an interruption in all regions together.

    Its terms are the log probabilities that each period has no report. `FewestEvents` documents the methods.
    """

    rule: ReportRule
    name = "interruption"
    benefit = "rise in the chance of an interruption"

    @property
    def until(self) -> float:
        return float(self.rule.edges[-1])

    def _periods(self, projector: Projector) -> np.ndarray:
        """Return which of the main stream's projected periods lie within the event's horizon."""
        return np.flatnonzero(projector.streams[0].data.end > self.rule.edges[0] + SAME_TIME)

    def _streams(self, projector: Projector) -> list[Stream]:
        """Return the main stream, or its age bands, none of which may report anything."""
        return projector.bands(projector.streams[0]) or projector.streams[:1]

    def accumulators(self, projector: Projector) -> list[int]:
        counted = [stream.name for stream in projector.streams if stream.shape.accumulator]
        return [len(projector.outcomes) + counted.index(one.name) for one in self._streams(projector)]

    def factors(self, projector: Projector, inputs: SolverInputs) -> Float[np.ndarray, "draw segment part"]:
        streams = self._streams(projector)
        return np.stack([inputs.observed[projector.streams.index(s)][s.shape.scale] for s in streams], -1)

    def weights(self, projector: Projector) -> Float[np.ndarray, "segment term"]:
        edges = projector.edges
        own = periods_of(projector.streams[0], projector.problem.clock, edges, len(edges))
        return (own.period[:-1, None] == self._periods(projector)).astype(float)

    def of_amounts(
        self, projector: Projector, region: str, rows: Rows, amounts: Terms, part: int = 0
    ) -> Terms:
        stream, own = self._streams(projector)[part], self._periods(projector)
        expected = np.ones((len(rows), len(stream.data.end)))
        expected[:, own] = np.maximum(amounts, 1e-10)
        expected *= projector.weekday_effects(region, rows, stream)
        return results.log_no_report(projector, region, rows, stream, expected)[:, own]

    def of_run(self, projector: Projector, region: str, run: ProjectedRun) -> Terms:
        return results.run_log_no_report(projector, region, run)[:, self._periods(projector)]

    def value(self, terms: Terms) -> PerDraw:
        return chance_of_run(terms, self.rule.run)

    def slopes(self, terms: Terms) -> Terms:
        # The chance is linear in each period's probability.
        without = [
            self.value(np.where(one, _IMPOSSIBLE, terms)) for one in np.eye(terms.shape[1], dtype=bool)
        ]
        return self.value(terms)[:, None] - np.transpose(without)

    def additive(self, mean: np.ndarray) -> np.ndarray:
        # Every region must be without reports, so their chances roughly multiply.
        return np.log(np.maximum(mean, np.exp(_IMPOSSIBLE)))

    def additive_slope(self, mean: float) -> float:
        return 1 / mean if mean > np.exp(_IMPOSSIBLE) else 0.0

    def achieved(self, mean: float, baseline: float) -> float:
        return mean


Objective: TypeAlias = FewestEvents | Interruption


def chance_of_run(logs: Float[np.ndarray, "draw period"], length: int) -> PerDraw:
    """Return the chance that `length` independent events happen in a row, given their log probabilities."""
    logs = np.maximum(logs.T, _IMPOSSIBLE)
    sums = np.cumsum(np.r_[np.zeros_like(logs[:1]), logs], axis=0)
    whole, broken = np.exp(sums[length:] - sums[:-length]), -np.expm1(logs)
    # The chance of a run within the first so many periods.
    within = np.zeros_like(sums)
    within[length] = whole[0]
    for start in range(1, len(whole)):
        # The first run begins here if the period before breaks any other, and none had ended by then.
        first = whole[start] * broken[start - 1] * (1 - within[start - 1])
        within[start + length] = within[start + length - 1] + first
    return np.asarray(within[-1])


def objective_of(
    problem: Problem, name: str, first: float, until: float | str | None, events: EventsConfig | None
) -> Objective:
    """Return the objective of a campaign that starts at `first`, or raise if the fit cannot give it."""
    objective: Objective
    if name == "interruption":
        rule = report_rules(problem, events or EventsConfig())["interruption"]
        if not problem.noise or isinstance(rule, str):
            cause = rule if problem.noise else "It needs a fit with noise (--noise)."
            raise InputError(f"This fit cannot give the chance of an interruption. {cause}")
        objective, remedy = Interruption(rule), "lengthen the interruption's horizon under [events]"
    elif name == "deaths" and not problem.structure.disease_deaths:
        raise InputError(
            f"The model {problem.structure.name} has no deaths from the disease. Minimise infections, which "
            "is the same if they are equally fatal everywhere."
        )
    else:
        objective, remedy = (
            FewestEvents(name, periods.last_time(problem, until, first)),
            "give a later `until`",
        )
    if first >= objective.until - SAME_TIME:
        raise InputError(
            f"The campaign would start after {problem.clock.label(objective.until, end_of_day=True)}, the "
            f"last day that is counted. Start it sooner, or {remedy}."
        )
    return objective
