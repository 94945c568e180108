"""The grid of text cells that every kind of source becomes."""

import datetime as dt
import re
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd

Row = tuple[str, ...]
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")


@dataclass(frozen=True)
class Grid:
    """Rows of text cells, before the header and the data have been located.

    `row_numbers` gives each row's position in the file, from 1. `header` is set only by formats that store
    column names separately, and `delimiter` only by delimited text.
    """

    rows: list[Row]
    row_numbers: list[int]
    header: Row | None = None
    delimiter: str | None = None


def as_cell(value: object) -> str:
    """Return a stored value, such as a number or a date, as the text of a cell."""
    if isinstance(value, str):
        return clean_cell(value)
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        text = str(int(value)) if float(value).is_integer() else str(value)
        # A stored 1.234 is known to be a fraction; the extra zero keeps it from reading as thousands.
        return text + "0" if re.fullmatch(r"-?\d{1,3}\.\d{3}", text) else text
    if isinstance(value, dt.timedelta) and value == dt.timedelta(value.days):
        return f"Day {value.days}"
    if isinstance(value, dt.datetime) and value.time() == dt.time():
        return value.date().isoformat()
    return clean_cell(str(value))


def clean_cell(cell: str) -> str:
    """Return a cell without padding, invisible characters or the marks that force text in a spreadsheet."""
    cell = (cell if cell.isascii() and "\x1a" not in cell else _INVISIBLE.sub("", cell)).strip()
    if cell and cell[0] in "='":
        if cell.startswith('="') and cell.endswith('"'):
            cell = cell[2:-1]
        elif cell[0] == "'" and (cell[1:2].isdigit() or cell.endswith("'")):
            cell = cell.strip("'")
    # A line list repeats a few values a million times; they can share one copy.
    return sys.intern(cell)
