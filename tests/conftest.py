import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from filelock import FileLock

os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
# The scripts there are for that release, and some import its private modules.
collect_ignore_glob = ["release/0.1.0/*"]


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


def _table(values, first="2024-01-01", days=7, **columns):
    start = pd.Timestamp(first) + pd.to_timedelta(days * np.arange(len(values)), "D")
    return pd.DataFrame(
        {"start": start, "end": start + pd.Timedelta(days=days - 1), "count": values, **columns}
    )


@pytest.fixture(scope="session")
def table():
    """A series over equal periods."""
    return _table


@pytest.fixture(scope="session")
def make_problem():
    """The problem of a study's keys; by default `sir`, with twelve weeks from 2024-01-01."""

    from epifit.problem.build import build_problem
    from epifit.workflow.study.inputs import load_inputs
    from epifit.workflow.study.schema import checked_study

    def make(**keys):
        usual = {"model": "sir", "population": 1e5, "data": _table(np.arange(5, 17))}
        return build_problem(load_inputs(checked_study(usual | keys, "test")))

    return make


@pytest.fixture
def compilations(monkeypatch):
    """Return a list that grows by one for each function that is not found in memory."""
    from epifit.inference.compile import cache

    names, stored = [], cache._stored
    monkeypatch.setattr(cache, "_stored", lambda name, make: names.append(name) or stored(name, make))
    return names
