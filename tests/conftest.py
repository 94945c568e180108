import os
from pathlib import Path

import pytest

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
