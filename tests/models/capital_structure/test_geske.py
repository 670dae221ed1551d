"""Geske's closed forms and the quadrature over dates, each against the other and against outside values."""

import dataclasses
import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import multivariate_normal

import mcengine as mc
from mcengine.models.capital_structure.geske.model import Geske
from mcengine.numerics.bivariate_normal import log_bivariate_normal
from tests.models.studies import assert_agrees, close, simulated, tabulated
from tests.studies.default_probability.studies import SAMPLINGS, run

METHODS = {
    "equity": "equity",
    "pd_short": "short_default_probability",
    "pd_total": "default_probability",
    "pd_forward": "forward_default_probability",
}
TWO_DATES = {"drift": 0.08, "volatility": 0.25, "short_debt": 20, "short_horizon": 1}
COUPONS = {time / 2: 2.5 for time in range(1, 11)}


def by_quadrature(model):
    """Any table of coupons turns the closed form off."""
    return dataclasses.replace(model, coupons={1: 0})


@pytest.mark.parametrize(("quantity", "parameters", "value"), tabulated("geske"))
def test_tabulated_values(quantity, parameters, value):
    firm = {name: parameters[name] for name in ("asset", "debt", "horizon", "rate")}
    model = Geske(**{name: number for name, number in parameters.items() if name not in firm})
    for route in (model, by_quadrature(model)):
        assert getattr(route, METHODS[quantity])(**firm) == close(value, 1e-11)


def test_the_published_compound_option():
    model = Geske(volatility=0.35, payout=0.03, short_debt=50, short_horizon=0.25)
    for route in (model, by_quadrature(model)):
        assert route.compound_call(500, 520, 0.5, 0.08) == pytest.approx(17.5945, abs=5e-5)


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("correlation", [-0.999999, -0.9, -0.2, 0, 0.6, 0.999999])
def test_the_bivariate_normal_in_every_tail(correlation):
    def exact(h, k):
        width = mp.sqrt(1 - mp.mpf(correlation) ** 2)

        def log_term(x):
            return -x * x / 2 + mp.log(mp.ncdf((k - correlation * x) / width))

        features = [h, min(k * correlation, h), *([min(k / correlation, h)] if correlation else [])]
        cuts = {min(at + side * 8.0**power, h) for at in features for side in (-1, 1) for power in range(-8, 3, 1)}
        peak = max(map(log_term, cuts))
        area = mp.quad(lambda x: mp.exp(log_term(x) - peak), sorted(cuts), method="gauss-legendre", maxdegree=4)
        return float(peak + mp.log(area / mp.sqrt(2 * mp.pi)))

    for h, k in [(-13, 11), (0.3, -0.3), (-20, -20), (1, 2)]:
        found = log_bivariate_normal(np.array([h], float), np.array([k], float), np.array([correlation], float))[0]
        assert found == pytest.approx(exact(h, k), rel=1e-9, abs=1e-11), (h, k)


