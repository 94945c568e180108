"""The flags that every command which reads a surveillance file shares."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated

import typer

from epifit.errors import InputError
from epifit.models.toml_files import Document
from epifit.surveillance.options import ReaderOptions, checked_options


def _flag(name: str, kind: object, spelling: str, metavar: str | None, text: str) -> inspect.Parameter:
    """Return a parameter from which Typer makes the flag `spelling` for the reader's option `name`."""
    option = typer.Option(spelling, metavar=metavar, help=text, show_default=False)
    return inspect.Parameter(
        # The prefix keeps these apart from a command's own parameters, such as `start`.
        f"reader_{name}",
        inspect.Parameter.KEYWORD_ONLY,
        default=False if kind is bool else None,
        annotation=Annotated[kind, option],
    )


_TEXT = str | None
_FLAGS = [
    _flag(
        "time", _TEXT, "--time", "COL[,COL]", "The time column; or start,end; or year,week; or year,month."
    ),
    _flag("count", list[str] | None, "--count", "COL[,COL]", "The column of counts. Several are added up."),
    _flag(
        "where", list[str] | None, "--where", "COL=VALUE", "Keep only these rows. Repeat for more columns."
    ),
    _flag("cumulative", bool, "--cumulative", None, "The counts are running totals."),
    _flag("linelist", bool, "--linelist", None, "Each row is one case."),
    _flag("skip_unreadable", bool, "--skip-unreadable", None, "Leave out a line list's unreadable dates."),
    _flag("period", _TEXT, "--period", "day|week|month|year", "What one count covers."),
    _flag(
        "date_marks", _TEXT, "--date-marks", "start|end", "Whether a date is its period's first or last day."
    ),
    _flag("week_system", _TEXT, "--week-system", "iso|mmwr", "Weeks start on Monday (iso) or Sunday (mmwr)."),
    _flag("year", _TEXT, "--year", "YEAR", "The year of the first time, if the table gives no years."),
    _flag("blank", _TEXT, "--blank", "missing|zero", "What empty cells and absent rows mean."),
    _flag("day_first", bool | None, "--day-first/--month-first", None, "How to read a date like 03/04/2020."),
    _flag("sheet", _TEXT, "--sheet", "NAME", "The sheet of a workbook, by name or by number from 1."),
    _flag("start", _TEXT, "--from", "DATE", "Keep periods that start on or after this day."),
    _flag("end", _TEXT, "--to", "DATE", "Keep periods that end on or before this day."),
    _flag("duplicates", _TEXT, "--duplicates", "sum|last", "What to do with rows for the same period."),
    _flag("negative", _TEXT, "--negative", "redistribute|missing", "What to do with negative counts."),
]


def with_reader_options(command: Callable[..., None]) -> Callable[..., None]:
    """Return the Typer command with the reader's flags added. It receives them together as `reader`."""
    signature = inspect.signature(command, eval_str=True)
    parameters = [p for p in signature.parameters.values() if p.name != "reader"] + _FLAGS

    @functools.wraps(command)
    def with_flags(*args: object, **kwargs: object) -> None:
        given = {flag.name.removeprefix("reader_"): kwargs.pop(flag.name, flag.default) for flag in _FLAGS}
        command(*args, reader=_options(given), **kwargs)

    with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_flags.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_flags


def _options(given: Document) -> ReaderOptions:
    """Return the validated reader options for the values of the flags."""
    return checked_options({**given, "where": conditions(given["where"], "--where") or None})


def conditions(given: list[str] | None, flag: str) -> dict[str, str]:
    """Return the values of a repeated COLUMN=VALUE flag by column. Errors name `flag`."""
    where: dict[str, str] = {}
    for condition in given or []:
        column, equals, value = (part.strip() for part in condition.partition("="))
        if not equals or not column:
            raise InputError(f"{flag} takes COLUMN=VALUE, as in {flag} province=Harare, not {condition!r}.")
        if where.setdefault(column, value) != value:
            raise InputError(f"{flag} gives two values for {column!r}, and no row has both. Give one.")
    return where
