"""Changes of debt and of shares taken as financing, and payouts."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mcengine as mc
from mcengine.estimators.base import Options
from mcengine.estimators.driver import asset_returns, estimate
from mcengine.estimators.registry import NAMES, find_estimator
from mcengine.estimators.sample import Sample
from tests.estimators import oracles
from tests.estimators.borrowers import adjusted_likelihood, borrowers, covered, implied, step_ends, us_financials

pytestmark = pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")

SERIES = [name for name in NAMES if name not in ("mle_adjusted", "mle_duan_wang")]
CALM = [
    f"{year}-{day}" for year in (2004, 2005, 2006, 2014, 2015, 2017) for day in ("03-31", "06-30", "09-30", "12-31")
]
MODELS = {
    "mle_cev": mc.CEV(drift=0.05, volatility=0.3, elasticity=-0.5, reference_asset=100),
    "mle_merton_jump": mc.MertonJump(drift=0.05, volatility=0.25, jump_rate=5, jump_mean=-0.03, jump_volatility=0.05),
    "mle_kou": mc.Kou(drift=0.05, volatility=0.25, jump_rate=5, up_probability=0.4, up_decay=20, down_decay=15),
}


def fit(name, data, step, payout=0.0, shares=1.0, **options):
    sample = Sample(**data, step=step, payout=payout, shares=shares)
    return {key: values[0] for key, values in estimate(find_estimator(name), sample, Options(**options)).items()}


@pytest.mark.parametrize(("payout", "daily"), [(0, False), (0.03, False), (0, True)])
def test_the_estimate_and_its_error_are_those_of_the_plain_likelihood(payout, daily):
    data, step = oracles.firm(2)
    data["debt"] = data["debt"] * (1 + daily * np.arange(120) / 500)
    found = fit("mle_adjusted", data, step, payout)
    around = found["volatility"] * (1 + 1e-3 * np.array([-1, 0, 1]))
    below, top, above = (adjusted_likelihood(data, step, one, payout) for one in around)
    assert found["log_likelihood"] == pytest.approx(top, abs=1e-7)
    assert abs((above - below) / (2 * top - above - below)) < 3e-3  # the peak is within 1.5e-6
    assert found["volatility_se"] == pytest.approx(1e-3 * around[1] / (2 * top - above - below) ** 0.5, rel=1e-3)
    model = mc.GBM(drift=data["rate"][-1], volatility=found["volatility"], payout=payout)
    assert model.equity(found["asset"], data["debt"][-1], 1, data["rate"][-1]) == pytest.approx(data["equity"][-1])
    assert found["pd"] == pytest.approx(model.default_probability(found["asset"], data["debt"][-1]))


@pytest.mark.parametrize(("leverage", "volatility"), [(0.1, 0.4), (0.5, 0.25), (0.8, 0.1), (0.92, 0.03), (0.97, 0.02)])
def test_borrowers_volatility_is_recovered_with_honest_intervals(leverage, volatility):
    equity, debt, assets = borrowers(2000, leverage, volatility)
    fits = mc.fit(equity, debt, 0.03, estimator="mle_adjusted")
    assert float(fits.volatility.mean()) == pytest.approx(volatility, rel=0.01)
    pd_true = mc.GBM(drift=0.03, volatility=volatility).default_probability(assets[:, -1], debt[:, -1])
    for name, truth in (("volatility", volatility), ("pd", pd_true)):
        assert 0.93 < covered(fits, name, truth) < 0.97
    assert covered(fits, "asset", assets[:, -1]) > 0.93


def test_with_constant_debt_it_is_mle_with_the_rate_as_the_pds_drift():
    equity = oracles.firm(rows=(4,))[0]["equity"]
    ours, plain = (mc.fit(equity, 80, 0.03, estimator=name) for name in ("mle_adjusted", "mle"))
    for name in ("asset", "volatility", "volatility_se", "asset_low", "log_likelihood", "aic"):
        np.testing.assert_array_equal(ours[name], plain[name])
    np.testing.assert_array_equal(ours.fitted_drift, plain.drift)
    np.testing.assert_array_equal(ours.pd, plain.risk_neutral_pd)
    for drift in (0.07, "rate + 0.04"):
        assert mc.fit(equity, 80, 0.03, estimator="mle_adjusted", drift=drift).drift.values == pytest.approx(0.07)


@pytest.mark.parametrize("name", SERIES)
def test_every_estimator_is_blind_to_financing(name):
    """With riskless debt, a firm that scales up by new shares and new debt has the returns of one that does not."""
    equity = 60 * np.exp(0.01 * np.random.default_rng(0).standard_t(5, 100).cumsum())
    size = np.repeat([1, 1.3, 1.1, 2.0], 25)
    fixed = {"mle_cev": {"elasticity": 1}, "mle_barrier": {"barrier": 0}}.get(name)
    still = mc.fit(equity, 40, 0.03, estimator=name, fixed=fixed)
    grown = mc.fit(equity * size, 40 * size, 0.03, estimator=name, fixed=fixed, shares=size, debt_changes="financing")
    for key in ("volatility", "drift", "distance_to_default"):
        assert float(grown[key]) == pytest.approx(float(still[key]), rel=1e-4, abs=1e-6), key
    assert float(grown.asset) == pytest.approx(2 * float(still.asset), rel=1e-6)


def test_a_split_is_nothing_and_a_missing_count_spoils_nothing():
    data, step = oracles.firm(3)
    shares = np.repeat([100, 200, 20, 30.0], 30)
    shares[:5] = np.nan
    assert fit("mle_adjusted", data, step, shares=shares) == fit("mle_adjusted", data, step)
    shares = np.repeat([100, 101, 99, 130.0], 30)
    data["equity"] = data["equity"] * shares / 100
    found = fit("mle_adjusted", data, step, shares=shares)
    plain = adjusted_likelihood(data, step, found["volatility"], issued=shares[1:] / shares[:-1])
    assert found["log_likelihood"] == pytest.approx(plain, abs=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_jumps_and_cev_weigh_each_step_from_its_opening_and_allow_for_payouts(name):
    (data, step), model = oracles.firm(1, days=90), MODELS[name]._with(payout=0.02)
    start, end, jacobian = step_ends(model, **data)
    fixed = {key: value for key, value in model._numbers().items() if key != "payout"}
    found = fit(name, data, step, 0.02, fixed=fixed, debt_changes="financing")
    plain = (model.log_density(start, end, step[1:]) + np.log(end)).sum() - jacobian
    assert (found["log_likelihood"], found["asset"]) == pytest.approx((plain, end[-1]), rel=1e-7)
    assert found["pd"] == pytest.approx(model.default_probability(end[-1], data["debt"][-1]), rel=1e-6)
    sample = Sample(**data, step=step, payout=0.02)
    returns = asset_returns(find_estimator(name), sample, {key: np.array([found[key]]) for key in found}, "financing")
    np.testing.assert_allclose(returns[0, 1:], np.log(end / start), atol=1e-8)


def test_cev_with_a_payout_takes_the_last_assets_as_its_reference():
    data, step = oracles.firm(1)
    found = fit("mle_cev", data, step, 0.04, fixed={"elasticity": -1})
    model = mc.CEV(volatility=found["volatility"], elasticity=-1, payout=0.04)
    assert model.equity(found["asset"], data["debt"][-1], 1, data["rate"][-1]) == pytest.approx(data["equity"][-1])


@pytest.mark.parametrize("barrier", [60.0, 90.0])
def test_a_barrier_is_survived_from_each_financing_on_and_stops_the_payouts(barrier):
    (data, step), model = oracles.firm(1), mc.GBM(drift=0.05, volatility=0.3, payout=0.03)
    start, end, jacobian = step_ends(model, **data, barrier=barrier)
    untouched = -np.expm1(-2 * np.log(start / barrier) * np.log(end / barrier) / (0.09 * step[1:]))
    firsts = [0, 39, 79]
    touch = model.default_probability(start[firsts], barrier, np.add.reduceat(step[1:], firsts), "first_passage")
    plain = (
        (model.log_density(start, end, step[1:]) + np.log(end * untouched)).sum() - jacobian - np.log1p(-touch).sum()
    )
    fixed = {"drift": 0.05, "volatility": 0.3, "barrier": barrier}
    found = fit("mle_barrier", data, step, 0.03, fixed=fixed, debt_changes="financing")
    assert (found["log_likelihood"], found["asset"]) == pytest.approx((plain, end[-1]), rel=1e-7)


@pytest.mark.parametrize("name", ["kmv", "mle"])
def test_a_payout_is_priced_and_added_back_to_the_drift(name):
    model = mc.GBM(drift=0.08, volatility=0.2, payout=0.05)
    assets = mc.simulate(model, asset=100, horizon=1, steps_per_year=252, paths=1500, seed=1).values
    fits = mc.fit(model.equity(assets, 70, 2, 0.03), 70, 0.03, 2, estimator=name, payout=0.05)
    assert float(fits.volatility.median()) == pytest.approx(0.2, rel=0.01)
    assert float(fits.drift.mean()) == pytest.approx(0.08, abs=0.015)


def test_any_firm_that_pays_out_is_solved():
    random, count = np.random.default_rng(0), 3000
    debt, maturity, payout = (10 ** random.uniform(*ends, count) for ends in ((-3, 3), (-1.5, 1.5), (-9, -0.5)))
    equity_volatility = 10 ** random.uniform(-1.3, 0.3, count)
    now = mc.fit_snapshot(1, equity_volatility, debt, 0.03, maturity, payout=payout)
    model, firm = mc.GBM(volatility=now.volatility.values, payout=payout), (now.asset.values, debt, maturity, 0.03)
    assert not now.status.any()
    np.testing.assert_allclose(model.equity(*firm), 1, rtol=1e-7)
    np.testing.assert_allclose(model.delta(*firm) * now.asset * now.volatility, equity_volatility, rtol=1e-5)
    equity = np.exp((equity_volatility[:, None] / 16 * random.standard_normal((count, 40))).cumsum(axis=1))
    for name in ("kmv", "mle"):
        fits = mc.fit(equity, debt[:, None], 0.03, maturity[:, None], payout=payout[:, None], estimator=name)
        priced = mc.GBM(volatility=fits.volatility.values, payout=payout).equity(fits.asset.values, *firm[1:])
        np.testing.assert_allclose(priced, equity[:, -1], rtol=1e-6)


def test_ehh_solves_its_equation_with_a_payout():
    def miss(volatility):
        return mc.GBM(volatility=volatility, payout=0.04).delta(13, 10, 2, 0.05) * 13 * volatility - 0.8 * 3

    found = mc.fit_snapshot(3, 0.8, 10, 0.05, 2, estimator="ehh", payout=0.04)
    assert float(found.volatility) == pytest.approx(optimize.brentq(miss, 0.01, 1))


def test_a_fit_does_not_depend_on_its_batch_or_on_missing_days():
    equity, debt, _ = borrowers(3, 0.8, 0.1)
    debt[1], equity[2, [29, 30, 93]] = debt[1, 0], np.nan
    together = mc.fit(equity, debt, 0.03, estimator="mle_adjusted", payout=[0.01, 0.0, 0.02])
    for row, payout in enumerate([0.01, 0.0, 0.02]):
        assert together.isel(firm=row).equals(
            mc.fit(equity[row], debt[row], 0.03, estimator="mle_adjusted", payout=payout)
        )


def test_diagnose_leaves_financing_out():
    equity, debt, _ = borrowers(1, 0.9, 0.02)
    assets = mc.fit(equity[0], debt[0], 0.03, estimator="mle_adjusted", asset_series=True)
    model, series = mc.GBM(volatility=float(assets.volatility)), assets.asset_series
    np.testing.assert_allclose(series, implied(model, equity[0], debt[0], 0.03, 1), rtol=1e-10)
    start, end, _ = step_ends(model, equity[0], debt[0], 0.03, 1)
    net, gross = (mc.diagnose(series, resamples=49, debt_changes=way) for way in (None, "returns"))
    np.testing.assert_allclose(net.sample_quantile, np.sort(np.log(end / start)) * 252**0.5, atol=1e-9)
    by_debt = mc.diagnose(series.values, resamples=49, debt=debt[0] * np.exp(-0.03), debt_changes="financing")
    np.testing.assert_allclose(by_debt.sample_quantile, net.sample_quantile, atol=1e-4)
    assert stats.kurtosis(gross.sample_quantile) > 10 > 1 > stats.kurtosis(net.sample_quantile)
    with pytest.raises(mc.InputError, match="needs to know the financing"):
        mc.diagnose(series.values, debt_changes="financing")


@pytest.mark.parametrize("unit", [1, 1e6])
def test_the_reference_fits_of_us_financials(shared, unit):
    equity, debt, rate = us_financials(shared)
    reference = pd.read_csv(shared / "reference/us_financials_adjusted.csv")
    assert len(reference) == 116
    for date, rows in reference.groupby("date"):
        window = equity.loc[:date, rows.firm].iloc[-253:]
        fits = mc.fit(unit * window, unit * debt, rate, periods_per_year=252, estimator="mle_adjusted")
        np.testing.assert_allclose([fits.volatility, fits.asset / unit, fits.pd], rows.iloc[:, 2:].T, rtol=1e-5)


def calm_fits(shared, dates, **keywords):
    equity, debt, rate = us_financials(shared)
    windows = (equity.drop(columns=["FNMA", "FMCC"]).loc[:date].iloc[-253:].dropna(axis=1) for date in dates)
    return pd.concat(mc.fit(window, debt, rate, **keywords)[["pd", "status"]].to_dataframe() for window in windows)


def test_sound_firms_in_calm_years_have_low_pds(shared):
    assert (calm_fits(shared, CALM, estimator="mle_adjusted").pd > 0.05).mean() < 0.01


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("dates", [CALM[3:4], pytest.param(CALM, marks=pytest.mark.slow)], ids=["one", "all"])
def test_jumps_and_cev_give_sound_firms_a_low_pd_or_a_flag(shared, name, dates):
    free, narrow = (
        calm_fits(shared, dates, estimator=name, debt_changes="financing", bounds=one) for one in (None, "plausible")
    )
    shares = ((free.pd > 0.2) & (free.status == 0)).mean(), (narrow.pd > 0.2).mean()
    print(name, len(free), shares, (free.pd > 0.2).mean())
    assert max(shares) < 0.05
