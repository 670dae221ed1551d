"""Borrowing, new shares, payouts and banks through the study, against `mc.fit` on inputs that are joined by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import brentq
from scipy.stats import norm

import mcengine as mc
from mcengine.estimators.fit_warnings import selection, step_messages
from mcengine.estimators.status import Status
from mcengine.studies.calibration import blocks
from mcengine.studies.calibration.firms import calibrated_firms
from tests.studies.calibration.panel import (
    DAYS,
    DEBT,
    EQUITY,
    FIRMS,
    RATE,
    assert_fits_equal,
    calibrate,
    daily,
    long,
    messages,
)

SHORT, LONG, OTHER = 0.4 * DEBT, 0.6 * DEBT, DEBT * np.array([[0.5, 1, 2], [0.7, 0.9, 1.9], [0.6, 1.2, 2.1]])
OWED = DEBT + OTHER
TOTAL = OWED + 2000
SHEETS = long(dlcq=SHORT, dlttq=LONG, ltq=OWED, atq=TOTAL)
BANK = {"estimators": "mle_duan_wang", "debt": SHEETS}
SHARE = "other_liabilities_share"


def by_hand(equity=EQUITY, debt=DEBT, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ResultWarning)
        return mc.fit(equity, debt, RATE, **options)


def bank_by_hand(equity=EQUITY, **options):
    sheets = {"total_assets": TOTAL, "other_liabilities": OTHER}
    return by_hand(equity, SHORT + LONG / 2, estimator="mle_duan_wang", **sheets, **options)


def by_firm(*values):
    return dict(zip(FIRMS, values, strict=False))


@pytest.mark.parametrize("payout", [0.02, by_firm(0.01, 0.0, 0.05)])
def test_financing_and_payout(payout):
    options = {"debt_changes": "financing", "payout": payout, "drift": "rate + 0.04"}
    result = calibrate(estimators=["kmv", "mle_adjusted"], **options)
    options["payout"] = pd.Series(payout, FIRMS)
    assert_fits_equal(result, by_hand(estimator=["kmv", "mle_adjusted"], **options))
    np.testing.assert_allclose(result.drift.sel(estimator="mle_adjusted"), 0.045)
    assert result.attrs["warnings"] == []


def test_a_column_of_payouts_counts_only_if_named():
    table = long(equity=EQUITY).assign(payout=0.03)
    assert "column 'payout' is not used" in messages(calibrate(equity=table))
    assert_fits_equal(calibrate(equity={"file": table, "columns": {"payout": "payout"}}), by_hand(payout=0.03))


def test_keys_that_are_not_set_stay_out_of_the_scenario():
    assert not calibrate().attrs["scenario"].keys() & {"debt_changes", "payout", "fixed", "pool", "drift"}


@pytest.mark.parametrize("columns", [("price", "shares"), ("equity", "shares")])
def test_new_shares_are_financing_and_a_split_is_nothing(columns):
    issued, split = (np.where(np.arange(len(DAYS)) >= day, size, 1.0)[:, None] for day, size in ((40, 1.3), (90, 2)))
    parts = {"equity": EQUITY * issued, "price": EQUITY / split, "shares": 0 * EQUITY + issued * split}
    result = calibrate(equity=long(**{name: parts[name] for name in columns}), debt=0, estimators="mle_adjusted")
    returns = np.log(EQUITY).diff()
    np.testing.assert_allclose(result.volatility.squeeze(), returns.std(ddof=0) * np.sqrt(261), rtol=1e-7)


def test_the_past_return_leaves_out_new_shares():
    days = pd.date_range("2020-01-03", periods=80, freq="7D", name="date")
    price = pd.DataFrame(EQUITY.values[:80], days, FIRMS)
    shares = 0 * price + np.where(np.arange(80) >= 50, 2.0, 1.0)[:, None] * [1, 5, 9]
    keys = {"debt": 5000, "dates": days[-1:], "defaults": pd.DataFrame({"firm": ["NA"], "date": ["2021-12-01"]})}
    result = calibrate(equity=long(price=price, shares=shares), observed_until="2023-01-01", resamples=10, **keys)
    np.testing.assert_allclose(result.past_return.squeeze(), np.log(price.iloc[-1] / price.iloc[-53]))


@pytest.mark.parametrize(
    "sheets",
    [
        SHEETS,
        long(short_term_debt=SHORT, long_term_debt=LONG, other_liabilities=OTHER, total_assets=TOTAL),
        long(short_term_debt=SHORT, long_term_debt=LONG, total_assets=TOTAL, book_equity=TOTAL - OWED),
        long(short_term_debt=SHORT, long_term_debt=LONG, liabilities=OWED, book_equity=TOTAL - OWED),
        long(debt=SHORT + LONG / 2, other_liabilities=OTHER, total_assets=TOTAL),
        long(liabilities=SHORT + LONG / 2 + OTHER, other_liabilities=OTHER, total_assets=TOTAL),
    ],
)
def test_banks_from_the_usual_columns(sheets):
    result = calibrate(estimators="mle_duan_wang", debt=sheets, fixed={SHARE: 0.6})
    assert_fits_equal(result, bank_by_hand(fixed={SHARE: 0.6}))


def test_other_estimators_keep_their_default_point_beside_a_banks():
    result = calibrate(estimators=["mle", "mle_duan_wang"], debt=SHEETS)
    assert_fits_equal(result.isel(estimator=0), by_hand(debt=OWED, estimator="mle"))
    assert_fits_equal(result.isel(estimator=1), bank_by_hand(), ("pd", SHARE), 1e-6)


@pytest.mark.parametrize("pool", [True, "sector", by_firm("x", "y", "x")])
def test_a_pool_is_a_group_on_one_date(pool, monkeypatch, tmp_path):
    groups = by_firm("x", "y", "x")
    keys = {"debt": SHEETS.assign(sector=SHEETS.firm.map(groups)), "dates": ["1999-01-01", *DAYS[[100, -1]]]}
    keys["estimators"] = [{"kind": "mle_duan_wang", "pool": pool}]
    result = calibrate(**keys)
    for place, stop in ((1, 101), (2, None)):
        expected = bank_by_hand(EQUITY[:stop], pool=pool is True or groups)
        assert_fits_equal(result.isel(date=place), expected, ("pd", SHARE, f"{SHARE}_low"), 1e-6)
    monkeypatch.setattr(blocks, "_MOST_FITS_A_BLOCK", 1)
    xr.testing.assert_equal(calibrate(tmp_path / "x.zarr", **keys), result)


@pytest.mark.parametrize("form", ["mapping", "series", "file"])
def test_fixed_values_by_firm(form, tmp_path):
    values = pd.Series(by_firm(0.1, 0.2, 0.3))
    file = tmp_path / "held.csv"
    values[::-1].rename_axis("ticker").rename("sigma").to_csv(file)
    given = {"mapping": values.to_dict(), "series": values, "file": str(file)}[form]
    keys = {"estimators": [{"kind": "mle", "fixed": {"volatility": given, "drift": "rate"}}]}
    result = calibrate(tmp_path / "x.zarr", **keys)
    assert_fits_equal(result, by_hand(estimator="mle", fixed={"volatility": values, "drift": 0.005}))
    if form == "file":
        file.write_text(file.read_text().replace("0.3", "0.4"))
        with pytest.raises(mc.InputError, match=r"estimators\.mle\.fixed\.volatility differ"):
            calibrate(tmp_path / "x.zarr", **keys)


@pytest.mark.parametrize(
    ("keys", "status", "said"),
    [
        (
            {"debt": SHEETS.assign(atq=SHEETS.atq.mask(SHEETS.index == 7, 0.99 * SHEETS.ltq))},
            "BAD_TOTAL_ASSETS",
            "for NA",
        ),
        ({"debt": SHEETS.assign(ltq=SHEETS.ltq.mask(SHEETS.index == 7, 9000))}, "BAD_OTHER_LIABILITIES", "for NA"),
        ({"fixed": {SHARE: by_firm(0.5, 0.5, 1.5)}}, "BAD_FIXED", "NA (1.5)"),
        ({"fixed": {SHARE: by_firm(0.5, 0.5) | {"Nobody": 0.5}}}, "MISSING_FIXED", "Nobody: equity has no such firm"),
        ({"payout": by_firm(0, 0, 2)}, "BAD_PAYOUT", "payout is outside 0 to 1 for NA"),
    ],
)
def test_a_bad_input_spoils_only_its_firm(keys, status, said):
    result = calibrate(**BANK | keys)
    assert result.status.values.ravel()[2] == Status[status] and said in messages(result)
    assert_fits_equal(
        result.isel(firm=[0, 1]),
        bank_by_hand(fixed={SHARE: 0.5} if "fixed" in keys else None).isel(firm=[0, 1]),
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"estimators": "mle_duan_wang"}, "no column for short_term_debt"),
        ({"estimators": "mle_duan_wang", "debt": DEBT}, "a column for each firm"),
        (BANK | {"debt": SHEETS.drop(columns="atq")}, "no column for total_assets"),
        (BANK | {"debt": SHEETS.drop(columns="ltq")}, "no column for other_liabilities"),
        (BANK | {"fixed": {SHARE: 1.5}}, "other_liabilities_share = 1.5"),
        (BANK | {"fixed": {SHARE: 0.5}, "pool": True}, "both fixed and pooled"),
        (BANK | {"pool": "sectr"}, "no column of equity or debt"),
        ({"pool": True}, "pool does not apply"),
        ({"fixed": {"drift": "rates.csv"}}, "rates.csv"),
        ({"fixed": {"drift": "high"}}, "not a drift"),
        ({"fixed": {"volatility": 0.2}}, "does not apply to any"),
        ({"drift": "rate + 4"}, "not a drift"),
        ({"payout": 2}, "payout = 2"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(mc.InputError, match=message):
        calibrate(**keys)


def test_the_steps_share_of_the_variance_is_told_in_one_line():
    firms = [f"F{n}" for n in range(40)]
    equity, debt = (pd.concat([one.iloc[:, 0]] * 40, axis=1, keys=firms) for one in (EQUITY, DEBT))
    (said,) = calibrate(equity=equity, debt=debt, window=60, every="day").attrs["warnings"]
    assert "mle_adjusted" in said and len(said) < 450 and len({one.split()[0] for one in said.split("% for ")[1:]}) == 5
    plain, net = (calibrate(debt_changes=way) for way in ("returns", "financing"))
    told = float(messages(plain).partition("% for 000651")[0].split()[-1]) / 100
    assert told == pytest.approx(1 - (net.volatility / plain.volatility).values.ravel()[0] ** 2, abs=0.02)


def test_few_fits_are_made_again_for_a_warning(monkeypatch):
    keys = {"estimators": "mle", "fixed": {"volatility": 0.1}, "window": 60, "every": "day"}
    counts = []
    for most in (4096, 50):
        for module in (selection, step_messages):
            monkeypatch.setattr(module, "MOST_REFITTED", most)
        counts.append(int(messages(calibrate(**keys)).partition(" of 210 fits")[0].split()[-1]))
    assert counts[1] == pytest.approx(counts[0], rel=0.2)


@pytest.mark.parametrize("interpolation", ["none", "linear"])
def test_a_debt_in_the_wrong_unit_is_named_once(interpolation):
    debt = DEBT.copy()
    debt.iloc[1, 2] *= 1000
    result = calibrate(debt=debt, estimators=["kmv", "mle_adjusted"], interpolation=interpolation)
    assert messages(result).count("NA on 2020-03-31 (x 1.06e+03)") == 1 and "leaps" not in messages(result)


def test_an_ignored_barrier_is_told():
    result = calibrate(debt=3000, estimators="mle_barrier", fixed={"barrier": by_firm(3500, 3500, 3500)})
    assert "ignores the barrier" in messages(result)


@pytest.mark.parametrize("estimator", ["mle_adjusted", "mle_duan_wang"])
def test_a_portfolio_takes_the_fits_own_terms(estimator, tmp_path):
    store, equity = tmp_path / "x.zarr", EQUITY / 10
    keys = {"estimators": ["kmv", estimator], "debt": SHEETS, "payout": 0.01, "fixed": {"drift": "rate"}}
    fits = calibrate(store, equity=equity, **keys).sel(estimator=estimator).squeeze()
    debt = OWED if estimator == "mle_adjusted" else SHORT + LONG / 2 + fits[SHARE].values * OTHER
    debt, total = daily(debt), daily(TOTAL)

    def assets(day, owed_on, rate=0.005):
        def miss(asset, volatility, value, owed):
            return mc.GBM(volatility=volatility, payout=0.01).equity(asset, owed, 1, rate) - value

        firms = zip(fits.volatility.values, equity.loc[day], debt.loc[owed_on], strict=True)
        return np.array([brentq(miss, 1, 1e6, firm) for firm in firms])

    eve, day = "2020-03-30", "2020-03-31"
    opening = assets(eve, day) if estimator == "mle_adjusted" else assets(eve, eve) * total.loc[day] / total.loc[eve]
    returns = calibrated_firms(store, estimator=estimator).asset_returns()
    np.testing.assert_allclose(returns.loc[day], np.log(assets(day, day) / opening), rtol=1e-6)

    scenario = {"study": "portfolio", "calibration": {"store": store, "estimator": estimator}, "paths": 1000}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.ResultWarning)
        risk = mc.run(scenario | {"stresses": {"cut": {"rate_shift": -0.004}}}, threads=1)
    assert "differ" not in messages(risk)
    volatility = fits.volatility.values
    for stress, rate in zip(risk.stress.values, (0.005, 0.001), strict=True):
        cover = np.log(assets(DAYS[-1], DAYS[-1], rate) / debt.iloc[-1])
        expected = norm.cdf(-(cover + rate - 0.01 - volatility**2 / 2) / volatility)
        np.testing.assert_allclose(risk.pd.sel(stress=stress).squeeze(), expected, rtol=1e-5)


def test_days_before_the_first_balance_sheet_need_no_group():
    sheets = SHEETS.assign(sector="banks", date=SHEETS.date + pd.Timedelta(days=5))
    assert "no group" not in messages(calibrate(estimators="mle_duan_wang", debt=sheets, pool="sector"))
    sheets.loc[sheets.firm == FIRMS[0], "sector"] = None
    assert "no group for 000651 on" in messages(calibrate(estimators="mle_duan_wang", debt=sheets, pool="sector"))


@pytest.mark.parametrize(
    ("size", "keys", "is_told"),
    [
        (2.3, {}, False),
        (2.3, {"estimators": ["mle_adjusted", "kmv"]}, True),
        (2, {}, True),
        (2, {"window": 89, "dates": [DAYS[-1]]}, False),
        (2, {"window": 90, "dates": [DAYS[-1]]}, True),
        (2, {"dates": [DAYS[39]]}, False),
        (2, {"dates": [DAYS[40]]}, True),
    ],
)
def test_a_jump_in_equity_is_told_only_where_it_can_spoil_a_fit(size, keys, is_told):
    count = 0 * EQUITY + np.where(np.arange(len(DAYS)) >= 40, size, 1.0)[:, None]
    result = calibrate(equity=long(equity=EQUITY * count, shares=count), **{"estimators": "mle_adjusted"} | keys)
    assert ("If they were share issues, they overstate the volatility" in messages(result)) == is_told
