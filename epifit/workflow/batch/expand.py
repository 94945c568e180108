"""Expand a study with an `[each]` table into one single study for each place and model."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from epifit.errors import InputError, choose_from
from epifit.models import load_structure
from epifit.problem.schema import DataFile
from epifit.surveillance import places
from epifit.surveillance.by_age.rows import COLUMNS
from epifit.surveillance.cells.vocabulary import folded
from epifit.workflow.study.ages import place_filters
from epifit.workflow.study.inputs import reader_options
from epifit.workflow.study.populations import (
    PopulationTable,
    match_populations,
    population_table,
    spelling_of,
)
from epifit.workflow.study.schema import EachConfig, Study

MAX_FITS = 5000
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.I)


@dataclass(frozen=True)
class BatchItem:
    """One fit of a batch.

    `folder` is relative to the batch's folder. `place` is empty if only the models vary, and `model` is an
    index into `each.models`. `age_filter` has the columns and values that select the place's rows in the
    files of age groups.
    """

    name: str
    folder: str
    place: str
    model: int
    model_name: str
    age_filter: tuple[tuple[str, str], ...] = ()


def batch_items(study: Study) -> list[BatchItem]:
    """Return an item for every combination of place and model in a study with an `[each]` table."""
    each = study.each
    assert each is not None
    models = [load_structure(model).name for model in each.models or [study.model]]
    for name, times in Counter(models).items():
        if times > 1:
            raise InputError(f"Two of the models are called {name!r}. Remove or rename one of them.")
    found = _places(study, each) if each.over_places else [""]
    if len(found) * len(models) > MAX_FITS:
        raise InputError(
            f"The study has {len(found) * len(models):,} fits, over the limit of {MAX_FITS:,}. "
            "Check the column, or list some in each.places."
        )
    pairs = [(place, index) for place in found for index in range(len(models))]
    names = [", ".join(filter(None, [place, models[index] if each.models else ""])) for place, index in pairs]
    filters = _age_filters(study, each, found)
    return [
        BatchItem(name, f"fits/{folder}", place, index, models[index], tuple(filters[place].items()))
        for name, folder, (place, index) in zip(names, folder_names(names), pairs, strict=True)
    ]


def _age_filters(study: Study, each: EachConfig, found: list[str]) -> dict[str, dict[str, str]]:
    """Return the `where` that selects each place's rows in the files of age groups."""
    if study.ages is None or not each.over_places:
        return {place: {} for place in found}
    spellings = {place: spelling_of(place, each.population_names) for place in found}
    people, contacts = place_filters(study.ages, each.column, spellings)
    if not people and study.population is None and len(found) > 1:
        raise InputError(
            "Each place needs its own population, but the file of ages has no column that names the places. "
            "Add one or, if all have the same proportions by age, give a file of places and populations, as "
            "in --population people.csv."
        )
    return {place: contacts.get(place, {}) | people.get(place, {}) for place in found}


def _places(study: Study, each: EachConfig) -> list[str]:
    """Return the places to fit, spelt as the data spell them."""
    if study.regions:
        raise InputError(
            "`regions` fits the places jointly, and `each` fits them separately. Remove one of the two keys."
        )
    if each.columns and study.data.age == COLUMNS:
        raise InputError("The columns are age groups, so they cannot be places too. Name a column of places.")
    if each.columns and study.data.count:
        raise InputError("`each` fits every column, but `count` selects particular ones. Remove `count`.")
    for column, place in (study.data.where or {}).items():
        if each.column and folded(column) == folded(each.column):
            raise InputError(
                f"`each` fits every {each.column}, but `where` keeps only {place!r}. Remove that filter."
            )
    if isinstance(study.data.file, Mapping):
        found = list(study.data.file)
    else:
        found = places(study.data.file, column=each.column, **reader_options(study.data))
        found = [name for name in found if name != study.data.age]
    spellings = {folded(name): name for name in found}
    for name in each.places:
        if folded(name) not in spellings:
            raise InputError(f"The data have no place {name!r}. {choose_from(name, found)}")
    return list(dict.fromkeys(spellings[folded(name)] for name in each.places)) or found


def folder_names(names: list[str]) -> list[str]:
    """Return a safe folder name for each name. They stay distinct on file systems that ignore case."""

    def plain(name: str) -> str:
        letters = (
            c if unicodedata.category(c)[0] in "LMN" else " " for c in unicodedata.normalize("NFC", name)
        )
        return "-".join("".join(letters).split())[:50]

    stems = [plain(name) for name in names]
    uses = Counter(stem.casefold() for stem in stems)
    return [
        stem
        if stem and uses[stem.casefold()] == 1 and not _WINDOWS_DEVICES.fullmatch(stem)
        # A plain name has no underscore, so it cannot clash with one of these.
        else f"{stem}_{hashlib.sha256(os.fsencode(name)).hexdigest()[:10]}"
        for name, stem in zip(names, stems, strict=True)
    ]


def batch_populations(study: Study, items: list[BatchItem]) -> PopulationTable | None:
    """Return the table of populations by place, or None if every item uses the study's own `population`."""
    if not items[0].place or study.population is None:
        return None
    table = population_table(study)
    if table is None and len({item.place for item in items}) > 1:
        raise InputError(
            "Each place needs its own population. Give a file of places and populations, as in "
            '--population people.csv or population = { file = "people.csv" }.'
        )
    return table


def single_study(study: Study, item: BatchItem, populations: PopulationTable | None) -> Study:
    """Return the study of one item, as a user would write it for that place and model alone."""
    each = study.each
    assert each is not None
    changes: dict[str, object] = {"each": None, "title": ": ".join(filter(None, [study.title, item.name]))}
    if each.models:
        changes["model"] = each.models[item.model]
    if populations is not None:
        matched = match_populations([item.place], populations, each.population_names, "each")
        changes["population"] = matched[item.place]
    if item.place and study.forecast and isinstance(codes := study.forecast.location, dict):
        changes["forecast"] = study.forecast.model_copy(update={"location": codes.get(item.place)})
    if study.ages and item.age_filter:
        changes["ages"] = study.ages.model_copy(update={"where": study.ages.where | dict(item.age_filter)})
    single = study.model_copy(update=changes)
    return (
        single.map_series(lambda _, source: _select_place(source, each, item.place)) if item.place else single
    )


def _select_place(source: DataFile, each: EachConfig, place: str) -> DataFile:
    """Return `source` with the options that read only `place`. A series that all places share stays whole."""
    if source.shared:
        return source.model_copy(update={"shared": False})
    if isinstance(source.file, Mapping):
        if place not in source.file:
            raise InputError(f"A series has no place {place!r}. {choose_from(place, source.file)}")
        return source.model_copy(update={"file": source.file[place]})
    where = {**(source.where or {}), str(each.column): place}
    return source.model_copy(update={"count": place} if each.columns else {"where": where})
