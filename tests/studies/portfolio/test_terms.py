"""Time: curves of PDs, and loans that mature before the horizon."""

import numpy as np
import pytest
from scipy import special, stats

import mcengine as mc
from mcengine.studies.portfolio.inputs.pd_curve import term_of
from tests.studies.portfolio.books import agrees, loans, run

QUICK = {"asset_correlation": 0.2, "paths": 2000, "levels": 0.9, "contributions": []}


@pytest.mark.parametrize(
    ("years", "headings"),
    [
        (5, ["pd_5y", "5Y PD", "PD (5Y)", "pd5yr", "5-year PD (%)", "Cum PD 5Y", "PD_Y5", "PD 60M", "EDF 5 years"]),
        (5, ["Five-year probability of default", "5Y cumulative PD", "pd_5y_pct"]),
        (0.5, ["PD 6M", "pd_6_months", "PD 0.5Y", "PD 2Q"]),
        (None, ["pd", "PD (%)", "pd_5", "marginal pd 2y", "dpd 30d", "pd 0y", "pd_ttc", "spread 5y"]),
    ],
)
def test_spellings_of_a_term(years, headings):
    assert [term_of(heading) for heading in headings] == [years] * len(headings)


def test_columns_by_term_are_a_curve_of_constant_hazards():
    book = loans(2, **{"5Y PD": [0.14, np.nan], "pd_1y": 0.01, "PD 6M": [0.004, np.nan]})
    result = run(book, horizon=[0.25, 1, 3, 5, 9], **QUICK | {"paths": 10_000})
    survival = [0.996**0.5, 0.99, (0.99 * 0.86) ** 0.5, 0.86, 0.86**2 / 0.99]
    assert result.pd[0].values.transpose() == pytest.approx(1 - np.array([survival, 0.99**result.horizon.values]))
    assert result.attrs["warnings"] == []


def test_a_plain_column_covers_the_period_and_percent_covers_the_curve():
    book = loans(1, pd=2.0, pd_4y=10.0, lgd=50.0)
    result = run({"file": book, "percent": True}, period=2, horizon=[2, 4], **QUICK)
    assert result.pd.values.ravel() == pytest.approx([0.02, 0.1])
    assert run(loans(1, **{"PD (5Y)": 0.14}), horizon=5, **QUICK).pd.item() == pytest.approx(0.14)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"pd_1y": 0.05, "pd_2y": 0.03}, "fall with the term"),
        ({"pd": 0.05, "pd_12m": 0.03}, "'pd_12m' is not used"),
        ({"pd": 0.05, "pd_5": 0.3}, "names no unit"),
        ({"pd": 0.05, "pd_5y": 14.0}, "'pd_5y' is not used"),
        ({"pd": 0.05, "pd_5y": "not rated"}, "'pd_5y' is not used"),
        ({"pd": 0.05, "pd_6m": 1}, "as a flag does"),
        ({"pd": 0.05, "PD 30 Days": 0.4}, "past due"),
        ({"pd": 0.05, "pd_q1": 0.07}, "a past one"),
        ({"pd_y1": 0.05, "pd_y2": 0.06}, "that one period"),
    ],
)
def test_doubtful_curves_are_named(columns, words):
    result = run(loans(1, **columns), **QUICK)
    assert result.pd.item() == 0.05
    assert words in result.attrs["warnings"][0]


def test_a_doubtful_heading_is_read_once_it_says_that_it_is_cumulative():
    result = run(loans(1, pd=0.05, cum_pd_y2=0.06, **{"Cum PD 73 Days": 0.02}), horizon=[0.2, 2], **QUICK)
    assert result.pd.values.ravel() == pytest.approx([0.02, 0.06])


def test_matured_loans_are_warned_of_or_stopped():
    book, keys = loans(200, pd=0.01, lgd=0.45, maturity=0.25), QUICK | {"horizon": [0.25, 1]}
    renewed, meant, stopped = (run(book, stop_at_maturity=choice, **keys) for choice in (None, False, True))
    assert "200 loans" in renewed.attrs["warnings"][0]
    assert meant.attrs["warnings"] == stopped.attrs["warnings"] == []
    assert meant.expected_loss_exact[0, 1] == pytest.approx(0.9)
    assert stopped.expected_loss_exact[0].values == pytest.approx(90 * (1 - 0.99**0.25))
    assert stopped.expected_shortfall[0, 0] == stopped.expected_shortfall[0, 1]
    assert stopped.basel_capital[0, 1] == meant.basel_capital[0, 1]


@pytest.mark.parametrize("sampling", ["plain", "importance"])
@pytest.mark.parametrize("mode", ["default", "structural"])
def test_a_firms_loans_stop_one_by_one_on_its_one_default_time(mode, sampling):
    book = loans(firm=list("aaab"), exposure=[4, 1, 2, 8], maturity=[0.3, 9, 1.1, 0.7], desk=list("wxyz"))
    book = book.assign(asset=100.0, debt=75.0, volatility=0.25, drift=0.03)
    keys = {"default": "first_passage", "horizon": 2, "thresholds": [14.5], "contributions": ["expected_loss"]}
    keys |= {"mode": mode, "sampling": sampling, "paths": 40_000, "group_by": "desk", "steps_per_year": 4}
    result = run(book, stop_at_maturity=True, **QUICK | keys)
    pds = mc.GBM(drift=0.03, volatility=0.25).default_probability(100, 75, [0.3, 2, 1.1, 0.7], default="first_passage")
    agrees(result, "expected_loss_contribution_by_desk", book.exposure * pds)
    agrees(result, "expected_defaults", pds[1] + pds[3])
    assert result.expected_loss_exact.item() == pytest.approx(book.exposure @ pds)
    if mode == "default":
        both = stats.multivariate_normal(cov=[[1, 0.2], [0.2, 1]]).cdf(special.ndtri(pds[[0, 3]]))
        agrees(result, "threshold_probability", both)


def test_a_matured_bond_neither_migrates_nor_defaults():
    book = loans(firm=["a", "a"], rating="B", exposure=100.0, lgd=0.5, maturity=[0.5, 3], desk=["short", "long"])
    book = book.assign(value_A=[100, 104], value_B=100.0, lgd_deviation=0.2)
    keys = {"transitions": [[0.9, 0.08, 0.02], [0.1, 0.71, 0.19], [0, 0, 1]], "ratings": list("ABD"), "paths": 50_000}
    keys |= {"mode": "migration", "contributions": ["expected_loss"], "group_by": "desk", "stop_at_maturity": True}
    result = run(book, **QUICK | keys)
    agrees(result, "expected_loss_contribution_by_desk", [50 * 0.1, 50 * 0.19 - 4 * 0.1])
    assert result.expected_loss_exact.item() == pytest.approx(14.1)


def test_stopping_needs_maturities():
    with pytest.raises(mc.InputError, match="no column for maturity"):
        run(loans(2, pd=0.1), stop_at_maturity=True)
    result = run(loans(pd=0.1, maturity=[np.nan, 0.5]), stop_at_maturity=True, **QUICK)
    assert result.pd.values.ravel() == pytest.approx([0.1, 1 - 0.9**0.5])
    assert "held to the horizon" in result.attrs["warnings"][0]
