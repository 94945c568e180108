"""The functions, flags and output keys of each release keep working. New ones may be added."""

import json
import runpy

import pytest
import release

RECORD = json.loads((release.FOLDER / "interface.json").read_bytes())
RECORDS = {
    file.parent.name: json.loads(file.read_bytes())
    for file in sorted(release.FOLDER.parent.glob("*/interface.json"))
}


def recorded(kind):
    return [(version, name) for version, record in RECORDS.items() for name in record[kind]]


def test_its_program_runs_and_gets_the_same_columns(tmp_path):
    tables = runpy.run_path(str(release.FOLDER / "program.py"))["main"](tmp_path)
    release.assert_kept(RECORD["tables"], tables)


@pytest.mark.parametrize(("version", "name"), recorded("signatures"))
def test_a_function_takes_the_same_arguments(version, name):
    then, now = RECORDS[version]["signatures"][name], release.signatures()[name]
    # An argument that was required may since have gained a default.
    required = {key: {"default": None} for key, parameter in then.items() if parameter["default"] is None}
    assert {key: now.get(key, {}) | required.get(key, {}) for key in then} == then
    positional = [key for key, parameter in then.items() if parameter["kind"] == "POSITIONAL_OR_KEYWORD"]
    assert list(now)[: len(positional)] == positional
    added = [parameter for key, parameter in now.items() if key not in then]
    assert all(parameter["default"] or parameter["kind"].startswith("VAR_") for parameter in added)


@pytest.mark.parametrize(("version", "name"), recorded("flags"))
def test_a_command_takes_the_same_flags(version, name):
    then, now = RECORDS[version]["flags"][name], release.flags()[name]
    assert now["arguments"] == then["arguments"]
    assert now["flags"].items() >= then["flags"].items()
    assert set(now["repeatable"]) >= set(then["repeatable"])
    assert set(now["required"]) <= set(then["required"])


@pytest.mark.parametrize("command", RECORD["outputs"])
def test_a_command_gives_the_same_files_keys_and_columns(command, tmp_path):
    release.assert_kept(RECORD["outputs"][command], release.output_keys(command, tmp_path))
