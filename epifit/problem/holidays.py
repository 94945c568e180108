"""School holidays, from the text of a study to the days of the year that they cover."""

import datetime as dt
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from epifit.errors import InputError, listed
from epifit.models.values import DAYS
from epifit.surveillance.cells.date_parts import parse_date_parts

# He, Ionides and King (2010) have term time on days 7-100, 115-199, 252-300 and 308-356 of the year.
CALENDARS = {"england": ("11 Apr to 24 Apr", "19 Jul to 8 Sep", "28 Oct to 3 Nov", "23 Dec to 6 Jan")}
# Any year without a leap day. The quarter of a day that the mean year has besides goes with 31 December.
_NEW_YEAR, _DAYS = dt.date(2001, 1, 1), 365
_TO = re.compile(r"\s+to\s+|\s*[\N{EN DASH}\N{EM DASH}]\s*|\s+-\s+", re.IGNORECASE)
# The first day of a holiday and the day after its last, in days from the start of 1 January.
Holiday = tuple[float, float]


def read_holidays(entries: Iterable[str], owner: str) -> tuple[Holiday, ...]:
    """Return the holidays that calendars and ranges of days cover, in order and without overlaps.

    A holiday that spans the new year is returned as two. Errors name the table `owner`.
    """
    closed = np.zeros(_DAYS, bool)
    for entry in entries:
        plain = unicodedata.normalize("NFKC", entry).strip()
        for text in CALENDARS.get(plain.casefold(), [plain]):
            closed[_days(text, owner)] = True
    if not 0 < closed.mean() < 0.5:
        raise InputError(
            f"The holidays of {owner} cover {closed.sum()} days of the year, and must cover some but under "
            "half. List the holidays and not the terms, each with its first day first."
        )
    edges = np.flatnonzero(np.diff(closed, prepend=False, append=False))
    return tuple(
        (first, last) for first, last in np.where(edges == _DAYS, DAYS["year"], edges).reshape(-1, 2).tolist()
    )


def describe_holidays(holidays: Iterable[Holiday]) -> str:
    """Return holidays as a phrase such as "19 July to 8 September and 23 December to 6 January"."""
    spans = [(int(first), int(last) - 1) for first, last in holidays]
    if spans[0][0] == 0 and spans[-1][1] == _DAYS - 1:
        spans = [*spans[1:-1], (spans[-1][0], spans[0][1])]
    dates = ([_NEW_YEAR + dt.timedelta(days=day) for day in dict.fromkeys(span)] for span in spans)
    return listed((" to ".join(f"{day.day} {day:%B}" for day in span) for span in dates), limit=_DAYS)


def _days(text: str, owner: str) -> np.ndarray:
    """Return the days of the year, counted from 0, in a range of days."""
    parts = text.split("-") if text.count("-") == 1 else _TO.split(text)
    dates = [date for part in parts if (date := _day_and_month(part))]
    # A lone day is refused, as ["23 Dec", "6 Jan"] probably means one holiday and not two days.
    if not len(dates) == len(parts) == 2:
        raise InputError(
            f"The holidays of {owner} include {text!r}. Give each holiday an entry of its own, with its "
            "first and last day, the months by name and no year, as in '23 Dec to 6 Jan'. Or give a "
            f"calendar: {listed(CALENDARS)}."
        )
    (first_day, first_month), (last_day, last_month) = dates
    # Counted from the first of the month, so that a holiday may begin or end on 29 February.
    first = (_NEW_YEAR.replace(month=first_month) - _NEW_YEAR).days + first_day - 1
    stop = (_NEW_YEAR.replace(month=last_month) - _NEW_YEAR).days + last_day - (dates[-1] == (29, 2))
    spans_new_year = (last_month, last_day) < (first_month, first_day)
    return np.arange(first, stop + _DAYS * spans_new_year) % _DAYS


def _day_and_month(text: str) -> tuple[int, int] | None:
    """Return the day and month of text such as "6 Jan" or "January 6th", or None if it is no such day."""
    numbers = re.findall(r"\d+", text)
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    if len(numbers) != 1 or len(numbers[0]) > 2 or len(words) != 1:
        return None
    parts = parse_date_parts(words[0])
    if parts is None or parts.kind != "month":
        return None
    try:
        date = dt.date(2000, parts.first, int(numbers[0]))
    except ValueError:
        return None
    return date.day, date.month
