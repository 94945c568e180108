"""Phrases that the reader's errors, warnings and notes have in common."""

from epifit.surveillance.calendars import WEEK_NAMES

ASK_FOR_YEAR = "Give the year of the earliest with --year, or add a column of years."


def quoted(text: str) -> str:
    """Return a user's text in quotation marks, shortened and with control characters escaped."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def pluralise(number: int, noun: str) -> str:
    """Return a number followed by its noun, as in ``1 row`` and ``2 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def where_flags(conditions: dict[str, str]) -> str:
    """Return the `--where` options, as a user would type them, that select these values by column."""
    return " ".join(f"--where {f'{column}={value}'!r}" for column, value in conditions.items())


def needs_dates(period: str | None) -> str:
    """Return the error for an undated series that `--period` asks to put into months or years."""
    return f"day numbers cannot be placed in {period}s. Use dates, or --period day or week."


def period_description(period: str, week_system: str | None, dated: bool) -> str:
    """Return the name of a period, followed by its week system if it is a calendar week."""
    return f"week ({WEEK_NAMES[week_system or 'iso']})" if period == "week" and dated else period
