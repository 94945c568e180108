"""Parse the time that one cell spells out, without reference to the rest of its column."""

import datetime as dt
import re
from calendar import monthrange
from functools import lru_cache
from typing import NamedTuple

from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import unaccented


class DateParts(NamedTuple):
    """The parts of a time as written. `year` is below 100 if it was written with two digits.

    ========== ===================== ====================================
    kind       example               first, second
    ========== ===================== ====================================
    date       2020-03-04            month, day
    unordered  03/04/2020            day and month in the order written
    week       2020-W05, W5          week; `year` is None if not written
    month      Mar 2020, March       month; likewise
    quarter    2020-Q1, Q1           quarter; likewise
    day        Day 3                 day
    pair       2020-03               a week or a month
    ========== ===================== ====================================
    """

    kind: str
    year: int | None
    first: int
    second: int = 0

    @property
    def is_date(self) -> bool:
        """Whether the parts name a single date, in either order of day and month."""
        return self.kind in ("date", "unordered")


_MONTH_NAMES = (
    "january janvier enero janeiro januari janner gennaio",
    "february fevrier febrero fevereiro februari febbraio",
    "march mars marzo marco marz maerz mrz maart mrt maret",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juin junio junho giugno",
    "july juillet julio julho luglio",
    "august aout agosto augustus agustus",
    "september septembre septiembre setiembre setembro settembre",
    "october octobre octubre outubro oktober ottobre",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dezember dicembre desember",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_FILLER = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|(lun|mar|mercre|jeu|vendre|same)di|dimanche|"
    r"(mon|diens|donners|frei|sams|sonn)tag|mittwoch|mo|di|mi|do|fr|sa|so|"
    r"lunes|martes|miercoles|jueves|viernes|sabado|domingo|"
    r"of|del?)\b\.?|(?<=\d)(st|nd|rd|th|er)\b"
)
# "Week ending 7 Jan 2024" is a date, and says which day of its week it is.
WEEK_MARK = re.compile(
    r"(?:(?P<end>w/e|week ending)|w/[cb]|week (?:of|beginning|commencing|starting)):? ", re.I
)
CLOCK = re.compile(
    r"(?:T|,? +|(?<=[a-z]\d{4}):)(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([ap]\.?m\.?)?"
    r" ?(?:Z|UTC|GMT)?(?: ?[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_YEAR = r"(?P<year>(?:1[5-9]|2[01])\d\d)"
_JOIN = r"[-/_.,: ]*"
_NUMBER = r"(?P<first>\d{1,4})"
_UNITS = {
    "week": r"(?:(?:epi|iso|mmwr)[-_ ]?)?(?:weeks?|wk|w|kw|ew|cw|se|sem|s|semaine|semana|woche)",
    "month": r"(?:month|m)",
    "quarter": r"(?:quarter|q|t)",
    "day": r"(?:day|d|jour|dia|tag)",
}
_NUMBERED = [
    (kind, re.compile(pattern))
    for kind, unit in _UNITS.items()
    for pattern in (
        rf"(?:{_YEAR}{_JOIN})?{unit}{_JOIN}{_NUMBER}",
        rf"{unit}{_JOIN}{_NUMBER}(?:[-/_., (]+| of | de ){_YEAR}\)?",
    )
] + [
    ("pair", re.compile(rf"{_YEAR} ?[-/_ ] ?(?P<first>\d\d?)")),
    ("pair", re.compile(r"(?P<first>\d\d)\.(?P<year>(?:19|20)\d\d)")),
    ("pair", re.compile(rf"(?P<first>\d\d?) ?[-/_ ] ?{_YEAR}")),
]
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_WEEK_DAY = re.compile(
    rf"{_YEAR}(?:(?P<starts>{'|'.join(_WEEKDAYS)})|-(?=w\d\d-))w(?P<week>\d\d?)(?:-(?P<day>[1-7]))?"
)
_SEPARATOR = r"(?: ?[-/._年月] ?| )"
# R puts an X before a header that starts with a digit.
_YEAR_FIRST = re.compile(rf"x?(\d{{4}}){_SEPARATOR}(\d\d?){_SEPARATOR}(\d\d?)[日.]?")
_YEAR_LAST = re.compile(rf"x?(\d\d?){_SEPARATOR}(\d\d?){_SEPARATOR}(\d{{4}}|\d\d)\.?")
_SPAN = re.compile(
    r" (?:-|to|au|al|a|bis) | ?[–—] ?|(?<=-\d\d)[-/](?=\d{4}-\d\d-)"
    r"|(?:(?<=[/.]\d{4})|(?<=[/.]\d\d))-(?=\d\d?[/.])"
)
_SPAN_LABEL = re.compile(r"^(?:week|w|semaine|semana) ?\d\d?:? \(?(?=\d\d?[/.]|\d{4}-)|\)$", re.IGNORECASE)
_NAME = r"[^\W\d_]{3,}\.?"
_SHORT_SPANS = [
    re.compile(rf"{first} ?(?:[-–—]|to) ?{last},? (?P<year>\d{{4}})")
    for first, last in (
        (rf"(?P<day>\d\d?)(?: (?P<month>{_NAME}))?", rf"(?P<last_day>\d\d?) (?P<last_month>{_NAME})"),
        (rf"(?P<month>{_NAME}) (?P<day>\d\d?)", rf"(?:(?P<last_month>{_NAME}) )?(?P<last_day>\d\d?)"),
    )
]
_TO = r"(?: ?[-–—/] ?| (?:to|through|au|al|a|ate|bis|tot|t/m|s/d|sampai) )"
_MONTH_RANGES = [
    re.compile(pattern)
    for pattern in (
        rf"(?P<first>{_NAME})(?:[-, ]+(?:del? )?(?P<year>\d{{4}}))?{_TO}(?P<last>{_NAME})"
        r"(?:[-,/ ]+(?:del? )?(?P<last_year>\d{4}))?",
        rf"(?P<year>\d{{4}})[-,:/ ]+(?P<first>{_NAME}){_TO}(?:(?P<last_year>\d{{4}})[- ])?(?P<last>{_NAME})",
        rf"(?P<year>\d{{4}})-(?P<first>\d\d){_TO}(?P<last_year>\d{{4}})-(?P<last>\d\d)",
        rf"(?P<first>\d\d?)[./](?P<year>\d{{4}}){_TO}(?P<last>\d\d?)[./](?P<last_year>\d{{4}})",
    )
]


def parse_date_parts(cell: str) -> DateParts | None:
    """Return the parts of the time that a cell spells out, or None if it spells out no time.

    A bare number gives None, because its meaning depends on its column.
    """
    if not cell or len(cell) > 60:
        return None
    return _parse(CLOCK.sub("", cell) if ":" in cell else cell)


def split_span(cell: str) -> tuple[str, str] | None:
    """Return the first and last date of a range, or None if the cell is not a range.

    Ranges are written like ``2020-01-06 to 2020-01-12``, ``6-12 Jan 2020`` or ``Jan-Mar 2020``.
    """
    if not 10 < len(cell) <= 120:
        return None
    for halves in (_SPAN.split(_SPAN_LABEL.sub("", cell)), _short_span(cell)):
        parsed = [parse_date_parts(half) for half in halves] if len(halves) == 2 else [None]
        if all(parts and parts.is_date for parts in parsed):
            return halves[0], halves[1]
    first, last, year, last_year = _month_range(cell) or (0, 0, None, None)
    if year is None and last_year is None:
        return None
    # A year that is written once belongs to the month beside it.
    spans_new_year = first > last
    year = year or (last_year or 0) - spans_new_year
    last_year = last_year or year + spans_new_year
    return (
        (month_span(year, first)[0], month_span(last_year, last)[1])
        if 1500 <= year <= last_year <= 2200
        else None
    )


def month_span(year: int, month: int) -> tuple[str, str]:
    """Return the first and last date of a month, as ISO dates."""
    return f"{year}-{month:02}-01", f"{year}-{month:02}-{monthrange(year, month)[1]}"


@lru_cache(maxsize=4096)
def _month_range(cell: str) -> tuple[int, int, int | None, int | None] | None:
    """Return the two months of a range like ``Jan-Mar 2020`` and then their years, None where not written."""
    text = unaccented(cell.rstrip("*†‡ "))
    for pattern in _MONTH_RANGES:
        if match := pattern.fullmatch(text):
            first, last = (
                int(name) if name.isdecimal() else _MONTHS.get(name.rstrip("."), 0)
                for name in match.group("first", "last")
            )
            if 1 <= first <= 12 and 1 <= last <= 12:
                year, last_year = (int(y) if y else None for y in match.group("year", "last_year"))
                return first, last, year, last_year
    return None


def lacks_year(cell: str, *, numeric: bool = True) -> bool:
    """Return whether a cell is a date or range with no year, like ``5 Mar`` or, if `numeric`, ``05/03``."""
    if not 3 <= len(cell) <= 40 or not (numeric or any(map(str.isalpha, cell))):
        return False
    if not any(map(str.isalpha, cell)) and not re.fullmatch(r"\d\d?[-/]\d\d?|\d\d?\.\d\d?\.", cell):
        return False
    # 2000 is a leap year, in which every date exists.
    parts = parse_date_parts(f"{cell} 2000")
    return parts.is_date if parts else split_span(f"{cell} 2000") is not None


def _short_span(cell: str) -> list[str]:
    """Return both dates, written in full, of a range like ``6-12 Jan 2020``; otherwise an empty list."""
    for pattern in _SHORT_SPANS:
        if match := pattern.fullmatch(cell):
            first, last = match["month"] or match["last_month"], match["last_month"] or match["month"]
            first_month, last_month = (_MONTHS.get(unaccented(name.rstrip(".")), 0) for name in (first, last))
            year = int(match["year"])
            return [
                f"{match['day']} {first} {year - (first_month > last_month)}",
                f"{match['last_day']} {last} {year}",
            ]
    return []


def names_first_weekday(cell: str) -> bool:
    """Return whether a cell is a week like DHIS2's ``2023SatW5``, which is read as its first date."""
    match = _WEEK_DAY.fullmatch(unaccented(cell))
    return bool(match and match["starts"])


def is_year(cell: str) -> bool:
    """Return whether a cell could be a year."""
    number = plain_number(cell)
    return number is not None and 1500 <= number < 2200 and number.is_integer()


def season_start_year(cell: str) -> int | None:
    """Return the first year of a season written like ``2019/20`` or ``2019-2020``, and otherwise None."""
    match = re.fullmatch(r"((?:1[5-9]|2[01])\d\d) ?[-/–] ?(?:\d\d)?(\d\d)", cell)
    return int(match[1]) if match and (int(match[1]) + 1) % 100 == int(match[2]) else None


def is_dated(cell: str) -> bool:
    """Return whether a cell names a time together with its year."""
    parts = parse_date_parts(cell)
    return parts.year is not None if parts else split_span(cell) is not None


def is_time(cell: str) -> bool:
    """Return whether a cell names a time in words or punctuation, with or without a year."""
    return parse_date_parts(cell) is not None or split_span(cell) is not None


@lru_cache(maxsize=65536)
def _parse(cell: str) -> DateParts | None:
    text = re.sub("[‐‑–−]", "-", unaccented(cell.rstrip("*†‡¹²³ ")))
    if mark := WEEK_MARK.match(text):
        text = text[mark.end() :]
    if match := _WEEK_DAY.fullmatch(text):
        # DHIS2 names a week by the weekday on which it starts, and week 1 is the one that holds 4 January.
        shift = _WEEKDAYS.index(match["starts"]) if match["starts"] else 0
        fourth = dt.date(int(match["year"]), 1, 4)
        week, day = int(match["week"]), int(match["day"] or 1)
        date = fourth + dt.timedelta(7 * (week - 1) + day - 1 - (fourth.weekday() - shift) % 7)
        middle = date + dt.timedelta(4 - day)
        return DateParts("date", date.year, date.month, date.day) if middle.year == fourth.year else None
    for kind, pattern in _NUMBERED:
        if match := pattern.fullmatch(text):
            if kind == "day" and match["year"]:
                return None
            return DateParts(kind, int(match["year"]) if match["year"] else None, int(match["first"]))
    match _month_range(text):
        case (1 | 4 | 7 | 10 as first, last, None, None) if last == first + 2:
            return DateParts("quarter", None, last // 3)
    text = _FILLER.sub(" ", text).strip(" ,()")
    if match := _YEAR_FIRST.fullmatch(text):
        return DateParts("date", int(match[1]), int(match[2]), int(match[3])) if int(match[1]) > 999 else None
    if match := _YEAR_LAST.fullmatch(text):
        return DateParts("unordered", int(match[3]), int(match[1]), int(match[2]))
    return _with_month_name(text)


def _with_month_name(text: str) -> DateParts | None:
    names, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    if len(names) != 1 or names[0] not in _MONTHS:
        return None
    month = _MONTHS[names[0]]
    match [len(number) for number in numbers]:
        case []:
            return DateParts("month", None, month)
        case [4] | [2]:
            return DateParts("month", int(numbers[0]), month)
        case [1 | 2, 2 | 4]:
            return DateParts("date", int(numbers[1]), month, int(numbers[0]))
        case [4, 1 | 2]:
            return DateParts("date", int(numbers[0]), month, int(numbers[1]))
    return None


def year_and_number(cell: str) -> tuple[str, int, int] | None:
    """Return the kind, year and number of a period like ``2020-W05``, ``Mar 2020`` or ``202005``, or None."""
    parts = parse_date_parts(cell)
    if parts and parts.year is not None and not parts.is_date:
        return parts.kind, parts.year, parts.first
    match = re.fullmatch(r"((?:1[5-9]|2[01])\d\d)(\d\d)(?:\.0+)?", cell)
    return ("digits", int(match[1]), int(match[2])) if match else None
