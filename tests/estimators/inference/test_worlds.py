"""A fit to a long resample must find the world's own parameters."""

import numpy as np
import pytest

import mcengine as mc
from mcengine.estimators.base import Options
from mcengine.estimators.driver import estimate, screened
from mcengine.estimators.inference.worlds import world_of
from mcengine.estimators.options import resolved
from mcengine.estimators.registry import find_estimator
from mcengine.estimators.sample import Sample
from tests.estimators.inference.test_corrections import RATE, equities

DAYS = 500
STEPS = np.repeat([1.0, 1.2], DAYS // 2)
BOOKS = {"total_assets": 150 * STEPS, "other_liabilities": 30 * STEPS}
CASES = {
    "kmv": ({"debt": 70 * STEPS, "payout": 0.05}, {}),
    "mle_adjusted": ({"debt": 70 * STEPS}, {}),
    "ehh": ({"debt": 1.0}, {}),
    "mle_duan_wang": (BOOKS, {"other_liabilities_share": 0.5}),
    "mle_noise": ({}, {"trading_noise": 0.02}),
    "mle_barrier": ({}, {"barrier": 60.0}),
    "kmv_barrier": ({}, {}),
    "mle_leland_toft": ({"maturity": 5}, {}),
    "qgaussian": ({}, {}),
    "mle_cev": ({}, {"elasticity": 0.5, "reference_asset": 100.0}),
    "mle_merton_jump": ({}, {"jump_rate": 5.0, "jump_mean": -0.03, "jump_volatility": 0.02}),
}
SLOW = ("mle_leland_toft", "mle_cev", "mle_merton_jump")


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES])
def test_resamples_have_the_fitted_volatility_and_their_true_assets(name):
    (inputs, fixed), estimator, count = CASES[name], find_estimator(name), 40
    sample = Sample(equities(1, DAYS), **{"debt": 70, "rate": RATE, "maturity": 1, "step": 1 / 252} | inputs)
    options = resolved(Options(fixed=fixed, streams=np.zeros(1, np.uint64)), np.array([RATE]))
    found, owners = estimate(estimator, sample, options), np.zeros(count, int)
    world = world_of(estimator)(estimator, screened(estimator, sample)[1], options, found)
    resamples, assets = world.resamples(owners, np.arange(count))
    refits = estimate(estimator, resamples, options.take(owners))
    assert np.mean(refits["volatility"] / found["volatility"]) == pytest.approx(1, abs=0.025)
    assert np.mean(refits["asset"] / (found["asset"] if assets is None else assets)) == pytest.approx(1, abs=0.01)
    later = world.resamples(owners[:5], np.arange(count - 5, count))[0]
    np.testing.assert_array_equal(later.equity, resamples.equity[-5:])


def test_a_pooled_share_is_held_and_keeps_its_interval():
    given = {"debt": 70, "rate": RATE, "estimator": "mle_duan_wang", "pool": True, **BOOKS}
    plain, found = (mc.fit(equities(2, DAYS), **given, correction=way) for way in (None, "bootstrap"))
    for name in ("other_liabilities_share", "other_liabilities_share_high"):
        assert found[name].values.tolist() == plain[name].values.tolist()
    assert (found.volatility != plain.volatility).all()


def test_a_spread_under_a_barrier_may_be_negative():
    found = mc.fit(equities(1, 60, debt=90)[0], 90, RATE, estimator="kmv_barrier", correction="bootstrap")
    assert found.spread_low < found.spread < found.spread_high < 0


def test_one_date_is_corrected_for_the_trend_that_its_series_shows():
    """A falling firm's equity was calmer than it is on the last day. At the rate as drift, that error would double."""
    shocks = np.random.default_rng(0).standard_normal((200, 121))
    assets = 100 * np.exp((0.05 * shocks / 252**0.5 - 0.05 / 252).cumsum(axis=1))
    equity = mc.GBM(volatility=0.05).equity(assets, 95, 1, 0.03)
    plain, corrected = (
        mc.fit(equity, 95, 0.03, estimator="jmr_rv", **keys).volatility.values / 0.05 - 1
        for keys in ({}, {"correction": "bootstrap", "resamples": 39})
    )
    assert abs(corrected.mean()) < 0.5 * abs(plain.mean())
    assert np.mean(corrected**2) < 0.5 * np.mean(plain**2)
