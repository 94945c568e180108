"""Cells become numbers. The whole column settles what a comma or a point means."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from epifit.surveillance.cells.vocabulary import is_empty, is_error, is_unknown
from epifit.surveillance.reading import Reading, quoted, several

Floats = NDArray[np.float64]

_GAPS = " \u00a0\u202f\u2009'’"
_FOOTNOTE_MARK = re.compile(r"(?<=\d) ?([*†‡§¹²³⁴⁵⁶⁷⁸⁹]+|\[\w{1,2}\]|\([a-zA-Z]\))$")
_BOUND = re.compile(
    r"(?:(?P<below><|less than|fewer than)|<=|≤|[01] ?(?:-|–|to)) ?(?P<bound>\d{1,6})\*?", re.IGNORECASE
)
_WITHHELD = re.compile(r"\*+|x|s|c|\[[cx]\]|suppressed|masked|redacted|confidential", re.IGNORECASE)
_BRACKETED = re.compile(r"(?P<outer>[^()\[\]]{1,20}?) *[(\[] *(?P<inner>[^()\[\]]{1,20}?) *[)\]]\*?")


def _convention(thousands: str, decimal: str) -> re.Pattern[str]:
    group = f"[{thousands}{_GAPS}]"
    # The second form of grouping is India's: 1,23,456.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(
        rf"[-+−–]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d{{1,3}})?(?: ?%)?"
    )


_BY_DECIMAL_MARK = {".": _convention(",", "."), ",": _convention(".", ",")}


def _marks_that_fit(cell: str) -> str:
    if len(cell) > 40:
        return ""
    bare = _FOOTNOTE_MARK.sub("", cell)
    return "".join(mark for mark, pattern in _BY_DECIMAL_MARK.items() if pattern.fullmatch(bare))


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any convention."""
    return bool(_marks_that_fit(cell))


def is_count(cell: str) -> bool:
    """Whether a cell is a number, stands for one that was suppressed, or is a pair like ``5 (0)``."""
    return is_number(cell) or bool(_BOUND.fullmatch(cell)) or bracketed_pair(cell) is not None


def bracketed_pair(cell: str) -> tuple[str, str] | None:
    """The two figures of a cell like ``5 (0)``, in which bulletins give cases and deaths."""
    match = _BRACKETED.fullmatch(cell) if cell.endswith((")", "]", "*")) else None
    if match and all(is_count(part) or is_empty(part) for part in match.groups()):
        return match["outer"], match["inner"]
    return None


def is_fraction(cell: str) -> bool:
    """Whether a cell is a number that is not whole in any convention."""
    values = [_value(cell, mark) for mark in _marks_that_fit(cell)]
    return bool(values) and (
        cell.endswith("%") or all(abs(x) < 1e15 and abs(x - round(x)) > 1e-6 for x in values)
    )


def is_withheld(cell: str) -> bool:
    """Whether a cell stands for a count suppressed with no bound given. A lone letter may be a label."""
    return bool(_WITHHELD.fullmatch(cell)) and not (len(cell) == 1 and cell.isalpha())


def plain_number(cell: str) -> float | None:
    """A number with no thousands separator, as times are written."""
    plain = re.fullmatch(r"-?\d{1,19}([.,]\d+)?([eE][-+]\d\d)?", cell)
    return float(cell.replace(",", ".")) if plain else None


def _value(cell: str, decimal: str) -> float:
    text = re.sub(f"[{_GAPS}%{',' if decimal == '.' else '.'}]", "", _FOOTNOTE_MARK.sub("", cell))
    return float(re.sub("[−–]", "-", text).replace(",", ".")) / (100 if cell.endswith("%") else 1)


