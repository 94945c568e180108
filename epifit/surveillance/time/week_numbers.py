"""Convert numbered weeks to day numbers, in the week system (ISO or MMWR) that the file uses."""

import numpy as np

from epifit.errors import listed
from epifit.surveillance import calendars
from epifit.surveillance.array_types import Floats, Integers, Mask
from epifit.surveillance.calendars import WEEK_NAMES
from epifit.surveillance.cells import vocabulary as v
from epifit.surveillance.cells.vocabulary import words
from epifit.surveillance.context import ReaderContext
from epifit.surveillance.layout.table import Table, map_cells


def named_week_system(header_words: frozenset[str], table: Table) -> str | None:
    """Return "iso" or "mmwr" if the header, or else the title, names that system; otherwise None."""
    title_words = frozenset().union(*map(words, table.title))
    # In a title, "se" is as likely to be a word of Spanish, and "CDC" the name of another agency.
    for found, mmwr in ((header_words, v.MMWR), (title_words, v.MMWR - {"se", "cdc", "epidem"})):
        if found & mmwr and (found is header_words or found & (v.WEEK | {"mmwr"})):
            return "mmwr"
        if found & {"iso", "isoweek"}:
            return "iso"
    return None


def week_starts(
    table: Table,
    years: Integers,
    weeks: Integers,
    header_words: frozenset[str],
    no_cases: Mask,
    context: ReaderContext,
) -> Floats:
    """Return the day number on which each row's week starts.

    The result is NaN for a row with `no_cases` that names a week 53 which does not exist.
    """
    keys = years * 100 + np.clip(weeks, 0, 99)
    starts = {
        system: map_cells(
            lambda key, system=system: calendars.week_start(*divmod(int(key), 100), system), keys, float
        )
        for system in WEEK_NAMES
    }
    # Forms have a box for week 53 in every year; left empty, it says nothing.
    invalid = {system: np.isnan(start) & ~(no_cases & (weeks == 53)) for system, start in starts.items()}
    system: str = context.options.week_system or ""
    reason = ""
    if not system:
        invalid_years = {system: set(years[rows].tolist()) for system, rows in invalid.items()}
        system, reason = _likeliest_system(invalid_years, header_words, table, context)
    if invalid[system].any():
        i = int(np.argmax(invalid[system]))
        fits = [other for other in WEEK_NAMES if not invalid[other].any()]
        raise context.error(
            f"{years[i]} has no week {weeks[i]} in {WEEK_NAMES[system]}. "
            + (
                f"Try --week-system {fits[0]}."
                if fits
                else "Correct the week or its year, which near New Year may not be the calendar year."
            ),
            table.location(i),
        )
    context.notes.append(f"Weeks are {WEEK_NAMES[system]}{reason}.")
    return starts[system]


def _likeliest_system(
    invalid_years: dict[str, set[int]], header_words: frozenset[str], table: Table, context: ReaderContext
) -> tuple[str, str]:
    """Return the likeliest week system, and a clause for the note that reports the choice.

    `invalid_years` has, for each system, the years in which the series has a week that the system lacks.
    """
    system = named_week_system(header_words, table) or "iso"
    other = "iso" if system == "mmwr" else "mmwr"
    invalid_in_file = {
        name: invalid_years[name]
        | {y for y in context.long_years if np.isnan(calendars.week_start(y, 53, name))}
        for name in WEEK_NAMES
    }
    is_stated = header_words & {"iso", "isoweek", "mmwr"}
    for refused in (invalid_years, invalid_in_file):
        if refused[system] and not refused[other] and not is_stated:
            return other, f", as only they give {min(refused[system])} the week 53 that the file has"
    if invalid_in_file[system] and not invalid_years[system] and not invalid_years[other] and not is_stated:
        context.warnings.append(
            f"Other rows of the file have a week 53 in {listed(sorted(context.long_years))}, which no single "
            "system of weeks allows. Say which this series uses: --week-system iso or --week-system mmwr."
        )
    return system, f"; --week-system {other} changes this"
