"""Parse numbers. The decimal mark, a comma or a point, is inferred from the whole column."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from epifit.surveillance.array_types import Cells, Floats
from epifit.surveillance.cells.vocabulary import is_empty, is_error, is_unknown
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.messages import pluralise, quoted

_GROUP_SPACES = " \u00a0\u202f\u2009'’"
_FOOTNOTE_MARK = re.compile(r"(?<=\d) ?([*†‡§¹²³⁴⁵⁶⁷⁸⁹]+|\[\w{1,2}\]|\([a-zA-Z]\))$")
_BOUND = re.compile(
    r"(?:(?P<below><|less than|fewer than)|<=|≤|[01] ?(?:-|–|to)) ?(?P<bound>\d{1,6})\*?", re.IGNORECASE
)
_WITHHELD = re.compile(r"\*+|x|s|c|\[[cx]\]|suppressed|masked|redacted|confidential", re.IGNORECASE)
_BRACKETED = re.compile(r"(?P<outer>[^()\[\]]{1,20}?) *[(\[] *(?P<inner>[^()\[\]]{1,20}?) *[)\]]\*?")


def _number_pattern(thousands: str, decimal: str) -> re.Pattern[str]:
    """Return the pattern of a number that is written with these two marks."""
    group = f"[{thousands}{_GROUP_SPACES}]"
    # The second form of grouping is India's: 1,23,456.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(
        rf"[-+−–]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d{{1,3}})?(?: ?%)?"
    )


_BY_DECIMAL_MARK = {".": _number_pattern(",", "."), ",": _number_pattern(".", ",")}


def _possible_decimal_marks(cell: str) -> str:
    """Return the decimal marks under which a cell is a number: ``.``, ``,``, both or neither."""
    if len(cell) > 40:
        return ""
    bare = _FOOTNOTE_MARK.sub("", cell)
    return "".join(mark for mark, pattern in _BY_DECIMAL_MARK.items() if pattern.fullmatch(bare))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number in any convention."""
    return bool(_possible_decimal_marks(cell))


def is_count(cell: str) -> bool:
    """Return whether a cell is a number, stands for one that was suppressed, or is a pair like ``5 (0)``."""
    return is_number(cell) or bool(_BOUND.fullmatch(cell)) or bracketed_pair(cell) is not None


def bracketed_pair(cell: str) -> tuple[str, str] | None:
    """Return the two figures of a cell like ``5 (0)``, in which bulletins give cases and deaths, or None."""
    match = _BRACKETED.fullmatch(cell) if cell.endswith((")", "]", "*")) else None
    if match and all(is_count(part) or is_empty(part) for part in match.groups()):
        return match["outer"], match["inner"]
    return None


def is_fraction(cell: str) -> bool:
    """Return whether a cell is a number that is not whole in any convention."""
    values = [_value(cell, mark) for mark in _possible_decimal_marks(cell)]
    return bool(values) and (
        cell.endswith("%") or all(abs(x) < 1e15 and abs(x - round(x)) > 1e-6 for x in values)
    )


def is_withheld(cell: str) -> bool:
    """Return whether a cell marks a suppressed count with no bound. A lone letter does not qualify."""
    return bool(_WITHHELD.fullmatch(cell)) and not (len(cell) == 1 and cell.isalpha())


def plain_number(cell: str) -> float | None:
    """Return the value of a number with no thousands separator, as times are written, or None."""
    plain = re.fullmatch(r"-?\d{1,19}([.,]\d+)?([eE][-+]\d\d)?", cell)
    return float(cell.replace(",", ".")) if plain else None


def _value(cell: str, decimal: str) -> float:
    text = re.sub(f"[{_GROUP_SPACES}%{',' if decimal == '.' else '.'}]", "", _FOOTNOTE_MARK.sub("", cell))
    return float(re.sub("[−–]", "-", text).replace(",", ".")) / (100 if cell.endswith("%") else 1)


