"""Leland and Toft's integrals against their closed forms in high precision, and against their own definitions."""

import dataclasses
import math

import mpmath as mp
import numpy as np
import pytest

import mcengine as mc
from mcengine.models.capital_structure.leland_toft.model import LelandToft
from tests.models.studies import assert_agrees, close, simulated, tabulated
from tests.studies.default_probability.studies import SAMPLINGS, run

BASE = {"drift": 0.12, "volatility": 0.2, "payout": 0.07, "tax_rate": 0.35, "bankruptcy_cost": 0.5}
BASE |= {"coupon": 3.15, "maturity": 5}
EDGES = {
    "base": {},
    "no payout": {"payout": 0},
    "a day": {"maturity": 1 / 365},
    "ages": {"maturity": 1000},
    "calm": {"volatility": 0.02, "maturity": 30},
    "wild": {"volatility": 1.5},
    "no frictions": {"tax_rate": 0, "bankruptcy_cost": 0},
    "all lost": {"bankruptcy_cost": 1},
    "no coupon": {"coupon": 0},
    "perpetual": {"maturity": None},
}
RATES = [-0.01, 0, 0.075]


@mp.workdps(90)
def closed_forms(model, asset, debt, rate):
    """The boundary, firm value, debt value and a new bond's price. Zero rates and perpetual debt are limits."""
    r, T, sigma = mp.mpf(rate or 1e-25), mp.mpf(model.maturity or 1e40), mp.mpf(model.volatility)
    C, P, tax, cost = map(mp.mpf, (model.coupon, debt, model.tax_rate, model.bankruptcy_cost))
    a = (r - model.payout - sigma**2 / 2) / sigma**2
    z, s = mp.sqrt(a**2 + 2 * r / sigma**2), sigma * mp.sqrt(T)
    x, discount = a + z, mp.exp(-r * T)

    def N(score):
        return mp.ncdf(score) if abs(score) < 1e6 else int(score > 0)

    A = 2 * a * discount * N(a * s) - 2 * z * N(z * s) - 2 / s * (mp.npdf(z * s) - discount * mp.npdf(a * s)) + z - a
    B = -(2 * z + 2 / (z * s**2)) * N(z * s) - 2 / s * mp.npdf(z * s) + z - a + 1 / (z * s**2)
    boundary = (C / r * (A / (r * T) - B) - A * P / (r * T) - tax * C * x / r) / (1 + cost * x - (1 - cost) * B)
    b = mp.log(asset / boundary)
    q1, q2 = -b / s - z * s, -b / s + z * s
    first, second = mp.exp((z - a) * b) * N(q1), mp.exp(-x * b) * N(q2)
    F, G = N(-b / s - a * s) + mp.exp(-2 * a * b) * N(-b / s + a * s), first + second
    J, recovered = (second * q2 - first * q1) / (z * s), (1 - cost) * boundary
    value = asset + tax * C / r * (1 - mp.exp(-x * b)) - cost * boundary * mp.exp(-x * b)
    owed = C / r + (P - C / r) * (1 - discount - G + discount * F) / (r * T) + (recovered - C / r) * J
    bond = C / r + discount * (P - C / r) * (1 - F) + (recovered - C / r) * G
    return [float(item) for item in (boundary, value, owed, bond)]


@pytest.mark.parametrize(("quantity", "parameters", "value"), tabulated("leland_toft"))
def test_tabulated_values(quantity, parameters, value):
    firm = {name: parameters[name] for name in ("debt", "rate")}
    model = LelandToft(**{name: number for name, number in parameters.items() if name not in firm})
    assert getattr(model, quantity)(**firm) == close(value, 1e-13)


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("edge", EDGES)
def test_the_closed_forms(edge, rate):
    model = LelandToft(**BASE | EDGES[edge])
    boundary = model.default_boundary(40, rate)
    for asset in (1.001 * boundary, 1.3 * boundary, 4 * boundary):
        expected, value, owed, bond = closed_forms(model, asset, 40, rate)
        assert boundary == close(expected, 1e-11)
        assert model.firm_value(asset, 40, rate) == close(value, 1e-9)
        assert model.debt_value(asset, 40, rate) == close(owed, 1e-9)
        assert model.equity(asset, 40, rate) == pytest.approx(value - owed, abs=1e-9 * asset)
        growth = rate + model.spread(asset, 40, rate) or 1e-30
        years = model.maturity or math.inf
        assert -model.coupon / growth * math.expm1(-growth * years) + 40 * math.exp(-growth * years) == close(
            bond, 1e-8
        )


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize("edge", EDGES)
def test_the_boundary_pastes_smoothly(edge, rate):
    model = LelandToft(**BASE | EDGES[edge])
    boundary = model.default_boundary(40, rate)
    below, at, once, twice = model.equity(boundary * (1 + 1e-6 * np.array([-1e5, 0, 1, 2])), 40, rate)
    assert below == at == 0
    assert (4 * once - twice) / (2e-6 * boundary) == pytest.approx(0, abs=1e-5)
    assert once > 0


def test_perpetual_debt_is_lelands():
    model = LelandToft(volatility=0.2, tax_rate=0.35, bankruptcy_cost=0.5, maturity=math.inf)
    x = 2 * 0.06 / 0.04
    coupon = 100 * 0.06 * (1 + x) / (x * 0.65) * (1 + x + 0.5 * 0.65 * x / 0.35) ** (-1 / x)
    debt = model.optimal_debt(100, 0.06)
    assert model.par_coupon(100, debt, 0.06) == close(coupon, 1e-6)
    assert model.default_boundary(debt, 0.06, asset=100) == close(0.65 * coupon / 0.08, 1e-6)
    assert model.optimal_leverage(0.06) == close(debt / model.firm_value(100, debt, 0.06), 1e-10)


