"""The result of a fit is the Dataset that xarray itself would make, with or without xarray's private parts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from mcengine.api.labels import datasets

EQUITY = pd.DataFrame(
    20 * np.exp(0.02 * np.random.default_rng(0).standard_normal((60, 2)).cumsum(0)),
    pd.bdate_range("2024-01-01", periods=60),
    ["A", "B"],
)


@pytest.mark.parametrize("equity", [EQUITY, EQUITY.A, EQUITY.A.to_numpy()])
def test_both_routes_give_one_dataset(equity, monkeypatch):
    found = mc.fit(equity, 50, 0.03, estimator="mle", asset_series=True)
    monkeypatch.setattr(datasets, "_can_skip_checks", lambda: False)
    expected = mc.fit(equity, 50, 0.03, estimator="mle", asset_series=True)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(found)), expected)
    assert repr(found) == repr(expected)


def test_an_xarray_that_keeps_more_is_noticed(monkeypatch):
    monkeypatch.setattr(xr, "Variable", type("Variable", (), {"__slots__": ("_other",)}))
    assert not datasets._can_skip_checks.__wrapped__()


def test_results_share_nothing():
    first = mc.fit(EQUITY.A, 50, 0.03)
    first.status.attrs["flag_values"].clear()
    first.pd.attrs.clear()
    first.pd.values[...] = 2.0
    second = mc.fit(EQUITY.A, 50, 0.03)
    assert second.status.attrs["flag_values"]
    assert second.pd.attrs
    assert second.pd < 1
    assert first.risk_neutral_pd == second.risk_neutral_pd
