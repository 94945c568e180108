"""The schema of a study file, and functions that find, read and validate one."""

import datetime as dt
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias, TypeVar, cast

import tomli_w
from pydantic import BaseModel, BeforeValidator, Field, model_validator

from epifit.allocation.schema import AllocationConfig
from epifit.diseases import builtin_preset, load_preset
from epifit.errors import InputError, choose_from
from epifit.models import builtin_names
from epifit.models.toml_files import Config, Document, read_document, validate
from epifit.problem.schema import AgesConfig, DataFile, Names, Specification
from epifit.projection.schema import EventsConfig, ForecastConfig, ScenarioConfig

PACKAGE_FOLDER = Path(__file__).parents[2]
# A wheel carries `data` and `workflows` inside the package; a checkout has them beside it.
BUNDLED = PACKAGE_FOLDER / "bundled" if (PACKAGE_FOLDER / "bundled").is_dir() else PACKAGE_FOLDER.parent
# A built-in model's name, a path or a `Model`. Pydantic passes it on, and `load_structure` checks it.
ModelSource: TypeAlias = Any
# A date, its text, or for data without dates the number of a day.
Day: TypeAlias = dt.date | str | float
Key = TypeVar("Key")
# The keys under which `Study.map_files` gives the files of coupled regions and of age groups.
STRATA_FILES = frozenset({"coupling", "coordinates", "ages", "contacts"})


def _as_each(value: object) -> object:
    return _each_table(value) if isinstance(value, str) else value


def _each_table(column: str) -> Document:
    """Return the `[each]` table for which `each = column` is short."""
    return {"columns": True} if column == "columns" else {"column": column}


class EachConfig(Config):
    """The `[each]` table, which repeats a study over places, models or both.

    The places are the values in `column`, or with `columns` the columns of counts. `places` selects some of
    them.
    """

    column: str | None = Field(None, min_length=1)
    columns: bool = False
    places: Names = Field(default_factory=list)
    population_names: dict[str, str] = Field(default_factory=dict)
    models: list[ModelSource] = Field([], max_length=100)

    @property
    def over_places(self) -> bool:
        """Whether the study repeats over places, and not only over models."""
        return self.columns or self.column is not None

    @model_validator(mode="after")
    def _repeats_over_something(self) -> "EachConfig":
        if self.columns and self.column is not None:
            raise ValueError(
                "Places are either named in one column or have a column each. Remove `column` or `columns`"
            )
        if not self.over_places and (self.places or self.population_names or not self.models):
            raise ValueError('Say what to repeat over: column = "NAME", columns = true, or models = [...]')
        return self


class Study(Specification):
    """A whole study file: the `Specification` of the fit, its model, and what to do with the results."""

    format: Literal[1] = 1
    title: str = ""
    description: str = ""
    model: ModelSource = None
    # A built-in preset's name or a path, which `load_preset` checks.
    disease: Any = None
    ages: AgesConfig | None = None
    prior_only: bool = False
    each: Annotated[EachConfig | None, BeforeValidator(_as_each)] = None
    forecast: ForecastConfig | None = None
    events: EventsConfig | None = None
    scenarios: list[ScenarioConfig] = Field([], max_length=50)
    allocation: AllocationConfig | None = None

    @model_validator(mode="after")
    def _has_model_or_models(self) -> "Study":
        several = bool(self.each and self.each.models)
        if self.model is None and not several and self.disease is None:
            raise ValueError('model is missing. Add it, as in model = "sir", or add disease = "cholera"')
        if self.model is not None and several:
            raise ValueError("Both model and each.models are given. Remove one of them")
        return self

    def document(self, *, exclude: Collection[str] = (), files: bool = True) -> Document:
        """Return what differs from the defaults, and what the study states to override its preset."""
        return self.with_overrides(super().document(exclude=exclude, files=files), exclude)

    def with_overrides(self, document: Document, exclude: Collection[str] = ()) -> Document:
        """Return `document` with the keys that the study sets to their defaults, such as `noise = false`.

        A preset would decide those that were left out. A study without a disease needs none of them.
        """
        if self.disease is None:
            return document
        stated = self.model_fields_set - set(exclude)
        overrides: Document = {key: False for key in ("noise", "seasonal") if key in stated} | document
        for key in (key for key in ("observation", "sampler") if key in stated):
            own = getattr(self, key).model_dump(exclude_unset=True, exclude_none=True, exclude={"trials"})
            overrides |= {key: own | document.get(key, {})} if own else {}
        return overrides

    def specification(self) -> Specification:
        """Return the keys that belong to `Specification`, which define the fit and its analysis."""
        return Specification.model_construct(
            **{name: getattr(self, name) for name in Specification.model_fields}
        )

    def map_series(self, change: Callable[[str, DataFile], DataFile]) -> "Study":
        """Return a copy with `change(key, source)` in place of each series that `sources` lists."""
        replacements = {id(source): change(key, source) for key, source, _ in self.sources()}
        return cast(Study, _replace_nested(self, replacements))

    def map_files(self, change: Callable[[str, object], object]) -> "Study":
        """Return a copy with `change(key, file)` in place of each file: series, tables, models and preset.

        `key` is that of the series in `sources`, "population", "model", "disease" or one of `STRATA_FILES`.
        `file` is as the user gave it: a path, an object in memory, or a mapping of regions to those. Built-in
        models and presets are left as they are.
        """

        def change_model(model: object) -> object:
            return model if isinstance(model, str) and model in builtin_names() else change("model", model)

        def change_keys(table: BaseModel, **keys: str) -> BaseModel:
            files = {name: file for name in keys if (file := getattr(table, name)) is not None}
            return table.model_copy(update={name: change(keys[name], file) for name, file in files.items()})

        study = self.map_series(
            lambda key, source: source.model_copy(update={"file": change(key, source.file)})
        )
        changes: dict[str, object] = {}
        if isinstance(self.population, Mapping) and "file" in self.population:
            changes["population"] = {**self.population, "file": change("population", self.population["file"])}
        if self.ages:
            changes["ages"] = change_keys(self.ages, file="ages", contacts="contacts")
        if self.regions and self.regions.coupling:
            coupling = change_keys(self.regions.coupling, file="coupling", coordinates="coordinates")
            changes["regions"] = self.regions.model_copy(update={"coupling": coupling})
        if self.model is not None:
            changes["model"] = change_model(self.model)
        if self.disease is not None:
            changes["disease"] = builtin_preset(self.disease) or change("disease", self.disease)
        if self.each and self.each.models:
            changes["each"] = self.each.model_copy(
                update={"models": list(map(change_model, self.each.models))}
            )
        return study.model_copy(update=changes)