@pytest.mark.parametrize("maturity", [0.5, 5, 20, None])
def test_the_optimum_is_at_par_and_a_peak(maturity):
    model = LelandToft(**BASE | {"coupon": None, "maturity": maturity})
    debt = model.optimal_debt(1e9, 0.075) * np.array([0.999, 1, 1.001])
    coupons = model.par_coupon(1e9, debt, 0.075)
    firms = [
        closed_forms(dataclasses.replace(model, coupon=c), 1e9, d, 0.075) for c, d in zip(coupons, debt, strict=True)
    ]
    _, value, owed, bond = np.transpose(firms)
    assert bond == close(debt, 1e-11)
    assert value.argmax() == 1
    assert model.optimal_leverage(0.075) == close(owed[1] / value[1], 1e-8)
    assert model.spread(1e9, debt, 0.075) == pytest.approx(coupons / debt - 0.075, abs=1e-12)


def test_without_a_tax_shield_no_debt_is_best():
    assert LelandToft(**BASE | {"tax_rate": 0}).optimal_leverage(RATES).tolist() == [0, 0, 0]


@pytest.mark.parametrize("maturity", [5, None])
@pytest.mark.parametrize("rate", RATES)
def test_no_debt_and_too_much(maturity, rate):
    model = LelandToft(**BASE | {"coupon": None, "maturity": maturity})
    assert [method(100, 0, rate) for method in (model.equity, model.debt_value, model.spread)] == [100, 0, 0]
    assert model.default_probability(100, 0, 30, rate) == 0
    model = dataclasses.replace(model, coupon=3.15)
    assert [method(4, 40, rate) for method in (model.equity, model.debt_value, model.firm_value)] == [0, 2, 2]
    assert model.default_probability(4, 40, 0.1, rate) == 1


def test_tiny_spreads_keep_their_digits():
    model = LelandToft(**BASE | {"maturity": 0.2, "coupon": 3.0})
    pd = mc.GBM(drift=0.075, volatility=0.2, payout=0.07).default_probability(
        300, model.default_boundary(40, 0.075), 0.2, "first_passage"
    )
    loss = 1 - 0.5 * model.default_boundary(40, 0.075) / 40
    assert pd < 1e-60
    assert model.spread(300, 40, 0.075) == close(pd * loss / 0.2, 0.02)


def test_the_pd_is_first_passage_to_the_boundary():
    model, horizon = LelandToft(**BASE), [0.1, 1, 30]
    gbm = mc.GBM(drift=0.12, volatility=0.2, payout=0.07)
    expected = gbm.default_probability(100, model.default_boundary(40, 0.075), horizon, "first_passage")
    assert model.default_probability(100, 40, horizon, 0.075) == close(expected, 1e-12)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_simulation_agrees(sampling):
    models = {"par": BASE | {"coupon": None}, "perpetual": BASE | {"maturity": None, "coupon": 7}}
    models = {label: LelandToft(**parameters) for label, parameters in models.items()}
    result = run(models, {"debt": [55, 65], "horizon": [3, 10], "rate": 0.075}, sampling=sampling, paths=65_536)
    assert_agrees(result, "pd", "risk_neutral_pd", "spread")


def test_simulation_in_the_far_tail():
    assert_agrees(simulated("leland_toft", BASE, {"debt": 40, "horizon": 0.25, "rate": 0.075}, sampling="importance"))


def test_bad_input():
    at_par = LelandToft(**BASE | {"coupon": None, "maturity": None})
    with pytest.raises(mc.InputError, match="tax_rate = 35 is out of range"):
        LelandToft(**BASE | {"tax_rate": 35})
    with pytest.raises(mc.InputError, match="maturity = 0 is out of range"):
        LelandToft(**BASE | {"maturity": 0})
    with pytest.raises(mc.InputError, match="coupon is missing"):
        at_par.default_boundary(40, 0.05)
    with pytest.raises(mc.InputError, match=r"models\.m: debt = 150 is out of range.* no coupon sells more than"):
        run({"m": at_par}, {"debt": 150, "rate": 0.05})


def test_with_no_payout_the_perpetual_boundary_diverges_at_a_rate_of_minus_half_the_variance():
    model = LelandToft(volatility=0.2, coupon=2, tax_rate=0.3, bankruptcy_cost=0.3)
    assert np.isposinf(model.default_boundary(50, np.linspace(-0.02, -0.2, 181))).all()
    assert model.default_boundary(50, -0.0199) == pytest.approx(0.7 * 2 / 1e-4, rel=1e-10)


@pytest.mark.parametrize("payout", [1e-16, 1e-10, 0.01])
def test_the_perpetual_boundary_keeps_its_digits_at_very_negative_rates(payout):
    with mp.workdps(50):
        rate, variance = mp.mpf(-0.05), mp.mpf(0.2) ** 2
        drift = rate - payout - variance / 2
        x = (drift + mp.sqrt(drift**2 + 2 * rate * variance)) / variance
        expected = float(0.7 * 2 / rate * x / (1 + x))
    model = LelandToft(volatility=0.2, payout=payout, coupon=2, tax_rate=0.3, bankruptcy_cost=0.3)
    assert model.default_boundary(50, -0.05) == pytest.approx(expected, rel=1e-12)
