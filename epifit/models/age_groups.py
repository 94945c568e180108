"""The groups into which a population is split by age: their names, their people and their contacts."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

from epifit.errors import InputError, choose_from, listed

_NUMBER = r"(\d+(?:\.\d+)?)"
_UNIT = r"(?:\s*(?:years?|yrs?|y))?"
_PREFIX = r"(?:(?:aged?|y)[\s_]*)?"


def parse_band(label: str) -> tuple[float, float] | None:
    """Return the ages in years at which a band begins and ends, or None if the label is not a band.

    A range is of completed years, so "0-4" ends at the fifth birthday. An interval ends where it says.

    Examples
    --------
    >>> [parse_band(label) for label in ("0-4", "05_09", "[10,15)", "<1", "7", "75+", "adults")]
    [(0.0, 5.0), (5.0, 10.0), (10.0, 15.0), (0.0, 1.0), (7.0, 8.0), (75.0, inf), None]
    """
    text = label.strip().casefold()

    def match(pattern: str) -> list[float] | None:
        found = re.fullmatch(f"{_PREFIX}{pattern}", text)
        return list(map(float, found.groups())) if found else None

    if ends := match(rf"\[\s*{_NUMBER}\s*[,;]\s*{_NUMBER}\s*\)"):
        return (ends[0], ends[1]) if ends[0] < ends[1] else None
    if ends := match(rf"(\d+)\s*(?:[-_\N{{EN DASH}}]|to)\s*(\d+){_UNIT}"):
        return (ends[0], ends[1] + 1) if ends[0] <= ends[1] else None
    if ends := match(rf"(?:<|under)\s*{_NUMBER}{_UNIT}"):
        return (0.0, ends[0]) if ends[0] else None
    if ends := (
        match(rf"{_NUMBER}{_UNIT}[\s_]*(?:\+|plus|(?:and|or)[\s_](?:over|older|above)){_UNIT}")
        or match(rf"(?:>=|\N{{GREATER-THAN OR EQUAL TO}})\s*{_NUMBER}{_UNIT}")
        or match(rf"\[\s*{_NUMBER}\s*[,;]\s*inf\s*\)")
    ):
        return ends[0], math.inf
    ends = match(rf"(\d+){_UNIT}")
    return (ends[0], ends[0] + 1) if ends else None


def band_name(first: float, end: float) -> str:
    """Return the usual label of the band between these ages, which `parse_band` reads back."""
    if end == math.inf:
        return f"{first:g}+"
    if first % 1 or end % 1:
        return f"[{first:g},{end:g})"
    return f"{first:g}" if end == first + 1 else f"{first:g}-{end - 1:g}"


@dataclass(frozen=True)
class AgeGroups:
    """Row i and column j of `contacts` is the daily contacts of one person of group i with people of group j.

    `edges` are the ages in years at which the groups begin, followed by that at which the last one ends. They
    are empty if the groups are not bands of age, and then nobody moves between the groups.
    """

    names: tuple[str, ...]
    edges: tuple[float, ...]
    people: tuple[float, ...]
    contacts: tuple[tuple[float, ...], ...]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def shares(self) -> tuple[float, ...]:
        """The proportion of the people who are in each group."""
        return tuple(people / sum(self.people) for people in self.people)

    def select(self, label: str) -> tuple[int, ...]:
        """Return the indices of the groups that make up `label`, which is a group or a coarser band."""
        names = [name.casefold() for name in self.names]
        if label.strip().casefold() in names:
            return (names.index(label.strip().casefold()),)
        band = parse_band(label) if self.edges else None
        if band is None:
            raise InputError(f"There is no age group {label!r}. {choose_from(label, self.names)}")
        first, end = band[0], self.edges[-1] if band[1] == math.inf else band[1]
        if first not in self.edges[:-1] or end not in self.edges:
            raise InputError(
                f"The band {label!r} does not begin and end where the age groups do, which are "
                f"{listed(self.names)}. Give a band that is made of whole groups, or change `bands`."
            )
        return tuple(k for k, (a, b) in enumerate(pairwise(self.edges)) if first <= a and b <= end)
