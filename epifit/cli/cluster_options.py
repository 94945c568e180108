"""The flag of every command that runs many fits."""

from typing import Annotated

import typer

SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the fits on the Dask cluster with this scheduler.")
]
