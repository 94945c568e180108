"""The single studies that a study with `each` stands for."""

import hashlib
import os
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from epifit.errors import InputError, choose_from
from epifit.models import load_structure
from epifit.models.toml_files import validate
from epifit.problem.schema import DataFile, PopulationFile
from epifit.surveillance import places, read_populations
from epifit.surveillance.cells.vocabulary import folded
from epifit.surveillance.reading import MAX_BYTES
from epifit.workflow.study.schema import EachConfig, Study, with_files
from epifit.workflow.study.write import Input

MOST_FITS = 5000
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.I)


@dataclass(frozen=True)
class BatchItem:
    """One of the fits. `place` is empty if only the models vary, and `model` is an index of those."""

    name: str
    folder: str
    place: str
    model: int
    model_name: str


def rereadable(study: Study) -> Study:
    """The study with what its pipes hold in place of the pipes."""

    def hold(file: Any, _: str) -> Any:
        if not isinstance(file, str):
            return file
        if file == "-":
            return Input(sys.stdin.buffer.read(MAX_BYTES + 1))
        if Path(file).is_fifo():
            with open(file, "rb") as pipe:
                return Input(pipe.read(MAX_BYTES + 1))
        return file

    return validate(Study, with_files(study.document(), hold), "the study")


def members_of(study: Study) -> list[BatchItem]:
    each = study.each
    assert each is not None
    models = [load_structure(model).name for model in each.models or [study.model]]
    for name, times in Counter(models).items():
        if times > 1:
            raise InputError(f"Two of the models are called {name!r}. Drop one, or change its `name`.")
    found = _places(study, each) if each.over_places else [""]
    if len(found) * len(models) > MOST_FITS:
        raise InputError(
            f"That is {len(found) * len(models):,} fits, over the limit of {MOST_FITS:,}. "
            "Check the column, or list some in each.places."
        )
    pairs = [(place, index) for place in found for index in range(len(models))]
    names = [", ".join(filter(None, [place, models[index] if each.models else ""])) for place, index in pairs]
    return [
        BatchItem(name, f"fits/{folder}", place, index, models[index])
        for name, folder, (place, index) in zip(names, folder_names(names), pairs, strict=True)
    ]


def _places(study: Study, each: EachConfig) -> list[str]:
    if study.regions:
        raise InputError("`regions` fits the places together, and `each` fits them one by one. Drop one.")
    if each.columns and study.data.count:
        raise InputError("Each column is to be fitted, but `count` names one. Drop it.")
    for column, place in (study.data.where or {}).items():
        if each.column and folded(column) == folded(each.column):
            raise InputError(
                f"Each {each.column} is to be fitted, but `where` keeps only {place!r}. Drop that."
            )
    if isinstance(study.data.file, Mapping):
        found = list(study.data.file)
    else:
        options = study.data.model_dump(exclude={"file", "shared"}, exclude_defaults=True)
        found = places(study.data.file, column=each.column, **options)
    spellings = {folded(name): name for name in found}
    for name in each.places:
        if folded(name) not in spellings:
            raise InputError(f"The data have no place {name!r}. {choose_from(name, found)}")
    return list(dict.fromkeys(spellings[folded(name)] for name in each.places)) or found


def folder_names(names: list[str]) -> list[str]:
    """Letters, digits and hyphens for each name, distinct even where letter case is ignored."""

    def plain(name: str) -> str:
        letters = (
            c if unicodedata.category(c)[0] in "LMN" else " " for c in unicodedata.normalize("NFC", name)
        )
        return "-".join("".join(letters).split())[:50]

    stems = [plain(name) for name in names]
    uses = Counter(stem.casefold() for stem in stems)
    return [
        stem
        if stem and uses[stem.casefold()] == 1 and not _DEVICES.fullmatch(stem)
        # No plain name has an underscore.
        else f"{stem}_{hashlib.sha256(os.fsencode(name)).hexdigest()[:10]}"
        for name, stem in zip(names, stems, strict=True)
    ]


def populations_of(study: Study, members: list[BatchItem]) -> Mapping[str, Any] | None:
    """The table of populations, if the places need one."""
    given = study.population
    if not members[0].place or given is None:
        return None
    if isinstance(given, Mapping) and "file" in given:
        table = validate(PopulationFile, given, "population")
        return read_populations(table.file, name=table.name, population=table.population)
    if not isinstance(given, Mapping) and len({member.place for member in members}) > 1:
        raise InputError(
            "Each place needs its own population. Give a file of places and populations, as in "
            '--population people.csv or population = { file = "people.csv" }.'
        )
    return given if isinstance(given, Mapping) else None


def study_of(study: Study, member: BatchItem, populations: Mapping[str, Any] | None) -> Study:
    """The study of one member, as a user would write it for that place and model alone."""
    each = study.each
    assert each is not None
    changes: dict[str, Any] = {"each": None, "title": ": ".join(filter(None, [study.title, member.name]))}
    if each.models:
        changes["model"] = each.models[member.model]
    if populations is not None:
        changes["population"] = _population(populations, each, member.place)
    if member.place and study.forecast and isinstance(codes := study.forecast.location, dict):
        changes["forecast"] = study.forecast.model_copy(update={"location": codes.get(member.place)})
    single = study.model_copy(update=changes)
    return _narrowed(single, each, member.place) if member.place else single


def _population(populations: Mapping[str, Any], each: EachConfig, place: str) -> Any:
    wanted = {folded(name): other for name, other in each.population_names.items()}.get(folded(place), place)
    for name, people in populations.items():
        if folded(name) == folded(wanted):
            return people
    raise InputError(
        f"The populations have no {wanted!r}. For another spelling, use each.population_names. "
        f"{choose_from(wanted, populations, most=10)}"
    )


def _narrowed(value: Any, each: EachConfig, place: str) -> Any:
    """`value` with each of its series narrowed to one place, apart from those that all places share."""
    if isinstance(value, DataFile):
        if value.shared:
            return value.model_copy(update={"shared": False})
        if isinstance(value.file, Mapping):
            if place not in value.file:
                raise InputError(f"A series has no place {place!r}. {choose_from(place, value.file)}")
            return value.model_copy(update={"file": value.file[place]})
        where = {**(value.where or {}), str(each.column): place}
        return value.model_copy(update={"count": place} if each.columns else {"where": where})
    if isinstance(value, BaseModel):
        return value.model_copy(update={key: _narrowed(item, each, place) for key, item in value})
    if isinstance(value, dict):
        return {key: _narrowed(item, each, place) for key, item in value.items()}
    return [_narrowed(item, each, place) for item in value] if isinstance(value, list) else value
