import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from tests.estimators import oracles

pytestmark = pytest.mark.filterwarnings("error")

DATES = pd.bdate_range("2023-01-02", periods=120)
VALUES = oracles.firm(rows=(3,))[0]["equity"]
FRAME = pd.DataFrame(VALUES.T, DATES, ["NA", "b", "c"])
SERIES = FRAME["NA"]
LONG = FRAME.stack().rename_axis(["date", "firm"])
# Reported on a Saturday, and for one firm not at all in the first quarter.
DEBT = pd.DataFrame({"c": [70, 75], "b": [60, np.nan], "NA": [80, 90]}, pd.to_datetime(["2022-12-31", "2023-04-01"]))
DAILY_DEBT = np.where(DATES < "2023-04-01", [[80], [60], [70]], [[90], [60], [75]])


def same(found, expected):
    for name in ("asset", "volatility", "pd", "status"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-12, err_msg=name)


@pytest.mark.parametrize(
    ("equity", "debt"),
    [
        (VALUES.tolist(), DAILY_DEBT.tolist()),
        (np.asfortranarray(VALUES), DAILY_DEBT.astype("float32")),
        (FRAME, DEBT),
        (FRAME.T, DEBT),
        (FRAME.iloc[::-1], DEBT.iloc[::-1]),
        (FRAME.iloc[::-1], DAILY_DEBT.T[::-1]),
        (pd.concat([FRAME, FRAME.iloc[3:5]]), pd.concat([DEBT, DEBT])),
        (FRAME.astype("Float64"), DEBT.astype("Int64")),
        (FRAME.tz_localize("Asia/Tokyo"), DEBT),
        (FRAME.set_axis(DATES + pd.Timedelta(hours=16)), DEBT),
        (FRAME.set_axis(DATES.strftime("%Y-%m-%d")), DEBT.set_axis([20221231, 20230401])),
        (FRAME.set_axis(DATES.date), DEBT.set_axis(DEBT.index + pd.Timedelta(hours=9))),
        (FRAME.to_period("D"), DEBT),
        (LONG, DEBT.stack().swaplevel()),
        (LONG.to_xarray(), DEBT),
        (LONG.to_xarray().T.chunk(), xr.DataArray(DEBT, dims=["quarter", "firm"])),
        (FRAME.reset_index(drop=True), pd.DataFrame(DAILY_DEBT.T, columns=FRAME.columns)),
        (xr.DataArray(VALUES.T, {"time": np.arange(120) / 261}, ["time", "path"]), DAILY_DEBT),
    ],
)
def test_every_container_gives_the_same_fit(equity, debt):
    undated = isinstance(equity, list | np.ndarray) or isinstance(getattr(equity, "index", None), pd.RangeIndex)
    found = mc.fit(equity, debt, 0.03, periods_per_year=261 if undated else None)
    same(found, mc.fit(VALUES, DAILY_DEBT, 0.03, periods_per_year=261))


def test_labels_and_flags_reach_the_result():
    equity = LONG.to_xarray().assign_coords(sector=("firm", ["x", "y", "y"]))
    found = mc.fit(equity, DEBT, 0.03, estimator=["kmv", "mle"], asset_series=True)
    assert found.pd.dims == ("estimator", "firm")
    assert found.asset_series.dims == ("estimator", "firm", "date")
    assert (found.firm.values.tolist(), found.sector.values.tolist()) == (["NA", "b", "c"], ["x", "y", "y"])
    assert found.status.dtype == np.int8
    assert dict(zip(found.status.flag_values, found.status.flag_meanings.split(), strict=True))[0] == "ok"
    assert found.volatility_se.notnull().values.tolist() == [[False] * 3, [True] * 3]
    assert all("long_name" in variable.attrs for variable in found.values())
    assert mc.fit(SERIES, 80, 0.03).pd.dims == ()


