"""Warnings, and the options that go with them."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import mcengine as mc
from mcengine.estimators.registry import NAMES, find_estimator
from tests.estimators import oracles
from tests.estimators.borrowers import borrowers, implied, step_ends, us_financials
from tests.estimators.likelihoods.firms import TRUTHS


def said(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        found = mc.fit(*arguments, **keywords)
    return found, "\n".join(str(one.message) for one in seen)


@pytest.mark.parametrize("name", ["kmv", "mle", "qgaussian", "mle_cev"])
def test_the_variance_of_debt_steps_is_stated(name):
    equity, debt = (values[0] for values in borrowers(1, 0.8, 0.05)[:2])
    model = mc.GBM(volatility=float(said(equity, debt, 0.03)[0].volatility))
    start, end, _ = step_ends(model, equity, debt, 0.03, 1)
    gross = np.diff(np.log(implied(model, equity, debt, 0.03, 1)))
    text = said(equity, debt, 0.03, estimator=name)[1]
    assert "mle_adjusted" in text
    assert int(re.search(r"(\d+)% for", text)[1]) == pytest.approx(
        100 - 100 * np.log(end / start).var() / gross.var(), abs=3
    )


def test_nothing_is_said_where_steps_do_not_matter():
    equity, debt, _ = borrowers(200, 0.3, 0.4, size=0.03)
    assert not said(equity, debt, 0.03)[1]
    assert not said(equity, np.linspace(30, 40, 253), 0.03)[1]
    equity, debt, _ = borrowers(200, 0.9, 0.02)
    assert "of 200 fits" in said(equity, debt, 0.03)[1]
    assert not said(equity, debt, 0.03, estimator=["kmv", "mle_adjusted"], debt_changes="financing")[1]
    assert not said(equity, debt, 0.03, estimator="jmr_rv")[1]


@pytest.mark.parametrize("name", ["kmv", "mle_adjusted", "naive"])
@pytest.mark.parametrize("day", [0, 70, 119])
def test_a_debt_in_the_wrong_unit_is_named(name, day):
    days = pd.bdate_range("2020-01-01", periods=120)
    equity = pd.DataFrame(oracles.firm(rows=(2,))[0]["equity"].T, days, ["Alpha", "Beta"])
    debt = equity * 0 + 60
    debt.iloc[day, 1] *= 1000
    equity.iloc[10] = np.nan
    text = said(equity, debt, 0.03, estimator=name)[1]
    assert re.search(rf"debt leaps for Beta on {days[max(day, 1)]:%Y-%m-%d} \(.*60,000.*, 1,000 times\)\.", text)


def test_a_barrier_above_the_debt_counts_unless_the_rule_is_given():
    equity = TRUTHS["barrier above the debt"].sample(1, 252, seed=1).equity[0]
    firm = equity, 50, 0.04, np.linspace(2, 1, 253)
    (left, text), (at_maturity, ignored), (touched, nothing) = (
        said(*firm, estimator="mle_barrier", default=rule) for rule in (None, "maturity", "first_passage")
    )
    model = mc.GBM(drift=float(left.drift), volatility=float(left.volatility))
    assert float(at_maturity.pd) == pytest.approx(model.default_probability(float(left.asset), 50))
    assert touched.pd > 2 * at_maturity.pd
    assert (left.pd, left.pd_low, left.pd_high) == (touched.pd, touched.pd_low, touched.pd_high)
    assert ("counts a touch" in text, "ignores the barrier" in ignored, nothing) == (True, True, "")
    low, text = said(*firm, estimator="mle_barrier", fixed={"barrier": 49})
    assert low.pd == said(*firm, estimator="mle_barrier", fixed={"barrier": 49}, default="maturity")[0].pd
    assert "ignores the barrier" in text


def test_a_true_and_clear_elasticity_is_not_called_implausible():
    sample, assets = TRUTHS["elasticity -2"].firms(200, 252, seed=1)
    fallen = assets[:, -1] < 75
    found = said(sample.equity[fallen], 60, 0.04, estimator="mle_cev")[0]
    sound = ((found.status == 0) & (found.spread > 0.25)).values
    assert sound.sum() >= 5
    np.testing.assert_allclose(found.asset[sound], assets[fallen, -1][sound], rtol=0.03)


def test_real_fits_that_were_wrong_without_a_word(shared):
    equity, debt, rate = us_financials(shared)

    def year(firm, end, **keywords):
        return said(equity[firm].loc[:end].iloc[-253:], debt[firm], rate, **keywords)

    assert float(year("BK", "2008-09-12", estimator="mle_barrier")[0].pd) == pytest.approx(0.36, abs=0.01)
    wild, text = year("PNC", "2007-12-31", estimator="mle_kou")
    assert (wild.status, "implausible" in text) == (2, True)
    for firm in ("AXP", "MET", "PNC"):
        free, held = (
            year(firm, "2005-12-30", estimator="mle_kou", bounds=one)[0] for one in (None, {"up_decay": (2, 5)})
        )
        assert free.log_likelihood > held.log_likelihood - 0.05


@pytest.mark.parametrize(
    ("name", "key", "values"),
    [
        ("mle", "volatility", [0.2, 0.4]),
        ("kmv", "drift", [0.0, 0.1]),
        ("naive", "drift", [0.0, 0.1]),
        ("qgaussian", "q", [1.0, 1.4]),
        ("mle_cev", "elasticity", [0.0, 2.0]),
        ("mle_barrier", "barrier", [0.0, 50.0]),
    ],
)
def test_a_value_is_fixed_for_each_firm(name, key, values):
    equity = pd.DataFrame(oracles.firm(rows=(2,))[0]["equity"].T, columns=["A", "B"])
    each = said(equity, 80, 0.03, estimator=name, fixed={key: {"B": values[1], "A": values[0]}})[0]
    for firm, value in zip(equity, values, strict=True):
        alone = said(equity[firm], 80, 0.03, estimator=name, fixed={key: value})[0]
        assert each.sel(firm=firm, drop=True).equals(alone)


@pytest.mark.parametrize("name", [name for name in NAMES if "drift" in find_estimator(name).fixable][:6])
def test_the_drift_is_fixed_at_the_last_rate_and_a_premium(name):
    data = oracles.firm()[0] | ({"total_assets": 200, "other_liabilities": 20} if name == "mle_duan_wang" else {})
    for text, premium in (("rate", 0), ("rate + 0.04", 0.04), ("rate-.01", -0.01)):
        by_text, by_number = (
            said(**data, estimator=name, fixed={"drift": one})[0] for one in (text, data["rate"][-1] + premium)
        )
        assert by_text.equals(by_number)


def test_ones_own_estimator_gets_its_firms_values():
    def own(equity, fixed, payout, debt_changes):
        return {"volatility": fixed["volatility"] + payout + (debt_changes == "financing")}

    equity = oracles.firm(rows=(2,))[0]["equity"]
    fits = mc.fit(
        equity, 80, 0.03, estimator=own, fixed={"volatility": [0.1, 0.2]}, payout=[0, 0.03], debt_changes="financing"
    )
    assert fits.volatility.values == pytest.approx([1.1, 1.23])


@pytest.mark.parametrize("name", ["shares", "total_assets", "other_liabilities"])
def test_an_input_that_is_not_used_is_named(name):
    assert f"{name} is not used by kmv" in said(oracles.firm()[0]["equity"], 80, 0.03, **{name: 100})[1]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"debt_changes": "finance"}, "Did you mean 'financing'"),
        ({"debt_changes": "returns", "estimator": "mle_adjusted"}, "use mle"),
        ({"debt_changes": "financing", "estimator": lambda equity: {}}, "an argument `debt_changes`"),
        ({"fixed": {"drift": "rate + 4"}}, "is not a drift"),
        ({"drift": "risk free"}, "is not a drift"),
        ({"payout": 2}, "payout = 2 is out of range"),
        ({"pool": True}, "pool does not apply"),
        ({"bounds": "plausible"}, "only to jumps and CEV"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(mc.InputError, match=message):
        mc.fit(oracles.firm()[0]["equity"], 80, 0.03, **keywords)


def test_a_table_of_a_scenario_takes_the_same_options():
    table = {"kind": "kmv", "debt_changes": "financing", "fixed": {"drift": "rate + 0.02"}}
    equity, debt = (values[0] for values in borrowers(1, 0.9, 0.02)[:2])
    rows = pd.DataFrame(
        {"firm": "A", "date": pd.bdate_range("2020-01-01", periods=253), "equity": equity, "debt": debt}
    )
    result = mc.run(
        {"study": "calibration", "equity": rows, "rate": 0.03, "periods_per_year": 252, "estimators": [table]},
        threads=1,
    )
    found = mc.fit(equity, debt, 0.03, debt_changes="financing", fixed={"drift": 0.05})
    assert (result.volatility.item(), result.pd.item()) == pytest.approx((found.volatility.item(), found.pd.item()))


def three_firms():
    days = pd.bdate_range("2023-01-02", periods=120)
    return pd.DataFrame(30 * np.exp(np.random.default_rng(1).normal(0, 0.01, (120, 3)).cumsum(0)), days, list("ABC"))


@pytest.mark.parametrize("form", ["whole", "gaps", "chunks"])
@pytest.mark.parametrize(("split", "issue"), [(2, 1.3), (0.1, 1.5)])
def test_an_issue_on_the_day_of_a_split_is_named(split, issue, form):
    equity = three_firms()
    issued, divided = 0 * equity + 1, 0 * equity + 1
    issued.iloc[60:, :2], divided.iloc[60:, 1:] = issue, split
    if form == "gaps":
        equity.iloc[10:13] = np.nan
    value = equity * issued
    if form == "chunks":
        value = xr.DataArray(value, dims=["date", "firm"]).chunk(firm=1)
    text = said(value, 0, 0.03, estimator="mle_adjusted", shares=issued * divided)[1]
    move = issue * equity.B.iloc[60] / equity.B.iloc[59] - 1
    assert f"moved with it, for B ({move:+.0%} on 2023-03-27). That" in text
    found, text = said(value, 0, 0.03, estimator="mle_adjusted", shares=issued)
    assert not text
    np.testing.assert_allclose(found.volatility, said(equity, 0, 0.03, estimator="mle")[0].volatility, rtol=1e-7)


def test_a_firm_with_no_count_of_shares_is_named():
    equity = three_firms()
    assert (
        "no count for C, so" in said(equity, 50, 0.03, estimator="mle_adjusted", shares=equity[["A", "B"]] * 0 + 9)[1]
    )


def test_a_misspelt_firms_drift_spoils_only_its_own_fit():
    equity, drift = three_firms(), {"A": 0.05, "B": 0.05, "Z": 0.05}
    found, text = said(equity, 300, 0.03, estimator=["mle_adjusted", "kmv"], drift=drift)
    assert "drift has a value for Z" in text
    assert "drift has no value for C." in text
    assert found.status.values.tolist() == [[0, 0, 20], [0, 0, 0]]
    np.testing.assert_array_equal(
        found.pd[0, :2], said(equity, 300, 0.03, estimator="mle_adjusted", drift=0.05)[0].pd[:2]
    )
    with pytest.warns(mc.ResultWarning, match="drift has (a value for Z|no value for C)"):
        assert mc.fit_snapshot(equity.iloc[-1], 0.4, 300, 0.03, drift=drift).status.values.tolist() == [0, 0, 20]


def test_a_drift_in_percent_is_told():
    equity = three_firms()
    assert "drift is beyond 100%" in said(equity, 300, 0.03, estimator="mle_adjusted", drift=8)[1]
    assert "fixed.drift is beyond 100%" in said(equity, 300, 0.03, estimator="mle", fixed={"drift": 8})[1]
    assert not said(equity, 300, 0.03, estimator="mle_adjusted", drift=[0.05, -1.4, 0.1])[1]
