import numpy as np
import pytest
from scipy import optimize, stats

import mcengine as mc
from tests.estimators import oracles


def fat_tailed_assets(freedom, shape, seed=0):
    return 100 * np.exp(0.005 * np.random.default_rng(seed).standard_t(freedom, shape).cumsum(-1))


@pytest.mark.parametrize("name", ["qgaussian", "qgaussian_proxy"])
@pytest.mark.parametrize("freedom", [2, 4, 9])
def test_agrees_with_scipys_student(name, freedom):
    equity = fat_tailed_assets(freedom, 500) / 2
    found = mc.fit(equity, 40, 0.03, estimator=name, default="first_passage", asset_series=True)
    asset = equity + 40 if name.endswith("proxy") else oracles.assets(equity, 40, 0.03, 1.0, float(found.volatility))
    np.testing.assert_allclose(found.asset_series, asset, rtol=1e-10)
    returns = np.diff(np.log(asset)) * 252**0.5

    def deviance(logs):
        return -stats.t.logpdf(returns, np.exp(logs[0]), scale=np.exp(logs[1])).sum()

    fitted, scale = np.exp(optimize.minimize(deviance, [1, -3], method="Nelder-Mead", tol=1e-10).x)
    assert found.q == pytest.approx((fitted + 3) / (fitted + 1), rel=1e-6)
    assert found.beta == pytest.approx((fitted + 1) / (fitted * scale**2), rel=1e-5)
    assert found.pd == pytest.approx(2 * stats.t.sf(np.log(asset[-1] / 40) / scale, fitted), rel=1e-4)
    assert found.distance_to_default == pytest.approx(np.log(asset[-1] / 40) * float(found.beta) ** 0.5)


def test_recovers_q_and_beta_with_honest_intervals():
    fits = mc.fit(fat_tailed_assets(3, (1000, 500)), 0, 0, estimator="qgaussian_proxy")
    assert not fits.status.any()
    for name, truth in (("q", 1.5), ("beta", 4 / (3 * 0.005**2 * 252))):
        assert float(fits[name].median()) == pytest.approx(truth, rel=0.01)
        covered = (fits[f"{name}_low"] < truth) & (truth < fits[f"{name}_high"])
        assert float(covered.mean()) == pytest.approx(0.95, abs=0.02)


def test_normal_returns_never_fail_and_never_fit_worse_than_the_normal_law():
    equity = fat_tailed_assets(1e9, (1000, 100))
    free, normal = (mc.fit(equity, 50, 0.02, estimator="qgaussian", fixed=fixed) for fixed in (None, {"q": 1}))
    assert set(free.status.values) == {0, 1}
    assert ((free.q == 1) == (free.status == 1)).all()
    assert (free.log_likelihood >= normal.log_likelihood - 1e-9).all()


def test_at_q_one_the_likelihood_is_duans_with_no_log_drift():
    data, _ = oracles.firm(1)
    found = mc.fit(**data, estimator="qgaussian", fixed={"q": 1})
    step, volatility = np.full(120, 1 / 252), float(found.volatility)
    duan = oracles.log_likelihood(data, step, volatility, volatility**2 / 2)
    ratio = 1 / float(found.beta) / volatility**2  # the returns' own variance is refitted about zero
    assert found.log_likelihood == pytest.approx(duan + 119 / 2 * (ratio - 1 - np.log(ratio)), abs=1e-6)


def test_mostly_stale_prices_have_no_maximum():
    equity = np.repeat(fat_tailed_assets(5, 25), 10)
    fits = mc.fit(equity, 50, 0.02, estimator=["qgaussian", "qgaussian_proxy"])
    assert (fits.status == 3).all()
    assert fits.pd.isnull().all()


def test_diagnostics_agree_with_scipy_and_tell_the_laws_apart():
    assets = fat_tailed_assets(3, 800)
    found, returns = mc.diagnose(assets, lags=5), np.diff(np.log(assets)) * 252**0.5
    fat, normal = found.sel(law="qgaussian"), found.sel(law="normal")
    q, beta = float(fat.q), float(fat.beta)
    law = stats.t((3 - q) / (q - 1), scale=(2 / ((3 - q) * beta)) ** 0.5)
    assert fat.kolmogorov_smirnov == pytest.approx(stats.kstest(returns, law.cdf).statistic)
    assert fat.cramer_von_mises == pytest.approx(stats.cramervonmises(returns, law.cdf).statistic)
    known = {"df": law.args[0], "loc": 0, **law.kwds}
    outside = stats.goodness_of_fit(stats.t, returns, known_params=known, n_mc_samples=2, rng=0)
    assert fat.anderson_darling == pytest.approx(outside.statistic)
    assert fat.chi_square == pytest.approx(stats.chisquare(np.histogram(law.cdf(returns), 29, (0, 1))[0]).statistic)
    np.testing.assert_allclose(fat.fitted_quantile, law.ppf((np.arange(799) + 0.5) / 799), atol=1e-12)
    np.testing.assert_allclose(found.sample_quantile, np.sort(returns), atol=1e-12)
    sizes = np.abs(returns) - np.abs(returns).mean()
    np.testing.assert_allclose(found.autocorrelation, np.correlate(sizes, sizes, "full")[799:804] / (sizes @ sizes))
    assert normal.anderson_darling_p == 0.005
    assert fat.anderson_darling_p > 0.05


def test_p_values_are_uniform_under_the_fitted_law():
    found = mc.diagnose(fat_tailed_assets(1e9, (100, 60)), resamples=99).sel(law="normal")
    assert float(found.cramer_von_mises_p.mean()) == pytest.approx(0.5, abs=0.09)


def test_a_panel_is_diagnosed_row_by_row():
    assets = fat_tailed_assets(4, (3, 80))
    assets[1, :30], assets[2] = np.nan, 5.0
    found, alone = mc.diagnose(assets, resamples=19), mc.diagnose(assets[1, 30:], resamples=19)
    assert found.status.values.tolist() == [0, 0, 5]
    assert found.isel(firm=1, rank=slice(49)).equals(alone)
    with pytest.raises(mc.InputError, match="lags = 0"):
        mc.diagnose(assets, lags=0)
