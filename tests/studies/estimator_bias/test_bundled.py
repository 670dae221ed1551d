"""The bundled scenarios show what they say that they show."""

import pytest

import mcengine as mc
from mcengine.studies.shared.loading import load_scenario


def run(name, replications):
    return mc.run(load_scenario(name)[0] | {"replications": replications}, threads=1)


def test_noise_inflates_duans_volatility_and_not_that_of_mle_noise():
    found = run("trading-noise", 200).volatility_hat.sel(model="gbm", trading_noise=0.016).to_pandas()
    assert found.loc["mle", "bias"] > 0.1
    assert abs(found.loc["mle_noise", "bias"]) < 0.012
    assert found.loc["mle_noise", "coverage"] > 0.9


def test_corrections_add_back_the_degree_of_freedom_that_a_short_sample_loses():
    """With safe debt the estimate from n returns is short by 3 / (4 n) of itself, and leverage adds little."""
    result = run("bias-correction", 300).sel(model="gbm", years=0.06)
    gains = result.paired_difference.sel(quantity="volatility_hat", versus="mle", estimator=["bootstrap", "jackknife"])
    assert gains.values == pytest.approx(0.3 * 3 / (4 * 15), rel=0.2)


def test_the_distance_ranks_best_under_its_own_model_and_with_a_known_drift():
    spearman = run("wrong-model-ranking", 128).ranking.sel(rank_measure="spearman").to_pandas()
    assert spearman.loc["gbm", "kmv"] > 0.98 > spearman.loc["merton_jump", "kmv"] > 0.6
    assert (spearman["kmv"] > spearman["kmv_own_drift"]).all()
