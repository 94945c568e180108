"""The flags for age groups, which `fit`, `analyze` and `simulate` share."""

import re
from collections.abc import Mapping
from typing import Annotated

import typer

from epifit.cli.options import assignments, number_or_text
from epifit.cli.reader_options import conditions
from epifit.errors import InputError
from epifit.models.toml_files import Document

AgesOption = Annotated[
    str | None, typer.Option(metavar="FILE", help="People by age, as age,population. It needs --contacts.")
]
ContactsOption = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="A contact matrix. A row has the daily contacts of one person."),
]
AgesWhereOption = Annotated[
    list[str] | None,
    typer.Option(metavar="COL=VALUE", help="Keep only these rows of the ages and the contacts."),
]
BandsOption = Annotated[
    str | None, typer.Option(metavar="BAND,BAND", help='Merge or split the ages, as in "0-4,5-14,15+".')
]
ReciprocityOption = Annotated[
    str | None,
    typer.Option(metavar="check|symmetrise", help="Use the contacts as given, or make them reciprocal."),
]
ScaleOption = Annotated[
    list[str] | None,
    typer.Option(metavar="K[BAND]=V", help='A factor in some ages: "transmission[0-4]=0.3 to 1".'),
]
AgeColumnOption = Annotated[
    str | None,
    typer.Option(metavar="COL", help='The column of ages. With "columns", each band of age has a column.'),
]

_IN_BAND = re.compile(r"(?P<name>\w+)\s*\[(?P<band>.+)\]")


def for_all_ages(given: Mapping[str, str]) -> dict[str, str]:
    """Return the assignments that are not of the form NAME[BAND]=VALUE."""
    return {name: value for name, value in given.items() if not _IN_BAND.fullmatch(name)}


def ages_from_flags(
    ages: str | None,
    contacts: str | None,
    where: list[str] | None,
    bands: str | None,
    reciprocity: str | None,
    scale: list[str] | None,
    *settings: Mapping[str, str],
) -> Document | None:
    """Return the study's `[ages]` table, or None. `settings` are the assignments of --set and --prior."""
    factors = assignments(scale, "--scale")
    for name in for_all_ages(factors):
        raise InputError(f'--scale takes NAME[BAND]=VALUE, as in "transmission[0-4]=0.5", not {name!r}.')
    table = {
        "where": conditions(where, "--ages-where"),
        "bands": bands,
        "reciprocity": reciprocity,
        "set": _by_band(*settings),
        "scale": _by_band(factors),
    }
    table = {key: value for key, value in table.items() if value}
    if ages is None and contacts is None and not table:
        return None
    if ages is None or contacts is None:
        missing = [flag for flag, file in (("--ages", ages), ("--contacts", contacts)) if file is None]
        raise InputError(
            "Age groups need both the people by age and a contact matrix. "
            f"Add {' and '.join(f'{flag} FILE' for flag in missing)}."
        )
    return {"file": ages, "contacts": contacts, **table}


def _by_band(*settings: Mapping[str, str]) -> dict[str, dict[str, object]]:
    found: dict[str, dict[str, object]] = {}
    for key, value in (item for given in settings for item in given.items()):
        if match := _IN_BAND.fullmatch(key):
            own = found.setdefault(match["name"], {})
            if match["band"] in own:
                raise InputError(f"{key} has both a value and a prior. Keep one.")
            own[match["band"]] = number_or_text(value)
    return found
