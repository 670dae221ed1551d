"""Each derivative against differences of the quantity that it is a derivative of."""

import dataclasses

import numpy as np
import pytest

from mcengine import QGaussian
from tests.models.assets.cases import everyday

MODELS = [
    everyday("gbm"),
    everyday("gbm", payout=0.03),
    everyday("cev", payout=0.03, reference_asset=80),
    everyday("cev", elasticity=-2),
    everyday("cev", elasticity=1 - 1e-7),
    everyday("cev", elasticity=2.5, volatility=0.5, payout=0.01),
    everyday("kou"),
    everyday("kou", payout=0.03, jump_rate=150, up_decay=70, down_decay=60),
    everyday("kou", up_probability=1e-5),
    everyday("kou", up_probability=1),
    everyday("merton_jump", payout=0.03),
    everyday("merton_jump", jump_rate=50, jump_mean=0.01, jump_volatility=0.02),
    everyday("heston", payout=0.03),
    everyday("heston", reversion=0.3, volatility_of_variance=1, correlation=0.6),
]
DEBTS = np.array([5, 40, 95, 160, 900])


def slope(function, at, step):
    """By fourth-order differences of the log, which is gentle even in a tail. Also the size of their rounding."""
    logs = np.log(np.maximum([function(at + n * step) for n in (-2, -1, 1, 2)], 1e-300))
    value = function(at)
    return np.where(value > 1e-250, value * (np.array([1, -8, 8, -1]) @ logs) / (12 * step), 0), 1e-12 * value / step


def assert_slope(value, function, at, step):
    expected, rounding = slope(function, at, step)
    np.testing.assert_array_less(np.abs(value - expected), 1e-7 * np.abs(expected) + rounding + 1e-240)


def with_volatility(model, volatility):
    return dataclasses.replace(model, volatility=volatility)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("horizon", "rate"), [(0.5, 0.05), (4, 0)])
def test_greeks(model, horizon, rate):
    firm = 100, DEBTS, horizon, rate
    assert_slope(model.delta(*firm), lambda asset: model.equity(asset, *firm[1:]), 100, 0.02)
    assert_slope(model.gamma(*firm), lambda asset: model.delta(asset, *firm[1:]), 100, 0.02)
    assert_slope(-model.theta(*firm), lambda time: model.equity(100, DEBTS, time, rate), horizon, 2e-4)
    assert_slope(model.rho(*firm), lambda level: model.equity(*firm[:3], level), rate, 2e-4)
    assert_slope(model.vega(*firm), lambda level: with_volatility(model, level).equity(*firm), model.volatility, 1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_greeks_of_a_safe_firm_keep_their_digits(model):
    # Without a rate or a payout, equity moves as the put does, which the spread gives to full relative accuracy.
    model, debt = dataclasses.replace(model, payout=0), np.array([6, 20])

    def put(model, horizon):
        return -debt * np.expm1(-model.spread(100, debt, horizon, 0) * horizon)

    assert_slope(-model.theta(100, debt, 1, 0), lambda time: put(model, time), 1, 2e-4)
    assert_slope(
        model.vega(100, debt, 1, 0), lambda level: put(with_volatility(model, level), 1), model.volatility, 1e-4
    )


@pytest.mark.parametrize("model", [*MODELS, everyday("qgaussian"), QGaussian(q=2.5, beta=9)])
def test_pd_sensitivities(model):
    width = model._width
    at = getattr(model, width)

    def by_width(level):
        return dataclasses.replace(model, **{width: level}).default_probability(100, DEBTS, 2)

    assert_slope(
        model.pd_sensitivity(100, DEBTS, 2), lambda asset: model.default_probability(asset, DEBTS, 2), 100, 0.02
    )
    by_debt = model.pd_sensitivity(100, DEBTS, 2, "debt") * DEBTS
    assert_slope(by_debt, lambda factor: model.default_probability(100, factor * DEBTS, 2), 1, 2e-4)
    assert_slope(model.pd_sensitivity(100, DEBTS, 2, to=width), by_width, at, at * 4e-4)


def test_the_absorbed_mass_has_sensitivities_too():
    model = everyday("cev", elasticity=0.2, volatility=0.5)
    assert_slope(model.pd_sensitivity(100, 0, 3), lambda asset: model.default_probability(asset, 0, 3), 100, 0.02)
    by_volatility = model.pd_sensitivity(100, 0, 3, "volatility")
    assert_slope(by_volatility, lambda level: with_volatility(model, level).default_probability(100, 0, 3), 0.5, 1e-4)
