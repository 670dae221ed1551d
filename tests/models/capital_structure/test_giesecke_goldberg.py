"""An unseen barrier, against Black and Cox's PD averaged over its law."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

import mcengine as mc
from mcengine.models.capital_structure.giesecke_goldberg.model import GieseckeGoldberg
from tests.models.studies import assert_agrees, close, simulated
from tests.studies.default_probability.studies import SAMPLINGS, run

ASSETS = {"drift": 0.08, "volatility": 0.25}
EDGES = {
    "power law": {},
    "beta": {"barrier_deviation": 0.15},
    "narrow": {"barrier_deviation": 0.002},
    "two peaks": {"barrier_deviation": 0.55},
    "above its low": {"lowest_asset": 80, "barrier_deviation": 0.1},
    "falling": {"drift": -0.2, "volatility": 0.05, "payout": 0.05},
    "rising": {"drift": 0.3, "volatility": 0.03, "lowest_asset": 99},
    "wild": {"volatility": 2.0},
}


def averaged(model, debt, horizon):
    lowest = model.lowest_asset or 100
    mean = debt / lowest
    count = 1 / (1 - mean) if model.barrier_deviation is None else (1 - mean) / mean / model.barrier_deviation**2 - 1
    law = stats.beta((1 - mean) * count, mean * count)
    gbm = mc.GBM(drift=model.drift, volatility=model.volatility, payout=model.payout)
    # Over the log odds of the barrier's quantile the integrand is smooth and dies away, as the trapezoid rule likes.
    odds = np.linspace(-120, 40, 16_001)
    barrier = lowest * (1 - law.ppf(stats.logistic.cdf(odds)))
    return np.trapezoid(
        gbm.default_probability(100, barrier, horizon, "first_passage") * stats.logistic.pdf(odds), odds
    )


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("horizon", [0.01, 1, 20])
def test_the_pd_is_an_average_over_barriers(edge, horizon):
    model = GieseckeGoldberg(**ASSETS | EDGES[edge])
    assert model.default_probability(100, 70, horizon) == close(averaged(model, 70, horizon), 1e-7)


def test_a_uniform_barrier_gives_the_expected_fall():
    """Assets without drift whose barrier is uniform: the PD is 1 less the mean of their running minimum."""
    gbm = mc.GBM(drift=0, volatility=0.3)
    fall = quad(lambda level: gbm.default_probability(1, level, 2, "first_passage"), 0, 1, epsabs=1e-13)[0]
    assert GieseckeGoldberg(drift=0, volatility=0.3).default_probability(1e9, 5e8, 2) == close(fall, 1e-11)


@pytest.mark.parametrize("deviation", [0, 1e-9, 1e-7])
@pytest.mark.parametrize("assets", [ASSETS, {"drift": 0.2, "volatility": 0.05}])
def test_a_known_barrier_is_black_cox(deviation, assets):
    debt, horizon = np.array([[0], [20], [70], [100], [130]]), [0.05, 1, 30]
    found = GieseckeGoldberg(**assets, barrier_deviation=deviation).default_probability(100, debt, horizon)
    expected = mc.GBM(**assets).default_probability(100, debt, horizon, "first_passage")
    assert found == pytest.approx(expected, rel=1e-7, abs=1e-280)


def test_short_spreads_stay_above_zero():
    """At the low, the PD starts as the barrier's density there times the expected fall, σ √(2T / π)."""
    model, horizon = GieseckeGoldberg(volatility=0.25, recovery=0.4), 1e-10
    assert model.spread(100, 70, horizon, 0.03) == close(0.6 * 7 / 3 * 0.25 * math.sqrt(2 / math.pi / horizon), 1e-4)
    assert mc.GBM(volatility=0.25).spread(100, 70, 1e-3, 0.03) == 0
    pd = GieseckeGoldberg(drift=0.03, volatility=0.25).default_probability(100, 70, 2)
    assert model.bond_price(100, 70, 2, 0.03) == close(math.exp(-0.06) * (1 - 0.6 * pd), 1e-13)


@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_simulation_agrees(sampling):
    models = {edge: GieseckeGoldberg(**ASSETS | EDGES[edge], recovery=0.4) for edge in EDGES if edge != "rising"}
    result = run(models, {"horizon": [0.5, 4], "rate": 0.03}, sampling=sampling, paths=65_536)
    assert_agrees(result, "pd", "lgd", "spread")


@pytest.mark.parametrize("changes", [{"barrier_deviation": d} for d in (0, 1e-6, 0.05)] + [{"lowest_asset": 75}])
def test_simulation_in_the_far_tail(changes):
    result = simulated("giesecke_goldberg", ASSETS | changes, {"debt": 60, "horizon": 0.02}, sampling="importance")
    assert result["pd_exact"].item() < 1e-12
    assert_agrees(result)


def test_a_tiny_barrier_is_still_uncertain():
    """Its beta law is then a gamma law."""
    model, firm = {"drift": 0, "volatility": 1, "barrier_deviation": 0.1}, {"debt": 1e-12, "horizon": 9}
    barrier = 1e-12 * np.linspace(0.3, 2.5, 441)
    known = mc.GBM(drift=0, volatility=1).default_probability(100, barrier, 9, "first_passage")
    result = simulated("giesecke_goldberg", model, firm, sampling="importance")
    assert result["pd_exact"].item() == close(
        np.trapezoid(known * stats.gamma(100, scale=1e-14).pdf(barrier), barrier), 1e-8
    )
    assert_agrees(result)


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_certain_firms(sampling):
    result = simulated("giesecke_goldberg", ASSETS, {"debt": [0, 100]}, sampling=sampling, paths=256)
    assert result["pd_high"].values.ravel().tolist() == result["pd_low"].values.ravel().tolist() == [0, 1]


def test_a_barrier_too_uncertain_for_its_range():
    with pytest.raises(mc.InputError, match=r"barrier_deviation = 0\.5 is out of range.* at most 0\.3162"):
        GieseckeGoldberg(**ASSETS, barrier_deviation=0.5).default_probability(100, [50, 90])
    with pytest.raises(mc.InputError, match=r"models\.giesecke_goldberg: barrier_deviation = 20 "):
        simulated("giesecke_goldberg", ASSETS | {"barrier_deviation": 20}, {})
