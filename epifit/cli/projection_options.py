"""Flags and output that `epifit forecast` and `epifit scenario` share."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    import pandas as pd

    from epifit.projection.results import Projection

SavedFitArgument = Annotated[
    Path, typer.Argument(metavar="DIR", help="The folder of a saved fit, or its fit.nc.")
]
UntilOption = Annotated[
    str | None,
    typer.Option(
        metavar="DATE", help="The last day. By default, project for the length of the data, up to a year."
    ),
]
TrendOption = Annotated[
    str | None,
    typer.Option(
        metavar="wander|hold", help="After the data, a trend is a random walk (default) or stays constant."
    ),
]


def folder_of(saved: Path) -> Path:
    """Return the folder of a saved fit that is given as the file or its folder."""
    return saved if saved.is_dir() else saved.parent


def write_and_print(results: "list[Projection]", tables: "Mapping[Path, pd.DataFrame]") -> None:
    """Write the tables, print the results, and exit with 3 if the fit did not converge.

    The table for the path "-" goes to standard output, and the rest of the text then to standard error.
    """
    from epifit.files import save
    from epifit.projection.results import NOT_CONVERGED
    from epifit.tables import csv_bytes

    piped = tables.get(Path("-"))
    written = [str(save(path, csv_bytes(table))) for path, table in tables.items() if table is not piped]
    if piped is not None:
        typer.echo(csv_bytes(piped), nl=False)
    lines = [*map(repr, results), *([f"Wrote {', '.join(written)}"] if written else [])]
    typer.echo("\n\n".join(lines), err=piped is not None)
    if any(result.stamp == NOT_CONVERGED for result in results):
        raise typer.Exit(3)
