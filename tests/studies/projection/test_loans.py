"""Repayment, discounting, stages and weights, against sums made by hand."""

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from tests.studies.projection.books import assert_all_near, book, conditional, of_pd, project

QUARTER = 1 - 0.96**0.25


def by_hand(balances, rate, pds=None):
    """Each quarter's discounted loss, at an LGD of a half."""
    pds = np.full(len(balances), QUARTER) if pds is None else pds
    alive, terms = 1.0, []
    for quarter, (balance, chance) in enumerate(zip(balances, pds, strict=True), 1):
        terms.append(alive * chance * 0.5 * balance / (1 + rate / 4) ** quarter)
        alive *= 1 - chance
    return np.array(terms)


def annuity(payments, rate):
    payment, balances = 100 * rate / (1 - (1 + rate) ** -payments), [100.0]
    while len(balances) < payments:
        balances.append(balances[-1] * (1 + rate) - payment)
    return np.array(balances)


def test_credit_losses_are_those_worked_out_by_hand():
    loans = book(3, pd=0.04, maturity=5, coupon=0.08, amortisation=["Annuity", "straight-line", ""], stage=[2, 1, 3])
    stresses = {"base": {"weight": 0.75}, "bad": {"factor_path": {"market": [-2, -1]}, "weight": 0.25}}
    found = project(loans.assign(desk=list("aab")), periods=2, stresses=stresses, group_by="desk")
    balances = annuity(20, 0.02), 100 - 5 * np.arange(20), np.full(20, 100)
    stressed = np.array([conditional(of_pd(QUARTER), factor)[0, 1] for factor in (-2, -1)] + [QUARTER] * 18)
    terms = np.array([[by_hand(balance, 0.08, pds) for balance in balances] for pds in (None, stressed)])
    year, life = terms[..., :4].sum(-1), terms.sum(-1)
    staged = np.where([False, True, False], year, life)
    for name, expected in {"credit_loss_12_month": year, "credit_loss_lifetime": life, "credit_loss": staged}.items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-10)
        np.testing.assert_allclose(found[f"weighted_{name}"], [0.75, 0.25] @ expected, rtol=1e-10)
        np.testing.assert_allclose(found[f"{name}_by_desk"].sel(desk="a"), expected[:, :2].sum(1), rtol=1e-10)
    assert ["below 1 for 1 loan" in warning for warning in found.attrs["warnings"]] == [True]
    assert_all_near(found)


def test_monthly_payments_give_each_quarter_its_mean_balance():
    found = project(book(1, pd=0.04, maturity=2, coupon=0.12), amortisation="annuity", coupons_per_year=12)
    terms = by_hand(annuity(24, 0.01).reshape(8, 3).mean(1), 4 * (1.01**3 - 1))
    assert found.credit_loss_lifetime.item() == pytest.approx(terms.sum(), rel=1e-10)


def test_a_loan_that_matures_within_a_period_can_be_lost_only_before():
    loans = book(4, pd=0.3, maturity=["2026-02-05", "2026-08-07", "2030-12-31", "perpetual"], kind=list("abcd"))
    found = project(loans.assign(firm=list("XXYZ")), valuation_date="2025-12-31", group_by="kind").isel(stress=0)
    chances = -np.diff(0.7 ** (np.arange(5) / 4))
    shares = np.clip(4 * np.array([36 / 365, 219 / 365, 5, 5]) - np.arange(4)[:, None], 0, 1)
    np.testing.assert_allclose(found.expected_loss_by_kind_exact, 50 * np.cumsum(chances[:, None] * shares, axis=0))
    np.testing.assert_allclose(found.credit_loss_lifetime[1:], [50 * (1 - 0.7**5), 15])
    np.testing.assert_allclose(found.pd[-1], 0.3)
    assert_all_near(found)


def test_renewed_loans_keep_their_exposure_but_not_their_credit_loss():
    loans = book(2, pd=0.04, maturity=0.5, amortisation="linear")
    found = project(loans, stop_at_maturity=False, discount_rate=0.1)
    assert found.expected_loss_exact[0, -1] == pytest.approx(4)
    np.testing.assert_allclose(found.credit_loss_lifetime, by_hand([100, 50], 0.1).sum())
    assert_all_near(found)


