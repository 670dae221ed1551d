import numpy as np
import pytest
from scipy import stats

import mcengine as mc
from mcengine.models.registry import model_class
from mcengine.studies.estimator_bias.pricing import price_equity
from tests.studies.estimator_bias.scenarios import CEV, GBM, KOU, MERTON_JUMP, refit, run_with_draws, scenario

TRUTHS = [
    ("gbm", GBM),
    ("gbm", GBM | {"payout": 0.03}),
    ("cev", CEV),
    ("cev", CEV | {"elasticity": -2, "payout": 0.02}),
    ("cev", CEV | {"elasticity": 1.4, "reference_asset": 30}),
    ("kou", KOU),
    ("merton_jump", MERTON_JUMP),
    ("merton_jump", MERTON_JUMP | {"volatility": 0.03, "jump_volatility": 0.005}),
]


@pytest.mark.parametrize(("kind", "parameters"), TRUTHS)
def test_a_samples_equity_is_the_closed_form(kind, parameters):
    model = model_class(kind)(**parameters)._for_firm(100.0)
    rng = np.random.default_rng(3)
    asset, debt = 100 * np.exp(rng.uniform(-2, 1, (60, 3))), rng.uniform(60, 70, (60, 3))
    debt[1] = 0.0
    maturity = np.array([0.02, 1.0, 8.0])
    expected = model.equity(asset, debt, maturity, 0.04)
    asset[0], expected[0] = 0.0, 0.0
    np.testing.assert_allclose(price_equity(model, asset, debt, maturity, 0.04), expected, rtol=1e-9, atol=1e-100)


@pytest.mark.parametrize(("kind", "parameters"), [("gbm", GBM), ("cev", CEV), ("kou", KOU)])
def test_errors_are_measured_against_the_true_model(kind, parameters, tmp_path):
    firm = {"debt": [60, 85], "horizon": 2, "initial_maturity": 3, "debt_growth": 0.1}
    values = scenario(firm, estimators=["mle"], models={kind: parameters}, replications=5)
    draws = run_with_draws(values, tmp_path / "x.zarr")[1].sel(debt=85, replication=3).squeeze()
    data = mc.replay(tmp_path / "x.zarr", 3, debt=85)
    fit, asset, debt = refit(data, "mle", horizon=2), data.true_asset.values[-1], 85 * np.exp(0.1)
    model = model_class(kind)(**parameters)._for_firm(100.0)
    assert data.equity[-1] == pytest.approx(model.equity(asset, debt, 2, 0.05), rel=1e-10)
    assert draws.volatility_hat == pytest.approx(fit.volatility.item(), rel=1e-12)
    assert draws.asset_error == pytest.approx(fit.asset.item() - asset, rel=1e-9)
    assert draws.pd_error == pytest.approx(fit.pd.item() - model.default_probability(asset, debt, 2), rel=1e-9)


def test_errors_shrink_with_the_observations_for_volatility_and_the_years_for_drift():
    values = scenario({"debt": 0}, {"years": [1, 4], "steps_per_year": [50, 200]}, replications=2000)
    std = mc.run(values).sel(statistic="std").squeeze()
    np.testing.assert_allclose(std.volatility_hat, 0.3 / np.sqrt(2 * std.years * std.steps_per_year), rtol=0.06)
    np.testing.assert_allclose(std.drift_hat, 0.3 / np.sqrt(std.years + 0 * std.steps_per_year), rtol=0.06)


def test_trading_noise_adds_twice_its_variance_to_each_return():
    values = scenario({"debt": 0}, {"steps_per_year": 1000, "trading_noise": [0, 0.01]}, replications=500)
    mean = mc.run(values).volatility_hat.sel(statistic="mean").squeeze()
    np.testing.assert_allclose(mean, np.sqrt(0.09 + 2 * 1000 * mean.trading_noise**2), rtol=0.005)


