import numpy as np
import pytest
import xarray as xr

import mcengine as mc
from mcengine.report.terminal import render
from mcengine.report.views import estimator_bias as view
from tests.studies.estimator_bias.scenarios import CEV, GBM, refit, run_with_draws, scenario


def test_a_cev_volatility_is_reported_at_the_truths_reference_assets(tmp_path):
    models = {"cev": CEV | {"volatility": 0.2, "reference_asset": 150}}
    values = scenario({}, {"years": 4, "steps_per_year": 252}, estimators=["mle_cev"], models=models, replications=2)
    draws = run_with_draws(values, tmp_path / "x.zarr")[1].sel(replication=1).squeeze()
    fit = refit(mc.replay(values, 1), "mle_cev")
    carried = fit.volatility * (150 / fit.asset) ** (fit.elasticity - 1)
    assert draws.volatility_hat == pytest.approx(carried.item(), rel=1e-4)
    assert draws.elasticity_hat == pytest.approx(fit.elasticity.item(), abs=1e-4)


def test_the_rejection_rate_counts_the_likelihood_ratios_beyond_chi_square(tmp_path):
    values = scenario(
        {"debt": 20}, {"years": 4}, estimators=["mle", "mle_cev"], models={"cev": CEV | {"volatility": 0.2}}
    )
    result, draws = run_with_draws(values, tmp_path / "x.zarr")
    rejected = 2 * draws.log_likelihood.diff("estimator") > 3.841459
    assert 0 < result.rejection_rate.sel(estimator="mle_cev").item() == rejected.mean() < 1
    assert result.rejection_rate.sel(estimator="mle").isnull()


def test_a_model_may_have_its_own_estimators():
    values = scenario(estimators=["kmv", "mle"], models={"gbm": GBM, "cev": CEV})
    some, every = mc.run(values | {"estimators_for": {"cev": "mle"}}), mc.run(values)
    asked = (every.model == "gbm") | (every.estimator == "mle")
    xr.testing.assert_equal(some.volatility_hat, every.volatility_hat.where(asked))
    assert (some.survival_rate == 1).all()
    assert ("cev", "kmv") not in view.tables(some)[0].frame.index


@pytest.mark.slow
def test_the_bundled_likelihoods_recover_their_parameters():
    result = mc.run("likelihood-recovery")
    for name in (name for name in result.quantity.values if name.endswith("_hat")):
        long = result[name].sel(years=10).to_series().unstack().dropna()
        assert len(long) >= 1
        assert (long["bias"].abs() < 0.5 * long["std"]).all()
        assert long["coverage"].between(0.87, 1).all()
    assert max(map(len, render(view.tables(result), 80).splitlines())) <= 80


@pytest.mark.slow
def test_the_barrier_likelihood_recovers_the_firms_barrier():
    sample = {"years": 10, "steps_per_year": 252, "survivors_only": True}
    result = mc.run(scenario({"barrier": 75}, sample, estimators=["mle_barrier"], replications=600)).squeeze()
    assert result.true_value.sel(quantity="barrier_hat") == 75
    assert result.barrier_hat.sel(statistic="median") == pytest.approx(75, rel=0.05)
    assert result.volatility_hat.sel(statistic="coverage") == pytest.approx(0.95, abs=0.05)


@pytest.mark.slow
def test_only_the_right_model_gets_the_volatility_of_a_jumping_firm():
    found = mc.run("misspecification").volatility_hat.sel(model="merton_jump", statistic="mean")
    total = np.sqrt(0.2**2 + 4 * (0.05**2 + 0.06**2))
    assert found.sel(estimator="mle") == pytest.approx(total, abs=0.015)
    assert found.sel(estimator="mle_merton_jump") == pytest.approx(0.2, abs=0.006)
