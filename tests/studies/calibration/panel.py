"""A small made-up panel, and ways to calibrate it."""

import warnings

import numpy as np
import pandas as pd

import mcengine as mc

DAYS = pd.bdate_range("2020-01-01", periods=130, name="date")
FIRMS = pd.Index(["000651", "=1+1", "NA"], name="firm")
_RETURNS = np.random.default_rng(3).normal(0, 0.02, (len(DAYS), len(FIRMS)))
EQUITY = pd.DataFrame(([1500, 2500, 4000] * np.exp(_RETURNS.cumsum(axis=0))).round(2), DAYS, FIRMS)
QUARTERS = pd.DatetimeIndex(["2019-12-31", "2020-03-31", "2020-06-30"], name="date")
DEBT = pd.DataFrame([[3000, 2000, 9000], [3300, 1900, 9500], [3100, 2100, 9900]], QUARTERS, FIRMS, dtype=float)
RATE = pd.Series([0.02, 0.005], pd.DatetimeIndex(["2019-12-01", "2020-03-16"], name="date"), name="rate")


def long(**quantities):
    return pd.DataFrame({name: wide.T.stack() for name, wide in quantities.items()}).reset_index()


def calibrate(store=None, **keys):
    scenario = {"study": "calibration", "equity": long(equity=EQUITY), "debt": long(debt=DEBT), "rate": RATE}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ResultWarning)
        return mc.run(scenario | keys, store, threads=1)


def messages(result):
    return "\n".join(result.attrs["warnings"])


def daily(table, days=DAYS):
    return table.reindex(days, method="ffill")


def assert_fits_equal(result, expected, names=("asset", "volatility", "drift", "pd"), rtol=1e-10):
    for name in names:
        assert np.isfinite(result[name]).all()
        np.testing.assert_allclose(result[name].values.ravel(), expected[name].values.ravel(), rtol=rtol)
