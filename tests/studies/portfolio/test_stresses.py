"""Stresses in combination, their replay, and the settings of calibrated firms."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, special, stats

import mcengine as mc
from tests.studies.portfolio.books import agrees, loans, run

RECESSION = {"factors": {"market": -2.33}}


def given_factor(pd, correlation, factor):
    return special.ndtr((special.ndtri(pd) - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))


@pytest.mark.parametrize("mode", ["default", "structural"])
def test_a_blend_deepens_a_fixed_recession(mode):
    rho, debt = np.array([0.0, 0.1, 0.2, 0.5]), np.exp(0.2 * special.ndtri(0.02) - 0.02)
    book = loans(rho=rho, asset=1.0, debt=debt, volatility=0.2, drift=0.0)
    keys = {"mode": mode, "default": "maturity", "contributions": ["expected_loss"], "paths": 40_000}
    result = run(book, stresses={"alone": RECESSION, "both": RECESSION | {"correlation_blend": 0.3}}, **keys)
    alone, both = (given_factor(0.02, rho + share * (1 - rho), -2.33) for share in (0, 0.3))
    agrees(result.isel(stress=[1, 2]), "expected_loss_contribution", [alone, both])
    assert (both > alone).all()
    if mode == "default":
        assert result.pd[2].values == pytest.approx(both)
        agrees(result, "expected_shortfall", result.expected_shortfall_exact)


def test_a_blend_with_several_factors_and_a_hedge_spares_no_firm():
    book = loans(pd=0.03, a=[0.5, 0.0, 0.3, -0.4], b=[0.0, 0.5, 0.3, 0.0])
    for fixed in ({"a": -2.5}, {"a": -2.5, "b": -2}):
        stresses = {"alone": {"factors": fixed}, "both": {"factors": fixed, "correlation_blend": 0.2}}
        result = run(book, factors=["a", "b"], factor_correlation=0.3, stresses=stresses, sampling="importance")
        assert (result.pd[2] > result.pd[1]).all()
        agrees(result, "expected_loss", result.expected_loss_exact)


def test_a_recession_too_mild_for_the_higher_correlation_is_named():
    stresses = {"s": {"factors": {"market": -1.5}, "correlation_blend": 0.7}}
    result = run(loans(50, pd=0.005), asset_correlation=0.2, stresses=stresses, paths=20_000, levels=0.9)
    assert result.pd[1, 0] == pytest.approx(given_factor(0.005, 0.76, -1.5))
    assert "higher correlations lower the expected loss" in result.attrs["warnings"][0]


def test_reverse_stress_under_the_t_copula_can_be_replayed():
    book, keys = loans(300, pd=0.01), {"asset_correlation": 0.2, "copula": "t", "degrees_of_freedom": 4}
    found = run(book, levels=0.999, sampling="importance", paths=20_000, **keys)
    factor, scale = found.tail_factor.item(), found.tail_common_scale.item()
    assert "common_scale" in found.attrs["warnings"][0]
    stress = {"factors": {"market": factor}, "common_scale": scale}
    again = run(book, stresses={"s": stress}, paths=20_000, **keys).sel(stress="s")
    pd = special.ndtr((stats.t.ppf(0.01, 4) / scale - 0.2**0.5 * factor) / 0.8**0.5)
    assert again.expected_loss_exact == pytest.approx(300 * pd)
    assert again.expected_loss_exact == pytest.approx(found.expected_shortfall.item(), rel=0.05)
    agrees(again, "expected_loss", 300 * pd)
    assert again.tail_common_scale.values == pytest.approx(scale)


def test_the_common_scale_behind_one_default():
    keys = {"copula": "t", "degrees_of_freedom": 4, "asset_correlation": 0.3, "levels": 0.99, "thresholds": 0.5}
    result, cutoff = run(loans(1, pd=0.02), **keys), stats.t.ppf(0.02, 4)
    radius = stats.chi(4, scale=0.5).expect(lambda r: r * special.ndtr(cutoff * r)) / 0.02
    agrees(result, "tail_common_scale", 1 / radius)
    agrees(result, "threshold_common_scale", 1 / radius)


def test_a_fitted_drift_moves_with_the_rate(calibration):
    stresses = {"crash": {"equity_scale": 0.45}, "both": {"equity_scale": 0.45, "rate_shift": -0.045}}
    result = run(None, calibration=calibration, stresses=stresses, paths=100)
    fit = xr.open_zarr(calibration).load().isel(estimator=0, date=-1, firm=0)
    model = mc.GBM(drift=fit.drift.item() - 0.045, volatility=fit.volatility.item())
    asset = optimize.brentq(lambda value: model.equity(value, 900, 1, 0.005) - 0.45 * fit.equity.item(), 500, 2000)
    assert result.pd[2, 0] == pytest.approx(model.default_probability(asset, 900), rel=1e-6)
    assert result.expected_loss_exact[2] > 0.8 * result.expected_loss_exact[1]


@pytest.mark.parametrize("keys", [{}, {"horizon": 0.25}, {"horizon": [1, 3]}, {"default": "first_passage"}])
def test_a_rate_shift_that_the_drift_cannot_undo_is_named(calibration, keys):
    result = run(None, calibration=calibration, stresses={"cut": {"rate_shift": -0.02}}, paths=100, **keys)
    assert any("stresses.cut.rate_shift revalues" in warning for warning in result.attrs["warnings"]) == bool(keys)


def test_a_drift_under_models_replaces_the_fitted_one_and_other_rivals_are_named(calibration):
    models = {"gbm": {"drift": -0.2, "volatility": 0.9}}
    result = run(None, calibration=calibration, models=models, rate=0.01, stresses={"s": {"rate_shift": -0.01}})
    fits = xr.open_zarr(calibration).load().isel(estimator=0, date=-1)
    truth = mc.GBM(drift=-0.2, volatility=fits.volatility.values).default_probability(fits.asset.values, 900)
    assert result.pd[0].values == pytest.approx(truth)
    for words in ("models.gbm.volatility is not used for 4 firms", "rate is not used", "their given drift stays"):
        assert any(words in warning for warning in result.attrs["warnings"])