def test_debt_moves_daily_and_is_seen_quarterly():
    firm = {"debt_growth": 0.05, "debt_volatility": 0.2, "maturity": 2}
    data = mc.replay(scenario(firm, {"years": 40, "steps_per_year": 252, "debt_reports_per_year": 4}), 0)
    np.testing.assert_array_equal(data.debt, np.repeat(data.true_debt.values[::63], 63)[: data.sizes["time"]])
    np.testing.assert_allclose(data.equity, mc.GBM(**GBM).equity(data.true_asset, data.true_debt, 2, 0.05), rtol=1e-10)
    moves = np.diff(np.log(data.true_debt))
    assert stats.kstest(moves, stats.norm(0.03 / 252, 0.2 / np.sqrt(252)).cdf).pvalue > 0.01
    assert abs(np.corrcoef(moves, np.diff(np.log(data.true_asset)))[0, 1]) < 0.035
    assert (data.maturity == 2).all()


def test_survivors_of_a_barrier_are_those_of_continuous_time(tmp_path):
    sample = {"steps_per_year": 4, "survivors_only": True}
    values = scenario({"barrier": 75}, sample, replications=20_000, default="first_passage")
    result, draws = run_with_draws(values, tmp_path / "x.zarr")
    drift, distance = 0.1 - 0.045, np.log(100 / 75)
    reflected = np.exp(-2 * drift * distance / 0.09) * stats.norm.cdf((drift - distance) / 0.3)
    assert result.survival_rate.item() == pytest.approx(stats.norm.cdf((drift + distance) / 0.3) - reflected, abs=0.011)
    assert result.failure_rate.item() == 0
    kept = (draws.status != -1).squeeze().values
    assert result.fits.item() == kept.sum() == draws.drift_hat.count()
    data = mc.replay(values, np.flatnonzero(kept)[0])
    model = mc.GBM(**GBM)
    np.testing.assert_allclose(data.equity, model.equity(data.true_asset, 60, 1, 0.05, barrier=75))
    assert data.true_pd == model.default_probability(data.true_asset[-1], 60, 1, "first_passage", barrier=75)
    ended = mc.replay(values, np.flatnonzero(~kept)[0])
    assert (ended.equity[-1], ended.survived, ended.true_pd) == (0, False, 1)


def test_without_a_barrier_survivors_stay_above_the_debt_and_flatter_the_drift():
    values = scenario({"debt": 85}, {"survivors_only": True}, replications=1000)
    result = mc.run(values)
    paths = mc.simulate(mc.GBM(**GBM), asset=100, horizon=1, steps_per_year=52, paths=1000, seed=7)
    assert result.survival_rate.item() == (paths > 85).all("time").mean().values
    assert result.drift_hat.sel(statistic="bias") > 10 * result.drift_hat.sel(statistic="bias_se")


def test_a_cell_with_no_survivor_is_empty_and_says_so():
    with pytest.warns(mc.ResultWarning, match="no firm survives"):
        result = mc.run(scenario({"debt": [50, 120]}, {"survivors_only": True}))
    assert result.volatility_hat.sel(statistic="mean").isnull().values.ravel().tolist() == [False, True]


def test_a_fixed_parameter_is_held_and_has_no_coverage():
    result = mc.run(scenario(estimators={"free": "mle", "held": {"kind": "mle", "fixed": {"drift": 0.1}}}))
    held = result.sel(estimator="held").squeeze()
    assert held.drift_hat.sel(statistic="rmse") < 1e-15
    assert held.drift_hat.sel(statistic="coverage").isnull()
    assert result.paired_mse_difference.sel(quantity="pd_error", estimator="held", versus="free") < 0


def test_a_parameter_that_the_truth_lacks_has_no_bias():
    q = mc.run(scenario(estimators=["kmv", "qgaussian"])).q_hat.squeeze()
    assert q.sel(estimator="kmv").isnull().all()
    assert q.sel(estimator="qgaussian").dropna("statistic").statistic.values.tolist() == ["mean", "median", "std"]
