"""`mle_noise`, against a dense normal likelihood, a particle filter and simulated firms."""

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, special, stats

import mcengine as mc
from benchmarks.baselines import merton_equity
from tests.estimators import oracles
from tests.estimators.borrowers import covered, implied, us_financials
from tests.estimators.test_financing import fit

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")

NAMES = ("drift", "volatility", "trading_noise")


def noisy_firm(seed, noise=0.03, **keywords):
    data, step = oracles.firm(seed, **keywords)
    data["equity"] = data["equity"] * np.exp(noise * np.random.default_rng(99).standard_normal(len(step)))
    return data, step


def noisy_firms(count, debt, noise, days=505):
    random = np.random.default_rng(5)
    assets = 100 * np.exp(np.cumsum(random.normal(0.055 / 252, 0.3 / 252**0.5, (count, days)), axis=1))
    equity = merton_equity(assets, debt, 0.05, 1.0, 0.3)[0]
    return equity * np.exp(noise * random.standard_normal(assets.shape)), assets[:, -1]


def dense(data, step, values, payout=0.0, issued=1.0, financing=False):
    """The log-likelihood, and the mean of the last error in log equity, from the returns' whole covariance matrix."""
    (drift, volatility, noise), (equity, debt, rate, maturity) = values, data.values()
    model, ends = mc.GBM(volatility=volatility, payout=payout), []
    for day, owed, value in ((np.s_[:-1], debt[1:] if financing else debt[:-1], issued), (np.s_[1:], debt[1:], 1.0)):
        asset = implied(model, equity[day] * value, owed, rate[day], maturity[day])
        ends.append((asset, equity[day] * value / (asset * model.delta(asset, owed, maturity[day], rate[day]))))
    (start, before), (end, now) = ends
    count = len(now)
    loadings = noise * (np.eye(count, count + 1, 1) * now[:, None] - np.eye(count, count + 1) * before[:, None])
    covariance = np.diag(volatility**2 * step[1:]) + loadings @ loadings.T
    shocks = np.log(end / start) - (drift - payout - volatility**2 / 2) * step[1:]
    height = stats.multivariate_normal.logpdf(shocks, cov=covariance) + np.log(now).sum()
    return height, noise * loadings[:, -1] @ np.linalg.solve(covariance, shocks)


def particle_filter(data, step, values, particles=4000):
    """The exact model's log-likelihood, and the mean and deviation of its last log assets.

    Each day draws the error, implies the assets from a table of prices, and weighs their move.
    """
    (drift, volatility, noise), random, height = values, np.random.default_rng(0), 0.0
    scores, previous = special.ndtri((np.arange(particles) + 0.5) / particles), None
    around = np.log(oracles.assets(**data, volatility=volatility))[:, None] + 6 * noise * np.linspace(-1, 1, 201)
    for day, grid in enumerate(around):
        prices, d1 = merton_equity(np.exp(grid), *(data[name][day] for name in list(data)[1:]), volatility)
        errors = noise * random.permutation(scores)
        logs = np.interp(np.log(data["equity"][day]) - errors, np.log(prices), grid)
        weights = np.ones(particles)
        if previous is not None:
            mean, deviation = (drift - volatility**2 / 2) * step[day], volatility * step[day] ** 0.5
            elasticity = np.interp(logs, grid, np.exp(grid) * special.ndtr(d1) / prices)
            weights = np.exp(-0.5 * ((logs - previous - mean) / deviation) ** 2) / (deviation * elasticity)
            height += np.log(weights.mean() / np.sqrt(2 * np.pi))
        order = np.argsort(logs)
        previous = logs[order][np.searchsorted(weights[order].cumsum() / weights.sum(), special.ndtr(scores))]
    return height, previous.mean(), previous.std()


