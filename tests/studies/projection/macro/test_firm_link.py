"""Calibrated firms whose daily asset returns hold a known share of each quarter's change in share prices."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import ndtri

from mcengine.engine.store.reading import load
from mcengine.errors import InputError
from mcengine.report.view import view_of
from tests.studies.projection.macro.economies import FEAR, SHARES, economy, run, scenario, table, warned

HISTORY, RATES = economy(60)
DAYS = pd.bdate_range("2008-12-31", "2023-12-31")
SLOPES = {"a": 0.4, "b": 0.5, "c": 0.6, "d": 0.5, "young": 0.5}
NOISE, ELASTICITY = 0.04, 0.8
"""Of a quarter, when the index is 20. Half of its variance is shared."""


def calibrate(store, crash=0.0):
    random, quarter = np.random.default_rng(3), np.searchsorted(HISTORY["Date"], DAYS)
    days, wander = np.bincount(quarter)[quarter], pd.Series(random.normal(size=len(DAYS)) * 0.08 / 65**0.5)
    market = np.log(HISTORY[SHARES]).diff().fillna(0).to_numpy()[quarter] / days
    market += (wander - wander.groupby(quarter).transform("mean")).to_numpy()
    fear = (HISTORY[FEAR].to_numpy()[quarter] / 20) ** ELASTICITY
    shared, rows = random.normal(size=len(DAYS)), []
    for firm, slope in SLOPES.items():
        noise = NOISE * fear * (shared + random.normal(size=len(DAYS))) / np.sqrt(2 * days)
        growth = np.exp(slope * market + noise + crash * (DAYS == "2021-05-03"))
        # Each day the firm borrows or repays, to open with a debt of 60% of its assets.
        equity = 40 * np.cumprod((growth - 0.6) / 0.4)
        rows.append(
            pd.DataFrame({"firm": firm, "date": DAYS, "equity": equity, "debt": 1.5 * np.append(40, equity[:-1])})
        )
    firms = pd.concat(rows).query("firm != 'young' or date > '2022-06'")
    fits = {"estimators": "mle_adjusted", "equity": firms, "rate": 0.0, "window": 252, "dates": ["2023-12-29"]}
    run({"study": "calibration", **fits}, store=store)
    return store


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    return calibrate(tmp_path_factory.mktemp("firms") / "fits.zarr")


def calibrated(store, stress=None, **macro):
    macro = {"history": HISTORY, "credit_history": None, "drivers": {SHARES: "log_change"}} | macro
    whole = scenario(stress, **macro) | {"calibration": str(store), "asset_correlation": 0.75, "steps_per_year": 4}
    return {key: value for key, value in whole.items() if key != "holdings"}


def test_slopes_and_volatility_are_recovered(store):
    result = run(calibrated(store, volatility=FEAR))
    assert (abs(result.firm_slope[:, 0] - list(SLOPES.values())) < 2.5 * result.firm_slope_se[:, 0]).all()
    assert result.firm_slope_se.max() < 0.15
    # The index drives only the noise, which is about half of the variance.
    power = float(result.link_volatility_elasticity)
    assert power == pytest.approx(ELASTICITY / 2, abs=0.08)
    assert float(result.firm_residual_correlation) == pytest.approx(0.5, abs=0.15)
    usual = (HISTORY[FEAR][-4:] ** (2 * power)).mean() ** 0.5
    np.testing.assert_allclose(result.volatility_scale.sel(stress="bad"), 40**power / usual)
    assert not warned(result, "the book's dependence")
    assert any("asset return" in shown.title for shown in view_of(result).tables(result))


def test_a_backtest_of_asset_returns_knows_nothing_after_its_date(store, tmp_path):
    result = run(calibrated(store, fit_until="2020-12-31"))
    other = run(calibrated(calibrate(tmp_path / "crash.zarr", -0.2), fit_until="2020-12-31"))
    assert result.sizes["backtest_date"] == 12
    assert warned(result, "No asset return of young")
    names = ["backtest_asset_return", "backtest_asset_return_low", "average_firm_slope"]
    xr.testing.assert_allclose(result[names], other[names])
    gap = other.backtest_asset_return_observed - result.backtest_asset_return_observed
    np.testing.assert_allclose(gap, [0] + [-0.2] * 11, atol=0.01)


def test_firms_default_as_their_own_law_says_with_no_risk_counted_twice(store):
    """The drivers fix the mean of the year's return, and leave only the noise. The barrier is far below the debt."""
    stress = table(shares=[0, 0, 0, -0.9 / 4])
    whole = calibrated(store, stress) | {"paths": 20_000, "models": {"gbm": {"barrier": 1e-9}}}
    result, fits = run(whole), load(store).squeeze()
    centre = (
        np.log(fits.asset / fits.debt).values + 4 * result.firm_intercept.values - 0.9 * result.firm_slope.values[:, 0]
    )
    noise = NOISE * np.sqrt(((HISTORY[FEAR] / 20) ** (2 * ELASTICITY)).mean())
    bad = result.sel(stress="bad", period=4)
    assert np.median(-centre / ndtri(bad.pd.values)) == pytest.approx(2 * noise, rel=0.15)
    assert abs(bad.expected_loss - bad.expected_loss_exact) < 4 * bad.expected_loss_se
    apart = run(whole | {"asset_correlation": 0.2})
    assert bad.loss_deviation > 1.1 * apart.loss_deviation.sel(stress="bad", period=4)
    assert warned(apart, "the book's dependence leaves only 0.00")


def test_a_mixed_book_needs_a_credit_history_and_moves_both_kinds(store):
    holdings = pd.DataFrame({"firm": ["c", "other"], "exposure": 1.0, "lgd": 1.0, "pd": [np.nan, 0.02]})
    with pytest.raises(InputError, match="credit_history is missing"):
        run(calibrated(store) | {"holdings": holdings})
    result = run(calibrated(store, table(shares=-0.25), credit_history=RATES) | {"holdings": holdings})
    alone = run(calibrated(store, table(shares=-0.25)))
    np.testing.assert_allclose(result.pd.sel(firm="c"), alone.pd.sel(firm="c"), rtol=1e-6)
    assert result.pd.sel(stress="bad", firm="other")[-1] > 0.04
    assert result.firm_slope.sel(firm="other").isnull().all()


def test_too_few_returns_are_refused_with_a_way_out(store):
    short = calibrated(store, fit_until="2010-12-31", credit_history=economy()[1], history=economy()[0])
    with pytest.raises(InputError, match=r'too short: 8 quarters .* asset returns 2009 Q1 to .* default = "maturity"'):
        run(short)
    assert "firm_slope" not in run(short | {"default": "maturity"})


def test_firms_of_another_date_than_the_scenarios_start_are_warned_of(store):
    replayed = run(calibrated(store, HISTORY, fit_until="2020-12-31"))
    assert warned(replayed, "calibrated on 2023-12-29, and a macro table starts in 2021 Q1")
    assert not warned(run(calibrated(store)), "were calibrated on")
    by_pd = calibrated(store, HISTORY, fit_until="2020-12-31", credit_history=RATES) | {"default": "maturity"}
    assert warned(run(by_pd), "calibrated on 2023-12-29, and a macro table starts in 2021 Q1")
