"""Firms under our models: as marginals of a copula, on correlated asset paths, and from a calibration."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats

import mcengine as mc
from mcengine.studies.shared.loading import BUNDLED
from tests.studies.portfolio.books import agrees, loans, run

FIRM = {"asset": 100.0, "debt": 70.0}
GBM = {"drift": 0.05, "volatility": 0.25}
JUMPS = {"jump_rate": 0.5, "jump_mean": -0.15, "jump_volatility": 0.1}
MODELS = {
    "gbm": (mc.GBM, GBM),
    "cev": (mc.CEV, GBM | {"elasticity": 0.5}),
    "kou": (mc.Kou, GBM | {"jump_rate": 3, "up_probability": 0.3, "up_decay": 25, "down_decay": 10}),
    "qgaussian": (mc.QGaussian, {"q": 1.3, "beta": 20}),
}


def structural(book, **keys):
    return run(book, **{"mode": "structural", "steps_per_year": 12, "paths": 40_000, "contributions": []} | keys)


@pytest.mark.parametrize("rule", ["maturity", "first_passage"])
def test_each_firm_has_its_own_models_pd(rule):
    book = loans(model=list(MODELS), **FIRM)
    keys = {"models": {kind: values for kind, (_, values) in MODELS.items()}, "default": rule, "asset_correlation": 0.3}
    truth = [make(**values).default_probability(**FIRM, horizon=2, default=rule) for make, values in MODELS.values()]
    for mode in ("default", "structural"):
        result = structural(book, mode=mode, horizon=2, contributions=["expected_loss"], **keys)
        assert result.pd[0].values == pytest.approx(truth)
        agrees(result, "expected_loss_contribution", truth)


def test_intensity_models_give_default_times():
    models = {
        "steep": mc.PiecewiseIntensity(intensity={1: 0.01, 3: 0.05}),
        "flat": {"kind": "constant_intensity"},
        "curve": {"kind": "piecewise_intensity", "intensity": {"1": 0.02, "2": 0.04}},
    }
    book = loans(
        model=["steep", "flat", "curve", ""], intensity=[np.nan, 0.03, np.nan, np.nan], pd=[np.nan] * 3 + [0.1]
    )
    result = run(book, models=models, horizon=[1, 2], asset_correlation=0.2, paths=20_000)
    assert result.pd[0, 1].values == pytest.approx([*-np.expm1([-0.06] * 3), 0.19])
    agrees(result, "expected_loss", result.expected_loss_exact)


def test_the_other_models_give_marginals():
    rates = {"rate": 0.03, "mean_rate": 0.04, "reversion": 0.5, "rate_volatility": 0.01, "volatility": 0.25}
    models = {
        "geske": (mc.Geske(**GBM, short_debt=10), {"rate": 0.03}),
        "leland": (mc.LelandToft(**GBM, coupon=4, maturity=5, tax_rate=0.3, bankruptcy_cost=0.5), {"rate": 0.03}),
        "unseen": (mc.GieseckeGoldberg(**GBM), {}),
        "rates": (mc.LongstaffSchwartz(**rates), {}),
        "leverage": (mc.CollinDufresneGoldstein(**rates, leverage_reversion=0.2, target_leverage=0.6), {}),
    }
    keys = {"models": {label: model for label, (model, _) in models.items()}, "stresses": {"s": {"asset_scale": 0.9}}}
    result = run(loans(model=list(models), **FIRM), rate=0.03, horizon=2, paths=100, **keys)
    truth = [
        [model.default_probability(asset, 70, 2, **more) for model, more in models.values()] for asset in (100, 90)
    ]
    assert result.pd.values == pytest.approx(np.array(truth))


def test_shocks_to_the_balance_sheet():
    shocks = {"asset_scale": 0.8, "debt_scale": 1.2, "volatility_scale": 1.5, "equity_scale": 0.5, "rate_shift": 0.02}
    book = loans(2, **FIRM, **GBM, sector=["hit", "spared"])
    stresses = {name: {name: value, "where": {"sector": "hit"}} for name, value in shocks.items()}
    result = run(book, rate=0.03, stresses=stresses, paths=100)
    model = mc.GBM(**GBM)

    def implied(scale, rate):
        aim = scale * model.equity(100, 70, 1, 0.03)
        return optimize.brentq(lambda asset: model.equity(asset, 70, 1, rate) - aim, 1, 200)

    firms = [(100, 70, 0.25), (80, 70, 0.25), (100, 84, 0.25), (100, 70, 0.375)]
    firms += [(implied(0.5, 0.03), 70, 0.25), (implied(1, 0.05), 70, 0.25)]
    truth = [special.ndtr((np.log(debt / asset) - 0.05 + sigma**2 / 2) / sigma) for asset, debt, sigma in firms]
    assert result.pd[:, 0].values == pytest.approx(truth, rel=1e-9)
    assert (result.pd[:, 1] == result.pd[0, 1]).all()


@pytest.mark.parametrize("sampling", ["plain", "importance"])
def test_asset_paths_at_maturity_are_the_gaussian_copula(sampling):
    book = loans(exposure=[1, 2, 3, 4], **FIRM, **GBM, market=[0.7, 0.5, 0.6, 0.3], other=0.3)
    keys = {"factors": ["market", "other"], "factor_correlation": 0.4, "levels": [0.99], "default": "maturity"}
    keys |= {"stresses": {"s": {"factors": {"other": -1.5}}}, "contributions": ["shortfall"]}
    copula = structural(book, **keys, mode="default", paths=1_000_000)
    walked = structural(book, **keys, sampling=sampling)
    for name in ("expected_loss", "shortfall_contribution", "tail_factor"):
        agrees(walked, name, copula[name], errors=4.5)
    xr.testing.assert_allclose(walked.shortfall_contribution.sum("firm"), walked.expected_shortfall)


def test_joint_first_passage_against_a_fine_grid():
    result = structural(loans(2, **FIRM, **GBM), asset_correlation=0.6, thresholds=[1.5], paths=200_000)
    rng, steps = np.random.default_rng(0), 100
    level, lowest = np.zeros((2, 2, 200_000), np.float32)
    for _ in range(steps):
        normals = rng.standard_normal(level.shape, np.float32)
        normals[1] = 0.6 * normals[0] + 0.8 * normals[1]
        level += (0.05 - 0.25**2 / 2) / steps + 0.25 / steps**0.5 * normals
        np.minimum(lowest, level, out=lowest)
    barrier = np.log(0.7) + 0.5826 * 0.25 / steps**0.5  # Broadie, Glasserman and Kou's correction
    agrees(result, "threshold_probability", (lowest < barrier).all(0).mean(), errors=5)
    twins = structural(loans(2, **FIRM, **GBM), asset_correlation=1, paths=5000)
    assert twins.default_count_probability[0, 1] == 0 < twins.default_count_probability[0, 2]


def test_common_jumps_give_mertons_marginals_and_joint_defaults():
    book = loans(2, **FIRM, **GBM)
    result = structural(book, common_jumps=JUMPS, default="maturity", thresholds=[1.5], paths=200_000)
    agrees(result, "expected_loss", 2 * mc.MertonJump(**GBM, **JUMPS).default_probability(**FIRM))
    z, weight = special.roots_hermitenorm(40)
    count = np.arange(12)[:, None]
    mean = 0.05 - 0.25**2 / 2 - 0.5 * np.expm1(-0.15 + 0.005) - 0.15 * count + 0.1 * np.sqrt(count) * z
    both = stats.poisson.pmf(count[:, 0], 0.5) @ special.ndtr((np.log(0.7) - mean) / 0.25) ** 2 @ weight / weight.sum()
    agrees(result, "threshold_probability", both)
    assert np.isnan(result.expected_loss_exact)


def test_common_and_own_jumps_merge_on_the_way_to_first_passage():
    """Half the jumps are the firm's own and half are common, or all are its own: the PD is the same."""
    half = JUMPS | {"jump_rate": 1.0}
    book = loans(**FIRM, **GBM, jump_rate=[1.0, 2.0], jump_loading=[1, 0], jump_mean=-0.15, jump_volatility=0.1)
    keys = {"model": "merton_jump", "steps_per_year": 1, "contributions": ["expected_loss"], "paths": 200_000}
    result = structural(book, common_jumps=half, **keys)
    agrees(result.isel(firm=0), "expected_loss_contribution", result.expected_loss_contribution[0, 1], errors=5)


