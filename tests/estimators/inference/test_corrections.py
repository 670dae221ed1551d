import math
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import mcengine as mc

RATE = 0.04
PLAIN = {"debt": 70, "rate": RATE}


def equities(firms, days, seed=0, debt=70, volatility=0.3):
    moves = np.random.default_rng(seed).normal(0, volatility / np.sqrt(252), (firms, days))
    return mc.GBM(volatility=volatility).equity(100 * np.exp(moves.cumsum(axis=1)), debt, 1, RATE)


def expected_deviation(returns):
    """Of a normal sample's own, over the true one."""
    return math.sqrt(2 / returns) * math.exp(math.lgamma(returns / 2) - math.lgamma((returns - 1) / 2))


def half(equity, debt, step):
    return {"volatility": 0.5 * np.std(np.diff(np.log(equity + debt)) / np.sqrt(step))}


def test_without_debt_the_bootstrap_gives_the_chi_square_correction_and_the_exact_intervals():
    equity, returns = equities(1, 15)[0], 14
    plain = mc.fit(equity, 0, RATE)
    found = mc.fit(equity, 0, RATE, correction="bootstrap", resamples=100_000, level=0.9, covariance=True)
    volatility, years = plain.volatility.item(), returns / 252
    assert found.volatility == pytest.approx(volatility / expected_deviation(returns), rel=2e-3)
    exact = volatility * np.sqrt(returns / stats.chi2.ppf([0.95, 0.05], returns - 1))
    assert [found.volatility_low, found.volatility_high] == pytest.approx(exact, rel=5e-3)
    reach = stats.t.ppf(0.95, returns - 1) * volatility * math.sqrt(returns / (returns - 1) / years)
    assert found.drift_high - found.drift_low == pytest.approx(2 * reach, rel=0.01)
    assert found.drift_se == pytest.approx(volatility / math.sqrt(years), rel=0.01)
    assert np.diag(found.covariance) == pytest.approx([found.drift_se.item() ** 2, found.volatility_se.item() ** 2])


def test_the_bootstrap_moves_the_pd_by_its_bias_in_probits():
    """With the volatility known, the distance has a standard normal error, so the mean PD is N(-distance / √2)."""
    given = {"estimator": "mle", "fixed": {"volatility": 0.3}, **PLAIN}
    equity = equities(1, 253, seed=3)[0]
    distance = mc.fit(equity, **given).distance_to_default.item()
    found = mc.fit(equity, correction="bootstrap", resamples=20_000, **given)
    assert stats.norm.ppf(found.pd) == pytest.approx(-distance * (2 - 0.5**0.5), abs=0.02)
    assert stats.norm.ppf([found.pd_low, found.pd_high]) == pytest.approx(-distance + np.array([-1.96, 1.96]), abs=0.06)
    assert found.volatility == 0.3


def test_on_fifteen_days_both_corrections_remove_most_of_the_bias_and_the_bootstrap_covers():
    tables = {"plain": {}, "bootstrap": {"correction": "bootstrap", "resamples": 39}}
    tables["jackknife"] = {"correction": "jackknife"}
    scenario = {
        "study": "estimator_bias",
        "replications": 8000,
        "firm": {"asset": 100, **PLAIN},
        "sample": {"years": 15 / 252, "steps_per_year": 252},
        "models": {"gbm": {"drift": 0.1, "volatility": 0.3}},
        "estimators": {label: {"kind": "mle", **table} for label, table in tables.items()},
    }
    result = mc.run(scenario, threads=1).squeeze()
    plain, *corrected = result.volatility_hat.sel(statistic="bias").values
    assert plain < -0.01
    assert np.abs(corrected).max() < abs(plain) / 3
    for name in ("volatility_hat", "drift_hat", "asset_error", "pd_error"):
        assert result[name].sel(estimator="bootstrap", statistic="coverage") == pytest.approx(0.95, abs=0.012)
    assert result.failed_resamples.values[1:].tolist() == [0, 0]


@pytest.mark.parametrize("parts", [2, 4])
def test_the_jackknife_is_phillips_and_yus(parts):
    equity, length = equities(1, 121)[0], 120 // parts
    whole = mc.fit(equity, **PLAIN).volatility.item()
    own = [mc.fit(equity[first : first + length + 1], **PLAIN).volatility.item() for first in range(0, 120, length)]
    found = mc.fit(equity, **PLAIN, correction="jackknife", resamples=parts)
    assert found.volatility == pytest.approx(parts / (parts - 1) * whole - sum(own) / (parts**2 - parts), rel=1e-12)
    whole, *own = (
        mc.fit(equity, **PLAIN, estimator="mle", fixed={"volatility": one}).asset.item() for one in (whole, *own)
    )
    assert found.asset == pytest.approx(parts / (parts - 1) * whole - sum(own) / (parts**2 - parts), rel=1e-7)


