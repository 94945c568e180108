"""Convert decimal years such as 1944.019, which time-series software writes, to periods."""

import numpy as np

from epifit.surveillance.array_types import Floats
from epifit.surveillance.calendars import MONTHS_IN, USUAL_DAYS, month_start
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.messages import quoted


def decimal_years(numbers: Floats, name: str, context: ReaderContext) -> tuple[Floats, Floats]:
    """Return the start and exclusive end, as day numbers, of the period of each decimal year."""
    distinct, rows = np.unique(numbers, return_inverse=True)
    gaps = np.diff(distinct) * 365.25
    sizes = {**USUAL_DAYS, "fortnight": 14.0, "half-month": 365.25 / 24, "four-week period": 28.0}
    # Rounding in the file makes single gaps uneven, so take the mean of those that skip no period.
    typical = (
        gaps[gaps < 1.6 * np.median(gaps)].mean() if len(gaps) else sizes[context.options.period or "year"]
    )
    unit = min(sizes, key=lambda unit: abs(np.log(sizes[unit] / typical)))
    size, ends = sizes[unit], context.options.date_marks == "end"
    if abs(np.log(size / typical)) > 0.1 or (np.round(gaps / size) < 1).any():
        raise context.error(
            f"the decimal years in {quoted(name)} are not evenly a day, a week or a month apart. "
            "If 2020.03 means week or month 3, give --period week or --period month; otherwise write dates."
        )
    context.notes.append(
        f"Times are decimal years, one {unit} apart; each {'ends' if ends else 'starts'} its period."
    )
    if unit in MONTHS_IN:
        length = MONTHS_IN[unit]
        # The quarter step takes in both a rounded first day and the middle of the period.
        months = (np.floor((numbers - 1970) * 12 / length + 0.25) - ends) * length
        return month_start(months), month_start(months + length)

    def day(time: Floats) -> Floats:
        first, following = (month_start((np.floor(time) - 1970 + later) * 12) for later in (0, 1))
        return first + time % 1 * (following - first)

    days, steps = day(distinct), np.round(gaps / size)
    start = np.floor(days[0] + 0.4) + size * np.concatenate([[0], np.cumsum(steps)])
    end = start + size
    if size % 1 or np.abs(start - days).max() >= max(size, 2):
        # Exactly 52 steps a year drift away from real weeks, so follow the calendar instead.
        context.notes.append("Periods are rounded to whole days, so some are a day longer than others.")
        start = np.round(days)
        end = np.where(np.append(steps == 1, False), np.roll(start, -1), start + round(size))
    if ends:
        consecutive = np.append(False, steps == 1)
        start, end = np.where(consecutive, np.roll(start, 1), start - round(size)), start
    return start[rows], end[rows]
