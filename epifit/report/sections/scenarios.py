"""The section that compares the study's scenarios with the baseline."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from epifit.errors import InputError
from epifit.projection.scenarios import rounded_probabilities
from epifit.report import formatting as fmt
from epifit.report.answer.probability_rows import STATEMENTS
from epifit.report.context import RegionContext, ReportContext
from epifit.report.sections.blocks import Block, Section, chart, notes
from epifit.report.sections.fit import beyond_forecast_notes
from epifit.report.tables import Table, interval


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section if the study has scenarios. In a joint fit, it shows the sum over the regions."""
    if context.scenario_configs:
        yield Section("Scenarios", [*_blocks(context)])


def _blocks(context: ReportContext) -> Iterator[Block]:
    try:
        result = context.scenarios
    except InputError as error:
        yield f"The scenarios were not run. {error}"
        return
    yield f"Each scenario is compared with the baseline, using the same draws, up to {result.until}."
    if not context.has_regions:
        yield _trajectories_chart(context.first_region)
    yield from _tables(context, "")
    yield from notes("Assumptions of the scenarios", beyond_forecast_notes(context, result.notes))


def in_region(region: RegionContext) -> list[Block]:
    """Return the figure and tables of one region's scenarios, or no blocks if none could be run."""
    try:
        _ = region.report.scenarios
    except InputError:
        return []
    return [_trajectories_chart(region), *_tables(region.report, region.name)]


def _trajectories_chart(region: RegionContext) -> Block:
    paths = region.select_rows(region.report.scenarios.paths)
    if region.problem.streams[0].trials is None and paths["q75"].max() < 0.5:
        return (
            "Under the baseline and every scenario alike, most draws expect no reported case in any period."
        )
    caption = (
        "Each line is the median of the expected reported counts. The grey band is the baseline's 50% "
        "interval."
    )
    return chart(region, "scenarios", "Scenarios compared with the baseline", caption, wide=True)


def _tables(context: ReportContext, region: str) -> Iterator[Table]:
    """Yield the tables for the named region, or for the whole fit if `region` is empty."""
    yield _averted_table(context, region)
    yield from _probability_table(context, region)


def _averted_table(context: ReportContext, region: str) -> Table:
    result = context.scenarios
    averted = result.averted[result.averted["region"] == region]
    _baseline, *names = result.descriptions
    outcomes = (f"reported_{context.posterior.problem.streams[0].name}", "infections", "deaths")
    rows = []
    for name in names:
        by_outcome = {row["outcome"]: row for _, row in averted[averted["scenario"] == name].iterrows()}
        cells = [
            interval(by_outcome[key], formatter=fmt.count) if key in by_outcome else "" for key in outcomes
        ]
        rows.append((name, *cells, _doses_per_infection_averted(by_outcome["infections"])))
    header = (
        "Scenario",
        "Reported cases averted",
        "Infections averted",
        "Deaths averted",
        "Doses per infection averted",
    )
    caption = "Values are medians with 95% intervals. A negative number means more than in the baseline."
    descriptions = [result.descriptions[name] for name in names]
    return Table(
        header, rows, descriptions, "Impact of each scenario", caption, averted
    ).without_empty_columns()


def _doses_per_infection_averted(row: pd.Series) -> str:
    if np.isnan(row["doses_per_averted"]):
        return ""
    median, low, high = (
        fmt.number(row[f"doses_per_averted{suffix}"], 2) for suffix in ("", "_q025", "_q975")
    )
    return f"{median} ({low} to {high})"


def _probability_table(context: ReportContext, region: str) -> Iterator[Table]:
    result = context.scenarios
    table = result.probabilities[result.probabilities["region"] == region]
    if table.empty:
        return
    long_run = ["R_phi_below_1"]
    if not context.closed:
        long_run.append("elimination")
        if table.loc[table["event"] == "bistable", "value"].any():
            long_run.append("bistable")
    labels = {"under_threshold": f"Under {result.threshold:,g} reported", "no_infected": "Nobody infected"}
    labels |= {event: STATEMENTS[event].label for event in long_run}
    cells = table.assign(text=rounded_probabilities).set_index(["scenario", "event"])["text"].to_dict()
    rows = [(name, *(cells.get((name, event), "") for event in labels)) for name in result.descriptions]
    caption = (
        f"The numbers reported and infected refer to {result.until}. Other columns refer to the long run."
    )
    title = "Probabilities under each scenario"
    yield Table(("Scenario", *labels.values()), rows, (), title, caption, table).without_empty_columns()
