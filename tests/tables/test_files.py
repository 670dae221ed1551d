"""Formats, encodings, layouts and limits."""

import bz2
import codecs
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from mcengine import InputError
from mcengine.tables import open_table
from mcengine.tables.formats import files
from mcengine.tables.matrices import read_matrix
from tests.tables.files import table_of

HEADER = "firm,date,market_cap\n"
ROWS = "000651,2020-01-13,1500.5\nNA,2020-01-14,2.25\nTotal,2020-01-15,30\n"
CLEAN = HEADER + ROWS


def assert_clean(table):
    assert table.text(table.require("firm")).tolist() == ["000651", "NA", "Total"]
    assert table.dates(table.require("date")).astype(str).tolist() == ["2020-01-13", "2020-01-14", "2020-01-15"]
    assert table.numbers(table.require("equity")).tolist() == [1500.5, 2.25, 30]


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


SHEET = [
    ["Firm", "Date", "Market cap"],
    ["000651", datetime.datetime(2020, 1, 13, 16), "1.500,5"],
    ["NA", datetime.date(2020, 1, 14), 2.25],
    ["Total", "15 Jan 2020", 30],
]
FORMS = {
    "clean": CLEAN,
    "bom and crlf": codecs.BOM_UTF8 + CLEAN.replace("\n", "\r\n").encode(),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "semicolons": "Kurse, Stand 2020, Q1\nQuelle: A, B\n" + CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "spaced quotes": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.split()),
    "markdown": "| firm | date | market_cap |\n|---|:---:|---|\n"
    + ROWS.replace(",", " | ").replace("\n", " |\n| ").join(["| ", ""]),
    "titles": "Market values\nExported:,2024-05-01\nDate,2024-05-01\n\n" + CLEAN,
    "groups and units": "Who,When,How much\n" + HEADER + ",,USD m\n" + ROWS,
    "csmar rows": "Stkcd,Trddt,Dsmvtll\n证券代码,交易日期,日个股总市值\n没有单位,没有单位,千元\n" + ROWS,
    "margins": "".join(f",{line},,\n" for line in ["", *CLEAN.split(), ",,"]),
    "footers": CLEAN + "Total,,1532.75\n\nSource: a vendor\nDownloaded:,2024-05-01\n(3 rows affected)\n",
    "joined files": HEADER + ROWS.replace("NA,", "\ufeff" + HEADER + "NA,"),
    "row numbers": "," + HEADER + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS.split())),
    "row names of R": HEADER + "".join(f"{n},{row}\n" for n, row in enumerate(ROWS.split(), 1)),
    "twin columns": "".join(f"{line},{line.rpartition(',')[2]}\n" for line in CLEAN.split()),
    "other headings": " Ticker ,TRADE DATE,Market Cap (USD m)\n" + ROWS,
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(prices_csv=CLEAN, about_txt="The fields are..."),
    "workbook": workbook(Notes=[["About this file"], ["Made by", "a vendor"]], Data=[["Title"], [], *SHEET]),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_saved_reads_like_a_clean_one(tmp_path, form):
    assert_clean(table_of(tmp_path, FORMS[form]))


def test_what_is_set_aside_is_reported(tmp_path):
    table = table_of(tmp_path, FORMS["footers"])
    assert table.warnings == ["t.csv: row 5 ('Total, 1532.75') is taken as a total, and is left out."]
    assert table.reading[0].count("footer") == 3


def test_a_firm_called_total_is_kept_unless_it_is_the_sum(tmp_path):
    assert len(table_of(tmp_path, "firm,exposure\nA,1.5\nB,2\nTotal,7")) == 3
    assert len(table_of(tmp_path, "firm,exposure\nA,1.5\nB,2\nTotal,3.5")) == 2
    assert len(table_of(tmp_path, "firm,exposure\nA,1.5\nB,2\n,3.5")) == 2


@pytest.mark.parametrize("row", ["A,2020-13-45,5", "A,2020-01-02,five", "A,someday,5"])
@pytest.mark.parametrize("place", [0, 3])
def test_a_bad_first_or_last_row_is_not_taken_for_a_heading_or_footer(tmp_path, row, place):
    rows = ROWS.split()
    rows.insert(place, row)
    table = table_of(tmp_path, HEADER + "\n".join(rows))
    with pytest.raises(InputError, match=f"row {place + 2}"):
        table.dates("date"), table.numbers("market_cap")


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        (["平安银行", "中信银行"], "gbk"),
        (["万科A"], "gbk"),
        (["Nestlé", "Société Générale", "Müller"], "cp1252"),
        (["São João", "Informações", "Größe"], "cp1252"),
        (["Газпром", "Сбербанк России", "Лукойл"], "cp1251"),
        (["トヨタ自動車", "三菱商事", "ソニーグループ"], "cp932"),
        (["삼성전자", "현대자동차", "신한금융지주"], "cp949"),
        (["台灣積體電路", "鴻海精密", "中華電信", "國泰金控"], "cp950"),
    ],
)
def test_code_pages(tmp_path, names, encoding):
    content = ("firm,x\n" + "".join(f"{name},1\n" for name in names)).encode(encoding)
    assert table_of(tmp_path, content).text("firm").tolist() == names
    assert table_of(tmp_path, content, encoding=encoding).text("firm").tolist() == names


