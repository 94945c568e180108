"""Write and read `fit.nc`, a NetCDF file with ArviZ's groups and all the inputs of the fit."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Float

from epifit.errors import InputError
from epifit.files import has_checksum, with_checksum, without_checksum
from epifit.models.toml_files import Document
from epifit.posterior.posterior import Posterior
from epifit.problem.dose_checks import REPEATED_DOSES
from epifit.workflow.store import hidden_paths, netcdf
from epifit.workflow.store.arviz import dataset
from epifit.workflow.store.defaults import record_defaults, restore_problem
from epifit.workflow.store.migration import corrected_log_prior
from epifit.workflow.study.serialise import deserialise, parse_study, serialise

FORMAT = 1
_PRIVATE_GROUPS = ("epifit", "epifit_posterior", "epifit_prior")


@dataclass(frozen=True)
class SavedFit:
    """The contents of `fit.nc`. `study` is the study as TOML, with files named without their folders.

    `groups` are as the file has them; `migration.current_groups` corrects those of an earlier release.
    """

    study: str
    posterior: Posterior
    groups: Mapping[str, xr.Dataset]
    summary: Document
    versions: dict[str, str]


def encode(saved: SavedFit) -> bytes:
    """Return the bytes of `fit.nc`."""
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
    private = (
        xr.Dataset({"record": np.array(json.dumps(record), object)}),
        _private_draws(posterior, posterior.values, posterior.chains),
        _private_draws(posterior, posterior.prior, 1),
    )
    groups = {**saved.groups, **dict(zip(_PRIVATE_GROUPS, private, strict=True))}
    if posterior.problem.noise:
        groups[hidden_paths.PRIVATE_GROUP] = hidden_paths.private_group(posterior)
    # A checksum is appended because HDF5's own omit text, and its reader can hang on a damaged file.
    return with_checksum(netcdf.write_groups(groups, {"epifit_format": FORMAT}))


def _private_draws(
    posterior: Posterior, draws: Mapping[str, Float[np.ndarray, "draw ..."]], chains: int
) -> xr.Dataset:
    """Return the draws that ArviZ's groups omit.

    They are the sampler's standardised variables and the fitted R0. In ArviZ's groups, `R0` is its value
    under the conditions of the analysis.
    """
    private = {
        name: value for name, value in draws.items() if posterior.parameters[name].internal or name == "R0"
    }
    return dataset(posterior, private, posterior.dims, chains)


def find_fit_file(path: str | os.PathLike[str]) -> Path:
    """Return the path of a saved fit that is given as the file or its folder, or raise `InputError`."""
    file = Path(path) / "fit.nc" if os.path.isdir(path) else Path(path)
    if os.path.isdir(file.parent / "fits") and not os.path.isfile(file):
        raise InputError(f"{file.parent} holds many fits. Give one of the folders in {file.parent / 'fits'}.")
    if not os.path.isfile(file):
        raise InputError(
            f"There is no saved fit at {file}. Give the folder that `epifit fit --out` wrote, or its fit.nc."
        )
    return file


def read(path: Path) -> SavedFit:
    """Return the fit saved in the file `path`."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None
    return decode(content, str(path))


def decode(content: bytes, source: str) -> SavedFit:
    """Return the fit in the bytes of a `fit.nc`, after verifying its checksum. Errors name `source`."""
    if content.startswith((b"PK\x03\x04", b"\x1f\x8b")):
        raise InputError(f"{source} is compressed. Unpack it, and give the fit.nc that it holds.")
    verified = without_checksum(content)
    found = None if verified is None and has_checksum(content) else _format_number(content)
    if found == 0:
        raise InputError(f"{source} was not saved by epifit. For draws from elsewhere, use epifit.analyze.")
    if found and found > FORMAT:
        raise InputError(
            f"{source} has format {found}, and this epifit reads up to {FORMAT}. Upgrade epifit."
        )
    if verified is None or found is None:
        raise InputError(
            f"{source} is truncated, damaged, changed by another program, or not a saved fit. "
            "Copy it again, or repeat the fit from its workflow.toml."
        )
    return _from_groups(netcdf.read_groups(verified), source)


def _format_number(content: bytes) -> int | None:
    """Return a file's format number: 0 for another program's NetCDF file, and None if it is not NetCDF."""
    try:
        return int(netcdf.read_attributes(content).get("epifit_format", 0))
    # HDF5 reports damage with many kinds of exception.
    except Exception:
        return None


def _from_groups(groups: dict[str, xr.Dataset], source: str) -> SavedFit:
    """Rebuild the problem and the posterior from the groups of a file."""
    metadata, private, private_prior = (groups.pop(name) for name in _PRIVATE_GROUPS)
    record = json.loads(metadata["record"].item())
    problem = restore_problem(deserialise(record, source)[1], record["pins"], source)

    def flat(arrays: Mapping[str, xr.DataArray]) -> dict[str, np.ndarray]:
        return {name: array.values.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}

    def variables(public: xr.Dataset, private: xr.Dataset) -> dict[str, xr.DataArray]:
        return {name: private[name] if name in private else public[name] for name in record["variables"]}

    values = variables(groups["posterior"], private)
    draws = flat(values)
    posterior = Posterior(
        problem,
        record["summary"]["seed"],
        groups["posterior"].sizes["chain"],
        {name: tuple(map(str, array.dims[2:])) for name, array in values.items()},
        draws,
        flat(variables(groups["prior"], private_prior)),
        corrected_log_prior(groups["log_prior"], problem, draws),
        {str(name): array.values for name, array in groups.get("sample_stats", {}).items()},
        record["sampler"],
        dict(record["summary"]["timing"]),
    )
    if problem.noise:
        hidden_paths.restore_paths(posterior, groups, groups.pop(hidden_paths.PRIVATE_GROUP), source)
    warnings = record["summary"]["warnings"]
    if problem.inputs.repeated_doses and all(warning["code"] != "repeated_doses" for warning in warnings):
        warnings.insert(0, {"code": "repeated_doses", "message": " ".join(REPEATED_DOSES)})
    return SavedFit(record["study"], posterior, groups, record["summary"], record["versions"])