@pytest.mark.parametrize("debt", [[80, 60, 70], [[80], [60], [70]], DEBT.iloc[0], dict(DEBT.iloc[0]), DEBT.iloc[:1]])
def test_one_debt_a_firm(debt):
    same(mc.fit(FRAME, debt, 0.03), mc.fit(FRAME, DAILY_DEBT[:, :1] + 0 * VALUES, 0.03))


def test_dated_rates_hold_until_the_next_and_never_look_ahead():
    rates = pd.DataFrame({"rate": [0.01, np.nan, 0.05, 0.9]}, [DATES[0], DATES[9], DATES[60], "2030-01-01"])
    rates.index = pd.to_datetime(rates.index)
    same(mc.fit(FRAME, 80, rates), mc.fit(FRAME, 80, np.where(np.arange(120) < 60, 0.01, 0.05)))


def test_gaps_count_unless_periods_per_year_is_given():
    gapped = SERIES.drop(DATES[40:60])
    steps = np.diff(DATES.get_indexer(gapped.index), prepend=0) / 261
    assert mc.fit(gapped, 0, 0.03).volatility == pytest.approx(oracles.moments(gapped.values, steps)[1])
    same(mc.fit(gapped.reindex(DATES), 80, 0.03), mc.fit(gapped, 80, 0.03))
    same(mc.fit(gapped, 80, 0.03, periods_per_year=252), mc.fit(gapped.values, 80, 0.03))


def test_skipped_days_are_announced():
    with pytest.warns(mc.ResultWarning, match="65 equity values were skipped"):
        same(mc.fit(SERIES, DEBT["NA"].iloc[1:], 0.03), mc.fit(SERIES["2023-04-01":], 90, 0.03))
    with pytest.warns(mc.ResultWarning, match="weekend"):
        same(mc.fit(SERIES.asfreq("D").ffill(), 80, 0.03), mc.fit(SERIES, 80, 0.03))
    assert mc.fit(FRAME, DEBT[["b", "c"]], 0.03).status.values.tolist() == [7, 0, 0]


def test_drift_serves_only_where_none_is_estimated():
    assert mc.fit(SERIES, 80, 0.03, estimator="jmr_rv").drift == 0.03
    assert mc.fit(FRAME, 80, 0.03, estimator="jmr_rv", drift=[0.1, 0.2, 0.3]).drift.values.tolist() == [0.1, 0.2, 0.3]
    with pytest.warns(mc.ResultWarning, match="drift is not used"):
        same(mc.fit(SERIES, 80, 0.03, drift=0.5), mc.fit(SERIES, 80, 0.03))
    held = mc.fit(SERIES, 80, 0.03, fixed={"drift": 0.03})
    assert held.pd == held.risk_neutral_pd


def test_a_quarter_is_known_at_its_end():
    quarters = pd.Series([80, 90], pd.PeriodIndex(["2022Q4", "2023Q1"], freq="Q"))
    same(mc.fit(SERIES, quarters, 0.03), mc.fit(SERIES, np.where(DATES < "2023-03-31", 80, 90), 0.03))


def test_a_function_is_an_estimator():
    def quarter(equity):
        return {"volatility": 0.25}

    found = mc.fit(SERIES, 80, 0.03, estimator=quarter)
    assert found.asset == pytest.approx(oracles.assets(SERIES.iloc[-1], 80, 0.03, 1.0, 0.25))


def test_a_new_dimension_is_a_sweep():
    horizon = xr.DataArray([1, 5], {"horizon": [1, 5]})
    found = mc.fit(FRAME, DEBT, 0.03, horizon=horizon, default="first_passage")
    same(found.sel(horizon=5), mc.fit(FRAME, DEBT, 0.03, horizon=5, default="first_passage"))
    swept = mc.fit_snapshot(3, 0.8, 10, 0.05, drift=xr.DataArray([0.05, 0.1], {"drift": [0.05, 0.1]}))
    assert swept.pd.sel(drift_given=0.05) == pytest.approx(0.126971, rel=1e-5)


