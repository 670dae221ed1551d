"""Numbers, dates and names as people write them."""

import numpy as np
import pytest
from numpy import nan

from mcengine import InputError
from mcengine.tables.firms import match_firms
from tests.tables.files import column_of, table_of


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "12", "1,000"], [1234.5, 12, 1000]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234,5", "1.000", ",5"], [1234.5, 1000, 0.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234", "1234,567"], [1.234, 1234.567]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["1\xa0234,5", "12\u202f000"], [1234.5, 12000]),
        (["1'234.5", "1’000"], [1234.5, 1000]),
        (["1,23,456.5"], [123456.5]),
        (["$1,234", "-$5", "$ (7.5)", "($8)", "$ -"], [1234, -5, -7.5, -8, nan]),
        (["12,5 €", "EUR 3", "R$ 1.000,25"], [12.5, 3, 1000.25]),
        (["(1.5)", "2.5-", "−3.5", "+4"], [-1.5, -2.5, -3.5, 4]),
        (["89.856%", "5 %", "(2.5)%", "25bp"], [0.89856, 0.05, -0.025, 0.0025]),
        (["1.5B", "350M", "2.25T", "12k", "3.5亿"], [1.5e9, 3.5e8, 2.25e12, 12e3, 3.5e8]),
        (["3,55584E+11", "1e-3"], [3.55584e11, 0.001]),
        (["１２３．５", ".5", "7."], [123.5, 0.5, 7]),
        (["1", ".", "--", "N/A", "n.a.", "#N/A N/A", "NULL", "ND", "", "—", ".b"], [1, *[nan] * 10]),
    ],
)
def test_numbers(tmp_path, cells, values):
    np.testing.assert_array_equal(column_of(tmp_path, cells).numbers("x"), values)


@pytest.mark.parametrize(
    ("cells", "delimiter", "message"),
    [
        (["12", "1,234"], ",", r"t.csv, row 3, column 'x': '1,234' is ambiguous.*equity.decimal"),
        (["1,234"], ";", "ambiguous.*equity.decimal"),
        (["1.234", "12.000"], ";", "ambiguous.*equity.decimal"),
        (["1.5", "2.25", "3,5"], ";", "row 4.*decimal mark"),
        (["1.5", "12,34,5"], ",", "row 3"),
        (["1.5", "about 2", "3"], ",", "row 3.*not a number.*equity.missing"),
        (["1.5", "inf"], ",", "row 3.*finite"),
        (["1.5", "1e999"], ",", "row 3.*finite"),
        (["1.5", "2020-01-02", "2"], ",", "row 3.*not a number"),
    ],
)
def test_doubtful_numbers_are_refused(tmp_path, cells, delimiter, message):
    with pytest.raises(InputError, match=message):
        column_of(tmp_path, cells, delimiter).numbers("x")


@pytest.mark.parametrize(("decimal", "value"), [(".", 1234), (",", 1.234)])
def test_the_setting_settles_the_decimal_mark(tmp_path, decimal, value):
    assert column_of(tmp_path, ["1,234"], decimal=decimal).numbers("x") == [value]


def test_another_column_settles_the_decimal_mark(tmp_path):
    assert table_of(tmp_path, "a\tb\n1.234\t0,5").numbers("a") == [1234]
    assert table_of(tmp_path, "a\tb\n1,234\t0.5").numbers("a") == [1234]


def test_remarks_are_missing_and_reported(tmp_path):
    table = column_of(tmp_path, ["1.5", "0.03 Dividend", "#DIV/0!", "-99", "B", "2"], missing=[-99, "B"])
    np.testing.assert_array_equal(table.numbers("x"), [1.5, nan, nan, nan, nan, 2])
    assert "2 cells" in table.warnings[0] and "row 3" in table.warnings[0]


@pytest.mark.parametrize(
    ("header", "cells", "settings"),
    [
        ("x", ["0.035", "0.001"], {}),
        ("x", ["3.5%", "0.1%"], {}),
        ("x", ["3.5%", "0.1%"], {"percent": True}),
        ("x", ["3.5", "0.1"], {"percent": True}),
        ("x (%)", ["3.5", "0.1"], {}),
        ("x_pct", ["3,500", "0,1"], {}),
        ("x, bps", ["350", "10"], {}),
        ("x (%)", ["0.035", "0.001"], {"percent": False}),
    ],
)
def test_percent_is_applied_once(tmp_path, header, cells, settings):
    table = column_of(tmp_path, cells, header=header, **settings)
    np.testing.assert_allclose(table.fractions(header, doubt_above=0.25), [0.035, 0.001], rtol=1e-15)


