"""Older and other workbooks, and the files of Stata and SAS."""

import datetime
import io
from pathlib import Path

import pandas as pd
import pytest

from mcengine import InputError
from tests.tables import writers
from tests.tables.files import table_of

ROWS = [
    ["firm", "date", "market_cap"],
    ["000651", datetime.date(2020, 1, 13), 1500.5],
    ["Müller", datetime.date(2020, 1, 14), 2.25],
    ["Total", datetime.date(2020, 1, 15), 30.1],
]
FRAME = pd.DataFrame(ROWS[1:], columns=ROWS[0]).astype({"date": "datetime64[ns]"})


def stata(frame, version=114, form="td"):
    buffer = io.BytesIO()
    frame.to_stata(buffer, write_index=False, version=version, convert_dates={"date": form})
    return buffer.getvalue()


FILES = {
    "xls": (Path(__file__).parent / "invented.xls").read_bytes(),  # a title, an empty row and ROWS, written by xlwt
    "xlsb": writers.xlsb([["Market values"], *ROWS]),
    "ods": writers.ods([["Market values"], *ROWS]),
    "sas": writers.sas7bdat(ROWS),
    "sas in a code page": writers.sas7bdat(ROWS, "DATE", "cp1252"),
    "stata 10": stata(FRAME),
    "stata 13": stata(FRAME, 117),
    "stata 14": stata(FRAME, 118),
    "stata with floats and labels": stata(FRAME.astype({"market_cap": "float32", "firm": "category"}), 118),
}


@pytest.mark.parametrize("form", FILES)
def test_the_content_tells_the_format(tmp_path, form):
    table = table_of(tmp_path, FILES[form], dated=True)
    firms, dates, values = zip(*ROWS[1:], strict=True)
    assert tuple(table.text(table.require("firm"))) == firms
    assert tuple(table.dates(table.require("date")).tolist()) == dates
    assert tuple(table.numbers(table.require("equity"))) == values


@pytest.mark.parametrize(("form", "day"), [("tm", "2020-01-31"), ("tq", "2020-03-31"), ("ty", "2020-12-31")])
def test_a_period_of_stata_stands_for_its_last_day(tmp_path, form, day):
    assert str(table_of(tmp_path, stata(FRAME, form=form)).dates("date")[0]) == day


def test_chinese_names_in_an_old_stata_file(tmp_path):
    names = ["平安银行", "万科A", "中信银行"]
    content = stata(FRAME.assign(firm=[name.encode("gbk").decode("latin-1") for name in names]))
    assert table_of(tmp_path, content).text("firm").tolist() == names


@pytest.mark.parametrize("form", ["sas", "stata 10", "stata 14"])
def test_a_file_that_is_cut_short(tmp_path, form):
    with pytest.raises(InputError, match=r"t\.csv is a damaged"):
        table_of(tmp_path, FILES[form][: len(FILES[form]) // 2])
