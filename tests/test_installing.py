"""Installed copies work away from the checkout. These download the dependencies."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PINS = ROOT / "constraints" / f"python{'3.11' if sys.version_info < (3, 12) else '3.12'}.txt"


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_boarding_school_from_an_empty_folder(tmp_path, source):
    def run(*command, **options):
        subprocess.run(command, check=True, timeout=1800, **options)

    scripts, empty = tmp_path / "venv" / "bin", tmp_path / "empty"
    run(sys.executable, "-m", "venv", scripts.parent)
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(scripts / "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (wanted,) = tmp_path.glob("epifit-*.whl")
    run(scripts / "pip", "install", "--quiet", "--constraint", PINS, wanted)
    empty.mkdir()
    run(scripts / "epifit", "run", "boarding_school", cwd=empty)
    out = empty / "results" / "boarding_school"
    assert json.loads((out / "summary.json").read_text())["parameters"]["R0"]["mean"] == pytest.approx(
        3.22, abs=0.06
    )
    assert "<svg" in (out / "report.html").read_text() or "<img" in (out / "report.html").read_text()
