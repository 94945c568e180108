"""One series in every container and encoding."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

from epifit.errors import InputError
from epifit.surveillance import read_cases

TEXT = "date,cases\n2024-01-01,3\n2024-01-08,\n2024-01-15,1200\n"
SERIES = "2024-01-01 2024-01-21 3,,1200"
DATES = pd.to_datetime(["2024-01-01", "2024-01-08", "2024-01-15"])
COUNTS = [3, None, 1200]
FRAME = pd.DataFrame({"date": DATES, "cases": COUNTS})


def zipped(**members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def workbook(merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda data: zipped(a=data)])
def test_compressed_text(read, brief, pack):
    assert brief(read(pack(TEXT.encode()))) == SERIES


@pytest.mark.parametrize(
    ("encoding", "place"),
    [
        ("utf-8", "Huế"),
        ("utf-8-sig", "Huế"),
        ("utf-16", "Huế"),
        ("utf-16-be", "Huế"),
        ("cp1252", "São Tomé"),
        ("cp1250", "Łódź"),
        ("cp1251", "Москва"),
        ("cp1256", "صنعاء"),
        ("gb18030", "武汉"),
    ],
)
def test_encodings_keep_place_names(read, brief, encoding, place):
    text = "place," + TEXT.replace("\n2", f"\n{place},2") + "Other,2024-01-01,9\n"
    assert brief(read(text.encode(encoding), where={"place": place})) == SERIES


def test_one_stray_byte_does_not_garble_utf8(read, brief):
    text = "place," + TEXT.replace("\n2", "\nSão Tomé,2")
    assert brief(read(text.encode() + b"Hu\xe9,2024-01-01,9", where={"place": "Sao Tome"})) == SERIES


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace(",", "\t"),
        TEXT.replace(",", "|").replace("\n", "\r"),
        "sep=;\r\n" + TEXT.replace(",", ";").replace("1200", "1 200,0"),
        TEXT.replace("1200", '"1,200"'),
        TEXT.replace("1200", "1.2e+03").replace(",3", ',"=""3"""'),
        "date;cases / January 1, 2024;3,0 / January 8, 2024; / January 15, 2024;1200,0",
        "year,week,cases / 2.024e+03,1.0e+00,3.0e+00 / 2.024e+03,3.0e+00,1.2e+03",
        "place,45292,45299,45306 / North,3,,1200",
        "week starting   new cases / 2024-01-01   3 / 2024-01-08   NA / 2024-01-15   1200",
        '"date" "cases" / "4" 2024-01-01 3 / "7" 2024-01-08 NA / "9" 2024-01-15 1200',
        '"","date","cases" / "1",2024-01-01,3 / "2",2024-01-08,NA / "3",2024-01-15,1200',
    ],
)
def test_delimiters_and_number_styles(read, brief, text):
    assert brief(read(text)) == SERIES


@pytest.mark.parametrize("orient", ["records", "split", "index", "columns", "table", "lines"])
def test_json_as_pandas_writes_it(read, brief, orient):
    lines = orient == "lines"
    text = FRAME.to_json(orient="records" if lines else orient, lines=lines, date_format="iso")
    assert brief(read(text)) == SERIES


def test_json_from_a_web_service(read, brief):
    records = '{"time": {"date": 1704067200000}, "n": 3}, {"time": {"date": 1705276800000}, "n": 1200}'
    assert brief(read(f'{{"status": "ok", "records": [{records}]}}', period="week")) == SERIES
    rows = '"rows": [["2024W1", "3.0"], ["2024W3", "1200.0"]]'
    assert brief(read(f'{{"headers": [{{"name": "period"}}, {{"name": "value"}}], {rows}}}')) == SERIES


@pytest.mark.parametrize("suffix", ["xlsx", "ods", "parquet"])
def test_binary_tables(tmp_path, brief, suffix):
    path = tmp_path / f"cases.{suffix}"
    FRAME.to_parquet(path) if suffix == "parquet" else FRAME.to_excel(path)
    assert brief(read_cases(path)) == SERIES


def test_old_excel(tmp_path, brief):
    book = xlwt.Workbook()
    sheet = book.add_sheet("cases")
    sheet.write(0, 0, "date")
    sheet.write(0, 1, "cases")
    for i, (date, count) in enumerate(zip(DATES, COUNTS, strict=True), 1):
        sheet.write(i, 0, date.date(), xlwt.easyxf(num_format_str="DD/MM/YY"))
        sheet.write(i, 1, count)
    book.save(tmp_path / "cases.xls")
    assert brief(read_cases(tmp_path / "cases.xls")) == SERIES


