"""The reports that followed the fitted data, in words and beside the forecast."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from epifit.problem.streams import Stream
from epifit.problem.timeline import Panel
from epifit.projection.event_rules import report_rules
from epifit.projection.periods import days
from epifit.report.context import RegionContext
from epifit.report.data_description import counted_noun, period_name


def later_series(region: RegionContext, stream: Stream) -> Panel | None:
    """Return the stream's later reports on the fit's time axis, or None if there are none."""
    cases = region.later_cases(stream)
    if cases is None or not np.isfinite(cases.count).any():
        return None
    return Panel.align({"": cases}, region.problem.clock, "the later reports")


def forecast_with_reports(region: RegionContext, stream: Stream) -> pd.DataFrame:
    """Return the stream's forecast, with a column `reported_later` if the file goes on."""
    table = region.select_rows(region.report.forecast.table)
    table = table[table["stream"] == stream.name]
    if (later := later_series(region, stream)) is None:
        return table
    reported = pd.Series(later.values[0], days(region.problem.clock, later.end))
    return table.assign(reported_later=reported.reindex(table["end"]).to_numpy())


def describe_later(region: RegionContext, stream: Stream) -> Iterator[str]:
    """Yield a sentence on what was reported later, and one on how much of it the forecast covered."""
    if (later := later_series(region, stream)) is None:
        return
    clock, counts, unit = region.problem.clock, later.values[0], period_name(stream)
    peak, periods = int(np.nanargmax(counts)), int(np.isfinite(counts).sum())
    text = (
        f"{periods:,} more {unit}{'s' * (periods != 1)} up to {clock.label(later.end[-1], end_of_day=True)}"
    )
    if stream.flows:
        text += f", with {np.nansum(counts):,.0f} {counted_noun(stream)}"
    if counts[peak] and periods > 1:
        day = clock.label(later.end[peak], end_of_day=True)
        text += f"; the highest count was {counts[peak]:,.0f}, in the {unit} to {day}"
    yield f"What followed, not fitted: the file has {text}."
    if region.report.has_forecast:
        rows = forecast_with_reports(region, stream).dropna(subset="reported_later")
        inside = int(rows["reported_later"].between(rows["q05"], rows["q95"]).sum())
        if len(rows):
            yield f"The forecast's 90% interval contained {inside} of the {len(rows)} reports that it covers."


def later_outcomes(region: RegionContext) -> Iterator[str]:
    """Yield a sentence on each event that has a probability, if the later reports decide it."""
    if (later := later_series(region, region.problem.streams[0])) is None:
        return
    for name, rule in report_rules(region.problem, region.report.events_config).items():
        if isinstance(rule, str) or region.events.by_name[name].probability is None:
            continue
        if (happened := rule.outcome(later)) is not None:
            yield f"The {name} {'happened' if happened else 'did not happen'}."
