"""Numbered weeks become days, in the system of weeks that the file uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from epifit.errors import listed
from epifit.surveillance import calendars
from epifit.surveillance.calendars import WEEK_NAMES, Floats
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.layout.table import Table, each
from epifit.surveillance.reading import Reading


def named_system(said: frozenset[str], table: Table) -> str | None:
    """The system of weeks that the words of a header, or else the title, speak of."""
    titled = frozenset().union(*map(words, table.title))
    # In a title, "se" is as likely to be a word of Spanish, and "CDC" the name of another agency.
    for found, mmwr in ((said, v.MMWR), (titled, v.MMWR - {"se", "cdc", "epidem"})):
        if found & mmwr and (found is said or found & (v.WEEK | {"mmwr"})):
            return "mmwr"
        if found & {"iso", "isoweek"}:
            return "iso"
    return None


def week_starts(
    table: Table, years: Any, weeks: Any, said: frozenset[str], vacant: NDArray[np.bool_], reading: Reading
) -> Floats:
    """The first day of each week. `said` holds the words of the headers, and `vacant` rows have no cases."""
    keys = years * 100 + np.clip(weeks, 0, 99)
    starts = {
        system: each(
            lambda key, system=system: calendars.week_start(*divmod(int(key), 100), system), keys, float
        )
        for system in WEEK_NAMES
    }
    # Forms have a box for week 53 in every year; left empty, it says nothing.
    wrong = {system: np.isnan(start) & ~(vacant & (weeks == 53)) for system, start in starts.items()}
    system: str = reading.options.week_system or ""
    why = ""
    if not system:
        own = {system: set(years[rows].tolist()) for system, rows in wrong.items()}
        system, why = _likeliest_system(own, said, table, reading)
    if wrong[system].any():
        i = int(np.argmax(wrong[system]))
        fits = [other for other in WEEK_NAMES if not wrong[other].any()]
        raise reading.error(
            f"{years[i]} has no week {weeks[i]} in {WEEK_NAMES[system]}. "
            + (
                f"Try --week-system {fits[0]}."
                if fits
                else "Correct the week or its year, which near New Year may not be the calendar year."
            ),
            table.at(i),
        )
    reading.notes.append(f"Weeks are {WEEK_NAMES[system]}{why}.")
    return starts[system]


def _likeliest_system(
    own: dict[str, set[int]], said: frozenset[str], table: Table, reading: Reading
) -> tuple[str, str]:
    """The system, and the reason to give. `own` has the years of the series that each system cannot take."""
    system = named_system(said, table) or "iso"
    other = "iso" if system == "mmwr" else "mmwr"
    anywhere = {
        name: own[name] | {y for y in reading.long_years if np.isnan(calendars.week_start(y, 53, name))}
        for name in WEEK_NAMES
    }
    is_stated = said & {"iso", "isoweek", "mmwr"}
    for refused in (own, anywhere):
        if refused[system] and not refused[other] and not is_stated:
            return other, f", as only they give {min(refused[system])} the week 53 that the file has"
    if anywhere[system] and not own[system] and not own[other] and not is_stated:
        reading.warnings.append(
            f"Other rows of the file have a week 53 in {listed(sorted(reading.long_years))}, which no one "
            "system of weeks allows. Say which this series uses: --week-system iso or --week-system mmwr."
        )
    return system, f"; --week-system {other} changes this"
