"""`fit.nc`: a NetCDF file with ArviZ's groups, and beside them all that the fit was made from."""

import datetime as dt
import io
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epifit.errors import InputError
from epifit.inference.posterior import Posterior
from epifit.inference.problem import Inputs, pose
from epifit.models import Structure
from epifit.models.documents import parse_document, validate
from epifit.surveillance import Cases
from epifit.workflow.groups import dataset
from epifit.workflow.study import Study

FORMAT = 1
_OWN = ("epifit", "epifit_posterior", "epifit_prior")
_COLUMNS = ("start", "end", "count", "below")


@dataclass(frozen=True)
class Saved:
    """All of a fit. `study` is its study file, naming files without their folders."""

    study: str
    posterior: Posterior
    groups: Mapping[str, xr.Dataset]
    summary: dict[str, Any]
    versions: dict[str, str]


def encode(saved: Saved) -> bytes:
    posterior = saved.posterior
    inputs = posterior.problem.inputs
    listed = [(key, region, cases) for key, by in inputs.series.items() for region, cases in by.items()]
    record = {
        "model": inputs.structure.text,
        "study": saved.study,
        "populations": dict(inputs.populations),
        "series": [
            {
                "key": key,
                "region": region,
                "periods": len(cases),
                "origin": cases.origin and str(cases.origin),
            }
            | {name: getattr(cases, name) for name in ("name", "notes", "warnings")}
            for key, region, cases in listed
        ],
        "variables": list(posterior.values),
        "sampler": posterior.record,
        "summary": saved.summary,
        "versions": saved.versions,
    }
    columns = {
        name: ("period", np.concatenate([getattr(cases, name) for *_, cases in listed])) for name in _COLUMNS
    }
    own = (
        xr.Dataset(columns, attrs={"record": json.dumps(record)}),
        _not_shown(posterior, posterior.values, posterior.chains),
        _not_shown(posterior, posterior.prior, 1),
    )
    tree = xr.DataTree.from_dict(
        {
            "/": xr.Dataset(attrs={"epifit_format": FORMAT}),
            **saved.groups,
            **dict(zip(_OWN, own, strict=True)),
        }
    )
    # Checksums, so that a damaged file is refused rather than read as other numbers.
    encoding = {
        node.path: {
            name: {"fletcher32": True} for name, array in node.data_vars.items() if array.ndim and array.size
        }
        for node in tree.children.values()
    }
    tree.to_netcdf(buffer := io.BytesIO(), engine="h5netcdf", encoding=encoding)
    return buffer.getvalue()


def _not_shown(posterior: Posterior, draws: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
    """The sampler's own variables, and the fitted R0, whose name ArviZ's groups give to the analysis's."""
    hidden = {name: value for name, value in draws.items() if name.endswith("_raw") or name == "R0"}
    return dataset(posterior, hidden, posterior.dims, chains)


def fit_file(path: str | os.PathLike[str]) -> Path:
    """A saved fit, given as the file or as its folder."""
    file = Path(path) / "fit.nc" if os.path.isdir(path) else Path(path)
    if not os.path.isfile(file):
        raise InputError(
            f"There is no saved fit at {file}. Give the folder that `epifit fit --out` wrote, or its fit.nc."
        )
    return file


def read(path: Path) -> Saved:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    return decode(content, str(path))


def decode(content: bytes, source: str) -> Saved:
    damaged = f"{source} is cut off, damaged, or not a NetCDF file. Copy it again, or repeat the fit from its workflow.toml."
    try:
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as opened:
            tree = opened.load()
    # HDF5 reports damage with many kinds of exception.
    except Exception:
        raise InputError(damaged) from None
    found = tree.attrs.get("epifit_format")
    if found is None:
        raise InputError(f"{source} was not saved by epifit. For draws from elsewhere, use epifit.analyze.")
    if found != FORMAT:
        raise InputError(
            f"{source} has format {found}, and this epifit reads up to {FORMAT}. Upgrade epifit."
        )
    try:
        return _unpack({name: node.to_dataset() for name, node in tree.children.items()}, source)
    except (KeyError, json.JSONDecodeError):
        raise InputError(damaged) from None


def saved_study(text: str, source: str) -> Study:
    return validate(Study, parse_document(text, source), source)


def _unpack(groups: dict[str, xr.Dataset], source: str) -> Saved:
    own, hidden, hidden_prior = (groups.pop(name) for name in _OWN)
    record = json.loads(own.attrs["record"])
    series: dict[str, dict[str, Cases]] = {}
    stop = 0
    for item in record["series"]:
        rows, stop = slice(stop, stop + item["periods"]), stop + item["periods"]
        origin = item["origin"] and dt.date.fromisoformat(item["origin"])
        start, end, count, below = (own[name].values[rows] for name in _COLUMNS)
        cases = Cases(start, end, count, below, origin, item["name"], item["notes"], item["warnings"])
        series.setdefault(item["key"], {})[item["region"]] = cases
    study = saved_study(record["study"], source)
    structure = Structure.from_text(record["model"], source)
    problem = pose(Inputs(structure, study.specification(), series, record["populations"]))

    def flat(arrays: Mapping[Any, xr.DataArray]) -> dict[str, np.ndarray]:
        return {str(name): array.values.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}

    def variables(shown: xr.Dataset, others: xr.Dataset) -> dict[str, xr.DataArray]:
        return {name: others[name] if name in others else shown[name] for name in record["variables"]}

    values = variables(groups["posterior"], hidden)
    posterior = Posterior(
        problem,
        record["summary"]["seed"],
        groups["posterior"].sizes["chain"],
        {name: tuple(map(str, array.dims[2:])) for name, array in values.items()},
        flat(values),
        flat(variables(groups["prior"], hidden_prior)),
        flat(groups["log_prior"].data_vars),
        {str(name): array.values for name, array in groups.get("sample_stats", {}).items()},
        record["sampler"],
        dict(record["summary"]["timing"]),
    )
    return Saved(record["study"], posterior, groups, record["summary"], record["versions"])
