"""What must hold for any parameters."""

import dataclasses

import numpy as np
import pytest
from scipy.special import gammaincc

from tests.models.assets.cases import ALL, PRICING, everyday, one_by_one, wild

WITH_PASSAGE = ("gbm", "kou", "qgaussian")


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_only_money_depends_on_its_unit(kind, unit):
    model, debt, horizon = wild(kind, 5, 200)
    powers = {"default_probability": 0, "density": -1, "pd_sensitivity": -1}
    if kind in PRICING:
        powers |= {"equity": 1, "debt_value": 1, "spread": 0, "delta": 0, "gamma": -1, "vega": 1}
    for index, (name, power) in enumerate(powers.items()):
        rest = (horizon, 0.03) if index > 2 else (horizon,)
        scaled, plain = getattr(model, name)(100 * unit, debt * unit, *rest), getattr(model, name)(100, debt, *rest)
        assert np.isfinite(plain).all()
        np.testing.assert_allclose(scaled / unit**power, plain, rtol=1e-8, atol=1e-40, err_msg=name)


@pytest.mark.parametrize("kind", ALL)
def test_pd_rises_with_debt(kind):
    model, debt, horizon = wild(kind, 6, 500)
    pd = model.default_probability(100, np.outer([0, 0.5, 0.999, 1, 1.001, 2], debt), horizon)
    assert ((pd >= 0) & (pd <= 1)).all()
    assert (pd[1:] >= pd[:-1] * (1 - 1e-10)).all()


@pytest.mark.parametrize("kind", WITH_PASSAGE)
def test_first_passage_rises_with_the_horizon_and_covers_maturity(kind):
    model, debt, horizon = wild(kind, 7, 300)
    horizons = np.outer([0.3, 1, 1.1, 3], horizon)
    pd = model.default_probability(100, debt, horizons, "first_passage")
    assert (pd[1:] >= pd[:-1] * (1 - 1e-7) - 1e-60).all()
    assert (pd >= model.default_probability(100, debt, horizons)).all()
    assert (pd <= 1).all()


@pytest.mark.parametrize("elasticity", [-2, 0.5, 1.5])
def test_cev_first_passage_rises_with_the_horizon_and_covers_maturity(elasticity):
    model, horizons = everyday("cev", elasticity=elasticity), [0.1, 1, 5, 50]
    pd = model.default_probability(100, 70, horizons, "first_passage")
    assert (np.diff(pd) > 0).all()
    assert (pd > model.default_probability(100, 70, horizons)).all()


@pytest.mark.parametrize("kind", PRICING)
def test_equity_and_debt_add_up_to_the_assets(kind):
    model, debt, horizon = wild(kind, 8, 1000)
    model = dataclasses.replace(model, payout=np.resize([0, 0.04], 1000))
    equity, debt_value = (claim(100, debt, horizon, 0.03) for claim in (model.equity, model.debt_value))
    np.testing.assert_allclose(equity + debt_value, 100, rtol=1e-9)
    assert (equity >= 0).all()
    assert (debt_value <= debt * np.exp(-0.03 * horizon)).all()


@pytest.mark.parametrize("kind", PRICING)
def test_a_payout_slows_the_assets(kind):
    paying, slower = everyday(kind, payout=0.03), everyday(kind, drift=0.05)
    assert paying.default_probability(100, 70, 2) == pytest.approx(slower.default_probability(100, 70, 2), rel=1e-12)
    assert paying.spread(100, 70, 2, 0.05) == pytest.approx(slower.spread(100, 70, 2, 0.02), rel=1e-12)


@pytest.mark.parametrize("kind", ALL)
def test_a_row_is_the_same_alone_and_in_an_array(kind):
    model, debt, horizon = wild(kind, 9, 40)
    alone = [one.default_probability(100, *firm) for one, *firm in one_by_one(model, debt, horizon)]
    np.testing.assert_array_equal(model.default_probability(100, debt, horizon), alone)


@pytest.mark.parametrize("kind", ["gbm", "cev", "kou", "qgaussian"])
def test_a_firm_at_or_below_its_barrier_has_defaulted(kind):
    model = everyday(kind)
    assert list(model.default_probability(100, [100, 130], 1, "first_passage")) == [1, 1]
    assert model.default_probability(100, 10, 1, "first_passage", barrier=100, barrier_growth=-5) == 1


@pytest.mark.parametrize("kind", ALL)
def test_zero_debt(kind):
    model = everyday(kind, **({"elasticity": 1.5} if kind == "cev" else {}))
    assert [model.default_probability(100, 0, 5, rule) for rule in model._exact_rules] in ([0], [0, 0])
    assert model.distance_to_default(100, 0, 5) == np.inf
    assert model.density(100, 0, 5) == 0
    assert 0 <= model.loss_given_default(100, 0, 5) <= 1
    if kind in PRICING:
        claims = model.equity, model.delta, model.debt_value, model.spread, model.gamma, model.vega, model.theta
        assert [claim(100, 0, 5, 0.05) for claim in claims] == pytest.approx([100, 1, 0, 0, 0, 0, 0], abs=1e-10)


@pytest.mark.parametrize("default", ["maturity", "first_passage"])
@pytest.mark.parametrize("elasticity", [-4, 0.5, 0.9])
def test_zero_debt_under_cev_is_the_mass_at_zero(default, elasticity):
    model, power = everyday("cev", elasticity=elasticity, volatility=0.6), 2 * (1 - elasticity)
    expected = gammaincc(1 / power, 2 * 0.08 / (power * 0.36 * -np.expm1(-power * 0.08 * 5)))
    assert model.default_probability(100, 0, 5, default) == pytest.approx(expected, rel=1e-11, abs=0)
    assert model.loss_given_default(100, 0, 5) == 1
