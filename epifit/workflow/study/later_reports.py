"""Read the reports that follow a study's `to`, which are shown beside the forecast and never fitted."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from epifit.errors import InputError
from epifit.problem.schema import DataFile, band_keys
from epifit.problem.timeline import SAME_TIME, Clock
from epifit.surveillance import Cases, read_cases
from epifit.workflow.study.inputs import read_by_age, read_region
from epifit.workflow.study.schema import Study

if TYPE_CHECKING:
    from epifit.problem.problem import Inputs

# Calendar months differ in length by less than this proportion.
_SAME_LENGTH = 0.15


def with_later_reports(study: Study, inputs: "Inputs") -> "Inputs":
    """Return the inputs with whatever the files of counts hold after their `to`.

    A fault in that part of a file does not stop the fit. It gives an empty series, with a warning.
    """
    sources = {key: source for key, source, _ in study.sources()}
    later: dict[str, dict[str, Cases]] = {}
    for _, key, table in study.observations():
        if sources[key].end is None or table.trials:
            continue
        uncut = sources[key].model_copy(update={"end": None})
        for region, fitted in inputs.series[key].items():
            try:
                found = _after(_whole(study, inputs, key, uncut, region), fitted)
            except InputError as error:
                found = _selected(
                    fitted, np.zeros(len(fitted), bool), f"The file could not be read past `to`. {error}"
                )
            if len(found) or found.warnings:
                later.setdefault(key, {})[region] = found
    return replace(inputs, later=later)


def _whole(study: Study, inputs: "Inputs", key: str, source: DataFile, region: str) -> Cases:
    """Return a region's whole series. If it is by age, that is its total over the ages that were fitted."""
    if inputs.structure.ages is None or not source.age:
        return read_region(source, read_cases, region, study.regions)
    groups = inputs.structure.ages.groups
    found = read_by_age(key, source, [region], study.regions, groups)
    now, then = (
        {group for band in band_keys(series, key).values() for group in groups.select(band)}
        for series in (found, inputs.series)
    )
    if now != then:
        raise InputError("Its later rows cover other ages than the fitted ones.")
    return found[key][region]


def _after(whole: Cases, fitted: Cases) -> Cases:
    """Return the periods of `whole` that follow `fitted`, up to the last that has a count."""
    start = whole.start + Clock(fitted.origin).offset(whole, "its later part")
    follows = start > fitted.end[-1] - SAME_TIME
    follows &= np.arange(len(whole)) <= np.flatnonzero(np.isfinite(whole.count)).max(initial=-1)
    usual = np.median((fitted.end - fitted.start)[-9:])
    alike = np.isclose(whole.end - whole.start, usual, rtol=_SAME_LENGTH)
    if unlike := int(np.sum(follows & ~alike)):
        warning = f"Of the later periods, {unlike:,} differ in length from the fitted ones, and are left out."
        return _selected(whole, follows & alike, warning)
    return _selected(whole, follows)


def _selected(cases: Cases, keep: np.ndarray, *warnings: str) -> Cases:
    arrays = {name: getattr(cases, name)[keep] for name in ("start", "end", "count", "below")}
    return Cases(**arrays, origin=cases.origin, name=cases.name, warnings=warnings)
