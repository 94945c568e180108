"""Compare epifit's NetCDF writer and reader with xarray's h5netcdf back end, on a fit of ordinary size.

Run `python benchmarks/netcdf.py`. It enlarges a small saved fit, which has a trend and doses, to 4 chains of
1,000 draws and 104 periods. Times are CPU seconds, the shortest of several runs. The exit status is 1 unless
the arrays that are read back are identical to those that were written.
"""

import io
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from epifit.workflow.store import netcdf

SOURCE = Path(__file__).parents[1] / "tests" / "release" / "0.1.0" / "trend_doses" / "fit.nc"
SIZES = {"chain": 4, "draw": 1000, "cases_cell": 104}
REPEATS = 5


def enlarged_groups() -> dict[str, xr.Dataset]:
    """Return the groups of `SOURCE`, with their entries repeated along each dimension in `SIZES`."""
    groups = netcdf.read_groups(SOURCE.read_bytes())
    for name, group in groups.items():
        # The prior has one chain at any size.
        fixed = ("chain",) if name in ("prior", "epifit_prior") else ()
        labels = {
            dim: np.arange(size) for dim, size in SIZES.items() if dim in group.dims and dim not in fixed
        }
        repeated = group.isel({dim: index % group.sizes[dim] for dim, index in labels.items()})
        groups[name] = repeated.assign_coords(labels)
    return groups


def write_with_xarray(groups: Mapping[str, xr.Dataset]) -> bytes:
    """Return the groups as a NetCDF file, written through a temporary file as older xarray requires."""
    with tempfile.TemporaryDirectory() as folder:
        xr.DataTree.from_dict(dict(groups)).to_netcdf(path := Path(folder) / "fit.nc", engine="h5netcdf")
        return path.read_bytes()


def read_with_xarray(content: bytes) -> dict[str, xr.Dataset]:
    """Return the groups of a NetCDF file, loaded into memory."""
    groups = xr.open_groups(io.BytesIO(content), engine="h5netcdf")
    return {path.lstrip("/"): group.load() for path, group in groups.items() if path != "/"}


def cpu_seconds(function: Callable[[], object]) -> float:
    """Return the shortest CPU time of `REPEATS` calls."""
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times)


def main() -> int:
    """Print the times and their ratios, and return the exit status."""
    groups = enlarged_groups()
    content = netcdf.write_groups(groups, {})
    variables = sum(len(group.variables) for group in groups.values())
    print(
        f"{len(groups)} groups, {variables} variables, {len(content) / 1e6:.1f} MB; xarray {xr.__version__}"
    )
    for action, ours, theirs in (
        ("write", lambda: netcdf.write_groups(groups, {}), lambda: write_with_xarray(groups)),
        ("read", lambda: netcdf.read_groups(content), lambda: read_with_xarray(content)),
    ):
        own, library = cpu_seconds(ours), cpu_seconds(theirs)
        print(f"{action:<5}  epifit {own:.3f} s  xarray {library:.3f} s  ratio {library / own:.1f}")
    copies = (
        netcdf.read_groups(content),
        read_with_xarray(content),
        read_with_xarray(write_with_xarray(groups)),
    )
    identical = all(copy[name].identical(group) for copy in copies for name, group in groups.items())
    print("The arrays that were read back are", "identical." if identical else "DIFFERENT.")
    return int(not identical)


if __name__ == "__main__":
    sys.exit(main())
