"""Flags that several commands share."""

from contextlib import suppress
from typing import Annotated

import typer

from epifit.errors import InputError

SeedOption = Annotated[
    int | None, typer.Option(metavar="S", min=0, help="The same seed gives the same result.")
]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="K=V", help='A fixed value: "infectious_period=5 days".')
]
HolidaysOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="DAYS",
        help='Let transmission differ in the school holidays: england, or "23 Dec to 6 Jan". Repeatable.',
    ),
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the fits on the Dask cluster with this scheduler.")
]


def seasonal_table(seasonal: bool | None, holidays: list[str] | None) -> object:
    """Return the study's `seasonal` for the flags --seasonal and --holidays."""
    return {"holidays": holidays, "harmonics": 1 if seasonal else None} if holidays else seasonal


def number_or_text(text: str) -> int | float | str:
    """Return the text as an integer or a float if it is one, as in a study file, and otherwise unchanged."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def assignments(given: list[str] | None, flag: str) -> dict[str, str]:
    """Return the values of a repeated NAME=VALUE flag by name. Errors name `flag`."""
    found: dict[str, str] = {}
    for item in given or []:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} takes NAME=VALUE, as in {flag} R0=2.5, not {item!r}.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice, as {found[name]!r} and {value!r}. Keep one.")
    return found
