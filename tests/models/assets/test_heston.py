"""Heston's formulas against QuantLib, mpmath and GBM, and its paths against its formulas."""

from dataclasses import replace
from pathlib import Path

import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import simpson

import mcengine as mc
from mcengine.models.process import asset_histories
from tests.models.assets.cases import everyday

MODEL = everyday("heston")
ROUGH = everyday("heston", volatility=0.2, long_run_volatility=0.2, reversion=0.5, volatility_of_variance=1)
GBM = everyday("gbm")


def test_prices_agree_with_quantlib():
    table = pd.read_csv(Path(__file__).parents[2] / "reference" / "quantlib_heston.csv", comment="#")
    debt, horizon, call = (table.pop(name) for name in ("debt", "horizon", "call"))
    model, equity = mc.Heston(payout=0.01, **table), call - 100 * np.expm1(-0.01 * horizon)
    np.testing.assert_allclose(model.equity(100, debt, horizon, 0.03), equity, rtol=0, atol=1e-10)
    np.testing.assert_allclose(model.debt_value(100, debt, horizon, 0.03), 100 - equity, rtol=0, atol=1e-10)


def by_mpmath(model, debt, horizon, line):
    """The PD and the LGD from the textbook transform, in 35 digits, on the vertical line at a fixed power."""
    with mpmath.workdps(35):
        reversion, noise = mpmath.mpf(model.reversion), mpmath.mpf(model.volatility_of_variance)
        level, spacing = mpmath.log(mpmath.mpf(debt) / 100) - model.drift * horizon, -mpmath.mpf(line) / 14
        tail = put = node = 0
        while True:
            power = mpmath.mpc(line, (node + 0.5) * spacing)
            damping = reversion - model.correlation * noise * power
            root = mpmath.sqrt(damping**2 - noise**2 * power * (power - 1))
            ratio, decay = (damping - root) / (damping + root), mpmath.exp(-root * horizon)
            constant = (damping - root) * horizon - 2 * mpmath.log((1 - ratio * decay) / (1 - ratio))
            slope = (damping - root) * (1 - decay) / (1 - ratio * decay)
            exponent = reversion * model.long_run_volatility**2 * constant + model.volatility**2 * slope
            term = -mpmath.exp(exponent / noise**2 - power * level) / power
            tail, put, node = tail + term.real, put + (term / (1 - power)).real, node + 1
            if abs(term) < 1e-13 * abs(put):
                return float(tail * spacing / mpmath.pi), float(put / tail)


@pytest.mark.parametrize(
    ("model", "debt", "horizon", "line"),
    [
        (MODEL, 0.8, 1, -3),
        (MODEL, 25, 0.1, -20),
        (replace(MODEL, correlation=0.5, volatility_of_variance=0.2), 8, 1, -10),
        (MODEL, 2e-3, 10, -1.2),
        pytest.param(ROUGH, 0.05, 1, -1.5, marks=pytest.mark.slow),
    ],
)
def test_the_far_tail_keeps_its_digits(model, debt, horizon, line):
    pd, lgd = by_mpmath(model, debt, horizon, line)
    assert 1e-22 < pd < 1e-10
    assert model.default_probability(100, debt, horizon) == pytest.approx(pd, rel=1e-10, abs=0)
    assert model.loss_given_default(100, debt, horizon) == pytest.approx(lgd, rel=1e-10)
    assert model.spread(100, debt, horizon, model.drift) == pytest.approx(pd * lgd / horizon, rel=1e-10, abs=0)


@pytest.mark.parametrize("noise", [0, 1e-13])
@pytest.mark.parametrize("reversion", [0, 1e-9, 3])
def test_a_variance_with_no_noise_is_gbm_at_its_mean(noise, reversion):
    model, debt = replace(MODEL, volatility_of_variance=noise, reversion=reversion), [5, 70, 110, 900]
    kept = -np.expm1(-2 * reversion) / (2 * reversion) if reversion else 1
    gbm = replace(GBM, volatility=np.sqrt(0.25**2 * kept + 0.3**2 * (1 - kept)))
    for name in ("default_probability", "distance_to_default", "loss_given_default", "density"):
        np.testing.assert_allclose(getattr(model, name)(100, debt, 2), getattr(gbm, name)(100, debt, 2), rtol=1e-9)
    for name in ("equity", "delta", "gamma", "debt_value", "spread"):
        np.testing.assert_allclose(*(getattr(one, name)(100, debt, 2, 0.03) for one in (model, gbm)), rtol=1e-9)


