import csv
import io

import pandas as pd
import pytest

from epifit.tables import csv_bytes


def read_back(text):
    content = csv_bytes(pd.DataFrame({text: [text], "number": [-1.5]})).decode()
    return list(csv.reader(io.StringIO(content, newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t1", "\r=1", "  =1", "＝1"])
def test_a_formula_stays_text_in_cells_and_headers(text):
    assert read_back(text) == [[f"'{text}", "number"], [f"'{text}", "-1.5"]]


@pytest.mark.parametrize("text", ["06", "-1", "-1e-3", "a=b", 'São "x", y', "a\r=b", "a\r\n=b"])
def test_other_text_is_unchanged(text):
    assert read_back(text) == [[text, "number"], [text, "-1.5"]]
