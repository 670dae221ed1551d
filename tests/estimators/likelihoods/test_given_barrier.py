"""KMV's iteration and one date's two equations under a given barrier, against the model's own prices."""

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.estimators.likelihoods.barrier.prices import barrier_equity
from tests.estimators import oracles
from tests.estimators.borrowers import step_ends


def observed(asset, volatility, debt, rate, maturity, barrier, payout=0.0):
    """Equity and its volatility."""
    model, firm = mc.GBM(volatility=volatility, payout=payout), (asset, debt, maturity, rate)
    equity = model.equity(*firm, barrier=barrier)
    return equity, volatility * asset * model.delta(*firm, barrier=barrier) / equity


@pytest.mark.parametrize(("barrier", "payout"), [(60.0, 0.0), (90.0, 0.03), (None, 0.02)])
def test_kmv_under_a_barrier_is_the_fixed_point_of_the_plain_iteration(barrier, payout):
    data = oracles.firm(1)[0]
    options = {"estimator": "kmv_barrier", "barrier": barrier, "payout": payout, "debt_changes": "financing"}
    fit = mc.fit(**data, **options, asset_series=True)
    model = mc.GBM(drift=float(fit.drift), volatility=float(fit.volatility), payout=payout)
    start, end, _ = step_ends(model, **data, barrier=barrier or data["debt"][1:])
    returns = np.log(end / start)
    assert model.volatility == pytest.approx(returns.std() * 252**0.5, rel=1e-8)
    assert model.drift == pytest.approx(252 * returns.mean() + model.volatility**2 / 2 + payout, abs=1e-8)
    np.testing.assert_allclose(fit.asset_series[1:], end, rtol=1e-9)
    pd_true = model.default_probability(end[-1], data["debt"][-1], 1, "first_passage", barrier=barrier)
    assert (float(fit.pd), fit.attrs["default"]) == (pytest.approx(pd_true, rel=1e-7), "first_passage")


