"""Asking for variables, and the care that is taken of files."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from mcengine.exports import parquet, selection, workbook
from mcengine.report.spreadsheet import write_csv
from tests.engine.test_commands import command
from tests.exports.results import NAMES, assert_holds, listen, printed_csv, tables_in


def test_csv_names_what_it_leaves_out_and_gives_it_on_request(kept, caplog, monkeypatch):
    listen(monkeypatch, caplog)
    store = kept("portfolio")
    summary, main = xr.open_zarr(store).load(), printed_csv(store)
    assert list(main)[:2] == ["stress", "level"]
    left_out = caplog.text.partition("leaves out ")[2].partition(". Add --variable")[0].split(", ")
    assert set(left_out) == summary.data_vars.keys() - set(main)
    firms = printed_csv(store, "--variable", "shortfall_contribution", "--variable", "exposure")
    assert list(firms) == ["stress", "level", "firm", "shortfall_contribution", "exposure"]
    assert firms["exposure"].tolist() == summary.exposure.values.tolist()
    assert firms["shortfall_contribution"].sum() == pytest.approx(main["expected_shortfall"].item())


def test_the_main_table_keeps_a_row_for_each_name():
    write_csv(pd.DataFrame({"firm": NAMES, "pd": 0.5}), printed := io.StringIO(newline=""))
    rows = list(csv.reader(io.StringIO(printed.getvalue(), newline="")))[1:]
    assert [(name.lstrip("'"), value) for name, value in rows] == [(name, "0.5") for name in NAMES]


def test_a_variable_is_printed_with_its_error(kept):
    summary = xr.open_zarr(kept("portfolio"))
    row = command("show", kept("portfolio"), "--variable", "expected_loss").splitlines()[-1]
    found = [float(text) for text in row.split()[1:]]
    assert found == pytest.approx([summary.expected_loss.values.item(), summary.expected_loss_se.values.item()], 1e-3)


@pytest.mark.parametrize(("kind", "version"), [("calibration", 1), ("default_probability", 1), ("projection", 2)])
def test_every_listed_variable_can_be_had(kind, version, kept, tmp_path):
    store = kept(kind, version)
    names = [line.split()[0] for line in command("show", store, "--list").splitlines() if line.startswith("  ")]
    expected = xr.open_groups(store, engine="zarr")
    own = list(expected.pop("/").data_vars)
    assert set(own) <= set(names)
    found = xr.open_groups(mc.export(store, tmp_path / "x.nc", [own[0], *set(names) - set(own)]))
    for group, data in expected.items():
        for name, variable in data.data_vars.items():
            np.testing.assert_array_equal(found[group][name], variable)
    for data in found.values():
        data.close()


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_stored_draws_are_written(suffix, kept, tmp_path):
    store, path = kept("estimator_bias", 1), tmp_path / f"x{suffix}"
    assert command("show", store, "--out", path, "--variable", "draws").strip() == str(path)
    for variable in xr.open_zarr(store, group="draws").load().data_vars.values():
        assert_holds(tables_in(path), variable)


def test_one_name_in_two_groups_makes_two_columns(kept, tmp_path):
    store = kept("portfolio")
    path = mc.export(store, tmp_path / "x.parquet", ["default_count_probability", "losses/defaults"])
    frame = pd.read_parquet(path)
    shares = frame["losses/defaults"].value_counts(normalize=True)
    assert frame.set_index("defaults")["default_count_probability"][shares.index].values == pytest.approx(shares.values)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--out x.xls", "End the name in one of .csv, .xlsx, .parquet, .nc, .tex"),
        ("--out x", "names no format"),
        ("--out none/x.csv", "there is no folder none"),
        ("--out memory://x.csv", "is a URL"),
        ("--out x.csv --variable shortfal_contribution", "Did you mean 'shortfall_contribution'"),
        ("--variable loss", "Did you mean 'losses/loss'"),
        ("--variable losses/los", "Did you mean 'losses/loss'"),
        ("--variable losses", r"40,000 stored values are more than the 30,000 .*group='losses'"),
        ("--out x.xlsx --variable losses/loss", "60,000 cells, and the limit is 30,000. Write .parquet"),
        ("--csv --out x.nc", "Leave --csv out"),
        ("--list --csv", "Give it without"),
    ],
)
def test_a_bad_request_is_refused_with_its_fix(arguments, message, kept, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(selection, "MOST_STORED_VALUES", 30_000)
    monkeypatch.setattr(workbook, "MOST_CELLS", 30_000)
    with pytest.raises(mc.InputError, match=message):
        command("show", kept("portfolio"), *arguments.split())
    assert list(tmp_path.iterdir()) == []


def test_a_selection_does_not_cut_the_draws_and_says_so(kept, tmp_path):
    part = xr.open_zarr(kept("portfolio")).sel(stress="base")
    with pytest.warns(mc.ResultWarning, match="all the draws of losses"):
        mc.export(part, tmp_path / "x.parquet", "losses/loss")
    assert "base" in mc.export(part, tmp_path / "x.tex", ["stress", "expected_loss"]).read_text()


def test_draws_need_the_results_own_store(kept, tmp_path):
    result = xr.open_zarr(kept("portfolio")).load()
    result.encoding.clear()
    with pytest.raises(mc.InputError, match="Run the study with a store"):
        mc.export(result, tmp_path / "x.csv", "losses/loss")
    result.encoding["source"] = str(kept("projection"))
    with pytest.raises(mc.InputError, match="holds another run"):
        mc.export(result, tmp_path / "x.csv", "losses/loss")


@pytest.mark.parametrize("suffix", [".csv", ".XLSX", ".parquet", ".nc", ".tex"])
def test_a_file_is_replaced_only_by_itself_or_on_request(suffix, kept, tmp_path):
    store, path = kept("default_probability"), tmp_path / f"x{suffix}"
    first = mc.export(store, path).read_bytes()
    assert mc.export(store, path).read_bytes() == first
    path.write_bytes(first + b"edited")
    with pytest.raises(mc.InputError, match="--overwrite"):
        mc.export(store, path)
    assert path.read_bytes() == first + b"edited"
    command("show", store, "--out", path, "--overwrite")
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (first, [path])


def test_a_failed_write_leaves_the_old_file(kept, tmp_path, monkeypatch):
    def fill_the_disk(_, draft):
        draft.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(parquet, "write", fill_the_disk)
    (path := tmp_path / "x.parquet").write_text("old")
    with pytest.raises(mc.InputError, match="No space left"):
        mc.export(kept("portfolio"), path, overwrite=True)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])
