"""Write and read groups of labelled arrays as NetCDF-4, directly through h5py.

xarray can do the same, but it is slow for many small variables. For a fit with 96 variables and 12 MB, its
h5netcdf back end takes 13 times as long to write (0.61 s against 0.05 s) and 6 times as long to read (0.32 s
against 0.05 s); `benchmarks/netcdf.py` measures this. A batch pays that for every place, and every command on
a saved fit pays it again. Tests check that xarray and ArviZ read the same arrays from these files.
"""

import io
from collections.abc import Iterator, Mapping
from itertools import count

import h5py
import numpy as np
import xarray as xr

from epifit.models.toml_files import Document

_TIME_ENCODING = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


def write_groups(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, object]) -> bytes:
    """Return a NetCDF-4 file with these groups and global attributes. Every dimension needs coordinates."""
    buffer, dimension_ids = io.BytesIO(), count()
    with h5py.File(buffer, "w", track_order=True, libver=("v108", "v108")) as file:
        file.attrs.update(attributes)
        for name, data in groups.items():
            _write_group(file.create_group(name, track_order=True), data, dimension_ids)
    return buffer.getvalue()


def _write_group(group: h5py.Group, data: xr.Dataset, dimension_ids: Iterator[int]) -> None:
    """Write a dataset, with each dimension as an HDF5 dimension scale whose id is unique in the file."""
    group.attrs.update(data.attrs)
    if labels := [str(name) for name in data.coords if name not in data.dims]:
        group.attrs["coordinates"] = " ".join(labels)
    ids = {dim: np.int32(next(dimension_ids)) for dim in data.dims}
    scales = {dim: _write_array(group, str(dim), data.variables[dim].values) for dim in ids}
    for dim, scale in scales.items():
        scale.make_scale(dim)
        scale.attrs["_Netcdf4Dimid"] = ids[dim]
    for name, variable in data.variables.items():
        if name not in scales:
            array = _write_array(group, str(name), variable.values)
            for axis, dim in enumerate(variable.dims):
                array.dims[axis].attach_scale(scales[dim])
            if variable.dims:
                array.attrs["_Netcdf4Coordinates"] = [ids[dim] for dim in variable.dims]


def _write_array(group: h5py.Group, name: str, values: np.ndarray) -> h5py.Dataset:
    """Write and return one array. NetCDF lacks booleans and dates, so those follow xarray's conventions."""
    attributes: Mapping[str, str] = {}
    if values.dtype.kind == "b":
        values, attributes = values.astype(np.int8), {"dtype": "bool"}
    elif values.dtype.kind == "M":
        values, attributes = values.astype("datetime64[us]").astype(np.int64), _TIME_ENCODING
    elif values.dtype.kind in "OU":
        values = values.astype(h5py.string_dtype())
    array = group.create_dataset(name, data=values, track_order=True, track_times=False)
    array.attrs.update(attributes)
    return array


def read_attributes(content: bytes) -> Document:
    """Return the global attributes of a NetCDF-4 file."""
    with h5py.File(io.BytesIO(content)) as file:
        return dict(file.attrs)


def read_groups(content: bytes) -> dict[str, xr.Dataset]:
    """Return the groups of a file that `write_groups` wrote, by name."""
    with h5py.File(io.BytesIO(content)) as file:
        return {name: _read_group(group) for name, group in file.items()}


def _read_group(group: h5py.Group) -> xr.Dataset:
    arrays, attributes = dict(group.items()), dict(group.attrs)
    dims = {a.attrs["_Netcdf4Dimid"]: name for name, a in arrays.items() if "_Netcdf4Dimid" in a.attrs}
    labels = {*dims.values(), *attributes.pop("coordinates", "").split()}
    variables: dict[str, tuple[list[str], np.ndarray]] = {}
    coordinates: dict[str, tuple[list[str], np.ndarray]] = {}
    for name, array in arrays.items():
        axes = (
            [name] if name in dims.values() else [dims[n] for n in array.attrs.get("_Netcdf4Coordinates", ())]
        )
        (coordinates if name in labels else variables)[name] = axes, _read_array(array)
    return xr.Dataset(variables, coordinates, attributes)


def _read_array(array: h5py.Dataset) -> np.ndarray:
    """Return an array's values, decoding text, dates and booleans."""
    if array.dtype.kind == "O":
        return np.array(array.asstr()[()], str)
    if "calendar" in array.attrs:
        return array[()].astype("datetime64[us]")
    return array[()].astype(bool) if "dtype" in array.attrs else array[()]
