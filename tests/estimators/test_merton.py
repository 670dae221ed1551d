import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import mcengine as mc
from benchmarks import baselines
from mcengine.estimators.base import Options
from mcengine.estimators.driver import estimate
from mcengine.estimators.inversion import implied_asset
from mcengine.estimators.registry import NAMES, find_estimator
from mcengine.estimators.sample import Sample
from tests.estimators import oracles

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=60)
# The others search a surface that can be flat, and tests/estimators/likelihoods holds them to looser limits.
SOLVED = [name for name in NAMES if not name.startswith("mle_") or name == "mle_frozen"]


def powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10.0**exponent)


def fit_one(name, data, step, **options):
    found = estimate(find_estimator(name), Sample(**data, step=step), Options(**options))
    return {key: values[0] for key, values in found.items()}


def distressed(leverage, seed=3, days=100, equity_volatility=1.5):
    moves = equity_volatility / 16 * np.random.default_rng(seed).standard_normal(days) - 0.02
    data = {"equity": np.exp(moves.cumsum()), "debt": leverage * (1 + 0.01 * (np.arange(days) > 50))}
    return data | {"rate": 0.03, "maturity": 1.0}, np.full(days, 1 / 252)


FIRMS = [oracles.firm(debt=30), oracles.firm(1), oracles.firm(2, debt=150), *map(distressed, (30, 1e3, 1e6))]


@pytest.mark.parametrize(("data", "step"), FIRMS)
def test_kmv_is_a_fixed_point(data, step):
    found = fit_one("kmv", data, step)
    asset = oracles.assets(**data, volatility=found["volatility"])
    mean, volatility = oracles.moments(asset, step)
    assert found["volatility"] == pytest.approx(volatility, rel=1e-8)
    assert found["drift"] == pytest.approx(mean + volatility**2 / 2, rel=1e-7)
    assert found["asset"] == pytest.approx(asset[-1], rel=1e-9)


@pytest.mark.parametrize(("data", "step"), FIRMS)
def test_mle_is_the_highest_point_of_duans_likelihood(data, step):
    found = fit_one("mle", data, step)
    assert found["volatility"] == pytest.approx(oracles.peak(lambda v: oracles.log_likelihood(data, step, v)), rel=1e-6)
    height = oracles.log_likelihood(data, step, found["volatility"], found["drift"])
    assert found["log_likelihood"] == pytest.approx(height, abs=1e-7)
    assert found["aic"] == pytest.approx(4 - 2 * height)
    assert found["bic"] == pytest.approx(2 * np.log(len(step) - 1) - 2 * height)


@pytest.mark.parametrize(("data", "step"), FIRMS[:4])
def test_mle_frozen_maximises_with_its_own_assets_held_still(data, step):
    volatility = fit_one("mle_frozen", data, step)["volatility"]
    asset = oracles.assets(**data, volatility=volatility)
    best = oracles.peak(lambda v: oracles.log_likelihood(data, step, v, asset=asset))
    assert volatility == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("seed", [8, 11, 96, 174])
def test_mle_takes_the_higher_of_two_peaks(seed):
    data, step = distressed(2e4, seed, days=8, equity_volatility=2.2)
    data |= {"maturity": 20.0, "rate": 0.03 + 1e-4 * np.random.default_rng(seed + 99).standard_normal(8).cumsum()}
    heights = np.array([oracles.log_likelihood(data, step, v) for v in np.geomspace(1e-4, 10, 80)])
    assert np.sum((heights[1:-1] > heights[2:]) & (heights[1:-1] > heights[:-2])) == 2
    assert fit_one("mle", data, step)["log_likelihood"] >= heights.max()


