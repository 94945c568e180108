"""Truncate a study's inputs to what was known at a forecast origin, for a backtest."""

import datetime as dt
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from epifit.errors import InputError
from epifit.models.values import DAYS, parse_days
from epifit.problem.problem import Inputs, Problem
from epifit.problem.schema import AnalysisConfig, DataFile, Specification, band_keys
from epifit.problem.timeline import SAME_TIME, Clock
from epifit.surveillance import Cases
from epifit.workflow.study.inputs import load_inputs
from epifit.workflow.study.schema import Day, Study

MIN_REPORTS = 4


def choose_origins(problem: Problem, origins: int | Sequence[Day], horizon: int) -> list[float]:
    """Return the forecast origins in increasing order, as ends of reporting periods in model days.

    For a list of days, each origin is the end of the last period that is complete by that day. For a number,
    the origins are evenly spaced from about a third of the way through the data to `horizon` periods before
    their end.
    """
    stream, clock = problem.streams[0], problem.clock
    ends, reports = stream.data.end, np.cumsum(stream.reported, axis=1).min(axis=0)
    first = int(np.searchsorted(reports, MIN_REPORTS))
    last = int(np.flatnonzero(stream.reported.any(axis=0)).max(initial=0))
    if isinstance(origins, int):
        if origins < 1 or last - horizon - first + 1 < origins:
            raise InputError(
                f"With {MIN_REPORTS} reports before each origin and {horizon} periods after it, the data "
                f"have room for {max(last - horizon - first + 1, 0)} origins, not {origins}. "
                "Ask for another number, or a shorter horizon."
            )
        earliest = min(max(first, last // 3), last - horizon - origins + 1)
        return sorted(ends[np.round(np.linspace(last - horizon, earliest, origins)).astype(int)].tolist())
    found = set()
    for day in origins:
        day = day.isoformat()[:10] if isinstance(day, dt.date) else day
        index = np.searchsorted(ends, clock.time(day, "An origin", end_of_day=True) + SAME_TIME) - 1
        if not first <= index < last:
            raise InputError(
                f"The origin {day} needs {MIN_REPORTS} reports by then and one after. Move it; the data "
                f"run from {clock.label(stream.data.start[0])} to {clock.label(ends[last], end_of_day=True)}."
            )
        found.add(float(ends[index]))
    return sorted(found)


def inputs_at_origin(study: Study, problem: Problem, origin: float) -> Inputs:
    """Return the inputs of `problem` without anything reported or happening after model day `origin`.

    Knots, standardised covariates and the prior of the initial prevalence are all calculated from the inputs
    when the problem is built, so they use no later data either.
    """
    clock, inputs, series = problem.clock, problem.inputs, {}
    lags = {
        f"{kind}.{number}": parse_days(table.lag, name="A lag")
        for kind in ("covariates", "schedules")
        for number, table in enumerate(getattr(study, kind), 1)
    }
    for parent, source, key in _series_keys(study, inputs):
        whole = inputs.series[key]
        series[key] = {
            region: _truncated(cases, origin - clock.offset(cases, key)) for region, cases in whole.items()
        }
        if (source.cumulative or source.negative) and all(map(len, series[key].values())):
            series[key] = _read_up_to(study, parent, key, series[key], clock, origin)
        if key in lags:
            series[key] = {
                region: _carried_forward(
                    cases, whole[region], origin - clock.offset(cases, key) - lags[key], key
                )
                for region, cases in series[key].items()
            }

    spec = inputs.spec
    absent = {key for key, by_region in series.items() if not any(map(len, by_region.values()))}
    late = [stream for stream in problem.streams if f"streams.{stream.family}.data" in absent]
    named = [
        step.model_copy(update={"name": step.name or f"step_{n}"}) for n, step in enumerate(spec.steps, 1)
    ]
    steps = [step for step in named if clock.time(step.date, "A step's date") < origin - SAME_TIME]
    removed = {variable.name for stream in late for variable in stream.variables()}
    removed |= {f"{step.name}_{end}" for step in named if step not in steps for end in ("factor", "value")}
    changes = {
        "streams": {
            name: table for name, table in spec.streams.items() if f"streams.{name}.data" not in absent
        },
        "steps": steps,
        "doses": None if "doses" in absent else spec.doses,
        "analysis": AnalysisConfig(),
    }
    spec = _without(spec, removed | {f"{name}_spread" for name in removed}).model_copy(update=changes)
    return replace(inputs, spec=spec, series={key: series[key] for _, _, key in _series_keys(spec, inputs)})


def _series_keys(spec: Specification, inputs: Inputs) -> Iterator[tuple[str, DataFile, str]]:
    """Yield each source's key and table, first with its own key and then with that of each of its bands."""
    for key, source, _ in spec.sources():
        for own in (key, *band_keys(inputs.series, key)):
            yield key, source, own


def _truncated(cases: Cases, end: float) -> Cases:
    """Return the periods of `cases` that are complete by `end`, in days from the start of that series."""
    keep = cases.end <= end + SAME_TIME
    return Cases(
        cases.start[keep], cases.end[keep], cases.count[keep], cases.below[keep], cases.origin, cases.name
    )


def _read_up_to(
    study: Study, parent: str, key: str, truncated: dict[str, Cases], clock: Clock, origin: float
) -> dict[str, Cases]:
    """Return the series `key` by region, read again from its file only as far as `origin`.

    The reader spreads a negative correction over earlier counts, so truncating the whole series would let
    later data through. The result ends at the same time as `truncated`. `parent` is the key of the source,
    of which `key` may be an age band.
    """
    # The time unit of an undated file is unknown here, so try each until the series ends at the origin.
    bounds = (
        [clock.label(origin, end_of_day=True)] if clock.origin else [str(origin / d) for d in DAYS.values()]
    )

    def ending_at(bound: str) -> Study:
        return study.map_series(
            lambda name, source: source.model_copy(update={"end": bound}) if name == parent else source
        )

    reason = "it ends on another day"
    for bound in bounds:
        try:
            found = load_inputs(ending_at(bound)).series.get(key)
        except InputError as error:
            reason = str(error)
            continue
        if found is None:
            reason = "that band has no rows by then"
            continue
        found = {
            region: _truncated(cases, truncated[region].end[-1]) if clock.origin else cases
            for region, cases in found.items()
        }
        if all(
            len(found[region]) and found[region].end[-1] == cases.end[-1]
            for region, cases in truncated.items()
        ):
            return found
    raise InputError(
        f"Cannot read {key} up to {clock.label(origin, end_of_day=True)}; move that origin: {reason}"
    )


def _carried_forward(known: Cases, whole: Cases, needed: float, key: str) -> Cases:
    """Return `known`, extended by one period that repeats its last value if it ends before `needed`.

    A period in progress at the origin, such as a year of births, has not been reported yet.
    """
    if not len(known):
        raise InputError(
            f"No period of {key} has ended by an origin. Start that series earlier, or use later origins."
        )
    size = len(known) + 1
    if known.end[-1] >= needed - SAME_TIME or len(whole) < size:
        return known
    count, below = np.append(known.count, known.count[-1]), np.append(known.below, np.nan)
    return replace(known, start=whole.start[:size], end=whole.end[:size], count=count, below=below)


def _without(spec: Specification, names: set[str]) -> Specification:
    """Return the specification without any value, prior or regional pooling of the variables `names`."""
    changes: dict[str, object] = {
        key: {name: value for name, value in getattr(spec, key).items() if name not in names}
        for key in ("values", "priors")
    }
    if spec.regions:
        lists = {
            key: [name for name in getattr(spec.regions, key) if name not in names]
            for key in ("shared", "pooled", "separate")
        }
        changes["regions"] = spec.regions.model_copy(update=lists)
    return spec.model_copy(update=changes)
