"""The sections on what may come next: the forecast, fade-out and scenarios."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epifit.errors import InputError
from epifit.report import numerals as n
from epifit.report.answer import STATEMENTS
from epifit.report.context import RegionContext, ReportContext
from epifit.report.data_description import measure, period
from epifit.report.sections.blocks import Block, chart, notes
from epifit.report.tables import Table, interval

_MOST_ROWS = 6


def obstacle(findings: ReportContext) -> str | None:
    """Why there is no forecast, or None if there is one. The priors alone get none, and need no reason."""
    if findings.posterior.prior_only:
        return ""
    try:
        _ = findings.forecast
    except InputError as error:
        return f"There is no forecast. {error}"
    return None


def has_scenarios(findings: ReportContext) -> bool:
    try:
        return bool(findings.scenarios.descriptions)
    except InputError:
        return False


def _new(findings: ReportContext, texts: Sequence[str]) -> list[str]:
    """The notes that the forecast has not already given."""
    given = findings.forecast.notes if obstacle(findings) is None else ()
    return [text for text in texts if text not in given]


def _day(value: Any) -> str:
    return (
        str(pd.Timestamp(value).date())
        if isinstance(value, pd.Timestamp | np.datetime64)
        else f"day {value:g}"
    )


def forecast(place: RegionContext, *, drawn: bool) -> Iterator[Block]:
    stream, whole = place.problem.streams[0], place.own(place.findings.forecast.table)
    table = whole[whole["stream"] == stream.name]
    shown = table.iloc[np.unique(np.linspace(0, len(table) - 1, min(_MOST_ROWS, len(table))).astype(int))]
    form = n.count if stream.trials is None else n.percent
    rows = [
        (
            _day(row.end),
            form(row.median),
            f"{form(row.q25)} to {form(row.q75)}",
            f"{form(row.q05)} to {form(row.q95)}",
        )
        for row in shown.itertuples()
    ]
    title = f"Forecast: {measure(stream)[:1].lower()}{measure(stream)[1:]}"
    if drawn:
        caption = f"The last {period(stream)}s of the fit and what follows, with 50% and 90% bands."
        yield chart(place, "forecast", "The forecast, close up", caption, height=1.9)
    yield Table(
        ("Period ending", "Median", "50% interval", "90% interval"), rows, title=title, data=whole, half=drawn
    )


def fade_out(place: RegionContext) -> Iterator[Block]:
    """Simulating whole individuals takes seconds, so only a study that looks ahead gets it."""
    findings = place.findings
    if findings.forecast_table is None or findings.posterior.prior_only:
        return
    try:
        found = findings.fade_out
    except InputError as error:
        yield f"Fade-out was not simulated. {error}"
        return
    caption = (
        "The same model with whole individuals, in which an infection can die out by chance. The "
        f"probability that nobody is infected on {found.until} is {n.odds(found.probability[place.name])}."
    )
    yield chart(place, "fade_out", "Probability of fade-out", caption, wide=True, height=1.7)
    if not place.name:
        yield from notes("Assumed in fade-out", _new(findings, found.notes))


def scenarios(findings: ReportContext) -> Iterator[Block]:
    """With regions, their sum."""
    if not findings.scenario_tables:
        return
    try:
        found = findings.scenarios
    except InputError as error:
        yield f"The scenarios were not run. {error}"
        return
    yield f"Each scenario is set against the baseline in the same draws, up to {found.until}."
    if not findings.regions:
        yield scenario_paths(findings.places[""])
    yield from scenario_tables(findings, "")
    yield from notes("Assumed in the scenarios", _new(findings, found.notes))


def scenario_paths(place: RegionContext) -> Block:
    caption = (
        "The median of the expected reports in each scenario. The grey band is the baseline's 50% interval."
    )
    return chart(place, "scenarios", "Scenarios against the baseline", caption, wide=True)


def scenario_tables(findings: ReportContext, region: str) -> Iterator[Table]:
    found = findings.scenarios
    averted, chances = (table[table["region"] == region] for table in (found.averted, found.probabilities))
    names = list(found.descriptions)
    rows = []
    for name in names[1:]:
        own = {row["outcome"]: row for _, row in averted[averted["scenario"] == name].iterrows()}
        outcomes = (f"reported_{findings.posterior.problem.streams[0].name}", "infections", "deaths")
        cells = [interval(own[key], form=n.count) if key in own else "" for key in outcomes]
        rows.append((name, *cells, _doses(own["infections"])))
    header = (
        "Scenario",
        "Reported cases averted",
        "Infections averted",
        "Deaths averted",
        "Doses per infection averted",
    )
    caption = "Medians, with 95% intervals. A negative number means more than in the baseline."
    remarks = [found.descriptions[name] for name in names[1:]]
    yield Table(header, rows, remarks, "What each would avert", caption, averted).without_empty_columns()

    events = {"under_threshold": f"Under {found.threshold:,g} reported", "no_infected": "Nobody infected"}
    events |= {
        key: STATEMENTS[key][0]
        for key in ("R_phi_below_1", *(() if findings.closed else ("elimination", "bistable")))
    }
    events = {
        key: label
        for key, label in events.items()
        if key != "bistable" or chances.query("event == @key")["value"].any()
    }
    known = {(row.scenario, row.event): _chance(row.value, row.text) for row in chances.itertuples()}
    if known:
        rows = [(name, *(known.get((name, key), "") for key in events)) for name in names]
        caption = (
            f"What is reported, and who is infected, is for {found.until}; the rest is for the long run."
        )
        table = Table(("Scenario", *events.values()), rows, (), "Probabilities under each", caption, chances)
        yield table.without_empty_columns()


def _doses(row: pd.Series) -> str:
    if np.isnan(row["doses_per_averted"]):
        return ""
    median, low, high = (n.number(row[f"doses_per_averted{level}"], 2) for level in ("", "_q025", "_q975"))
    return f"{median} ({low} to {high})"


def _chance(value: float, text: str) -> str:
    """`text` ends in the bound, where there is one."""
    return n.chance(value, float(text.split()[-1]))
