"""The `epifit allocate` command."""

from pathlib import Path
from typing import Annotated

import typer

from epifit.cli.options import assignments
from epifit.cli.projection_options import (
    SavedFitArgument,
    TrendOption,
    UntilOption,
    folder_of,
    write_and_print,
)

_Text = str | None


def allocate(
    saved: SavedFitArgument,
    *,
    doses: Annotated[
        _Text, typer.Option(metavar="N", help="The stock: 2e6 doses, or for 10% of people.")
    ] = None,
    objective: Annotated[
        _Text, typer.Option(metavar="NAME", help="infections (default), deaths or interruption.")
    ] = None,
    start: Annotated[
        _Text,
        typer.Option("--start", "--from", metavar="DATE", help="The first day; by default, after the data."),
    ] = None,
    over: Annotated[
        _Text,
        typer.Option(metavar="TIME", help="The campaign's length; 30 days, or what the capacity needs."),
    ] = None,
    capacity: Annotated[
        list[str] | None,
        typer.Option(metavar="N|REGION=N", help="The most doses a day in all, or in each region named."),
    ] = None,
    ceiling: Annotated[
        _Text, typer.Option(metavar="P", help="The highest coverage in a region and age group: 80%.")
    ] = None,
    one_dose: Annotated[
        _Text,
        typer.Option(metavar="P", help="A course is two doses, and one gives this part of its protection."),
    ] = None,
    target: Annotated[
        _Text,
        typer.Option(
            metavar="P", help="Find the smallest stock that averts this much, or gives this chance."
        ),
    ] = None,
    ages: Annotated[
        list[str] | None,
        typer.Option("--ages", "--age", metavar="BAND", help="Vaccinate only these ages: 5-14."),
    ] = None,
    until: UntilOption = None,
    trend: TrendOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the tables; the fit's by default.")
    ] = None,
) -> None:
    """Find the regions and ages in which a limited stock of vaccine does the most good.

    The options default to the [allocation] table of the fit's study. The exit status is 3 if the fit did not
    converge.
    """
    import epifit

    together = capacity and len(capacity) == 1 and "=" not in capacity[0]
    limits = capacity[0] if capacity and together else assignments(capacity, "--capacity") or None
    found = epifit.load(saved).allocate(
        doses,
        objective=objective,
        start=start,
        over=over,
        capacity=limits,
        ceiling=ceiling,
        one_dose=one_dose,
        target=target,
        ages=ages or None,
        until=until,
        trend=trend,
    )
    tables = {
        "allocation": found.table,
        "allocation_splits": found.splits,
        "allocation_scores": found.scores,
        "allocation_curve": found.curve,
        "allocation_information": found.information,
    }
    folder = out or folder_of(saved)
    write_and_print([found], {folder / f"{stem}.csv": table for stem, table in tables.items()})