def test_the_distance_to_default_has_the_moments_of_the_density():
    returns = np.linspace(-10, 4, 1401)
    density = MODEL.density(100, 100 * np.exp(returns), 2) * 100 * np.exp(returns)
    mean, square = (simpson(returns**power * density, x=returns) for power in (1, 2))
    expected = (mean - np.log(0.7)) / np.sqrt(square - mean**2)
    assert MODEL.distance_to_default(100, 70, 2) == pytest.approx(expected, rel=1e-8)


def test_a_steady_variance_gives_the_paths_of_gbm():
    steady = replace(MODEL, volatility_of_variance=0, reversion=0)
    np.testing.assert_allclose(*(mc.simulate(model, 100, paths=5) for model in (steady, GBM)), rtol=1e-7)


@pytest.mark.parametrize("model", [MODEL, ROUGH])
def test_long_steps_are_cut_and_keep_the_law(model):
    asset, variance = (values[:, 1] for values in asset_histories(model, 100, [0, 1], 1, 0, 200_000))
    mean = model.long_run_volatility**2 + (model.volatility**2 - model.long_run_volatility**2) * np.exp(
        -model.reversion
    )
    assert variance.min() >= 0
    for values, exact in [
        (variance, mean),
        (asset, 100 * np.exp(0.08)),
        (asset < 60, model.default_probability(100, 60)),
    ]:
        assert abs(values.mean() - exact) < 3.5 * values.std() / np.sqrt(len(values))
    np.testing.assert_array_equal(asset_histories(model, 100, [0, 1], 1, 77, 80).asset[:, 1], asset[77:80])


def run(model, debt, **keys):
    study = {"study": "default_probability", "steps_per_year": 1, "firm": {"asset": 100, "debt": debt}}
    return mc.run(study | {"models": {"m": model}} | keys, threads=1).squeeze()


@pytest.mark.parametrize(("model", "debt"), [(MODEL, 0.8), (ROUGH, 5)])
def test_a_tilt_reaches_the_far_tail(model, debt):
    found = run(model, debt, sampling="importance", paths=30_000)
    assert abs(found.z_score) < 3.5
    assert found.pd_se < 0.06 * found.pd


def test_first_passage_on_few_steps_follows_the_variance_down_to_the_barrier():
    model = replace(MODEL, correlation=-0.9)
    coarse, fine = (
        run(model, 90, default="first_passage", sampling="sobol", paths=2**18, steps_per_year=n) for n in (1, 256)
    )
    assert abs(coarse.pd - fine.pd) < 3 * np.hypot(coarse.pd_se, fine.pd_se)


def test_a_portfolio_walks_heston_firms():
    holdings = pd.DataFrame({"firm": ["a", "b"], "exposure": 1, "lgd": 1, "model": "m", "asset": 100, "debt": [70, 90]})
    book = {"study": "portfolio", "mode": "structural", "paths": 40_000, "asset_correlation": 0.3, "holdings": holdings}
    table = {"kind": "heston", **MODEL._numbers()}
    found = mc.run(book | {"default": "maturity", "steps_per_year": 12, "models": {"m": table}}, threads=1).squeeze()
    assert float(found.expected_loss) == pytest.approx(MODEL.default_probability(100, [70, 90]).sum(), abs=0.01)


def test_parameters_that_need_too_many_steps_are_named():
    with pytest.raises(mc.InputError, match=r"volatility_of_variance = 500 .* needs"):
        mc.simulate(replace(MODEL, volatility_of_variance=500), 100)


@pytest.mark.parametrize(("zero", "idle"), [("volatility_of_variance", "correlation"), ("reversion", "long_run_vol")])
def test_idle_parameters_are_warned_of(zero, idle):
    with pytest.warns(mc.ResultWarning, match=f"models.m.{idle}.* has no effect"):
        run(replace(MODEL, **{zero: 0}), 70, paths=1000)


@pytest.mark.parametrize("correlation", [-1, 1])
def test_one_shock_may_move_both_the_assets_and_their_variance(correlation):
    model = replace(MODEL, correlation=correlation, volatility_of_variance=0.2)
    near = replace(model, correlation=correlation * (1 - 1e-11))
    debt = np.array([50, 90, 130])
    np.testing.assert_allclose(model.equity(100, debt, 2, 0.03), near.equity(100, debt, 2, 0.03), rtol=1e-9)
    firm = {"asset": 100, "debt": [70, 90]}
    found = mc.run({"study": "default_probability", "paths": 50_000, "firm": firm, "models": {"heston": model}})
    assert (abs(found.pd - found.pd_exact) < 3.5 * found.pd_se).all()
