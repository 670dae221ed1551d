"""The key `capital` is for reports alone: a store keeps its work when it comes, changes and goes."""

import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from mcengine.engine.store.reading import load
from tests.engine.test_commands import command
from tests.stores.make import HERE
from tests.stores.test_kept_stores import block_files, unpacked

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")

LOANS = pd.DataFrame({"firm": list("aabc"), "exposure": [1, 5, 2, 3], "lgd": 0.5, "pd": 0.1})
BOOK = {"study": "portfolio", "holdings": LOANS, "paths": 1000, "levels": [0.9], "asset_correlation": 0.2}


@pytest.mark.parametrize("keep_draws", [True, False])
@pytest.mark.parametrize("keys", [{}, {"study": "projection", "periods": 2}])
def test_capital_costs_no_block_and_changes_no_figure(keys, keep_draws, tmp_path):
    scenario, store = BOOK | keys | {"keep_draws": keep_draws}, tmp_path / "x.zarr"
    first = mc.run(scenario, store, threads=1)
    written = block_files(store, "losses") | {file: file.stat().st_mtime_ns for file in store.glob("exposure/c*")}
    assert "capital" not in first.attrs["scenario"]
    for capital in ({"capital": 2}, {"capital": 3}, {}):
        for result in (mc.run(scenario | capital, store, threads=1), load(store)):
            xr.testing.assert_equal(result, first)
            assert result.attrs["scenario"] == first.attrs["scenario"] | capital
        assert "OK" in command("verify", store, "--sample", 0)
    assert written and written == {file: file.stat().st_mtime_ns for file in written}


def test_a_summary_alone_outlives_a_run_that_died_while_it_changed_the_capital(tmp_path, caplog):
    scenario, store = BOOK | {"keep_draws": False}, tmp_path / "x.zarr"
    first = mc.run(scenario, store, threads=1)
    root = (store / "zarr.json").read_bytes()
    mc.run(scenario | {"capital": 2}, store, threads=1)
    (store / "zarr.json").write_bytes(root)  # it is written last
    xr.testing.assert_equal(mc.run(scenario | {"capital": 2}, store, threads=1), first)
    assert "computed again" not in caplog.text
    assert xr.open_zarr(store).attrs["scenario"]["capital"] == 2 and "OK" in command("verify", store, "--sample", 0)


@pytest.mark.parametrize(("kind", "version"), [("portfolio", 1), ("portfolio", 2), ("projection", 2)])
def test_a_kept_store_takes_a_capital(kind, version, tmp_path):
    store = unpacked(kind, version, tmp_path)
    kept = block_files(store, "losses")
    command("run", HERE / f"{kind}.toml", "--out", store, "--set", "capital=25")
    assert load(store).attrs["scenario"]["capital"] == 25
    assert block_files(store, "losses") == kept


def test_a_result_has_the_ratings_and_group_exposures_that_reports_show():
    result = mc.run(BOOK | {"holdings": LOANS.assign(rating=["A", "BB", None, "B"], sector=list("xyyx"))}, threads=1)
    assert result.firm_rating.values.tolist() == ["BB", "", "B"]
    assert result.exposure_by_sector.to_series().to_dict() == {"x": 4, "y": 7}
