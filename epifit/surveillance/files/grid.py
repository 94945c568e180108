"""The grid of text cells that every kind of source becomes."""

import datetime as dt
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epifit.surveillance.files.delimited import Row, tidy


@dataclass(frozen=True)
class Grid:
    """Rows of cells and their row numbers. `header` is given only where the format itself has one."""

    rows: list[Row]
    numbers: list[int]
    header: Row | None = None
    delimiter: str | None = None


def as_cell(value: Any) -> str:
    """A stored value as the text that the rest of the reader takes."""
    if isinstance(value, str):
        return tidy(value)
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
    return tidy(str(value))
