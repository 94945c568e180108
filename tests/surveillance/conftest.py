import csv
import io

import openpyxl
import pytest
import typer
from typer.testing import CliRunner

from epifit.cli.data import data
from epifit.errors import InputError
from epifit.surveillance import read_cases


@pytest.fixture
def command():
    """Run `epifit data` in this process."""
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    app.command()(data)

    def run(*arguments, stdin=None):
        result = CliRunner().invoke(app, [str(a) for a in arguments], input=stdin, catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
        return result

    return run


@pytest.fixture
def save(tmp_path):
    """Write bytes, or text in which ` / ` ends a line, and return the path."""

    def write(content, name="cases.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.replace(" / ", "\n").encode())
        return path

    return write


@pytest.fixture
def read(save):
    return lambda content, **options: read_cases(save(content), **options)


@pytest.fixture
def printed():
    """Format a series as one line: `first..last=count` for each period."""

    def show(cases):
        lines = cases.to_frame().to_csv(index=False, float_format="%.15g").split()[1:]
        return " ".join("{}..{}={}".format(*line.split(",")) for line in lines)

    return show


@pytest.fixture
def brief():
    """Format a series as its first day, its last day and its counts. A missing count is left empty."""

    def show(cases):
        rows = [line.split(",") for line in cases.to_frame().to_csv(float_format="%.15g").split()[1:]]
        return f"{rows[0][1]} {rows[-1][2]} {','.join(row[3] for row in rows)}"

    return show


@pytest.fixture
def summarise():
    """Summarise the CSV that `epifit data` prints, under the keys that the reference files use."""

    def summary(output):
        rows = [line.split(",") for line in output.splitlines()[1:]]
        observed = [row for row in rows if row[2]]
        return {
            "observed": len(observed),
            "missing": len(rows) - len(observed),
            "total": sum(int(row[2]) for row in observed),
            "start": observed[0][0],
            "end": observed[-1][1],
            "year": observed[0][0][:4],
        }

    return summary


@pytest.fixture
def refusal(read):
    def message(content, **options):
        with pytest.raises(InputError) as caught:
            read(content, **options)
        return str(caught.value)

    return message


@pytest.fixture(params=["commas", "semicolons", "tabs in UTF-16", "xlsx"])
def read_saved(request, read):
    """Read a comma-separated table as `read` does, after saving it in each of four formats."""

    def stored(cell):
        return int(cell) if cell.isdecimal() and str(int(cell)) == cell else cell or None

    def convert(text):
        rows = list(csv.reader(text.split(" / ")))
        if request.param == "xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(list(map(stored, row)))
            book.save(content := io.BytesIO())
            return content.getvalue()
        delimiter = {"commas": ",", "semicolons": ";"}.get(request.param, "\t")
        csv.writer(content := io.StringIO(), delimiter=delimiter).writerows(rows)
        return content.getvalue().encode("utf-16" if delimiter == "\t" else "utf-8")

    return lambda text, **options: read(convert(text), **options)
