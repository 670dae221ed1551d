"""Rows chosen with `where`, percent by column, labels, dashes and dates that run together."""

import datetime

import pytest

from mcengine import InputError
from mcengine.studies.portfolio.inputs.holdings import KNOWN
from mcengine.tables import open_table
from tests.tables.files import column_of, table_of

SHEETS = "Stkcd,Accper,Typrep,lt\n000651,2020-12-31,A,1\n000651,2020-12-31,B,2\n600000,2021-12-31,a ,3\n"


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ({"Typrep": "A"}, [1, 3]),
        ({"typrep": ["B", "C"]}, [2]),
        ({"firm": 651}, [1, 2]),
        ({"Stkcd": "000651", "Typrep": "A"}, [1]),
        ({"Accper": datetime.date(2021, 12, 31)}, [3]),
    ],
)
def test_where(tmp_path, where, kept):
    table = table_of(tmp_path, SHEETS, where=where)
    assert table.numbers("lt").tolist() == kept and table.row(0) == kept[0] + 1
    assert f"rows left out: {3 - len(kept)} by where" in table.reading[0]


@pytest.mark.parametrize(
    ("where", "message"), [({"Typrap": "A"}, "Did you mean 'Typrep'"), ({"Typrep": "C"}, "no row.*A, B")]
)
def test_a_filter_that_fits_nothing(tmp_path, where, message):
    with pytest.raises(InputError, match=message):
        table_of(tmp_path, SHEETS, where=where)


def fractions(tmp_path, content, **settings):
    table = table_of(tmp_path, content, KNOWN, **settings)
    return [table.fractions(table.require(name))[0] for name in ("pd", "lgd")], "\n".join(table.warnings)


@pytest.mark.parametrize(
    ("row", "settings", "values", "warning"),
    [
        ("0.02,45", {"percent": {"lgd": True}}, [0.02, 0.45], ""),
        ("0.02,45", {"percent": {"LGD": True, "pd": True}}, [0.0002, 0.45], ""),
        ("2,0.45", {"percent": {"Default prob": True, "lgd": False}}, [0.02, 0.45], ""),
        ("2,45", {"percent": True}, [0.02, 0.45], ""),
        ("0.02,45", {"percent": True}, [0.02, 0.45], "equity.percent = {lgd = true, pd = false}"),
        ("2,0.45", {"percent": True}, [0.02, 0.45], "equity.percent = {pd = true, lgd = false}"),
        ("0.5,45", {"percent": True}, [0.005, 0.45], "equity.percent = {lgd = true, pd = false}"),
        ("2,4500", {"percent": True, "scale": {"lgd": 1e-4}}, [0.02, 0.45], ""),
        ("0.02,0.45", {"percent": {"exposure": True}}, [0.02, 0.45], "not used for 'exposure'"),
    ],
)
def test_percent_by_column(tmp_path, row, settings, values, warning):
    found, warnings = fractions(tmp_path, f"firm,exposure,Default prob,LGD\nA,1,{row}\n", **settings)
    assert found == pytest.approx(values) and warning in warnings and bool(warning) == bool(warnings)


def test_a_heading_in_basis_points_outranks_percent_for_the_table(tmp_path):
    assert fractions(tmp_path, "PD (bp),LGD\n200,45\n", percent=True) == ([0.02, 0.45], "")


def test_percent_for_a_column_that_is_not_there(tmp_path):
    with pytest.raises(InputError, match=r"percent\.lgdd.*Did you mean"):
        fractions(tmp_path, "pd,lgd\n1,2\n", percent={"lgdd": True})


def test_labels_that_differ_in_case_or_spacing_are_one(tmp_path):
    table = column_of(tmp_path, ["REAL ESTATE", "Real Estate", "RealEstate", "Real  Estate", "Food", "BBB+", "BBB"])
    assert table.text("x").tolist() == ["Real Estate"] * 4 + ["Food", "BBB+", "BBB"]
    assert "'REAL ESTATE' is 'Real Estate'" in table.warnings[0]


@pytest.mark.parametrize("dashes", [",-,-", "--,--,--", "–,—,"])
def test_a_row_of_dashes(tmp_path, dashes):
    table = table_of(tmp_path, f"firm,exposure,pd\n{dashes}\nA,1,0.1\n{dashes}\nB,2,-\n", KNOWN)
    assert table.text("firm").tolist() == ["A", "B"] and table.row(1) == 5


@pytest.mark.parametrize(
    ("cells", "settings"),
    [
        (["04012021", "20012021"], {}),
        (["4012021", "20012021"], {}),
        (["01042021", "01202021"], {}),
        (["040121", "200121"], {"date_order": "dmy"}),
    ],
)
def test_dates_that_run_together(tmp_path, cells, settings):
    assert column_of(tmp_path, cells, **settings).dates("x").astype(str).tolist() == ["2021-01-04", "2021-01-20"]


def test_such_dates_may_be_ambiguous(tmp_path):
    with pytest.raises(InputError, match=r"ambiguous.*date_order"):
        column_of(tmp_path, ["04012021", "05012021"]).dates("x")


def test_tapes_in_a_folder_keep_every_column(tmp_path):
    (tmp_path / "east.csv").write_text("Obligor,EAD,Region\nA,1.5,East\n")
    (tmp_path / "west.csv").write_text("Region;Exposure;Borrower\nWest;2,5;a\n")
    table = open_table(".", "holdings", tmp_path, KNOWN)
    assert table.text(table.require("firm")).tolist() == ["A", "A"]
    assert table.money(table.require("exposure")).tolist() == [1.5, 2.5]
    assert (
        table.text("Region").tolist() == ["East", "West"]
        and table.where(1, "Region") == "./west.csv, row 2, column 'Region'"
    )
