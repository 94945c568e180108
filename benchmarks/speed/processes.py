"""The peers' environments, and running a process under a time limit and measuring it."""

import contextlib
import json
import os
import platform
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from speed.problems import ROOT

HOME = ROOT / ".venv-bench"
PINS = ROOT / "constraints" / f"python{'3.11' if sys.version_info < (3, 12) else '3.12'}.txt"
REQUIREMENTS = {"numpyro": ["numpyro", "diffrax", "--constraint", str(PINS)], "pypomp": ["pypomp==1.2.0"]}
# NumPyro gets the option of XLA that makes epifit's loops quick.
SMALL_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"


def _python_for_pypomp() -> str:
    """Return an interpreter of Python 3.12 or later."""
    if sys.version_info >= (3, 12):
        return sys.executable
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    for python in [*pyenv.glob("versions/3.12.*/bin/python3"), shutil.which("python3.12")]:
        if python:
            return str(python)
    raise SystemExit("pypomp needs Python 3.12. Put python3.12 on the path, or leave it out with --peers.")


def python_of(peer: str) -> Path:
    """Return the interpreter for a contender. A peer's environment is made if need be."""
    if peer not in REQUIREMENTS:
        return Path(sys.executable)
    home, wanted = HOME / peer, REQUIREMENTS[peer]
    python, stamp = home / "bin" / "python", home / "requirements.json"
    if not (stamp.exists() and json.loads(stamp.read_text()) == wanted):
        print(f"Installing {peer} into {home}", flush=True)
        base = _python_for_pypomp() if peer == "pypomp" else sys.executable
        subprocess.run([base, "-m", "venv", "--without-pip", home], check=True, timeout=60)
        uv = shutil.which("uv", path=os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()]))
        installers = [[uv, "pip", "install", "--python", python, "--compile-bytecode"]] if uv else []
        installers.append([sys.executable, "-m", "pip", "--python", python, "install"])
        if all(subprocess.run([*each, "--quiet", *wanted], timeout=600).returncode for each in installers):
            raise SystemExit(f"Could not install {' '.join(wanted)}. Leave {peer} out with --peers.")
        stamp.write_text(json.dumps(wanted))
    return python


def find_cmdstan(named: Path | None) -> Path:
    """Return CmdStan's folder: the one that is named, that in CMDSTAN, or a new one from conda-forge."""
    own = HOME / "cmdstan"
    folder = Path(named or os.environ.get("CMDSTAN") or own / "bin" / "cmdstan").absolute()
    installer = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if folder.is_relative_to(own) and not folder.exists() and installer:
        print(f"Installing CmdStan from conda-forge into {own}", flush=True)
        subprocess.run(
            [installer, "create", "-y", "-q", "-p", own, "-c", "conda-forge", "cmdstan"], check=True
        )
    if not (folder / "makefile").exists():
        raise SystemExit(
            f"There is no CmdStan in {folder}. Name its folder with --cmdstan, install micromamba or conda "
            "so that it can be fetched, or leave Stan out with --peers."
        )
    return folder


def versions(python: Path) -> dict[str, str]:
    """Return the versions of the samplers and solvers in an interpreter's environment."""
    site = next((python.parents[1] / "lib").glob("python*/site-packages"), python.parent)
    found = dict(path.stem.split("-", 1) for path in site.glob("*.dist-info"))
    return {
        name: found[name] for name in ("numpyro", "pypomp", "jax", "diffrax", "blackjax") if name in found
    }


def machine() -> str:
    """Return the cores, the processor, the memory and the version of Python."""
    lines = Path("/proc/cpuinfo").read_text().splitlines() if sys.platform == "linux" else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine())
    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} cores ({name}), {memory:.0f} GiB, Python {platform.python_version()}"


def caches_in(folder: Path) -> dict[str, str]:
    """Return variables that put every cache of compiled code in `folder`, so that an empty one is cold."""
    return {
        "EPIFIT_CACHE": str(folder / "epifit"),
        "XDG_CACHE_HOME": str(folder),
        "NUMBA_CACHE_DIR": str(folder / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={folder / 'pytensor'}",
    }


class Finished(NamedTuple):
    """When a process `began`, by `time.time`. `status` is None if it was stopped."""

    began: float
    seconds: float
    status: int | None
    peak_gb: float


def run(command: Sequence[Any], variables: Mapping[str, str], log: Path, seconds: float) -> Finished:
    """Run `command` in the folder of `log` until it ends or the `seconds` pass. No child outlives it."""
    environment, began = {**os.environ, "PYTHONPATH": str(ROOT / "benchmarks"), **variables}, time.time()
    with log.open("w") as file:
        streams = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
        process = subprocess.Popen(command, env=environment, cwd=log.parent, process_group=0, **streams)

    def stop() -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)

    timer = threading.Timer(seconds, stop)
    timer.start()
    try:
        _, status, usage = os.wait4(process.pid, 0)
    finally:
        timer.cancel()
        stop()
    process.returncode, spent = os.waitstatus_to_exitcode(status), time.time() - began
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Finished(began, spent, None if spent >= seconds else process.returncode, peak)
