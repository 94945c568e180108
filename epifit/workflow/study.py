"""The study file: its keys, where its paths lead, and the text that repeats it."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import tomli_w
from pydantic import Field

from epifit.errors import InputError, choose_from
from epifit.inference.specification import Specification
from epifit.models import Model, Structure, builtin_names
from epifit.models.documents import read_document, validate
from epifit.projection.tables import ForecastTable, ScenarioTable

_PACKAGE = Path(__file__).parents[1]
# A wheel carries `data` and `workflows` inside the package; a checkout has them beside it.
BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent


class Study(Specification):
    format: Literal[1] = 1
    title: str = ""
    description: str = ""
    model: Any
    prior_only: bool = False
    each: dict[str, Any] | None = None
    forecast: ForecastTable | None = None
    scenarios: list[ScenarioTable] = Field([], max_length=50)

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


def read_study(name_or_path: str | os.PathLike[str], **changes: Any) -> Study:
    """Read a study file, with `changes` to its top-level keys. Its paths are relative to itself."""
    path = study_path(name_or_path)
    document = read_document(path) | {key: value for key, value in changes.items() if value is not None}
    return checked_study(document, str(path), path.parent)


def checked_study(document: Mapping[str, Any], source: str, folder: Path = Path()) -> Study:
    """Validate a study's keys, and make its paths lead from `folder`."""

    def locate(file: Any, _: str) -> Any:
        if not isinstance(file, str | os.PathLike) or file == "-":
            return file
        # A study written on Windows may be run elsewhere.
        given, forward = folder / Path(file).expanduser(), folder / os.fspath(file).replace("\\", "/")
        return os.fspath(forward if os.path.exists(forward) and not os.path.exists(given) else given)

    return validate(Study, with_files(validate(Study, document, source).document(), locate), source)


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

    changed = visit(dict(document), "")
    model = changed["model"]
    if not (isinstance(model, str) and model in builtin_names()):
        changed["model"] = change(model, "model")
    return changed


# Tables whose keys are the user's own names, one of which might be "file".
_USERS_KEYS = ("where", "set", "priors", "population_names")


def study_text(document: Mapping[str, Any]) -> str:
    """TOML, from a document whose files are all text."""
    first = {key: document[key] for key in ("title", "description", "model") if key in document}
    return tomli_w.dumps({"format": 1, **first, **document})


def file_label(file: Any, key: str) -> str:
    """A file's name without its folder, which would tell a reader nothing, or too much."""
    if isinstance(file, Model | Structure):
        return "model.toml"
    return Path(file).name if isinstance(file, str | os.PathLike) and file != "-" else f"{key}.csv"