def test_with_no_barrier_they_are_kmv_and_jmr_rv():
    data = oracles.firm(rows=(3,))[0] | {"debt": 80}
    for name in ("kmv", "jmr_rv"):
        plain, ours = mc.fit(**data, estimator=name), mc.fit(**data, estimator=f"{name}_barrier", barrier=0)
        for key in ("asset", "volatility", "drift", "pd", "spread"):
            np.testing.assert_allclose(ours[key], plain[key], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:jmr_rv_barrier has two solutions")
def test_one_date_gives_back_every_firm_as_its_first_or_second_solution():
    random, count = np.random.default_rng(0), 2000
    ranges = (0.05, 0.8), (10, 130), (-0.01, 0.1), (0.25, 10), (0, 98), (-0.05, 0.05)
    volatility, debt, rate, maturity, barrier, payout = (random.uniform(*ends, count) for ends in ranges)
    payout, debt = payout.clip(0), np.minimum(debt, 100 * np.exp(2 * volatility * maturity**0.5))
    seen = observed(100.0, volatility, debt, rate, maturity, barrier, payout)
    fits = mc.fit_snapshot(*seen, debt, rate, maturity, estimator="jmr_rv_barrier", barrier=barrier, payout=payout)
    again = observed(fits.asset.values, fits.volatility.values, debt, rate, maturity, barrier, payout)
    np.testing.assert_allclose(again, seen, rtol=1e-6)
    first, second = (np.isclose(fits[name], volatility, rtol=1e-5) for name in ("volatility", "other_volatility"))
    assert (first | second).all()
    assert second.sum() > 10
    np.testing.assert_array_equal(fits.status, 2 * fits.other_volatility.notnull())


def test_near_the_barrier_there_are_two_solutions_or_none():
    volatility = np.geomspace(0.005, 0.5, 400)
    low, high = np.full(400, 100.0), np.full(400, 110.0)
    for _ in range(45):
        asset = (low + high) / 2
        equity, implied = observed(asset, volatility, 100, 0.05, 1, 100)
        low, high = np.where(equity < 2, asset, low), np.where(equity < 2, high, asset)
    calmest = pd.Series({"two": 1.001, "none": 0.999}) * implied.min()
    with pytest.warns(mc.ResultWarning) as said:
        fits = mc.fit_snapshot(2, calmest, 100, 0.05, estimator=["jmr_rv_barrier", "jmr_rv"]).isel(estimator=0)
    assert [str(one.message)[19:39] for one in said] == ["no solution for none", "two solutions for tw"]
    assert fits.status.values.tolist() == [2, 3]
    assert fits.other_volatility[0] < volatility[implied.argmin()] < fits.volatility[0]


def test_kmv_flags_its_second_fixed_point():
    equity = np.exp(0.3 * np.random.default_rng(2).standard_normal(60))
    with pytest.warns(mc.ResultWarning, match="kmv_barrier has two solutions"):
        fit = mc.fit(equity, 100, 0.02, estimator="kmv_barrier")
    assert (fit.status, fit.other_volatility < fit.volatility / 2) == (2, True)
    for volatility in (float(fit.volatility), float(fit.other_volatility)):
        low, high = np.full(60, 100.0), np.full(60, 110.0)
        for _ in range(50):
            asset = (low + high) / 2
            is_low = observed(asset, volatility, 100, 0.02, 1, 100)[0] < equity
            low, high = np.where(is_low, asset, low), np.where(is_low, high, asset)
        assert np.diff(np.log(asset)).std() * 252**0.5 == pytest.approx(volatility, rel=1e-5)


@pytest.mark.parametrize("name", ["kmv_barrier", "jmr_rv_barrier", "mle_barrier"])
def test_the_spread_is_that_of_assets_less_equity_and_keeps_its_digits(name):
    equity = 30 * np.exp(0.02 * np.random.default_rng(1).standard_normal(60).cumsum())
    debt, barrier = np.array([400.0, 400, 5, 0]), np.array([380.0, 405, 0, 3])
    options = {"estimator": name, "barrier": barrier, "payout": 0.01, "default": "first_passage"}
    fits = mc.fit(np.tile(equity, (4, 1)), debt[:, None], 0.01, **options)
    owned = fits.asset.values[:2] - equity[-1]
    np.testing.assert_allclose(fits.spread[:2], np.log(400 / owned) - 0.01, rtol=1e-5)
    merton = mc.GBM(volatility=fits.volatility.values[2], payout=0.01).spread(fits.asset.values[2], 5, 1, 0.01)
    assert 0 < merton < 1e-12
    np.testing.assert_allclose(fits.spread[2:], [merton, 0], rtol=1e-9)


@pytest.mark.parametrize("payout", [0.0, 0.03])
@pytest.mark.parametrize("barrier", [0.0, 50.0, 85.0, None])
def test_resamples_get_the_models_own_equity(barrier, payout):
    debt, rate = np.array([70.0, 0, 80, 84, 60]), np.array([0.03, 0.05, -0.01, 0, 0.1])
    maturity, barrier = np.array([2, 1, 0.5, 0.1, 10]), debt if barrier is None else barrier
    assets = np.random.default_rng(0).uniform(85.1, 150, (30, 5))
    assets[0] = np.nan
    expected = mc.GBM(volatility=0.2, payout=payout).equity(assets, debt, maturity, rate, barrier=barrier)
    np.testing.assert_allclose(barrier_equity(assets, debt, maturity, rate, 0.2, payout, barrier), expected, 1e-9)


def test_a_barrier_is_used_or_refused():
    firm = 40, 0.5, 70, 0.03
    with pytest.raises(mc.InputError, match=r"barrier does not apply to the estimator jmr_rv\. .*jmr_rv_barrier"):
        mc.fit_snapshot(*firm, barrier=50)
    with pytest.raises(mc.InputError, match="barrier = -1 is out of range"):
        mc.fit_snapshot(*firm, estimator="jmr_rv_barrier", barrier=-1)
    with pytest.raises(mc.InputError, match=r"barrier does not apply to the estimator kmv\. Use kmv_barrier"):
        mc.fit(**oracles.firm()[0], barrier=50)
    with pytest.raises(mc.InputError, match="barrier is given twice"):
        mc.fit(**oracles.firm()[0], estimator="kmv_barrier", barrier=50, fixed={"barrier": 50})
    with pytest.warns(mc.ResultWarning, match="an amount of money, not a share"):
        mc.fit_snapshot(*firm, estimator="jmr_rv_barrier", barrier=0.8)
    with pytest.warns(mc.ResultWarning, match="ignores its barrier"):
        at_maturity = mc.fit_snapshot(*firm, estimator="jmr_rv_barrier", default="maturity")
    assert mc.fit_snapshot(*firm, estimator="jmr_rv_barrier").pd > 1.5 * at_maturity.pd


def test_a_calibration_of_one_date_takes_a_barrier_for_each_firm():
    barrier = {"A": 50.0, "B": 85.0}
    equity, volatility = observed(100.0, 0.25, 70, 0.03, 1, np.array([*barrier.values()]))
    table = pd.DataFrame({"firm": [*barrier], "equity": equity, "equity_volatility": volatility, "debt": 70})
    keys = {"estimators": "jmr_rv_barrier", "fixed": {"barrier": barrier}, "default": "first_passage"}
    fits = mc.run({"study": "calibration", "equity": table, "rate": 0.03, **keys}, threads=1, progress=False).squeeze()
    np.testing.assert_allclose([fits.asset / 100, fits.volatility / 0.25], 1, rtol=1e-8)
    model = mc.GBM(drift=0.03, volatility=0.25)
    np.testing.assert_allclose(fits.pd, model.default_probability(100, 70, 1, "first_passage", barrier=[50, 85]), 1e-6)


def test_an_estimator_study_tells_them_the_true_barrier():
    wrong = {"kind": "kmv_barrier", "label": "wrong", "fixed": {"barrier": 70}}
    study = {
        "study": "estimator_bias",
        "replications": 200,
        "estimators": ["kmv_barrier", "jmr_rv_barrier", wrong],
        "default": "first_passage",
        "firm": {"asset": 100, "debt": 70, "rate": 0.05, "barrier": [40, 60]},
        "sample": {"survivors_only": True},
        "models": {"gbm": {"drift": 0.1, "volatility": 0.3}},
    }
    bias = mc.run(study, threads=1, progress=False).sel(model="gbm", statistic="bias")
    np.testing.assert_allclose(bias.barrier_hat.transpose("estimator", ...), [[0, 0], [0, 0], [30, 10]], atol=1e-9)
    assert (abs(bias.volatility_hat.sel(estimator="kmv_barrier")) < 0.006).all()
    assert (bias.volatility_hat.sel(estimator="wrong") < -0.02).all()
