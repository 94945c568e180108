"""The peers' environments, and running a process under a time limit while watching its memory."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from speed.problems import ROOT

PINS = ROOT / "constraints" / f"python{'3.11' if sys.version_info < (3, 12) else '3.12'}.txt"
REQUIREMENTS = {
    # pystan 3.10, the last for Python 3.11, imports pkg_resources.
    "stan": ["pystan", "setuptools<81"],
    "jax": ["nutpie", "numpyro", "--constraint", str(PINS), "--editable", str(ROOT)],
}
SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"


def python_of(environment: str | None) -> Path:
    """The interpreter of an environment, which is made if need be; None is epifit's own."""
    if environment is None:
        return Path(sys.executable)
    home, wanted = ROOT / ".venv-bench" / environment, REQUIREMENTS[environment]
    python, stamp = home / "bin" / "python", home / "requirements.json"
    if not (stamp.exists() and json.loads(stamp.read_text()) == wanted):
        print(f"Installing the peers' environment {home}", flush=True)
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", home], check=True, timeout=60)
        uv = shutil.which("uv", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
        installers = [[uv, "pip", "install", "--python", python, "--compile-bytecode"]] if uv else []
        installers.append([sys.executable, "-m", "pip", "--python", python, "install"])
        if all(subprocess.run([*each, "--quiet", *wanted], timeout=600).returncode for each in installers):
            raise SystemExit(f"Could not install {' '.join(wanted)}. Leave its peers out with --peers.")
        stamp.write_text(json.dumps(wanted))
    return python


def versions(python: Path) -> dict[str, str]:
    site = next((python.parents[1] / "lib").glob("python*/site-packages"), python.parent)
    found = dict(path.stem.split("-", 1) for path in site.glob("*.dist-info"))
    names = ("pystan", "httpstan", "nutpie", "numpyro", "pymc", "jax", "diffrax", "blackjax")
    return {name: found[name] for name in names if name in found}


def caches_in(folder: Path, contender: str) -> dict[str, str]:
    """Variables that put every cache of compiled code in `folder`, so that an empty one is a cold start."""
    variables = {
        "EPIFIT_CACHE": str(folder / "epifit"),
        "XDG_CACHE_HOME": str(folder),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={folder / 'pytensor'}",
    }
    if contender in ("numpyro", "nutpie"):
        variables["JAX_COMPILATION_CACHE_DIR"] = str(folder / "jax")
        variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.05"
    return variables | ({"XLA_FLAGS": SMALL_LOOPS} if contender == "numpyro" else {})


@dataclass(frozen=True)
class Watched:
    """Times are those of `time.time`. `status` is None if stopped; `memory` holds (time, megabytes)."""

    began: float
    ended: float
    status: int | None
    memory: list[tuple[float, float]]


def _megabytes(process: psutil.Process) -> float:
    """Of a process and its children. Pages that forked workers share are counted once, where Linux tells."""
    total = 0
    with contextlib.suppress(psutil.Error):
        children = process.children(recursive=True)
        for each in [process, *children]:
            with contextlib.suppress(psutil.Error):
                memory = each.memory_full_info() if children else each.memory_info()
                total += getattr(memory, "pss", memory.rss)
    return total / 1e6


def watch(
    command: Sequence[Any], variables: Mapping[str, str], log: Path, deadline: Callable[[], float]
) -> Watched:
    """Run `command` until it ends or `deadline()` passes. None of its children outlives it."""
    environment = {**os.environ, "PYTHONPATH": str(ROOT / "benchmarks"), **variables}
    began, memory, status = time.time(), [], None
    with log.open("w") as file:
        process = psutil.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stdout=file, stderr=file, process_group=0
        )
    try:
        while status is None and time.time() < deadline():
            memory.append((time.time(), _megabytes(process)))
            with contextlib.suppress(psutil.TimeoutExpired):
                status = process.wait(1)
        return Watched(began, time.time(), status, memory)
    finally:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
