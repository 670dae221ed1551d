"""Truths that carry a state beside their assets."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import mcengine as mc
from mcengine.models.assets.heston import shared_contours
from mcengine.models.process import asset_histories
from mcengine.studies.estimator_bias.pricing import price_equity
from tests.models.assets.cases import everyday

HESTON = everyday("heston", payout=0.02)
FIRM = {"asset": 100, "debt": 70, "rate": 0.04}


def scenario(model, firm=FIRM, **keys):
    return {
        "study": "estimator_bias",
        "replications": 8,
        "estimators": ["kmv"],
        "firm": firm,
        "models": {"m": model},
    } | keys


def at(variance):
    return replace(HESTON, volatility=np.sqrt(np.maximum(variance, 1e-14)))


@pytest.mark.parametrize("changes", [{}, {"reversion": 0.5, "volatility_of_variance": 1, "correlation": -0.9}])
@pytest.mark.parametrize("maturity", [np.ones(26), np.geomspace(10, 0.01, 26)])
def test_shared_contours_give_the_closed_form_whatever_else_is_priced(changes, maturity):
    model, debt = replace(HESTON, **changes), np.full((1, 26), 95.0)
    asset, variance = asset_histories(model, 100, np.linspace(0, 1, 26), 1, 0, 30)
    asset[0, :2] = 0, np.inf
    found = price_equity(model._at_state(variance), asset, debt, maturity, 0.04)
    expected = model._at_state(variance[1:]).equity(asset[1:], debt, maturity, 0.04)
    np.testing.assert_allclose(found[1:], expected, rtol=1e-9)
    assert found[0, :2].tolist() == [0, np.inf]
    shared_contours._kept.clear()
    np.testing.assert_array_equal(
        price_equity(model._at_state(variance[7:8]), asset[7:8], debt, maturity, 0.04), found[7:8]
    )


def test_heston_prices_each_day_and_the_last_pd_at_that_days_variance():
    firm = mc.replay(scenario(HESTON), 3)
    asset, variance = firm.true_asset.values, firm.true_state.values
    assert variance[0] == 0.25**2
    assert variance.std() > 0.005
    np.testing.assert_allclose(firm.equity, at(variance).equity(asset, 70, 1, 0.04), rtol=1e-10)
    assert float(firm.true_pd) == pytest.approx(at(variance[-1]).default_probability(asset[-1], 70), rel=1e-10)


def test_borrowing_leaves_equity_as_it_was_at_that_days_variance():
    sample = {"debt_reports_per_year": 4}
    firm = mc.replay(scenario(HESTON, FIRM | {"debt_growth": 0.3, "debt_changes": "financing"}, sample=sample), 3)
    days = np.flatnonzero(firm.proceeds.values)
    eve = firm.isel(time=days - 1)
    after = at(eve.true_state.values).equity(
        eve.true_asset.values + firm.proceeds.values[days], firm.debt.values[days], 1, 0.04
    )
    assert len(days) >= 3
    np.testing.assert_allclose(after, eve.equity, rtol=1e-9)


def test_a_population_starts_each_firm_at_its_own_variance():
    firm = mc.replay(scenario(HESTON, population={"volatility": [0.4, 0.5]}), 3)
    assert 0.16 < firm.true_state[0] < 0.25
    np.testing.assert_allclose(
        firm.equity, at(firm.true_state.values).equity(firm.true_asset.values, 70, 1, 0.04), rtol=1e-10
    )


@dataclass
class OwnVolatility:
    """Each firm's volatility is its state, alone or as the last of two numbers."""

    doubt: float = 0.3
    wide: bool = False

    def paths(self, asset, times, random):
        volatility = 0.3 * np.exp(self.doubt * random.normal(1))
        moves = -(volatility**2) / 2 * np.diff(times) + volatility * np.sqrt(np.diff(times)) * random.normal()
        assets = asset * np.exp(np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0))))
        state = np.broadcast_to(volatility, assets.shape)
        return assets, np.stack([0 * state, state], axis=-1) if self.wide else state

    def _gbm(self, state):
        return mc.GBM(drift=0, volatility=state[..., -1] if self.wide else state)

    def equity(self, asset, debt, horizon, rate, state):
        return self._gbm(state).equity(asset, debt, horizon, rate)

    def default_probability(self, asset, debt, horizon, state):
        return self._gbm(state).default_probability(asset, debt, horizon)


@pytest.mark.parametrize("wide", [False, True])
def test_a_users_state_reaches_its_prices_and_its_pd(wide):
    firm = mc.replay(scenario(OwnVolatility(wide=wide)), 3)
    model = mc.GBM(drift=0, volatility=firm.true_state.values.flat[-1])
    np.testing.assert_allclose(firm.equity, model.equity(firm.true_asset.values, 70, 1, 0.04), rtol=1e-12)
    assert float(firm.true_pd) == pytest.approx(model.default_probability(float(firm.true_asset[-1]), 70))
    assert float(mc.run(scenario(OwnVolatility(wide=wide)), threads=1).failure_rate.max()) == 0


def test_a_users_state_gives_an_exact_pd_only_if_all_paths_start_from_one():
    models = {"sure": OwnVolatility(doubt=0), "unsure": OwnVolatility()}
    study = {"study": "default_probability", "paths": 1000, "steps_per_year": 2, "firm": {"asset": 100, "debt": 70}}
    exact = mc.run(study | {"models": models}, threads=1).pd_exact.values.ravel()
    np.testing.assert_allclose(exact, [mc.GBM(drift=0, volatility=0.3).default_probability(100, 70), np.nan])
    assert mc.simulate(OwnVolatility(), 100, paths=3).values.shape == (3, 253)


def test_a_state_of_the_wrong_shape_is_named():
    class Short(OwnVolatility):
        def paths(self, asset, times, random):
            assets, state = super().paths(asset, times, random)
            return assets, state[:, 1:]

    with pytest.raises(mc.RunError, match="returned a state of shape"):
        mc.replay(scenario(Short()), 0)