@pytest.mark.parametrize("default", ["maturity", "first_passage"])
def test_standard_errors_follow_from_the_observed_information(default):
    data, step = FIRMS[1]
    found = fit_one("mle", data, step, default=default, horizon=2.0)
    best, nudges = np.array([found["drift"], found["volatility"]]), 1e-4 * np.eye(2)

    def height(point):
        return oracles.log_likelihood(data, step, point[1], point[0])

    def derived(point):
        model, asset = mc.GBM(drift=point[0], volatility=point[1]), oracles.assets(**data, volatility=point[1])[-1]
        firm = (asset, data["debt"][-1], 2.0)
        return np.array([*point, asset, model.distance_to_default(*firm), model.default_probability(*firm, default)])

    def slopes(function, point):
        return np.array([function(point + nudge) - function(point - nudge) for nudge in nudges]) / 2e-4

    covariance = np.linalg.inv(-slopes(lambda point: slopes(height, point), best))
    gradient = slopes(derived, best)
    errors = [found[f"{name}_se"] for name in ("drift", "volatility", "asset", "distance_to_default", "pd")]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(gradient.T @ covariance @ gradient)), rtol=1e-4)


def test_intervals_cover_95_percent():
    equity, maturity = baselines.shih_sample(np.random.default_rng(5), 4000, 7000)
    fits = mc.fit(equity, 7000, 0.06, maturity, periods_per_year=253, estimator="mle")
    asset = oracles.assets(equity[:, -1], 7000, 0.06, 1.0, 0.3)
    distance = (np.log(asset / 7000) + 0.1 - 0.045) / 0.3
    truth = {"drift": 0.1, "volatility": 0.3, "asset": asset, "distance_to_default": distance, "pd": ndtr(-distance)}
    for name, value in truth.items():
        covered = (fits[f"{name}_low"] <= value) & (value <= fits[f"{name}_high"])
        assert float(covered.mean()) == pytest.approx(0.95, abs=0.012), name


def test_fixed_and_bounded_parameters():
    data, step = FIRMS[1]
    found = fit_one("mle", data, step, fixed={"drift": 1.5})
    best = oracles.peak(lambda v: oracles.log_likelihood(data, step, v, 1.5))
    assert (found["drift"], found["drift_se"], found["volatility"]) == (1.5, 0, pytest.approx(best, rel=1e-6))
    assert found["aic"] == pytest.approx(2 - 2 * found["log_likelihood"])
    held = fit_one("mle", data, step, fixed={"volatility": 0.1})
    assert (held["status"], held["volatility"], held["volatility_se"]) == (0, 0.1, 0)
    assert held["log_likelihood"] == pytest.approx(oracles.log_likelihood(data, step, 0.1), abs=1e-7)
    bounded = fit_one("mle", data, step, bounds={"volatility": (0.01, 0.1)})
    assert (bounded["status"], bounded["pd"]) == (1, pytest.approx(held["pd"]))
    assert np.isnan(bounded["volatility_se"])


def test_risk_measures_have_their_textbook_forms():
    data, step = FIRMS[1]
    found = fit_one("kmv", data, step, horizon=3.0)
    equity, debt, rate, maturity = (values[-1] for values in data.values())
    asset, volatility, spread = found["asset"], found["volatility"], found["volatility"] * 3**0.5
    distance = (np.log(asset / debt) + (found["drift"] - volatility**2 / 2) * 3) / spread
    assert found["distance_to_default"] == pytest.approx(distance)
    assert found["pd"] == pytest.approx(ndtr(-distance))
    assert found["risk_neutral_pd"] == pytest.approx(ndtr(-distance + (found["drift"] - rate) * 3 / spread))
    assert found["linear_distance_to_default"] == pytest.approx((asset - debt) / (asset * spread))
    assert found["spread"] == pytest.approx(-np.log((asset - equity) / debt) / maturity - rate)


@pytest.mark.parametrize("name", SOLVED)
@pytest.mark.parametrize("default", ["maturity", "first_passage"])
def test_a_firm_without_debt_is_its_equity(name, default):
    data, step = FIRMS[0]
    found = fit_one(name, data | {"debt": 0.0}, step, default=default)
    assert found["status"] <= 1
    assert (found["asset"], found["pd"], found["distance_to_default"]) == (data["equity"][-1], 0, np.inf)
    assert found["volatility"] == pytest.approx(oracles.moments(data["equity"], step)[1], rel=0.005)
    assert not any(np.isnan(found[key]) for key in found if key.startswith(("pd", "asset", "distance")))
    assert not found["spread"] > 0


