import os
import tempfile
from pathlib import Path

import pytest
from filelock import FileLock

os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")


@pytest.fixture(scope="session")
def shared():
    """Find a file in the folder of outside material, which the project may not contain."""
    folder = os.environ.get("EPIFIT_SHARED")
    if not folder:
        pytest.skip("EPIFIT_SHARED is unset, so the outside reference files are not available")

    def find(name):
        path = Path(folder).resolve() / name
        assert path.is_file(), f"EPIFIT_SHARED is set, but {path} is missing"
        return path

    return find


def pytest_configure(config):
    """Give all processes of a run one compile cache, apart from the user's own."""
    config.cache_folder = None
    if "EPIFIT_CACHE" not in os.environ:
        config.cache_folder = tempfile.TemporaryDirectory(prefix="epifit-cache-")
        os.environ["EPIFIT_CACHE"] = config.cache_folder.name


def pytest_unconfigure(config):
    if config.cache_folder:
        config.cache_folder.cleanup()


def _fitted_once(name, tmp_path_factory):
    import epifit

    base = tmp_path_factory.getbasetemp()
    path = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / f"{name}.nc"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            epifit.run(name, progress=False).save(path)
    return epifit.load(path)


@pytest.fixture(scope="session")
def school(tmp_path_factory):
    return _fitted_once("boarding_school", tmp_path_factory)


@pytest.fixture(scope="session")
def zimbabwe(tmp_path_factory):
    return _fitted_once("zimbabwe_cholera", tmp_path_factory)
