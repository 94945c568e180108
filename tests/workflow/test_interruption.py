"""Runs in real processes are stopped by real signals, and resume."""

import os
import shutil
import signal
import subprocess
import sys

import pytest

import epifit
from epifit import InputError

# The command line, paused after its tenth saved step so that the signal always finds it sampling.
STALLING = """
import itertools, signal, threading
from epifit.cli import main
from epifit.inference.mcmc import checkpoint

signal.signal(signal.SIGINT, signal.default_int_handler)
steps, write = itertools.count(1), checkpoint.write_atomically

def write_or_stall(*given):
    if (step := next(steps)) > 10:
        if step == 11:
            print("stalled", flush=True)
        threading.Event().wait()
    write(*given)

checkpoint.write_atomically = write_or_stall
main()
"""
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and permissions")


@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_a_stopped_run_resumes_to_the_draws_of_an_uninterrupted_one(
    studies, tmp_path, name, same_draws, chunks, bare_report, contents
):
    study, out = studies.write(), tmp_path / "out"
    uninterrupted, needed = epifit.run(study), len(chunks)
    command = [sys.executable, "-c", STALLING, "run", study, "--out", out]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "stalled\n", process.stderr.read()
            with pytest.raises(InputError, match="Another run is writing"):
                epifit.run(study, out=out)
            process.send_signal(signal.Signals[name])
            _, said = process.communicate(timeout=120)
        finally:
            process.kill()
    if name == "SIGINT":
        assert (process.returncode, said) == (130, "Stopped. Run the same command again to resume.\n")
    assert not contents(out)
    chunks.clear()
    epifit.run(study, out=out)
    assert 0 < len(chunks) < needed
    assert same_draws(epifit.load(out), uninterrupted)


def test_a_read_only_folder_is_refused_before_jax_is_imported(studies, tmp_path):
    # Root may write anywhere until it gives that up.
    unprivileged = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if unprivileged and (not shutil.which("setpriv") or subprocess.run([*unprivileged, "true"]).returncode):
        pytest.skip("root cannot be kept from writing here")
    (tmp_path / "locked").mkdir(mode=0o555)
    code = "import sys; sys.modules['jax'] = None; from epifit.cli import main; main()"
    command = [
        *unprivileged,
        sys.executable,
        "-c",
        code,
        "run",
        studies.write(),
        "--out",
        tmp_path / "locked" / "out",
    ]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2, done.stderr
    assert done.stderr.startswith(f"Error: Cannot write to {tmp_path / 'locked'} (Permission denied).")


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_a_damaged_cache_costs_only_time(studies, tmp_path):
    study, cache = studies.write(), tmp_path / "cache"
    code = "import sys, epifit; print(epifit.run(sys.argv[1])._posterior.values['beta'].tobytes().hex())"

    def draws():
        environment = os.environ | {"EPIFIT_CACHE": str(cache)}
        done = subprocess.run([sys.executable, "-c", code, study], env=environment, capture_output=True)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    first, damaged = draws(), {}
    entries = [path for path in cache.rglob("*") if path.is_file()]
    assert draws() == first
    assert set(cache.rglob("jit_call*")) <= set(entries)
    for machine_code in (True, False):
        kind = sorted(path for path in entries if path.name.endswith("-cache") == machine_code)
        assert len(kind) >= 3
        for number, path in enumerate(kind):
            content = bytearray(path.read_bytes())
            content[len(content) // 2] ^= 1
            damaged[path] = content[: [len(content), len(content) // 2, 0][number % 3]]
            path.write_bytes(damaged[path])
    assert draws() == first
    assert not [path for path in damaged if path.exists() and path.read_bytes() == damaged[path]]