def test_asset_paths_do_not_depend_on_the_count_and_are_nested(tmp_path):
    book = loans(model=["kou", "gbm"], **FIRM, **MODELS["kou"][1])
    keys = {"asset_correlation": 0.3, "common_jumps": JUMPS, "horizon": [1, 2]}
    found = []
    for paths in (777, 12_000):
        structural(book, store=tmp_path / f"{paths}.zarr", paths=paths, **keys)
        found.append(xr.open_zarr(tmp_path / f"{paths}.zarr", group="losses").defaults.values)
    assert (found[0] == found[1][:, :777]).all()
    assert (found[1][1] >= found[1][0]).all()


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        ({"volatility": [0.2, -0.2]}, {}, r"row \d, column 'volatility': volatility = -0.2 is out of range"),
        ({"debt": [70, np.nan]}, {}, r"column 'debt' is blank: 'f1' has no debt"),
        ({"model": ["gbm", "koo"]}, {}, r"column 'model' is koo.*Did you mean 'kou'"),
        ({}, {"model": "cev"}, r"has no elasticity.*\[models.cev\]"),
        ({}, {"models": {"cev": {"elasticty": 0.5}}}, r"Unknown key models.cev.elasticty. Did you mean 'elasticity'"),
        (JUMPS, {"model": "merton_jump", "default": "first_passage"}, r'no closed form.*mode = "structural"'),
        ({}, {"stresses": {"s": {"equity_scale": 0.5}}}, r"stresses.s: .*needs a rate"),
        ({}, {"mode": "structural", "stresses": {"s": {"pd_scale": 2}}}, r"pd_scale has no meaning"),
        ({"elasticity": 0.5}, {"mode": "structural", "model": "cev", "common_jumps": JUMPS}, r"jump_loading of 0"),
        ({"intensity": 0.1}, {"mode": "structural", "model": "constant_intensity"}, r"cannot simulate"),
        ({}, {"mode": "structural", "model": "geske", "rate": 0.03}, r"cannot simulate Geske"),
    ],
)
def test_bad_input(columns, keys, message):
    with pytest.raises(mc.InputError, match=message):
        run(loans(2, **FIRM | GBM | columns), **keys)


