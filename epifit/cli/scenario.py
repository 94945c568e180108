"""The `epifit scenario` command."""

from pathlib import Path
from typing import Annotated, Any

import typer

from epifit.cli.options import assignments
from epifit.cli.projection_options import (
    SavedFitArgument,
    TrendOption,
    UntilOption,
    folder_of,
    write_and_print,
)
from epifit.errors import InputError
from epifit.models.toml_files import Document

_Text = str | None
_Texts = list[str] | None


def scenario(
    saved: SavedFitArgument,
    *,
    values: Annotated[
        _Texts, typer.Option("--set", metavar="K=V", help='A new value: "coverage=0.7".')
    ] = None,
    scale: Annotated[_Texts, typer.Option(metavar="K=F", help='A factor: "transmission=0.7".')] = None,
    carrier_control: Annotated[
        _Text, typer.Option(metavar="RATE", help='Extra removal of carriers (vectors): "0.05 / day".')
    ] = None,
    doses: Annotated[
        _Text, typer.Option(metavar="N", help="A campaign: 2e6 doses, or for 60% of people.")
    ] = None,
    over: Annotated[
        _Text, typer.Option(metavar="TIME", help="The campaign's length; 30 days by default.")
    ] = None,
    ages: Annotated[
        _Texts,
        typer.Option("--ages", "--age", metavar="BAND", help="Give the doses only to these ages: 0-14."),
    ] = None,
    without: Annotated[
        _Texts, typer.Option(metavar="NAME", help="Remove the fitted doses, or a step.")
    ] = None,
    first: Annotated[
        _Text,
        typer.Option(
            "--from", metavar="DATE", help="The first day of the changes; by default, after the data."
        ),
    ] = None,
    last: Annotated[
        _Text, typer.Option("--to", metavar="DATE", help="Their last day; by default they are permanent.")
    ] = None,
    region: Annotated[_Texts, typer.Option(metavar="NAME", help="Apply them only in this region.")] = None,
    name: Annotated[_Text, typer.Option("--name", metavar="NAME", help="The name of this scenario.")] = None,
    file: Annotated[
        Path | None,
        typer.Option(metavar="FILE.toml", help="Run the [[scenarios]] of this file, or study file."),
    ] = None,
    until: UntilOption = None,
    threshold: Annotated[
        float | None,
        typer.Option(metavar="N", help="Give the probability of a count below this; 1 by default."),
    ] = None,
    trend: TrendOption = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The folder for the tables; the fit's by default.")
    ] = None,
) -> None:
    """Compare scenarios with the baseline, draw by draw.

    With no change and no --file, it runs the scenarios of the fit's study. The exit status is 3 if the fit
    did not converge.
    """
    import epifit
    from epifit.models.toml_files import read_document, validate
    from epifit.projection.schema import ScenarioFile

    keys = {
        "set": assignments(values, "--set"),
        "scale": assignments(scale, "--scale"),
        "carrier_control": carrier_control,
        "doses": doses,
        "without": without,
    }
    details = {"over": over, "ages": ages, "from": first, "to": last, "regions": region, "name": name}
    if any(details.values()) and not any(keys.values()):
        raise InputError(
            "The scenario has no change. Add --set, --scale, --carrier-control, --doses or --without."
        )
    scenarios: list[Any] = []
    options: Document = {"until": until, "threshold": threshold, "trend": trend}
    if file:
        document = read_document(file)
        if "model" in document:
            document = {key: document[key] for key in ScenarioFile.model_fields if key in document}
        read = validate(ScenarioFile, document, str(file))
        scenarios += read.scenarios
        own = read.forecast.model_dump(include=set(options), exclude_unset=True)
        options = {key: own.get(key) if value is None else value for key, value in options.items()}
    if any(keys.values()):
        scenarios.append(
            {"name": "scenario"} | {key: value for key, value in (keys | details).items() if value}
        )
    found = epifit.load(saved).scenarios(scenarios or None, **options)
    folder = out or folder_of(saved)
    tables = {
        "scenarios": found.averted,
        "scenario_probabilities": found.probabilities,
        "scenario_paths": found.paths,
        "scenario_draws": found.per_draw,
    }
    write_and_print([found], {folder / f"{stem}.csv": table for stem, table in tables.items()})
