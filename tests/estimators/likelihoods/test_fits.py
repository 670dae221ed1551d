"""Options, flags, bad input and real firms."""

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.estimators.registry import find_estimator
from mcengine.estimators.sample import Sample
from mcengine.estimators.status import Status, failed
from tests.estimators.likelihoods.firms import NAMES, TRUTHS, barrier, cev, fit, merton
from tests.estimators.oracles import firm

CLEAR = {
    "mle_barrier": TRUTHS["barrier above the debt"],
    "mle_cev": TRUTHS["elasticity -2"],
    "mle_kou": TRUTHS["kou, frequent small jumps"],
    "mle_merton_jump": TRUTHS["merton, frequent small jumps"],
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scale", [1e-9, 3e12])
def test_only_money_depends_on_its_unit(name, scale):
    sample = CLEAR[name].sample(3, 500)
    plain, scaled = fit(name, sample), fit(name, sample.replace(equity=sample.equity * scale, debt=sample.debt * scale))
    for key, values in plain.items():
        expected = values * scale if key.startswith(("asset", "barrier", "reference")) else values
        tolerance = 1e-4 if key.endswith(("_se", "_low", "_high")) or "pd" in key or key == "spread" else 1e-6
        np.testing.assert_allclose(
            scaled[key], expected, rtol=tolerance, atol=1e-6 * ("drift" in key or "distance" in key), err_msg=key
        )


@pytest.mark.parametrize(("name", "key"), [(name, key) for name in NAMES for key in CLEAR[name].parameters])
def test_any_parameter_can_be_fixed_or_bounded(name, key):
    sample = CLEAR[name].sample(1, 500, seed=1)
    free = fit(name, sample)
    value, error = free[key][0], free[f"{key}_se"][0]
    held = fit(name, sample, fixed={key: value + error / 4})
    assert (held["status"], held[key], held[f"{key}_se"]) == (Status.OK, value + error / 4, 0)
    assert free["log_likelihood"] - held["log_likelihood"] == pytest.approx(1 / 32, rel=0.35)
    assert free["aic"] - held["aic"] == pytest.approx(2 - 1 / 16, abs=0.03)
    assert np.isnan(held["likelihood_ratio_p"]) == (key in ("barrier", "elasticity", "jump_rate"))
    bounded = fit(name, sample, bounds={key: (value + error / 4, value + 2 * error)})
    assert (bounded["status"], bounded[key]) == (Status.AT_BOUND, held[key])
    assert np.isnan([bounded[f"{key}_{part}"] for part in ("se", "low", "high")]).all()
    assert bounded["log_likelihood"] == pytest.approx(held["log_likelihood"], abs=1e-6)
    assert bounded["pd"] == pytest.approx(held["pd"], rel=1e-2)


@pytest.mark.parametrize("name", ["mle_barrier", "mle_kou", "mle_merton_jump"])
def test_what_gbm_does_not_need_is_flagged_and_the_fit_keeps_its_pd(name):
    sample = barrier(0, 0.3, debt=50).sample(12, 120)
    found = fit(name, sample)
    plain = found["likelihood_ratio_p"] > 0.05
    assert plain.sum() >= 10
    assert np.isin(found["status"][plain], [Status.AT_BOUND, Status.NOT_IDENTIFIED]).all()
    for key in find_estimator(name).parameters[2:]:
        assert np.isfinite(found[key]).all()
        assert np.isnan(found[f"{key}_se"][plain]).all()
    assert np.isfinite([found[key] for key in ("pd", "pd_se", "volatility_se", "asset_low")]).all()


def test_an_elasticity_with_a_flat_or_twin_peaked_profile_is_flagged():
    sample = cev(1.5, debt=80).sample(30, 252)
    found, grid = fit("mle_cev", sample), np.linspace(-5, 5, 21)
    profile = np.array([fit("mle_cev", sample, fixed={"elasticity": one})["log_likelihood"] for one in grid])
    assert (profile < found["log_likelihood"] + 1e-6).all()
    plausible, sound = profile > found["log_likelihood"] - 1.92, found["status"] == Status.OK
    assert 5 < sound.sum() < 25
    assert (plausible * np.abs(grid[:, None] - found["elasticity"]) / found["elasticity_se"])[:, sound].max() < 3.2


def test_stale_prices_stop_at_the_volatility_floor():
    """Their likelihood has a long, narrow ridge, which the search must follow to its end."""
    stale = merton(0, 0, 0, 0.3).sample(16, 252).equity[:, np.arange(253) // 3 * 3]
    found = mc.fit(stale, 60, 0.04, estimator="mle_merton_jump")
    assert (found.status[0], found.volatility[0]) == (Status.AT_BOUND, 0.01)
    assert np.isfinite(found.pd).all()


def test_cevs_volatility_is_local_to_the_last_assets_unless_a_reference_is_given():
    sample = CLEAR["mle_cev"].sample(1, 500)
    found, moved = fit("mle_cev", sample), fit("mle_cev", sample, fixed={"reference_asset": 80.0})
    assert (found["reference_asset"], moved["reference_asset"]) == (found["asset"], 80)
    assert moved["volatility"] == pytest.approx(
        found["volatility"] * (80 / found["asset"]) ** (found["elasticity"] - 1), rel=1e-5
    )
    assert moved["pd"] == pytest.approx(found["pd"], rel=1e-4)


def test_first_passage_is_to_the_fitted_barrier():
    sample = CLEAR["mle_barrier"].sample(1, 252)
    found = {key: values[0] for key, values in fit("mle_barrier", sample, default="first_passage").items()}
    model = mc.GBM(drift=found["drift"], volatility=found["volatility"])
    assert found["pd"] == pytest.approx(
        model.default_probability(found["asset"], 50, 1, "first_passage", barrier=found["barrier"])
    )
    assert 50 * np.exp(-0.04 - found["spread"]) == pytest.approx(found["asset"] - sample.last("equity")[0])


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mle_barrier", {"fixed": {"barrier": -1}}, "fixed.barrier = -1 is out of range"),
        ("mle_kou", {"fixed": {"up_decay": 1}}, "fixed.up_decay = 1 is out of range"),
        ("mle_kou", {"fixed": {"elasticity": 1}}, "does not apply"),
        ("mle_cev", {"bounds": {"elasticity": (2, 1)}}, "is not a range"),
        ("mle_merton_jump", {"default": "first_passage"}, "no closed form"),
    ],
)
def test_options_that_do_not_suit_are_refused(name, options, message):
    with pytest.raises(mc.InputError, match=message):
        mc.fit(firm()[0]["equity"], 80, 0.03, estimator=name, **options)


