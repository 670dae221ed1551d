import numpy as np
import pytest
from scipy import stats

import mcengine as mc
from tests.estimators.inference.test_corrections import PLAIN, RATE, equities

EQUITY = equities(3, 253)
Z_80 = stats.norm.ppf(0.9)
pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")


def test_duans_intervals_at_another_level():
    usual, found = (mc.fit(EQUITY, **PLAIN, estimator="mle", level=level) for level in (None, 0.8))
    np.testing.assert_allclose(found.drift_high, usual.drift + Z_80 * usual.drift_se)
    np.testing.assert_allclose(
        found.volatility_low, usual.volatility / np.exp(Z_80 * usual.volatility_se / usual.volatility)
    )
    np.testing.assert_allclose(
        found.pd_high, stats.norm.sf(usual.distance_to_default - Z_80 * usual.distance_to_default_se)
    )
    priced = mc.GBM(volatility=found.volatility_low.values).equity(found.asset_high.values, 70, 1, RATE)
    np.testing.assert_allclose(priced, EQUITY[:, -1])
    assert found.pd_low.long_name == "lower 80% limit of probability of default"
    assert "95%" in mc.fit(EQUITY, **PLAIN, estimator="mle").pd_low.long_name


@pytest.mark.parametrize("estimator", ["mle_adjusted", "mle_barrier", "mle_noise", "qgaussian"])
def test_intervals_grow_with_the_level(estimator):
    levels = (0.5, 0.95 - 1e-9, None, 0.999)
    narrow, nearly, usual, wide = (mc.fit(EQUITY, **PLAIN, estimator=estimator, level=level) for level in levels)
    for name in [name[:-4] for name in usual if name.endswith("_low")]:
        lows, highs = ([one[f"{name}_{end}"] for one in (narrow, usual, wide)] for end in ("low", "high"))
        assert not (np.diff([*lows[::-1], usual[name], *highs], axis=0) < -1e-12).any(), name
        np.testing.assert_allclose(nearly[f"{name}_high"], usual[f"{name}_high"], rtol=1e-6, err_msg=name)
    assert ((wide.pd_low >= 0) & (wide.pd_high <= 1)).all()


def test_the_covariance_without_debt_is_that_of_a_normal_sample():
    found = mc.fit(EQUITY[0], 0, RATE, estimator=["kmv", "mle"], covariance=True)
    volatility = found.volatility.values[1]
    variance = volatility**2 / (2 * 252)
    exact = [[volatility**2 * (1 + variance), volatility * variance], [volatility * variance, variance]]
    np.testing.assert_allclose(found.covariance.sel(estimator="mle"), exact, rtol=1e-4)
    assert found.parameter.values.tolist() == found.other_parameter.values.tolist() == ["drift", "volatility"]
    assert found.covariance.sel(estimator="kmv").isnull().all()


def test_a_users_interval_and_likelihood():
    def own(equity):
        return {"volatility": 0.3, "volatility_low": 0.2, "volatility_high": 0.5, "log_likelihood": -len(equity)}

    usual, narrow = (mc.fit(EQUITY[0], **PLAIN, estimator=own, level=level) for level in (None, 0.8))
    assert (usual.volatility_low, usual.volatility_high, usual.log_likelihood) == (0.2, 0.5, -253)
    assert narrow.volatility_high == pytest.approx(0.3 * (5 / 3) ** (Z_80 / stats.norm.ppf(0.975)))
    assert "log_likelihood" not in mc.fit(EQUITY, **PLAIN, estimator=lambda equity: {"volatility": 0.3})


@pytest.mark.parametrize("ends", [{"volatility_low": 0.2}, {"volatility_low": 0.4, "volatility_high": 0.2}])
def test_a_user_must_give_a_whole_interval(ends):
    with pytest.warns(mc.ResultWarning, match="Give both, the lower first"):
        assert mc.fit(EQUITY[0], **PLAIN, estimator=lambda equity: {"volatility": 0.3, **ends}).status == 16


def test_a_users_stream_goes_by_seed_and_firm():
    def own(equity, random):
        return {"volatility": random.uniform(0.1, 1)}

    first, again, other = (mc.fit(EQUITY, **PLAIN, estimator=own, seed=seed).volatility.values for seed in (None, 0, 1))
    assert first.tolist() == again.tolist()
    assert len({*first, *other}) == 6
    assert mc.fit(EQUITY[0], **PLAIN, estimator=lambda equity, random=0.25: {"volatility": random}).volatility == 0.25
