"""Convert a study and its inputs to and from JSON data, which depend on no file and hold no code."""

import datetime as dt
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from epifit.diseases import Preset
from epifit.models import Model, Structure
from epifit.models.toml_files import Document, parse_document, validate
from epifit.problem.problem import Inputs
from epifit.problem.schema import Specification
from epifit.surveillance import Cases
from epifit.workflow.study.schema import Study, study_text

_ARRAYS = ("start", "end", "count", "below")


def detached_text(study: Study, inputs: Inputs) -> str:
    """Return the study as TOML with the settings and populations of `inputs`, and no folder names."""
    tables = {name: getattr(inputs.spec, name) for name in Specification.model_fields}
    detached = study.model_copy(update=tables).map_files(_file_label)
    document = detached.document(exclude=Specification.model_fields) | detached.specification().document()
    document = detached.with_overrides(document)
    document["population"] = inputs.populations.get("") or dict(inputs.populations)
    if study.seed is not None:
        document["seed"] = study.seed
    if "regions" in document:
        document["regions"].pop("population_names", None)
    return study_text(document)


def _file_label(key: str, file: object) -> str:
    """Return a file's name without its folder, which is of no use elsewhere and may be private."""
    if isinstance(file, Model | Structure):
        return "model.toml"
    return Path(file).name if isinstance(file, str | os.PathLike) and file != "-" else f"{key}.csv"


def parse_study(text: str, source: str) -> Study:
    """Return the study in the result of `detached_text`, without resolving its paths."""
    return validate(Study, parse_document(text, source), source)


def _mapped(change: Callable[[Any], Any], series: Mapping[str, Mapping[str, Any]]) -> Document:
    return {key: {region: change(one) for region, one in regions.items()} for key, regions in series.items()}


def serialise(study: Study, inputs: Inputs) -> Document:
    """Return the study and its inputs as a document that `json` round-trips exactly, including NaN."""

    def encode(cases: Cases) -> Document:
        texts = {name: getattr(cases, name) for name in ("name", "notes", "warnings")}
        arrays = {name: getattr(cases, name).tolist() for name in _ARRAYS}
        return arrays | texts | {"origin": cases.origin and cases.origin.isoformat()}

    return {
        "study": detached_text(study, inputs),
        "model": inputs.structure.text,
        **({"preset": inputs.preset.text} if inputs.preset else {}),
        "populations": dict(inputs.populations),
        "series": _mapped(encode, inputs.series),
        **({"later": _mapped(encode, inputs.later)} if inputs.later else {}),
        **({} if inputs.coupling is None else {"coupling": inputs.coupling.tolist()}),
        **({"notes": list(inputs.notes)} if inputs.notes else {}),
    }


def deserialise(record: Document, source: str) -> tuple[Study, Inputs]:
    """Return the study and inputs in the result of `serialise`. Errors name `source`."""

    def decode(fields: Document) -> Cases:
        return Cases(**{**fields, "origin": fields["origin"] and dt.date.fromisoformat(fields["origin"])})

    study = parse_study(record["study"], source)
    series, later = _mapped(decode, record["series"]), _mapped(decode, record.get("later", {}))
    structure = Structure.from_text(record["model"], source)
    preset = Preset.from_text(record["preset"], source) if "preset" in record else None
    return study, Inputs(
        structure,
        study.specification(),
        series,
        record["populations"],
        preset=preset,
        later=later,
        coupling=np.array(record["coupling"], float) if "coupling" in record else None,
        notes=tuple(record.get("notes", ())),
    )
