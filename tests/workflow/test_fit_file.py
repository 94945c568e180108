import gzip
import shutil

import arviz
import h5py
import numpy as np
import pytest
import release
import xarray as xr
from typer.testing import CliRunner

import epifit
from epifit import InputError
from epifit.cli import app
from epifit.files import with_checksum
from epifit.workflow.store import fit_file, netcdf


@pytest.fixture(scope="module")
def content(school):
    return school._encoded()


def test_a_fit_is_loaded_unchanged(school, tmp_path, same_draws):
    again = epifit.load(school.save(tmp_path / "new" / "fit.nc").parent)
    assert same_draws(again, school)
    assert again.summary == school.summary
    assert again._posterior.problem.inputs.digest() == school._posterior.problem.inputs.digest()
    for name, group in school._groups.items():
        xr.testing.assert_identical(again._groups[name], group)


def test_arviz_reads_the_same_groups(school, tmp_path):
    opened = arviz.from_netcdf(school.save(tmp_path / "fit.nc"))
    for name, group in school._groups.items():
        found = opened[name]
        xr.testing.assert_identical(found.to_dataset() if isinstance(found, xr.DataTree) else found, group)
    assert opened["sample_stats"]["diverging"].dtype == bool


def test_xarray_reads_every_kind_of_array_as_we_do(tmp_path):
    days = np.array(["1891-01-01", "2024-02-29T12:00:01"], "datetime64[s]")
    data = xr.Dataset(
        {
            "x": (("region", "cell"), [[np.nan, np.inf], [-0.0, 1e-300]]),
            "yes": ("cell", [True, False]),
            "n": 3,
        },
        {"region": ["São Tomé", "06/7"], "cell": [0, 1], "day": ("cell", days), "who": ("cell", ["a", ""])},
        {"words": "a b", "none": "", "number": 1},
    )
    groups = {"full": data, "empty": xr.Dataset()}
    (tmp_path / "x.nc").write_bytes(with_checksum(content := netcdf.write_groups(groups, {})))
    for name, group in groups.items():
        xr.testing.assert_identical(xr.load_dataset(tmp_path / "x.nc", group=name, engine="h5netcdf"), group)
        xr.testing.assert_identical(netcdf.read_groups(content)[name], group)


def test_a_file_that_is_truncated_or_has_one_bit_flipped_is_refused(content):
    size = len(content)
    places = [0, 9, 100, *np.random.default_rng(0).integers(size, size=15), size - 80, size - 70, size - 1]
    for place in places:
        flipped = content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :]
        for damaged in (content[:place], flipped):
            with pytest.raises(InputError, match=r"fit\.nc is truncated, damaged"):
                fit_file.decode(damaged, "fit.nc")


def test_other_files_get_their_own_messages(content, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(InputError, match="no saved fit"):
        epifit.load(tmp_path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="not saved by epifit"):
        epifit.load(path)
    path.write_bytes(with_checksum(netcdf.write_groups({}, {"epifit_format": 2})))
    with pytest.raises(InputError, match=r"has format 2.*Upgrade"):
        epifit.load(path)
    path.write_bytes(content)
    with h5py.File(path, "a") as file:
        file["posterior/beta"][0, 0] = 9
    with pytest.raises(InputError, match="changed by another program"):
        epifit.load(path)


def test_a_compressed_fit_is_named_as_compressed(tmp_path):
    folder = release.FOLDER / "plain"
    (tmp_path / "fit.nc.gz").write_bytes(gzip.compress((folder / "fit.nc").read_bytes()))
    for path in (tmp_path / "fit.nc.gz", shutil.make_archive(tmp_path / "results", "zip", folder)):
        with pytest.raises(InputError, match=r"is compressed\. Unpack it"):
            epifit.load(path)


def test_a_fit_whose_name_is_in_capitals_is_analysed(tmp_path):
    path = shutil.copy(release.FOLDER / "plain" / "fit.nc", tmp_path / "FIT.NC")
    assert "R_phi_below_1" in CliRunner().invoke(app, ["analyze", str(path), "--json"]).output


@pytest.mark.parametrize(
    "command", ["analyze {0} --per-draw {0}", "forecast {0} --out {0}", "report {0} --out {0}"]
)
def test_no_other_result_replaces_a_saved_fit(tmp_path, bare_report, command):
    path = shutil.copy(release.FOLDER / "plain" / "fit.nc", tmp_path / "FIT.NC")
    before = path.read_bytes()
    result = CliRunner().invoke(app, [word.format(path) for word in command.split()])
    assert isinstance(result.exception, InputError) and "is a saved fit" in str(result.exception)
    assert path.read_bytes() == before
    assert epifit.load(path).save(path) == path
