import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mcengine as mc
from tests.studies.portfolio.books import agrees, loans, run

# The example of the CreditMetrics technical document (Gupton, Finger and Bhatia, 1997), in percent.
RATINGS = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
ROWS = pd.DataFrame(
    [[0.09, 2.27, 91.05, 5.52, 0.74, 0.26, 0.01, 0.06], [0.02, 0.33, 5.95, 86.93, 5.30, 1.17, 0.12, 0.18]],
    ["A", "BBB"],
    RATINGS,
)
CURVES = pd.DataFrame(
    [
        [3.60, 4.17, 4.73, 5.12],
        [3.65, 4.22, 4.78, 5.17],
        [3.72, 4.32, 4.93, 5.32],
        [4.10, 4.67, 5.25, 5.63],
        [5.55, 6.02, 6.78, 7.27],
        [6.05, 7.02, 8.03, 8.52],
        [15.05, 15.02, 14.03, 13.52],
    ],
    RATINGS[:-1],
    ["Year 1", "Year 2", "Year 3", "Year 4"],
)
VALUES = [109.37, 109.19, 108.66, 107.55, 102.02, 98.10, 83.64]
BOND = loans(1, rating="BBB", exposure=100.0, lgd=1 - 0.5113, coupon=0.06, maturity=5)
THREE = [[0.9, 0.08, 0.02], [0.1, 0.8, 0.1], [0, 0, 1]]


def bond_values(shift=0.0):
    return np.append(6 + (np.array([6, 6, 6, 106]) / (1 + CURVES / 100 + shift) ** np.arange(1, 5)).sum(axis=1), 51.13)


@pytest.mark.parametrize(("recovery_deviation", "deviation"), [(0, 2.99), (0.2545, 3.18)])
def test_the_creditmetrics_bond(recovery_deviation, deviation):
    keys = {"lgd_deviation": recovery_deviation, "paths": 300_000, "sampling": "importance"}
    result = run(BOND, transitions=ROWS, curves=CURVES, **keys)
    assert result.expected_value_exact == pytest.approx(107.07, abs=0.005)
    agrees(result, "expected_value", 107.0694)
    assert abs(result.loss_deviation - deviation) < 0.005 + 3 * result.loss_deviation_se < 0.05
    assert result.value_at_risk[0, 0] == pytest.approx(bond_values()[3] - bond_values()[5])


def test_values_by_rating_in_the_table():
    book = BOND.assign(**{f"value_{rating}": value for rating, value in zip(RATINGS, VALUES, strict=False)})
    result = run(book, transitions=ROWS, mode="migration", paths=20_000)
    assert result.expected_value_exact == pytest.approx(107.09, abs=0.005)


def test_two_obligors_keep_their_ratings_together(tmp_path):
    import xarray as xr

    book = loans(rating=["BBB", "A"], exposure=[100, 77], lgd=0.5, coupon=0.06, maturity=5)
    run(book, tmp_path / "x.zarr", transitions=ROWS, curves=CURVES, asset_correlation=0.3, paths=400_000)
    unchanged = (xr.open_zarr(tmp_path / "x.zarr", group="losses").loss.values == 0).mean()
    low, high = special.ndtri([[0.0677, 0.0659], [0.9370, 0.9764]])
    truth = stats.multivariate_normal(cov=[[1, 0.3], [0.3, 1]]).cdf(high, lower_limit=low)
    assert truth == pytest.approx(0.7969, abs=3e-4)
    assert unchanged == pytest.approx(truth, abs=0.002)


def test_stresses_of_a_bond():
    stresses = {"rate": {"rate_shift": 0.01}, "pd": {"pd_scale": 10}, "lgd": {"lgd_scale": 1.5}}
    result = run(BOND, transitions=ROWS, curves=CURVES, stresses=stresses)
    row = ROWS.loc["BBB"].to_numpy() / 100
    scaled = np.append(row[:-1] * (1 - 0.018) / (1 - 0.0018), 0.018)
    truth = [
        row @ bond_values(),
        row @ bond_values(0.01),
        scaled @ bond_values(),
        row @ bond_values() - 0.0018 * 24.435,
    ]
    assert result.expected_value_exact.values == pytest.approx(truth)
    agrees(result, "expected_value", truth)
    assert result.shortfall_contribution.sum("firm").values == pytest.approx(result.expected_shortfall.values)


