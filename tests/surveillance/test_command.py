"""`epifit data`, and the commands on its page of the manual."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from epifit.errors import InputError
from epifit.surveillance.options import ReaderOptions

PAGE = (Path(__file__).parents[2] / "docs" / "guides" / "reading-data.md").read_text(encoding="utf-8")
EXAMPLES = re.findall(r"```console\n\$ cat (\S+)\n(.*?)\$ epifit data (.*?)\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize(("name", "content", "arguments", "output"), EXAMPLES, ids=[e[0] for e in EXAMPLES])
def test_the_manual_shows_what_is_printed(command, save, monkeypatch, name, content, arguments, output):
    monkeypatch.chdir(save(content, name).parent)
    result = command(*shlex.split(arguments))
    assert result.stdout == output
    assert "Warning" not in result.stderr
    by_age = ["--age-column", "age"] if "--age-column" in arguments else []
    assert command("-", *by_age, stdin=output).stdout == output


def test_the_manual_has_every_option_and_no_unchecked_command(command):
    flags = set(re.findall(r"--[a-z-]+", command("--help").stdout)) - {"--help"}
    assert len(flags) > len(ReaderOptions.model_fields)
    assert flags <= set(re.findall(r"--[a-z-]+", PAGE))
    assert len(EXAMPLES) == PAGE.count("$ epifit") > 0


def test_assumptions_and_warnings_go_to_standard_error(command):
    result = command("-", stdin="week,cases\n2024W1,1\n2024W2,3\n2024W3,8\n2024W4,9\n")
    assert "Weeks are ISO weeks" in result.stderr
    assert "Warning: The counts never fall" in result.stderr
    assert result.stdout.splitlines()[-1] == "2024-01-22,2024-01-28,9"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--where", "Harare"], "COLUMN=VALUE"),
        (["--where", "a=1", "--where", "a=2"], "two values"),
        (["--period", "fortnight"], "'day', 'week', 'month' or 'year'"),
        (["--linelist", "--cumulative"], "not both"),
        (["--from", "soon"], "takes a date"),
    ],
)
def test_bad_options(command, arguments, message):
    with pytest.raises(InputError, match=message):
        command("-", *arguments, stdin="week,cases\n2024W1,1\n")


def test_the_command_imports_neither_jax_nor_pymc(save):
    script = (
        "import atexit, sys; from epifit.cli import main;"
        "atexit.register(lambda: print(sorted({'jax', 'pandas', 'pymc', 'pytensor'} & set(sys.modules))));"
        "main()"
    )
    arguments = [sys.executable, "-c", script, "data", save("day,cases / 1,3 / 2,1")]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True, timeout=120)
    assert result.stdout.splitlines() == ["start,end,count", "1,1,3", "2,2,1", "['pandas']"]
