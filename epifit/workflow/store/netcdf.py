"""Groups of labelled arrays as NetCDF-4, written and read through HDF5 itself.

A fit has a hundred small variables, and xarray's back ends spend ten times as long on each. Tests hold these
files to what xarray and ArviZ read from them.
"""

import io
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import h5py
import numpy as np
import xarray as xr

_TIME = {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}


def write_groups(groups: Mapping[str, xr.Dataset], attributes: Mapping[str, Any]) -> bytes:
    """Every dimension must have labels."""
    buffer, numbers = io.BytesIO(), count()
    with h5py.File(buffer, "w", track_order=True, libver=("v108", "v108")) as file:
        file.attrs.update(attributes)
        for name, data in groups.items():
            _write(file.create_group(name, track_order=True), data, numbers)
    return buffer.getvalue()


def _write(group: h5py.Group, data: xr.Dataset, numbers: Iterator[int]) -> None:
    group.attrs.update(data.attrs)
    if labels := [str(name) for name in data.coords if name not in data.dims]:
        group.attrs["coordinates"] = " ".join(labels)
    ids = {dim: np.int32(next(numbers)) for dim in data.dims}
    scales = {dim: _array(group, str(dim), data.variables[dim].values) for dim in ids}
    for dim, scale in scales.items():
        scale.make_scale(dim)
        scale.attrs["_Netcdf4Dimid"] = ids[dim]
    for name, variable in data.variables.items():
        if name not in scales:
            array = _array(group, str(name), variable.values)
            for axis, dim in enumerate(variable.dims):
                array.dims[axis].attach_scale(scales[dim])
            if variable.dims:
                array.attrs["_Netcdf4Coordinates"] = [ids[dim] for dim in variable.dims]


def _array(group: h5py.Group, name: str, values: np.ndarray) -> h5py.Dataset:
    """NetCDF has neither truth values nor dates; these are xarray's conventions for them."""
    attributes: Mapping[str, str] = {}
    if values.dtype.kind == "b":
        values, attributes = values.astype(np.int8), {"dtype": "bool"}
    elif values.dtype.kind == "M":
        values, attributes = values.astype("datetime64[us]").astype(np.int64), _TIME
    elif values.dtype.kind in "OU":
        values = values.astype(h5py.string_dtype())
    array = group.create_dataset(name, data=values, track_order=True, track_times=False)
    array.attrs.update(attributes)
    return array


def read_attributes(content: bytes) -> dict[str, Any]:
    with h5py.File(io.BytesIO(content)) as file:
        return dict(file.attrs)


def read_groups(content: bytes) -> dict[str, xr.Dataset]:
    """Read back `write_groups`."""
    with h5py.File(io.BytesIO(content)) as file:
        return {name: _read(group) for name, group in file.items()}


def _read(group: h5py.Group) -> xr.Dataset:
    arrays, attributes = dict(group.items()), dict(group.attrs)
    dims = {a.attrs["_Netcdf4Dimid"]: name for name, a in arrays.items() if "_Netcdf4Dimid" in a.attrs}
    labels = {*dims.values(), *attributes.pop("coordinates", "").split()}
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for name, array in arrays.items():
        own = (
            [name] if name in dims.values() else [dims[n] for n in array.attrs.get("_Netcdf4Coordinates", ())]
        )
        (coordinates if name in labels else variables)[name] = own, _values(array)
    return xr.Dataset(variables, coordinates, attributes)


def _values(array: h5py.Dataset) -> np.ndarray:
    if array.dtype.kind == "O":
        return np.array(array.asstr()[()], str)
    if "calendar" in array.attrs:
        return array[()].astype("datetime64[us]")
    return array[()].astype(bool) if "dtype" in array.attrs else array[()]
