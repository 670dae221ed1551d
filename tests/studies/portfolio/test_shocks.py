"""Shocks by group or column, downgrades, and added or removed loans, against books that are changed by hand."""

import numpy as np
import pandas as pd
import pytest

import mcengine as mc
from mcengine.report.views import portfolio as view
from mcengine.report.views import projection as projection_view
from tests.studies.portfolio.books import agrees, loans, mixed, outcomes, run, tail_of

SMALL = {"paths": 2000, "levels": [0.9], "asset_correlation": 0.3}
STUDIES = pytest.mark.parametrize("study", [{}, {"study": "projection", "periods": 3}], ids=["portfolio", "projection"])
GRADES = {"BBB": 0.01, "AAA": 0.001, "CCC": 0.3, "A": 0.004, "B": 0.1, "AA": 0.002, "BB": 0.04, "NR": 0.05}
MATRIX = pd.DataFrame(
    [[0.9, 0.07, 0.02, 0.01], [0.05, 0.8, 0.1, 0.05], [0.01, 0.09, 0.7, 0.2]],
    ["good", "fair", "poor"],
    ["good", "fair", "poor", "D"],
)


def told(result, words):
    return any(words in warning for warning in result.attrs["warnings"])


def same(one, other, names=("expected_loss", "value_at_risk", "expected_shortfall", "expected_loss_exact")):
    for name in names:
        assert one[name].values == pytest.approx(other[name].values, rel=1e-10, nan_ok=True), name


def test_sizes_by_group_and_by_column_equal_a_book_with_those_pds():
    book = mixed(12).assign(region=list("ns") * 6, haircut=[1.2, None, 0.5] * 4)
    energy, north = book.sector == "energy", book.region == "n"
    stresses = {
        "sectors": {"pd_scale": {"Energy": 3, "rest": 1.5}, "lgd_scale": "haircut"},
        "both": {"pd_scale": {"sector": {"energy": 3}, "region": {"n": 2, "rest": 0.5}}, "severity": 0.5},
        "some": {"pd_scale": "haircut", "where": {"region": "n"}},
    }
    result = run(book, stresses=stresses, **SMALL)
    by_hand = book.assign(pd=book.pd * np.where(energy, 3, 1.5), lgd=book.lgd * book.haircut.fillna(1))
    same(result.sel(stress="sectors"), run(by_hand, **SMALL).sel(stress="base"))
    scale = np.where(energy, 3, 1) * np.where(north, 2, 0.5)
    assert result.pd.sel(stress="both").values == pytest.approx(book.pd * scale**0.5)
    assert result.pd.sel(stress="some").values == pytest.approx(book.pd * book.haircut.where(north).fillna(1))
    assert result.attrs["scenario"]["stresses"]["both"]["pd_scale"] == stresses["both"]["pd_scale"]


@STUDIES
def test_balance_sheets_are_shocked_by_group(study):
    book = loans(asset=100.0, debt=[60, 70, 80], volatility=0.25, sector=list("xyz"), more=[1, 1.2, 1.4], rate=0.02)
    stress = {"asset_scale": {"x": 0.7, "y": 0.9}, "volatility_scale": "more"}
    by_hand = book.assign(asset=[70, 90, 100], volatility=0.25 * book.more)
    result = run(book, stresses={"s": stress}, **SMALL | study)
    same(result.isel(stress=1), run(by_hand, **SMALL | study).isel(stress=0), ("pd", "expected_loss"))


def test_a_firm_takes_the_largest_change_of_its_loans_and_a_blank_its_firms_group():
    book = loans(firm=list("AABB"), pd=0.1, sector=["x", "y", "x", None])
    result = run(book, stresses={"s": {"pd_scale": {"x": 1.5, "y": 0.5, "rest": 4}}}, **SMALL)
    assert result.pd.values[1] == pytest.approx([0.05, 0.15])
    assert told(result, "differs between the loans of 1 firm, first 'A'")


@pytest.mark.parametrize(
    ("ratings", "stress", "after", "words"),
    [
        ("A- A+ Baa3 B3 CC NR", {"downgrade": 1}, "BBB A BB CCC CCC NR", "leaves the PDs of 1 firm as they are"),
        ("AAA A BB CCC", {"downgrade": 2}, "A BB CCC CCC", "whole letter grades"),
        ("AAA A BB B", {"downgrade": 2, "notch_size": "agency"}, "AA BBB B CCC", None),
        ("A+ BBB- B", {"downgrade": 2, "notch_size": "matrix"}, "BB B CCC", "stops at 'CCC'"),
        ("AA- BBB+", {"downgrade": -4}, "AAA AA", None),
        ("A+ A A-", {"downgrade": 3, "severity": 0.5}, "A BBB BBB", None),
        ("A- A-", {"downgrade": "notches"}, "A BBB", None),
    ],
)
def test_downgrades_by_notches(ratings, stress, after, words):
    book = loans(rating=ratings.split(), notches=range(len(ratings.split())))
    result = run(book, rating_pds=GRADES, stresses={"s": stress}, **SMALL)
    assert result.pd.values[1] == pytest.approx([GRADES[rating] for rating in after.split()])
    assert words is None or told(result, words)


