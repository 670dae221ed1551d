"""Intervals where a parameter ends on a bound, or the data do not need it."""

import numpy as np
import pytest
from scipy import optimize, stats

import mcengine as mc
from tests.estimators.borrowers import covered

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")


def student_assets(freedom, scale, count):
    moves = stats.t.rvs(freedom, size=(count, 252), random_state=np.random.default_rng(0)) * scale / 252**0.5
    return 100 * np.exp(np.c_[np.zeros(count), moves.cumsum(axis=1)])


@pytest.mark.parametrize("freedom", [1e9, 19, 5])
@pytest.mark.parametrize(("name", "debt"), [("qgaussian_proxy", 30), ("qgaussian", 80), ("qgaussian", 110)])
def test_the_q_gaussians_intervals_cover(name, debt, freedom):
    scale = 0.25 * (1 - 2 / freedom) ** 0.5
    assets = student_assets(freedom, scale, 1000)
    equity = assets - debt if name.endswith("proxy") else mc.GBM(volatility=0.25).equity(assets, debt, 1, 0.03)
    fits, cover = mc.fit(equity, debt, 0.03, estimator=name), np.log(assets[:, -1] / debt)
    beta = (1 + 1 / freedom) / scale**2
    truths = {"pd": stats.t.sf(cover / scale, freedom), "distance_to_default": cover * beta**0.5, "beta": beta}
    for key, truth in (truths | {"q": 1 + 2 / (freedom + 1)}).items():
        assert 0.92 < covered(fits, key, truth) < 0.995, key
    assert covered(fits, "asset", assets[:, -1]) > 0.93


def test_the_interval_of_q_is_that_of_its_profile_likelihood():
    assets = student_assets(4, 0.2, 1)[0]
    found, returns = mc.fit(assets, 0, 0, estimator="qgaussian_proxy"), np.diff(np.log(assets))

    def height(q):
        def deviance(log_scale):
            return -stats.t.logpdf(returns, (3 - q) / (q - 1), scale=np.exp(log_scale)).sum()

        return -optimize.minimize_scalar(deviance, (-5, -4)).fun

    for end in (found.q_low, found.q_high):
        assert height(float(found.q)) - height(float(end)) == pytest.approx(1.92, abs=0.06)


@pytest.mark.parametrize(
    ("name", "count", "least"),
    [("mle_barrier", 300, 0.92), ("mle_cev", 100, 0.9), ("mle_merton_jump", 30, 0.85), ("mle_kou", 30, 0.85)],
)
def test_the_assets_are_covered_when_gbm_is_true(name, count, least):
    model = mc.GBM(drift=0.04, volatility=0.04)
    assets = mc.simulate(model, asset=100, horizon=1, steps_per_year=252, paths=count, seed=1).values
    fits = mc.fit(model.equity(assets, 88, 1, 0.03), 88, 0.03, estimator=name, default="maturity")
    for key, truth in (("asset", assets[:, -1]), ("pd", model.default_probability(assets[:, -1], 88))):
        assert covered(fits, key, truth) > least, key
