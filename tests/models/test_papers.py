"""The scripts that reproduce the papers: all agrees but what the models' pages list as corrections."""

import runpy
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "workflows" / "papers"
# How many rows a script has, and for each that differs from the print, how the computed value starts.
EXPECTED = {
    "carrier_vaccination": (
        9,
        {
            "Example 1, if carriers persist": "endemic",
            "Example 2: R(phi)": "3.509319",
            "Example 2 with d = 1/60: R(phi)": "3.495146",
            "Section IV: R(phi) as phi rises, example 2, where gamma = beta": "constant",
            "R(phi) = 0.789 without carriers": "bistable",
        },
    ),
    "carrier_discharge": (
        18,
        {
            "Example: X2": "0.857152",
            "Example: R": "0.30000",
            "Example: N": "2.48285",
            "Example: K": "98.196",
            "With s1 = 0.2: X2": "0.765879",
            "With s1 = 0.2: R": "0.26805",
            "With s1 = 0.2: K": "80.1604",
        },
    ),
    "carrier_ecology": (18, {"Figure 8: Y as r1 rises": "rises"}),
    "saturated_sirv": (
        18,
        {
            "Case I, lam = 9 (as printed): R": "8.08212",
            "Case I, lam = 9 (as printed)": "endemic",
            "Case II, lam = 9 (as printed): R": "6.63371",
            "Case II, lam = 9 (as printed)": "endemic",
            "Case III, lam = 1 (as printed): R": "0.8980",
            "Case III, lam = 1 (as printed)": "elimination",
            "Case IV, lam = 1 (as printed): R": "0.7370",
            "Case IV, lam = 1 (as printed)": "elimination",
            "Theorem 6.1: the endemic state": "stable",
        },
    ),
    "density_sir": (10, {"R > 1, a deadly disease": "host_extinction"}),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_paper_is_reproduced_but_for_its_known_errors(name, monkeypatch, capsys):
    monkeypatch.syspath_prepend(SCRIPTS)
    rows = runpy.run_path(str(SCRIPTS / f"{name}.py"))["rows"]
    count, errors = EXPECTED[name]
    differing = {label: computed for label, _, computed, agrees in rows if not agrees}
    assert len(rows) == count
    assert {label: text[: len(errors.get(label, text))] for label, text in differing.items()} == errors
    assert capsys.readouterr().out.count("DIFFERS") == len(errors)
