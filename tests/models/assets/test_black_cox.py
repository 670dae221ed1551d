"""Black and Cox's debt against quadrature over the first-passage density, and against simulation."""

import mpmath
import numpy as np
import pandas as pd
import pytest

import mcengine as mc


def lost_by_quadrature(volatility, payout, debt, horizon, rate, barrier, growth):
    """The share of a riskless bond that creditors lose, for assets of 100."""
    distance, speed = mpmath.log(100 / mpmath.mpf(barrier)), mpmath.mpf(rate) - payout - volatility**2 / 2 - growth
    deviation, top = volatility * mpmath.sqrt(horizon), mpmath.log(debt / mpmath.mpf(barrier)) - growth * horizon

    def touching(time):
        density = distance / time * mpmath.npdf(distance + speed * time, 0, volatility * mpmath.sqrt(time))
        return density * (1 - barrier / debt * mpmath.exp(growth * time + rate * (horizon - time)))

    def ending(height):
        untouched = -mpmath.expm1(-2 * distance * height / deviation**2)
        return mpmath.npdf(height, distance + speed * horizon, deviation) * untouched * -mpmath.expm1(height - top)

    at_barrier = mpmath.quad(touching, mpmath.linspace(0, horizon, 30), method="gauss-legendre")
    return float(
        at_barrier + (mpmath.quad(ending, mpmath.linspace(0, top, 20), method="gauss-legendre") if top > 0 else 0)
    )


@pytest.mark.parametrize(
    "case",
    [
        (0.25, 0, 80, 5, 0.05, 55, 0.03),
        (0.3, 0.04, 130, 2, -0.01, 70, -0.05),
        (0.25, 0.02, 70, 3, 0.05, 70, 0),  # creditors gain by an early default
        (0.2, 0, 60, 4, 0.02, 55, 0.1),  # the barrier ends above the debt
        (0.15, 0.01, 35, 1, 0.03, 32, 0.02),  # a spread of 1e-14
    ],
)
def test_debt_and_spread_agree_with_quadrature(case):
    volatility, payout, debt, horizon, rate, barrier, growth = case
    model, firm = mc.GBM(volatility=volatility, payout=payout), (100, debt, horizon, rate)
    covenant, lost = {"barrier": barrier, "barrier_growth": growth}, lost_by_quadrature(*case)
    value = model.debt_value(*firm, **covenant)
    assert model.spread(*firm, **covenant) == pytest.approx(-np.log1p(-lost) / horizon, rel=1e-8, abs=0)
    assert value == pytest.approx(debt * np.exp(-rate * horizon) * (1 - lost), rel=1e-10)
    assert value + model.equity(*firm, **covenant) == pytest.approx(100, rel=1e-12)
    rise = np.diff(model.equity([99.999, 100.001], *firm[1:], **covenant))[0]
    assert model.delta(*firm, **covenant) == pytest.approx(rise / 0.002, rel=1e-7)


def test_the_study_sets_it_beside_the_simulated_spread():
    firm = {"asset": 100, "debt": 80, "barrier": [55, 80], "barrier_growth": 0.03, "horizon": 5, "rate": 0.05}
    study = {"study": "default_probability", "paths": 400_000, "default": "first_passage", "firm": firm}
    found = mc.run(study | {"models": {"gbm": {"drift": 0.1, "volatility": 0.25, "payout": 0.02}}}, threads=1).squeeze()
    exact = mc.GBM(volatility=0.25, payout=0.02).spread(100, 80, 5, 0.05, barrier=55, barrier_growth=0.03)
    np.testing.assert_allclose(found.spread_exact, [exact, np.nan])
    assert abs(found.spread[0] - exact) < 3 * found.spread_se[0] < 0.01 * exact


def test_limits_rules_and_labels():
    model, firm = mc.GBM(volatility=0.25, payout=0.01), (100, 80, 5, 0.05)
    for method in (model.debt_value, model.spread):
        np.testing.assert_allclose(method(*firm, barrier=[0, 1e-9]), method(*firm), rtol=1e-12)
        assert method(*firm, default="first_passage") == method(*firm, barrier=80)
        assert method(*firm, default="maturity") == method(*firm)
    assert model.debt_value(*firm, barrier=[100, 120]).tolist() == [100, 100]
    assert model.debt_value(100, 80, 0, 0.05, barrier=[60, 100]).tolist() == [80, 100]
    assert model.spread(*firm, barrier=80 * np.exp(-0.25), barrier_growth=0.05) == pytest.approx(0, abs=1e-15)
    assert model.spread(*firm, barrier=pd.Series({"a": 50, "b": np.nan})).isna().to_dict() == {"a": False, "b": True}


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"barrier": -1}, "barrier = -1"),
        ({"barrier_growth": 0.02}, "barrier_growth has no effect"),
        ({"barrier": 50, "default": "maturity"}, "barrier has no effect"),
        ({"default": "monitored"}, "no closed form"),
    ],
)
def test_bad_covenants_are_refused(keywords, message):
    with pytest.raises(mc.InputError, match=message):
        mc.GBM(volatility=0.25).spread(100, 80, 5, 0.05, **keywords)