@STUDIES
def test_a_downgraded_group_equals_a_book_with_those_ratings(study):
    book, keys = loans(rating=["good", "fair", "poor", "good", "D"], sector=list("xxxyx")), SMALL | study
    result = run(book, transitions=MATRIX, stresses={"s": {"downgrade": [1, 2], "where": {"sector": "x"}}}, **keys)
    by_hand = run(book.assign(rating=["fair", "poor", "poor", "good", "D"]), transitions=MATRIX, **keys)
    same(result.sel(stress="s", downgrade=1), by_hand.sel(stress="base"))


def test_under_migration_a_downgrade_is_a_loss_from_the_old_rating():
    book = loans(rating=["good"], exposure=100, lgd=0.6, value_good=105, value_fair=100, value_poor=90)
    result = run(book, transitions=MATRIX, mode="migration", stresses={"s": {"downgrade": 1}}, **SMALL)
    expected = 105 - MATRIX.values[:2] @ [105, 100, 90, 40]
    assert result.expected_loss_exact.values == pytest.approx(expected)
    agrees(result, "expected_loss", expected)


def test_the_paired_effect_of_a_loan_is_that_of_every_outcome():
    book, new = loans(exposure=[3, 5, 7], pd=[0.1, 0.05, 0.08]), {"firm": "new", "exposure": 2, "lgd": 1, "pd": 0.06}
    stresses = {"with": {"add": new}, "without": {"remove": "f0"}}
    result = run(book, stresses=stresses, **SMALL | {"paths": 100_000, "levels": [0.95]}).sel(level=0.95)
    patterns, chances = outcomes([0.1, 0.05, 0.08, 0.06], 0.3**0.5)
    parts = [patterns * sizes for sizes in ([3, 5, 7, 0], [3, 5, 7, 2], [0, 5, 7, 0])]
    value, shortfall = np.array([tail_of(one, chances, 0.95)[:2] for one in parts]).T
    agrees(result, "expected_loss_difference", [0, 0.12, -0.3])
    agrees(result, "value_at_risk_difference", value - value[0])
    agrees(result, "expected_shortfall_difference", shortfall - shortfall[0])
    assert result.expected_shortfall_exact.values == pytest.approx(shortfall)
    assert result.expected_loss_difference_se[1] == pytest.approx(2 * (0.06 * 0.94 / 1e5) ** 0.5, rel=0.05)
    assert result.expected_shortfall_difference_se[1] < result.expected_shortfall_se[1] / 2
    agrees(result, "expected_defaults", [0.23, 0.29, 0.13])
    assert result.exposure.values.tolist() == [3, 5, 7, 0]


@pytest.mark.parametrize(
    ("keys", "names"),
    [
        ({"lgd_deviation": 0.2}, ["expected_defaults", "basel_capital"]),
        ({"mode": "migration"}, ["expected_value", "expected_defaults"]),
        ({"study": "projection", "periods": 3}, ["default_rate", "default_rate_exact", "rating_share_exact"]),
    ],
)
def test_other_firms_keep_their_random_numbers(keys, names):
    columns = {"lgd": 0.5, "value_good": 9, "value_fair": 8, "value_poor": 7}
    columns |= {"rating": ["fair", "poor", "good", "fair", "poor"]}
    whole = loans(firm=list("ABCAD"), exposure=[3, 5, 7, 2, 4], **columns)
    keys, book = (
        SMALL | keys | {"transitions": MATRIX},
        whole[:3].rename(columns={"firm": "Obligor", "exposure": "EAD"}),
    )
    stresses = {"more": {"add": whole[3:].assign(rating=[None, "poor"])}, "fewer": {"remove": ["C"]}}
    result, names = run(book, stresses=stresses, **keys), [*names, "expected_loss", "expected_shortfall"]
    for stress, rows in (("base", 3), ("more", 5), ("fewer", 2)):
        shares = ["rating_share"] * ("periods" in keys)
        same(result.sel(stress=stress), run(whole[:rows], **keys).sel(stress="base"), names + shares)


