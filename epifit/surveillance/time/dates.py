"""Columns of dates become day numbers. The whole column settles the order of day and month."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from epifit.surveillance.calendars import Floats, as_date, day_number, full_years, regularity
from epifit.surveillance.cells.date_parts import CLOCK, DateParts, parse_stamp
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.reading import Reading, quoted

_EXCEL = "Excel serial dates"
_EXCEL_EPOCH = day_number(1899, 12, 30)
_ORDER = {True: "day first", False: "month first"}


def coded_date(cell: str) -> tuple[DateParts, str] | None:
    """A date written as one number, and the name of its coding."""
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
        day, coding = _EXCEL_EPOCH + number // 1, _EXCEL
    elif 1e8 <= abs(number) < 5e9:
        day, coding = number // 86_400, "seconds since 1970, in UTC"
    elif 1e10 <= abs(number) < 5e12:
        day, coding = number // 86_400_000, "milliseconds since 1970, in UTC"
    else:
        return None
    date = as_date(day)
    return DateParts("date", date.year, date.month, date.day), coding


def parse_dates(
    cells: list[str], others: Iterable[str], place: Callable[[str], str], reading: Reading, *, spaced: bool
) -> dict[str, float]:
    """The day number of each distinct cell.

    The order of day and month may be shown by `others`, dates elsewhere in the column, or, if the dates
    should be evenly `spaced`, by their spacing.
    """
    stamps, codings = {}, {}
    for cell in cells:
        stamp = parse_stamp(cell)
        if stamp is None and (coded := coded_date(cell)):
            stamp = coded[0]
            codings[coded[1]] = cell
        if stamp is None or stamp.kind not in ("date", "unordered"):
            raise reading.error(
                f"{quoted(cell)} is not a date, as the others are. Write it like 2024-03-31.", place(cell)
            )
        stamps[cell] = stamp
    centuries = full_years([stamp.year or 0 for stamp in set(stamps.values())])
    day_first = _day_first(stamps, centuries, others, place, reading, spaced)
    days = {cell: _day(stamp, centuries, day_first) for cell, stamp in stamps.items()}
    for cell, day in days.items():
        if np.isnan(day):
            order = f" when read {_ORDER[day_first]}" if stamps[cell].kind == "unordered" else ""
            remedy = (
                " or change --day-first/--month-first"
                if order and reading.options.day_first is not None
                else ""
            )
            raise reading.error(f"there is no date {quoted(cell)}{order}. Correct it{remedy}.", place(cell))
        if not 1500 <= as_date(day).year <= 2200:
            raise reading.error(f"the year of {quoted(cell)} cannot be right. Correct it.", place(cell))
    _check_half_converted(stamps, days, place, reading)
    reading.notes.extend(
        f"Read numbers as {coding}: {cell} is {as_date(days[cell])}." for coding, cell in codings.items()
    )
    note_centuries(centuries, reading)
    if _EXCEL in codings and max(days.values()) < day_number(1961, 1, 1):
        cell = codings[_EXCEL]
        reading.warnings.append(
            f"Read {cell} as Excel's {as_date(days[cell])}. If it counts days from 1970, as R does, it is "
            f"{as_date(days[cell] - _EXCEL_EPOCH)}: save the dates as text."
        )
    if all(re.search(r"[T ]2[1-3]:00:00(\.0+)?(Z| ?UTC|\+00:?00)$", cell) for cell in cells):
        reading.warnings.append(
            f"Times like {quoted(cells[0])} may be local midnight of the next day, written in UTC. "
            "If so, every date is a day early: save the dates without times."
        )
    clocks = (CLOCK.search(cell) for cell in cells if ":" in cell)
    if any(clock and clock[1].strip("0:.,") for clock in clocks):
        reading.notes.append("Ignored times of day and time zones.")
    return days


def exists(cell: str, day_first: bool | None) -> bool:
    """Whether a cell is a date of the calendar, in the order given or, if that is None, in either."""
    stamp = parse_stamp(cell) or (coded_date(cell) or (None,))[0]
    if stamp is None or stamp.kind not in ("date", "unordered"):
        return False
    centuries = full_years([stamp.year or 0])
    days = (_day(stamp, centuries, order) for order in (_ORDER if day_first is None else [day_first]))
    return any(np.isfinite(day) and 1500 <= as_date(day).year <= 2200 for day in days)


def sortable_date(cell: str) -> float:
    """A number that puts dates, or plain numbers, in order; 0 where a cell alone does not give one."""
    stamp = parse_stamp(cell)
    if stamp is None or stamp.kind not in ("date", "unordered"):
        return plain_number(cell) or 0
    return float(np.nan_to_num(_day(stamp, full_years([stamp.year or 0]), stamp.second <= 12)))


def note_centuries(centuries: dict[int, int], reading: Reading) -> None:
    """Say how two-digit years were completed."""
    if centuries:
        first, last = min(centuries.values()), max(centuries.values())
        reading.notes.append(f"Read two-digit years as {first}{f' to {last}' if last > first else ''}.")


def _day(stamp: DateParts, centuries: dict[int, int], day_first: bool) -> float:
    year = stamp.year or 0
    swap = day_first and stamp.kind == "unordered"
    return day_number(centuries.get(year, year), *((stamp.second, stamp.first) if swap else stamp[2:]))


def _day_first(
    stamps: dict[str, DateParts],
    centuries: dict[int, int],
    others: Iterable[str],
    place: Callable[[str], str],
    reading: Reading,
    spaced: bool,
) -> bool:
    options = reading.options
    unordered = {cell: stamp for cell, stamp in stamps.items() if stamp.kind == "unordered"}
    if options.day_first is not None or not unordered:
        return bool(options.day_first)
    readings: dict[bool, Floats] = {
        order: np.array([_day(stamp, centuries, order) for stamp in set(stamps.values())]) for order in _ORDER
    }
    _check_year_first(unordered, readings, place, reading)
    proof = _proof(unordered)
    if len(proof) == 2:
        raise reading.error(
            f"{quoted(proof[True])} has the day first, "
            f"but {quoted(proof[False])} ({place(proof[False])}) has "
            "the month first. Write every date in one way.",
            place(proof[True]),
        )
    proof = proof or _proof(
        {cell: s for cell in dict.fromkeys(others) if (s := parse_stamp(cell)) and s.kind == "unordered"}
    )
    if len(proof) == 1:
        ((order, cell),) = proof.items()
        reading.notes.append(f"Dates are {_ORDER[order]}, as {quoted(cell)} shows.")
        return order
    doubtful = [cell for cell, stamp in unordered.items() if stamp.first != stamp.second]
    if not doubtful or any(np.isnan(days).any() for days in readings.values()):
        return True  # Either the order makes no difference, or a date is impossible in both.
    if len(stamps) > 2 and spaced:
        fit = {order: regularity(days) for order, days in readings.items()}
        if min(fit.values()) >= 0.5 and options.period:
            fit = {order: regularity(days, options.period) for order, days in readings.items()}
        order = max(fit, key=fit.__getitem__)
        if fit[order] >= 0.75 and fit[not order] < 0.5:
            reading.notes.append(f"Dates are {_ORDER[order]}: only that order spaces them evenly.")
            return order
    one, other = (as_date(_day(stamps[doubtful[0]], centuries, order)) for order in _ORDER)
    raise reading.error(
        f"{quoted(doubtful[0])} may be {one} or {other}, and the other dates do not settle it. "
        "Give --day-first or --month-first.",
        place(doubtful[0]),
    )


def _proof(stamps: dict[str, DateParts]) -> dict[bool, str]:
    """For each order, a cell that can be read in that order alone."""
    return {
        stamp.first > 12: cell
        for cell, stamp in reversed(stamps.items())
        if (stamp.first > 12) != (stamp.second > 12)
    }


def _check_year_first(
    unordered: dict[str, DateParts],
    readings: dict[bool, Floats],
    place: Callable[[str], str],
    reading: Reading,
) -> None:
    """Refuse dates like 20-01-05 that make better sense with the year first."""
    if len(unordered) < 3 or any((stamp.year or 0) > 31 for stamp in unordered.values()):
        return
    days = np.array([day_number(2000 + s.first, s.second, s.year or 0) for s in unordered.values()])
    possible = [other for other in readings.values() if np.isfinite(other).all()]
    if np.isnan(days).any() or regularity(days) < 0.75 <= max(map(regularity, possible), default=0):
        return
    if 2 * np.ptp(days) < min(map(np.ptp, possible), default=np.inf):
        cell = next(iter(unordered))
        raise reading.error(
            f"dates like {quoted(cell)} seem to start with a two-digit year. If so, "
            "write years with four digits; "
            "if not, give --day-first or --month-first.",
            place(cell),
        )


def _check_half_converted(
    stamps: dict[str, DateParts], days: dict[str, float], place: Callable[[str], str], reading: Reading
) -> None:
    """Refuse a column in which a spreadsheet swapped day and month wherever it could."""
    converted = {cell: stamp for cell, stamp in stamps.items() if stamp.kind == "date"}
    left = [cell for cell in stamps if cell not in converted]
    if not converted or not left or any(stamp.second > 12 for stamp in converted.values()):
        return
    swapped = [day_number(as_date(days[cell]).year, s.second, s.first) for cell, s in converted.items()]
    if np.ptp(swapped + [days[cell] for cell in left]) < np.ptp(list(days.values())):
        cell = next(cell for cell, stamp in converted.items() if stamp.first != stamp.second)
        raise reading.error(
            f"{quoted(cell)} stands among dates like {quoted(left[0])}; "
            "a spreadsheet seems to have swapped its "
            "day and month. Import the original again with the dates as text.",
            place(cell),
        )
