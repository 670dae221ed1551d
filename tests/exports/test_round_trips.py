"""Each format, read back by its usual tool, has the result's numbers and names."""

import csv
import datetime
import json
import re

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
import xarray as xr

import mcengine as mc
from mcengine.exports import tidy, workbook
from tests.exports.results import NAMES, assert_holds, awkward, read_csv, tables_in
from tests.stores.test_kept_stores import KEPT


@pytest.mark.parametrize(("kind", "version"), KEPT)
def test_a_file_holds_the_whole_summary(kind, version, kept, tmp_path):
    summary = xr.open_zarr(kept(kind, version)).load()
    for suffix in (".csv", ".xlsx", ".parquet"):
        tables = tables_in(mc.export(summary, tmp_path / f"x{suffix}"))
        for variable in summary.data_vars.values():
            assert_holds(tables, variable)
        shapes = {variable.dims: variable.size for variable in summary.data_vars.values()}
        assert sum(map(len, tables)) <= sum(shapes.values())  # no dimensions were crossed
    assert pd.read_parquet(tmp_path / "x.parquet").attrs == summary.attrs
    about = pd.read_excel(tmp_path / "x.xlsx", "About", index_col=0, engine="openpyxl")["value"]
    assert about["scenario.study"] == kind

    found = xr.load_dataset(mc.export(kept(kind, version), tmp_path / "x.nc"))
    assert found.variables.keys() == summary.variables.keys()
    for name, variable in summary.variables.items():
        assert found[name].dims == variable.dims
        np.testing.assert_array_equal(found[name].values, variable.values)
    for name, value in summary.attrs.items():
        assert (json.loads(found.attrs[name]) if isinstance(value, dict | list | bool) else found.attrs[name]) == value


def test_csv_keeps_names_and_digits_and_runs_no_formula(tmp_path):
    result = awkward()
    with pytest.warns(mc.ResultWarning, match="take the firm '007' for a number"):
        path = mc.export(result, tmp_path / "x.csv")
    assert path.read_bytes().startswith(b"\xef\xbb\xbffirm,pd,")
    with path.open(encoding="utf-8-sig", newline="") as stream:
        names = [row["firm"] for row in csv.DictReader(stream)]
    assert names == [f"'{name}" if name[0] in "=-@" else name for name in NAMES]
    frame = read_csv(path, parse_dates=["day"])
    for name, variable in result.data_vars.items():
        assert frame[name].dtype.kind == variable.dtype.kind
        np.testing.assert_array_equal(frame[name], variable)


def test_a_workbook_keeps_text_as_text_and_all_17_digits(tmp_path):
    result = awkward()
    path = mc.export(result, tmp_path / "x.xlsx")
    columns = {cells[0].value: cells[1:] for cells in openpyxl.load_workbook(path)["pd"].columns}
    assert {cell.data_type for cell in columns["firm"]} == {"s"}
    # The format spells a control character as _x0007_. Excel decodes that, and openpyxl does not.
    assert [re.sub("_x(00..)_", lambda code: chr(int(code[1], 16)), cell.value) for cell in columns["firm"]] == NAMES
    assert [cell.value for cell in columns["day"][:3]] == [datetime.datetime(2024, 2, 29), None, "1850-01-01"]
    assert [cell.data_type for cell in columns["pd"][:3]] == ["n"] * 3
    assert columns["is_listed"][0].value is True
    frame = pd.read_excel(path, engine="openpyxl")
    np.testing.assert_array_equal(frame["pd"].astype(float), result["pd"])
    np.testing.assert_array_equal(frame["paths"], result["paths"])


@pytest.mark.parametrize("suffix", [".parquet", ".nc"])
def test_typed_formats_change_nothing(suffix, tmp_path):
    result = awkward()
    path = mc.export(result, tmp_path / f"x{suffix}")
    found = xr.load_dataset(path) if suffix == ".nc" else pyarrow.parquet.read_table(path)
    assert found["firm"].to_numpy().tolist() == NAMES
    for name, variable in result.data_vars.items():
        assert found[name].to_numpy().dtype == variable.dtype
        np.testing.assert_array_equal(found[name].to_numpy(), variable)


def test_a_long_table_runs_over_sheets_and_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(workbook, "SHEET_ROWS", 10)
    monkeypatch.setattr(tidy, "_BATCH_ROWS", 4)
    result = xr.DataArray(np.arange(24.0).reshape(4, 6), dims=["case", "path"], name="loss")
    with pytest.warns(mc.ResultWarning, match=r"run over loss, loss \(2\), loss \(3\)"):
        sheets = tables_in(mc.export(result, tmp_path / "x.xlsx"))
    assert list(map(len, sheets)) == [10, 10, 4]
    assert_holds([pd.concat(sheets)], result)
    assert_holds(tables_in(mc.export(result, tmp_path / "x.parquet")), result)