@pytest.mark.parametrize("payout", [0, 0.04])
@pytest.mark.parametrize("rate", [-0.02, 0, 0.05])
def test_with_one_date_it_is_merton(payout, rate):
    assets = {"drift": 0.08, "volatility": 0.25, "payout": payout}
    merton, debt = mc.GBM(**assets), np.array([0, 1, 70, 900])
    cases = [
        (Geske(**assets), (100, debt, 3, rate)),
        (Geske(**assets, short_horizon=9), (100, debt, 3, rate)),
        (Geske(**assets, short_debt=debt / 4, short_horizon=3), (100, 0.75 * debt, 3, rate)),
        (Geske(**assets, short_debt=debt, short_horizon=3), (100, 0, 8, rate)),
    ]
    for (model, firm), route in itertools.product(cases, [lambda model: model, by_quadrature]):
        assert route(model).equity(*firm) == close(merton.equity(100, debt, 3, rate), 1e-10)
        assert route(model).debt_value(*firm) == pytest.approx(merton.debt_value(100, debt, 3, rate), abs=1e-10)
        assert route(model).default_probability(*firm) == close(merton.default_probability(100, debt, 3), 1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_the_two_routes_agree_anywhere(seed):
    draw = np.random.default_rng(seed)
    horizon = 10 ** draw.uniform(-1.5, 1.7)
    model = Geske(
        drift=draw.uniform(-0.1, 0.2),
        volatility=10 ** draw.uniform(-1.5, 0.2),
        payout=draw.choice([0, 0.06]),
        short_debt=10 ** draw.uniform(-2, 2),
        short_horizon=horizon * draw.choice([0.002, 0.3, 0.7, 0.998]),
    )
    firm = 100, 10 ** draw.uniform(0, 2.1), horizon, draw.choice([-0.02, 0, 0.08])
    for name in (*METHODS.values(), "compound_call"):
        if name.startswith("forward") and model.short_default_probability(*firm) == 1:
            continue
        expected = getattr(model, name)(*firm)
        assert getattr(by_quadrature(model), name)(*firm) == pytest.approx(expected, rel=1e-8, abs=1e-250), name
    threshold = model.default_threshold(*firm[1:])
    assert by_quadrature(model).default_threshold(*firm[1:]) == close(threshold, 1e-10)
    merton = mc.GBM(volatility=model.volatility, payout=model.payout)
    assert merton.equity(threshold, firm[1], horizon - model.short_horizon, firm[3]) == close(model.short_debt, 1e-10)


def test_three_dates_against_the_trivariate_normal():
    model = Geske(drift=0.03, volatility=0.3, coupons={1: 10, 2: 15, 4: 5, 5: 99})
    table = model.payment_table(100, 50, 4, 0.05)
    times = table.index.to_numpy()
    assert table["payment"].tolist() == pytest.approx([10, 15, 55])
    later = Geske(volatility=0.3, short_debt=15, short_horizon=1)
    assert later.equity(table["threshold"][1], 55, 3, 0.05) == close(10, 1e-11)
    assert later.default_threshold(55, 3, 0.05) == close(table["threshold"][2], 1e-11)

    def survives(log_drift, dates):
        limits = (np.log(100 / table["threshold"].to_numpy()) + log_drift * times)[:dates] / 0.3
        if dates == 1:
            return ndtr(limits[0])
        covariance = np.minimum.outer(times, times)[:dates, :dates]
        return multivariate_normal(cov=covariance, seed=1, abseps=1e-7, releps=0).cdf(limits)

    assert table["pd"].tolist() == pytest.approx([1 - survives(-0.015, n) for n in (1, 2, 3)], abs=2e-6)
    paid = sum(
        amount * math.exp(-0.05 * t) * survives(0.005, n + 1) for n, (t, amount) in enumerate(table["payment"].items())
    )
    assert model.equity(100, 50, 4, 0.05) == pytest.approx(100 * survives(0.095, 3) - paid, abs=2e-4)
    assert 1 - np.prod(1 - table["forward_pd"]) == close(model.default_probability(100, 50, 4, 0.05), 1e-12)


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("coupons", [None, COUPONS])
def test_simulation_agrees(sampling, coupons):
    model = TWO_DATES | {"payout": 0.02, "coupons": coupons}
    result = simulated("geske", model, {"debt": [45, 70], "horizon": [1, 4.2], "rate": 0.04}, sampling=sampling)
    assert_agrees(result, "pd", "risk_neutral_pd")


@pytest.mark.parametrize("coupons", [None, {0.5: 0.3, 1.5: 0.3}])
def test_simulation_in_the_far_tail(coupons):
    model = {"drift": 0.08, "volatility": 0.15, "short_debt": 5, "coupons": coupons}
    assert_agrees(simulated("geske", model, {"debt": 10, "horizon": 2, "rate": 0.05}, sampling="importance"))


def test_bad_input():
    with pytest.raises(mc.InputError, match=r"short_horizon = 1 is after horizon = 0\.5"):
        Geske(**TWO_DATES).equity(100, 50, [2, 0.5], 0.05)
    with pytest.raises(mc.InputError, match=r"short_horizon = 1 is after horizon = 0\.5"):
        run({"geske": TWO_DATES}, {"horizon": [0.5, 2], "rate": 0.05})
    with pytest.raises(mc.InputError, match=r"firm\.rate is missing"):
        run({"geske": TWO_DATES})
    with pytest.raises(mc.InputError, match=r"coupons = \[1, 2\] is not a table"):
        Geske(volatility=0.2, coupons=[1, 2])
    with pytest.raises(mc.InputError, match="Merge dates"):
        Geske(volatility=0.001, coupons={1: 1, 1 + 1e-8: 1}).equity(100, 50, 2, 0.05)
    with pytest.raises(mc.InputError, match="drift is missing"):
        Geske(volatility=0.2).default_probability(100, 50, 2, 0.05)
