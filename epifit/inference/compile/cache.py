"""Compiled functions kept in memory and on disk, so that a later fit neither traces nor compiles them.

Each is stored on disk as StableHLO, from which JAX finds the machine code in the same folder. The cache is
only ever a shortcut: an entry that is damaged, or a folder that cannot be written, costs a compilation.
"""

import contextlib
import hashlib
import os
import platform
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
import platformdirs
from jax._src import compilation_cache

from epifit.dynamics.jax_config import EXACT_ARITHMETIC, jax_settings
from epifit.files import read_verified, with_checksum, write_atomically
from epifit.inference.compile.memory import release_freed_memory

MAX_BYTES = 1_000_000_000
_LIBRARIES = (
    "jax",
    "jaxlib",
    "diffrax",
    "equinox",
    "blackjax",
    "optax",
    "pymc",
    "pytensor",
    "numpy",
    "scipy",
)
_PACKAGE = Path(__file__).parents[2]
# A fit with its forecasts and scenarios has about ten functions.
_MAX_IN_MEMORY = 32
_in_memory: dict[str, "CompiledFunction"] = {}
_lock = threading.RLock()

# Arrays nested in tuples and dictionaries, for which JAX has no static type.
PyTree: TypeAlias = Any
Tree = TypeVar("Tree")


@cache
def folder() -> Path | None:
    """Return `EPIFIT_CACHE` or the user's cache folder, or None if that is "off" or cannot be written."""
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
        return read_verified(self._file(key))

    def put(self, key: str, value: bytes) -> None:
        _keep(self._file(key), value)


def _keep(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        write_atomically(path, with_checksum(content))


def _prune(path: Path) -> None:
    """Delete the oldest files beyond `MAX_BYTES`. Other runs may rename, delete or hold any of them."""
    files = []
    for file in path.iterdir():
        with contextlib.suppress(OSError):
            status = file.stat()
            files.append((status.st_mtime, status.st_size, file))
    total = 0
    for _, size, file in sorted(files, reverse=True):
        total += size
        if total > MAX_BYTES:
            with contextlib.suppress(OSError):
                file.unlink()


def sources_digest(home: Path) -> str:
    """Return a hash of the names and contents of the Python files in a folder and all its subfolders."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(home).as_posix() for path in home.rglob("*.py")):
        digest.update(name.encode() + hashlib.sha256((home / name).read_bytes()).digest())
    return digest.hexdigest()


@cache
def code_digest() -> str:
    """Return a hash of all epifit's code, and of the libraries that a fit's numbers come from."""
    return hashlib.sha256(
        " ".join([*map(version, _LIBRARIES), sources_digest(_PACKAGE)]).encode()
    ).hexdigest()


def platform_digest() -> str:
    """Return a hash of the kind of machine and device. Several may share one cache, as on a cluster."""
    instructions = np.show_config(mode="dicts").get("SIMD Extensions")
    parts = platform.system(), platform.machine(), instructions, jax.default_backend()
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _stored(name: str, make: Callable[[], bytes]) -> bytes:
    home = folder()
    if home is None:
        return make()
    path = home / hashlib.sha256(f"{code_digest()} {platform_digest()} {name}".encode()).hexdigest()
    if (content := read_verified(path)) is None:
        _keep(path, content := make())
    return content


_LEVEL = "xla_backend_optimization_level"
# The solver's loops are chains of scalar arithmetic. Heavier optimisation takes twice as long and gains
# nothing, and a library kernel among them would stop XLA from compiling the sampler's whole loop as one
# function.
_SCALAR_LOOP_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    _LEVEL: 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def _known_options() -> dict[str, Any]:
    """Return those of the options that XLA accepts.

    It renames them now and then, and refuses unknown ones.
    """
    probe, known = jax.jit(lambda: 0).lower(), {}
    for name, value in _SCALAR_LOOP_OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: value})
            known[name] = value
    return known


class CompiledFunction:
    """A function that is compiled on a thread of its own. It may be called from any thread."""

    def __init__(self, lowered: jax.stages.Lowered, options: dict[str, Any]) -> None:
        pool = ThreadPoolExecutor(1)
        self._executable = pool.submit(jax_settings()(lowered.compile), options)
        pool.submit(release_freed_memory)
        pool.shutdown(wait=False)

    def wait(self) -> jax.stages.Compiled:
        """Return JAX's executable, once it has been compiled."""
        return self._executable.result()

    def __call__(self, *arguments: PyTree) -> PyTree:
        with jax_settings():
            return self.wait()(*jax.tree.leaves(arguments))


@jax_settings()
def compiled(
    key: str,
    make: Callable[[], Callable[..., PyTree]],
    *example: PyTree,
    scalar_loops: bool = True,
    thorough: bool = False,
) -> CompiledFunction:
    """Return the function `make()`, compiled for arguments with the structure, shapes and types of `example`.

    `key` must stand for everything that the function reads besides its arguments. It is made and traced only
    if neither memory nor the disk has it. `scalar_loops` selects the compiler's options for the ODE solver.
    `thorough` adds its heaviest optimisation, which saves the filter's longer code a tenth of its time.
    """
    name = f"{key} {signature(example)}"
    with _lock:
        if (function := _in_memory.pop(name, None)) is None:
            leaves, structure = jax.tree.flatten(example)
            lowered = _lowered(name, make, structure, leaves)
            options = EXACT_ARITHMETIC | (_known_options() if scalar_loops else {})
            if thorough and _LEVEL in options:
                options[_LEVEL] = 3
            function = CompiledFunction(lowered, options)
        _in_memory[name] = function
        while len(_in_memory) > _MAX_IN_MEMORY:
            del _in_memory[next(iter(_in_memory))]
    return function


def signature(arguments: PyTree) -> str:
    """Return the structure, the shapes and the types of nested arrays, as text."""
    leaves, structure = jax.tree.flatten(arguments)
    return f"{structure} {[(leaf.shape, leaf.dtype.name) for leaf in leaves]}"


def _lowered(
    name: str, make: Callable[[], Callable[..., PyTree]], structure: PyTree, leaves: list[PyTree]
) -> jax.stages.Lowered:
    """Return the traced function, from disk if it is there. It takes flat arguments, which can be stored."""

    @cache
    def flat() -> jax.stages.Wrapped:
        function = make()
        return jax.jit(lambda *given: function(*jax.tree.unflatten(structure, given)))

    try:
        content = _stored(name, lambda: bytes(jax.export.export(flat())(*leaves).serialize()))
    except NotImplementedError:
        # The implicit method's gradient calls back into Python to raise errors, and that cannot be stored.
        return flat().lower(*leaves)
    return jax.jit(jax.export.deserialize(bytearray(content)).call).lower(*leaves)


@jax_settings()
def to_device(arrays: Tree) -> Tree:
    """Return NumPy arrays as JAX's own, so that they are not copied again at each call."""
    return jax.device_put(arrays)