def test_snapshots_align_by_label_and_flag_bad_rows():
    equity = pd.Series({"a": 3, "b": -3, "c": 3, "d": 3, "e": 3})
    volatility = pd.Series({"e": np.nan, "d": -0.1, "c": 0, "b": 0.8, "a": 0.8})
    found = mc.fit_snapshot(equity, volatility, 10, 0.05)
    assert found.status.values.tolist() == [0, 11, 5, 15, 10]
    np.testing.assert_allclose(found.pd, [0.126971] + [np.nan] * 4, rtol=1e-5)
    same(mc.fit_snapshot(FRAME, 0.5, DEBT, 0.03), mc.fit_snapshot(VALUES.T, 0.5, DAILY_DEBT.T, 0.03))
    same(mc.fit_snapshot(LONG, 0.5 + 0 * LONG, 80, 0.03), mc.fit_snapshot(LONG.values, 0.5, 80, 0.03))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimator": "kvm"}, "Did you mean 'kmv'"),
        ({"estimator": []}, "at least one"),
        ({"equity": 3.0}, "fit_snapshot"),
        ({"equity": []}, "equity is empty"),
        ({"equity": [[1, 2, 3], [1, 2]]}, "one length"),
        ({"equity": ["1", "2", "3"]}, "not numeric"),
        ({"equity": FRAME.reset_index()}, "dates in the index"),
        ({"equity": pd.concat([SERIES, 2 * SERIES[:1]])}, "different values for 2023-01-02"),
        ({"equity": SERIES.set_axis(DATES.strftime("%d/%m/%Y"))}, "to_datetime"),
        ({"equity": SERIES.set_axis(pd.date_range("2023-01-02", periods=120, freq="h"))}, "several values on one day"),
        ({"equity": np.broadcast_to(1.0, (10**7, 253))}, "over the limit"),
        ({"equity": VALUES[0], "debt": DEBT["b"]}, "debt is dated but equity is not"),
        ({"equity": FRAME, "debt": DEBT[["b"]].rename(columns={"b": "z"})}, "matches none"),
        ({"debt": -1}, "debt = -1"),
        ({"debt": None}, "debt = None"),
        ({"debt": [1, 2]}, r"debt has shape \(2,\)"),
        ({"rate": np.nan}, "rate = nan"),
        ({"maturity": 0}, "maturity = 0"),
        ({"horizon": -1}, "horizon = -1"),
        ({"periods_per_year": 0}, "periods_per_year = 0"),
        ({"default": "monitored"}, "no closed form"),
        ({"fixed": {"volatility": 0.2}}, "does not apply"),
        ({"estimator": "mle", "fixed": {"volatility": -0.2}}, "fixed.volatility = -0.2"),
        ({"estimator": "mle", "bounds": {"volatility": (2, 1)}}, "not a range"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(mc.InputError, match=message):
        mc.fit(**({"equity": SERIES, "debt": 80, "rate": 0.03} | changes))


def test_bad_snapshots_are_named():
    with pytest.raises(mc.InputError, match="needs a series"):
        mc.fit_snapshot(3, 0.8, 10, 0.05, estimator="kmv")
    with pytest.raises(mc.InputError, match=r"equity_volatility = -0\.8"):
        mc.fit_snapshot(3, -0.8, 10, 0.05)
    with pytest.raises(mc.InputError, match="do not broadcast"):
        mc.fit_snapshot([3, 4], 0.8, [10, 11, 12], 0.05)
    with pytest.warns(mc.ResultWarning, match="percentages"):
        mc.fit_snapshot(3, 0.8, 10, 5)


def test_an_equity_volatility_in_percent_is_questioned():
    with pytest.warns(mc.ResultWarning, match="equity_volatility reaches 80.*Divide percentages"):
        mc.fit_snapshot(3, 80, 10, 0.05)
