"""The `epifit simulate` command."""

from pathlib import Path
from typing import Annotated

import typer

from epifit.cli.age_options import (
    AgesOption,
    AgesWhereOption,
    BandsOption,
    ContactsOption,
    ReciprocityOption,
    ScaleOption,
    ages_from_flags,
    for_all_ages,
)
from epifit.cli.options import (
    HolidaysOption,
    SeedOption,
    SetOption,
    assignments,
    seasonal_table,
)
from epifit.models.toml_files import Document


def simulate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="A built-in model's name, or a model file.")],
    *,
    values: SetOption = None,
    population: Annotated[
        float | None, typer.Option(metavar="N", help="The population size, unless --set or --ages gives it.")
    ] = None,
    days: Annotated[str, typer.Option(metavar="LENGTH", help='Days to run, or text like "2 years".')] = "365",
    period: Annotated[str, typer.Option(metavar="LENGTH", help="Days that each row covers.")] = "1",
    start: Annotated[str | None, typer.Option(metavar="DATE", help="The first day.")] = None,
    counts: Annotated[
        bool, typer.Option("--counts", help="Give synthetic counts, which `epifit fit` reads.")
    ] = False,
    observe: Annotated[
        str | None, typer.Option(metavar="WHAT", help="What is counted, as for `epifit fit`.")
    ] = None,
    trend: Annotated[
        bool, typer.Option("--trend", help="Draw a trend in transmission; --set its trend_scale.")
    ] = False,
    noise: Annotated[
        bool,
        typer.Option("--noise", help="Simulate at random; --set noise_sd, noise_memory and imports."),
    ] = False,
    seasonal: Annotated[
        bool, typer.Option("--seasonal", help="Add seasons; --set seasonal_amplitude and seasonal_peak.")
    ] = False,
    holidays: HolidaysOption = None,
    doses: Annotated[str | None, typer.Option(metavar="FILE", help="A table of vaccine doses.")] = None,
    ages: AgesOption = None,
    contacts: ContactsOption = None,
    ages_where: AgesWhereOption = None,
    bands: BandsOption = None,
    reciprocity: ReciprocityOption = None,
    scale: ScaleOption = None,
    seed: SeedOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="Write here, and do not print.")
    ] = None,
) -> None:
    """Solve a model for known values.

    Prints CSV: the states through time, or with --counts the cases that could have been reported.
    What was assumed goes to standard error.
    """
    import epifit
    from epifit.files import save
    from epifit.tables import csv_bytes

    options: Document = {"trend": trend, "seasonal": seasonal_table(seasonal, holidays), "doses": doses}
    options |= {
        "noise": noise,
        "days": days,
        "period": period,
        "start": start,
        "counts": counts,
        "seed": seed,
    }
    options |= {"observation": {"of": observe}} if observe else {}
    fixed = assignments(values, "--set")
    options["ages"] = ages_from_flags(ages, contacts, ages_where, bands, reciprocity, scale, fixed)
    result = epifit.simulate(model, for_all_ages(fixed), population=population, **options)
    if counts:
        table = result.to_frame().astype({"count": int}).rename(columns={"count": "synthetic_cases"})
        notes = result.notes
    else:
        table, notes = result, result.attrs["notes"]
    if out:
        save(out, csv_bytes(table))
    else:
        typer.echo(csv_bytes(table), nl=False)
    for note in notes:
        typer.echo(note, err=True)
