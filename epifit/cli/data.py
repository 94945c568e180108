"""The `epifit data` command."""

from typing import Annotated

import typer

from epifit.cli.reader_options import with_reader_options
from epifit.surveillance.options import ReaderOptions


@with_reader_options
def data(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table of cases, or - for standard input.")],
    *,
    reader: ReaderOptions,
) -> None:
    """Show how a surveillance file is read.

    Prints start,end,count as CSV, with the end inclusive and the count empty where it is missing.
    What was assumed goes to standard error.
    """
    from epifit.surveillance import read_cases

    cases = read_cases(file, **reader.model_dump(exclude_defaults=True))
    typer.echo(cases.to_frame().to_csv(index=False, lineterminator="\n", float_format="%.15g"), nl=False)
    for line in (*cases.notes, *(f"Warning: {warning}" for warning in cases.warnings), cases.describe()):
        typer.echo(line, err=True)
