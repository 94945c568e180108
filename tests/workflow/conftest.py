import numpy as np
import pytest
import tomli_w

import epifit.report
from epifit.inference import program
from epifit.inference.compile import cache
from epifit.models.toml_files import read_document
from epifit.workflow.study.schema import study_path

SCHOOL = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


class Studies:
    """Writes short versions of the boarding school's study, which all share its compiled code."""

    counts = SCHOOL

    def __init__(self, folder):
        self.folder = folder

    def document(self, **changes):
        short = {"data": {"file": "cases.csv"}, "sampler": {"draws": 50, "tune": 50, "retries": 0}}
        document = read_document(study_path("boarding_school")) | short | changes
        return {key: value for key, value in document.items() if value is not None}

    def write(self, name="study.toml", counts=SCHOOL, **changes):
        (self.folder / "cases.csv").write_text("date,in_bed\n" + "".join(self.rows(counts)))
        (self.folder / name).write_text(tomli_w.dumps(self.document(**changes)))
        return self.folder / name

    def write_places(self, places, **changes):
        """Write a study that repeats over `places`, a mapping of names to counts, and return its path."""
        rows = [row for place, counts in places.items() for row in self.rows(counts, f'"{place}",')]
        (self.folder / "places.csv").write_text("school,date,in_bed\n" + "".join(rows), "utf-8")
        keys = {"data": {"file": "places.csv"}, "each": "school", "population": dict.fromkeys(places, 763)}
        return self.write(**keys | changes)

    @staticmethod
    def rows(counts, prefix=""):
        return [f"{prefix}{np.datetime64('1978-01-22') + day},{count}\n" for day, count in enumerate(counts)]


@pytest.fixture
def studies(tmp_path):
    return Studies(tmp_path)


@pytest.fixture
def bare_report(monkeypatch):
    """Skip drawing the report, which takes longer than these fits and has tests of its own."""
    monkeypatch.setattr(epifit.report, "render", lambda context: f"report of {context.title}")


@pytest.fixture
def no_compiling(monkeypatch):
    monkeypatch.setattr(cache, "_in_memory", {})
    monkeypatch.setattr(cache, "_stored", lambda *_: pytest.fail("something was compiled"))


@pytest.fixture
def chunks(monkeypatch):
    """Return a list that grows by one for each chunk of a chain's transitions that is computed."""
    calls, chunk = [], program.CompiledProgram.chunk
    monkeypatch.setattr(program.CompiledProgram, "chunk", lambda *given: calls.append(1) or chunk(*given))
    return calls


@pytest.fixture(scope="session")
def same_draws():
    def compare(one, other):
        first, second = one._posterior.values, other._posterior.values
        return first.keys() == second.keys() and all(np.array_equal(first[k], second[k]) for k in first)

    return compare


@pytest.fixture(scope="session")
def contents():
    """Return a function that reads the result files in a folder, by name."""

    def read(folder):
        files = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
        return {file.as_posix(): (folder / file).read_bytes() for file in files if file.parts[0] != ".epifit"}

    return read
