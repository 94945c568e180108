"""A spreadsheet's error is a count that is not known. It never becomes zero in silence."""

import io

import openpyxl
import pytest
import xlwt
from odf import opendocument, table, text

WEEKS = ["2024-W01", "2024-W02", "2024-W03", "2024-W04", "2024-W05"]
EXPECTED = "2024-01-01 2024-02-04 4,,0,6,"


def xlsx(error, *, across=False):
    rows = [["week", "cases"], *zip(WEEKS, [4, error, None, 6, error], strict=True)]
    book = openpyxl.Workbook()
    book.active["B3"] = "#NAME?"
    sheet = book.create_sheet("Data & notes")
    for i, row in enumerate(zip(*rows, strict=True) if across else rows, 3):
        for j, value in enumerate(row, 26):
            sheet.cell(i, j, value)
    book.save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#N/A", "#VALUE!", "=SUM(A1:A2)"])
def test_xlsx(read, brief, error, across):
    cases = read(xlsx(error, across=across), blank="zero")
    assert brief(cases) == EXPECTED
    assert "Treated 2 cells with a spreadsheet's error" in cases.warnings[0]


def test_ods(read, brief):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Data")
    for values in [["week", "cases"], *zip(WEEKS, [4, "#DIV/0!", None, 6, "=[.B2]"], strict=True)]:
        sheet.addElement(row := table.TableRow())
        row.addElement(table.TableCell(numbercolumnsrepeated=3))
        for value in values:
            if value == "#DIV/0!":
                cell = table.TableCell(formula="of:=1/0", valuetype="string", stringvalue="")
            elif isinstance(value, int):
                cell = table.TableCell(valuetype="float", value=value)
            elif value is None or value.startswith("="):
                row.addElement(table.TableCell(**{"formula": f"of:{value}"} if value else {}))
                continue
            else:
                cell = table.TableCell(valuetype="string")
            cell.addElement(text.P(text=str(value)))
            row.addElement(cell)
    book.spreadsheet.addElement(sheet)
    book.write(content := io.BytesIO())
    assert brief(read(content.getvalue(), blank="zero")) == EXPECTED


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#BEZUG!", "#¡VALOR!", "#NV", "Err:502", "#####"])
def test_errors_saved_as_text(read, brief, error):
    rows = (f"{week},{count}" for week, count in zip(WEEKS, [4, error, "", 6, error], strict=True))
    cases = read(" / ".join(["week,cases", *rows]), blank="zero")
    assert brief(cases) == EXPECTED
    assert f"{error!r} at row 3" in cases.warnings[0]


def test_an_error_in_place_of_a_time_is_refused(refusal):
    book = openpyxl.Workbook()
    for row in [["week", "cases"], [WEEKS[0], 4], [WEEKS[1], 3], ["#REF!", 7]]:
        book.active.append(row)
    book.save(content := io.BytesIO())
    assert "row 4: cannot read '#REF!'" in refusal(content.getvalue())


def test_xls(read, brief):
    book = xlwt.Workbook()
    book.add_sheet("notes").row(3).set_cell_error(1, "#NAME?")
    sheet = book.add_sheet("cases")
    for i, row in enumerate([["week", "cases"], *zip(WEEKS, [4, None, None, 6, None], strict=True)]):
        for j, value in enumerate(row):
            if value is not None:
                sheet.write(i, j, value)
    sheet.row(2).set_cell_error(1, "#REF!")
    sheet.write(5, 1, xlwt.Formula("1/0"))
    book.save(content := io.BytesIO())
    # xlwt leaves a formula's result as empty text, where Excel would store the error.
    empty, failed = b"\x03\x00\x00\x00\x00\x00\xff\xff", b"\x02\x00\x07\x00\x00\x00\xff\xff"
    assert content.getvalue().count(empty) == 1
    cases = read(content.getvalue().replace(empty, failed), blank="zero")
    assert brief(cases) == EXPECTED
    assert "Treated 2 cells with a spreadsheet's error" in cases.warnings[0]


def test_where_errors_cannot_be_found_blanks_become_zero_with_a_warning(read, monkeypatch):
    monkeypatch.setattr("epifit.surveillance.files.workbooks.find_error_cells", lambda data, sheet: None)
    assert "looks the same as a blank" in read(xlsx("#REF!"), blank="zero").warnings[0]
