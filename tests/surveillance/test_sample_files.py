"""The small files in `cases/`, against what `cases.json` wants of each."""

import json
from pathlib import Path

import pytest

from epifit.errors import InputError

FOLDER = Path(__file__).parent / "cases"
CASES = json.loads((FOLDER / "cases.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[" ".join([case["file"], *case["options"]]) for case in CASES])
def test_each_file_is_read_or_refused_as_wanted(command, summarise, case):
    want, arguments = dict(case["want"]), [FOLDER / case["file"], *case["options"]]
    # A warning would excuse a wrong total, but the right total is required here.
    want.pop("or_says", None)
    says = want.pop("says", None)
    if want.pop("exit", 0):
        with pytest.raises(InputError) as caught:
            command(*arguments)
        assert any(word in str(caught.value) for word in says)
        return
    result = command(*arguments)
    found = summarise(result.stdout)
    assert {key: found[key] for key in want} == want
    if says:
        warnings = " ".join(line for line in result.stderr.splitlines() if line.startswith("Warning"))
        assert any(word in warnings for word in says)