@pytest.mark.parametrize(
    "times",
    [{"period": [6, 1, 2]}, {"years": [1.5, 0.25, 0.5]}, {"Term (months)": [18, 3, 6]}],
)
def test_a_schedule_gives_the_balances(times):
    loans = book(3, pd=0.04, loan_id=["L1", "L2", "L3"], maturity=[1, None, 1]).assign(firm=list("ABA"))
    schedule = pd.DataFrame({"Loan ID": "l2", "balance": [0, 130, 40]} | times)
    found = project(loans.assign(eir=0.06), schedule=schedule)
    expected = [2 * by_hand([100] * 4, 0.06).sum(), by_hand([100, 130, 40, 40, 40, 40], 0.06).sum()]
    np.testing.assert_allclose(found.credit_loss_lifetime[0], expected)
    assert not found.attrs["warnings"]
    assert_all_near(found)


def test_a_schedule_may_go_by_firm_and_date():
    schedule = pd.DataFrame({"firm": "F1", "date": ["2025-06-30", "2026-12-31", "2027-12-31"], "balance": [120, 50, 0]})
    found = project(book(2, pd=0.04, maturity=3), schedule=schedule, valuation_date="2025-12-31")
    assert found.credit_loss_lifetime[0, 1] == pytest.approx(by_hand([100] * 4 + [50] * 4, 0).sum())
    assert not found.attrs["warnings"]


SCHEDULE = pd.DataFrame({"firm": "F0", "years": [1, 2], "balance": [50, 0]})
SWAPS = pd.DataFrame({"from": list("AB"), "A": [0.1, 0.85], "B": [0.85, 0.1], "D": 0.05})


@pytest.mark.parametrize(
    ("columns", "keys", "words"),
    [
        ({}, {"stresses": {"a": {"weight": 0.7}, "b": {"weight": 0.5}}}, r"sum to 1\.2 \(a 0.7, b 0.5\).*sum to 1"),
        ({}, {"stresses": {"base": {"weight": 0.5}, "b": {"weight": 0.3}}}, "sum to 0.8"),
        ({}, {"stresses": {"base": {"pd_scale": 2}}}, "takes only a weight"),
        ({}, {"stresses": {"a": {"factor_path": {"markt": [1]}}}}, "not a factor.*market"),
        ({}, {"stresses": {"a": {"factor_path": {"market": [1]}, "factors": {"market": 1}}}}, "twice"),
        ({}, {"horizon": 2}, "Give periods and periods_per_year"),
        ({}, {"persistence": 1}, "less than 1"),
        ({}, {"amortisation": "linear"}, "no column for maturity"),
        ({"maturity": 2}, {"amortisation": "annuity"}, "interest rate"),
        ({"maturity": 2, "amortisation": ["bullet", "anuity"]}, {}, "row .*anuity.*annuity"),
        ({"maturity": 2, "amortisation": "schedule"}, {}, "gives no balances"),
        ({"maturity": "2030-01-01"}, {}, "Set valuation_date"),
        ({"maturity": 250}, {"maturity_unit": "years"}, "up to 200 years"),
        ({"stage": [1, 4]}, {}, "a stage is 1, 2, 3"),
        ({}, {"schedule": SCHEDULE.assign(firm="F9")}, "no such loan"),
        ({}, {"schedule": SCHEDULE.assign(years=1)}, "twice"),
        ({}, {"schedule": SCHEDULE.assign(balance=-1)}, "0 or more"),
        ({"firm": "F0"}, {"schedule": SCHEDULE}, "loan_id"),
        ({"pd": None, "rating": "A"}, {"transitions": SWAPS}, "no valid root.*periods_per_year = 1"),
        ({"pd": None, "rating": "A"}, {"transitions": SWAPS[:1]}, "no row 'B'"),
    ],
)
def test_bad_input_is_refused_with_its_fix(columns, keys, words):
    with pytest.raises(mc.InputError, match=words):
        project(book(2, pd=0.04).assign(**columns), **keys)


def test_a_matrix_with_no_root_serves_for_whole_years():
    found = project(book(1, rating="A"), transitions=SWAPS, periods_per_year=1, periods=2, paths=2000)
    assert found.pd[0, -1].item() == pytest.approx(1 - 0.95**2)


def test_the_base_takes_the_weight_that_is_left_and_says_so():
    found = project(book(1, pd=0.04), stresses={"a": {"pd_scale": 2, "weight": 0.2}, "b": {"pd_scale": 3}}, paths=2000)
    np.testing.assert_allclose(found.weight, [0.8, 0.2, 0])
    assert any("base takes the other 0.8" in warning for warning in found.attrs["warnings"])