def test_unmarked_percent_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"row 3, column 'x': 3.5 may be in percent.*equity.percent"):
        column_of(tmp_path, ["0.1", "3.5"]).fractions("x", doubt_above=0.25)


@pytest.mark.parametrize(
    "cell",
    [
        *("2007-12-31", "2007/12/31", "2007.12.31", "20071231", "20071231.0", "2007年12月31日", "2007-Dec-31"),
        *("31/12/2007", "12/31/2007", "12/31/07", "31.12.07", "31-12-2007", "31-Dec-07", "31DEC2007", "31 déc. 2007"),
        *("Dec 31, 2007", "December 31st 2007", "Monday, 31 December 2007", "31. Dezember 2007", "39447", "39447.75"),
        *("2007-12-31 23:30:00-05:00", "2007-12-31T00:00:00+08:00", "2007-12-31T16:00:00Z", "12/31/2007 4:00 PM"),
        *("31DEC2007:00:00:00", "20071231T160000", "1199059200", "1199059200000", "Mon, 31 Dec 2007 10:00:00 GMT"),
        *("Q4 2007", "2007Q4", "2007-Q4", "4Q07", "Q4'07", "Dec 2007", "Dec-07", "2007-12", "200712", "2007M12"),
        *("12/2007", "2007", "FY2007"),
    ],
)
def test_date_spellings(tmp_path, cell):
    assert column_of(tmp_path, [cell]).dates("x") == [np.datetime64("2007-12-31")]


@pytest.mark.parametrize(
    ("cells", "settings", "first"),
    [
        (["03/04/2020", "13/04/2020"], {}, "2020-04-03"),
        (["03/04/2020", "03/13/2020"], {}, "2020-03-04"),
        (["03.04.2020"], {}, "2020-04-03"),
        (["01/01/2020", "01/01/2021"], {}, "2020-01-01"),
        (["03/04/2020"], {"date_order": "mdy"}, "2020-03-04"),
        (["03/04/2020"], {"date_order": "dmy"}, "2020-04-03"),
        (["20/03/04"], {"date_order": "ymd"}, "2020-03-04"),
        (["13/01/20", "14/01/20", "15/01/20"], {}, "2020-01-13"),
        (["Feb 2020"], {}, "2020-02-29"),
        (["4-Jan-54"], {}, "1954-01-04"),
    ],
)
def test_the_column_shows_the_order(tmp_path, cells, settings, first):
    assert column_of(tmp_path, cells, **settings).dates("x")[0] == np.datetime64(first)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/01/2020", "03/04/2020"], r"row 3, column 'x'.*ambiguous.*equity.date_order"),
        (["20/01/06", "20/01/07", "20/01/08"], 'ambiguous.*"ymd"'),
        (["13/04/2020", "14/04/2020", "04/15/2020"], "row 4.*order"),
        (["2020-02-28", "2020-02-30", "2020-03-01"], "row 3.*not a date"),
        (["2020-12-04", "13/04/2020"], "row 3.*exchanged"),
        (["21915", "21916"], "1960"),
        (["1", "2", "3"], "not a date"),
    ],
)
def test_doubtful_dates_are_refused(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        column_of(tmp_path, cells).dates("x")


def test_codes_stay_text(tmp_path):
    table = table_of(
        tmp_path, 'firm,x\n000651,1\nNA,2\n1E5,3\n=1+1,4\n="0012",5\n\'007,6\n Cafe\u0301\xa0SA ,7\nnull,8'
    )
    assert table.text("firm").tolist() == ["000651", "NA", "1E5", "=1+1", "0012", "007", "Café SA", "null"]


def test_firms_match_loosely_only_without_a_rival():
    ours = ["000651", "600000.SH", "aig", "AAPL US Equity", "000001.SZ", "000001.SH", "ab", "AB"]
    theirs = ["AIG", "651", "600000", "AAPL", "1", "AB"]
    assert match_firms(ours, theirs).tolist() == [1, 2, 0, 3, -1, -1, -1, 5]
