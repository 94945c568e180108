"""The levels and labels of the forecast hubs' long format."""

import numpy as np

from epifit.errors import InputError, choose_from
from epifit.problem.problem import Problem
from epifit.problem.streams import Stream
from epifit.problem.timeline import SAME_TIME
from epifit.projection import periods
from epifit.projection.schema import ForecastConfig

# A division of whole numbers gives the double nearest to the decimal, which then prints as that decimal.
HUB_LEVELS = tuple(level / 1000 for level in (10, 25, *range(50, 951, 50), 975, 990))


def reference_time(problem: Problem, table: ForecastConfig, until: float) -> float:
    """Return the end of the period with horizon 0: by default, the last that is over within the data."""
    clock, cadence = problem.clock, periods.main_cadence(problem)
    if table.reference_date is None:
        return float(cadence.through(problem.end)[-1])
    time, ends = clock.time(table.reference_date, "reference_date", end_of_day=True), cadence.through(until)
    if not np.any(np.abs(ends - time) < SAME_TIME):
        choices = ", ".join(clock.label(end, end_of_day=True) for end in ends[:4])
        raise InputError(
            f"reference_date is {table.reference_date}, but horizons count whole {cadence.unit}s from it. "
            f"Give the last day of one, from the end of the data to the horizon: {choices}."
        )
    return time


def locations(problem: Problem, table: ForecastConfig) -> dict[str, str]:
    """Return each region's name in the file, or else the one value that the data were filtered by."""
    given = table.location
    if not problem.regions:
        if isinstance(given, dict):
            raise InputError('This fit has no regions. Give location one code, as in location = "06".')
        picked = list((problem.spec.data.where or {}).values())
        return {"": given or (picked[0] if len(picked) == 1 else "all")}
    if isinstance(given, str):
        raise InputError(
            f"Each region needs its own location. Give REGION=CODE, as in {problem.regions[0]}={given}."
        )
    for region in given or {}:
        if region not in problem.regions:
            raise InputError(
                f"location names {region!r}, which is no region. {choose_from(region, problem.regions)}"
            )
    found = {region: region for region in problem.regions} | (given or {})
    if len(set(found.values())) < len(found):
        raise InputError("Two regions have the same location. Give each its own.")
    return found


def target(problem: Problem, stream: Stream, table: ForecastConfig) -> str:
    """Return a label such as "wk inc cases": the period, incidence or prevalence, and what is counted."""
    if table.target and stream.name == "cases":
        return table.target
    own = next(other for other in problem.streams if other.name == stream.name)
    unit = periods.cadence_of(problem, own).unit
    kind = "inc" if stream.flows else "prev" if stream.trials is None else "prop"
    name = "deaths" if stream.table.of == ["deaths"] and "deaths" not in problem.spec.streams else stream.name
    return f"{'wk' if unit == 'week' else unit} {kind} {name if stream.name == 'cases' else stream.name}"