@pytest.mark.parametrize("name", NAMES)
def test_bad_series_fail_with_their_reason(name):
    least = 5 * len(CLEAR[name].parameters)
    equity = np.tile(firm()[0]["equity"], (4, 1))
    equity[0, least:], equity[1, least + 1 :], equity[2], equity[3] = np.nan, np.nan, 5.0, 1.01 ** np.arange(120)
    status = mc.fit(equity, [[80], [80], [80], [0]], 0.03, estimator=name).status.values
    assert status[[0, 2, 3]].tolist() == [Status.TOO_FEW_OBSERVATIONS, Status.CONSTANT_EQUITY, Status.NOT_CONVERGED]
    assert not failed(status[1])


@pytest.mark.parametrize("name", NAMES)
def test_the_widest_bounds_can_be_given(name):
    widest = {"drift": -np.inf, "elasticity": -np.inf, "jump_mean": -np.inf, "up_decay": 1, "down_decay": 0}
    bounds = {key: (widest.get(key, 0), 1 if key == "up_probability" else np.inf) for key in CLEAR[name].parameters}
    sample = CLEAR[name].sample(2, 252, seed=1)
    assert (fit(name, sample, bounds=bounds)["log_likelihood"] > fit(name, sample)["log_likelihood"] - 1e-6).all()


@pytest.mark.parametrize(("name", "count"), list(zip(NAMES, (200, 150, 10, 20), strict=True)))
def test_wild_firms_never_fall_below_gbm(name, count):
    random = np.random.default_rng(0)
    equity = np.exp((10 ** random.uniform(-2.5, -0.7, (count, 1)) * random.standard_t(4, (count, 40))).cumsum(1))
    debt, maturity = 10 ** random.uniform(-4, 3, (count, 1)), 10 ** random.uniform(-1.5, 1.5, (count, 1))
    sample = Sample(equity, debt, random.uniform(-0.02, 0.2, (count, 1)), maturity, 1 / 252)
    found = fit(name, sample)
    kept = ~failed(found["status"])
    assert kept.mean() > 0.97
    assert (found["log_likelihood"] > fit("mle", sample)["log_likelihood"] - 1e-6)[kept].all()
    assert np.isfinite(found["pd"][kept]).all()


@pytest.mark.parametrize("name", NAMES)
def test_every_real_window_ends_at_an_optimum(shared, name):
    folder = shared / "data/us_financials"
    equity, debt, rate = (
        pd.read_csv(folder / f"{file}.csv", parse_dates=["date"]) for file in ("equity", "liabilities", "rates")
    )
    equity, debt = (table.pivot(index="date", columns="firm", values=table.columns[-1]) for table in (equity, debt))
    reference = pd.read_csv(shared / "reference/us_financials_fits.csv").query("estimator == 'mle'")
    assert len(reference) == 97
    for date, rows in reference.groupby("date"):
        window = equity.loc[:date, rows.firm].iloc[-253:]
        fits = mc.fit(window, debt, rate.set_index("date").rate, periods_per_year=252, estimator=["mle", name])
        assert not failed(fits.status).any()
        assert (fits.log_likelihood.diff("estimator") > -1e-7).all()
        assert np.isfinite(fits.pd).all()