def parse_numbers(
    cells: NDArray[np.object_], at: Callable[[int], str], delimiter: str | None, reading: Reading
) -> tuple[Floats, Floats]:
    """The value of each cell and, for a suppressed one, the bound it is below. `at` locates a cell."""
    codes, distinct = pd.factorize(cells)

    def place(cell: str) -> str:
        return at(list(cells).index(cell))

    fits = {cell: marks for cell in distinct if (marks := _marks_that_fit(cell))}
    decimal = _decimal_mark(fits, place, delimiter, reading)
    values, below = np.full((2, len(distinct)), np.nan)
    blank, withheld, failed = np.zeros((3, len(distinct)), dtype=bool)
    for i, cell in enumerate(distinct):
        if cell in fits:
            values[i] = _checked(cell, _value(cell, decimal), place, reading)
        elif bound := _BOUND.fullmatch(cell):
            below[i] = int(bound["bound"]) + (not bound["below"])
            if below[i] == 0:
                raise reading.error(
                    f"no count is {quoted(cell)}. Correct the cell, or empty it.", place(cell)
                )
        elif is_empty(cell):
            blank[i] = True
        elif _WITHHELD.fullmatch(cell):
            withheld[i] = True
        elif is_error(cell):
            failed[i] = True
        elif not is_unknown(cell):
            raise reading.error(
                f"{quoted(cell)} is not a number. Correct it, empty the cell if the count is unknown, "
                "or name another column with --count.",
                place(cell),
            )
    if marked := [cell for cell in fits if _FOOTNOTE_MARK.search(cell)]:
        reading.notes.append(f"Ignored footnote marks on numbers, as in {quoted(marked[0])}.")
    if any(cell.endswith("%") for cell in fits):
        reading.notes.append("Read percentages as fractions of 1.")
    if withheld.any():
        reading.warnings.append(
            f"Treated {several(withheld[codes].sum(), 'cell')} like {quoted(distinct[withheld][0])} as "
            "missing. "
            "If small counts were withheld, write the bound instead, as in <5, or the fit will be too high."
        )
    if failed.any():
        first = distinct[failed][0]
        reading.warnings.append(
            f"Treated {several(failed[codes].sum(), 'cell')} with a spreadsheet's error or an uncalculated "
            f"formula as missing, not zero; the first is {quoted(first)} at {place(first)}. "
            "Correct the spreadsheet, and save it again."
        )
    # Among running totals a blank is a day without a report, never a total of zero.
    if reading.options.blank == "zero" and blank.any() and not reading.options.cumulative:
        values[blank] = 0
        reading.notes.append(f"Read {several(blank[codes].sum(), 'blank cell')} as zero.")
    return values[codes], below[codes]


def _checked(cell: str, value: float, place: Callable[[str], str], reading: Reading) -> float:
    if abs(value) > 1e15:
        raise reading.error(f"{quoted(cell)} is too large to be right. Correct the cell.", place(cell))
    if not reading.counts:
        return value
    if cell.endswith("%") or abs(value - round(value)) > 1e-6:
        raise reading.error(
            f"{quoted(cell)} is not a whole number, so this looks like a rate or an average, not a count. "
            "Name a column of counts with --count, or multiply the rates by the population and round.",
            place(cell),
        )
    return round(value)


def _decimal_mark(
    fits: dict[str, str], place: Callable[[str], str], delimiter: str | None, reading: Reading
) -> str:
    proof = {marks: cell for cell, marks in reversed(fits.items()) if len(marks) == 1}
    # Cells like 1,234 and 1.234 fit both conventions, with values a thousand times apart.
    doubtful = {
        mark: cell for cell, marks in fits.items() for mark in ".," if len(marks) == 2 and mark in cell
    }
    if len(clash := proof or doubtful) == 2:
        raise reading.error(
            f"{quoted(clash[','])} and {quoted(clash['.'])} ({place(clash['.'])}) use commas and points "
            "differently. Write every number in one way.",
            place(clash[","]),
        )
    if proof:
        decimal = next(iter(proof))
        if reading.counts and (cell := doubtful.get("," if decimal == "." else ".")):
            reading.notes.append(f"Read {quoted(cell)} as {_value(cell, decimal):.15g}.")
        return decimal
    if not doubtful:
        return "."
    ((mark, cell),) = doubtful.items()
    other = "," if mark == "." else "."
    # Counts that pass through the hundreds on their way to 1.234 are in the thousands.
    climbs = reading.counts and any(text.isdecimal() and len(text) == 3 for text in fits)
    customary = mark == ("." if delimiter == ";" else ",")
    if reading.counts and not (climbs or customary):
        raise reading.error(
            f"{quoted(cell)} may be {_value(cell, other):.15g}, or a rate with three decimals. "
            "Save counts without thousands separators; rates cannot be fitted.",
            place(cell),
        )
    decimal = other if climbs or customary else mark
    if decimal != "." or mark != ".":
        sure = climbs or (reading.counts and mark == ",")
        (reading.notes if sure else reading.warnings).append(
            f"Read {quoted(cell)} as {_value(cell, decimal):.15g}."
        )
    return decimal