def _replace_nested(value: object, replacements: Mapping[int, object]) -> object:
    """Return `value` with each nested object replaced whose `id` is a key of `replacements`.

    A table that holds none of them is returned itself, so pydantic still knows which of its keys were set.
    """

    def changed(items: Iterable[tuple[Key, object]]) -> dict[Key, object]:
        return {key: new for key, old in items if (new := _replace_nested(old, replacements)) is not old}

    if id(value) in replacements:
        return replacements[id(value)]
    if isinstance(value, BaseModel) and (fields := changed(value)):
        return value.model_copy(update=fields)
    if isinstance(value, dict) and (entries := changed(value.items())):
        return value | entries
    if isinstance(value, list) and (elements := changed(enumerate(value))):
        return [elements.get(index, old) for index, old in enumerate(value)]
    return value


def bundled_workflows() -> list[str]:
    """Return the names of the studies that come with epifit."""
    return sorted(path.stem for path in (BUNDLED / "workflows").glob("*.toml"))


def study_path(name_or_path: str | os.PathLike[str]) -> Path:
    """Return the path of a study given as a file, a bundled study's name, or a folder of results."""
    path = Path(name_or_path)
    if os.path.isfile(path):
        return path
    if name_or_path in bundled_workflows():
        return BUNDLED / "workflows" / f"{name_or_path}.toml"
    if os.path.isfile(path / "workflow.toml"):
        return path / "workflow.toml"
    name = os.fspath(name_or_path)
    raise InputError(
        f"{name!r} is neither a study file nor a bundled workflow. {choose_from(name, bundled_workflows())}"
    )


def read_study(name_or_path: str | os.PathLike[str], *, each: str | None = None, **changes: object) -> Study:
    """Return the study in a file, with `changes` to its top-level keys and its paths resolved.

    `each` is a column of places to repeat the study over. A change whose value is None is ignored.
    """
    path = study_path(name_or_path)
    document = read_document(path) | {key: value for key, value in changes.items() if value is not None}
    return checked_study(with_each(document, each), str(path), path.parent)


def with_each(document: Document, column: str | None) -> Document:
    """Return the document set to repeat over the places in `column`, as well as any models it lists."""
    if column is None:
        return document
    own = document.get("each")
    kept = {k: v for k, v in own.items() if k not in ("column", "columns")} if isinstance(own, dict) else {}
    return document | {"each": kept | _each_table(column)}


def checked_study(document: Mapping[str, object], source: str, folder: Path = Path()) -> Study:
    """Return the validated study, with its relative paths resolved from `folder`. Errors name `source`."""

    def locate(key: str, file: object) -> object:
        if isinstance(file, Mapping):
            return {region: locate(key, own) for region, own in file.items()}
        if not isinstance(file, str | os.PathLike) or file == "-":
            return file
        # A study written on Windows may be run elsewhere.
        given, forward = folder / os.path.expanduser(file), folder / os.fspath(file).replace("\\", "/")
        found = os.fspath(forward if os.path.exists(forward) and not os.path.exists(given) else given)
        named = key in ("model", "disease") and str(file).isidentifier()
        if named and not any(map(os.path.exists, (found, file))):
            # This is probably a misspelt built-in name, so it is kept for the error to name.
            return file
        # A file may have the name of a built-in model or preset.
        return os.path.join(os.curdir, found) if found in builtin_names() or builtin_preset(found) else found

    checked = validate(Study, document, source).document()
    people = checked.get("population")
    if isinstance(people, str) and Path(people).suffix[1:].isalpha():
        checked["population"] = {"file": people}
    study = validate(Study, checked, source).map_files(locate)
    if study.disease is None:
        return study
    default = load_preset(study.disease).model
    # The study records its model, so that it keeps its meaning if the preset's default changes.
    chosen = study.model is not None or (study.each and study.each.models)
    return study if chosen else study.model_copy(update={"model": default})


def named_files(study: Study) -> Iterator[Path]:
    """Return the paths of the files on disk that a study reads."""
    found: list[object] = []

    def collect(_: str, file: object) -> object:
        found.extend(file.values() if isinstance(file, Mapping) else [file])
        return file

    study.map_files(collect)
    return (Path(file) for file in found if isinstance(file, str) and os.path.isfile(file))


def study_text(document: Mapping[str, object]) -> str:
    """Return a study's document as TOML. Every file in it must be given as a path."""
    first = {key: document[key] for key in ("title", "description", "disease", "model") if key in document}
    try:
        return tomli_w.dumps({"format": 1, **first, **document})
    except TypeError as error:
        raise InputError(f"The study cannot be saved: {error}. Give numbers and text only.") from None