@pytest.mark.parametrize(("debt", "noise"), [(40.0, 0.016), (110.0, 0.04)])
def test_the_likelihood_and_the_last_assets_are_those_of_a_particle_filter(debt, noise):
    data, step = noisy_firm(1, noise, debt=debt)
    for values in ((0.05, 0.3, noise), (0.3, 0.36, noise / 2)):
        found = fit("mle_noise", data, step, fixed=dict(zip(NAMES, values, strict=True)))
        height, mean, deviation = particle_filter(data, step, values)
        assert found["log_likelihood"] == pytest.approx(height, abs=0.2)
        assert np.log(found["asset"]) == pytest.approx(mean, abs=0.06 * deviation)
        assert found["asset_se"] / found["asset"] == pytest.approx(deviation, rel=0.04)
        assert found["distance_to_default_se"] == pytest.approx(deviation / values[1], rel=0.04)


@pytest.mark.parametrize(("payout", "way"), [(0.0, "returns"), (0.03, "financing")])
def test_the_estimates_and_their_errors_are_those_of_the_dense_likelihood(payout, way):
    data, step = noisy_firm(2, 0.05, days=90)
    shares = np.repeat([100, 101, 130.0], 30) if way == "financing" else np.full(90, 100.0)
    data["equity"] = data["equity"] * shares / 100
    found = fit("mle_noise", data, step, payout, shares, debt_changes=way)
    peak, errors = (np.array([found[name + part] for name in NAMES]) for part in ("", "_se"))

    def at(shift):
        return dense(data, step, peak + shift * errors, payout, shares[1:] / shares[:-1], way == "financing")

    height, last_error = at(0.0)
    assert (found["status"], found["log_likelihood"]) == (0, pytest.approx(height, abs=1e-5))
    nudges = 0.01 * np.eye(3)
    assert np.abs([at(one)[0] - at(-one)[0] for one in nudges]).max() < 1e-5
    sums = np.array([[at(one + other)[0] + at(-one - other)[0] - 2 * height for other in nudges] for one in nudges])
    information = -(sums - np.add.outer(np.diag(sums), np.diag(sums)) / 4) / 2e-4
    np.testing.assert_allclose(np.diag(np.linalg.inv(information)), 1, rtol=3e-3)
    model = mc.GBM(volatility=found["volatility"], payout=payout)
    clean = model.equity(found["asset"], data["debt"][-1], 1, data["rate"][-1])
    assert np.log(data["equity"][-1] / clean) == pytest.approx(last_error, rel=1e-5)


def test_noise_that_misleads_mle_is_recovered_with_honest_intervals():
    equity, asset = noisy_firms(2000, 15, 0.016)
    plain, fits = (mc.fit(equity, 15, 0.05, estimator=name) for name in ("mle", "mle_noise"))
    assert float(plain.volatility.mean()) == pytest.approx(0.43, abs=0.01)
    assert float(fits.volatility.mean()) == pytest.approx(0.3, abs=0.003)
    assert float(fits.trading_noise.mean()) == pytest.approx(0.016, abs=0.0002)
    distance = mc.GBM(drift=0.1, volatility=0.3).distance_to_default(asset, 15, 1)
    truths = dict(zip(NAMES, (0.1, 0.3, 0.016), strict=True)) | {"asset": asset, "distance_to_default": distance}
    for name, truth in truths.items():
        assert 0.93 < covered(fits, name, truth) < 0.97, name
    assert np.std(fits.asset / asset) < 0.85 * np.std(plain.asset / asset)
    assert (fits.likelihood_ratio_p < 0.05).mean() > 0.99


def test_without_noise_the_test_has_its_size_and_half_the_fits_are_those_of_mle():
    equity = noisy_firms(2000, 70, 0.0)[0]
    plain, fits = (mc.fit(equity, 70, 0.05, estimator=name) for name in ("mle", "mle_noise"))
    assert 0.035 < (fits.likelihood_ratio_p < 0.05).mean() < 0.065
    none = fits.trading_noise.values == 0
    assert 0.42 < none.mean() < 0.54
    np.testing.assert_array_equal(fits.status, none)
    for name in ("volatility", "asset", "log_likelihood"):
        np.testing.assert_allclose(fits[name][none], plain[name][none], rtol=1e-5)
    assert (fits.likelihood_ratio_p[none] == 1).all()
    assert (fits.trading_noise_high[none] > 0).all()


