import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.studies.calibration.firms import calibrated_firms
from mcengine.studies.portfolio.inputs.asset_history import asset_history

DAYS = pd.bdate_range("2018-01-01", "2020-12-31")
EDGES = pd.date_range("2017-12-31", "2020-12-31", freq="QE").to_numpy().astype("datetime64[D]")
LIVES = {"a": ("2018", "2018"), "b": ("2019", "2020"), "c": ("2018", "2020"), "d": ("2020-07", "2020")}


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    """Safe firms that borrow each quarter while the rate falls, and the returns that they really earn."""
    random, rate = np.random.default_rng(1), np.linspace(0.08, 0.0, len(DAYS))
    rows, earned = [], {}
    for firm, life in LIVES.items():
        returns = pd.Series(0.004 * random.normal(size=len(DAYS)), DAYS)
        debt = 50 * 1.1 ** (4 * (DAYS.year - 2018) + DAYS.quarter).to_numpy()
        equity = [300.0]
        for growth, owed in zip(np.exp(returns.to_numpy()[1:]), (debt * np.exp(-rate))[1:], strict=True):
            equity.append((equity[-1] + owed) * growth - owed)
        frame = pd.DataFrame({"firm": firm, "date": DAYS, "equity": equity, "debt": debt, "rate": rate}, DAYS)
        rows.append(frame[slice(*life)])
        earned[firm] = returns[slice(*life)][1:].resample("QE").sum()
    store = tmp_path_factory.mktemp("history") / "fits.zarr"
    scenario = {"study": "calibration", "estimators": "kmv", "equity": pd.concat(rows, ignore_index=True)}
    mc.run(scenario | {"window": 60, "dates": ["2019-09-30", "2019-12-31"]}, store=store, threads=1)
    return calibrated_firms(store), pd.DataFrame(earned).T


def test_returns_are_net_of_borrowing_and_of_the_rate_over_all_days(market):
    calibrated, earned = market
    history = asset_history(calibrated, EDGES)
    assert history.firms == ["b", "c"]
    np.testing.assert_allclose(history.returns, earned.loc[history.firms], atol=1e-6)
    assert np.nanmean(history.variances) == pytest.approx(65 * 0.004**2, rel=0.1)
    assert history.window == (np.datetime64("2019-10-08"), np.datetime64("2019-12-31"))


def test_an_earlier_day_fits_every_firm_that_had_begun(market):
    calibrated, earned = market
    history = asset_history(calibrated, EDGES, np.datetime64("2019-06-30"))
    assert history.firms == list(LIVES)
    np.testing.assert_allclose(history.returns[:3], earned[:3], atol=1e-6)
    assert np.isnan(history.returns[3]).all()