def test_parquet_without_pyarrow_says_what_to_install(refusal, monkeypatch):
    content = FRAME.to_parquet()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert "pip install pyarrow" in refusal(content)


def test_sheets(read, refusal, brief):
    rows = [["date", "cases"], *zip(DATES.date, COUNTS, strict=True)]
    other = [["date", "cases"], [dt.date(2020, 1, 1), 1], [dt.date(2020, 1, 2), 0]]
    assert brief(read(workbook(Cover=[["Weekly bulletin"]], Data=rows))) == SERIES
    both = workbook(Measles=other, Cholera=rows)
    assert "'Measles' and 'Cholera'. Choose one with --sheet" in refusal(both)
    assert brief(read(both, sheet="cholera")) == brief(read(both, sheet=2)) == SERIES
    assert "Did you mean 'Cholera'" in refusal(both, sheet="Colera")


def test_a_merged_label_belongs_to_each_of_its_rows(read, brief):
    rows = [["date", "place", "cases"], *zip(DATES.date, ["North", None, None], COUNTS, strict=True)]
    assert brief(read(workbook("B2:B4", Data=rows), where={"place": "North"})) == SERIES


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.set_index("date"),
        FRAME.astype({"cases": "Int64"}).set_axis([0, 1, 0]),
        pd.Series(COUNTS, DATES),
        pd.Series(COUNTS, DATES.tz_localize("Asia/Tokyo")),
        pd.Series(COUNTS, DATES.to_period("W")),
        pd.Series(COUNTS, pd.MultiIndex.from_product([[2024], [1, 2, 3]], names=["year", "week"])),
        pd.DataFrame([COUNTS], columns=DATES, index=["North"]),
    ],
)
def test_frames_and_series(brief, source):
    assert brief(read_cases(source)) == SERIES


def test_undated_series(brief):
    assert brief(read_cases(pd.Series(COUNTS), period="week")) == "1 21 3,,1200"
    assert brief(read_cases(pd.Series(COUNTS, pd.to_timedelta([1, 2, 3], unit="D")))) == "1 3 3,,1200"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no rows"),
        ("date,cases", "header but no rows"),
        (gzip.compress(TEXT.encode())[:-12], "damaged"),
        (zipped(a=TEXT, b=TEXT), "Unpack it"),
        (b"%PDF-1.7", "a PDF, not a table"),
        (b"area,date,cases\nNorth\0,2024-01-01,3", "contains NUL bytes"),
        ("date,in_bed / 2024-01-01, / 2024-01-02,", "no values in 'in_bed'"),
        ("<!DOCTYPE html><p>Not found", "web page"),
        ('[{"date": "2024-01-01", ', "JSON cannot be read"),
        ("[" * 100_000, "JSON cannot be read"),
        ('date,cases,note / 2024-01-01,3,"open / 2024-01-02,4,', "row 2: a quotation mark is never closed"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_what_is_not_a_table(refusal, content, cause):
    assert cause in refusal(content)


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="Check the path"):
        read_cases(tmp_path / "absent.csv")


def test_limit_on_size_holds_packed_or_not(refusal, monkeypatch):
    monkeypatch.setattr("epifit.surveillance.files.sources.MAX_BYTES", 1000)
    text = TEXT.encode() + b"\n" * 1000
    for content in (text, gzip.compress(text), zipped(a=text)):
        assert "over the limit" in refusal(content)


def test_limit_on_cells(refusal, monkeypatch):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(content := io.BytesIO())
    assert "limit of 100,000,000 cells" in refusal(content.getvalue())
    monkeypatch.setattr("epifit.surveillance.context.MAX_CELLS", 7)
    assert "limit of 7 cells" in refusal(TEXT)


def test_limit_on_periods(read, refusal):
    assert len(read("day,cases / 1,1 / 2,5 / 3,2 / 100000,4")) == 100_000
    assert "limit is 100,000" in refusal("day,cases / 1,1 / 2,5 / 3,2 / 100001,4")


@pytest.mark.parametrize(
    "text",
    [
        "```csv\narea,2024-W01,2024-W02\nA,9,4\n```\n",
        '```json\n[{"week": "2024-W01", "n": 9}, {"week": "2024-W02", "n": 4}]\n```',
        '// exported 2024-04-08\n[{"week": "2024-W01", "n": 9}, {"week": "2024-W02", "n": 4}]',
        '{"week": "2024-W01", "n": 9}\r{"week": "2024-W02", "n": 4}\r',
        "week,Cases（deaths）\n2024-W01,9 (1)\n2024-W02,4 (0)",
    ],
)
def test_text_as_it_is_copied_or_typed(read, brief, text):
    cases = read(text.encode())
    assert (brief(cases), cases.warnings) == ("2024-01-01 2024-01-14 9,4", ())
