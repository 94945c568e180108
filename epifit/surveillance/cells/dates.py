"""Recognise a single date, whether it is spelt out or coded as a number, and check that it exists."""

import re

import numpy as np
import pandas as pd

from epifit.surveillance.array_types import Cells
from epifit.surveillance.calendars import as_date, day_number, full_years
from epifit.surveillance.cells.date_parts import DateParts, parse_date_parts
from epifit.surveillance.cells.numbers import plain_number

EXCEL_CODING = "Excel serial dates"
EXCEL_EPOCH = day_number(1899, 12, 30)


def coded_date(cell: str) -> tuple[DateParts, str] | None:
    """Return the parts of a date written as one number, with the name of the coding; otherwise None."""
    number = plain_number(cell)
    if number is None:
        return None
    # 20032020 has no month 20, so its year comes last.
    if 1500_00_00 < number < 2200_00_00 and number.is_integer() and number // 100 % 100 < 19:
        digits = int(number)
        return DateParts("date", digits // 10_000, digits // 100 % 100, digits % 100), "year, month and day"
    if (match := re.fullmatch(r"([0-3]?\d)([0-3]\d)((?:19|20)\d\d)", cell)) and int(match[1]):
        return DateParts("unordered", int(match[3]), int(match[1]), int(match[2])), "dates without separators"
    if 10_000 <= number < 80_000:
        day, coding = EXCEL_EPOCH + number // 1, EXCEL_CODING
    elif 1e8 <= abs(number) < 5e9:
        day, coding = number // 86_400, "seconds since 1970, in UTC"
    elif 1e10 <= abs(number) < 5e12:
        day, coding = number // 86_400_000, "milliseconds since 1970, in UTC"
    else:
        return None
    date = as_date(day)
    return DateParts("date", date.year, date.month, date.day), coding


def day_of_parts(parts: DateParts, centuries: dict[int, int], day_first: bool) -> float:
    """Return the day number of a date, or NaN if it does not exist. `centuries` completes two-digit years."""
    year = parts.year or 0
    swap = day_first and parts.kind == "unordered"
    return day_number(centuries.get(year, year), *((parts.second, parts.first) if swap else parts[2:]))


def date_exists(cell: str, day_first: bool | None) -> bool:
    """Return whether a cell is a valid date. If `day_first` is None, either order is accepted."""
    parts = parse_date_parts(cell) or (coded_date(cell) or (None,))[0]
    if parts is None or not parts.is_date:
        return False
    centuries = full_years([parts.year or 0])
    days = (
        day_of_parts(parts, centuries, order)
        for order in ((True, False) if day_first is None else [day_first])
    )
    return any(np.isfinite(day) and 1500 <= as_date(day).year <= 2200 for day in days)


def sortable_date(cell: str) -> float:
    """Return a key that sorts dates or plain numbers, or 0 for any other cell."""
    parts = parse_date_parts(cell)
    if parts is None or not parts.is_date:
        return plain_number(cell) or 0
    return float(np.nan_to_num(day_of_parts(parts, full_years([parts.year or 0]), parts.second <= 12)))


def is_date(cell: str) -> bool:
    """Return whether a cell has the form of a single date, in words or as a number."""
    parts = parse_date_parts(cell)
    return parts.is_date if parts else coded_date(cell) is not None


def are_day_numbers(cells: Cells) -> bool:
    """Return whether a column counts days, although some values may be as large as Excel's serial dates."""
    if not all(map(str.isdecimal, cells)) or np.mean([len(cell) < 5 for cell in cells]) <= 0.02:
        return False
    # A year or a typing error among Excel's dates lies thousands of days from the rest.
    numbers = np.unique([float(cell) for cell in pd.unique(cells)])
    return numbers[-1] < 10_000 or numbers[numbers >= 10_000][0] - numbers[numbers < 10_000][-1] < 2000