@pytest.mark.parametrize("name", ["kmv", "mle", "mle_frozen", "jmr_rv", "ehh"])
def test_wild_firms_all_converge(name):
    random, shape = np.random.default_rng(0), (1500, 60)
    equity = np.exp((10 ** random.uniform(-3, -0.7, (1500, 1)) * random.standard_t(4, shape)).cumsum(1))
    debt = 10 ** random.uniform(-6, 6, (1500, 1)) * np.exp(
        random.choice([0, 0.01, 0.5], (1500, 1)) * (np.arange(60) > 30)
    )
    fits = mc.fit(
        equity, debt, random.uniform(-0.02, 0.2, (1500, 1)), 10 ** random.uniform(-2, 1.5, (1500, 1)), estimator=name
    )
    assert not fits.status.any()
    assert np.isfinite(fits.distance_to_default).all()


@pytest.mark.parametrize("name", SOLVED)
@settings(seeded, max_examples=8)
@given(scale=powers(-9, 15), which=st.integers(0, 4))
def test_only_money_depends_on_its_unit(name, scale, which):
    data, step = FIRMS[which]
    plain = fit_one(name, data, step)
    scaled = fit_one(name, data | {"equity": data["equity"] * scale, "debt": data["debt"] * scale}, step)
    for key, value in plain.items():
        expected = value * scale if key.startswith("asset") or key == "barrier" else value
        assert scaled[key] == pytest.approx(expected, rel=1e-6 if "_" in key else 1e-9, abs=0, nan_ok=True), key


@seeded
@given(leverage=powers(-6, 6), volatility=powers(-2.5, 0.7), maturity=powers(-2, 1.5), rate=st.floats(-0.02, 0.2))
def test_equity_inverted_and_repriced(leverage, volatility, maturity, rate):
    asset = implied_asset(1.0, leverage, rate, maturity, np.array(volatility))
    assert mc.GBM(volatility=volatility).equity(asset, leverage, maturity, rate) == pytest.approx(1, rel=1e-8)


@pytest.fixture(scope="module")
def financials(shared):
    def wide(file):
        table = pd.read_csv(shared / "data/us_financials" / file, parse_dates=["date"])
        return table.pivot(index="date", columns="firm", values=table.columns[-1])

    rates = pd.read_csv(shared / "data/us_financials/rates.csv", parse_dates=["date"], index_col="date")
    return wide("equity.csv"), wide("liabilities.csv"), rates["rate"]


@pytest.mark.parametrize("scale", [1, 1e9])
def test_real_firms_match_the_reference(shared, financials, scale):
    equity, debt, rate = financials
    reference = pd.read_csv(shared / "reference/us_financials_fits.csv")
    assert len(reference) == 194
    for (date, name), rows in reference.groupby(["date", "estimator"]):
        window = equity.loc[:date, rows.firm].iloc[-253:]
        fits = mc.fit(window * scale, debt * scale, rate, periods_per_year=252, estimator=name)
        np.testing.assert_allclose(fits.volatility, rows.volatility, rtol=1e-5)
        np.testing.assert_allclose(fits.asset / scale, rows.asset, rtol=1e-5)
        np.testing.assert_allclose(fits.drift, rows.drift, atol=1e-5)
        np.testing.assert_allclose(fits.distance_to_default, rows.distance_to_default, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("name", ["kmv", "mle"])
def test_every_real_daily_window_is_fitted(financials, name):
    equity, debt, rate = financials
    debt, rate = (table.ffill().reindex(equity.index, method="ffill") for table in (debt, rate))
    whole = (equity.notna() & debt.notna()).rolling(253).sum().to_numpy().T == 253
    rows, ends = np.nonzero(whole)
    sample = Sample(equity.T, debt.T, rate, 1.0, 1 / 252, np.column_stack([rows, ends - 252, ends + 1]))
    assert len(sample) > 85_000
    assert not estimate(find_estimator(name), sample, Options())["status"].any()
