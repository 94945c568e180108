"""The study file: its keys, where its paths lead, and the text that repeats it."""

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

import tomli_w
from pydantic import BeforeValidator, Field, model_validator

from epifit.errors import InputError, choose_from
from epifit.models import Model, Structure, builtin_names
from epifit.models.toml_files import Config, read_document, validate
from epifit.problem.schema import Names, Specification
from epifit.projection.schema import ForecastConfig, ScenarioConfig

_PACKAGE = Path(__file__).parents[2]
# A wheel carries `data` and `workflows` inside the package; a checkout has them beside it.
BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent


def _as_each(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return {"columns": True} if value == "columns" else {"column": value}


class EachConfig(Config):
    """Places are the values in `column`, or else the `columns` of counts; `places` picks among them."""

    column: str | None = Field(None, min_length=1)
    columns: bool = False
    places: Names = Field(default_factory=list)
    population_names: dict[str, str] = Field(default_factory=dict)
    models: list[Any] = Field([], max_length=100)

    @property
    def over_places(self) -> bool:
        return self.columns or self.column is not None

    @model_validator(mode="after")
    def _repeats_over_something(self) -> "EachConfig":
        if self.columns and self.column is not None:
            raise ValueError("Places are either in one column or are the columns. Drop `column` or `columns`")
        if not self.over_places and (self.places or self.population_names or not self.models):
            raise ValueError('Say what to repeat over: column = "NAME", columns = true, or models = [...]')
        return self


class Study(Specification):
    format: Literal[1] = 1
    title: str = ""
    description: str = ""
    model: Any = None
    prior_only: bool = False
    each: Annotated[EachConfig | None, BeforeValidator(_as_each)] = None
    forecast: ForecastConfig | None = None
    scenarios: list[ScenarioConfig] = Field([], max_length=50)

    @model_validator(mode="after")
    def _has_one_way_to_a_model(self) -> "Study":
        several = bool(self.each and self.each.models)
        if self.model is None and not several:
            raise ValueError('model is missing. Add it, as in model = "sir"')
        if self.model is not None and several:
            raise ValueError("Both model and each.models are given. Drop one")
        return self

    def specification(self) -> Specification:
        """The part that the posterior depends on."""
        return Specification.model_construct(
            **{name: getattr(self, name) for name in Specification.model_fields}
        )


def bundled_workflows() -> list[str]:
    return sorted(path.stem for path in (BUNDLED / "workflows").glob("*.toml"))


def study_path(name_or_path: str | os.PathLike[str]) -> Path:
    """A study file, or a bundled one by name."""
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


def read_study(name_or_path: str | os.PathLike[str], *, each: str | None = None, **changes: Any) -> Study:
    """Read a study file, with `changes` to its top-level keys. Its paths are relative to itself."""
    path = study_path(name_or_path)
    document = read_document(path) | {key: value for key, value in changes.items() if value is not None}
    return checked_study(with_each(document, each), str(path), path.parent)


def with_each(document: dict[str, Any], column: str | None) -> dict[str, Any]:
    """The document repeated over the places in `column`, as well as over any models of its own."""
    if column is None:
        return document
    own = document.get("each")
    kept = {k: v for k, v in own.items() if k not in ("column", "columns")} if isinstance(own, dict) else {}
    return document | {"each": kept | _as_each(column)}


def checked_study(document: Mapping[str, Any], source: str, folder: Path = Path()) -> Study:
    """Validate a study's keys, and make its paths lead from `folder`."""

    def locate(file: Any, key: str) -> Any:
        if isinstance(file, Mapping):
            return {region: locate(own, key) for region, own in file.items()}
        if not isinstance(file, str | os.PathLike) or file == "-":
            return file
        # A study written on Windows may be run elsewhere.
        given, forward = folder / os.path.expanduser(file), folder / os.fspath(file).replace("\\", "/")
        found = os.fspath(forward if os.path.exists(forward) and not os.path.exists(given) else given)
        if key == "model" and str(file).isidentifier() and not any(map(os.path.exists, (found, file))):
            # A built-in model misspelt, which the error can then name.
            return file
        # A file may have the name of a built-in model.
        return os.path.join(os.curdir, found) if found in builtin_names() else found

    checked = validate(Study, document, source).document()
    people = checked.get("population")
    if isinstance(people, str) and Path(people).suffix[1:].isalpha():
        checked["population"] = {"file": people}
    return validate(Study, with_files(checked, locate), source)


def with_files(document: Mapping[str, Any], change: Callable[[Any, str], Any]) -> dict[str, Any]:
    """A study's document with `change(file, key)` in place of each file that it names, a model file too."""

    def visit(value: Any, key: str) -> Any:
        if isinstance(value, list):
            return [visit(item, f"{key}.{number}") for number, item in enumerate(value, 1)]
        if not isinstance(value, dict):
            return value
        return {
            name: change(item, key)
            if name == "file"
            else item
            if name in _USERS_KEYS
            else visit(item, f"{key}.{name}".lstrip("."))
            for name, item in value.items()
        }

    def model(given: Any) -> Any:
        return given if isinstance(given, str) and given in builtin_names() else change(given, "model")

    changed = visit(dict(document), "")
    if "model" in changed:
        changed["model"] = model(changed["model"])
    if "models" in changed.get("each", {}):
        changed["each"]["models"] = [model(given) for given in changed["each"]["models"]]
    return changed


def named_files(study: Study) -> Iterator[Path]:
    """The files on disk that a study reads."""
    found: list[Any] = []
    with_files(study.document(), lambda f, _: found.extend(f.values() if isinstance(f, Mapping) else [f]))
    return (Path(file) for file in found if isinstance(file, str) and os.path.isfile(file))


# Tables whose keys are the user's own names, one of which might be "file".
_USERS_KEYS = ("where", "set", "priors", "population_names")


def study_text(document: Mapping[str, Any]) -> str:
    """TOML, from a document whose files are all text."""
    first = {key: document[key] for key in ("title", "description", "model") if key in document}
    try:
        return tomli_w.dumps({"format": 1, **first, **document})
    except TypeError as error:
        raise InputError(f"The study cannot be saved: {error}. Give numbers and text only.") from None


def file_label(file: Any, key: str) -> str:
    """A file's name without its folder, which would tell a reader nothing, or too much."""
    if isinstance(file, Model | Structure):
        return "model.toml"
    return Path(file).name if isinstance(file, str | os.PathLike) and file != "-" else f"{key}.csv"
