"""The `epifit report` command."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results, or its fit.nc.")],
    *,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write it; report.html beside the fit.")
    ] = None,
) -> None:
    """Write the report again from a saved fit. Neither the data nor the model file is needed."""
    from epifit.workflow.fit import load
    from epifit.workflow.store.fit_file import find_fit_file

    fit = load(folder)
    path = fit.report(out or find_fit_file(folder).with_name("report.html"))
    typer.echo(f"{fit!r}\n\nReport: {path}")
    if not fit.converged:
        raise typer.Exit(3)
