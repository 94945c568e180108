"""Read a set of labels as bands of age. The set settles what a label alone leaves open."""

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import pairwise

from epifit.errors import listed
from epifit.models.age_groups import band_name, parse_band
from epifit.surveillance.cells.date_parts import is_time, lacks_year
from epifit.surveillance.cells.numbers import plain_number
from epifit.surveillance.cells.vocabulary import folded, unaccented, words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.messages import quoted

# The ages in years at which a band begins and ends.
Band = tuple[float, float]
OLDEST = 130
AGE_WORDS = frozenset(
    {
        "age",
        "ages",
        "agegroup",
        "ageband",
        "edad",
        "idade",
        "alter",
        "altersgruppe",
        "eta",
        "leeftijd",
        "umur",
    }
)
EXAMPLES = 'Write bands in years, as in "0-4", "[0.5,1)", "7" or "65+"'
_ABOVE = re.compile(r"(?:>|over) ?(\d+)(?: ?(?:years?|yrs?|y))?")
# Other languages, SurvStat's "A05..09" and Eurostat's "Y_LT5", each with a spelling for `parse_band`.
_SPELLINGS = (
    (r"\b(ans?|anos?|jahre?|anni|jaar|tahun|years old)$|^a(?=\d)", ""),
    (r"(?<=\d)( a | bis |\.\.)(?=\d)|[\N{MINUS SIGN}\N{EM DASH}\N{HYPHEN}]", "-"),
    (r"^(less than|y_lt)", "<"),
    (r"^y_ge", ">="),
    (r"^(\d+)[.,]0+$", r"\1"),
)
_SHORTER_UNITS = frozenset({"month", "months", "mois", "meses", "week", "weeks", "day", "days"})


def band_of(label: str) -> Band | None:
    """Return the band that a label names when read alone, or None."""
    text = unaccented(label)
    for pattern, plain in _SPELLINGS:
        text = re.sub(pattern, plain, text)
    return parse_band(text)


def identity(label: str) -> Hashable:
    """Return a value that is the same for all spellings of one group."""
    return band_of(label) or folded(label)


def looks_like_band(label: str) -> bool:
    """Return whether `read_bands` would read a label as a band."""
    return band_of(label) is not None or bool(_ABOVE.fullmatch(folded(label)))


def check_years(column: str, context: ReaderContext) -> None:
    """Refuse a column of ages whose header says that they are not in years."""
    if words(column) & _SHORTER_UNITS:
        raise context.error(f"{quoted(column)} seems not to be in years. Give ages in years, such as 0.5.")


def check_not_dates(labels: Iterable[str], context: ReaderContext) -> None:
    """Refuse labels among which a spreadsheet has replaced a band with a date or with a date's number."""
    labels = list(dict.fromkeys(labels))
    if not any(map(looks_like_band, labels)):
        return
    for label in labels:
        is_serial = re.fullmatch(r"[3-5]\d{4}", label)
        has_month = re.fullmatch(r"\d\d?[-./] ?[^\W\d]{3,4}\.?|[^\W\d]{3,4}\.?-\d\d", label)
        is_date = any(map(str.isdigit, label)) and (is_time(label) or lacks_year(label) or has_month)
        if is_serial or (is_date and not looks_like_band(label) and plain_number(label) is None):
            raise context.error(
                f"the age group {quoted(label)} is a date. Excel turns a band such as 5-9 or 10-14 into one. "
                'Format the cells as text and type those bands again, or write them as "5 to 9".'
            )


def read_bands(labels: Sequence[str], context: ReaderContext) -> list[Band | None]:
    """Return each label's band, or None for a label that is not one."""
    check_not_dates(labels, context)
    bands = [band_of(label) for label in labels]
    ranges = sorted(
        {
            band
            for label, band in zip(labels, bands, strict=True)
            if band and band[1] - band[0] > 1 and re.search(r"\d\D+\d", label) and ")" not in label
        }
    )
    starts = {band[0] for band in bands if band}
    # In "0-5, 5-10, 10+", each range ends at the birthday on which the next begins.
    shared = [end - 1 in starts for _, end in ranges]
    if ranges and all(shared[:-1]) and shared[0] and not any(end in starts for _, end in ranges):
        bands = [(band[0], band[1] - 1) if band in ranges else band for band in bands]
        first, end = ranges[0]
        context.notes.append(
            f"Each band ends at the age at which the next begins, so {first:g}-{end - 1:g} was read as "
            f"{band_name(first, end - 1)}, and so on."
        )
    ends = {band[1] for band in bands if band}
    for i, label in enumerate(labels):
        if above := _ABOVE.fullmatch(folded(label)):
            # Beside "<5", ">5" includes those who are 5.
            age = float(above[1])
            bands[i] = (age if age in ends and age + 1 not in ends else age + 1, math.inf)
    return bands


def read_groups(labels: Sequence[str], context: ReaderContext) -> list[Band]:
    """Return the band of each group, or none if the groups are not ages. They cover their span just once."""
    numbers = [plain_number(label) for label in labels]
    found = read_bands(labels, context)
    if None not in numbers and len(set(numbers)) == len(labels) > 1:
        limits = sorted(number for number in numbers if number is not None)
        gaps = [b - a for a, b in pairwise(limits)]
        # Single years with one or two missing are a fault, and are not lower limits.
        if limits[0] == 0 and limits[-1] <= OLDEST and 2 * gaps.count(1) <= len(gaps):
            context.notes.append("Read each number as the age at which a band begins. The last has no end.")
            ends = dict(pairwise([*limits, math.inf]))
            return [(number, ends[number]) for number in numbers if number is not None]
    bands = [band for band in found if band]
    others = [quoted(label) for label, band in zip(labels, found, strict=True) if not band]
    if others and (bands or all(re.search(r"\d\W+\d|^[\d.]+$", label) for label in labels[:2])):
        raise context.error(
            f"cannot read {listed(others, 4)} as a band of age. {EXAMPLES}, or give every group a name "
            'such as "children".'
        )
    ordered = sorted(zip(bands, labels, strict=False))
    for (before, one), (after, other) in pairwise(ordered):
        if before[1] != after[0]:
            fault = "overlap" if before[1] > after[0] else f"leave out {band_name(before[1], after[0])}"
            raise context.error(
                f"the bands {quoted(one)} and {quoted(other)} {fault}. Every age must be in exactly one band."
            )
    if ordered and ordered[-1][0][0] > OLDEST:
        raise context.error(f"{quoted(ordered[-1][1])} is too high for an age. {EXAMPLES}.")
    return bands