def test_a_workbook_is_legible(tmp_path):
    values = {
        "shortfall_contribution_by_business": [1234567890123.5, 2500.25, 0.5],
        "pd": [0.0123, 0.25, 1e-9],
        "fits": [3, 5, 7],
        "moment": pd.date_range("2024-01-01 09:30", periods=3),
    }
    attrs = {"seed": 1, "warnings": ["Mind this. " * 20]}
    result = xr.Dataset({name: ("business", one) for name, one in values.items()}, attrs=attrs)
    book = openpyxl.load_workbook(mc.export(result, tmp_path / "x.xlsx"))
    (sheet,) = book.worksheets[:-2]
    columns = {cells[0].value: cells[1:] for cells in sheet.columns}
    shown = {name: [cell.number_format for cell in cells] for name, cells in columns.items()}
    assert shown["shortfall_contribution_by_business"] == ["#,##0", "#,##0", "0.00E+00"]
    assert shown["pd"] == ["#,##0.00000", "#,##0.00000", "0.00E+00"]
    assert shown["fits"] == ["#,##0"] * 3
    assert sheet.column_dimensions[columns["moment"][0].column_letter].width > len("2024-01-01 09:30:00")
    assert (sheet.freeze_panes, book["About"]["B2"].value) == ("B2", attrs["warnings"][0])
    assert book["About"].row_dimensions[2].height == 3 * 15
    path = mc.export(result, tmp_path / "y.xlsx", "shortfall_contribution_by_business")
    assert openpyxl.load_workbook(path).sheetnames[0] == "shortfall_by_business"


def test_only_codes_are_put_in_words(tmp_path):
    attrs = {"flag_values": [0, 1], "flag_meanings": "ok failed"}
    for values, expected in [([1, 0], ["failed", "ok"]), ([0.0, 0.5], [0.0, 0.5]), ([True, False], [True, False])]:
        status = xr.DataArray(values, dims="firm", name="status", attrs=attrs)
        assert pd.read_parquet(mc.export(status, tmp_path / "x.parquet", overwrite=True))["status"].tolist() == expected


def test_what_xarray_makes_of_a_result_is_written(tmp_path):
    pds = xr.DataArray([[0.1, 0.2], [0.3, 0.4]], {"firm": ["a", "b"], "level": [0.9, 0.99]}, name="pd")

    def saved(array):
        return xr.load_dataset(mc.export(array, tmp_path / "x.nc", overwrite=True))

    assert saved(pds.stack(cell=["firm", "level"])).firm.values.tolist() == ["a", "a", "b", "b"]
    assert saved(pds.groupby_bins("level", [0, 1]).sum()).level_bins.item() == "(0, 1]"
    assert saved(pds.firm).firm.values.tolist() == ["a", "b"]
    assert saved(100 * pds.level).level_.values.tolist() == [90, 99]
    assert saved(pds.firm.astype(object).where(pds.firm == "a").rename("x")).x.values.tolist() == ["a", ""]


def test_users_columns_make_lawful_sheet_names_and_headings(tmp_path):
    dims = ["table", "Table", "=a[1]:*?'", "板块", "x" * 40 + "1" + "y" * 40, "x" * 40 + "2" + "y" * 40]
    result = xr.Dataset({f"by_{dim}": (dim, [place + 0.5]) for place, dim in enumerate(dims)} | {"About": 1.0})
    book = openpyxl.load_workbook(mc.export(result, tmp_path / "x.xlsx"))
    assert len({name.casefold() for name in book.sheetnames}) == len(dims) + 3
    assert all(re.fullmatch(r"[^\[\]:*?/\\']{1,31}", name) for name in book.sheetnames)
    for variable, sheet, _ in book["Variables"].iter_rows(min_row=2, values_only=True):
        heading, value = list(book[sheet].columns)[-1]
        assert (heading.value, heading.data_type, value.value) == (variable, "s", result[variable].item())
    assert {"table_", "table", "'=a[1]:*?'", "板块"} <= set(read_csv(mc.export(result, tmp_path / "x.csv")))
    xr.testing.assert_equal(xr.load_dataset(mc.export(result, tmp_path / "x.nc")), result)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet", ".nc", ".tex"])
def test_a_selection_and_an_empty_dimension_are_written(suffix, kept, tmp_path):
    result = xr.open_zarr(kept("portfolio")).load().sel(stress="base").isel(firm=[])
    path = mc.export(result, tmp_path / f"x{suffix}")
    if suffix == ".tex":
        assert f"{result.expected_shortfall.item():.1f}" in path.read_text()
    elif suffix == ".nc":
        assert xr.load_dataset(path).expected_loss == result.expected_loss
    else:
        assert_holds(tables_in(path), result.expected_shortfall)
