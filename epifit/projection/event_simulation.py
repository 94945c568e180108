"""The events of a fit with noise, from one simulated future for each draw."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epifit.analysis.numerics.matrices import spread
from epifit.errors import InputError, listed
from epifit.models.toml_files import Document
from epifit.models.values import parse_days
from epifit.posterior.posterior import Posterior
from epifit.problem.problem import Problem
from epifit.problem.timeline import SAME_TIME
from epifit.projection import fadeout, periods, results
from epifit.projection.event_rules import ReportRule, edges_ahead, report_rules, why_no_reports
from epifit.projection.events import Event, Events, WaitingTime
from epifit.projection.noisy import NoisyProjector
from epifit.projection.schema import EventsConfig, ForecastConfig, WaitingTimeConfig
from epifit.projection.trajectories import ProjectedRun
from epifit.projection.waiting_time import waiting_time
from epifit.projection.year_free import years_free

# Infection is not gone if a carrier, a reservoir or a coupled region infects someone within this many days.
_DAYS_TO_RETURN = 182.0
# In a coupled fit, the draws times the regions that are simulated for years, and the fewest such draws.
_REGIONS_FOLLOWED, _FEWEST_FOLLOWED = 5000, 500


def simulate_events(
    posterior: Posterior, table: EventsConfig | None = None, forecast: ForecastConfig | None = None
) -> Events:
    """Return the events. Any that cannot be given has a reason, so a report never fails for want of one."""
    table = table or EventsConfig()
    if not posterior.problem.noise:
        return _not_given(posterior, table, "The events need a fit with noise (--noise).")
    if posterior.prior_only:
        return _not_given(posterior, table, "The events follow the data, and no data were fitted.")
    try:
        return _simulated(posterior, table, forecast)
    except InputError as error:
        return _not_given(posterior, table, str(error))


def report_events(
    posterior: Posterior, table: EventsConfig | None = None, forecast: ForecastConfig | None = None
) -> list[Document]:
    """Return a record of each event that later reports can decide, in each region of a fit with noise.

    The chances are those of `simulate_events`, but nothing is simulated past their horizons.
    """
    rules = {
        name: report_rules(part.problem, table or EventsConfig()) for name, part in posterior.parts.items()
    }
    futures = _Futures(posterior, _end_of(posterior.problem, rules), forecast)
    return [
        {"region": region, "event": name, "definition": event.definition}
        | {"probability": event.probability.value, "mcse": event.probability.mcse}
        for region, own in rules.items()
        for name, event in futures.report_events(region, own).items()
        if event.probability is not None
    ]


def _not_given(posterior: Posterior, table: EventsConfig, reason: str) -> Events:
    waiting = WaitingTime(None, None, table.waiting_time.confidence, reason=reason)
    event = Event(None, reason=reason)
    none = Events((), "", 0, 0, event, event, event, event, waiting)
    return replace(none, regions=dict.fromkeys(posterior.problem.regions, none))


def _end_of(problem: Problem, rules: Mapping[str, Mapping[str, ReportRule | str]]) -> float:
    """Return the time to which these rules need reports."""
    ends = (rule.edges[-1] for own in rules.values() for rule in own.values() if not isinstance(rule, str))
    return float(max(ends, default=periods.periods_ahead(problem, 1)))


def _followed_for_years(posterior: Posterior) -> np.ndarray:
    """Return whether each draw is simulated for `year_free`.

    Coupled regions must all go on until the event is decided in each, which takes most of a report's time.
    """
    problem, size = posterior.problem, posterior.size
    count = max(_REGIONS_FOLLOWED // len(problem.regions), _FEWEST_FOLLOWED) if problem.coupled else size
    return np.isin(np.arange(size), spread(size, count))


def _simulated(posterior: Posterior, table: EventsConfig, forecast: ForecastConfig | None) -> Events:
    problem = posterior.problem
    places = {"": problem} | {name: part.problem for name, part in posterior.parts.items()}
    rules = {place: report_rules(own, table) for place, own in places.items()}
    waits = edges_ahead(problem, parse_days(table.waiting_time.horizon, name="horizon"))
    watched = waits[-1] + _DAYS_TO_RETURN * bool(fadeout.reservoirs(problem.structure) or problem.coupled)
    futures = _Futures(posterior, max(_end_of(problem, rules), watched), forecast)
    followed = _followed_for_years(posterior)
    free = years_free(futures.projector, futures.solved & followed, table.year_free)
    causes = [*futures.projector.unsolved(futures.runs), *free.failures]
    failed, notes = results.failures(np.where(followed, free.finished, futures.solved), causes, "simulated")
    if not followed.all():
        notes.append(
            f"The chance of long freedom from infection (year_free) is from {followed.sum():,} evenly spaced "
            f"draws of the {posterior.size:,}. Its Monte Carlo error allows for that."
        )
    notes += _notes(futures.projector, table)
    if not free.followed.all():
        notes.append(
            f"year_free rests on {free.followed.sum():,} evenly spaced draws of the {posterior.size:,}, as "
            "coupled regions take long to simulate for years."
        )
    spell = table.year_free
    year = f"the next {spell.horizon} include {spell.duration} in a row with no local infection"

    def of_place(place: str) -> Events:
        now = futures.of(place).infected[:, 0]
        reported = futures.report_events(place, rules[place])
        return Events(
            () if place else tuple(notes),
            results.status_of(posterior),
            posterior.size,
            failed,
            futures.event(place, now == 0, "nobody is infected, reported or not, at the end of the data"),
            reported["interruption"],
            reported["resurgence"],
            Event(
                results.chance(free.happens[place], free.finished & free.followed, posterior.chains, now),
                year,
            ),
            futures.waiting_time(place, waits, table.waiting_time),
        )

    return replace(of_place(""), regions={name: of_place(name) for name in problem.regions})


class _Future(NamedTuple):
    """What happens in one place after the data. Each array leads with a draw axis, and adds up over regions.

    The number `infected` is by edge, infections are by segment, and the main stream's figures are by period.
    """

    infected: np.ndarray
    imported: np.ndarray
    locally_infected: np.ndarray
    reports: np.ndarray
    log_no_report: np.ndarray


@dataclass(frozen=True, eq=False)
class _Futures:
    """Every draw simulated to `until`. A place is a region, or "" for all of them together."""

    posterior: Posterior
    until: float
    forecast: ForecastConfig | None

    @cached_property
    def projector(self) -> NoisyProjector:
        cadence = periods.main_cadence(self.posterior.problem)
        if self.until - self.posterior.problem.end > periods.MAX_PERIODS * cadence.days:
            raise InputError(
                f"The events would need reports for over {periods.MAX_PERIODS:,} {cadence.unit}s. "
                "Give shorter horizons under [events]."
            )
        return NoisyProjector(
            self.posterior, self.until, (self.forecast or ForecastConfig()).trend == "wander"
        )

    @cached_property
    def runs(self) -> dict[str, ProjectedRun]:
        return self.projector.runs()

    @cached_property
    def solved(self) -> np.ndarray:
        """The draws that were simulated to the end. If there are none, it raises `InputError`."""
        solved = np.all([run.solved for run in self.runs.values()], axis=0)
        if not solved.any():
            results.failures(solved, self.projector.unsolved(self.runs), "simulated")
        return np.asarray(solved)

    @cached_property
    def _by_region(self) -> dict[str, _Future]:
        projector, problem, found = self.projector, self.posterior.problem, {}
        stream = projector.streams[0]
        is_infected = np.isin(list(problem.structure.states), problem.structure.with_role("infected"))
        # If another stream ends later, the main one has periods that are over before the data are.
        ahead = stream.data.end > problem.end + SAME_TIME
        for region, run in self.runs.items():
            found[region] = _Future(
                np.c_[run.states[:, 0] @ is_infected, run.infected],
                np.asarray(run.imported),
                np.asarray(run.locally_infected),
                results.run_reports(projector, region, stream, run)[:, ahead],
                results.run_log_no_report(projector, region, run)[:, ahead],
            )
        return found

    def of(self, place: str) -> _Future:
        if place in self._by_region:
            return self._by_region[place]
        return _Future(*(np.sum(parts, axis=0) for parts in zip(*self._by_region.values(), strict=True)))

    def event(self, place: str, holds: np.ndarray, definition: str) -> Event:
        now = self.of(place).infected[:, 0]
        return Event(results.chance(holds, self.solved, self.posterior.chains, now), definition)

    def report_events(self, place: str, rules: Mapping[str, ReportRule | str]) -> dict[str, Event]:
        return {
            name: Event(None, reason=rule)
            if isinstance(rule, str)
            else self.event(place, rule.holds(self.of(place).reports), rule.definition)
            for name, rule in rules.items()
        }

    def waiting_time(self, place: str, edges: np.ndarray, table: WaitingTimeConfig) -> WaitingTime:
        """Return the waiting time, among the periods between `edges`."""
        problem, projector, count = self.posterior.problem, self.projector, len(edges) - 1
        if reason := why_no_reports(problem):
            return WaitingTime(None, None, table.confidence, reason=reason)
        future, first = _Future(*(part[self.solved] for part in self.of(place))), projector.edge(problem.end)
        gone, reservoirs = future.infected == 0, fadeout.reservoirs(problem.structure)
        reservoirs += ("other regions",) * bool(place and problem.coupled)
        if reservoirs:
            gone &= ~_returns(future, projector.edges[first:])
        found = waiting_time(
            gone[:, np.r_[0, projector.edge(edges[1:]) - first]],
            future.log_no_report[:, :count],
            future.reports[:, :count],
            table.confidence,
            self.posterior.chains if self.solved.all() else 1,
        )
        sources = ("imports",) * bool(future.imported.any()) + reservoirs
        return _explained(replace(found, unit=periods.main_cadence(problem).unit), count, sources)


def _explained(found: WaitingTime, count: int, sources: tuple[str, ...]) -> WaitingTime:
    """Return the waiting time, with a reason if none of the `count` periods is enough."""
    if found.periods is not None:
        return found
    if not found.longest:
        reason = (
            f"Too few of the simulated futures have a {found.unit} with no report to say how many it takes "
            "to be sure that infection is gone."
        )
        return replace(found, probability=None, reason=reason)
    reasons = [f"Unreported infections can keep coming from {listed(sources)}."] * bool(sources)
    reasons += ["A longer time is too rare in the simulated futures to judge."] * (found.longest < count)
    return replace(found, reason=" ".join(reasons))


def _returns(future: _Future, times: np.ndarray) -> np.ndarray:
    """Return whether the next infection after each edge is a local one, and comes in `_DAYS_TO_RETURN`.

    Where nobody is infected, it must then be from a reservoir or from a coupled region. A segment with an
    import is put down to that.
    """
    when = np.full(future.infected.shape, np.inf)
    for index in reversed(range(len(times) - 1)):
        when[:, index] = np.where(future.locally_infected[:, index] > 0, times[index + 1], when[:, index + 1])
        when[future.imported[:, index] > 0, index] = np.inf
    return np.asarray(when <= times + _DAYS_TO_RETURN + SAME_TIME)


def _notes(projector: NoisyProjector, table: EventsConfig) -> Iterator[str]:
    """Yield what the simulation assumes."""
    problem = projector.problem
    yield (
        "The events are simulated from each draw's last state, with imports and reporting noise. People "
        f"mix {fadeout.mixing(problem)}, with no superspreading, and every future period is reported."
    )
    if problem.coupled:
        yield (
            "The regions are simulated together, and infect each other. An infection counts as local in the "
            "region where the person lives, wherever it came from. All regions together are one place whose "
            "reports are added up."
        )
    elif problem.regions:
        yield "All regions together are one place whose reports are added up. They do not infect each other."
    if len({stream.family for stream in problem.streams}) > 1:
        yield "Reports are those of the main stream alone."
    if problem.trends and projector.random_walk:
        yield f"For year_free, any trend stays constant from {problem.clock.label(projector.until)} on."
    last = problem.end + table.year_free.days[0]
    yield from results.assumptions(replace(projector, until=max(last, projector.until)))