def parse_numbers(
    cells: Cells, location: Callable[[int], str], delimiter: str | None, context: ReaderContext
) -> tuple[Floats, Floats]:
    """Return each cell's value and, for a suppressed cell such as ``<5``, its exclusive upper bound.

    Both arrays are as long as `cells`, with NaN where there is no value or no bound. `location` describes a
    position in `cells` for messages.
    """
    codes, distinct = pd.factorize(cells)

    def locate(cell: str) -> str:
        return location(list(cells).index(cell))

    marks_by_cell = {cell: marks for cell in distinct if (marks := _possible_decimal_marks(cell))}
    decimal = _decimal_mark(marks_by_cell, locate, delimiter, context)
    values, below = np.full((2, len(distinct)), np.nan)
    blank, withheld, errors = np.zeros((3, len(distinct)), dtype=bool)
    for i, cell in enumerate(distinct):
        if cell in marks_by_cell:
            values[i] = _checked(cell, _value(cell, decimal), locate, context)
        elif bound := _BOUND.fullmatch(cell):
            below[i] = int(bound["bound"]) + (not bound["below"])
            if below[i] == 0:
                raise context.error(
                    f"a count cannot be {quoted(cell)}. Correct the cell, or empty it.", locate(cell)
                )
        elif is_empty(cell):
            blank[i] = True
        elif _WITHHELD.fullmatch(cell):
            withheld[i] = True
        elif is_error(cell):
            errors[i] = True
        elif not is_unknown(cell):
            raise context.error(
                f"{quoted(cell)} is not a number. Correct it, empty the cell if the count is unknown, "
                "or name another column with --count.",
                locate(cell),
            )
    if marked := [cell for cell in marks_by_cell if _FOOTNOTE_MARK.search(cell)]:
        context.notes.append(f"Ignored footnote marks on numbers, as in {quoted(marked[0])}.")
    if any(cell.endswith("%") for cell in marks_by_cell):
        context.notes.append("Read percentages as fractions of 1.")
    if withheld.any():
        context.warnings.append(
            f"Treated {pluralise(withheld[codes].sum(), 'cell')} like {quoted(distinct[withheld][0])} as "
            "missing. "
            "If small counts were withheld, write the bound instead, as in <5, or the fit will be too high."
        )
    if errors.any():
        first = distinct[errors][0]
        context.warnings.append(
            f"Treated {pluralise(errors[codes].sum(), 'cell')} with a spreadsheet's error or an uncalculated "
            f"formula as missing, not zero; the first is {quoted(first)} at {locate(first)}. "
            "Correct the spreadsheet, and save it again."
        )
    # Among running totals a blank is a day without a report, never a total of zero.
    if context.options.blank == "zero" and blank.any() and not context.options.cumulative:
        values[blank] = 0
        context.notes.append(f"Read {pluralise(blank[codes].sum(), 'blank cell')} as zero.")
    return values[codes], below[codes]


def _checked(cell: str, value: float, locate: Callable[[str], str], context: ReaderContext) -> float:
    """Return `value`, as an integer if it is a count. Raise an `InputError` if it is implausible."""
    if abs(value) > 1e15:
        raise context.error(f"{quoted(cell)} is too large to be right. Correct the cell.", locate(cell))
    if not context.counts:
        return value
    if cell.endswith("%") or abs(value - round(value)) > 1e-6:
        raise context.error(
            f"{quoted(cell)} is not a whole number, so this looks like a rate or an average, not a count. "
            "Name a column of counts with --count, or multiply the rates by the population and round.",
            locate(cell),
        )
    return round(value)


def _decimal_mark(
    marks_by_cell: dict[str, str], locate: Callable[[str], str], delimiter: str | None, context: ReaderContext
) -> str:
    """Return the column's decimal mark, given the marks under which each cell is a number."""
    decisive = {marks: cell for cell, marks in reversed(marks_by_cell.items()) if len(marks) == 1}
    # Cells like 1,234 and 1.234 fit both conventions, with values a thousand times apart.
    ambiguous = {
        mark: cell
        for cell, marks in marks_by_cell.items()
        for mark in ".,"
        if len(marks) == 2 and mark in cell
    }
    if len(conflict := decisive or ambiguous) == 2:
        raise context.error(
            f"{quoted(conflict[','])} and {quoted(conflict['.'])} ({locate(conflict['.'])}) use commas and "
            "points differently. Write every number in the same format.",
            locate(conflict[","]),
        )
    if decisive:
        decimal = next(iter(decisive))
        if context.counts and (cell := ambiguous.get("," if decimal == "." else ".")):
            context.notes.append(f"Read {quoted(cell)} as {_value(cell, decimal):.15g}.")
        return decimal
    if not ambiguous:
        return "."
    ((mark, cell),) = ambiguous.items()
    other = "," if mark == "." else "."
    # If other counts are in the hundreds, 1.234 is a count in the thousands.
    has_hundreds = context.counts and any(text.isdecimal() and len(text) == 3 for text in marks_by_cell)
    customary = mark == ("." if delimiter == ";" else ",")
    if context.counts and not (has_hundreds or customary):
        raise context.error(
            f"{quoted(cell)} may be {_value(cell, other):.15g}, or a rate with three decimals. "
            "Save counts without thousands separators; rates cannot be fitted.",
            locate(cell),
        )
    decimal = other if has_hundreds or customary else mark
    if decimal != "." or mark != ".":
        certain = has_hundreds or (context.counts and mark == ",")
        (context.notes if certain else context.warnings).append(
            f"Read {quoted(cell)} as {_value(cell, decimal):.15g}."
        )
    return decimal
