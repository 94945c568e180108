"""Read a clean CSV of evenly spaced times and counts."""

from typing import Any

import numpy as np
import pandas as pd

from epifit.surveillance.cases import Cases


def read_cases(source: Any, *, time: Any = None, count: Any = None, **options: Any) -> Cases:
    """Read a table whose first column is the time and whose last is the count."""
    if isinstance(source, Cases):
        return source
    if options:
        raise NotImplementedError(f"reader options {sorted(options)}")
    frame = source.reset_index() if isinstance(source, pd.Series) else source
    frame = frame if isinstance(frame, pd.DataFrame) else pd.read_csv(frame)
    times, origin = frame[time or frame.columns[0]], None
    if pd.api.types.is_numeric_dtype(times):
        start = times.to_numpy(float) - 1
    else:
        dates = pd.to_datetime(times, format="ISO8601")
        origin, start = dates.min().date(), (dates - dates.min()).dt.days.to_numpy(float)
    values = frame[count or frame.columns[-1]].to_numpy(float)
    return Cases(start, start + np.diff(start).min(), values, np.full(len(start), np.nan), origin)


read_values = read_cases