def test_parquet_and_frames(tmp_path):
    frame = pd.DataFrame({"firm": ["000651", "NA", "Total"], "market_cap": [1500.5, 2.25, 30]})
    frame.index = pd.date_range("2020-01-13", periods=3, tz="Asia/Shanghai", name="date")
    frame.astype({"firm": "category"}).to_parquet(tmp_path / "t.parquet")
    known = {"firm": (), "date": (), "equity": ("market cap",)}
    tables = [open_table(value, "equity", tmp_path, known) for value in ("t.parquet", frame, frame.astype(object))]
    for table in tables:
        assert_clean(table)
    assert open_table(frame.copy(), "equity").checksum == tables[1].checksum
    assert open_table(frame.replace(30, 31), "equity").checksum != tables[1].checksum


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        ("", {}, "t.csv is empty"),
        (HEADER, {}, "no rows of data"),
        (CLEAN + "A,2020-01-16,1,234.5\n" + ROWS, {}, "row 5 has 4 fields, and the header has 3"),
        (HEADER + "A,2020-01-16,1,234.5\n", {}, "row 2 has 4 fields"),
        (HEADER + ROWS + '"A,2020-01-16,5\n' + ROWS, {}, "row 5: a quotation mark is never closed"),
        ('firm,x,name\nA,1,"Big\nB,2,b\nC,3,c\n', {}, "row 2: a quotation mark is never closed"),
        ("firm,market cap,market cap\nA,1,2\n", {}, "'market cap #1' and 'market cap #2'.*equity.columns.equity"),
        ("firm,worth\nA,1\n", {}, "no column for equity. Its columns are: firm, worth.*equity.columns.equity"),
        (CLEAN, {"columns": {"equity": "marketcp"}}, "Did you mean 'market_cap'"),
        (CLEAN, {"columns": {"eqity": "market_cap"}}, "Did you mean 'equity'"),
        (CLEAN, {"scal": 3}, "Unknown key equity.scal. Did you mean 'scale'"),
        (CLEAN, {"scale": 0}, "equity.scale = 0"),
        (CLEAN, {"sheet": "A"}, "not a workbook"),
        (CLEAN, {"encoding": "klingon"}, "equity.encoding"),
        (b"firm\n\xff", {"encoding": "utf-8"}, "not utf-8 text"),
        (workbook(One=SHEET, Two=SHEET), {}, "Set equity.sheet to one of: One, Two"),
        (workbook(One=SHEET, Two=SHEET), {"sheet": "Tow"}, "Did you mean 'Two'"),
        (workbook(One=SHEET)[:-200], {}, "cannot be unpacked"),
        (gzip.compress(CLEAN.encode())[:-9], {}, "cannot be unpacked"),
        (zipped(a_csv=CLEAN, b_csv=CLEAN), {}, "archive of 2 tables"),
        (b"PAR1\0\0 broken", {}, "damaged Parquet"),
        (b"\xd0\xcf\x11\xe0 broken", {}, "cannot be opened"),
        (bytes(range(256)) * 9, {}, "not text"),
        ("<html><table>", {}, "HTML"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_faults_are_named(tmp_path, content, settings, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, content, **settings).require("equity")


def test_settings_choose_among_columns_sheets_and_rows(tmp_path):
    table = table_of(tmp_path, "firm,cap,cap\nA,1,2\n", columns={"market value": "cap #2"}, scale=1000)
    assert table.money(table.require("equity")) == [2000]
    assert table.reading == ["t.csv: equity = 'cap #2' x 1,000."]
    assert_clean(table_of(tmp_path, workbook(One=SHEET[:2], Two=SHEET), sheet="two"))
    assert_clean(table_of(tmp_path, workbook(One=SHEET[:2], Two=SHEET), sheet=2))
    assert_clean(table_of(tmp_path, HEADER + "B,2019-01-01,1\n" + CLEAN, header_row=3))


def test_a_percent_heading_over_stored_fractions_is_in_doubt(tmp_path):
    content = workbook(One=[["date", "Rate (%)"], ["2020-01-01", 0.035]])
    with pytest.raises(InputError, match="may be in percent"):
        table_of(tmp_path, content).fractions("Rate (%)", doubt_above=0.25)


def test_a_missing_file_gets_its_neighbour(tmp_path):
    (tmp_path / "equity.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"no file equty.csv.*Did you mean 'equity.csv'"):
        open_table("equty.csv", "equity", tmp_path)


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(files.MOST_BYTES + 1)
    with pytest.raises(InputError, match="size limit"):
        open_table("huge.csv", "equity", tmp_path)
    with pytest.raises(InputError, match="limit is 50,000 columns"):
        table_of(tmp_path, "a,1" + "," * 60_000 + "\nb,2")
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "firm", 1
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(InputError, match="1,048,576 rows and 16,384 columns"):
        open_table("far.xlsx", "equity", tmp_path)
    monkeypatch.setattr(files, "MOST_BYTES", 10_000)
    with pytest.raises(InputError, match="size limit"):
        table_of(tmp_path, gzip.compress(ROWS.encode() * 1000))


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        (",A,B\nA,0.9,0.1\nB,0,1", "AB"),
        ("A,B\n0.9,0.1\n0,1", "AB"),
        ("A,B\nA,0.9,0.1\nB,0,1", "AB"),
        ("Title,,\nFrom/to,A,B\nA,90%,10%\nB,0%,100%", "AB"),
        ("0,1\n0.9,0.1\n0,1", "01"),
        (",0,1\n0,0.9,0.1\n1,0,1", "01"),
        ("0.9,0.1\n0,1", "12"),
    ],
)
def test_matrices(tmp_path, content, labels):
    matrix = read_matrix(table_of(tmp_path, content, known={}))
    assert list(matrix.index) == list(matrix.columns) == list(labels)
    np.testing.assert_array_equal(matrix, [[0.9, 0.1], [0, 1]])
