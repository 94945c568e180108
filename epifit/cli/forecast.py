"""The `epifit forecast` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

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

if TYPE_CHECKING:
    from epifit.projection.results import Projection


def forecast(
    saved: SavedFitArgument,
    *,
    horizon: Annotated[
        str | None, typer.Option(metavar="N", help='Reporting periods ahead, or a length of time: "8 weeks".')
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="DIR/forecast.csv by default; - for standard output."),
    ] = None,
    location: Annotated[
        list[str] | None,
        typer.Option(metavar="CODE", help="The hub's location; REGION=CODE for each region."),
    ] = None,
    target: Annotated[
        str | None, typer.Option(metavar="NAME", help="The hub's name for the main stream.")
    ] = None,
    reference_date: Annotated[
        str | None,
        typer.Option(metavar="DATE", help="The last day of horizon 0; by default, that of the data."),
    ] = None,
    trend: TrendOption = None,
    fade_out: Annotated[
        bool,
        typer.Option(
            "--fade-out", help="Also write fade_out.csv: the probability of no infections, to --until."
        ),
    ] = False,
    until: UntilOption = None,
) -> None:
    """Forecast reported counts from a saved fit.

    The file has 23 quantiles in the forecast hubs' format. The exit status is 3 if the fit did not converge.
    """
    import epifit

    if until and not fade_out:
        raise InputError("--until is the last day of --fade-out. Add --fade-out, or use --horizon instead.")
    out = out or folder_of(saved) / "forecast.csv"
    if str(out) != "-" and (out.is_dir() or not out.suffix):
        out = out / "forecast.csv"
    fade_file = (folder_of(saved) if str(out) == "-" else out.parent) / "fade_out.csv"
    if out.suffix == ".nc" or (fade_out and out == fade_file):
        raise InputError(f"--out is {out}, which is the name of other results. Use one like forecast.csv.")
    fit = epifit.load(saved)
    codes: str | dict[str, str] | None = None
    if location:
        codes = location[0] if len(location) == 1 and not fit.regions else assignments(location, "--location")
    found = fit.forecast(
        horizon=horizon, trend=trend, location=codes, target=target, reference_date=reference_date
    )
    results: list[Projection] = [found]
    tables = {out: found.hub}
    if fade_out:
        results.append(fading := fit.fade_out(until=until, trend=trend))
        tables[fade_file] = fading.table
    write_and_print(results, tables)
