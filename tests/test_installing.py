"""Installed copies work away from the checkout. The slow tests download the dependencies."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]
PINS = ROOT / "constraints" / f"python{'3.11' if sys.version_info < (3, 12) else '3.12'}.txt"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
DECLARED = [
    Requirement(text) for text in PROJECT["dependencies"] + PROJECT["optional-dependencies"]["cluster"]
]
# Between them, these call every library that epifit declares.
AT_THE_LOWEST = (
    "tests/release",
    "tests/surveillance",
    "tests/cli",
    "tests/models/test_models_command.py",
    "tests/inference/test_cache.py",
    "tests/workflow/test_api.py",
    "tests/workflow/test_dask.py",
    "tests/workflow/test_running.py",
    "tests/workflow/test_fit_file.py",
)


def run(*command, **options):
    subprocess.run(command, check=True, timeout=3600, **options)


@pytest.mark.parametrize("file", sorted(ROOT.glob("constraints/*.txt")), ids=lambda file: file.name)
def test_each_tested_version_is_within_the_declared_bounds(file):
    pins = dict(line.split("==") for line in file.read_text("utf-8").splitlines() if line[0] != "#")
    assert not [str(needed) for needed in DECLARED if pins[needed.name] not in needed.specifier]


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the oldest libraries have no wheels for this Python")
def test_the_lowest_declared_versions_work(tmp_path):
    lowest = [
        f"{needed.name}=={bound.version}"
        for needed in DECLARED
        for bound in needed.specifier
        if bound.operator == ">="
    ]
    assert len(lowest) == len(DECLARED)
    scripts = tmp_path / "venv" / "bin"
    run(sys.executable, "-m", "venv", scripts.parent)
    run(scripts / "pip", "install", "--quiet", "--editable", f"{ROOT}[test]", *lowest)
    environment = os.environ | {"EPIFIT_CACHE": str(tmp_path / "cache")}
    run(scripts / "pytest", "--quiet", "--disable-warnings", *AT_THE_LOWEST, cwd=ROOT, env=environment)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_readmes_first_command_from_an_empty_folder(tmp_path, source):
    scripts, empty = tmp_path / "venv" / "bin", tmp_path / "empty"
    run(sys.executable, "-m", "venv", scripts.parent)
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(scripts / "pip", "wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (wanted,) = tmp_path.glob("epifit-*.whl")
    run(scripts / "pip", "install", "--quiet", "--constraint", PINS, wanted)
    empty.mkdir()
    arguments = re.findall(r"^    epifit (.*)", (ROOT / "README.md").read_text("utf-8"), re.M)[0].split()
    run(scripts / "epifit", *arguments, cwd=empty)
    out = empty / "results" / arguments[-1]
    summary = json.loads((out / "summary.json").read_text())
    assert summary["disease"] == "cholera" and 1.6 < summary["parameters"]["R0"]["median"] < 2
    assert '<script type="module">' in (out / "report.html").read_text("utf-8")
