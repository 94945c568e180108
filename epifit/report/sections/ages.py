"""The section that describes the age groups, and the blocks that show data by age."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from epifit.checks.bands import bands_by_family, is_single_survey
from epifit.errors import listed
from epifit.models.ages import Ages
from epifit.problem.age_checks import check_ages
from epifit.problem.streams import Stream
from epifit.report import formatting as fmt
from epifit.report.age_bands import last_round, survey_table
from epifit.report.context import RegionContext, ReportContext
from epifit.report.data_description import axis_label, describe_survey
from epifit.report.sections.blocks import Block, Section, chart
from epifit.report.tables import Table

# A longer table of the groups is collapsed. A shorter one stands beside the figure.
_MAX_OPEN_ROWS = 8


def section(context: ReportContext) -> Iterator[Section]:
    """Yield the section if the model is split by age."""
    if ages := context.posterior.problem.structure.ages:
        yield Section("Age groups", [*_blocks(context, ages)])


def _blocks(context: ReportContext, ages: Ages) -> Iterator[Block]:
    names = ages.groups.names
    extent = f"from {names[0]} to {names[-1]}" if ages.groups.edges else listed(names, 6)
    sentences = [
        f"The population is split into {len(names)} groups, {extent}. Each has all the model's states of "
        "people, and they infect each other according to the contacts below. R0 is the spectral radius of "
        "the next-generation matrix, so it allows for some groups transmitting more than others.",
        *["Every region has these proportions and contacts."] * context.has_regions,
        *check_ages(context.posterior.problem),
    ]
    differing = [
        f"{name} (in {listed(bands, 4)})"
        for table in (ages.factors, ages.values)
        for name, bands in table.items()
    ]
    sentences.append(
        f"These differ by age: {listed(differing)}. Each band's factor or value is among the parameters."
        if differing
        else "Every parameter is the same in all groups."
    )
    yield " ".join(sentences)
    caption = (
        "The daily contacts of one person with the people of each group. A column is darker if its group is "
        "larger. The pattern is taken as known, and only the level of transmission is fitted."
    )
    yield chart(context.first_region, "contacts", "Contacts per day", caption, height=2.9)
    table = _groups_table(ages)
    yield table if table.half_width else Section("The people and contacts of each group", [table])


def _groups_table(ages: Ages) -> Table:
    groups = ages.groups
    data = pd.DataFrame(
        {"age": groups.names, "share": groups.shares, "contacts": np.sum(groups.contacts, axis=1)}
    )
    rows = [(row.age, f"{100 * row.share:.1f}%", fmt.number(row.contacts)) for row in data.itertuples()]
    header = ("Group", "Proportion of people", "Contacts per day")
    return Table(header, rows, data=data, half_width=len(rows) <= _MAX_OPEN_ROWS)


def fit_by_age(region: RegionContext) -> Iterator[Block]:
    """Yield the fit to each of one region's streams that come by age."""
    for name, bands in bands_by_family(region.problem).items():
        if bands[0].trials is not None:
            yield from _survey(region, name, bands)
        if not is_single_survey(bands[0]):
            caption = (
                "Each panel is one age band on its own scale, from 0 to the number above its right end. The "
                "points are the reports, and the shading is the model's 50% and 90% predictive intervals"
                f"{', one step ahead' * bool(region.posterior.solution.one_step)}."
            )
            title = f"{axis_label(bands[0])}, by age"
            yield chart(region, "bands", title, caption, panels=len(bands), stream=name)


def _survey(region: RegionContext, name: str, bands: list[Stream]) -> Iterator[Block]:
    table, model = survey_table(region, bands), "prior" if region.posterior.prior_only else "fitted"
    sentences = [
        fmt.sentence(describe_survey(bands, last_round(bands))),
        "The points are the proportions observed, with 95% binomial intervals. The steps are the model's "
        "median in each band, and the shading is its 95% interval.",
    ]
    if not is_single_survey(bands[0]):
        day = region.problem.clock.label(bands[0].data.end[last_round(bands)], end_of_day=True)
        sentences.insert(1, f"This is the last survey, of {day}.")
    if bands[-1].band.endswith("+"):
        sentences.append(f"The last band is {bands[-1].band}, with no upper age.")
    title = f"Proportion testing positive by age{f' ({name})' * (name != 'cases')}: data and {model} model"
    yield chart(region, "survey", title, " ".join(sentences), wide=True, height=2.5, stream=name)

    def interval(row: pd.Series, column: str) -> str:
        value, low, high = (f"{100 * row[column + suffix]:.1f}%" for suffix in ("", "_q025", "_q975"))
        return "" if np.isnan(row[column]) else f"{value} ({low} to {high})"

    rows = [
        (
            row["age"],
            f"{row['positive']:,} of {row['tested']:,}",
            interval(row, "observed"),
            interval(row, "fitted"),
        )
        for _, row in table.iterrows()
    ]
    header = ("Age", "Positive", "Observed (95% interval)", "Model (95% interval)")
    yield Section("The survey in numbers", [Table(header, rows, data=table)])


def residual_charts(region: RegionContext) -> Iterator[Block]:
    """Yield the residuals against age of each of one region's streams that has counts in several bands."""
    for name, bands in bands_by_family(region.problem).items():
        if region.age_pattern(name):
            caption = "A run of points on one side of 0 means that the model has the wrong pattern by age."
            if not is_single_survey(bands[0]):
                caption = f"Each point combines all the periods of one band. {caption}"
            title = f"Residuals by age{f' ({name})' * (name != 'cases')}"
            yield chart(region, "age_residuals", title, caption, height=1.7, stream=name)
