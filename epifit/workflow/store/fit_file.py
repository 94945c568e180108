"""`fit.nc`: a NetCDF file with ArviZ's groups, and beside them all that the fit was made from."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epifit.errors import InputError
from epifit.files import has_seal, sealed, unsealed
from epifit.posterior.posterior import Posterior
from epifit.problem.dose_checks import REPEATED_DOSES
from epifit.workflow.store import netcdf
from epifit.workflow.store.arviz import dataset
from epifit.workflow.store.defaults import record_defaults, restore_problem
from epifit.workflow.store.migration import corrected_log_prior
from epifit.workflow.study.serialise import deserialise, parse_study, serialise

FORMAT = 1
_OWN = ("epifit", "epifit_posterior", "epifit_prior")


@dataclass(frozen=True)
class SavedFit:
    """All of a fit. `study` is its study file, naming files without their folders.

    `groups` are as the file has them; `migration.current_groups` corrects those of an earlier release.
    """

    study: str
    posterior: Posterior
    groups: Mapping[str, xr.Dataset]
    summary: dict[str, Any]
    versions: dict[str, str]


def encode(saved: SavedFit) -> bytes:
    posterior = saved.posterior
    serialised = serialise(parse_study(saved.study, "the study"), posterior.problem.inputs)
    record = serialised | {
        "study": saved.study,
        "pins": record_defaults(posterior.problem, parse_study(serialised["study"], "the study")),
        "variables": list(posterior.values),
        "sampler": posterior.record,
        "summary": saved.summary,
        "versions": saved.versions,
    }
    own = (
        xr.Dataset({"record": np.array(json.dumps(record), object)}),
        _not_shown(posterior, posterior.values, posterior.chains),
        _not_shown(posterior, posterior.prior, 1),
    )
    groups = {**saved.groups, **dict(zip(_OWN, own, strict=True))}
    # HDF5's own checksums leave out text, and its reader can hang on a damaged file.
    return sealed(netcdf.write_groups(groups, {"epifit_format": FORMAT}))


def _not_shown(posterior: Posterior, draws: Mapping[str, np.ndarray], chains: int) -> xr.Dataset:
    """The sampler's own variables, and the fitted R0, whose name ArviZ's groups give to the analysis's."""
    hidden = {name: value for name, value in draws.items() if name.endswith("_raw") or name == "R0"}
    return dataset(posterior, hidden, posterior.dims, chains)


def find_fit_file(path: str | os.PathLike[str]) -> Path:
    """A saved fit, given as the file or as its folder."""
    file = Path(path) / "fit.nc" if os.path.isdir(path) else Path(path)
    if os.path.isdir(file.parent / "fits") and not os.path.isfile(file):
        raise InputError(f"{file.parent} holds many fits. Give one of the folders in {file.parent / 'fits'}.")
    if not os.path.isfile(file):
        raise InputError(
            f"There is no saved fit at {file}. Give the folder that `epifit fit --out` wrote, or its fit.nc."
        )
    return file


def read(path: Path) -> SavedFit:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    return decode(content, str(path))


def decode(content: bytes, source: str) -> SavedFit:
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError(f"{source} is compressed. Unpack it, and give the fit.nc that it holds.")
    whole = unsealed(content)
    found = None if whole is None and has_seal(content) else _format(content)
    if found == 0:
        raise InputError(f"{source} was not saved by epifit. For draws from elsewhere, use epifit.analyze.")
    if found and found > FORMAT:
        raise InputError(
            f"{source} has format {found}, and this epifit reads up to {FORMAT}. Upgrade epifit."
        )
    if whole is None or found is None:
        raise InputError(
            f"{source} is cut off, damaged, changed by another program, or not a saved fit. "
            "Copy it again, or repeat the fit from its workflow.toml."
        )
    return _unpack(netcdf.read_groups(whole), source)


def _format(content: bytes) -> int | None:
    """0 for another program's NetCDF file; None for what is not one."""
    try:
        return int(netcdf.read_attributes(content).get("epifit_format", 0))
    # HDF5 reports damage with many kinds of exception.
    except Exception:
        return None


def _unpack(groups: dict[str, xr.Dataset], source: str) -> SavedFit:
    own, hidden, hidden_prior = (groups.pop(name) for name in _OWN)
    record = json.loads(own["record"].item())
    problem = restore_problem(deserialise(record, source)[1], record["pins"], source)

    def flat(arrays: Mapping[Any, xr.DataArray]) -> dict[str, np.ndarray]:
        return {str(name): array.values.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}

    def variables(shown: xr.Dataset, others: xr.Dataset) -> dict[str, xr.DataArray]:
        return {name: others[name] if name in others else shown[name] for name in record["variables"]}

    values = variables(groups["posterior"], hidden)
    draws = flat(values)
    posterior = Posterior(
        problem,
        record["summary"]["seed"],
        groups["posterior"].sizes["chain"],
        {name: tuple(map(str, array.dims[2:])) for name, array in values.items()},
        draws,
        flat(variables(groups["prior"], hidden_prior)),
        corrected_log_prior(groups["log_prior"], problem, draws),
        {str(name): array.values for name, array in groups.get("sample_stats", {}).items()},
        record["sampler"],
        dict(record["summary"]["timing"]),
    )
    warnings = record["summary"]["warnings"]
    if problem.inputs.repeated_doses and all(warning["code"] != "repeated_doses" for warning in warnings):
        warnings.insert(0, {"code": "repeated_doses", "message": " ".join(REPEATED_DOSES)})
    return SavedFit(record["study"], posterior, groups, record["summary"], record["versions"])
