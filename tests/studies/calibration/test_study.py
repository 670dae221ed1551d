"""The study against `mc.fit` on windows that are cut by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from mcengine.estimators.status import Status
from mcengine.studies.calibration import blocks
from mcengine.studies.calibration.firms import calibrated_firms
from mcengine.studies.calibration.shares import own_share
from mcengine.studies.registry import study_from
from tests.studies.calibration.panel import (
    DAYS,
    DEBT,
    EQUITY,
    FIRMS,
    RATE,
    assert_fits_equal,
    calibrate,
    daily,
    long,
    messages,
)


def by_hand(equity, debt=None, **options):
    debt = daily(DEBT) if debt is None else debt
    return mc.fit(equity, debt.loc[equity.index], daily(RATE).loc[equity.index], **options)


def test_whole_series():
    options = {"maturity": 2.0, "horizon": 3.0, "default": "first_passage"}
    result = calibrate(estimators=["kmv", "mle", "naive", "qgaussian"], **options)
    assert result.pd.dims == ("estimator", "firm", "date") and result.pd.shape == (4, 3, 1)
    assert result.firm.values.tolist() == FIRMS.tolist()
    assert_fits_equal(result, by_hand(EQUITY, estimator=result.estimator.values.tolist(), **options), ("asset", "pd"))
    assert result.q.notnull().all("firm").values.ravel().tolist() == [False, False, False, True]
    assert [said.partition(":")[0] for said in result.attrs["warnings"]] == [
        f"Steps in debt carry much of the variance in 1 of 3 fits by {name}" for name in ("kmv", "mle", "qgaussian")
    ]


@pytest.mark.parametrize(
    ("every", "first", "count"),
    [("day", "2020-02-26", 90), ("week", "2020-02-28", 19), ("month", "2020-02-28", 5), ("quarter", "2020-03-31", 2)],
)
def test_rolling_windows(every, first, count):
    result = calibrate(window=40, every=every, periods_per_year=252)
    assert (result.date[0], len(result.date), result.date[-1]) == (np.datetime64(first), count, DAYS[-1].to_numpy())
    for date in result.indexes["date"][[0, count // 2, -1]]:
        assert_fits_equal(result.sel(date=date), by_hand(EQUITY[:date][-41:], periods_per_year=252))


def test_without_a_window_each_date_takes_all_before_it():
    result = calibrate(dates=["2020-05-31", "2020-03-02"])
    assert_fits_equal(result.isel(date=1), by_hand(EQUITY[:"2020-05-29"]))
    assert result.observations.sel(firm="NA").values.ravel().tolist() == [44, 108]


@pytest.mark.parametrize("periods", [None, 252])
def test_missing_days_lengthen_the_step_unless_periods_are_given(periods):
    gappy = EQUITY.drop(DAYS[50:70])
    steps = np.diff(np.delete(np.arange(130), slice(50, 70))) / 261 if periods is None else 1 / 252
    result = calibrate(equity=long(equity=gappy.reindex(DAYS)), debt=0, periods_per_year=periods)
    returns = np.diff(np.log(gappy["NA"]))
    growth = returns.sum() / np.sum(steps * np.ones(109))
    volatility = np.sqrt(np.mean((returns - growth * steps) ** 2 / steps))
    assert result.volatility.sel(firm="NA").item() == pytest.approx(volatility, rel=1e-9)


def test_suspended_days_can_count_as_missing():
    missing = EQUITY.drop(DAYS[50:70])
    still = daily(missing)
    assert "suspended_after" in messages(calibrate(equity=still))
    assert_fits_equal(calibrate(equity=still, suspended_after=20), calibrate(equity=missing))
    assert calibrate(equity=still, suspended_after=21).observations.min() == 130


def test_balance_sheets_never_look_ahead():
    debt = calibrate(window=5, every="day").debt.sel(firm="NA")
    assert debt.sel(date=["2020-03-30", "2020-03-31"]).values.tolist() == [9000, 9500]
    lagged = calibrate(window=5, every="day", reporting_lag=45).sel(firm="NA", estimator="kmv")
    assert lagged.debt.sel(date=["2020-05-14", "2020-05-15"]).values.tolist() == [9000, 9500]
    assert lagged.status.sel(date=["2020-02-20", "2020-02-21"]).values.tolist() == [Status.MISSING_DEBT, Status.OK]
    linear = calibrate(window=5, every="day", interpolation="linear").debt.sel(firm="NA")
    assert linear.sel(date="2020-01-30") == pytest.approx(9000 + 500 * 30 / 91)


def test_a_firm_date_that_cannot_be_fitted_gets_its_reason():
    equity = EQUITY.assign(
        late=EQUITY["NA"][100:], gone=EQUITY["NA"][:70], flat=5.0, negative=-EQUITY["NA"], lone=EQUITY["NA"]
    )
    debt = DEBT.assign(late=1e3, gone=1e3, flat=1.0, negative=1e3)
    result = calibrate(equity=equity, debt=debt, window=40, dates=["2020-06-30"])
    found = {firm: Status(code).name for firm, code in result.status.squeeze().to_series().items()}
    assert found == dict.fromkeys(FIRMS, "OK") | {
        "late": "TOO_FEW_OBSERVATIONS",
        "gone": "MISSING_EQUITY",
        "flat": "CONSTANT_EQUITY",
        "negative": "BAD_EQUITY",
        "lone": "MISSING_DEBT",
    }
    assert (result.pd.isnull() == (result.status > 0)).all()
    assert result.attrs["status_counts"]["kmv"]["ok"] == 3 and "1 constant_equity" in messages(result)
    shorter = calibrate(equity=equity, debt=debt, window=40, min_window=20, dates=["2020-06-30"]).sel(firm="late")
    assert (shorter.status.item(), shorter.observations.item()) == (Status.OK, 30)


def test_a_date_with_nothing_to_fit(tmp_path):
    result = calibrate(tmp_path / "x.zarr", dates=["1999-12-31"])
    assert (result.status == Status.MISSING_EQUITY).all() and "no fit for 3 of 3" in messages(result)


def test_blocks_get_only_their_own_rows_and_do_not_change_the_result(monkeypatch):
    keys = {"window": 10, "every": "month", "estimators": ["mle"]}
    whole = calibrate(**keys)
    monkeypatch.setattr(blocks, "_MOST_FITS_A_BLOCK", 4)
    xr.testing.assert_equal(calibrate(**keys), whole)
    stage = next(study_from({"study": "calibration", "equity": EQUITY, "debt": DEBT, "rate": 0.02, **keys}).stages({}))
    assert stage.block_count == 5
    ends = DAYS.get_indexer(whole.indexes["date"][:4])
    wanted = np.concatenate([EQUITY["000651"].values[end - 10 : end + 1] for end in ends])
    np.testing.assert_array_equal(own_share(*stage.block_inputs(stage.block(0))).inputs["equity"], wanted)


def test_a_users_estimator_that_raises_is_counted():
    def mine(equity, debt):
        if debt[-1] > 9000:
            raise ZeroDivisionError("too much debt")
        return {"asset": equity[-1] + debt[-1], "volatility": 0.2, "drift": 0.05}

    result = calibrate(estimators=[mine, {"kind": "mle", "label": "No drift", "fixed": {"drift": 0.0}}])
    assert result.status.sel(estimator="mine").values.ravel().tolist() == [0, 0, Status.ESTIMATOR_RAISED]
    assert result.asset[0, 0, 0] == EQUITY.iloc[-1, 0] + 3100
    assert (result.drift.sel(estimator="No drift") == 0).all()
    assert "mine first raised for NA" in messages(result) and "too much debt" in messages(result)


def test_a_store_resumes_only_on_the_same_contents(tmp_path):
    EQUITY.to_csv(tmp_path / "a.csv")
    EQUITY.to_csv(tmp_path / "b.csv")
    first = calibrate(tmp_path / "x.zarr", equity=tmp_path / "a.csv", dates=DAYS[-2:])
    xr.testing.assert_equal(calibrate(tmp_path / "x.zarr", equity=tmp_path / "b.csv", dates=DAYS[-2:]), first)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "x.zarr").load(), first)
    (2 * EQUITY).to_csv(tmp_path / "b.csv")
    with pytest.raises(mc.InputError, match="contents of equity differ"):
        calibrate(tmp_path / "x.zarr", equity=tmp_path / "b.csv", dates=DAYS[-2:])


def test_firms_come_back_from_the_store_alone(tmp_path):
    equity = EQUITY.assign(gone=EQUITY["NA"][:45]).drop(DAYS[100])
    equity.loc[DAYS[95], "NA"] = np.nan
    calibrate(tmp_path / "x.zarr", equity=equity, debt=DEBT.assign(gone=1e3), window=40, estimators=["kmv", "mle"])
    firms = calibrated_firms(tmp_path / "x.zarr", "2020-05-31", "mle")
    assert firms.fits.index.tolist() == FIRMS.tolist() and "gone (missing_equity)" in firms.left_out
    assert (firms.date, firms.model, firms.parameters) == (pd.Timestamp("2020-05-29"), "gbm", ("drift", "volatility"))
    window, fit = equity["NA"][:"2020-05-29"].dropna()[-41:], firms.fits.loc["NA"]
    returns = firms.asset_returns()["NA"].dropna()
    assert returns.index.equals(window.index[1:])
    assets = fit.asset * np.exp(np.append(0, returns.cumsum()) - returns.sum())
    repriced = mc.GBM(volatility=fit.volatility).equity(assets, daily(DEBT, window.index)["NA"].values, 1, 0.005)
    np.testing.assert_allclose(repriced, window, rtol=1e-8)
    steps = np.diff(DAYS.get_indexer(window.index)) / 261
    np.testing.assert_allclose(firms.scaled_returns("NA"), returns / np.sqrt(steps), rtol=1e-10)
    with pytest.raises(mc.InputError, match="before the first date"):
        calibrated_firms(tmp_path / "x.zarr", "2019-01-01")


SNAPSHOT = pd.DataFrame(
    {"equity": [3, 1, np.nan], "equity_volatility": [0.8, 0.9, 0.5], "debt": [10, 1000, 5], "rate": [0.05, 0.03, 0]}
)


def test_a_snapshot_gives_the_published_values(tmp_path):
    result = calibrate(tmp_path / "x.zarr", equity=SNAPSHOT, debt=None, rate=None)
    assert (result.estimator.values.tolist(), result.firm.values.tolist()) == (["jmr_rv"], ["1", "2", "3"])
    np.testing.assert_allclose(result.pd.squeeze(), [0.126971, 0.242188, np.nan], atol=1e-6)
    assert result.status.values.ravel().tolist() == [0, 0, Status.MISSING_EQUITY]
    assert calibrated_firms(tmp_path / "x.zarr").fits.asset["1"] == pytest.approx(12.395387)


def test_a_dated_snapshot_with_a_drift_column():
    table = pd.DataFrame({"firm": "A", "date": ["2020-06-30", "2020-01-31"], "market cap": [2.528e7, 2.6406e7]})
    table = table.assign(**{"volatility (%)": [61.81, 71.03], "liabilities": 4e7, "drift": [0.0305, 0.0306]})
    result = calibrate(equity=table, debt=None, rate=0.05)
    np.testing.assert_allclose(result.pd.squeeze(), [0.0638, 0.0344], atol=6e-5)  # MATLAB's mertonmodel example


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"window": 252}, "window = 252 needs 253 equity values, and no firm has more than 130"),
        ({"every": "month", "dates": ["2020-03-31"]}, "every and dates"),
        ({"every": "fortnight"}, "every = 'fortnight'"),
        ({"dates": ["03/04/2020"]}, "must be a date"),
        ({"window": 20, "min_window": 30}, "min_window"),
        ({"rate": 3}, "rate = 3: it must be a fraction: 3% is 0.03"),
        ({"rate": None}, "rate is missing"),
        ({"rate": float("nan")}, "finite"),
        ({"debt": None}, "no column for debt"),
        ({"debt": -1}, "debt = -1"),
        ({"debt": True}, "not a table"),
        ({"maturity": 0}, "maturity = 0"),
        ({"equity": 3}, "not a table"),
        ({"default": "sometime"}, "default = 'sometime'"),
        ({"estimators": ["kmw"]}, "Did you mean 'kmv'"),
        ({"default_point": "total", "long_term_share": 0.3}, "does not apply"),
        ({"equity": SNAPSHOT, "debt": None, "estimators": ["kmv"]}, "kmv needs a series"),
        ({"equity": SNAPSHOT.assign(equity_volatility=[80, 90, 50]), "debt": None}, "may be in percent"),
        ({"equity": SNAPSHOT[["equity"]]}, "no column for date"),
    ],
)
def test_bad_scenarios(keys, message):
    with pytest.raises(mc.InputError, match=message):
        calibrate(**keys)