def test_longer_horizons_spot_curves_and_coupons_twice_a_year():
    curves = pd.DataFrame({"term": [1, 5], "good": [0.02, 0.04], "bad": [0.1, 0.1]})
    book = loans(1, rating="good", lgd=0.6, coupon=0.08, maturity=3)
    keys = {"ratings": ["good", "bad", "D"], "curves_start": "today", "coupons_per_year": 2, "horizon": 2}
    result = run(book, transitions=THREE, curves=curves, **keys)
    good = 0.16 + 1.025**2 * (0.04 / 1.0275**2.5 + 1.04 / 1.03**3)
    truth = np.linalg.matrix_power(THREE, 2)[0] @ [good, 0.16 + 0.04 / 1.1**0.5 + 1.04 / 1.1, 0.4]
    assert result.expected_value_exact == pytest.approx(truth)
    agrees(result, "expected_value", truth)


def test_ratings_give_pds_in_the_default_mode():
    book = loans(rating=["1", "2", "2"], pd=[np.nan, np.nan, 0.5])
    result = run(book, transitions=THREE, horizon=[0.5, 1, 2], paths=100)
    assert result.pd[0, :, 0].values == pytest.approx([1 - 0.98**0.5, 0.02, 0.02 + 0.9 * 0.02 + 0.08 * 0.1])
    assert result.pd[0, 1].values == pytest.approx([0.02, 0.1, 0.5])
    listed = run(loans(rating=["aa", "B"]), rating_pds={"AA": 1e-20, "B": 0.1}, horizon=2.5, paths=100)
    assert listed.pd[0].values == pytest.approx([2.5e-20, 1 - 0.9**2.5], rel=1e-12, abs=0)


def test_the_order_of_the_ratings_is_not_that_of_the_alphabet():
    keys = {"curves": CURVES, "paths": 20_000, "asset_correlation": 0.5}
    book = loans(rating=["BBB", "A"], lgd=0.5, coupon=0.06, maturity=5)
    pivoted = ROWS.sort_index(axis=1).assign(remark="checked")
    truth = run(book, transitions=ROWS, **keys).loss_deviation
    assert run(book, transitions=pivoted, **keys).loss_deviation == pytest.approx(truth.item())
    assert run(book, transitions=pivoted, ratings=RATINGS, **keys).loss_deviation == pytest.approx(truth.item())


def test_withdrawn_ratings_are_spread_over_the_rest():
    matrix = pd.DataFrame([[85, 4, 1, 10], [5, 70, 5, 20]], ["A", "B"], ["A", "B", "D", "NR"])
    assert run(loans(rating=["A", "B"]), transitions=matrix, paths=100).pd[0].values == pytest.approx([1 / 90, 5 / 80])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transitions": ROWS.assign(BB=[0.74, 15.3])}, r"row 'BBB' sums to 110.*sum to 100"),
        ({"transitions": ROWS.assign(AAA=[-0.09, 0.02])}, r"row 'A', column 'AAA' is -0.09"),
        ({"holdings": BOND.assign(rating="BBBB")}, r"row \d, column 'rating' is BBBB.*Did you mean 'BBB'"),
        ({"holdings": BOND.assign(rating="BB")}, r"is BB: transitions has no row"),
        ({"horizon": 2}, r"no row 'CCC'.*longer horizon"),
        ({"horizon": 0.5}, r"whole number of periods"),
        ({"curves": CURVES.drop("BB")}, r"no curve for the rating 'BB'"),
        ({"holdings": BOND.assign(maturity=2031)}, r"column 'maturity' is 2031: a maturity is the years left"),
        ({"transitions": None}, r"transitions is missing"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(mc.InputError, match=message):
        run(**{"holdings": BOND, "transitions": ROWS, "curves": CURVES} | changes)


@pytest.mark.parametrize(
    ("file", "pds"), [("jlt_1997", [0.0045, 0.2319]), ("titled_percent_matrix", [0.00213, 0.31215])]
)
def test_rating_files_load_as_they_are(shared, file, pds):
    folder = shared / "data/ratings"
    book = loans(rating=["BBB", "CCC"], lgd=0.5, coupon=0.05, maturity=3)
    result = run(book, transitions=folder / f"{file}.csv", curves=folder / "yield_curves.csv", asset_correlation=0.2)
    assert result.pd[0].values == pytest.approx(pds, rel=3e-4)
    unchanged = sum(
        0.05 + 0.05 / (1 + one) + 1.05 / (1 + two) ** 2 for one, two in [(0.01524, 0.02028), (0.069, 0.074)]
    )
    assert result.expected_value + result.expected_loss == pytest.approx(unchanged)
    agrees(result, "expected_loss", result.expected_loss_exact)