def calibrate(store, folder, files, **keys):
    scenario = {"study": "calibration", "estimators": ["kmv"], "window": 252, "periods_per_year": 252} | keys
    return mc.run(
        scenario | {key: str(folder / name) for key, name in zip(("equity", "debt", "rate"), files, strict=True)}, store
    )


@pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")
def test_from_a_calibration_store(tmp_path):
    files = [f"simulated_{name}.csv" for name in ("equity", "liabilities", "rates")]
    fits = (
        calibrate(tmp_path / "c.zarr", BUNDLED, files, every="year")
        .isel(estimator=0, date=-1)
        .dropna("firm", subset=["pd"])
    )
    stresses = {"crash": {"equity_scale": 0.6}, "market": {"factors": {"market": -2}}}
    result = run(None, tmp_path / "p.zarr", calibration=str(tmp_path / "c.zarr"), stresses=stresses, paths=20_000)
    assert result.pd[0].values == pytest.approx(fits.pd.values, rel=1e-9)
    assert result.exposure.values == pytest.approx(fits.debt.values)
    assert (result.expected_loss_difference[1:] > 0).all()
    xr.testing.assert_equal(mc.run(result.attrs["scenario"], tmp_path / "p.zarr"), result)
    held = pd.DataFrame({"firm": [fits.firm.item(1), "outside"], "exposure": 1, "lgd": 0.5, "pd": [np.nan, 0.1]})
    mixed = run(held, calibration={"store": tmp_path / "c.zarr"}, asset_correlation=0.2, paths=100)
    assert mixed.pd[0].values == pytest.approx([fits.pd.item(1), 0.1])
    assert [any("has no fit" in warning for warning in one.attrs["warnings"]) for one in (result, mixed)] == [
        True,
        False,
    ]
    with pytest.raises(mc.InputError, match=f"'outside' has no PD, and no good fit .* on .*{fits.firm.item(0)}"):
        run(held.drop(columns="pd"), calibration={"store": tmp_path / "c.zarr"})


@pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")
def test_the_chain_on_real_data(shared, tmp_path):
    files = ["equity.csv", "liabilities.csv", "rates.csv"]
    fits = calibrate(tmp_path / "c.zarr", shared / "data/us_financials", files, dates=["2008-06-30"]).squeeze()
    keys = {"calibration": {"store": tmp_path / "c.zarr", "date": "2008-06-30"}, "paths": 50_000}
    result = run(None, **keys, stresses={"crash": {"equity_scale": 0.5}}, contributions=["shortfall", "deviation"])
    assert result.pd[0].values == pytest.approx(fits.pd.values, rel=1e-9)
    agrees(result, "expected_loss", result.expected_loss_exact)
    assert result.expected_loss_difference[1] > 0
    assert result.loss_deviation[0] > 1.3 * run(None, **keys, factors=[]).loss_deviation[0]


def test_a_models_own_rate_comes_before_the_scenarios():
    model = {"volatility": 0.2, "rate": 0.04, "mean_rate": 0.04, "reversion": 0.3, "rate_volatility": 0.0}
    book = loans(asset=100.0, debt=60.0, rate=[np.nan, 0.04])
    result = run(book, models={"longstaff_schwartz": model}, rate=0.01, horizon=3, factors=[], paths=64)
    black_cox = mc.GBM(drift=0.04, volatility=0.2).default_probability(100, 60, 3, default="first_passage")
    assert result.pd.values[0] == pytest.approx([black_cox] * 2, rel=1e-6)


def test_shocks_reach_coupons_and_spare_intensities():
    geske = {"drift": 0.05, "volatility": 0.2}
    cir = {"intensity": 0.01, "mean_intensity": 0.02, "reversion": 0.3, "volatility": 0.1}
    result = run(
        loans(model=["geske", "cir_intensity"], asset=100.0, debt=60.0),
        models={"geske": geske | {"short_debt": 10, "coupons": {"1": 2, "2": 4}}, "cir_intensity": cir},
        stresses={"worse": {"debt_scale": 1.25, "volatility_scale": 1.5}},
        rate=0.02,
        horizon=3,
        factors=[],
        paths=64,
    )
    shocked = mc.Geske(drift=0.05, volatility=0.3, short_debt=12.5, coupons={1: 2.5, 2: 5})
    wanted = [shocked.default_probability(100, 75, 3, 0.02), mc.CIRIntensity(**cir).default_probability(3)]
    assert result.pd.sel(stress="worse").values == pytest.approx(wanted, rel=1e-7)


def test_pds_that_fall_with_the_horizon_and_an_unused_correlation_are_named():
    book = loans(1, asset=100.0, debt=95.0, volatility=0.1, drift=0.12, market=0.3)
    keys = {"horizon": [5, 0.5], "factors": ["market"], "levels": 0.9, "paths": 20_000}
    assert "fall from horizon 0.5 to 5" in run(book, **keys).attrs["warnings"][0]
    (warning,) = run(book.assign(rho=0.2), default="first_passage", **keys).attrs["warnings"]
    assert "column 'rho' is not used" in warning


def test_importance_sampling_reaches_a_first_passage_pd_of_1e_15():
    truth = mc.GBM(**GBM).default_probability(100, 13.5, default="first_passage")
    book = loans(**GBM, asset=100.0, debt=[13.5, 70])
    keys = {"sampling": "importance", "contributions": ["expected_loss"], "thresholds": [1.5], "steps_per_year": 52}
    result = structural(book, asset_correlation=0.5, **keys).isel(firm=0)
    assert truth < 1e-15 and result.expected_loss_contribution_se.item() < 0.2 * truth
    agrees(result, "expected_loss_contribution", truth)
