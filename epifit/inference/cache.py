"""Compiled functions kept on disk, so that a later run neither traces nor compiles them.

Each is stored as StableHLO, from which JAX's own cache finds the machine code. The cache is only ever a
shortcut: an entry that is damaged, or a folder that cannot be written, costs a compilation.
"""

import contextlib
import hashlib
import io
import os
import warnings
from collections.abc import Callable, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

import epifit.dynamics
from epifit.files import write_whole

MOST_BYTES = 1_000_000_000
_LIBRARIES = ("jax", "jaxlib", "diffrax", "blackjax", "pymc", "pytensor", "numpy", "scipy")


@cache
def folder() -> Path | None:
    """`EPIFIT_CACHE`, or the user's cache folder; None if that is "off" or cannot be written."""
    chosen = os.environ.get("EPIFIT_CACHE") or platformdirs.user_cache_dir("epifit")
    if chosen == "off":
        return None
    path = Path(chosen).absolute() / "compiled"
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
        # JAX then compiles afresh, which is all that a user could do about it.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")
    return path


def _prune(path: Path) -> None:
    files = sorted(((entry.stat(), entry.path) for entry in os.scandir(path)), key=lambda f: -f[0].st_mtime)
    for (_, name), total in zip(files, np.cumsum([stat.st_size for stat, _ in files]), strict=True):
        if total > MOST_BYTES:
            os.unlink(name)


@cache
def code_digest() -> str:
    """Changes whenever the code or a library that a fit's numbers come from does."""
    digest = hashlib.sha256(" ".join(map(version, _LIBRARIES)).encode())
    package = Path(epifit.dynamics.__file__).parents[1]
    for stage in ("models", "dynamics", "inference"):
        for path in sorted((package / stage).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def _stored(name: str, make: Callable[[], bytes]) -> bytes:
    home = folder()
    if home is None:
        return make()
    path = home / hashlib.sha256(f"{code_digest()} {name}".encode()).hexdigest()
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            return content[32:]
    content = make()
    with contextlib.suppress(OSError):
        write_whole(path, hashlib.sha256(content).digest() + content)
    return content


def arrays(name: str, make: Callable[[], Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The arrays stored under `name`, made if need be."""

    def packed() -> bytes:
        np.savez(buffer := io.BytesIO(), allow_pickle=False, **make())
        return buffer.getvalue()

    return dict(np.load(io.BytesIO(_stored(name, packed)), allow_pickle=False))


def lowered(name: str, make: Callable[[], Callable[..., Any]], *example: Any) -> Any:
    """The function stored under `name`, ready to `compile()` for arguments shaped like `example`."""
    content = _stored(name, lambda: bytes(jax.export.export(jax.jit(make()))(*example).serialize()))
    return jax.jit(jax.export.deserialize(bytearray(content)).call).lower(*example)


# The solver's loops are chains of scalar arithmetic. Heavier optimisation takes twice as long and gains
# nothing, and a library kernel among them would stop XLA from compiling the sampler's whole loop as one
# function.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def _known_options() -> dict[str, Any]:
    """XLA renames its options now and then, and refuses those that it does not know."""
    probe, known = jax.jit(lambda: 0).lower(), {}
    for name, value in _OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            probe.compile({name: value})
            known[name] = value
    return known


def compiled(function: Any) -> Any:
    """Compile what `lowered` gave."""
    return function.compile(_known_options())
