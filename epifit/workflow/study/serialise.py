"""A study with its model and series as plain data, which needs no file and holds no code."""

import datetime as dt
from collections.abc import Mapping
from typing import Any

from epifit.models import Structure
from epifit.models.toml_files import parse_document, validate
from epifit.problem.problem import Inputs
from epifit.problem.schema import Specification
from epifit.surveillance import Cases
from epifit.workflow.study.schema import Study, file_label, study_text, with_files

_ARRAYS = ("start", "end", "count", "below")


def detached_text(study: Study, inputs: Inputs) -> str:
    """The study as TOML, with the tables and populations of `inputs`, and files without their folders."""
    document = study.document(exclude=Specification.model_fields) | inputs.spec.document()
    document["population"] = inputs.populations.get("") or dict(inputs.populations)
    if study.seed is not None:
        document["seed"] = study.seed
    if "regions" in document:
        document["regions"].pop("population_names", None)
    return study_text(with_files(document, file_label))


def read_text(text: str, source: str) -> Study:
    """Read back `detached_text`."""
    return validate(Study, parse_document(text, source), source)


def pack(study: Study, inputs: Inputs) -> dict[str, Any]:
    """What Python's JSON holds exactly, NaN included."""

    def plain(cases: Cases) -> dict[str, Any]:
        words = {name: getattr(cases, name) for name in ("name", "notes", "warnings")}
        arrays = {name: getattr(cases, name).tolist() for name in _ARRAYS}
        return arrays | words | {"origin": cases.origin and cases.origin.isoformat()}

    return {
        "study": detached_text(study, inputs),
        "model": inputs.structure.text,
        "populations": dict(inputs.populations),
        "series": {
            key: {region: plain(cases) for region, cases in by_region.items()}
            for key, by_region in inputs.series.items()
        },
    }


def unpack(parcel: Mapping[str, Any], source: str) -> tuple[Study, Inputs]:
    """Read back `pack`; `source` names it in errors."""

    def cases(plain: Mapping[str, Any]) -> Cases:
        return Cases(**{**plain, "origin": plain["origin"] and dt.date.fromisoformat(plain["origin"])})

    study = read_text(parcel["study"], source)
    series = {
        key: {region: cases(plain) for region, plain in by_region.items()}
        for key, by_region in parcel["series"].items()
    }
    structure = Structure.from_text(parcel["model"], source)
    return study, Inputs(structure, study.specification(), series, parcel["populations"])
