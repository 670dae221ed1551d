import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import mcengine as mc
from tests.estimators import oracles
from tests.estimators.borrowers import covered

SHARE = "other_liabilities_share"


def banks(count, share, seed=0, mix=0.03):
    """The arguments of a fit, and the assets. Each quarter the book grows, and its liabilities change their mix."""
    random, quarter = np.random.default_rng(seed), (np.arange(253) + 30) // 63
    book = 100 * np.exp(0.04 * random.standard_normal((count, 5)).cumsum(axis=1))[:, quarter]
    debt, other = (book * (part + mix * random.uniform(-1, 1, (count, 5)))[:, quarter] for part in (0.3, 0.6))
    assets = (0.45 + 0.6 * share) * book * np.exp(0.05 / 252**0.5 * random.standard_normal((count, 253)).cumsum(axis=1))
    equity = mc.GBM(volatility=0.05).equity(assets, debt + share * other, 1, 0.03)
    return {"equity": equity, "debt": debt, "total_assets": book, "other_liabilities": other}, assets


def fit(firms, **keywords):
    return mc.fit(**firms, rate=0.03, estimator="mle_duan_wang", **keywords)


def test_at_a_given_share_it_is_mle_over_the_total_assets():
    firms, shares = banks(3, 0.6)[0], np.array([0, 0.6, 1])
    found, book = fit(firms, fixed={SHARE: shares}, asset_series=True), firms["total_assets"]
    point = firms["debt"] + shares[:, None] * firms["other_liabilities"]
    plain = mc.fit(firms["equity"] / book, point / book, 0.03, estimator="mle", asset_series=True)
    for name in ("volatility", "drift", "pd", "pd_high", "volatility_se", "log_likelihood", "aic", "spread"):
        np.testing.assert_allclose(found[name], plain[name], rtol=1e-6, err_msg=name)
    np.testing.assert_allclose(found.asset_series, plain.asset_series * book, rtol=1e-9)
    np.testing.assert_allclose(found.financing[:, 1:], np.diff(np.log(book)), atol=1e-10)
    np.testing.assert_allclose([found.default_point, found.asset], [point[:, -1], found.asset_series[:, -1]])


def test_the_share_is_at_the_peak_of_the_plain_likelihood():
    firm = {name: values[0] for name, values in banks(1, 0.6)[0].items()}
    found, book = fit(firm), firm["total_assets"]

    def deviance(point):
        scaled = {"equity": firm["equity"] / book, "debt": (firm["debt"] + point[0] * firm["other_liabilities"]) / book}
        return -oracles.log_likelihood(scaled | {"rate": 0.03, "maturity": 1}, np.full(253, 1 / 252), point[1])

    best = optimize.minimize(deviance, [0.6, 0.05], method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-6})
    assert [found[SHARE], found.volatility, -found.log_likelihood] == pytest.approx([*best.x, best.fun], rel=1e-4)


@pytest.mark.parametrize("share", [0.05, 0.6, 1.0])
def test_a_simulated_share_is_recovered_with_honest_intervals(share):
    firms, assets = banks(400, share)
    fits = fit(firms)
    assert float(fits[SHARE].median()) == pytest.approx(share, abs=0.015)
    truth = mc.GBM(drift=0.00125, volatility=0.05)
    pd_true = truth.default_probability(assets[:, -1], (firms["debt"] + share * firms["other_liabilities"])[:, -1])
    for name, value in ((SHARE, share), ("volatility", 0.05), ("asset", assets[:, -1]), ("pd", pd_true)):
        assert 0.92 < covered(fits, name, value) < 0.995, name


def test_a_pooled_share_is_sharper_and_each_group_has_its_own():
    low, high = banks(150, 0.3, mix=0.01)[0], banks(150, 0.8, 1, mix=0.01)[0]
    firms = {name: np.concatenate([low[name], high[name]]) for name in low}
    alone, pooled = fit(firms), fit(firms, pool=["savings"] * 150 + ["brokers"] * 150)
    assert len(np.unique(pooled[SHARE])) == 2
    assert (abs(pooled[SHARE] - np.repeat([0.3, 0.8], 150)) < 3 * pooled[f"{SHARE}_se"]).all()
    assert pooled[f"{SHARE}_se"].max() < alone[f"{SHARE}_se"].median() / 8
    assert fit(low, pool=True)[SHARE][0] == pooled[SHARE][0]
    swept = fit(low, pool=True, horizon=xr.DataArray([1, 2], dims="years"))
    np.testing.assert_allclose(swept[f"{SHARE}_se"], float(pooled[f"{SHARE}_se"][0]))


def test_a_balance_sheet_that_never_changes_leaves_the_share_unknown():
    found = mc.fit(
        oracles.firm()[0]["equity"], 5, 0.03, estimator="mle_duan_wang", total_assets=100, other_liabilities=1
    )
    assert (found.status, found[f"{SHARE}_low"], found[f"{SHARE}_high"]) == pytest.approx((2, 0, 1))


def test_bad_input_is_named_and_spoils_only_its_firm():
    days = pd.bdate_range("2020-01-01", periods=253)
    firms = {name: pd.DataFrame(values.T, days, list("ABCD")) for name, values in banks(4, 0.6)[0].items()}
    sound = fit(firms, fixed={SHARE: 0.6})
    firms["total_assets"].iloc[100, 0] /= 2
    with pytest.warns(mc.ResultWarning) as seen:
        found = fit(firms, fixed={SHARE: {"A": 0.6, "B": 60, "c": 0.6, "D": 0.6}})
    said = "\n".join(str(one.message) for one in seen)
    for text in (
        "total_assets is below debt plus other_liabilities",
        "for A.",
        "B (60)",
        "a value for c,",
        "no value for C",
    ):
        assert text in said
    assert found.status.values.tolist() == [21, 24, 20, 0]
    assert found.sel(firm="D").equals(sound.sel(firm="D"))
    with pytest.warns(mc.ResultWarning, match="total_assets is below"):
        pooled = mc.fit(**firms, rate=0.03, estimator=["mle_duan_wang", "mle_adjusted"])
    assert pooled.status.values.tolist() == [[21, 0, 0, 0], [0, 0, 0, 0]]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fixed": {SHARE: 1.2}}, "fixed.other_liabilities_share = 1.2 is out of range"),
        ({"fixed": {SHARE: 0.5}, "pool": True}, "both fixed and pooled"),
        ({"total_assets": None}, "needs total_assets"),
        ({"pool": "sector"}, "names no groups"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(mc.InputError, match=message):
        fit(banks(2, 0.5)[0] | keywords)