def test_a_users_estimator_loses_its_bias():
    equity = equities(1, 253, debt=0)[0]
    found = mc.fit(equity, 0, RATE, estimator=half, correction="bootstrap", resamples=399)
    assert found.volatility == pytest.approx(mc.fit(equity, 0, RATE).volatility.item(), rel=0.012)
    assert found.drift == RATE
    assert np.isnan(found.drift_low)


@pytest.mark.parametrize("correction", ["bootstrap", "jackknife"])
@pytest.mark.parametrize("estimator", ["kmv", "mle_adjusted", "jmr_rv", "naive", "miyake_inoue"])
def test_figures_stay_in_their_domains(correction, estimator):
    debt = np.repeat([1e-3, 30, 95, 200], 10)[:, None]
    equity = equities(40, 12, debt=debt)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ResultWarning)
        found = mc.fit(equity, debt, RATE, estimator=estimator, correction=correction)
    assert (found.status == 0).all()
    assert ((found.pd >= 0) & (found.pd <= 1) & (found.spread >= 0) & (found.volatility > 0)).all()
    assert (found.asset >= equity[:, -1]).all()
    for name in ("volatility", "asset", "pd", "spread") if correction == "bootstrap" else ():
        assert ((found[f"{name}_low"] <= found[name]) & (found[name] <= found[f"{name}_high"])).all()


@pytest.mark.filterwarnings("ignore::mcengine.ResultWarning")
@pytest.mark.parametrize("correction", ["bootstrap", "jackknife"])
def test_a_firms_correction_does_not_depend_on_the_others(correction):
    days = pd.bdate_range("2024-01-01", periods=40)
    equity = pd.DataFrame(equities(4, 40).T, days, list("ABCD"))
    equity.iloc[:9, 1] = equity.iloc[20, 2] = np.nan
    debt = pd.DataFrame(np.linspace(68, 72, 160).reshape(40, 4), days, list("ABCD"))
    given = {"debt": debt, "rate": RATE, "correction": correction, "payout": debt / 7000}
    together = mc.fit(equity, **given)
    for firm in "BC":
        xr.testing.assert_identical(mc.fit(equity[[firm]], **given), together.sel(firm=[firm]))
    chunked = xr.DataArray(equity, dims=("time", "firm")).chunk(firm=1)
    assert (mc.fit(chunked, **given).volatility.values == together.volatility.values).all()
    differs = mc.fit(equity, **given, seed=1).volatility != together.volatility
    assert (differs == (correction == "bootstrap")).all()


def test_failed_resamples_are_counted_and_too_many_lose_the_fit():
    equity = equities(1, 30)[0]

    def fussy(share):
        def estimator(equity, random):
            if equity[0] != first and random.uniform() < share:
                raise ValueError
            return {"volatility": 0.3}

        return estimator

    first = equity[0]
    with pytest.warns(mc.ResultWarning, match=r"of 400 resamples of the bootstrap failed, for the firm"):
        some = mc.fit(equity, **PLAIN, estimator=fussy(0.25), correction="bootstrap", resamples=400)
    assert (some.status, some.volatility) == (0, 0.3)
    assert 70 < some.failed_resamples < 130
    with pytest.warns(mc.ResultWarning, match="199 of 199 resamples"):
        lost = mc.fit(equity, **PLAIN, estimator=fussy(1), correction="bootstrap")
    assert (lost.status, lost.failed_resamples) == (3, 199)
    assert np.isnan(lost.pd)


@pytest.mark.parametrize(
    ("days", "given", "text"),
    [
        (5, {"correction": "bootstrap"}, 'correction = "bootstrap" needs 5 returns under kmv, but equity has 4'),
        (15, {"correction": "jackknife", "resamples": 5}, "resamples = 5 needs 15 returns.*lower resamples"),
        (30, {"correction": "jacknife"}, "jackknife"),
        (30, {"resamples": 9}, "without a correction"),
        (30, {"correction": "bootstrap", "resamples": 1}, "from 2 to 100,000"),
        (30, {"correction": "bootstrap", "resamples": 50.5}, "whole number"),
        (30, {"correction": "bootstrap", "seed": -1}, "seed = -1"),
        (30, {"level": 95}, "Give 0.9 for 90%"),
        (30, {"covariance": "yes"}, "covariance"),
    ],
)
def test_refusals(days, given, text):
    with pytest.raises(mc.InputError, match=text):
        mc.fit(equities(1, days)[0], **PLAIN, **given)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ({"seed": 1}, "seed is not used"),
        ({"level": 0.9}, "level is not used"),
        ({"covariance": True}, "covariance is not used"),
        ({"correction": "bootstrap", "level": 0.999}, "at least 1,999"),
    ],
)
def test_what_is_asked_in_vain_is_warned_of(given, text):
    with pytest.warns(mc.ResultWarning, match=text):
        mc.fit(equities(1, 30)[0], **PLAIN, **given)
