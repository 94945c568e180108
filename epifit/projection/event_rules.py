"""When reports show an interruption or a resurgence. Simulated and real series share the rule."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from epifit.problem.problem import Problem
from epifit.problem.timeline import SAME_TIME, Panel
from epifit.projection import periods
from epifit.projection.schema import EventsConfig, ResurgenceConfig, RunConfig

# The events that reports alone decide.
REPORT_EVENTS = ("interruption", "resurgence")
# Periods that differ in length by less than this proportion, as months do, count as equally long.
_SAME_LENGTH = 0.1


@dataclass(frozen=True, eq=False)
class ReportRule:
    """The event that some `run` of the periods between `edges` has from `least` to `most` reports in all."""

    edges: np.ndarray
    run: int
    least: float
    most: float
    definition: str

    def holds(self, counts: Float[np.ndarray, "*series period"]) -> Bool[np.ndarray, "*series"]:
        """Return whether it happens in each series. They begin at the first edge, and may pass the last."""
        totals = sliding_window_view(counts[..., : len(self.edges) - 1], self.run, axis=-1).sum(axis=-1)
        return np.asarray(((self.least <= totals) & (totals <= self.most)).any(axis=-1))

    def outcome(self, data: Panel) -> bool | None:
        """Return whether it happened in the reports of all the regions in `data`, or None if that is unknown.

        It is unknown if it depends on a missing or suppressed count. It is also unknown if the data end
        within the horizon, as only the events that happen early could then be counted.
        """
        if data.end[-1] < self.edges[-1] - SAME_TIME:
            return None
        start, end = self.edges[:-1], self.edges[1:]
        index = data.period_of((start + end) / 2)
        same = (index >= 0) & (np.abs(data.start[index] - start) + np.abs(data.end[index] - end) < 1e-3)
        lowest, highest = (
            np.where(same, bound[:, index].sum(axis=0), unknown)
            for bound, unknown in zip(_bounds(data), (0, np.inf), strict=True)
        )
        return bool(self.holds(lowest)) if self.holds(lowest) == self.holds(highest) else None


def report_rules(problem: Problem, table: EventsConfig) -> dict[str, ReportRule | str]:
    """Return the rule of each of `REPORT_EVENTS`, or the reason why there is none.

    They are for the main stream after the data, added up over the problem's regions.
    """
    return {name: _rule(problem, getattr(table, name)) for name in REPORT_EVENTS}


def why_no_reports(problem: Problem) -> str:
    """Return why the main stream cannot show events, or "" if it can."""
    state = problem.streams[0].state
    return f"The data are readings of {state.text}, and not reports of new cases." if state else ""


def edges_ahead(problem: Problem, days: float) -> np.ndarray:
    """Return the edges of the main stream's next periods, as many as come nearest to this length of time."""
    cadence = periods.main_cadence(problem)
    count = _nearest(days / cadence.days)
    return cadence.edges(len(cadence.through(problem.end)) - 1 + count)[-count - 1 :]


def _nearest(count: float) -> int:
    return math.floor(count + 0.5)


def _rule(problem: Problem, table: RunConfig) -> ReportRule | str:
    if reason := why_no_reports(problem):
        return reason
    cadence, (horizon, duration) = periods.main_cadence(problem), table.days
    edges, run = edges_ahead(problem, horizon), _nearest(duration / cadence.days)
    if not run:
        return (
            f"Reports come once a {cadence.unit}, which is too seldom to show what happens in "
            f"{table.duration}. Give a longer duration under [events]."
        )
    ahead = periods.in_words(len(edges) - 1, cadence.unit)
    lead = f"the next {ahead} include{'s' * (len(edges) == 2)} {f'{run} in a row' if run > 1 else 'one'}"
    if not isinstance(table, ResurgenceConfig):
        return ReportRule(edges, run, 0, 0, f"{lead} with no reported case")
    latest = latest_total(problem.streams[0].data, run * cadence.days)
    if math.isnan(latest):
        return "There is no report with which to compare later ones."
    least = max(table.cases, math.ceil(table.factor * latest - 1e-9))
    return ReportRule(edges, run, least, math.inf, f"{lead} whose reports total at least {least:,}")


def _bounds(data: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most that each count can be."""
    most = np.where(np.isnan(data.below), np.inf, np.ceil(data.below) - 1)
    return np.nan_to_num(data.values), np.where(np.isnan(data.values), most, data.values)


def latest_total(data: Panel, days: float) -> float:
    """Return the total of each region's latest reports, scaled to this many days, and added up.

    Gaps are passed over, and a suppressed count is taken to be in the middle of its range.
    """
    total = 0.0
    for counts in np.mean(_bounds(data), axis=0):
        known = np.flatnonzero(np.isfinite(counts))[::-1]
        if not len(known):
            return math.nan
        covered = np.cumsum((data.end - data.start)[known])
        last = int(np.argmin(np.abs(covered - days)))
        scale = 1.0 if math.isclose(covered[last], days, rel_tol=_SAME_LENGTH) else days / covered[last]
        total += scale * counts[known[: last + 1]].sum()
    return total