@STUDIES
def test_a_slip_in_an_added_loan_is_pointed_out(study):
    def added(**loadings):
        stresses = {"s": {"add": {"firm": "n", "exposure": 1, "lgd": 1, "pd": 0.1} | loadings}}
        return run(loans(2, pd=0.1, market=0.5), factors=["market"], paths=2000, stresses=stresses, **study)

    slip, sound = added(markt=0.5), added(market=0.5)
    for words in ("has 'markt', which is no column of the holdings DataFrame. Did you mean 'market'", "n no loading"):
        assert told(slip, words) and not told(sound, words)


def test_the_tables_show_a_new_firm_and_the_exact_effect_of_its_loan():
    new = {"firm": "n", "exposure": 30, "lgd": 0.5, "pd": 0.2}
    result = run(loans(12, pd=0.1), stresses={"lend": {"add": new}}, **SMALL)
    frames = {table.title.partition(",")[0]: table.frame for table in view.tables(result)}
    assert frames["Change in the expected loss from base"].loc["lend", "exact"] == pytest.approx(3)
    assert frames["Contributions to shortfall at 0.9"]["lend"].idxmax() == "n"


def test_a_projections_tables_show_the_effect_of_a_loan():
    result = run(loans(3, pd=0.1), study="projection", periods=8, stresses={"sell": {"remove": "f0"}}, **SMALL)
    frame = next(table.frame for table in projection_view.tables(result) if table.title.startswith("Change in"))
    assert frame.loc["sell", "exact"] == pytest.approx(0.9**2 - 1)


def test_added_files_keep_their_units_and_belong_to_the_store(tmp_path):
    (tmp_path / "book.csv").write_text("Borrower;EAD;LGD (%);PD (%)\nA;1,5;50;10\nB;2,5;50;20\n")
    (new := tmp_path / "new.csv").write_text("firm,exposure,lgd,pd\nC,4.5,0.4,0.05\n")
    keys = SMALL | {"stresses": {"s": {"add": str(new)}, "t": {"add": str(new), "pd_scale": 2}}}
    result = run(str(tmp_path / "book.csv"), tmp_path / "s.zarr", **keys)
    assert result.expected_loss_exact.values == pytest.approx([0.325, 0.415, 0.83])
    new.write_text("firm,exposure,lgd,pd\nC,9,0.4,0.05\n")
    with pytest.raises(mc.InputError, match="holds another scenario"):
        run(str(tmp_path / "book.csv"), tmp_path / "s.zarr", **keys)


@pytest.mark.parametrize(
    ("stress", "words"),
    [
        ({"pd_scale": {"energi": 2}}, "no loan has 'energi' in column 'sector'. Did you mean 'energy'"),
        ({"pd_scale": {"energy": -2}}, "stresses.s.pd_scale = -2: it must be greater than or equal to 0"),
        ({"pd_scale": {"energy": [1, 2]}}, "a table gives each group one number"),
        ({"pd_scale": {"desk": {"x": 2}}}, "'desk' is not a column"),
        ({"pd_scale": "2"}, "without quotes"),
        ({"pd_scale": "size"}, r"column 'size' is -1: as stresses.s.pd_scale, it must be greater"),
        ({"downgrade": 1}, "needs firms that take their PD from a rating"),
        ({"downgrade": 1.5}, "must be a valid integer"),
        ({"remove": "f9"}, "no loan has that value"),
        ({"remove": ["f0", "f1"]}, "takes every loan"),
        ({"remove": []}, "it must name a firm"),
        ({"add": []}, "holds no loan"),
        ({"add": {"firm": "n", "pd": 0.1}}, "has no column for exposure"),
        ({"add": {"firm": "n", "exposure": 1, "lgd": 1}}, r"stresses.s.add.*every firm needs a PD"),
        ({"add": {"firm": "f0", "exposure": 1, "lgd": 1, "pd": 0.2}}, "would change 'f0'"),
        ({"add": {"firm": "f0", "exposure": 1, "lgd": 1, "model": "gbm"}}, "would change 'f0'"),
        ({"add": {"firm": "n", "exposure": 1, "recovery": 1, "pd": 0.2}}, "Give the added loans lgd"),
    ],
)
def test_bad_shocks_are_refused(stress, words):
    with pytest.raises(mc.InputError, match=words):
        run(loans(pd=0.1, sector=["energy", "other"], size=[2, -1]), stresses={"s": stress}, **SMALL)


def test_a_label_that_a_stress_misses_by_a_stray_mark_is_warned_of():
    loans = pd.DataFrame({"sector": ["Energy", "Energy.", "Energy+"], "exposure": 1, "lgd": 1, "pd": 0.01})
    result = run(
        loans, asset_correlation=0.2, paths=100, stresses={"s": {"pd_scale": 2, "where": {"sector": "Energy"}}}
    )
    assert result.expected_loss_exact.values == pytest.approx([0.03, 0.04])
    assert any("leaves out the loans that have 'Energy.'. " in warning for warning in result.attrs["warnings"])
