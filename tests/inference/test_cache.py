import os
import platform
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from epifit.files import read_verified
from epifit.inference.compile import cache
from epifit.inference.mcmc import npz
from epifit.inference.mcmc.checkpoint import Checkpoint

# Prints how often it traced its function, and how often JAX found machine code for it.
COMPILING = """
import jax, numpy as np
from epifit.inference.compile import cache

# JAX decides at its first compilation whether it has a cache.
jax.jit(lambda x: x + 1)(0)
cache.folder()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
traced, events, x = [], [], np.arange(3.0)
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
function = cache.compiled("f", lambda: traced.append(1) or jax.numpy.sin, x, scalar_loops=False)
np.testing.assert_allclose(function(x), np.sin(x), 1e-14)
print(len(traced), events.count("/jax/compilation_cache/cache_hits"))
"""


def test_a_damaged_entry_of_either_kind_is_replaced(tmp_path):
    def run():
        environment = os.environ | {"EPIFIT_CACHE": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", COMPILING], env=environment, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")
        return [int(count) for count in done.stdout.split()]

    assert run() == [1, 0]
    entries = list((tmp_path / "compiled").iterdir())
    assert sorted(path.name.endswith("-cache") for path in entries) == [False, True]
    for path in entries:
        path.write_bytes(path.read_bytes()[:-100])
    assert run() == [1, 0]
    assert all(map(read_verified, entries))
    assert run() == [0, 1]


@pytest.mark.parametrize(
    ("owner", "name", "other"),
    [
        (platform, "system", "Plan 9"),
        (platform, "machine", "riscv64"),
        (jax, "default_backend", "tpu"),
        (np, "show_config", {"SIMD Extensions": {"found": ["MMX"]}}),
    ],
)
def test_another_platform_shares_no_entry(tmp_path, monkeypatch, owner, name, other):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    machine_code = cache._MachineCode(tmp_path)
    machine_code.put("key", b"ours")
    cache._stored("x", lambda: b"1")
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, lambda **_: other)
        assert (machine_code.get("key"), cache._stored("x", lambda: b"2")) == (None, b"2")
    assert (machine_code.get("key"), cache._stored("x", lambda: b"3")) == (b"ours", b"1")


@pytest.mark.parametrize("method", ["stat", "unlink"])
def test_pruning_goes_on_when_another_run_removes_a_file_first(tmp_path, monkeypatch, method):
    for age in range(5):
        (tmp_path / str(age)).write_bytes(b"12345")
        os.utime(tmp_path / str(age), (1000 - age, 1000 - age))
    real = getattr(Path, method)

    def too_late(path, **options):
        if path.name == "2":
            os.unlink(path)
        return real(path, **options)

    with monkeypatch.context() as patch:
        patch.setattr(cache, "MAX_BYTES", 10)
        patch.setattr(Path, method, too_late)
        cache._prune(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["0", "1"]


def test_the_hash_of_the_sources_covers_subfolders_and_names(tmp_path):
    file = tmp_path / "noise" / "filter.py"
    file.parent.mkdir()
    digests = [cache.sources_digest(tmp_path)]
    for change in (file.touch, lambda: file.write_text("x = 1"), lambda: file.rename(tmp_path / file.name)):
        change()
        digests.append(cache.sources_digest(tmp_path))
    assert len(set(digests)) == 4
    (tmp_path / "noise" / "filter.pyc").touch()
    assert cache.sources_digest(tmp_path) == digests[-1]


def test_a_saved_step_comes_back_with_nothing_added(tmp_path, monkeypatch):
    savez = np.savez

    def as_in_numpy_2_1(file, **arrays):
        assert "allow_pickle" not in arrays, "This NumPy would save the option as an array."
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", as_in_numpy_2_1)
    Checkpoint(tmp_path).step("one", lambda: {"x": np.array(2.5)})
    assert Checkpoint(tmp_path).step("one", pytest.fail) == {"x": 2.5}


def test_objects_are_never_pickled():
    with pytest.raises(TypeError, match="holds Python objects"):
        npz.encode({"x": np.array([{}])})
