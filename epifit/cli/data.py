"""The `epifit data` command."""

from typing import TYPE_CHECKING, Annotated, cast

import typer

from epifit.cli.age_options import (
    AgeColumnOption,
    BandsOption,
)
from epifit.cli.reader_options import with_reader_options
from epifit.errors import InputError
from epifit.models.toml_files import Document
from epifit.surveillance.options import ReaderOptions

if TYPE_CHECKING:
    import pandas as pd

    from epifit.surveillance import Cases


@with_reader_options
def data(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table of cases, or - for standard input.")],
    *,
    age_column: AgeColumnOption = None,
    bands: BandsOption = None,
    reader: ReaderOptions,
) -> None:
    """Show how a surveillance file is read.

    Prints start,end,count as CSV, with the end inclusive and the count empty where it is missing.
    With --age-column, it prints start,end,age,count, in the file's own bands or in --bands.
    What was assumed goes to standard error.
    """
    from epifit.surveillance import read_cases

    options = reader.model_dump(exclude_defaults=True)
    if age_column:
        cases, table = _by_age(file, age_column, bands, options)
    elif bands:
        raise InputError("--bands needs counts by age. Name their column of ages with --age-column.")
    else:
        cases = read_cases(file, **options)
        table = cases.to_frame()
    typer.echo(table.to_csv(index=False, lineterminator="\n", float_format="%.15g"), nl=False)
    for line in (*cases.notes, *(f"Warning: {warning}" for warning in cases.warnings), cases.describe()):
        typer.echo(line, err=True)


def _by_age(file: str, column: str, bands: str | None, options: Document) -> "tuple[Cases, pd.DataFrame]":
    """Return the total of a series by age, and the table of its bands."""
    from epifit.problem.schema import as_bands
    from epifit.surveillance.by_age.bands import choose_bands, groups_between, own_groups
    from epifit.surveillance.by_age.rows import read_aged_rows
    from epifit.surveillance.by_age.series import series_by_band
    from epifit.surveillance.cases import frame_by_age
    from epifit.workflow.study.ages import band_edges

    rows = read_aged_rows(file, age=column, **options)
    groups = groups_between(band_edges(cast(list[str], as_bands(bands)))) if bands else own_groups(rows)
    total, by_band = series_by_band(rows, choose_bands([rows], groups))
    return total, frame_by_age(by_band)
