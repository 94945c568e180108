import json
import sys

import pytest

import epifit
import epifit.report
from epifit.cli import main
from epifit.workflow.study.schema import BUNDLED, read_study

SCHOOL = BUNDLED / "data" / "boarding_school.csv"
# The bundled study's own settings, so that its compiled code serves.
FLAGS = ["--model", "sir", "--observe", "I", "--prior", "beta=Normal(2, 1)"]
FLAGS += ["--prior", "gamma=Normal(0.4, 0.5)", "--prior", "overdispersion=Exponential(5)"]
FLAGS += ["--set", "initial_I=1", "--set", "reporting_fraction=1"]


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run the command line in an empty folder; gives its exit status, output and messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(epifit.report, "render", lambda _: "The report has tests of its own.")

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["epifit", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code or 0, *capsys.readouterr()

    return run


def test_fit_from_standard_input_writes_results_that_run_repeats(command, tmp_path, monkeypatch):
    with SCHOOL.open() as cases:
        monkeypatch.setattr(sys, "stdin", cases)
        flags = ["--population", 763, "--probability", "R0 > 3.2", "--seed", 5]
        status, printed, _ = command("fit", "-", *FLAGS, *flags, "--out", "first")
    assert status == 0
    assert printed.rstrip().endswith("report.html")
    first = json.loads((tmp_path / "first" / "summary.json").read_text())
    assert first["parameters"]["R0"]["mean"] == pytest.approx(3.22, abs=0.05)
    assert 0.3 < first["probabilities"]["R0 > 3.2"]["value"] < 0.7
    assert command("run", "first")[0] == 0
    again = epifit.load(tmp_path / "results" / "first").summary
    assert (again["parameters"], again["probabilities"]) == (first["parameters"], first["probabilities"])


def test_a_fit_that_has_not_converged_is_written_with_status_3(command, tmp_path):
    status, _, _ = command("fit", SCHOOL, *FLAGS, "--population", 763, "--draws", 10, "--out", "out")
    assert status == 3
    assert not epifit.load(tmp_path / "out").converged


def test_each_has_status_4_while_a_place_fails(command, tmp_path):
    rows = SCHOOL.read_text().splitlines()
    lines = [f"school,{rows[0]}", *(f"{school},{row}" for school in ("A", "B") for row in rows[1:])]
    (tmp_path / "cases.csv").write_text("\n".join(lines))
    (tmp_path / "people.csv").write_text("school,population\nA,763\n")
    arguments = ["fit", "cases.csv", *FLAGS, "--population", "people.csv", "--draws", 10, "--out", "out"]
    status, printed, said = command(*arguments, "--each", "school")
    assert status == 4
    assert "B cannot be fitted. The populations have no 'B'" in said
    assert [line.split()[:2] for line in printed.splitlines()[1:3]] == [["A", "not"], ["B", "failed"]]
    assert read_study(tmp_path / "out").each.column == "school"
    (tmp_path / "people.csv").write_text("school,population\nA,763\nB,763\n")
    status, _, said = command("run", "out", "--out", "out")
    assert status == 3
    assert "1 of the 2 fits is already in out" in said


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--probability", "R0 >"], "probability"),
        (["--set", "R0"], "NAME=VALUE"),
        (["--scheduler", "tcp://127.0.0.1:1"], "Add --each"),
        (["--model", "sir"], "Two of the models"),
        (["--each", "school"], "school"),
        (["--population", "many"], "Give a number of people"),
    ],
)
def test_bad_input_is_one_message_and_status_2(command, tmp_path, flags, message):
    status, printed, said = command("fit", SCHOOL, *FLAGS, "--population", 763, "--out", "out", *flags)
    assert (status, printed, said.count("\n")) == (2, "", 1)
    assert message in said
    assert not (tmp_path / "out").exists()
