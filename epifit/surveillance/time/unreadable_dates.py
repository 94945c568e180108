"""The rows of a line list whose dates cannot be read are refused together, or left out and counted."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from epifit.errors import listed
from epifit.surveillance.layout.columns import mostly
from epifit.surveillance.layout.table import Cells, Table
from epifit.surveillance.reading import Reading, quoted, several
from epifit.surveillance.time.dates import exists
from epifit.surveillance.time.time_columns import are_day_numbers, is_date


def date_test(cells: Cells, reading: Reading) -> Callable[[str], bool] | None:
    """Whether a cell is a date that exists, if this is a line list's column of dates."""
    if not reading.options.linelist or not mostly(is_date, cells):
        return None
    numbers = [cell for cell in pd.unique(cells) if cell.isdecimal()]
    if mostly(str.isdecimal, cells) and are_day_numbers(np.array(numbers, dtype=object)):
        return None
    return lambda cell: exists(cell, reading.options.day_first)


def settle_unreadable(table: Table, cells: dict[int, str], total: int, reading: Reading) -> None:
    """Refuse these cells, by their positions among `total` cases, unless they are to be left out."""
    shown = listed((f"{quoted(cell)} ({table.at(i)})" for i, cell in cells.items()), 20)
    rows = f"{several(len(cells), 'row')} of {total:,}"
    if not reading.options.skip_unreadable:
        raise reading.error(
            f"cannot read the time in {rows}: {shown}. "
            "Correct each, or give --skip-unreadable to leave those cases out."
        )
    warn = reading.warn_seriously if len(cells) > total / 10 else reading.warnings.append
    warn(f"Left out {rows} whose time cannot be read: {shown}.")
