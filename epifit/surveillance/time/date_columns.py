"""Convert a column of dates to day numbers. The order of day and month is inferred from the whole column."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from epifit.surveillance.array_types import Floats
from epifit.surveillance.calendars import as_date, day_number, full_years, regularity
from epifit.surveillance.cells.date_parts import CLOCK, DateParts, parse_date_parts
from epifit.surveillance.cells.dates import EXCEL_CODING, EXCEL_EPOCH, coded_date, day_of_parts
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.messages import quoted

_ORDER = {True: "day first", False: "month first"}


def parse_dates(
    cells: list[str],
    others: Iterable[str],
    locate: Callable[[str], str],
    context: ReaderContext,
    *,
    spaced: bool,
) -> dict[str, float]:
    """Return the day number of each of the distinct `cells`.

    The order of day and month is inferred from the cells, then from `others`, which are the dates in rows
    that were filtered out, and then from the spacing if the dates should be evenly `spaced`. `locate`
    describes a cell's position for messages.
    """
    parts_by_cell, codings = {}, {}
    for cell in cells:
        parts = parse_date_parts(cell)
        if parts is None and (coded := coded_date(cell)):
            parts = coded[0]
            codings[coded[1]] = cell
        if parts is None or not parts.is_date:
            raise context.error(
                f"{quoted(cell)} is not a date, as the others are. Write it like 2024-03-31.", locate(cell)
            )
        parts_by_cell[cell] = parts
    centuries = full_years([parts.year or 0 for parts in set(parts_by_cell.values())])
    day_first = _day_first(parts_by_cell, centuries, others, locate, context, spaced)
    days = {cell: day_of_parts(parts, centuries, day_first) for cell, parts in parts_by_cell.items()}
    for cell, day in days.items():
        if np.isnan(day):
            order = f" when read {_ORDER[day_first]}" if parts_by_cell[cell].kind == "unordered" else ""
            remedy = (
                " or change --day-first/--month-first"
                if order and context.options.day_first is not None
                else ""
            )
            raise context.error(f"there is no date {quoted(cell)}{order}. Correct it{remedy}.", locate(cell))
        if not 1500 <= as_date(day).year <= 2200:
            raise context.error(
                f"the year of {quoted(cell)} is not between 1500 and 2200. Correct the date.", locate(cell)
            )
    _check_half_converted(parts_by_cell, days, locate, context)
    context.notes.extend(
        f"Read numbers as {coding}: {cell} is {as_date(days[cell])}." for coding, cell in codings.items()
    )
    note_centuries(centuries, context)
    if EXCEL_CODING in codings and max(days.values()) < day_number(1961, 1, 1):
        cell = codings[EXCEL_CODING]
        context.warnings.append(
            f"Read {cell} as Excel's {as_date(days[cell])}. If it counts days from 1970, as R does, it is "
            f"{as_date(days[cell] - EXCEL_EPOCH)}: save the dates as text."
        )
    if all(re.search(r"[T ]2[1-3]:00:00(\.0+)?(Z| ?UTC|\+00:?00)$", cell) for cell in cells):
        context.warnings.append(
            f"Times like {quoted(cells[0])} may be local midnight of the next day, written in UTC. "
            "If so, every date is a day early: save the dates without times."
        )
    clocks = (CLOCK.search(cell) for cell in cells if ":" in cell)
    if any(clock and clock[1].strip("0:.,") for clock in clocks):
        context.notes.append("Ignored times of day and time zones.")
    return days


def note_centuries(centuries: dict[int, int], context: ReaderContext) -> None:
    """Add a note that says how two-digit years were completed."""
    if centuries:
        first, last = min(centuries.values()), max(centuries.values())
        context.notes.append(f"Read two-digit years as {first}{f' to {last}' if last > first else ''}.")


def _day_first(
    parts_by_cell: dict[str, DateParts],
    centuries: dict[int, int],
    others: Iterable[str],
    locate: Callable[[str], str],
    context: ReaderContext,
    spaced: bool,
) -> bool:
    """Return whether dates like 03/04/2020 have the day first. Raise an `InputError` if that is ambiguous."""
    options = context.options
    unordered = {cell: parts for cell, parts in parts_by_cell.items() if parts.kind == "unordered"}
    if options.day_first is not None or not unordered:
        return bool(options.day_first)
    days_by_order: dict[bool, Floats] = {
        order: np.array([day_of_parts(parts, centuries, order) for parts in set(parts_by_cell.values())])
        for order in _ORDER
    }
    _check_year_first(unordered, days_by_order, locate, context)
    decisive = _decisive_cells(unordered)
    if len(decisive) == 2:
        raise context.error(
            f"{quoted(decisive[True])} has the day first, but {quoted(decisive[False])} "
            f"({locate(decisive[False])}) has the month first. Write every date in the same format.",
            locate(decisive[True]),
        )
    decisive = decisive or _decisive_cells(
        {cell: s for cell in dict.fromkeys(others) if (s := parse_date_parts(cell)) and s.kind == "unordered"}
    )
    if len(decisive) == 1:
        ((order, cell),) = decisive.items()
        context.notes.append(f"Dates are {_ORDER[order]}, as {quoted(cell)} shows.")
        return order
    ambiguous = [cell for cell, parts in unordered.items() if parts.first != parts.second]
    if not ambiguous or any(np.isnan(days).any() for days in days_by_order.values()):
        return True  # Either the order makes no difference, or a date is impossible in both.
    if len(parts_by_cell) > 2 and spaced:
        evenness = {order: regularity(days) for order, days in days_by_order.items()}
        if min(evenness.values()) >= 0.5 and options.period:
            evenness = {order: regularity(days, options.period) for order, days in days_by_order.items()}
        order = max(evenness, key=evenness.__getitem__)
        if evenness[order] >= 0.75 and evenness[not order] < 0.5:
            context.notes.append(f"Dates are {_ORDER[order]}: only that order spaces them evenly.")
            return order
    one, other = (as_date(day_of_parts(parts_by_cell[ambiguous[0]], centuries, order)) for order in _ORDER)
    raise context.error(
        f"{quoted(ambiguous[0])} may be {one} or {other}, and the other dates do not show which. "
        "Give --day-first or --month-first.",
        locate(ambiguous[0]),
    )


def _decisive_cells(parts_by_cell: dict[str, DateParts]) -> dict[bool, str]:
    """Return a cell that can only be day first (key True) and one that can only be month first, if any."""
    return {
        parts.first > 12: cell
        for cell, parts in reversed(parts_by_cell.items())
        if (parts.first > 12) != (parts.second > 12)
    }


def _check_year_first(
    unordered: dict[str, DateParts],
    days_by_order: dict[bool, Floats],
    locate: Callable[[str], str],
    context: ReaderContext,
) -> None:
    """Refuse dates like 20-01-05 that make better sense with the year first."""
    if len(unordered) < 3 or any((parts.year or 0) > 31 for parts in unordered.values()):
        return
    days = np.array([day_number(2000 + s.first, s.second, s.year or 0) for s in unordered.values()])
    possible = [other for other in days_by_order.values() if np.isfinite(other).all()]
    if np.isnan(days).any() or regularity(days) < 0.75 <= max(map(regularity, possible), default=0):
        return
    if 2 * np.ptp(days) < min(map(np.ptp, possible), default=np.inf):
        cell = next(iter(unordered))
        raise context.error(
            f"dates like {quoted(cell)} seem to start with a two-digit year. If so, write years with four "
            "digits; if not, give --day-first or --month-first.",
            locate(cell),
        )


def _check_half_converted(
    parts_by_cell: dict[str, DateParts],
    days: dict[str, float],
    locate: Callable[[str], str],
    context: ReaderContext,
) -> None:
    """Refuse a column in which a spreadsheet swapped day and month wherever it could."""
    converted = {cell: parts for cell, parts in parts_by_cell.items() if parts.kind == "date"}
    unconverted = [cell for cell in parts_by_cell if cell not in converted]
    if not converted or not unconverted or any(parts.second > 12 for parts in converted.values()):
        return
    swapped = [day_number(as_date(days[cell]).year, s.second, s.first) for cell, s in converted.items()]
    if np.ptp(swapped + [days[cell] for cell in unconverted]) < np.ptp(list(days.values())):
        cell = next(cell for cell, parts in converted.items() if parts.first != parts.second)
        raise context.error(
            f"{quoted(cell)} is among dates like {quoted(unconverted[0])}; a spreadsheet seems to have "
            "swapped its day and month. Import the original again with the dates as text.",
            locate(cell),
        )