def test_noise_too_small_to_measure_is_still_within_the_intervals():
    equity, asset = noisy_firms(1000, 70, 0.004)
    fits = mc.fit(equity, 70, 0.05, estimator="mle_noise")
    for name, truth in (("volatility", 0.3), ("trading_noise", 0.004), ("asset", asset)):
        assert covered(fits, name, truth) > 0.93, name


def test_parameters_are_held_and_bounded():
    data, step = noisy_firm(3)
    plain, held = fit("mle", data, step), fit("mle_noise", data, step, fixed={"trading_noise": 0})
    for name in plain.keys() - {"status"}:
        assert held[name] == pytest.approx(plain[name], rel=1e-4), name
    capped = fit("mle_noise", data, step, bounds={"trading_noise": (0.001, 0.005)})
    assert (capped["status"], capped["trading_noise"]) == (1, pytest.approx(0.005))
    assert np.isnan([capped["likelihood_ratio_p"], capped["trading_noise_se"]]).all()
    given = fit("mle_noise", data, step, fixed={"drift": 0.02, "volatility": 0.25})
    best = optimize.minimize_scalar(lambda noise: -dense(data, step, (0.02, 0.25, noise))[0], bounds=(0, 0.2))
    assert given["trading_noise"] == pytest.approx(best.x, abs=2e-5)
    assert (given["status"], given["volatility"], given["volatility_se"], given["drift_se"]) == (0, 0.25, 0, 0)
    with pytest.raises(mc.InputError, match=r"fixed\.trading_noise = -0\.01"):
        fit("mle_noise", data, step, fixed={"trading_noise": -0.01})


@pytest.mark.filterwarnings("ignore:mle_noise cannot tell")
def test_equity_that_is_all_noise_is_flagged():
    equity = 30 * np.exp(0.02 * np.random.default_rng(0).standard_normal((50, 250)))
    fits = mc.fit(equity, 70, 0.03, estimator="mle_noise")
    assert set(fits.status.values) <= {0, 1, 2}
    assert (fits.status > 0).mean() > 0.7
    assert float(fits.trading_noise.mean()) == pytest.approx(0.02, rel=0.03)


def test_a_volatility_that_noise_hides_is_flagged_and_gives_no_interval():
    with pytest.warns(mc.ResultWarning, match="cannot tell the volatility from the noise"):
        fits = mc.fit(noisy_firms(300, 15, 0.016)[0][:, :13], 15, 0.05, estimator="mle_noise", level=0.9)
    hidden = fits.where(fits.volatility < 0.01, drop=True)
    assert hidden.status.size > 50
    assert (hidden.status == 2).all()
    assert np.isnan([hidden[f"{name}_high"] for name in ("volatility", "asset", "distance_to_default", "pd")]).all()
    assert (hidden.trading_noise_high > hidden.trading_noise).all()
    assert (fits.trading_noise.values[fits.status == 1] == 0).all()


def test_chunked_series_get_the_same_warning_of_hidden_volatility():
    equity = xr.DataArray(noisy_firms(200, 15, 0.016)[0][:, :13], dims=("firm", "day"))
    debt = np.where(np.arange(13) < 6, 15, 25.0)  # its step raises another doubt
    said = []
    for series in (equity, equity.chunk(firm=50)):
        with pytest.warns(mc.ResultWarning) as caught:
            mc.fit(series, debt, 0.05, estimator="mle_noise")
        said.append([str(one.message) for one in caught if "cannot tell" in str(one.message)])
    assert said[0] == said[1] != []


def test_real_firms_are_fitted_in_distress_too(shared):
    equity, debt, rate = us_financials(shared)
    for end in ("2006-12-29", "2008-09-12", "2009-03-09"):
        year = equity.loc[:end].tail(253).dropna(axis=1)
        both = mc.fit(year, debt[year.columns], rate, estimator=["mle", "mle_noise"], debt_changes="financing")
        assert (both.status < 2).all()
        assert (both.log_likelihood.diff("estimator") > -1e-4).all()
