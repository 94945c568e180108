"""Compiled functions kept on disk, so that a later run neither traces nor compiles them.

Each is stored as StableHLO, from which JAX finds the machine code in the same folder. The cache is only ever
a shortcut: an entry that is damaged, or a folder that cannot be written, costs a compilation.
"""

import contextlib
import hashlib
import os
import platform
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax._src import compilation_cache

from epifit.dynamics.jax_config import EXACT_ARITHMETIC, jax_settings
from epifit.files import read_sealed, sealed, write_whole
from epifit.inference.compile import npz

MOST_BYTES = 1_000_000_000
_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "blackjax", "pymc", "pytensor", "numpy", "scipy")
_PACKAGE = Path(__file__).parents[2]


@cache
def folder() -> Path | None:
    """`EPIFIT_CACHE`, or the user's cache folder; None if that is "off" or cannot be written."""
    chosen = os.environ.get("EPIFIT_CACHE") or platformdirs.user_cache_dir("epifit")
    if chosen == "off":
        return None
    path = Path(os.path.expanduser(chosen)).absolute() / "compiled"
    try:
        path.mkdir(parents=True, exist_ok=True, mode=0o700)
        _prune(path)
    except OSError:
        return None
    if not os.access(path, os.W_OK):
        return None
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
        compilation_cache._cache = _MachineCode(path)  # type: ignore[assignment]
    return path


class _MachineCode:
    """The store behind JAX's compilation cache, which has no public way to choose one.

    JAX's own store writes in place and never replaces a file, so an entry that was cut off stays damaged.
    """

    def __init__(self, path: Path) -> None:
        self._path = path

    def _file(self, key: str) -> Path:
        return self._path / f"{key}-{platform_digest()[:16]}-cache"

    def get(self, key: str) -> bytes | None:
        return read_sealed(self._file(key))

    def put(self, key: str, value: bytes) -> None:
        _keep(self._file(key), value)


def _keep(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        write_whole(path, sealed(content))


def _prune(path: Path) -> None:
    """Delete the oldest files beyond `MOST_BYTES`. Other runs may rename, delete or hold any of them."""
    files = []
    for file in path.iterdir():
        with contextlib.suppress(OSError):
            status = file.stat()
            files.append((status.st_mtime, status.st_size, file))
    total = 0
    for _, size, file in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                file.unlink()


def sources_digest(*folders: Path) -> str:
    """Return a hash of the names and contents of the Python files in these folders and their subfolders."""
    digest = hashlib.sha256()
    for home in folders:
        for name in sorted(path.relative_to(home).as_posix() for path in home.rglob("*.py")):
            digest.update(name.encode() + hashlib.sha256((home / name).read_bytes()).digest())
    return digest.hexdigest()


@cache
def code_digest() -> str:
    """Changes whenever the code or a library that a fit's numbers come from does."""
    sources = sources_digest(*(_PACKAGE / stage for stage in ("models", "dynamics", "problem", "inference")))
    return hashlib.sha256(" ".join([*map(version, _LIBRARIES), sources]).encode()).hexdigest()


def platform_digest() -> str:
    """Tells apart the kinds of machine and of device that may share one cache, as on a cluster."""
    instructions = np.show_config(mode="dicts").get("SIMD Extensions")
    parts = platform.system(), platform.machine(), instructions, jax.default_backend()
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _stored(name: str, make: Callable[[], bytes]) -> bytes:
    home = folder()
    if home is None:
        return make()
    path = home / hashlib.sha256(f"{code_digest()} {platform_digest()} {name}".encode()).hexdigest()
    if (content := read_sealed(path)) is None:
        _keep(path, content := make())
    return content


def arrays(name: str, make: Callable[[], Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The arrays stored under `name`, made if need be."""
    return npz.decode(_stored(name, lambda: npz.encode(make())))


@jax_settings()
def lowered(name: str, make: Callable[[], Callable[..., Any]], *example: Any) -> Any:
    """The function stored under `name`, ready to be `compiled` for arguments shaped like `example`."""
    content = _stored(name, lambda: bytes(jax.export.export(jax.jit(make()))(*example).serialize()))
    return jax.jit(jax.export.deserialize(bytearray(content)).call).lower(*example)


# The solver's loops are chains of scalar arithmetic. Heavier optimisation takes twice as long and gains
# nothing, and a library kernel among them would stop XLA from compiling the sampler's whole loop as one
# function.
_SAMPLER_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def _known_options() -> dict[str, Any]:
    """XLA renames its options now and then, and refuses those that it does not know."""
    probe, known = jax.jit(lambda: 0).lower(), {}
    for name, value in _SAMPLER_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: value})
            known[name] = value
    return known


@jax_settings()
def compiled(function: Any, *, for_sampler: bool = True) -> Callable[..., Any]:
    """Compile what `lowered` gave. The result may be called from any thread."""
    return jax_settings()(function.compile(EXACT_ARITHMETIC | (_known_options() if for_sampler else {})))
